"""First cycles: from a sampled orbit, beside a Hopf point, or beside a bifurcation of cycles."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.cycles import floquet
from sweeps.analysis.continuation.cycles.adaptation import local_rates, solve_cycle, with_switches
from sweeps.analysis.continuation.cycles.collocation import STATE_UNIT, linearise
from sweeps.analysis.continuation.cycles.cycle import SAME_CYCLE, Cycle, CycleMove
from sweeps.analysis.continuation.cycles.field import CycleField
from sweeps.analysis.continuation.cycles.paths import CycleEnd, PathEnd
from sweeps.analysis.continuation.cycles.polynomials import LOBATTO
from sweeps.analysis.continuation.cycles.problems import CyclePoint, CycleProblem, Metric
from sweeps.analysis.continuation.cycles.tracing import BranchStart
from sweeps.steady.equations import TURN
from sweeps.steady.system import StateMask

_SAMPLES_PER_INTERVAL = (32, 8, 2)  # of the first mesh, tried in turn
_MATCHES_SAMPLES = 0.05  # relative: the cycle must have the period and the ranges of its samples
_HOPF_INTERVALS = 8
_SWITCH_STEPS = (5e-3, 5e-4, 5e-2, 5e-5)  # units from a singular point, tried in turn
_INVADER_PEAKS = (1e-4, 1e-7, 1e-10)  # relative to its initial value, tried in turn
_START_ITERATIONS = 24  # of Newton's method, from a poor guess or beside a singular point


def from_samples(
    field: CycleField, params: np.ndarray, times: np.ndarray, states: Float[np.ndarray, "times n"]
) -> Cycle | None:
    """The cycle, with its least period, near an orbit that is sampled over one period, or None.

    The samples include both ends, and should be dense where the orbit is fast. A map's samples are
    its steps.
    """
    values, period = field.coordinates(states), times[-1] - times[0]
    if field.forced:
        forcing_periods = max(round(period / field.forcing_period(params)), 1)
        clock = TURN * (times[0] / field.forcing_period(params) % 1)
        clock += TURN * forcing_periods * (times - times[0]) / period
        values = np.column_stack([values, clock])
    times = times - times[0]
    if field.discrete:
        return _solve_near(Cycle.guess(field, params, values[:-1, None], np.ones(len(times) - 1)))
    values[:, field.angle] = np.unwrap(values[:, field.angle], axis=0)
    turns = TURN * np.rint((values[-1] - values[0]) / TURN) * field.angle
    closing_gap = values[-1] - values[0] - turns
    orbit = PchipInterpolator(times, values - np.outer(times / period, closing_gap))
    for stride in _SAMPLES_PER_INTERVAL:
        mesh = with_switches(field, values[0, -1], turns[-1], np.append(times[:-1:stride], period))
        durations = np.diff(mesh)
        nodes = orbit(mesh[:-1, None] + durations[:, None] * LOBATTO[:-1])
        guess = replace(Cycle.guess(field, params, nodes, durations), turns=turns)
        if cycle := _solve_near(_mark_stiff(guess)):
            return cycle
    return None


def _mark_stiff(guess: Cycle) -> Cycle:
    return replace(guess, stiff=local_rates(linearise(guess), guess.field.unknowns).stiff)


def _solve_near(guess: Cycle) -> Cycle | None:
    """The cycle near a guess; None if Newton's method fails or goes off to another."""
    if (solution := solve_cycle(guess, iterations=_START_ITERATIONS)) is None:
        return None
    cycle = solution.cycle
    range_error = np.abs(cycle.amplitudes - guess.amplitudes).max()
    range_excess = range_error - _MATCHES_SAMPLES * guess.amplitude
    period_excess = abs(cycle.period / guess.period - 1) - _MATCHES_SAMPLES
    return _with_least_period(cycle) if max(range_excess, period_excess) <= SAME_CYCLE else None


def _with_least_period(cycle: Cycle) -> Cycle:
    repeats = np.abs(cycle.half_period_gap).max() < SAME_CYCLE * min(cycle.amplitude, 1.0)
    return (solve_halved(cycle) if repeats else None) or cycle


def solve_halved(cycle: Cycle) -> Cycle | None:
    """The cycle of half the period, from one that nearly repeats itself."""
    half = solve_cycle(cycle.halved(), iterations=_START_ITERATIONS) if cycle.may_halve else None
    return None if half is None else _with_least_period(half.cycle)


def solve_without(cycle: Cycle, rare: np.ndarray) -> Cycle | None:
    """The cycle on the face from which the coordinates that are `rare` are absent."""
    present = cycle.field.present.copy()
    present[cycle.field.unknowns[rare]] = False
    field = cycle.field.on(present)
    if not len(field.unknowns):
        return None
    guess = replace(cycle, field=field, nodes=cycle.nodes[..., ~rare], turns=cycle.turns[~rare])
    solution = solve_cycle(guess, iterations=_START_ITERATIONS)
    return None if solution is None or solution.cycle.amplitude < SAME_CYCLE else solution.cycle


def at_cycle(problem: CycleProblem, cycle: Cycle) -> BranchStart | None:
    """Start from a regular cycle, in both directions."""
    along_parameter = cycle.pack(0.0, 0.0, problem.free.unit(cycle))
    point = problem.solve(cycle, along_parameter[None], pinned=0)
    return None if point is None else BranchStart(point)


