"""A run: a lane stepped until its orders say to stop, and the summary that criteria read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend import compiler
from sweeps.backend.compiling import is_wide
from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Counts, Flags, Go, Lanes, Move, PerState, Stage, move
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows import observers, ring, stepper
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE, Returns, Section
from sweeps.integrate.flows.segment import Segment
from sweeps.integrate.flows.stepper import Lane, Step, Tolerance

LONGEST_VISIT = 2**12  # steps, after which the host gets a turn
WIDE_STRIDE = 16  # steps between two looks at whether a wide pool is done
IDLE_STEPS = 12  # a pool is refilled once it has wasted as many, which is about what that costs
# A run's last steps stop short of a surface: a return map has no derivative at a corner.
SHORT_OF_CORNER = 2
FLAT = 1e-3  # of the tolerance: a state that changes less in a step is sliding


class Summary(NamedTuple):
    """What changes in a run."""

    lane: Lane
    until: Lanes
    steps: Lanes
    failed: Lanes  # NaN if the last trial step was not finite
    extent: Extent
    returns: Returns
    strobe: tuple[Lanes, PerState] | None  # if forced, the latest multiple of the period


class Run(NamedTuple):
    """It ends after `most` attempts, at its time `until`, or if it `stops` at its first return."""

    now: Summary
    section: Section
    tolerance: Tolerance
    most: Lanes
    stops: Flags
    began: Lanes
    first_f: PerState


def start(
    flow: Flow,
    lane: Lane,
    tolerance: Tolerance,
    section: Section,
    most: Array | float,
    until: Array | float = jnp.inf,
    *,
    stops: bool = False,
    exact: bool = True,
) -> Run:
    """A run from this lane. An `exact` one measures the extent between the steps' ends too."""
    zero, y = jnp.zeros_like(lane.t), lane.y[: flow.n]
    strobe = (section.t, section.y) if flow.forced else None
    extent, returns = observers.start_extent(y, exact), observers.start_returns(section)
    if flow.delayed and not flow.forced:
        section = section._replace(past=jnp.zeros((len(flow.model.delays), *y.shape)))
    now = Summary(lane, zero + until, zero, zero, extent, returns, strobe)
    return Run(now, section, tolerance, zero + jnp.floor(most), (zero == 0) & stops, lane.t, y)


def integration(record: str, then: Stage) -> Stage:
    """The stage that carries out the run in this record."""
    return Stage(advance, then, {"run": record}, integrates=True, resident="slots")


def advance(flow: Flow, inputs: Inputs, run: Run, spent: Counts) -> Move:
    """Step a pool for a while. Where a run is interrupted changes nothing in it."""
    lane, fresh = run.now.lane, run.now.steps == 0
    ready = stepper.init(flow, inputs, run.tolerance, lane)
    ready = choose(fresh, ready._replace(ring=None), lane._replace(ring=None))._replace(
        ring=lane.ring
    )
    section = run.section
    if section.past is not None and lane.ring is not None:
        past = flow.past(inputs, ring.span(lane.ring), lane.t - flow.delays(inputs))
        section = section._replace(past=jnp.where(fresh, past[:, : flow.n], section.past))
    first_f = jnp.where(fresh, ready.f[: flow.n], run.first_f)
    run = run._replace(now=run.now._replace(lane=ready), section=section, first_f=first_f)
    run = run._replace(most=jnp.minimum(run.most, run.now.steps + inputs.limit - spent))
    normal = fence(section.weight**2 * first_f)

    def is_active(now: Summary) -> Flags:
        going = (now.steps < run.most) & (now.lane.t < now.until)
        return going & stepper.can_go_on(flow, now.lane)

    def one_step(_: Array | int, now: Summary) -> Summary:
        return _observed(flow, inputs, run._replace(now=now), normal, fence(is_active(now)))

    def look(carry: tuple[Summary, Array]) -> tuple[Summary, Array]:
        now = lax.fori_loop(0, every, one_step, carry[0]) if every > 1 else one_step(0, carry[0])
        idle = compiler.share_of_pool(~is_active(now))
        return now, carry[1] + jnp.where(idle < 1, idle / IDLE_STEPS + every / LONGEST_VISIT, 1)

    every = WIDE_STRIDE if is_wide(len(fresh)) else 1
    now = lax.while_loop(lambda carry: carry[1] < 1, look, (run.now, jnp.zeros(())))[0]
    going = is_active(now)
    spent += (now.steps - run.now.steps).astype(int)
    run = run._replace(now=now)
    return move((going, Go.AGAIN), (True, Go.THEN), run=run, spent=spent)


