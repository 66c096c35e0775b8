"""The search for equilibria: Newton's method from many starts on each face.

A *job* is the search of one face at one set of parameter values.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sweeps.backend.lanes import join, take
from sweeps.backend.namespaces import Array, namespace
from sweeps.cells import Cells
from sweeps.model import Model
from sweeps.steady.building import dynamics_of
from sweeps.steady.chunks import map_in_chunks
from sweeps.steady.newton_runs import MAX_RUN_STEPS, SAME_ROOT_RTOL, Runs, converge_all
from sweeps.steady.relaxation import MAYBE_LOST, SURELY_LOST, relax
from sweeps.steady.stability import ZERO_SUM_RTOL, regular_inverse, unstable_directions
from sweeps.steady.system import StateMask, States, SweptValues, System

_STARTS_AT_POINT = 96  # per face, at most, where one set of parameter values is searched
_STARTS_ALONG_AXIS = 32  # and where many are
_MIN_STARTS = 8  # or a third of it in a crowded system
_RUN_BUDGET = 4096  # shared among the faces, within those bounds
_START_DECADES = 6.0  # the widest starts lie this far either side of the initial values
_FACE_BUDGET = 1024  # every face of ten populations
_MIN_FACES = 32
_ASSEMBLY_ROUNDS = 16  # in which the faces are chosen, where there are too many for the budget
_FULL_BUDGET_STATES = 16  # with more states the budgets shrink, since a run costs as their square
_RELAX_ABOVE_STATES = 4  # with more, random starts are not enough, so one comes from `relax`
_MAX_PER_FACE = 64
_SINGULAR_RTOL = 1e-3  # singular equilibria are found less precisely, and are one within this
_FAR_FROM_INITIAL = 100.0  # equilibria this many times off the initial values get another search
_CONTINUUM_ROOTS = 3  # this many singular equilibria on one face are taken for a line or surface
_EXCLUDED = 1e-3  # of its scale: a population that a failed run drove this low is left out next

JobStates = Float[np.ndarray, "n slots jobs"]  # several states for each job; NaN in an empty slot


class Jobs(NamedTuple):
    """Faces to search, each with its parameter values and the state around which it starts."""

    values: Float[np.ndarray, "swept jobs"]
    present: Bool[np.ndarray, "n #jobs"]
    initial: Float[np.ndarray, "n #jobs"]


class Roots(NamedTuple):
    """Distinct equilibria, each with the index of the job that found it."""

    job: Int[np.ndarray, " roots"]
    state: Float[np.ndarray, "n roots"]
    singular: Bool[np.ndarray, " roots"]  # the Jacobian on its face is singular
    isolated: Bool[np.ndarray, " roots"]  # false for a point that stands for a line or surface

    def by_job(self, num_jobs: int) -> JobStates:
        job, state = take((self.job, self.state), np.argsort(self.job, kind="stable"))
        slot = np.arange(len(job)) - np.searchsorted(job, job)
        states = np.full((len(state), slot.max(initial=0) + 1, num_jobs), np.nan)
        states[:, slot, job] = state
        return states


def search(system: System) -> tuple[Roots, list[str]]:
    """The non-negative equilibria of a system that sweeps nothing, and notes on any left out."""
    (roots,), notes = search_at(system, np.empty((0, 1)), _STARTS_AT_POINT)
    return roots, notes


def search_at(
    system: System, values: np.ndarray, max_starts: int = _STARTS_ALONG_AXIS
) -> tuple[list[Roots], list[str]]:
    """`search` at each of a few swept values. Together they take little longer than one does."""
    points, notes = [system.at(column) for column in values.T], list[str]()
    faces = [_faces_to_search(point, len(points), notes) for point in points]
    initial = np.transpose([point.initial for point in points])
    if relaxing := len(initial) > _RELAX_ABOVE_STATES:  # also search the faces where that ends
        reachable = np.transpose([point.reach(point.initial != 0) for point in points])
        relaxed, peak = relax(system, values, reachable, initial)
        survivors = np.array([relaxed > fraction * peak for fraction in (MAYBE_LOST, SURELY_LOST)])
        end_faces = [point.closure(survivors[..., i]) for i, point in enumerate(points)]
        faces = [np.unique(np.vstack(both), axis=0) for both in zip(faces, end_faces, strict=True)]
    point_of = np.repeat(np.arange(len(points)), list(map(len, faces)))  # by job
    jobs = Jobs(values[:, point_of], np.vstack(faces).T, initial[:, point_of])
    min_starts = _MIN_STARTS // (3 if system.crowded else 1)
    runs_per_face = scaled_budget(system, _RUN_BUDGET) // max(map(len, faces))
    num_starts = int(np.clip(runs_per_face, min_starts, max_starts))
    states = solve_from(system, jobs, _random_starts(system, jobs, num_starts))
    if relaxing:
        matches = np.array(end_faces)[point_of] == jobs.present.T[:, None]
        on_end_face = matches.all(axis=2).any(axis=1)
        extra = _solve_relaxed(system, jobs, relaxed[:, point_of], on_end_face)
        states = np.hstack([states, extra])
    typical = [typical_size(point, states[..., point_of == i]) for i, point in enumerate(points)]
    is_far = np.array(list(map(far_from_initial, points, typical)))
    if (far_jobs := np.flatnonzero(is_far[point_of])).size:
        moved = take(jobs._replace(initial=np.transpose(typical)[:, point_of]), far_jobs)
        extra = np.full((len(states), num_starts, len(point_of)), np.nan)
        extra[..., far_jobs] = solve_from(system, moved, _random_starts(system, moved, num_starts))
        states = np.hstack([states, extra])
    all_roots, by_point = _with_saddles(system, jobs, states), []
    if np.bincount(all_roots.job, minlength=1).max() >= _MAX_PER_FACE:
        notes.append(f"Only {_MAX_PER_FACE} equilibria of a face are listed.")
    for i, point in enumerate(points):
        roots = take(all_roots, point_of[all_roots.job] == i)
        roots = _without_boundary_copies(point, roots, typical[i])
        present = jobs.present[:, roots.job]
        # Sort by the number of states present, then by the face, then by the state.
        order = np.lexsort((*roots.state[::-1], *~present[::-1], sum(present)))
        by_point.append(take(roots, order))
    return by_point, notes


def search_face(system: System, values: np.ndarray, face: StateMask, initial: np.ndarray) -> Roots:
    """The equilibria inside one face at each of these values. No lane's depend on another lane."""
    shape = len(face), values.shape[1]
    jobs = Jobs(values, np.broadcast_to(face[:, None], shape), np.broadcast_to(initial, shape))
    states = solve_from(system, jobs, _random_starts(system, jobs, _STARTS_ALONG_AXIS))
    if len(face) > _RELAX_ABOVE_STATES and (missed := np.isnan(states[0]).all(axis=0)).any():
        relaxed = jobs.initial.copy()
        relaxed[:, missed], _ = relax(system, *take(jobs, missed))
        states = np.hstack([states, _solve_relaxed(system, jobs, relaxed, missed)])
    return _with_saddles(system, jobs, states)


