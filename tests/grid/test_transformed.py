"""Under a JAX transformation, only `solve` and `equilibrium` take traced values."""

import jax
import jax.numpy as jnp
import pytest

import sweeps
from sweeps import InputError
from sweeps.grid import read_grid

ADVICE = r"JAX is tracing.*sweeps\.solve.*sweeps\.equilibrium"
JOBS = ["simulate", "equilibria", "bifurcations", "sensitivity", "run"]
AXIS = {"K": [1, 2]}


def logistic(rate=lambda x: x, **declared):
    @sweeps.model(states={"x": 1}, params={"r": 1, "K": 2, "A": [1, 2]}, **declared)
    def growth(t, u, p):
        return rate(u.x) * p.r - u.x**2 / p.K

    return growth


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.jit, jax.vmap])
def test_a_traced_value_is_refused(job, transform):
    value = jnp.ones(2) if transform is jax.vmap else 1.0
    grid = {"model": logistic(), "grid": AXIS}
    with pytest.raises(InputError, match=rf"grid\['params'\]\['r'\] .*{ADVICE}"):
        transform(lambda r: getattr(sweeps, job)(grid | {"params": {"r": r}}))(value)
    with pytest.raises(InputError, match=f"growth closes over .*{ADVICE}"):
        transform(lambda r: getattr(sweeps, job)(grid | {"model": logistic(lambda x: r * x)}))(
            value
        )
    if job != "run":
        with pytest.raises(InputError, match=rf"set\['r'\] .*{ADVICE}"):
            transform(lambda r: getattr(sweeps, job)(grid, set={"r": r}))(value)


@pytest.mark.parametrize(
    "use",
    [
        lambda r: read_grid({"model": logistic(), "grid": {"r": [0, r]}}),
        lambda r: read_grid({"model": logistic(), "grid": {"r": jnp.arange(3) * r}}),
        lambda r: read_grid({"model": logistic(), "grid": {"r": {"start": r}}}),
        lambda r: read_grid({"model": logistic(), "starts": {"x": (0, r)}}),
        lambda r: read_grid(read_grid(logistic()), set={"A": r * jnp.ones(2)}),
        lambda r: sweeps.model(states={"x": r})(lambda t, u, p: -u.x),
        lambda r: sweeps.simulate(logistic(jax.jit(lambda x: r * x))),
        lambda r: sweeps.simulate(logistic(lambda x: jax.lax.cond(x > 0, lambda: r, lambda: x))),
        lambda r: sweeps.simulate(logistic(noise=lambda t, u, p: r)),
        lambda r: sweeps.simulate(logistic(events=[sweeps.at(1, lambda t, u, p: {"x": r})])),
    ],
)
def test_it_is_found_wherever_it_stands(use):
    with pytest.raises(InputError, match=ADVICE):
        jax.grad(use)(1.0)


def test_an_array_that_is_not_traced_is_a_number():
    assert read_grid(logistic(), set={"r": jnp.array(3.0)}).params["r"] == 3


def test_the_search_for_tracers_ends_in_a_dict_that_holds_itself():
    params = {}
    params["r"] = params
    with pytest.raises(InputError, match="Give one number"):
        read_grid({"model": logistic(), "params": params})
