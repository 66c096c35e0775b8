"""Testing the claim on a noisy cell, by the statistics of fresh sample paths."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from sweeps.labels import Label, Reason
from sweeps.reference.equations import ModelEquations, Problem
from sweeps.reference.orbit import UNDERFLOW, Method, OrbitState, OrbitStatus
from sweeps.reference.stochastic import with_centre
from sweeps.reference.stretch import begin, next_stretch
from sweeps.verification.claims import Agreement, CellFinding, Claim
from sweeps.verification.following import UNBOUNDED_RATIO, inputs_end
from sweeps.verification.losses import RARE_SHARE, RESEEDED_SHARE
from sweeps.verification.objections import STANDARD_ERRORS, STATE_RTOL
from sweeps.verification.programs import call

NUM_PATHS = 32
NOISY_METHOD = Method(rtol=1e-6, noisy=True, past_capacity=2**10)  # steps of 0.05 time constants
STRETCHES_PER_CALL = 32
MAX_PATH_STEPS = 2**17  # of a path
SCHEME_BIAS = 0.03  # of a statistic, that the two schemes' finite steps may make between them
MAX_RELATIVE_ERROR = 0.1  # of a statistic: with a larger one, to agree would mean nothing
MIN_PATHS_ALIKE = 8  # from whose scatter the errors come


class PathSums(NamedTuple):
    """Over a window, for each path (first axis) and state."""

    time: Array
    integral: Array  # of the distance from the stored mean
    squares: Array  # of the same
    fall: Array  # the change of the logarithm, while that could be represented
    fall_time: Array
    high: Array

    def over_stretches(self) -> "PathSums":
        """Those of a window, from those of its parts along a further, leading axis."""
        return PathSums(*(part.sum(axis=0) for part in self))._replace(high=self.high.max(axis=0))


class MeanOverPaths(NamedTuple):
    """A mean over paths for each state, with its standard error."""

    value: np.ndarray
    error: np.ndarray


class Statistics(NamedTuple):
    mean: MeanOverPaths
    std: MeanOverPaths
    growth_rate: MeanOverPaths


@np.errstate(all="ignore")
def check(equations: ModelEquations, problem: Problem, cell: xr.Dataset) -> CellFinding:
    """Double the paths' length until their statistics match the cell's, or steadily do not."""
    claim = Claim.of_cell(cell)
    problem, orbits = call(_begin, equations, NOISY_METHOD, problem)
    largest = max(float(np.abs(orbits.u).max()), 1)
    origin = np.where(np.isfinite(claim.mean), claim.mean, 0)
    reseeded = ~claim.survives & (claim.growth_rate < 0) & (claim.reason != Reason.ABSORBED)
    advance = partial(call, _advance, equations, NOISY_METHOD, problem)
    calls, earlier, seen = 1, "", "its inputs had not ended"
    while int(np.median(orbits.steps)) < MAX_PATH_STEPS:
        began, parts = np.asarray(orbits.t), []
        for _ in range(calls):
            orbits, sums = advance(orbits, origin, reseeded)
            parts.append(sums)
        calls *= 2
        sums = jax.tree.map(lambda *sums: np.stack(sums), *parts).over_stretches()
        peak, running = np.asarray(orbits.peak), np.asarray(orbits.status) == OrbitStatus.RUNNING
        unbounded = (peak[:, ~np.isinf(claim.mean)] >= UNBOUNDED_RATIO * largest).any(axis=1)
        unbounded |= ~running & (peak.max(axis=1) >= UNBOUNDED_RATIO**0.25 * largest)
        if unbounded.mean() > 0.5 or claim.kind == Label.DIVERGED:
            seen = f"{unbounded.sum()} of {NUM_PATHS} paths grow without bound"
            if unbounded.mean() > 0.5:
                agrees = claim.kind == Label.DIVERGED
                if agrees or unbounded.all():
                    return CellFinding(Agreement.AGREE if agrees else Agreement.DISAGREE, seen)
            continue
        if running.sum() < MIN_PATHS_ALIKE:
            seen = f"only {running.sum()} of {NUM_PATHS} paths can go on"
            break
        if not began[running].min() > inputs_end(equations, problem):
            continue
        finding, what = _compare_window(equations, cell, sums, peak, running & ~unbounded, origin)
        outlasts = float(np.median(began)) >= float(cell.get("horizon", 0).real) or calls > 32
        if finding.outcome == Agreement.AGREE:
            return finding
        # Paths that end in different ways, or may yet, have statistics that hang on the time.
        lasting = claim.reason not in (Reason.MIXED_FATES, Reason.ABSORBED) and running.all()
        if what and what == earlier and outlasts and lasting and calls > 16:
            return finding
        earlier, seen = what, f"by t = {np.median(orbits.t):.4g}, {finding.seen}"
    return CellFinding(Agreement.INCONCLUSIVE, seen)


def _compare_window(
    equations: ModelEquations,
    cell: xr.Dataset,
    sums: PathSums,
    peak: np.ndarray,
    usable: np.ndarray,
    origin: np.ndarray,
) -> tuple[CellFinding, str]:
    """What one window says, and which statistic is off by a wide margin, if any is."""
    claim, names = Claim.of_cell(cell), list(equations.model.states)
    rare = equations.populations & (sums.high <= RARE_SHARE * peak)
    if claim.reason in (Reason.MIXED_FATES, Reason.ABSORBED):  # the numbers are of the commonest
        usable = usable & (rare == ~claim.survives).all(axis=1)
    if usable.sum() < MIN_PATHS_ALIKE:
        return CellFinding(Agreement.INCONCLUSIVE, f"only {usable.sum()} paths end as stated"), ""
    seen = _statistics(PathSums(*(part[usable] for part in sums)), origin)
    for row in np.flatnonzero((rare[usable].mean(axis=0) > 0.5) == claim.survives):
        growth, error = (part[row] for part in seen.growth_rate)
        if claim.survives[row]:
            words, is_sure = f"{names[row]} dies out", growth < -STANDARD_ERRORS * error
        else:
            stays = not rare[usable, row].any() and abs(growth) < STANDARD_ERRORS * error
            words = f"{names[row]} is not lost, but has the mean {seen.mean.value[row]:.4g}"
            is_sure = stays and not abs(claim.growth_rate[row]) < 2 * STANDARD_ERRORS * error
        return CellFinding(Agreement.DISAGREE, words), words.partition(",")[0] * bool(is_sure)
    size = np.maximum(np.abs(seen.mean.value), seen.std.value)
    floor = STATE_RTOL * np.maximum(size, np.where(equations.populations, 0, peak.mean(axis=0)))
    kept = claim.survives & ~np.isinf(claim.mean)
    falling, imprecise = ~claim.survives & (claim.reason != Reason.ABSORBED), ""
    for what, variable, (value, error), unit, chosen in (
        ("mean", "state_mean", seen.mean, size, kept),
        ("standard deviation", "state_std", seen.std, seen.std.value, kept),
        ("growth rate", "growth_rate", seen.growth_rate, np.abs(seen.growth_rate.value), falling),
    ):
        claimed, claimed_error = cell[variable].values, cell[f"{variable}_error"].values
        slack = 0 * floor if variable == "growth_rate" else floor
        joint_error = np.hypot(error, np.nan_to_num(claimed_error))
        margin = STANDARD_ERRORS * joint_error + SCHEME_BIAS * unit + slack
        chosen = chosen & np.isfinite(claimed) & np.isfinite(value)
        for row in np.flatnonzero(chosen & (np.abs(value - claimed) > margin)):
            words = f"the {what} of {names[row]} is {value[row]:.4g}, not {claimed[row]:.4g}"
            is_sure = error[row] <= MAX_RELATIVE_ERROR * unit[row] and value[row] != 0
            what_is_off = f"{variable} {row} {value[row]:.0e}" if is_sure else ""
            return CellFinding(Agreement.DISAGREE, words), what_is_off
        limit = MAX_RELATIVE_ERROR * unit * (3 if variable != "state_mean" else 1) + slack
        for row in np.flatnonzero(chosen & (error > limit)):
            imprecise = f"the {what} of {names[row]} is too uncertain"
    if imprecise:
        return CellFinding(Agreement.INCONCLUSIVE, imprecise), ""
    words = f"the statistics of {usable.sum()} paths, within their errors"
    return CellFinding(Agreement.AGREE, words), ""


def _statistics(sums: PathSums, origin: np.ndarray) -> Statistics:
    def ratio(amounts: Any, times: Any) -> MeanOverPaths:
        value = amounts.sum(axis=0) / times.sum(axis=0)
        scatter = (amounts - value * times).std(axis=0, ddof=1) / times.mean(axis=0)
        return MeanOverPaths(value, scatter / len(amounts) ** 0.5)

    offset, squares = ratio(sums.integral, sums.time), ratio(sums.squares, sums.time)
    std = np.sqrt(np.maximum(squares.value - offset.value**2, 0))
    return Statistics(
        mean=MeanOverPaths(origin + offset.value, offset.error),
        std=MeanOverPaths(std, np.nan_to_num(squares.error / (2 * std), posinf=0)),
        growth_rate=ratio(sums.fall, sums.fall_time),
    )


def _begin(
    equations: ModelEquations, method: Method, problem: Problem
) -> tuple[Problem, OrbitState]:
    problem = with_centre(equations, problem)
    keys = jax.random.split(jax.random.PRNGKey(0), NUM_PATHS)
    return problem, jax.vmap(partial(begin, equations, method, problem))(keys)


def _advance(
    equations: ModelEquations,
    method: Method,
    problem: Problem,
    orbits: OrbitState,
    origin: Array,
    reseeded: Array,
) -> tuple[OrbitState, PathSums]:
    """Go on along every path. One that takes a population through zero stops, as the engine's do.

    The `reseeded` populations are put back when they underflow, so their fall can be measured.
    """

    forever = jnp.array(jnp.inf)

    def stretch(orbit: OrbitState, _: None) -> tuple[OrbitState, PathSums]:
        u = jnp.where(reseeded & (orbit.u < 1e30 * UNDERFLOW), RESEEDED_SHARE * orbit.peak, orbit.u)
        later, pieces = next_stretch(equations, method, problem, orbit._replace(u=u), forever)
        used, knots = jnp.isfinite(pieces.start)[:, None], pieces.coefficients[:, 0]
        weights, duration = jnp.where(used, pieces.length[:, None], 0), later.t - orbit.t
        measurable = (u > 0) & (later.u > 0)
        sums = PathSums(
            time=jnp.full_like(u, duration),
            integral=(weights * (knots - origin)).sum(axis=0),
            squares=(weights * (knots - origin) ** 2).sum(axis=0),
            fall=jnp.where(measurable, jnp.log(later.u / u), 0),
            fall_time=jnp.where(measurable, duration, 0),
            high=jnp.max(knots, axis=0, where=used, initial=0),
        )
        crossed = (equations.populations & used & (knots < 0)).any()
        status = jnp.where(crossed, OrbitStatus.NOT_FINITE, later.status)
        status = jnp.where(orbit.status == OrbitStatus.RUNNING, status, orbit.status)
        return later._replace(status=status), sums

    def path(orbit: OrbitState) -> tuple[OrbitState, PathSums]:
        orbit, sums = jax.lax.scan(stretch, orbit, length=STRETCHES_PER_CALL)
        return orbit, sums.over_stretches()

    return jax.vmap(path)(orbits)
