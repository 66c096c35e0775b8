"""Assembling the description of a model from the statements of an .ode file."""

import math
from collections.abc import Mapping

from sweeps.formats.description import Description, Expression
from sweeps.formats.xpp import terms
from sweeps.formats.xpp.events import read_events
from sweeps.formats.xpp.initial_values import InitialValues
from sweeps.formats.xpp.messages import MessageLog, quoted
from sweeps.formats.xpp.quantities import Quantities
from sweeps.formats.xpp.statements import Option, StatementReader, Statements
from sweeps.formats.xpp.terms import Term, apply, named, number
from sweeps.formats.xpp.translator import Translator

MAX_LABEL_CHARACTERS = 40  # a longer comment is no name for an axis
_METHODS = "emragvbqsc582y"  # the first letters of xppaut's solvers of differential equations
_METHODS_FOR_NOISE = "emrvb"  # the one-step methods with a fixed step size


def read(text: str, place: str) -> Description:
    """Describe the model in the text of an .ode file. `place` is how messages name the file."""
    log = MessageLog(place)
    file = StatementReader(log).read(text)
    if not file.of_kind("state"):
        raise log.error(0, "there is no equation such as x'=... or x(t+1)=... Write one.")
    discrete = _is_discrete(file, log)
    translator = Translator(file, log)
    starts = InitialValues(file, translator)
    _define_names(file, translator, starts.plain)

    quantities = Quantities(file, translator, discrete)
    rates = {
        translator.names[key]: translator.statement(each.formula, each.line)
        for key, each in file.of_kind("state").items()
    }
    events, used_by_events = read_events(file, translator, discrete)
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
        log.warn(
            "stratonovich",
            quantities.lines[state],
            f'the noise g of "{state}" depends on it, and is Stratonovich\'s, as in xppaut. So its '
            "rate gains g g'/2, in equilibria and bifurcations too. For Ito's, add @ meth=euler.",
        )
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
