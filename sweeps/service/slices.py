"""A result as the page draws it: its layout, and slices coloured as the figures colour them.

A slice is packed as a little-endian uint32, that many bytes of JSON, and then the arrays that the
JSON lists in `planes`, each with one entry per cell, row by row.
"""

import json
import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

import sweeps
from sweeps.errors import InputError, suggest
from sweeps.labels import ADVICE, Label, Reason
from sweeps.plots.colours import colouring, palette
from sweeps.plots.colours.regimes import classify_regimes, is_discrete
from sweeps.plots.layout.text import glossary, plain, plain_symbol, with_label
from sweeps.service import results
from sweeps.store.descriptions import stored_declarations, stored_labels

MAX_AXIS_LENGTH = 2048  # a screen has no more pixels, so a longer axis is thinned
MAX_GLOSSARY_STATES = 8  # with more, their descriptions are not listed under the legend
_NUM_SHADES = 256  # for a continuous field
_POPULATION_FIELDS = ("survives", "growth_rate", "extinction_probability")
_REASON_TEXTS = {
    int(reason): ": ".join(filter(None, [palette.label_name(reason), ADVICE.get(reason)]))
    for reason in Reason
    if reason != Reason.MISSING
}

Planes = dict[str, np.ndarray]


class ThinnedResult:
    """A stored result with its long axes thinned. Indices of cells count along the thinned axes."""

    def __init__(self, folder: Path) -> None:
        results.check_store(folder)
        stored = sweeps.load(folder)
        self.dims = [str(dim) for dim in stored["regime"].dims]
        self._strides = {dim: math.ceil(stored.sizes[dim] / MAX_AXIS_LENGTH) for dim in self.dims}
        self.dataset = stored.isel({dim: slice(None, None, n) for dim, n in self._strides.items()})
        self._states = [str(name) for name in stored["state"].values]
        self._fields = [str(name) for name in stored if "basin" not in stored[name].dims]
        self._labels, declared = stored_labels(stored.attrs), stored_declarations(stored.attrs)
        self._angles = declared.get("angles", [])
        self._has_populations = bool({*self._states} - {*declared.get("signed", ()), *self._angles})

    def layout(self) -> dict[str, Any]:
        """The axes, states and fields that the page offers to choose from."""
        fields = [
            {
                "name": name,
                "meaning": self.dataset[name].attrs.get("long_name", ""),
                "per_state": "state" in self.dataset[name].dims,
            }
            for name in sorted(self._fields, key=lambda name: (name != "regime", name))
            if self._has_populations or name not in _POPULATION_FIELDS
        ]
        is_listed = self._has_populations and len(self._states) <= MAX_GLOSSARY_STATES
        return {
            "axes": [self._describe_axis(dim) for dim in self.dims],
            "states": self._states,
            "titles": [plain(with_label(state, self._labels)) for state in self._states],
            "angles": self._angles,
            "fields": fields,
            "glossary": plain("".join(glossary(self._states, self._labels))) if is_listed else "",
        }

    def _describe_axis(self, dim: str) -> dict[str, Any]:
        initial = dim in [f"initial_{state}" for state in self._states]
        return {
            "dim": dim,
            "name": dim.removeprefix("initial_") if initial else dim,
            "initial": initial,
            "symbol": plain_symbol(dim),
            "title": plain(with_label(dim, self._labels)),
            "values": self.dataset[dim].values.tolist(),
            "log": self.dataset[dim].attrs.get("scale") == "log",
            "stride": self._strides[dim],
        }

    def fixed_indices(self, at: Sequence[int], free: Sequence[int] = ()) -> dict[str, int]:
        """Check the cell `at`, and return its index along each axis whose number is not `free`."""
        sizes = [self.dataset.sizes[dim] for dim in self.dims]
        if len(at) != len(sizes) or not all(0 <= i < n for i, n in zip(at, sizes, strict=True)):
            raise InputError(f"at={list(at)} is not a cell of this result, of shape {sizes}.")
        if len(free) > 2 or len(set(free) & set(range(len(sizes)))) != len(free):
            raise InputError(f"axes={list(free)} are not up to two of the {len(sizes)} axes.")
        return {dim: at[i] for i, dim in enumerate(self.dims) if i not in free}

    def axis_values(self, indices: dict[str, int]) -> dict[str, float]:
        return {dim: float(self.dataset[dim][index]) for dim, index in indices.items()}

    def slice(self, at: Sequence[int], axes: Sequence[int], field: str, state: str) -> bytes:
        """Pack a map of `field` through the cell `at`. `axes` are those of its columns and rows."""
        for kind, name, known in (("field", field, self._fields), ("state", state, self._states)):
            if name not in known:
                raise InputError(f'This result has no {kind} "{name}". {suggest(name, known)}')
        needed = {"attractor", "survives", "reason", "inferred", "regime", field}
        needed.add("period" if is_discrete(self.dataset) else "peaks")
        cells = self.dataset[[name for name in self._fields if name in needed]]
        cells = _load_written(cells.isel(self.fixed_indices(at, axes)))
        cells = cells.transpose(*(self.dims[i] for i in reversed(axes)), ...)
        regime, classes = classify_regimes(cells)
        name_of = palette.RegimeClass.label if self._has_populations else palette.RegimeClass.legend
        regimes = [name_of(entry, self._states, plain_symbol) for entry in classes]
        header: dict[str, Any] = {"colours": [c.colour for c in classes], "classes": regimes}
        planes = {"shade": regime.astype("<i4")}
        if field != "regime":
            header, planes = _paint_field(cells, field, state)
        elif len(classes) > colouring.MAX_CLASSES // 2:
            header |= _figure_legend(cells, regime)
        height, width = np.atleast_2d(regime).shape
        header |= {"width": width, "height": height, "regimes": regimes, "reasons": _REASON_TEXTS}
        planes |= {"regime": regime.astype("<i4"), "reason": cells["reason"].values.astype("i1")}
        return _pack(header, planes)


