"""The paths of some noisy cells, moved on a round at a time."""

from typing import Any

import jax
import numpy as np

from sweeps.cells import Settings
from sweeps.engine.noise_start import Start
from sweeps.integrate import chart
from sweeps.integrate.noise import solvers, trail, traits
from sweeps.integrate.noise.equation import Equation
from sweeps.integrate.noise.walk import Orders, Status, Tally, Walker, walk
from sweeps.model import param_rows
from sweeps.numerics.lanes import kernel, take
from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.noise_windows import Window

_LANES = 128  # of a CPU's pool: a step is short, so a narrower one is mostly overhead
_GOLDEN = (5**0.5 - 1) / 2
_LONGEST_STEP = 1e100
_DEEP = -180.0  # no round can take a population from this level to one that matters
_GAP = 40.0  # between levels: a wider one changes no rate
_CLOSEST = 1e-60  # to the noise's centre; paths are moved back out, since they are linear there


class Ensemble:
    """`paths` lanes for each cell, side by side."""

    def __init__(
        self, equation: Equation, start: Start, settings: Settings, paths: int, device: Any
    ) -> None:
        self.equation, self.paths, self.device = equation, paths, device
        model = equation.model
        self._population = np.array(model.populations)[:, None]
        lanes = take(start, np.repeat(np.arange(len(start.index)), paths))
        path = np.tile(np.arange(paths), len(start.index))
        self.setup, self._fed = lanes.setup._replace(path=path), lanes.fed
        zero = np.zeros(len(path))
        past = (
            trail.begin(equation.capacity, len(model.delays), lanes.y)
            if equation.capacity
            else None
        )
        self.walker = Walker(lanes.y, past, zero, zero, zero, zero, zero)

        second_order = solvers.is_second_order(equation.method)
        fraction = limits.STEP_FRACTION if second_order else limits.FIRST_ORDER_FRACTION
        scale = min(1, settings.rtol / Settings.rtol) ** limits.RTOL_POWER
        scale *= 1 + limits.JITTER * (2 * (path * _GOLDEN % 1) - 1)
        longest = zero + _LONGEST_STEP
        if model.forcing_period:
            period = self.setup.params[param_rows(model, [model.forcing_period])[0]]
            longest = scale * period / limits.STEPS_PER_FORCING
        size = np.maximum(np.abs(lanes.u).max(axis=0), 1) * limits.UNBOUNDED
        ceiling = np.where(self.setup.log, np.log(size), size)
        floor = limits.ROOT_FLOOR * self.setup.unit
        self.orders = Orders(zero, zero, fraction * scale, longest, None, floor, ceiling)

    def keep(self, cells: np.ndarray) -> np.ndarray:
        """Drop the cells outside a mask. Returns the mask of their lanes."""
        lanes = np.repeat(cells, self.paths)
        self.walker, self.setup, self.orders = take((self.walker, self.setup, self.orders), lanes)
        self._fed = take(self._fed, lanes)
        return lanes

    def states(self, y: np.ndarray) -> np.ndarray:
        return chart.to_states(self._shifted(y, self.setup.origin), self.setup.log)

    def _shifted(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.where(self.setup.barrier & ~self.setup.log, np.maximum(y + offset, 0), y + offset)

    def levels(self, y: np.ndarray) -> np.ndarray:
        """The logarithms of the states' sizes, which stay exact where the states underflow."""
        shifted = self._shifted(y, self.setup.origin)
        logs = np.where(shifted > chart.ABSENT / 2, shifted, -np.inf)
        return logs if self.equation.all_log else np.where(self.setup.log, logs, _log(shifted))

    def crossed(self) -> np.ndarray:
        """The populations that went through zero, per lane."""
        below = (self.walker.y + self.setup.origin <= 0) & ~self.setup.log & ~self.setup.barrier
        emptied = self.setup.log & (self.walker.y == chart.ABSENT) & (self.setup.initial > 0)
        return (self.walker.status == Status.CROSSED) & self._population & (below | emptied)

    def per_capita(self, hidden: np.ndarray) -> np.ndarray:
        """The drift per head of each path: as it is, and with a cell's `hidden` states removed."""
        u = chart.to_states(self._shifted(self.walker.y, self._offset()), self.setup.log)
        rates = kernel(traits.per_capita, self.equation.model)(
            self.device, self.walker.t, u, np.repeat(hidden, self.paths, -1), self.setup.params
        )
        return rates.reshape(2, *hidden.shape, self.paths)

    def lower(self, depth: np.ndarray) -> None:
        """Lower some logarithms, given per cell, on all its paths and throughout their past."""
        depth = np.repeat(depth, self.paths, -1)
        self.walker = self.walker._replace(y=self.walker.y - depth)
        if self.walker.trail is not None:
            self.walker.trail.slots[:, 1:] -= depth

    def advance(self, count: Any, until: float = np.inf, refinement: float = 1.0) -> Window:
        """Step each path up to this count of steps, a round's worth at most, or to this time."""
        before = self.walker
        orders = self.orders._replace(
            count=count + np.zeros_like(before.t),
            until=np.full_like(before.t, until),
            fraction=refinement * self.orders.fraction,
            longest=refinement * self.orders.longest,
            offset=self._offset(),
        )
        self.walker, tally = self._walk(orders)
        self._explain_stalls(tally)
        window = self._window(before.y, tally, orders.offset)
        if self.setup.root.any():
            self._move_floor(window)
        if traits.is_centred(self.equation.model):
            self._move_off_centre()
        return window

    def _walk(self, orders: Orders) -> tuple[Walker, Tally]:
        fenced = self.equation.method == solvers.DEFAULT
        run = kernel(walk, self.equation, fenced=fenced, lanes=_LANES)
        running = self.walker.status == Status.RUNNING
        moved = run(self.device, *take((self.walker, self.setup, orders), running))
        if running.all():
            return moved
        y, zero = self.walker.y, np.zeros_like(self.walker.y)
        stopped = (self.walker, Tally(zero[0], zero, zero, zero, zero, zero, y, y))

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            whole = old.copy()
            whole[..., running] = new
            return whole

        return jax.tree.map(merged, stopped, moved)

    def _offset(self) -> np.ndarray:
        """The origins, raised for populations too rare to represent. Their small ratios stay."""
        level = self.walker.y + self.setup.origin
        deep = self.setup.log & (level < _DEEP) & (level > chart.ABSENT / 2)
        if not deep.any():
            return self.setup.origin
        order = np.argsort(np.where(self.setup.log, -level, np.inf), axis=0)
        true = np.take_along_axis(level, order, axis=0)
        lift = np.maximum(_DEEP - true, 0)
        for k in range(1, len(true)):
            spare = np.maximum(true[k - 1] - true[k] - _GAP, 0)
            lift[k] = np.minimum(lift[k], lift[k - 1] + spare)
        np.put_along_axis(level, order, lift, axis=0)
        return self.setup.origin + np.where(deep, level, 0)

    def _explain_stalls(self, tally: Tally) -> None:
        """Steps shrink to nothing where a state reaches infinity, or zero, in a finite time."""
        walker, setup = self.walker, self.setup
        stalled = walker.status == Status.STALLED
        if not stalled.any():
            return
        ceiling = np.where(setup.log, self.orders.ceiling, _log(self.orders.ceiling))
        huge = self.levels(walker.y) > ceiling + np.log(limits.BLOW_UP / limits.UNBOUNDED)
        escapes = stalled & huge.any(axis=0)
        falls = self.levels(walker.y) < self.levels(tally.high) - np.log(limits.BLOW_UP)
        empties = falls & setup.barrier & stalled & ~escapes
        status = np.where(empties.any(axis=0), Status.RUNNING, walker.status)
        status = np.where((empties & setup.log).any(axis=0), Status.CROSSED, status)
        self.walker = walker._replace(
            y=np.where(empties, np.where(setup.log, chart.ABSENT, 0), walker.y),
            h=np.where(stalled, 0, walker.h),
            status=np.where(escapes, Status.DIVERGED, status),
        )

    def _move_floor(self, window: Window) -> None:
        """Follow a population down to its absorption, but not one that is fed into every dip."""
        share = np.where(self._fed, window.time / self.walker.t, 1)
        depth = np.where(self._fed, limits.FED_FLOOR, limits.ROOT_FLOOR)
        floor = (1 - share) * self.orders.floor + share * depth * window.mean
        self.orders = self.orders._replace(floor=np.where(floor > 0, floor, self.orders.floor))

    def _move_off_centre(self) -> None:
        distance = self._distance(self.walker.y)
        factor = np.where((distance > 0) & (distance < _CLOSEST), _CLOSEST / distance, 1)
        past = self.walker.trail
        if past is not None:
            past.slots[:, 1:] *= factor
        self.walker = self.walker._replace(y=self.walker.y * factor)

    def _distance(self, y: np.ndarray) -> np.ndarray:
        return np.abs(y / self.setup.unit).max(axis=0)

    def _window(self, y0: np.ndarray, tally: Tally, offset: np.ndarray) -> Window:
        y1, log = self.walker.y, self.setup.log
        shift = tally.first / np.where(tally.time > 0, tally.time, 1)
        true = np.exp(self.setup.origin - offset)  # of what the model was shown
        final, bottom = self.levels(y1), self.levels(tally.low)
        distance, stretch = np.full_like(tally.time, np.inf), np.zeros_like(tally.time)
        if traits.is_centred(self.equation.model):
            distance = np.maximum(self._distance(tally.low), self._distance(tally.high))
            stretch = _finite(_log(self._distance(y1) / self._distance(y0)))
        return Window(
            time=tally.time,
            status=self.walker.status,
            distance=distance,
            stretch=stretch,
            mean=true * (tally.base + shift),
            scatter=true**2 * np.maximum(tally.second - shift * tally.first, 0),
            drift=tally.drift,
            noise=tally.noise,
            change=y1 - y0,
            growth=np.where(log, tally.drift, _finite(final - self.levels(y0))),
            low=self.states(tally.low),
            high=self.states(tally.high),
            bottom=bottom,
            top=np.maximum(bottom, self.levels(tally.high)),
            final=final,
        )


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.abs(values))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
