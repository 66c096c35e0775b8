"""The watch over noisy cells: windows of steps that double until the statistics settle."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweeps.cells import Settings
from sweeps.engine.noise_ensemble import Ensemble
from sweeps.engine.noise_start import CAPACITY_FACTOR, CELL_BYTES, Start, path_bytes
from sweeps.integrate.noise.equation import Equation
from sweeps.integrate.noise.walk import Status
from sweeps.labels import Label, Reason
from sweeps.model import param_rows
from sweeps.numerics.lanes import take
from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.ledger import Ledger, Watch
from sweeps.verdicts.noise_moments import Facts
from sweeps.verdicts.noise_verdict import Progress, judge
from sweeps.verdicts.noise_windows import Window, joined

CPU_BYTES = 1 << 25  # of one watch, unless a single cell needs more
ACCELERATOR_BYTES = 1 << 29


@dataclass(frozen=True)
class Undecidable:
    """Cells that cannot be run."""

    index: np.ndarray
    reason: Reason

    def round(self, ledger: Ledger) -> Sequence[Watch]:
        ledger.settle(self.index, attractor=Label.UNDECIDED, reason=self.reason, survives=True)
        return []


def path_count(settings: Settings) -> int:
    """The paths behind a verdict."""
    return max(settings.paths, limits.FEWEST_PATHS)


def watches(equation: Equation, start: Start, settings: Settings, device: Any) -> Iterator[Watch]:
    """Watches of bounded memory over these cells. Each takes its memory in its first round."""
    each = path_count(settings) * path_bytes(equation)
    if each > CELL_BYTES:
        yield Undecidable(start.index, Reason.LONG_NOISY_HISTORY)
        return
    count = max(1, (CPU_BYTES if device.platform == "cpu" else ACCELERATOR_BYTES) // each)
    for first in range(0, len(start.index), count):
        part = np.arange(first, min(first + count, len(start.index)))
        yield NoiseWatch(equation, take(start, part), settings, device)


def capacity_for(equation: Equation, steps_per_delay: float) -> int:
    """The points of history that follow a delay of this many steps."""
    capacity = equation.capacity
    while capacity * limits.STEPS_PER_POINT < min(steps_per_delay, CELL_BYTES):
        capacity *= CAPACITY_FACTOR
    return capacity


class NoiseWatch:
    """Some noisy cells, all at the same count of steps."""

    def __init__(self, equation: Equation, start: Start, settings: Settings, device: Any) -> None:
        self._equation, self._start = equation, start
        self._settings, self._device = settings, device
        self._paths = path_count(settings)
        self._ensemble: Ensemble | None = None
        self._most = max(settings.max_steps // limits.STEP_SHARE, 1)
        self._steps = self._opened = 0
        self._closes = min(limits.FIRST_WINDOW // 2, max(self._most // 4, 1))
        self._before: Window | None = None
        self._now: Window | None = None
        self._peak = np.full(start.u.shape, -np.inf)

    def round(self, ledger: Ledger) -> Sequence[Watch]:
        with np.errstate(all="ignore"):  # failed paths and empty groups are masked, not avoided
            return self._round(ledger)

    def _round(self, ledger: Ledger) -> Sequence[Watch]:
        ensemble = self._ensemble = self._ensemble or Ensemble(
            self._equation, self._start, self._settings, self._paths, self._device
        )
        work = self._paths * self._closes / limits.COARSE_WORK
        self._steps = min(self._steps + limits.ROUND, self._closes)
        latest = ensemble.advance(self._steps, refinement=max(work, 1) ** -limits.REFINING_POWER)
        now = self._now = joined(self._now, latest)
        if self._steps < self._closes:
            return [self]

        cells = now.by_cell(self._paths)
        self._peak = np.fmax(self._peak, np.fmax.reduce(cells.top, axis=-1))
        others, going = self._outgrown(cells)
        last = self._steps >= self._most
        if last or self._steps > limits.FIRST_WINDOW:
            going &= ~self._judge(ledger, ensemble, cells, going, last)
        self._before, self._now = take(now, ensemble.keep(going)), None
        self._start, self._peak = take((self._start, self._peak), going)
        self._opened = self._steps
        self._closes = 2 * self._steps if 3 * self._steps <= self._most else self._most
        return [self, *others] if going.any() else others

    def _slow_time(self, forcing: bool) -> np.ndarray:
        model = self._equation.model
        names = [*model.delays, *filter(None, [model.forcing_period] * forcing)]
        return self._start.setup.params[param_rows(model, names)].max(axis=0, initial=0)

    def _rate(self, now: Window) -> np.ndarray:
        """Each cell's steps per unit of time."""
        running = now.status == Status.RUNNING
        steps = running.sum(axis=-1) * (self._steps - self._opened)
        return np.nan_to_num(steps / np.where(running, now.time, 0).sum(axis=-1))

    def _outgrown(self, now: Window) -> tuple[list[Watch], np.ndarray]:
        """New watches for the cells whose history is too coarse, and a mask of the others."""
        equation, needed = self._equation, self._slow_time(forcing=False) * self._rate(now)
        # Within the first delay, short steps may be those of a passing transient.
        needed = np.where(needed <= self._steps - self._opened, needed, 0)
        capacities = np.array([capacity_for(equation, steps) for steps in needed])
        others: list[Watch] = []
        for capacity in np.unique(capacities[capacities > equation.capacity]).tolist():
            start = take(self._start, capacities == capacity)
            larger = replace(equation, capacity=capacity)
            others += watches(larger, start, self._settings, self._device)
        return others, capacities == equation.capacity

    def _judge(
        self, ledger: Ledger, ensemble: Ensemble, now: Window, own: np.ndarray, last: bool
    ) -> np.ndarray:
        """Settle what can be of the cells in the mask `own`, and say which those are."""
        start = self._start
        population = np.broadcast_to(
            np.array(self._equation.model.populations)[:, None], start.u.shape
        )
        no_growth = limits.ON_THRESHOLD * limits.STEP_FRACTION * self._rate(now)
        facts = Facts(population, start.setup.log, self._peak, no_growth)
        progress = Progress(
            steps=self._steps,
            last=last,
            slow_time=self._slow_time(forcing=True) if self._before else np.full(len(own), np.inf),
            present=population & (start.u > 0),
            crossed=ensemble.crossed().reshape(now.mean.shape),
        )
        before = self._before.by_cell(self._paths) if self._before else now
        done, outcome, doomed = judge(before, now, facts, progress, ensemble.per_capita)
        if self._steps >= limits.BEFORE_HASTE:
            ensemble.lower(doomed * limits.HASTE)
        done &= own
        if done.any():
            ledger.settle(start.index[done], **take(outcome, done))
        return done
