"""Where steps must end. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import InputError, model
from sweeps.dynamics import inputs
from tests.engine.support import cells

T = 24.0


def stops(signal, **values):
    @model(states={"x": 0}, params={"T": T, "lag": 7.3, "w": 1e-3}, forcing_period="T")
    def driven(t, u, p):
        return signal(t, p) * (1 + u.x)

    times = inputs.forcing_stops(driven, cells(driven, **values).params)
    return times[:, 0] if not values else times


def phase(t, p):
    return t - p.T * jnp.floor(t / p.T)


@pytest.mark.parametrize(
    "signal",
    [
        lambda t, p: jnp.where((t - p.lag) % p.T < p.w, 1.0, 0.0),
        lambda t, p: (
            jnp.heaviside(phase(t, p) - p.lag, 1) - jnp.heaviside(phase(t, p) - p.lag - p.w, 1)
        ),
        lambda t, p: jnp.floor((t - p.lag) / p.T) - jnp.floor((t - p.lag - p.w) / p.T),
        lambda t, p: (jnp.fmod(t, p.T) >= p.lag) & (jnp.fmod(t, p.T) <= p.lag + p.w),
        lambda t, p: jnp.maximum(
            jnp.cos(2 * np.pi * (t - p.lag - p.w / 2) / p.T) - jnp.cos(np.pi * p.w / p.T), 0
        ),
        lambda t, p: jnp.clip(1 - jnp.abs(2 * (t % p.T - p.lag) / p.w - 1), 0, 0.5),
        lambda t, p: jnp.interp(
            t % p.T, jnp.array([p.lag, p.lag + p.w / 3, p.lag + p.w]), jnp.array([0, 1.0, 0])
        ),
        lambda t, p: jax.lax.cond((t - p.lag) % p.T < p.w, lambda: 1.0, lambda: 0.0),
        lambda t, p: 5 * ((t - p.lag) % p.T < p.w) * jnp.sin(np.pi * (t - p.lag) / p.w) ** 2,
    ],
)
def test_both_edges_of_a_pulse_are_stops(signal):
    times = stops(signal)
    assert len(times) < 200
    for edge in (7.3, 7.301):
        assert np.abs(times - edge).min() < 1e-9


@pytest.mark.parametrize("width", [0.024, 1e-6])
@pytest.mark.parametrize(
    "shape",
    [
        lambda z: jnp.exp(-(z**2)),
        lambda z: 1 / (1 + z**2),
        lambda z: (jnp.tanh(10 * (z + 1)) - jnp.tanh(10 * (z - 1))) / 2,
        lambda z: 1 / (1 + jnp.exp(-10 * (z + 1))) / (1 + jnp.exp(10 * (z - 1))),
    ],
)
def test_a_stop_lies_on_a_smooth_bump_beside_a_larger_wave(shape, width):
    times = stops(
        lambda t, p: 100 * jnp.sin(2 * np.pi * t / p.T) + shape((t % p.T - p.lag) / width)
    )
    assert len(times) < 300 and shape((times - 7.3) / width).max() > 0.7


def test_a_plain_wave_needs_none():
    assert not len(stops(lambda t, p: p.w * jnp.cos(2 * np.pi * t / p.T + p.lag)))


def test_each_cell_has_its_own_stops():
    times = stops(lambda t, p: (t - p.lag) % p.T < p.w, lag=[0, 3, 23, 3], w=[1, 2, 2, 2])
    np.testing.assert_allclose(times.T, [[1, np.inf], [3, 5], [1, 23], [3, 5]], atol=1e-12)


def test_a_switch_that_is_only_grazed_ends_the_search():
    times = stops(lambda t, p: jnp.sin(t) * jnp.cos(t) + jnp.sin(t) * jnp.cos(t + 1e-30) >= 1)
    assert 0 < len(times) < 100


def test_an_opaque_input_gets_short_steps():
    with pytest.warns(UserWarning, match="lgamma"):
        assert np.diff(stops(lambda t, p: jax.scipy.special.gammaln(1 + t % p.T))).max() < T / 1000


def test_too_many_switches_are_refused():
    with pytest.raises(InputError, match="more than 65,536 places"):
        stops(lambda t, p: t % 1e-4 < 5e-5)


def test_a_history_has_stops_too():
    @model(
        states={"x": 2},
        params={"tau": 3},
        delays=("tau",),
        history=lambda t, u, p: jnp.where(jnp.abs(t + u.x) < 1e-6, 1e6, 0),
    )
    def seeded(t, u, p, past):
        return past.tau.x - u.x

    times = inputs.history_stops(seeded, *cells(seeded))
    np.testing.assert_allclose(times[:, 0], [-2 - 1e-6, -2, -2 + 1e-6], rtol=1e-13)
