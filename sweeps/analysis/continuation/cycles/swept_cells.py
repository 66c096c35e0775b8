"""The cells of a sweep, which show continuation where there are cycles and where they change."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from sweeps.analysis.continuation.cycles.cycle import Cycle
from sweeps.labels import Label

_OTHER_CYCLE = 1.4  # a ratio of neighbours' periods: less than a doubling, more than a drift

CellIndex = tuple[int, ...]
CellIndices = Int[np.ndarray, "*some axes"]
LineIndex = tuple[int | slice, ...]  # selects the cells along one axis


@dataclass(frozen=True, eq=False, kw_only=True)
class SweptCells:
    """The cells of a sweep over the free parameters, whose values rise along each axis."""

    values: tuple[np.ndarray, ...]
    attractor: Int[np.ndarray, "*cells"]
    period: Float[np.ndarray, "*cells"]  # NaN unless there is an isolated cycle
    peaks: Float[np.ndarray, "*cells"]  # the fewest in a period, of the states that have any
    present: Bool[np.ndarray, "*cells n"]
    ranges: Float[np.ndarray, "*cells 2 n"]
    cycle_at: Callable[[CellIndex], Cycle | None]  # integrates, so it is called seldom

    def cyclic_cells(self, line: LineIndex = ()) -> Iterator[CellIndex]:
        """The cells on a line that have a cycle, from the middle of the longest run of one."""
        cells = np.moveaxis(np.indices(self.period.shape), 0, -1)[line]
        period, present = self.period[line], self.present[line]
        differ = ~_is_same_period(period[1:], period[:-1]) | (present[1:] != present[:-1]).any(1)
        runs = np.split(np.arange(len(period)), np.flatnonzero(differ) + 1)
        for run in sorted(runs, key=len, reverse=True):
            for index in sorted(run, key=lambda i: abs(i - run.mean())):
                if np.isfinite(period[index]):
                    yield tuple(cells[index].tolist())

    def borders(self) -> tuple[CellIndices, CellIndices]:
        """The two cells of each pair of neighbours whose attractors differ, in both orders."""
        cells, pairs = np.moveaxis(np.indices(self.period.shape), 0, -1), []
        for axis in range(self.period.ndim):
            rows = np.moveaxis(cells, axis, 0)
            pair = np.stack([rows[1:], rows[:-1]]).reshape(2, -1, self.period.ndim)
            pairs += [pair, pair[::-1]]
        near, far = np.concatenate(pairs, axis=1)
        one, other = tuple(near.T), tuple(far.T)
        differ = self.attractor[one] != self.attractor[other]
        differ |= (self.present[one] != self.present[other]).any(axis=-1)
        both_cyclic = np.isfinite(self.period[one] + self.period[other])
        differ |= both_cyclic & ~_is_same_period(self.period[one], self.period[other])
        differ &= (self.attractor[one] != Label.MISSING) & (self.attractor[other] != Label.MISSING)
        return near[differ], far[differ]

    def values_at(self, cells: CellIndices) -> np.ndarray:
        return np.stack([axis[cells[..., i]] for i, axis in enumerate(self.values)], axis=-1)


def _is_same_period(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(np.log(one / other)) < np.log(_OTHER_CYCLE))
