"""A creep along a slow manifold, as near a transcritical point, followed in a few long strides.

Once every mode but one has died away, the trajectory moves along a curve, and ends at the first
root on it. Implicit Euler steps follow that curve, each well short of where Newton would put a
root: pseudo-transient continuation (Kelley and Keyes, 1998). It is a trial on the side, which ends
if any other mode comes alive.
"""

import jax.numpy as jnp
from jax import lax

from sweeps.backend.stages import Flags, Lanes, Move, Stage, move
from sweeps.classify.flows import equilibrium, roots
from sweeps.classify.flows.equilibrium import Approach
from sweeps.classify.flows.extinction import NEGLIGIBLE
from sweeps.classify.flows.windows import Criterion, Window
from sweeps.classify.scales import LEAST_LAPS, SMALL
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate import chart
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.numerics.newton import implicit_step

FIRST_TRIAL = 2**8  # steps, by which a root that attracts at an ordinary rate has been found
SLOW_MODE = 0.1  # its rate, as a share of the next slowest: the others keep up with it
STRIDE = 0.25  # of the mode's time constant, and of each state
STRIDES = 4  # between two looks for a root
MOST_LOOKS = 24  # enough for a state to change by nine orders of magnitude


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Try the cells that have long been almost still. They start from the record `approach`."""
    due = (window.spent >= FIRST_TRIAL) & equilibrium.is_slow(flow, inputs, window)
    if (peaks := window.run.now.extent.peaks) is not None:  # it is still swinging
        due &= (peaks < LEAST_LAPS).all(axis=0)
    if flow.delayed:  # a stride takes the history to be the present
        track = window.track
        still = window.high - window.low <= STRIDE * jnp.where(
            flow.populations, window.u, track.peak
        )
        due &= (still | (track.size <= NEGLIGIBLE * track.peak) | flow.tallies).all(axis=0)
    return window, move(agenda=[(due, STRIDE_ON)], looks=jnp.zeros_like(window.duration))


def stride_on(flow: Flow, inputs: Inputs, approach: Approach, looks: Lanes) -> Move:
    def once(carry: tuple[int, Approach, Flags]) -> tuple[int, Approach, Flags]:
        moved, going = stride(flow, inputs, carry[1])
        return carry[0] + 1, moved, going & carry[2]

    first = 0, approach, looks < MOST_LOOKS
    _, approach, going = lax.while_loop(lambda c: (c[0] < STRIDES) & c[2].any(), once, first)
    return move((going, SEEK), approach=approach, looks=looks + 1)


def stride(flow: Flow, inputs: Inputs, approach: Approach) -> tuple[Approach, Flags]:
    """The next point, and whether there is still a single slow mode on whose curve it lies."""
    guess, unit = approach.guess, approach.guess.scale(flow)
    at = jnp.where(flow.populations, jnp.maximum(guess.u, NEAR_ZERO), guess.u)
    linear = flow.linearise(inputs, at)
    fading = (guess.u <= NEGLIGIBLE * guess.peak) & (linear.rate <= 0)
    gone = flow.populations & (fading | (guess.peak == 0)) | flow.tallies
    slow, fast = -jnp.sort(-roots.spectrum(flow, inputs, linear, ~gone, 2).real, axis=0)[:2]

    shifts = jnp.stack([-fast, jnp.abs(slow) / STRIDE - roots.ZERO_RATE * fast])
    off, step = lax.map(
        lambda shift: implicit_step(roots.equations(linear, unit, gone, shift)), shifts
    )
    going = (fast < 0) & ((~gone).sum(axis=0) > 1) & (jnp.abs(slow) <= -SLOW_MODE * fast)
    going &= (jnp.abs(off) <= SMALL).all(axis=0) & jnp.isfinite(step).all(axis=0)
    step *= jnp.fmin(1, STRIDE / jnp.abs(step).max(axis=0)) * unit
    u = guess.u + step
    y = jnp.where(gone, guess.y, chart.to_chart(u, flow.log(inputs)))
    return equilibrium.passing(
        guess._replace(y=y, u=u, growth=linear.rate / at), u, step, False
    ), going


STRIDE_ON = Stage(stride_on)
SEEK = equilibrium.seeking("approach", STRIDE_ON)
CRITERION = Criterion(
    look,
    (STRIDE_ON, SEEK),
    lambda flow: (
        flow.n > 1 and not (flow.forced or flow.dynamics.surfaces or flow.model.conditions)
    ),
)
