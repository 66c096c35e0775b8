import numpy as np

from sweeps.classify.flows import drift
from tests.classify.summaries import check


def test_a_tally_grows_only_at_a_steady_rate_and_stays_only_if_it_gains_nothing():
    given = {"rate": 1.0, "earlier": 1.0, "period": 1.0, "low": 100.0, "high": 101.0}
    cases = {
        "steady": ((True, False), {}),
        "falling steadily": ((True, False), {"rate": -1, "earlier": -1}),
        "from a huge start": ((True, False), {"low": 1e9, "high": 1e9 + 1}),
        "slowing": ((False, False), {"earlier": 2}),
        "first lap": ((False, False), {"earlier": np.nan}),
        "back where it was": ((False, True), {"rate": 1e-6, "earlier": 1e-6}),
        "spent": ((False, True), {"rate": 1e-4, "earlier": 1e-2, "high": 100.0001}),
    }
    check(drift.of_tallies, given, cases)
