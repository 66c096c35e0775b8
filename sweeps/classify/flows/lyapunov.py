"""Chaos and tori, by the largest Lyapunov exponent, for cells that have long been nothing else.

A tangent vector is carried along and rescaled (Benettin, Galgani, Giorgilli and Strelcyn, 1980).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.backend.stages import Counts, Go, Lanes, Move, PerState, Stage, move
from sweeps.classify import batch_means
from sweeps.classify.batch_means import (
    CHAOTIC_GROWTH,
    NUM_BLOCKS,
    SIGNIFICANT,
    Blocks,
    rate_and_error,
    whole_extent,
)
from sweeps.classify.flows import attractor, extinction, failures, torus
from sweeps.classify.flows.extinction import Decline
from sweeps.classify.flows.windows import (
    LOWEST_FLOOR,
    CellMemory,
    Criterion,
    Window,
    error_floor,
    is_present,
    log_states,
    transverse_part,
    with_past,
)
from sweeps.classify.thresholds import LEAST_DECLINE, LINEAR_RANGE, MIN_RETURNS
from sweeps.classify.verdicts import verdict
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows import ring, runs
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

FIRST_ESTIMATE_STEP = 2**15  # by then a cycle has had its chance, and most transients have died
LONG_DRIFT_STEPS = 2**18  # by then shooting has caught up with a cycle that drifts
ESTIMATE_STEPS = 70_000  # in the first, for an error of about a percent; the next has twice that
RESCALING_STEPS = 2**10  # in which no tangent can overflow
AMPLE_GROWTH = 2.5 * CHAOTIC_GROWTH  # for each quarter to have its share, though they differ


class TangentProgress(NamedTuple):
    """Where a run with a tangent has got to."""

    rescalings: Lanes
    rescalings_per_block: Lanes
    log_length: Lanes  # that the tangent would have, if it were never rescaled
    y: PerState  # at the last rescaling
    blocks: Blocks


def screen(flow: Flow, inputs: FlowInputs, window: Window) -> tuple[Window, Move]:
    """Estimate the exponent of the cells that are due, and whose returns are not a cycle's."""
    returns, num_steps = window.returns, window.num_steps
    due_at, steps = (window.memory.notes[name] for name in ("exponent_due", "exponent_steps"))
    due = (num_steps >= due_at) & ~window.is_regular
    due &= _rescalings_per_block(inputs, num_steps, steps) > 0
    # Even returns that then stop are those of a drifting cycle; but if that goes on, of a torus
    # near a resonance.
    has_lasted = num_steps >= LONG_DRIFT_STEPS
    due &= (returns.number < MIN_RETURNS) | torus.are_uneven(returns) | has_lasted
    due &= torus.exceeds_noise(returns, window.run)
    # An orbit that still grows far beyond its earlier sizes is on no attractor yet.
    grows = window.memory.size > (1 + batch_means.CHAOS_RANGE_SHIFT) * window.previous.largest
    due &= ~(grows & ~flow.tallies & ~flow.angles).any(axis=0)
    memory = window.memory.with_notes(
        exponent_due=jnp.where(due, num_steps + 2 * steps, due_at),
        exponent_steps=jnp.where(due, 2 * steps, steps),
    )
    return window._replace(memory=memory), move(agenda=[(due, ADD_TANGENT)], wanted_steps=steps)


def add_tangent(
    flow: Flow, inputs: FlowInputs, main_run: Run, num_steps: Counts, wanted_steps: Lanes
) -> Move:
    """Give the trajectory a generic tangent, which is zero in the past."""
    # Other trials may have spent steps since the screening.
    per_block = _rescalings_per_block(inputs, num_steps, wanted_steps)
    start, weight, zero = main_run.state, main_run.section.weight, 0 * per_block
    direction = np.random.default_rng(0).uniform(0.5, 1.5, (flow.n, 1))
    tangent = jnp.where(weight > 0, direction / weight, 0)
    state = start._replace(
        y=jnp.concatenate([start.y, tangent]),
        f=jnp.concatenate([start.f, 0 * tangent]),
        ring=ring.map_coefficients(start.ring, lambda x: jnp.concatenate([x, 0 * x], axis=2)),
    )
    empty, zeros = jnp.zeros((NUM_BLOCKS, len(zero))), jnp.zeros((NUM_BLOCKS, *tangent.shape))
    extent = Extent(zeros + jnp.inf, zeros - jnp.inf, zeros, zeros)
    blocks = Blocks(empty, empty, highest=empty - jnp.inf, sine=empty, change=zeros, extent=extent)
    section = main_run.section._replace(radius=zero)
    run = runs.start(flow, state, main_run.tolerance, section, RESCALING_STEPS)
    estimate = TangentProgress(zero, per_block, log_length=zero, y=start.y, blocks=blocks)
    return move((per_block > 0, CARRY_TANGENT), tangent_run=run, estimate=estimate)


