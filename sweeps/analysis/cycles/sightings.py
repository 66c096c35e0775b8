"""What a sweep has seen, as continuation needs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sweeps.analysis.cycles.cycle import Cycle
from sweeps.labels import Label

_OTHER_CYCLE = 1.4  # a ratio of neighbours' periods: less than a doubling, more than a drift

Cell = tuple[int, ...]


class Borders(NamedTuple):
    """Pairs of neighbouring cells that end differently, each once in either order."""

    near: Int[np.ndarray, "borders axes"]
    far: Int[np.ndarray, "borders axes"]


@dataclass(frozen=True, eq=False)
class Sightings:
    """The cells of a sweep over the free parameters, whose values rise along each axis."""

    values: tuple[np.ndarray, ...]
    attractor: Int[np.ndarray, "*cells"]
    period: Float[np.ndarray, "*cells"]  # NaN unless there is an isolated cycle
    swings: Float[np.ndarray, "*cells"]  # the fewest peaks of a state that has any
    present: Bool[np.ndarray, "*cells n"]
    ranges: Float[np.ndarray, "*cells 2 n"]
    cycle_at: Callable[[Cell], Cycle | None]  # integrates, so it is asked seldom

    def cycles(self, line: tuple[int | slice, ...] = ()) -> Iterator[Cell]:
        """The cells on a line that have a cycle, first those amid the longest stretches of one."""
        cells = np.moveaxis(np.indices(self.period.shape), 0, -1)[line]
        period, present = self.period[line], self.present[line]
        differ = ~_is_same_period(period[1:], period[:-1]) | (present[1:] != present[:-1]).any(1)
        stretches = np.split(np.arange(len(period)), np.flatnonzero(differ) + 1)
        for stretch in sorted(stretches, key=len, reverse=True):
            for index in sorted(stretch, key=lambda i: abs(i - stretch.mean())):
                if np.isfinite(period[index]):
                    yield tuple(cells[index].tolist())

    def borders(self) -> Borders:
        cells, pairs = np.moveaxis(np.indices(self.period.shape), 0, -1), []
        for axis in range(self.period.ndim):
            rows = np.moveaxis(cells, axis, 0)
            pairs += [(rows[1:], rows[:-1]), (rows[:-1], rows[1:])]
        near, far = (
            np.concatenate([side.reshape(-1, self.period.ndim) for side in sides])
            for sides in zip(*pairs, strict=True)
        )
        one, other = tuple(near.T), tuple(far.T)
        differ = self.attractor[one] != self.attractor[other]
        differ |= (self.present[one] != self.present[other]).any(axis=-1)
        both = np.isfinite(self.period[one] + self.period[other])
        differ |= both & ~_is_same_period(self.period[one], self.period[other])
        differ &= (self.attractor[one] != Label.MISSING) & (self.attractor[other] != Label.MISSING)
        return Borders(near[differ], far[differ])

    def at(self, cells: Int[np.ndarray, "*some axes"]) -> np.ndarray:
        """The parameters' values."""
        return np.stack([own[cells[..., i]] for i, own in enumerate(self.values)], axis=-1)


def _is_same_period(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(np.log(one / other)) < np.log(_OTHER_CYCLE))
