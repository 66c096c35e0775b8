"""The grammar of XPPAUT's statements that hold formulas.

It has xppaut's precedence, which is not the usual one: comparisons bind as tightly as `^`, `&` as
`*` and `|` as `+`, and all group from the left.
"""

import re
from contextlib import suppress
from functools import cache
from itertools import accumulate

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken

from sweeps.formats.limits import MAX_NESTING
from sweeps.formats.xpp.messages import MessageLog, quoted

Syntax = Tree[Token]

NAME_PATTERN = r"[^\W\d][\w.]*"
NUMBER_PATTERN = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_GRAMMAR = rf"""
definition: NAME "'" "=" sum                          -> rate
          | DERIVATIVE "=" sum                        -> derivative
          | NAME "(" NAME PLUS NUMBER ")" "=" sum     -> iterate
          | NAME "(" names ")" "=" sum                -> function
          | NAME "=" sum                              -> fixed
          | "!" NAME "=" sum                          -> derived
names: NAME ("," NAME)*

event: (sum | "{{" sum "}}") "{{" assignment (";" assignment)* ";"? "}}" ";"?
assignment: NAME "=" sum

?formula: sum

?sum: product ((PLUS | MINUS | OR) product)*
?product: (signed | negation) ((TIMES | OVER | AND) signed)*
negation: "not"i power
?signed: power | (PLUS | MINUS) signed -> prefix
?power: atom ((RAISED | COMPARISON) operand)*
?operand: atom | (PLUS | MINUS) operand -> prefix
?atom: NUMBER                                                     -> number
     | NAME                                                       -> name
     | INDEX                                                      -> index_of_sum
     | NAME "(" sum ("," sum)* ")"                                -> call
     | "(" sum ")"                                                -> group
     | "if"i "(" sum ")" "then"i "(" sum ")" "else"i "(" sum ")"  -> choice
     | "sum"i "(" sum "," sum ")" "of"i "(" sum ")"               -> series

DERIVATIVE.2: /[dD]{NAME_PATTERN}\s*\/\s*[dD]\w+/
INDEX.2: "i'"i
NAME: /{NAME_PATTERN}/
NUMBER: /{NUMBER_PATTERN}/
RAISED.2: "^" | "**"
COMPARISON.2: "<=" | ">=" | "==" | "!=" | "<" | ">"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
AND: "&"
OR: "|"
%ignore /\s+/
"""

_SYNTAX_HINTS = (
    (r"\[", "An index is a whole number, or on a line with a range [j], [j+1], [j-1] or [j*2]."),
    (r"(?i)\bif\b", "Write if(condition)then(a)else(b), with all three pairs of brackets."),
    (r"\ufffd", "Save the file as UTF-8."),
)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=["definition", "event", "formula"])


def parse(text: str, start: str, line: int, log: MessageLog) -> Syntax:
    """Parse text by the rule `start`: "definition", "event" (without its sign) or "formula"."""
    depths = [0, *accumulate(1 if each == "(" else -1 for each in re.findall(r"[()]", text))]
    if max(depths) > MAX_NESTING:
        message = f"brackets are nested {max(depths):,} deep, and the limit is {MAX_NESTING}."
        raise log.error(line, f"{message} Give some parts names.")
    try:
        return _parser().parse(text, start)
    except UnexpectedInput as error:
        if isinstance(error, UnexpectedToken) and error.token.type == "$END":
            problem = f"{quoted(text)} ends too soon"
        else:
            problem = f"{quoted(text[error.pos_in_stream or 0 :])} cannot be read in {quoted(text)}"
    if (unspaced := "".join(text.split())) != text:
        with suppress(UnexpectedInput):
            tree = _parser().parse(unspaced, start)
            log.warn("space", line, f"xppaut ignores spaces, so this is {quoted(unspaced)}.")
            return tree
    hints = [hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, text)]
    if depths[-1]:
        hints.insert(0, f'A "{")" if depths[-1] > 0 else "("}" is missing.')
    raise log.error(line, f"{problem}. {[*hints, 'Check its operators.'][0]}")


def subtrees(tree: Syntax) -> list[Syntax]:
    return [child for child in tree.children if isinstance(child, Tree)]


def tokens(tree: Syntax) -> list[str]:
    """The names, numbers and operators among a tree's children."""
    return [str(child) for child in tree.children if isinstance(child, Token)]
