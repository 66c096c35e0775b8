"""`sweeps.solve` against formulas and SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweeps
from sweeps import AnalysisError, InputError, at, every, model, solve, when

TIMES = np.linspace(0, 10, 21)


def approx(expected, **tolerances):
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


@model(states={"x": 0.1}, params={"r": 1.0, "K": 2.0})
def logistic(t, u, p):
    return p.r * u.x * (1 - u.x / p.K)


def logistic_formula(r, K, x, t):
    return K / (1 + (K / x - 1) * jnp.exp(-r * t))


@model(states={"A": 0.0}, params={"w": 0.01, "lag": 8.0, "k": 0.1, "T": 24.0}, forcing_period="T")
def dosed(t, u, p):
    return jnp.where((t - p.lag) % p.T < p.w, 100 / p.w, 0) - p.k * u.A


def dosed_formula(w, lag, k, t):
    starts = lag + 24 * jnp.arange(3)
    return (100 / w / k * (jnp.exp(k * w) - 1) * jnp.exp(-k * (t - starts))).sum()


@model(
    states={"v": 0.0},
    params={"I": 1.5, "threshold": 1.0},
    signed=True,
    events=[when(lambda t, u, p: u.v - p.threshold, lambda t, u, p: {"v": 0.0})],
)
def fires(t, u, p):
    return (p.I - u.v) / 10


@model(states={"x": 1.0}, params={"a": 1.0, "tau": 1.0}, signed=True, delays=("tau",))
def delayed_decay(t, u, p, past):
    return -p.a * past.tau.x


def delayed_formula(a, tau, t, terms):
    """The method of steps, which is exact for `terms` = t // tau + 2."""
    return sum((-a * (t - (k - 1) * tau)) ** k / math.factorial(k) for k in range(terms))


@model(states={"N": 900.0}, params={"effort": 0.4, "limit": 400.0})
def harvested(t, u, p):
    return u.N * (0.5 * (1 - u.N / 1000) - jnp.where(p.limit < u.N, p.effort, 0))


@model(states={"x": 1.0}, params={"r": 0.1, "sigma": 0.5}, noise=sweeps.proportional("sigma"))
def geometric(t, u, p):
    return p.r * u.x


def test_a_trajectory_is_right_at_any_times_in_any_order():
    times = np.array([7.0, 0.0, 2.5, 2.5, 10.0, *TIMES[5:]])
    states = solve(logistic, {"r": 0.7}, times, {"x": 0.3})
    assert states._fields == ("x",)
    np.testing.assert_allclose(states.x, logistic_formula(0.7, 2, 0.3, times), rtol=1e-9)


def test_derivatives_in_both_modes():
    def final(values):
        return solve(logistic, {"r": values[0], "K": values[1]}, TIMES, {"x": values[2]}).x[7]

    def exact(values):
        return logistic_formula(*values, TIMES[7])

    for point in jnp.array([[0.7, 2.0, 0.3], [0.7, 2.0, 2.0]]):  # the second never moves
        for derivative in (jax.grad, jax.jacfwd):
            np.testing.assert_allclose(
                derivative(final)(point), derivative(exact)(point), rtol=1e-6, atol=1e-9
            )


@pytest.mark.slow
def test_second_derivatives_and_a_value_that_the_model_closes_over():
    def final(r):
        closing = model(states={"x": 0.1})(lambda t, u, p: r * u.x * (1 - u.x / 2))
        return solve(closing, None, 3.0).x

    def exact(r):
        return logistic_formula(r, 2, 0.1, 3.0)

    assert jax.grad(final)(0.7) == approx(jax.grad(exact)(0.7), rel=1e-7)
    second = jax.grad(jax.grad(lambda r: solve(logistic, {"r": r}, 3.0).x))(0.7)
    assert second == approx(jax.hessian(exact)(0.7), rel=1e-6)


@pytest.mark.slow
def test_jit_and_vmap_with_a_stiff_cell_and_one_that_blows_up():
    @model(states={"x": 1.0}, params={"a": 0.0, "k": 1.0})
    def quadratic(t, u, p):
        return p.a * u.x**2 + p.k * (2 - u.x)

    batched = jax.jit(jax.vmap(lambda a, k: solve(quadratic, {"a": a, "k": k}, [0.5, 2]).x))
    x = batched(jnp.array([0, 0, 1.0]), jnp.array([1, 1e9, 0]))
    np.testing.assert_allclose(x, [2 - np.exp([-0.5, -2]), [2, 2], [2, np.nan]], rtol=1e-8)


