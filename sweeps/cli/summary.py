"""The summary of a finished sweep, counted slab by slab so that a large one fits in memory."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.cli import shares
from sweeps.cli.console import count_cells
from sweeps.labels import ADVICE, Label, Reason

if TYPE_CHECKING:
    import xarray as xr

SLAB_CELLS = 4_000_000
_MAX_LOST_NAMED = 6
_FILE_TITLES = {
    "result": "Result",
    "figure": "Figure",
    "summary_figure": "Summary",
    "methods": "Methods",
}


def summarise(result: "xr.Dataset") -> dict[str, Any]:
    """Count the cells per regime, per reason and per lost population, as `run --json` prints them.

    Undecided cells come with advice. With noisy cells, `shares` is from `group_noisy_cells`.
    """
    regimes: Counter[int] = Counter()
    reasons: Counter[int] = Counter()
    undecided: Counter[int] = Counter()
    num_states = result.sizes.get("state", 0)
    lost = np.zeros(num_states, np.int64)
    optional_counts: Counter[str] = Counter()
    # Counted in float64s: a state has a share under noise, and otherwise one byte of `survives`.
    values_per_cell = num_states if "extinction_probability" in result else num_states // 8
    boxes = list(_slabs(result["regime"], SLAB_CELLS // max(1, values_per_cell)))
    for slab in map(result.isel, boxes):
        regime, reason = slab["regime"].values, slab["reason"].values
        regimes.update(_counts(regime))
        reasons.update(_counts(reason))
        undecided.update(_counts(reason[regime == Label.UNDECIDED]))
        if (extinct := regime == Label.EXTINCTION).any():
            lost += (~slab["survives"].values[extinct]).sum(axis=0)
        if "inferred" in slab:
            optional_counts["inferred"] += int((slab["inferred"].values > 0).sum())
        if "attractor_count" in slab:
            optional_counts["multistable"] += int((slab["attractor_count"].values > 1).sum())
    often_lost_first = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)]
    summary = {
        "model": result.attrs["model"],
        "axes": dict(result["regime"].sizes),
        "cells": result["regime"].size,
        "regimes": {Label(code).name.lower(): n for code, n in regimes.most_common()},
        "lost": {str(result["state"].values[i]): int(lost[i]) for i in often_lost_first},
        "reasons": {Reason(code).name.lower(): n for code, n in reasons.most_common()},
        "undecided": [
            {"reason": Reason(code).name.lower(), "cells": n, "advice": ADVICE.get(Reason(code))}
            for code, n in undecided.most_common()
        ],
    }
    if share_groups := shares.group_noisy_cells(map(result.isel, boxes)):
        summary["shares"] = share_groups
    return summary | optional_counts


def _counts(codes: np.ndarray) -> dict[int, int]:
    values, counts = np.unique(codes, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def _slabs(array: "xr.DataArray", size: int) -> Iterator[dict[Any, slice]]:
    """Boxes of about `size` cells that cover the array, each made of whole stored chunks."""
    from sweeps.store.blocks import full_box, split_box

    sides = list(array.encoding.get("chunks") or [1] * array.ndim)
    for i in reversed(range(array.ndim)):
        sides[i] = min(array.shape[i], sides[i] * max(1, size // int(np.prod(sides))))
    for box in split_box(full_box(array.shape), tuple(sides)):
        yield dict(zip(array.dims, box, strict=True))


def describe(summary: dict[str, Any]) -> str:
    """The summary as the text that `sweeps run` prints."""
    total = summary["cells"]
    width = len(f"{total:,}")
    axes = " x ".join(f"{n} {name}" for name, n in summary["axes"].items())
    lines = [
        f"{summary['model']}: {count_cells(total)}{f' ({axes})' if axes else ''} "
        f"in {summary['seconds']:.1f} s"
    ]
    for name, n in summary["regimes"].items():
        share = "<0.1%" if n < total / 1000 else f"{n / total:.1%}"
        lines.append(f"  {name.replace('_', ' '):12} {n:{width},}  {share:>6}")
    if lost := [f"{name} in {count_cells(n)}" for name, n in summary["lost"].items()]:
        more = f", and {len(lost) - _MAX_LOST_NAMED} more" if len(lost) > _MAX_LOST_NAMED else ""
        lines.append(f"Lost: {', '.join(lost[:_MAX_LOST_NAMED])}{more}")
    for name, groups in summary.get("shares", {}).items():
        lines.append(f"Under noise, {shares.PATH_EVENTS[name]}")
        lines += [f"  {shares.describe_group(group)}" for group in groups]
    if "influence" in summary:
        chances = ", ".join(f"{dim} {chance:.0%}" for dim, chance in summary["influence"].items())
        lines.append(f"Chance that one axis alone changes the regime: {chances}")
    if "multistable" in summary:
        lines.append(f"More than one attractor: {count_cells(summary['multistable'])}")
    if "inferred" in summary:
        lines.append(f"Inferred from their neighbours: {count_cells(summary['inferred'])}")
    for entry in summary["undecided"]:
        advice = entry["advice"] or entry["reason"].replace("_", " ")
        lines.append(f"Undecided, {count_cells(entry['cells'])}: {advice}.")
    lines += [f"{title}: {summary[key]}" for key, title in _FILE_TITLES.items() if key in summary]
    return "\n".join(lines)
