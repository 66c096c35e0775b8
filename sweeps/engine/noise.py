"""Noise as a strategy of the driver: which cells are noisy, their jobs and their sample paths."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from sweeps.backend.devices import Device, cpu_device
from sweeps.backend.lanes import kernel, take
from sweeps.backend.stages import Counts, Go, Move, PerState, Stage, Strategy, move
from sweeps.cells import Cells, Settings
from sweeps.classify.noise import strategy
from sweeps.classify.noise.strategy import STAGES, Ensemble, Inputs, enlargements
from sweeps.dynamics import dependence, structure
from sweeps.engine.driver import Job
from sweeps.engine.routes import Group, alike, table_rows
from sweeps.errors import InputError
from sweeps.integrate import chart
from sweeps.integrate.methods import plain_name
from sweeps.integrate.noise import rounds, solvers
from sweeps.integrate.noise.equation import Equation, Setup, is_centred, noise_levels
from sweeps.integrate.noise.walk import Goal, Status, Walker
from sweeps.integrate.noise.window import Window
from sweeps.labels import Label, Reason
from sweeps.model import Model
from sweeps.model.definition import NamedNoise, param_rows, time_of

FEWEST_PATHS = 16  # errors come from the scatter between paths
STEP_SHARE = 8  # each path may take one in so many of `max_steps`
RTOL_POWER = 1 / 3  # steps shrink with this power of an rtol below the default
STEPS_PER_FORCING = 32
LONGEST_STEP = 1e100
FIRST_CAPACITY = 64  # points of history
CELL_BYTES = 1 << 30  # for all the paths of one cell
PILOT_ROUNDS = 3  # in which paths leave their first transient


def is_noisy(model: Model, cells: Cells) -> np.ndarray:
    """Whether the model's noise acts in each cell."""
    if model.noise is None or not cells.initial.size:
        return np.zeros(cells.initial.shape[-1], bool)
    if isinstance(model.noise, NamedNoise):
        return np.any(noise_levels(model, cells.params), axis=0)
    return structure.has_noise(model, cells.params)


def drift_settings(settings: Settings) -> Settings:
    """The settings for the noise-free cells of a noisy model: an SDE solver is not for them."""
    if plain_name(settings.method or "") in solvers.sde_solvers():
        return replace(settings, method=None)
    return settings


