"""Choosing which cells of a tile to compute, and inferring the others.

The cells of a coarse lattice are computed first. They are the corners of boxes, each of which is
halved along every axis if the computed cells in it or on its faces are not all of one class. Boxes
share their faces, so a boundary that enters a box that seemed uniform is followed there too.
"""

import math

import numpy as np

NOT_COMPUTED = -1  # as the class of a cell. Real classes are not negative
_NO_CLASS = np.iinfo(np.int32).max


def coarsest_stride(values: np.ndarray) -> int:
    """The spacing of the first lattice on an axis: 4 of 64 cells, 8 of 256, 16 of 1024.

    A short axis, or one whose values are not in order, is computed at every value.
    """
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        return 1
    return 2 ** max(0, round(math.log2(math.sqrt(len(values)) / 2)))


class Lattice:
    """The nested lattices of a tile. Level 0 has every cell, and each level is twice as coarse."""

    def __init__(self, shape: tuple[int, ...], strides: tuple[int, ...]) -> None:
        self.levels = max(strides).bit_length() - 1
        self._points = [
            [_points(n, min(2**level, stride)) for n, stride in zip(shape, strides, strict=True)]
            for level in range(self.levels + 1)
        ]
        # Across any other axis there are no boxes: each slice is refined by itself.
        self._refined_axes = [i for i, n in enumerate(shape) if strides[i] > 1 and n > 1]
        self.classes = np.full(shape, NOT_COMPUTED, np.int32)

    def wanted(self) -> np.ndarray:
        """A mask of the cells to compute next, given the classes so far."""
        wanted = np.zeros(self.classes.shape, bool)
        wanted[np.ix_(*self._points[-1])] = True
        # The highest and the lowest class in each box, which differ if it holds a boundary.
        high, low = self.classes, np.where(self.classes == NOT_COMPUTED, _NO_CLASS, self.classes)
        for axis in self._refined_axes:
            high = _of_neighbours(np.maximum, high, axis)
            low = _of_neighbours(np.minimum, low, axis)
        for level in range(1, self.levels + 1):
            high, low = self._merge(np.maximum, high, level), self._merge(np.minimum, low, level)
            wanted[np.ix_(*self._points[level - 1])] |= self._inside(high > low, level)
        return wanted & (self.classes == NOT_COMPUTED)

    def inferred(self) -> np.ndarray:
        """Every cell's class, once nothing is wanted: a cell takes that of its box's corners."""
        classes = self.classes[np.ix_(*self._points[-1])]
        for level in range(self.levels, 0, -1):
            coarse, fine = self._points[level], self._points[level - 1]
            for axis in self._refined_axes:
                classes = classes.take(np.searchsorted(coarse[axis], fine[axis], "right") - 1, axis)
            known = self.classes[np.ix_(*fine)]
            classes = np.where(known == NOT_COMPUTED, classes, known)
        return classes

    def _merge(self, extreme: np.ufunc, boxes: np.ndarray, level: int) -> np.ndarray:
        """Reduce values on the boxes of the level below to their extreme in each box of this."""
        coarse, fine = self._points[level], self._points[level - 1]
        for axis in self._refined_axes:
            position = np.searchsorted(fine[axis], coarse[axis])
            boxes = extreme(boxes.take(position[:-1], axis), boxes.take(position[1:] - 1, axis))
        return boxes

    def _inside(self, chosen: np.ndarray, level: int) -> np.ndarray:
        """Which points of the level below lie in, or on a face of, the chosen boxes."""
        for axis in self._refined_axes:
            corners, fine = self._points[level][axis], self._points[level - 1][axis]
            before = np.searchsorted(corners, fine, "left") - 1
            after = np.searchsorted(corners, fine, "right") - 1
            chosen = chosen.take(before, axis, mode="clip") | chosen.take(after, axis, mode="clip")
        return chosen


def _points(length: int, stride: int) -> np.ndarray:
    return np.union1d(np.arange(0, length, stride), [length - 1])


def _of_neighbours(extreme: np.ufunc, values: np.ndarray, axis: int) -> np.ndarray:
    """The extreme of each two neighbours along an axis."""
    before = (slice(None),) * axis
    return extreme(values[*before, :-1], values[*before, 1:])
