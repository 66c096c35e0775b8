"""Fixed points and cycles, by Newton's method on the iterated map and by its multipliers.

Returns are tried from the earliest, each nearer than the last, so a fixed point has its turn before
the alternating approach to it can pass for a cycle. Populations that may be dying out are held at a
tiny density, where their growth over a period is their invasion rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend import namespaces
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.maps import records
from sweeps.classify.maps.records import MapInputs, MapProgress
from sweeps.classify.thresholds import (
    CLOSED_GAP,
    LINEAR_RANGE,
    ROUNDING,
    SAME_RATE,
    SIGNED_FLOOR,
    UNFED_SIZE,
    ZERO_SHARE,
)
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import Jacobians
from sweeps.integrate.maps.system import ROUNDOFF, TWO_PI, Map, MapParams, MapPoint
from sweeps.labels import Reason
from sweeps.numerics.newton import NewtonEquations, newton
from sweeps.numerics.spectrum import eigenvalues

MAX_CORRECTIONS = 32  # steps of Newton's method; a triple root, as on a bifurcation, takes about 20
MAX_CORRECTION_LENGTH = 2  # in units of the states: one that tends to zero is about one unit away
MAX_CYCLE_RESIDUAL = 1e-14  # relative, of a cycle that is closed: the rounding of a few iterates
MIN_ROOT_ERROR = ROUNDING / 10  # relative: points of a cycle this close are one, however stable
JACOBIAN_SHIFT = 1e-10  # keeps Newton's method on the level set of a conserved quantity
MULTIPLIER_ERROR_AT_ONE = 1e-6  # above `ROUNDING`, since a multiple root has only half its digits
MAX_APPROACH_RATIO = 0.85  # of distances as the time doubles; on a bifurcation it is 0.71 or less
HELD_LOG2_DENSITY = -400.0  # of the commonest fading population: its square is still a float
MAX_HELD_LOG2_RATIO = 100.0  # between fading populations, so that the rarest is a float too
DEGREE_ERROR = 1e-3  # growth whose degree in the rare populations is this near 1 is linear
NUM_SQUARINGS = 40  # of a matrix, after which its growth rate is exact to twelve digits


class NearReturn(NamedTuple):
    """A return of an orbit to near its current point, which may be that of a cycle."""

    period: Lanes
    gap: Lanes  # by which it misses, relatively
    size: PerState  # the magnitude of each state over the next few iterates


class CycleEvidence(NamedTuple):
    """What Newton's method shows about a cycle. Distances are relative to the states' sizes."""

    converged: Flags
    spectral_radius: Lanes
    instability: Lanes  # the farthest that a multiplier is outside the unit circle, less its error
    gap: Lanes  # by which the orbit itself fails to close after one period
    distance: Lanes  # from the orbit to the cycle
    coarse_distance: Lanes  # in which a state that tends to zero is measured against its peak
    nonlinearity: Lanes  # the part of `gap` that the linearised map does not explain
    fading_are_rare: Flags
    invasion_rate: Lanes  # the highest growth rate of a fading population


class MapCycle(NamedTuple):
    """A fixed point of the iterated map."""

    point: MapPoint
    scale: PerState  # the units of `coarse_distance`
    least_period: Lanes
    evidence: CycleEvidence
    growth: PerState  # per iterate, of the fading populations
    peaks: PerState  # maxima of each state in a period
    tallies_known: Flags  # whether each tally is known either to drift or to stay
    summary: records.MapAttractor


def reason_for(evidence: CycleEvidence) -> Array:
    """Why the cycle is the cell's attractor, or `MISSING` if that is not yet shown."""
    margin = 1 - evidence.spectral_radius
    linear = evidence.nonlinearity <= SAME_RATE * margin * evidence.distance
    near = (evidence.coarse_distance <= CLOSED_GAP) & linear
    reached = (evidence.distance <= ROUNDING) | near
    uninvaded = evidence.fading_are_rare & (evidence.invasion_rate < 0)
    holds = evidence.converged & uninvaded & (evidence.instability <= 0)
    neutral = jnp.where(evidence.gap <= ROUNDOFF, Reason.NEUTRAL, Reason.MISSING)
    stable = jnp.where(reached, Reason.STABLE_MULTIPLIERS, Reason.MISSING)
    return jnp.where(holds, jnp.where(margin > ROUNDING, stable, neutral), Reason.MISSING)


