"""Generated code against XLA, on the same traced functions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from sweeps.backend.compiler import loop
from sweeps.backend.compiler.kernel import Kernel
from sweeps.backend.compiler.native import NativeLoop
from sweeps.backend.compiler.primitives import tracing
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.devices import on_cpu
from sweeps.numerics.linear import solve
from sweeps.numerics.spectrum import eigenvalues
from tests.backend.support import TARGETS, generated

LANES = 203  # no multiple of a vector's width
ODD = [0.0, -0.0, 1, -1, 2, -2, 0.5, -2.5, 3, 31, 64, -33, 1e-300, 1e300, np.inf, -np.inf, np.nan]
rng = np.random.default_rng(0)


@pytest.fixture(params=TARGETS)
def loops(request, monkeypatch):
    """The loops that are made for one target of the compiler."""
    kind = NativeLoop if request.param == "native" else Kernel
    made, init = Loops(), kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda x, *args: init(x, *args) or made.append(x))
    made.compile = partial(generated, request.param)
    with jax.enable_x64(True):
        yield made


class Loops(list):
    pass


def check(loops, function, *args, rtol=1e-14, atol=0.0):
    """It gives all but the bits of XLA on the CPU, and native code the same once it is compiled."""
    program = loops.compile(function, *args)
    first = program(*args)
    if isinstance(loops[0], NativeLoop):
        loops[0].optimise(0)
        assert not len(loops[0].cold)
    np.testing.assert_equal(program(*args), first)
    with on_cpu():
        expected = jax.jit(function)(*args)
    for results, true in zip(*map(jax.tree.leaves, (first, expected)), strict=True):
        # A GPU keeps the subnormal numbers that a CPU takes for zero.
        np.testing.assert_allclose(results, true, rtol=rtol, atol=atol + np.finfo(float).tiny)


def test_functions_of_one_number(loops):
    names = "exp expm1 log log1p log10 sqrt cbrt tanh tan arcsin arccos arctan sinh cosh arcsinh"
    names += " floor ceil round sign abs square reciprocal isfinite isnan signbit nan_to_num"
    functions = [getattr(jnp, name) for name in names.split()]
    functions += [lax.round, lax.rsqrt, jax.nn.sigmoid, jax.nn.softplus, special.erf]
    x = np.concatenate([ODD, rng.normal(size=900) * 10 ** rng.uniform(-12, 2.3, 900), [709.7, 710]])
    check(loops, lambda x: [f(x) for f in functions], x, rtol=1e-13)


def test_the_elementary_functions_are_good_to_a_few_roundings(loops):
    x = rng.uniform(-1, 1, 20_000) * 10 ** rng.uniform(-9, 2.8, 20_000)
    pairs = [(name, x) for name in ("exp", "expm1", "tanh", "sin", "cos")]
    pairs += [("log", np.exp(x)), ("log1p", np.abs(x)), ("sin", 1e3 * x)]
    names, args = zip(*pairs, strict=True)

    def values(xp, *args):
        return [getattr(xp, name)(x) for name, x in zip(names, args, strict=True)]

    results = loops.compile(lambda *args: values(jnp, *args), *args)(*args)
    np.testing.assert_allclose(results, values(np, *args), rtol=3 * np.finfo(float).eps)
    assert len(loops) == 1


def test_functions_of_two_numbers(loops):
    names = "add subtract divide maximum minimum fmax fmin copysign arctan2 less equal hypot"
    x, y = (np.concatenate([z.ravel(), rng.normal(size=99)]) for z in np.meshgrid(ODD, ODD))

    def values(x, y):
        results = [getattr(jnp, name)(x, y) for name in names.split()]
        return results, jnp.maximum(x, 1.0), jnp.minimum(2.0, x), x % 0.75, 0 * x, x**-3

    check(loops, values, x, y)


def test_a_power_is_exact_where_it_can_be(loops):
    x, y = (z.ravel() for z in np.meshgrid([0.0, 1, 2, 10, -3], [0.0, 1, 2, 15, -1]))
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(loops.compile(jnp.power, x, y)(x, y), x**y)
    x, y = (z.ravel() for z in np.meshgrid([0, 0.3, 7, -1.5, np.nan], [0.5, -2.7, 40, 41, 0]))
    loops.clear()
    check(loops, lambda x, y: (x**y, 2.0**y, x**1.5, x**4.0), x, y, rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.uint32])
def test_integers(dtype, loops):
    def values(a, b):
        results = a + b, a - b, a * b, a // b, a % b, a & b, a | ~b, a << b, a >> b, a < b
        converted = a.astype(np.int8), a.astype(np.float32), a * 0.5
        return results, jnp.minimum(a, b), lax.population_count(a), converted

    check(loops, values, *rng.integers(-40, 40, (2, LANES)).astype(dtype))


def test_complex_numbers(loops):
    def values(a, b):
        z, w = lax.complex(a[0], a[1]), lax.complex(b, a)
        results = jnp.concatenate([z / w, jnp.exp(w) * z.conj(), jnp.sort(w, axis=0), w**2])
        return results.real, results.imag, jnp.abs(1e200 * w)

    check(loops, values, *rng.normal(size=(2, 5, LANES)), rtol=1e-11)


def test_arrays(loops):
    def values(x):
        padded = lax.pad(x, 7.0, [(1, -1, 1), (0, 2, 0)])
        return (
            (x @ x.T, jnp.einsum("ij,ij->j", x, x), jnp.eye(4) @ x, jnp.tile(x[::-2, 1:], (2, 1))),
            (x.sum(0), x.prod(1), x.max(), (x > 0).any(1), x.argmax(1), x.argmin(0), padded),
            (jnp.cumsum(x, 1), lax.cummax(x, reverse=True), jnp.argsort(x, 0), jnp.tril(x)),
            (*jnp.split(x, 2), x[:0].sum(0), x.astype(np.float32), x.at[[0, 0], [1, 1]].add(2.0)),
        )

    check(loops, jax.vmap(values, -1, -1), rng.normal(size=(4, 3, LANES)), atol=1e-14)


def test_indices_that_differ_between_lanes_and_may_lie_outside(loops):
    def values(x, i, j):
        return (
            (x[i], x[i, j], x.at[i, j].get(mode="fill"), lax.dynamic_slice(x, (i, j), (3, 2))),
            (x.at[i].set(1.0), x.at[i, j].add(2.0), lax.dynamic_update_slice(x, x[:2, :1], (i, j))),
            (jnp.interp(x[0], jnp.linspace(-1, 1, 50), jnp.arange(50.0) ** 2), (2 * x)[i, j]),
        )

    given = rng.normal(size=(12, 3, LANES)), *rng.integers([[-14], [-4]], [[14], [4]], (2, LANES))
    check(loops, jax.vmap(values, -1, -1), *given, rtol=1e-11)


def test_loops_and_branches_go_their_own_way_in_each_lane(loops):
    def collatz(n):
        def step(carry):
            n, a, b = carry
            return lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), b + 1, a

        return lax.while_loop(lambda carry: carry[0] > 1, step, (n, 0, 5))

    def values(n, x):
        long = lax.scan(lambda y, _: (jnp.cos(y) * x[0], y), x[1], length=40)
        rows = lax.scan(lambda y, z: (y * z, y > 0), 1.0, x, reverse=True)
        nested = lax.fori_loop(0, n % 4, lambda i, total: total + collatz(n + i)[1], 0)
        return collatz(n), long, rows, nested, lax.switch(n % 5, [jnp.sin, jnp.abs, jnp.exp], x)

    given = rng.integers(1, 99, LANES), rng.uniform(-1, 1, (20, LANES))
    check(loops, jax.vmap(values, -1, -1), *given, rtol=1e-13)


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_linear_algebra(unit, loops):
    def values(matrix, right):
        roots, solution = eigenvalues(unit * matrix), solve(unit * matrix, right)
        return jnp.sort(roots.real, axis=0), jnp.abs(roots).sum(axis=0), solution.real

    matrix = rng.normal(size=(12, 12, 7))
    matrix[0, 0, 2], matrix[3, :, 4] = np.nan, 0
    check(loops, values, matrix, rng.normal(size=(12, 2, 7)), rtol=1e-10, atol=1e-13)


def test_a_structural_zero_costs_nothing(loops):
    x = rng.normal(size=(60, LANES))
    check(loops, lambda x: (2 * jnp.eye(60)[..., None] * x).sum(axis=1), x)
    (made,) = loops
    assert (
        made.text.count("mul double") if type(made) is Kernel else len(made.assembly.code)
    ) < 360


def test_what_is_not_known_is_left_to_xla(loops):
    x = rng.uniform(1, 2, LANES)
    np.testing.assert_allclose(loops.compile(special.digamma, x)(x), special.digamma(x), rtol=1e-12)
    assert not loops


def test_an_array_that_was_written_in_place_cannot_be_read_as_it_was():
    def body(i, x, _):
        return x.at[i].set(1.0).at[i].add(x[i])

    with pytest.raises(Unsupported, match="overwritten"), tracing("native"):
        jax.jit(lambda x: loop.for_each(jnp.asarray(4), 4, body, x, None))(jnp.zeros(4))
