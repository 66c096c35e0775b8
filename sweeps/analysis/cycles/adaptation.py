"""A mesh that shares out the error of a cycle equally, with as many intervals as that takes."""

from typing import NamedTuple

import numpy as np

from sweeps.analysis.cycles.collocation import Linearised, Solution, at_fixed_params
from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.field import AT_SWITCH, Field, Rows
from sweeps.analysis.cycles.polynomials import DEGREE, TO_LEGENDRE
from sweeps.steady.equations import TURN

# The last Legendre coefficient, relative to a state's range. The error within an interval is a
# tenth of it, and at the edges, in the period and in a bifurcation's place it is about its square.
TOLERANCE = 1e-5
MOST_INTERVALS = 1200
ROUNDS = 8  # of adapting and solving again
RESOLVED = 3.0  # a rate times a duration: up to this, an interval gets a mode right to 1e-7
_DELAY_GAIN = 0.1  # on the tolerance: with a delay, the edges are no more accurate than the rest
_LEAST_INTERVALS = 8
_AIM, _TOO_COARSE, _TOO_FINE = 0.85, 1.3, 0.55  # in the pieces that an interval needs
_QUIET = 0.01  # of the largest range: a state that moves less is measured by that
_STIFF = 10.0  # a decay times a duration, beyond which Gauss's rule no longer damps it well
_FOR_GROWTH = 64  # intervals at most that are spent only on resolving a fast growth
_GRADING = 1.0  # durations change by at most this much in a unit of time


class Pace(NamedTuple):
    """The modes of the equations, frozen in each interval, times its duration."""

    fastest: np.ndarray
    growth: np.ndarray  # the largest real part


def pace(linear: Linearised, states: np.ndarray) -> Pace:
    """Where all is slow, `fastest` is only a bound and `growth` is zero."""
    durations = linear.cycle.durations
    now = linear.slopes(states)[:, :: DEGREE - 1, :, 0] * durations[:, None, None, None]
    power = now @ now
    fastest = np.abs(power @ power).sum(axis=-1).max(axis=(1, 2)) ** 0.25
    growth = np.zeros(len(durations))
    if (fast := (fastest > RESOLVED) & np.isfinite(fastest)).any():
        roots = np.linalg.eigvals(now[fast])
        fastest[fast], growth[fast] = np.abs(roots).max(axis=(1, 2)), roots.real.max(axis=(1, 2))
    return Pace(fastest, np.maximum(growth, 0))


def is_stiff(fastest: np.ndarray, growth: np.ndarray) -> np.ndarray:
    return np.asarray((fastest > _STIFF) & (growth < RESOLVED))


class Need(NamedTuple):
    """How many pieces each interval should be in, and the pace there."""

    pieces: np.ndarray
    pace: Pace

    def is_met(self, cycle: Cycle) -> bool:
        fastest, growth = self.pace
        wrong = np.where(cycle.stiff, growth > 2 * RESOLVED, is_stiff(fastest / 4, 2 * growth))
        return bool(self.pieces.max() < _TOO_COARSE and not wrong.any())

    def is_exceeded(self) -> bool:
        return bool(self.pieces.mean() < _TOO_FINE)


def need_of(cycle: Cycle, own: Pace, tolerance: float = TOLERANCE) -> Need:
    field = cycle.field
    if field.discrete:
        return Need(np.ones(len(cycle.durations)), Pace(*np.zeros((2, len(cycle.durations)))))
    tolerance *= _DELAY_GAIN if field.delayed else 1.0
    swing = np.clip(cycle.swing, _QUIET * min(cycle.amplitude, 1.0), 1.0)
    errors = np.abs(TO_LEGENDRE[-2:] @ cycle.closed) / (swing * cycle.sizes[:, :1])
    # The last coefficient may vanish by chance. The one before it is larger, but tells as much.
    before, last = errors.max(axis=-1).T
    worst = np.maximum(last, (before / 3) ** (DEGREE / (DEGREE - 1)))
    pieces = np.maximum(
        (worst / tolerance) ** (1 / DEGREE),
        _AIM * _LEAST_INTERVALS * cycle.durations / cycle.period,
    )
    # Past a saddle the orbit hardly moves, but the time that it stays depends on the growth.
    growth = own.growth / RESOLVED
    pieces = np.maximum(pieces, growth * min(1.0, _FOR_GROWTH / (growth.sum() or 1.0)))
    return Need(pieces, own)


