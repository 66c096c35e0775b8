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
from sweeps.plots import painting, palette
from sweeps.plots.regimes import classes_of, is_map
from sweeps.plots.text import glossary, plain, plain_symbol, titled
from sweeps.service import results
from sweeps.store.describing import declared_in, labels_in

MOST_VALUES = 2048  # along an axis; a screen has no more pixels, so a longer one is thinned
MOST_GLOSSED = 8  # states whose labels stand under the legend
_RAMP = 256
_OF_POPULATIONS = ("survives", "growth_rate", "extinction_probability")

Planes = dict[str, np.ndarray]


class Explored:
    """One result. A cell is given by its index along every axis."""

    def __init__(self, folder: Path) -> None:
        results.check(folder)
        whole = sweeps.load(folder)
        self.dims = [str(dim) for dim in whole["regime"].dims]
        self._strides = {dim: math.ceil(whole.sizes[dim] / MOST_VALUES) for dim in self.dims}
        self.data = whole.isel({dim: slice(None, None, n) for dim, n in self._strides.items()})
        self._states = [str(name) for name in whole["state"].values]
        self._fields = [str(name) for name in whole if "basin" not in whole[name].dims]
        self._labels, declared = labels_in(whole.attrs), declared_in(whole.attrs)
        self._angles = declared.get("angles", [])
        self._has_populations = bool({*self._states} - {*declared.get("signed", ()), *self._angles})

    def layout(self) -> dict[str, Any]:
        fields = [
            {
                "name": name,
                "meaning": self.data[name].attrs.get("long_name", ""),
                "per_state": "state" in self.data[name].dims,
            }
            for name in sorted(self._fields, key=lambda name: (name != "regime", name))
            if self._has_populations or name not in _OF_POPULATIONS
        ]
        is_glossed = self._has_populations and len(self._states) <= MOST_GLOSSED
        return {
            "axes": [self._axis(dim) for dim in self.dims],
            "states": self._states,
            "titles": [plain(titled(state, self._labels)) for state in self._states],
            "angles": self._angles,
            "fields": fields,
            "glossary": plain("".join(glossary(self._states, self._labels))) if is_glossed else "",
        }

    def _axis(self, dim: str) -> dict[str, Any]:
        initial = dim in [f"initial_{state}" for state in self._states]
        return {
            "dim": dim,
            "name": dim.removeprefix("initial_") if initial else dim,
            "initial": initial,
            "symbol": plain_symbol(dim),
            "title": plain(titled(dim, self._labels)),
            "values": self.data[dim].values.tolist(),
            "log": self.data[dim].attrs.get("scale") == "log",
            "stride": self._strides[dim],
        }

    def hold(self, at: Sequence[int], free: Sequence[int] = ()) -> dict[str, int]:
        """The index along each axis but the `free` ones, which are given by their numbers."""
        sizes = [self.data.sizes[dim] for dim in self.dims]
        if len(at) != len(sizes) or not all(0 <= i < n for i, n in zip(at, sizes, strict=True)):
            raise InputError(f"at={list(at)} is not a cell of this result, of shape {sizes}.")
        if len(free) > 2 or len(set(free) & set(range(len(sizes)))) != len(free):
            raise InputError(f"axes={list(free)} are not up to two of the {len(sizes)} axes.")
        return {dim: at[i] for i, dim in enumerate(self.dims) if i not in free}

    def values(self, held: dict[str, int]) -> dict[str, float]:
        return {dim: float(self.data[dim][index]) for dim, index in held.items()}

    def slice(self, at: Sequence[int], axes: Sequence[int], field: str, state: str) -> bytes:
        """A map of `field` whose columns follow the first of `axes`, and its rows the second."""
        for kind, name, known in (("field", field, self._fields), ("state", state, self._states)):
            if name not in known:
                raise InputError(f'This result has no {kind} "{name}". {suggest(name, known)}')
        needed = {"attractor", "survives", "reason", "inferred", "regime", field}
        needed.add("period" if is_map(self.data) else "peaks")
        data = self.data[[name for name in self._fields if name in needed]]
        data = _finished(data.isel(self.hold(at, axes)))
        data = data.transpose(*(self.dims[i] for i in reversed(axes)), ...)
        regime, classes = classes_of(data)
        worded = palette.RegimeClass.label if self._has_populations else palette.RegimeClass.legend
        regimes = [worded(entry, self._states, plain_symbol) for entry in classes]
        header: dict[str, Any] = {"colours": [c.colour for c in classes], "classes": regimes}
        planes = {"shade": regime.astype("<i4")}
        if field != "regime":
            header, planes = _paint(data, field, state)
        elif len(classes) > painting.MOST_CLASSES // 2:
            header |= _as_in_a_figure(data, regime)
        height, width = np.atleast_2d(regime).shape
        header |= {"width": width, "height": height, "regimes": regimes, "reasons": _REASONS}
        planes |= {"regime": regime.astype("<i4"), "reason": data["reason"].values.astype("i1")}
        return _pack(header, planes)


