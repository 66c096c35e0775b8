"""Figures of what `bifurcations` and `sensitivity` return."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure


def is_analysis(result: Any) -> bool:
    """Whether `draw_analysis` takes this."""
    if isinstance(result, xr.Dataset):
        return {"derivative", "elasticity", "reason"} <= set(result)
    return hasattr(result, "branches") or (isinstance(result, Mapping) and "of" in result)


def draw_analysis(result: Any, field: str | None = None) -> Figure:
    """A bifurcation diagram, a tornado plot or maps. `field` picks derivative or elasticity."""
    if isinstance(result, xr.Dataset):
        from sweeps.plots.analysis.maps import draw_sensitivity_maps

        return draw_sensitivity_maps(result, field)
    if isinstance(result, Mapping):
        from sweeps.plots.analysis.bars import draw_sobol, draw_tornado

        return draw_sobol(result) if "sobol" in result else draw_tornado(result, field)
    from sweeps.plots.analysis.diagram import draw_bifurcations

    return draw_bifurcations(result)
