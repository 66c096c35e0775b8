"""Figures of what `bifurcations` and `sensitivity` return."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from sweeps.errors import InputError
from sweeps.plots.page import Page


def is_analysis(result: Any) -> bool:
    """Whether `draw_analysis` takes this."""
    if isinstance(result, xr.Dataset):
        return {"derivative", "elasticity", "reason"} <= set(result)
    return hasattr(result, "branches") or (isinstance(result, Mapping) and "of" in result)


def draw_analysis(
    result: Any, field: str | None = None, page: Page | None = None, state: str | None = None
) -> Figure:
    """A bifurcation diagram, a tornado plot or maps.

    `field` picks derivative or elasticity, and `state` one panel of a diagram or one row of maps.
    """
    page = page or Page()
    if isinstance(result, xr.Dataset):
        from sweeps.plots.analysis.maps import draw_sensitivity_maps

        return draw_sensitivity_maps(page, result, field, state)
    if isinstance(result, Mapping):
        from sweeps.plots.analysis.bars import draw_sobol, draw_tornado

        if state:
            raise InputError("A sensitivity at one point has no choice of state. Leave it out.")
        return draw_sobol(page, result) if "sobol" in result else draw_tornado(page, result, field)
    from sweeps.plots.analysis.diagram import draw_bifurcations

    return draw_bifurcations(page, result, state)
