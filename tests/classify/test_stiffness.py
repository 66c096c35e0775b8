import numpy as np

from sweeps.backend.stages import Go
from sweeps.classify.flows import stiffness
from tests.classify.summaries import FLOW, INPUTS, WINDOW, check


def test_only_a_cell_that_hardly_moves_in_a_step_is_checked():
    creeping = {"window.state.f": 1e-3}
    early = creeping | {"window.num_steps": 368}
    cases = {
        "creeping": (stiffness.CHECK_STIFFNESS, creeping),
        "too early": (Go.AGENDA, creeping | {"window.num_steps": 64}),
        "early, at one pace": (stiffness.CHECK_STIFFNESS, early | {"window.memory.diameter": 0.01}),
        "early, after a faster stretch": (Go.AGENDA, early),
        "early, round and round": (Go.AGENDA, early | {"window.memory.diameter": 1e-3}),
        "moving": (Go.AGENDA, {}),
        "within the solver's noise": (
            stiffness.CHECK_STIFFNESS,
            {"window.state.f": 1e-5, "window.memory.diameter": 1e-6},
        ),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: stiffness.screen(FLOW, inputs, window)[1], given, cases)


def test_only_a_fast_decay_holds_a_step_short():
    fast = {"inputs.params": (1e-3, 60)}
    cases = {
        "a fast decay": (True, fast),
        "an accurate step": (False, fast | {"state.h": 1e-3}),
        "a slow decay": (False, {}),
        "fast growth": (False, {"inputs.params": (1e-3, -60)}),
        "a rare population's steady fall": (
            False,
            {"inputs.params": (1e-3, -60), "state.y": (0, -50)},
        ),
        "no step chosen yet": (False, fast | {"state.h": np.nan}),
    }
    given = {"inputs": INPUTS, "state": WINDOW.state}
    check(lambda inputs, state: stiffness.is_stability_limited(FLOW, inputs, state), given, cases)
