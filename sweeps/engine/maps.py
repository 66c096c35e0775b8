"""Discrete maps as a strategy of the driver: their jobs, and their orbits."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.devices import cpu_device
from sweeps.backend.lanes import MIN_LANES, kernel, kinds, take
from sweeps.backend.stages import Counts, Flags, PerState
from sweeps.cells import Cells, Settings
from sweeps.classify.maps.records import Inputs, bound
from sweeps.classify.maps.strategy import NUDGE, strategy
from sweeps.dynamics import invariant_sets
from sweeps.dynamics.dependence import tallies
from sweeps.engine.driver import Job
from sweeps.errors import InputError
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK, SHAKE, Orbit, Rules
from sweeps.integrate.maps.system import Map, Point
from sweeps.model import Model

PATIENCE = 2**15  # iterates at the default rtol; it grows as the error of a mean falls, by the root
RECORDED = 1024  # iterates in one call
MOST_NUMBERS = 2**22  # recorded at once


def check(model: Model, settings: Settings) -> None:
    """Refuse a solver."""
    if settings.method is not None:
        raise InputError(
            f'[solver] method is "{settings.method}", but {model.name} is a discrete map, which is '
            "iterated and needs no solver. Remove method."
        )


def jobs(model: Model, cells: Cells, settings: Settings) -> Iterator[Job]:
    """The cells, by which of their states are tallies and by the set that they are held on."""
    patience = min(PATIENCE * (Settings.rtol / settings.rtol) ** 0.5, settings.max_steps / 2)
    for system, rows, given in _systems(model, cells, tallies(model, cells.params)):
        limits = (np.full(len(rows), float(limit)) for limit in (settings.max_steps, patience))
        inputs = Inputs._make([*given, *limits])
        yield Job(strategy(system), rows, inputs, np.zeros(len(rows), np.int64))


def iterates(
    model: Model,
    cells: Cells,
    times: np.ndarray,
    shaken: np.ndarray | bool = False,
    wait: np.ndarray | int = 0,
) -> np.ndarray:
    """The states (times, states, cells) after rising numbers of iterates, with angles wrapped.

    All are NaN once one has diverged or failed. `shaken` cells are kept from landing on a point.
    The count begins after about `wait` iterates.
    """
    n, count = cells.initial.shape
    states = np.full((len(times), n, count), np.nan)
    shaken, wait = np.broadcast_to(shaken, count), np.broadcast_to(wait, count)
    for system, rows, given in _systems(model, cells, np.zeros((n, count), bool)):
        states[..., rows] = _iterates(system, (given, shaken[rows], wait[rows]), times)
    return states


def _systems(
    model: Model, cells: Cells, tally: np.ndarray
) -> Iterator[tuple[Map, np.ndarray, Cells]]:
    """Each distinct `Map`, the rows of its cells, and those cells with the parameters it takes."""
    sets, numbers = invariant_sets.by_cell(model, cells, tally)
    for (number, *counted), same in kinds(np.vstack([numbers, tally])):
        system = Map(model, tuple(map(bool, counted)), sets[number])
        params, initial = take(cells, same)
        params = np.vstack([params, *(total.of(initial) for total in system.held_on.totals)])
        yield system, np.flatnonzero(same), Cells(params, initial)


def _iterates(
    system: Map, given: tuple[Cells, np.ndarray, np.ndarray], times: np.ndarray
) -> np.ndarray:
    count = given[0].initial.shape[-1]
    begin, record = (kernel(f, system, lanes=MIN_LANES) for f in (_begin, _record))
    states = np.full((len(times), system.n, count), np.nan)
    for rows in np.array_split(np.arange(count), -(-count * system.n * RECORDED // MOST_NUMBERS)):
        rules, z = begin(cpu_device(), *take(given, rows))
        for first in range(0, int(times[-1]) + 1, RECORDED):
            z, found = record(cpu_device(), rules, z)
            wanted = slice(*np.searchsorted(times, [first, first + RECORDED]))
            states[wanted, :, rows] = found[(times[wanted] - first).astype(int)]
            if np.isnan(found[-1]).all():
                break
    return states


def _begin(system: Map, cells: Cells, shaken: Flags, wait: Counts) -> tuple[Rules, Point]:
    initial = jnp.asarray(cells.initial)
    rules = Rules(jnp.asarray(cells.params), bound(initial), shaken)
    z, zero = loops.shaken(system, system.point(initial), NUDGE * shaken), 0 * rules.bound
    orbit = loops.advance(system, rules, Orbit(z, initial, zero, zero > 0), jnp.ceil(wait / CHUNK))
    return rules, orbit.point._replace(y=jnp.where(orbit.failed, jnp.nan, orbit.point.y))


def _record(system: Map, rules: Rules, z: Point) -> tuple[Point, Array]:
    def step(z: Point, _: None) -> tuple[Point, PerState]:
        sound = loops.is_sound(system, z, rules.bound)
        new = system.step(loops.shaken(system, z, SHAKE * rules.shaken), rules.params)
        u = jnp.where(system.angles, z.y, system.states(z))
        return new._replace(y=jnp.where(sound, new.y, jnp.nan)), jnp.where(sound, u, jnp.nan)

    return lax.scan(step, z, length=RECORDED)
