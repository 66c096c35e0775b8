"""A run: a stretch of a trajectory, stepped to its end and summed up for the criteria."""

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
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.interpolant import Interpolant
from sweeps.integrate.flows.observers import SOLVER_NOISE, Returns, Section
from sweeps.integrate.flows.stepper import Attempt, SolverState, Tolerance

MAX_VISIT_STEPS = 2**12  # after which the host gets a turn
WIDE_POOL_STRIDE = 16  # steps between two checks of whether a GPU's pool is done
MAX_IDLE_STEPS = 12  # a pool is refilled once it has wasted as many, which is about what that costs
# A run's last steps stop short of a switch, because a return map has no derivative at a corner.
SMOOTH_LAST_STEPS = 2
FLAT_SLOPE = 1e-3  # of the allowed error: a state that changes less in a step is sliding


class Run(NamedTuple):
    """It ends after `max_steps` attempts, at the time `until`, or if asked at its first return."""

    t0: Lanes
    f0: PerState  # the derivative at its start, which is normal to the section
    section: Section
    tolerance: Tolerance
    max_steps: Lanes
    stops_at_return: Flags
    # The rest change from step to step.
    state: SolverState
    until: Lanes
    num_steps: Lanes
    nan_if_failed: Lanes  # NaN if the last attempt was not finite, and otherwise zero
    extent: Extent
    returns: Returns
    strobe: tuple[Lanes, PerState] | None  # if forced, t and y at the latest multiple of the period

    @property
    def next_anchor(self) -> tuple[Lanes, PerState]:
        """The time and point through which the next run's section should pass."""
        return self.strobe or (self.state.t, self.state.y)


_CHANGING = Run._fields[Run._fields.index("state") :]


def start(
    flow: Flow,
    state: SolverState,
    tolerance: Tolerance,
    section: Section,
    max_steps: Array | float,
    until: Array | float = jnp.inf,
    *,
    stops_at_return: bool = False,
    exact: bool = True,
) -> Run:
    """A run from this state. An `exact` one measures the extent between the steps' ends too."""
    zero, y = jnp.zeros_like(state.t), state.y[: flow.n]
    if flow.delayed and not flow.forced:
        section = section._replace(past=jnp.zeros((len(flow.model.delays), *y.shape)))
    return Run(
        t0=state.t,
        f0=y,  # a placeholder, until the first step
        section=section,
        tolerance=tolerance,
        max_steps=zero + jnp.floor(max_steps),
        stops_at_return=jnp.full(zero.shape, stops_at_return),
        state=state,
        until=zero + until,
        num_steps=zero,
        nan_if_failed=zero,
        extent=Extent(y, y, jnp.zeros_like(y), jnp.zeros_like(y)) if exact else Extent(y, y),
        returns=Returns.initial(section),
        strobe=(section.t, section.y) if flow.forced else None,
    )


def stepping_stage(record: str, then: Stage) -> Stage:
    """The stage that carries out the run in this record."""
    return Stage(advance, then, {"run": record}, integrates=True, resident="slots")


def advance(flow: Flow, inputs: FlowInputs, run: Run, num_steps: Counts) -> Move:
    """Step a pool until enough of its lanes are idle. An interruption changes nothing in a run."""
    run = _prepared(flow, inputs, run)
    steps_before = run.num_steps
    allowed_steps = steps_before + inputs.max_steps - num_steps
    run = run._replace(max_steps=jnp.minimum(run.max_steps, allowed_steps))
    normal = fence(run.section.weight**2 * run.f0)
    stride = WIDE_POOL_STRIDE if is_wide(len(num_steps)) else 1

    def is_active(run: Run) -> Flags:
        unfinished = (run.num_steps < run.max_steps) & (run.state.t < run.until)
        return unfinished & stepper.can_go_on(flow, run.state)

    def changing_part(run: Run) -> dict:
        return {name: getattr(run, name) for name in _CHANGING}

    def one_step(_: Array | int, changing: dict) -> dict:
        now = run._replace(**changing)
        return changing_part(_step_and_observe(flow, inputs, now, normal, fence(is_active(now))))

    def one_stride(carry: tuple[dict, Array]) -> tuple[dict, Array]:
        now, budget_used = carry
        now = lax.fori_loop(0, stride, one_step, now) if stride > 1 else one_step(0, now)
        idle = compiler.share_of_pool(~is_active(run._replace(**now)))
        cost = jnp.where(idle < 1, idle / MAX_IDLE_STEPS + stride / MAX_VISIT_STEPS, 1)
        return now, budget_used + cost

    first = changing_part(run), jnp.zeros(())
    now, _ = lax.while_loop(lambda carry: carry[1] < 1, one_stride, first)
    run = run._replace(**now)
    num_steps += (run.num_steps - steps_before).astype(int)
    return move((is_active(run), Go.AGAIN), (True, Go.THEN), run=run, num_steps=num_steps)


