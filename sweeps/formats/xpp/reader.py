"""Assembling a model's description from an .ode file: its equations, initial values and events."""

import math
import re
from collections.abc import Mapping
from itertools import groupby

from sweeps.formats.description import Description, Expression, FileEvent
from sweeps.formats.xpp import statements, terms
from sweeps.formats.xpp.grammar import NUMBER_PATTERN, parse
from sweeps.formats.xpp.messages import MessageLog, quoted
from sweeps.formats.xpp.quantities import Quantities
from sweeps.formats.xpp.statements import Global, Option, StartStatement, Statements
from sweeps.formats.xpp.terms import Term, apply, named, number
from sweeps.formats.xpp.translator import Translator

MAX_LABEL_CHARACTERS = 40  # a longer comment is no name for an axis
_METHODS = "emragvbqsc582y"  # the first letters of xppaut's solvers of differential equations
_METHODS_FOR_NOISE = "emrvb"  # the one-step methods with a fixed step size
_DIRECTIVES = ("out_put", "no_interp", "arret")  # assigning these instructs xppaut itself
_BEGINS_WITH_NUMBER = re.compile(rf"-[\d.]|{NUMBER_PATTERN}(?:$|[-+*/^,)|&<>=])")


def read(text: str, place: str) -> Description:
    """Describe the model in the text of an .ode file. `place` is how messages name the file."""
    log = MessageLog(place)
    file = statements.StatementReader(log).read(text)
    if not file.of_kind("state"):
        raise log.error(0, "there is no equation such as x'=... or x(t+1)=... Write one.")
    discrete = _is_discrete(file, log)
    translator = Translator(file, log)
    starts = _InitialValues(file, translator)
    _define_names(file, translator, starts.plain)

    quantities = Quantities(file, translator, discrete)
    rates = {
        translator.names[key]: translator.statement(each.formula, each.line)
        for key, each in file.of_kind("state").items()
    }
    events, used_by_events = _read_events(file, translator, discrete)
    states, history = starts.values(), starts.history()
    quantities.check_auxiliary()

    used_elsewhere = used_by_events | _names_in(states) | _names_in(history)
    quantities.keep_for(_names_in(rates) | used_elsewhere)
    quantities.solve_loops()
    noise = quantities.split_noise(rates, used_elsewhere)
    stratonovich = _is_stratonovich(file, log, quantities, noise)
    params = quantities.parameters()

    def with_lines(formulas: Mapping[str, Term]) -> dict[str, Expression]:
        return {
            name: term.expression._replace(line=quantities.lines.get(name, 0))
            for name, term in formulas.items()
        }

    return Description(
        place=place,
        states=with_lines(states),
        params=with_lines(params),
        quantities=with_lines(quantities.formulas),
        rates=with_lines(rates),
        discrete=discrete,
        noise=with_lines(noise),
        stratonovich=stratonovich,
        history=with_lines(history),
        events=events,
        angles=_angles(file, translator),
        labels=_labels(file, translator),
        title=file.title,
        warnings=log.warnings,
        lines=quantities.lines,
    )


def _names_in(formulas: Mapping[str, Term]) -> set[str]:
    return {name for term in formulas.values() for name in term.names}


def _method(file: Statements) -> Option:
    return file.options.get("meth", [Option(0, "runge-kutta")])[-1]


def _is_stratonovich(
    file: Statements, log: MessageLog, quantities: Quantities, noise: Mapping[str, Term]
) -> bool:
    """Whether the noise is Stratonovich's. It is held over a step, so only Euler's is Ito's."""
    line, method = _method(file)
    if method[0] == "e":
        return False
    if noise and method[0] not in _METHODS_FOR_NOISE:
        message = f"with meth={quoted(method)} xppaut drops or distorts white noise."
        fix = "Here it has its full strength, as with meth=runge-kutta."
        log.warn("noise method", line, f"{message} {fix}")
    for state in (x for x, term in noise.items() if x in quantities.dependencies(term.names)):
        message = f'the noise g of "{state}" depends on it, and is Stratonovich\'s, as in xppaut.'
        effect = "So its rate gains g g'/2, in equilibria and bifurcations too."
        fix = "For Ito's, add @ meth=euler."
        log.warn("stratonovich", quantities.lines[state], f"{message} {effect} {fix}")
    return True


def _is_discrete(file: Statements, log: MessageLog) -> bool:
    line, method = _method(file)
    if file.iterates or method[0] in "d0":
        return True
    if method[0] not in _METHODS:
        message = f"xppaut has no method {quoted(method)}."
        raise log.error(line, f"{message} Write meth=discrete for a map, or drop it.")
    if file.option("dt") < 0:
        message = "a negative dt takes xppaut back in time, but the equations are run forward here."
        log.warn("dt", file.options["dt"][-1].line, message)
    return False


