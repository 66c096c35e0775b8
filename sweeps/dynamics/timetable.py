"""When timed events fire, the common period of a model, and the end of its input phase.

The input phase is the time from t = 0 until all one-off inputs and events are over, as given by
`inputs_end` and the events' times. After it the model is autonomous or periodic.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.graph import Floats
from sweeps.errors import InputError
from sweeps.model import Model
from sweeps.model.definition import declared_times, evaluate_time

MAX_PERIOD_RATIO = 1000  # a common period is at most this many of each; a week and a year fit
INPUTS_END_RTOL = 1e-12  # rounding may put the last input this far past its declared end
PERIOD_RTOL = 1e-12  # a ratio of two times is this near to the fraction that it stands for


class Timetable(NamedTuple):
    """The firing times of the events that `every` and `at` made, as (events, cells)."""

    first: Any
    period: Any  # infinite for one that fires once


def check(model: Model, params: Floats) -> None:
    """Raise InputError for a cell with an impossible time, or with incommensurate periods."""
    for what, time, is_period in declared_times(model):
        values = evaluate_time(model, time, params)
        for value in values[~((values > 0 if is_period else values >= 0) & (values < np.inf))][:1]:
            bound = "above 0" if is_period else "0 or more"
            raise InputError(f"{model.name}: {what} comes to {value:g}. It must be {bound}.")
    if model.periods:
        common_period(model, params)


def common_period(model: Model, params: Floats) -> Floats:
    """The least period of the forcing and the periodic events together, in each cell."""
    common, *others = (evaluate_time(model, period, params) for period in model.periods)
    for other in others:
        ratios, which = np.unique(other / common, return_inverse=True)
        multiples = np.array([_periods_to_coincide(ratio) for ratio in ratios.tolist()])[which]
        for cell in np.flatnonzero(multiples == 0)[:1]:
            raise InputError(
                f"{model.name}: the periods {common[cell]:.12g} and {other[cell]:.12g} have no "
                f"common multiple within {MAX_PERIOD_RATIO:,} of them, and quasi-periodic forcing "
                "is not supported. Choose periods in a simple ratio, or write one as an angle."
            )
        common = common * multiples
    return common


def timetable(model: Model, params: Floats) -> Timetable:
    """The timetable of each cell, with each period adjusted to divide the common one exactly."""
    timed = [(event.first, event.period) for event in model.events if event.first is not None]
    first, period = np.full((2, len(timed), params.shape[1]), np.inf)
    common = common_period(model, params) if model.periods else np.inf
    for row, (start, interval) in enumerate(timed):
        first[row] = evaluate_time(model, start, params)
        if interval is not None:
            period[row] = common / np.rint(common / evaluate_time(model, interval, params))
    return Timetable(first, period)


def has_input_phase(model: Model) -> bool:
    """Whether the model may have an input phase, before it is autonomous or periodic."""
    return model.inputs_end is not None or any(e.first is not e.period for e in model.events)


def input_phase_end(model: Model, params: Floats) -> Floats:
    """The time at which the input phase ends, rounded up to a multiple of any common period."""
    first, period = timetable(model, params)
    end = np.where(period < np.inf, first - period, first).max(axis=0, initial=0)
    if model.inputs_end is not None:
        end = np.maximum(end, evaluate_time(model, model.inputs_end, params))
    if not model.periods:
        return end
    common = common_period(model, params)
    return np.ceil(end / common * (1 - PERIOD_RTOL)) * common


def _periods_to_coincide(ratio: float) -> int:
    """After how many periods another one, `ratio` times as long, ends too; 0 for too many."""
    fraction = Fraction(ratio).limit_denominator(MAX_PERIOD_RATIO)
    is_small = fraction.denominator == 1 or fraction.numerator <= MAX_PERIOD_RATIO
    return fraction.numerator if is_small and abs(fraction - ratio) <= PERIOD_RTOL * ratio else 0
