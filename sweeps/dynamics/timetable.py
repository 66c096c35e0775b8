"""When a cell's timed events fire, after which period all repeats, and from when it does so."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.errors import InputError
from sweeps.model import Model
from sweeps.model.definition import time_of, times

Floats = NDArray[np.float64]

MOST_MULTIPLE = 1000  # of either of two periods in their common one; a week and a year fit
LATER = 1e-12  # relative: rounding may put the last input this far past its declared end
SAME = 1e-12  # relative: a ratio of periods is a fraction, but for rounding


class Timetable(NamedTuple):
    """For each event that `every` or `at` made, as (events, cells)."""

    first: Any
    period: Any  # infinite for one that fires once


def check(model: Model, params: Floats) -> None:
    """Raise InputError for a cell with an impossible time, or with periods that never meet."""
    for what, time, is_period in times(model):
        values = time_of(model, time, params)
        for value in values[~((values > 0 if is_period else values >= 0) & (values < np.inf))][:1]:
            least = "above 0" if is_period else "0 or more"
            raise InputError(f"{model.name}: {what} comes to {value:g}. It must be {least}.")
    if model.periods:
        common_period(model, params)


def common_period(model: Model, params: Floats) -> Floats:
    """The least period of the forcing and the periodic events together, in each cell."""
    found, *others = (time_of(model, period, params) for period in model.periods)
    for other in others:
        ratios, which = np.unique(other / found, return_inverse=True)
        multiples = np.array([_multiple(ratio) for ratio in ratios.tolist()])[which]
        for cell in np.flatnonzero(multiples == 0)[:1]:
            raise InputError(
                f"{model.name}: the periods {found[cell]:.12g} and {other[cell]:.12g} have no "
                f"common multiple within {MOST_MULTIPLE:,} of them, and quasi-periodic forcing is "
                "not supported. Choose periods in a simple ratio, or write one as an angle."
            )
        found = found * multiples
    return found


def timetable(model: Model, params: Floats) -> Timetable:
    """That of each cell. Each period divides the common one to the last digit."""
    timed = [event for event in model.events if event.first is not None]
    first, period = np.full((2, len(timed), params.shape[1]), np.inf)
    common = common_period(model, params) if model.periods else np.inf
    for row, event in enumerate(timed):
        assert event.first is not None
        first[row] = time_of(model, event.first, params)
        if event.period is not None:
            period[row] = common / np.rint(common / time_of(model, event.period, params))
    return Timetable(first, period)


def has_prelude(model: Model) -> bool:
    """Whether there may be a time before the model is autonomous or periodic."""
    return model.inputs_end is not None or any(e.first is not e.period for e in model.events)


def prelude_end(model: Model, params: Floats) -> Floats:
    """The time after which no input or event comes but the periodic ones; then a whole period."""
    first, period = timetable(model, params)
    end = np.where(period < np.inf, first - period, first).max(axis=0, initial=0)
    if model.inputs_end is not None:
        end = np.maximum(end, time_of(model, model.inputs_end, params))
    if not model.periods:
        return end
    common = common_period(model, params)
    return np.ceil(end / common * (1 - SAME)) * common


def _multiple(ratio: float) -> int:
    """The least multiple of one period that is a multiple of another so many times as long."""
    near = Fraction(ratio).limit_denominator(MOST_MULTIPLE)
    whole = near.denominator == 1 or near.numerator <= MOST_MULTIPLE
    return near.numerator if whole and abs(near - ratio) <= SAME * ratio else 0
