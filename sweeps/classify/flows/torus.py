"""Tori: an orbit with a zero exponent covers the same range twice, and recurs without closing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Counts, Flags, Go, Lanes, Move, Stage, StateFlags, move
from sweeps.classify.batch_means import TORUS_RANGE_SHIFT, range_shift
from sweeps.classify.flows import failures, recurrence
from sweeps.classify.flows.windows import (
    CLOSE_RETURN_RADIUS,
    EVEN_RETURNS,
    MAX_TIGHTENING,
    CellMemory,
    error_floor,
)
from sweeps.classify.thresholds import LINEAR_RANGE, MIN_RETURNS, RTOL_REFINEMENT, TIGHTEST_RTOL
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows import runs
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.observers import SOLVER_NOISE, Returns, Section
from sweeps.integrate.flows.runs import Run

TORUS_RETURN_RADIUS = 2e-2  # of its diameter: even a slowly winding torus comes back so near
UNEVEN_RETURNS = 1.05  # the longest time between returns over the shortest: well beyond a cycle's
CYCLE_RETURN = 1e-3  # of the distance expected on a torus: a return this near is a long cycle's


class TorusTrial(NamedTuple):
    """A cell that may be on a torus, and is followed for two or more further runs."""

    num_runs: Lanes  # that have ended
    recurs: Flags
    compared: StateFlags  # the states that must keep their range
    extent: Extent  # with which the next run's is compared


def first_run(
    flow: Flow, main_run: Run, memory: CellMemory, survives: StateFlags, steps: Lanes
) -> Run:
    """A run at a tighter tolerance, lest the solver's drift cross a conservative system's tori."""
    # An implicit solver has a lower order, so it takes as many more steps for less.
    wanted = RTOL_REFINEMENT if flow.implicit else MAX_TIGHTENING
    rtol = main_run.tolerance.rtol * jnp.minimum(wanted / memory.rtol_factor, 1)
    tolerance = main_run.tolerance._replace(rtol=jnp.maximum(rtol, TIGHTEST_RTOL))
    radius = jnp.minimum(memory.return_radius, CLOSE_RETURN_RADIUS)
    section = main_run.section._replace(weight=memory.weight * survives, radius=radius)
    return runs.start(flow, main_run.state, tolerance, section, steps)


def after_torus_run(
    flow: Flow,
    inputs: FlowInputs,
    trial_run: Run,
    main_run: Run,
    torus_trial: TorusTrial,
    memory: CellMemory,
    num_steps: Counts,
) -> Move:
    """Confirm the verdict of a torus, or start another run.

    Near a resonance a torus fills slowly, so the runs double for as long as their ranges nearly
    agree. Otherwise the cell goes on from where they ended.
    """
    run, trial, returns = trial_run, torus_trial, trial_run.returns.unsquared()
    num_runs, is_complete = trial.num_runs + 1, run.num_steps == run.max_steps
    # A later run must recur by itself: the orbit may have locked onto a cycle meanwhile.
    recurs = trial.recurs & (num_runs <= 3) | fills_a_curve(returns, run.state.t) & is_complete
    earlier, latest = (in_states(flow, inputs, extent) for extent in (trial.extent, run.extent))
    shift, width = range_shift(earlier, latest, error_floor(flow, memory.largest))
    mismatch = jnp.where(trial.compared, shift / width, 0).max(axis=0)
    is_torus = (num_runs > 1) & recurs & (mismatch <= TORUS_RANGE_SHIFT)

    steps = jnp.minimum(num_runs, 2) * run.max_steps
    closes = (returns.number > 0) & recurrence.is_exact(returns) & ~recurs
    is_filling = (mismatch <= LINEAR_RANGE) & is_complete & ((num_runs == 2) | ~closes)
    goes_on = ((num_runs == 1) | is_filling) & exceeds_noise(returns, main_run)
    # On a thin torus every revolution is a near return, and only the nearer ones come unevenly.
    is_thin = (num_runs > 1) & (returns.number >= MIN_RETURNS) & ~are_uneven(returns)
    smaller = jnp.maximum(returns.farthest / returns.diameter / 2, CLOSE_RETURN_RADIUS)
    radius = jnp.where(is_thin, smaller, TORUS_RETURN_RADIUS)
    section = Section(*run.next_anchor, run.section.weight, radius)
    main_section = Section(*run.next_anchor, main_run.section.weight, main_run.section.radius)
    moved_on = runs.start(
        flow, run.state, main_run.tolerance, main_section, main_run.max_steps, exact=not flow.shoots
    )
    covered = choose(num_runs == 2, trial.extent.merged(run.extent), run.extent)
    return move(
        (failures.has_outgrown_history(flow, run), failures.HAND_ON),
        (is_torus, Go.DONE),
        (goes_on & (num_steps + steps <= inputs.max_steps), FOLLOW_TORUS),
        trial_run=runs.start(flow, run.state, run.tolerance, section, steps),
        main_run=choose(is_complete, moved_on, main_run),
        torus_trial=TorusTrial(num_runs, recurs, trial.compared, covered),
        memory=memory.with_notes(exponent_due=num_steps + run.max_steps),
    )


def fills_a_curve(returns: Returns, t: Lanes) -> Flags:
    """Whether the returns come near at uneven times, up to the time `t`, and never close.

    Those of a cycle that is still drifting are uneven too, for a moment, and then stop.
    Where doublings end, one wait is twice or four times another; on a torus they share no factor.
    """
    keep_coming = t - returns.t <= 2 * returns.longest
    stay_apart = returns.nearest >= CYCLE_RETURN * returns.farthest / returns.number
    octaves = jnp.log2(returns.longest / returns.shortest)
    doubled = jnp.minimum(jnp.abs(octaves - 1), jnp.abs(octaves - 2)) <= np.log2(EVEN_RETURNS)
    return are_uneven(returns) & keep_coming & stay_apart & ~doubled


def exceeds_noise(returns: Returns, run: Run) -> Flags:
    """Whether an orbit is too large for the solver's error in this run to have made it."""
    return returns.diameter >= SOLVER_NOISE**2 * run.tolerance.rtol


def are_uneven(returns: Returns) -> Flags:
    return (returns.number >= 3) & (returns.longest > UNEVEN_RETURNS * returns.shortest)


def in_states(flow: Flow, inputs: FlowInputs, extent: Extent) -> Extent:
    low, high = flow.states(inputs, extent.low), flow.states(inputs, extent.high)
    return extent._replace(low=low, high=high)


AFTER_TORUS_RUN = Stage(after_torus_run)
FOLLOW_TORUS = runs.stepping_stage("trial_run", AFTER_TORUS_RUN)
STAGES = FOLLOW_TORUS, AFTER_TORUS_RUN
