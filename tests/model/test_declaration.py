"""Events, angles, arrays and inputs that end, as they are declared and checked before a sweep."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import InputError, at, every, model, proportional, when
from sweeps.grid import freeze, parse_toml, read_grid
from sweeps.model.definition import call_per_state, derivatives


def halve(t, u, p):
    return {"x": u.x / 2}


def frozen(function=lambda t, u, p: -u.x, grid=None, **declared):
    declared = {"states": {"x": 1.0}, "params": {"T": 1.0, "k": 2.0}} | declared
    return freeze(read_grid({"model": model(**declared)(function), **(grid or {})}))


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"events": [every(0, halve)]}, "period of event 1 is 0"),
        ({"events": [every("t", halve)]}, 'names "t", which is not in params. Did you mean "T"'),
        ({"events": [at(1, halve), at(-1, halve)]}, "time of event 2 is -1"),
        ({"events": [at(lambda p: p.T - p.k, halve)]}, "time of event 1 comes to -1"),
        ({"events": [halve]}, "event 1 is <function"),
        ({"events": [at(1, lambda t, u, p: {"y": 0})]}, 'sets "y", which is not a state'),
        ({"events": [at(1, lambda t, u, p: {"k": 0})]}, "cannot change a parameter"),
        ({"events": [at(1, lambda t, u, p: u.x / 2)]}, "Return a dict"),
        ({"events": [at(1, lambda u: {})]}, r"Make it a function of \(t, u, p\)"),
        ({"events": [when(lambda t, u, p: jnp.ones(2), halve)]}, r"condition .* shape \(2,\)"),
        ({"events": [when(lambda t, u, p: u.x > 1, halve)]}, "true or false"),
        ({"events": [when(lambda t, u, p: t - 1, halve)]}, "depends on t.*inputs_end"),
        ({"events": [every(1, halve), every(np.pi, halve)]}, "no common multiple"),
        ({"events": [every(1, lambda t, u, p: {"x": t})]}, "does not repeat"),
        ({"events": [every("T", halve)], "grid": {"grid": {"T": [0, 1]}}}, "T reaches 0"),
        ({"events": [when(lambda t, u, p: u.x, halve)], "noise": proportional("k")}, "`when`"),
        ({"events": [every(1, halve)], "discrete": True}, "discrete=True together with events"),
        ({"angles": ["x"]}, "changes when x gains 2 pi"),
        ({"angles": ["y"]}, 'angles names "y"'),
        ({"inputs_end": 5, "function": lambda t, u, p: jnp.sin(t)}, "said to end at t = 5"),
        ({"inputs_end": 5, "function": lambda t, u, p: (t > 90) * (t < 90.01)}, "at t = 90.0"),
        ({"states": {"x": np.ones(257)}}, "257 entries, and the limit is 256"),
        ({"states": {"x": [[1], [1, 2]]}}, "rows have one length"),
        ({"states": {"x": [1, 1]}, "function": lambda t, u, p: jnp.ones(3)}, r"x of shape \(2,\)"),
        ({"labels": {"kk": "rate"}}, 'labels names "kk"'),
    ],
)
def test_a_bad_declaration_is_named_before_the_sweep(declared, words):
    with pytest.raises(InputError, match=words):
        frozen(**declared)


def test_a_bump_that_has_died_away_has_ended():
    assert frozen(lambda t, u, p: jnp.exp(-((t - 5) ** 2)) - u.x, inputs_end=12).trace_hash


def test_each_part_of_an_event_counts_in_the_hash_and_survives_pickling():
    events = [every(1, halve), every(2, halve), every(1, halve, first=0.5), at(1, halve)]
    events += [every(1, lambda t, u, p: {"x": u.x / 3}), every(lambda p: p.T, halve)]
    grids = [frozen(), *(frozen(events=[event]) for event in events)]
    assert len({grid.trace_hash for grid in grids}) == len(grids)
    sent = pickle.loads(pickle.dumps(grids[-1].model))
    assert call_per_state(sent, sent.events[0].change, 0.0, [3.0], [1.0, 2.0]) == (1.5,)


@model(states={"x": [1, 2], "z": 3}, params={"A": np.eye(2), "d": 1}, signed=["x"])
def linear(t, u, p):
    return p.A @ u.x, -p.d * u.z


def test_any_entry_of_an_array_is_an_axis_or_is_set():
    text = "[grid]\nA[0, 1] = [5, 6]\ninitial.x[1] = [7]\n[params]\nA = [[1, 2], [3, 4]]"
    grid = freeze(read_grid(parse_toml(text, "a.toml") | {"model": linear}, set={"A[1,1]": 9}))
    assert [axis.dim for axis in grid.axes] == ["A[0,1]", "initial_x[1]"]
    assert grid.model.populations == (False, False, True)
    params, initial = (rows[:, 1] for rows in grid.cells(np.arange(2)))
    assert derivatives(grid.model, 0.0, initial, params).tolist() == [1 + 6 * 7, 3 + 9 * 7, -3]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"grid": {"A": [1, 2]}}, r'Name one entry, from "A\[0,0\]" to "A\[1,1\]"'),
        ({"params": {"A[2,0]": 1}}, "Name one entry"),
        ({"params": {"A": [1, 2]}}, r"has the shape \(2, 2\)"),
    ],
)
def test_an_array_is_given_whole_or_by_its_entries(given, words):
    with pytest.raises(InputError, match=words):
        read_grid({"model": linear, **given})
