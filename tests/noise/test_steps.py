"""The random numbers, the solvers' orders and the kernels' lowering."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from models.two_predators import two_predators
from sweeps.cells import Settings
from sweeps.engine.noise_ensemble import Ensemble
from sweeps.engine.noise_start import starts
from sweeps.integrate.noise import draws, solvers, traits
from sweeps.integrate.noise.walk import walk
from tests.noise.examples import cells, feller, logistic, seasonal, signed


@pytest.fixture(autouse=True)
def as_in_the_driver():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@partial(jax.jit, static_argnums=(1, 2, 3))
def drawn(seed, paths, steps, states):
    """Normal and exponential numbers as (steps, states, paths)."""
    key = draws.stream(jnp.full(paths, seed), jnp.arange(paths))
    return jax.vmap(lambda step: draws.draw(key, jnp.full(paths, step), states))(jnp.arange(steps))


def ensemble(of, cell, paths, method=None):
    device, settings = jax.local_devices()[0], Settings(method=method)
    centre = np.full_like(cell.initial, traits.is_centred(of))
    equation, start = next(starts(of, cell, centre, settings, device))
    return Ensemble(equation, start, settings, paths, device)


def test_draws_are_normal_and_independent():
    normal, exponential = map(np.array, drawn(0, 256, 512, 6))
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(exponential.ravel(), "expon").pvalue > 1e-3
    others = [exponential - 1, np.array(drawn(1, 256, 512, 6)[0])]
    others += [np.roll(normal, shift, axis) for axis in range(3) for shift in (1, 2, 4)]
    for other in others:
        assert abs(np.mean(normal * other)) < 4 / np.sqrt(normal.size)
        assert abs(np.corrcoef(normal.ravel() ** 2, other.ravel() ** 2)[0, 1]) < 4 / np.sqrt(
            normal.size
        )


@pytest.mark.parametrize("method", list(solvers.sde_solvers()))
def test_every_solver_converges_to_itos_solution_at_its_order(method):
    paths, counts, errors = 128, np.array([16, 64, 256]), []
    increments = np.array(drawn(0, paths, counts[-1], 1)[0])[:, 0]
    for count in counts:
        run = ensemble(signed, cells(signed, [1], a=0.5, s=0, m=1), paths, method)
        h = np.full(paths, 1 / count)
        run.walker = run.walker._replace(h=h)
        run.orders = run.orders._replace(longest=h, fraction=1e9 * h)
        run.advance(count)
        assert run.walker.t == pytest.approx(np.ones(paths))
        exact = np.exp(increments[:count].sum(axis=0) / np.sqrt(count))
        errors.append(np.mean(np.abs(run.walker.y[0] / exact - 1)))
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(0.5 if method == "euler" else 1, abs=0.12)


def test_the_unrolled_solver_takes_heuns_step():
    noise = diffrax.ControlTerm(lambda t, y, _: jnp.diag(y + t), lambda *_: jnp.array([0.2, -0.4]))
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.sin(t * y[::-1])), noise)
    y = jnp.array([1.0, 2.0])

    def step(solver):
        return solver.step(terms, 1.0, 1.1, y, None, solver.init(terms, 1.0, 1.1, y, None), False)[
            0
        ]

    stock, unrolled = jax.jit(lambda: (step(diffrax.Heun()), step(solvers.UnrolledHeun())))()
    assert np.array(unrolled) == pytest.approx(np.array(stock), rel=1e-14)


def test_a_users_proportional_noise_is_integrated_in_logarithms():
    assert ensemble(logistic, cells(logistic), 1).equation.all_log
    assert not ensemble(feller, cells(feller), 1).equation.all_log


@pytest.mark.parametrize("of", [feller, seasonal, two_predators], ids=lambda of: of.name)
def test_kernels_lower_for_cuda_without_callbacks(of):
    cell = cells(of, **{name: 0.1 for name in of.params if name in ("sigma1", "sigma2")})
    run = ensemble(of, cell, 2048)
    setup, hidden = run.setup, run.setup.log
    kernels = [
        (partial(walk, run.equation), run.walker, setup, run.orders._replace(offset=setup.origin)),
        (partial(traits.per_capita, of), run.walker.t, setup.initial, hidden, setup.params),
    ]
    for function, *args in kernels:
        leaves, tree = jax.tree.flatten(args)

        def flat(*leaves, function=function, tree=tree):
            return jax.tree.leaves(function(*tree.unflatten(leaves)))

        text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo" in text
        assert "stablehlo.custom_call" not in text
