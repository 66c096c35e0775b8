"""Models with events, against formulas and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sweeps import at, every, model, proportional, when
from sweeps.cells import Settings
from sweeps.engine.trajectory import trajectory
from sweeps.grid import freeze_model
from tests.engine.support import cells, kinds, verdicts

slow = pytest.mark.slow


@model(
    states={"v": 0.0, "spikes": 0.0},
    params={"I": 1.5},
    signed=True,
    events=[when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0, "spikes": u.spikes + 1})],
)
def integrate_and_fire(t, u, p):
    return (p.I - u.v) / 10, 0


def test_a_reset_makes_a_cycle_unless_the_rest_lies_short_of_the_threshold():
    drive = np.array([1.5, 1.001, 50, 0.5, 0.999, 1.0])
    found = verdicts(integrate_and_fire, I=drive)
    assert kinds(found) == ["limit_cycle"] * 3 + ["equilibrium"] * 3
    for cell, own in zip(found[:3], drive, strict=False):
        blur = Settings.rtol / ((own - 1) / 10)  # the time that it takes to cross one tolerance
        assert cell.period == pytest.approx(10 * np.log(own / (own - 1)), abs=2 * blur)
        assert [cell.state_min[0], cell.state_max[0]] == pytest.approx([0, 1], abs=1e-9)
        assert cell.peaks[0] == 1 and cell.state_max[1] == np.inf
    for cell, own in zip(found[3:], drive[3:], strict=True):
        assert cell.state_mean == pytest.approx([own, 0])


@model(
    states={"x": 0.5},
    params={"E": 0.5, "T": 1.0},
    events=[every("T", lambda t, u, p: {"x": u.x - p.E * u.x})],
)
def harvested(t, u, p):
    return u.x * (1 - u.x)


def test_a_periodic_harvest_has_its_threshold_and_growth_rate():
    share = np.array([0.5, 0.63, 0.5, 0.7, 0.634, 1.0, 1.2])
    period = np.array([1, 1, 2.5, 1, 1, 1, 1])
    *cycles, lost, barely, wiped, negative = verdicts(harvested, E=share, T=period)
    least = (1 - share - np.exp(-period)) / (1 - np.exp(-period))
    for i, cell in enumerate(cycles):
        assert cell.regime == "limit_cycle" and cell.period == pytest.approx(period[i])
        assert cell.state_min[0] == pytest.approx(least[i], rel=2e-4)
        assert cell.state_max[0] == pytest.approx(least[i] / (1 - share[i]), rel=2e-4)
        assert cell.lyapunov == pytest.approx(-1 - np.log(1 - share[i]) / period[i], rel=1e-2)
    assert {lost.regime, barely.regime, wiped.regime} == {"extinction"}
    assert lost.growth_rate[0] == pytest.approx(1 + np.log(0.3), rel=1e-4)
    assert barely.growth_rate[0] == pytest.approx(1 + np.log(0.366), rel=1e-2)
    assert negative.reason == "went_negative"


@model(
    states={"h": 1.0, "v": 0.0},
    params={"e": 0.8, "floor": 0.0},
    signed=True,
    events=[when(lambda t, u, p: p.floor - u.h, lambda t, u, p: {"v": -p.e * u.v})],
)
def ball(t, u, p):
    return u.v, -9.81


def test_bounces_that_pile_up_end_quickly_with_their_reason():
    found = verdicts(ball, e=np.array([0.8, 0.05, 0.0, 0.97])[:, None], floor=[0.0, -3.0])
    assert {cell.reason for cell in found} == {"events_pile_up"}
    assert max(cell.steps for cell in found) < 10_000


@slow
def test_a_ball_never_falls_through_the_floor():
    times = np.linspace(0, 5, 2001)
    height = trajectory(freeze_model(ball), cells(ball, e=0.8), Settings(), times)[:, 0, 0]
    assert np.nanmin(height) > -1e-9
    assert times[np.isnan(height).argmax()] == pytest.approx(9 * np.sqrt(2 / 9.81), abs=3e-3)


@slow
def test_a_thermostat_switches_between_two_thresholds():
    switches = [
        when(lambda t, u, p: u.x - 22, lambda t, u, p: {"s": 0}),
        when(lambda t, u, p: 18 - u.x, lambda t, u, p: {"s": 1}),
    ]
    for signed in (True, False):
        declared = model(states={"x": 20, "s": 1}, signed=signed, events=switches)
        [cell] = verdicts(declared(lambda t, u, p: ((5 + 25 * u.s - u.x) / 10, 0)))
        assert cell.regime == "limit_cycle"
        assert cell.period == pytest.approx(10 * np.log(3 / 2 * 17 / 13), rel=1e-5)
        assert [cell.state_min[0], cell.state_max[0]] == pytest.approx([18, 22])


@model(
    states={"v": -65.0, "w": -13.0},
    params={"a": 0.02, "b": 0.2, "c": -65.0, "d": 8.0, "I": 10.0},
    signed=True,
    events=[when(lambda t, u, p: u.v - 30, lambda t, u, p: {"v": p.c, "w": u.w + p.d})],
)
def izhikevich(t, u, p):
    return 0.04 * u.v**2 + 5 * u.v + 140 - u.w + p.I, p.a * (p.b * u.v - u.w)


def spikes(params, count):
    """The times of so many spikes, and w just after each."""
    a, b, c, d, drive = params

    def threshold(t, u):
        return u[0] - 30

    def rates(t, u):
        return 0.04 * u[0] ** 2 + 5 * u[0] + 140 - u[1] + drive, a * (b * u[0] - u[1])

    threshold.terminal, t, u, found = True, 0.0, [-65.0, -13.0], []
    for _ in range(count):
        run = solve_ivp(rates, (t, t + 1e3), u, "DOP853", events=threshold, rtol=1e-10, atol=1e-10)
        t, u = run.t[-1], [c, run.y[1, -1] + d]
        found.append((t, u[1]))
    return np.array(found).T


@slow
def test_a_neuron_spikes_bursts_rests_and_is_chaotic():
    sets = [(0.02, 0.2, -65, 8, 10), (0.02, 0.2, -50, 2, 10), (0.02, 0.2, -65, 8, 1)]
    sets.append((0.2, 2, -56, -16, -99))  # Izhikevich, 2004
    spiking, bursting, resting, chaotic = verdicts(
        izhikevich, **dict(zip(izhikevich.params, np.array(sets).T, strict=True))
    )
    for cell, params, count in ((spiking, sets[0], 1), (bursting, sets[1], 5)):
        times = spikes(params, 60)[0]
        assert cell.attractor == "limit_cycle" and cell.peaks[0] == count
        assert cell.period == pytest.approx(times[-1] - times[-1 - count], rel=1e-5)
    assert (resting.attractor, chaotic.attractor) == ("equilibrium", "chaos")
    # The exponent is that of the map from one reset to the next, whose slope the orbit shows.
    times, w = spikes(sets[3], 800)
    order = np.argsort(w[:-1])
    slopes = np.diff(w[1:][order]) / np.diff(w[:-1][order])
    exponent = np.log(np.abs(slopes)).mean() / np.diff(times).mean()
    assert chaotic.lyapunov == pytest.approx(exponent, rel=0.1)


@model(
    states={"x": 0.05, "drug": 0.0},
    params={"dose": 1.0, "push": 0.0, "then": 500.0},
    inputs_end=210,
    events=[
        every(1, lambda t, u, p: {"drug": u.drug + jnp.where((t > 200) & (t <= 210), p.dose, 0)}),
        at("then", lambda t, u, p: {"x": u.x + p.push}),
    ],
)
def treated(t, u, p):
    inflow = jnp.where((t > 100) & (t < 100.001), 500, 0)
    return u.x * (u.x - 0.2) * (1 - u.x) - u.drug * u.x + inflow, -u.drug


def test_no_verdict_comes_before_the_inputs_have_ended():
    untreated, cured, relapsed = verdicts(treated, dose=[0, 1, 1], push=[0, 0, 0.3])
    assert kinds([untreated, cured, relapsed]) == ["equilibrium"] * 3
    assert untreated.state_mean == pytest.approx([1, 0]) == relapsed.state_mean
    assert cured.regime == "extinction" and cured.growth_rate[0] == pytest.approx(-0.2)


@slow
def test_a_course_has_its_ten_doses():
    drug = trajectory(freeze_model(treated), cells(treated, dose=1), Settings(), np.array([210.5]))[
        0, 1, 0
    ]
    assert drug == pytest.approx(np.exp(-0.5 - np.arange(10)).sum(), rel=1e-5)


@slow
def test_a_condition_on_time_fires_once_and_a_sample_at_an_event_shows_its_result():
    def add(t, u, p):
        return {"n": u.n + 1}

    events = [at(0, add), when(lambda t, u, p: t - 1, add), when(lambda t, u, p: t - 2, add)]
    counter = model(states={"n": 0}, events=events, inputs_end=2)(lambda t, u, p: 0)
    times = np.array([0, 0.5, 1, 1.5, 2, 9])
    states = trajectory(freeze_model(counter), cells(counter), Settings(), times)
    assert states.ravel().tolist() == [1, 1, 2, 2, 3, 3]


@slow
def test_a_lone_cell_of_one_state_compiles():
    """Its inner loops are so small that XLA would make one kernel of each, barriers and all."""
    reset = when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0})
    [cell] = verdicts(model(states={"v": 0}, events=[reset])(lambda t, u, p: 2 - u.v))
    assert cell.period == pytest.approx(np.log(2), rel=1e-5)


@slow
def test_one_event_sets_off_another_at_once():
    def reset(own, other):
        return when(
            lambda t, u, p: u[own] - 1, lambda t, u, p: {"ab"[own]: 0, "ab"[other]: u[other] + 0.2}
        )

    @model(states={"a": 0.0, "b": 0.5}, signed=True, events=[reset(0, 1), reset(1, 0)])
    def pacemakers(t, u, p):  # Mirollo and Strogatz, 1990
        return 2 - u.a, 2 - u.b

    # Once they fire together, the first is reset and then kicked by the second.
    [cell] = verdicts(pacemakers)
    assert cell.attractor == "limit_cycle" and cell.period == pytest.approx(np.log(1.8), rel=1e-5)


@slow
def test_a_condition_that_changes_faster_than_the_state_is_not_stepped_over():
    count = when(lambda t, u, p: jnp.sin(10 * u.x) - 0.999, lambda t, u, p: {"n": u.n + 1})
    clock = model(states={"x": 0, "n": 0}, angles=["x"], events=[count])(lambda t, u, p: (1, 0))
    states = trajectory(freeze_model(clock), cells(clock), Settings(), np.array([20 * np.pi]))
    assert states[0, 1, 0] == 100


@slow
def test_a_reset_is_felt_again_a_delay_later():
    reset = when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0})

    @model(states={"v": 0}, params={"tau": 0.3}, signed=True, delays=["tau"], events=[reset])
    def echo(t, u, p, past):
        return 1 + past.tau.v

    def period(tau, steps=20_000):
        """By the trapezoidal rule, on a mesh that fits the period."""
        length = 0.7
        v = np.linspace(0, 1, steps + 1)
        for _ in range(200):
            t = np.linspace(0, length, steps + 1)
            area = np.r_[0, np.cumsum((v[1:] + v[:-1]) / 2)] * length / steps
            whole, part = np.divmod(t - tau, length)
            past = whole * area[-1] + np.interp(part, t, area)
            v = t + past - past[0]
            length, v = length / v[-1], v / v[-1]
        return length

    delays = [0.3, 1.0, 1e-3]
    for cell, tau in zip(verdicts(echo, tau=delays), delays, strict=True):
        assert cell.attractor == "limit_cycle" and cell.period == pytest.approx(
            period(tau), rel=1e-5
        )


@slow
def test_a_noisy_harvest_has_its_mean_and_growth_rate():
    @model(
        states={"x": 0.5, "catch": 0.0},
        params={"E": 0.3, "sigma": 0.3},
        noise=proportional("sigma", None),
        events=[every(1, lambda t, u, p: {"x": (1 - p.E) * u.x, "catch": u.catch + p.E * u.x})],
    )
    def fished(t, u, p):
        return u.x * (1 - u.x), 0

    stays, lost = verdicts(fished, E=[0.3, 0.7])
    growth = 1 - 0.3**2 / 2 + np.log([0.7, 0.3])
    assert stays.regime == "stationary" and stays.state_max[1] == np.inf
    assert stays.state_mean[0] == pytest.approx(growth[0], rel=5e-3)
    assert lost.regime == "extinction" and lost.growth_rate[0] == pytest.approx(growth[1], rel=2e-2)


@slow
def test_a_stiff_cell_resets_on_a_switching_surface_s_far_side():
    @model(
        states={"v": 0.0, "fast": 0.0},
        signed=True,
        events=[when(lambda t, u, p: u.fast - 1, lambda t, u, p: {"v": 0, "fast": 0})],
    )
    def lagged(t, u, p):
        return jnp.where(u.v < 0.5, 1, 0.25), 1e6 * (u.v - u.fast)

    [cell] = verdicts(lagged)
    assert cell.attractor == "limit_cycle" and cell.steps < 20_000
    assert cell.period == pytest.approx(2.5 + 1e-6, rel=1e-5)


@slow
def test_a_pulse_vaccination_eradicates_above_its_threshold():
    @model(
        states={"u": [0.1, 0.01], "cases": 0.0},
        params={"share": 0.5, "T": 2.0},
        events=[every("T", lambda t, u, p: {"u[0]": (1 - p.share) * u.u[0]})],
    )
    def epidemic(t, u, p):
        new = 40 * u.u[0] * u.u[1]
        return jnp.array([0.1 * (1 - u.u[0]) - new, new - 10 * u.u[1]]), new

    shares = np.array([0.1, 0.7])
    endemic, gone = verdicts(epidemic, share=shares)
    # The mean of the susceptibles without disease (Shulgin, Stone and Agur, 1998).
    mean = 1 - shares * np.expm1(0.2) / (0.2 * (shares + np.expm1(0.2)))
    assert endemic.regime == "limit_cycle" and endemic.state_max[2] == np.inf
    assert gone.regime == "extinction" and 0 < gone.state_max[2] < 1
    assert gone.growth_rate[1] == pytest.approx(40 * mean[1] - 10, rel=1e-3)


@pytest.mark.slow
def test_a_delay_with_resets_has_the_exponents_of_exact_steps():
    """The true ones are from twins under an exponential integrator, with 2,000 steps a delay."""

    @model(
        states={"x": 0.4078},
        params={"level": 1.0, "tau": 7.531},
        delays=["tau"],
        events=[when(lambda t, u, p: u.x - p.level, lambda t, u, p: {"x": 0.4044 * p.level})],
    )
    def blowflies(t, u, p, past):
        return 1.243 * (12 * past.tau.x * jnp.exp(-2.5 * past.tau.x / 3.0902) - u.x) - 0.04907 * u.x

    neutral, chaotic = verdicts(blowflies, level=[1.44704, 0.94008])
    assert neutral.attractor in ("torus", "undecided") and chaotic.attractor == "chaos"
    assert chaotic.lyapunov == pytest.approx(0.021, abs=3 * chaotic.lyapunov_error)


@pytest.mark.slow
def test_the_rounding_of_a_rate_is_no_cycle():
    """At rest the torque and gravity cancel, and the brake has only their rounding to act on."""

    @model(
        states={"x": 0.1271, "theta": -2.672},
        params={"tau": 14.34, "kept": 0.321},
        signed=["x"],
        angles=["theta"],
        delays=["tau"],
        events=[every(26.68, lambda t, u, p: {"x": p.kept * u.x})],
    )
    def braked(t, u, p, past):
        return 0.01 * (0.5301 - 10.45 * u.x - jnp.sin(u.theta) - past.tau.x), u.x

    found = verdicts(braked, tau=np.linspace(2.317, 14.34, 6)[:, None], kept=[0.321, 0.417, 0.706])
    assert {cell.attractor for cell in found} == {"equilibrium"}
    np.testing.assert_allclose([cell.state_mean[1] for cell in found], np.arcsin(0.5301))
