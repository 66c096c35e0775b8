"""Telling whether two runs ended on the same attractor.

They did if the kind and the survivors are equal and the period, ranges and means are close. Every
tolerance is relative to the state's own size, so units do not matter.
"""

from typing import NamedTuple

import numpy as np

from sweeps.cells import Outcome
from sweeps.dynamics.dependence import tallies
from sweeps.grid.definition import Grid
from sweeps.labels import Label, Reason
from sweeps.store import schema
from sweeps.sweep.sizes import extreme_cells


class MatchTolerance(NamedTuple):
    """How far two measurements of one attractor may differ in a state."""

    mean: float  # for its mean, as a fraction of the state's range on the attractor
    extreme: float  # for its minimum and maximum, as a fraction of that range
    size: float  # added to both, as a fraction of the state's magnitude on the attractor
    zero: float  # added too, as a fraction of its initial size: a signed state may tend to 0


TOLERANCES = {
    Label.EQUILIBRIUM: MatchTolerance(0.0, 0.0, 1e-4, 1e-7),
    Label.LIMIT_CYCLE: MatchTolerance(0.02, 0.03, 1e-3, 1e-5),
    Label.TORUS: MatchTolerance(0.1, 0.15, 1e-3, 1e-5),
    # A finite stretch of chaos gives a noisy mean, and can miss rare excursions altogether.
    Label.CHAOS: MatchTolerance(0.2, 0.6, 1e-3, 1e-5),
    # Under noise the range is taken as one standard deviation, and extremes mean nothing.
    Label.STATIONARY: MatchTolerance(0.5, np.inf, 1e-2, 1e-5),
}
MARGINAL = MatchTolerance(0.1, 0.1, 2e-2, 2e-2)
"""For an attractor at a bifurcation, which is approached too slowly to be located well."""

PERIOD_TOLERANCE = 0.01
MATCH_STANDARD_ERRORS = 5.0
RTOL_FACTOR = 30.0  # no relative tolerance for an orbit is below this many times the solver's
MAX_ATTRACTOR_IDS = 1024

_TRAITS = (
    "attractor", "reason", "survives", "period", "winding",
    "state_min", "state_max", "state_mean", "state_std", "state_mean_error",
)  # fmt: skip


def traits(outcome: Outcome) -> Outcome:
    """The variables that identify an attractor."""
    return {name: outcome[name] for name in _TRAITS if name in outcome}


def is_attractor(outcome: Outcome) -> np.ndarray:
    """Which runs reached an attractor: those that are undecided or diverged did not."""
    return np.isin(outcome["attractor"], list(TOLERANCES))


class Matcher:
    """Compares the attractors of one grid."""

    def __init__(self, grid: Grid) -> None:
        self._scale = _initial_sizes(grid) * ~np.array(grid.model.populations)
        # A tally's level tells where a run came from, not where it ended.
        self._compared = ~tallies(grid.model, extreme_cells(grid).params).all(axis=1)
        self._min_rtol = RTOL_FACTOR * grid.settings.rtol
        self._table = np.zeros((len(MatchTolerance._fields), max(Label) + 2))
        for label, tolerance in TOLERANCES.items():
            self._table[:, label] = tolerance
        self._table[:, -1] = MARGINAL  # the other columns are indexed by label

    def same(self, known: Outcome, other: Outcome) -> np.ndarray:
        """A mask of where `other` is the same attractor as `known`. The two are broadcast."""
        alike = known["attractor"] == other["attractor"]
        alike = alike & np.all(known["survives"] == other["survives"], axis=0)
        # Neutral orbits and lines of equilibria come in continuous families, each counted once.
        family = (known["reason"] == Reason.NEUTRAL) & (other["reason"] == Reason.NEUTRAL)
        period = np.fmax(known["period"], other["period"]) * max(PERIOD_TOLERANCE, self._min_rtol)
        with np.errstate(invalid="ignore"):
            differs = self._statistics_differ(known, other) & known["survives"]
            apart = differs[self._compared].any(axis=0)
        if "winding" in known:
            fastest = np.fmax(abs(known["winding"]), abs(other["winding"]))
            winds_apart = abs(known["winding"] - other["winding"]) > PERIOD_TOLERANCE * fastest
            apart |= (known["attractor"] != Label.CHAOS) & winds_apart.any(axis=0)
        apart |= abs(known["period"] - other["period"]) > period
        return alike & (family | ~apart)

    def _statistics_differ(self, a: Outcome, b: Outcome) -> np.ndarray:
        """For each state, whether its statistics differ. One that is NaN is no evidence."""
        marginal = (a["reason"] == Reason.MARGINAL) | (b["reason"] == Reason.MARGINAL)
        mean, extreme, size, zero = self._table[:, np.where(marginal, -1, a["attractor"])]
        size = np.where(a["attractor"] == Label.EQUILIBRIUM, size, np.maximum(size, self._min_rtol))
        magnitude = np.fmax(_magnitude(a), _magnitude(b))
        floor = size * magnitude + zero * self._scale.reshape(-1, *[1] * marginal.ndim)
        if "state_mean_error" in a:
            errors = np.hypot(a["state_mean_error"], b["state_mean_error"])
            floor = floor + MATCH_STANDARD_ERRORS * np.nan_to_num(errors)
        width = np.nan_to_num(np.fmax(_width(a), _width(b)))
        return (
            (abs(a["state_mean"] - b["state_mean"]) > mean * width + floor)
            | (abs(a["state_min"] - b["state_min"]) > extreme * width + floor)
            | (abs(a["state_max"] - b["state_max"]) > extreme * width + floor)
        )


def _width(outcome: Outcome) -> np.ndarray:
    width = outcome["state_max"] - outcome["state_min"]
    return np.where(outcome["attractor"] == Label.STATIONARY, outcome.get("state_std", 0), width)


def _magnitude(outcome: Outcome) -> np.ndarray:
    extremes = np.fmax(abs(outcome["state_min"]), abs(outcome["state_max"]))
    return np.fmax(extremes, abs(outcome["state_mean"]))


def _initial_sizes(grid: Grid) -> np.ndarray:
    """How large each state starts. One that always starts at 0 borrows the smallest other size."""
    ranges = {name: np.array([value]) for name, value in grid.initial.items()}
    ranges |= {axis.name: axis.values for axis in grid.axes if axis.initial}
    if grid.starts:
        ranges |= {name: np.array(ends) for name, ends in grid.starts.box.items()}
    sizes = np.array([abs(values).max() for values in ranges.values()], float)
    return np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))


class Catalogue:
    """The distinct attractors of one set of parameters, numbered in the order they are met."""

    def __init__(self, grid: Grid) -> None:
        self._matcher = Matcher(grid)
        self._known: list[Outcome] = []

    def identify(self, outcome: Outcome) -> np.ndarray:
        """The number of each cell's attractor, or -1."""
        numbers = np.full(len(outcome["attractor"]), -1, np.int16)
        unmatched, features = np.flatnonzero(is_attractor(outcome)), traits(outcome)
        for number in range(MAX_ATTRACTOR_IDS):
            if not len(unmatched):
                break
            rest = {name: values[..., unmatched] for name, values in features.items()}
            if number == len(self._known):
                self._known.append({name: values[..., :1].copy() for name, values in rest.items()})
            same = self._matcher.same(self._known[number], rest)
            numbers[unmatched[same]] = number
            unmatched = unmatched[~same]
        return numbers


def catalogue_for(grid: Grid) -> Catalogue | None:
    """An empty catalogue, if the grid's result has `attractor_id`."""
    return Catalogue(grid) if "attractor_id" in schema.fields(grid) else None
