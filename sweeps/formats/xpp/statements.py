"""What each line of a file declares. Formulas are parsed, but their names are not yet looked up."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sweeps.formats.limits import MOST_EVENTS, MOST_PARAMS, MOST_STATES
from sweeps.formats.xpp.grammar import NAME, NUMBER, Syntax, parse, parts, words
from sweeps.formats.xpp.lines import Line, read_lines
from sweeps.formats.xpp.source import Source, quoted

Kind = Literal[
    "state", "parameter", "number", "derived", "fixed", "function", "wiener", "table", "special"
]

_SIGNED = re.compile(rf"[+-]?{NUMBER}")
_START = re.compile(rf"({NAME})(\s*)\(\s*0\s*\)\s*=(.*)")
_DEFINITION = re.compile(
    r"!|[^\W\d][^\s=/'(]*(?:[/'(]|\s*(?:=|'\s*=|/\s*[dD]\w+\s*=|\([^()]*\)\s*=))"
)
_REMARK = re.compile(rf"({NAME})(?:\s*:|\s+-+)\s+(\S.*)")
_OPTIONS = ("meth", "t0", "delay", "fold", "tor_per", "dt")  # those that bear on the model
_MOST_ODD_NAMES = 100  # each is looked for in every formula
_MOST: dict[Kind, int] = {"state": MOST_STATES, "parameter": MOST_PARAMS}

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


class Declared(NamedTuple):
    """A name, as it is first spelled."""

    name: str
    kind: Kind
    line: int
    formula: Syntax | None = None
    numbers: tuple[float, ...] = ()  # a value, or a table's count and ends
    arguments: tuple[str, ...] = ()


class Start(NamedTuple):
    """An initial value: from `init`, from `x(0)=...`, or from `x[1..3](0)=...`."""

    name: str
    line: int
    kind: Literal["init", "scalar", "array"]
    text: str


class Global(NamedTuple):
    """An event: where the condition crosses zero in the direction of the sign."""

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
    """A file's contents in its own order. Names are keyed in lower case."""

    declared: dict[str, Declared] = field(default_factory=dict)
    auxiliary: list[Declared] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)
    events: list[Global] = field(default_factory=list)
    options: dict[str, list[Option]] = field(default_factory=dict)
    iterates: bool = False  # an equation is written x(t+1)=...
    remarks: dict[str, str] = field(default_factory=dict)  # what comments say of names
    title: str = ""

    def of_kind(self, *kinds: Kind) -> dict[str, Declared]:
        return {key: each for key, each in self.declared.items() if each.kind in kinds}

    def option(self, name: str, default: float = 0.0) -> float:
        """The last value of a numerical option."""
        given = self.options.get(name)
        value = leading_number(given[-1].value) if given else default
        return value if math.isfinite(value) else default


def read_statements(text: str, source: Source) -> Statements:
    return _Sorter(source).read(text)


def leading_number(text: str) -> float:
    """The number with which a text starts, or else 0: all that xppaut reads of a value."""
    found = _SIGNED.match(text.strip())
    return float(found[0]) if found else 0.0


def is_number(text: str) -> bool:
    return bool(_SIGNED.fullmatch(text.strip()))


