"""Which populations each path loses, and which paths speak for a cell.

Paths may end in different ergodic sets. An average over them would describe none, so they are
sorted by the face of the positive cone that they approach (Hening and Nguyen, 2018).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from sweeps.classify.noise.estimates import Flag, OnPaths, Paths, States, highest, share, total
from sweeps.classify.noise.stationarity import GONE, PEAK_SHIFT, RARE, STRAYS, Facts, holds_level
from sweeps.integrate.noise.walk import Status
from sweeps.integrate.noise.window import Window

Losses = Bool[Array, "states paths"]

STEADY_FALL = 0.5  # the share by which one path's rate of decline may differ between windows


class Fates(NamedTuple):
    """The paths of a cell, sorted by how they end."""

    suspect: States  # rare at times on every path, and not yet steady
    zero: Losses  # absent, or absorbed
    lost: Losses  # that, or certainly fading; suspects are left to be judged together
    fallen: Losses  # gone at the end of the run, even if too lately to have a steady rate of fall
    group: Paths  # the running paths with the commonest fate
    still: Flag  # paths have stopped failing and losing populations

    def of_group(self, holds: Array) -> Array:
        """Whether something holds on all of the group."""
        return share(holds, self.group) == 1


def sort_paths(before: Window, now: Window, facts: Facts) -> Fates:
    """Sort the paths. Rarity is against the highest density of these two windows."""
    running, population = now.status == Status.RUNNING, facts.population[:, None]
    zero = population & (now.top == -np.inf)
    top = highest(jnp.maximum(before.top, now.top), running)[:, None]
    rare = population & (now.bottom < top + np.log(RARE))
    suspect = (share(rare & (now.final != -np.inf), running) == 1)[:, None]
    suspect &= ~holds_level(before, now, running, facts)[:, None]

    then, growth = before.per_time(before.growth), now.per_time(now.growth)
    falls = (growth < 0) & (jnp.abs(growth - then) <= STEADY_FALL * -growth)
    gone = population & falls & (now.top < top + np.log(GONE))
    lost = running & (zero | gone & ~suspect)
    # Where every path dips deep at times, one that is down now may recover, unless others did not.
    no_return = (share(rare, running) < 1) | lost.any(axis=1)
    fallen = population & running & no_return[:, None] & (now.final < top + np.log(GONE))

    sinking = ~lost & (now.top < before.top - np.log(PEAK_SHIFT))
    sunk = lost & (before.top > top + np.log(RARE))
    changing = population & ~suspect & (sinking | sunk) | zero & (before.top > -np.inf)
    newly = changing.any(axis=0) & running | (now.status != before.status)
    still = total(newly) <= STRAYS * len(running)
    group = commonest(lost, running, facts.present)
    return Fates(suspect[:, 0], zero, lost, fallen, group, still)


def horizon(times: OnPaths, lost: Losses, running: Paths) -> Array:
    """The time over which the shares of lost and crossed paths were taken.

    Paths take equally many steps, of their own lengths, so they reach different `times`. Only
    those that are still at risk could add to a share, so this is the mean time of the running
    paths with the fewest losses. If every path has stopped, it is the time at which the last did.
    """
    losses = lost.sum(axis=0)
    at_risk = running & (-losses == highest(-losses, running))
    mean = total(jnp.where(at_risk, times, 0)) / jnp.maximum(total(at_risk), 1)
    return jnp.where(total(at_risk) > 0, mean, times.max())


def commonest(lost: Losses, running: Paths, present: States) -> Paths:
    """The largest set of running paths with the same losses, on the side of the majority."""
    lossy = (lost & present[:, None]).any(axis=0)
    side = running & (lossy == (share(lossy, running) > 0.5))

    def next_set(sets: tuple[Paths, Paths]) -> tuple[Paths, Paths]:
        left, best = sets
        alike = left & (lost == lost[:, jnp.argmax(left), None]).all(axis=0)
        return left & ~alike, jnp.where(total(alike) > total(best), alike, best)

    return lax.while_loop(lambda sets: total(sets[0]) > 0, next_set, (side, side & False))[1]
