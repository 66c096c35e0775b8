"""`refine`: computing only near the boundaries between regimes.

The grid is cut into tiles, so that memory does not grow with it. A tile takes a few rounds, each of
which computes all the cells that its lattice wants. Those go into a journal at once, so a resumed
run repeats the rounds without computing them again.
"""

import math

import numpy as np

from sweeps.cells import Outcome
from sweeps.labels import Reason
from sweeps.store import blocks, schema
from sweeps.store.blocks import CellBox, GridShape, extent, flat_indices, split_box, volume
from sweeps.store.writing import Journal, Store
from sweeps.sweep import sizes
from sweeps.sweep.batches import BatchScheduler
from sweeps.sweep.lattice import Lattice, coarsest_stride
from sweeps.sweep.matching import Catalogue, catalogue_for

TILE_CELLS = 2**21

_CLASS_VARIABLES = ("attractor", "regime", "survives", "attractor_count", "attractor_id")
"""Cells are of one class if they agree on these, which are all that an inferred cell gets."""


def fill_refined(store: Store, batches: BatchScheduler) -> None:
    """Refine and write the tiles that the store lacks."""
    grid = batches.grid
    everything = blocks.full_box(grid.shape)
    stored = filter(store.has, split_box(everything, store.block))
    batches.report_progress(sum(map(volume, stored)))
    catalogue, done = catalogue_for(grid), 0
    for box in split_box(everything, _tile_shape(grid.shape, store.block)):
        missing = [block for block in split_box(box, store.block) if not store.has(block)]
        # Attractors are numbered as they are met, so a catalogue must see finished tiles again.
        if missing or catalogue:
            tile = _Tile(box, batches, store.journal(box), catalogue)
            tile.refine(done)
            for block in missing:
                store.write(block, tile.outcome(block))
            if not catalogue:
                tile.journal.discard()
        done += volume(box)
        batches.report_progress(done)


def _tile_shape(shape: GridShape, block: GridShape) -> GridShape:
    """A block's shape, doubled along its shortest side for as long as it fits in a tile."""
    sides = list(block)
    while short := [axis for axis, side in enumerate(sides) if side < shape[axis]]:
        if 2 * math.prod(map(min, sides, shape)) > TILE_CELLS:
            break
        sides[min(short, key=sides.__getitem__)] *= 2
    return tuple(sides)


class _Tile:
    """A box of whole blocks that is refined as one."""

    def __init__(
        self, box: CellBox, batches: BatchScheduler, journal: Journal, catalogue: Catalogue | None
    ) -> None:
        self.journal = journal
        self._box, self._batches, self._catalogue = box, batches, catalogue
        self._grid = batches.grid
        self._fields = schema.fields(self._grid)
        self._strides = tuple(coarsest_stride(axis.values) for axis in self._grid.axes)
        self._lattice = Lattice(extent(box), self._strides)
        self._class_numbers: dict[bytes, int] = {}
        self._examples: list[Outcome] = []  # the labels of each class

    def refine(self, done: float) -> None:
        """Compute cells until the lattice wants no more. Progress starts from `done`."""
        index = flat_indices(self._box, self._grid.shape).reshape(extent(self._box))
        end, rounds_left = done + volume(self._box), self._lattice.levels + 2
        wanted = self._lattice.wanted() | self._seams()
        while wanted.any():
            share = (end - done) / max(rounds_left, 2)
            outcome = self._compute(index[wanted], (done, done + share))
            self._lattice.classes[wanted] = self._classes(outcome)
            done, rounds_left = done + share, rounds_left - 1
            wanted = self._lattice.wanted()
        self._inferred = self._lattice.inferred()

    def outcome(self, block: CellBox) -> Outcome:
        """The outcome of one of the tile's blocks, with both computed and inferred cells."""
        outcome = schema.blank(self._grid, volume(block), self._fields)
        outcome["reason"][:] = Reason.INFERRED
        outcome["inferred"] = ~self.journal.fill(flat_indices(block, self._grid.shape), outcome)
        within = tuple(
            slice(side.start - tile.start, side.stop - tile.start)
            for side, tile in zip(block, self._box, strict=True)
        )
        classes = self._inferred[within].ravel()
        for name in self._examples[0]:
            table = np.stack([example[name] for example in self._examples], axis=-1)
            outcome[name] = table.take(classes, axis=-1)
        return outcome

    def _seams(self) -> np.ndarray:
        """The faces that touch other tiles. Computing them carries boundaries from tile to tile."""
        seams = np.zeros(extent(self._box), bool)
        for axis, (side, length) in enumerate(zip(self._box, self._grid.shape, strict=True)):
            if self._strides[axis] > 1:
                faces = np.moveaxis(seams, axis, 0)
                faces[0] |= side.start > 0
                faces[-1] |= side.stop < length
        return seams

    def _compute(self, index: np.ndarray, span: tuple[float, float]) -> Outcome:
        """The outcome of these cells. Those that the journal lacks are computed and added to it."""
        missing = self.journal.missing(index)
        size = max(1, sizes.batch_size(self._grid) // sizes.runs_per_cell(self._grid))
        pieces = [missing[start : start + size] for start in range(0, len(missing), size)]
        outcomes = self._batches.compute(pieces, len(missing), span)
        for piece, computed in zip(pieces, outcomes, strict=True):
            self.journal.add(piece, computed)
        outcome = schema.blank(self._grid, len(index), self._fields)
        self.journal.fill(index, outcome)
        if self._catalogue:
            outcome["attractor_id"] = self._catalogue.identify(outcome)
        return outcome

    def _classes(self, outcome: Outcome) -> np.ndarray:
        """The class of each cell, numbered alike in every round."""
        labels = {name: outcome[name] for name in _CLASS_VARIABLES if name in outcome}
        rows = np.ascontiguousarray(np.vstack(list(labels.values())).T)
        keys = rows.view(f"V{rows[0].nbytes}").ravel()
        distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
        for key, cell in zip(distinct, first, strict=True):
            if key.tobytes() not in self._class_numbers:
                self._class_numbers[key.tobytes()] = len(self._examples)
                self._examples.append({name: v[..., cell].copy() for name, v in labels.items()})
        return np.array([self._class_numbers[key.tobytes()] for key in distinct])[which]
