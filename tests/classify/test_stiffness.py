import numpy as np

from sweeps.backend.stages import Go
from sweeps.classify.flows import stiffness
from tests.classify.summaries import FLOW, INPUTS, WINDOW, check


def test_only_a_cell_that_hardly_moves_in_a_step_is_checked():
    creeping = {"window.lane.f": 1e-3}
    early = creeping | {"window.spent": 368}
    cases = {
        "creeping": (stiffness.CHECK, creeping),
        "too early": (Go.AGENDA, creeping | {"window.spent": 64}),
        "early, at one pace": (stiffness.CHECK, early | {"window.track.reach": 0.01}),
        "early, after a faster stretch": (Go.AGENDA, early),
        "early, round and round": (Go.AGENDA, early | {"window.track.reach": 1e-3}),
        "moving": (Go.AGENDA, {}),
        "within the solver's noise": (
            stiffness.CHECK,
            {"window.lane.f": 1e-5, "window.track.reach": 1e-6},
        ),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: stiffness.look(FLOW, inputs, window)[1], given, cases)


def test_only_a_fast_decay_holds_a_step_short():
    fast = {"inputs.params": (1e-3, 60)}
    cases = {
        "a fast decay": (True, fast),
        "an accurate step": (False, fast | {"lane.h": 1e-3}),
        "a slow decay": (False, {}),
        "fast growth": (False, {"inputs.params": (1e-3, -60)}),
        "a rare population's steady fall": (
            False,
            {"inputs.params": (1e-3, -60), "lane.y": (0, -50)},
        ),
        "no step chosen yet": (False, fast | {"lane.h": np.nan}),
    }
    given = {"inputs": INPUTS, "lane": WINDOW.lane}
    check(lambda inputs, lane: stiffness.is_held_short(FLOW, inputs, lane), given, cases)
