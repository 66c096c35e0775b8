"""The sizes and rates by which steps are judged, all measured on the orbit itself."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.reference.equations import ModelEquations, Real, State
from sweeps.reference.orbit import UNDERFLOW, OrbitState

SMALL_SHARE = 1e-3  # of its largest size: below it, a state that changes sign has an absolute error
POWER_ITERATIONS = 12  # the first half only turns the vector; a factor of 2 is accurate enough
# Laboured steps that loosen the tolerance tenfold; a jump is crossed in far fewer.
STEPS_PER_LOOSENING = 256
MAX_LOOSENINGS = 5
LABOURED_CHANGE = 1e-3  # of a state: steps that are rejected while all move less are fighting noise
DIFFERENCE_STEP = 1e-5  # relative: a central difference this wide is exact but for rounding


def spectral_radius(function: Callable[[State], State], orbit: OrbitState) -> Real:
    """That of the function's Jacobian at the orbit's state, by power iteration. Zero if none."""
    unit = jnp.where(orbit.peak > 0, orbit.peak, 1)
    jacobian_times = jax.linearize(function, orbit.u)[1]

    def iterate(vector: Array, _: None) -> tuple[Array, Array]:
        image = jnp.nan_to_num(jacobian_times(vector * unit) / unit, posinf=0, neginf=0)
        growth = jnp.abs(image).max()
        return image / jnp.maximum(growth, UNDERFLOW), growth

    generic = jnp.asarray(np.cos(1 + np.arange(len(unit)) ** 2))
    growths = jax.lax.scan(iterate, generic, length=POWER_ITERATIONS)[1]
    return jax.lax.stop_gradient(jnp.exp(jnp.log(growths[POWER_ITERATIONS // 2 :]).mean()))


def tolerances(equations: ModelEquations, orbit: OrbitState, rtol: float) -> tuple[Array, Array]:
    """Each state's relative and absolute tolerance.

    The error stays relative however small a state gets, since a population may come back from
    1e-100. An angle's error is absolute, and so near zero is that of a state marked for it. No
    step can be more accurate than the rates are, so the tolerance gives way while they are noisy.
    """
    loosened = rtol * 10.0 ** (orbit.laboured // STEPS_PER_LOOSENING)
    floor = jnp.where(orbit.absolute_error, SMALL_SHARE * orbit.peak, 0) + UNDERFLOW
    angles = equations.angles
    return jnp.where(angles, 0, loosened), loosened * jnp.where(angles, 1, floor)


def labour(orbit: OrbitState, u: State, attempts: Array, accepted: Array) -> Array:
    """The count of laboured steps, after these have led to `u`."""
    unmoved = (jnp.abs(u - orbit.u) <= LABOURED_CHANGE * jnp.abs(u)).all()
    laboured = unmoved & ~orbit.stiff & (4 * accepted <= 3 * attempts)
    change = jnp.where(laboured, attempts, -attempts // 2)
    return jnp.clip(orbit.laboured + change, 0, MAX_LOOSENINGS * STEPS_PER_LOOSENING)


def drowned_in_rounding(
    function: Callable[[State], State], orbit: OrbitState, rate: Real, rtol: float
) -> Array:
    """The small states whose derivative has lost its relative accuracy, as 1 - exp(-x) does."""
    u = orbit.u
    small = (u != 0) & (jnp.abs(u) < SMALL_SHARE * orbit.peak)
    nudge = DIFFERENCE_STEP * jnp.where(small, u, 0)
    value, change = jax.jvp(function, (u,), (nudge,))
    rounding = jnp.abs((function(u + nudge) - function(u - nudge)) / 2 - change)
    return small & (rounding > rtol * (rate * jnp.abs(u) + jnp.abs(value)))
