"""The one driver: it gives each group of cells to its strategy, and collects the verdicts."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from sweeps.backend import compiling
from sweeps.backend.devices import Device, is_out_of_memory, out_of_memory
from sweeps.backend.lanes import MIN_LANES, take
from sweeps.backend.stages import Strategy
from sweeps.cells import Outcome
from sweeps.engine import table
from sweeps.labels import Label


class Job(NamedTuple):
    """Cells that one strategy is to decide.

    A verdict whose attractor is `MISSING` hands the cell on. Its `reason` then counts among the
    `successors`, each of which makes a job for such cells from their inputs and steps.
    """

    strategy: Strategy
    rows: np.ndarray  # of the batch
    inputs: Any
    spent: np.ndarray
    successors: Callable[[int, "Job"], "Job"] | None = None

    def of(self, cells: np.ndarray) -> "Job":
        rows, inputs, spent = take((self.rows, self.inputs, self.spent), cells)
        return self._replace(rows=rows, inputs=inputs, spent=spent)


def run(jobs: Iterable[Job], outcome: Outcome, device: Device, tick: table.Tick) -> None:
    """Fill in the outcome of the jobs' cells."""
    for first in jobs:
        waiting = [first]
        while waiting:
            job = waiting.pop()
            verdict, spent = _decided(job, device, tick)
            rows = job.rows if len(job.rows) < len(outcome["steps"]) else slice(None)
            for name, values in (verdict | {"steps": spent}).items():
                outcome[name][..., rows] = values
            handed = verdict["attractor"] == Label.MISSING
            tick(-int(handed.sum()))
            for which in np.unique(verdict["reason"][handed]).tolist():
                assert job.successors is not None
                own = job._replace(spent=spent).of(handed & (verdict["reason"] == which))
                waiting.append(job.successors(which, own))


def _decided(job: Job, device: Device, tick: table.Tick) -> tuple[Outcome, np.ndarray]:
    """A job's verdicts. Pools that do not fit in memory are halved, which changes only rounding."""
    tuning = compiling.tuning_for(device)
    given: list[int] = []

    def counted(decided: int) -> None:
        given.append(decided)
        tick(decided)

    while True:
        try:
            with jax.enable_x64(True):
                return table.decide(job.strategy, job.inputs, job.spent, device, tuning, counted)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if (lanes := tuning.widths[0]) <= MIN_LANES:
                raise out_of_memory(device, f"{lanes} trajectories at a time") from error
        counted(-sum(given))
        tuning = tuning.halved()
