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
from sweeps.classify.scales import FAINT, HUGE
from sweeps.integrate.maps.extended import LN2
from sweeps.integrate.maps.loops import Block
from sweeps.integrate.maps.system import Map, Point

SPARE = 2.0  # times the iterates in which the present rate would reach the bound


class Climb(NamedTuple):
    """An orbit at the end of a long climb out of a trough."""

    point: Point
    left_behind: StateFlags  # the faint populations that were not rising
    iterates: Lanes  # that it may take from there to the bound


def skip_climb(
    system: Map, z: Point, peak: PerState, blocks: Block, length: Lanes, steady: StateFlags
) -> tuple[Flags, Climb]:
    """Whether faint populations rose in all blocks of this `length`, and where that leads.

    The other states must be `steady`. Faint populations that fell stay where they are, which is
    higher than they would be.
    """
    assert z.whole is not None
    rate, error = rate_and_error(blocks.change, length + jnp.zeros_like(blocks.change))
    depth = jnp.log(FAINT * peak) - system.position(z)
    faint = system.populations & (z.y > 0) & (depth > 0)
    rising = faint & (blocks.change > 0).all(axis=0) & (rate > SIGNIFICANT * error)
    skipped = jnp.where(rising, depth / rate, jnp.inf).min(axis=0)
    whole = z.whole + jnp.where(rising, jnp.floor(skipped * rate / LN2), 0)
    slowest = jnp.where(rising, rate, jnp.inf).min(axis=0)
    climb = Climb(Point(z.y, whole), faint & ~rising, SPARE * np.log(HUGE / FAINT) / slowest)
    return rising.any(axis=0) & (faint | steady | system.tallies).all(axis=0), climb


def is_unchecked(system: Map, climb: Climb, peak: PerState, last: Point) -> Flags:
    """Whether the populations that were left behind are still faint at the `last` point."""
    return (~climb.left_behind | (system.states(last) <= FAINT * peak)).all(axis=0)
