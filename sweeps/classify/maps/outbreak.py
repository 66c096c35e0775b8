"""Oscillations that grow without bound, whose next peak lies beyond any step limit.

In the model of Nicholson and Bailey (1935), a peak of 1e9 hosts is followed by a trough of
exp(-1e8), from which the host climbs at a steady rate, free of its parasitoid, for 1e8 iterates.
While a population is that rare its logarithm rises in a straight line, so the climb can be skipped.
The orbit has diverged if it then passes the bound before any population that was falling is back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.batch_means import SIGNIFICANT, rate_and_error
from sweeps.classify.thresholds import DIVERGED_RATIO, UNFED_SIZE
from sweeps.integrate.maps.extended import LN2
from sweeps.integrate.maps.loops import TangentBlock
from sweeps.integrate.maps.system import Map, MapPoint

OUTBREAK_TIME_MARGIN = 2.0  # on the time to the bound at the present rate, which may yet slow


class Climb(NamedTuple):
    """An orbit at the end of a long climb out of a trough."""

    point: MapPoint
    left_behind: StateFlags  # the negligible populations that were not rising
    max_steps: Lanes  # in which it should get from there to the bound


def skip_climb(
    system: Map, z: MapPoint, peak: PerState, run: TangentBlock, length: Lanes, steady: StateFlags
) -> tuple[Flags, Climb]:
    """Whether negligible populations rose in all blocks of this `length`, and where that leads.

    The other states must be `steady`. Negligible ones that fell stay where they are, which is
    higher than they would be.
    """
    assert z.whole is not None
    rate, error = rate_and_error(run.change, length + jnp.zeros_like(run.change))
    depth = jnp.log(UNFED_SIZE * peak) - system.position(z)
    negligible = system.populations & (z.y > 0) & (depth > 0)
    rising = negligible & (run.change > 0).all(axis=0) & (rate > SIGNIFICANT * error)
    skipped_steps = jnp.where(rising, depth / rate, jnp.inf).min(axis=0)
    whole = z.whole + jnp.where(rising, jnp.floor(skipped_steps * rate / LN2), 0)
    slowest = jnp.where(rising, rate, jnp.inf).min(axis=0)
    max_steps = OUTBREAK_TIME_MARGIN * np.log(DIVERGED_RATIO / UNFED_SIZE) / slowest
    climb = Climb(MapPoint(z.y, whole), left_behind=negligible & ~rising, max_steps=max_steps)
    return rising.any(axis=0) & (negligible | steady | system.tallies).all(axis=0), climb


def is_unchecked(system: Map, climb: Climb, peak: PerState, last: MapPoint) -> Flags:
    """Whether the populations that were left behind are still negligible at the `last` point."""
    return (~climb.left_behind | (system.states(last) <= UNFED_SIZE * peak)).all(axis=0)
