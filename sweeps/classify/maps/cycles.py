"""Fixed points and cycles, by Newton's method on the iterated map and by its multipliers.

Returns are tried from the earliest, each nearer than the last, so a fixed point has its turn before
the alternating approach to it can pass for a cycle. Populations that may be dying out are held at a
trace, where their growth over a lap is their rate of invasion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend import platforms
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.maps.records import FLOOR, RARE, Description, Inputs, Track
from sweeps.classify.scales import CLOSED, FAINT, SAME_RATE, SMALL
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import Tangents
from sweeps.integrate.maps.system import ROUNDED, TURN, Map, Point
from sweeps.labels import Reason
from sweeps.numerics.newton import Equations, newton
from sweeps.numerics.spectrum import eigenvalues

NEWTON_STEPS = 32  # a triple root, as on a bifurcation, takes about 20
CONVERGED = 1e-9  # a step this short leaves an error of about its square
RESIDUAL = 1e-14  # the rounding of a few iterates
SHIFT = 1e-10  # keeps Newton's method on the level of a conserved quantity
NEUTRAL = 1e-9  # a multiplier that is this near the unit circle is on it
NEAR_ONE = 1e-6  # and so is one this near to 1, since a multiple root has only half its digits
NEARER = 0.85  # in twice the time; on a bifurcation the distance falls to 0.71 or less
TRACE = -400.0  # the power of two at which fading populations are held
_TRACES = 100.0  # the most by which their powers differ there
_LINEAR = 1e-3  # the error in the degree of a rate of invasion
_SQUARINGS = 40  # of a matrix, after which its growth is exact to twelve digits


class Trial(NamedTuple):
    """A near return of a cell's orbit."""

    period: Lanes
    gap: Lanes
    size: PerState  # of each state, thereabouts


class Evidence(NamedTuple):
    """What Newton's method found. Distances are relative to the states' sizes."""

    converged: Flags
    radius: Lanes  # the largest modulus of a multiplier
    excess: Lanes  # the most by which one lies outside the unit circle, beyond its error
    gap: Lanes  # of the cell's own lap
    distance: Lanes  # from the cell's orbit to the cycle
    remoteness: Lanes  # the same, with a state that tends to zero measured by its peak
    nonlinear: Lanes  # what the multipliers do not explain of the cell's own lap
    rare: Flags  # whether all fading populations are
    invasion: Lanes  # their highest growth rate


class Cycle(NamedTuple):
    """A root of the iterated map."""

    point: Point
    scale: PerState  # of `remoteness`
    least: Lanes  # period
    evidence: Evidence
    growth: PerState  # of the fading populations
    peaks: PerState
    counted: Flags  # whether each tally's fate is known
    description: Description


def reason_for(evidence: Evidence) -> Array:
    """Why the cycle is the cell's attractor, or `MISSING` if that is not yet shown."""
    margin = 1 - evidence.radius
    linear = evidence.nonlinear <= SAME_RATE * margin * evidence.distance
    reached = (evidence.distance <= CONVERGED) | (evidence.remoteness <= CLOSED) & linear
    holds = evidence.converged & evidence.rare & (evidence.invasion < 0) & (evidence.excess <= 0)
    neutral = jnp.where(evidence.gap <= ROUNDED, Reason.NEUTRAL, Reason.MISSING)
    stable = jnp.where(reached, Reason.STABLE_MULTIPLIERS, Reason.MISSING)
    return jnp.where(holds, jnp.where(margin > NEUTRAL, stable, neutral), Reason.MISSING)


def is_at_hand(evidence: Evidence) -> Flags:
    """Whether the orbit is near the cycle, which without the fading populations does not repel."""
    return evidence.converged & (evidence.excess <= 0) & (evidence.remoteness <= SMALL)


def may_attract(evidence: Evidence) -> Flags:
    """Whether none of those can invade it either."""
    return is_at_hand(evidence) & (evidence.invasion <= NEUTRAL)


def is_approaching(before: Lanes, after: Lanes, contraction: Lanes) -> Flags:
    """Whether a distance fell as on a bifurcation, or nearly as the linear `contraction` would."""
    linear = (contraction <= 1 - SMALL) & (after <= contraction ** (1 - SAME_RATE) * before)
    return (before <= SMALL) & (before > 0) & ((after <= NEARER * before) | linear)