def coexistence(model: Model, cells: Cells) -> Float[np.ndarray, "n cells"]:
    """Each cell's `preferred` isolated equilibrium with every population positive, or NaN."""
    states, n, num_params = cells.initial.copy(), len(cells.initial), len(cells.params)
    every_row = tuple(range(num_params))
    system = System(dynamics_of(model), np.zeros(num_params), np.ones(n), swept=every_row)
    for start in range(0, states.shape[1], _RUN_BUDGET):
        part = slice(start, start + _RUN_BUDGET)
        values, initial = cells.params[:, part], cells.initial[:, part]
        roots = search_face(system, values, np.ones(n, bool), initial)
        regular = take(roots, ~roots.singular).by_job(initial.shape[1])
        states[:, part] = preferred(system, regular, values, initial)
    return states


def solve_from(
    system: System, jobs: Jobs, starts: JobStates, max_steps: int = MAX_RUN_STEPS
) -> JobStates:
    """The equilibrium that Newton's method reaches from each start, or NaN."""
    ends, converged = _run_newton(system, jobs, starts, max_steps)
    np.copyto(ends, np.nan, where=~converged)
    return ends


def preferred(
    system: System, states: JobStates, values: np.ndarray, initial: np.ndarray
) -> np.ndarray:
    """Of each job's states, that with the fewest unstable directions, then nearest `initial`."""
    if states.shape[1] == 1:
        return states[:, 0]
    filled = np.isfinite(states[0])
    cost = np.where(filled, 0.0, np.inf)
    slot, job = np.nonzero(filled & (filled.sum(axis=0) > 1))
    initial = initial if initial.shape[1] == 1 else initial[:, job]
    cost[slot, job] = map_in_chunks(_cost, system, (states[:, slot, job], values[:, job], initial))
    return states[:, cost.argmin(axis=0), np.arange(states.shape[2])]


