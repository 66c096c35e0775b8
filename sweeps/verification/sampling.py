"""Choosing the cells to check: some from every regime, and half of them beside a border."""

from collections import defaultdict
from itertools import zip_longest

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.store.blocks import block_shape, flat_indices, full_box, split_box

SLAB_VALUES = 2**22  # that are read at once
_DISTINGUISHING = ("regime", "attractor", "survives", "attractor_count", "attractor_id", "inferred")

SampleGroup = tuple[bool, bytes]  # whether its cells lie beside a border, and their labels


def sample(result: xr.Dataset, count: int) -> list[int]:
    """The flat indices of up to `count` labelled cells. The same result gives the same ones."""
    groups = _candidates(result, count)
    inside, beside = (
        _in_turns([cells for (border, _), cells in sorted(groups.items()) if border == wanted])
        for wanted in (False, True)
    )
    firsts: dict[bytes, int] = {}
    for (_, labels), cells in sorted(groups.items()):
        firsts.setdefault(labels, cells[0])
    return sorted(list(dict.fromkeys([*firsts.values(), *_in_turns([beside, inside])]))[:count])


def _in_turns(lists: list[list[int]]) -> list[int]:
    return [cell for row in zip_longest(*lists) for cell in row if cell is not None]


def _candidates(result: xr.Dataset, count: int) -> dict[SampleGroup, list[int]]:
    """Up to `count` cells of each group, drawn evenly from all of it, in a random order."""
    dims, shape = result["regime"].dims, result["regime"].shape
    names = [name for name in _DISTINGUISHING if name in result]
    random = np.random.default_rng(0)
    drawn: dict[SampleGroup, list[tuple[float, int]]] = defaultdict(list)
    for box in split_box(full_box(shape), block_shape(shape, SLAB_VALUES // result.sizes["state"])):
        slab = result[names].isel(dict(zip(dims, box, strict=True))).load()
        index = flat_indices(box, shape)
        columns = [slab[name].values.reshape(len(index), -1) for name in names]
        rows = np.hstack(columns).astype(np.int16)
        labelled = slab["regime"].values.ravel() > Label.UNDECIDED
        # A cell that was inferred is of its own group, but makes no border with a computed one.
        labels = rows[:, :-1] if "inferred" in names else rows
        borders = _beside_border(labels, slab["regime"].shape)
        keys = np.ascontiguousarray(np.column_stack([borders, rows]).astype(np.int16))
        kinds, which = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_inverse=True)
        lots = random.random(len(index))
        order = np.lexsort((lots, which))
        for members in np.split(order, np.searchsorted(which[order], np.arange(1, len(kinds)))):
            if labelled[members[0]]:
                group = bool(borders[members[0]]), rows[members[0]].tobytes()
                new = zip(lots[members[:count]], index[members[:count]].tolist(), strict=True)
                drawn[group] = sorted([*drawn[group], *new])[:count]
    return {group: [cell for _, cell in cells] for group, cells in drawn.items()}


def _beside_border(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For labels (cells, columns), whether a neighbour along some axis has others."""
    grid, beside = labels.reshape(*shape, -1), np.zeros(shape, bool)
    for axis in range(len(shape)):
        differs = np.diff(np.moveaxis(grid, axis, 0), axis=0).any(axis=-1)
        along = np.moveaxis(beside, axis, 0)
        along[1:] |= differs
        along[:-1] |= differs
    return beside.ravel()
