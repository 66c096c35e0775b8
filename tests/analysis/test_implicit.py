import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import AnalysisError
from tests.analysis import examples
from tests.analysis.examples import assert_matches, by_id, papers


def prey(k, l=0.5):  # noqa: E741
    return sweeps.equilibrium("two_predators", {"k": k, "l": l}, {"x": 0.3, "y": 1, "z": 1}).x


@pytest.mark.parametrize("entry", papers("equilibrium"), ids=by_id)
def test_equilibria_of_the_papers_from_a_rough_guess(entry):
    names = sweeps.grid.read_grid({"model": entry["model"]}).initial
    guess = {
        name: float(true > 0) for name, true in zip(names, entry["true"]["state"], strict=True)
    }
    root = sweeps.equilibrium(entry["model"], entry["params"], guess)
    assert root._fields == tuple(names)
    assert_matches(entry, root, entry["true"]["state"])


@pytest.mark.slow
def test_first_and_second_derivatives_against_finite_differences():
    step = 1e-4
    below, at, above = (float(prey(2.5 + shift)) for shift in (-step, 0, step))
    assert jax.grad(prey)(2.5) == pytest.approx((above - below) / (2 * step), rel=1e-8)
    assert jax.jacfwd(prey)(2.5) == pytest.approx(-0.025657582758681, rel=1e-11)
    assert jax.hessian(prey)(2.5) == pytest.approx((above - 2 * at + below) / step**2, rel=1e-5)


def test_a_failure_under_vmap_is_nan_and_spares_the_others():
    def root(a):
        return sweeps.equilibrium(examples.cubic, {"a": a, "b": 0, "c": -1, "d": 0}, {"x": 1}).x

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(root)))(jnp.array([4.0, -1.0, 0.0]))
    np.testing.assert_allclose(values, [2, np.nan, np.nan])
    np.testing.assert_allclose(derivatives, [0.25, np.nan, np.nan])
    with pytest.raises(AnalysisError, match="did not converge"):
        root(-1)
    with pytest.raises(AnalysisError, match="singular"):
        root(0)


def test_a_population_that_cannot_persist_ends_at_zero():
    root = sweeps.equilibrium("two_predators", {"k": 12}, {"x": 0.15, "y": 0.35, "z": 0.001})
    assert root.z == 0 and root.y > 0.1


def test_a_line_of_equilibria_is_singular():
    with pytest.raises(AnalysisError, match="singular"):
        sweeps.equilibrium(examples.sis, {}, {"S": 0.5, "I": 0.5})


def test_unknown_names_and_arrays_are_refused():
    with pytest.raises(sweeps.InputError, match='Did you mean "beta"'):
        sweeps.equilibrium("two_predators", {"betta": 1}, {})
    with pytest.raises(sweeps.InputError, match="vmap"):
        prey(np.ones(3))


@pytest.mark.parametrize(("setting", "error"), [({}, 1e-13), ({"JAX_ENABLE_X64": "0"}, 1e-6)])
def test_precision_in_a_fresh_process(setting, error):
    code = (
        "import jax, sweeps\n"
        "m = sweeps.model(states={'x': 1}, params={'a': 1})(lambda t, u, p: p.a - u.x**2)\n"
        "print(float(jax.grad(lambda a: sweeps.equilibrium(m, {'a': a}, {'x': 1}).x)(0.3)))"
    )
    clean = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    output = subprocess.check_output([sys.executable, "-c", code], env=clean | setting)
    assert float(output) == pytest.approx(0.5 / 0.3**0.5, rel=error)


def test_a_guess_on_the_flat_side_of_a_sigmoid():
    assert sweeps.equilibrium(examples.mackey_glass, {}, {"x": 0.3}).x == pytest.approx(1)
