"""How much of a map's border the bifurcation curves explain, and what the rest looks like.

The border is made of the edges between neighbouring cells of different regimes: another attractor,
other survivors, or a cycle whose period jumps with its number of peaks. `attribution` says which
edges a curve explains.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots.bifurcations.attribution import CellPairs, explained_edges
from sweeps.plots.bifurcations.curves import BifurcationEntry
from sweeps.plots.colours.regimes import classify_regimes, peak_counts
from sweeps.plots.layout.text import number, symbol

BORDER_VARIABLES = ("period", "peaks", "state_min", "state_max")
"""The variables that are needed to find a border, besides the labels."""

_PERIOD_JUMP = 1.5  # the ratio of two periods that is half way to a doubling
_STATE_JUMP = 0.2  # of a state's spread over the map: more is another attractor, not a grown one
_REGULAR_LABELS = (Label.EQUILIBRIUM, Label.LIMIT_CYCLE)

_JUMP_CAUSE = "a basin's edge or a global bifurcation"
_CAUSES = (
    "the onset of divergence",
    "a threshold under noise",
    "a crisis or a basin's edge, beside chaos",
    "the onset of chaos",
    "the edge of a torus",
    _JUMP_CAUSE,
    "a bifurcation that was not traced",
)


class Border(NamedTuple):
    """The border of a map, edge by edge."""

    at: np.ndarray  # (edges, 2): the values of the axes
    explained: np.ndarray  # by a bifurcation curve
    regular: np.ndarray  # with an equilibrium or a cycle on each side
    cause: np.ndarray  # what it looks like, as an index into `_CAUSES`


def find_border(
    data: xr.Dataset, axes: Sequence[str], curves: Sequence[BifurcationEntry]
) -> Border:
    """Find the border of one map, whose only dimensions are `axes` and the states."""
    data = data.transpose(*axes, ...)
    pairs = _differing_neighbours(data)
    cells = pairs[..., 0], pairs[..., 1]
    sides = data["attractor"].values[cells]  # (2, edges)
    extremes = np.stack([data["state_min"].values, data["state_max"].values], axis=-1)
    extremes = np.where(np.isfinite(extremes), extremes, np.nan)
    spreads = np.array([[_spread(extremes[:, :, i])] for i in range(data.sizes["state"])])
    before, after = extremes[cells]
    jumps = (np.abs(after - before) > _STATE_JUMP * spreads).any(axis=(1, 2))

    def beside(label: Label) -> np.ndarray:
        return (sides == label).any(axis=0)

    chaos = beside(Label.CHAOS)
    # These are the signs of the `_CAUSES`, in their order. The first one that holds counts.
    signs = [beside(Label.DIVERGED), beside(Label.STATIONARY), chaos & jumps, chaos]
    signs += [beside(Label.TORUS), jumps]
    middle = pairs.mean(axis=0)
    at = [np.interp(middle[:, i], range(data.sizes[d]), data[d]) for i, d in enumerate(axes)]
    return Border(
        at=np.column_stack(at),
        explained=explained_edges(data, axes, pairs, curves),
        regular=np.asarray(np.isin(sides, _REGULAR_LABELS).all(axis=0)),
        cause=np.select(signs, range(len(signs)), default=len(signs)),
    )


def _differing_neighbours(data: xr.Dataset) -> CellPairs:
    """Return the pairs of neighbouring cells that are decided and differ in regime."""
    attractor, period, peaks = data["attractor"].values, data["period"].values, peak_counts(data)
    regime, _ = classify_regimes(data, peaks=False)
    pairs = []
    for step in ((1, 0), (0, 1)):
        a = np.s_[: regime.shape[0] - step[0], : regime.shape[1] - step[1]]
        b = np.s_[step[0] :, step[1] :]
        jumps = np.maximum(period[a], period[b]) > _PERIOD_JUMP * np.minimum(period[a], period[b])
        if peaks is not None:  # on a coarse map, a period that only grows steeply would pass too
            jumps &= peaks[a] != peaks[b]
        decided = np.minimum(attractor[a], attractor[b]) > Label.UNDECIDED
        first = np.argwhere(decided & ((regime[a] != regime[b]) | jumps))
        pairs.append(np.array([first, first + step]))
    return np.concatenate(pairs, axis=1)


def report(maps: Sequence[Border], axes: Sequence[str]) -> dict[str, Any]:
    """Sum up the share of these borders that is explained, and the rest by cause, largest first."""
    at, explained, regular, cause = map(np.concatenate, zip(*maps, strict=True))
    rest = [
        {
            "cause": words,
            "share": float(here.mean()),
            "within": {d: [x.min(), x.max()] for d, x in zip(axes, at[here].T, strict=True)},
        }
        for code, words in enumerate(_CAUSES)
        if (here := ~explained & (cause == code)).any()
    ]
    return {
        "edges": len(explained),
        "explained": float(explained.mean()) if explained.size else None,
        "regular_edges": int(regular.sum()),
        "regular_explained": float(explained[regular].mean()) if regular.any() else None,
        "unexplained": sorted(rest, key=lambda part: -cast(float, part["share"])),
    }


def sentences(border: Mapping[str, Any]) -> list[str]:
    """Put a report into words: first the explained shares, and then each part of the rest."""
    if not border["edges"]:
        return ["This map has no border between regimes."]
    head = f"{_percent(border['explained'])} of the border between regimes is explained by a curve"
    if 0 < border["regular_edges"] < border["edges"]:
        head += f", and {_percent(border['regular_explained'])} of that among equilibria and cycles"
    lines = [head + "."]
    for part in border["unexplained"]:
        where = " and ".join(
            f"{symbol(dim)} " + " to ".join(dict.fromkeys(number(end, 3) for end in ends))
            for dim, ends in part["within"].items()
        )
        cause = part["cause"].replace(_JUMP_CAUSE, f"{_JUMP_CAUSE} such as a saddle connection")
        lines.append(f"{_percent(part['share'])} is not, and looks like {cause}, at {where}.")
    return lines


def _percent(share: float) -> str:
    """Format a share without ever rounding it to all or to none."""
    if 0 < share < 1e-3:
        return "<0.1%"
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _spread(values: np.ndarray) -> float:
    """Return the range without outliers. That of a constant is infinite, so that it never jumps."""
    known = values[np.isfinite(values)]
    return (float(np.ptp(np.quantile(known, [0.02, 0.98]))) if known.size else 0) or np.inf
