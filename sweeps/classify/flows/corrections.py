"""Where the next revolution of shooting starts: Newton's step, kept to where the orbit heads."""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows import monodromy
from sweeps.classify.flows.floquet import CycleEstimate, Shooting
from sweeps.classify.flows.monodromy import NewtonStep, Revolution
from sweeps.classify.flows.windows import is_on_orbit
from sweeps.classify.thresholds import (
    CLOSED_GAP,
    GAP_SAFETY,
    LINEAR_RANGE,
    ROUNDING,
    RTOL_REFINEMENT,
    TIGHTEST_RTOL,
)
from sweeps.integrate.flows import solvers
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.observers import Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Tolerance

SPARE_STEPS = 32  # a revolution may take twice the steps expected, and these
# The lengths of corrections are shares of the orbit's radius.
LONGEST_CORRECTION = 0.5  # so that none passes the orbit's centre
CHECKED_CORRECTION = 0.05  # a longer one is checked for cycles that it may have passed
ROUGH_CORRECTION = 0.03  # after a longer one, the next is still above `CLOSED_GAP`
MAX_CORRECTION_ERROR = 1e-3  # a revolution whose error could move it further makes none
MIN_FORCED_RADIUS = 0.2  # in those shares, since a forced orbit may be a point
MAX_POPULATION_FACTOR = 3.0  # by which it may change a population that is not on its way out
MAX_DRIFT_MISFIT = 0.5  # of the drift, which must bend by its whole size to hide a pair of cycles


class Shot(NamedTuple):
    """All that is derived from one revolution."""

    revolution: Revolution
    newton: NewtonStep
    cycle: CycleEstimate
    outward: PerState  # the offset of its start from its mean
    survives: StateFlags
    one_sided: StateFlags  # it keeps its sign

    def drift_along(self, correction: PerState) -> Lanes:
        """How far the revolution moves along its slowest mode, in lengths of a correction."""
        dot, offset = self.revolution.dot, correction / self.revolution.unit
        step, kept = self.newton.from_start, self.survives
        along = dot(step, offset, kept) / dot(offset, offset, kept)
        return jnp.sqrt((1 - self.cycle.real) ** 2 + self.cycle.imag**2) * along


class NextStart(NamedTuple):
    """How a revolution is to be run."""

    tolerance: Tolerance
    section: Section
    max_steps: Lanes


def has_overshot(shooting: Shooting, cycle: CycleEstimate, drift: Lanes) -> Flags:
    """Whether the last correction may have passed a cycle: the drift is no gentle parabola."""
    first_slope, last_slope = shooting.last.real - 1, cycle.real - 1
    misfit = jnp.abs(drift - shooting.drift - (first_slope + last_slope) / 2)
    bend = jnp.abs(last_slope - first_slope) / 4  # twice its height above its chord
    size = jnp.maximum(jnp.abs(shooting.drift), jnp.abs(drift))
    return jnp.maximum(misfit, bend) > MAX_DRIFT_MISFIT * size


