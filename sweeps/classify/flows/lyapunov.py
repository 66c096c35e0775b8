"""Chaos and tori, by the largest Lyapunov exponent, for cells that have long been nothing else.

A tangent vector is carried along and rescaled (Benettin, Galgani, Giorgilli and Strelcyn, 1980).
Standard errors come from the spread among blocks of the run, by the method of batch means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Counts, Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify import verdicts
from sweeps.classify.batch_means import (
    BLOCKS,
    CHAOTIC_GROWTH,
    SIGNIFICANT,
    TORUS_RANGE,
    Blocks,
    has_no_trend,
    judge,
    keeps_growing,
    merged,
    movement,
    quarters,
    rate_and_error,
)
from sweeps.classify.flows import drift, extinction, failures, measures
from sweeps.classify.flows.extinction import Decline
from sweeps.classify.flows.windows import (
    LEAST_FLOOR,
    LEAST_NEAR,
    MOST_TIGHTENING,
    REGULAR,
    Criterion,
    Track,
    Window,
    across,
    floor,
    is_present,
    logarithm,
    with_past,
)
from sweeps.classify.scales import CLOSED, FINER, LEAST_LAPS, SMALL, TIGHTEST_RTOL
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows import ring, runs
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE, Returns, Section
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

FIRST_ESTIMATE = 2**15  # steps, in which a cycle has had its chance and most transients have died
LONG_DRIFT = 2**18  # steps, by which shooting has caught up with a cycle that drifts
STEPS = 70_000  # in the first estimate, for an error of about a percent; the next has twice that
RESCALE = 2**10  # steps, in which no tangent can overflow
AMPLE = 2.5  # times that, for each quarter to have its share though they differ
TORUS_NEAR = 2e-2  # of its reach: even a slowly winding torus comes back so near
IRREGULAR = 1.05  # longest time between returns, over the shortest: well beyond a cycle's
LAST_GAP = 2.0  # time since the last return, over the longest between two
EXACT_RETURN = 1e-3  # of the distance expected on a torus: a return this near is a long cycle's


class Estimate(NamedTuple):
    """Where a run with a tangent has got to."""

    rescaled: Lanes  # times
    per_block: Lanes
    total: Lanes  # growth of the tangent's logarithm
    y: PerState  # at the last rescaling
    blocks: Blocks


class Winding(NamedTuple):
    """A cell that may be on a torus, and is followed for two or more further runs."""

    runs: Lanes  # that have ended
    recurs: Flags
    compared: StateFlags  # the states that must keep their range
    extent: Extent  # with which the next run's is compared


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Estimate the exponent of the cells that are due, and whose returns are not a cycle's."""
    track, returns, (after, steps) = window.track, window.returns, window.track.memory["exponent"]
    due = (window.spent >= after) & ~window.is_regular
    due &= _per_block(inputs, window.spent, steps) > 0
    # Even returns that then stop are those of a drifting cycle; but if that goes on, of a torus
    # near a resonance.
    lasting = window.spent >= LONG_DRIFT
    due &= (returns.count < LEAST_LAPS) | _are_irregular(returns) | lasting
    due &= returns.reach >= NOISE**2 * window.run.tolerance.rtol  # or the solver may be the cause
    later = jnp.where(due, window.spent + 2 * steps, after), jnp.where(due, 2 * steps, steps)
    window = window._replace(track=track.remember(exponent=later))
    return window, move(agenda=[(due, BEGIN)], wanted=steps)


