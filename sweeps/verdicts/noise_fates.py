"""Which populations each path loses, and which paths speak for a cell."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sweeps.integrate.noise.walk import Status
from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.noise_estimates import share
from sweeps.verdicts.noise_moments import Facts, holds_level
from sweeps.verdicts.noise_windows import Window


class Kind(IntEnum):
    """How a path ends."""

    WHOLE = 0
    LOSS = 1
    CROSSED = 2
    DIVERGED = 3


class Fates(NamedTuple):
    """The paths of each cell, sorted by how they end."""

    suspect: np.ndarray  # (states, cells): rare at times on every path, and not yet steady
    zero: np.ndarray  # (states, cells, paths): absent, or absorbed
    lost: np.ndarray  # that, or certainly fading; suspects are left to be judged together
    group: np.ndarray  # (cells, paths): the running paths with the commonest fate
    still: np.ndarray  # (cells,): paths have stopped failing and losing populations

    def of_group(self, holds: np.ndarray) -> np.ndarray:
        """Whether something holds on all of the group."""
        return share(holds, self.group) == 1


def sort_paths(before: Window, now: Window, facts: Facts, present: np.ndarray) -> Fates:
    """Sort the paths by their last two windows. `present` marks what started positive."""
    running = now.status == Status.RUNNING
    population = facts.population[..., None]
    zero = population & (now.top == -np.inf)
    highest = np.where(running, np.maximum(before.top, now.top), -np.inf).max(-1, keepdims=True)
    rare = population & (now.bottom < highest + np.log(limits.RARE))
    absorbed = ((now.final == -np.inf) & running).any(axis=-1)
    suspect = (share(rare, running) == 1) & ~absorbed & ~holds_level(before, now, running, facts)

    then, growth = before.per_time(before.growth), now.per_time(now.growth)
    falls = (growth < 0) & (np.abs(growth - then) <= limits.STEADY_FALL * -growth)
    gone = population & falls & (now.top < highest + np.log(limits.GONE))
    lost = running & (zero | gone & ~suspect[..., None])

    sinking = ~lost & (now.top < before.top - np.log(limits.PEAK_SHIFT))
    sunk = lost & (before.top > highest + np.log(limits.RARE))
    changing = population & ~suspect[..., None] & (sinking | sunk) | zero & (before.top > -np.inf)
    newly = changing.any(axis=0) & running
    still = (newly | (now.status != before.status)).mean(axis=-1) <= limits.STRAYS
    return Fates(suspect, zero, lost, _commonest(lost, running, present), still)


def kinds(status: np.ndarray, lost: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The share of each `Kind` among a cell's paths, as (kinds, cells)."""
    kind = np.where((lost & present[..., None]).any(axis=0), Kind.LOSS, Kind.WHOLE)
    kind = np.where(status == Status.CROSSED, Kind.CROSSED, kind)
    kind = np.where(status == Status.DIVERGED, Kind.DIVERGED, kind)
    return np.array([(kind == each).mean(axis=-1) for each in Kind])


def _commonest(lost: np.ndarray, running: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The largest set of running paths with the same losses, on the side of the majority."""
    group = running.copy()
    mixed = (lost.any(axis=-1) & (share(lost, running) < 1)).any(axis=0)
    for cell in np.flatnonzero(mixed):
        own = lost[:, cell]
        lossy = (own & present[:, cell, None]).any(axis=0)
        side = running[cell] & (lossy == (share(lossy, running[cell]) > 0.5))
        patterns, counts = np.unique(own[:, side], axis=1, return_counts=True)
        group[cell] = side & (own == patterns[:, [counts.argmax()]]).all(axis=0)
    return group
