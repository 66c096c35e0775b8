"""Angles and tallies: states that move on for ever while the cell is settled."""

import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import model
from tests.engine.support import kinds, verdicts

slow = pytest.mark.slow


def adler(t, u, p):
    return p.w - jnp.sin(u.theta)


def test_a_rotation_is_a_cycle_and_a_rest_is_given_modulo_a_turn():
    declared = model(states={"theta": 20.0}, params={"w": 0.5}, angles=["theta"])(adler)
    rest, forward, backward = verdicts(declared, w=[0.5, 1.25, -1.25])
    assert kinds([rest, forward, backward]) == ["equilibrium", "limit_cycle", "limit_cycle"]
    assert rest.state_mean == pytest.approx([np.pi / 6]) and rest.winding == [0]
    assert [forward.period, backward.period] == pytest.approx([8.37758041] * 2, rel=1e-5)
    assert [*forward.winding, *backward.winding] == pytest.approx(
        [1 / 8.37758041, -1 / 8.37758041], rel=1e-5
    )


@slow
def test_an_undeclared_angle_is_named_as_one():
    plain = model(states={"theta": 0.0}, params={"w": 0.5}, signed=True)(adler)
    rest, turning = verdicts(plain, w=[0.5, 1.25])
    assert rest.attractor == "equilibrium" and turning.reason == "undeclared_angle"


@slow
def test_two_oscillators_lock_or_fill_a_torus():
    @model(states={"a": 0, "b": 1}, params={"K": 0.5}, angles=["a", "b"])
    def kuramoto(t, u, p):
        return 1 + p.K * jnp.sin(u.b - u.a), 1.5 + p.K * jnp.sin(u.a - u.b)

    locked, free = verdicts(kuramoto, K=[0.5, 0.1])
    assert kinds([locked, free]) == ["limit_cycle", "torus"]
    assert locked.period == pytest.approx(2 * np.pi / 1.25)
    assert 2 * np.pi * free.winding == pytest.approx(
        1.25 + np.sqrt(0.21) * np.array([-0.5, 0.5]), rel=1e-4
    )


@model(states={"N": 1.0, "P": 0.5, "eaten": 0.0}, params={"K": 3.0, "d": 0.4})
def counted(t, u, p):
    eaten = 2.5 * u.N * u.P / (1 + u.N)
    return 0.8 * u.N * (1 - u.N / p.K) - eaten, 0.5 * eaten - p.d * u.P, eaten


def test_a_tally_leaves_the_label_to_the_other_states():
    cycle, rest, lost = verdicts(counted, K=[3, 1.5, 1.5], d=[0.4, 0.4, 1.0])
    assert [cycle.regime, rest.regime, lost.regime] == ["limit_cycle", "equilibrium", "extinction"]
    assert cycle.state_max[2] == rest.state_max[2] == np.inf and cycle.steps < 2000
    assert rest.state_mean[0] == pytest.approx(0.4 / 0.85)
    assert 0.5 < lost.state_max[2] < 10


@slow
def test_tallies_of_chaos_grow_or_keep_their_range():
    @model(states=dict.fromkeys(["x", "y", "z", "grows", "stays"], 1.0), signed=True)
    def lorenz(t, u, p):
        x, y, z, *_ = u
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3, -z, y - x

    [cell] = verdicts(lorenz)
    assert cell.attractor == "chaos" and cell.lyapunov == pytest.approx(0.906, rel=0.03)
    assert cell.state_min[3] == -np.inf
    assert cell.state_max[4] == pytest.approx(0.9 + cell.state_max[0] / 10, rel=1e-3)


@slow
def test_a_forced_tally_with_nothing_else_diverges_unless_it_returns():
    @model(states={"x": 0}, params={"a": 1, "T": 1}, signed=True, forcing_period="T")
    def summed(t, u, p):
        return p.a + jnp.sin(2 * jnp.pi * t / p.T)

    assert kinds(verdicts(summed, a=[0.1, 0])) == ["diverged", "limit_cycle"]


@slow
def test_a_driven_pendulum_librates_rotates_and_is_chaotic():
    @model(
        states={"theta": 0.2, "speed": 0.0},
        params={"g": 0.9},
        signed=True,
        angles=["theta"],
        forcing_period=3 * np.pi,
    )
    def pendulum(t, u, p):  # Baker and Gollub, 1990
        return u.speed, -u.speed / 2 - jnp.sin(u.theta) + p.g * jnp.cos(2 * t / 3)

    swings, turns, chaotic = verdicts(pendulum, g=[0.9, 1.35, 1.5])
    assert kinds([swings, turns, chaotic]) == ["limit_cycle", "limit_cycle", "chaos"]
    assert swings.winding[0] == 0 and abs(turns.winding[0]) == pytest.approx(1 / (3 * np.pi))
    assert chaotic.state_max[0] == np.pi
