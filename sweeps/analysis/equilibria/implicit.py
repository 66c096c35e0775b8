"""`equilibrium`: a root of the model as a differentiable JAX function of the parameters."""

from collections.abc import Mapping
from dataclasses import replace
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
from sweeps.steady.derivatives import derive
from sweeps.steady.equations import steady_model
from sweeps.steady.runs import Runs, converge
from sweeps.steady.stability import NOISE, at_precision, regular_inverse
from sweeps.steady.system import System, dynamics_of, tallies_at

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

    A map's equilibrium is a fixed point. Inputs have ended, events are ignored, and a tally is NaN.
    An array is given whole or entry by entry.

    If Newton's method fails or the Jacobian is singular, it raises `AnalysisError`. Under a JAX
    transformation, where it cannot raise, the states and their derivatives are NaN.
    """
    refuse_forked()
    if not isinstance(model, Model):
        model = read_grid({"model": model}).model
    if model.periods:
        raise InputError(f"{_PLACE}: {model.name} is forced, so it has no equilibria.")
    given = arguments.given_values(model, params, f"{_PLACE}: params", initial=False)
    guessed = arguments.given_values(model, guess, f"{_PLACE}: guess", initial=True)
    values = arguments.with_defaults(model, given, initial=False)
    start = arguments.with_defaults(model, guessed, initial=True)
    fixed = frozenset(model.derived.keys() & {*given, *guessed})
    state, converged, regular = _solve(freeze_drift(model), fixed, values, start)
    if not isinstance(state, jax.core.Tracer) and not (converged and regular):
        raise AnalysisError(
            f"{_PLACE}: the Jacobian of {model.name} is singular at this equilibrium, so it is "
            "not isolated or sits on a bifurcation."
            if converged
            else f"{_PLACE}: Newton's method did not converge to a non-negative equilibrium of "
            f"{model.name}. `sweeps.equilibria` lists those that make good guesses."
        )
    return state_tuple(model, state)


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    model: Model, fixed: frozenset[str], values: list[jax.Array], guess: list[jax.Array]
) -> tuple[jax.Array, ...]:
    counted = tallies_at(model, np.ones(len(model.params), bool))
    model = steady_model(model, tuple(compress(model.states, counted)), fixed)
    rows = (jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, own)]) for own in (guess, values))
    initial, params = derive(model, *rows)
    initial = jnp.where(counted, 0.0, initial)
    system = System(dynamics_of(steady_model(model, (), frozenset(model.derived))), params, initial)  # type: ignore[arg-type]
    system = jax.lax.stop_gradient(
        replace(system, hold=np.diag(1.0 * counted) if counted.any() else None)
    )
    start, scale = (jnp.tile(a, len(_STYLES)) for a in (system.initial[:, None], system.scale))
    # Only a per-capita run keeps populations positive. A plain one may reach zero.
    per_capita, straight, wary = _STYLES.T
    positive, everyone = per_capita & system.populations & (start > 0), np.ones(start.shape, bool)
    runs = Runs(start, start[:0], everyone, scale, positive, positive, straight, wary)
    ends, found = converge(system, runs)
    nil = system.populations & ~positive & (jnp.abs(ends) < at_precision(NOISE, ends) * scale)
    ends = jnp.where(nil, 0.0, ends)
    found &= ~(system.populations & (ends < 0)).any(axis=0)
    # The model may close over a value that is being differentiated. Only the root follows it.
    root = jax.lax.stop_gradient(ends[:, found.argmax(), None])
    linear = system.linearise(root)
    regular = jnp.isfinite(regular_inverse(system, linear, root, root[:0])).all() & linear.smooth[0]
    state = jax.lax.custom_root(
        lambda u: (
            Dynamics(model).rates(jnp.zeros(1), u[:, None], params[:, None])[:, 0] - counted * u
        ),
        root[:, 0],
        lambda _, known: known,
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
    )
    # A product, not a selection, so that the derivatives are NaN as well.
    state *= jnp.where(found.any() & regular, 1.0, jnp.nan)
    return jnp.where(counted, jnp.nan, state), jnp.any(found), regular
