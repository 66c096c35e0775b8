"""The events that `global` declares."""

from collections.abc import Mapping
from itertools import groupby
from typing import NamedTuple

from sweeps.formats.xpp import terms
from sweeps.formats.xpp.formulas import Translator
from sweeps.formats.xpp.statements import Global, Statements
from sweeps.formats.xpp.terms import Term, apply, number

_ORDERS = ("out_put", "no_interp", "arret")  # to xppaut itself


class Reset(NamedTuple):
    """Assignments that are made in turn when the trigger becomes true."""

    trigger: Term
    steps: list[tuple[str, Term]]
    at_start: bool
    line: int


def read_events(file: Statements, translator: Translator, discrete: bool) -> list[Reset]:
    """Neighbouring lines with one condition make one event."""
    if discrete and file.events:
        raise translator.source.unsupported(
            file.events[0].line, "an event (global) in a map", "Write it with if(...)then(...)else."
        )
    # An assignment sees the states as the ones before it left them, and all else as it was.
    as_it_was = {
        key: apply("before", translator.meanings[key])
        for key in file.of_kind("parameter", "derived", "fixed")
        if translator.meanings[key].default is None
    }
    fixed = {translator.names[key] for key in file.of_kind("fixed")}
    found = []
    for (sign, _), group in groupby(file.events, lambda event: (event.sign, event.spelling)):
        lines = list(group)
        trigger = _trigger(lines[0], translator)
        steps = [step for event in lines for step in _steps(event, translator, as_it_was)]
        for name in sorted(name for _, term in steps for name in term.names & fixed if sign == 0):
            raise translator.source.fault(
                lines[0].line,
                f'global 0 t uses the fixed quantity "{name}", which xppaut has not computed by '
                f"then. Write its formula here, or define it as !{name}=...",
            )
        if steps:
            found.append(Reset(trigger, steps, sign == 0, lines[0].line))
    return found


def _trigger(event: Global, translator: Translator) -> Term:
    condition = translator.statement(event.condition, event.line)
    if event.sign == 0 and condition is not terms.TIME:
        raise translator.source.unsupported(
            event.line,
            "global 0 with any condition but t",
            "It fires only if a step lands on exactly 0: use the sign 1 or -1.",
        )
    if condition.op in (*terms.TRUTHS, "mod", "abs"):
        raise translator.source.fault(
            event.line,
            "the condition of this global is never negative, so it never crosses zero. Write a "
            "difference, such as x-1 for x>1.",
        )
    return apply("le" if event.sign < 0 else "ge", condition, number(0))


def _steps(
    event: Global, translator: Translator, instead: Mapping[str, Term]
) -> list[tuple[str, Term]]:
    steps = []
    for name, formula in event.assignments:
        key = translator.key(name)
        if key in translator.declared and translator.declared[key].kind in ("state", "parameter"):
            steps.append(
                (translator.names[key], translator.statement(formula, event.line, instead))
            )
        elif key not in _ORDERS:
            raise translator.source.fault(
                event.line,
                f'global sets "{name}", which is neither a state nor a parameter. Declare it, as '
                f"in {name}'=0.",
            )
        elif key == "arret":
            translator.source.warn("arret", event.line, "arret is ignored: no run stops there.")
    return steps
