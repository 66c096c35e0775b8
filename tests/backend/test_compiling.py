"""XLA's options. With its default ones, JAX 0.10.2 gets these sums wrong on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps.backend.compiling import Compiled, Effort, outermost_jit
from sweeps.backend.devices import cpu_device

rng = np.random.default_rng(0)
MATRIX = rng.normal(size=(3, 3))
VECTORS = rng.normal(size=(2**15, 3))
SQUARED_NORMS = ((VECTORS @ MATRIX.T) ** 2).sum(axis=1)

squared_norms = jax.vmap(lambda x: jnp.sum((MATRIX @ x) ** 2))


@pytest.mark.parametrize("effort", Effort)
def test_many_short_products_are_summed_rightly(effort):
    with jax.enable_x64(True):
        program = Compiled(squared_norms, (VECTORS,), cpu_device(), effort=effort).ready()
        np.testing.assert_allclose(program(VECTORS), SQUARED_NORMS, rtol=1e-12)


def test_also_by_the_programs_of_an_analysis():
    with jax.enable_x64(True):
        program = outermost_jit(lambda function, x: function(x))
        np.testing.assert_allclose(program(squared_norms, VECTORS), SQUARED_NORMS, rtol=1e-12)
