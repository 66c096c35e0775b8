"""The child process of a `trial`: one function as generated code, against XLA on the CPU.

The function has what a stage has: loops of differing length, branches, memory that is indexed and
written in place, tables, integers, elementary functions, and the C library or NVIDIA's.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend import compiler, devices
from sweeps.backend.compiler.loop import for_each
from sweeps.backend.compiler.machine import HOT
from sweeps.backend.compiler.operations import LANES
from sweeps.backend.compiler.primitives import tracing
from sweeps.backend.devices import Device
from sweeps.backend.trial import AGREES

_CELLS, _CAPACITY = 1001, 1100  # neither is a multiple of a vector or a warp
_MIN_STEPS = 2 * HOT * LANES // _CELLS  # so that native code is both interpreted and compiled
_MEMORY = 16  # steps
_RTOL = 1e-10  # the recurrence contracts, so rounding does not grow


def differences(backend: str, device: Device) -> str:
    """How generated code differs from XLA, or "" if it does not."""
    inputs = np.random.default_rng(0).uniform(0.1, 0.9, (2, _CAPACITY))
    blank = np.full((3, _CAPACITY), -1.0)

    def one_cell(i: Array, results: Array, inputs: Array) -> Array:
        return results.at[:, i].set(_recurrence(*inputs[:, i]))

    def generated(count: Array, results: Array, inputs: Array) -> Array:
        with tracing(backend):
            return for_each(count, _CAPACITY, one_cell, results, inputs)

    with jax.enable_x64(True), devices.on_cpu():
        found = jax.jit(generated)(*jax.device_put((np.int64(_CELLS), blank, inputs), device))
        every_cell = jax.jit(
            partial(lax.fori_loop, 0, _CELLS, partial(one_cell, inputs=jnp.asarray(inputs)))
        )
        wrong = ~np.isclose(found, every_cell(blank), rtol=_RTOL, atol=0)
    return f"{wrong.sum()} of {wrong.size} numbers differ from XLA's" if wrong.any() else ""


def _recurrence(a: Array, b: Array) -> Array:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, x, past = state
        delayed = past[(n + lag) % _MEMORY]
        x = lax.cond(n % 3 == 0, lambda: jnp.sin(delayed), lambda: jnp.exp(-x) * b)
        x = a + jnp.log1p(x * x) / 4 + jnp.asarray(np.linspace(0, 0.1, _MEMORY))[n % _MEMORY]
        return n + 1, x, past.at[n % _MEMORY].set(x)

    lag, steps = (_MEMORY * a).astype(int), _MIN_STEPS + (50 * b).astype(int)
    start = jnp.zeros((), int), a, compiler.in_memory(jnp.full(_MEMORY, b))
    n, x, _ = lax.while_loop(lambda state: state[0] < steps, step, start)
    quotient = x / b
    if compiler.target() == "native":  # the same by LAPACK: N, NRHS, A, LDA, IPIV, B, LDB, INFO
        (quotient,) = compiler.lapack("dgesv", 1, 1, b, 1, None, x, 1, 0, returned=(5,), room=1)
    return jnp.stack([quotient, jnp.cbrt(x) * jnp.arctan2(a, b), jnp.sqrt(n << 40 ^ lag)])


if __name__ == "__main__":
    name, *gpu = sys.argv[1:]
    candidates = devices.find_devices("gpu" if gpu else "cpu")
    chosen = next(each for each in candidates if not gpu or each.id == int(gpu[0]))
    print(differences(name, chosen) or AGREES)
