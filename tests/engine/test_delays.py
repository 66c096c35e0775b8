import math

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps.cells import Settings
from sweeps.engine.trajectory import trajectory
from sweeps.labels import Label
from tests.engine import outside
from tests.engine.support import builtin, cells, kinds, verdicts

fear = builtin("fear")


@sweeps.model(
    states={"x": 1},
    params={"a": -1, "b": 0, "tau": 1, "lag": 1, "rate": 0},
    delays=("tau", "lag"),
    history=lambda t, u, p: u.x * jnp.exp(p.rate * t),
    signed=True,
)
def linear(t, u, p, past):
    return p.a * past.tau.x + p.b * past.lag.x


@sweeps.model(states={"x": 0.5}, params={"a": 1, "tau": 1}, delays=("tau",))
def hutchinson(t, u, p, past):
    return p.a * u.x * (1 - past.tau.x)


def by_steps(t, tau):
    """x' = -x(t - tau) from a history of 1, by the method of steps."""
    terms = range(int(t / tau) + 2)
    return sum((-1) ** k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in terms)


def solution(times, rtol=1e-6, **values):
    return trajectory(linear, cells(linear, **values), Settings(rtol=rtol), times)[:, 0]


def test_the_method_of_steps():
    times, delays = np.linspace(0, 8, 33), [0.3, 1, 5]
    true = [[by_steps(t, tau) for tau in delays] for t in times]
    np.testing.assert_allclose(solution(times, tau=delays), true, atol=1e-5)


@pytest.mark.parametrize(("tau", "lag"), [(1, 2.5), (1e-3, 0.7), (0, 1e-9), (0, 0), (40, 0)])
def test_an_exponential_history_goes_on_under_any_two_delays(tau, lag):
    rate, a, times = 0.1, -0.3, np.linspace(0, 50, 11)
    b = (rate - a * np.exp(-rate * tau)) * np.exp(rate * lag)
    found = solution(times, a=a, b=b, tau=tau, lag=lag, rate=rate)[:, 0]
    np.testing.assert_allclose(found, np.exp(rate * times), rtol=1e-4)


@pytest.mark.slow
def test_a_delay_moves_the_hopf_point_of_fear():
    found = verdicts(fear, k=2.5, tau=[0, 1e-6, 0.015, 0.019, 0.03])
    assert kinds(found) == ["equilibrium"] * 3 + ["limit_cycle"] * 2
    assert found[-1].period == pytest.approx(3.62304, rel=1e-4)
    assert found[1].lyapunov == pytest.approx(found[0].lyapunov, abs=1e-5)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
@pytest.mark.slow
def test_cells_very_near_a_hopf_point_are_decided_without_waiting(gap):
    """Hutchinson's cycle has the amplitude sqrt(40 (a - pi/2) / (3 pi - 2))."""
    rests, cycles = found = verdicts(hutchinson, a=np.pi / 2 + np.array([-gap, gap]))
    assert kinds(found) == ["equilibrium", "limit_cycle"]
    assert max(rests.steps, cycles.steps) < 50_000
    amplitude = (cycles.state_max - cycles.state_min) / 2
    assert amplitude == pytest.approx(np.sqrt(40 * gap / (3 * np.pi - 2)), rel=1e-2)
    assert cycles.period == pytest.approx(4, rel=1e-3)


def test_a_delay_of_zero_costs_nothing_and_a_tiny_one_changes_little():
    plain, tiny = verdicts(fear, tau=[0, 1e-7])
    assert plain.period == pytest.approx(3.2571525729764, rel=1e-5) and plain.steps < 1000
    assert tiny.period == pytest.approx(plain.period, rel=1e-4)


def test_mackey_glass():
    hopf = np.arccos(-1 / 4) / 15**0.5
    rests, cycles, chaos = found = verdicts(outside.mackey_glass, tau=[hopf * 0.99, hopf * 1.01, 2])
    assert kinds(found) == ["equilibrium", "limit_cycle", "chaos"]
    assert rests.state_mean[0] == pytest.approx(1)
    assert cycles.period == pytest.approx(1.622311, rel=1e-2)
    assert chaos.lyapunov > 4 * chaos.lyapunov_error > 0