def rescale(flow: Flow, inputs: FlowInputs, tangent_run: Run, estimate: TangentProgress) -> Move:
    """Add a run to its block, and bring the tangent back to length one."""
    run, n, state, weight = tangent_run, flow.n, tangent_run.state, tangent_run.section.weight
    y, tangent = state.y[:n], state.y[n:]
    # A signed state that keeps its sign counts like a logarithm, or its troughs would add noise.
    one_sided = run.tolerance.floor <= LOWEST_FLOOR
    one_sided &= weight * run.extent.magnitude >= LINEAR_RANGE
    length = jnp.sqrt((jnp.where(one_sided, tangent / y, weight * tangent) ** 2).sum(axis=0))
    growth = jnp.where(run.num_steps == RESCALING_STEPS, jnp.log(length), jnp.nan)
    rows, rates = with_past(flow, inputs, state)
    vector = weight * rows[:, n:]
    transverse = transverse_part(vector, weight * rates[:, :n])
    sine = jnp.sqrt((transverse**2).sum(axis=(0, 1)) / (vector**2).sum(axis=(0, 1)))
    old, log_length = estimate.blocks, estimate.log_length + growth
    new = Blocks(
        duration=old.duration + (state.t - run.t0),
        growth=old.growth + growth,
        highest=jnp.maximum(old.highest, log_length),
        sine=sine + 0 * old.duration,
        change=old.change + (_progress(flow, inputs, y) - _progress(flow, inputs, estimate.y)),
        extent=old.extent.merged(run.extent),
    )
    block_number = estimate.rescalings // estimate.rescalings_per_block
    is_current = jnp.arange(1, NUM_BLOCKS + 1)[:, None] == block_number
    blocks = jax.tree.map(
        lambda a, b: jnp.where(is_current if a.ndim == 2 else is_current[:, None], a, b), new, old
    )

    factor = jnp.concatenate([jnp.ones_like(weight), jnp.where(weight > 0, 1 / length, 0)])
    past = ring.map_coefficients(state.ring, lambda coefficients: coefficients * factor)
    state = state._replace(y=state.y * factor, f=state.f * factor, ring=past)
    rescalings, per_block = estimate.rescalings + 1, estimate.rescalings_per_block
    return move(
        (rescalings == (NUM_BLOCKS + 1) * per_block, AFTER_ESTIMATE),
        (~jnp.isnan(log_length), CARRY_TANGENT),
        (failures.has_outgrown_history(flow, run), failures.HAND_ON),
        tangent_run=runs.start(flow, state, run.tolerance, run.section, RESCALING_STEPS),
        estimate=TangentProgress(rescalings, per_block, log_length=log_length, y=y, blocks=blocks),
    )


