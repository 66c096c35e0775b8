"""The stages that classify a noisy cell: rounds of steps, summed up in segments, and checks.

A segment ends each time that the run has doubled, and halfway between. So the last two make up the
last half of the run, which a check compares with the quarter before it. A check between doublings
counts only for a cell whose averages had already agreed, to give chance no further try at others.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from sweeps.backend.lanes import choose, fence
from sweeps.backend.pools import across_lanes
from sweeps.backend.stages import Counts, Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify.noise.estimates import Flag, total
from sweeps.classify.noise.losses import per_capita
from sweeps.classify.noise.stationarity import CellFacts
from sweeps.classify.noise.verdict import Decision, RunLength, decide
from sweeps.integrate.noise import history, rounds
from sweeps.integrate.noise.equation import ItoEquation, PathSetup
from sweeps.integrate.noise.rounds import PackedWindow, PathWindow, join_windows
from sweeps.integrate.noise.stepping import STEP_FRACTION, PathState, PathStatus, StopAt
from sweeps.labels import Label

MIN_SEGMENTS = 4  # before a verdict: one for the transient, and three for the two windows
MIN_LAST_SEGMENT = 0.5  # of the one before: a shorter stub would tell little, so it joins that one
MIN_PERIODS_IN_WINDOW = 8  # delays and forcing periods, so that a part of one matters little
MAX_STEPS_FOR_PRECISION = 2**16  # after these a label no longer waits for the goals of precision
ZERO_RATE_SHARE = 1e-7  # of the fastest rate: a growth rate known to be below this has no sign
MIN_STEPS_BEFORE_DROP = 4096  # of a lost population that lingers: most cells settle sooner
MAX_UNREFINED_WORK = 2**19  # steps of all paths together; with more, the steps' bias would show
REFINEMENT_POWER = 1 / 5  # of the work, with which that bias falls as fast as the sampling error


class Ensemble(NamedTuple):
    """What is compiled: an equation, and the number of paths of each cell."""

    equation: ItoEquation
    num_paths: int


class NoiseInputs(NamedTuple):
    setup: PathSetup  # with a lane for each cell
    max_steps: Lanes  # of each path


class NoiseProgress(NamedTuple):
    """Where a cell is in its run, in steps of each path."""

    num_steps: Lanes
    ends: Float[Array, "4 lanes"]  # of the last three segments, and of the open one
    segment: PackedWindow  # the open one
    paths: PathState
    no_trend: Flags  # at the last check
    lingering: StateFlags  # the populations to be lowered before the next step


class ClosedWindows(NamedTuple):
    """What the closed segments showed."""

    # The last halves of the run at the ends of the last three segments, and then the last segment.
    packed: Float[Array, "4 rows paths lanes"]
    log_peak: PerState  # of the largest magnitude so far


def begin(ensemble: Ensemble, inputs: NoiseInputs) -> Move:
    equation, num_paths = ensemble
    paths = _by_cell(rounds.begin(equation, rounds.per_path(inputs.setup, num_paths)), num_paths)
    zero, empty = jnp.zeros_like(inputs.max_steps), PathWindow.empty(equation.n, paths.t.shape)
    progress = NoiseProgress(
        num_steps=zero,
        ends=jnp.stack([zero, zero, zero, _first_segment_steps(inputs)]),
        segment=empty,
        paths=paths,
        no_trend=jnp.zeros_like(zero, bool),
        lingering=jnp.zeros_like(inputs.setup.log),
    )
    windows = ClosedWindows(jnp.stack([empty] * 4), jnp.full(inputs.setup.log.shape, -jnp.inf))
    return move((True, _ADVANCE), progress=progress, windows=windows)


def advance(ensemble: Ensemble, inputs: NoiseInputs, progress: NoiseProgress) -> Move:
    """Take a round of steps, and add it to the open segment."""
    (equation, num_paths), (start, end) = ensemble, progress.ends[-2:]
    num_steps = jnp.minimum(progress.num_steps + rounds.STEPS_PER_ROUND, end)
    refinement = jnp.maximum(num_paths * end / MAX_UNREFINED_WORK, 1) ** -REFINEMENT_POWER
    setup = rounds.per_path(rounds.scale_steps(inputs.setup, refinement), num_paths)
    drop = rounds.NEGLIGIBLE_LOG_GAP * progress.lingering.repeat(num_paths, axis=-1)
    paths = rounds.map_coordinates(_by_path(progress.paths), lambda y: y - drop)
    stop = StopAt(num_steps.repeat(num_paths), t=jnp.full_like(paths.t, jnp.inf))
    paths, window = across_lanes(partial(rounds.advance, equation), paths, setup, stop)
    latest, continued = fence(window.pack()), (progress.num_steps > start).repeat(num_paths)
    segment = jnp.where(continued, join_windows(_by_path(progress.segment), latest), latest)
    progress = progress._replace(
        num_steps=num_steps,
        segment=_by_cell(segment, num_paths),
        paths=_by_cell(paths, num_paths),
        lingering=jnp.zeros_like(progress.lingering),
    )
    return move((num_steps < end, Go.AGAIN), (True, _CLOSE_SEGMENT), progress=progress)


def close_segment(
    ensemble: Ensemble, inputs: NoiseInputs, progress: NoiseProgress, windows: ClosedWindows
) -> Move:
    """Move the windows on by the open segment, and open the next."""
    steps, segment, first = progress.num_steps, progress.segment, _first_segment_steps(inputs)
    (_, previous_start, start, _), (_, *kept, previous) = progress.ends, windows.packed
    # The first segment holds the transient, and joins no window.
    last_half = jnp.where(previous_start > 0, join_windows(previous, segment), segment)
    end = steps + jnp.maximum(first * _floor_power_of_two(jnp.round(steps / first)) / 2, first)
    leaves_stub = end + MIN_LAST_SEGMENT * (end - steps) > inputs.max_steps
    end = jnp.where(leaves_stub, inputs.max_steps, end)
    log_high, log_peak = PathWindow.unpack(segment).log_high, windows.log_peak[:, None]
    log_peak = jnp.where(log_high > log_peak, log_high, log_peak).max(axis=1)  # ignores NaN
    return move(
        (_may_decide(inputs, progress) | (ensemble.equation.capacity > 0), _CHECK_CELLS),
        (True, _ADVANCE),
        progress=progress._replace(ends=jnp.stack([previous_start, start, steps, end])),
        windows=ClosedWindows(jnp.stack([*kept, last_half, segment]), log_peak),
    )


def check_cells(
    ensemble: Ensemble,
    inputs: NoiseInputs,
    progress: NoiseProgress,
    windows: ClosedWindows,
    num_steps: Counts,
) -> Move:
    """Give each cell a verdict, hand it on to a longer history, or let it run on."""
    cells = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (inputs, progress, windows))
    decision, done = jax.vmap(partial(_check_cell, ensemble.equation), 0, -1)(*cells)
    doubled = _has_doubled(inputs, progress)
    lingering = decision.lingering & doubled & (progress.num_steps >= MIN_STEPS_BEFORE_DROP)
    return move(
        (done, Go.DONE),
        (True, _ADVANCE),
        verdict=decision.verdict,
        progress=progress._replace(no_trend=decision.no_trend & doubled, lingering=lingering),
        num_steps=num_steps + jnp.where(done, progress.num_steps, 0).astype(num_steps.dtype),
    )


def _check_cell(
    equation: ItoEquation, inputs: NoiseInputs, progress: NoiseProgress, windows: ClosedWindows
) -> tuple[Decision, Flag]:
    """The decision on one cell, and whether the cell is done with."""
    model, steps, paths, cell = equation.model, progress.num_steps, progress.paths, inputs.setup
    setup = rounds.per_path(jax.tree.map(lambda leaf: leaf[..., None], cell), len(paths.t))
    before, now = map(PathWindow.unpack, fence(windows.packed[::2]))
    running, exhausted = now.status == PathStatus.RUNNING, steps >= inputs.max_steps
    window_steps = steps - jnp.where(progress.ends[0] > 0, progress.ends[0], progress.ends[1])
    total_time = total(jnp.where(running, now.time, 0))
    steps_per_time = jnp.nan_to_num(window_steps * total(running) / total_time)
    facts = CellFacts(
        population=jnp.array(model.populations),
        present=jnp.array(model.populations) & (cell.start > 0),
        log=cell.log,
        log_peak=windows.log_peak,
        zero_rate=ZERO_RATE_SHARE * STEP_FRACTION * steps_per_time,
        tally=cell.tally,
    )
    delay = equation.delays(setup.params).max(initial=0)
    period, inputs_end = cell.schedule.period, cell.schedule.inputs_end
    too_early = jnp.array(False)
    if inputs_end is not None:  # neither window may reach back to inputs that have since ended
        too_early = (running & (paths.t - now.time - before.time < inputs_end)).any()
    min_window = MIN_PERIODS_IN_WINDOW * jnp.maximum(delay, 0 if period is None else period)
    has_windows = (steps >= MIN_SEGMENTS * _first_segment_steps(inputs)) & ~too_early
    overdue = exhausted | (steps >= MAX_STEPS_FOR_PRECISION) & has_windows
    run = RunLength(paths.t, jnp.where(has_windows, min_window, np.inf), overdue, exhausted)
    u = equation.states(rounds.raise_rare(equation, setup, paths.y), paths.y)
    probe = partial(per_capita, equation, paths.t, fence(u), setup.params)
    crossed = rounds.crossed_zero(equation, paths, setup)
    verdict, no_trend, lingering = decide(before, now, crossed, facts, run, probe)

    done = (verdict["attractor"] != Label.MISSING) & _may_decide(inputs, progress)
    if equation.capacity:
        # Within the first delay, short steps may be those of a passing transient.
        delay_steps = delay * steps_per_time
        needed = history.num_enlargements(equation.capacity, delay_steps)
        enlargements = jnp.where(delay_steps <= window_steps, needed, 0)
        hand_on = {"attractor": Label.MISSING, "reason": enlargements}  # see `StrategyJob`
        verdict |= choose(enlargements > 0, hand_on, {name: verdict[name] for name in hand_on})
        done |= enlargements > 0
    return Decision(verdict, no_trend, lingering & ~too_early), done


def _first_segment_steps(inputs: NoiseInputs) -> Lanes:
    return jnp.clip(jnp.floor(inputs.max_steps / MIN_SEGMENTS), 1, rounds.STEPS_PER_ROUND)


def _floor_power_of_two(x: Lanes) -> Lanes:
    """The greatest power of two up to x, which is x without the 52 bits of its mantissa."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, int) >> 52 << 52, float)


def _has_doubled(inputs: NoiseInputs, progress: NoiseProgress) -> Flags:
    """Whether the run has just doubled, and is long enough for two windows."""
    multiple = jnp.round(progress.num_steps / _first_segment_steps(inputs))
    return (multiple >= MIN_SEGMENTS) & (multiple == _floor_power_of_two(multiple))


def _may_decide(inputs: NoiseInputs, progress: NoiseProgress) -> Flags:
    exhausted = progress.num_steps >= inputs.max_steps
    return _has_doubled(inputs, progress) | progress.no_trend | exhausted


def _by_cell(tree: Any, num_paths: int) -> Any:
    """From lanes that are paths, cell by cell, to records of shape (..., paths, cells)."""
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, num_paths).swapaxes(-1, -2), tree)


def _by_path(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.swapaxes(-1, -2).reshape(*x.shape[:-2], -1), tree)


_ADVANCE = Stage(advance, integrates=True)
_CLOSE_SEGMENT, _CHECK_CELLS = Stage(close_segment), Stage(check_cells)
STAGES = Stage(begin), _ADVANCE, _CLOSE_SEGMENT, _CHECK_CELLS
