import numpy as np

from sweeps.classify.flows import tallies
from tests.classify.summaries import check


def test_a_tally_grows_only_at_a_steady_rate_and_stays_only_if_it_gains_nothing():
    given = {"rate": 1.0, "earlier_rate": 1.0, "period": 1.0, "low": 100.0, "high": 101.0}
    cases = {
        "steady": ((True, False), {}),
        "falling steadily": ((True, False), {"rate": -1, "earlier_rate": -1}),
        "from a huge start": ((True, False), {"low": 1e9, "high": 1e9 + 1}),
        "slowing": ((False, False), {"earlier_rate": 2}),
        "first revolution": ((False, False), {"earlier_rate": np.nan}),
        "back where it was": ((False, True), {"rate": 1e-6, "earlier_rate": 1e-6}),
        "it has stopped": ((False, True), {"rate": 1e-4, "earlier_rate": 1e-2, "high": 100.0001}),
    }
    check(tallies.judge, given, cases)
