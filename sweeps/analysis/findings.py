"""The results of the analysis, as the commands and the figures take them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

CYCLE_KINDS = (
    "period_doubling",
    "cycle_fold",
    "neimark_sacker",
    "cycle_transcritical",
    "cycle_branch",
    "homoclinic",
)
"""The kinds of bifurcation of cycles. A map's fixed point shares some, but has no `state_min`.

A point has `kind`, `parameter`, `value`, `period`, `multipliers` (pairs of real and imaginary
part), `present` and `changes_stability`. `state` is the cycle's mean, and `state_min` and
`state_max` are its range. A curve has `points`, each with its `period`, `stable`, mean and range,
and the reasons for its two `ends`. An invasion also names its `invader`. A value that does not
exist, such as the mean of a turning angle, is None.
"""


class Findings(list[dict[str, Any]]):
    """A list of plain dicts, ready for JSON. `notes` says what the list may be missing."""

    def __init__(self, entries: Iterable[dict[str, Any]] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(entries)
        self.notes = list(dict.fromkeys(notes))


class CycleBranch(NamedTuple):
    """A branch of cycles along one axis as it is drawn, with its bifurcations among its points."""

    values: np.ndarray  # (points,)
    periods: np.ndarray  # (points,)
    state_min: np.ndarray  # (points, n)
    state_max: np.ndarray  # (points, n)
    state_mean: np.ndarray  # (points, n)
    stable: np.ndarray  # (points - 1,): of the piece between two points
    ends: tuple[str, str]  # why it stops at its first and at its last point, in words