def is_near_stable_cycle(evidence: CycleEvidence) -> Flags:
    """Whether the orbit is near the cycle, which without the fading populations does not repel."""
    near = evidence.coarse_distance <= LINEAR_RANGE
    return evidence.converged & (evidence.instability <= 0) & near


def may_attract(evidence: CycleEvidence) -> Flags:
    """Whether the orbit is near a cycle that does not repel, and that no population can invade."""
    return is_near_stable_cycle(evidence) & (evidence.invasion_rate <= ROUNDING)


def is_approaching(before: Lanes, after: Lanes, contraction: Lanes) -> Flags:
    """Whether a distance fell as on a bifurcation, or nearly as the linear `contraction` would."""
    linear = (contraction <= 1 - LINEAR_RANGE) & (after <= contraction ** (1 - SAME_RATE) * before)
    fell = (after <= MAX_APPROACH_RATIO * before) | linear
    return (before <= LINEAR_RANGE) & (before > 0) & fell


def radius_and_instability(multipliers: Array) -> tuple[Lanes, Lanes]:
    """The spectral radius, and how far a multiplier is outside the unit circle beyond its error."""
    modulus = jnp.sqrt(multipliers.real**2 + multipliers.imag**2)
    at_one = (multipliers.real - 1) ** 2 + multipliers.imag**2 <= MULTIPLIER_ERROR_AT_ONE**2
    error = jnp.where(at_one, MULTIPLIER_ERROR_AT_ONE, ROUNDING)
    return modulus.max(axis=0), (modulus - 1 - error).max(axis=0)


def growth_rates(elasticity: Jacobians, start: Array, end: Array, fading: StateFlags) -> PerState:
    """The logarithm of each fading population's growth in a period, in the long run.

    `start` and `end` are their logarithms, and `elasticity` is the derivative of `end` by `start`.
    One that grows with a product of rare ones has -inf, and one that others feed has +inf. Those
    that feed one another, as age classes do, grow with the powers of their projection matrix.
    """
    elasticity = jnp.where(fading & fading[:, None] & (end > -jnp.inf)[:, None], elasticity, 0)
    degree = elasticity.sum(axis=1)
    vanishes = ~fading | (end == -jnp.inf) | (degree > 1 + DEGREE_ERROR) & (end < start)
    log_matrix = jnp.log(jnp.abs(elasticity)) + end[:, None] - start
    log_matrix = jnp.where(vanishes[:, None] | (elasticity == 0), -jnp.inf, log_matrix)

    def joint_rates() -> PerState:
        def square(_: Array, logs: Array) -> Array:
            return jax.nn.logsumexp(logs[:, :, None] + logs, axis=1)

        return lax.fori_loop(0, NUM_SQUARINGS, square, log_matrix).max(axis=1) / 2.0**NUM_SQUARINGS

    off_diagonal = (jnp.abs(elasticity) > ROUNDOFF) & ~np.eye(len(start), dtype=bool)[..., None]
    coupled, alone = off_diagonal.any(axis=(0, 1)), end - start
    branches = [lambda: alone, lambda: jnp.where(coupled, joint_rates(), alone)]
    rates = namespaces.switch(coupled.any(), branches)
    linear = jnp.abs(degree - 1) <= DEGREE_ERROR
    return jnp.where(vanishes, -jnp.inf, jnp.where(linear, rates, jnp.inf))


