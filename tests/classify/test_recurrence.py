import numpy as np

from sweeps.backend.stages import Go
from sweeps.classify.flows import recurrence
from tests.classify.summaries import FLOW, INPUTS, RUN, TRACK, WINDOW, changed, check, pair, stage

GIVEN = {"inputs": INPUTS, "window": WINDOW}


def test_returns_close_with_each_population_kept_or_lost():
    def closes(inputs, window):
        closes, closed = recurrence.closes(FLOW, inputs, window)
        return closes, closes & closed.survives[1]

    def slopes(now, before):
        uncrowded = {"inputs.params": (1e-3, 0)}
        return uncrowded | {"window.track.slope": (0, now), "window.before.slope": (0, before)}

    closed, without, no = (True, True), (True, False), (False, False)
    few = {"window.returns.count": 2}
    cases = {
        "closed": (closed, {}),
        "no returns": (no, {"window.returns.count": 0}),
        "few returns": (no, few | {"window.returns.worst": 1e-5}),
        "few, but exact": (closed, few | {"window.returns.worst": 1e-7}),
        "a gap": (no, {"window.returns.worst": 1e-3}),
        "uneven times": (no, {"window.returns.longest": 1.005}),
        "they stopped coming": (no, {"window.lane.t": 115}),
        "the solver's wiggle": (no, {"window.returns.reach": 1e-5, "window.returns.worst": 0}),
        "a steady decline": (without, slopes(-0.5, -0.5)),
        "one that crowding causes": (no, slopes(-0.5, -0.5) | {"inputs.params": (1e-3, 1)}),
        "a decline that slows": (no, slopes(-0.5, -0.8)),
        "too slight a decline": (no, slopes(-0.01, -0.01)),
        "a rare population grows": (no, slopes(0.01, 0.01)),
        "an absent one": (without, {"window.track.peak": (2, 0)}),
    }
    check(closes, GIVEN, cases)


def test_the_drift_must_fall_from_one_window_to_the_next():
    def drift(before, now=8e-5):
        return {"window.track.memory.drift": before, "window.returns.worst": now}

    cases = {
        "falling": (recurrence.BEGIN, drift(4e-4)),
        "down to the solver's noise": (recurrence.BEGIN, drift(1e-6, 1e-6)),
        "steady": (Go.AGENDA, drift(9e-5)),
        "steady, and far below that at a coarser tolerance": (
            recurrence.BEGIN,
            drift(9e-5) | {"window.track.memory.coarse_gap": 9e-4},
        ),
        "the first regular window": (Go.AGENDA, drift(np.inf)),
        "shooting has its turn first": (Go.AGENDA, drift(4e-4) | {"window.spent": 1000}),
    }
    check(lambda inputs, window: recurrence.look(FLOW, inputs, window)[1], GIVEN, cases)


def test_a_small_gap_that_stops_falling_is_tried_at_a_finer_tolerance():
    def finer(inputs, window):
        return recurrence.look(FLOW, inputs, window)[0].track.finer < 1

    def gaps(before, now):
        return {"window.track.memory.drift": before, "window.returns.worst": now}

    cases = {
        "steady": (True, gaps(9e-5, 8e-5)),
        "falling": (False, gaps(4e-4, 8e-5)),
        "too wide to be the solver's": (False, gaps(9e-3, 8e-3)),
    }
    check(finer, GIVEN, cases)


RECORDS = {
    "inputs": INPUTS,
    "side": changed(RUN, {"now.until": 110, "now.extent.peaks": 1}),
    "closed": recurrence.Closed(1.0, pair(True), pair(np.nan), False, 1e-4, 200.0),
    "track": TRACK,
}


def test_one_more_period_must_end_where_it_began():
    cases = {
        "one loop": (Go.DONE, {}),
        "two loops": (recurrence.BEGIN_PHASES, {"side.now.extent.peaks": (1, 2)}),
        "two laps of one": (Go.AGENDA, {"side.now.extent.peaks": 2, "closed.period": 2}),
        "a gap": (Go.AGENDA, {"history": 0.1}),
        "a gap in a lost population": (Go.DONE, {"history": (0, 5), "closed.survives": (1, 0)}),
        "cut short": (Go.AGENDA, {"side.now.until": 111}),
    }
    given = RECORDS | {"history": np.zeros((1, 2))}
    check(lambda **records: stage(recurrence.after_survey, records), given, cases)


def test_several_loops_must_close_at_every_phase():
    phases = recurrence.PHASES
    comparison = recurrence.Comparison(2.0 * phases - 1, np.zeros((phases, 1, 2)), 0.0, 1e-4)
    aside = {"side.now.lane.y": (0, 1e-3)}
    cases = {
        "the last phase": (Go.DONE, {}),
        "an earlier one": (recurrence.PHASE, {"comparison.passed": phases}),
        "the first period is only noted": (recurrence.PHASE, aside | {"comparison.passed": 3}),
        "split": (Go.AGENDA, aside),
        "shifted along the orbit": (Go.DONE, {"side.now.lane.y": (1e-3, 0)}),
        "not finite": (Go.AGENDA, {"side.now.lane.y": np.nan}),
        "cut short": (Go.AGENDA, {"side.now.until": 111}),
    }
    given = RECORDS | {"comparison": comparison}
    check(lambda **records: stage(recurrence.after_phase, records), given, cases)
