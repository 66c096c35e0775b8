"""Summaries of the shares of noisy paths on which a population was lost or crossed zero.

Such a share holds only up to the time that the paths covered, the `horizon`, so both are given.
"""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.cli.console import count_cells, format_range
from sweeps.labels import Label

if TYPE_CHECKING:
    import xarray as xr

PATH_EVENTS = {
    "extinction_probability": "a population was lost",
    "exit_probability": "a population crossed zero",
}
"""The variables that are shares of paths, and what happened on those paths."""

# A cell with noise always has one of these labels. A cell without noise has shares only if it has
# another label, so these pick out the noisy cells.
_NOISY_LABELS = (Label.STATIONARY, Label.DIVERGED, Label.UNDECIDED)


def group_noisy_cells(slabs: Iterable["xr.Dataset"]) -> dict[str, list[dict[str, Any]]]:
    """For each of `PATH_EVENTS`, group the cells by whether it happened on no path, some, or all.

    A group is a dict of its number of `cells`, and the ranges of their `share` and `horizon`.
    Older results have no horizon: their cells form separate groups, in which it is None.
    Of the populations in a cell, the one lost most often counts.
    """
    # By variable, and then by (lacks a horizon, 0 for no path or 1 for some or 2 for all).
    by_name: dict[str, dict[tuple[bool, int], Any]] = {name: {} for name in PATH_EVENTS}
    for cells in slabs:
        if not PATH_EVENTS.keys() <= set(cells):
            return {}
        noisy = np.isin(cells["attractor"].values, _NOISY_LABELS)
        horizon = cells["horizon"].values if "horizon" in cells else np.full(noisy.shape, np.nan)
        for name, groups in by_name.items():
            share = cells[name].values
            share = share.max(axis=-1) if "state" in cells[name].dims else share
            in_rank = [share == 0, (share > 0) & (share < 1), share == 1]
            for lacks_horizon, rank in product((False, True), range(3)):
                members = noisy & in_rank[rank] & (np.isnan(horizon) == lacks_horizon)
                if members.any():
                    empty = {"cells": 0, "share": None, "horizon": None}
                    group = groups.setdefault((lacks_horizon, rank), empty)
                    _extend(group, share[members], horizon[members])
    return {name: [groups[k] for k in sorted(groups)] for name, groups in by_name.items() if groups}


def _extend(group: dict[str, Any], share: np.ndarray, horizon: np.ndarray) -> None:
    group["cells"] += share.size
    for name, values in (("share", share), ("horizon", horizon)):
        if not np.isnan(values).any():
            both = np.append(values, group[name] or [])
            group[name] = [float(both.min()), float(both.max())]


def in_words(group: Mapping[str, Any]) -> str:
    """A group's share with its time, such as "on 20% to 78% of the paths by t = 950 to 1200"."""
    low, high = group["share"]
    percentages = format_range(f"{100 * low:.3g}%", f"{100 * high:.3g}%")
    paths = "no path" if high == 0 else "every path" if low == 1 else f"{percentages} of the paths"
    if group["horizon"] is None:
        return f"on {paths} within a time that was not recorded"
    times = [f"{float(f'{end:.3g}'):g}" for end in group["horizon"]]
    return f"on {paths} by t = {format_range(*times)}"


def describe_group(group: Mapping[str, Any]) -> str:
    """A group's share and time in words, followed by its number of cells."""
    return f"{in_words(group)} ({count_cells(group['cells'])})"