def typical_size(system: System, states: np.ndarray) -> Float[np.ndarray, " n"]:
    """Each state's median size over the lanes where it is neither NaN nor zero."""
    typical = system.scale[:, 0].copy()
    for row in np.flatnonzero(~system.angles[:, 0]):
        sizes = np.abs(states[row])
        if (nonzero := sizes[sizes > ZERO_SUM_RTOL * typical[row]]).size:
            typical[row] = np.median(nonzero)
    return typical


def far_from_initial(system: System, sizes: np.ndarray) -> bool:
    """Whether these sizes are orders of magnitude off the initial values, as if in other units."""
    return bool(np.abs(np.log(sizes / system.scale[:, 0])).max() > np.log(_FAR_FROM_INITIAL))


def scaled_budget(system: System, num_runs: int) -> int:
    """How many runs of this system take as long as this many runs of a small model."""
    return max(int(num_runs * min(_FULL_BUDGET_STATES / len(system.initial), 1) ** 2), 1)


def _random_starts(system: System, jobs: Jobs, count: int) -> JobStates:
    """The initial values, then ever wider random multiples; the last has signed states at zero."""
    rng = np.random.default_rng(0)
    populations, scale = system.populations, system.scale_of(jobs.initial)
    decades = np.geomspace(0.1, 1, count)[:, None] * _START_DECADES
    common, each = rng.uniform(-1, 1, (count, 1)), rng.uniform(-1, 1, (count, len(populations)))
    mix = rng.random((count, 1))
    factor = 10 ** (decades * (mix * common + (1 - mix) * each))
    factor *= np.where(populations.T, 1, rng.normal(0, 2, factor.shape))
    factor = np.where(system.angles.T, rng.uniform(-np.pi, np.pi, factor.shape), factor)
    starts = scale[:, None] * factor.T[..., None]
    starts[:, 0] = _initial_start(system, jobs)[:, 0]
    starts[:, -1] *= populations
    return starts


def _initial_start(system: System, jobs: Jobs) -> JobStates:
    """The initial values as each job's only start, with every population positive."""
    return np.where(system.populations, system.scale_of(jobs.initial), jobs.initial)[:, None]


def _solve_relaxed(
    system: System, jobs: Jobs, relaxed: np.ndarray, chosen: np.ndarray
) -> JobStates:
    """One run in each chosen job, from where `relax` ended, which also sets the states' scales."""
    states = np.full(relaxed.shape, np.nan)[:, None]
    jobs = take(jobs._replace(initial=relaxed), chosen)
    states[..., chosen] = solve_from(system, jobs, _initial_start(system, jobs))
    return states