def is_dormant(system: Map, z: MapPoint, size: PerState) -> StateFlags:
    """The populations that are rare at this point only, as where one year class excludes others."""
    return system.populations & (z.y > 0) & (system.states(z) < ZERO_SHARE * size)


def point_on_face(system: Map, progress: MapProgress) -> MapPoint:
    """The cell's point with its fading populations at a tiny density, and its tallies at zero."""
    (y, whole), fading = progress.point, progress.fading
    if system.populations.any() and whole is not None:
        below_top = whole - jnp.where(fading, whole, -jnp.inf).max(axis=0)
        held = HELD_LOG2_DENSITY + jnp.maximum(below_top, -MAX_HELD_LOG2_RATIO)
        y, whole = jnp.where(fading & (y == 0), 1, y), jnp.where(fading, held, whole)
    return MapPoint(jnp.where(system.tallies, 0, y), whole)


def units(system: Map, progress: MapProgress, size: PerState) -> PerState:
    """The unit in which each coordinate of the cell's point is measured."""
    unit = jnp.maximum(size, SIGNED_FLOOR * progress.peak)
    unit = jnp.where(system.angles | (unit == 0), 1, unit)
    return jnp.where(system.populations & (progress.point.y > 0), progress.point.y, unit)


def weights(system: Map, progress: MapProgress, unit: PerState) -> PerState:
    """The weights of the states in a distance. Tallies and fading populations need not return."""
    return jnp.where(system.tallies | progress.fading, 0, 1 / unit)


def find_cycle(system: Map, inputs: MapInputs, progress: MapProgress, near: NearReturn) -> MapCycle:
    """Close a near return by Newton's method, and describe the cycle and its stability."""
    p, start, fading = inputs.params, point_on_face(system, progress), progress.fading
    unit = units(system, progress, near.size)
    weight = weights(system, progress, unit)
    frozen = (weight == 0) | system.populations & (start.y == 0)
    root, gap, converged = _correct(system, p, start, near, unit, frozen)
    period = jnp.where(converged, near.period, 1)
    end, jacobian = loops.monodromy(system, p, root, period)

    absent = system.populations & (root.y == 0) & (near.size == 0)
    on_face = (weight > 0) & ~absent
    matrix = jnp.where(on_face & on_face[:, None], _rescaled(system, end, root, jacobian), 0)
    radius, instability = radius_and_instability(eigenvalues(matrix * unit / unit[:, None]))
    # Near a multiplier of one, as at a flip of half the period, the root is that much less exact.
    error = jnp.clip(MAX_CYCLE_RESIDUAL / jnp.abs(1 - radius), MIN_ROOT_ERROR, CLOSED_GAP)
    tends_to_zero = ~system.populations & (jnp.abs(root.y) < LINEAR_RANGE * unit)
    scale = jnp.where(tends_to_zero, progress.peak, unit)
    scale = jnp.where(system.angles, 1, jnp.maximum(scale, unit))
    coarse_weight = jnp.where(weight > 0, 1 / scale, 0)
    extent, least_period = loops.trace_cycle(system, p, root, period, coarse_weight, error)
    low, high, total, peaks = (rows[: system.n] for rows in extent)

    growth = jnp.full_like(unit, -jnp.inf)
    if system.populations.any():
        elasticity = jacobian * root.y / end.y[:, None]
        logs = system.position(root), system.position(end)
        growth = growth_rates(elasticity, *logs, fading) / period
        low = jnp.where(fading, 0, low)
    survives = ~(fading & (high <= UNFED_SIZE)) & ~(absent & (high == 0))
    dormant = survives & is_dormant(system, progress.point, near.size)
    rare = near.size <= ZERO_SHARE * progress.peak
    offset = jnp.where(frozen, 0, start.y - root.y)
    unexplained = jnp.where(frozen, 0, gap + offset - (matrix * offset).sum(axis=1))
    evidence = CycleEvidence(
        converged=converged,
        spectral_radius=radius,
        instability=instability,
        gap=jnp.where(weight > 0, weight * jnp.abs(gap), 0).max(axis=0),
        distance=(weight * jnp.abs(offset)).max(axis=0),
        coarse_distance=(jnp.abs(offset) / scale).max(axis=0),
        nonlinearity=(weight * jnp.abs(unexplained)).max(axis=0),
        fading_are_rare=(~fading | dormant | rare).all(axis=0),
        invasion_rate=growth.max(axis=0),
    )

    mean, drift, tallies_known = total / period, jnp.zeros_like(unit), jnp.ones_like(converged)
    if system.angles.any():
        turns = jnp.round((system.states(end) - system.states(root)) / TWO_PI)
        drift = jnp.where(system.angles, TWO_PI * turns / period, 0)
    if system.tallies.any():  # they began the period at zero, so `end` has their gain
        so_far = jnp.where(system.tallies, progress.point.y, 0)
        negligible = ROUNDING * jnp.maximum(jnp.abs(so_far - inputs.initial), high - low)
        grows = system.tallies & (jnp.abs(end.y) > negligible)
        tallies_known = (~system.tallies | grows | (jnp.abs(gap) <= negligible)).all(axis=0)
        drift = jnp.where(grows, end.y / period, drift)
        low, high, mean = low + so_far, high + so_far, mean + so_far
    oscillates = survives & (high - low > ROUNDING * jnp.abs(high)) & (drift == 0)
    return MapCycle(
        point=root,
        scale=scale,
        least_period=least_period,
        evidence=evidence,
        growth=growth,
        peaks=jnp.where(oscillates, jnp.maximum(peaks, 1), 0),
        tallies_known=tallies_known,
        summary=records.MapAttractor(survives=survives, low=low, high=high, mean=mean, drift=drift),
    )


