"""Which populations each path loses, and which group of paths describes a cell.

Paths may end in different ergodic sets. An average over them would describe none, so they are
sorted by the face of the positive cone that they approach (Hening and Nguyen, 2018).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from sweeps.classify.noise import estimates, stationarity
from sweeps.classify.noise.estimates import Flag, OnPaths, PathSet, StateSet, highest, share, total
from sweeps.classify.noise.stationarity import MAX_PATH_SHIFT, NEAR_BOUNDARY, CellFacts
from sweeps.classify.thresholds import ZERO_SHARE
from sweeps.integrate.noise.rounds import PathWindow
from sweeps.integrate.noise.stepping import PathStatus

Losses = Bool[Array, "states paths"]


class Fates(NamedTuple):
    """The paths of a cell, sorted by how they end."""

    suspect: StateSet  # rare at times on every path, and not yet stationary
    zero: Losses  # absent from the start, or absorbed
    lost: Losses  # zero, or certainly fading; suspects are left to be judged on all paths together
    fallen: Losses  # beyond return at the end, even if too lately to have a steady rate of decline
    group: PathSet  # the main group: the running paths with the commonest fate
    unchanged: Flag  # paths have stopped failing and losing populations

    def on_whole_group(self, holds: Array) -> Array:
        return share(holds, self.group) == 1


def sort_paths(before: PathWindow, now: PathWindow, facts: CellFacts) -> Fates:
    """Sort the paths by fate. Rarity is measured against the highest density in both windows."""
    running, population = now.status == PathStatus.RUNNING, facts.population[:, None]
    zero = population & (now.log_high == -np.inf)
    log_peak = highest(jnp.maximum(before.log_high, now.log_high), running)[:, None]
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


def horizon(times: OnPaths, lost: Losses, running: PathSet) -> Array:
    """The time over which the shares of lost and crossed paths were taken.

    Paths take equally many steps, of their own lengths, so they reach different `times`. Only
    those that are still at risk could add to a share, so this is the mean time of the running
    paths with the fewest losses. If every path has stopped, it is the time at which the last did.
    """
    losses = lost.sum(axis=0)
    at_risk = running & (-losses == highest(-losses, running))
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
