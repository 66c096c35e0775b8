from functools import partial

from sweeps.backend.stages import Go
from sweeps.classify.flows import power_law
from tests.classify.summaries import FLOW, INPUTS, MEMORY, RUN, WINDOW, changed, check, pair, stage


def test_a_steady_power_is_tried_once_the_steps_have_stalled():
    growing = {
        "memory.size": pair(2.2, 1.6),
        "previous.size": pair(2.0, 1.6),
        "run.num_steps": 2000,
    }
    window = changed(WINDOW, growing)
    window = window._replace(memory=window.memory.with_notes(power_law=(pair(1.0, 0.0), 0.0)))
    cases = {
        "linear": (power_law.CHECK_LIFETIME, {}),
        "levelling off": (Go.AGENDA, {"window.previous.size": 2.05}),
        "below an earlier peak": (Go.AGENDA, {"window.memory.largest": 3}),
        "early": (Go.AGENDA, {"window.run.num_steps": 200}),
    }
    given = {"inputs": INPUTS, "window": window}
    check(lambda **own: power_law.screen(FLOW, **own)[1], given, cases)


def test_it_must_have_outlasted_every_rate_that_counts():
    given = {
        "records": {
            "inputs": INPUTS,
            "main_run": RUN,
            "memory": MEMORY,
            "lifetime": power_law.STALLED_LIFETIME,
        }
    }
    cases = {
        "long": (Go.DONE, {"records.main_run.state.t": 1e13}),
        "a slow decay may yet show": (Go.AGENDA, {"records.main_run.state.t": 1e10}),
    }
    check(partial(stage, power_law.check_lifetime), given, cases)
