from sweeps.classify.flows import floquet, shooting
from sweeps.classify.flows.floquet import Evidence, Orbit, Trial
from tests.classify.summaries import FLOW, INPUTS, LAP, NAN, WINDOW, check, pair

ORBIT = Orbit(multiplier=0.5, turn=0.0, period=1.0, radius=0.5, u=pair(1.0), growth=pair(0.0))
GIVEN = {
    "trial": Trial(
        laps=2.0,
        rtol=1e-6,
        peak=pair(2.0),
        scale=pair(1.0),
        basis=LAP.basis,
        faint=pair(False),
        last=ORBIT,
        true=ORBIT,
        jumped=True,
        creeps=False,
        jump=pair(0.0),
        drift=NAN,
        held=0.0,
        gap=1.0,
        stalls=0.0,
    ),
    "orbit": ORBIT,
    "seen": Evidence(
        step=1e-6, gap=1e-6, rtol=1e-6, near=0.15, loops=1.0, settled=True, still=False
    ),
}
# It has arrived; the cycle attracts this cell; that is confirmed; it is neutral.
NOTHING, ELSEWHERE = [False] * 4, [True, False, False, False]
UNCONFIRMED, STABLE = [True, True, False, False], [True, True, True, False]
NEUTRAL = [False, False, False, True]


def multiplier(value):
    return {f"{orbit}.multiplier": value for orbit in ("orbit", "trial.last", "trial.true")}


def judge(forced):
    return lambda **given: list(floquet.judge(**given, forced=forced))


def test_a_return_starts_a_trial_and_the_next_must_be_nearer():
    def look(inputs, window):
        window, decided = shooting.look(FLOW, inputs, window)
        return decided.agenda[0][0], window.track.near < 0.1

    first = {"window.track.near": 0.15}
    cases = {
        "a return": ((True, True), first),
        "none": ((False, False), first | {"window.returns.count": 0}),
    }
    check(look, {"inputs": INPUTS, "window": WINDOW}, cases)


def test_what_a_lap_proves():
    exact = {"seen.gap": 1e-10, "seen.rtol": 1e-10}
    neutral, far = multiplier(1) | exact, {"trial.true.multiplier": -0.5}
    cases = {
        "closed": (STABLE, {}),
        "Newton has far to go": (NOTHING, {"seen.step": 1e-3}),
        "far for so small an orbit": (NOTHING, exact | {"orbit.radius": 1e-3}),
        "a loss is not settled": (NOTHING, {"seen.settled": False}),
        "too coarse for its multiplier": (NOTHING, multiplier(0.999)),
        "fine enough for it": (STABLE, multiplier(0.999) | exact),
        "the gap blurs the multiplier": (NOTHING, multiplier(0.999) | exact | {"seen.gap": 1e-4}),
        "half of a doubled cycle": (NOTHING, {"trial.last.multiplier": -0.5}),
        "the first lap": (NOTHING, {"trial.last.multiplier": NAN, "trial.last.period": NAN}),
        "beside a saddle": (NOTHING, {"trial.last.period": 1.1}),
        "repelling": (ELSEWHERE, multiplier(1.1) | {"trial.creeps": True}),
        "jumped to from another multiplier": (ELSEWHERE, far),
        "or from another period": (ELSEWHERE, {"trial.true.period": 1.5}),
        "crept up on": (STABLE, far | {"trial.creeps": True}),
        "two loops": (UNCONFIRMED, {"seen.loops": 2}),
        "again at the same tolerance": (UNCONFIRMED, {"seen.loops": 2, "trial.held": 1e-6}),
        "again at a finer one": (STABLE, exact | {"seen.loops": 2, "trial.held": 1e-6}),
        "neutral": (NEUTRAL, neutral),
        "neutral but open": (NOTHING, neutral | {"seen.gap": 1e-6}),
        "neutral by shrinking": (NOTHING, neutral | {"trial.true.radius": 2}),
    }
    check(judge(forced=False), GIVEN, cases)


def test_a_forced_lap_may_be_a_point_and_never_creeps():
    point = {"orbit.radius": 0, "seen.step": 1e-10, "seen.rtol": 1e-10}
    cases = {
        "a point": (STABLE, point | {"seen.still": True}),
        "not known to be one": (NOTHING, point),
        "crept up on": (ELSEWHERE, {"trial.true.multiplier": -0.5, "trial.creeps": True}),
    }
    check(judge(forced=True), GIVEN, cases)
