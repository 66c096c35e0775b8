from functools import partial

from sweeps.backend.stages import Go
from sweeps.classify.flows import power_law
from tests.classify.summaries import FLOW, INPUTS, RUN, TRACK, WINDOW, changed, check, pair, stage


def test_a_steady_power_is_tried_once_the_steps_have_stalled():
    growing = {"track.size": pair(2.2, 1.6), "before.size": pair(2.0, 1.6), "run.now.steps": 2000}
    window = changed(WINDOW, growing)
    window = window._replace(track=window.track.remember(power=(pair(1.0, 0.0), 0.0)))
    cases = {
        "linear": (power_law.CHECK, {}),
        "levelling off": (Go.AGENDA, {"window.before.size": 2.05}),
        "below an earlier peak": (Go.AGENDA, {"window.track.peak": 3}),
        "early": (Go.AGENDA, {"window.run.now.steps": 200}),
    }
    given = {"inputs": INPUTS, "window": window}
    check(lambda **own: power_law.look(FLOW, **own)[1], given, cases)


def test_it_must_have_outlasted_every_rate_that_counts():
    given = {"records": {"inputs": INPUTS, "main": RUN, "track": TRACK, "needed": power_law.LASTED}}
    cases = {
        "long": (Go.DONE, {"records.main.now.lane.t": 1e13}),
        "a slow decay may yet show": (Go.AGENDA, {"records.main.now.lane.t": 1e10}),
    }
    check(partial(stage, power_law.check), given, cases)
