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
from sweeps.plots.analysis.curves import Finding
from sweeps.plots.attribution import explained_edges
from sweeps.plots.regimes import classes_of, peak_counts
from sweeps.plots.text import number, symbol

VARIABLES = ("period", "peaks", "state_min", "state_max")
"""What `edges` reads besides the labels."""

_PERIOD_JUMP = 1.5  # half way to a doubling
_STATE_JUMP = 0.2  # of a state's spread over the map: more is another attractor, not a grown one
_REGULAR = (Label.EQUILIBRIUM, Label.LIMIT_CYCLE)

_JUMP = "a basin's edge or a global bifurcation"
_CAUSES = (
    "the onset of divergence",
    "a threshold under noise",
    "a crisis or a basin's edge, beside chaos",
    "the onset of chaos",
    "the edge of a torus",
    _JUMP,
    "a bifurcation that was not traced",
)


class Edges(NamedTuple):
    """The border of a map, edge by edge."""

    at: np.ndarray  # (edges, 2): the values of the axes
    explained: np.ndarray
    regular: np.ndarray  # with an equilibrium or a cycle on each side
    cause: np.ndarray  # what it looks like, as an index into `_CAUSES`


def edges(data: xr.Dataset, axes: Sequence[str], curves: Sequence[Finding]) -> Edges:
    """The border of one map, whose only dimensions are `axes` and the states."""
    data = data.transpose(*axes, ...)
    kind, index, period = (
        data["attractor"].values,
        classes_of(data, False)[0],
        data["period"].values,
    )
    ends = np.concatenate([data["state_min"].values, data["state_max"].values], axis=-1)
    ends = np.where(np.isfinite(ends), ends, np.nan)
    states = data.sizes["state"]
    spread = np.tile([_spread(ends[..., i::states]) for i in range(states)], 2)
    peaks, firsts, seconds = peak_counts(data), [], []
    for step in ((1, 0), (0, 1)):
        a = np.s_[: kind.shape[0] - step[0], : kind.shape[1] - step[1]]
        b = np.s_[step[0] :, step[1] :]
        jumps = np.maximum(period[a], period[b]) > _PERIOD_JUMP * np.minimum(period[a], period[b])
        if peaks is not None:  # on a coarse map, a period that only grows steeply would pass too
            jumps &= peaks[a] != peaks[b]
        decided = np.minimum(kind[a], kind[b]) > Label.UNDECIDED
        firsts.append(np.argwhere(decided & ((index[a] != index[b]) | jumps)))
        seconds.append(firsts[-1] + step)
    one, other = (tuple(np.concatenate(cells).T) for cells in (firsts, seconds))
    middle, sides = (np.array(one) + other).T / 2, np.array([kind[one], kind[other]])
    apart = (np.abs(ends[one] - ends[other]) > _STATE_JUMP * spread).any(axis=-1)

    def beside(label: Label) -> np.ndarray:
        return (sides == label).any(axis=0)

    chaos = beside(Label.CHAOS)
    signs = [beside(Label.DIVERGED), beside(Label.STATIONARY), chaos & apart, chaos]
    signs += [beside(Label.TORUS), apart]
    at = [np.interp(middle[:, i], range(data.sizes[d]), data[d]) for i, d in enumerate(axes)]
    return Edges(
        np.column_stack(at),
        explained_edges(data, axes, np.array([one, other]).swapaxes(1, 2), curves),
        np.isin(sides[0], _REGULAR) & np.isin(sides[1], _REGULAR),
        np.select(signs, range(len(signs)), len(signs)),
    )


def report(maps: Sequence[Edges], axes: Sequence[str]) -> dict[str, Any]:
    """The shares of the border that are explained, and the rest by cause, largest first."""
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
    """A report in words: first the shares, and then each part of the rest."""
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
        cause = part["cause"] + " such as a saddle connection" * (part["cause"] == _JUMP)
        lines.append(f"{_percent(part['share'])} is not, and looks like {cause}, at {where}.")
    return lines


def _percent(share: float) -> str:
    """Never rounded to all or to none."""
    return (
        "100%"
        if share == 1
        else f"{min(share, 0.999):.1%}"
        if share >= 1e-3 or not share
        else "<0.1%"
    )


def _spread(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return (float(np.ptp(np.quantile(known, [0.02, 0.98]))) if known.size else 0) or np.inf
