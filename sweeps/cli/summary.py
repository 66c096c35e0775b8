"""What a finished run found, counted without loading the result whole."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.cli import shares
from sweeps.labels import ADVICE, Label, Reason

if TYPE_CHECKING:
    import xarray as xr

SLAB_CELLS = 4_000_000
_MOST_LOST = 6  # that are named
_FILES = {"result": "Result", "figure": "Figure", "summary_figure": "Summary", "methods": "Methods"}


def summarise(result: "xr.Dataset") -> dict[str, Any]:
    """Cells per regime and per reason, who is lost in how many, and what to try if undecided.

    With noisy cells, `shares` has the shares of their paths with the times that those cover.
    """
    regimes: Counter[int] = Counter()
    reasons: Counter[int] = Counter()
    evidence: Counter[int] = Counter()
    lost = np.zeros(result.sizes.get("state", 0), np.int64)
    marked = {"inferred": 0, "attractor_count": 0}
    groups = shares.ShareGroups()
    # A share for each state takes eight times the memory of `survives`.
    smaller = len(lost) if "extinction_probability" in result else len(lost) // 8
    for slab in _slabs(result["regime"], max(1, smaller)):
        groups.add(result.isel(slab))
        regime = result["regime"].isel(slab).values
        regimes.update(_counts(regime))
        reason = result["reason"].isel(slab).values
        evidence.update(_counts(reason))
        reasons.update(_counts(reason[regime == Label.UNDECIDED]))
        if (extinct := regime == Label.EXTINCTION).any():
            lost += (~result["survives"].isel(slab).values[extinct]).sum(axis=0)
        for name, ordinary in (("inferred", 0), ("attractor_count", 1)):
            if name in result:
                marked[name] += int((result[name].isel(slab).values > ordinary).sum())
    summary = {
        "model": result.attrs["model"],
        "axes": dict(result["regime"].sizes),
        "cells": result["regime"].size,
        "regimes": {Label(code).name.lower(): n for code, n in regimes.most_common()},
        "lost": {str(result["state"].values[i]): int(lost[i]) for i in _most_first(lost)},
        "reasons": {Reason(code).name.lower(): n for code, n in evidence.most_common()},
        "undecided": [
            {"reason": Reason(code).name.lower(), "cells": n, "advice": ADVICE.get(Reason(code))}
            for code, n in reasons.most_common()
        ],
    }
    if listed := groups.listed():
        summary["shares"] = listed
    keys = {"inferred": "inferred", "attractor_count": "multistable"}
    return summary | {keys[name]: count for name, count in marked.items() if name in result}


def _most_first(counts: np.ndarray) -> np.ndarray:
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _counts(codes: np.ndarray) -> dict[int, int]:
    values, counts = np.unique(codes, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def _slabs(array: "xr.DataArray", smaller: int = 1) -> Iterator[dict[Any, slice]]:
    """Boxes of whole stored chunks that cover the array, of about SLAB_CELLS / `smaller` cells."""
    box = list(array.encoding.get("chunks") or [1] * array.ndim)
    for i in reversed(range(array.ndim)):
        box[i] = min(array.shape[i], box[i] * max(1, SLAB_CELLS // smaller // int(np.prod(box))))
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
    if lost := [f"{name} in {_cells(n)}" for name, n in summary["lost"].items()]:
        more = f", and {len(lost) - _MOST_LOST} more" * (len(lost) > _MOST_LOST)
        lines.append(f"Lost: {', '.join(lost[:_MOST_LOST])}{more}")
    for name, groups in summary.get("shares", {}).items():
        lines.append(f"Under noise, {shares.EVENTS[name]}")
        lines += [f"  {shares.with_cells(group)}" for group in groups]
    if "influence" in summary:
        chances = ", ".join(f"{dim} {chance:.0%}" for dim, chance in summary["influence"].items())
        lines.append(f"Chance that one axis alone changes the regime: {chances}")
    if "multistable" in summary:
        lines.append(f"More than one attractor: {_cells(summary['multistable'])}")
    if "inferred" in summary:
        lines.append(f"Inferred from their neighbours: {_cells(summary['inferred'])}")
    for entry in summary["undecided"]:
        advice = entry["advice"] or entry["reason"].replace("_", " ")
        lines.append(f"Undecided, {_cells(entry['cells'])}: {advice}.")
    lines += [f"{words}: {summary[key]}" for key, words in _FILES.items() if key in summary]
    return "\n".join(lines)


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count != 1)}"


def _share(count: int, total: int) -> str:
    return "<0.1%" if count < total / 1000 else f"{count / total:.1%}"
