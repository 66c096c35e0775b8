"""Bifurcation curves and their special points, laid over a map or drawn by themselves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import Normal, Stroke, withStroke

from sweeps.plots.canvas import INK

Finding = Mapping[str, Any]
"""A point or a curve, as `bifurcations` lists it."""


class Kind(NamedTuple):
    """How a kind of bifurcation is written and drawn."""

    name: str
    code: str  # beside a point
    marker: str
    dashes: Any = "-"
    light: bool = False  # a white curve with a dark edge, which marks those of cycles


KINDS = {
    "hopf": Kind("Hopf", "H", "o"),
    "fold": Kind("fold", "F", "s", "-."),
    "transcritical": Kind("transcritical", "TC", "D", "--"),
    "branch": Kind("branch point", "BP", "^", ":"),
    "period_doubling": Kind("period doubling", "PD", "v", "-", True),
    "cycle_fold": Kind("fold of cycles", "FC", "p", "-.", True),
    "neimark_sacker": Kind("Neimark–Sacker", "NS", "h", ":", True),
    "cycle_transcritical": Kind("invasion of a cycle", "IC", "d", "--", True),
    "cycle_branch": Kind("branch point of cycles", "BC", "<", (0, (5, 1, 1, 1, 1, 1)), True),
    "homoclinic": Kind("homoclinic", "HC", "X", (0, (8, 2)), True),
    "bogdanov_takens": Kind("Bogdanov–Takens", "BT", "o"),
    "cusp": Kind("cusp", "CP", "^"),
    "bautin": Kind("Bautin", "GH", "s"),
    "zero_hopf": Kind("zero-Hopf", "ZH", "D"),
    "hopf_hopf": Kind("Hopf–Hopf", "HH", "p"),
}

UNDETERMINED = "#aa3399"
"""The colour of an equilibrium whose stability cannot be computed, and of its bifurcations."""

_CURVE_LABELS = {
    "stable": "{}",
    "unstable": "faint: already unstable",
    "undetermined": "{}, stability undetermined",
}
_SAME_PLACE = 0.004  # of a panel
_CODE = np.array([0.2, 0.12])  # the room that a point's code takes, in inches
_AROUND = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 2.4), (0, -2.4), (2.4, 1), (-2.4, 1)])


def kind_name(kind: str) -> str:
    """A kind of bifurcation, as it is written in a sentence."""
    return KINDS[kind].name


def stable_segments(curve: Finding) -> np.ndarray:
    """For each segment of a curve, whether something stable bifurcates there."""
    flags = np.asarray(curve["stable"], bool)
    return flags[:-1] | flags[1:]


def stability_words(stable: np.ndarray, undetermined: np.ndarray | bool = False) -> np.ndarray:
    """For each segment of a line: "stable", "unstable" or "undetermined"."""
    return np.where(stable, "stable", np.where(undetermined, "undetermined", "unstable"))


def segment_stability(curve: Finding) -> np.ndarray:
    """For each segment of a curve, the stability of what bifurcates there, in those words."""
    unknown = np.broadcast_to(curve.get("undetermined", False), len(curve["stable"]))
    return stability_words(stable_segments(curve), unknown[:-1] & unknown[1:])


def draw_curves(ax: Axes, curves: Iterable[Finding], axes: Sequence[str]) -> None:
    """Draw what `bifurcations` traced, with the first of `axes` running across.

    Pieces at which nothing stable bifurcates leave a regime map as it is, so they are faint.
    What is drawn carries labels for a legend, and the panel keeps its limits.
    """
    special: list[Finding] = []
    for curve in curves:
        kind, (x, y) = KINDS[curve["kind"]], (np.asarray(curve["points"][dim]) for dim in axes)
        for stability, piece in pieces(segment_stability(curve)):
            style: dict[str, Any] = {"lw": 0.6, "alpha": 0.6, "zorder": 3, "color": INK}
            if stability == "stable":
                core, edge = ("white", INK) if kind.light else (INK, "white")
                halo = [Stroke(linewidth=2.2, foreground=edge, alpha=0.9), Normal()]
                style = {"lw": 1.1, "color": core, "path_effects": halo, "zorder": 4}
            elif stability == "undetermined":
                halo = [Stroke(linewidth=2.2, foreground="white", alpha=0.9), Normal()]
                style = {"lw": 1.1, "color": UNDETERMINED, "path_effects": halo, "zorder": 3.5}
            style["label"] = _CURVE_LABELS[stability].format(kind.name)
            ax.plot(x[piece], y[piece], ls=kind.dashes, scalex=False, scaley=False, **style)
        special += curve.get("special", ())
    places = _distinct(
        ax, ((KINDS[p["kind"]], p["at"][axes[0]], p["at"][axes[1]]) for p in special)
    )
    for kind, across, up in places:
        look: dict[str, Any] = {"marker": kind.marker, "fc": "white", "ec": INK, "zorder": 5}
        ax.scatter(across, up, 22, linewidths=0.9, label=f"{kind.code}: {kind.name}", **look)
    write_codes(ax, places)


def _distinct(
    ax: Axes, places: Iterable[tuple[Kind, float, float]]
) -> list[tuple[Kind, float, float]]:
    """Those within the panel, and each once: a point may lie on several curves."""
    kept: list[tuple[tuple[Kind, float, float], np.ndarray]] = []
    for place in places:
        at = (ax.transData - ax.transAxes).transform(place[1:])
        twin = any(p[0] is place[0] and np.abs(other - at).max() < _SAME_PLACE for p, other in kept)
        if not twin and ((at >= 0) & (at <= 1)).all():
            kept.append((place, at))
    return [place for place, _ in kept]


def write_codes(ax: Axes, places: Iterable[tuple[Kind, float, float]]) -> None:
    """Write each point's code beside it, on the side that has most room."""
    size = np.array(ax.bbox.size) / ax.figure.dpi
    places = _distinct(ax, places)
    points = [(ax.transData - ax.transAxes).transform(place[1:]) * size for place in places]
    taken = list(points)
    for (kind, x, y), at in zip(places, points, strict=True):
        spots = at + 0.62 * _CODE * _AROUND
        others = np.array([other for other in taken if other is not at]).reshape(-1, 2)
        room = (np.abs(spots[:, None] - others) / _CODE).max(axis=-1).min(axis=1, initial=1)
        inside = ((spots > _CODE / 2) & (spots < size - _CODE / 2)).all(axis=1)
        taken.append(spots[np.argmax(room + inside)])
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": 7.5, "zorder": 6}
        style |= {"path_effects": [withStroke(linewidth=1.8, foreground="white")]}
        shift = tuple(72 * (taken[-1] - at))
        ax.annotate(kind.code, (x, y), shift, textcoords="offset points", in_layout=False, **style)


def entries_of(axes: Iterable[Axes]) -> dict[str, Artist]:
    """What these panels have drawn for a legend, once for each label."""
    return {
        label: artist
        for ax in axes
        for artist, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def pieces(words: np.ndarray) -> Iterator[tuple[str, slice]]:
    """For one word per segment of a line: each run of equal words, and the points that it joins."""
    cuts = [0, *(np.flatnonzero(words[1:] != words[:-1]) + 1), len(words)] if len(words) else []
    for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
        yield str(words[start]), slice(start, stop + 1)