def adapted(
    cycle: Cycle, need: Need, moves: np.ndarray | None = None
) -> tuple[Cycle, np.ndarray] | None:
    """The cycle and rows of moves on a mesh that meets the need; None if it takes too many."""
    period, middles = cycle.period, cycle.edges[:-1] + cycle.durations / 2
    times = np.concatenate([middles - period, middles, middles + period])
    wanted = np.tile(_AIM * cycle.durations / need.pieces, 3)
    # Graded, so that no layer hides at the end of a long interval.
    slant = _GRADING * times
    wanted = np.minimum(
        np.minimum.accumulate(wanted - slant) + slant,
        np.minimum.accumulate((wanted + slant)[::-1])[::-1] - slant,
    )
    knots = np.concatenate([[0.0], middles, [period]])
    logs = np.log(np.interp(knots, times, wanted))
    # Between knots the wanted duration is linear in time, so it is geometric in the count.
    rise = np.where(np.abs(np.diff(logs)) > 1e-9, np.diff(logs), 1e-9)
    counts = np.append(0, np.cumsum(np.diff(knots) * np.exp(-logs[:-1]) * rise / np.expm1(rise)))
    if not counts[-1] <= MOST_INTERVALS:
        return None
    targets = np.linspace(0, counts[-1], int(np.ceil(counts[-1] - 1e-6)) + 1)
    piece = np.searchsorted(counts[1:-1], targets)
    share = (targets - counts[piece]) / np.diff(counts)[piece]
    edges = knots[piece] + np.diff(knots)[piece] * np.expm1(share * rise[piece]) / np.expm1(
        rise[piece]
    )
    edges[-1] = period
    edges = with_switches(cycle.field, cycle.nodes[0, 0, -1], cycle.turns[-1], edges)
    old = cycle.locate((edges[1:] + edges[:-1]) / 2)[1]
    ratio = np.diff(edges) / cycle.durations[old]
    return cycle.remeshed(edges, is_stiff(*(part[old] * ratio for part in need.pace)), moves)


def with_switches(field: Field, start: float, gain: float, edges: np.ndarray) -> np.ndarray:
    """The edges, with one at each switch that the clock passes as it gains so much."""
    if not field.switches.size:
        return edges
    angles = (
        (field.switches - start) % TURN + TURN * np.arange(round(gain / TURN))[:, None]
    ).ravel()
    angles = np.sort(angles[(angles > AT_SWITCH / 2) & (angles < gain - AT_SWITCH / 2)])
    times = angles[np.diff(angles, prepend=-1) > AT_SWITCH] / gain * edges[-1]
    nearest = np.rint(np.interp(times, edges, np.arange(len(edges)))).astype(int)
    return np.union1d(np.delete(edges, nearest[nearest % (len(edges) - 1) > 0]), times)


def converged(
    guess: Cycle, free: Rows = (), tolerance: float = TOLERANCE, iterations: int = 8
) -> Solution | None:
    """The cycle at the guess's parameters, on a mesh of its own. See `at_fixed_params`."""
    for _ in range(ROUNDS):
        if (found := at_fixed_params(guess, free, iterations)) is None:
            return None
        need = need_of(found.cycle, pace(found.linear, guess.field.own), tolerance)
        if need.is_met(found.cycle):
            break
        if (finer := adapted(found.cycle, need)) is None:
            return None
        guess = finer[0]
    return found