def correct(
    flow: Flow, inputs: FlowInputs, run: Run, shooting: Shooting, shot: Shot, goes_on: Flags
) -> tuple[Shooting, NextStart]:
    """Start from the run's end, corrected by Newton's step if the run was accurate enough."""
    revolution, cycle, full = shot.revolution, shot.cycle, step_from_end(shot)
    rtol, margin = run.tolerance.rtol, jnp.abs(cycle.margin)
    radius = jnp.maximum(cycle.radius, MIN_FORCED_RADIUS * flow.forced)
    length = jnp.sqrt(revolution.dot(full, full, shot.survives))
    is_linear = ~shot.survives | ~flow.populations | (jnp.abs(revolution.log_growth) < 1)
    is_accurate = rtol <= MAX_CORRECTION_ERROR * margin * jnp.minimum(radius, 1)
    is_usable = goes_on & is_accurate & (jnp.isfinite(full) & is_linear).all(axis=0)
    damping = fence(jnp.where(is_usable, jnp.fmin(1, LONGEST_CORRECTION * radius / length), 0))
    step = jnp.where((damping > 0) & is_on_orbit(flow, shooting.largest), damping * full, 0)
    y, step = _corrected_point(flow, inputs, run.state.y[: flow.n], shot, step)

    # The revolution's error, magnified by 1 / margin, must stay well below what counts as closed.
    needed = CLOSED_GAP / GAP_SAFETY * jnp.minimum(cycle.radius, 1) * margin
    confirming = jnp.minimum(needed, RTOL_REFINEMENT * shooting.stable_at_rtol)
    needed = jnp.maximum(jnp.where(shooting.stable_at_rtol > 0, confirming, needed), TIGHTEST_RTOL)
    stays_rough = (rtol > shooting.rtol) & (damping * length > ROUGH_CORRECTION * radius)
    next_rtol = jnp.where(stays_rough, rtol, jnp.fmin(jnp.minimum(rtol, shooting.rtol), needed))

    correction = fence(flow.wrapped(flow.states(inputs, y) - revolution.u))
    is_checked, weight = damping * length > CHECKED_CORRECTION * radius, run.section.weight
    velocity = jnp.where(shot.survives, weight * run.state.f[: flow.n], 0)
    has_jumped = (jnp.abs(step) > CLOSED_GAP * cycle.radius).any(axis=0)
    shooting = shooting._replace(
        basis=monodromy.transverse_basis(flow, velocity),
        last=cycle,
        drift=jnp.where(is_checked, shot.drift_along(correction), jnp.nan),
        correction=correction,
        was_corrected=shooting.was_corrected | has_jumped,
    )
    weight = jnp.where(shot.newton.vanishing, 0, weight)
    section = Section(run.state.t, y, weight, run.section.radius)
    # A rough revolution may have stepped over a stiff layer that the next one will resolve.
    expected = jnp.maximum(run.num_steps, (run.max_steps - SPARE_STEPS) / 2)
    max_steps = step_allowance(flow, expected, rtol, next_rtol)
    return shooting, NextStart(run.tolerance._replace(rtol=next_rtol), section, max_steps)


def step_from_end(shot: Shot) -> PerState:
    """Newton's step, which takes a population to zero where the little that is left is rounding.

    Lost stages that feed each other must keep their ratios, or their next rates would be wrong.
    """
    left = jnp.exp(shot.revolution.log_growth)
    return jnp.where(shot.newton.vanishing & (left <= ROUNDING), -left, shot.newton.from_end)


def step_allowance(flow: Flow, num_steps: Lanes, rtol: Lanes, next_rtol: Lanes) -> Lanes:
    """The steps that a revolution may take at `next_rtol`, if it took `num_steps` at `rtol`."""
    log_ratio = jnp.log((rtol / next_rtol).astype(jnp.float32))
    return 2 * num_steps * jnp.exp(log_ratio / solvers.error_order(flow.method)) + SPARE_STEPS


def _corrected_point(
    flow: Flow, inputs: FlowInputs, end: PerState, shot: Shot, step: PerState
) -> tuple[PerState, PerState]:
    """The coordinates a `step` from `end`, with no sign or total changed, and the step taken."""
    left, unit = jnp.exp(shot.revolution.log_growth), shot.revolution.unit
    laws = inputs.conservation_laws
    least = jnp.where(shot.newton.vanishing, LINEAR_RANGE, 1 / MAX_POPULATION_FACTOR)
    if laws is not None:  # all of it is shortened alike, or a total would change
        change = step * jnp.where(flow.populations, 1 / left, shot.one_sided * unit / end)
        allowed = jnp.where(change < 0, least - 1, MAX_POPULATION_FACTOR - 1) / change
        step *= jnp.where(laws.any(axis=0) & (allowed > 0), allowed, 1).min(axis=0, initial=1)
    factor = jnp.clip(1 + step / left, least, MAX_POPULATION_FACTOR)
    factor = jnp.where(jnp.isnan(factor), 1, factor)
    scaled = jnp.where(flow.log(inputs), end + jnp.log(factor), end * factor)
    # A signed state that keeps its sign may be unable to change it, so no correction does.
    shifted = end + step * unit
    nears_zero = shot.one_sided & (shifted / end < LINEAR_RANGE)
    shifted = jnp.where(nears_zero, LINEAR_RANGE * end, shifted)
    return fence(jnp.where(flow.populations, scaled, shifted)), step
