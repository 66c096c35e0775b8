"""The search for equilibria: Newton's method from many starts on each face."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.newton import Runs, inverse_if_regular, newton, nudged, on_face
from sweeps.analysis.system import System, is_fed, scale_of

_OTHER_UNITS = 100.0  # equilibria this far from the initial values prompt a search around them
_CONTINUUM = 3  # this many singular equilibria on one face are taken for a line or surface
_DYING = 1e-3  # of its scale: a population that a failed run drove this low is left out next
_FACES_PER_ROUND = 64


class Jobs(NamedTuple):
    """Faces to search, each at its own parameters and around its own initial values."""

    params: np.ndarray  # (jobs, parameters)
    present: np.ndarray  # (jobs, n)
    initial: np.ndarray  # (jobs, n)

    def take(self, rows: np.ndarray) -> "Jobs":
        return Jobs(*(part[rows] for part in self))


class Roots(NamedTuple):
    """Distinct equilibria."""

    job: np.ndarray  # (roots,)
    state: np.ndarray  # (roots, n)
    singular: np.ndarray  # (roots,): the Jacobian on its face is singular
    isolated: np.ndarray  # (roots,): false for a point that stands for a line or surface

    def take(self, rows: np.ndarray) -> "Roots":
        return Roots(*(part[rows] for part in self))


def search(system: System, most_starts: int = limits.MOST_STARTS) -> tuple[Roots, list[str]]:
    """The non-negative equilibria at the system's parameters, and notes on what was left out."""
    populations, notes = system.field.populations, []
    if 2 ** int(populations.sum()) <= limits.MAX_FACES:
        subsets = np.array(list(product(*((False, True) if p else (True,) for p in populations))))
        faces = np.unique(system.closure(subsets, system.params), axis=0)
    else:
        faces, complete = _assemble(system)
        if not complete:
            notes.append(
                f"With {populations.sum()} populations, only {len(faces)} faces were searched: "
                "those that invasions and exclusions lead to, the most stable first."
            )
    starts = int(np.clip(limits.RUNS // len(faces), limits.FEWEST_STARTS, most_starts))
    jobs = _jobs(system, faces)
    states = _reach(system, jobs, _starts(system, jobs, starts))
    typical = typical_size(states.reshape(-1, len(populations)), system.scale)
    if in_other_units(system, typical):
        moved = _jobs(replace(system, initial=typical), faces)
        states = np.concatenate([states, _reach(system, moved, _starts(system, moved, starts))], 1)
    roots = _without_shadows(system, _distinct_roots(system, jobs, states), typical)
    if np.bincount(roots.job, minlength=1).max() >= limits.MAX_PER_FACE:
        notes.append(f"Only {limits.MAX_PER_FACE} equilibria of a face are listed.")
    present = faces[roots.job]
    order = np.lexsort((*roots.state.T[::-1], *~present.T[::-1], present.sum(axis=1)))
    return roots.take(order), notes


def search_jobs(system: System, jobs: Jobs, starts: int) -> Roots:
    """The equilibria inside each job's face. A job's result depends on no other job."""
    return _distinct_roots(system, jobs, _reach(system, jobs, _starts(system, jobs, starts)))


def polish(system: System, jobs: Jobs, starts: np.ndarray, steps: int) -> np.ndarray:
    """The equilibrium that one run from each job's start reaches, or NaN."""
    ends, converged = _run(system, jobs, starts[:, None], steps)
    return np.where(converged, ends[:, 0], np.nan)


def preferred(system: System, jobs: Jobs, states: np.ndarray) -> np.ndarray:
    """One of each job's states (jobs, m, n), of which some are NaN.

    It has the fewest unstable directions, delays aside, and then is nearest the initial values.
    """
    found = np.isfinite(states).all(axis=2)
    cost = np.where(found, 0.0, np.inf)
    job, slot = np.nonzero(found & (found.sum(axis=1, keepdims=True) > 1))
    if job.size:
        distance = _distance(system, states[job, slot], jobs.initial[job])
        cost[job, slot] = unstable_directions(system, states[job, slot], jobs.params[job])
        cost[job, slot] += distance / (1 + distance)
    return states[np.arange(len(states)), cost.argmin(axis=1)]


def by_job(roots: Roots, jobs: int) -> np.ndarray:
    """The states as (jobs, most roots of a job, n), padded with NaN."""
    order = np.argsort(roots.job, kind="stable")
    job = roots.job[order]
    slot = np.arange(len(job)) - np.searchsorted(job, job)
    states = np.full((jobs, slot.max(initial=0) + 1, roots.state.shape[1]), np.nan)
    states[job, slot] = roots.state[order]
    return states


def unstable_directions(system: System, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """How many eigenvalues have a positive real part when the delays are ignored."""
    linear = system.held(system.field.linear(states, params), states, np.ones(states.shape, bool))
    jacobian = np.nan_to_num(linear.jacobian, posinf=0, neginf=0)
    return (np.linalg.eigvals(jacobian).real > 0).sum(axis=1)


def typical_size(states: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Each state's median size over the rows where it is neither missing nor nil."""
    sizes = np.abs(states).T
    seen = (size[size > limits.ROUNDING * own] for size, own in zip(sizes, fallback, strict=True))
    return np.array([np.median(s) if s.size else f for s, f in zip(seen, fallback, strict=True)])


def in_other_units(system: System, typical: np.ndarray) -> bool:
    """Whether states of these sizes are far from the initial values."""
    return bool(np.abs(np.log(typical / system.scale)).max() > np.log(_OTHER_UNITS))


def _jobs(system: System, faces: np.ndarray) -> Jobs:
    params, initial = (np.tile(part, (len(faces), 1)) for part in (system.params, system.initial))
    return Jobs(params, faces, initial)


def _starts(system: System, jobs: Jobs, count: int) -> np.ndarray:
    """(jobs, count, n): the initial values, then ever wider random multiples of them."""
    rng = np.random.default_rng(0)
    populations, scale = system.field.populations, scale_of(jobs.initial)[:, None]
    width = np.geomspace(0.1, 1, count)[:, None] * limits.DECADES
    together, apart = rng.uniform(-1, 1, (count, 1)), rng.uniform(-1, 1, (count, len(populations)))
    share = rng.random((count, 1))
    factor = 10 ** (width * (share * together + (1 - share) * apart))
    starts = scale * factor * np.where(populations, 1, rng.normal(0, 2, factor.shape))
    starts[:, 0] = np.where(populations, scale[:, 0], jobs.initial)
    starts[:, -1] *= populations
    return starts


def _run(
    system: System, jobs: Jobs, starts: np.ndarray, steps: int = limits.NEWTON_STEPS
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from starts (jobs, count, n), in styles that fail on different models."""
    count, n = starts.shape[1:]
    job, slot = np.divmod(np.arange(len(starts) * count), count)
    per_capita = np.random.default_rng(0).random((count, n)) < 0.5
    per_capita[np.arange(count) % 4 != 2] = True
    params, present, initial = jobs.take(job)
    style = per_capita[slot], slot % 2 == 1, slot % 3 == 0
    runs = Runs(starts.reshape(-1, n), params, present, scale_of(initial), *style)
    ends, converged = newton(system, runs, steps)
    rows, again = _from_trickles(system, runs, ends, converged)
    if rows.size:
        ends[rows], converged[rows] = newton(system, again, steps)
    return ends.reshape(starts.shape), converged.reshape(starts.shape[:2])


def _from_trickles(
    system: System, runs: Runs, ends: np.ndarray, converged: np.ndarray
) -> tuple[np.ndarray, Runs]:
    """New starts for the runs that gave up on a population whose inflow is faint but not nil.

    A step lowers a population by a decade at most. Here it starts where inflow balances loss.
    """
    fallen = system.field.populations & runs.present & (ends < limits.FALLEN * runs.state)
    rows = np.flatnonzero(~converged & fallen.any(axis=1))
    states, waiting = np.where(fallen, 0.0, ends), rows
    while waiting.size:
        linear = system.field.linear(states[waiting], runs.params[waiting])
        with np.errstate(all="ignore"):
            balance = linear.value / np.abs(np.einsum("rii->ri", linear.jacobian))
        fed = is_fed(linear, ~fallen[waiting]) & (balance > 0) & np.isfinite(balance)
        states[waiting] = np.where(fed, balance, states[waiting])
        fallen[waiting] &= ~fed
        waiting = waiting[fed.any(axis=1) & fallen[waiting].any(axis=1)]
    rows = rows[~fallen[rows].any(axis=1)]
    again, states = runs.take(rows), states[rows]
    scale = np.where(system.field.populations & (states < ends[rows]), states, again.scale)
    return rows, again._replace(state=states, scale=scale)


def _reach(system: System, jobs: Jobs, starts: np.ndarray) -> np.ndarray:
    ends, converged = _run(system, jobs, starts)
    return np.where(converged[..., None], ends, np.nan)


def _distinct_roots(system: System, jobs: Jobs, states: np.ndarray) -> Roots:
    """Sort out repeats, then look between a face's equilibria for the saddles that part them."""
    roots = _distinct(system, jobs, states)
    counts = np.bincount(roots.job, minlength=len(states))
    several = np.flatnonzero(counts > 1)
    if not several.size:
        return roots
    rng = np.random.default_rng(0)
    known = by_job(roots, len(states))[several]
    picks = (rng.random((2, 1, states.shape[1])) * counts[several, None]).astype(int)
    one, other = (np.take_along_axis(known, pick[..., None], axis=1) for pick in picks)
    between = np.full(states.shape, np.nan)
    mixed = one + (other - one) * rng.random(states.shape[1:]) ** 2
    between[several] = _reach(system, jobs.take(several), mixed)
    return _distinct(system, jobs, np.concatenate([states, between], axis=1))


def _distinct(system: System, jobs: Jobs, states: np.ndarray) -> Roots:
    """The different states among (jobs, m, n), nearest the initial values first."""
    distance = _distance(system, states, jobs.initial[:, None])
    distance[np.isnan(distance)] = np.inf
    floor = np.where(system.field.populations, 0.0, scale_of(jobs.initial))
    parts = []
    for _ in range(limits.MAX_PER_FACE):
        job = np.flatnonzero(np.isfinite(distance).any(axis=1))
        state = states[job, distance[job].argmin(axis=1)]
        singular = _singular(system, jobs.take(job), state)
        parts.append(Roots(job, state, singular, np.ones(len(job), bool)))
        if not job.size:
            break
        reach = np.where(singular, limits.SAME_SINGULAR, limits.SAME)[:, None]
        reach = reach * (np.abs(state) + floor[job])
        same = (np.abs(states[job] - state[:, None]) <= reach[:, None]).all(axis=2)
        distance[job] = np.where(same, np.inf, distance[job])
    roots = Roots(*map(np.concatenate, zip(*parts, strict=True)))
    return _one_per_continuum(roots)


def _one_per_continuum(roots: Roots) -> Roots:
    spread = np.bincount(roots.job, roots.singular)[roots.job] >= _CONTINUUM
    members = np.flatnonzero(spread & roots.singular)
    keep = np.ones(len(roots.job), bool)
    keep[members] = False
    isolated = keep.copy()
    keep[members[np.unique(roots.job[members], return_index=True)[1]]] = True
    return roots._replace(isolated=isolated).take(keep)


def _singular(system: System, jobs: Jobs, states: np.ndarray) -> np.ndarray:
    exact = system.field.linear(states, jobs.params)
    near = nudged(system, states, jobs.params, scale_of(jobs.initial))
    matrices = (system.held(linear, states, jobs.present).jacobian for linear in (exact, near))
    inverse = inverse_if_regular(*(on_face(matrix, jobs.present) for matrix in matrices))
    return np.isnan(inverse[:, 0, 0])


def _distance(system: System, states: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """From the initial values: in logarithms for populations, else in units of their scale."""
    scale = scale_of(initial)
    ratio = np.log(np.where(states > 0, states / scale, 1.0))
    gaps = np.where(system.field.populations, ratio, (states - initial) / scale)
    return np.linalg.norm(np.where(np.isnan(states), np.nan, gaps), axis=-1)


def _without_shadows(system: System, roots: Roots, typical: np.ndarray) -> Roots:
    """Drop what is only a boundary equilibrium, at a transcritical point, seen from inside."""
    keep = np.ones(len(roots.job), bool)
    for row in np.flatnonzero(roots.singular):
        state = roots.state[row]
        fewer = (system.field.populations & (roots.state == 0) & (state > 0)).any(axis=1)
        reach = limits.SAME_SINGULAR * np.maximum(np.abs(state), np.maximum(typical, system.scale))
        keep[row] = not (fewer & (np.abs(roots.state - state) <= reach).all(axis=1)).any()
    return roots.take(keep)


def _assemble(system: System) -> tuple[np.ndarray, bool]:
    """Faces that invasions and exclusions lead to, and whether no lead was left unfollowed."""
    n = len(system.initial)
    single = np.eye(n, dtype=bool)
    first = np.vstack([np.zeros(n, bool), np.ones(n, bool), system.initial != 0, single, ~single])
    waiting = {tuple(face): -1.0 for face in system.closure(first, system.params)}
    seen: set[tuple[bool, ...]] = set()
    while waiting and len(seen) < limits.MAX_FACES:
        room = min(_FACES_PER_ROUND, limits.MAX_FACES - len(seen))
        batch = sorted(waiting, key=waiting.__getitem__)[:room]
        seen.update(batch)
        faces, ranks = _leads(system, _jobs(system, np.array(batch)))
        for face, rank in zip(map(tuple, system.closure(faces, system.params)), ranks, strict=True):
            waiting[face] = min(rank, waiting.get(face, np.inf))
        waiting = {face: rank for face, rank in waiting.items() if face not in seen}
    return np.array(sorted(seen)), not waiting


def _leads(system: System, jobs: Jobs) -> tuple[np.ndarray, list[float]]:
    """Faces to try after these, ranked by how many populations were in the wrong place."""
    ends, converged = _run(system, jobs, _starts(system, jobs, 2)[:, :1])
    states, populations = ends[:, 0], system.field.populations
    linear = system.field.linear(states, jobs.params)
    rates = np.einsum("rii->ri", linear.jacobian)
    dying = populations & jobs.present & ~converged & ~(states > _DYING * system.scale)
    wrong = dying | (~jobs.present & converged & (rates > 0)) | is_fed(linear, jobs.present)
    faces, ranks = [], []
    for face, flips in zip(jobs.present, wrong, strict=True):
        faces += [face ^ flips, *(face ^ np.diag(flips)[flips])]
        ranks += [0.0] + [float(flips.sum())] * flips.sum()
    return np.array(faces), ranks
