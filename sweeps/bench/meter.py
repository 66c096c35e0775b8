"""What the step loops did during a run: how full their pools were, and what a step cost."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from sweeps.integrate.advance import Report
from sweeps.numerics.lanes import Program


@contextmanager
def metered() -> Iterator[dict[str, float]]:
    """Yields a dict, which is filled in when the block ends."""
    calls: list[tuple[float, int, int]] = []
    plain = Program.__call__

    def counted(program: Program, args: Any) -> Any:
        start = time.perf_counter()
        result = plain(program, args)
        if isinstance(result, Report):
            pools = np.pad(result.steps, (0, -len(result.steps) % program.lanes))
            slots = pools.reshape(-1, program.lanes).max(axis=1).sum() * program.lanes
            calls.append((time.perf_counter() - start, result.steps.sum(), slots))
        return result

    figures: dict[str, float] = {}
    with patch.object(Program, "__call__", counted):
        yield figures
    busy, steps, slots = np.sum(calls, axis=0)
    figures.update(lane_occupancy=steps / slots, ns_per_step=1e9 * busy / steps, stepping=busy)
