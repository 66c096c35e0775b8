"""The shares of noisy paths that were lost or crossed zero, each with the time that it covers."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.labels import Label

if TYPE_CHECKING:
    import xarray as xr

EVENTS = {
    "extinction_probability": "a population was lost",
    "exit_probability": "a population crossed zero",
}
"""The variables that are shares of paths, and what happened on those paths."""

# The only labels of a cell with noise. A cell without it has shares only under other labels.
_WITH_NOISE = (Label.STATIONARY, Label.DIVERGED, Label.UNDECIDED)


class ShareGroups:
    """Noisy cells in groups: those where an event met no path, some of the paths, or all."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, bool, int], dict[str, Any]] = {}

    def add(self, cells: "xr.Dataset") -> None:
        """Count these cells. Of the populations in a cell, the one lost most often counts."""
        if not EVENTS.keys() <= set(cells):
            return
        noisy = np.isin(cells["attractor"].values, _WITH_NOISE)
        horizon = cells["horizon"].values if "horizon" in cells else np.full(noisy.shape, np.nan)
        for name in EVENTS:
            share = cells[name].values
            share = share.max(axis=-1) if "state" in cells[name].dims else share
            for rank, here in enumerate([share == 0, (share > 0) & (share < 1), share == 1]):
                for unrecorded in (False, True):
                    if (group := noisy & here & (np.isnan(horizon) == unrecorded)).any():
                        self._widen((name, unrecorded, rank), share[group], horizon[group])

    def listed(self) -> dict[str, list[dict[str, Any]]]:
        """By variable: each group's `cells`, and the ranges of their `share` and `horizon`."""
        groups: dict[str, list[dict[str, Any]]] = {}
        for key in sorted(self._groups, key=lambda key: (list(EVENTS).index(key[0]), key)):
            groups.setdefault(key[0], []).append(self._groups[key])
        return groups

    def _widen(self, key: tuple[str, bool, int], share: np.ndarray, horizon: np.ndarray) -> None:
        group = self._groups.setdefault(key, {"cells": 0, "share": None, "horizon": None})
        group["cells"] += share.size
        for name, values in (("share", share), ("horizon", horizon)):
            if not np.isnan(values).any():
                both = np.append(values, group[name] or [])
                group[name] = [float(both.min()), float(both.max())]


def in_words(group: Mapping[str, Any]) -> str:
    """A group's share with its time, such as "on 20% to 78% of the paths by t = 950 to 1200"."""
    low, high = group["share"]
    paths = f"{_span([f'{100 * end:.3g}%' for end in (low, high)])} of the paths"
    paths = "no path" if high == 0 else "every path" if low == 1 else paths
    if group["horizon"] is None:
        return f"on {paths} within a time that was not recorded"
    times = [f"{float(f'{end:.3g}'):g}" for end in group["horizon"]]
    return f"on {paths} by t = {_span(times)}"


def with_cells(group: Mapping[str, Any]) -> str:
    """The same, and in how many cells."""
    return f"{in_words(group)} ({group['cells']:,} cell{'s' * (group['cells'] != 1)})"


def _span(ends: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys(ends))