_REASONS = {
    int(reason): ": ".join(filter(None, [palette.label_name(reason), ADVICE.get(reason)]))
    for reason in Reason
    if reason != Reason.MISSING
}


def _finished(data: xr.Dataset) -> xr.Dataset:
    """Read a slice that may be being written. A block's `regime` is written last, so read first."""
    written = data["regime"].values != Label.MISSING
    data = data.load()
    for name in ("attractor", "reason"):
        data[name] = data[name].copy(data=np.where(written, data[name].values, Label.MISSING))
    return data


def _as_in_a_figure(data: xr.Dataset, regime: np.ndarray) -> dict[str, Any]:
    """Of many classes, a figure lists only the largest, or groups them by how many are lost."""
    painted = painting.paint_regimes(data)
    own = painted.values.values.ravel()[np.unique(regime, return_index=True)[1]]
    legend = [
        [
            to_hex(entry.get_facecolor()) if entry.get_visible() else None,
            plain(str(entry.get_label()).rpartition("  ")[2]),  # less the letter for grey prints
        ]
        for entry in painted.legend
    ]
    return {"colours": list(map(to_hex, painted.colours(painted.norm(own)))), "legend": legend}


def _paint(data: xr.Dataset, field: str, state: str) -> tuple[dict[str, Any], Planes]:
    """The colours and legend of a field, and each cell's index into the colours."""
    if field == "attractor_id":
        ids = range(len(palette.SERIES))
        painted = painting.paint_basins(data, {i: f"attractor {i}" for i in ids})
    else:
        painted = painting.paint(data, field, state)
    values = np.atleast_1d(painted.values.values).astype("<f8")
    known = np.isfinite(values)
    header: dict[str, Any] = {
        "title": f"{field} of {plain_symbol(state)}" if "state" in data[field].dims else field
    }
    shade = np.zeros(values.shape, "<i4")
    if painted.legend or not known.any():
        present = np.unique(values[known])
        shade[known] = 1 + np.searchsorted(present, values[known])
        colours = [entry.get_facecolor() for entry in painted.legend]
        header["classes"] = ["no value", *(entry.get_label() for entry in painted.legend)]
        planes = {"shade": shade}
    else:
        shade[known] = 1 + np.clip(np.asarray(painted.norm(values[known])) * _RAMP, 0, _RAMP - 1)
        colours = list(painted.colours(np.linspace(0, 1, _RAMP)))
        header["ticks"] = [float(painted.norm.inverse(share)) for share in (0.0, 0.5, 1.0)]
        planes = {"shade": shade}
    stored = data[field].sel(state=state) if "state" in data[field].dims else data[field]
    endless = np.isinf(np.atleast_1d(stored.values))  # which has no colour, but is worth telling
    if "ticks" in header or endless.any():
        planes = {"value": np.where(endless, stored.values, values).astype("<f8"), **planes}
    header["colours"] = [painting.NO_VALUE, *map(to_hex, colours)]
    return header, planes


def _pack(header: dict[str, Any], planes: Planes) -> bytes:
    """`planes` go from the widest type to the narrowest, so that each is aligned."""
    listed = [(name, plane.dtype.name) for name, plane in planes.items()]
    text = json.dumps(header | {"planes": listed}).encode()
    text += b" " * (-(4 + len(text)) % 8)
    return b"".join([struct.pack("<I", len(text)), text, *(p.tobytes() for p in planes.values())])
