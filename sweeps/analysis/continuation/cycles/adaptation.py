"""Mesh adaptation: the error is equidistributed, over as many intervals as the tolerance takes."""

from typing import NamedTuple

import numpy as np

from sweeps.analysis.continuation.cycles import collocation
from sweeps.analysis.continuation.cycles.collocation import CycleSolution, Linearised, newton
from sweeps.analysis.continuation.cycles.cycle import Cycle
from sweeps.analysis.continuation.cycles.field import SWITCH_OFFSET, CycleField, ParamRows
from sweeps.analysis.continuation.cycles.polynomials import DEGREE, TO_LEGENDRE
from sweeps.steady.equations import TURN

# The last Legendre coefficient, relative to a state's range. The error within an interval is a
# tenth of it. At mesh points, in the period and in a bifurcation's place it is about its square.
MESH_TOL = 1e-5
MAX_INTERVALS = 1200
MAX_ADAPTATIONS = 8
RESOLVED_RATE = 3.0  # times a duration: up to this, an interval gets a mode right to 1e-7
_STIFF_RATE = 10.0  # times a duration: beyond this, Gauss's rule no longer damps a decay well
_DELAY_TOL_FACTOR = 0.1  # with a delay, the mesh points are no more accurate than the rest
_MIN_INTERVALS = 8
_TARGET_PIECES, _TOO_COARSE, _TOO_FINE = 0.85, 1.3, 0.55  # values of `MeshNeed.pieces`
_MIN_RANGE = 0.01  # of the largest range: the error of a state that moves less is relative to it
_MAX_GROWTH_INTERVALS = 64  # that are added only to resolve a fast growth
_MAX_GRADING = 1.0  # durations change by at most this much in a unit of time


class LocalRates(NamedTuple):
    """The eigenvalues of the Jacobian in each mesh interval, times the interval's duration."""

    fastest: np.ndarray  # the largest modulus
    growth: np.ndarray  # the largest real part, or zero

    @property
    def stiff(self) -> np.ndarray:
        return np.asarray((self.fastest > _STIFF_RATE) & (self.growth < RESOLVED_RATE))


def local_rates(linear: Linearised, states: np.ndarray) -> LocalRates:
    """The rates of these states. Where all is slow, `fastest` is only a bound and `growth` is 0."""
    durations = linear.cycle.durations
    at_ends = linear.jacobians(states)[:, :: DEGREE - 1, :, 0] * durations[:, None, None, None]
    square = at_ends @ at_ends
    fastest = np.abs(square @ square).sum(axis=-1).max(axis=(1, 2)) ** 0.25
    growth = np.zeros(len(durations))
    if (fast := (fastest > RESOLVED_RATE) & np.isfinite(fastest)).any():
        roots = np.linalg.eigvals(at_ends[fast])
        fastest[fast], growth[fast] = np.abs(roots).max(axis=(1, 2)), roots.real.max(axis=(1, 2))
    return LocalRates(fastest, np.maximum(growth, 0))


class MeshNeed(NamedTuple):
    """What a cycle asks of its mesh."""

    pieces: np.ndarray  # into which each interval should be cut; not whole numbers
    rates: LocalRates

    def is_met(self, cycle: Cycle) -> bool:
        """Whether each interval is short enough and, within a margin, has the right rule."""
        fastest, growth = self.rates
        needs_radau = LocalRates(fastest / 4, 2 * growth).stiff
        wrong_rule = np.where(cycle.stiff, growth > 2 * RESOLVED_RATE, needs_radau)
        return bool(self.pieces.max() < _TOO_COARSE and not wrong_rule.any())

    def allows_coarsening(self) -> bool:
        return bool(self.pieces.mean() < _TOO_FINE)


def mesh_need(cycle: Cycle, rates: LocalRates, tolerance: float = MESH_TOL) -> MeshNeed:
    """Estimate each interval's error from its last Legendre coefficients."""
    if cycle.field.discrete:
        count = len(cycle.durations)
        return MeshNeed(np.ones(count), LocalRates(np.zeros(count), np.zeros(count)))
    tolerance *= _DELAY_TOL_FACTOR if cycle.field.delayed else 1.0
    ranges = np.clip(cycle.amplitudes, _MIN_RANGE * min(cycle.amplitude, 1.0), 1.0)
    coefficients = np.abs(TO_LEGENDRE[-2:] @ cycle.all_nodes) / (ranges * cycle.node_scales[:, :1])
    # The last coefficient may vanish by chance. The one before it is larger, but tells as much.
    before_last, last = coefficients.max(axis=-1).T
    error = np.maximum(last, (before_last / 3) ** (DEGREE / (DEGREE - 1)))
    min_pieces = _TARGET_PIECES * _MIN_INTERVALS * cycle.durations / cycle.period
    pieces = np.maximum((error / tolerance) ** (1 / DEGREE), min_pieces)
    # Past a saddle the orbit hardly moves, but the time that it stays depends on the growth.
    for_growth = rates.growth / RESOLVED_RATE
    for_growth *= min(1.0, _MAX_GROWTH_INTERVALS / (for_growth.sum() or 1.0))
    return MeshNeed(np.maximum(pieces, for_growth), rates)


