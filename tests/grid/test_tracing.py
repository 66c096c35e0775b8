import math

import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import InputError, model
from sweeps.grid import catalog, freeze, read_grid


def check(function=lambda t, u, p: u, grid=None, **keywords):
    params = {"a": 1.0, "T": 2.0}
    built = model(states={"x": 1.0, "y": 2.0}, params=params, **keywords)(function)
    return freeze(read_grid({"model": built, "grid": grid}))


def delayed(t, u, p, past):
    return past.T


def into_numpy(t, u, p):
    du = np.zeros(2)
    du[0] = u.x
    return du


@pytest.mark.parametrize("name", catalog.builtin_models())
def test_builtins_pass(name):
    assert freeze(read_grid({"model": name})).model.name == name


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u, p: jnp.array(u) * p.a,
        lambda t, u, p: [0, np.exp(1.0) * u.y],
        lambda t, u, p: (jnp.where(u.x > 0, u.x, 0), math.pi),
        lambda t, u, p: (jnp.sin(t), u.x, u.y)[1:],
        lambda *args: args[1],
    ],
)
def test_sound_functions_pass(function):
    assert check(function).trace_hash


FAULTS = [
    (lambda t, u, p: (u.x,), "returns 1 value for 2 states"),
    (lambda t, u, p: jnp.zeros(3), "returns 3 values for 2 states"),
    (lambda t, u, p: jnp.zeros((2, 1)), r"shape \(1,\)"),
    (lambda t, u, p: None, "returns nothing"),
    (lambda t, u, p: {"x": 1, "y": 2}, "returns a dict"),
    (lambda t, u, p: (u.x, None), "NoneType"),
    (lambda t, u, p: (u.x, 1j * u.y), "complex"),
    (lambda t, u, p: (np.exp(u.x), u.y), r"test_tracing.py, line \d+.*jax.numpy"),
    (lambda t, u, p: (math.exp(p.a), u.y), "jax.numpy"),
    (lambda t, u, p: np.array([u.x, u.y]), "jax.numpy"),
    (into_numpy, r"du\[0\] = u.x.*jax.numpy"),
    (lambda t, u, p: (u.x if u.x > 0 else 0, u.y), "Python `if`.*jnp.where"),
    (lambda t, u, p: (max(p.a, 0), u.y), "jnp.maximum"),
    (lambda t, u, p: (p.aa, u.y), r'line \d+.*no parameter "aa". Did you mean "a"'),
    (lambda t, u, p: (u.z, u.y), "no attribute 'z'"),
    (lambda t, u, p: -u, r"jnp.array\(u\)"),
    (lambda t, u, p: (u.x * jnp.cos(t), u.y), "depends on t.*forcing_period"),
    (lambda u, p: u, r"takes \(u, p\).*\(t, u, p\)"),
]


@pytest.mark.parametrize("role", ["function", "noise"])
@pytest.mark.parametrize(("function", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faults_are_named(role, function, message):
    with pytest.raises(InputError, match=message) as raised:
        check(**{role: function})
    assert ("the noise function" in str(raised.value)) == (role == "noise")


def test_delays_and_the_signature_must_agree():
    with pytest.raises(InputError, match="declare its delays"):
        check(delayed)
    with pytest.raises(InputError, match=r"\(t, u, p, past\)"):
        check(delays=("T",))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (lambda t, u, p: (np.cos(t), 1), "history function.*jax.numpy"),
        (lambda t, u, p: t, "1 value for 2 states"),
        (lambda t: (1, 1), r"takes \(t\)"),
        (lambda t, u, p: (1 + t, 1), "population cannot be negative"),
        (lambda t, u, p: (jnp.sqrt(t), 1), "must be finite"),
        (3.0, "Give a function"),
    ],
)
def test_faults_in_a_history(history, message):
    with pytest.raises(InputError, match=message):
        check(delayed, delays=("T",), history=history)


def test_a_history_may_use_time():
    assert check(delayed, delays=("T",), history=lambda t, u, p: (jnp.exp(t), u.y)).trace_hash


def test_the_forcing_must_have_the_declared_period():
    def forced(t, u, p):
        return jnp.sin(jnp.pi * p.a * t), -u.y

    assert check(forced, {"a": [1, 2]}, forcing_period="T").trace_hash
    with pytest.raises(InputError, match="does not repeat"):
        check(forced, {"a": [1, 1.5]}, forcing_period="T")


def test_a_negative_level_of_custom_noise_is_refused_but_not_a_negative_exponent():
    with pytest.raises(InputError, match="a is -1, but a noise level"):
        check(grid={"a": [1, -1]}, noise=lambda t, u, p: (p.a * u.x, 0.1))
    assert check(grid={"a": [1, -1]}, noise=lambda t, u, p: (u.x**p.a, u.y**p.a)).trace_hash
