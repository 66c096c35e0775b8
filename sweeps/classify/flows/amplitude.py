"""Slow spirals near a Hopf point, for cells that are not shot, by the amplitude equation.

The radius about a focus grows at the rate `a + b r^2`, where `a` comes from the focus's leading
root. Measuring the rate over a few revolutions gives `b`. The whole history is then scaled about
the focus, towards where the rate vanishes. Like shooting, this is a trial.
"""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.stages import Counts, Go, Lanes, Move, PerState, Stage, move
from sweeps.classify.flows import equilibrium, failures, focus, recurrence, windows
from sweeps.classify.flows.attractor import with_drift
from sweeps.classify.flows.equilibrium import Approach
from sweeps.classify.flows.recurrence import ClosedOrbit
from sweeps.classify.flows.roots import Root
from sweeps.classify.flows.windows import CellMemory, Criterion, Window
from sweeps.classify.thresholds import (
    CLOSED_GAP,
    MAX_TRIAL_ROUNDS,
    MIN_RETURNS,
    SAME_RATE,
    TIGHTEST_RTOL,
)
from sweeps.integrate import chart
from sweeps.integrate.flows import ring, runs
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.observers import Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import SolverState, Tolerance

FIRST_SPIRAL_STEP = 2**11  # an orbit that attracts at an ordinary rate has closed by then
SLOW_SPIRAL = 0.05  # the focus's growth or decay in one revolution: a faster one is waited for
REVOLUTIONS_PER_RUN = 6  # and as many more as the delay lasts, for other modes to die away
SPIRAL_RETURN_RADIUS = 0.5  # wide, so that every revolution of a spiral counts
MAX_REVOLUTION_STEPS = 1024  # an orbit that takes more is no small one
MAX_SCALING = 2.0  # of the radius at once, within which the history keeps its shape


class SpiralTrial(NamedTuple):
    """A cell whose spiral is being measured. What is not yet known is NaN."""

    num_runs: Lanes
    memory: CellMemory
    weight: PerState  # in the radius
    period: Lanes
    radius: Lanes  # in the last run, unless the orbit has been scaled since
    rate: Lanes  # of the logarithm of the radius, since the run before
    outer_radius: Lanes  # these two before it was last scaled
    outer_rate: Lanes


def screen(flow: Flow, inputs: FlowInputs, window: Window) -> tuple[Window, Move]:
    """Seek the focus of the cells that have long been circling."""
    memory, extent, due_at = window.memory, window.run.extent, window.memory.notes["spiral_due"]
    due = (window.num_steps >= due_at) & (extent.peaks >= MIN_RETURNS).any(axis=0)
    guess = equilibrium.guess_at(window, extent.integral / window.duration, memory.growth_rate)
    centre = Approach.at_point(guess, window.u + jnp.nan, window.velocity, encircles=True)
    memory = memory.with_notes(spiral_due=jnp.where(due, 2.0 * window.num_steps, due_at))
    decision = move(agenda=[(due, FIND_CENTRE)], centre=centre._replace(highest=window.high))
    return window._replace(memory=memory), decision


def begin_spiral(
    flow: Flow, inputs: FlowInputs, main_run: Run, memory: CellMemory, root: Root
) -> Move:
    """Go on with the cells whose focus hardly attracts or repels."""
    period, weight = 2 * jnp.pi / root.frequency, jnp.where(root.missing, 0, memory.weight)
    is_slow = (jnp.abs(root.rate) * period <= SLOW_SPIRAL) & (root.frequency > 0)
    unknown = dict.fromkeys(("radius", "rate", "outer_radius", "outer_rate"), period + jnp.nan)
    trial = SpiralTrial(jnp.zeros_like(period), memory, weight, period, **unknown)
    run = _next_run(flow, inputs, trial, main_run.state, main_run.tolerance)
    return move((is_slow, CIRCLE), spiral_trial=trial, trial_run=run)


