"""The criteria on made-up windows of one cell's paths. Nothing is integrated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sweeps.classify.noise import estimates, losses, stationarity
from sweeps.classify.noise.estimates import PathEstimate
from sweeps.classify.noise.stationarity import CellFacts
from sweeps.classify.noise.verdict import RunLength, decide
from sweeps.integrate.noise.rounds import PathWindow, join_windows
from sweeps.integrate.noise.stepping import PathStatus
from sweeps.labels import Label, Reason

PATHS = 64
EVERY = np.ones(PATHS, bool)
BOTH = np.ones(2, bool)
FACTS = CellFacts(BOTH, present=BOTH, log=BOTH, log_peak=np.ones(2), zero_rate=np.array(1e-9))


@pytest.fixture(autouse=True)
def as_in_the_driver():
    with jax.enable_x64(True):
        yield


def quick(function):
    """Compiled without optimisation, which these few numbers do not repay."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def chance(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, PATHS))


def steady(seed, time=100.0):
    """Two populations around 1, with a standard deviation of 0.2."""
    z, each, both = chance(seed, 4, 2), np.ones(PATHS), np.ones((2, PATHS))
    return PathWindow(
        time=time * each,
        status=0 * each,
        distance=np.inf * each,
        stretch=0 * each,
        mean=1 + 0.01 * z[0],
        scatter=time * 0.04 * (1 + 0.05 * z[1]),
        drift=z[2],
        noise=z[3] - z[2],
        change=z[3],
        growth=z[2],
        low=0.5 * both,
        high=2 * both,
        log_low=np.log(0.5) * both,
        log_high=np.log(2) * both,
        log_final=0 * both,
    )


def changed(window, where, **values):
    """With these values for the second population, on some paths."""
    rows = np.array([[False], [True]]) & where
    return window._replace(**{k: np.where(rows, v, getattr(window, k)) for k, v in values.items()})


def falling(rate, where=EVERY, scatter=0.01):
    """Two windows in which the second population is far down, and has this growth rate."""
    windows = []
    for seed, time in enumerate([100.0, 200.0]):
        fall, top = time * (rate + scatter * chance(seed + 9)), -time
        ends = {"log_high": top, "log_low": top - 50, "log_final": top - 50}
        nothing = dict.fromkeys(("mean", "scatter", "low", "high", "noise"), 0)
        window = steady(seed, time)
        windows.append(
            changed(window, where, growth=fall, drift=fall, change=fall, **ends, **nothing)
        )
    return windows


@quick
def _decided(before, now, last, crowding):
    rates = jnp.zeros((2, 2, PATHS)).at[1].set(crowding)
    crossed = jnp.broadcast_to(now.status == PathStatus.CROSSED, (2, PATHS))
    run = RunLength(before.time + now.time, min_window=0.0, overdue=last, exhausted=last)
    return decide(before, now, crossed, FACTS, run, lambda _: rates).verdict


def decided(before, now, last=False, crowding=0.0):
    return jax.tree.map(np.array, _decided(before, now, last, crowding))


def label(*args, **options):
    verdict = decided(*args, **options)
    return verdict["attractor"], verdict["reason"]


def test_an_average_has_students_margin_and_ignores_paths_without_weight():
    values, counted = chance(0), np.arange(PATHS) < 5
    mean = quick(estimates.average)(np.where(counted, values, np.nan), 1.0 * counted)
    assert (mean.value, mean.error) == pytest.approx((values[:5].mean(), stats.sem(values[:5])))
    assert mean.margin(2) / mean.error == pytest.approx(stats.t.ppf(stats.norm.cdf(2), 4))


def test_control_variates_remove_what_they_explain_and_keep_honest_errors():
    controls, rest = chance(1, 2) + 0.3, chance(2, 2000)
    controls[1] = 0
    mean = quick(estimates.controlled_average)(
        5 + 100 * controls[0] + rest, controls, np.ones(PATHS)
    )
    assert np.array(mean.error).max() < 0.25
    assert np.sqrt(np.mean(((mean.value - 5) / mean.error) ** 2)) == pytest.approx(1, abs=0.08)


def test_joined_windows_have_the_moments_of_the_whole():
    def of(samples):
        spread = {"mean": samples.mean(axis=0), "scatter": len(samples) * samples.var(axis=0)}
        return steady(0, float(len(samples)))._replace(**spread).pack()

    samples = chance(3, 30, 2) + np.arange(30)[:, None, None]
    whole = PathWindow.unpack(quick(join_windows)(of(samples[:10]), of(samples[10:])))
    assert np.array(whole.mean) == pytest.approx(samples.mean(axis=0))
    assert np.array(whole.variance) == pytest.approx(samples.var(axis=0))


def test_the_horizon_is_the_time_of_the_paths_that_are_still_at_risk():
    kind = np.repeat([0, 1, 2], [30, 14, 20])  # intact, with a population lost, stopped
    times, lost = np.array([100.0, 1e6, 3.0])[kind], np.array([kind == 1, ~EVERY])
    horizon = quick(losses.horizon)
    assert horizon(times, lost, kind < 2) == pytest.approx(100)
    assert horizon(times, lost, kind == 1) == pytest.approx(1e6)
    assert horizon(np.arange(PATHS) / 2, lost, ~EVERY) == (PATHS - 1) / 2


