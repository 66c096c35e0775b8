"""When a revolution proves a cycle: it closes, and its Floquet multipliers are inside the circle.

The cycle must also be the one that the cell's trajectory reaches, and hold at a finer tolerance if
the solver's error could have made it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows.focus import CYCLE_DETUNING
from sweeps.classify.flows.windows import allowed_gap
from sweeps.classify.thresholds import (
    CLOSED_GAP,
    LINEAR_RANGE,
    POINT_RADIUS,
    RTOL_REFINEMENT,
    TIGHTEST_RTOL,
)
from sweeps.integrate.flows.observers import SOLVER_NOISE

NEUTRAL_MARGIN = 1e-7  # from the unit circle: no nearer multiplier can be told from it in float64


class CycleEstimate(NamedTuple):
    """What one revolution says of the cycle that it is near."""

    real: Lanes  # part of the leading multiplier
    imag: Lanes
    period: Lanes
    radius: Lanes
    u: PerState  # at the revolution's start
    log_growth: PerState  # of each population; of a tally, its mean rate

    def multiplier_distance(self, other: "CycleEstimate") -> Lanes:
        return jnp.sqrt((self.real - other.real) ** 2 + (self.imag - other.imag) ** 2)

    @property
    def margin(self) -> Lanes:
        """How far the multiplier lies inside the unit circle."""
        return 1 - jnp.sqrt(self.real**2 + self.imag**2)

    @property
    def is_monotone(self) -> Flags:
        """Whether orbits approach or leave the cycle from one side."""
        return (self.imag == 0) & (self.real > 0)


class Shooting(NamedTuple):
    """The state of Newton's method for a cell. A correction is a jump between two revolutions."""

    revolutions: Lanes
    rtol: Lanes  # at which a cycle must be found, or finer
    largest: PerState  # magnitude of each state on the cell's trajectory
    scale: PerState  # of the signed states
    basis: Array
    raised: StateFlags  # it is so rare that it starts each revolution at `UNFED_SIZE`
    last: CycleEstimate
    uncorrected: CycleEstimate  # the last one on the cell's trajectory
    was_corrected: Flags
    stays_monotone: Flags  # every multiplier so far was real and positive
    correction: PerState  # the last
    drift: Lanes  # of the revolution before it, in lengths of that correction
    stable_at_rtol: Lanes  # the last revolution's rtol if it lay on a stable cycle, or else zero
    least_gap: Lanes
    stalls: Lanes  # revolutions since the gap last halved


class Closure(NamedTuple):
    """How well a revolution closes. A length is the largest part of an offset among survivors."""

    newton_step: Lanes
    gap: Lanes
    rtol: Lanes
    return_radius: Lanes
    loops: Lanes
    is_settled: Flags  # no state is still drifting, but for populations that are steadily lost
    is_point: Flags  # as a forced orbit may be


class Evidence(NamedTuple):
    """What a revolution shows. Each of the first three implies those before it."""

    on_cycle: Flags
    attracts_cell: Flags
    is_confirmed: Flags
    is_neutral: Flags


def judge(shooting: Shooting, cycle: CycleEstimate, closure: Closure, forced: bool) -> Evidence:
    margin, last, uncorrected = cycle.margin, shooting.last, shooting.uncorrected
    radius = jnp.where(closure.is_point, POINT_RADIUS / CLOSED_GAP, jnp.minimum(cycle.radius, 1))
    closes = closure.newton_step <= allowed_gap(closure.return_radius) * radius
    on_cycle = closes & closure.is_settled
    on_cycle &= closure.rtol <= jnp.minimum(CLOSED_GAP * radius * jnp.abs(margin), shooting.rtol)
    on_cycle &= SOLVER_NOISE * closure.gap <= jnp.abs(margin)  # a multiplier is off by the gap
    # Half of a doubled cycle can all but close, and then the other half has another multiplier.
    on_cycle &= cycle.multiplier_distance(last) <= jnp.abs(margin) / 2
    # Beside a saddle, an offset too small to see still changes the time that a revolution takes.
    on_cycle &= jnp.abs(cycle.period - last.period) <= LINEAR_RANGE * cycle.period

    # Unless the orbit creeps up on the cycle from one side, the map must be linear all the way.
    detuning = jnp.abs(cycle.period - uncorrected.period)
    is_linear = cycle.multiplier_distance(uncorrected) <= margin
    is_linear &= detuning <= CYCLE_DETUNING * cycle.period / closure.loops
    is_reached = shooting.stays_monotone & (not forced) | is_linear
    attracts_cell = on_cycle & (margin > NEUTRAL_MARGIN) & is_reached
    # One loop can magnify the solver's error for the next to hide, which no multiplier shows.
    finer_rtol = jnp.maximum(RTOL_REFINEMENT * shooting.stable_at_rtol, TIGHTEST_RTOL)
    is_robust = (closure.loops == 1) | closure.is_point | (closure.rtol <= finer_rtol)

    is_neutral = (jnp.abs(margin) <= NEUTRAL_MARGIN) & (cycle.radius >= uncorrected.radius / 2)
    is_neutral &= jnp.maximum(closure.gap, closure.rtol) <= NEUTRAL_MARGIN / 10 * radius
    return Evidence(on_cycle, attracts_cell, attracts_cell & is_robust, is_neutral)