def after_circling(
    flow: Flow,
    inputs: FlowInputs,
    trial_run: Run,
    spiral_trial: SpiralTrial,
    root: Root,
    memory: CellMemory,
    num_steps: Counts,
) -> Move:
    """Settle what a few revolutions decide, and scale the orbits that go on."""
    run, trial, focus_rate = trial_run, spiral_trial, root.rate
    window = windows.summarise(flow, inputs, run, trial.memory, num_steps)
    radius = jnp.sqrt(((trial.weight * (run.extent.high - run.extent.low)) ** 2).sum(axis=0)) / 2
    rate = jnp.log(radius / trial.radius) / window.duration
    # A section near a turning point can miss its returns. The next run starts elsewhere.
    period = (window.returns.t - run.t0) / window.returns.number
    period = jnp.where(window.is_regular, period, trial.period)
    peaks = (run.extent.peaks * ~flow.tallies).max(axis=0)
    max_detuning = jnp.where(focus_rate > 0, focus.CYCLE_DETUNING, focus.FOCUS_DETUNING)
    goes_on = (run.state.t >= run.until) & (trial.num_runs < MAX_TRIAL_ROUNDS)
    goes_on &= jnp.abs(peaks - _revolutions(flow, inputs, trial)) <= 1
    goes_on &= focus.detuning(root, period) <= max_detuning
    is_steady = jnp.abs(rate - trial.rate) <= SAME_RATE * jnp.abs(rate)
    is_steady &= goes_on & window.is_regular

    # The solver's damping must be lost in the change per revolution.
    change = jnp.fmax(jnp.abs(focus_rate), jnp.abs(rate)) * period
    needed_rtol = jnp.maximum(CLOSED_GAP * jnp.minimum(radius, 1) * change, TIGHTEST_RTOL)
    on_cycle = jnp.maximum(jnp.abs(rate), jnp.abs(trial.rate)) <= 2 * CLOSED_GAP * focus_rate
    on_cycle &= goes_on & (run.tolerance.rtol <= 2 * needed_rtol)
    closes, orbit = recurrence.closed_orbit(flow, inputs, window)

    # The rates at two radii must extrapolate to the focus's.
    share = (radius / trial.outer_radius) ** 2
    misfit = jnp.abs((rate - share * trial.outer_rate) / (1 - share) - focus_rate)
    fits = misfit <= -focus.MAX_AMPLITUDE_MISFIT / 2 * jnp.minimum(trial.outer_rate, focus_rate)
    swing, growth_rate = window.high - window.low, window.memory.growth_rate
    spiral = focus.Spiral(is_steady & fits, radius, rate, swing, growth_rate)
    decided, outcome = focus.judge(spiral, root)
    # About a stable focus it is scaled once: a second time could pass a cycle that spoiled the fit.
    goes_on &= ~(is_steady & (focus_rate <= 0) & ((rate >= 0) | jnp.isfinite(trial.outer_radius)))

    scales = is_steady & ~on_cycle
    factor = jnp.where(focus_rate > 0, jnp.sqrt(focus_rate / jnp.maximum(focus_rate - rate, 0)), 0)
    factor = jnp.where(scales, jnp.clip(factor, 1 / MAX_SCALING, MAX_SCALING), 1)
    trial = trial._replace(
        num_runs=trial.num_runs + 1,
        memory=window.memory,
        period=period,
        radius=jnp.where(scales, jnp.nan, radius),
        rate=jnp.where(scales, jnp.nan, rate),
        outer_radius=jnp.where(scales, radius, trial.outer_radius),
        outer_rate=jnp.where(scales, rate, trial.outer_rate),
    )
    tolerance = window.tolerance._replace(rtol=jnp.fmin(run.tolerance.rtol, needed_rtol))
    state = _scaled_about(flow, inputs, window, root, factor)
    return move(
        (on_cycle & closes, BEGIN_SCALED_PERIOD),
        (decided, Go.DONE),
        (goes_on, CIRCLE),
        (failures.has_outgrown_history(flow, run), failures.HAND_ON),
        verdict=with_drift(flow, outcome, root.drift),
        spiral_trial=trial,
        trial_run=_next_run(flow, inputs, trial, state, tolerance),
        orbit=orbit,
        memory=memory.with_notes(spiral_due=2.0 * num_steps),
    )


def begin_scaled_period(flow: Flow, inputs: FlowInputs, trial_run: Run, orbit: ClosedOrbit) -> Move:
    return recurrence.begin_period(flow, inputs, trial_run, orbit)


def _revolutions(flow: Flow, inputs: FlowInputs, trial: SpiralTrial) -> Lanes:
    return REVOLUTIONS_PER_RUN + jnp.floor(flow.longest_delay(inputs) / trial.period)


def _next_run(
    flow: Flow, inputs: FlowInputs, trial: SpiralTrial, state: SolverState, tolerance: Tolerance
) -> Run:
    revolutions, radius = _revolutions(flow, inputs, trial), SPIRAL_RETURN_RADIUS + 0 * state.t
    section = Section(state.t, state.y, trial.memory.weight, radius)
    # It overruns by as much as the period may be off, so that the last return is seen.
    until = state.t + (revolutions + focus.FOCUS_DETUNING) * trial.period
    return runs.start(flow, state, tolerance, section, revolutions * MAX_REVOLUTION_STEPS, until)


def _scaled_about(
    flow: Flow, inputs: FlowInputs, window: Window, root: Root, factor: Lanes
) -> SolverState:
    """The orbit scaled about the root. Its centre moves with the square of its radius."""
    state, extent, log = window.state, window.run.extent, flow.log(inputs)
    factor, fixed = jnp.where(root.missing | flow.tallies, 1, factor), chart.to_chart(root.u, log)
    # The mean of a logarithm lies below the logarithm of the mean, by half the variance.
    centre = chart.to_chart(extent.integral / window.duration, log)
    centre -= jnp.where(log, (extent.high - extent.low) ** 2 / 16, 0)
    shift = jnp.where(factor == 1, 0, (1 - factor) * (fixed - factor * (centre - fixed)))
    past = ring.map_coefficients(state.ring, lambda x: (x * factor).at[:, 0].add(shift))
    return state._replace(y=factor * state.y + shift, f=factor * state.f, ring=past)


BEGIN_SPIRAL, AFTER_CIRCLING = Stage(begin_spiral), Stage(after_circling)
FIND_CENTRE = equilibrium.root_stage("centre", BEGIN_SPIRAL)
CIRCLE = runs.stepping_stage("trial_run", AFTER_CIRCLING)
BEGIN_SCALED_PERIOD = Stage(begin_scaled_period)
CRITERION = Criterion(
    screen,
    (FIND_CENTRE, BEGIN_SPIRAL, CIRCLE, AFTER_CIRCLING, BEGIN_SCALED_PERIOD),
    applies=lambda flow: not (flow.shoots or flow.forced or flow.model.conditions),
    first_notes=lambda num_steps, _: {"spiral_due": num_steps + FIRST_SPIRAL_STEP},
)
