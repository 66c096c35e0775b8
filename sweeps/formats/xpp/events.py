"""Translating `global` statements into events."""

from collections.abc import Mapping
from itertools import groupby

from sweeps.formats.description import FileEvent
from sweeps.formats.xpp import terms
from sweeps.formats.xpp.statements import Global, Statements
from sweeps.formats.xpp.terms import Term, apply, number
from sweeps.formats.xpp.translator import Translator

_DIRECTIVES = ("out_put", "no_interp", "arret")  # assigning these instructs xppaut itself


def read_events(
    file: Statements, translator: Translator, discrete: bool
) -> tuple[list[FileEvent], set[str]]:
    """The events, and the names that they use. Adjacent ones with one condition are merged."""
    if discrete and file.events:
        fix = "Write it with if(...)then(...)else."
        raise translator.log.unsupported(file.events[0].line, "an event (global) in a map", fix)
    # An assignment sees the states that earlier ones have set, but all else as before the event.
    before_event = {
        key: apply("before", translator.meanings[key])
        for key in file.of_kind("parameter", "derived", "fixed")
        if translator.meanings[key].default is None
    }
    fixed = {translator.names[key] for key in file.of_kind("fixed")}
    events, used = [], set[str]()
    for (sign, _), group in groupby(file.events, lambda event: (event.sign, event.spelling)):
        statements = list(group)
        line, trigger = statements[0].line, _trigger(statements[0], translator)
        steps = [step for event in statements for step in _steps(event, translator, before_event)]
        if sign == 0 and (too_early := {x for _, term in steps for x in term.names & fixed}):
            name = min(too_early)
            use = f'global 0 t uses the fixed quantity "{name}"'
            fix = f"Write its formula here, or define it as !{name}=..."
            raise translator.log.error(line, f"{use}, which xppaut has not computed by then. {fix}")
        if steps:
            used.update(trigger.names, *(term.names for _, term in steps))
            formulas = tuple({name: term.expression} for name, term in steps)
            events.append(FileEvent(trigger.expression, formulas, at_start=sign == 0, line=line))
    return events, used


def _trigger(event: Global, translator: Translator) -> Term:
    condition = translator.statement(event.condition, event.line)
    if event.sign == 0 and condition is not terms.TIME_TERM:
        fix = "It fires only if a step lands on exactly 0: use the sign 1 or -1."
        raise translator.log.unsupported(event.line, "global 0 with any condition but t", fix)
    if condition.op in (*terms.BOOLEAN_OPS, "mod", "abs"):
        message = "the condition of this global is never negative, so it never crosses zero."
        fix = "Write a difference, such as x-1 for x>1."
        raise translator.log.error(event.line, f"{message} {fix}")
    return apply("le" if event.sign < 0 else "ge", condition, number(0))


def _steps(
    event: Global, translator: Translator, overrides: Mapping[str, Term]
) -> list[tuple[str, Term]]:
    steps = []
    for name, formula in event.assignments:
        key = translator.key(name)
        if key in translator.declared and translator.declared[key].kind in ("state", "parameter"):
            value = translator.statement(formula, event.line, overrides)
            steps.append((translator.names[key], value))
        elif key not in _DIRECTIVES:
            message = f'global sets "{name}", which is neither a state nor a parameter.'
            raise translator.log.error(event.line, f"{message} Declare it, as in {name}'=0.")
        elif key == "arret":
            translator.log.warn("arret", event.line, "arret is ignored: no run stops there.")
    return steps
