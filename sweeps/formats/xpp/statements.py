"""Sorting a file's lines by what they declare. Formulas are parsed, but no name is looked up."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, cast, get_args

from sweeps.formats.limits import MAX_FILE_EVENTS, MAX_FILE_PARAMS
from sweeps.formats.xpp.grammar import NAME_PATTERN, NUMBER_PATTERN, Syntax, parse, subtrees, tokens
from sweeps.formats.xpp.lines import SourceLine, read_lines
from sweeps.formats.xpp.messages import MessageLog, quoted
from sweeps.model.declaration import MAX_MODEL_STATES

NameKind = Literal[
    "state", "parameter", "number", "derived", "fixed", "function", "wiener", "table", "special"
]

_SIGNED_NUMBER = re.compile(rf"[+-]?{NUMBER_PATTERN}")
_START = re.compile(rf"({NAME_PATTERN})(\s*)\(\s*0\s*\)\s*=(.*)")
_DEFINITION = re.compile(
    r"!|[^\W\d][^\s=/'(]*(?:[/'(]|\s*(?:=|'\s*=|/\s*[dD]\w+\s*=|\([^()]*\)\s*=))"
)
_REMARK = re.compile(rf"({NAME_PATTERN})(?:\s*:|\s+-+)\s+(\S.*)")
_MODEL_OPTIONS = ("meth", "t0", "delay", "fold", "tor_per", "dt")  # the others are ignored
_MAX_ODD_NAMES = 100  # each is looked for in every formula
_MAX_OF_KIND: dict[NameKind, int] = {"state": MAX_MODEL_STATES, "parameter": MAX_FILE_PARAMS}

_ALGEBRAIC = "Solve it for its variable, or let that relax to it quickly."
_REFUSED = {
    "ma": ("a Markov variable (markov)", "Write equations for the share in each state."),
    "so": ("an algebraic variable (solve)", _ALGEBRAIC),
    "ex": ("a call of compiled code (export)", "Write the equations in the file."),
    "gr": ("a group", "Write the equations out."),
    "vo": ("a Volterra equation (volterra)", "Write an exponential kernel as a state."),
    "ve": ("a vector", "Use an array such as x[1..9]."),
    "op": ("an options file (options)", "A model file cannot open another: use @ lines."),
}


class Declaration(NamedTuple):
    """What a statement declares about a name, which is kept as it is first spelled."""

    name: str
    kind: NameKind
    line: int
    formula: Syntax | None = None
    numbers: tuple[float, ...] = ()  # a value, or a table's count and ends
    arguments: tuple[str, ...] = ()


class StartStatement(NamedTuple):
    """An initial value: from `init`, from `x(0)=...`, or from `x[1..3](0)=...`."""

    name: str
    line: int
    kind: Literal["init", "scalar", "array"]
    text: str


class Global(NamedTuple):
    """A `global` statement: an event where the condition crosses zero in the sign's direction."""

    line: int
    sign: int
    spelling: str  # of the condition, to tell which are the same
    condition: Syntax
    assignments: list[tuple[str, Syntax]]


class Option(NamedTuple):
    """A setting on an @ line."""

    line: int
    value: str


@dataclass
class Statements:
    """A file's statements in their order. Names are keyed in lower case."""

    declared: dict[str, Declaration] = field(default_factory=dict)
    auxiliary: list[Declaration] = field(default_factory=list)
    starts: list[StartStatement] = field(default_factory=list)
    events: list[Global] = field(default_factory=list)
    options: dict[str, list[Option]] = field(default_factory=dict)
    iterates: bool = False  # an equation is written x(t+1)=...
    remarks: dict[str, str] = field(default_factory=dict)  # what comments say of names
    title: str = ""

    def of_kind(self, *kinds: NameKind) -> dict[str, Declaration]:
        return {key: each for key, each in self.declared.items() if each.kind in kinds}

    def option(self, name: str, default: float = 0.0) -> float:
        """The last value of a numerical option."""
        given = self.options.get(name)
        value = leading_number(given[-1].value) if given else default
        return value if math.isfinite(value) else default


