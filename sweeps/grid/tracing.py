"""Trace a model's functions once, so that a fault in them is reported before any work."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError
from sweeps.grid import probes
from sweeps.grid.fingerprint import is_library
from sweeps.grid.loading import describe, locate
from sweeps.grid.resolved import Grid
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

_sound: WeakSet[Model] = WeakSet()


def check(grid: Grid) -> None:
    """Raise InputError unless every function of the model can be compiled as declared."""
    model = grid.model
    with jax.enable_x64(True):
        if model not in _sound:
            _check_functions(model)
            _sound.add(model)
        probes.check(grid)


def _check_functions(model: Model) -> None:
    past = ("past",) if model.delays else ()
    _check_signature(model, model.name, model.function, ("t", "u", "p", *past))
    _refuse_time(model, model.name, _trace(model, model.name, model.function, len(model.delays)))
    for role in ("noise", "history"):
        function, who = getattr(model, role), f"the {role} function of {model.name}"
        if function is None or isinstance(function, NamedNoise):
            continue
        _check_signature(model, who, function, ("t", "u", "p"))
        traced = _trace(model, who, function)
        if role == "noise":
            _refuse_time(model, who, traced)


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


def _trace(model: Model, who: str, function: Callable[..., Any], delays: int = 0) -> Any:
    """The jaxpr of a function whose inputs are t, then the states, then the parameters."""

    def flat(t: Any, u: Any, p: Any, past: Any) -> list[jax.Array]:
        lagged = Names("delay", model.delays[:delays], (state_tuple(model, v) for v in past))
        more = (lagged,) if delays else ()
        try:
            values = function(t, state_tuple(model, u), Names("parameter", model.params, p), *more)
        except Exception as error:
            raise InputError(_explain(error, who, function)) from None
        return _returned(model, _at(function) + who, values)

    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    u = [scalar] * len(model.states)
    return jax.make_jaxpr(flat)(scalar, u, [scalar] * len(model.params), [u] * delays).jaxpr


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


def _depends_on_time(jaxpr: Any) -> bool:
    """Whether any output of a jaxpr is computed from its first input."""
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(variable) in reached for variable in jaxpr.outvars)


def _refuse_time(model: Model, who: str, jaxpr: Any) -> None:
    if model.forcing_period is None and _depends_on_time(jaxpr):
        raise InputError(
            f"{_at(model.function)}{who} depends on t, but no forcing period is declared. Put the "
            'period in params and name it, as in @model(..., forcing_period="T").'
        )
