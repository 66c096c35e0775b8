"""A slow spiral into a focus, recognised from one revolution instead of thousands.

Near a focus, the logarithm of the radius changes in each revolution by `a + b r^2 + c r^4`: the
amplitude equation of a Hopf point (Landau, 1944; Stuart, 1960). The focus's eigenvalue gives `a`,
and a revolution gives the change and its derivative by the radius. If both ends of that curve are
negative and `c` is small, it is negative throughout: no cycle lies in between.
"""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.classify.flows import equilibrium
from sweeps.classify.flows.monodromy import Revolution
from sweeps.classify.flows.roots import Root
from sweeps.classify.flows.windows import SMALL_ORBIT
from sweeps.classify.thresholds import CLOSED_GAP, SAME_RATE, TIGHTEST_RTOL
from sweeps.classify.verdicts import Verdict, verdict
from sweeps.labels import Label, Reason

MAX_AMPLITUDE_MISFIT = 0.2  # of the decay: `c` must be five times larger to hide a cycle
FOCUS_DETUNING = 0.02  # the relative gap between a spiral's period and its focus's
CYCLE_DETUNING = 0.1  # and between a cycle's period and that of an orbit that leads to it
MIN_EXTRAPOLATION = 0.2  # of a spiral's radius, down to a cycle whose size is still good to a tenth


class Spiral(NamedTuple):
    """An orbit around a focus."""

    fits: Flags  # the amplitude equation
    radius: Lanes
    rate: Lanes  # of the logarithm of the radius
    swing: PerState  # the range of each state
    growth_rate: PerState  # of each population, along the orbit


def spiral_of(revolution: Revolution, swing: PerState, root: Root) -> Spiral:
    """The spiral of which this revolution, with its tangents, is a turn."""
    revolution = revolution._replace(weight=jnp.where(root.missing, 0, revolution.weight))
    dot, period = revolution.dot, revolution.period
    outward = jnp.where(root.missing, 0, (revolution.u - root.u) / revolution.unit)
    columns, _ = revolution.on_section(outward)
    coefficients, _ = revolution.in_basis(outward[:, None])
    image = (columns[:, :-1] * coefficients[:, 0]).sum(axis=1)  # of `outward`, by the linear map
    squared_radius = dot(outward, outward)
    factor = 1 + dot(columns[:, -1], outward) / squared_radius
    change, expected = jnp.log(factor), root.rate * period
    change_at_focus = change - (dot(image, outward) / squared_radius / factor - 1) / 2
    decay = -jnp.minimum(change, expected)
    fits = jnp.abs(change_at_focus - expected) <= MAX_AMPLITUDE_MISFIT * decay
    fits &= detuning(root, period) <= FOCUS_DETUNING
    growth_rate = revolution.log_growth / period
    return Spiral(fits, jnp.sqrt(squared_radius), change / period, swing, growth_rate=growth_rate)


def detuning(root: Root, period: Lanes) -> Lanes:
    return jnp.abs(root.frequency * period / (2 * jnp.pi) - 1)


def judge(spiral: Spiral, root: Root) -> tuple[Flags, Verdict]:
    """Settle a spiral on its focus, or on a cycle close around it.

    Such a cycle is taken from the equation only if it attracts too weakly for shooting to find it.
    """
    invasion = root.invasion_rate
    falls = (invasion < 0) & (jnp.abs(spiral.growth_rate - invasion) <= -SAME_RATE * invasion)
    winds_in = spiral.fits & (spiral.rate < 0) & (~root.lost | falls).all(axis=0)
    reason = jnp.where(root.rate < 0, Reason.STABLE_ROOT, Reason.MARGINAL)

    share, period = jnp.sqrt(root.rate / (root.rate - spiral.rate)), 2 * jnp.pi / root.frequency
    is_too_weak = CLOSED_GAP * share * spiral.radius * root.rate * period <= 2 * TIGHTEST_RTOL
    is_near = (share >= MIN_EXTRAPOLATION) | (spiral.radius <= SMALL_ORBIT)
    mean, amplitude = (jnp.where(root.missing, 0, x) for x in (root.u, share * spiral.swing / 2))
    cycle = verdict(
        ~root.missing,
        attractor=Label.LIMIT_CYCLE,
        reason=Reason.MARGINAL,
        state_min=mean - amplitude,
        state_max=mean + amplitude,
        state_mean=mean,
        period=period,
        peaks=amplitude > 0,
        lyapunov=0.0,
        growth_rate=invasion,
    )
    decided = winds_in & ((root.rate <= 0) | is_too_weak & is_near)
    return decided, choose(root.rate <= 0, equilibrium.verdict_at(root, reason), cycle)
