"""A creep along a slow manifold, as near a transcritical point, followed in a few long strides.

Once every mode but one has died away, the trajectory moves along a curve, and ends at the first
root on it. Implicit Euler steps follow that curve, each well short of where Newton's method would
put a root: pseudo-transient continuation (Kelley and Keyes, 1998). It is a trial, which leaves the
cell's trajectory as it is, and ends if any other mode comes alive.
"""

import jax.numpy as jnp
from jax import lax

from sweeps.backend.stages import Flags, Lanes, Move, Stage, move
from sweeps.classify.flows import equilibrium, roots
from sweeps.classify.flows.equilibrium import Approach
from sweeps.classify.flows.windows import Criterion, Window
from sweeps.classify.thresholds import (
    LINEAR_RANGE,
    MIN_RETURNS,
    NEGLIGIBLE_SHARE,
    ROUNDING,
    SETTLING_STEPS,
)
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate import chart
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.numerics.newton import implicit_step

SPECTRAL_GAP = 0.1  # the slow mode's rate over the next slowest, so that the others keep up
STRIDE = 0.25  # of the mode's time constant, and of each state
STRIDES_PER_SEARCH = 4  # between two searches for a root
MAX_ROOT_SEARCHES = 24  # enough for a state to change by nine orders of magnitude


def screen(flow: Flow, inputs: FlowInputs, window: Window) -> tuple[Window, Move]:
    """Try the cells that have long been almost still. They start from the record `approach`."""
    memory, peaks = window.memory, window.run.extent.peaks
    due = (window.num_steps >= SETTLING_STEPS) & equilibrium.is_slow(flow, inputs, window)
    if peaks is not None:  # unless it is still swinging
        due &= (peaks < MIN_RETURNS).all(axis=0)
    if flow.delayed:  # a stride takes the history to be the present
        scale = jnp.where(flow.populations, window.u, memory.largest)
        is_gone = memory.size <= NEGLIGIBLE_SHARE * memory.largest
        due &= ((window.high - window.low <= STRIDE * scale) | is_gone | flow.tallies).all(axis=0)
    return window, move(agenda=[(due, FOLLOW)], searches=jnp.zeros_like(window.duration))


def follow(flow: Flow, inputs: FlowInputs, approach: Approach, searches: Lanes) -> Move:
    """Take a few strides, and then search for a root from there."""

    def is_striding(carry: tuple[int, Approach, Flags]) -> Flags:
        count, _, on_manifold = carry
        return (count < STRIDES_PER_SEARCH) & on_manifold.any()

    def one_stride(carry: tuple[int, Approach, Flags]) -> tuple[int, Approach, Flags]:
        count, approach, was_on_manifold = carry
        approach, on_manifold = stride(flow, inputs, approach)
        return count + 1, approach, on_manifold & was_on_manifold

    first = 0, approach, searches < MAX_ROOT_SEARCHES
    _, approach, on_manifold = lax.while_loop(is_striding, one_stride, first)
    return move((on_manifold, FIND_ROOT_AHEAD), approach=approach, searches=searches + 1)


def stride(flow: Flow, inputs: FlowInputs, approach: Approach) -> tuple[Approach, Flags]:
    """The next point, and whether there is still a single slow mode on whose curve it lies."""
    guess, unit = approach.guess, approach.guess.scale(flow)
    at = jnp.where(flow.populations, jnp.maximum(guess.u, NEAR_ZERO), guess.u)
    linear = flow.linearise(inputs, at)
    fading = (guess.u <= NEGLIGIBLE_SHARE * guess.largest) & (linear.rate <= 0)
    held = flow.populations & (fading | (guess.largest == 0)) | flow.tallies
    slow, fast = -jnp.sort(-roots.spectrum(flow, inputs, linear, ~held, 2).real, axis=0)[:2]

    # A step as short as the fast modes measures the distance from the manifold.
    shifts = jnp.stack([-fast, jnp.abs(slow) / STRIDE - ROUNDING * fast])
    distance, step = lax.map(
        lambda shift: implicit_step(roots.steady_equations(linear, unit, held, shift)), shifts
    )
    on_manifold = (fast < 0) & ((~held).sum(axis=0) > 1) & (jnp.abs(slow) <= -SPECTRAL_GAP * fast)
    on_manifold &= ((jnp.abs(distance) <= LINEAR_RANGE) & jnp.isfinite(step)).all(axis=0)
    step *= jnp.fmin(1, STRIDE / jnp.abs(step).max(axis=0)) * unit
    u = guess.u + step
    y = jnp.where(held, guess.y, chart.to_chart(u, flow.log(inputs)))
    guess = guess._replace(y=y, u=u, growth_rate=linear.rate / at)
    return Approach.at_point(guess, u, step, encircles=False), on_manifold


def _applies(flow: Flow) -> bool:
    return flow.n > 1 and not (flow.forced or flow.dynamics.surfaces or flow.model.conditions)


FOLLOW = Stage(follow)
FIND_ROOT_AHEAD = equilibrium.root_stage("approach", FOLLOW)
CRITERION = Criterion(screen, (FOLLOW, FIND_ROOT_AHEAD), _applies)
