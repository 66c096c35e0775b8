"""First cycles: from a sampled orbit, beside a Hopf point, or beside a bifurcation of cycles."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from sweeps.analysis.cycles import floquet
from sweeps.analysis.cycles.adaptation import converged, is_stiff, pace, with_switches
from sweeps.analysis.cycles.collocation import STATE_UNIT, linearise
from sweeps.analysis.cycles.cycle import Cycle, Move
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.paths import SAME, End
from sweeps.analysis.cycles.polynomials import NODES
from sweeps.analysis.cycles.problems import Metric, Point, Problem
from sweeps.steady.equations import TURN
from sweeps.steady.system import Mask

_STRIDES = (32, 8, 2)  # samples to an interval of the first mesh, tried in turn
_ALIKE = 0.05  # relative: the collocated cycle must have the period and ranges of the samples
_FIRST_INTERVALS = 8
_OFFSETS = (5e-3, 5e-4, 5e-2, 5e-5)  # units from a singular point, tried in turn
_RARE = (1e-4, 1e-7, 1e-10)  # an invader's peak, relative to its initial value
_PATIENT = 24  # of Newton's steps, from a poor guess or beside a singular point


class Start(NamedTuple):
    """A point from which to trace a branch, and the first step."""

    point: Point
    born: End | None = None  # just behind it
    step: float = 0.2


def from_samples(
    field: Field,
    params: np.ndarray,
    times: np.ndarray,
    states: Float[np.ndarray, "times n"],
) -> Cycle | None:
    """The cycle near an orbit that is sampled over one period; None if there is none.

    The samples include both ends, and should be dense where the orbit is fast. A map's are its
    steps. Its period is the least.
    """
    values, period = field.coordinates(states), times[-1] - times[0]
    if field.forced:
        laps = max(round(period / field.forcing_period(params)), 1)
        clock = TURN * (times[0] / field.forcing_period(params) % 1)
        values = np.column_stack([values, clock + TURN * laps * (times - times[0]) / period])
    times = times - times[0]
    if field.discrete:
        count, none = len(times) - 1, np.zeros(values.shape[1])
        guess = Cycle(field, params, values[:-1, None], np.ones(count), none, np.zeros(count, bool))
        return _like(guess)
    values[:, field.angle] = np.unwrap(values[:, field.angle], axis=0)
    turns = TURN * np.rint((values[-1] - values[0]) / TURN) * field.angle
    orbit = PchipInterpolator(
        times, values - np.outer(times / period, values[-1] - values[0] - turns)
    )
    for stride in _STRIDES:
        edges = with_switches(field, values[0, -1], turns[-1], np.append(times[:-1:stride], period))
        durations = np.diff(edges)
        nodes = orbit(edges[:-1, None] + durations[:, None] * NODES[:-1])
        guess = Cycle(field, params, nodes, durations, turns, np.zeros(len(durations), bool))
        guess = replace(guess, stiff=is_stiff(*pace(linearise(guess), field.own)))
        if cycle := _like(guess):
            return cycle
    return None


def _like(guess: Cycle) -> Cycle | None:
    """The solution near a guess, unless Newton's method has gone off to another."""
    if (found := converged(guess, iterations=_PATIENT)) is None:
        return None
    cycle = found.cycle
    gaps = np.abs(cycle.swing - guess.swing) - _ALIKE * guess.swing.max()
    return (
        least(cycle)
        if max(gaps.max(), abs(cycle.period / guess.period - 1) - _ALIKE) <= SAME
        else None
    )


def least(cycle: Cycle) -> Cycle:
    """The cycle run through only once, if it is run through twice."""
    repeats = np.abs(cycle.half_difference).max() < SAME * min(cycle.amplitude, 1.0)
    return (halved(cycle) if repeats else None) or cycle


def halved(cycle: Cycle) -> Cycle | None:
    """The cycle of half the period, from one that nearly repeats itself."""
    found = converged(cycle.halved(), iterations=_PATIENT) if cycle.may_halve else None
    return None if found is None else least(found.cycle)


def without(cycle: Cycle, lost: np.ndarray) -> Cycle | None:
    """The cycle on the face from which these unknowns, which are rare, are absent."""
    present = cycle.field.present.copy()
    present[cycle.field.own[lost]] = False
    field, nodes = cycle.field.on(present), cycle.nodes[..., ~lost]
    if not len(field.own):
        return None
    guess = replace(cycle, field=field, nodes=nodes, turns=cycle.turns[~lost])
    found = converged(guess, iterations=_PATIENT)
    return None if found is None or found.cycle.amplitude < SAME else found.cycle


def at_cycle(problem: Problem, cycle: Cycle) -> Start | None:
    """From a regular solution, in both directions."""
    along = cycle.move(np.zeros(1), 0.0, problem.box.unit(cycle))
    point = problem.correct(cycle, along[None], 0)
    return None if point is None else Start(point)


