"""Paths from their start, a round of steps at a time, kept within floating point between rounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Lanes, PerState, StateFlags
from sweeps.integrate import chart
from sweeps.integrate.noise import trail
from sweeps.integrate.noise.equation import Equation, Setup, is_centred
from sweeps.integrate.noise.walk import Goal, Status, Sums, Walker, after_events, first_size, walk
from sweeps.integrate.noise.window import Window

ROUND = 512  # steps, at most
DEEP = -180.0  # no round can take a population from this level to one that matters
GAP = 40.0  # between levels: a wider one changes no rate
CLOSEST = 1e-60  # to the noise's centre; paths are moved back out, since they are linear there
JITTER = 0.2  # paths differ by this share in their steps, so that they fall out of phase
ROOT_FLOOR = 0.01  # noise like sqrt(u) is followed down to this share of the path's mean
FED_FLOOR = 0.25  # or to this share, if the population can rise from zero again
BLOW_UP = 1e3  # a path whose steps shrink to nothing has escaped if it moved by this factor
_GOLDEN = (5**0.5 - 1) / 2


def per_path(setup: Setup, paths: int) -> Setup:
    """From a lane for each cell, one for each of its paths, side by side."""
    path = np.tile(np.arange(paths), len(setup.seed))
    setup = jax.tree.map(lambda leaf: leaf.repeat(paths, axis=-1), setup)
    jitter = 1 + JITTER * (2 * (path * _GOLDEN % 1) - 1)
    return rescaled(setup._replace(path=setup.path + path), jitter)


def rescaled(setup: Setup, factor: Array | np.ndarray) -> Setup:
    """The same with steps that are so many times as long."""
    return setup._replace(scale=setup.scale * factor, longest=setup.longest * factor)


def begin(equation: Equation, setup: Setup) -> Walker:
    """The paths at time zero."""
    y, zero = chart.to_chart(setup.start, setup.log) - setup.origin, jnp.zeros_like(setup.scale)
    delays = len(equation.model.delays)
    past = trail.begin(equation.capacity, delays, y) if equation.capacity else None
    walker = Walker(y, ROOT_FLOOR * setup.unit, past, zero, zero, zero, zero, zero)
    if setup.schedule.timetable is None:
        return walker
    return after_events(equation, walker, setup, zero, setup.schedule.firings(zero) > 0)


def advance(equation: Equation, before: Walker, setup: Setup, goal: Goal) -> tuple[Walker, Window]:
    """Step each path to a goal within one round."""
    setup = fence(lifted(equation, setup, before.y))
    walker, sums = walk(equation, before, setup, goal)
    walker = _with_stalls_explained(equation, walker, setup, sums)
    window = _window(equation, setup, before.y, walker, sums)
    if not equation.all_log:
        # Follow a population down to its absorption, but not one that is fed into every dip.
        share = jnp.where(setup.fed, window.time / walker.t, 1)
        depth = jnp.where(setup.fed, FED_FLOOR, ROOT_FLOOR)
        floor = (1 - share) * walker.floor + share * depth * window.mean
        walker = walker._replace(floor=jnp.where(floor > 0, floor, walker.floor))
    if is_centred(equation.model):
        distance = _distance(setup, walker.y)
        factor = jnp.where((distance > 0) & (distance < CLOSEST), CLOSEST / distance, 1)
        walker = moved(walker, lambda y: y * factor)
    return walker, window


def moved(walker: Walker, change: Callable[[Array], Array]) -> Walker:
    """The paths with their coordinates changed, now and throughout their past."""
    past = walker.trail
    if past is not None:
        past = past._replace(slots=past.slots.at[:, 1:].set(change(past.slots[:, 1:])))
    return walker._replace(y=change(walker.y), trail=past)


def lifted(equation: Equation, setup: Setup, y: PerState) -> Setup:
    """Offsets that raise populations too rare to represent. Their order and small ratios stay."""
    level, log = y + setup.origin, equation.log(setup)
    earlier = np.tri(equation.n, k=-1, dtype=bool)[..., None]
    above = log & ((level > level[:, None]) | (level == level[:, None]) & earlier)
    next_up = jnp.where(above, level, jnp.inf).min(axis=1)
    spare = jnp.maximum(jnp.minimum(DEEP, next_up - GAP) - level, 0)
    lift = spare + jnp.where(above, spare, 0).sum(axis=1)
    deep = log & (level < DEEP) & (level > chart.ABSENT / 2)
    return setup._replace(offset=setup.origin + jnp.where(deep, lift, 0))


def crossed(equation: Equation, walker: Walker, setup: Setup) -> StateFlags:
    """The populations that went through zero."""
    below = (walker.y + setup.origin <= 0) & ~setup.log & ~setup.barrier
    emptied = setup.log & (walker.y == chart.ABSENT) & (setup.initial > 0)
    return (walker.status == Status.CROSSED) & equation.populations & (below | emptied)


def _with_stalls_explained(equation: Equation, walker: Walker, setup: Setup, sums: Sums) -> Walker:
    """Steps shrink to nothing where a state reaches infinity, or zero, in a finite time."""
    stalled, level = walker.status == Status.STALLED, equation.levels(setup, walker.y)
    escapes = stalled & (level > jnp.log(BLOW_UP * first_size(setup))).any(axis=0)
    falls = level < equation.levels(setup, sums.high) - np.log(BLOW_UP)
    empties = falls & setup.barrier & stalled & ~escapes
    status = jnp.where(empties.any(axis=0), Status.RUNNING, walker.status)
    status = jnp.where((empties & setup.log).any(axis=0), Status.CROSSED, status)
    return walker._replace(
        y=jnp.where(empties, jnp.where(setup.log, chart.ABSENT, 0), walker.y),
        h=jnp.where(stalled, 0, walker.h),
        status=jnp.where(escapes, Status.DIVERGED, status),
    )


def _distance(setup: Setup, y: PerState) -> Lanes:
    return jnp.abs(y / setup.unit).max(axis=0)


def _window(equation: Equation, setup: Setup, y0: PerState, walker: Walker, sums: Sums) -> Window:
    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, 0)

    shift = sums.first / jnp.where(sums.time > 0, sums.time, 1)
    true = jnp.exp(setup.origin - setup.offset)  # of what the model was shown
    points = jnp.stack([y0, walker.y, sums.low, sums.high])
    first, final, bottom, top = equation.levels(setup, points)
    low, high = equation.true_states(setup, points[2:])
    distance, stretch = jnp.full_like(sums.time, jnp.inf), jnp.zeros_like(sums.time)
    if is_centred(equation.model):
        far = jax.vmap(_distance, (None, 0))(setup, points)
        distance, stretch = jnp.maximum(far[2], far[3]), finite(jnp.log(far[1] / far[0]))
    return Window(
        time=sums.time,
        status=walker.status,
        distance=distance,
        stretch=stretch,
        mean=true * (sums.base + shift),
        scatter=true**2 * jnp.maximum(sums.second - shift * sums.first, 0),
        drift=sums.drift,
        noise=sums.noise,
        change=walker.y - y0,
        growth=jnp.where(equation.log(setup), sums.drift, finite(final - first)),
        low=low,
        high=high,
        bottom=bottom,
        top=jnp.maximum(bottom, top),
        final=final,
    )
