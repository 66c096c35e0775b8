"""Maps whose attractors are known, from formulas and from the literature."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import sweeps
from sweeps.backend.lanes import take
from sweeps.cells import Settings
from sweeps.engine.classify import classify
from sweeps.labels import Label
from tests.engine.support import cells, kinds, verdicts
from tests.maps import examples
from tests.maps.examples import circle, discrete, henon, logistic, plainly, predator

LN2, GOLDEN = np.log(2), (5**0.5 - 1) / 2
slow = pytest.mark.slow


def periods(results):
    """With 1 for an equilibrium, and the label of anything else."""
    named = {"equilibrium": lambda _: 1, "limit_cycle": lambda cell: cell.period}
    return [named.get(cell.attractor, lambda cell: cell.attractor)(cell) for cell in results]


def test_the_logistic_map():
    lost, rest, two, *_, chaos = results = verdicts(logistic, r=[0.8, 2.8, 3.2, 3.5, 3.835, 4])
    assert periods(results) == [1, 1, 2, 4, 3, "chaos"]
    assert lost.regime == "extinction" and lost.growth_rate == approx(np.log(0.8))
    assert rest.state_mean == approx(1 - 1 / 2.8, 1e-12) and rest.lyapunov == approx(np.log(0.8))
    ends = (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    assert [*two.state_min, *two.state_max] == approx(ends, 1e-12)
    assert two.lyapunov == approx(np.log(4 + 2 * 3.2 - 3.2**2) / 2) and two.peaks == 1
    assert abs(chaos.lyapunov - LN2) < 4 * chaos.lyapunov_error < 0.005


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_period_changes_at_its_bifurcation_and_no_sooner(gap):
    points = np.array([3, 1 + 6**0.5, 1 + 8**0.5])
    assert periods(verdicts(logistic, r=points - gap)) == [1, 2, "chaos"]
    assert periods(verdicts(logistic, r=points + gap)) == [2, 4, 3]


def test_a_cell_on_a_bifurcation_is_marginal():
    results = verdicts(logistic, r=[1, 3, 1 + 6**0.5, 1 + 8**0.5])
    assert periods(results) == [1, 1, 2, 3] and {cell.reason for cell in results} == {"marginal"}
    assert [cell.survivors for cell in results] == [[], ["x"], ["x"], ["x"]]


def test_superstable_and_long_cycles_have_their_least_periods():
    results = verdicts(logistic, r=[2, 1 + 5**0.5, 3.56991, 3.56994, 3.569944], x=0.5)
    assert periods(results) == [1, 2, 128, 256, 512] and results[0].lyapunov == -np.inf


def test_rounding_onto_an_unstable_point_does_not_end_chaos():
    landed, fixed, dead, absent = verdicts(logistic, r=4, x=[0.5 + 1e-10, 0.75, 1, 0])
    assert plainly(logistic, 2, r=4, x=0.5 + 1e-10)[-1] == 0
    assert landed.regime == "chaos" and landed.lyapunov == approx(LN2, abs=0.005)
    assert (fixed.regime, fixed.reason) == ("undecided", "unstable_root")
    assert (dead.regime, absent.regime, absent.survivors) == ("extinction", "equilibrium", [])


def test_a_long_chaotic_transient_is_no_attractor():
    r = 4 + np.array([1e-1, 1e-6, 1e-7])  # the orbit escapes after about 6 / sqrt(r - 4) iterates
    results = verdicts(logistic, r=r)
    assert [cell.reason for cell in results] == ["went_negative"] * 3 and results[2].steps > 2500


def test_a_tighter_rtol_waits_longer_and_a_step_limit_is_kept():
    assert verdicts(logistic, Settings(rtol=1e-8), r=3.9)[0].steps > 300_000
    for limit in (1, 100, 3000):
        (cell,) = verdicts(logistic, Settings(max_steps=limit), r=3)
        assert cell.reason == "step_limit" and cell.steps <= limit


def test_the_henon_map():
    rest, *_, chaos, _ = results = verdicts(henon, a=[0.2, 0.5, 1, 1.24, 1.4, 1.5])
    assert periods(results) == [1, 2, 4, 7, "chaos", "diverged"]
    assert rest.state_mean[0] == approx(1.089454, abs=1e-6)
    assert chaos.lyapunov == approx(0.419, abs=0.005)
    assert [chaos.state_min[0], chaos.state_max[0]] == approx([-1.2847, 1.2730], abs=0.01)


def test_an_orbit_that_escapes_has_diverged_whenever_it_does():
    assert set(kinds(verdicts(henon, a=np.linspace(1.4272, 1.43, 200)))) == {"diverged"}


def test_linear_maps_are_neutral_on_the_unit_circle_and_only_there():
    results = verdicts(henon, a=0, b=[-0.9999, -1, -1.001])
    assert periods(results) == [1, 4, "diverged"] and results[1].reason == "neutral"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_label(unit):
    a = [0.2, 0.3675, 0.5, 1, 1.24, 1.4, 1.5]
    scaled = verdicts(henon, a=a, b=0.3 / unit, y=0.1 / unit, unit=unit)
    assert periods(scaled) == periods(verdicts(henon, a=a))
    b = np.array([1.5, 2.2, 3.5])
    scaled = verdicts(predator, b=b / unit, c=1 / unit, x=0.3 * unit)
    assert [cell.regime for cell in scaled] == ["extinction", "equilibrium", "torus"]


def test_the_delayed_logistic_map():
    results = verdicts(predator, a=[0.5, 1.9, 2, 2.001, 2.1, 2.18], b=0, c=0, d=1, y=0.3)
    assert periods(results) == [1, 1, 1, "torus", "torus", 7]
    assert results[0].growth_rate == approx([-LN2, -LN2]) and results[2].reason == "marginal"
    assert results[1].state_mean == approx([0.473684] * 2, abs=1e-6)
    assert abs(results[4].lyapunov) < 1e-4


def test_predator_and_prey():
    b = [3, 1.5, 5 / 3 - 1e-4, 5 / 3 + 1e-4, 2.2, 10 / 3 - 1e-4, 10 / 3 + 1e-4, 3.5]
    results = verdicts(predator, a=[0.8] + [2.5] * 7, b=b)
    assert [len(cell.survivors) for cell in results] == [0, 1, 1, 2, 2, 2, 2, 2]
    assert periods(results) == [1] * 6 + ["torus"] * 2
    assert results[1].growth_rate[1] == approx(np.log(0.9)) and results[1].state_mean == approx(
        [0.6, 0]
    )
    assert results[4].state_mean == approx([0.454545, 0.145455], abs=1e-6)


def test_a_predator_is_lost_by_its_growth_rate_on_a_cycle_and_in_chaos():
    cycle, chaos = results = verdicts(predator, a=[3.2, 3.9], b=1)
    assert periods(results) == [2, "chaos"] and cycle.regime == chaos.regime == "extinction"
    assert cycle.growth_rate[1] == approx(np.log(4.2 / 3.2**2) / 2)
    assert chaos.growth_rate[1] == approx(np.log(plainly(logistic, 50_000, r=3.9)).mean(), abs=0.01)


def test_invading_an_unstable_fixed_point_does_not_save_a_predator():
    (cell,) = verdicts(predator, a=3.4532, b=1.5827)
    assert 1.5827 * (1 - 1 / 3.4532) > 1 and (cell.period, cell.survivors) == (4, ["x"])


def test_the_circle_map_locks_in_its_tongues():
    omega, K = [0.1, 0.5, 0.35, 1, 1 / 3, GOLDEN, -0.3], [0.9, 0.9, 1, 0.5, 0, 0, 0.5]
    results = verdicts(circle, omega=omega, K=K)
    assert periods(results) == [1, 2, 3, 1, 3, "torus", "torus"]
    winding = [0, 1 / 2, 1 / 3, 1, 1 / 3, GOLDEN, -0.29274]
    assert [cell.winding[0] for cell in results] == approx(winding, abs=1e-5)
    assert results[0].state_mean == approx(np.arcsin(0.2 * np.pi / 0.9))
    assert results[1].state_max == np.pi and np.isnan(results[1].state_mean)


def test_coexisting_attractors_are_counted_and_a_run_is_stored(tmp_path):
    grid = {"model": henon, "grid": {"a": [0.5, 1.07]}}
    grid["starts"] = {"count": 32, "x": [-1, 1], "y": [-0.3, 0.3]}
    result = sweeps.run(grid, tmp_path / "run")
    assert result.attractor_count.values.tolist() == [1, 2]
    assert result.basin_kind.sel(a=1.07)[:2].values.tolist() == [Label.CHAOS, Label.LIMIT_CYCLE]
    assert sweeps.run(grid, tmp_path / "run").equals(result)


def test_a_solver_is_refused():
    with pytest.raises(sweeps.InputError, match="discrete map.*Remove method"):
        sweeps.run({"model": logistic, "grid": {"r": [3]}, "solver": {"method": "tsit5"}})


@slow
def test_an_undeclared_angle_is_named():
    results = verdicts(examples.undeclared, omega=[0, 0.5, GOLDEN])
    assert [cell.reason for cell in results] == ["stable_root", *["undeclared_angle"] * 2]


@slow
def test_a_host_survives_dips_below_any_float_and_its_parasitoid_does_not():
    ricker, rest, ring, deep = verdicts(
        examples.parasitoid, r=[10, 1, 1, 8], a=[2, 0.5, 5, 0.1], P=[0, 0.5, 0.5, 0.5]
    )
    assert plainly(examples.parasitoid, 50, r=10, P=0)[-1, 0] == 0
    assert (ricker.regime, ricker.survivors) == ("chaos", ["N"])
    assert ricker.state_mean[0] == approx(1, 0.05)
    assert rest.growth_rate[1] == approx(-LN2) and ring.regime == "torus"
    assert (deep.attractor, deep.survivors) == ("chaos", ["N"]) and deep.growth_rate[1] < -100


@slow
def test_the_tent_map_is_chaotic_although_floats_end_at_zero():
    results = verdicts(
        examples.tent, r=[2, 1.5, 1, 2.5, 2], h=[0, 0, 0, 0, 0.1], x=[0.3] * 4 + [0.04]
    )
    assert [cell.regime for cell in results] == ["chaos"] * 2 + ["equilibrium"] + ["extinction"] * 2
    assert [cell.lyapunov for cell in results[:3]] == approx(np.log([2, 1.5, 1]), abs=1e-3)
    assert results[2].reason == "neutral"


@slow
def test_stages_that_feed_each_other_share_a_growth_rate():
    lost, mixed, rest = verdicts(examples.leslie, f=[2, 2, 8], g=[0, 0.5, 1])
    assert lost.growth_rate == approx([-LN2 / 3] * 3)
    largest = np.abs(np.roots([1, 0, -0.25, -0.5])).max()
    assert mixed.growth_rate == approx([np.log(largest)] * 3) and rest.regime == "equilibrium"


@slow
def test_a_single_year_class_is_a_cycle_in_which_every_stage_survives():
    alone, both = verdicts(examples.biennial, c=[2, 0.1])
    assert (alone.regime, alone.period, both.regime) == ("limit_cycle", 2, "equilibrium")
    assert [*alone.state_min, *alone.state_max] == approx([0, 0, 6, 3])


@slow
def test_cumulative_cases_take_the_label_of_the_epidemic():
    over, endemic = verdicts(examples.epidemic, back=[0, 1])
    assert over.survivors == ["S", "cases"] and over.attractor == "equilibrium"
    assert over.state_max == approx(plainly(examples.epidemic, 2000)[-1], abs=1e-9)
    assert endemic.regime == "equilibrium" and endemic.state_max == approx([0.5, 0.5, np.inf])


@slow
def test_a_tally_grows_or_falls_on_any_attractor_or_stays_bounded():
    results = verdicts(examples.summed, r=[3.2, 3.9, 3.9, 2], level=[0, 0, 1, 0.5])
    assert periods(results) == [2, "chaos", "chaos", 1]
    limit = plainly(examples.summed, 50, r=2, level=0.5)[-1, 1]
    assert [cell.state_max[1] for cell in results] == approx([np.inf, np.inf, -np.inf, limit])


@slow
def test_failures_have_their_own_reasons():
    @discrete(states={"x": 1}, params={"a": 1, "b": 0, "c": 0})
    def failing(t, u, p):
        return p.a * u.x + p.b + jnp.sqrt(p.c)

    results = verdicts(failing, a=[2, 1, 0.5], b=[0, -0.01, 0], c=[0, 0, -1])
    assert [cell.reason for cell in results] == ["unbounded", "went_negative", "not_finite"]

    @discrete(states={"count": 0})
    def counting(t, u, p):
        return u[0] + 1

    assert kinds(verdicts(counting)) == ["diverged"]


@slow
def test_a_season_that_is_counted_in_a_state_stays_exact():
    @discrete(states={"x": 0.3, "season": 0}, params={"r": 2})
    def seasonal(t, u, p):
        return jnp.where(u.season == 3, p.r, 1.5) * u.x / (1 + u.x), (u.season + 1) % 4

    kept, lost = verdicts(seasonal, r=[2, 0.1])
    assert periods([kept, lost]) == [4, 4] and lost.survivors == ["season"]
    assert lost.growth_rate[0] == approx(np.log(0.1 * 1.5**3) / 4)


@slow
@pytest.mark.parametrize(
    ("model", "values"), [(henon, {"a": [1, 1.4]}), (logistic, {"r": [3, 3.9]})]
)
def test_the_company_of_a_cell_changes_no_bit(model, values):
    batch = cells(model, **values)
    together = classify(model, batch, Settings())
    for index in np.arange(batch.initial.shape[-1])[:, None]:
        np.testing.assert_equal(
            classify(model, take(batch, index), Settings()), take(together, index)
        )


@slow
def test_a_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    grid = {"model": logistic, "grid": {"r": [2.8, 3.5, 3.9]}}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert sweeps.run(grid, scheduler=client).equals(sweeps.run(grid))
