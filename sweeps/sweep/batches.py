"""Keeping a pool busy: regrouping the cells that are asked for into even batches.

Neighbouring cells cost about the same, and one block can cost many times another. So a few requests
at a time are gathered into a *wave*, whose runs are dealt out at random into batches of equal cost.
Only a few waves exist at once, however large the grid.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

import numpy as np

from sweeps.cells import Outcome
from sweeps.grid.resolved import Grid
from sweeps.sweep import sizes, starts
from sweeps.sweep.pools import Pool

WIDEST_WAVE = 8
"""Batches in a wave. Nothing of a wave is stored until all of it is done."""

FINEST_SPLIT = 128
"""To fill idle cores, batches shrink to this fraction of the usual size and no further."""

QUEUED_PER_SLOT = 2
HELD_PER_SLOT = 6
"""Batches that are unfinished, and batches in all, before no further wave is begun."""

REPORT_SECONDS = 0.1


class _Wave:
    """The runs of some requests, on their way through a pool."""

    def __init__(self, pool: Pool, requests: list[np.ndarray], batches: int) -> None:
        runs = np.concatenate(requests)
        self._ends = np.cumsum([len(request) for request in requests])
        dealt = np.random.default_rng(0).integers(batches, size=len(runs))
        dealt[:batches] = np.arange(batches)
        self._hands = [np.flatnonzero(dealt == batch) for batch in range(batches)]
        self._ticks = [0] * batches
        self.futures: list[Future[Outcome]] = [
            pool.submit(runs[hand], partial(self._tick, batch))
            for batch, hand in enumerate(self._hands)
        ]

    def _tick(self, batch: int, decided: int) -> None:
        self._ticks[batch] += decided

    def decided(self) -> int:
        """How many of its runs have a verdict."""
        return sum(
            len(hand) if future.done() else min(ticks, len(hand))
            for hand, future, ticks in zip(self._hands, self.futures, self._ticks, strict=True)
        )

    def outcomes(self) -> Iterator[Outcome]:
        """The outcome of each request."""
        parts = [future.result() for future in self.futures]
        order = np.empty(self._ends[-1], int)
        order[np.concatenate(self._hands)] = np.arange(len(order))
        joined = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
        for rows in np.split(order, self._ends[:-1]):
            yield {name: values.take(rows, -1) for name, values in joined.items()}


class Calculator:
    """Computes the cells of one grid on a pool, and reports progress from the calling thread."""

    def __init__(self, grid: Grid, pool: Pool, report: Callable[[int, int], None]) -> None:
        self.grid, self.pool, self.report = grid, pool, report
        self._batch = sizes.batch(grid) * sizes.BATCH_FACTORS[pool.on_gpu]
        self._runs_per_cell = sizes.runs_per_cell(grid)
        self._shown = 0

    def show(self, done: float) -> None:
        """Report progress. It never goes back, and reaches the total only with the result."""
        self._shown = max(self._shown, min(int(done), self.grid.size - 1))
        self.report(self._shown, self.grid.size)

    def rehearse(self) -> None:
        """Compute one cell, to meet any fault in the model before an old result is deleted."""
        self.show(0)
        for _ in self.compute([np.zeros(1, np.int64)], 1, (0, 0)):
            pass

    def compute(
        self, requests: Iterable[np.ndarray], cells: int, span: tuple[float, float]
    ) -> Iterator[Outcome]:
        """The outcome of each request, in order.

        Args:
            requests: Flat indices of cells. They are drawn only as the pool has room.
            cells: How many there are in all.
            span: The progress before and after them.
        """
        total, returned = cells * self._runs_per_cell, 0
        queue = (starts.runs_of_cells(self.grid, index) for index in requests)
        waves: deque[_Wave] = deque()
        while self._top_up(waves, queue, total):
            if all(future.done() for future in waves[0].futures):
                returned += waves[0].decided()
                for outcome in waves.popleft().outcomes():
                    yield starts.summarise(self.grid, outcome)
            else:
                _wait_a_little(waves)
            decided = returned + sum(wave.decided() for wave in waves)
            self.show(span[0] + (span[1] - span[0]) * decided / total)

    def _top_up(self, waves: deque[_Wave], queue: Iterator[np.ndarray], total: int) -> bool:
        """Begin waves while the pool has room, and say whether there are any."""
        slots = self.pool.slots()
        width = min(slots, WIDEST_WAVE)
        smallest = math.ceil(self._batch / FINEST_SPLIT)
        batch = min(self._batch, max(smallest, math.ceil(total / slots)))
        held = sum(len(wave.futures) for wave in waves)
        queued = sum(not future.done() for wave in waves for future in wave.futures)
        while queued < QUEUED_PER_SLOT * slots and held < HELD_PER_SLOT * slots:
            requests = _take(queue, width * batch)
            if not requests:
                break
            runs = sum(map(len, requests))
            count = min(width * max(1, round(runs / (width * batch))), math.ceil(runs / smallest))
            waves.append(_Wave(self.pool, requests, count))
            held, queued = held + count, queued + count
        return bool(waves)


def _take(queue: Iterator[np.ndarray], runs: int) -> list[np.ndarray]:
    """The next requests, until they come near this many runs."""
    taken = []
    for request in queue:
        taken.append(request)
        runs -= len(request)
        if runs < len(request) / 2:
            break
    return taken


def _wait_a_little(waves: Iterable[_Wave]) -> None:
    """Wait for a batch to end, but not for long. A failed batch raises its error."""
    futures = [future for wave in waves for future in wave.futures]
    running = [future for future in futures if not future.done()]
    for future in futures:
        if future.done():
            future.result()
    wait(running, REPORT_SECONDS, FIRST_COMPLETED)
