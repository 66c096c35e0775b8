"""What a finished run found, counted without loading the result whole."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.labels import ADVICE, Label, Reason

if TYPE_CHECKING:
    import xarray as xr

SLAB_CELLS = 4_000_000


def summarise(result: "xr.Dataset") -> dict[str, Any]:
    """Cells per regime, and undecided cells per reason with what to try."""
    regimes: Counter[int] = Counter()
    reasons: Counter[int] = Counter()
    marked = {"inferred": 0, "attractor_count": 0}
    for slab in _slabs(result["regime"]):
        regime = result["regime"].isel(slab).values
        regimes.update(_counts(regime))
        undecided = regime == Label.UNDECIDED
        if undecided.any():
            reasons.update(_counts(result["reason"].isel(slab).values[undecided]))
        for name, ordinary in (("inferred", 0), ("attractor_count", 1)):
            if name in result:
                marked[name] += int((result[name].isel(slab).values > ordinary).sum())
    summary = {
        "model": result.attrs["model"],
        "axes": dict(result["regime"].sizes),
        "cells": result["regime"].size,
        "regimes": {Label(code).name.lower(): n for code, n in regimes.most_common()},
        "undecided": [
            {"reason": Reason(code).name.lower(), "cells": n, "advice": ADVICE.get(Reason(code))}
            for code, n in reasons.most_common()
        ],
    }
    keys = {"inferred": "inferred", "attractor_count": "multistable"}
    return summary | {keys[name]: count for name, count in marked.items() if name in result}


def _counts(codes: np.ndarray) -> dict[int, int]:
    values, counts = np.unique(codes, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def _slabs(array: "xr.DataArray") -> Iterator[dict[Any, slice]]:
    """Boxes of whole stored chunks that cover the array, of about SLAB_CELLS cells at most."""
    box = list(array.encoding.get("chunks") or [1] * array.ndim)
    for i in reversed(range(array.ndim)):
        box[i] = min(array.shape[i], box[i] * max(1, SLAB_CELLS // int(np.prod(box))))
    for corner in product(*map(range, [0] * array.ndim, array.shape, box)):
        yield {dim: slice(at, at + n) for dim, at, n in zip(array.dims, corner, box, strict=True)}


def describe(summary: dict[str, Any]) -> str:
    """The summary of a run, to be read."""
    total = summary["cells"]
    width = len(f"{total:,}")
    axes = " x ".join(f"{n} {name}" for name, n in summary["axes"].items())
    lines = [
        f"{summary['model']}: {_cells(total)}{f' ({axes})' if axes else ''} "
        f"in {summary['seconds']:.1f} s"
    ]
    for name, n in summary["regimes"].items():
        lines.append(f"  {name.replace('_', ' '):12} {n:{width},}  {_share(n, total):>6}")
    if "multistable" in summary:
        lines.append(f"More than one attractor: {_cells(summary['multistable'])}")
    if "inferred" in summary:
        lines.append(f"Inferred from their neighbours: {_cells(summary['inferred'])}")
    for entry in summary["undecided"]:
        advice = entry["advice"] or entry["reason"].replace("_", " ")
        lines.append(f"Undecided, {_cells(entry['cells'])}: {advice}.")
    lines.append(f"Result: {summary['result']}")
    lines.append(f"Figure: {summary['figure']}")
    return "\n".join(lines)


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count != 1)}"


def _share(count: int, total: int) -> str:
    return "<0.1%" if count < total / 1000 else f"{count / total:.1%}"
