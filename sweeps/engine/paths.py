"""Noise as a strategy of the driver: which cells are noisy, their watches and their paths."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.devices import cpu_device
from sweeps.dynamics.structure import has_noise
from sweeps.engine.noise_ensemble import Ensemble
from sweeps.engine.noise_start import (
    CAPACITY_FACTOR,
    CELL_BYTES,
    FIRST_CAPACITY,
    Start,
    centres,
    path_bytes,
    starts,
)
from sweeps.engine.noise_watch import Undecidable, capacity_for, path_count, watches
from sweeps.errors import InputError
from sweeps.integrate.noise import solvers, traits
from sweeps.integrate.noise.equation import Equation
from sweeps.integrate.noise.walk import Status
from sweeps.integrate.solvers import plain_name
from sweeps.labels import Reason
from sweeps.model import Model, NamedNoise, param_rows
from sweeps.numerics.lanes import take
from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.ledger import Watch

_PILOT_ROUNDS = 3


def is_noisy(model: Model, cells: Cells) -> np.ndarray:
    """Whether the model's noise acts in each cell."""
    if model.noise is None or not cells.initial.size:
        return np.zeros(cells.initial.shape[-1], bool)
    if isinstance(model.noise, NamedNoise):
        return np.any(traits.levels(model, cells.params), axis=0)
    return has_noise(model, cells.params)


def drift_settings(settings: Settings) -> Settings:
    """The settings for the noise-free cells of a noisy model: an SDE solver is not for them."""
    if plain_name(settings.method or "") in solvers.sde_solvers():
        return replace(settings, method=None)
    return settings


def check_noise(model: Model, cells: Cells, settings: Settings) -> None:
    """Refuse a solver that cannot take the noise, and paths or histories too large for memory."""
    if model.noise is None:
        return
    solvers.sde_method(settings.method)
    noisy = take(cells, is_noisy(model, cells))
    if not noisy.initial.size:
        return
    delays = noisy.params[param_rows(model, model.delays)]
    equation, paths = (
        Equation(model, capacity=FIRST_CAPACITY * bool(delays.any())),
        path_count(settings),
    )
    limit = f"the limit of {CELL_BYTES >> 30} GiB for one cell"
    if paths * path_bytes(equation) > CELL_BYTES:
        raise InputError(
            f"[noise] paths is {paths}, and so many paths of {model.name} would pass {limit}. "
            f"Give {CELL_BYTES // path_bytes(equation)} or fewer."
        )
    if not equation.capacity:
        return
    row, cell = np.unravel_index(delays.argmax(), delays.shape)
    one = take(noisy, np.array([cell]))
    for equation, start in starts(model, one, centres(model, one), settings, cpu_device()):
        steps = _steps_per_delay(equation, start, settings)
        needed = replace(equation, capacity=capacity_for(equation, steps))
        if paths * path_bytes(needed) > CELL_BYTES:
            while paths * path_bytes(needed) > CELL_BYTES:
                needed = replace(needed, capacity=needed.capacity // CAPACITY_FACTOR)
            longest = delays.max() * needed.capacity * limits.STEPS_PER_POINT / steps
            raise InputError(
                f"{model.name}: the delay {model.delays[row]} = {delays.max():g} is about "
                f"{steps:.2g} steps long, and its history on {paths} paths would pass {limit}. "
                f"Keep it below about {longest:.2g}, or lower [noise] paths."
            )


def noise_watches(
    model: Model, cells: Cells, index: np.ndarray, settings: Settings, device: Any
) -> Iterator[Watch]:
    """Watches over the noisy cells at `index` of the batch `cells`."""
    if not len(index):
        return
    own, device = take(cells, index), device or cpu_device()
    centre = centres(model, own)
    without = ~np.isfinite(centre).all(axis=0)
    if without.any():
        yield Undecidable(index[without], Reason.NO_EQUILIBRIUM)
    for equation, start in starts(model, own, centre, settings, device):
        yield from watches(equation, start._replace(index=index[start.index]), settings, device)


def sample_paths(model: Model, cell: Cells, settings: Settings, times: np.ndarray) -> np.ndarray:
    """The paths of one cell at rising times, as (times, states, paths).

    A path is NaN after it has failed or used up `max_steps`. One that takes a population through
    zero shows that population negative at the next time, and is NaN from then on.
    """
    check_noise(model, cell, settings)
    found = list(starts(model, cell, centres(model, cell), settings, cpu_device()))
    if not found:
        raise InputError(
            f"{model.name}: around_equilibrium noise needs an equilibrium with every population "
            "positive, and none was found. Change the parameters, or set the noise to 0."
        )
    equation, start = found[0]
    if equation.capacity:
        steps = _steps_per_delay(equation, start, settings)
        equation = replace(equation, capacity=capacity_for(equation, steps))
    with np.errstate(all="ignore"):
        ensemble = Ensemble(equation, start, settings, settings.paths, cpu_device())
        return np.array([_sample(ensemble, start, float(t), settings.max_steps) for t in times])


def _sample(ensemble: Ensemble, start: Start, time: float, max_steps: int) -> np.ndarray:
    if time <= 0:
        return np.repeat(start.u, ensemble.paths, axis=1)
    alive = ensemble.walker.status == Status.RUNNING
    while True:
        walker = ensemble.walker
        running = walker.status == Status.RUNNING
        if not (running & (walker.t < time) & (walker.count < max_steps)).any():
            break
        ensemble.advance(np.minimum(walker.count + limits.ROUND, max_steps), time)
    u, crossed = ensemble.states(walker.y), ensemble.crossed()
    u = np.where(crossed, np.minimum(u, -np.finfo(float).tiny), u)
    return np.where(running & (walker.t >= time) | alive & crossed.any(axis=0), u, np.nan)


def _steps_per_delay(equation: Equation, start: Start, settings: Settings) -> float:
    """Of one cell's longest delay, once a few paths have left their first transient."""
    with np.errstate(all="ignore"):
        pilot = Ensemble(equation, start, settings, limits.FEWEST_PATHS, cpu_device())
        for rounds in range(_PILOT_ROUNDS):
            window = pilot.advance((rounds + 1) * limits.ROUND)
    time = window.time[window.status == Status.RUNNING]
    return equation.delays(start.setup).max() * limits.ROUND / time.mean() if time.size else 0.0