def excess(multipliers: Array) -> tuple[Lanes, Lanes]:
    """The spectral radius, and how far a multiplier is outside the unit circle beyond its error."""
    size = jnp.sqrt(multipliers.real**2 + multipliers.imag**2)
    at_one = (multipliers.real - 1) ** 2 + multipliers.imag**2 <= NEAR_ONE**2
    return size.max(axis=0), (size - 1 - jnp.where(at_one, NEAR_ONE, NEUTRAL)).max(axis=0)


def growth_rates(elasticity: Tangents, start: PerState, end: PerState, fading: StateFlags) -> Array:
    """The logarithm of each fading population's growth in a lap, in the long run.

    `start` and `end` are their logarithms, and `elasticity` the derivatives of one by the other.
    One that grows with a product of rare ones has -inf, and one that others feed has +inf.
    """
    elasticity = jnp.where(fading & fading[:, None] & (end > -jnp.inf)[:, None], elasticity, 0)
    degree = elasticity.sum(axis=1)
    gone = ~fading | (end == -jnp.inf) | (degree > 1 + _LINEAR) & (end < start)
    logs = jnp.log(jnp.abs(elasticity)) + end[:, None] - start
    logs = jnp.where(gone[:, None] | (elasticity == 0), -jnp.inf, logs)

    def together() -> PerState:
        def squared(_: Array, logs: Array) -> Array:
            return jax.nn.logsumexp(logs[:, :, None] + logs, axis=1)

        return lax.fori_loop(0, _SQUARINGS, squared, logs).max(axis=1) / 2.0**_SQUARINGS

    others = (jnp.abs(elasticity) > ROUNDED) & ~np.eye(len(start), dtype=bool)[..., None]
    coupled, alone = others.any(axis=(0, 1)), end - start
    rates = platforms.switch(
        coupled.any(), [lambda: alone, lambda: jnp.where(coupled, together(), alone)]
    )
    return jnp.where(gone, -jnp.inf, jnp.where(jnp.abs(degree - 1) <= _LINEAR, rates, jnp.inf))


def is_dormant(system: Map, z: Point, size: PerState) -> StateFlags:
    """The populations that are rare at this point only, as where one year class excludes others."""
    return system.populations & (z.y > 0) & (system.states(z) < RARE * size)


def on_face(system: Map, track: Track) -> Point:
    """The cell's point with its fading populations at a trace, and its tallies at zero."""
    y, whole = track.point
    if track.fading is not None and whole is not None:
        top = jnp.where(track.fading, whole, -jnp.inf).max(axis=0)
        whole = jnp.where(track.fading, TRACE + jnp.maximum(whole - top, -_TRACES), whole)
        y = jnp.where(track.fading & (y == 0), 1, y)
    return Point(jnp.where(system.tallies, 0, y), whole)


def units(system: Map, track: Track, size: PerState) -> PerState:
    """What the coordinates of the cell's point are relative to."""
    unit = jnp.maximum(size, FLOOR * track.peak)
    unit = jnp.where(system.angles | (unit == 0), 1, unit)
    return jnp.where(system.populations & (track.point.y > 0), track.point.y, unit)


def weights(system: Map, track: Track, unit: PerState) -> PerState:
    """Those of the states that must return."""
    return jnp.where(system.tallies | track.faders, 0, 1 / unit)


