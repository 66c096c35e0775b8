import numpy as np
import pytest

from sweeps.backend.stages import Go
from sweeps.classify import batch_means
from sweeps.classify.batch_means import NUM_BLOCKS, Blocks
from sweeps.classify.flows import lyapunov, torus
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows.observers import Returns
from tests.classify.summaries import (
    FLOW,
    INPUTS,
    MEMORY,
    NAN,
    RUN,
    WINDOW,
    changed,
    check,
    pair,
    stage,
)

EACH, ONE = np.ones(NUM_BLOCKS), np.ones((NUM_BLOCKS, 1))
LATE, ODD = np.arange(NUM_BLOCKS) >= NUM_BLOCKS // 2, (-1.0) ** np.arange(NUM_BLOCKS)
STEADY = Blocks(
    100 * EACH, 0 * EACH, 0 * EACH, EACH / 2, 0 * ONE, Extent(ONE, 3 * ONE, 200 * ONE, ONE)
)


def test_an_estimate_is_for_long_irregular_runs():
    irregular = {"window.returns.longest": 3}
    cases = {
        "irregular": (lyapunov.ADD_TANGENT, irregular),
        "no returns": (lyapunov.ADD_TANGENT, {"window.returns.number": 0}),
        "regular": (Go.AGENDA, {}),
        "nearly regular": (Go.AGENDA, {"window.returns.longest": 1.02}),
        "too early": (Go.AGENDA, irregular | {"window.num_steps": 1000}),
        "too few steps left": (
            Go.AGENDA,
            irregular | {"inputs.max_steps": WINDOW.num_steps + 1000},
        ),
        "the solver's noise": (Go.AGENDA, irregular | {"window.returns.diameter": 1e-5}),
        "still growing": (Go.AGENDA, irregular | {"window.memory.size": (1.6, 3)}),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: lyapunov.screen(FLOW, inputs, window)[1], given, cases)


@pytest.mark.parametrize("forced", [False, True])
def test_a_tangent_grows_throughout_or_stays_bounded(forced):
    def growing(growth):
        return {"blocks.growth": growth, "blocks.highest": np.cumsum(growth * EACH)}

    chaos, bounded, neither = (True, False), (False, True), (False, False)
    cases = {
        "steady growth": (chaos, growing(10 + ODD)),
        "growth within its error": (neither, growing(10 + 40 * ODD)),
        "too little growth": (neither, growing(1)),
        "transient chaos": (neither, growing(20.0 * (np.arange(NUM_BLOCKS) < 12))),
        "decay": (neither, growing(-1)),
        "cut short": (neither, growing(np.where(LATE, NAN, 10))),
        "shear": (bounded, growing(np.diff(np.log(np.arange(1, NUM_BLOCKS + 2))))),
        "only along the flow": (bounded if forced else neither, {"blocks.sine": 1e-5}),
    }
    check(lambda blocks: batch_means.judge_exponent(blocks, forced), {"blocks": STEADY}, cases)


def test_both_halves_have_one_range_and_mean():
    late, odd = LATE[:, None], ODD[:, None]
    constant = {"blocks.extent.low": 2, "blocks.extent.high": 2 + 1e-7 * late}
    cases = {
        "the same": ([True], {}),
        "a rare extreme": ([True], {"blocks.extent.high": 3 + 0.2 * late}),
        "a shrinking range": ([False], {"blocks.extent.high": 3 - 0.9 * late}),
        "a drifting mean": ([False], {"blocks.extent.integral": 200 + 5 * late}),
        "within its error": ([True], {"blocks.extent.integral": 200 + 5 * late + 20 * odd}),
        "a constant state": ([True], constant),
    }
    check(batch_means.has_no_trend, {"blocks": STEADY, "floor": np.array([1e-110])}, cases)


def test_returns_on_a_torus_are_uneven_and_never_exact():
    returns = Returns(1.0, 50.0, 990.0, pair(0.0), 1e-2, 1e-4, shortest=13.0, longest=21.0)
    cases = {
        "Fibonacci's waits": (True, {}),
        "even waits": (False, {"returns.longest": 13.1}),
        "too few": (False, {"returns.number": 2}),
        "they stopped": (False, {"t": 1100}),
        "one is exact": (False, {"returns.nearest": 1e-9}),
        "a doubled wait": (False, {"returns.longest": 26}),
        "twice doubled": (False, {"returns.longest": 52}),
    }
    check(torus.fills_a_curve, {"returns": returns, "t": 1000.0}, cases)


def test_a_torus_that_is_nearly_shown_gets_longer_runs():
    uneven = {"returns.longest": 3, "returns.nearest": 1e-6, "returns.farthest": 1e-4}
    side = changed(RUN, uneven)
    main = RUN._replace(extent=Extent(RUN.extent.low, RUN.extent.high))
    winding = torus.TorusTrial(1.0, False, pair(True), side.extent)
    given = {
        "inputs": INPUTS,
        "trial_run": side,
        "main_run": main,
        "torus_trial": winding,
        "memory": MEMORY,
        "num_steps": 10**5,
    }
    even, nearly = {"trial_run.returns.longest": 1.01}, {"torus_trial.extent.high": 0.501}
    exact = {"trial_run.returns.nearest": 1e-12}
    cases = {
        "the same range twice": (Go.DONE, {}),
        "once": (torus.FOLLOW_TORUS, {"torus_trial.num_runs": 0}),
        "nearly the same range": (torus.FOLLOW_TORUS, nearly),
        "another range": (Go.AGENDA, {"torus_trial.extent.high": 0.6}),
        "every revolution returns": (torus.FOLLOW_TORUS, even),
        "in the third run too, and all but exactly": (
            Go.AGENDA,
            even | {"torus_trial.num_runs": 2} | exact,
        ),
        "nearly the same range in the third run": (
            torus.FOLLOW_TORUS,
            nearly | {"torus_trial.num_runs": 2},
        ),
        "locked since": (
            Go.AGENDA,
            even | exact | {"torus_trial.num_runs": 3, "torus_trial.recurs": True},
        ),
        "no steps left": (Go.AGENDA, even | {"num_steps": INPUTS.max_steps - 100}),
    }
    check(lambda **records: stage(torus.after_torus_run, records), given, cases)


def test_an_estimate_that_falls_short_of_chaos_tightens_the_tolerance():
    def is_tightened(**records):
        return stage(lyapunov.after_estimate, records).records["memory"].rtol_factor < 1

    extent = Extent(*(np.tile(part, 2) for part in STEADY.extent))
    blocks = STEADY._replace(change=np.tile(STEADY.change, 2), extent=extent)
    given = {
        "inputs": INPUTS,
        "estimate": lyapunov.TangentProgress(68.0, 4.0, 0.0, pair(0.0), blocks),
        "main_run": RUN,
        "memory": MEMORY,
        "num_steps": 10**5,
    }
    cases = {
        "chaos": (False, {"estimate.blocks.growth": 10}),
        "steady but weak growth": (True, {"estimate.blocks.growth": 0.3}),
        "none": (True, {}),
    }
    check(is_tightened, given, cases)