def _run_newton(
    system: System, jobs: Jobs, starts: JobStates, max_steps: int
) -> tuple[JobStates, np.ndarray]:
    """Newton's method from each start. The options vary by slot, as each fails on some model."""
    n, num_slots, num_jobs = starts.shape
    slot, per_capita = np.zeros(1, int), np.ones((n, 1), bool)
    if num_slots > 1:
        slot, job = np.divmod(np.arange(num_slots * num_jobs), num_jobs)
        random_half = np.random.default_rng(0).random((num_slots, n)) < 0.5
        per_capita, jobs = random_half.T[:, slot] | (slot % 4 != 2), take(jobs, job)
    runs = Runs(
        start=starts.reshape(n, -1),
        values=jobs.values,
        present=jobs.present,
        scale=system.scale_of(jobs.initial),
        positive=system.populations,
        per_capita=per_capita,
        keep_direction=slot % 2 == 1,
        cautious=slot % 3 == 0,
    )
    ends, converged = converge_all(system, runs, max_steps)
    return ends.reshape(starts.shape), converged.reshape(num_slots, num_jobs)


def _with_saddles(system: System, jobs: Jobs, states: JobStates) -> Roots:
    """The distinct equilibria, after a search between those of a job for the saddles there."""
    (n, num_slots, num_jobs), roots = states.shape, _distinct(system, jobs, states)
    counts = np.bincount(roots.job, minlength=num_jobs)
    if not (several := np.flatnonzero(counts > 1)).size:
        return roots
    rng = np.random.default_rng(0)
    pairs = (rng.random((2, num_slots, 1)) * counts[several]).astype(int)
    one, other = roots.by_job(num_jobs)[:, pairs, several].swapaxes(0, 1)
    starts = one + (other - one) * rng.random((num_slots, n)).T[..., None] ** 2
    between = np.full(states.shape, np.nan)
    between[..., several] = solve_from(system, take(jobs, several), starts)
    return _distinct(system, jobs, np.hstack([states, between]))


def _distinct(system: System, jobs: Jobs, states: JobStates) -> Roots:
    """The different states, nearest the initial values first, and one for each continuum."""
    distance = _distance(system, states, jobs.initial[:, None])
    distance[np.isnan(distance)] = np.inf
    scales = system.scale_of(jobs.initial)
    rounds: list[Roots] = []
    for _ in range(_MAX_PER_FACE):  # take each job's nearest state, and strike out its copies
        job = np.flatnonzero(np.isfinite(distance).any(axis=0))
        if rounds and not job.size:
            break
        state, scale = states[:, distance[:, job].argmin(axis=0), job], scales[:, job]
        values, present = take((jobs.values, jobs.present), job)
        linear = system.linearise(state, values)
        singular = np.isnan(regular_inverse(system, linear, state, values, present, scale))[0, 0]
        rounds.append(Roots(job, state, singular, isolated=np.ones(len(job), bool)))
        rtol = np.where(singular, _SINGULAR_RTOL, SAME_ROOT_RTOL)
        tolerance = rtol * (np.abs(state) + ~system.populations * scale)
        gaps = np.abs(system.wrapped(states[..., job] - state[:, None]))
        is_copy = (gaps <= tolerance[:, None]).all(axis=0)
        distance[:, job] = np.where(is_copy, np.inf, distance[:, job])
    roots = join(rounds)
    num_singular = np.bincount(roots.job, roots.singular)[roots.job]
    on_continuum = roots.singular & (num_singular >= _CONTINUUM_ROOTS)
    keep, members = ~on_continuum, np.flatnonzero(on_continuum)
    keep[members[np.unique(roots.job[members], return_index=True)[1]]] = True
    return take(roots._replace(isolated=~on_continuum), keep)


def _distance(system: System, states: Array, initial: Array) -> np.ndarray:
    """The distance from the initial values: in logarithms for populations, and otherwise scaled."""
    xp, scale = namespace(states), system.scale_of(initial)
    ratio = xp.log(xp.where(states <= 0, 1.0, states / scale))
    gaps = xp.where(system.populations.T, ratio.T, (system.wrapped(states - initial) / scale).T)
    return xp.sqrt((gaps.T**2).sum(axis=0))


def _cost(system: System, lanes: tuple[States, SweptValues, States]) -> Array:
    states, values, initial = lanes
    distance = _distance(system, states, initial)
    return unstable_directions(system, states, values) + distance / (1 + distance)