def _correct(
    system: Map, p: MapParams, start: MapPoint, near: NearReturn, unit: PerState, frozen: StateFlags
) -> tuple[MapPoint, PerState, Flags]:
    """Solve F^period(z) = z. Return the root, the residual at `start`, and whether it converged."""
    identity = np.eye(system.n)[..., None]

    def linearise(state: tuple[PerState, PerState, Lanes]) -> NewtonEquations:
        z = start._replace(y=state[0])
        end, jacobian = loops.monodromy(system, p, z, near.period)
        matrix = _rescaled(system, end, z, jacobian) - identity
        return NewtonEquations(system.offset(end, z), matrix, unit, frozen, JACOBIAN_SHIFT)

    def update(state: tuple, equations: NewtonEquations, step: namespaces.Array) -> tuple:
        y, first_residual, last_length = state
        residual = jnp.where(frozen, 0, 1 / unit * jnp.abs(equations.value)).max(axis=0)
        closed, length = residual <= MAX_CYCLE_RESIDUAL, jnp.abs(step).max(axis=0)
        converged = closed | (length <= ROUNDING)  # it leaves an error of about its square
        # Near a root the steps shrink.
        failed = ~converged & (length >= jnp.minimum(last_length, MAX_CORRECTION_LENGTH))
        first_residual = jnp.where(last_length == jnp.inf, equations.value, first_residual)
        return (jnp.where(closed, y, y + unit * step), first_residual, length), converged, failed

    state = start.y, jnp.zeros_like(unit), jnp.full_like(near.period, jnp.inf)
    (y, first_residual, _), converged = newton(linearise, update, state, MAX_CORRECTIONS)
    exact = near.gap == 0
    return start._replace(y=jnp.where(exact, start.y, y)), first_residual, exact | converged


def _rescaled(system: Map, end: MapPoint, start: MapPoint, jacobian: Jacobians) -> Jacobians:
    """The derivatives of `end` by `start`, with both in the coordinates of `start`."""
    if not system.populations.any():
        return jacobian
    return jacobian * jnp.asarray(system.rescaling(end, start))[:, None]