def shoot(system: Map, inputs: Inputs, track: Track, trial: Trial) -> Cycle:
    """Close a near return, and describe the cycle."""
    p, period, own = inputs.params, trial.period, on_face(system, track)
    unit = units(system, track, trial.size)
    weight = weights(system, track, unit)
    fixed = (weight == 0) | system.populations & (own.y == 0)
    identity = np.eye(system.n)[..., None]

    def linearise(state: tuple[PerState, PerState, Lanes]) -> Equations:
        start = own._replace(y=state[0])
        end, tangents = loops.lap(system, p, start, period)
        matrix = _at_start(system, end, start, tangents)
        return Equations(system.offset(end, start), matrix - identity, unit, fixed, SHIFT)

    def move(
        state: tuple[PerState, PerState, Lanes], equations: Equations, step: platforms.Array
    ) -> tuple[tuple[PerState, PerState, Lanes], Array, Array]:
        y, first, last = state
        closed = jnp.where(fixed, 0, weight * jnp.abs(equations.value)).max(axis=0) <= RESIDUAL
        length = jnp.abs(step).max(axis=0)
        y = jnp.where(closed, y, y + unit * step)
        converged = closed | (length <= CONVERGED)
        first = jnp.where(last == jnp.inf, equations.value, first)
        # A state that tends to zero is about one unit away, and near a root the steps shrink.
        return (y, first, length), converged, ~converged & (length >= jnp.minimum(last, 2))

    (y, first, _), converged = newton(
        linearise, move, (own.y, 0 * unit, jnp.inf + period), NEWTON_STEPS
    )
    converged = (trial.gap == 0) | converged
    root = own._replace(y=jnp.where(trial.gap == 0, own.y, y))
    period = jnp.where(converged, period, 1)
    end, tangents = loops.lap(system, p, root, period)

    absent = system.populations & (root.y == 0) & (trial.size == 0)
    kept = (weight > 0) & ~absent
    matrix = jnp.where(kept & kept[:, None], _at_start(system, end, root, tangents), 0)
    radius, outside = excess(eigenvalues(matrix * unit / unit[:, None]))
    # Near a multiplier of one, as at a flip of half the period, the root is that much less exact.
    error = jnp.clip(RESIDUAL / jnp.abs(1 - radius), CONVERGED / 10, CLOSED)
    scale = jnp.where(~system.populations & (jnp.abs(root.y) < SMALL * unit), track.peak, unit)
    scale = jnp.where(system.angles, 1, jnp.maximum(scale, unit))
    tour = loops.tour(system, p, root, period, jnp.where(weight > 0, 1 / scale, 0), error)

    growth = jnp.full_like(unit, -jnp.inf)
    if track.fading is not None:
        elasticity = tangents * root.y / end.y[:, None]
        logs = system.position(root), system.position(end)
        growth = growth_rates(elasticity, *logs, track.fading) / period
    low, high, total = (x[: system.n] for x in tour.sums)
    survives = ~(track.faders & (high <= FAINT)) & ~(absent & (high == 0))
    waits = survives & is_dormant(system, track.point, trial.size)
    rare = (~track.faders | waits | (trial.size <= RARE * track.peak)).all(axis=0)
    offset = jnp.where(fixed, 0, own.y - root.y)
    unexplained = jnp.where(fixed, 0, first + offset - (matrix * offset).sum(axis=1))
    evidence = Evidence(
        converged,
        radius,
        outside,
        jnp.where(weight > 0, weight * jnp.abs(first), 0).max(axis=0),
        (weight * jnp.abs(offset)).max(axis=0),
        (jnp.abs(offset) / scale).max(axis=0),
        (weight * jnp.abs(unexplained)).max(axis=0),
        rare,
        growth.max(axis=0),
    )

    if track.fading is not None:
        low = jnp.where(track.fading, 0, low)
    mean, drift, counted = total / period, jnp.zeros_like(unit), jnp.ones_like(rare)
    if system.angles.any():
        turns = jnp.round((system.states(end) - system.states(root)) / TURN)
        drift = jnp.where(system.angles, TURN * turns / period, 0)
    if system.tallies.any():
        now = jnp.where(system.tallies, track.point.y, 0)
        negligible = CONVERGED * jnp.maximum(jnp.abs(now - inputs.initial), high - low)
        grows = system.tallies & (jnp.abs(end.y) > negligible)
        counted = (~system.tallies | grows | (jnp.abs(first) <= negligible)).all(axis=0)
        drift = jnp.where(grows, end.y / period, drift)
        low, high, mean = low + now, high + now, mean + now
    moves = survives & (high - low > CONVERGED * jnp.abs(high)) & (drift == 0)
    peaks = jnp.where(moves, jnp.maximum(tour.peaks, 1), 0)
    description = Description(survives, low, high, mean, drift)
    return Cycle(root, scale, tour.least, evidence, growth, peaks, counted, description)


def _at_start(system: Map, end: Point, start: Point, tangents: Tangents) -> Tangents:
    """The derivatives with the end in the start's coordinates."""
    if not system.populations.any():
        return tangents
    return tangents * jnp.asarray(system.rescaling(end, start))[:, None]
