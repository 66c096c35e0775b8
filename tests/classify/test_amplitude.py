from dataclasses import replace

import numpy as np

from sweeps.backend.stages import Go
from sweeps.classify.flows import amplitude
from tests.classify.summaries import (
    FLOW,
    FOCUS,
    INPUTS,
    NAN,
    RUN,
    TRACK,
    WINDOW,
    changed,
    check,
    stage,
)

UNSHOT = replace(FLOW, method="kvaerno5")
RECORDS = {"inputs": INPUTS, "main": RUN, "track": TRACK, "root": FOCUS, "spent": 5000}


def test_a_focus_is_sought_after_long_circling():
    cases = {
        "circling": (amplitude.SEEK, {}),
        "too early": (Go.AGENDA, {"window.spent": 500}),
        "few laps": (Go.AGENDA, {"window.run.now.extent.peaks": 2}),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: amplitude.look(UNSHOT, inputs, window)[1], given, cases)


def test_only_a_weak_focus_gets_a_trial():
    cases = {
        "weakly stable": (amplitude.STRETCH, {}),
        "weakly unstable": (amplitude.STRETCH, {"root.rate": 1e-3}),
        "strong": (Go.AGENDA, {"root.rate": -0.5}),
        "a node": (Go.AGENDA, {"root.frequency": 0}),
        "no root": (Go.AGENDA, {"root.rate": NAN}),
    }
    check(lambda **records: stage(amplitude.begin, records, UNSHOT), RECORDS, cases)


def test_rates_at_two_radii_must_lead_to_the_focus():
    """The radius, now 0.1, changes at the rate -0.001 - 0.1 r^2."""

    def after_stretch(known, **records):
        trial = stage(amplitude.begin, records, UNSHOT).records["stretch"]._replace(**known)
        return stage(amplitude.after_stretch, records | {"stretch": trial}, UNSHOT)

    duration, half = 6.02, 0.1 / np.sqrt(2)
    six_laps = {"now.lane.t": 100 + duration, "now.until": 100 + duration}
    six_laps |= {"now.returns.t": 106, "now.returns.count": 6, "now.extent.peaks": 6}
    side = changed(RUN, six_laps | {"now.extent.low": -half, "now.extent.high": half})
    known = {"radius": 0.1 * np.exp(2e-3 * duration), "rate": -2e-3, "stretches": 5.0}
    known |= {"outer_radius": 0.2, "outer_rate": -5e-3}
    first = {"known.outer_radius": NAN, "known.outer_rate": NAN}
    cases = {
        "they do": (Go.DONE, {}),
        "whatever the latest weights": (Go.DONE, {"side.section.weight": 0.9}),
        "they lead elsewhere": (Go.AGENDA, {"known.outer_rate": -2e-3}),
        "one radius so far": (amplitude.STRETCH, first),
        "the rate is not yet steady": (amplitude.STRETCH, {"known.rate": -4e-3}),
        "a return was missed": (amplitude.STRETCH, {"side.now.returns.longest": 2}),
        "growing about a stable focus": (
            Go.AGENDA,
            first | {"known.radius": 0.1 * np.exp(-2e-3 * duration), "known.rate": 2e-3},
        ),
        "out of tune": (Go.AGENDA, {"root.frequency": 7}),
        "other maxima than laps": (Go.AGENDA, {"side.now.extent.peaks": 12}),
        "cut short": (Go.AGENDA, {"side.now.until": 107}),
        "too many stretches": (Go.AGENDA, first | {"known.stretches": amplitude.MOST_STRETCHES}),
    }
    check(after_stretch, RECORDS | {"side": side, "known": known}, cases)
