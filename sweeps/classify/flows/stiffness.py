"""Stiff cells: their steps are held short by stability, not by accuracy.

Such a cell is handed on to an implicit method (Hairer and Wanner, section IV.2).
"""

import jax.numpy as jnp

from sweeps.backend.stages import Flags, Go, Lanes, Move, Stage, move
from sweeps.classify.flows import drift
from sweeps.classify.flows.windows import Criterion, Window
from sweeps.classify.verdicts import verdict
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Lane
from sweeps.labels import Label
from sweeps.numerics.spectrum import eigenvalues

FIRST_LOOK = 2**8  # steps, within which a root that attracts at an ordinary rate has been found
LATE = 2**13  # steps, from which a cell that only creeps at times is worth handing on too
CREEPING = 2e-3  # of a state, or of the window's reach, per step: a hundredth of the usual
IMPATIENT = 10.0  # times that, as the steps add up: an implicit method still saves half the work
EVEN = 2.0  # the factor by which a window's last speed may differ from its mean
STIFF_STEP = 1.0  # times the fastest rate of decay; accuracy would allow a third of that
IMPLICIT_COST = 4  # an implicit step counts as so many against the limit

IMPLICIT = 1  # the successor


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Try the cells that hardly move in a step, and have gone straight on at that pace."""
    lane, run = window.lane, window.run
    moved = jnp.sqrt(window.section(0.0).squared_distance(lane.f * lane.h))
    reach, steps = window.track.reach, run.now.steps
    way = steps * jnp.sqrt(run.section.squared_distance(lane.f * lane.h))  # weighed as the reach
    patience = jnp.clip(window.spent / FIRST_LOOK, 1, IMPATIENT)
    due = (moved <= CREEPING * patience) & (way <= EVEN * reach) & (reach <= EVEN * way)
    due &= not flow.delayed  # a delay may hold the steps as short under any solver
    due |= (moved <= NOISE * run.tolerance.rtol) & (reach <= NOISE * run.tolerance.rtol * steps)
    due |= is_creeping(moved, reach, run.tolerance.rtol) & (window.spent >= LATE)
    return window, move(agenda=[(due & (window.spent >= FIRST_LOOK), CHECK)])


def is_creeping(moved: Lanes, reach: Lanes | float, rtol: Lanes) -> Flags:
    """Whether a step moves so little that a longer one would be accurate enough."""
    return moved <= jnp.maximum(CREEPING * reach, NOISE * rtol)


def is_held_short(flow: Flow, inputs: Inputs, lane: Lane) -> Flags:
    """Whether a decaying mode changes much within one step."""
    log, u = flow.log(inputs), flow.states(inputs, lane.y)
    u = jnp.where(log, jnp.maximum(u, NEAR_ZERO), u)
    linear = flow.linearise(inputs, u)
    # A steady decline costs nothing in logarithms.
    values = eigenvalues(
        linear.now - jnp.eye(flow.n)[..., None] * jnp.where(log, linear.rate / u, 0)
    )
    return lane.h * jnp.where(values.real < 0, jnp.abs(values), 0).max(axis=0) > STIFF_STEP


def check(flow: Flow, inputs: Inputs, main: Run) -> Move:
    handed = verdict(main.first_f == 0, attractor=Label.MISSING, reason=IMPLICIT)
    return move(
        (is_held_short(flow, inputs, main.now.lane), Go.DONE), verdict=drift.completed(flow, handed)
    )


CHECK = Stage(check)
CRITERION = Criterion(look, (CHECK,), lambda flow: not flow.implicit, in_prelude=True)
