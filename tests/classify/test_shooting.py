import numpy as np
from pytest import approx

from sweeps.classify.flows import corrections, floquet, shooting
from sweeps.classify.flows.floquet import Closure, CycleEstimate, Shooting
from sweeps.classify.flows.monodromy import NewtonStep
from tests.classify.summaries import FLOW, INPUTS, NAN, REVOLUTION, WINDOW, check, pair

ORBIT = CycleEstimate(real=0.5, imag=0.0, period=1.0, radius=0.5, u=pair(1.0), log_growth=pair(0.0))
GIVEN = {
    "shooting": Shooting(
        revolutions=2.0,
        rtol=1e-6,
        largest=pair(2.0),
        scale=pair(1.0),
        basis=REVOLUTION.basis,
        raised=pair(False),
        last=ORBIT,
        uncorrected=ORBIT,
        was_corrected=True,
        stays_monotone=False,
        correction=pair(0.0),
        drift=NAN,
        stable_at_rtol=0.0,
        least_gap=1.0,
        stalls=0.0,
    ),
    "cycle": ORBIT,
    "closure": Closure(
        newton_step=1e-6,
        gap=1e-6,
        rtol=1e-6,
        return_radius=0.15,
        loops=1.0,
        is_settled=True,
        is_point=False,
    ),
}
# It has arrived; the cycle attracts this cell; that is confirmed; it is neutral.
NOTHING, ELSEWHERE = [False] * 4, [True, False, False, False]
UNCONFIRMED, STABLE = [True, True, False, False], [True, True, True, False]
NEUTRAL = [False, False, False, True]


def multiplier(value):
    return {f"{orbit}.real": value for orbit in ("cycle", "shooting.last", "shooting.uncorrected")}


def judge(forced):
    return lambda **given: list(floquet.judge(**given, forced=forced))


def test_a_return_starts_a_trial_and_the_next_must_be_nearer():
    def look(inputs, window):
        window, decided = shooting.screen(FLOW, inputs, window)
        return decided.agenda[0][0], window.memory.return_radius < 0.1

    first = {"window.memory.return_radius": 0.15}
    cases = {
        "a return": ((True, True), first),
        "none": ((False, False), first | {"window.returns.number": 0}),
    }
    check(look, {"inputs": INPUTS, "window": WINDOW}, cases)


def test_what_a_revolution_proves():
    exact = {"closure.gap": 1e-10, "closure.rtol": 1e-10}
    neutral, far = multiplier(1) | exact, {"shooting.uncorrected.real": -0.5}
    cases = {
        "closed": (STABLE, {}),
        "Newton has far to go": (NOTHING, {"closure.newton_step": 1e-3}),
        "far for so small an orbit": (NOTHING, exact | {"cycle.radius": 1e-3}),
        "a loss is not settled": (NOTHING, {"closure.is_settled": False}),
        "too coarse for its multiplier": (NOTHING, multiplier(0.999)),
        "fine enough for it": (STABLE, multiplier(0.999) | exact),
        "the gap blurs the multiplier": (
            NOTHING,
            multiplier(0.999) | exact | {"closure.gap": 1e-4},
        ),
        "half of a doubled cycle": (NOTHING, {"shooting.last.real": -0.5}),
        "the first revolution": (NOTHING, {"shooting.last.real": NAN, "shooting.last.period": NAN}),
        "beside a saddle": (NOTHING, {"shooting.last.period": 1.1}),
        "repelling": (ELSEWHERE, multiplier(1.1) | {"shooting.stays_monotone": True}),
        "jumped to from another multiplier": (ELSEWHERE, far),
        "or from another period": (ELSEWHERE, {"shooting.uncorrected.period": 1.5}),
        "crept up on": (STABLE, far | {"shooting.stays_monotone": True}),
        "two loops": (UNCONFIRMED, {"closure.loops": 2}),
        "again at the same tolerance": (
            UNCONFIRMED,
            {"closure.loops": 2, "shooting.stable_at_rtol": 1e-6},
        ),
        "again at a finer one": (
            STABLE,
            exact | {"closure.loops": 2, "shooting.stable_at_rtol": 1e-6},
        ),
        "neutral": (NEUTRAL, neutral),
        "neutral but open": (NOTHING, neutral | {"closure.gap": 1e-6}),
        "neutral by shrinking": (NOTHING, neutral | {"shooting.uncorrected.radius": 2}),
    }
    check(judge(forced=False), GIVEN, cases)


def test_a_forced_revolution_may_be_a_point_and_never_creeps():
    point = {"cycle.radius": 0, "closure.newton_step": 1e-10, "closure.rtol": 1e-10}
    cases = {
        "a point": (STABLE, point | {"closure.is_point": True}),
        "not known to be one": (NOTHING, point),
        "crept up on": (
            ELSEWHERE,
            {"shooting.uncorrected.real": -0.5, "shooting.stays_monotone": True},
        ),
    }
    check(judge(forced=True), GIVEN, cases)


def test_a_correction_keeps_the_ratio_of_lost_stages_however_fast_they_fall():
    def log_factors(inputs, shot):
        step = corrections.step_from_end(shot)
        return corrections._corrected_point(FLOW, inputs, 0 * step, shot, step)[0]

    def fall(e_folds, *steps):
        fallen = {"shot.revolution.log_growth": -e_folds, "shot.revolution.gap": np.expm1(-e_folds)}
        return fallen | {"shot.newton.from_end": steps}

    newton = NewtonStep(pair(-1.0), pair(0.0), 1.0, 0.5, vanishing=pair(True))
    shot = corrections.Shot(REVOLUTION, newton, ORBIT, pair(0.0), pair(False), pair(True))
    alike = approx(np.log([0.01, 0.01]))
    cases = {
        "slowly": (alike, fall(1, -np.exp(-1), -np.exp(-1))),
        "to where Newton's step is rounding": (alike, fall(33.5, -2.9e-15, -7.8e-16)),
        "and beyond": (alike, fall(50, 0, 1e-16)),
    }
    check(log_factors, {"inputs": INPUTS, "shot": shot}, cases)
