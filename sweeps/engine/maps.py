"""Discrete maps as a strategy of the driver: their jobs, and their orbits."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.cells import Cells, Settings
from sweeps.classify.maps.records import Inputs
from sweeps.classify.maps.strategy import NUDGE, strategy
from sweeps.devices import cpu_device
from sweeps.engine.driver import Job
from sweeps.errors import InputError
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.system import Map, Params, Point
from sweeps.model import Model
from sweeps.numerics.lanes import MIN_LANES, kernel, take
from sweeps.stages import Flags, PerState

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
    system = Map(model, (False,) * len(model.states))
    yield Job(strategy(system), np.arange(count), inputs, spent)


def iterates(
    model: Model, cells: Cells, times: np.ndarray, shaken: np.ndarray | bool = False
) -> np.ndarray:
    """The states (times, states, cells) after rising numbers of iterates, NaN once not finite.

    A population that goes negative is NaN too. `shaken` cells are kept from landing on a point.
    """
    system, count = Map(model, (False,) * len(model.states)), cells.initial.shape[-1]
    states, shaken = np.full((len(times), system.n, count), np.nan), np.broadcast_to(shaken, count)
    parts = -(-count * system.n * RECORDED // MOST_NUMBERS)
    for rows in np.array_split(np.arange(count), parts):
        own, stirred = take((cells, shaken), rows)
        z = kernel(_begin, system, lanes=MIN_LANES)(cpu_device(), own.initial, stirred)
        for first in range(0, int(times[-1]) + 1, RECORDED):
            z, found = kernel(_record, system, lanes=MIN_LANES)(
                cpu_device(), own.params, z, stirred
            )
            wanted = slice(*np.searchsorted(times, [first, first + RECORDED]))
            states[wanted, :, rows] = found[(times[wanted] - first).astype(int)]
            if not np.isfinite(found[-1]).all(axis=0).any():
                break
    failed = np.logical_or.accumulate(~np.isfinite(states).all(axis=1, keepdims=True))
    return np.where(failed, np.nan, states)


def _begin(system: Map, initial: PerState, shaken: Flags) -> Point:
    return loops.shaken(system, system.point(initial), NUDGE * shaken)


def _record(system: Map, p: Params, z: Point, shaken: Flags) -> tuple[Point, Array]:
    def step(z: Point, _: None) -> tuple[Point, PerState]:
        stirred = loops.shaken(system, z, jnp.where(shaken, loops.SHAKE, 0))
        return system.step(stirred, p), system.states(z)

    return lax.scan(step, z, length=RECORDED)
