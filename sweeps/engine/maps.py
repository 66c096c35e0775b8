"""Discrete maps in the engine: the jobs that classify them, and their recorded orbits."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.batched import batched
from sweeps.backend.compiling import MIN_LANES
from sweeps.backend.lanes import distinct_columns, take
from sweeps.backend.stages import Counts, Flags, PerState
from sweeps.cells import Cells, Settings
from sweeps.classify.maps.records import MapInputs, MapProgress
from sweeps.classify.maps.strategy import strategy
from sweeps.dynamics import invariant_sets
from sweeps.dynamics.dependence import tallies
from sweeps.engine.driver import StrategyJob
from sweeps.errors import InputError
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK_SIZE, DITHER, MapIteration
from sweeps.integrate.maps.system import Map, MapPoint
from sweeps.model import Model

# Iterates before an orbit may be called chaotic, at the default rtol. They grow as 1 / sqrt(rtol).
MIN_CHAOS_ITERATES = 2**15
ITERATES_PER_CALL = 1024
MAX_RECORDED_VALUES = 2**22  # in one call


def check(model: Model, settings: Settings) -> None:
    """Refuse settings that name a solver."""
    if settings.method is not None:
        raise InputError(
            f'[solver] method is "{settings.method}", but {model.name} is a discrete map, which is '
            "iterated and needs no solver. Remove method."
        )


def jobs(model: Model, cells: Cells, settings: Settings) -> Iterator[StrategyJob]:
    """One job for each group of cells that have the same tallies and the same invariant set."""
    tightening = (Settings.rtol / settings.rtol) ** 0.5
    min_steps = min(MIN_CHAOS_ITERATES * tightening, settings.max_steps / 2)
    for system, rows, group in _systems(model, cells, tallies(model, cells.params)):
        limits = (np.full(len(rows), float(limit)) for limit in (settings.max_steps, min_steps))
        inputs = MapInputs._make([*group, *limits])
        yield StrategyJob(strategy(system), rows, inputs, np.zeros(len(rows), np.int64))


def iterates(
    model: Model,
    cells: Cells,
    times: np.ndarray,
    dither: np.ndarray | bool = False,
    transient: np.ndarray | int = 0,
) -> np.ndarray:
    """The states (times, states, cells) after rising numbers of iterates, with angles wrapped.

    All are NaN once one has diverged or failed. `dither` keeps rounding from landing an orbit on an
    unstable cycle. The count begins after about `transient` iterates.
    """
    n, count = cells.initial.shape
    states = np.full((len(times), n, count), np.nan)
    dither, transient = np.broadcast_to(dither, count), np.broadcast_to(transient, count)
    for system, rows, group in _systems(model, cells, np.zeros((n, count), bool)):
        begin, record = (batched(f, system, lanes=MIN_LANES) for f in (_begin, _record))
        arguments = group, dither[rows], transient[rows]
        num_batches = math.ceil(len(rows) * n * ITERATES_PER_CALL / MAX_RECORDED_VALUES)
        for batch in np.array_split(np.arange(len(rows)), num_batches):
            iteration, z = begin(*take(arguments, batch))
            for first in range(0, int(times[-1]) + 1, ITERATES_PER_CALL):
                z, recorded = record(iteration, z)
                wanted = slice(*np.searchsorted(times, [first, first + ITERATES_PER_CALL]))
                states[wanted, :, rows[batch]] = recorded[(times[wanted] - first).astype(int)]
                if np.isnan(recorded[-1]).all():
                    break
    return states


def _systems(
    model: Model, cells: Cells, tally: np.ndarray
) -> Iterator[tuple[Map, np.ndarray, Cells]]:
    """Each distinct `Map`, the rows of its cells, and those cells with the parameters it takes."""
    sets, set_numbers = invariant_sets.find_sets(model, cells, tally)
    for (set_number, *is_tally), members in distinct_columns(np.vstack([set_numbers, tally])):
        system = Map(model, tuple(map(bool, is_tally)), sets[set_number])
        params, initial = take(cells, members)
        params = np.vstack([params, *(total.of(initial) for total in system.held_on.totals)])
        yield system, np.flatnonzero(members), Cells(params, initial)


def _begin(system: Map, cells: Cells, dither: Flags, skip: Counts) -> tuple[MapIteration, MapPoint]:
    """The point after about `skip` iterates, which is NaN if the orbit has failed by then."""
    zero = jnp.zeros(dither.shape)
    inputs = MapInputs._make([*cells, zero, zero])  # nothing here reads the limits
    progress = MapProgress.initial(system, inputs, restarts=dither.astype(float))
    iteration, orbit = progress.iteration(inputs), progress.orbit(num_steps=zero)
    orbit = loops.advance(system, iteration, orbit, jnp.ceil(skip / CHUNK_SIZE))
    return iteration, orbit.point._replace(y=jnp.where(orbit.failed, jnp.nan, orbit.point.y))


def _record(system: Map, iteration: MapIteration, z: MapPoint) -> tuple[MapPoint, Array]:
    """The point `ITERATES_PER_CALL` iterates on, and the states at each iterate before it."""

    def step(z: MapPoint, _: None) -> tuple[MapPoint, PerState]:
        valid = loops.is_valid(system, z, iteration.bound)
        image = system.step(loops.perturb(system, z, DITHER * iteration.dither), iteration.params)
        u = jnp.where(system.angles, z.y, system.states(z))
        return image._replace(y=jnp.where(valid, image.y, jnp.nan)), jnp.where(valid, u, jnp.nan)

    return lax.scan(step, z, length=ITERATES_PER_CALL)
