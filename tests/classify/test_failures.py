from sweeps.classify.flows import failures
from sweeps.labels import Label, Reason
from tests.classify.summaries import FLOW, INPUTS, NAN, WINDOW, check, pair


def test_each_failure_has_its_reason():
    def verdict(inputs, window):
        decided = failures.screen(FLOW, inputs, window)[1]
        found = decided.records["verdict"]
        return decided.to[0][0], found["attractor"], found["reason"]

    def failed(reason, label=Label.UNDECIDED):
        return True, label, reason

    fine = False, Label.UNDECIDED, Reason.MISSING
    diverged = failed(Reason.UNBOUNDED, Label.DIVERGED)
    stuck = {"window.duration": 0, "window.memory.notes.stuck_windows": 1}
    cases = {
        "a cycle": (fine, {}),
        "negative": (failed(Reason.WENT_NEGATIVE), {"window.low": (0.6, -1e-3)}),
        "negative within the tolerance": (fine, {"window.low": (0.6, -1e-9)}),
        "huge": (diverged, {"window.memory.size": 1e50}),
        "huge from the start": (fine, {"window.memory.size": 1e50, "inputs.initial": 1e30}),
        "stuck once": (fine, {"window.duration": 0}),
        "moving again": (fine, {"window.memory.notes.stuck_windows": 1}),
        "stuck twice": (failed(Reason.STEP_UNDERFLOW), stuck),
        "stuck on NaN": (failed(Reason.NOT_FINITE), stuck | {"window.run.nan_if_failed": NAN}),
        "stuck and growing": (diverged, stuck | {"window.memory.size": 2}),
        "time is long after a deep dip": (fine, stuck | {"window.run.extent.low": -1e4}),
        "its last window is still judged": (fine, {"window.num_steps": INPUTS.max_steps}),
        "no steps left": (
            failed(Reason.STEP_LIMIT),
            stuck | {"window.num_steps": INPUTS.max_steps, "window.run.num_steps": 0},
        ),
    }
    check(verdict, {"inputs": INPUTS, "window": WINDOW}, cases)


def test_heteroclinic_dips_keep_deepening():
    def deepening(depth, count, low, last):
        (depth, count), heteroclinic = failures.count_deepening_dips((depth, count), low, last)
        return depth[0], count[0], heteroclinic

    given = {"depth": pair(-2e3), "count": pair(2.0), "low": pair(-4e3, -1), "last": pair(-1.0)}
    cases = {
        "the third record": ((-4e3, 3, True), {}),
        "the second": ((-4e3, 2, False), {"count": 1}),
        "no deeper than a cycle's": ((-2e3, 2, False), {"low": -2.1e3}),
        "not come back": ((-2e3, 2, False), {"last": -4e3}),
        "shallow": ((-10, 2, False), {"depth": -10, "low": -100}),
    }
    check(deepening, given, cases)
