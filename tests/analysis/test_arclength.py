"""The continuer, on a problem that is neither equilibria nor cycles: the unit circle."""

from dataclasses import replace

import numpy as np
import pytest

from sweeps.analysis.continuation.arclength import (
    ArclengthLimits,
    Correction,
    End,
    StepControl,
    continue_branch,
)

CONTROL = StepControl(
    ds=0.01,
    ds_min=1e-6,
    ds_max=0.5,
    max_steps=200,
    max_error=0.1,
    target_error=0.05,
    min_cosine=0.9,
)


class UnitCircle:
    """Points are complex numbers. The real part has a lower bound."""

    def __init__(self, bound=-np.inf, fails_below=-np.inf):
        self.bound, self.fails_below, self.points = bound, fails_below, [1 + 0j]

    def adapt(self, point):
        return point

    def limits(self, point, ds):
        if point.real == self.bound:
            return End.BOUND
        to_bound = (point.real - self.bound) / point.imag if point.imag > 0 else np.inf
        return ArclengthLimits(np.array([to_bound]))

    def correct(self, prediction):
        guess = prediction.origin + prediction.ds * (1j * prediction.origin)
        point = guess / abs(guess)
        if prediction.bound is not None:
            point = complex(self.bound, np.sqrt(1 - self.bound**2))
        if point.real < self.fails_below:
            return None
        error = abs(point - guess) / prediction.ds
        return Correction(point, error, (point / prediction.origin).real)

    def accept(self, origin, point):
        self.points.append(point)
        return End.LOOP if origin.imag < 0 <= point.imag else None

    def steps(self):
        return np.tan(np.diff(np.unwrap(np.angle(self.points))))


def test_the_step_settles_where_the_error_is_on_target():
    circle = UnitCircle()
    assert continue_branch(circle, 1 + 0j, CONTROL) == End.LOOP
    assert circle.steps()[:3] == pytest.approx([0.01, 0.02, 0.04])
    assert circle.steps()[-1] == pytest.approx(2 * CONTROL.target_error, rel=0.01)


def test_no_step_exceeds_ds_max_or_max_steps():
    circle = UnitCircle()
    assert continue_branch(circle, 1 + 0j, replace(CONTROL, ds_max=0.02)) == End.MAX_STEPS
    assert (len(circle.steps()), circle.steps().max()) == (200, pytest.approx(0.02))


def test_a_step_that_is_too_long_is_halved():
    circle = UnitCircle()
    continue_branch(circle, 1 + 0j, replace(CONTROL, ds=0.5, proportional=False))
    assert circle.steps() == pytest.approx(0.125)


def test_the_last_step_lands_on_the_bound():
    circle = UnitCircle(bound=-0.3)
    assert continue_branch(circle, 1 + 0j, CONTROL) == End.BOUND
    assert circle.points[-1].real == -0.3


def test_a_branch_stalls_within_ds_min_of_where_the_corrector_fails():
    circle = UnitCircle(fails_below=0.2)
    assert continue_branch(circle, 1 + 0j, CONTROL) == End.STALLED
    assert circle.points[-1].real == pytest.approx(0.2, abs=2 * CONTROL.ds_min)
