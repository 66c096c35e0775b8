"""From a formula's syntax to a term: names are looked up, and calls and sums written out."""

import math
from collections.abc import Callable, Mapping, Sized
from functools import partial
from typing import NamedTuple

from sweeps.errors import InputError, suggest
from sweeps.formats.limits import MOST_ENTRIES, MOST_NESTING, MOST_OPERATIONS
from sweeps.formats.xpp import networks, terms
from sweeps.formats.xpp.grammar import Syntax, parts, words
from sweeps.formats.xpp.source import Source
from sweeps.formats.xpp.statements import Declared, Statements
from sweeps.formats.xpp.terms import Term, apply, number

NAME_LENGTH = 10  # xppaut keeps no more of a name

_SAME = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign erf erfc lgamma ceil"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Term]]] = {
    **{op: (1, partial(apply, op)) for op in _SAME.split()},
    **{op: (2, partial(apply, op)) for op in ("atan2", "max", "min")},
    "ln": (1, partial(apply, "log")),
    "flr": (1, partial(apply, "floor")),
    "heav": (1, lambda x: apply("ge", x, number(0))),
    "mod": (2, terms.remainder),
}
_OPERATORS: dict[str, Callable[[Term, Term], Term]] = {
    "/": terms.quotient,
    **{
        symbol: partial(apply, op)
        for symbol, op in zip(
            ("^", "**", "&", "|", "<", "<=", ">", ">=", "==", "!="),
            ("pow", "pow", "and", "or", "lt", "le", "gt", "ge", "eq", "ne"),
            strict=True,
        )
    },
}
_POWERS = {"^", "**"}
_LACKING = {
    **dict.fromkeys(
        ("ran", "normal", "poisson"),
        ("the random function", "Give a number, or for white noise declare a wiener variable."),
    ),
    **dict.fromkeys(
        ("besselj", "bessely", "besseli"), ("the Bessel function", "Write the model in Python.")
    ),
    **dict.fromkeys(("ishift", "set", "hom_bcs"), ("the function", "Write the equation without.")),
}


class Scope(NamedTuple):
    """Where a formula stands."""

    line: int
    arguments: Mapping[str, Term] = {}
    instead: Mapping[str, Term] = {}  # what names stand for here, in called functions too
    callers: tuple[str, ...] = ()
    depth: int = 0
    table: Declared | None = None  # the table whose points are being computed


