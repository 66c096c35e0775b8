"""Divergence like a power of time, which rounding keeps an implicit method from following far.

It counts once it has lasted much longer than any rate that could be told from zero would allow.
"""

import jax.numpy as jnp

from sweeps.backend.stages import Go, Lanes, Move, Stage, move
from sweeps.classify.flows import roots
from sweeps.classify.flows.attractor import with_drift
from sweeps.classify.flows.equilibrium import MIN_TIME_POWER
from sweeps.classify.flows.windows import CellMemory, Criterion, Window, is_present
from sweeps.classify.thresholds import STEADY_RATE
from sweeps.classify.verdicts import verdict
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

STALLED_STEPS = 2**10  # in a window: a few hundred reach any time, unless rounding holds them short
MIN_DECADES = 5.0  # of time at one power, before a cell that is not stalled is checked
# How many time constants of the slowest nonzero rate the growth must last. By the second, an inflow
# is about to be lost in the rounding of what it has filled, which would pass for an equilibrium.
STALLED_LIFETIME, FREE_LIFETIME = 1e3, 1e6


def screen(flow: Flow, inputs: FlowInputs, window: Window) -> tuple[Window, Move]:
    """Check the cells in which a state has grown by the same power in the last two windows."""
    memory, (earlier_power, decades) = window.memory, window.memory.notes["power_law"]
    new_decades = jnp.log10(window.state.t / window.run.t0)
    power = jnp.log10(memory.size / window.previous.size) / new_decades
    grows = (power >= MIN_TIME_POWER) & (jnp.abs(power - earlier_power) <= STEADY_RATE * power)
    grows = (grows & (memory.size >= memory.largest) & ~flow.tallies).any(axis=0)
    decades = jnp.where(grows, decades + new_decades, 0)
    stalled = window.run.num_steps >= STALLED_STEPS
    return window._replace(memory=memory.with_notes(power_law=(power, decades))), move(
        agenda=[(grows & stalled | (decades >= MIN_DECADES), CHECK_LIFETIME)],
        lifetime=jnp.where(stalled, STALLED_LIFETIME, FREE_LIFETIME),
    )


def check_lifetime(
    flow: Flow, inputs: FlowInputs, main_run: Run, memory: CellMemory, lifetime: Lanes
) -> Move:
    u = flow.states(inputs, main_run.state.y)
    linear = flow.linearise(inputs, jnp.where(flow.populations, jnp.maximum(u, NEAR_ZERO), u))
    has_lasted = main_run.state.t * roots.zero_rate(linear, jnp.abs(u) > NEAR_ZERO) >= lifetime
    present = is_present(flow, memory.largest)
    diverged = verdict(present, attractor=Label.DIVERGED, reason=Reason.UNBOUNDED)
    return move((has_lasted, Go.DONE), verdict=with_drift(flow, diverged))


CHECK_LIFETIME = Stage(check_lifetime)
CRITERION = Criterion(
    screen,
    (CHECK_LIFETIME,),
    applies=lambda flow: flow.implicit and not flow.forced,
    first_notes=lambda num_steps, zeros: {"power_law": (zeros, 0 * num_steps)},
)
