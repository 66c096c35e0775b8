"""What the step loops did during a run: how full their pools were, and what a step cost."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from sweeps.backend.compiler.operations import LANES
from sweeps.backend.stages import Stage
from sweeps.engine.programs import Queue
from sweeps.engine.table import Table


@contextmanager
def metered() -> Iterator[dict[str, float]]:
    """Yields a dict, which is filled in when the block ends. It waits after every visit."""
    visits: list[tuple[float, float, float]] = []
    plain = Table.visit

    def counted(table: Any, stage: Stage, queue: Queue, count: int) -> None:
        if not stage.integrates:
            return plain(table, stage, queue, count)
        before, start = np.array(table.record("spent")[0]), time.perf_counter()
        plain(table, stage, queue, count)
        after = np.array(table.record("spent")[0])
        seconds, steps = (
            time.perf_counter() - start,
            (after - before)[np.array(queue.slots)[:count], 0],
        )
        lanes = table.programs.width(count)
        if table.programs.program(stage, lanes).is_native:
            lanes = LANES
        pools = np.pad(steps, (0, -count % lanes)).reshape(-1, lanes)  # an unserved one is zero
        visits.append((seconds, steps.sum(), pools.max(axis=1).sum() * lanes))

    figures: dict[str, float] = {}
    with patch.object(Table, "visit", counted):
        yield figures
    busy, steps, slots = np.sum(visits, axis=0)
    figures.update(lane_occupancy=steps / slots, ns_per_step=1e9 * busy / steps, stepping=busy)
