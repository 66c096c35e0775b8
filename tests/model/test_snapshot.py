"""A model is identified by what it computes. Nothing here compiles a sweep."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sweeps
from sweeps.grid import freeze, read_grid
from sweeps.model import snapshot
from sweeps.model.definition import derivatives


def frozen(built):
    return freeze(read_grid({"model": built}))


def of(function, **keywords):
    return sweeps.model(states={"x": 1.0}, params={"a": 2.0}, **keywords)(
        lambda t, u, p, *past: function(u.x) * p.a
    )


def value_and_slope(built):
    return jax.jit(jax.value_and_grad(lambda x: derivatives(built, 0.0, [x], [2.0])[0]))(0.7)


@dataclass(slots=True)
class Knob:
    _level: float = 1.0


def readers(knob, table, file):
    """Functions that read a value from outside, each in its own way."""

    @jax.custom_jvp
    def forward(x):
        return x

    forward.defjvp(lambda x, dx: (forward(*x), knob._level * dx[0]))

    @jax.custom_vjp
    def backward(x):
        return x

    backward.defvjp(lambda x: (x, None), lambda _, dy: (knob._level * dy,))

    def scaled(x):
        return knob._level * x

    def body(x, _):
        return scaled(x), None

    return {
        "attribute": scaled,
        "file": lambda x: x * np.loadtxt(file),
        "array": lambda x: jnp.sum(x * table),
        "array in jit": jax.jit(lambda x: jnp.sum(x * table)),
        "jit": jax.jit(scaled),
        "inlined jit": jax.jit(scaled, inline=True),
        "cond": lambda x: lax.cond(x > 0, scaled, jnp.sin, x),
        "scan": lambda x: lax.scan(body, x, length=2)[0],
        "checkpoint": jax.checkpoint(scaled),
        "custom_jvp": forward,
        "custom_vjp": backward,
    }


@pytest.mark.parametrize("way", readers(None, None, None))
def test_a_snapshot_follows_outside_values_and_is_then_immune_to_them(way, tmp_path):
    knob, table, file = Knob(), np.zeros(5000), tmp_path / "level.txt"

    def turn(level):
        knob._level = table[2500] = level
        file.write_text(str(level))

    turn(1.0)
    built = of(readers(knob, table, file)[way])
    before = frozen(built)
    assert frozen(built).model is before.model and not before.doubt
    turn(3.0)
    after = frozen(built)
    assert after.trace_hash != before.trace_hash
    turn(5.0)
    assert value_and_slope(before.model)[1] == 2
    sent = pickle.loads(pickle.dumps(after.model))
    assert value_and_slope(sent)[1] == (18 if way == "scan" else 6)
    assert snapshot.interned(sent) is after.model


KEY = jax.random.key(1)


def medley(x):
    matrix = jnp.eye(2) + x * jax.random.uniform(jax.random.key(0), (2, 2))
    return (
        jax.random.uniform(KEY)
        + jnp.linalg.solve(matrix, jnp.ones(2).at[0].add(x)) @ np.array([1, 2])
        + jnp.interp(x, np.arange(3.0), np.array([1.0, 4, 2]))
        + jax.nn.softplus(x) * jax.nn.relu(x) * jnp.where(x % 0.5 < 0.3, x**2, 1)
        + lax.fori_loop(0, 3, lambda i, y: y * x + i, 1.0)
        + jnp.sort(jnp.cumsum(jnp.array([x, -1.0])))[0] * (x.astype("float32") * 2)
    )


def test_a_snapshot_computes_what_the_model_does():
    grid = frozen(of(medley))
    assert not grid.doubt
    sent = pickle.loads(pickle.dumps(grid.model))
    np.testing.assert_allclose(value_and_slope(sent), value_and_slope(of(medley)), rtol=1e-14)


def test_names_order_and_unused_values_do_not_count():
    def rewritten(y):
        cosine, _ = jnp.cos(y), jnp.exp(y)
        return jax.jit(jnp.sin)(y) + cosine

    assert frozen(of(rewritten)).model is frozen(of(lambda x: jnp.sin(x) + jnp.cos(x))).model


def test_every_part_of_a_model_counts():
    delayed = {"delays": ("a",)}
    models = [
        of(jnp.sin),
        of(jnp.cos),
        of(lambda x: x**2),
        of(lambda x: x**3),
        of(lambda x: x - 1),
        of(lambda x: 1 - x),
        of(lambda x: x - (1 + 1e-15)),
        of(jnp.sin, signed=True),
        of(jnp.sin, forcing_period="a"),
        of(jnp.sin, noise=sweeps.proportional("a")),
        of(jnp.sin, noise=sweeps.around_equilibrium("a")),
        of(jnp.sin, noise=lambda t, u, p: 1.0),
        of(jnp.sin, noise=lambda t, u, p: 2.0),
        of(jnp.sin, **delayed),
        of(jnp.sin, **delayed, history=lambda t, u, p: 1.0),
        of(jnp.sin, **delayed, history=lambda t, u, p: 2.0),
    ]
    assert len({frozen(built).trace_hash for built in models}) == len(models)


def test_a_model_with_a_callback_is_never_the_same():
    built = of(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x))
    grid = frozen(built)
    assert grid.doubt == "pure_callback" and frozen(built).model is not grid.model
    assert freeze(grid).model is grid.model


def test_the_hash_is_the_same_in_another_process():
    script = f"from {__name__} import *; print(frozen(of(medley)).trace_hash)"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == frozen(of(medley)).trace_hash


def test_equilibrium_follows_a_changed_value_under_transformations():
    knob = Knob()
    built = sweeps.model(states={"x": 1}, params={"a": 2})(lambda t, u, p: knob._level * p.a - u.x)

    def root(a):
        return sweeps.equilibrium(built, {"a": a}).x

    for knob._level in (1.0, 3.0):
        assert root(2.0) == pytest.approx(2 * knob._level)
    slopes = jax.jit(jax.vmap(jax.grad(root)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, 3)


def test_equilibrium_differentiates_by_a_value_that_the_model_closes_over():
    def root(level):
        return sweeps.equilibrium(sweeps.model(states={"x": 1})(lambda t, u, p: level**2 - u.x)).x

    assert jax.grad(root)(3.0) == pytest.approx(6)