class Translator:
    """Translates a file's formulas. The reader fills `meanings` as it goes."""

    def __init__(self, statements: Statements, source: Source) -> None:
        self.source, self.declared = source, statements.declared
        self.names = _usable_names(self.declared)
        self.meanings: dict[str, Term] = {"pi": number(math.pi), "t": terms.TIME}
        self.delayed: set[str] = set()  # the states whose past is used
        self.counts: dict[str, int] = {}  # the names that set a count or an index, and where
        self._has_past = statements.option("delay") > 0
        self._auxiliary = {each.name.lower() for each in statements.auxiliary}
        self._shortened = {key[:NAME_LENGTH]: key for key in self.declared}
        # xppaut's two arrays of values, along which `shift` moves.
        self._rows = (
            [*statements.of_kind("state"), *statements.of_kind("fixed")],
            [*statements.of_kind("parameter", "number", "derived", "wiener")],
        )
        self._places = {key: (row, i) for row in self._rows for i, key in enumerate(row)}
        self._state_names = {self.names[key] for key in statements.of_kind("state")}
        self._index = 0  # i' is one variable for all sums
        self._steps = self._size = 0
        self._lengths: dict[str, int] = {}

    def key(self, name: str) -> str:
        key = name.lower()
        return key if key in self.declared else self._shortened.get(key, key)

    def statement(self, tree: Syntax | None, line: int, instead: Mapping[str, Term] = {}) -> Term:
        """The whole formula of a line."""
        assert tree is not None
        term = self.formula(tree, Scope(line, instead=instead))
        self._size += term.size
        if self._size > MOST_OPERATIONS:
            raise self._too_large(line)
        return term

    def formula(self, tree: Syntax, scope: Scope) -> Term:
        self._steps += 1
        if self._steps > MOST_OPERATIONS:
            raise self._too_large(scope.line)
        if scope.depth <= MOST_NESTING:
            term: Term = getattr(self, f"_{tree.data}")(tree, scope._replace(depth=scope.depth + 1))
            if term.size > MOST_OPERATIONS:
                raise self._too_large(scope.line)
            if term.depth <= MOST_NESTING:
                return term
        raise self.source.fault(
            scope.line,
            f"operations and calls are nested deeper than the limit of {MOST_NESTING}. Give some "
            "parts names.",
        )

    def _too_large(self, line: int) -> InputError:
        return self.source.fault(
            line,
            "with every call and sum written out, the formulas pass the limit of "
            f"{MOST_OPERATIONS:,} operations here. Give repeated parts names.",
        )

    def value(self, name: str, scope: Scope) -> Term:
        key = self.key(name)
        argument = scope.arguments.get(name.lower())
        if scope.table and not argument:
            self._check_use_in_table(scope.table, key)
        if term := argument or scope.instead.get(key) or self.meanings.get(key):
            return term
        if key in self.declared or key in _FUNCTIONS:
            problem = f"is a function. Write {name}(...)."
        elif key in self._auxiliary:
            problem = 'is an aux quantity, which no formula can use. Define it without "aux".'
        else:
            problem = f"is not defined. {self._nearest(name, list(self.meanings))}"
        raise self.source.fault(scope.line, f'"{name}" {problem}')

    def _check_use_in_table(self, table: Declared, key: str) -> None:
        """xppaut fills a table once, as it reads the file, when only parameters have values."""
        used = self.declared.get(key)
        if used is None or used.kind in ("number", "function"):
            return
        if used.kind == "parameter":
            if self.meanings[key].default is not None:
                return
            difference = "keeps its first value in xppaut, but here follows the global that sets it"
        elif used.kind == "table" and used.line <= table.line:
            return
        else:
            difference = "is still 0 when xppaut fills the table, but here has its value"
        self.source.warn(
            "table",
            table.line,
            f'the table "{table.name}" uses "{used.name}", which {difference}. So the results '
            "differ from xppaut's. Write the table with parameters alone, or as a function.",
        )

    def shifted(self, root: str, offset: int, scope: Scope) -> str:
        """The name that is declared so many places after another."""
        row, start = self._places.get(self.key(root), ([], 0))
        if not 0 <= start + offset < len(row):
            problem = f'nothing is declared {offset} places after "{root}"'
            raise self.source.fault(scope.line, f"{problem}. Keep the index inside the array.")
        return row[start + offset]

    def call(self, name: str, args: list[Term], scope: Scope) -> Term:
        key = self.key(name)
        own = self.declared.get(key)
        if own and own.kind in ("function", "table", "special"):
            self._check_count(
                name, args, len(own.arguments) if own.kind == "function" else 1, scope
            )
            if key in scope.callers:
                raise self.source.unsupported(
                    own.line, f'"{own.name}", which calls itself,', "Write it without recursion."
                )
            if own.kind == "special":
                args = [number(self.whole(args[0], scope))]
            if scope.table:
                self._check_use_in_table(scope.table, key)
            inside = scope._replace(
                line=own.line, arguments={}, callers=(*scope.callers, key), depth=scope.depth + 1
            )
            return self._own(own, args, inside)
        if key == "not":
            raise self.source.fault(scope.line, "put brackets round not(...): xppaut misreads it.")
        if key in _LACKING:
            what, fix = _LACKING[key]
            raise self.source.unsupported(scope.line, f'{what} "{name}"', fix)
        if key not in _FUNCTIONS:
            known = [*_FUNCTIONS, *(k for k, each in self.declared.items() if each.arguments)]
            fix = f"For a product, write {name}*(...)." if own else self._nearest(name, known)
            raise self.source.fault(scope.line, f'there is no function "{name}". {fix}')
        count, function = _FUNCTIONS[key]
        self._check_count(name, args, count, scope)
        return function(*args)

    def whole(self, term: Term, scope: Scope) -> int:
        """A count or an index. Any parameter in it keeps its value from then on."""
        if term.default is None:
            raise self.source.unsupported(
                scope.line, "an index or a count that changes in time", "Use if(...)then(...)else."
            )
        self.counts |= dict.fromkeys(term.names - self.counts.keys(), scope.line)
        return int(term.default)

    def _own(self, own: Declared, args: list[Term], scope: Scope) -> Term:
        if own.kind == "special":
            return networks.output(self, own, int(args[0].default or 0), scope)
        if own.kind == "table":
            return networks.look_up(self, own, args[0], scope)
        assert own.formula is not None
        if self._steps + self._length(own, scope.depth) > MOST_OPERATIONS:
            raise self._too_large(scope.line)
        arguments = dict(reversed(list(zip(own.arguments, args, strict=True))))
        return self.formula(own.formula, scope._replace(arguments=arguments))

    def _length(self, function: Declared, depth: int) -> int:
        """Its steps with every call written out, so that a vast one is refused before any work."""
        if function.name not in self._lengths and function.formula and depth <= MOST_NESTING:
            self._lengths[function.name] = total = 0  # for one that calls itself
            for tree in function.formula.iter_subtrees():
                called = (
                    self.declared.get(self.key(words(tree)[0])) if tree.data == "call" else None
                )
                total += 1 + (self._length(called, depth + 1) if called else 0)
            self._lengths[function.name] = total
        return self._lengths.get(function.name, 0)

    def _nearest(self, name: str, keys: list[str]) -> str:
        advice = suggest(name, (self.declared[k].name if k in self.declared else k for k in keys))
        return advice if advice.startswith("Did") else "Define it, or check its spelling."

    def _check_count(self, name: str, args: Sized, count: int, scope: Scope) -> None:
        if len(args) != count:
            raise self.source.fault(
                scope.line, f'"{name}" takes {count} argument{"s" * (count > 1)}, not {len(args)}.'
            )

    # One method for each kind of node in the grammar.

    def _number(self, tree: Syntax, scope: Scope) -> Term:
        if math.isinf(value := float(words(tree)[0])):
            raise self.source.fault(scope.line, f"{words(tree)[0][:30]} is too large a number.")
        return number(value)

    def _name(self, tree: Syntax, scope: Scope) -> Term:
        return self.value(words(tree)[0], scope)

    def _index_of_sum(self, tree: Syntax, scope: Scope) -> Term:
        return number(self._index)

    def _group(self, tree: Syntax, scope: Scope) -> Term:
        return self.formula(parts(tree)[0], scope)

    def _negation(self, tree: Syntax, scope: Scope) -> Term:
        return apply("not", self.formula(parts(tree)[0], scope))

    def _prefix(self, tree: Syntax, scope: Scope) -> Term:
        self._check_comparisons(tree, scope)
        term = self.formula(parts(tree)[0], scope)
        return apply("neg", term) if words(tree) == ["-"] else term

    def _chain(self, tree: Syntax, scope: Scope) -> Term:
        """Operators of one precedence, from the left. Long sums and products stay flat."""
        self._check_comparisons(tree, scope)
        flat = "add" if tree.data == "sum" else "mul"
        first, *others = parts(tree)
        run = [self.formula(first, scope)]
        for symbol, part in zip(words(tree), others, strict=True):
            term = self.formula(part, scope)
            if symbol in _OPERATORS:
                run = [_OPERATORS[symbol](apply(flat, *run), term)]
                if run[0].depth > MOST_NESTING:
                    break
            elif symbol == "-" and len(others) == 1:
                run = [apply("sub", run[0], term)]
            else:
                run.append(apply("neg", term) if symbol == "-" else term)
        return apply(flat, *run)

    _sum = _product = _power = _chain

    def _check_comparisons(self, tree: Syntax, scope: Scope) -> None:
        symbols = words(tree)
        if tree.data == "power":
            if len(symbols) > 1:
                self.source.warn(
                    "powers",
                    scope.line,
                    "^ and comparisons group from the left, as in xppaut: a^b^c is (a^b)^c, and "
                    "a<b^c is (a<b)^c. Add brackets to say what is meant.",
                )
            return
        beside = ["", *symbols] if tree.data != "prefix" else symbols
        for i, part in enumerate(parts(tree)):
            is_comparison = part.data == "power" and not _POWERS.issuperset(words(part))
            if is_comparison and set(beside[i : i + 2]) - {"", "&", "|"}:
                self.source.warn(
                    "comparison",
                    scope.line,
                    "a comparison binds more tightly than + - * and /, as in xppaut: a<b+c is "
                    "(a<b)+c. Add brackets to say what is meant.",
                )

    def _choice(self, tree: Syntax, scope: Scope) -> Term:
        test, then, otherwise = parts(tree)
        condition = self.formula(test, scope)
        if condition.constant is not None:
            return self.formula(then if condition.constant else otherwise, scope)
        return apply("if", condition, self.formula(then, scope), self.formula(otherwise, scope))

    def _series(self, tree: Syntax, scope: Scope) -> Term:
        *ends, body = parts(tree)
        first, last = (self.whole(self.formula(end, scope), scope) for end in ends)
        if last - first >= MOST_ENTRIES:
            raise self.source.fault(
                scope.line, f"a sum has more terms than the limit of {MOST_ENTRIES:,}. Use fewer."
            )
        found = []
        for index in range(first, last + 1):
            self._index, before = index, self._steps
            found.append(self.formula(body, scope))
            if (self._steps - before) * (last - index) > MOST_OPERATIONS:
                raise self._too_large(scope.line)
        return apply("add", *found)

    def _call(self, tree: Syntax, scope: Scope) -> Term:
        name, args = words(tree)[0], parts(tree)
        key = name.lower()
        if key not in ("delay", "shift", "del_shft"):
            return self.call(name, [self.formula(arg, scope) for arg in args], scope)
        self._check_count(name, args, 2 + (key == "del_shft"), scope)
        root = words(args[0])[0].lower() if args[0].data == "name" else ""
        if not root or root in scope.arguments:
            raise self.source.fault(
                scope.line, f'"{name}" needs the name of a state first, as in {name}(x,...).'
            )
        now = self.value(root, scope)
        if key != "delay":
            root = self.shifted(root, self.whole(self.formula(args[1], scope), scope), scope)
            now = self.value(root, scope)
        return now if key == "shift" else self._past(root, self.formula(args[-1], scope), scope)

    def _past(self, name: str, lag: Term, scope: Scope) -> Term:
        own = self.declared.get(self.key(name))
        if own is None or own.kind != "state":
            raise self.source.fault(
                scope.line, f'"{name}" is not a state, so it has no past. Delay the states in it.'
            )
        if "t" in lag.names or not lag.names.isdisjoint(self._state_names):
            raise self.source.unsupported(
                scope.line, "a delay that changes in time", "Make it a formula of parameters."
            )
        if not self._has_past:
            self.source.warn(
                "delay",
                0,
                f"the delay on line {scope.line} has no effect, as in xppaut, because the file "
                "has no line such as @ delay=10. Add one with the longest delay.",
            )
        if not self._has_past or lag.constant is not None and lag.constant <= 0:
            return self.value(name, scope)
        self.delayed.add(self.key(name))
        return apply("delay", self.value(name, scope), lag, line=scope.line)


def _usable_names(declared: Mapping[str, Declared]) -> dict[str, str]:
    """What the model calls each. A dot would read as a table in a grid file, so it becomes _."""
    names, taken = {}, set(declared)
    for key, each in declared.items():
        name = each.name.replace(".", "_")
        while "." in key and name.lower() in taken:
            name += "_"
        names[key] = name
        taken.add(name.lower())
    return names