def test_robertsons_stiff_reaction():
    def rates(t, u):
        x, y, z = u
        return -0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2

    robertson = model(states={"x": 1, "y": 0, "z": 0})(lambda t, u, p: rates(t, u))
    times = np.logspace(-4, 8, 13)
    radau = solve_ivp(rates, (0, 1e8), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-20)
    np.testing.assert_allclose(solve(robertson, None, times), radau.y, rtol=1e-6)


def test_a_short_pulse_is_not_stepped_over_and_its_edges_move_with_the_parameters():
    def final(values):
        return solve(dosed, dict(zip(("w", "lag", "k"), values, strict=True)), 70.0).A

    point = jnp.array([0.01, 8.0, 0.1])
    value, gradient = jax.value_and_grad(final)(point)
    exact = jax.value_and_grad(lambda values: dosed_formula(*values, 70.0))(point)
    assert value == approx(exact[0], rel=1e-8)
    np.testing.assert_allclose(gradient, exact[1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: jnp.exp(-(((t - 50) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
        (lambda t: jnp.maximum(0, 1 - jnp.abs(t - 50) / 0.01), 0.01),
        (lambda t: jnp.tanh(1e3 * (t - 50)) - jnp.tanh(1e3 * (t - 50.1)), 0.2),
        (lambda t: jnp.interp(t, jnp.array([50, 50.01, 50.02]), jnp.array([0, 1.0, 0])), 0.01),
        (lambda t: 1.0 * (jnp.sin(t) > 0.9999), 16 * 2 * math.acos(0.9999)),
    ],
)
def test_pulses_of_other_shapes(pulse, area):
    collects = model(states={"x": 0.0}, inputs_end=100)(lambda t, u, p: pulse(t))
    assert solve(collects, None, 100.0).x == approx(area, rel=1e-7)


def test_a_reset_and_its_saltation():
    def exact(current, threshold):
        period = 10 * jnp.log(current / (current - threshold))
        return current * (1 - jnp.exp(-(50 - 4 * period) / 10))

    def final(current, threshold):
        return solve(fires, {"I": current, "threshold": threshold}, 50.0).v

    value, gradient = jax.value_and_grad(final, (0, 1))(1.5, 1.0)
    assert value == approx(exact(1.5, 1.0), rel=1e-8)
    np.testing.assert_allclose(gradient, jax.grad(exact, (0, 1))(1.5, 1.0), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-3, pytest.param(7e4, marks=pytest.mark.slow)])
def test_no_event_is_lost_in_the_rounding_of_its_condition(unit):
    reset = when(lambda t, u, p: u.x / unit - 1.45, lambda t, u, p: {"x": 0.75 * unit})
    grows = model(states={"x": 1.075 * unit}, params={"K": 2}, events=[reset])(
        lambda t, u, p: u.x * (1 - u.x / unit / p.K)
    )
    times = np.linspace(0, 60, 200)
    highest = jax.vmap(lambda K: solve(grows, {"K": K}, times).x.max())(np.linspace(1.46, 4, 64))
    assert (highest <= 1.45 * unit).all()


def test_timed_events_come_in_order_and_count_at_their_own_time():
    events = [every("T", lambda t, u, p: {"x": u.x + 1}), at(0.3, lambda t, u, p: {"x": 2 * u.x})]
    counts = model(states={"x": 0.0}, params={"T": 0.1}, events=events)(lambda t, u, p: 0.0)
    np.testing.assert_array_equal(solve(counts, None, [0, 0.1, 0.25, 0.3, 0.7]).x, [0, 1, 2, 6, 10])


@pytest.mark.slow
def test_the_derivative_by_the_period_of_a_harvest():
    harvest = [every("T", lambda t, u, p: {"x": u.x / 2})]
    culled = model(states={"x": 0.5}, params={"T": 1.0}, events=harvest)(
        lambda t, u, p: u.x * (1 - u.x)
    )

    def exact(T, x=0.5):
        for _ in range(3):
            x = logistic_formula(1, 1, x, T) / 2
        return logistic_formula(1, 1, x, 3.5 - 3 * T)

    slope = jax.grad(lambda T: solve(culled, {"T": T}, 3.5).x)(1.0)
    assert slope == approx(jax.grad(exact)(1.0), rel=1e-7)


@pytest.mark.slow
def test_a_bouncing_ball_never_falls_through_the_floor():
    bounce = [when(lambda t, u, p: -u.h, lambda t, u, p: {"v": -0.8 * u.v})]
    ball = model(states={"h": 1, "v": 0}, signed=True, events=bounce)(lambda t, u, p: (u.v, -9.81))
    assert solve(ball, None, np.linspace(0, 4.06, 500)).h.min() > -1e-12
    with pytest.raises(AnalysisError, match=r"t = 4\.0637.*infinitely many events"):
        solve(ball, None, np.linspace(0, 5, 500))


@pytest.mark.parametrize("tau", [1.0, 0.37, 1e-3, 0.0])
def test_a_delay_of_any_length(tau):
    if tau > 0.1:
        exact = delayed_formula(1, tau, 4.5, int(4.5 // tau) + 2)
    else:  # beyond a few delays, only the rightmost root of s + exp(-s tau) = 0 is left
        root = -1.0
        for _ in range(20):
            root = -math.exp(-root * tau)
        exact = math.exp(root * 4.5) / -root / (1 + root * tau)
    assert solve(delayed_decay, {"tau": tau}, 4.5).x == approx(exact, rel=1e-7)


@pytest.mark.slow
def test_the_derivative_by_a_delay_even_of_zero():
    slopes = jax.grad(lambda a, tau: solve(delayed_decay, {"a": a, "tau": tau}, 4.5).x, (0, 1))
    exact = jax.grad(lambda a, tau: delayed_formula(a, tau, 4.5, 6), (0, 1))
    np.testing.assert_allclose(slopes(0.8, 1.0), exact(0.8, 1.0), rtol=1e-6)
    assert slopes(1.0, 0.0)[1] == approx(-4.5 * math.exp(-4.5), rel=1e-6)


def test_an_orbit_slides_along_a_switch_until_one_side_lets_go():
    @model(states={"x": 0.5, "clock": 0.0}, signed=True)
    def friction(t, u, p):
        return u.clock / 4 - jnp.sign(u.x), 1.0

    times = np.array([0.25, 1, 3.9, 4.1, 6])
    exact = [0.25 + 0.25**2 / 8, 0, 0, 0.1**2 / 8, 0.5]
    np.testing.assert_allclose(solve(friction, None, times).x, exact, atol=1e-9)


@pytest.mark.slow
def test_two_switches_hold_an_orbit_where_they_cross():
    @model(states={"x": 0.5, "y": 1.0}, signed=True)
    def relays(t, u, p):
        return 0.3 - jnp.sign(u.x), 0.5 - jnp.sign(u.y)

    np.testing.assert_allclose(solve(relays, None, [1.0, 3.0]), [[0, 0], [0.5, 0]], atol=3e-4)


@pytest.mark.slow
def test_sliding_is_not_differentiated():
    assert approx(400, rel=1e-9) == solve(harvested, None, 30.0).N
    with pytest.raises(AnalysisError, match="slides along a switch"):
        jax.grad(lambda limit: solve(harvested, {"limit": limit}, 30.0).N)(400.0)


@pytest.mark.slow
def test_the_derivative_through_a_switch_of_the_state():
    def final(limit):
        return solve(harvested, {"limit": limit, "effort": 0.2}, 8.0, {"N": 100.0}).N

    def exact(limit):
        reached = jnp.log(9 / (1000 / limit - 1)) / 0.5
        return logistic_formula(0.3, 600, limit, 8 - reached)

    assert jax.grad(final)(400.0) == approx(jax.grad(exact)(400.0), rel=1e-6)


@pytest.mark.slow
def test_a_population_comes_back_from_far_below_any_absolute_tolerance():
    @model(states={"x": 1.0}, params={"T": 2 * math.pi}, forcing_period="T")
    def seasonal(t, u, p):
        return -100 * jnp.sin(t) * u.x

    x = solve(seasonal, None, [math.pi, 2 * math.pi]).x
    np.testing.assert_allclose(x, [math.exp(-200), 1], rtol=1e-6)


@pytest.mark.slow
def test_a_rate_that_rounding_spoils_near_zero_does_not_stall():
    saturating = model(states={"x": 1.0})(lambda t, u, p: jnp.exp(-u.x) - 1)
    x = solve(saturating, None, [5.0, 1e4]).x
    np.testing.assert_allclose(x, [math.log1p(math.expm1(1) * math.exp(-5)), 0], 1e-8, 1e-11)


def test_a_map_with_arrays():
    @model(states={"x": [1.0, 0.0]}, params={"A": [[1, 1], [1, 0]]}, discrete=True)
    def fibonacci(t, u, p):
        return p.A @ u.x

    np.testing.assert_array_equal(solve(fibonacci, None, [0, 1, 10]).x, [[1, 0], [1, 1], [89, 55]])
    assert jax.grad(lambda a: solve(fibonacci, {"A[0,0]": a}, 2).x[0])(3.0) == 6
    with pytest.raises(InputError, match="count its iterates"):
        solve(fibonacci, None, [0.5])


def test_sample_paths_solve_itos_equation():
    paths = jax.vmap(lambda seed: solve(geometric, None, [1.0, 4.0], seed=seed).x)(jnp.arange(1000))
    logs = np.log(paths[:, 1])
    assert logs.mean() == approx(4 * (0.1 - 0.5**2 / 2), abs=0.1)  # Stratonovich's is 0.4
    assert logs.std() == approx(1, abs=0.07)


@pytest.mark.slow
def test_noise_of_zero_is_none_and_a_path_has_derivatives():
    assert solve(geometric, {"sigma": 0}, 4.0).x == approx(math.exp(0.4), rel=1e-9)
    value, slope = jax.value_and_grad(lambda r: solve(geometric, {"r": r}, 4.0, seed=3).x)(0.1)
    assert slope == approx(4 * value, rel=1e-2)


@pytest.mark.slow
def test_noise_around_an_equilibrium_dies_away_there():
    levels = {"k": 2.5, "sigma1": 0.1, "sigma2": 0.1, "sigma3": 0.1}
    start = {"x": 0.3, "y": 0.7, "z": 0.3}  # from further away, the noise takes x through zero
    one, other = (solve("two_predators", levels, [1.0, 600.0], start, seed=s) for s in (0, 1))
    root = sweeps.equilibrium("two_predators", levels, start)
    np.testing.assert_allclose(np.array(one)[:, 1], root, rtol=1e-6)
    assert one.x[0] != other.x[0]


def test_a_model_file_with_a_start_that_follows_a_parameter(tmp_path):
    file = tmp_path / "decay.ode"
    file.write_text("par a=2, k=0.5\nx'=-k*x\nglobal 0 t {x=3*a}\ndone\n")
    value, slope = jax.value_and_grad(lambda a: solve(str(file), {"a": a}, 2.0).x)(4.0)
    assert (value, slope) == approx((12 / math.e, 3 / math.e), rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"rr": 1}, TIMES), 'params has "rr".*Did you mean "r"'),
        (({"r": [1, 2]}, TIMES), "Give one number"),
        (({"r": math.nan}, TIMES), "r is nan"),
        ((None, [-1, 2]), "times has -1"),
        ((None, []), "times is empty"),
        ((None, "soon"), "times is 'soon'"),
        ((None, TIMES, {"r": 1}), "is a parameter"),
        ((TIMES, None), "Give a dict"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(logistic, *arguments)


def test_derivatives_that_would_be_wrong_are_refused():
    kicked = model(
        states={"x": 1.0}, params={"tau": 1.0}, delays=("tau",), events=[at(1, lambda *_: {"x": 0})]
    )(lambda t, u, p, past: -past.tau.x)
    with pytest.raises(InputError, match="both events and delays"):
        jax.grad(lambda tau: solve(kicked, {"tau": tau}, 3.0).x)(1.0)
    largest = model(states={"x": [1.0, 2.0]})(lambda t, u, p: jnp.argmax(u.x) - u.x)
    with pytest.raises(InputError, match="argmax"):
        jax.grad(lambda x: solve(largest, None, 3.0, {"x[0]": x}).x[0])(1.0)
    with pytest.raises(InputError, match="only first derivatives"):
        jax.hessian(lambda current: solve(fires, {"I": current}, 50.0).v)(1.5)
    with pytest.raises(InputError, match="by its times"):
        jax.grad(lambda t: solve(logistic, None, t).x)(1.0)


def test_no_event_fires_between_two_stops_that_all_but_coincide():
    @model(
        states={"x": 2.0},
        params={"tau": 0.4818},
        delays=("tau",),
        forcing_period=5,
        events=[when(lambda t, u, p: u.x - 1, lambda t, u, p: {"x": 0.5})],
    )
    def stays_above(t, u, p, past):
        return jnp.where(t % 5 < 2, 0.2, 0.1) * (past.tau.x - u.x)

    assert np.asarray(solve(stays_above, None, [1.0, 3.0]).x).tolist() == approx([2, 2])