def jobs(
    model: Model, cells: Cells, rows: np.ndarray, settings: Settings, device: Device
) -> Iterator[Job]:
    """The jobs that decide the noisy cells at `rows` of the batch."""
    if not len(rows):
        return
    left, paths = np.ones(len(rows), bool), max(settings.paths, FEWEST_PATHS)
    for equation, own, setup in setups(model, take(cells, rows), settings, device):
        left[own] = False
        most = np.full(len(own), max(settings.max_steps // STEP_SHARE, 1.0), float)
        yield _job(Ensemble(equation, paths), rows[own], Inputs._make([setup, most]), 0 * own)
    if left.any():
        yield _undecidable(model, Reason.NO_EQUILIBRIUM, rows[left], 0 * rows[left])


def _job(ensemble: Ensemble, rows: np.ndarray, inputs: Inputs, spent: np.ndarray) -> Job:
    equation, paths = ensemble
    size = paths * _path_bytes(equation)
    if size > CELL_BYTES:
        return _undecidable(equation.model, Reason.LONG_NOISY_HISTORY, rows, spent)

    def with_longer_history(times: int, job: Job) -> Job:
        return _job(Ensemble(_enlarged(equation, times), paths), job.rows, job.inputs, job.spent)

    own = Strategy(ensemble, STAGES, STAGES, paths, size, equation.method == solvers.DEFAULT)
    return Job(own, rows, inputs, spent, with_longer_history)


def _give_up(states: int, inputs: Counts) -> Move:
    label, survives = jnp.full_like(inputs, Label.UNDECIDED), jnp.ones((states, len(inputs)), bool)
    verdict = {"attractor": label, "reason": inputs, "survives": survives}
    return move((True, Go.DONE), verdict=verdict)


_GIVE_UP = Stage(_give_up)


def _undecidable(model: Model, reason: Reason, rows: np.ndarray, spent: np.ndarray) -> Job:
    return Job(Strategy(len(model.states), (_GIVE_UP,)), rows, np.full(len(rows), reason), spent)


def setups(
    model: Model, cells: Cells, settings: Settings, device: Device
) -> Iterator[tuple[Equation, np.ndarray, Setup]]:
    """The cells by the equation that integrates them, without those whose noise has no centre."""
    method, centre = solvers.sde_method(settings.method), np.zeros_like(cells.initial)
    if is_centred(model):
        from sweeps.steady.search import coexistence  # slow to import, and seldom needed

        centre = coexistence(model, cells)
    for group in alike(model, cells, np.flatnonzero(np.isfinite(centre).all(axis=0)), device):
        setup = _setup(model, take(cells, group.rows), group, centre[:, group.rows], settings)
        logs, sizes = np.all(setup.log, axis=0), table_rows(group.schedule, group.history_stops)
        capacity = FIRST_CAPACITY * group.delayed
        for all_log in np.unique(logs).tolist():
            equation = Equation(model, group.delayed, method, all_log, capacity, sizes)
            yield equation, group.rows[logs == all_log], take(setup, logs == all_log)


def _setup(
    model: Model, cells: Cells, group: Group, centre: np.ndarray, settings: Settings
) -> Setup:
    u, edge = group.start, structure.boundary(model, cells.params, group.delayed)
    barrier, proportional = edge.barrier, edge.barrier & edge.proportional_noise
    if is_centred(model):  # such noise does not vanish at zero
        quiet = np.array(noise_levels(model, cells.params)) == 0
        barrier, proportional = barrier & quiet, proportional & quiet
    largest = np.abs(u).max(axis=0)
    largest = np.where(largest > 0, largest, 1)
    # A population that is only ever fed stays positive, so its logarithm will do, unless it is
    # fed in pulses: between them it can fall so far that the next would be a jump in the logarithm.
    schedule, tally = group.schedule, dependence.tallies(model, cells.params)
    tally &= dependence.other_movers(model, tally).any(axis=0)
    pulsed = bool(table_rows(schedule, None) or model.events)
    rises = edge.fed & (u > 0) & ~tally & (not pulsed)
    log = proportional & (edge.proportional | rises)
    origin = chart.to_chart(centre, log) if is_centred(model) else centre
    unit = np.where(log, 1, np.abs(np.where(centre != 0, centre, np.where(u != 0, u, largest))))
    each = partial(np.full, len(group.rows))
    scale, longest = min(1.0, settings.rtol / Settings.rtol) ** RTOL_POWER, each(LONGEST_STEP)
    if schedule.period is not None:
        periods = [time_of(model, period, cells.params) for period in model.periods]
        longest = scale * np.min(periods, axis=0) / STEPS_PER_FORCING
    kinds = log, barrier, barrier & ~proportional, edge.fed
    per_lane = each(scale), longest, each(settings.seed), each(0)
    more = schedule, group.history_stops, tally if tally.any() else None
    return Setup._make([*cells, u, *kinds, origin, origin, unit, *per_lane, *more])


def _path_bytes(equation: Equation) -> int:
    """The memory that one path needs at the peak: its windows, its history and their copies."""
    n, fixed = equation.n, len(equation.model.params) + equation.stops
    return 8 * (64 + 80 * n + 3 * fixed + 6 * equation.capacity * (1 + n))


def _enlarged(equation: Equation, times: int) -> Equation:
    return replace(equation, capacity=equation.capacity * strategy.CAPACITY_FACTOR**times)


def check(model: Model, cells: Cells, settings: Settings) -> None:
    """Refuse a solver that cannot take the noise, and paths or histories too large for memory."""
    solvers.sde_method(settings.method)
    noisy = take(cells, is_noisy(model, cells))
    if not noisy.initial.size:
        return
    delays, paths = noisy.params[param_rows(model, model.delays)], max(settings.paths, FEWEST_PATHS)
    most = CELL_BYTES // _path_bytes(Equation(model, capacity=FIRST_CAPACITY * bool(delays.any())))
    limit = f"the limit of {CELL_BYTES >> 30} GiB for one cell"
    if paths > most:
        raise InputError(
            f"[noise] paths is {paths}, and so many paths of {model.name} would pass {limit}. "
            f"Give {most} or fewer."
        )
    if not delays.any():
        return
    row, cell = np.unravel_index(delays.argmax(), delays.shape)
    for equation, _, setup in setups(model, take(noisy, np.array([cell])), settings, cpu_device()):
        steps = _steps_per_delay(equation, setup)
        needed = times = int(enlargements(equation, steps))
        while times and paths * _path_bytes(_enlarged(equation, times)) > CELL_BYTES:
            times -= 1
        if times < needed:
            fits = _enlarged(equation, times).capacity * strategy.STEPS_PER_POINT / steps
            raise InputError(
                f"{model.name}: the delay {model.delays[row]} = {delays.max():g} is about "
                f"{steps:.2g} steps long, and its history on {paths} paths would pass {limit}. "
                f"Keep it below about {delays.max() * fits:.2g}, or lower [noise] paths."
            )


def sample_paths(model: Model, cell: Cells, settings: Settings, times: np.ndarray) -> np.ndarray:
    """The paths of one cell at rising times, as (times, states, paths).

    A path is NaN after it has failed or used up `max_steps`. One that takes a population through
    zero shows that population negative at the next time, and is NaN from then on.
    """
    check(model, cell, settings)
    for equation, _, setup in setups(model, cell, settings, cpu_device()):
        if equation.capacity:
            steps = _steps_per_delay(equation, setup)
            equation = _enlarged(equation, int(enlargements(equation, steps)))
        paths = Sample(equation, setup, settings.paths)
        return np.array([paths.at(float(time), settings.max_steps) for time in times])
    raise InputError(
        f"{model.name}: around_equilibrium noise needs an equilibrium with every population "
        "positive, and none was found. Change the parameters, or set the noise to 0."
    )


class Sample:
    """Some paths of one cell, stepped from the host."""

    def __init__(self, equation: Equation, setup: Setup, paths: int) -> None:
        self.equation, self.setup = equation, rounds.per_path(setup, paths)
        self.walker: Walker = kernel(rounds.begin, equation)(cpu_device(), self.setup)
        self._states = np.asarray(self.setup.start)

    def advance(self, count: np.ndarray | int, until: float = np.inf) -> Window:
        """Step each path up to this count of steps, a round's worth at most, or to this time."""
        zero = np.zeros(len(self.walker.t))
        run = kernel(_advance, self.equation, fenced=self.equation.method == solvers.DEFAULT)
        goal = Goal._make([zero + count, zero + until])
        self.walker, window, self._states = run(cpu_device(), self.walker, self.setup, goal)
        return window

    def at(self, time: float, max_steps: int) -> np.ndarray:
        """The states at a later time."""
        running = alive = self.walker.status == Status.RUNNING
        while (running & (self.walker.t < time) & (self.walker.steps < max_steps)).any():
            self.advance(np.minimum(self.walker.steps + rounds.ROUND, max_steps), time)
            running = self.walker.status == Status.RUNNING
        crossed = alive & (self.walker.status == Status.CROSSED)
        crossed &= (self.equation.populations & (self._states < 0)).any(axis=0)
        return np.where(running & (self.walker.t >= time) | crossed, self._states, np.nan)


def _advance(
    equation: Equation, walker: Walker, setup: Setup, goal: Goal
) -> tuple[Walker, Window, PerState]:
    walker, window = rounds.advance(equation, walker, setup, goal)
    u = equation.true_states(setup, walker.y)
    negative = jnp.minimum(u, -np.finfo(float).tiny)
    return walker, window, jnp.where(rounds.crossed(equation, walker, setup), negative, u)


def _steps_per_delay(equation: Equation, setup: Setup) -> float:
    """Of one cell's longest delay, on a few paths."""
    pilot = Sample(equation, setup, FEWEST_PATHS)
    for done in range(PILOT_ROUNDS):
        window = pilot.advance((done + 1) * rounds.ROUND)
    time = window.time[window.status == Status.RUNNING]
    delay = setup.params[param_rows(equation.model, equation.model.delays), :].max()
    return float(delay * rounds.ROUND / time.mean()) if time.size else 0.0