def begin(flow: Flow, inputs: Inputs, main: Run, spent: Counts, wanted: Lanes) -> Move:
    """Give the lane a generic tangent, which is zero in the past."""
    per_block = _per_block(inputs, spent, wanted)  # other trials may have spent steps since `look`
    lane, weight, zero = main.now.lane, main.section.weight, 0 * per_block
    direction = np.random.default_rng(0).uniform(0.5, 1.5, (flow.n, 1))
    tangent = jnp.where(weight > 0, direction / weight, 0)
    past = lane.ring and ring.transformed(lane.ring, lambda x: jnp.concatenate([x, 0 * x], axis=2))
    moved = lane._replace(
        y=jnp.concatenate([lane.y, tangent]), f=jnp.concatenate([lane.f, 0 * tangent]), ring=past
    )
    none, each = jnp.zeros((BLOCKS, len(zero))), jnp.zeros((BLOCKS, *tangent.shape))
    blocks = Blocks(
        none, none, none - jnp.inf, none, each, Extent(each + jnp.inf, each - jnp.inf, each, each)
    )
    run = runs.start(flow, moved, main.tolerance, main.section._replace(near=zero), RESCALE)
    estimate = Estimate(zero, per_block, zero, lane.y, blocks)
    return move((per_block > 0, CARRY), tangent=run, estimate=estimate)


def rescale(flow: Flow, inputs: Inputs, tangent: Run, estimate: Estimate) -> Move:
    """Add a run to its block, and bring the tangent back to length one."""
    n, lane, weight = flow.n, tangent.now.lane, tangent.section.weight
    # A signed state that keeps its sign counts like a logarithm, or its troughs would add noise.
    size = weight * jnp.maximum(tangent.now.extent.high, -tangent.now.extent.low)
    one_sided = (tangent.tolerance.floor <= LEAST_FLOOR) & (size >= SMALL)
    length = jnp.sqrt(
        (jnp.where(one_sided, lane.y[n:] / lane.y[:n], weight * lane.y[n:]) ** 2).sum(axis=0)
    )
    growth = jnp.where(tangent.now.steps == RESCALE, jnp.log(length), jnp.nan)
    y, f = with_past(flow, inputs, lane)
    vector = weight * y[:, n:]
    sine = jnp.sqrt(
        (across(weight * f[:, :n], vector) ** 2).sum(axis=(0, 1)) / (vector**2).sum(axis=(0, 1))
    )
    old, total = estimate.blocks, estimate.total + growth
    new = Blocks(
        old.duration + (lane.t - tangent.began),
        old.growth + growth,
        jnp.maximum(old.highest, total),
        sine + 0 * old.duration,
        old.change + (_progress(flow, inputs, lane.y[:n]) - _progress(flow, inputs, estimate.y)),
        old.extent.merged(tangent.now.extent),
    )
    own = jnp.arange(1, BLOCKS + 1)[:, None] == estimate.rescaled // estimate.per_block
    blocks = jax.tree.map(
        lambda a, b: jnp.where(own if a.ndim == 2 else own[:, None], a, b), new, old
    )

    factor = jnp.concatenate([jnp.ones_like(weight), jnp.where(weight > 0, 1 / length, 0)])
    past = lane.ring and ring.transformed(lane.ring, lambda pieces: pieces * factor)
    scaled = lane._replace(y=lane.y * factor, f=lane.f * factor, ring=past)
    count = estimate.rescaled + 1
    return move(
        (count == (BLOCKS + 1) * estimate.per_block, WEIGH),
        (total == total, CARRY),
        (failures.has_outgrown_history(flow, tangent), failures.HAND_ON),
        tangent=runs.start(flow, scaled, tangent.tolerance, tangent.section, RESCALE),
        estimate=Estimate(count, estimate.per_block, total, lane.y[:n], blocks),
    )


