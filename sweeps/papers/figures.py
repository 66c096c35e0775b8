"""A paper's figures, each with the numbers that stand under it in the report."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sweeps
from sweeps.papers.checks.attractors import evidence_for, verdict_of
from sweeps.papers.checks.comparison import describe_values
from sweeps.papers.reading import Case
from sweeps.plots.layout.saving import save_compact


def draw_example(case: Case, folder: Path) -> dict[str, Any]:
    """Save an example's time series and phase portrait. Returns its entry in the report."""
    run = sweeps.simulate(case.grid, until=case.entry.get("until"))
    verdict = describe_values(verdict_of(run), ("kind", "survivors"))
    text = f"Computed: {verdict}. {evidence_for(run)}"
    return _save(case, sweeps.plot(run), folder) | {"text": text}


def draw_diagram(case: Case, folder: Path) -> dict[str, Any]:
    """Save a bifurcation diagram. Returns its entry, with the points that change stability."""
    diagram = sweeps.bifurcations(case.grid)
    points = sorted((p for p in diagram if p["changes_stability"]), key=lambda p: p["value"])
    figure = sweeps.plot(diagram)
    if "log" in case.entry:  # names a state to draw on a log scale
        row = list(case.model.states).index(case["log"])
        heights = np.concatenate([branch.states[:, row] for branch in diagram.branches])
        figure.axes[row].set_ylim(heights[heights > 0].min() / 2, heights.max() * 2)
        figure.axes[row].set_yscale("log", nonpositive="mask")
    return _save(case, figure, folder, case.axis) | {"axis": case.axis, "points": points}


def _save(case: Case, figure: Figure, folder: Path, axis: str = "") -> dict[str, Any]:
    stem = "_".join(re.findall(r"[a-z0-9]+", f"{case['source']} {axis}".lower()))
    file = f"{case.model.name}/{stem}.png"
    save_compact(figure, folder / file, dpi=100)
    return {"source": case["source"], "setting": case.setting, "file": file}
