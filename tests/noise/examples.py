"""Noisy models with known answers. Tests share them, since each costs a compilation."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from sweeps import model, proportional
from sweeps.cells import Cells, Settings
from sweeps.engine.classify import classify

PAPERS = json.loads((Path(__file__).parents[1] / "data" / "papers.json").read_text())


@model(
    states={"x": 0.5},
    params={"r": 1, "K": 1, "theta": 1, "allee": 0, "s": 1},
    noise=lambda t, u, p: p.s * u.x,
)
def logistic(t, u, p):
    x = u.x / p.K
    return p.r * u.x * (1 - x**p.theta) * jnp.where(p.allee > 0, x - p.allee, 1)


@model(
    states={"x": 0.1},
    params={"a": 0, "r": -1, "s": 1, "added": 0},
    noise=lambda t, u, p: p.s * jnp.sqrt(u.x) + p.added,
)
def feller(t, u, p):
    return p.a + p.r * u.x


@model(
    states={"x": 0},
    params={"a": -1, "cubic": 0, "s": 1, "m": 0},
    signed=True,
    noise=lambda t, u, p: p.s + p.m * u.x,
)
def signed(t, u, p):
    return p.a * u.x - p.cubic * u.x**3


@model(
    states={"x": 0.5, "y": 0.5},
    params={"r": 1, "xx": -1, "xy": -2, "q": 1, "yx": -2, "yy": -1, "s": 0.2},
    noise=proportional("s", "s"),
)
def pair(t, u, p):
    return u.x * (p.r + p.xx * u.x + p.xy * u.y), u.y * (p.q + p.yx * u.x + p.yy * u.y)


@model(
    states={"x": 0},
    params={"tau": 1, "b": 0, "s": 1, "slope": 0},
    signed=True,
    delays=("tau",),
    history=lambda t, u, p: u.x + p.slope * t,
    noise=lambda t, u, p: p.s,
)
def lagging(t, u, p, past):
    return -past.tau.x - p.b * u.x


@model(
    states={"x": 0.5},
    params={"r": 1, "a": 0.8, "T": 5, "tau": 0.5, "s": 0.3},
    delays=("tau",),
    forcing_period="T",
    noise=proportional("s"),
)
def seasonal(t, u, p, past):
    return u.x * (p.r + p.a * jnp.sin(2 * jnp.pi * t / p.T) - past.tau.x)


def cells(of, initial=None, /, **params):
    """Cells with these values, each a number or one per cell; `initial` has a row per state."""
    start = list(of.states.values()) if initial is None else initial
    rows = np.array(np.broadcast_arrays(*(of.params | params).values(), *start, [0]), float)
    return Cells(rows[: len(of.params)], rows[len(of.params) : -1])


def verdict(of, initial=None, /, settings=None, **params):
    return classify(of, cells(of, initial, **params), settings or Settings())


def entries(check):
    return [entry for entry in PAPERS if entry["check"] == check]


def cells_of(of, chosen):
    """One cell per entry of papers.json."""
    params = [[entry["params"][name] for name in of.params] for entry in chosen]
    starts = [entry["initial_state"] for entry in chosen]
    return Cells(np.array(params, float).T, np.array(starts, float).T)
