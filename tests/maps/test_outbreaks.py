"""Oscillations that grow without bound have diverged, and those that are merely huge have not."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.engine.support import kinds, verdicts
from tests.maps.examples import discrete

slow = pytest.mark.slow


@discrete(states={"H": 5, "P": 8}, params={"R": 2, "a": 0.1, "crowding": 0})
def nicholson_bailey(t, u, p):
    hosts, escape = p.R * u.H / (1 + p.crowding * u.H), jnp.exp(-p.a * u.P)
    return hosts * escape, hosts * (1 - escape)


def test_the_oscillations_of_nicholson_and_bailey_grow_without_bound():
    results = verdicts(nicholson_bailey, R=[2, 1.05, 1.5, 3, 10, 100])
    assert {(cell.regime, cell.reason) for cell in results} == {("diverged", "unbounded")}


def test_hosts_with_any_ceiling_do_not_diverge():
    results = verdicts(nicholson_bailey, crowding=10.0 ** -np.array([1.5, 2, 3, 6, 12, 30]))
    assert not {"diverged", "extinction"} & {cell.regime for cell in results}


@slow
def test_aggregated_attacks_bound_the_oscillations_only_if_strong():
    @discrete(states={"H": 5, "P": 8}, params={"k": 1})
    def may(t, u, p):
        escape = (1 + 0.1 * u.P / p.k) ** -p.k
        return 2 * u.H * escape, u.H * (1 - escape)

    assert kinds(verdicts(may, k=[0.5, 2, 10, 1000])) == ["equilibrium"] + ["diverged"] * 3


@slow
def test_a_host_with_two_stages_diverges_too():
    @discrete(states={"larvae": 5, "adults": 3, "P": 8}, params={"survival": 0})
    def staged(t, u, p):
        escape = jnp.exp(-0.1 * u.P)
        return 3 * u.adults, u.larvae * escape + p.survival * u.adults, u.larvae * (1 - escape)

    assert kinds(verdicts(staged, survival=0, larvae=[5, 20, 50])) == ["diverged"] * 3