def at_hopf(
    problem: Problem, field: Field, params: np.ndarray, state: np.ndarray, omega: float
) -> Start | None:
    """From the small oscillation that the linearisation gives."""
    rest, delays = field.coordinates(state[None]), np.append(0.0, params[field.delay_rows])
    slopes = field.jet(rest.repeat(len(delays), axis=0), params).by_state[field.own][..., field.own]
    matrix = 1j * omega * np.eye(len(field.own)) - np.exp(-1j * omega * delays) @ slopes
    if not np.isfinite(matrix).all():
        return None
    mode = np.linalg.svd(matrix)[2][-1].conj()
    phases = TURN * (np.arange(_FIRST_INTERVALS)[:, None] + NODES[:-1]) / _FIRST_INTERVALS
    wave = (np.exp(1j * phases)[..., None] * mode).real
    durations = np.full(_FIRST_INTERVALS, TURN / omega / _FIRST_INTERVALS)
    still = Cycle(field, params, rest + 0 * wave, durations, 0 * rest[0], durations < 0)
    still = replace(still, stiff=is_stiff(*pace(linearise(still), field.own)))
    return _beside(problem, still, still.move(wave, 0.0, np.zeros(1)), End.HOPF)


def at_doubling(problem: Problem, point: Point) -> Start | None:
    nodes, stretch, values = point.cycle.split(point.tangent)
    twice = point.cycle.doubled()
    tangent = twice.move(np.tile(nodes, (2, 1, 1)), np.tile(stretch, 2), values)
    across = _across(problem, twice, tangent)
    return None if across is None else _beside(problem, twice, across, End.HALVED)


def at_fixed_doubling(
    problem: Problem, field: Field, params: np.ndarray, state: np.ndarray
) -> Start | None:
    """From a map's fixed point with a multiplier of -1."""
    rest = field.coordinates(state[None])[None]
    fixed = Cycle(field, params, rest, np.ones(1), 0 * rest[0, 0], np.zeros(1, bool))
    start = at_cycle(problem, fixed)
    return None if start is None else at_doubling(problem, start.point)


def at_branching(problem: Problem, point: Point) -> list[Start | None]:
    """Both halves of the branch that crosses this one."""
    if (across := _across(problem, point.cycle, point.tangent)) is None:
        return [None]
    return [_beside(problem, point.cycle, side * across, End.BRANCHED) for side in (1, -1)]


def at_junction(problem: Problem, point: Point) -> Start | None:
    """The branch that goes straight on where this one, the side of a pitchfork, turns."""
    across = _across(problem, point.cycle, point.tangent)
    return None if across is None else _beside(problem, point.cycle, across, None, (0.1, 0.02))


def at_invasion(problem: Problem, point: Point, group: int) -> Start | None:
    """With the invader, and those that it feeds, rare but present."""
    field = point.cycle.field
    invaded = field.present.copy()
    invaded[field.invaders[group]] = True
    system = replace(field.system, params=point.cycle.params)
    fewest, most = system.closure(invaded), system.reach(invaded)
    start = _invaded(problem, point.cycle, fewest)
    return start if start or (fewest == most).all() else _invaded(problem, point.cycle, most)


def _invaded(problem: Problem, resident: Cycle, present: Mask) -> Start | None:
    old, field = resident.field, resident.field.on(present)
    is_new = ~np.isin(field.own, old.own)
    try:
        resident, profile = floquet.invader_profile(linearise(resident), field.own[is_new])
    except np.linalg.LinAlgError:
        return None
    nodes, turns = np.zeros((*resident.nodes.shape[:2], len(is_new))), np.zeros(len(is_new))
    nodes[..., ~is_new], turns[~is_new] = resident.nodes, resident.turns
    for rare in _RARE:
        nodes[..., is_new] = profile - profile.max() + np.log(rare)
        guess = replace(resident, field=field, nodes=nodes, turns=turns)
        rising = guess.move(STATE_UNIT * is_new, 0.0, np.zeros(1))
        point = problem.correct(guess, rising[None], iterations=_PATIENT)
        if point is not None and _is_near(guess, point, 0.1):
            return Start(point, End.VANISHED, 1.0)
    return None


def _across(problem: Problem, cycle: Cycle, tangent: Move) -> Move | None:
    """The other null vector at a singular point, by one step of inverse iteration."""
    cycle = cycle.moved(SAME**2 * tangent, problem.box.rows)  # it may be singular to the last bit
    linear, metric = linearise(cycle, problem.box.rows), Metric(cycle, problem.box)
    kick = np.random.default_rng(0).normal(size=linear.residual.shape)
    try:
        move = replace(linear, residual=kick).solve((tangent * metric.weights)[None])[0]
    except np.linalg.LinAlgError:
        return None
    return move if np.isfinite(move).all() else None


def _beside(
    problem: Problem,
    cycle: Cycle,
    direction: Move,
    born: End | None,
    offsets: Iterable[float] = _OFFSETS,
) -> Start | None:
    direction = direction / Metric(cycle, problem.box).length(direction)
    for offset in offsets:
        guess = cycle.moved(offset * direction, problem.box.rows)
        point = problem.correct(guess, direction[None], iterations=_PATIENT)
        if point is not None and _is_near(guess, point, max(4 * offset, 0.1)):
            return Start(point, born, offset)
    return None


def _is_near(guess: Cycle, point: Point, units: float) -> bool:
    return point.metric.length(guess.way_to(point.cycle, point.box.rows)) < units
