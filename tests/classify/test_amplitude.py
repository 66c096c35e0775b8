from dataclasses import replace

import numpy as np

from sweeps.backend.stages import Go
from sweeps.classify.flows import amplitude
from sweeps.classify.thresholds import MAX_TRIAL_ROUNDS
from tests.classify.summaries import (
    FLOW,
    FOCUS,
    INPUTS,
    MEMORY,
    NAN,
    RUN,
    WINDOW,
    changed,
    check,
    stage,
)

UNSHOT = replace(FLOW, method="kvaerno5")
RECORDS = {"inputs": INPUTS, "main_run": RUN, "memory": MEMORY, "root": FOCUS, "num_steps": 5000}


def test_a_focus_is_sought_after_long_circling():
    cases = {
        "circling": (amplitude.FIND_CENTRE, {}),
        "too early": (Go.AGENDA, {"window.num_steps": 500}),
        "few revolutions": (Go.AGENDA, {"window.run.extent.peaks": 2}),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: amplitude.screen(UNSHOT, inputs, window)[1], given, cases)


def test_only_a_weak_focus_gets_a_trial():
    cases = {
        "weakly stable": (amplitude.CIRCLE, {}),
        "weakly unstable": (amplitude.CIRCLE, {"root.rate": 1e-3}),
        "strong": (Go.AGENDA, {"root.rate": -0.5}),
        "a node": (Go.AGENDA, {"root.frequency": 0}),
        "no root": (Go.AGENDA, {"root.rate": NAN}),
    }
    check(lambda **records: stage(amplitude.begin_spiral, records, UNSHOT), RECORDS, cases)


def test_rates_at_two_radii_must_lead_to_the_focus():
    """The radius, now 0.1, changes at the rate -0.001 - 0.1 r^2."""

    def after_circling(known, **records):
        trial = (
            stage(amplitude.begin_spiral, records, UNSHOT).records["spiral_trial"]._replace(**known)
        )
        return stage(amplitude.after_circling, records | {"spiral_trial": trial}, UNSHOT)

    duration, half = 6.02, 0.1 / np.sqrt(2)
    six_revolutions = {"state.t": 100 + duration, "until": 100 + duration}
    six_revolutions |= {"returns.t": 106, "returns.number": 6, "extent.peaks": 6}
    side = changed(RUN, six_revolutions | {"extent.low": -half, "extent.high": half})
    known = {"radius": 0.1 * np.exp(2e-3 * duration), "rate": -2e-3, "num_runs": 5.0}
    known |= {"outer_radius": 0.2, "outer_rate": -5e-3}
    first = {"known.outer_radius": NAN, "known.outer_rate": NAN}
    cases = {
        "they do": (Go.DONE, {}),
        "whatever the latest weights": (Go.DONE, {"trial_run.section.weight": 0.9}),
        "they lead elsewhere": (Go.AGENDA, {"known.outer_rate": -2e-3}),
        "one radius so far": (amplitude.CIRCLE, first),
        "the rate is not yet steady": (amplitude.CIRCLE, {"known.rate": -4e-3}),
        "a return was missed": (amplitude.CIRCLE, {"trial_run.returns.longest": 2}),
        "growing about a stable focus": (
            Go.AGENDA,
            first | {"known.radius": 0.1 * np.exp(-2e-3 * duration), "known.rate": 2e-3},
        ),
        "out of tune": (Go.AGENDA, {"root.frequency": 7}),
        "other maxima than revolutions": (Go.AGENDA, {"trial_run.extent.peaks": 12}),
        "cut short": (Go.AGENDA, {"trial_run.until": 107}),
        "too many runs": (Go.AGENDA, first | {"known.num_runs": MAX_TRIAL_ROUNDS}),
    }
    check(after_circling, RECORDS | {"trial_run": side, "known": known}, cases)
