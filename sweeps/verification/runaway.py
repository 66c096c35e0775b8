"""Divergence that cannot be followed to the bound, because its steps get ever shorter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.reference.equations import ModelEquations, Problem
from sweeps.reference.orbit import Method
from sweeps.verification.following import EXPLICIT, Follower
from sweeps.verification.objections import OrbitSoFar
from sweeps.verification.programs import call
from sweeps.verification.window import OrbitWindow

LEAST_CLIMB = 1e3  # times its start: a tenth of the engine's, whose longer steps get further
KEPT_RATE = 0.5  # of its rate of growth, which it must keep from one window or level to the next
CLIMB_LEVELS = 256  # up to the bound, so less than twofold apart
CLIMB_POINTS = 512  # of the window, evenly spread in time


def running_away(evidence: OrbitSoFar) -> np.ndarray:
    """The states that have grown far and steadily, and that the model drives on to the bound.

    Every state of the window is enlarged as it has been growing, and the model is evaluated there.
    """
    follower, window, earlier = evidence
    equations, size = follower.equations, _size(window)
    rate = np.nan_to_num(np.log(size / _size(earlier)) / (window.end - earlier.end), neginf=0)
    latest_rate = np.log(window.states[-1] / window.states[0]) / window.duration
    climbs = (rate > 0) & (latest_rate >= KEPT_RATE * rate) & (window.low * window.high > 0)
    climbs &= (size >= LEAST_CLIMB * np.abs(follower.start)) & ~equations.angles
    if equations.model.discrete or not climbs.any():
        return np.zeros_like(climbs)
    rate = np.where(equations.angles, 0, rate)
    times = np.linspace(window.start, window.end, CLIMB_POINTS)
    points, time_left = window.at(times), (np.log(follower.bound / size) / rate)[rate > 0].min()
    for ahead in np.linspace(0, time_left, CLIMB_LEVELS):
        arguments = follower.problem, times, points * np.exp(rate * ahead)
        growth, is_set_back = map(np.asarray, call(_growth, equations, EXPLICIT, *arguments))
        climbs &= (growth >= KEPT_RATE * rate) & ~is_set_back
    return climbs


def described(follower: Follower, climbs: np.ndarray) -> str:
    state = int(climbs.argmax())
    return (
        f"{list(follower.equations.model.states)[state]} grows steadily, to "
        f"{follower.peak[state]:.2g} by t = {follower.t:.6g}, and no larger size would stop it"
    )


def _size(window: OrbitWindow) -> np.ndarray:
    return np.maximum(window.high, -window.low)


def _growth(
    equations: ModelEquations, method: Method, problem: Problem, times: Array, points: Array
) -> tuple[Array, Array]:
    """Each state's mean growth per head at these points, and whether an event would lower it."""
    rates = jax.vmap(equations.rates, (0, 0, None))(times, points, problem)
    is_set_back = jnp.zeros(points.shape[1], bool)
    for event in equations.model.events:
        if event.kind != "at":
            after = jax.vmap(equations.after_event, (None, 0, 0, None))
            is_set_back |= (after(event, times, points, problem) / points < 1).any(axis=0)
    return (rates / points).mean(axis=0), is_set_back