def test_the_commonest_fate_is_on_the_side_of_the_majority():
    kind = np.repeat([0, 1, 2], [30, 14, 20])  # none lost, the first, the second
    lost, commonest = np.array([kind == 1, kind == 2]), quick(losses.main_group)
    assert (commonest(lost, EVERY, BOTH) == (kind == 2)).all()
    assert (commonest(lost, kind != 2, BOTH) == (kind == 0)).all()
    assert not commonest(lost, ~EVERY, BOTH).any()


def test_paths_that_diffuse_apart_do_not_hold_their_spread():
    def with_spreads(*spreads):
        windows = [changed(steady(k), EVERY, scatter=100 * s**2) for k, s in enumerate(spreads)]
        return holds(*windows, EVERY).tolist()

    holds, std = quick(stationarity.holds_spread), 1 + 0.01 * chance(4)
    assert with_spreads(std, std + 0.01 * chance(5)) == [True, False]
    two_basins = 1 + np.arange(PATHS) % 2
    assert with_spreads(two_basins * std, two_basins + 0.007 * chance(5)) == [True, True]


def test_only_a_dominant_rival_recovers():
    bursts = steady(0)._replace(mean=np.exp(3 * chance(6, 2)), log_final=np.full((2, PATHS), -20.0))
    growth = PathEstimate(np.ones(2), np.full(2, 0.01), np.full(2, 63.0))

    def who(suspect, dominant):
        ends = losses.Fates(np.array(suspect), None, None, None, group=EVERY, unchanged=True)
        return quick(losses.recovers)(bursts, ends, growth, np.array(dominant), FACTS).tolist()

    assert who([False, True], [False, False]) == [False, True]
    assert who([True, True], [True, False]) == [True, False]
    assert who([True, True], [False, False]) == [False, False]


def test_windows_that_agree_are_stationary():
    verdict = decided(steady(0), steady(1, 200.0))
    assert (verdict["attractor"], verdict["reason"]) == (
        Label.STATIONARY,
        Reason.STATISTICS_SETTLED,
    )
    assert verdict["survives"].all()
    assert verdict["state_std"] == pytest.approx([0.2, 0.2], rel=0.02)
    assert verdict["state_mean_error"] == pytest.approx([0.01 / 8] * 2, rel=0.3)


@pytest.mark.parametrize(
    "change",
    [{"mean": 1.05}, {"change": 1.0}, {"scatter": 16.0}, {"log_high": 5.0}, {"log_final": -9.0}],
    ids=lambda change: next(iter(change)),
)
def test_windows_that_differ_give_no_label(change):
    windows = steady(0), changed(steady(1, 200.0), EVERY, **change)
    assert label(*windows) == (Label.MISSING, Reason.MISSING)
    assert label(*windows, last=True) == (Label.UNDECIDED, Reason.STEP_LIMIT)


def test_a_rare_population_is_lost_only_by_its_invasion_rate():
    verdict = decided(*falling(-0.5))
    assert verdict["survives"].tolist() == [True, False]
    assert verdict["extinction_probability"].tolist() == [0, 1]
    assert verdict["growth_rate"][1] == pytest.approx(-0.5, abs=0.005)
    assert label(*falling(-0.001), last=True) == (Label.UNDECIDED, Reason.WITHIN_ERROR_BAR)
    assert label(*falling(-0.5), crowding=1.0)[0] == Label.MISSING


@pytest.mark.parametrize(("losing", "attractor"), [(8, Label.STATIONARY), (32, Label.UNDECIDED)])
def test_mixed_fates_need_a_clear_majority(losing, attractor):
    verdict = decided(*falling(-0.5, np.arange(PATHS) < losing), last=True)
    assert (verdict["attractor"], verdict["reason"]) == (attractor, Reason.MIXED_FATES)
    assert verdict["extinction_probability"][1] == losing / PATHS


def test_a_late_loss_counts_unless_every_path_dips_and_recovers():
    late = changed(steady(1, 200.0), np.arange(PATHS) < 16, log_low=-50.0, log_final=-50.0)
    assert decided(steady(0), late, last=True)["extinction_probability"].tolist() == [0, 0.25]
    dipping = changed(late, EVERY, log_low=-50.0)
    assert decided(steady(0), dipping, last=True)["extinction_probability"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("status", "count", "expected"),
    [
        (PathStatus.DIVERGED, 64, (Label.DIVERGED, Reason.UNBOUNDED)),
        (PathStatus.CROSSED, 64, (Label.UNDECIDED, Reason.WENT_NEGATIVE)),
        (PathStatus.NOT_FINITE, 1, (Label.UNDECIDED, Reason.NOT_FINITE)),
        (PathStatus.STALLED, 1, (Label.UNDECIDED, Reason.STEP_UNDERFLOW)),
        (PathStatus.CROSSED, 1, (Label.MISSING, Reason.MISSING)),  # more may follow
    ],
)
def test_failed_paths(status, count, expected):
    now = steady(1, 200.0)._replace(status=float(status) * (np.arange(PATHS) < count))
    assert label(steady(0), now) == expected
