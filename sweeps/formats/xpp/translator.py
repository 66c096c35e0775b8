"""Translating a formula's syntax tree into a term: names are looked up, calls and sums expanded."""

import math
from collections.abc import Callable, Mapping, Sized
from functools import partial
from typing import NamedTuple

from sweeps.errors import InputError
from sweeps.formats.errors import advice_for_undefined
from sweeps.formats.limits import MAX_ARRAY_LENGTH, MAX_FILE_OPERATIONS, MAX_NESTING
from sweeps.formats.xpp import tables, terms
from sweeps.formats.xpp.grammar import Syntax, subtrees, tokens
from sweeps.formats.xpp.messages import MessageLog
from sweeps.formats.xpp.statements import Declaration, NameKind, Statements
from sweeps.formats.xpp.terms import Term, apply, number

NAME_LENGTH = 10  # xppaut keeps no more of a name

_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign erf erfc lgamma"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Term]]] = {
    **{op: (1, partial(apply, op)) for op in _UNARY.split()},
    **{op: (2, partial(apply, op)) for op in ("atan2", "max", "min")},
    "ceil": (1, partial(apply, "ceil")),
    "ln": (1, partial(apply, "log")),
    "flr": (1, partial(apply, "floor")),
    "heav": (1, lambda x: apply("ge", x, number(0))),
    "mod": (2, terms.remainder),
}
_OPERATOR_NAMES = {"^": "pow", "**": "pow", "&": "and", "|": "or", "==": "eq", "!=": "ne"}
_OPERATOR_NAMES |= {"<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_BINARY_OPERATORS: dict[str, Callable[[Term, Term], Term]] = {
    "/": terms.quotient,
    **{symbol: partial(apply, op) for symbol, op in _OPERATOR_NAMES.items()},
}
_POWER_SIGNS = {"^", "**"}
_RANDOM = "the random function", "Give a number, or for white noise declare a wiener variable."
_BESSEL = "the Bessel function", "Write the model in Python."
_UNSUPPORTED_FUNCTIONS = {
    **dict.fromkeys(("ran", "normal", "poisson"), _RANDOM),
    **dict.fromkeys(("besselj", "bessely", "besseli"), _BESSEL),
    **dict.fromkeys(("ishift", "set", "hom_bcs"), ("the function", "Write the equation without.")),
}


class Scope(NamedTuple):
    """The context in which a formula is translated."""

    line: int
    arguments: Mapping[str, Term] = {}
    overrides: Mapping[str, Term] = {}  # what names stand for here, in called functions too
    callers: tuple[str, ...] = ()
    depth: int = 0
    table: Declaration | None = None  # the table whose points are being computed


