"""Derived parameters and fixed quantities, and the white noise that may pass through them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from graphlib import TopologicalSorter

import numpy as np

from sweeps.dynamics.graph import reachable
from sweeps.formats.xpp.messages import UnsupportedFeature
from sweeps.formats.xpp.statements import Statements
from sweeps.formats.xpp.terms import Term, apply, named, number
from sweeps.formats.xpp.translator import Translator

Coefficients = dict[str, Term]
"""A linear form: the coefficient of each name, and under `CONSTANT_TERM` what remains."""

CONSTANT_TERM = ""
MAX_ALGEBRAIC_LOOP = 6  # solving one writes out a number of terms that grows exponentially


class NotLinear(Exception):
    """A formula multiplies two of the names of a linear form, or takes a function of one."""


class Quantities:
    """The formula of each derived or fixed quantity, under the name that the model gives it."""

    def __init__(self, file: Statements, translator: Translator, discrete: bool) -> None:
        self._file, self._translator, self._discrete = file, translator, discrete
        self._log, self._names_of, names = translator.log, translator.names_of, translator.names
        self.lines = {names[key]: each.line for key, each in file.declared.items()}
        self.formulas: dict[str, Term] = {}
        self._unsupported: dict[str, UnsupportedFeature] = {}
        for key, each in (file.of_kind("derived") | file.of_kind("fixed")).items():
            try:
                term = self.formulas[names[key]] = translator.statement(each.formula, each.line)
            except UnsupportedFeature as error:
                self._unsupported[names[key]] = error
            else:
                translator.meanings[key] = named(names[key], term.default, term.sign)

    def check_auxiliary(self) -> None:
        """Check the `aux` formulas for errors. They are only output, which results omit."""
        index_names, delayed = self._translator.index_names.copy(), self._translator.delayed.copy()
        for each in self._file.auxiliary:
            with suppress(UnsupportedFeature):
                self._translator.statement(each.formula, each.line)
        self._translator.index_names, self._translator.delayed = index_names, delayed

    def keep_for(self, used: Iterable[str]) -> None:
        """Drop the quantities that the `used` names do not need. The rest must be supported."""
        # Whatever an index is computed from cannot be swept either.
        index_names = self._translator.index_names
        first = min(index_names.values(), default=0)
        index_names |= dict.fromkeys(self.dependencies(index_names) - index_names.keys(), first)
        needed = self.dependencies(used)
        for name, error in self._unsupported.items():
            if name in needed:
                raise error
        self.formulas = {name: term for name, term in self.formulas.items() if name in needed}

    def solve_loops(self) -> None:
        """Solve the algebraic loops that arise where a quantity is used above its definition.

        xppaut then takes its value from the previous evaluation, which tends to the present value
        as the step shrinks.
        """
        order = {name: i for i, name in enumerate(self._names_of("fixed")) if name in self.formulas}
        for name in order:
            for other in sorted(self.formulas[name].names):
                if order.get(other, -1) >= order[name]:
                    self._report_early_use(name, other)
        for loop in _loops({name: term.names for name, term in self.formulas.items()}):
            solved = _solve_loop({name: self.formulas[name] for name in loop})
            if solved is None:
                what = f"an algebraic loop (of {', '.join(loop[:8])})"
                fix = "Solve it, or make one of its quantities a state."
                raise self._log.unsupported(self.lines[loop[0]], what, fix)
            self.formulas |= solved

    def _report_early_use(self, name: str, other: str) -> None:
        use = f'"{name}" uses "{other}" before line {self.lines[other]} has computed it'
        if self._discrete:
            message = f"{use}, which in a map is its value one step ago."
            fix = "Put the lines in order, or make it a state."
            raise self._log.error(self.lines[name], f"{message} {fix}")
        previous = "xppaut takes its previous value, which is right for small steps"
        self._log.warn("order", self.lines[name], f"{use}. {previous}; here it is the present one.")

    def split_noise(self, rates: dict[str, Term], used_elsewhere: Iterable[str]) -> dict[str, Term]:
        """Remove the Wiener terms from `rates`, and return each state's noise amplitude.

        Independent terms add in their squares. The names `used_elsewhere` must have no noise.
        """
        known = _unit_forms(self._names_of("wiener"))
        if not known:
            return {}
        if misplaced := self.dependencies(used_elsewhere) & known.keys():
            name = min(misplaced)
            what = f'the Wiener variable "{name}" in an event or an initial value'
            fix = "Use it in differential equations alone."
            raise self._log.unsupported(self.lines[name], what, fix)
        graph = {name: sorted(term.names) for name, term in self.formulas.items()}
        for name in TopologicalSorter(graph).static_order():
            if any(other in known for other in graph.get(name, ())):
                form = self._split(name, self.formulas.pop(name), known)
                titles = {key: f"{name} per {key}" if key else name for key in form}
                self.formulas |= {titles[key]: term for key, term in form.items()}
                known[name] = {key: named(title) for key, title in titles.items()}
        noise: dict[str, Term] = {}
        driven: dict[str, str] = {}
        for state, rate in rates.items():
            form = dict(self._split(state, rate, known))
            rates[state] = form.pop(CONSTANT_TERM, number(0))
            for name in form:
                if self._discrete or driven.setdefault(name, state) != state:
                    where = "a map" if self._discrete else f'both "{driven[name]}" and "{state}"'
                    what = f'the Wiener variable "{name}" in {where}'
                    fix = "Give each differential equation its own."
                    raise self._log.unsupported(self.lines[state], what, fix)
            if len(form) > 1:
                squares = (apply("pow", term, number(2)) for term in form.values())
                noise[state] = apply("sqrt", apply("add", *squares))
            elif form:
                (noise[state],) = form.values()
        return noise

    def _split(self, name: str, term: Term, known: Mapping[str, Coefficients]) -> Coefficients:
        try:
            return _linear_form(term, known)
        except NotLinear:
            what = f'a Wiener variable inside a function, a power or a divisor, as in "{name}",'
            fix = "Add it as a term of its own, times an amplitude."
            raise self._log.unsupported(self.lines[name], what, fix) from None

    def parameters(self) -> dict[str, Term]:
        """The parameters that can be swept, and derived ones that keep their value from t = 0."""
        params = {}
        for key, each in self._file.of_kind("parameter").items():
            name, (value,) = self._translator.names[key], each.numbers
            if line := self._translator.index_names.get(name):
                self.formulas[name] = number(value)
                message = f'"{name}" sets a count or an index, so it is fixed at {value:g}.'
                self._log.warn("count", line, message)
            else:
                params[name] = number(value)
        fixed, changing = set(self._names_of("fixed")), {"t", *self._names_of("state")}
        for name in [name for name in self._names_of("derived") if name in self.formulas]:
            if too_early := self.formulas[name].names & fixed:
                other = min(too_early)
                use = f'the derived parameter "{name}" uses the fixed quantity "{other}"'
                fix = f"Write !{other}=..., or drop the !."
                message = f"{use}, which xppaut has not computed by then. {fix}"
                raise self._log.error(self.lines[name], message)
            if self.formulas[name].names & changing:
                params[name] = self.formulas.pop(name)
        return params

    def dependencies(self, names: Iterable[str]) -> set[str]:
        """These names, and all those from which they are computed."""
        return reachable(names, lambda x: self.formulas[x].names if x in self.formulas else ())


def _unit_forms(names: Iterable[str]) -> dict[str, Coefficients]:
    return {name: {name: number(1)} for name in names}


def _linear_form(term: Term, known: Mapping[str, Coefficients]) -> Coefficients:
    """Write a term as a linear form, given the linear forms of some of the names in it."""
    if term.names.isdisjoint(known.keys()):
        return {CONSTANT_TERM: term}
    if term.op == "name":
        return known[str(term.expression.value)]
    args = [_linear_form(arg, known) for arg in term.args]
    dependent = [i for i, arg in enumerate(args) if arg.keys() - {CONSTANT_TERM}]
    keys = dict.fromkeys(key for arg in args for key in arg)
    if term.op in ("add", "sub", "neg") or term.op == "if" and 0 not in dependent:
        first = int(term.op == "if")  # the condition is kept as it is
        return {
            key: apply(term.op, *term.args[:first], *(x.get(key, number(0)) for x in args[first:]))
            for key in keys
        }
    if term.op == "mul" and len(dependent) == 1 or term.op == "div" and dependent == [0]:
        before, after = term.args[: dependent[0]], term.args[dependent[0] + 1 :]
        return {key: apply(term.op, *before, x, *after) for key, x in args[dependent[0]].items()}
    raise NotLinear


def _loops(uses: Mapping[str, Collection[str]]) -> list[list[str]]:
    """The groups of names that use each other (strongly connected components), in given order."""
    rows = {name: i for i, name in enumerate(uses)}
    pairs = [(i, rows[other]) for name, i in rows.items() for other in uses[name] if other in rows]
    if all(i > k for i, k in pairs):
        return []
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (len(rows),) * 2)
    groups: dict[int, list[str]] = {}
    _, components = csgraph.connected_components(graph, connection="strong")
    for name, group in zip(rows, components, strict=True):
        groups.setdefault(group, []).append(name)
    return [names for names in groups.values() if len(names) > 1 or names[0] in uses[names[0]]]


def _solve_loop(loop: Mapping[str, Term]) -> dict[str, Term] | None:
    """Solve a linear algebraic loop by Gaussian elimination, into formulas that have no loop.

    xppaut evaluates the loop once for each call of the equations, which is a Gauss-Seidel
    iteration. So the result is None unless that converges, and the loop is linear and short.
    """
    names = list(loop)
    if len(names) > MAX_ALGEBRAIC_LOOP:
        return None
    try:
        rows = [_linear_form(term, _unit_forms(names)) for term in loop.values()]
    except NotLinear:
        return None
    if not _converges(rows, names):
        return None
    for i, (name, row) in enumerate(zip(names, rows, strict=True)):
        if diagonal := row.pop(name, None):
            pivot = apply("sub", number(1), diagonal)
            row |= {key: apply("div", x, pivot) for key, x in row.items()}
        for later in rows[i + 1 :]:
            if weight := later.pop(name, None):
                for key, x in row.items():
                    later[key] = apply("add", later.get(key, number(0)), apply("mul", weight, x))
    return {
        name: apply("add", *(apply("mul", x, named(key)) if key else x for key, x in row.items()))
        for name, row in zip(names, rows, strict=True)
    }


def _converges(rows: Sequence[Coefficients], names: Sequence[str]) -> bool:
    """Whether the Gauss-Seidel iteration has a spectral radius below 1 at the default values."""
    weights = [[row.get(name, number(0)).default for name in names] for row in rows]
    if any(None in row for row in weights):
        return False
    matrix = np.array(weights, float)
    try:
        iteration = np.linalg.solve(np.eye(len(names)) - np.tril(matrix, -1), np.triu(matrix))
        return bool(np.abs(np.linalg.eigvals(iteration)).max() < 1)
    except np.linalg.LinAlgError:
        return False
