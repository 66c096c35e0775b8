"""`equilibrium`: a root of the model as a differentiable JAX function of the parameters."""

from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweeps.backend.devices import refuse_forked
from sweeps.dynamics.field import Dynamics
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import arguments, freeze_drift, read_grid
from sweeps.model import Model
from sweeps.model.definition import state_tuple
from sweeps.steady.building import dynamics_of, tallies_at
from sweeps.steady.equations import steady_model
from sweeps.steady.newton_runs import Runs, converge
from sweeps.steady.stability import ROUNDOFF_RTOL, at_precision, regular_inverse
from sweeps.steady.system import System, derive

# The (per_capita, keep_direction, cautious) of `Runs` tried side by side, in order of preference.
_RUN_OPTIONS = np.array([(1, 0, 1), (1, 0, 0), (1, 1, 0), (0, 0, 1)], bool)
_CALLER = "sweeps.equilibrium"


def equilibrium(
    model: Model | str,
    params: Mapping[str, ArrayLike] | None = None,
    guess: Mapping[str, ArrayLike] | None = None,
) -> Any:
    """Find the equilibrium that Newton's method reaches from a guess, as a JAX function.

    Derivatives of any order come from the implicit function theorem, so it composes with
    `jax.grad`, `jacfwd`, `hessian`, `jit` and `vmap`. A map's equilibrium is a fixed point. Inputs
    have ended, and events are ignored.

    Args:
        model: A model, or the name or path of one.
        params: Values by name. The others keep the model's defaults. An array is given whole or
            entry by entry.
        guess: The states to start from, given in the same way. A population guessed as 0 stays
            absent. For the others a positive value is sought first.

    Returns:
        A named tuple of the states. A tally is NaN.

    Raises:
        AnalysisError: If Newton's method fails or the Jacobian is singular. Under a JAX
            transformation, where it cannot raise, the states and their derivatives are NaN.

    Example:
        >>> state = sweeps.equilibrium("fear", {"k": 2.5})
        >>> [round(float(value), 4) for value in state]
        [0.2292, 0.6118, 0.3692]
    """
    refuse_forked()
    if not isinstance(model, Model):
        model = read_grid({"model": model}).model
    if model.periods:
        raise InputError(f"{_CALLER}: {model.name} is forced, so it has no equilibria.")
    given = arguments.read_arguments(model, params, f"{_CALLER}: params", initial=False)
    guessed = arguments.read_arguments(model, guess, f"{_CALLER}: guess", initial=True)
    values = arguments.with_defaults(model, given, initial=False)
    start = arguments.with_defaults(model, guessed, initial=True)
    fixed = frozenset(model.derived.keys() & {*given, *guessed})
    state, converged, regular = _solve(freeze_drift(model), fixed, values, start)
    if not isinstance(state, jax.core.Tracer) and not (converged and regular):
        raise AnalysisError(
            f"{_CALLER}: the Jacobian of {model.name} is singular at this equilibrium, so it is "
            "not isolated or sits on a bifurcation."
            if converged
            else f"{_CALLER}: Newton's method did not converge to a non-negative equilibrium of "
            f"{model.name}. `sweeps.equilibria` lists those that make good guesses."
        )
    return state_tuple(model, state)


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    model: Model, fixed: frozenset[str], values: list[jax.Array], guess: list[jax.Array]
) -> tuple[jax.Array, ...]:
    """The equilibrium, whether Newton's method converged, and whether the Jacobian is regular."""
    is_tally = tallies_at(model, np.ones(len(model.params), bool))
    model = steady_model(model, tuple(compress(model.states, is_tally)), fixed)
    flat = (jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, blocks)]) for blocks in (guess, values))
    initial, params = derive(model, *flat)
    initial = jnp.where(is_tally, 0.0, initial)
    dynamics = dynamics_of(steady_model(model, given=frozenset(model.derived)))
    hold = np.diag(1.0 * is_tally) if is_tally.any() else None
    system = jax.lax.stop_gradient(System(dynamics, params, initial, hold=hold))  # type: ignore[arg-type]
    root, converged = _find_root(system)
    # The model may close over a value that is being differentiated. Only `custom_root` follows it.
    root = jax.lax.stop_gradient(root)
    linear = system.linearise(root)
    regular = jnp.isfinite(regular_inverse(system, linear, root, root[:0])).all() & linear.smooth[0]

    def residual(u: jax.Array) -> jax.Array:
        return Dynamics(model).rates(jnp.zeros(1), u[:, None], params[:, None])[:, 0] - is_tally * u

    state = jax.lax.custom_root(
        residual,
        root[:, 0],
        solve=lambda _, known: known,
        tangent_solve=lambda push, right: jnp.linalg.solve(jax.jacfwd(push)(right), right),
    )
    # A product, not a selection, so that the derivatives are NaN as well.
    state *= jnp.where(converged & regular, 1.0, jnp.nan)
    return jnp.where(is_tally, jnp.nan, state), converged, regular


def _find_root(system: System) -> tuple[jax.Array, jax.Array]:
    """The root (n, 1) of the first run that converges to no negative population, and if any did."""
    per_capita, keep_direction, cautious = _RUN_OPTIONS.T
    start, scale = (jnp.tile(a, len(_RUN_OPTIONS)) for a in (system.initial[:, None], system.scale))
    # Only a per-capita run keeps populations positive. A plain one may reach zero.
    positive = per_capita & system.populations & (start > 0)
    runs = Runs(
        start=start,
        values=start[:0],
        present=np.ones(start.shape, bool),
        scale=scale,
        positive=positive,
        per_capita=positive,
        keep_direction=keep_direction,
        cautious=cautious,
    )
    ends, converged = converge(system, runs)
    negligible = jnp.abs(ends) < at_precision(ROUNDOFF_RTOL, ends) * scale
    ends = jnp.where(system.populations & ~positive & negligible, 0.0, ends)
    converged &= ~(system.populations & (ends < 0)).any(axis=0)
    return ends[:, converged.argmax(), None], jnp.any(converged)