def at_hopf(
    problem: CycleProblem, field: CycleField, params: np.ndarray, state: np.ndarray, omega: float
) -> BranchStart | None:
    """Start from the small oscillation that the linearisation at a Hopf point gives."""
    rest, delays = field.coordinates(state[None]), np.append(0.0, params[field.delay_rows])
    jet = field.jet(rest.repeat(len(delays), axis=0), params)
    jacobians = jet.by_state[field.unknowns][..., field.unknowns]
    identity = np.eye(len(field.unknowns))
    characteristic = 1j * omega * identity - np.exp(-1j * omega * delays) @ jacobians
    if not np.isfinite(characteristic).all():
        return None
    mode = np.linalg.svd(characteristic).Vh[-1].conj()
    phases = TURN * (np.arange(_HOPF_INTERVALS)[:, None] + LOBATTO[:-1]) / _HOPF_INTERVALS
    wave = (np.exp(1j * phases)[..., None] * mode).real
    durations = np.full(_HOPF_INTERVALS, TURN / omega / _HOPF_INTERVALS)
    constant = _mark_stiff(Cycle.guess(field, params, np.full(wave.shape, rest), durations))
    return _switch(problem, constant, constant.pack(wave, 0.0, np.zeros(1)), CycleEnd.HOPF)


def at_doubling(problem: CycleProblem, point: CyclePoint) -> BranchStart | None:
    """Start the branch of twice the period, from a period doubling of a cycle."""
    nodes, stretch, values = point.cycle.unpack(point.tangent)
    twice = point.cycle.doubled()
    tangent = twice.pack(np.tile(nodes, (2, 1, 1)), np.tile(stretch, 2), values)
    across = _second_null_vector(problem, twice, tangent)
    return None if across is None else _switch(problem, twice, across, CycleEnd.HALVED)


def at_fixed_point_doubling(
    problem: CycleProblem, field: CycleField, params: np.ndarray, state: np.ndarray
) -> BranchStart | None:
    """Start from a map's fixed point with a multiplier of -1."""
    fixed_point = Cycle.guess(field, params, field.coordinates(state[None])[None], np.ones(1))
    start = at_cycle(problem, fixed_point)
    return None if start is None else at_doubling(problem, start.point)


def at_branch_point(problem: CycleProblem, point: CyclePoint) -> list[BranchStart | None]:
    """Start both halves of the branch that crosses this one."""
    if (across := _second_null_vector(problem, point.cycle, point.tangent)) is None:
        return [None]
    return [_switch(problem, point.cycle, side * across, CycleEnd.BRANCHED) for side in (1, -1)]


def at_pitchfork(problem: CycleProblem, point: CyclePoint) -> BranchStart | None:
    """Start the branch that goes straight on where this one, the side of a pitchfork, turns."""
    across = _second_null_vector(problem, point.cycle, point.tangent)
    return None if across is None else _switch(problem, point.cycle, across, None, (0.1, 0.02))


def at_invasion(problem: CycleProblem, point: CyclePoint, group: int) -> BranchStart | None:
    """Start the branch on which a group of invaders, and those that it feeds, are present."""
    cycle, invaded = point.cycle, point.cycle.field.present.copy()
    invaded[cycle.field.invaders[group]] = True
    system = replace(cycle.field.system, params=cycle.params)
    smallest, largest = system.closure(invaded), system.reach(invaded)
    start = _invade(problem, cycle, smallest)
    return start if start or (smallest == largest).all() else _invade(problem, cycle, largest)


def _invade(problem: CycleProblem, resident: Cycle, present: StateMask) -> BranchStart | None:
    field = resident.field.on(present)
    is_new = ~np.isin(field.unknowns, resident.field.unknowns)
    try:
        resident, profile = floquet.invader_profile(linearise(resident), field.unknowns[is_new])
    except np.linalg.LinAlgError:
        return None
    nodes, turns = np.zeros((*resident.nodes.shape[:2], len(is_new))), np.zeros(len(is_new))
    nodes[..., ~is_new], turns[~is_new] = resident.nodes, resident.turns
    for peak in _INVADER_PEAKS:
        nodes[..., is_new] = profile - profile.max() + np.log(peak)
        guess = replace(resident, field=field, nodes=nodes, turns=turns)
        rising = guess.pack(STATE_UNIT * is_new, 0.0, np.zeros(1))
        if point := _correct_within(problem, guess, rising, max_distance=0.1):
            return BranchStart(point, End.VANISHED, ds=1.0)
    return None


def _second_null_vector(
    problem: CycleProblem, cycle: Cycle, tangent: CycleMove
) -> CycleMove | None:
    """The null vector normal to the tangent at a branch point, by a step of inverse iteration."""
    rows = problem.free.rows
    cycle = cycle.moved(SAME_CYCLE**2 * tangent, rows)  # it may be singular to the last bit
    linear, metric = linearise(cycle, rows), Metric(cycle, problem.free)
    noise = np.random.default_rng(0).normal(size=linear.residual.shape)
    try:
        move = replace(linear, residual=noise).solve((tangent * metric.weights)[None])[0]
    except np.linalg.LinAlgError:
        return None
    return move if np.isfinite(move).all() else None


def _switch(
    problem: CycleProblem,
    singular: Cycle,
    direction: CycleMove,
    born_at: PathEnd | None,
    steps: Iterable[float] = _SWITCH_STEPS,
) -> BranchStart | None:
    """Step from a singular point onto the branch that leaves it in this direction."""
    direction = direction / Metric(singular, problem.free).max_norm(direction)
    for ds in steps:
        guess = singular.moved(ds * direction, problem.free.rows)
        if point := _correct_within(problem, guess, direction, max_distance=max(4 * ds, 0.1)):
            return BranchStart(point, born_at, ds)
    return None


def _correct_within(
    problem: CycleProblem, guess: Cycle, tangent: CycleMove, max_distance: float
) -> CyclePoint | None:
    if (point := problem.solve(guess, tangent[None], iterations=_START_ITERATIONS)) is None:
        return None
    distance = point.metric.max_norm(guess.move_to(point.cycle, problem.free.rows))
    return point if distance < max_distance else None
