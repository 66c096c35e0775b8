"""Trace a model's functions into a snapshot, and report any fault in them before any work."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp

from sweeps.errors import InputError, traced_error
from sweeps.grid import returned
from sweeps.grid.loading import describe, locate
from sweeps.grid.resolved import Grid
from sweeps.model import Model, snapshot, tape
from sweeps.model.definition import Names, as_state
from sweeps.model.entries import Block
from sweeps.model.fingerprint import is_library
from sweeps.model.snapshot import Role, Taped

_FIXES: tuple[tuple[type | tuple[type, ...], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `and`, `or`, `max` or `min` on a state or parameter. "
        "Write jnp.where(condition, a, b), jnp.maximum or jnp.minimum (import jax.numpy as jnp).",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a state or parameter as a count or an index. Make that a constant in the file.",
    ),
    (
        (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError),
        "passes a state or parameter to NumPy, `math`, `float` or `int`. Use jax.numpy in their "
        "place: import jax.numpy as jnp, then jnp.exp(x), jnp.array([...]) and so on.",
    ),
)


def freeze(grid: Grid, check: Callable[[Grid], None]) -> Grid:
    """The grid with a snapshot of its model. One that is newly traced must pass the `check`."""
    with jax.enable_x64(True):
        model = take_snapshot(grid.model)
        for taped, _, who in snapshot.functions(model):
            if taped.tape.holds_tracer:
                raise traced_error(f"{_at(taped.original)}a variable that {who} closes over")
        if not snapshot.is_snapshot(grid.model):
            _refuse_time(grid.model, model)
            check(replace(grid, model=replace(grid.model, events=model.events)))
    return replace(
        grid, model=model, trace_hash=snapshot.trace_hash(model), doubt=snapshot.doubt(model)
    )


def take_snapshot(model: Model) -> Model:
    """What the model computes just now, at the precision that JAX is set to."""
    if snapshot.is_snapshot(model):
        return snapshot.interned(model)
    return snapshot.interned(snapshot.with_functions(model, partial(_trace, model)))


def _check_signature(model: Model, who: str, function: Any, wanted: Sequence[str]) -> None:
    form = f"({', '.join(wanted)})"
    if not callable(function):
        raise InputError(f"{who} is {function!r}. Give a function of {form}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # it has none to read; tracing will tell
        return
    try:
        signature.bind(*wanted)
    except TypeError:
        fix = f"Make it a function of {form}"
        if function is model.function and not model.delays and len(signature.parameters) == 4:
            fix += ', or declare its delays, as in delays=("tau",)'
        raise InputError(f"{_at(function)}{who} takes {signature}. {fix}.") from None


def _at(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def _trace(model: Model, function: Any, role: Role, who: str) -> Taped:
    if isinstance(function, Taped):
        return function
    delays = model.delays if role == "function" else ()
    wanted = ("p",) if role == "time" else ("t", "u", "p", *["past"] * bool(delays))
    _check_signature(model, who, function, wanted)
    states, params = model.state_blocks, model.param_blocks
    names, n = tuple(block.name for block in params), len(states)

    def flat(*given: jax.Array) -> list[jax.Array]:
        if role == "time":
            args: tuple = (Names("parameter", names, given),)
        else:
            t, u, p, past = (
                given[0],
                *(given[a:b] for a, b in pairwise([1, 1 + n, 1 + n + len(names), None])),
            )
            lagged = (as_state(model, past[i : i + n]) for i in range(0, len(past), n))
            args = (
                t,
                as_state(model, u),
                Names("parameter", names, p),
                Names("delay", delays, lagged),
            )
        try:
            values = function(*args[: len(wanted)])
        except Exception as error:
            raise InputError(_explain(error, who, function)) from None
        place = _at(function) + who
        if role == "change":
            return returned.changed(model, place, values, args[1])
        if role in ("function", "noise", "history"):
            return returned.per_state(model, place, values)
        return [returned.one_number(place, values, role == "condition")]

    own = params if role == "time" else (Block("t", 0, ()), *states, *params, *states * len(delays))
    recorded = tape.record(flat, [tape.Shape(block.shape, jnp.result_type(float)) for block in own])
    return Taped(recorded, names, delays, function if recorded.doubt else None, role)


def _explain(error: Exception, who: str, function: Any) -> str:
    files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
    ours = (__file__, inspect.getfile(Model))
    where = locate(error, [file for file in files if file not in ours and not is_library(file)])
    start = f"{where}: {who}" if where else _at(function) + who
    for kind, fix in _FIXES:
        # NumPy reports `array[0] = state` as its own error, caused by JAX's.
        if isinstance(error, kind) or isinstance(error.__cause__, kind):
            return f"{start} {fix}"
    message = f"{start} fails with {describe(error)}"
    if "'State'" in message:
        message += ". The states come as a tuple: unpack them, or use jnp.array(u)."
    return message


def _refuse_time(model: Model, traced: Model) -> None:
    if model.periods or model.inputs_end is not None:
        return
    pairs = zip(snapshot.functions(model), snapshot.functions(traced), strict=True)
    once = [event.change for event in traced.events if event.kind == "at"]
    for (own, role, who), (taped, *_) in pairs:
        timed = role in ("function", "noise", "condition", "change") and taped not in once
        if timed and any(0 in used for used in taped.tape.sources):
            fix = (
                "but no forcing period is declared. Put the period in params and name it, as in "
                '@model(..., forcing_period="T"), or say when the inputs end, as in inputs_end=100'
            )
            if model.discrete:
                fix = "which a map may not. Carry a season or a count in a state of its own"
            raise InputError(f"{_at(own)}{who} depends on t, {fix}.")