class _Sorter:
    def __init__(self, source: Source) -> None:
        self.source, self.found = source, Statements()
        self._counts = dict.fromkeys(_MOST, 0)
        self._stray: list[Declared] = []
        self._odd: dict[str, int] = {}
        self._formulas: list[str] = []
        self._commands: dict[str, Callable[[Line, str], None]] = {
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
        for line in read_lines(text, self.source):
            if not line.text:
                self._comment(line.comment)
            elif self._is_last(line):
                break
        self._adopt_strays()
        self._check_odd_names()
        return self.found

    def _is_last(self, line: Line) -> bool:
        """Take in a statement, and tell whether it ends the file."""
        text = line.text.strip()
        if text[0] == "@":
            self._options(line)
        elif re.match(r"0\s*=", text):
            raise self.source.unsupported(line.number, "an algebraic equation (0=...)", _ALGEBRAIC)
        elif text.isdecimal() and not self.found.declared:
            raise self.source.unsupported(
                line.number,
                "the old format that starts with the number of equations",
                "Convert the file with xppaut -convert.",
            )
        elif start := _START.fullmatch(text):
            self._start(line, *start.groups())
        elif _DEFINITION.match(text):
            self._definition(line, text)
        else:
            return self._command(line, *[*text.split(maxsplit=1), ""][:2])
        return False

    def _command(self, line: Line, word: str, rest: str) -> bool:
        """A command goes by its first letters."""
        word = word.lower()
        if word[0] == "d":
            if not "done".startswith(word.rstrip(".;")):
                self.source.warn(
                    "done",
                    line.number,
                    f'{quoted(line.text)} ends the file: to xppaut, any word in d is "done".',
                )
            return True
        if word[:2] in _REFUSED:
            raise self.source.unsupported(line.number, *_REFUSED[word[:2]])
        command = self._commands.get(word[:2]) or self._commands.get(word[0])
        if command is None or word[:2] == "sp" and word[5:6] != "a":
            self._ignore(line)
        else:
            command(line, rest)
        return False

    def _ignore(self, line: Line) -> None:
        self.source.warn(
            "ignored",
            line.number,
            f"{quoted(line.text)} is no statement, and is ignored. Start a comment with #.",
        )

    def _comment(self, text: str) -> None:
        if remark := _REMARK.fullmatch(text):
            self.found.remarks.setdefault(remark[1].lower(), remark[2])
        is_prose = " " in text and re.search(r"[^\W\d]{3}", text)
        if is_prose and not self.found.title and not self.found.declared:
            self.found.title = text

    def _parse(self, text: str, start: str, line: Line) -> Syntax:
        self._formulas.append(text)
        return parse(text, start, line.number, self.source)

    def _declare(self, new: Declared) -> None:
        key = new.name.lower()
        if key == "t":
            raise self.source.fault(new.line, f'"{new.name}" is the time. Choose another name.')
        if old := self.found.declared.get(key):
            raise self.source.fault(
                new.line,
                f'"{new.name}" is defined on line {old.line} already, as "{old.name}" (names '
                "ignore case). Remove or rename one.",
            )
        if new.kind in _MOST:
            self._counts[new.kind] += 1
            if self._counts[new.kind] > _MOST[new.kind]:
                raise self.source.fault(
                    new.line,
                    f'"{new.name}" passes the limit of {_MOST[new.kind]:,} {new.kind}s. Use fewer.',
                )
        self.found.declared[key] = new

    def _definition(self, line: Line, text: str) -> None:
        tree = self._parse(_bare(text), "definition", line)
        (name, *step), (*heads, formula) = words(tree), parts(tree)
        kinds: dict[str, Kind] = {"function": "function", "fixed": "fixed", "derived": "derived"}
        if tree.data == "derivative":
            name = name.partition("/")[0].strip()[1:]
        elif tree.data == "iterate":
            if step[0].lower() != "t" or step[2] != "1":
                raise self.source.fault(
                    line.number, f"{quoted(text)} is no difference equation. Write {name}(t+1)=..."
                )
            self.found.iterates = True
        arguments = tuple(word.lower() for head in heads for word in words(head))
        kind = kinds.get(tree.data, "state")
        self._declare(Declared(name, kind, line.number, formula, (), arguments))
        if line.comment:
            self.found.remarks[name.lower()] = line.comment

    def _start(self, line: Line, name: str, gap: str, text: str) -> None:
        if gap:
            self._ignore(line)
        elif line.is_array_start:
            self.found.starts.append(Start(name, line.number, "array", text))
        else:  # to xppaut, a remark is part of the value
            whole = f"{text} #{line.comment}" if line.comment else text
            self.found.starts.append(Start(name, line.number, "scalar", whole))

    def _pairs(self, line: Line, rest: str) -> Iterator[tuple[str, str]]:
        """Names and values, which commas or spaces separate."""
        for item in _items(rest):
            name, _, value = item.partition("=")
            value = value.rstrip(";")
            if not math.isfinite(leading_number(value)):
                raise self.source.fault(line.number, f"{quoted(item)} is too large a number.")
            if value and not is_number(value):
                self.source.warn(
                    "value",
                    line.number,
                    f"{quoted(item)} gives {leading_number(value):g}, as only a plain number is "
                    "read here. For a formula, write a line !name=formula.",
                )
            yield name, value

    def _values(self, kind: Kind, line: Line, rest: str) -> None:
        code, _, remark = rest.partition("%")
        pairs = list(self._pairs(line, code))
        for name, value in pairs:
            new = Declared(name, kind, line.number, None, (leading_number(value),))
            if not re.fullmatch(NAME, name):
                if value and re.match(NAME, name):
                    self._odd[name] = line.number
            elif value or kind == "wiener" or name.lower() not in self.found.declared:
                self._declare(new)
        remark = f"{remark} {line.comment}".strip()
        if remark and len(pairs) == 1:
            self.found.remarks[pairs[0][0].lower()] = remark
        for name, _, value in (item.partition("=") for item in _items(remark)):
            if value:
                self._stray.append(
                    Declared(name, kind, line.number, None, (leading_number(value),))
                )

    def _init(self, line: Line, rest: str) -> None:
        for name, value in self._pairs(line, rest.partition("%")[0]):
            self.found.starts.append(Start(name.removesuffix("(0)"), line.number, "init", value))

    def _auxiliary(self, line: Line, rest: str) -> None:
        name, _, text = rest.partition("=")
        formula = parts(self._parse(_bare(text), "formula", line))[0]
        self.found.auxiliary.append(Declared(name.strip(), "fixed", line.number, formula))

    def _global(self, line: Line, rest: str) -> None:
        found = re.fullmatch(r"([+-]?[01])(?![\d.])(.*)", rest[: rest.rfind("}") + 1] or rest)
        if not found:
            raise self.source.fault(
                line.number,
                f"{quoted(line.text)} has no sign. Write global 1 condition {{x=0}}, with 1 for "
                "a rise through zero and -1 for a fall.",
            )
        if len(self.found.events) == MOST_EVENTS:
            raise self.source.fault(line.number, f"there are over {MOST_EVENTS:,} events.")
        condition, *steps = parts(self._parse(found[2], "event", line))
        assignments = [(words(step)[0], parts(step)[0]) for step in steps]
        spelling = re.sub(r"[\s{}]", "", found[2].rpartition("{")[0].lower())
        event = Global(line.number, int(found[1]), spelling, condition, assignments)
        self.found.events.append(event)

    def _table(self, line: Line, rest: str) -> None:
        fields = rest.split(maxsplit=5)
        if len(fields) < 2 or not fields[1].startswith("%"):
            raise self.source.unsupported(
                line.number,
                "a table from a file",
                "A model file cannot open another: write table name % count from to formula.",
            )
        numbers = tuple(map(leading_number, fields[2:5]))
        is_whole = len(fields) == 6 and all(map(math.isfinite, numbers))
        if not is_whole or numbers[0] < 2 or numbers[1] >= numbers[2]:
            raise self.source.fault(
                line.number,
                f"{quoted(line.text)} is no table. Write table name % count from to formula, "
                "with 2 or more points and a rising range.",
            )
        formula = parts(self._parse(fields[5], "formula", line))[0]
        self._declare(Declared(fields[0], "table", line.number, formula, numbers))

    def _special(self, line: Line, rest: str) -> None:
        found = re.fullmatch(rf"({NAME})=(\w+)\((.*)\)", "".join(rest.split()))
        if not found:
            raise self.source.fault(
                line.number, f"{quoted(line.text)} cannot be read. Write special name=conv(...)."
            )
        arguments = (found[2].lower(), *found[3].lower().split(","))
        self._declare(Declared(found[1], "special", line.number, None, (), arguments))

    def _options(self, line: Line) -> None:
        """xppaut heeds only `name=value`, after an @ that stands alone at the start of the line."""
        heeded = set(re.split(r"[\s,]+", line.text)[1:] if line.text[0] == "@" else ())
        for item in _items(line.text.strip()[1:]):
            name, _, value = item.lower().partition("=")
            for option in (option for option in _OPTIONS if name.startswith(option) and value):
                if item in heeded:
                    if option != "dt" or name == "dt":
                        self.found.options.setdefault(option, []).append(Option(line.number, value))
                elif option != "dt" and (option != "meth" or value[0] == "d"):
                    self.source.warn(
                        "option",
                        line.number,
                        f"xppaut overlooks {quoted(item)} as it is spaced, and so it is ignored "
                        f"here. Start the line with {quoted('@ ' + item)}.",
                    )

    def _adopt_strays(self) -> None:
        """xppaut reads on past the # of a line of parameters, and a formula may rely on that."""
        if not self._stray:
            return
        used = set(re.findall(NAME, "\n".join(self._formulas).lower()))
        for stray in self._stray:
            if stray.name.lower() in used and stray.name.lower() not in self.found.declared:
                self._declare(stray)

    def _check_odd_names(self) -> None:
        """To xppaut `k-1` is one name if a parameter is so called, and here a difference."""
        formulas = "".join("".join(self._formulas).lower().split()) if self._odd else ""
        for name, line in self._odd.items():
            if len(self._odd) > _MOST_ODD_NAMES or name.lower() in formulas:
                raise self.source.unsupported(
                    line, f"the name {quoted(name)}", "Use letters, digits and _ alone."
                )


def _bare(text: str) -> str:
    """A formula without the ending that one has in MATLAB."""
    return text.partition("%")[0].rstrip("; \t")


def _items(text: str) -> list[str]:
    tight = "=".join(piece.strip() for piece in text.split("="))
    return [item for item in re.split(r"[\s,]+", tight) if item]