def _define_names(file: Statements, translator: Translator, starts: Mapping[str, float]) -> None:
    """Give each declared name its term, with the default value or the sign that is known of it."""
    meanings, names = translator.meanings, translator.names
    meanings["t"] = apply("add", terms.TIME_TERM, number(file.option("t0")))
    assigned = {translator.key(name) for event in file.events for name, _ in event.assignments}
    for key, each in file.declared.items():
        if each.kind == "number":
            meanings[key] = number(each.numbers[0])
        elif each.kind == "parameter" and key not in assigned:
            meanings[key] = named(names[key], each.numbers[0])
        elif each.kind == "state" and starts[key] >= 0:
            meanings[key] = named(names[key], sign=terms.NOT_NEGATIVE)
        elif each.kind in ("state", "parameter", "derived", "fixed", "wiener"):
            meanings[key] = named(names[key])


class _InitialValues:
    """`init x=1` sets a value, `x(0)=...` a history too, and `x[1..3](0)=...` overrides both."""

    def __init__(self, file: Statements, translator: Translator) -> None:
        self._translator, self._log = translator, translator.log
        self._states = file.of_kind("state")
        self.plain = dict.fromkeys(self._states, 0.0)  # the values before arrays override any
        self._pasts: dict[str, StartStatement] = {}
        self._arrays: dict[str, StartStatement] = {}
        for start in file.starts:
            key = translator.key(start.name)
            if key not in self._states:
                message = f"{quoted(start.name)} is given an initial value, but has no equation."
                fix = "Check its spelling, or set a parameter with par."
                raise self._log.error(start.line, f"{message} {fix}")
            if start.kind == "init":
                self.plain[key] = statements.leading_number(start.text)
            elif start.kind == "scalar":
                self.plain[key], self._pasts[key] = self._scalar(start), start
            else:
                self._arrays[key] = start

    def values(self) -> dict[str, Term]:
        plain = {key: number(value) for key, value in self.plain.items()}
        arrays = {key: self._formula(start, plain) for key, start in self._arrays.items()}
        return {self._translator.names[key]: term for key, term in (plain | arrays).items()}

    def history(self) -> dict[str, Term]:
        """The histories of the delayed states, where they differ from the initial values."""
        history = {}
        for key in [key for key in self._states if key in self._translator.delayed]:
            name, start = self._translator.names[key], self._pasts.get(key)
            term = self._formula(start, {}) if start else number(0)
            if term.constant == self.plain[key] and key not in self._arrays:
                continue
            # The history also decides the value at t = 0, where xppaut jumps to the initial value.
            history[name] = apply("if", apply("lt", terms.TIME_TERM, number(0)), term, named(name))
            if start is None:
                message = f'the past of "{name}" is 0, as in xppaut, although it starts elsewhere.'
                fix = f"For a constant past, write {name}(0)=... in place of init."
                self._log.warn("history", self._states[key].line, f"{message} {fix}")
        return history

    def _scalar(self, start: StartStatement) -> float:
        """The value of `x(0)=text`. xppaut reads only a leading number, and no formula."""
        text = "".join(start.text.split())
        value = statements.leading_number(text) if _BEGINS_WITH_NUMBER.match(text) else 0.0
        if not math.isfinite(value):
            raise self._log.error(start.line, f"{quoted(text)} is too large a number.")
        if not statements.is_number(code := _without_comment(start)) or float(code) != value:
            message = f"{start.name} starts at {value:g}, which is all that xppaut makes of"
            fix = f"Write a plain number, or add the line global 0 t {{{start.name}=formula}}."
            self._log.warn("start", start.line, f"{message} {quoted(start.text)}. {fix}")
        return value

    def _formula(self, start: StartStatement, overrides: dict[str, Term]) -> Term:
        tree = parse(_without_comment(start), "formula", start.line, self._log)
        return self._translator.statement(tree, start.line, overrides)


def _without_comment(start: StartStatement) -> str:
    return start.text.partition("#")[0].strip().rstrip(",;")


def _read_events(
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
    fixed = set(translator.names_of("fixed"))
    events, used = [], set[str]()
    for (sign, _), group in groupby(file.events, lambda event: (event.sign, event.spelling)):
        merged = list(group)
        line, trigger = merged[0].line, _trigger(merged[0], translator)
        steps = [step for event in merged for step in _steps(event, translator, before_event)]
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


def _angles(file: Statements, translator: Translator) -> set[str]:
    folded = file.options.get("fold", [])
    # Files give the period to three or four digits.
    if folded and not math.isclose(file.option("tor_per", math.tau), math.tau, rel_tol=1e-3):
        message = "fold is ignored, as only angles of period 2 pi are supported. Rescale the state."
        translator.log.warn("fold", folded[0].line, message)
        return set()
    keys = {translator.key(option.value) for option in folded}
    return {translator.names[key] for key in keys & file.of_kind("state").keys()}


def _labels(file: Statements, translator: Translator) -> dict[str, str]:
    remarks = {key: file.remarks.get(key, "") for key in file.of_kind("state", "parameter")}
    return {
        translator.names[key]: text
        for key, text in remarks.items()
        if 0 < len(text) <= MAX_LABEL_CHARACTERS
        and text.isprintable()
        and not {"=", "\ufffd"}.intersection(text)  # an old value, or another encoding
        and translator.names[key] not in translator.index_names
    }
