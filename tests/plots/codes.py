"""A stored result that holds every code of every label field, along its first axis."""

import numpy as np
import pytest
import zarr

import sweeps
from sweeps.labels import Label, Reason
from tests.sweep.painting import Painter, disc, grid

FIELDS = {"regime": Label, "attractor": Label, "basin_kind": Label, "reason": Reason}
CELLS = max(len(Label), len(Reason))


def words(code):
    return "not computed" if code == -1 else code.name.lower().replace("_", " ")


def every_code(folder):
    """The first column is missing, and the others run through each field's codes."""
    with pytest.MonkeyPatch.context() as patch:
        Painter(patch, disc)
        sweeps.run(grid(CELLS, 2, starts={"count": 2, "x": [0.5, 2]}), folder)
    store = zarr.open_group(folder / "sweep.zarr", mode="r+")
    for name, codes in FIELDS.items():
        column = np.r_[-1, np.resize([code for code in codes if code >= 0], CELLS - 1)]
        store[name][...] = np.broadcast_to(column, store[name].shape[::-1]).T
    store["survives"][...] = True
    return folder