def _load_written(cells: xr.Dataset) -> xr.Dataset:
    """Load a slice of a running sweep, with the cells that are half written marked as missing."""
    # A sweep writes each block's `regime` last, so that has to be read first.
    written = cells["regime"].values != Label.MISSING
    cells = cells.load()
    for name in ("attractor", "reason"):
        cells[name] = cells[name].copy(data=np.where(written, cells[name].values, Label.MISSING))
    return cells


def _figure_legend(cells: xr.Dataset, regime: np.ndarray) -> dict[str, Any]:
    """A figure's colours and legend, which merge or leave out regimes when there are many."""
    painted = colouring.colour_regimes(cells)
    _, first_cells = np.unique(regime, return_index=True)
    value_by_class = painted.values.values.ravel()[first_cells]
    legend = [
        [
            to_hex(entry.get_facecolor()) if entry.get_visible() else None,
            plain(str(entry.get_label()).rpartition("  ")[2]),  # without its key letter
        ]
        for entry in painted.legend
    ]
    colours = painted.colours(painted.norm(value_by_class))
    return {"colours": list(map(to_hex, colours)), "legend": legend}


def _paint_field(cells: xr.Dataset, field: str, state: str) -> tuple[dict[str, Any], Planes]:
    """A field's colours and legend, and as `shade` each cell's colour index, 0 for no value."""
    if field == "attractor_id":
        ids = range(len(palette.CATEGORY_COLOURS))
        painted = colouring.colour_basins(cells, {i: f"attractor {i}" for i in ids})
    else:
        painted = colouring.colour_field(cells, field, state)
    values = np.atleast_1d(painted.values.values).astype("<f8")
    known = np.isfinite(values)
    per_state = "state" in cells[field].dims
    header: dict[str, Any] = {"title": f"{field} of {plain_symbol(state)}" if per_state else field}
    shade = np.zeros(values.shape, "<i4")
    if painted.legend or not known.any():
        present = np.unique(values[known])
        shade[known] = 1 + np.searchsorted(present, values[known])
        colours = [entry.get_facecolor() for entry in painted.legend]
        header["classes"] = ["no value", *(entry.get_label() for entry in painted.legend)]
    else:
        scaled = np.asarray(painted.norm(values[known])) * _NUM_SHADES
        shade[known] = 1 + np.clip(scaled, 0, _NUM_SHADES - 1)
        colours = list(painted.colours(np.linspace(0, 1, _NUM_SHADES)))
        header["ticks"] = [float(painted.norm.inverse(share)) for share in (0.0, 0.5, 1.0)]
    planes = {"shade": shade}
    stored = cells[field].sel(state=state) if per_state else cells[field]
    infinite = np.isinf(np.atleast_1d(stored.values))  # has no colour, but the tooltip shows it
    if "ticks" in header or infinite.any():
        planes = {"value": np.where(infinite, stored.values, values).astype("<f8"), **planes}
    header["colours"] = [colouring.NO_VALUE_COLOUR, *map(to_hex, colours)]
    return header, planes


def _pack(header: dict[str, Any], planes: Planes) -> bytes:
    """Pack a slice. `planes` must go from the widest type to the narrowest, to stay aligned."""
    plane_types = [(name, plane.dtype.name) for name, plane in planes.items()]
    text = json.dumps(header | {"planes": plane_types}).encode()
    text += b" " * (-(4 + len(text)) % 8)
    return b"".join([struct.pack("<I", len(text)), text, *(p.tobytes() for p in planes.values())])
