"""`equilibrium`: a root of the model as a differentiable JAX function of the parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweeps.analysis.equilibria.runs import Runs, converge
from sweeps.analysis.stability import NOISE, at_precision, regular_inverse
from sweeps.analysis.system import System, dynamics_of
from sweeps.dynamics.field import Dynamics
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import freeze_drift, names, read_grid
from sweeps.model import Model, state_tuple

# Tried side by side, and preferred in this order: (per capita, straight, wary), as in `Runs`.
_STYLES = np.array([(1, 0, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1)], bool)
_PLACE = "sweeps.equilibrium"


def equilibrium(
    model: Model | str,
    params: Mapping[str, ArrayLike] | None = None,
    guess: Mapping[str, ArrayLike] | None = None,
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
    given: object,
    find: Callable[[Model, str, str], names.Target],
) -> list[ArrayLike]:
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
def _solve(model: Model, values: list[ArrayLike], guess: list[ArrayLike]) -> tuple[jax.Array, ...]:
    params = jnp.array(values, float)
    system = System(dynamics_of(model), params, jnp.array(guess, float))  # type: ignore[arg-type]
    system = jax.lax.stop_gradient(system)
    start, scale = (jnp.tile(a, len(_STYLES)) for a in (system.initial[:, None], system.scale))
    # Only a per-capita run keeps populations positive. A plain one may reach zero.
    per_capita, straight, wary = _STYLES.T
    positive, everyone = per_capita & system.populations & (start > 0), np.ones(start.shape, bool)
    runs = Runs(start, start[:0], everyone, scale, positive, positive, straight, wary)
    ends, found = converge(system, runs)
    nil = system.populations & ~positive & (jnp.abs(ends) < at_precision(NOISE, ends) * scale)
    ends = jnp.where(nil, 0.0, ends)
    found &= ~(system.populations & (ends < 0)).any(axis=0)
    root = ends[:, found.argmax(), None]
    linear = system.linearise(root)
    regular = jnp.isfinite(regular_inverse(system, linear, root, root[:0])).all() & linear.smooth[0]
    state = jax.lax.custom_root(
        lambda u: Dynamics(model).rates(jnp.zeros(1), u[:, None], params[:, None])[:, 0],
        root[:, 0],
        lambda _, known: known,
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
    )
    # A product, not a selection, so that the derivatives are NaN as well.
    return state * jnp.where(found.any() & regular, 1.0, jnp.nan), jnp.any(found), regular