def after_estimate(
    flow: Flow,
    inputs: FlowInputs,
    estimate: TangentProgress,
    main_run: Run,
    memory: CellMemory,
    num_steps: Counts,
) -> Move:
    """Settle chaos, and follow further what may be a torus."""
    blocks = estimate.blocks._replace(extent=torus.in_states(flow, inputs, estimate.blocks.extent))
    present, extent = is_present(flow, memory.largest), whole_extent(blocks.extent)
    trend, trend_error = rate_and_error(blocks.change, blocks.duration[:, None])
    falls = trend < -SIGNIFICANT * trend_error
    falls &= (batch_means.quarter_sums(blocks.change) < -LEAST_DECLINE).all(axis=0)
    faded = ~jnp.asarray(flow.log(inputs)) & (blocks.extent.high[-1] <= NEAR_ZERO)
    lost = flow.populations & ~flow.tallies & present & (falls | faded)
    survives, turns = present & ~lost, flow.angles & (extent.high - extent.low >= 2 * np.pi)
    stationary = batch_means.has_no_trend(blocks, error_floor(flow, memory.largest))
    compared = survives & ~flow.tallies & ~turns
    u = flow.states(inputs, estimate.y)
    decline = Decline(lost, trend, u, blocks.extent.high[-1], memory.largest)
    is_settled = (~compared | stationary).all(axis=0)
    is_settled &= extinction.is_final_on_orbit(flow, inputs, decline, extent.low, extent.high)
    is_chaotic, is_neutral = batch_means.judge_exponent(blocks, flow.forced)

    exponent, error = rate_and_error(blocks.growth, blocks.duration)
    growth_rate = jnp.where(jnp.isnan(trend), memory.growth_rate, trend)
    in_chart, duration = whole_extent(estimate.blocks.extent), blocks.duration.sum(axis=0)
    ranges = attractor.ranges(flow, inputs, in_chart, duration, survives)
    wanders = flow.tallies & ~stationary
    outcome = verdict(
        survives,
        attractor=jnp.where(is_chaotic, Label.CHAOS, Label.TORUS),
        reason=jnp.where(is_chaotic, Reason.POSITIVE_EXPONENT, Reason.ZERO_EXPONENT),
        lyapunov=exponent,
        lyapunov_error=error,
        growth_rate=jnp.where(lost, growth_rate, jnp.nan),
        **{name: jnp.where(wanders, jnp.nan, values) for name, values in ranges.items()},
    )
    drifts = turns | flow.tallies & batch_means.keeps_growing(blocks)

    steps = RESCALING_STEPS * estimate.rescalings
    run = torus.first_run(flow, main_run, memory, survives, steps)
    # The solver's error may have made a long cycle, or a growth that is too weak to count yet.
    memory = memory.refined(~is_chaotic)
    # Weak chaos gets its next estimate at once, and as long as its growth asks for.
    is_weak, notes = is_settled & (exponent > SIGNIFICANT / 2 * error), memory.notes
    needed = jnp.minimum(AMPLE_GROWTH / blocks.growth.sum(axis=0), NUM_BLOCKS) * steps
    doubled = notes["exponent_steps"]
    memory = memory.with_notes(
        exponent_due=jnp.where(is_weak, 1.0 * num_steps, notes["exponent_due"]),
        exponent_steps=jnp.where(is_weak, jnp.maximum(needed, doubled), doubled),
    )
    return move(
        (is_settled & is_chaotic, Go.DONE),
        (is_settled & is_neutral & (num_steps + 2 * steps <= inputs.max_steps), torus.FOLLOW_TORUS),
        verdict=attractor.with_drift(flow, outcome, jnp.where(drifts, trend, 0)),
        trial_run=run,
        torus_trial=torus.TorusTrial(0 * steps, jnp.zeros_like(is_weak), compared, run.extent),
        memory=memory,
    )


def _progress(flow: Flow, inputs: FlowInputs, y: PerState) -> PerState:
    """What changes steadily, if anything does: a logarithm, or an angle or a tally itself."""
    logs, unbounded = log_states(y, flow.log(inputs)), flow.angles | flow.tallies
    return jnp.where(unbounded, flow.states(inputs, y), logs) if unbounded.any() else logs


def _rescalings_per_block(inputs: FlowInputs, num_steps: Counts, wanted_steps: Lanes) -> Lanes:
    """The length of a block, in an estimate that ends before the step limit."""
    steps = jnp.minimum(wanted_steps, inputs.max_steps - num_steps - 1)
    return jnp.floor(steps / (RESCALING_STEPS * (NUM_BLOCKS + 1)))


def _first_notes(steps: Lanes, _: PerState) -> dict:
    due = steps + FIRST_ESTIMATE_STEP
    return {"exponent_due": due, "exponent_steps": jnp.full_like(steps, ESTIMATE_STEPS)}


ADD_TANGENT, RESCALE, AFTER_ESTIMATE = Stage(add_tangent), Stage(rescale), Stage(after_estimate)
CARRY_TANGENT = runs.stepping_stage("tangent_run", RESCALE)
CRITERION = Criterion(
    screen,
    (ADD_TANGENT, CARRY_TANGENT, RESCALE, AFTER_ESTIMATE, *torus.STAGES),
    first_notes=_first_notes,
)
