"""Divergence like a power of time, which rounding keeps an implicit method from following far.

It counts once it has lasted much longer than any rate that could be told from zero would allow.
"""

import jax.numpy as jnp

from sweeps.backend.stages import Go, Lanes, Move, Stage, move
from sweeps.classify.flows import drift, roots
from sweeps.classify.flows.equilibrium import POWERS
from sweeps.classify.flows.windows import Criterion, Track, Window, is_present
from sweeps.classify.scales import STEADY
from sweeps.classify.verdicts import verdict
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

STALLED = 2**10  # steps of a window: a few hundred reach any time, unless rounding holds them short
DECADES = 5.0  # of time at one power, before a cell that is not stalled is tried
# Times the time constant of the slowest rate that is not zero. By the second, an inflow is about
# to be lost in the rounding of what it has filled, which would then pass for an equilibrium.
LASTED, LASTED_FREELY = 1e3, 1e6


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Try the cells in which a state has grown by the same power in the last two windows."""
    track, (earlier, decades) = window.track, window.track.memory["power"]
    span = jnp.log10(window.lane.t / window.run.began)
    power = jnp.log10(track.size / window.before.size) / span
    grows = (power >= POWERS[0]) & (jnp.abs(power - earlier) <= STEADY * power)
    grows = (grows & (track.size >= track.peak) & ~flow.tallies).any(axis=0)
    decades, stalled = jnp.where(grows, decades + span, 0), window.run.now.steps >= STALLED
    return window._replace(track=track.remember(power=(power, decades))), move(
        agenda=[(grows & stalled | (decades >= DECADES), CHECK)],
        needed=jnp.where(stalled, LASTED, LASTED_FREELY),
    )


def check(flow: Flow, inputs: Inputs, main: Run, track: Track, needed: Lanes) -> Move:
    lane, present = main.now.lane, is_present(flow, track.peak)
    u = flow.states(inputs, lane.y)
    linear = flow.linearise(inputs, jnp.where(flow.populations, jnp.maximum(u, NEAR_ZERO), u))
    lasted = lane.t * roots.zero_rate(linear, jnp.abs(u) > NEAR_ZERO) >= needed
    found = verdict(present, attractor=Label.DIVERGED, reason=Reason.UNBOUNDED)
    return move((lasted, Go.DONE), verdict=drift.completed(flow, found))


CHECK = Stage(check)
CRITERION = Criterion(
    look,
    (CHECK,),
    lambda flow: flow.implicit and not flow.forced,
    lambda spent, zeros: {"power": (zeros, 0 * spent)},
)
