"""Which populations each path loses, and which group of paths describes a cell.

Paths may end in different ergodic sets. An average over them would describe none, so they are
sorted by the face of the positive cone that they approach (Hening and Nguyen, 2018).

Whether a rare population is lost is judged by its invasion rate: its growth per head with the
others at their stationary distribution (Turelli, 1978; Schreiber, Benaim and Atchade, 2011). Rarity
alone proves nothing: a deep crash may be followed by a recovery.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from sweeps.backend.stages import Lanes, PerState
from sweeps.classify.noise import estimates, stationarity
from sweeps.classify.noise.estimates import Moments, PathEstimate, PathSet, StateSet, share, total
from sweeps.classify.noise.stationarity import MAX_PATH_SHIFT, NEAR_BOUNDARY, CellFacts
from sweeps.classify.thresholds import ZERO_SHARE
from sweeps.dynamics.field import Dynamics
from sweeps.integrate.noise.equation import TINY_DENSITY
from sweeps.integrate.noise.rounds import PathWindow
from sweeps.integrate.noise.stepping import PathStatus

Losses = Bool[Array, "states paths"]
PerCapita = Float[Array, "2 states paths"]  # as it is, and with the fading populations removed

REMOVAL_FACTOR = 1e-40  # takes a population out of play, and leaves even `TINY_DENSITY` a float
MAX_CROWDING_SHARE = 0.1  # of its decline: one that gains more by being rarer only crowds itself
MIN_BURST_SCATTER = 0.2  # of the paths' means, relatively: from here on they reach down to zero
MIN_RECURRING_SHARE = 1 - stationarity.MIN_STEADY_SHARE  # of the paths: fewer may be excursions


class Fates(NamedTuple):
    """The paths of a cell, sorted by how they end."""

    suspect: StateSet  # rare at times on every path, and not yet stationary
    zero: Losses  # absent from the start, or absorbed
    lost: Losses  # zero, or certainly fading; suspects are left to be judged on all paths together
    fallen: Losses  # beyond return at the end, even if too lately to have a steady rate of decline
    group: PathSet  # the main group: the running paths with the commonest fate
    unchanged: estimates.Flag  # paths have stopped failing and losing populations

    def on_whole_group(self, holds: Array) -> Array:
        return share(holds, self.group) == 1


def sort_paths(before: PathWindow, now: PathWindow, facts: CellFacts) -> Fates:
    """Sort the paths by fate. Rarity is measured against the highest density in both windows."""
    running, population = now.status == PathStatus.RUNNING, facts.population[:, None]
    zero = population & (now.log_high == -np.inf)
    log_peak = estimates.highest(jnp.maximum(before.log_high, now.log_high), running)[:, None]
    log_rare, log_no_return = log_peak + np.log(NEAR_BOUNDARY), log_peak + np.log(ZERO_SHARE)
    rare = population & (now.log_low < log_rare)
    suspect = (share(rare & (now.log_final != -np.inf), running) == 1)[:, None]
    suspect &= ~stationarity.holds_level(before, now, running, facts)[:, None]

    earlier, growth = before.per_time(before.growth), now.per_time(now.growth)
    falls_steadily = (growth < 0) & (jnp.abs(growth - earlier) <= MAX_PATH_SHIFT * -growth)
    gone = population & falls_steadily & (now.log_high < log_no_return)
    lost = running & (zero | gone & ~suspect)
    # Where every path dips deep at times, one that is down now may recover, unless others did not.
    dips_are_final = (share(rare, running) < 1) | lost.any(axis=1)
    fallen = population & running & dips_are_final[:, None] & (now.log_final < log_no_return)

    sinking = ~lost & (now.log_high < before.log_high - np.log(stationarity.MAX_PEAK_RATIO))
    newly_lost = lost & (before.log_high > log_rare)
    changing = population & ~suspect & (sinking | newly_lost) | zero & (before.log_high > -np.inf)
    changed = changing.any(axis=0) & running | (now.status != before.status)
    return Fates(
        suspect=suspect[:, 0],
        zero=zero,
        lost=lost,
        fallen=fallen,
        group=main_group(lost, running, facts.present),
        unchanged=total(changed) <= stationarity.MAX_STRAY_SHARE * len(running),
    )


def horizon(times: estimates.OnPaths, lost: Losses, running: PathSet) -> Array:
    """The time over which the shares of lost and crossed paths were taken.

    Paths take equally many steps, of their own lengths, so they reach different `times`. Only
    those that are still at risk could add to a share, so this is the mean time of the running
    paths with the fewest losses. If every path has stopped, it is the time at which the last did.
    """
    losses = lost.sum(axis=0)
    at_risk = running & (-losses == estimates.highest(-losses, running))
    mean = total(jnp.where(at_risk, times, 0)) / jnp.maximum(total(at_risk), 1)
    return jnp.where(total(at_risk) > 0, mean, times.max())


def main_group(lost: Losses, running: PathSet, present: StateSet) -> PathSet:
    """The largest set of running paths with the same losses, within the majority.

    That is either the paths that lose some population, or those that lose none.
    """
    has_loss = (lost & present[:, None]).any(axis=0)
    majority = running & (has_loss == (share(has_loss, running) > estimates.MAJORITY))

    def try_next_fate(sets: tuple[PathSet, PathSet]) -> tuple[PathSet, PathSet]:
        untried, largest = sets
        alike = untried & (lost == lost[:, jnp.argmax(untried), None]).all(axis=0)
        return untried & ~alike, jnp.where(total(alike) > total(largest), alike, largest)

    start = majority, jnp.zeros_like(majority)
    return lax.while_loop(lambda sets: total(sets[0]) > 0, try_next_fate, start)[1]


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
    falls = has_sign(growth, facts) & (growth.value < 0)
    falls &= estimates.average(now.growth, group).value < 0
    uncrowded = rates[1] - rates[0] <= -MAX_CROWDING_SHARE * growth.value[:, None]
    steady = early.growth.agrees(growth, stationarity.MAX_POOLED_SHIFT * jnp.abs(growth.value))
    return falls & (share(uncrowded, group) > estimates.MAJORITY) & steady


def recovers(
    now: PathWindow, fates: Fates, growth: PathEstimate, dominant: StateSet, facts: CellFacts
) -> StateSet:
    """The one suspect population that comes in bursts, and grows whenever it is rare.

    Where several would, it is the `dominant` one, which holds the others down. If none does, they
    may be taking turns on a heteroclinic cycle, which no average describes.
    """
    means = estimates.average(now.mean, fates.group)
    bursts = means.error * jnp.sqrt(means.dof + 1) > MIN_BURST_SCATTER * means.value
    grows = fates.suspect & has_sign(growth, facts) & (growth.value > 0)
    # One that rises on every path is still on its way up.
    fell_back = now.log_final < now.log_high + np.log(NEAR_BOUNDARY)
    recurs = share(fell_back, fates.group) >= MIN_RECURRING_SHARE
    candidates = grows & bursts & recurs & (dominant | (grows.sum() == 1))
    return candidates & (candidates.sum() == 1)
