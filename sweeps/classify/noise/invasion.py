"""Whether a rare population is lost, by its invasion rate.

That is its growth per head with the others at their stationary distribution (Turelli, 1978;
Schreiber, Benaim and Atchade, 2011). Rarity alone proves nothing: a deep crash may be followed by
a recovery.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import Lanes, PerState
from sweeps.classify.noise import estimates, stationarity
from sweeps.classify.noise.estimates import Moments, PathEstimate, StateSet, average, share
from sweeps.classify.noise.fates import Fates
from sweeps.classify.noise.stationarity import MAX_POOLED_SHIFT, NEAR_BOUNDARY, CellFacts
from sweeps.dynamics.field import Dynamics
from sweeps.integrate.noise.equation import TINY_DENSITY
from sweeps.integrate.noise.rounds import PathWindow

PerCapita = Float[Array, "2 states paths"]  # as it is, and with the fading populations removed

REMOVAL_FACTOR = 1e-40  # takes a population out of play, and leaves even `TINY_DENSITY` a float
MAX_CROWDING_SHARE = 0.1  # of its decline: one that gains more by being rarer only crowds itself
MIN_BURST_SCATTER = 0.2  # of the paths' means, relatively: from here on they reach down to zero
MIN_RECURRING_SHARE = 1 - stationarity.MIN_STEADY_SHARE  # of the paths: fewer may be excursions


def per_capita(model: Dynamics, t: Lanes, u: PerState, p: Array, removed: StateSet) -> PerCapita:
    """The drift per head at these states, and with the `removed` ones made very rare together."""
    u = jnp.where(removed[:, None], jnp.maximum(u, TINY_DENSITY), u)
    both = jnp.stack([u, jnp.where(removed[:, None], REMOVAL_FACTOR * u, u)])
    return jax.vmap(lambda u: model.rates(t, u, p) / u)(both)


def has_sign(growth: PathEstimate, facts: CellFacts) -> StateSet:
    """Whether a growth rate can be told from zero."""
    return jnp.abs(growth.value) > growth.margin(estimates.SIGN_ERRORS) + facts.zero_rate


def declines(
    now: PathWindow, fates: Fates, early: Moments, late: Moments, rates: PerCapita, facts: CellFacts
) -> StateSet:
    """Whether a population falls at a steady rate, and would do so however rare it was."""
    group, growth = fates.group, late.growth
    falls = has_sign(growth, facts) & (growth.value < 0) & (average(now.growth, group).value < 0)
    uncrowded = rates[1] - rates[0] <= -MAX_CROWDING_SHARE * growth.value[:, None]
    steady = early.growth.agrees(growth, MAX_POOLED_SHIFT * jnp.abs(growth.value))
    return falls & (share(uncrowded, group) > estimates.MAJORITY) & steady


def recovers(
    now: PathWindow, fates: Fates, growth: PathEstimate, dominant: StateSet, facts: CellFacts
) -> StateSet:
    """The one suspect population that comes in bursts, and grows whenever it is rare.

    Where several would, it is the `dominant` one, which holds the others down. If none does, they
    may be taking turns on a heteroclinic cycle, which no average describes.
    """
    means = average(now.mean, fates.group)
    bursts = means.error * jnp.sqrt(means.dof + 1) > MIN_BURST_SCATTER * means.value
    grows = fates.suspect & has_sign(growth, facts) & (growth.value > 0)
    # One that rises on every path is still on its way up.
    fell_back = now.log_final < now.log_high + np.log(NEAR_BOUNDARY)
    recurs = share(fell_back, fates.group) >= MIN_RECURRING_SHARE
    candidates = grows & bursts & recurs & (dominant | (grows.sum() == 1))
    return candidates & (candidates.sum() == 1)