@pytest.mark.slow
def test_each_delay_of_a_sweep_equals_its_own_run():
    gene, delays = {"a": 0, "c": 20, "n": 2, "x": 1}, [1, 1.52, 1.54, 5, 10, 20, 200]
    together = verdicts(outside.mackey_glass, tau=delays, **gene)
    assert kinds(together) == ["equilibrium"] * 2 + ["limit_cycle"] * 5
    assert 400 < together[-1].period < 404
    for cell, tau in list(zip(together, delays, strict=True))[3:6]:
        (alone,) = verdicts(outside.mackey_glass, tau=tau, **gene)
        np.testing.assert_equal(vars(cell), vars(alone))


@pytest.mark.slow
def test_a_delay_of_many_periods():
    """Where the lagged term is weak, the cycle is that of the ordinary equations."""

    @sweeps.model(states={"x": 1, "y": 0}, params={"tau": 30}, delays=("tau",), signed=True)
    def echo(t, u, p, past):
        growth = 1 - u.x**2 - u.y**2
        return (
            growth * u.x - 2 * jnp.pi * u.y + 0.02 * (past.tau.x - u.x),
            growth * u.y + 2 * jnp.pi * u.x + 0.02 * (past.tau.y - u.y),
        )

    (cell,) = verdicts(echo)
    assert cell.regime == "limit_cycle" and cell.period == pytest.approx(1, rel=1e-4)
    np.testing.assert_allclose(cell.state_max, 1, rtol=1e-3)


@pytest.mark.slow
def test_a_six_axis_grid_agrees_with_the_stability_of_its_equilibria():
    axes = {"k": [0.3, 2.5], "l": [0.2, 2], "s": [0.5, 3], "m1": [0, 0.5], "m2": [0, 0.5]}
    result = sweeps.run({"model": "fear", "grid": axes | {"tau": [0, 0.02, 0.2]}})
    assert (result.regime != Label.UNDECIDED).all()
    table = result.stack(cell=list(axes) + ["tau"])
    for i in np.random.default_rng(0).choice(table.sizes["cell"], 12, replace=False):
        cell = table.isel(cell=i)
        params = {name: float(cell[name]) for name in [*axes, "tau"]}
        stable = [e for e in sweeps.equilibria({"model": "fear", "params": params}) if e["stable"]]
        assert (cell.attractor == Label.EQUILIBRIUM) == bool(stable)
        if stable:
            np.testing.assert_allclose(cell.state_mean, list(stable[0]["state"].values()), 1e-8)


def test_a_steady_rotation_beside_a_mode_that_the_solver_keeps_ringing():
    @sweeps.model(
        states={"E": 1.3, "phi": 0, "N": 1.9}, params={"tau": 1.5}, delays=("tau",), angles=("phi",)
    )
    def lang_kobayashi(t, u, p, past):
        gain, lag, feedback = 840 * (u.N - 1.4), u.phi - past.tau.phi, 0.1 * past.tau.E
        net = gain - 1000 / 1.927
        return (
            net * u.E / 2 + feedback * jnp.cos(lag),
            1.5 * net - feedback / u.E * jnp.sin(lag),
            1.098 - u.N / 2.04 - 1e-4 * gain * u.E**2,
        )

    (cell,) = verdicts(lang_kobayashi)
    assert cell.regime == "limit_cycle" and cell.period == pytest.approx(25.72308, rel=1e-5)
    assert [cell.state_min[0], cell.state_max[0]] == pytest.approx([1.449530] * 2, rel=1e-5)
    assert cell.peaks[0] == cell.peaks[2] == 0


def test_a_history_too_long_for_memory_is_refused(tmp_path):
    grid = {"model": "fear", "grid": {"tau": [1, 1e9]}}
    with pytest.raises(sweeps.InputError, match=r"tau = 1e\+09 .* limit .* 65,536 steps"):
        sweeps.run(grid, tmp_path / "out")
    assert not (tmp_path / "out" / "sweep.zarr").exists()
