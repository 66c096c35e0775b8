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
from sweeps.classify.noise.estimates import SIGNIFICANT, Estimate, Paths, States, average, share
from sweeps.classify.noise.stationarity import AGREEMENT, MOST, RARE, Facts
from sweeps.dynamics.field import Dynamics
from sweeps.integrate.noise.window import Window

PerCapita = Float[Array, "2 states paths"]  # as it is, and with the fading populations removed

TRACE = 1e-200  # a density too small to matter in any units
HIDDEN = 1e-40  # the factor that takes a population out of play
HARMLESS = 0.1  # of its decline: one that gains more by being rarer is only crowding itself
INTERMITTENT = 0.2  # scatter of the paths' means, relative, from which they reach down to zero


def per_capita(model: Dynamics, t: Lanes, u: PerState, p: Array, hidden: States) -> PerCapita:
    """The drift per head at these states, and with the `hidden` ones made very rare together."""
    u = jnp.where(hidden[:, None], jnp.maximum(u, TRACE), u)
    both = jnp.stack([u, jnp.where(hidden[:, None], HIDDEN * u, u)])
    return jax.vmap(lambda u: model.rates(t, u, p) / u)(both)


def has_sign(growth: Estimate, facts: Facts) -> States:
    """Whether a growth rate can be told from zero."""
    return jnp.abs(growth.value) > growth.margin(SIGNIFICANT) + facts.no_growth


def declines(
    now: Window, group: Paths, earlier: Estimate, growth: Estimate, rates: PerCapita, facts: Facts
) -> States:
    """Whether a population falls at a steady rate, and would do so however rare it was."""
    falls = has_sign(growth, facts) & (growth.value < 0) & (average(now.growth, group).value < 0)
    harmless = share(rates[1] - rates[0] <= -HARMLESS * growth.value[:, None], group) > 0.5
    return falls & harmless & earlier.agrees(growth, AGREEMENT * jnp.abs(growth.value))


def recovers(
    now: Window, group: Paths, suspect: States, growth: Estimate, dominant: States, facts: Facts
) -> States:
    """The one suspect that comes and goes, and grows whenever it is rare.

    Where several would, it is the `dominant` one, which holds the others down. If none does, they
    may be taking turns on a heteroclinic cycle, which no average describes.
    """
    means = average(now.mean, group)
    bursts = means.error * jnp.sqrt(means.freedom + 1) > INTERMITTENT * means.value
    grows = suspect & has_sign(growth, facts) & (growth.value > 0)
    # One that rises on every path is still on its way up.
    returns = share(now.final < now.top + np.log(RARE), group) >= 1 - MOST
    candidates = grows & bursts & returns & (dominant | (grows.sum() == 1))
    return candidates & (candidates.sum() == 1)