def weigh(
    flow: Flow, inputs: Inputs, estimate: Estimate, main: Run, track: Track, spent: Counts
) -> Move:
    """Settle chaos, and follow further what may be a torus."""
    blocks, present = estimate.blocks, is_present(flow, track.peak)
    blocks = blocks._replace(extent=_in_states(flow, inputs, blocks.extent))
    decline, error = rate_and_error(blocks.change, blocks.duration[:, None])
    lost = (decline < -SIGNIFICANT * error) & (quarters(blocks.change) < -1).all(axis=0)
    faded = ~jnp.asarray(flow.log(inputs)) & (blocks.extent.high[-1] <= NEAR_ZERO)
    lost = flow.populations & ~flow.tallies & present & (lost | faded)
    survives, level = present & ~lost, has_no_trend(blocks, floor(flow, track.peak))
    low, high = merged(blocks.extent)[:2]
    turns = flow.angles & (high - low >= 2 * np.pi)
    grows = flow.tallies & keeps_growing(blocks)
    compared = survives & ~flow.tallies & ~turns
    settled = (~compared | level).all(axis=0)
    fall = Decline(
        lost, decline, flow.states(inputs, estimate.y), blocks.extent.high[-1], track.peak
    )
    settled &= extinction.is_final_on_orbit(flow, inputs, fall, low, high)
    chaos, bounded = judge(blocks, flow.forced)

    rate, rate_error = rate_and_error(blocks.growth, blocks.duration)
    found = verdicts.verdict(
        survives,
        attractor=jnp.where(chaos, Label.CHAOS, Label.TORUS),
        reason=jnp.where(chaos, Reason.POSITIVE_EXPONENT, Reason.ZERO_EXPONENT),
        lyapunov=rate,
        lyapunov_error=rate_error,
        growth_rate=jnp.where(lost, jnp.where(jnp.isnan(decline), track.slope, decline), jnp.nan),
        **measures.ranges(
            flow, inputs, merged(estimate.blocks.extent), blocks.duration.sum(axis=0), survives
        ),
    )
    if flow.tally_rows:  # one that wanders has no range
        found |= {
            name: jnp.where(flow.tallies & ~level, jnp.nan, found[name]) for name in drift.RANGE
        }
    found = drift.completed(flow, found, jnp.where(turns | grows, decline, 0))
    # The tolerance is tightened, or the solver's drift would cross a conservative system's tori.
    steps, rtol = RESCALE * estimate.rescaled, main.tolerance.rtol
    wanted = FINER if flow.implicit else MOST_TIGHTENING  # at a lower order, as many more steps
    tighter = jnp.minimum(wanted / track.finer, 1)  # by which it is tighter already
    tolerance = main.tolerance._replace(rtol=jnp.maximum(rtol * tighter, TIGHTEST_RTOL))
    section = Section(
        *main.section[:2], track.weight * survives, jnp.minimum(track.near, LEAST_NEAR)
    )
    side = runs.start(flow, main.now.lane, tolerance, section, steps)
    winding = Winding(0 * steps, steps < 0, compared, side.now.extent)
    bounded &= settled & (spent + 2 * steps <= inputs.limit)
    # A tangent that does not grow is on a long cycle, which the solver's error may have made.
    track = track._replace(finer=jnp.where(rate <= SIGNIFICANT * rate_error, FINER, track.finer))
    # Weak chaos gets its next estimate at once, and as long as its growth asks for.
    after, doubled = track.memory["exponent"]
    needed = jnp.minimum(AMPLE * CHAOTIC_GROWTH / blocks.growth.sum(axis=0), BLOCKS) * steps
    weak = settled & (rate > SIGNIFICANT / 2 * rate_error)
    track = track.remember(
        exponent=choose(weak, (1.0 * spent, jnp.maximum(needed, doubled)), (after, doubled))
    )
    to = (settled & chaos, Go.DONE), (bounded, WIND)
    return move(*to, verdict=found, side=side, winding=winding, track=track)


