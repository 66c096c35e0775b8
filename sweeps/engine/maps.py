"""Discrete maps as a strategy of the driver: their jobs, and their orbits."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.cells import Cells, Settings
from sweeps.classify.maps.records import Inputs, bound
from sweeps.classify.maps.strategy import NUDGE, strategy
from sweeps.devices import cpu_device
from sweeps.dynamics.dependence import tallies
from sweeps.engine.driver import Job
from sweeps.errors import InputError
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK, SHAKE, Orbit, Rules
from sweeps.integrate.maps.system import Map, Point
from sweeps.model import Model
from sweeps.numerics.lanes import MIN_LANES, kernel, kinds, take
from sweeps.stages import Counts, Flags, PerState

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
    """The cells, by which of their states are tallies."""
    count = cells.initial.shape[-1]
    patience = min(PATIENCE * (Settings.rtol / settings.rtol) ** 0.5, settings.max_steps / 2)
    limits = (np.full(count, float(limit)) for limit in (settings.max_steps, patience))
    inputs, spent = Inputs._make([*cells, *limits]), np.zeros(count, np.int64)
    for tally, same in kinds(tallies(model, cells.params)):
        system = Map(model, tuple(tally.tolist()))
        yield Job(strategy(system), np.arange(count), inputs, spent).of(same)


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
    system, count = Map(model, (False,) * len(model.states)), cells.initial.shape[-1]
    begin, record = (kernel(f, system, lanes=MIN_LANES) for f in (_begin, _record))
    states = np.full((len(times), system.n, count), np.nan)
    given = cells, np.broadcast_to(shaken, count), np.broadcast_to(wait, count)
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