def _without_boundary_copies(system: System, roots: Roots, typical: np.ndarray) -> Roots:
    """Drop singular roots that are only a boundary equilibrium at a transcritical point."""
    keep, floor = np.ones(len(roots.job), bool), np.maximum(typical[:, None], system.scale)
    for lane in np.flatnonzero(roots.singular):
        state = roots.state[:, [lane]]
        on_boundary = (system.populations & (roots.state == 0) & (state > 0)).any(axis=0)
        near = np.abs(roots.state - state) <= _SINGULAR_RTOL * np.maximum(np.abs(state), floor)
        keep[lane] = not (on_boundary & near.all(axis=0)).any()
    return take(roots, keep)


def _faces_to_search(
    system: System, num_searches: int, notes: list[str]
) -> Bool[np.ndarray, "faces n"]:
    """All faces, or if they are too many the likeliest, within a budget that searches share."""
    populations = system.populations[:, 0]
    if 2 ** int(populations.sum()) <= _FACE_BUDGET:
        subsets = np.array(list(product(*((False, True) if p else (True,) for p in populations))))
        return np.unique(system.closure(subsets), axis=0)
    max_faces = max(scaled_budget(system, _FACE_BUDGET) // num_searches, _MIN_FACES)
    faces, complete = _assemble_faces(system, max_faces)
    if not complete:
        notes.append(
            f"With {populations.sum()} populations, only {len(faces)} faces were searched: "
            "those that invasions and exclusions lead to, the most stable first."
        )
    return faces


def _assemble_faces(system: System, max_faces: int) -> tuple[Bool[np.ndarray, "faces n"], bool]:
    """The faces that invasions and exclusions lead to, and whether those are all of them.

    This is a best-first search of the community's assembly graph. A lower rank is visited sooner.
    """
    n = len(system.initial)
    single = np.eye(n, dtype=bool)
    seeds = np.vstack([np.zeros(n, bool), np.ones(n, bool), system.initial != 0, single, ~single])
    # If the faces of one and of all but one would use up the budget, they are ranked last.
    ranks = [-1.0] * 3 + [-1.0 if len(seeds) < max_faces / 2 else float(n)] * 2 * n
    queue: dict[tuple[bool, ...], float] = {}
    for face, rank in zip(map(tuple, system.closure(seeds)), ranks, strict=True):
        queue.setdefault(face, rank)
    visited: set[tuple[bool, ...]] = set()
    while queue and len(visited) < max_faces:
        batch_size = min(max_faces // _ASSEMBLY_ROUNDS, max_faces - len(visited))
        batch = sorted(queue, key=queue.__getitem__)[:batch_size]
        visited.update(batch)
        faces, ranks = _next_faces(system, np.array(batch))
        for face, rank in zip(map(tuple, system.closure(faces)), ranks, strict=True):
            queue[face] = min(rank, queue.get(face, np.inf))
        queue = {face: rank for face, rank in queue.items() if face not in visited}
    return np.array(sorted(visited)), not queue


def _next_faces(system: System, faces: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The faces to try after these, with their ranks.

    Each face's invasions and exclusions are made all at once, at rank 0, and also one at a time,
    at a rank that is their number.
    """
    jobs = Jobs(np.empty((0, len(faces))), faces.T, system.initial[:, None].repeat(len(faces), 1))
    ends, converged = _run_newton(system, jobs, _initial_start(system, jobs), MAX_RUN_STEPS)
    linear, survives = system.linearise(ends[:, 0]), ends[:, 0] > _EXCLUDED * system.scale
    excluded = system.populations & jobs.present & ~converged & ~survives
    invading = ~jobs.present & converged & (np.diagonal(linear.jacobian).T > 0)
    changes = excluded | invading | linear.fed(jobs.present)
    neighbours, ranks = [], []
    for face, flips in zip(faces, changes.T, strict=True):
        neighbours += [face ^ flips, *(face ^ np.diag(flips)[flips])]
        ranks += [0.0] + [float(flips.sum())] * flips.sum()
    return np.array(neighbours), ranks
