from sweeps.backend.stages import Go
from sweeps.classify.flows import equilibrium
from sweeps.classify.flows.roots import Guess
from sweeps.labels import Reason
from tests.classify.summaries import FLOW, FOCUS, INPUTS, NAN, WINDOW, check, pair

GUESS = Guess(pair(0.0), pair(1.0), pair(0.0, -1.0), pair(2.0), None)
APPROACH = equilibrium.Approach(
    GUESS,
    GUESS.u,
    pair(0.0),
    GUESS.u,
    GUESS.u,
    GUESS.u,
    pair(False),
    pair(False),
    0.0,
    False,
)


def test_a_root_is_sought_only_when_every_state_is_slow():
    cases = {
        "slow": (equilibrium.FIND_ROOT, {"window.velocity": 1e-3}),
        "one state moves": (Go.AGENDA, {"window.velocity": (1e-3, 5)}),
        "slow, but far in a step": (Go.AGENDA, {"window.velocity": 1e-3, "window.state.h": 1e3}),
        "not finite": (Go.AGENDA, {"window.velocity": NAN}),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: equilibrium.screen(FLOW, inputs, window)[1], given, cases)


def test_the_reason_for_a_verdict_near_a_root():
    given = {"approach": APPROACH, "root": FOCUS, "distance": 1e-3}
    given |= {"rate_holds": True, "invasion_holds": pair(True)}
    resting = {"approach.is_resting": True, "distance": 1e-7}
    lost = {"root.missing": (0, 1), "root.lost": (0, 1), "approach.u": (1, 1e-9)}
    lost |= {"root.invasion_rate": (NAN, -1)}
    unstable = resting | {"root.rate": 1, "approach.time_at_rest": 100}
    none = Reason.MISSING
    cases = {
        "contracting": (Reason.STABLE_ROOT, {}),
        "beyond the linear terms": (none, {"rate_holds": False}),
        "repelling": (none, {"root.rate": 1e-3}),
        "no root": (none, {"root.rate": NAN}),
        "resting on a neutral root": (Reason.NEUTRAL, resting | {"root.rate": 0}),
        "circling a neutral root": (none, {"root.rate": 0, "distance": 1e-7}),
        "still, but beside it": (none, {"root.rate": 0, "approach.is_resting": True}),
        "a population cannot invade": (Reason.STABLE_ROOT, lost),
        "it can": (none, lost | {"root.invasion_rate": (NAN, 1e-3)}),
        "its decline is not the root's": (none, lost | {"invasion_holds": False}),
        "it neither grows nor falls": (none, lost | {"root.invasion_rate": (NAN, 0)}),
        "it dwindles": (
            Reason.MARGINAL,
            lost | {"root.invasion_rate": (NAN, 0), "approach.dwindling": (0, 1)},
        ),
        "overdue to leave": (Reason.UNSTABLE_ROOT, unstable),
        "it may yet leave": (none, unstable | {"approach.time_at_rest": 10}),
    }
    check(equilibrium.judge, given, cases)
