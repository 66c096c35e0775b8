"""Trace a model's functions into a snapshot, and report any fault in them before any work."""

import inspect
import traceback
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp

from sweeps.errors import InputError, traced_error
from sweeps.grid import numeric_checks, return_checks
from sweeps.grid.definition import Grid
from sweeps.grid.python_files import describe_error, locate_error
from sweeps.model import Model, snapshot, tape
from sweeps.model.definition import Names, state_from_blocks
from sweeps.model.entries import Block
from sweeps.model.fingerprint import is_library
from sweeps.model.snapshot import Role, TapedFunction

_TRACER_ADVICE: dict[type | tuple[type, ...], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `and`, `or`, `max` or `min` on a state or parameter. "
        "Write jnp.where(condition, a, b), jnp.maximum or jnp.minimum (import jax.numpy as jnp)."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a state or parameter as a count or an index. Make that a constant in the file."
    ),
    (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError): (
        "passes a state or parameter to NumPy, `math`, `float` or `int`. Use jax.numpy in their "
        "place: import jax.numpy as jnp, then jnp.exp(x), jnp.array([...]) and so on."
    ),
}


def freeze_grid(grid: Grid, integrating: bool) -> Grid:
    """The grid with a snapshot of its model, which is checked if it was not a snapshot before."""
    with jax.enable_x64(True):
        model = take_snapshot(grid.model)
        for taped, _, subject in snapshot.list_functions(model):
            if taped.tape.holds_tracer:
                place = _source_line(taped.original)
                raise traced_error(f"{place}a variable that {subject} closes over")
        if not snapshot.is_snapshot(grid.model):
            _refuse_undeclared_forcing(grid.model, model)
            numeric_checks.check_grid(replace(grid, model=replace(grid.model, events=model.events)))
        if integrating and model is not grid.model:
            numeric_checks.warn_of_ignored_initial_values(grid, model)
    trace_hash, doubt = snapshot.trace_hash(model), snapshot.unhashable_part(model)
    return replace(grid, model=model, trace_hash=trace_hash, doubt=doubt)


def take_snapshot(model: Model) -> Model:
    """A snapshot of what the model computes now, at the precision that JAX is set to."""
    if snapshot.is_snapshot(model):
        return snapshot.interned(model)
    return snapshot.interned(snapshot.map_functions(model, partial(_trace, model)))


def _check_signature(model: Model, subject: str, function: Any, wanted: Sequence[str]) -> None:
    form = f"({', '.join(wanted)})"
    if not callable(function):
        raise InputError(f"{subject} is {function!r}. Give a function of {form}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # it has no signature to read, so tracing will show any fault
        return
    try:
        signature.bind(*wanted)
    except TypeError:
        fix = f"Make it a function of {form}"
        if function is model.function and not model.delays and len(signature.parameters) == 4:
            fix += ', or declare its delays, as in delays=("tau",)'
        raise InputError(f"{_source_line(function)}{subject} takes {signature}. {fix}.") from None


def _source_line(function: Any) -> str:
    """Where a function is defined, as the start of a message."""
    code = getattr(function, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def _trace(model: Model, function: Any, role: Role, subject: str) -> TapedFunction:
    """Record one of a model's functions on a tape, and check what it returns."""
    if isinstance(function, TapedFunction):
        return function
    delays = model.delays if role == "function" else ()
    wanted = ["p"] if role == "time" else ["t", "u", "p", "past"] if delays else ["t", "u", "p"]
    _check_signature(model, subject, function, wanted)
    states, params = model.state_blocks, model.param_blocks
    param_names = tuple(block.name for block in params)

    def on_flat_inputs(*inputs: jax.Array) -> list[jax.Array]:
        rest = iter(inputs)
        args: dict[str, Any] = {}
        if role != "time":
            args = {"t": next(rest), "u": state_from_blocks(model, islice(rest, len(states)))}
        args["p"] = Names("parameter", param_names, islice(rest, len(params)))
        lagged = [state_from_blocks(model, islice(rest, len(states))) for _ in delays]
        args["past"] = Names("delay", delays, lagged)
        try:
            values = function(*(args[name] for name in wanted))
        except Exception as error:
            raise InputError(_tracing_error_message(error, subject, function)) from None
        place = _source_line(function) + subject
        if role == "change":
            return return_checks.states_after_event(model, place, values, args["u"])
        if role in ("function", "noise", "history"):
            return return_checks.one_per_state(model, place, values)
        return [return_checks.one_number(place, values, role == "condition")]

    layout = (Block("t", 0, ()), *states, *params, *states * len(delays))
    inputs = params if role == "time" else layout
    shapes = [tape.InputType(block.shape, jnp.result_type(float)) for block in inputs]
    recorded = tape.record(on_flat_inputs, shapes)
    original = function if recorded.doubt else None
    return TapedFunction(recorded, param_names, delays, original=original, role=role)


def _tracing_error_message(error: Exception, subject: str, function: Any) -> str:
    files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
    ours = (__file__, inspect.getfile(Model))
    users_files = [file for file in files if file not in ours and not is_library(file)]
    where = locate_error(error, users_files)
    start = f"{where}: {subject}" if where else _source_line(function) + subject
    for kind, fix in _TRACER_ADVICE.items():
        # NumPy reports `array[0] = state` as its own error, caused by JAX's.
        if isinstance(error, kind) or isinstance(error.__cause__, kind):
            return f"{start} {fix}"
    message = f"{start} fails with {describe_error(error)}"
    if "'State'" in message:
        message += ". The states come as a tuple: unpack them, or use jnp.array(u)."
    return message


def _refuse_undeclared_forcing(model: Model, traced: Model) -> None:
    """Refuse a model that uses t, but declares neither a period nor an end of its inputs."""
    if model.periods or model.inputs_end is not None:
        return
    pairs = zip(snapshot.list_functions(model), snapshot.list_functions(traced), strict=True)
    one_off_changes = [event.change for event in traced.events if event.kind == "at"]
    for written, (taped, role, subject) in pairs:
        if role not in ("function", "noise", "condition", "change") or taped in one_off_changes:
            continue
        if any(0 in used for used in taped.tape.sources):  # t is the tape's first input
            fix = (
                "but no forcing period is declared. Put the period in params and name it, as in "
                '@model(..., forcing_period="T"), or say when the inputs end, as in inputs_end=100'
            )
            if model.discrete:
                fix = "which a map may not. Carry a season or a count in a state of its own"
            raise InputError(f"{_source_line(written.function)}{subject} depends on t, {fix}.")
