"""The search for equilibria: Newton's method from many starts on each face."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sweeps.backend.lanes import join, take
from sweeps.backend.platforms import Array, namespace
from sweeps.cells import Cells
from sweeps.model import Model
from sweeps.steady.pools import in_pools
from sweeps.steady.relaxation import GONE, relax
from sweeps.steady.runs import SAME, STEPS, Runs, converge_all
from sweeps.steady.stability import ROUNDING, regular_inverse, unstable_directions
from sweeps.steady.system import Mask, States, System, Values, dynamics_of

_SOME_STARTS = 32  # per face, where many values of the parameters are searched
_MOST_STARTS = 96
_FEWEST_STARTS = 8  # or in a crowd, a third of it
_RUNS = 4096  # shared among the faces, within those two bounds
_DECADES = 6.0  # the widest starts lie this far either side of the initial values
_MAX_FACES = 1024  # every face of ten populations
_FEWEST_FACES = 32
_ROUNDS = 16  # in which those are chosen
_SMALL = 16  # states: with more, a run costs as their square, so there are fewer runs and faces
_FEW = 4  # states: with more, random starts are not enough, so one comes from `relax`
_MAX_PER_FACE = 64
_SAME_SINGULAR = 1e-3  # as SAME, for singular equilibria, which are found less precisely
_OTHER_UNITS = 100.0  # equilibria this far from the initial values prompt a search around them
_CONTINUUM = 3  # this many singular equilibria on one face are taken for a line or surface
_DYING = 1e-3  # of its scale: a population that a failed run drove this low is left out next

Several = Float[np.ndarray, "n m jobs"]  # m states of each job, of which some are NaN


class Jobs(NamedTuple):
    """Faces to search, each at its own values and around its own initial state."""

    values: Float[np.ndarray, "swept jobs"]
    present: Bool[np.ndarray, "n #jobs"]
    initial: Float[np.ndarray, "n #jobs"]


class Roots(NamedTuple):
    """Distinct equilibria."""

    job: Int[np.ndarray, " roots"]
    state: Float[np.ndarray, "n roots"]
    singular: Bool[np.ndarray, " roots"]  # the Jacobian on its face is singular
    isolated: Bool[np.ndarray, " roots"]  # false for a point that stands for a line or surface

    def by_job(self, jobs: int) -> Several:
        job, state = take(self[:2], np.argsort(self.job, kind="stable"))
        slot = np.arange(len(job)) - np.searchsorted(job, job)
        states = np.full((len(state), slot.max(initial=0) + 1, jobs), np.nan)
        states[:, slot, job] = state
        return states


def search(system: System) -> tuple[Roots, list[str]]:
    """The non-negative equilibria of a system that sweeps nothing, and notes on any left out."""
    (roots,), notes = search_at(system, np.empty((0, 1)), _MOST_STARTS)
    return roots, notes


def search_at(
    system: System, values: np.ndarray, most_starts: int = _SOME_STARTS
) -> tuple[list[Roots], list[str]]:
    """The same at each of a few values. Together they take little longer than one does."""
    points, notes = [system.at(own) for own in values.T], list[str]()
    faces = [_faces(point, len(points), notes) for point in points]
    initial = np.transpose([point.initial for point in points])
    if relaxing := len(initial) > _FEW:
        within = np.transpose([point.reach(point.initial != 0) for point in points])
        rest, peak = relax(system, values, within, initial)
        left = np.array([rest > share * peak for share in GONE])
        ends = [point.closure(left[..., i]) for i, point in enumerate(points)]
        faces = [np.unique(np.vstack(both), axis=0) for both in zip(faces, ends, strict=True)]
    owner = np.repeat(np.arange(len(points)), list(map(len, faces)))
    fewest = _FEWEST_STARTS // (3 if system.crowded else 1)
    starts = int(np.clip(affordable(system, _RUNS) // max(map(len, faces)), fewest, most_starts))
    jobs = Jobs(values[:, owner], np.vstack(faces).T, initial[:, owner])
    states = reached(system, jobs, _starts(system, jobs, starts))
    if relaxing:
        chosen = (np.array(ends).swapaxes(0, 1)[:, owner] == jobs.present.T).all(axis=2).any(axis=0)
        states = np.hstack([states, _reached_from(system, jobs, rest[:, owner], chosen)])
    typical = [typical_size(point, states[..., owner == i]) for i, point in enumerate(points)]
    if (far := np.flatnonzero(np.array(list(map(in_other_units, points, typical)))[owner])).size:
        moved = take(jobs._replace(initial=np.transpose(typical)[:, owner]), far)
        again = np.full((len(states), starts, len(owner)), np.nan)
        again[..., far] = reached(system, moved, _starts(system, moved, starts))
        states = np.hstack([states, again])
    every, found = _with_saddles(system, jobs, states), []
    if np.bincount(every.job, minlength=1).max() >= _MAX_PER_FACE:
        notes.append(f"Only {_MAX_PER_FACE} equilibria of a face are listed.")
    for i, point in enumerate(points):
        roots = _without_shadows(point, take(every, owner[every.job] == i), typical[i])
        present = jobs.present[:, roots.job]
        found.append(take(roots, np.lexsort((*roots.state[::-1], *~present[::-1], sum(present)))))
    return found, notes


def search_face(system: System, values: np.ndarray, face: Mask, initial: np.ndarray) -> Roots:
    """The equilibria inside one face at each of these values. None depends on another lane."""
    shape = len(face), values.shape[1]
    jobs = Jobs(values, np.broadcast_to(face[:, None], shape), np.broadcast_to(initial, shape))
    states = reached(system, jobs, _starts(system, jobs, _SOME_STARTS))
    if len(face) > _FEW and (missed := np.isnan(states[0]).all(axis=0)).any():
        rest = jobs.initial.copy()
        rest[:, missed] = relax(system, *take(jobs, missed))[0]
        states = np.hstack([states, _reached_from(system, jobs, rest, missed)])
    return _with_saddles(system, jobs, states)


def coexistence(model: Model, cells: Cells) -> Float[np.ndarray, "n cells"]:
    """Each cell's isolated equilibrium with every population positive, or NaN.

    Of several, it is the one with the fewest unstable directions, then nearest the initial values.
    """
    system = System(dynamics_of(model), np.zeros(len(cells.params)), np.ones(len(cells.initial)))
    system, states = replace(system, swept=tuple(range(len(cells.params)))), cells.initial.copy()
    for start in range(0, states.shape[1], _RUNS):
        part = slice(start, start + _RUNS)
        values, initial = cells.params[:, part], cells.initial[:, part]
        roots = search_face(system, values, np.ones(len(states), bool), initial)
        regular = take(roots, ~roots.singular).by_job(initial.shape[1])
        states[:, part] = preferred(system, regular, values, initial)
    return states


def reached(system: System, jobs: Jobs, starts: Several, steps: int = STEPS) -> Several:
    """The equilibrium that a run from each start reaches."""
    ends, found = _run(system, jobs, starts, steps)
    np.copyto(ends, np.nan, where=~found)
    return ends


def preferred(
    system: System, states: Several, values: np.ndarray, initial: np.ndarray
) -> np.ndarray:
    """Of each job's states, that with the fewest unstable directions, then nearest `initial`."""
    if states.shape[1] == 1:
        return states[:, 0]
    found = np.isfinite(states[0])
    cost = np.where(found, 0.0, np.inf)
    slot, job = np.nonzero(found & (found.sum(axis=0) > 1))
    own = initial if initial.shape[1] == 1 else initial[:, job]
    cost[slot, job] = in_pools(_cost, system, (states[:, slot, job], values[:, job], own))
    return states[:, cost.argmin(axis=0), np.arange(states.shape[2])]


