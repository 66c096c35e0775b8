"""`equilibrium`: a root of the model as a differentiable JAX function of the parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.damping import cautious, damp
from sweeps.analysis.newton import nudges
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import freeze_drift, names, read_grid
from sweeps.model import Model, derivatives, state_tuple

_Function = Callable[[jax.Array], jax.Array]

# Tried side by side, and preferred in this order: (per capita, straight, wary), as in `damp`.
_STYLES = np.array([(1, 0, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1)], bool)
_PLACE = "sweeps.equilibrium"


def equilibrium(
    model: Model | str,
    params: Mapping[str, Any] | None = None,
    guess: Mapping[str, Any] | None = None,
) -> Any:
    """The equilibrium that Newton's method reaches from `guess`, as a named tuple of states.

    Names that are left out keep the model's defaults. A population guessed as 0 stays absent;
    for the others a positive value is sought first. Derivatives of any order come from the implicit
    function theorem, so it composes with `jax.grad`, `jacfwd`, `hessian`, `jit` and `vmap`.

    If Newton's method fails or the Jacobian is singular, it raises `AnalysisError`. Under a JAX
    transformation, where it cannot raise, the states and their derivatives are NaN.
    """
    if not isinstance(model, Model):
        model = read_grid({"model": model}).model
    if model.forcing_period is not None:
        raise InputError(f"{_PLACE}: {model.name} is forced, so it has no equilibria.")
    values = _values(model, "params", model.params, params, names.parameter)
    start = _values(model, "guess", model.states, guess, names.state)
    state, converged, regular = _solve(freeze_drift(model), values, start)
    if not isinstance(state, jax.core.Tracer) and not (converged and regular):
        raise AnalysisError(
            f"{_PLACE}: the Jacobian of {model.name} is singular at this equilibrium, so it is "
            "not isolated or sits on a bifurcation."
            if converged
            else f"{_PLACE}: Newton's method did not converge to a non-negative equilibrium of "
            f"{model.name}. `sweeps.equilibria` lists those that make good guesses."
        )
    return state_tuple(model, state)


def _values(
    model: Model,
    argument: str,
    defaults: Mapping[str, float],
    given: Any,
    find: Callable[[Model, str, str], names.Target],
) -> list[Any]:
    """One scalar per name, in the model's order."""
    given = given._asdict() if hasattr(given, "_asdict") else {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f'{_PLACE}: {argument} is {given!r}. Give a dict: {{"name": 1.0, ...}}.')
    values: dict[str, Any] = dict(defaults)
    for key, value in given.items():
        if value is None or isinstance(value, str) or np.ndim(value):
            raise InputError(
                f"{_PLACE}: {argument} has {key} = {value!r}. Give one number, and use jax.vmap "
                "for many."
            )
        values[find(model, str(key), f"{_PLACE}: {argument}").name] = value
    return [v.astype(float) if hasattr(v, "astype") else float(v) for v in values.values()]


@partial(jax.jit, static_argnums=0)
def _solve(model: Model, values: list[Any], guess: list[Any]) -> tuple[jax.Array, ...]:
    def field(state: jax.Array, params: list[Any]) -> jax.Array:
        rates = derivatives(model, jnp.zeros(()), list(state), params)
        return jnp.stack([jnp.asarray(rate, state.dtype).reshape(()) for rate in rates])

    start, frozen = jax.lax.stop_gradient((jnp.stack(guess), values))
    populations = np.array(model.populations)
    largest = jnp.abs(start).max()
    scale = jnp.where(start != 0, jnp.abs(start), jnp.where(largest > 0, largest, 1.0))
    run = partial(_newton, lambda state: field(state, frozen), start, scale, populations)
    ends, converged = jax.vmap(run)(*_STYLES.T)
    root = ends[converged.argmax()]
    regular = _regular(field, root, frozen, jnp.where(populations, 0.0, scale))
    state = jax.lax.custom_root(
        lambda state: field(state, values),
        root,
        lambda _, found: found,
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
    )
    # A product, not a selection, so that the derivatives are NaN as well.
    return state * jnp.where(converged.any() & regular, 1.0, jnp.nan), converged.any(), regular


def _newton(
    field: _Function,
    start: jax.Array,
    scale: jax.Array,
    populations: np.ndarray,
    per_capita: jax.Array,
    straight: jax.Array,
    wary: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """One run. Only a per-capita run keeps populations positive; a plain one may reach zero."""
    positive = per_capita & populations & (start > 0)
    tolerance = _at_precision(limits.CONVERGED, start)

    def advance(carry: Any) -> Any:
        state, _, count, damping = carry
        value = field(state)
        jacobian = jax.jacfwd(field)(state) - jnp.diag(jnp.where(positive, value / state, 0.0))
        absent = populations & (state == 0) & (value == 0)
        jacobian = jnp.where(absent[:, None] | absent, jnp.eye(len(state)), jacobian)
        size = jnp.where(positive, state, jnp.maximum(jnp.abs(state), scale))
        step = jnp.where(jnp.any(value != 0), -_scaled_solve(jacobian * size, value), 0.0)
        taken, damping = damp(step, damping, positive, straight, wary)
        return state + size * taken, jnp.abs(step).max(), count + 1, damping

    def going(carry: Any) -> jax.Array:
        return (carry[1] > tolerance) & (carry[2] < limits.NEWTON_STEPS)

    first = (start, jnp.array(jnp.inf, start.dtype), jnp.array(0), cautious(start, wary))
    state, length, *_ = jax.lax.while_loop(going, advance, first)
    nil = jnp.abs(state) < _at_precision(limits.PARAMETER_NUDGE, start) * scale
    state = jnp.where(populations & ~positive & nil, 0.0, state)
    converged = length <= _at_precision(limits.STALLED, start)
    return state, converged & ~jnp.any(populations & (state < 0))


def _scaled_solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    norm = jnp.abs(matrix).sum(axis=1)
    return jnp.linalg.solve(matrix / norm[:, None], right / norm)


def _regular(
    field: Callable[..., jax.Array], root: jax.Array, params: list[Any], floor: jax.Array
) -> jax.Array:
    """The tests of `newton.inverse_if_regular`, traceable."""
    size = _at_precision(limits.STATE_NUDGE, root) * jnp.maximum(jnp.abs(root), floor)
    shifts = 1 + _at_precision(limits.PARAMETER_NUDGE, root) * nudges(len(params))
    moved = [value * shift for value, shift in zip(params, shifts.tolist(), strict=True)]
    jacobian = jax.jacfwd(field)(root, params)
    nearby = jax.jacfwd(field)(root + size * nudges(len(root)), moved)
    inverse = jnp.linalg.inv(jacobian).T
    steady = jnp.abs(jnp.sum(inverse * (nearby - jacobian))) < limits.SINGULAR_CHANGE
    cancellation = _at_precision(1 / limits.SINGULAR_CONDITION, root)
    return steady & (cancellation * jnp.abs(inverse * jacobian).sum() < 1)


def _at_precision(threshold: float, like: jax.Array) -> float:
    """A float64 threshold, with the same share of the digits if float64 is switched off."""
    return float(threshold ** (np.log(jnp.finfo(like.dtype).eps) / np.log(np.finfo(float).eps)))
