"""What a stored result says of one cell, and what a check makes of that."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from sweeps.labels import Label, Reason


class Agreement(StrEnum):
    AGREE = "agree"
    DISAGREE = "disagree"
    INCONCLUSIVE = "inconclusive"


class CellFinding(NamedTuple):
    """The outcome of a check, and in words what it saw."""

    outcome: Agreement
    seen: str
    claim: int | None = None  # which of several claims held
    start: np.ndarray | None = None  # the initial values that show it, if not the cell's own


@dataclass(frozen=True)
class Claim:
    """An attractor as a result describes it. Each array is per state; an unknown number is NaN."""

    kind: Label
    reason: Reason
    survives: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    period: float
    growth_rate: np.ndarray
    winding: np.ndarray
    exponent: float = np.nan
    exponent_error: float = np.nan
    steps: int = 0  # that the engine spent on it

    @classmethod
    def of_cell(cls, cell: xr.Dataset) -> Self:
        """That on the orbit from the cell's own initial values."""
        unknown = np.full(cell.sizes["state"], np.nan)
        return cls(
            kind=Label(int(cell["attractor"])),
            reason=Reason(int(cell["reason"])),
            survives=cell["survives"].values.astype(bool),
            low=cell["state_min"].values,
            high=cell["state_max"].values,
            mean=cell["state_mean"].values,
            period=float(cell["period"]),
            growth_rate=cell["growth_rate"].values,
            winding=cell["winding"].values if "winding" in cell else unknown,
            exponent=float(cell["lyapunov"]),
            exponent_error=float(cell["lyapunov_error"]),
            steps=int(cell["steps"]),
        )

    @classmethod
    def of_basin(cls, cell: xr.Dataset, basin: int) -> Self:
        """One of the attractors that `[starts]` found. A continuous family has no one place."""
        described, unknown = cell.isel(basin=basin), np.full(cell.sizes["state"], np.nan)
        is_family = int(cell["reason"]) == Reason.NEUTRAL
        return cls(
            kind=Label(int(described["basin_kind"])),
            reason=Reason.MISSING,
            survives=described["basin_survives"].values.astype(bool),
            low=unknown,
            high=unknown,
            mean=unknown if is_family else described["basin_mean"].values,
            period=np.nan if is_family else float(described["basin_period"]),
            growth_rate=unknown,
            winding=unknown,
            steps=int(cell["steps"]),
        )