class Translator:
    """Translates a file's formulas. The reader adds each name's term to `meanings` as it goes."""

    def __init__(self, statements: Statements, log: MessageLog) -> None:
        self.log, self.declared = log, statements.declared
        self.names = _usable_names(self.declared)
        self.meanings: dict[str, Term] = {"pi": number(math.pi), "t": terms.TIME_TERM}
        self.delayed: set[str] = set()  # the states whose past is used
        self.index_names: dict[str, int] = {}  # names that set a count or an index, with that line
        self._delays_enabled = statements.option("delay") > 0
        self._auxiliary = {each.name.lower() for each in statements.auxiliary}
        self._shortened = {key[:NAME_LENGTH]: key for key in self.declared}
        # xppaut's two arrays of values, along which `shift` moves.
        self._rows = (
            [*statements.of_kind("state"), *statements.of_kind("fixed")],
            [*statements.of_kind("parameter", "number", "derived", "wiener")],
        )
        self._places = {key: (row, i) for row in self._rows for i, key in enumerate(row)}
        self._state_names = set(self.names_of("state"))
        self._sum_index = 0  # i' is one variable for all sums
        self._steps = self._size = 0  # syntax nodes visited, and operations produced
        self._expanded_sizes: dict[str, int] = {}

    def key(self, name: str) -> str:
        """A name's key in `declared`. xppaut ignores case, and matches a truncated long name."""
        key = name.lower()
        return key if key in self.declared else self._shortened.get(key, key)

    def names_of(self, kind: NameKind) -> list[str]:
        """The model's names for all that the file declares of one kind, in order."""
        return [self.names[key] for key, each in self.declared.items() if each.kind == kind]

    def statement(self, tree: Syntax | None, line: int, overrides: Mapping[str, Term] = {}) -> Term:
        """Translate the whole formula of a line, and count it against the limit on size."""
        assert tree is not None
        term = self.formula(tree, Scope(line, overrides=overrides))
        self._size += term.size
        if self._size > MAX_FILE_OPERATIONS:
            raise self._too_large(line)
        return term

    def formula(self, tree: Syntax, scope: Scope) -> Term:
        """Translate a node of the syntax tree with the method that is named after its rule."""
        self._steps += 1
        if self._steps > MAX_FILE_OPERATIONS:
            raise self._too_large(scope.line)
        if scope.depth <= MAX_NESTING:
            term: Term = getattr(self, f"_{tree.data}")(tree, scope._replace(depth=scope.depth + 1))
            if term.size > MAX_FILE_OPERATIONS:
                raise self._too_large(scope.line)
            if term.depth <= MAX_NESTING:
                return term
        message = f"operations and calls are nested deeper than the limit of {MAX_NESTING}."
        raise self.log.error(scope.line, f"{message} Give some parts names.")

    def _too_large(self, line: int) -> InputError:
        limit = f"the limit of {MAX_FILE_OPERATIONS:,} operations"
        message = f"with every call and sum written out, the formulas pass {limit} here."
        return self.log.error(line, f"{message} Give repeated parts names.")

    def value(self, name: str, scope: Scope) -> Term:
        """The term that a name stands for in this scope."""
        key = self.key(name)
        argument = scope.arguments.get(name.lower())
        if scope.table and not argument:
            self._check_use_in_table(scope.table, key)
        if term := argument or scope.overrides.get(key) or self.meanings.get(key):
            return term
        if key in self.declared or key in _FUNCTIONS:
            problem = f"is a function. Write {name}(...)."
        elif key in self._auxiliary:
            problem = 'is an aux quantity, which no formula can use. Define it without "aux".'
        else:
            problem = f"is not defined. {self._advice(name, list(self.meanings))}"
        raise self.log.error(scope.line, f'"{name}" {problem}')

    def _check_use_in_table(self, table: Declaration, key: str) -> None:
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
        use = f'the table "{table.name}" uses "{used.name}", which {difference}.'
        fix = "Write the table with parameters alone, or as a function."
        self.log.warn("table", table.line, f"{use} So the results differ from xppaut's. {fix}")

    def shifted(self, root: str, offset: int, scope: Scope) -> str:
        """The name that is declared `offset` places after `root`, as `shift` finds it."""
        row, start = self._places.get(self.key(root), ([], 0))
        if not 0 <= start + offset < len(row):
            problem = f'nothing is declared {offset} places after "{root}"'
            raise self.log.error(scope.line, f"{problem}. Keep the index inside the array.")
        return row[start + offset]

    def call(self, name: str, args: list[Term], scope: Scope) -> Term:
        key = self.key(name)
        callee = self.declared.get(key)
        if callee and callee.kind in ("function", "table", "special"):
            count = len(callee.arguments) if callee.kind == "function" else 1
            self._check_count(name, args, count, scope)
            if key in scope.callers:
                what = f'"{callee.name}", which calls itself,'
                raise self.log.unsupported(callee.line, what, "Write it without recursion.")
            if callee.kind == "special":
                args = [number(self.integer(args[0], scope))]
            if scope.table:
                self._check_use_in_table(scope.table, key)
            callers, depth = (*scope.callers, key), scope.depth + 1
            inside = scope._replace(line=callee.line, arguments={}, callers=callers, depth=depth)
            return self._call_declared(callee, args, inside)
        if key == "not":
            raise self.log.error(scope.line, "put brackets round not(...): xppaut misreads it.")
        if key in _UNSUPPORTED_FUNCTIONS:
            what, fix = _UNSUPPORTED_FUNCTIONS[key]
            raise self.log.unsupported(scope.line, f'{what} "{name}"', fix)
        if key not in _FUNCTIONS:
            known = [*_FUNCTIONS, *(k for k, each in self.declared.items() if each.arguments)]
            fix = f"For a product, write {name}*(...)." if callee else self._advice(name, known)
            raise self.log.error(scope.line, f'there is no function "{name}". {fix}')
        count, function = _FUNCTIONS[key]
        self._check_count(name, args, count, scope)
        return function(*args)

    def integer(self, term: Term, scope: Scope) -> int:
        """Evaluate a count or an index. Any parameter in it can then no longer be swept."""
        if term.default is None:
            fix = "Use if(...)then(...)else."
            raise self.log.unsupported(scope.line, "an index or a count that changes in time", fix)
        self.index_names |= dict.fromkeys(term.names - self.index_names.keys(), scope.line)
        return int(term.default)

    def _call_declared(self, callee: Declaration, args: list[Term], scope: Scope) -> Term:
        if callee.kind == "special":
            return self._network_output(callee, int(args[0].default or 0), scope)
        if callee.kind == "table":
            return tables.interpolate(callee, args[0], partial(self._table_point, callee, scope))
        assert callee.formula is not None
        if self._steps + self._expanded_size(callee, scope.depth) > MAX_FILE_OPERATIONS:
            raise self._too_large(scope.line)
        arguments = dict(reversed(list(zip(callee.arguments, args, strict=True))))
        return self.formula(callee.formula, scope._replace(arguments=arguments))

    def _table_point(self, table: Declaration, scope: Scope, index: Term) -> Term:
        """The value of a table's point: its formula, in which t stands for the abscissa."""
        assert table.formula is not None
        overrides = {**scope.overrides, "t": tables.abscissa(table, index)}
        inside = scope._replace(line=table.line, arguments={}, overrides=overrides, table=table)
        return self.formula(table.formula, inside)

    def _network_output(self, special: Declaration, row: int, scope: Scope) -> Term:
        """One entry of the convolution or the matrix product that `special` declares."""

        def entry(name: str, index: int) -> Term:
            table = self.declared.get(self.key(name))
            if table is None or table.kind != "table" or index >= int(table.numbers[0]):
                message = f'"{name}" must be a table with more than {index} points.'
                raise self.log.error(special.line, message)
            return self._table_point(table, scope, number(index))

        def variable(offset: int) -> Term:
            return self.value(self.shifted(network.first, offset, scope), scope)

        network = tables.read_network(special, self.log)
        pairs = list(network.connections(row)) if 0 <= row < network.outputs else []
        if network.form == "sparse":
            pairs = [(i, self.integer(entry(network.offsets, i), scope)) for i, _ in pairs]
            pairs = [(i, k) for i, k in pairs if k >= 0]
        products = (apply("mul", entry(network.weights, i), variable(k)) for i, k in pairs)
        return apply("add", *products)

    def _expanded_size(self, function: Declaration, depth: int) -> int:
        """A function's size with all calls expanded, to refuse a huge one before any work on it."""
        if function.name not in self._expanded_sizes and function.formula and depth <= MAX_NESTING:
            self._expanded_sizes[function.name] = total = 0  # for one that calls itself
            for tree in function.formula.iter_subtrees():
                is_call = tree.data == "call"
                called = self.declared.get(self.key(tokens(tree)[0])) if is_call else None
                total += 1 + (self._expanded_size(called, depth + 1) if called else 0)
            self._expanded_sizes[function.name] = total
        return self._expanded_sizes.get(function.name, 0)

    def _advice(self, name: str, keys: list[str]) -> str:
        spellings = (self.declared[key].name if key in self.declared else key for key in keys)
        return advice_for_undefined(name, spellings)

    def _check_count(self, name: str, args: Sized, count: int, scope: Scope) -> None:
        if len(args) != count:
            message = f'"{name}" takes {count} argument{"s" * (count > 1)}, not {len(args)}.'
            raise self.log.error(scope.line, message)

    # The methods that `formula` calls, one for each rule of the grammar.

    def _number(self, tree: Syntax, scope: Scope) -> Term:
        if math.isinf(value := float(tokens(tree)[0])):
            raise self.log.error(scope.line, f"{tokens(tree)[0][:30]} is too large a number.")
        return number(value)

    def _name(self, tree: Syntax, scope: Scope) -> Term:
        return self.value(tokens(tree)[0], scope)

    def _index_of_sum(self, tree: Syntax, scope: Scope) -> Term:
        return number(self._sum_index)

    def _group(self, tree: Syntax, scope: Scope) -> Term:
        return self.formula(subtrees(tree)[0], scope)

    def _negation(self, tree: Syntax, scope: Scope) -> Term:
        return apply("not", self.formula(subtrees(tree)[0], scope))

    def _prefix(self, tree: Syntax, scope: Scope) -> Term:
        self._check_comparisons(tree, scope)
        term = self.formula(subtrees(tree)[0], scope)
        return apply("neg", term) if tokens(tree) == ["-"] else term

    def _chain(self, tree: Syntax, scope: Scope) -> Term:
        """Apply operators of one precedence from the left. Long sums and products stay flat."""
        self._check_comparisons(tree, scope)
        flat = "add" if tree.data == "sum" else "mul"
        first, *others = subtrees(tree)
        operands = [self.formula(first, scope)]
        for symbol, part in zip(tokens(tree), others, strict=True):
            term = self.formula(part, scope)
            if symbol in _BINARY_OPERATORS:
                operands = [_BINARY_OPERATORS[symbol](apply(flat, *operands), term)]
                if operands[0].depth > MAX_NESTING:
                    break
            elif symbol == "-" and len(others) == 1:
                operands = [apply("sub", operands[0], term)]
            else:
                operands.append(apply("neg", term) if symbol == "-" else term)
        return apply(flat, *operands)

    _sum = _product = _power = _chain

    def _check_comparisons(self, tree: Syntax, scope: Scope) -> None:
        """Warn where xppaut's unusual precedence is unlikely to be what the author meant."""
        symbols = tokens(tree)
        fix = "Add brackets to say what is meant."
        if tree.data == "power":
            if len(symbols) > 1:
                rule = "^ and comparisons group from the left, as in xppaut"
                example = "a^b^c is (a^b)^c, and a<b^c is (a<b)^c"
                self.log.warn("powers", scope.line, f"{rule}: {example}. {fix}")
            return
        beside = ["", *symbols] if tree.data != "prefix" else symbols
        for i, part in enumerate(subtrees(tree)):
            is_comparison = part.data == "power" and not _POWER_SIGNS.issuperset(tokens(part))
            if is_comparison and set(beside[i : i + 2]) - {"", "&", "|"}:
                rule = "a comparison binds more tightly than + - * and /, as in xppaut"
                self.log.warn("comparison", scope.line, f"{rule}: a<b+c is (a<b)+c. {fix}")

    def _choice(self, tree: Syntax, scope: Scope) -> Term:
        test, then, otherwise = subtrees(tree)
        condition = self.formula(test, scope)
        if condition.constant is not None:
            return self.formula(then if condition.constant else otherwise, scope)
        return apply("if", condition, self.formula(then, scope), self.formula(otherwise, scope))

    def _series(self, tree: Syntax, scope: Scope) -> Term:
        *ends, body = subtrees(tree)
        first, last = (self.integer(self.formula(end, scope), scope) for end in ends)
        if last - first >= MAX_ARRAY_LENGTH:
            message = f"a sum has more terms than the limit of {MAX_ARRAY_LENGTH:,}. Use fewer."
            raise self.log.error(scope.line, message)
        summands = []
        for index in range(first, last + 1):
            self._sum_index, before = index, self._steps
            summands.append(self.formula(body, scope))
            if (self._steps - before) * (last - index) > MAX_FILE_OPERATIONS:
                raise self._too_large(scope.line)
        return apply("add", *summands)

    def _call(self, tree: Syntax, scope: Scope) -> Term:
        name, args = tokens(tree)[0], subtrees(tree)
        key = name.lower()
        if key not in ("delay", "shift", "del_shft"):
            return self.call(name, [self.formula(arg, scope) for arg in args], scope)
        self._check_count(name, args, 3 if key == "del_shft" else 2, scope)
        root = tokens(args[0])[0].lower() if args[0].data == "name" else ""
        if not root or root in scope.arguments:
            message = f'"{name}" needs the name of a state first, as in {name}(x,...).'
            raise self.log.error(scope.line, message)
        now = self.value(root, scope)
        if key != "delay":
            root = self.shifted(root, self.integer(self.formula(args[1], scope), scope), scope)
            now = self.value(root, scope)
        return now if key == "shift" else self._delayed(root, self.formula(args[-1], scope), scope)

    def _delayed(self, name: str, lag: Term, scope: Scope) -> Term:
        state = self.declared.get(self.key(name))
        if state is None or state.kind != "state":
            message = f'"{name}" is not a state, so it has no past. Delay the states in it.'
            raise self.log.error(scope.line, message)
        if "t" in lag.names or not lag.names.isdisjoint(self._state_names):
            fix = "Make it a formula of parameters."
            raise self.log.unsupported(scope.line, "a delay that changes in time", fix)
        if not self._delays_enabled:
            message = f"the delay on line {scope.line} has no effect, as in xppaut"
            reason = "because the file has no line such as @ delay=10"
            self.log.warn("delay", 0, f"{message}, {reason}. Add one with the longest delay.")
        if not self._delays_enabled or lag.constant is not None and lag.constant <= 0:
            return self.value(name, scope)
        self.delayed.add(self.key(name))
        return apply("delay", self.value(name, scope), lag, line=scope.line)


def _usable_names(declared: Mapping[str, Declaration]) -> dict[str, str]:
    """The model's name for each key. A dot becomes _, as a grid file reads it as a table."""
    names, taken = {}, set(declared)
    for key, each in declared.items():
        name = each.name.replace(".", "_")
        while "." in key and name.lower() in taken:
            name += "_"
        names[key] = name
        taken.add(name.lower())
    return names