def leading_number(text: str) -> float:
    """The number with which a text starts, or else 0: all that xppaut reads of a value."""
    match = _SIGNED_NUMBER.match(text.strip())
    return float(match[0]) if match else 0.0


def is_number(text: str) -> bool:
    return bool(_SIGNED_NUMBER.fullmatch(text.strip()))


class StatementReader:
    """Fills `file` line by line. Each kind of statement has a method."""

    def __init__(self, log: MessageLog) -> None:
        self.log, self.file = log, Statements()
        self._counts = dict.fromkeys(_MAX_OF_KIND, 0)
        self._in_comments: list[Declaration] = []  # name=value after the # of a line of values
        self._odd_names: dict[str, int] = {}  # names such as k-1, with their lines
        self._formulas: list[str] = []
        self._commands: dict[str, Callable[[SourceLine, str], None]] = {
            "au": self._auxiliary,
            "ta": self._table,
            "sp": self._special,
            "g": self._global,
            "i": self._init,
            "p": lambda line, rest: self._values("parameter", line, rest),
            "n": lambda line, rest: self._values("number", line, rest),
            "w": lambda line, rest: self._values("wiener", line, rest),
            # Named sets of values, boundary conditions and the choice of output.
            **dict.fromkeys(("se", "b", "on"), lambda line, rest: None),
        }

    def read(self, text: str) -> Statements:
        for line in read_lines(text, self.log):
            if not line.text:
                self._comment(line.comment)
            elif self._read_statement(line):
                break
        self._declare_from_comments()
        self._check_odd_names()
        return self.file

    def _read_statement(self, line: SourceLine) -> bool:
        """Record a statement, and return whether it ends the file."""
        text = line.text.strip()
        if text[0] == "@":
            self._options(line)
        elif re.match(r"0\s*=", text):
            raise self.log.unsupported(line.number, "an algebraic equation (0=...)", _ALGEBRAIC)
        elif text.isdecimal() and not self.file.declared:
            what = "the old format that starts with the number of equations"
            raise self.log.unsupported(line.number, what, "Convert the file with xppaut -convert.")
        elif start := _START.fullmatch(text):
            self._start(line, *start.groups())
        elif _DEFINITION.match(text):
            self._definition(line, text)
        else:
            word, *rest = text.split(maxsplit=1)
            return self._command(line, word, "".join(rest))
        return False

    def _command(self, line: SourceLine, word: str, rest: str) -> bool:
        """Record a command, which its first letters identify, and return whether it is `done`."""
        word = word.lower()
        if word[0] == "d":
            if not "done".startswith(word.rstrip(".;")):
                message = f'{quoted(line.text)} ends the file: to xppaut, any word in d is "done".'
                self.log.warn("done", line.number, message)
            return True
        if word[:2] in _REFUSED:
            raise self.log.unsupported(line.number, *_REFUSED[word[:2]])
        command = self._commands.get(word[:2]) or self._commands.get(word[0])
        if command is None or word[:2] == "sp" and word[5:6] != "a":
            self._ignore(line)
        else:
            command(line, rest)
        return False

    def _ignore(self, line: SourceLine) -> None:
        message = f"{quoted(line.text)} is no statement, and is ignored. Start a comment with #."
        self.log.warn("ignored", line.number, message)

    def _comment(self, text: str) -> None:
        """Keep a comment that describes a name, or that can serve as the model's title."""
        if remark := _REMARK.fullmatch(text):
            self.file.remarks.setdefault(remark[1].lower(), remark[2])
        is_prose = " " in text and re.search(r"[^\W\d]{3}", text)
        if is_prose and not self.file.title and not self.file.declared:
            self.file.title = text

    def _parse(self, text: str, start: str, line: SourceLine) -> Syntax:
        self._formulas.append(text)
        return parse(text, start, line.number, self.log)

    def _declare(self, new: Declaration) -> None:
        key = new.name.lower()
        if key == "t":
            raise self.log.error(new.line, f'"{new.name}" is the time. Choose another name.')
        if old := self.file.declared.get(key):
            message = f'"{new.name}" is defined on line {old.line} already, as "{old.name}"'
            raise self.log.error(new.line, f"{message} (names ignore case). Remove or rename one.")
        if new.kind in _MAX_OF_KIND:
            self._counts[new.kind] += 1
            if self._counts[new.kind] > _MAX_OF_KIND[new.kind]:
                limit = f"{_MAX_OF_KIND[new.kind]:,} {new.kind}s"
                message = f'"{new.name}" passes the limit of {limit}. Use fewer.'
                raise self.log.error(new.line, message)
        self.file.declared[key] = new

    def _definition(self, line: SourceLine, text: str) -> None:
        tree = self._parse(_without_matlab_ending(text), "definition", line)
        (name, *step), (*heads, formula) = tokens(tree), subtrees(tree)
        if tree.data == "derivative":
            name = name.partition("/")[0].strip()[1:]
        elif tree.data == "iterate":
            if step[0].lower() != "t" or step[2] != "1":
                message = f"{quoted(text)} is no difference equation. Write {name}(t+1)=..."
                raise self.log.error(line.number, message)
            self.file.iterates = True
        arguments = tuple(word.lower() for head in heads for word in tokens(head))
        kind = cast(NameKind, tree.data) if tree.data in get_args(NameKind) else "state"
        self._declare(Declaration(name, kind, line.number, formula, arguments=arguments))
        if line.comment:
            self.file.remarks[name.lower()] = line.comment

    def _start(self, line: SourceLine, name: str, gap: str, text: str) -> None:
        if gap:
            self._ignore(line)
        elif line.is_array_start:
            self.file.starts.append(StartStatement(name, line.number, "array", text))
        else:  # to xppaut, a remark is part of the value
            with_comment = f"{text} #{line.comment}" if line.comment else text
            self.file.starts.append(StartStatement(name, line.number, "scalar", with_comment))

    def _pairs(self, line: SourceLine, rest: str) -> Iterator[tuple[str, str]]:
        """Yield the names and values of `name=value` items, which commas or spaces separate."""
        for item in _items(rest):
            name, _, value = item.partition("=")
            value = value.rstrip(";")
            if not math.isfinite(number := leading_number(value)):
                raise self.log.error(line.number, f"{quoted(item)} is too large a number.")
            if value and not is_number(value):
                message = f"{quoted(item)} gives {number:g}, as only a plain number is read here."
                fix = "For a formula, write a line !name=formula."
                self.log.warn("value", line.number, f"{message} {fix}")
            yield name, value

    def _values(self, kind: NameKind, line: SourceLine, rest: str) -> None:
        """Read a line of `par`, `number` or `wiener`."""
        code, _, remark = rest.partition("%")
        pairs = list(self._pairs(line, code))
        for name, value in pairs:
            new = Declaration(name, kind, line.number, numbers=(leading_number(value),))
            if not re.fullmatch(NAME_PATTERN, name):
                if value and re.match(NAME_PATTERN, name):
                    self._odd_names[name] = line.number
            elif value or kind == "wiener" or name.lower() not in self.file.declared:
                self._declare(new)
        remark = f"{remark} {line.comment}".strip()
        if remark and len(pairs) == 1:
            self.file.remarks[pairs[0][0].lower()] = remark
        for name, _, value in (item.partition("=") for item in _items(remark)):
            if value:
                numbers = (leading_number(value),)
                self._in_comments.append(Declaration(name, kind, line.number, numbers=numbers))

    def _init(self, line: SourceLine, rest: str) -> None:
        for name, value in self._pairs(line, rest.partition("%")[0]):
            state = name.removesuffix("(0)")
            self.file.starts.append(StartStatement(state, line.number, "init", value))

    def _auxiliary(self, line: SourceLine, rest: str) -> None:
        name, _, text = rest.partition("=")
        formula = self._parse(_without_matlab_ending(text), "formula", line)
        self.file.auxiliary.append(Declaration(name.strip(), "fixed", line.number, formula))

    def _global(self, line: SourceLine, rest: str) -> None:
        match = re.fullmatch(r"([+-]?[01])(?![\d.])(.*)", rest[: rest.rfind("}") + 1] or rest)
        if not match:
            form = "global 1 condition {x=0}, with 1 for a rise through zero and -1 for a fall"
            raise self.log.error(line.number, f"{quoted(line.text)} has no sign. Write {form}.")
        if len(self.file.events) == MAX_FILE_EVENTS:
            raise self.log.error(line.number, f"there are over {MAX_FILE_EVENTS:,} events.")
        condition, *steps = subtrees(self._parse(match[2], "event", line))
        assignments = [(tokens(step)[0], subtrees(step)[0]) for step in steps]
        spelling = re.sub(r"[\s{}]", "", match[2].rpartition("{")[0].lower())
        event = Global(line.number, int(match[1]), spelling, condition, assignments=assignments)
        self.file.events.append(event)

    def _table(self, line: SourceLine, rest: str) -> None:
        fields = rest.split(maxsplit=5)
        if len(fields) < 2 or not fields[1].startswith("%"):
            fix = "A model file cannot open another: write table name % count from to formula."
            raise self.log.unsupported(line.number, "a table from a file", fix)
        numbers = tuple(map(leading_number, fields[2:5]))
        is_complete = len(fields) == 6 and all(map(math.isfinite, numbers))
        if not is_complete or numbers[0] < 2 or numbers[1] >= numbers[2]:
            form = "table name % count from to formula, with 2 or more points and a rising range"
            raise self.log.error(line.number, f"{quoted(line.text)} is no table. Write {form}.")
        formula = self._parse(fields[5], "formula", line)
        self._declare(Declaration(fields[0], "table", line.number, formula, numbers=numbers))

    def _special(self, line: SourceLine, rest: str) -> None:
        match = re.fullmatch(rf"({NAME_PATTERN})=(\w+)\((.*)\)", "".join(rest.split()))
        if not match:
            message = f"{quoted(line.text)} cannot be read. Write special name=conv(...)."
            raise self.log.error(line.number, message)
        arguments = (match[2].lower(), *match[3].lower().split(","))
        self._declare(Declaration(match[1], "special", line.number, arguments=arguments))

    def _options(self, line: SourceLine) -> None:
        """xppaut heeds only `name=value`, after an @ that stands alone at the start of the line."""
        heeded = set(re.split(r"[\s,]+", line.text)[1:] if line.text[0] == "@" else ())
        for item in _items(line.text.strip()[1:]):
            name, _, value = item.lower().partition("=")
            for option in filter(name.startswith, _MODEL_OPTIONS if value else ()):
                if item in heeded:
                    if option != "dt" or name == "dt":
                        self.file.options.setdefault(option, []).append(Option(line.number, value))
                elif option != "dt" and (option != "meth" or value[0] == "d"):
                    cause = f"xppaut overlooks {quoted(item)} as it is spaced"
                    fix = f"Start the line with {quoted('@ ' + item)}."
                    message = f"{cause}, and so it is ignored here. {fix}"
                    self.log.warn("option", line.number, message)

    def _declare_from_comments(self) -> None:
        """xppaut reads on past the # of a line of parameters, and a formula may rely on that."""
        used = set(re.findall(NAME_PATTERN, "\n".join(self._formulas).lower()))
        for declaration in self._in_comments:
            key = declaration.name.lower()
            if key in used and key not in self.file.declared:
                self._declare(declaration)

    def _check_odd_names(self) -> None:
        """Refuse a used name such as `k-1`, which to xppaut is one name and here a difference."""
        formulas = "".join("".join(self._formulas).lower().split()) if self._odd_names else ""
        for name, line in self._odd_names.items():
            if len(self._odd_names) > _MAX_ODD_NAMES or name.lower() in formulas:
                fix = "Use letters, digits and _ alone."
                raise self.log.unsupported(line, f"the name {quoted(name)}", fix)


def _without_matlab_ending(text: str) -> str:
    return text.partition("%")[0].rstrip("; \t")


def _items(text: str) -> list[str]:
    tight = "=".join(piece.strip() for piece in text.split("="))
    return [item for item in re.split(r"[\s,]+", tight) if item]
