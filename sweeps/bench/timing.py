"""Timing whole runs, and the engine's step loops within one.

A machine's speed drifts, so contestants take turns, and the median counts.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from sweeps.backend.compiler.operations import LANES
from sweeps.backend.devices import usable_cores
from sweeps.backend.stages import Stage
from sweeps.engine.programs import SlotQueue
from sweeps.engine.table import Table

_LANES_IN_STEP = {"native": LANES, "kernel": 32}  # a vector, and a warp


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(contestants: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Time the contestants one after another in each round, and return their median seconds."""
    times = [{name: seconds(work) for name, work in contestants.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in times) for name in contestants}


def on_every_core(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(work, parts))


@contextmanager
def measure_step_loops() -> Iterator[dict[str, float]]:
    """Yield a dict that gets `lane_occupancy` and `ns_per_step` when the block ends.

    Meanwhile the host waits for the device after every stage, so do not time the block itself.
    """
    visits: list[tuple[float, float, float]] = []
    visit = Table.visit

    def measured_visit(table: Any, stage: Stage, queue: SlotQueue, count: int) -> None:
        if not stage.integrates:
            return visit(table, stage, queue, count)
        before, start = _steps_by_slot(table), time.perf_counter()
        visit(table, stage, queue, count)
        after = _steps_by_slot(table)
        elapsed = time.perf_counter() - start
        steps = (after - before)[np.array(queue.slots)[:count]]
        width = table.programs.width(count)
        lanes = _LANES_IN_STEP.get(table.programs.program(stage, width).backend, width)
        # A pool runs until its slowest lane is done. Lanes without a cell take no steps.
        pools = np.pad(steps, (0, -count % lanes)).reshape(-1, lanes)
        visits.append((elapsed, steps.sum(), pools.max(axis=1).sum() * lanes))

    measures: dict[str, float] = {}
    with patch.object(Table, "visit", measured_visit):
        yield measures
    elapsed, steps, capacity = np.sum(visits, axis=0)
    measures.update(lane_occupancy=steps / capacity, ns_per_step=1e9 * elapsed / steps)


def _steps_by_slot(table: Table) -> np.ndarray:
    return np.array(jax.tree.leaves(table.record("num_steps"))[0]).ravel()
