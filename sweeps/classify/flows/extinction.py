"""Whether a population that declines now will go on declining, all the way to zero.

A steady decline is no proof. Far above its equilibrium, a population whose births saturate or fall
with crowding dies at a constant rate, as it does near zero under an Allee effect, and yet it stops
in between. So every criterion that calls a population lost first looks at the levels below it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.scales import FAINT, SMALL
from sweeps.dynamics import field
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, Inputs

NEGLIGIBLE = 1e-9  # of its largest size so far: such a population no longer crowds itself
LEVELS = 52  # at which its growth is sampled, which span that range
LEVEL_RATIO = 1.5  # from one to the next: a hump of births is wider
EASING = 0.5  # of its rate: a decline that eases no more at the samples does not stop between them
PHASES = 3  # of an orbit and its forcing at which the levels are sampled


class Decline(NamedTuple):
    """The populations that a criterion takes to be lost, and how it has seen them fall."""

    lost: StateFlags
    rate: PerState  # of their logarithms
    measured_at: PerState  # the states at which that rate holds
    highest: PerState  # the most that the cell's own trajectory, or its history, may still hold
    peak: PerState  # the largest size so far


def is_final_at_rest(flow: Flow, inputs: Inputs, decline: Decline) -> Flags:
    """Whether a decline reaches zero while the other states rest where it was measured."""
    t = jnp.zeros_like(inputs.rtol) + inputs.schedule.rest
    return _never_eases(flow, inputs, decline, t[None], decline.measured_at[None])


def is_final_on_orbit(
    flow: Flow, inputs: Inputs, decline: Decline, low: PerState, high: PerState
) -> Flags:
    """Whether a decline reaches zero while the other states range from `low` to `high`."""
    period = inputs.schedule.period if flow.forced else None
    phases = (jnp.arange(PHASES)[:, None] + 0.5) / PHASES
    times = inputs.schedule.rest + phases * (0 * inputs.rtol if period is None else period)
    others = jnp.stack([decline.measured_at, low, high])
    return _never_eases(flow, inputs, decline, times, others) & _is_unfed(flow, inputs, decline)


def _never_eases(
    flow: Flow, inputs: Inputs, decline: Decline, times: Array, others: Array
) -> Flags:
    """Whether the lost populations grow little faster at any lower level than where measured.

    They are lowered together, beside each of the `others` (samples, states, lanes) at its time.
    """
    # The per-capita rate of a stage that others feed depends on ratios, which are lost when rare.
    rare = jnp.where(flow.log(inputs), FAINT, jnp.maximum(NEGLIGIBLE * decline.peak, FAINT))
    doubtful = decline.lost & (decline.rate < 0) & ~(decline.highest <= rare)
    if not flow.populations.any():
        return ~doubtful.any(axis=0)
    recurring = [event for event in flow.model.events if event.kind != "at"]
    # The growth that a level may add: to the rate, and to the factor of each event.
    allowed = jnp.stack([-EASING * decline.rate, *[SMALL + 0 * decline.rate] * len(recurring)])

    def growth(t: Lanes, u: PerState) -> Array:
        events = (field.after(flow.model, each.change, t, u, inputs.params) for each in recurring)
        return jnp.stack([flow.dynamics.rates(t, u, inputs.params), *events]) / u

    def one_sample(carry: tuple[Array, Flags]) -> tuple[Array, Flags]:
        sample, final = carry

        def one_level(level: Array, carry: tuple[PerState, Array, Array]) -> tuple:
            """Level 0 is the measured one, and the last is a trace."""
            size, measured, fastest = carry
            u = jnp.where(decline.lost, jnp.maximum(size, NEAR_ZERO**2), others[sample])
            here = growth(times[sample], u)
            size = jnp.where(level == LEVELS, FAINT * size, size / LEVEL_RATIO)
            size = jnp.where(level == 0, decline.highest, size)
            return size, jnp.where(level == 0, here, measured), jnp.fmax(fastest, here)

        first = decline.measured_at, 0 * allowed, jnp.full_like(allowed, -jnp.inf)
        _, measured, fastest = lax.fori_loop(0, LEVELS + 2, one_level, first)
        return sample + 1, final & ~(doubtful & (fastest > measured + allowed)).any(axis=(0, 1))

    def is_open(carry: tuple[Array, Flags]) -> Array:
        return (carry[0] < len(others)) & (carry[1] & doubtful.any(axis=0)).any()

    start = jnp.zeros((), int), jnp.ones(doubtful.shape[1], bool)
    return lax.while_loop(is_open, one_sample, start)[1]


def _is_unfed(flow: Flow, inputs: Inputs, decline: Decline) -> Flags | bool:
    """Whether nothing can feed the lost populations once they are gone, or nothing has for long."""
    if inputs.log is None:
        return True
    lost, u = decline.lost, decline.measured_at
    gone = ~(lost & ~inputs.log & (u > 2 * FAINT)).any(axis=0)
    return gone | flow.dynamics.stays_zero(lost | flow.populations & (u == 0), inputs.params)