def _prepared(flow: Flow, inputs: FlowInputs, run: Run) -> Run:
    """Complete the runs that have yet to take a step, with what needs the model's derivative."""
    old, section, is_new = run.state, run.section, run.num_steps == 0
    new = stepper.prepare(flow, inputs, run.tolerance, old)
    state = choose(is_new, new._replace(ring=None), old._replace(ring=None))._replace(ring=old.ring)
    if section.past is not None and old.ring is not None:
        past = flow.past(inputs, ring.gather_span(old.ring), old.t - flow.delays(inputs))
        section = section._replace(past=jnp.where(is_new, past[:, : flow.n], section.past))
    f0 = jnp.where(is_new, state.f[: flow.n], run.f0)
    return run._replace(state=state, section=section, f0=f0)


def _step_and_observe(
    flow: Flow, inputs: FlowInputs, run: Run, normal: PerState, active: Flags
) -> Run:
    """The run after one more attempt."""
    state, section, returns, strobe = run.state, run.section, run.returns, run.strobe
    may_jump = run.num_steps + SMOOTH_LAST_STEPS < run.max_steps
    attempt = stepper.attempt_step(flow, inputs, run.tolerance, state, run.until, may_jump)
    step, t1, y1 = attempt.interpolant.first_rows(flow.n), attempt.end.t, attempt.end.y[: flow.n]
    if run.extent.integral is None:  # a cubic is enough to see a return
        step = step._replace(quartic=0.0)
    step, accepted = jax.tree.map(fence, step), active & (attempt.error <= 1)

    if flow.model.angles:
        section = section._replace(y=section.y + flow.whole_turns(step.start - section.y))
    if (piece := attempt.context.piece) is not None and flow.forced:
        crosses, t, y = piece.ends_period & (t1 == piece.end_time), t1, y1
        strobe = choose(accepted & crosses, (t, y), strobe)
    else:
        s = section.crossing(normal, step)
        crosses, t, y = ~jnp.isnan(s), state.t + s * attempt.h, fence(step.at(s))
    distance = section.squared_distance(flow.wrapped(y - section.y))
    if section.past is not None:
        offsets = flow.wrapped(_delayed_point(flow, attempt, step, t) - section.past)
        distance += sum(map(section.squared_distance, offsets))
    end_distance = jnp.where(accepted, section.squared_distance(y1 - section.y), 0)
    distance, diameter = fence((distance, jnp.maximum(returns.diameter, end_distance)))
    allowed = section.radius**2 * diameter
    if flow.forced:  # its orbit may be a point
        allowed += (section.radius**2 / 3 + SOLVER_NOISE * run.tolerance.rtol) ** 2
    is_wanted = ~run.stops_at_return | (returns.number == 0)
    is_near = accepted & crosses & is_wanted & (distance <= allowed)
    # To stop on a return, reject the step that passed it and aim the next one at it.
    is_near, accepted = fence((is_near, accepted & ~(is_near & run.stops_at_return & (t < t1))))

    return run._replace(
        state=stepper.commit(flow, state, attempt, active, accepted),
        until=jnp.where(is_near & run.stops_at_return, t, run.until),
        num_steps=run.num_steps + active,
        nan_if_failed=jnp.where(active, 0 * jnp.minimum(attempt.error, 1), run.nan_if_failed),
        extent=choose(accepted, _extended(flow, run, attempt, step), run.extent),
        returns=returns._replace(diameter=diameter).with_return(is_near, t, y, distance),
        strobe=strobe,
    )


def _extended(flow: Flow, run: Run, attempt: Attempt, step: Interpolant) -> Extent:
    """The run's extent with one more step, and with the corner or jump in which that may end."""
    extent, log, y1 = run.extent, flow.log(attempt.context.inputs), attempt.end.y[: flow.n]
    allowed_error = run.tolerance.allowed_error(flow.magnitude(y1), log)
    if extent.peaks is not None and flow.nonsmooth:  # a maximum may be a corner or begin a plateau
        slopes = step.first_slope, step.last_slope, attempt.h * attempt.end.f[: flow.n]
        flat, noise = FLAT_SLOPE * allowed_error, SOLVER_NOISE * allowed_error
        first, last, after = (jnp.where(jnp.abs(slope) > flat, slope, 0) for slope in slopes)
        step = step._replace(first_slope=first, last_slope=last)
        ends_in_peak = (jnp.maximum(first, last) > noise) & (last > 0) & (after <= 0)
        if flow.has_events:
            jump = y1 - step.at(1.0)
            peak_at_jump = (jump < 0) & (last > 0) | (jump > 0) & (after <= 0)
            ends_in_peak = jnp.where(jnp.abs(jump) > noise, peak_at_jump, ends_in_peak)
        extent = extent._replace(peaks=extent.peaks + ends_in_peak)
    if flow.has_events:
        extent = extent._replace(low=jnp.minimum(extent.low, y1), high=jnp.maximum(extent.high, y1))
    return observers.extend(extent, step, attempt.h, log, allowed_error)


def _delayed_point(flow: Flow, attempt: Attempt, step: Interpolant, t: Lanes) -> Array:
    """The coordinates each delay before `t`. With a short delay, that is within the step."""
    inputs, span = attempt.context.inputs, attempt.context.span
    assert span is not None
    then = t - flow.delays(inputs)
    s = ((then - attempt.context.t) / attempt.h)[:, None]
    return fence(jnp.where(s > 0, step.at(s), flow.past(inputs, span, then)[:, : flow.n]))
