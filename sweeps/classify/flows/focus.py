"""A slow spiral into a focus, recognised from one lap instead of thousands.

Near a focus, the logarithm of the radius changes in each lap by `a + b r^2 + c r^4`: the amplitude
equation of a Hopf point (Landau, 1944; Stuart, 1960). The focus's eigenvalue gives `a`, and a lap
gives the change and its derivative by the radius. If both ends of that curve are negative and `c`
is small, it is negative throughout: no cycle lies in between.
"""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.classify.flows import equilibrium, monodromy
from sweeps.classify.flows.monodromy import Lap
from sweeps.classify.flows.roots import Root
from sweeps.classify.flows.windows import SMALL_ORBIT
from sweeps.classify.scales import CLOSED, SAME_RATE, TIGHTEST_RTOL
from sweeps.classify.verdicts import Verdict, verdict
from sweeps.labels import Label, Reason

MISFIT = 0.2  # of the decay: `c` must be five times larger to hide a cycle
IN_TUNE = 0.02  # the relative gap between a spiral's period and its focus's
DETUNED = 0.1  # and between a cycle's period and that of an orbit that leads to it
LEAST_SCALING = 0.2  # of a lap, down to a cycle whose size is then still good to a tenth


class Spiral(NamedTuple):
    """An orbit around a focus."""

    fits: Flags  # the amplitude equation
    radius: Lanes
    rate: Lanes  # of the radius
    swing: PerState
    growth: PerState  # of each population, along the orbit


def from_lap(lap: Lap, swing: PerState, root: Root) -> Spiral:
    """The spiral of which this lap, with its tangents, is a turn."""
    lap = lap._replace(weight=jnp.where(root.missing, 0, lap.weight))
    outward = jnp.where(root.missing, 0, (lap.u - root.u) / lap.unit)
    moves = monodromy.on_section(lap, outward)[0]
    pushed = (moves[:, :-1] * monodromy.split(lap, outward[:, None])[0][:, 0]).sum(axis=1)
    square = lap.dot(outward, outward)
    shrink = 1 + lap.dot(moves[:, -1], outward) / square
    change, expected = jnp.log(shrink), root.rate * lap.period
    at_focus = change - (lap.dot(pushed, outward) / square / shrink - 1) / 2
    fits = jnp.abs(at_focus - expected) <= -MISFIT * jnp.minimum(change, expected)
    fits &= jnp.abs(root.frequency * lap.period / (2 * jnp.pi) - 1) <= IN_TUNE
    return Spiral(fits, jnp.sqrt(square), change / lap.period, swing, lap.growth / lap.period)


def judge(spiral: Spiral, root: Root) -> tuple[Flags, Verdict]:
    """Settle a spiral on its focus, or on a cycle close around it.

    Such a cycle is taken from the equation only if it attracts too weakly for laps to find it.
    """
    falling = (root.growth < 0) & (jnp.abs(spiral.growth - root.growth) <= -SAME_RATE * root.growth)
    inwards = spiral.fits & (spiral.rate < 0) & (~root.lost | falling).all(axis=0)
    at_rest = equilibrium.at_root(
        root, jnp.where(root.rate < 0, Reason.STABLE_ROOT, Reason.MARGINAL)
    )

    share, period = jnp.sqrt(root.rate / (root.rate - spiral.rate)), 2 * jnp.pi / root.frequency
    faint = CLOSED * share * spiral.radius * root.rate * period <= 2 * TIGHTEST_RTOL
    near = (share >= LEAST_SCALING) | (spiral.radius <= SMALL_ORBIT)
    mean, half = (jnp.where(root.missing, 0, part) for part in (root.u, share * spiral.swing / 2))
    cycle = verdict(
        ~root.missing,
        attractor=Label.LIMIT_CYCLE,
        reason=Reason.MARGINAL,
        state_min=mean - half,
        state_max=mean + half,
        state_mean=mean,
        period=period,
        peaks=half > 0,
        lyapunov=0.0,
        growth_rate=root.growth,
    )
    return inwards & ((root.rate <= 0) | faint & near), choose(root.rate <= 0, at_rest, cycle)
