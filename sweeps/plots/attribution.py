"""Which edges between the cells of a map a bifurcation curve explains.

Nearness is not enough: a saddle connection or a basin's edge often runs beside a Hopf curve. So
the curve must also be able to cause the change across the edge, in one of two ways.

- The change is the bifurcation's own, and the curve is within a cell of the edge. An invader
  survives on one side only; or one side has the attractor that bifurcates, and the other has a
  bounded one with the same survivors.
- The change is a jump to anything else. Then one side has the attractor that bifurcates, the curve
  passes between the two cells, and it is not supercritical, which leaves an attractor close by.
  The attractor may also be a cycle that is itself born between the two cells.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from sweeps.labels import Label
from sweeps.plots import scales
from sweeps.plots.analysis.curves import Finding, stable_segments
from sweeps.plots.regimes import is_map
from sweeps.store.describing import declared_in

Pairs = Int[np.ndarray, "2 edges axes"]
"""The cells on the two sides of each edge."""

_FINE = 0.05  # cells between the points at which a curve, or the way across an edge, is sampled
_CHORD_ERROR = 1e-3  # of an axis: how far a curve may be from the chords between its points
_OF_EQUILIBRIA = ("hopf", "fold", "transcritical", "branch")


def explained_edges(
    data: xr.Dataset, axes: Sequence[str], pairs: Pairs, curves: Sequence[Finding]
) -> Bool[np.ndarray, " edges"]:
    """For each edge of a map whose dimensions are `axes` and then the states."""
    from scipy.spatial import KDTree

    cells = tuple(np.moveaxis(pairs, -1, 0))
    attractor, survives = data["attractor"].values[cells], data["survives"].values[cells]
    states = [str(name) for name in data["state"].values]
    ever = data["survives"].values.any(axis=(0, 1))  # a tally that stays at zero is on every face
    differs = survives[0] != survives[1]
    gradual = ~differs.any(axis=-1) & (attractor != Label.DIVERGED).all(axis=0)
    across = np.linspace(pairs[0], pairs[1], round(1 / _FINE) + 1)
    touching = _FINE + _CHORD_ERROR * max(data["attractor"].shape)

    def on_face(curve: Finding) -> Bool[np.ndarray, "2 edges"]:
        present = np.isin(states, curve["present"]) if "present" in curve else survives
        return np.asarray((survives == present)[..., ever].all(axis=-1))

    def sampled(curve: Finding, segments: np.ndarray) -> KDTree:
        points = np.array([scales.in_cells(data[dim], curve["points"][dim]) for dim in axes]).T
        return KDTree(_sampled(points, segments & stable_segments(curve)))

    def passes_between(curve: Finding, segments: np.ndarray) -> Bool[np.ndarray, " edges"]:
        gaps = sampled(curve, segments).query(across, distance_upper_bound=touching)[0]
        return np.asarray(gaps.min(axis=0) < np.inf)

    starts_cycle = np.zeros(attractor.shape, bool)  # this side's equilibrium does, within the edge
    for curve in (curve for curve in curves if curve["kind"] == "hopf"):
        starts_cycle |= on_face(curve) & passes_between(curve, _supercritical_segments(curve))
    starts_cycle &= attractor == Label.EQUILIBRIUM

    explained = np.zeros(pairs.shape[1], bool)
    for curve in curves:
        labels = _labels_of_what_bifurcates(data, curve)
        of_kind = np.isin(attractor, labels) | starts_cycle & (Label.LIMIT_CYCLE in labels)
        bifurcates = (of_kind & on_face(curve)).any(axis=0)
        expected = bifurcates & gradual
        if "invader" in curve:
            expected = differs[:, np.isin(states, curve["invader"].split(", "))].any(axis=-1)
        explained |= expected & (sampled(curve, np.array(True)).query(pairs.mean(axis=0))[0] <= 1)
        explained |= bifurcates & passes_between(curve, ~_supercritical_segments(curve))
    return explained


def _labels_of_what_bifurcates(data: xr.Dataset, curve: Finding) -> list[Label]:
    """The labels that a cell on the curve's attractor may have, with noise or without."""
    if curve["kind"] in _OF_EQUILIBRIA or is_map(data) and "state_min" not in curve:
        return [Label.EQUILIBRIUM, Label.STATIONARY]
    # A state that a forcing leaves at rest is continued as a cycle.
    at_rest = [Label.EQUILIBRIUM] * bool(declared_in(data.attrs).get("forced"))
    return [Label.LIMIT_CYCLE, Label.STATIONARY, *at_rest]


def _supercritical_segments(curve: Finding) -> np.ndarray:
    """Where the first Lyapunov coefficient is known to be negative."""
    l1 = np.array(curve.get("l1", [None] * len(curve["stable"])), float)
    return np.asarray(np.fmax(l1[:-1], l1[1:]) < 0)


def _sampled(points: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Points all along the chosen segments of a line."""
    samples = [np.empty((0, 2))]
    for i in np.flatnonzero(segments):
        count = 2 + int(np.linalg.norm(points[i + 1] - points[i]) / _FINE)
        samples.append(np.linspace(points[i], points[i + 1], count))
    return np.concatenate(samples)
