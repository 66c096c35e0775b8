"""One lap with its tangent vectors: the Poincare map, its derivative, and Newton's step.

Offsets are relative: to a population's size at the start of the lap, and to a signed state's
scale. So a population on its way out is a fixed point at an offset of -1, like any other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Lanes, PerState, StateFlags
from sweeps.classify.flows.roots import best
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, Inputs, Rows
from sweeps.integrate.flows.runs import Run
from sweeps.numerics.linear import solve
from sweeps.numerics.spectrum import eigenvalues

GRAZING = 0.05  # the least sine of the angle at which an orbit may cross a radial section
RIDGE = 1e-13  # a little above rounding, for a total of which no part is present
VANISHING = 0.1  # a population is on its way out if Newton removes all but this share

Tangents = Float[Array, "states tangents lanes"]


class Lap(NamedTuple):
    """A lap, in relative offsets."""

    period: Lanes
    u: PerState  # the states at its start
    unit: PerState  # of the offsets
    weight: PerState  # of the offsets
    growth: PerState  # of each population's logarithm
    gap: PerState  # from its start to its end
    basis: Bool[Array, "states tangents lanes"]  # the tangents at its start
    carried: Tangents  # and at its end
    first_velocity: PerState
    last_velocity: PerState

    def dot(self, a: PerState, b: PerState, kept: StateFlags | bool = True) -> Lanes:
        return jnp.where(kept, self.weight**2 * a * b, 0).sum(axis=0)


class Aim(NamedTuple):
    """Newton's step from one lap."""

    step: PerState  # to the fixed point
    jump: PerState  # the part of it that the lap has not already gone
    period: Lanes  # there
    multiplier: Complex[Array, " lanes"]  # Floquet's, the largest but for the trivial one
    vanishing: StateFlags


def basis_across(flow: Flow, heading: PerState) -> Array:
    """Tangents along all states but the one that moves fastest, or if forced along all."""
    state, tangent = (
        jnp.arange(flow.n)[:, None, None],
        jnp.arange(flow.n - (not flow.forced))[:, None],
    )
    fastest = (
        jnp.full(heading.shape[-1], flow.n) if flow.forced else jnp.abs(heading).argmax(axis=0)
    )
    return state == tangent + (tangent >= fastest)


def with_tangents(
    flow: Flow, inputs: Inputs, y: PerState, scale: PerState, present: StateFlags, basis: Array
) -> Rows:
    """The rows with which a lap starts: each tangent is one unit of offset.

    It is projected onto the level of the conserved totals, whose multipliers are then 0, not 1.
    """
    _, unit, length = _units(flow, inputs, y, scale, present)
    offsets = 1.0 * basis * present[:, None]
    if inputs.laws is not None:
        normals = inputs.laws * unit * present
        normals /= jnp.maximum(jnp.abs(normals).max(axis=1, keepdims=True), NEAR_ZERO)
        gram = (normals[:, None] * normals).sum(axis=2) + RIDGE * jnp.eye(len(normals))[..., None]
        excess = solve(gram, (normals[:, :, None] * offsets).sum(axis=1))
        offsets -= (normals[:, :, None] * excess[:, None]).sum(axis=0)
    return jnp.concatenate([y, (offsets * length[:, None]).reshape(-1, y.shape[-1])])


def measure(
    flow: Flow, inputs: Inputs, run: Run, scale: PerState, present: StateFlags, basis: Array
) -> Lap:
    """The lap that a run has made."""
    n, log, lane, y = flow.n, flow.log(inputs), run.now.lane, run.section.y
    u, unit, step = _units(flow, inputs, y, scale, present)
    change = flow.wrapped(lane.y[:n] - y)
    growth = jnp.where(present, jnp.where(log, change, jnp.log(lane.y[:n] / y)), 0)
    gap = fence(jnp.where(present, jnp.where(log, jnp.expm1(growth), change / step), 0))
    stretch = jnp.where(present, jnp.where(log, gap + 1, 1 / step), 0)
    carried = lane.y[n:].reshape(basis.shape) * stretch[:, None]
    velocities = run.first_f / step, lane.f[:n] * stretch
    return fence(
        Lap(
            lane.t - run.began,
            u,
            unit,
            run.section.weight * step,
            growth,
            gap,
            basis,
            carried,
            *velocities,
        )
    )


def on_section(lap: Lap, outward: PerState) -> tuple[Tangents, Float[Array, "tangents lanes"]]:
    """The tangents and then the gap on a section, and the change in period that each makes.

    The section holds the direction `outward` from the orbit's centre. Small orbits around that
    centre all cross it, so Newton can move among them.
    """
    moves = jnp.concatenate([lap.carried, lap.gap[:, None]], axis=1)
    if not _is_autonomous(lap):
        return moves, jnp.zeros(moves.shape[1:])
    f = lap.first_velocity
    across = f - outward * lap.dot(f, outward) / lap.dot(outward, outward)
    normal = lap.weight**2 * jnp.where(
        lap.dot(across, across) >= GRAZING**2 * lap.dot(f, f), across, f
    )
    delay = -(normal[:, None] * moves).sum(axis=0) / (normal * lap.last_velocity).sum(axis=0)
    return fence(moves + lap.last_velocity[:, None] * delay), delay


def split(lap: Lap, offsets: Tangents) -> tuple[Array, Array]:
    """Offsets (states, k, lanes) as coefficients of the tangents, and a time along the orbit."""
    if not _is_autonomous(lap):
        return offsets, jnp.zeros(offsets.shape[1:])
    before = jnp.diagonal(lap.basis).T[:, None]  # the tangent's state comes before the fastest
    fastest = ~lap.basis.any(axis=1)
    time = jnp.where(fastest[:, None], offsets / lap.first_velocity[:, None], 0).sum(axis=0)
    rest = offsets - lap.first_velocity[:, None] * time
    return jnp.where(before, rest[:-1], rest[1:]), time


def aim(lap: Lap, outward: PerState, populations: np.ndarray) -> Aim:
    """Newton's step for a fixed point of the Poincare map."""
    moves, delay = on_section(lap, outward)
    both = fence(split(lap, moves)[0])
    values = eigenvalues(both[:, :-1])
    multiplier = fence(best(values, values.real**2 + values.imag**2))
    # Newton would run to a repelling orbit; mirroring the multiplier about 1 sends it away.
    one = 1 + 2 * jnp.maximum(multiplier.real - 1, 0)
    coefficients = solve(one * jnp.eye(len(both))[..., None] - both[:, :-1], both[:, -1])
    step = fence((moves[:, -1] + (moves[:, :-1] * coefficients).sum(axis=1)) / one)
    period = lap.period + delay[-1] + (delay[:-1] * coefficients).sum(axis=0)
    vanishing = populations & (lap.growth < 0) & (jnp.abs(step + 1) <= VANISHING)
    return Aim(
        step, step - moves[:, -1], period - split(lap, step[:, None])[1][0], multiplier, vanishing
    )


def _is_autonomous(lap: Lap) -> bool:
    return lap.basis.shape[1] < len(lap.u)


def _units(
    flow: Flow, inputs: Inputs, y: PerState, scale: PerState, present: StateFlags
) -> tuple[PerState, ...]:
    """The states, the unit of their offsets, and that unit in coordinates."""
    u = fence(flow.states(inputs, y))
    unit = jnp.where(flow.populations, u, scale)
    return u, unit, jnp.where(flow.log(inputs) | ~present, 1, unit)
