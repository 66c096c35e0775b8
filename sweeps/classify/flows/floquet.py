"""When a lap proves a cycle: it closes, and its Floquet multipliers lie inside the unit circle.

The cycle must also be the one that the cell's own trajectory reaches, and hold at a finer tolerance
if the solver's error could have made it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows import focus
from sweeps.classify.flows.windows import closure
from sweeps.classify.scales import CLOSED, FINER, SMALL, STILL, TIGHTEST_RTOL
from sweeps.integrate.flows.observers import NOISE

NEUTRAL_MULTIPLIER = 1e-7  # from the unit circle: no nearer one can be told from it in float64
NEUTRAL_GAP = 1e-8  # of the radius: a tenth of that


class Orbit(NamedTuple):
    """What one lap says of the cycle that it is near."""

    multiplier: Lanes  # the real part
    turn: Lanes  # and the imaginary
    period: Lanes
    radius: Lanes
    u: PerState  # at the lap's start
    growth: PerState  # of each population's logarithm

    def differs(self, other: "Orbit") -> Lanes:
        """By how much the multipliers do."""
        return jnp.sqrt((self.multiplier - other.multiplier) ** 2 + (self.turn - other.turn) ** 2)

    @property
    def margin(self) -> Lanes:
        return 1 - jnp.sqrt(self.multiplier**2 + self.turn**2)

    @property
    def is_monotone(self) -> Flags:
        return (self.turn == 0) & (self.multiplier > 0)


class Trial(NamedTuple):
    """A cell that is being shot."""

    laps: Lanes
    rtol: Lanes  # that a cycle must be found at, or finer
    peak: PerState
    scale: PerState  # of the signed states
    basis: Array
    faint: StateFlags  # it is held at `FAINT`
    last: Orbit
    true: Orbit  # the last before any jump
    jumped: Flags
    creeps: Flags  # every lap's multiplier was real and positive
    jump: PerState  # the last
    drift: Lanes  # of the lap before it, in lengths of that jump
    held: Lanes  # the last lap's rtol if it lay on a stable cycle, or else zero
    gap: Lanes  # the least of any lap
    stalls: Lanes  # laps since then


class Evidence(NamedTuple):
    """How well a lap closes. Lengths are the largest part of an offset among the survivors."""

    step: Lanes  # Newton's
    gap: Lanes
    rtol: Lanes
    near: Lanes
    loops: Lanes
    settled: Flags  # no state is still drifting, but for populations that are steadily lost
    still: Flags  # a forced orbit that is a point


def judge(
    trial: Trial, orbit: Orbit, seen: Evidence, forced: bool
) -> tuple[Flags, Flags, Flags, Flags]:
    """Whether a lap lies on a cycle; one that attracts the cell; that, confirmed; a neutral one."""
    margin, last, true = orbit.margin, trial.last, trial.true
    radius = jnp.where(seen.still, STILL / CLOSED, jnp.minimum(orbit.radius, 1))
    arrived = seen.settled & (seen.step <= closure(seen.near) * radius)
    arrived &= seen.rtol <= jnp.minimum(CLOSED * radius * jnp.abs(margin), trial.rtol)
    arrived &= NOISE * seen.gap <= jnp.abs(margin)  # a multiplier is off by about the gap
    # Half of a doubled cycle can all but close, and then the other half has another multiplier.
    arrived &= orbit.differs(last) <= jnp.abs(margin) / 2
    # Beside a saddle, an offset too small to see still changes the time that a lap takes.
    arrived &= jnp.abs(orbit.period - last.period) <= SMALL * orbit.period
    # Unless the orbit creeps up on the cycle from one side, the map must be linear all the way.
    linear = orbit.differs(true) <= margin
    linear &= jnp.abs(orbit.period - true.period) <= focus.DETUNED * orbit.period / seen.loops
    holds = arrived & (margin > NEUTRAL_MULTIPLIER) & (trial.creeps & (not forced) | linear)
    # One loop can magnify the solver's error for the next to hide, which no multiplier shows.
    confirmed = seen.rtol <= jnp.maximum(FINER * trial.held, TIGHTEST_RTOL)
    neutral = (jnp.abs(margin) <= NEUTRAL_MULTIPLIER) & (orbit.radius >= true.radius / 2)
    neutral &= jnp.maximum(seen.gap, seen.rtol) <= NEUTRAL_GAP * radius
    return arrived, holds, holds & ((seen.loops == 1) | seen.still | confirmed), neutral
