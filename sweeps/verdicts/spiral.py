"""A slow spiral into a focus, recognised from one lap instead of thousands.

Near a focus, the logarithm of the radius changes in each lap by `a + b r^2 + c r^4`. The focus's
eigenvalue gives `a`, and a lap gives the change and its derivative by the radius. If both ends of
that curve are negative and `c` is small, it is negative throughout: no cycle lies in between.
"""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.system import System
from sweeps.labels import Label, Reason
from sweeps.numerics.lanes import take
from sweeps.verdicts import equilibrium, laps, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.laps import Lap
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.roots import Guess, Root


class Spiral(NamedTuple):
    """An orbit around a focus."""

    index: Any
    root: Root
    radius: Any
    span: Any  # per state
    rate: Any  # of the radius
    growth: Any  # of each population, along the orbit


def judge(system: System, ledger: Ledger, index: np.ndarray, lap: Lap, centre: Guess) -> None:
    """Settle the laps that spiral into the root near their centre."""
    u, missing = roots.newton(system, centre)
    found = np.isfinite(u).all(axis=0)
    if not found.any():
        return
    index, lap, centre, u, missing = take((index, lap, centre, u, missing), found)
    root = roots.examine(system, centre, u, missing)

    lap = lap._replace(weight=np.where(missing, 0, lap.weight))
    outward = np.where(missing, 0, (lap.u - u) / lap.unit)
    section = laps.on_section(lap, outward)
    pushed = (section.carried * laps.split(lap, outward[:, None])[0][:, 0]).sum(axis=1)
    square = laps.dot(lap.weight, outward, outward)
    shrink = 1 + laps.dot(lap.weight, section.gap, outward) / square
    change = np.log(shrink)
    at_focus = change - (laps.dot(lap.weight, pushed, outward) / square / shrink - 1) / 2

    expected = root.leading * lap.period
    allowed = -limits.SPIRAL_FIT * np.minimum(change, expected.real)
    fits = np.abs(at_focus - expected.real) <= allowed
    fits &= np.abs(expected.imag / (2 * np.pi) - 1) <= limits.SPIRAL_PERIOD
    extent, log = lap.report.extent, centre.setup.log
    span = chart.to_states(extent.high, log) - chart.to_states(extent.low, log)
    found = Spiral(index, root, np.sqrt(square), span, change / lap.period, centre.growth)
    settle(ledger, take(found, fits))


def settle(ledger: Ledger, spiral: Spiral) -> None:
    """Settle spirals that fit the amplitude equation: on the focus, or on a cycle close around it.

    Such a cycle is taken from the equation only if it attracts too weakly for laps to find it.
    """
    root, own = spiral.root, spiral.root.leading.real
    misfit = np.abs(spiral.growth - root.growth)
    falling = (root.growth < 0) & (misfit <= -limits.SAME_RATE * root.growth)
    inwards = (spiral.rate < 0) & (~root.lost | falling).all(axis=0)
    reason = np.where(own < 0, Reason.STABLE_ROOT, Reason.MARGINAL)
    equilibrium.settle(ledger, *take((spiral.index, root, reason), inwards & (own <= 0)))

    share, period = np.sqrt(own / (own - spiral.rate)), 2 * np.pi / root.leading.imag
    faint = limits.CLOSED * share * spiral.radius * own * period <= 2 * limits.TIGHTEST_RTOL
    near = (share >= limits.LEAST_SCALING) | (spiral.radius <= limits.SMALL_ORBIT)
    mean, half = (np.where(root.missing, 0, part) for part in (root.u, share * spiral.span / 2))
    cycle = {
        "survives": ~root.missing,
        "state_min": mean - half,
        "state_max": mean + half,
        "state_mean": mean,
        "period": period,
        "peaks": half > 0,
        "growth_rate": root.growth,
    }
    rows = inwards & (own > 0) & faint & near
    verdict = {"attractor": Label.LIMIT_CYCLE, "reason": Reason.MARGINAL, "lyapunov": 0.0}
    ledger.settle(spiral.index[rows], **verdict, **take(cycle, rows))
