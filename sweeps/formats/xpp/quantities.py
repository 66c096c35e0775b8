"""Derived parameters and fixed quantities, and the white noise that may pass through them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from graphlib import TopologicalSorter

from sweeps.formats.xpp import linear
from sweeps.formats.xpp.formulas import Translator
from sweeps.formats.xpp.source import Unsupported
from sweeps.formats.xpp.statements import Kind, Statements
from sweeps.formats.xpp.terms import Term, apply, named, number


class Quantities:
    """The formula of each, by the name that the model gives it."""

    def __init__(self, file: Statements, translator: Translator, discrete: bool) -> None:
        self._file, self._translator, self._discrete = file, translator, discrete
        self._source, names = translator.source, translator.names
        self.lines = {names[key]: each.line for key, each in file.declared.items()}
        self.formulas: dict[str, Term] = {}
        self._lacking: dict[str, Unsupported] = {}
        for key, each in (file.of_kind("derived") | file.of_kind("fixed")).items():
            try:
                term = self.formulas[names[key]] = translator.statement(each.formula, each.line)
            except Unsupported as error:
                self._lacking[names[key]] = error
            else:
                translator.meanings[key] = named(names[key], term.default, term.sign)

    def check_auxiliary(self) -> None:
        """They are output alone, and results hold only states."""
        counts, delayed = self._translator.counts.copy(), self._translator.delayed.copy()
        for each in self._file.auxiliary:
            with suppress(Unsupported):
                self._translator.statement(each.formula, each.line)
        self._translator.counts, self._translator.delayed = counts, delayed

    def keep_for(self, formulas: Iterable[Term]) -> None:
        """Drop those that these formulas do not need."""
        counts = self._translator.counts
        first = min(counts.values(), default=0)
        counts |= dict.fromkeys(self._behind(counts) - counts.keys(), first)
        needed = self._behind(name for term in formulas for name in term.names)
        for name, error in self._lacking.items():
            if name in needed:
                raise error
        self.formulas = {name: term for name, term in self.formulas.items() if name in needed}

    def untie_loops(self) -> None:
        """A quantity that is used above its line has the value of the evaluation before.

        As the step shrinks that tends to the present value, so the order does not matter.
        """
        order = {name: i for i, name in enumerate(self._named("fixed")) if name in self.formulas}
        for name in order:
            for other in sorted(self.formulas[name].names):
                if order.get(other, -1) >= order[name]:
                    self._used_early(name, other)
        for loop in linear.loops({name: term.names for name, term in self.formulas.items()}):
            solved = linear.solve({name: self.formulas[name] for name in loop})
            if solved is None:
                raise self._source.unsupported(
                    self.lines[loop[0]],
                    f"an algebraic loop (of {', '.join(loop[:8])})",
                    "Solve it, or make one of its quantities a state.",
                )
            self.formulas |= solved

    def _used_early(self, name: str, other: str) -> None:
        use = f'"{name}" uses "{other}" before line {self.lines[other]} has computed it'
        if self._discrete:
            raise self._source.fault(
                self.lines[name],
                f"{use}, which in a map is its value one step ago. Put the lines in order, or "
                "make it a state.",
            )
        self._source.warn(
            "order",
            self.lines[name],
            f"{use}. xppaut takes its previous value, which is right for small steps; here it is "
            "the present one.",
        )

    def split_noise(self, rates: dict[str, Term], others: Iterable[Term]) -> dict[str, Term]:
        """Take the Wiener terms out of the rates. Independent ones add in their squares."""
        known: dict[str, linear.Parts] = {name: {name: number(1)} for name in self._named("wiener")}
        if not known:
            return {}
        for name in sorted(self._behind(n for term in others for n in term.names) & known.keys()):
            raise self._source.unsupported(
                self.lines[name],
                f'the Wiener variable "{name}" in an event or an initial value',
                "Use it in differential equations alone.",
            )
        graph = {name: sorted(term.names) for name, term in self.formulas.items()}
        for name in TopologicalSorter(graph).static_order():
            if any(other in known for other in graph.get(name, ())):
                own = self._split(name, self.formulas.pop(name), known)
                titles = {key: f"{name} per {key}" if key else name for key in own}
                self.formulas |= {titles[key]: term for key, term in own.items()}
                known[name] = {key: named(title) for key, title in titles.items()}
        noise: dict[str, Term] = {}
        driven: dict[str, str] = {}
        for state, rate in rates.items():
            own = dict(self._split(state, rate, known))
            rates[state] = own.pop(linear.REST, number(0))
            for name in own:
                if self._discrete or driven.setdefault(name, state) != state:
                    where = "a map" if self._discrete else f'both "{driven[name]}" and "{state}"'
                    raise self._source.unsupported(
                        self.lines[state],
                        f'the Wiener variable "{name}" in {where}',
                        "Give each differential equation its own.",
                    )
            if len(own) > 1:
                squares = (apply("pow", term, number(2)) for term in own.values())
                noise[state] = apply("sqrt", apply("add", *squares))
            elif own:
                (noise[state],) = own.values()
        return noise

    def _split(self, name: str, term: Term, known: Mapping[str, linear.Parts]) -> linear.Parts:
        try:
            return linear.split(term, known)
        except linear.NotLinear:
            raise self._source.unsupported(
                self.lines[name],
                f'a Wiener variable inside a function, a power or a divisor, as in "{name}",',
                "Add it as a term of its own, times an amplitude.",
            ) from None

    def parameters(self) -> dict[str, Term]:
        """Those that can be swept, and the derived ones that hold what was so at the start."""
        params = {}
        for key, each in self._file.of_kind("parameter").items():
            name, (value,) = self._translator.names[key], each.numbers
            if line := self._translator.counts.get(name):
                self.formulas[name] = number(value)
                self._source.warn(
                    "count",
                    line,
                    f'"{name}" sets a count or an index, so it is fixed at {value:g}.',
                )
            else:
                params[name] = number(value)
        fixed, changing = set(self._named("fixed")), {"t", *self._named("state")}
        for name in [name for name in self._named("derived") if name in self.formulas]:
            for other in sorted(self.formulas[name].names & fixed):
                raise self._source.fault(
                    self.lines[name],
                    f'the derived parameter "{name}" uses the fixed quantity "{other}", which '
                    f"xppaut has not computed by then. Write !{other}=..., or drop the !.",
                )
            if self.formulas[name].names & changing:
                params[name] = self.formulas.pop(name)
        return params

    def uses(self, term: Term, name: str) -> bool:
        """Whether a formula is computed from a name, perhaps by way of quantities."""
        return name in self._behind(term.names)

    def _named(self, kind: Kind) -> list[str]:
        return [self._translator.names[key] for key in self._file.of_kind(kind)]

    def _behind(self, names: Iterable[str]) -> set[str]:
        """These names, and all from which they are computed."""
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting.extend(self.formulas[name].names if name in self.formulas else ())
        return found
