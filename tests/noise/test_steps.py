"""The random numbers, the solvers' orders and the kernels' lowering."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from models.food_chain import food_chain
from sweeps.cells import Settings
from sweeps.engine import noise
from sweeps.integrate.noise import random_numbers, rounds, solvers
from tests.noise.examples import cells, feller, logistic, signed


@pytest.fixture(autouse=True)
def as_in_the_driver():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@partial(jax.jit, static_argnums=(1, 2, 3))
def drawn(seed, paths, steps, states):
    """Normal and exponential numbers as (steps, states, paths)."""
    key = random_numbers.path_key(jnp.full(paths, seed), jnp.arange(paths))
    pairs = jax.vmap(lambda step: random_numbers.draw(key, jnp.full(paths, step), states))
    return [each.reshape(steps, states, paths) for each in pairs(jnp.arange(0.0, steps, 2))]


def ensemble(of, cell, paths, method=None):
    equation, _, setup = next(noise.setups(of, cell, Settings(method)))
    return noise.PathSampler(equation, setup, paths)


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


def test_the_tails_are_normal():
    levels, beyond = np.array([-5, -4.5, -4, -3, 3, 4, 4.5, 5]), 0
    for seed in range(16):
        normal = np.array(drawn(seed, 1024, 1024, 2)[0])
        far = normal[np.abs(normal) > 3]
        beyond += (far[:, None] / levels > 1).sum(axis=0)
    expected = 16 * normal.size * stats.norm.sf(np.abs(levels))
    assert (np.abs(beyond - expected) < 3 * np.sqrt(expected)).all()
    assert beyond.all()


def test_even_the_rarest_bits_give_box_and_mullers_numbers():
    rng = np.random.default_rng(0)
    radial, angular = 2 ** np.arange(44, dtype=np.uint64) - 1, rng.integers(2**20, size=44)
    bits = radial << 20 | angular.astype(np.uint64)
    exponential, angle = -np.log((radial + 0.5) / 2**44), 2 * np.pi * (angular + 0.5) / 2**20
    true = -np.sqrt(2 * exponential) * np.array([np.cos(angle), -np.sin(angle)])
    assert np.array(jax.jit(random_numbers.normals)(bits[None]))[:, 0] == pytest.approx(
        true, abs=1e-5
    )
    assert np.array(jax.jit(random_numbers.exponentials)(bits)) == pytest.approx(
        exponential, rel=1e-6
    )


def test_rare_populations_are_raised_in_their_order():
    run = ensemble(food_chain, cells(food_chain, sigma1=0.1), 3)
    y = np.array([[0, -1000, -1005], [-500, -200, -3000], [-900, -900, -170]], float).T
    shown = y + rounds.raise_rare(run.equation, run.setup, jnp.array(y)).offset
    assert shown.T.tolist() == [[0, -180, -185], [-220, -180, -260], [-210, -210, -170]]


@pytest.mark.parametrize("method", list(solvers.sde_solvers()))
def test_every_solver_converges_to_itos_solution_at_its_order(method):
    paths, counts, errors = 128, np.array([16, 64, 256]), []
    increments = np.array(drawn(0, paths, counts[-1], 1)[0])[:, 0]
    for count in counts:
        run = ensemble(signed, cells(signed, [1], a=0.5, s=0, m=1), paths, method)
        h = np.full(paths, 1 / count)
        run.paths = run.paths._replace(allowed_dt=h)
        run.setup = run.setup._replace(dt_max=h, step_scale=1e11 * h)
        run.advance(count)
        assert run.paths.t == pytest.approx(np.ones(paths))
        exact = np.exp(increments[:count].sum(axis=0) / np.sqrt(count))
        errors.append(np.mean(np.abs(run.paths.y[0] / exact - 1)))
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(0.5 if method == "euler" else 1, abs=0.12)


def test_the_unrolled_solver_takes_heuns_step():
    noise = diffrax.ControlTerm(lambda t, y, _: jnp.diag(y + t), lambda *_: jnp.array([0.2, -0.4]))
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.sin(t * y[::-1])), noise)
    y = jnp.array([1.0, 2.0])

    def field(share, y, _):
        return jnp.sin((1 + 0.1 * share) * y[::-1]), y + 1 + 0.1 * share

    def both():
        heun, dw = diffrax.Heun(), jnp.array([0.2, -0.4])
        stock = heun.step(terms, 1.0, 1.1, y, None, heun.init(terms, 1.0, 1.1, y, None), False)[0]
        return stock, solvers.step("heun", field, y, field(0, y, None), 0.1, dw, None)

    stock, unrolled = jax.jit(both)()
    assert np.array(unrolled) == pytest.approx(np.array(stock), rel=1e-14)


def test_a_users_proportional_noise_is_integrated_in_logarithms():
    assert ensemble(logistic, cells(logistic), 1).equation.all_log
    assert not ensemble(feller, cells(feller), 1).equation.all_log
