"""Tallies, sparsity and timetables, read without integrating."""

import jax.numpy as jnp
import numpy as np

from sweeps import at, every, model, when
from sweeps.dynamics import dependence, structure, timetable
from sweeps.grid import freeze_model
from tests.engine.support import cells


def named(system, mask):
    return {name for name, holds in zip(system.states, mask, strict=True) if holds}


def test_a_tally_is_what_nothing_depends_on_in_that_cell():
    counted = when(lambda t, u, p: u.gauge - 1, lambda t, u, p: {"n": u.n + 1, "bin": u.bin / 2})

    @model(
        states=dict.fromkeys(["x", "waste", "n", "bin", "gauge", "still", "phase"], 1.0),
        params={"decay": 0.0},
        events=[counted],
    )
    def plant(t, u, p):
        return jnp.sin(u.phase) - u.x, u.x - p.decay * u.waste, 0, u.x, u.x, 0, 1

    system = freeze_model(plant)
    is_tally = dependence.tallies(system, cells(system, decay=[0, 0.1]).params)
    assert [named(system, mask) for mask in is_tally.T] == [{"waste", "n"}, {"n"}]
    dynamic = dependence.dynamic_states(system, np.zeros((len(system.states), 1), bool))
    assert named(system, ~dynamic[:, 0]) == {"still"}
    assert named(system, dependence.undeclared_angles(system)) == {"phase"}
    assert named(system, dependence.sparsity(system)[1]) == {"x", "waste"}


def test_an_event_decides_who_keeps_a_logarithm_and_whether_a_cell_is_forced():
    def change(t, u, p):
        return {"x": (1 - p.E) * u.x, "y": u.y + jnp.where(t <= 10, p.stock, 0)}

    @model(
        states={"x": 1, "y": 1},
        params={"E": 0, "stock": 0},
        events=[every(1, change)],
        inputs_end=10,
    )
    def managed(t, u, p):
        return u.x * (1 - u.x), -u.y

    system = freeze_model(managed)
    params = cells(system, E=[0, 0.5, 0], stock=[0, 0, 1]).params
    assert structure.is_forced(system, params).tolist() == [False, True, False]
    assert structure.logarithmic(system, params, False).tolist() == [
        [True] * 3,
        [True, True, False],
    ]


def test_the_input_phase_ends_on_a_multiple_of_the_common_period():
    def nothing(t, u, p):
        return {}

    events = [every("T", nothing), every(0.3, nothing, first=2), at("then", nothing)]
    system = model(states={"x": 1}, params={"T": 0.2, "then": 0}, events=events)(lambda t, u, p: 0)
    params = cells(system, T=[0.2, 0.9], then=[0, 2.8]).params
    np.testing.assert_allclose(timetable.common_period(system, params), [0.6, 0.9])
    np.testing.assert_allclose(timetable.input_phase_end(system, params), [1.8, 3.6])