def _observed(flow: Flow, inputs: Inputs, run: Run, normal: PerState, active: Flags) -> Summary:
    """The summary after one more attempt."""
    (lane, until, steps, failed, extent, returns, strobe), section, n = run.now, run.section, flow.n
    step = stepper.step(
        flow, inputs, run.tolerance, lane, until, steps + SHORT_OF_CORNER < run.most
    )
    piece, end = Segment(*(part[:n] for part in step.piece)), step.y[:n]
    if extent.integral is None:
        piece = piece._replace(bulge=0.0)
    piece, taken = jax.tree.map(fence, piece), active & (step.error <= 1)

    if flow.model.angles:
        section = section._replace(y=section.y + flow.turns(piece.start - section.y))
    if (clock := step.frame.piece) is not None and flow.forced:
        met, t, y = clock.closes & (step.end == clock.end_time), step.end, end
        strobe = choose(taken & met, (t, y), strobe)
    else:
        s = observers.crossing(section, normal, piece)
        met, t, y = s == s, lane.t + s * step.h, fence(piece.at(s))
    distance = section.squared_distance(flow.wrapped(y - section.y))
    if section.past is not None:
        offsets = flow.wrapped(_past(flow, lane, step, piece, t) - section.past)
        distance += sum(map(section.squared_distance, offsets))
    reach = jnp.maximum(
        returns.reach, jnp.where(taken, section.squared_distance(end - section.y), 0)
    )
    distance, reach = fence((distance, reach))
    allowed = section.near**2 * reach
    if flow.forced:  # its orbit may be a point
        allowed += (section.near**2 / 3 + NOISE * run.tolerance.rtol) ** 2
    near = taken & met & (~run.stops | (returns.count == 0)) & (distance <= allowed)
    # To stop on a return, drop the step that passed it and aim the next one at it.
    near, taken = fence((near, taken & ~(near & run.stops & (t < step.end))))
    returns = observers.note_return(returns._replace(reach=reach), near, t, y, distance)

    log = flow.log(inputs)
    tolerance = run.tolerance.at(flow.magnitude(end), log)
    if extent.peaks is not None and flow.jumps:  # a maximum may be a corner, or begin a plateau
        slopes = piece.first_slope, piece.last_slope, step.h * step.f[:n]
        first, last, after = (jnp.where(jnp.abs(s) > FLAT * tolerance, s, 0) for s in slopes)
        piece = piece._replace(first_slope=first, last_slope=last)
        corner = (jnp.maximum(first, last) > NOISE * tolerance) & (last > 0) & (after <= 0)
        if flow.has_events:
            jump = end - piece.at(1.0)
            rose = (jump < 0) & (last > 0) | (jump > 0) & (after <= 0)
            corner = jnp.where(jnp.abs(jump) > NOISE * tolerance, rose, corner)
        extent = extent._replace(peaks=extent.peaks + (taken & corner))
    if flow.has_events:
        low, high = choose(
            taken, (jnp.minimum(extent.low, end), jnp.maximum(extent.high, end)), extent[:2]
        )
        extent = extent._replace(low=low, high=high)
    return Summary(
        stepper.commit(flow, lane, step, active, taken),
        jnp.where(near & run.stops, t, until),
        steps + active,
        jnp.where(active, 0 * jnp.minimum(step.error, 1), failed),
        observers.extend(extent, piece, step.h, log, tolerance, taken),
        returns,
        strobe,
    )


def _past(flow: Flow, lane: Lane, step: Step, piece: Segment, t: Lanes) -> Array:
    """The coordinates one delay before a time within a step, which a short delay does not leave."""
    assert step.frame.span is not None
    then = t - flow.delays(step.frame.inputs)
    within = ((then - lane.t) / step.h)[:, None]
    before = flow.past(step.frame.inputs, step.frame.span, then)[:, : flow.n]
    return fence(jnp.where(within > 0, piece.at(within), before))
