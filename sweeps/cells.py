"""What the engine takes and gives for a batch of cells. The cell index is always the last axis."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweeps.labels import Label, Reason


class Cells(NamedTuple):
    """A batch of cells, in the model's order of names."""

    params: np.ndarray  # (parameters, cells)
    initial: np.ndarray  # (states, cells)


@dataclass(frozen=True)
class Settings:
    """The `[solver]` and `[noise]` tables of a grid file."""

    method: str | None = None  # None: Tsit5, then an implicit solver for stiff cells
    rtol: float = 1e-6
    max_steps: int = 2_000_000
    paths: int = 64
    seed: int = 0


class Variable(NamedTuple):
    """One variable of a result."""

    dtype: type
    blank: Any  # its value where it does not apply
    per_state: bool
    meaning: str


def _number(meaning: str, per_state: bool = False) -> Variable:
    return Variable(np.float64, np.nan, per_state, meaning)


VARIABLES: dict[str, Variable] = {
    "attractor": Variable(np.int8, Label.MISSING, False, "what the surviving states do"),
    "regime": Variable(np.int8, Label.MISSING, False, "extinction, or else the attractor"),
    "reason": Variable(np.int8, Reason.MISSING, False, "the evidence, or why there is none"),
    "survives": Variable(np.bool_, False, True, "false for a lost or absent population"),
    "state_min": _number("minimum on the attractor", True),
    "state_max": _number("maximum on the attractor", True),
    "state_mean": _number("time average on the attractor", True),
    "period": _number("least period"),
    "peaks": _number("maxima in one period", True),
    "lyapunov": _number("largest Lyapunov exponent"),
    "lyapunov_error": _number("standard error of the largest Lyapunov exponent"),
    "growth_rate": _number("long-run per-capita growth of a lost population", True),
    "steps": Variable(np.int64, 0, False, "solver steps spent"),
}

NOISE_VARIABLES: dict[str, Variable] = {
    "extinction_probability": _number(
        "share of paths that lost the population by the horizon", True
    ),
    "exit_probability": _number("share of paths on which a population crossed zero by the horizon"),
    "horizon": _number("time for which the sample paths were followed"),
    "state_std": _number("stationary standard deviation", True),
    "state_mean_error": _number("standard error of the mean", True),
    "state_std_error": _number("standard error of the standard deviation", True),
    "growth_rate_error": _number("standard error of the growth rate", True),
}
"""The further variables of a model that has noise."""

WINDING = _number("mean turns of an angle per unit of time", True)
"""And that of a model that has angles."""

Outcome = dict[str, np.ndarray]
"""Result variables by name, each of shape (cells,) or (states, cells)."""


def variables(noisy: bool, angles: bool = False) -> dict[str, Variable]:
    """The variables of a model with or without noise and angles."""
    return VARIABLES | (NOISE_VARIABLES if noisy else {}) | ({"winding": WINDING} if angles else {})


def blank_outcome(states: int, cells: int, noisy: bool = False, angles: bool = False) -> Outcome:
    """An outcome in which every cell is still missing."""
    return {
        name: np.full((states, cells) if v.per_state else cells, v.blank, v.dtype)
        for name, v in variables(noisy, angles).items()
    }
