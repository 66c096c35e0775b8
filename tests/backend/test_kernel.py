"""What a kernel has and native code has not: its launch, its checks and its use of memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sweeps.backend import compiler
from sweeps.backend.compiler import emulator, indexing, kernel
from sweeps.backend.compiler.loop import for_each
from sweeps.backend.compiler.primitives import tracing
from tests.backend.support import TARGETS, compiled_for, generated

rng = np.random.default_rng(0)
on_threads = pytest.mark.parametrize("target", TARGETS[1:])


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    made, init = [], kernel.Kernel.__init__
    monkeypatch.setattr(kernel.Kernel, "__init__", lambda x, *a: init(x, *a) or made.append(x))
    with jax.enable_x64(True):
        yield made


def launch(body, count, written, kept=None, target="kernel"):
    def loop(count, written, kept):
        with tracing("kernel"):
            return for_each(count, len(written), body, written, kept)

    args = np.int64(count), written, kept
    return compiled_for(target, loop, args)(*args)


@on_threads
@pytest.mark.parametrize("count", [0, 1, 129, 300])
def test_threads_beyond_the_count_do_nothing(count, target):
    result = launch(lambda i, x, _: x.at[i].add(i + 1.0), count, np.zeros(300), target=target)
    assert result.tolist() == [*range(1, count + 1), *[0] * (300 - count)]


def test_threads_run_out_of_order_so_that_one_that_needs_another_shows():
    result = launch(lambda i, x, _: x.at[i + 1].set(x[i] + 1), 299, np.zeros(300))
    assert result[1:].min() >= 1 and result[-1] < 299


@pytest.mark.parametrize(
    "body",
    [
        lambda i, x, y: x.at[i].set(y[i + 1]),
        lambda i, x, y: lax.dynamic_update_index_in_dim(x, 1.0, i + 1, 0),
        lambda i, x, y: x.at[i].set(compiler.in_memory(y)[i + 1]),
        lambda i, x, y: x.at[i].set(jnp.asarray(np.arange(20.0))[i + 1]),
    ],
    ids=["load", "store", "scratch", "table"],
)
def test_an_access_beyond_its_buffer_fails_the_call(body, monkeypatch):
    monkeypatch.setattr(indexing, "_clamped", lambda start, last: start)
    assert launch(body, 19, np.zeros(20), np.ones(20)).any()
    with pytest.raises(jax.errors.JaxRuntimeError, match=emulator.FAULT):
        launch(body, 20, np.zeros(20), np.ones(20))


@on_threads
def test_threads_take_several_cells_if_their_scratch_memory_is_large(target, kernels, monkeypatch):
    monkeypatch.setattr(kernel, "_SCRATCH_BYTES", 8 * 40 * kernel.BLOCK_THREADS)
    x, index = rng.normal(size=(40, 700)), rng.integers(40, size=700)

    def pick(x, index):
        return compiler.in_memory(2 * x[:, 0])[index[0]][None]

    np.testing.assert_array_equal(
        generated(target, pick, x, index)(x, index), 2 * x[index, range(700)]
    )
    assert kernels[0].threads == kernel.BLOCK_THREADS


@on_threads
def test_a_loop_of_more_values_than_registers_parks_some(target, kernels):
    def rotate(x, passes):
        def step(carry):  # each value takes the place of another, in the same pass
            i, y = carry
            return i + 1, jnp.roll(y, 1, axis=0) + jnp.sqrt(x[::-1]) * (i % 2)

        return lax.while_loop(lambda carry: carry[0] < passes, step, (0, x))[1]

    x, passes = rng.uniform(size=(60, 50)), rng.integers(0, 9, 50)
    function = jax.vmap(rotate, -1, -1)
    np.testing.assert_allclose(
        generated(target, function, x, passes)(x, passes), function(x, passes)
    )
    assert kernels[0].shared_words > 24


@on_threads
@pytest.mark.parametrize(
    ("change", "is_short"),
    [
        (lambda x, a: x, True),
        (lambda x, a: jnp.broadcast_to(a * jnp.arange(7.0), x.shape), True),
        (lambda x, a: jnp.where(a > 0, x * jnp.arange(7.0), x[::-1]), True),
        (lambda x, a: x.at[100, 3].set(a).at[:, 0].add(a), True),
        (lambda x, a: x * jnp.arange(300.0)[:, None], False),
    ],
    ids=["copy", "fill", "choice", "exception", "no pattern"],
)
def test_the_stores_of_a_large_array_are_rolled_into_loops(change, is_short, target, kernels):
    old, a = rng.normal(size=(5, 300, 7)), rng.normal(size=5)

    def body(i, new, kept):
        return new.at[i].set(change(kept[0][i], kept[1][i]))

    result = launch(body, 5, np.zeros_like(old), (old, a), target)
    np.testing.assert_allclose(result, jax.vmap(change)(old, a), rtol=1e-15)
    assert (kernels[0].text.count("store double") < 50) == is_short


@on_threads
@pytest.mark.parametrize("change", [lambda x: 2 * x, lambda x: x[::-1], lambda x: jnp.roll(x, 1)])
def test_an_array_that_is_rewritten_in_place_is_read_as_it_was(change, target):
    x = rng.normal(size=(3, 400))
    result = launch(lambda i, x, _: x.at[i].set(change(x[i])), 3, x, target=target)
    np.testing.assert_array_equal(result, jax.vmap(change)(x))


def test_a_function_that_would_take_minutes_to_assemble_is_left_to_xla(monkeypatch):
    monkeypatch.setattr(kernel, "MAX_KERNEL_OPERATIONS", 50)
    x = rng.normal(size=(30, 4))
    run = generated("kernel", jnp.sin, x)
    assert [str(refusal) for refusal in run.refusals] == ["over 50 operations"]
    np.testing.assert_allclose(run(x), np.sin(x))
