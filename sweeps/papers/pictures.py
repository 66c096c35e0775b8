"""A paper's figures, each with the numbers that stand under it in the report."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sweeps
from sweeps.papers.finding import described
from sweeps.papers.long_run import account, fate
from sweeps.papers.paper import Case
from sweeps.plots.canvas import save_compact

DPI = 100


def draw_example(case: Case, folder: Path) -> dict[str, Any]:
    """The time series and phase portrait of one example."""
    run = sweeps.simulate(case.grid, until=case.entry.get("until"))
    verdict = described(fate(run), ("kind", "survivors"))
    return _saved(case, sweeps.plot(run), folder, "") | {
        "text": f"Computed: {verdict}. {account(run)}"
    }


def draw_diagram(case: Case, folder: Path) -> dict[str, Any]:
    """One bifurcation diagram, and its points at which stability changes."""
    found = sweeps.bifurcations(case.grid)
    points = sorted((p for p in found if p["changes_stability"]), key=lambda p: p["value"])
    figure = sweeps.plot(found)
    if "log" in case.entry:
        row = list(case.model.states).index(case["log"])
        heights = np.concatenate([branch.states[:, row] for branch in found.branches])
        figure.axes[row].set_ylim(heights[heights > 0].min() / 2, heights.max() * 2)
        figure.axes[row].set_yscale("log", nonpositive="mask")
    return _saved(case, figure, folder, case.axis) | {"axis": case.axis, "points": points}


def _saved(case: Case, figure: Figure, folder: Path, axis: str) -> dict[str, Any]:
    stem = "_".join(re.findall(r"[a-z0-9]+", f"{case['source']} {axis}".lower()))
    file = f"{case.model.name}/{stem}.png"
    save_compact(figure, folder / file, DPI)
    return {"source": case["source"], "setting": case.setting, "file": file}