def adapt_mesh(
    cycle: Cycle, need: MeshNeed, moves: np.ndarray | None = None
) -> tuple[Cycle, np.ndarray] | None:
    """The cycle, and these moves, on a mesh that meets the need; None if that is too large."""
    period, middles = cycle.period, cycle.mesh[:-1] + cycle.durations / 2
    times = np.concatenate([middles - period, middles, middles + period])
    wanted = np.tile(_TARGET_PIECES * cycle.durations / need.pieces, 3)  # durations
    # The mesh is graded, so that no boundary layer hides at the end of a long interval.
    ramp = _MAX_GRADING * times
    forwards = np.minimum.accumulate(wanted - ramp) + ramp
    backwards = np.minimum.accumulate((wanted + ramp)[::-1])[::-1] - ramp
    wanted = np.minimum(forwards, backwards)
    knots = np.concatenate([[0.0], middles, [period]])
    logs, spans = np.log(np.interp(knots, times, wanted)), np.diff(knots)
    # Between knots the wanted duration is linear in time, so it is geometric in the count.
    rise = np.where(np.abs(np.diff(logs)) > 1e-9, np.diff(logs), 1e-9)
    counts = np.append(0, np.cumsum(spans * np.exp(-logs[:-1]) * rise / np.expm1(rise)))
    if not counts[-1] <= MAX_INTERVALS:
        return None
    targets = np.linspace(0, counts[-1], int(np.ceil(counts[-1] - 1e-6)) + 1)
    span = np.searchsorted(counts[1:-1], targets)
    fraction = (targets - counts[span]) / np.diff(counts)[span]
    mesh = knots[span] + spans[span] * np.expm1(fraction * rise[span]) / np.expm1(rise[span])
    mesh[-1] = period
    mesh = with_switches(cycle.field, cycle.nodes[0, 0, -1], cycle.turns[-1], mesh)
    _, old, _ = cycle.locate((mesh[1:] + mesh[:-1]) / 2)
    ratio = np.diff(mesh) / cycle.durations[old]
    rates = LocalRates(*(rate[old] * ratio for rate in need.rates))
    return cycle.remeshed(mesh, rates.stiff, moves)


def with_switches(field: CycleField, start: float, gain: float, mesh: np.ndarray) -> np.ndarray:
    """Put a mesh point on each switch of the forcing, whose clock gains `gain` from `start`."""
    if not field.switches.size:
        return mesh
    whole_turns = TURN * np.arange(round(gain / TURN))[:, None]
    angles = ((field.switches - start) % TURN + whole_turns).ravel()
    angles = np.sort(angles[(angles > SWITCH_OFFSET / 2) & (angles < gain - SWITCH_OFFSET / 2)])
    times = angles[np.diff(angles, prepend=-1) > SWITCH_OFFSET] / gain * mesh[-1]
    nearest = np.rint(np.interp(times, mesh, np.arange(len(mesh)))).astype(int)
    return np.union1d(np.delete(mesh, nearest[nearest % (len(mesh) - 1) > 0]), times)


def solve_cycle(
    guess: Cycle, by: ParamRows = (), tolerance: float = MESH_TOL, iterations: int = 8
) -> CycleSolution | None:
    """The cycle at the guess's parameters, on an adapted mesh; None if none is found.

    Its tangents are its derivatives `by` these parameters.
    """
    for _ in range(MAX_ADAPTATIONS):
        unit = collocation.step_units(guess, np.ones(len(by)))
        fixed_params = np.eye(len(by), len(unit), len(unit) - len(by))
        if (solution := newton(guess, by, fixed_params, unit, iterations)) is None:
            return None
        rates = local_rates(solution.linear, guess.field.unknowns)
        need = mesh_need(solution.cycle, rates, tolerance)
        if need.is_met(solution.cycle):
            break
        if (adapted := adapt_mesh(solution.cycle, need)) is None:
            return None
        guess, _ = adapted
    return solution
