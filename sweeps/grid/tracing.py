"""Trace a model's functions into a snapshot, and report any fault in them before any work."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError
from sweeps.grid import probes, snapshot, tape
from sweeps.grid.fingerprint import is_library
from sweeps.grid.loading import describe, locate
from sweeps.grid.resolved import Grid
from sweeps.grid.snapshot import Taped
from sweeps.model import Model, NamedNoise, Names, state_tuple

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


def freeze(grid: Grid) -> Grid:
    """The grid with a snapshot of its model, which must be fit to compile as declared."""
    with jax.enable_x64(True):
        model = take_snapshot(grid.model)
        if not snapshot.is_snapshot(grid.model):
            _refuse_time(grid.model, model)
            probes.check(grid)
    return replace(
        grid, model=model, trace_hash=snapshot.trace_hash(model), doubt=snapshot.doubt(model)
    )


def take_snapshot(model: Model) -> Model:
    """What the model computes just now, at the precision that JAX is set to."""
    taped: dict[str, Any] = {}
    for role in snapshot.ROLES:
        function = getattr(model, role)
        if function is not None and not isinstance(function, NamedNoise | Taped):
            delays = model.delays if role == "function" else ()
            who, past = _who(model, role), ("past",) if delays else ()
            _check_signature(model, who, function, ("t", "u", "p", *past))
            taped[role] = _trace(model, who, function, delays)
    return snapshot.interned(replace(model, **taped) if taped else model)


def _who(model: Model, role: str) -> str:
    return model.name if role == "function" else f"the {role} function of {model.name}"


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


def _trace(model: Model, who: str, function: Callable[..., Any], delays: tuple[str, ...]) -> Taped:
    states, params = len(model.states), len(model.params)

    def flat(t: jax.Array, *rest: jax.Array) -> list[jax.Array]:
        u, p, past = rest[:states], rest[states : states + params], rest[states + params :]
        lagged = (state_tuple(model, past[i : i + states]) for i in range(0, len(past), states))
        more = (Names("delay", delays, lagged),) if delays else ()
        try:
            values = function(t, state_tuple(model, u), Names("parameter", model.params, p), *more)
        except Exception as error:
            raise InputError(_explain(error, who, function)) from None
        return _returned(model, _at(function) + who, values)

    inputs = [tape.Shape((), jnp.result_type(float))] * (1 + params + states * (1 + len(delays)))
    recorded = tape.record(flat, inputs)
    return Taped(recorded, tuple(model.params), delays, function if recorded.doubt else None)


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


def _returned(model: Model, who: str, values: Any) -> list[jax.Array]:
    """What a function returned, as one real scalar per state."""
    fix = f"Return one number for each of {', '.join(model.states)}, as a tuple, list or array."
    if values is None or isinstance(values, dict | set | str):
        kind = "nothing" if values is None else f"a {type(values).__name__}"
        raise InputError(f"{who} returns {kind}. {fix}")
    single = not isinstance(values, tuple | list) and getattr(values, "ndim", 0) == 0
    entries = [values] if single else list(values)
    arrays = []
    for entry in entries:
        if not isinstance(entry, int | float | np.generic | np.ndarray | jax.Array):
            raise InputError(f"{who} returns a {type(entry).__name__} among its values. {fix}")
        arrays.append(jnp.asarray(entry))
        if arrays[-1].ndim:
            raise InputError(f"{who} returns a value of shape {arrays[-1].shape}. {fix}")
        if jnp.iscomplexobj(arrays[-1]):
            raise InputError(f"{who} returns a complex number. Make its two parts two states.")
    if len(arrays) != len(model.states):
        count = f"{len(arrays)} value{'s' * (len(arrays) != 1)}"
        states = f"{len(model.states)} state{'s' * (len(model.states) != 1)}"
        raise InputError(f"{who} returns {count} for {states}. {fix}")
    return arrays


def _refuse_time(model: Model, traced: Model) -> None:
    for role in ("function", "noise") if model.forcing_period is None else ():
        function = getattr(traced, role)
        if isinstance(function, Taped) and any(0 in used for used in function.tape.sources):
            raise InputError(
                f"{_at(model.function)}{_who(model, role)} depends on t, but no forcing period is "
                "declared. Put the period in params and name it, as in "
                '@model(..., forcing_period="T").'
            )