def after_winding(
    flow: Flow, inputs: Inputs, side: Run, main: Run, winding: Winding, track: Track, spent: Counts
) -> Move:
    """Settle the orbits that cover the same range twice, and recur without closing.

    Near a resonance a torus fills slowly, so the runs double for as long as their ranges nearly
    agree. Otherwise the cell goes on from where they ended.
    """
    now, returns, runs_done = side.now, side.now.returns.rooted(), winding.runs + 1
    complete = now.steps == side.most
    # A later run must recur by itself: the orbit may have locked onto a cycle meanwhile.
    recurs = winding.recurs & (runs_done <= 3) | fills_a_curve(returns, now.lane.t) & complete
    earlier, latest = (_in_states(flow, inputs, extent) for extent in (winding.extent, now.extent))
    moved, span = movement(earlier, latest, floor(flow, track.peak))
    mismatch = jnp.where(winding.compared, moved / span, 0).max(axis=0)
    torus = (runs_done > 1) & recurs & (mismatch <= TORUS_RANGE)

    steps = jnp.minimum(runs_done, 2) * side.most
    closes = (returns.count > 0) & (returns.best <= CLOSED / 10 * returns.reach) & ~recurs
    again = (runs_done == 1) | (mismatch <= SMALL) & complete & ((runs_done == 2) | ~closes)
    # On a thin torus every lap is a near return, and only the nearer ones come unevenly.
    thin = (runs_done > 1) & (returns.count >= LEAST_LAPS) & ~_are_irregular(returns)
    nearer = jnp.maximum(returns.worst / returns.reach / 2, LEAST_NEAR)
    anchor = now.strobe or (now.lane.t, now.lane.y)
    section = Section(*anchor, side.section.weight, jnp.where(thin, nearer, TORUS_NEAR))
    onward = Section(*anchor, main.section.weight, main.section.near)
    onward_run = runs.start(
        flow, now.lane, main.tolerance, onward, main.most, exact=not flow.shoots
    )
    covered = choose(runs_done == 2, winding.extent.merged(now.extent), now.extent)
    return move(
        (failures.has_outgrown_history(flow, side), failures.HAND_ON),
        (torus, Go.DONE),
        (again & (spent + steps <= inputs.limit), WIND),
        side=runs.start(flow, now.lane, side.tolerance, section, steps),
        main=choose(complete, onward_run, main),
        winding=Winding(runs_done, recurs, winding.compared, covered),
        track=track.remember(exponent=(spent + side.most, track.memory["exponent"][1])),
    )


def fills_a_curve(returns: Returns, t: Lanes) -> Flags:
    """Whether the returns come near at uneven times, up to the time `t`, and never close.

    Those of a cycle that is still drifting are uneven too, for a moment, and then stop.
    Where doublings end, one wait is twice or four times another; on a torus they share no factor.
    """
    lasting = t - returns.t <= LAST_GAP * returns.longest
    apart = returns.best >= EXACT_RETURN * returns.worst / returns.count
    octaves = jnp.log2(returns.longest / returns.shortest)
    doubled = jnp.minimum(jnp.abs(octaves - 1), jnp.abs(octaves - 2)) <= np.log2(REGULAR)
    return _are_irregular(returns) & lasting & apart & ~doubled


def _progress(flow: Flow, inputs: Inputs, y: PerState) -> PerState:
    """What changes steadily, if anything does: a logarithm, or an angle or a tally itself."""
    log, own = flow.log(inputs), flow.angles | flow.tallies
    return (
        jnp.where(own, flow.states(inputs, y), logarithm(y, log))
        if own.any()
        else logarithm(y, log)
    )


def _per_block(inputs: Inputs, spent: Counts, wanted: Lanes) -> Lanes:
    """Rescalings in each block of an estimate that ends before the step limit."""
    return jnp.floor(jnp.minimum(wanted, inputs.limit - spent - 1) / (RESCALE * (BLOCKS + 1)))


def _are_irregular(returns: Returns) -> Flags:
    return (returns.count >= 3) & (returns.longest > IRREGULAR * returns.shortest)


def _in_states(flow: Flow, inputs: Inputs, extent: Extent) -> Extent:
    return extent._replace(
        low=flow.states(inputs, extent.low), high=flow.states(inputs, extent.high)
    )


BEGIN, RESCALING = Stage(begin), Stage(rescale)
WEIGH, AFTER_WINDING = Stage(weigh), Stage(after_winding)
CARRY, WIND = runs.integration("tangent", RESCALING), runs.integration("side", AFTER_WINDING)
CRITERION = Criterion(
    look,
    (BEGIN, CARRY, RESCALING, WEIGH, WIND, AFTER_WINDING),
    memory=lambda spent, _: {"exponent": (spent + FIRST_ESTIMATE, 0 * spent + STEPS)},
)