def typical_size(system: System, states: np.ndarray) -> Float[np.ndarray, " n"]:
    """Each state's median size over the lanes where it is neither missing nor nil."""
    scales = system.scale[:, 0]
    seen = (size[size > ROUNDING * own] for size, own in zip(np.abs(states), scales, strict=True))
    sizes = [np.median(s) if s.size else own for s, own in zip(seen, scales, strict=True)]
    return np.where(system.angles[:, 0], scales, sizes)


def in_other_units(system: System, typical: np.ndarray) -> bool:
    """Whether states of these sizes are far from the initial values."""
    return bool(np.abs(np.log(typical / system.scale[:, 0])).max() > np.log(_OTHER_UNITS))


def affordable(system: System, count: int) -> int:
    """How many runs take as long as this many of a small model."""
    return max(int(count * min(_SMALL / len(system.initial), 1) ** 2), 1)


def _reached_from(system: System, jobs: Jobs, starts: np.ndarray, chosen: np.ndarray) -> Several:
    """One run in each chosen job, from a start that also shows the states' sizes."""
    own, found = take(jobs._replace(initial=starts), chosen), np.full(starts.shape, np.nan)[:, None]
    found[..., chosen] = reached(system, own, _starts(system, own, 2)[:, :1])
    return found


def _faces(system: System, searches: int, notes: list[str]) -> Bool[np.ndarray, "faces n"]:
    """Those to search: all, or of many populations the likeliest, as one of so many `searches`."""
    populations = system.populations[:, 0]
    if 2 ** int(populations.sum()) <= _MAX_FACES:
        subsets = np.array(list(product(*((False, True) if p else (True,) for p in populations))))
        return np.unique(system.closure(subsets), axis=0)
    faces, complete = _assemble(
        system, max(affordable(system, _MAX_FACES) // searches, _FEWEST_FACES)
    )
    if not complete:
        notes.append(
            f"With {populations.sum()} populations, only {len(faces)} faces were searched: "
            "those that invasions and exclusions lead to, the most stable first."
        )
    return faces


def _jobs(faces: np.ndarray, initial: np.ndarray) -> Jobs:
    return Jobs(np.empty((0, len(faces))), faces.T, initial[:, None].repeat(len(faces), axis=1))


def _starts(system: System, jobs: Jobs, count: int) -> Several:
    """The initial values, then ever wider random multiples of them."""
    rng = np.random.default_rng(0)
    populations, scale = system.populations, system.scale_of(jobs.initial)
    width = np.geomspace(0.1, 1, count)[:, None] * _DECADES
    together, apart = rng.uniform(-1, 1, (count, 1)), rng.uniform(-1, 1, (count, len(populations)))
    share = rng.random((count, 1))
    factor = 10 ** (width * (share * together + (1 - share) * apart))
    factor *= np.where(populations.T, 1, rng.normal(0, 2, factor.shape))
    factor = np.where(system.angles.T, rng.uniform(-np.pi, np.pi, factor.shape), factor)
    starts = scale[:, None] * factor.T[..., None]
    starts[:, 0] = np.where(populations, scale, jobs.initial)
    starts[:, -1] *= populations
    return starts


def _run(system: System, jobs: Jobs, starts: Several, steps: int) -> tuple[Several, np.ndarray]:
    """Newton's method from each start, in styles that fail on different models."""
    n, count, width = starts.shape
    slot, per_capita = np.zeros(1, int), np.ones((n, 1), bool)
    if count > 1:
        slot, job = np.divmod(np.arange(count * width), width)
        per_capita = (np.random.default_rng(0).random((count, n)) < 0.5).T[:, slot] | (
            slot % 4 != 2
        )
        jobs = take(jobs, job)
    style = system.populations, per_capita, slot % 2 == 1, slot % 3 == 0
    runs = Runs(
        starts.reshape(n, -1), jobs.values, jobs.present, system.scale_of(jobs.initial), *style
    )
    ends, found = converge_all(system, runs, steps)
    return ends.reshape(starts.shape), found.reshape(count, width)


def _with_saddles(system: System, jobs: Jobs, states: Several) -> Roots:
    """Sort out repeats, then look between a face's equilibria for the saddles that part them."""
    (n, m, width), roots = states.shape, _distinct(system, jobs, states)
    counts = np.bincount(roots.job, minlength=width)
    if not (several := np.flatnonzero(counts > 1)).size:
        return roots
    rng = np.random.default_rng(0)
    picks = (rng.random((2, m, 1)) * counts[several]).astype(int)
    one, other = roots.by_job(width)[:, picks, several].swapaxes(0, 1)
    mixed = one + (other - one) * rng.random((m, n)).T[..., None] ** 2
    between = np.full(states.shape, np.nan)
    between[..., several] = reached(system, take(jobs, several), mixed)
    return _distinct(system, jobs, np.hstack([states, between]))


def _distinct(system: System, jobs: Jobs, states: Several) -> Roots:
    """The different states, nearest the initial values first, and one for each continuum."""
    distance = _distance(system, states, jobs.initial[:, None])
    distance[np.isnan(distance)] = np.inf
    scale = system.scale_of(jobs.initial)
    parts: list[Roots] = []
    for _ in range(_MAX_PER_FACE):
        job = np.flatnonzero(np.isfinite(distance).any(axis=0))
        if parts and not job.size:
            break
        state = states[:, distance[:, job].argmin(axis=0), job]
        values, present, _ = take(jobs, job)
        linear = system.linearise(state, values)
        singular = np.isnan(regular_inverse(system, linear, state, values, present, scale[:, job]))
        parts.append(Roots(job, state, singular[0, 0], np.ones(len(job), bool)))
        reach = np.where(singular[0, 0], _SAME_SINGULAR, SAME)
        reach = reach * (np.abs(state) + ~system.populations * scale[:, job])
        gaps = np.abs(system.wrapped(states[..., job] - state[:, None]))
        same = (gaps <= reach[:, None]).all(axis=0)
        distance[:, job] = np.where(same, np.inf, distance[:, job])
    roots = join(parts)
    spread = roots.singular & (np.bincount(roots.job, roots.singular)[roots.job] >= _CONTINUUM)
    keep, members = ~spread, np.flatnonzero(spread)
    keep[members[np.unique(roots.job[members], return_index=True)[1]]] = True
    return take(roots._replace(isolated=~spread), keep)


def _distance(system: System, states: Array, initial: Array) -> np.ndarray:
    """From the initial values: in logarithms for populations, else in units of their scale."""
    xp, scale = namespace(states), system.scale_of(initial)
    ratio = xp.log(xp.where(states <= 0, 1.0, states / scale))
    gaps = xp.where(system.populations.T, ratio.T, (system.wrapped(states - initial) / scale).T)
    return xp.sqrt((gaps.T**2).sum(axis=0))


def _cost(system: System, lanes: tuple[States, Values, States]) -> Array:
    states, values, initial = lanes
    distance = _distance(system, states, initial)
    return unstable_directions(system, states, values) + distance / (1 + distance)


def _without_shadows(system: System, roots: Roots, typical: np.ndarray) -> Roots:
    """Drop what is only a boundary equilibrium, at a transcritical point, seen from inside."""
    keep, floor = np.ones(len(roots.job), bool), np.maximum(typical[:, None], system.scale)
    for lane in np.flatnonzero(roots.singular):
        state = roots.state[:, [lane]]
        fewer = (system.populations & (roots.state == 0) & (state > 0)).any(axis=0)
        reach = _SAME_SINGULAR * np.maximum(np.abs(state), floor)
        keep[lane] = not (fewer & (np.abs(roots.state - state) <= reach).all(axis=0)).any()
    return take(roots, keep)


def _assemble(system: System, most: int) -> tuple[Bool[np.ndarray, "faces n"], bool]:
    """Faces that invasions and exclusions lead to, and whether no lead was left unfollowed."""
    n = len(system.initial)
    single = np.eye(n, dtype=bool)
    first = np.vstack([np.zeros(n, bool), np.ones(n, bool), system.initial != 0, single, ~single])
    # If the faces of one and of all but one would use up the search, they wait for the leads.
    ranks = [-1.0] * 3 + [-1.0 if len(first) < most / 2 else float(n)] * 2 * n
    waiting: dict[tuple[bool, ...], float] = {}
    for face, rank in zip(map(tuple, system.closure(first)), ranks, strict=True):
        waiting.setdefault(face, rank)
    seen: set[tuple[bool, ...]] = set()
    while waiting and len(seen) < most:
        room = min(most // _ROUNDS, most - len(seen))
        batch = sorted(waiting, key=waiting.__getitem__)[:room]
        seen.update(batch)
        faces, ranks = _leads(system, _jobs(np.array(batch), system.initial))
        for face, rank in zip(map(tuple, system.closure(faces)), ranks, strict=True):
            waiting[face] = min(rank, waiting.get(face, np.inf))
        waiting = {face: rank for face, rank in waiting.items() if face not in seen}
    return np.array(sorted(seen)), not waiting


def _leads(system: System, jobs: Jobs) -> tuple[np.ndarray, list[float]]:
    """Faces to try after these, ranked by how many populations were in the wrong place."""
    ends, found = _run(system, jobs, _starts(system, jobs, 2)[:, :1], STEPS)
    linear = system.linearise(ends[:, 0])
    dying = system.populations & jobs.present & ~found & ~(ends[:, 0] > _DYING * system.scale)
    invading = ~jobs.present & found & (np.diagonal(linear.jacobian).T > 0)
    wrong = dying | invading | linear.fed(jobs.present)
    faces, ranks = [], []
    for face, flips in zip(jobs.present.T, wrong.T, strict=True):
        faces += [face ^ flips, *(face ^ np.diag(flips)[flips])]
        ranks += [0.0] + [float(flips.sum())] * flips.sum()
    return np.array(faces), ranks
