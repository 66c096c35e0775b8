"""A slow spiral into a focus, recognised from one lap instead of thousands.

Near a focus, the logarithm of the radius changes in each lap by `a + b r^2 + c r^4`. The focus's
eigenvalue gives `a`, and a lap gives the change and its derivative by the radius. If both ends of
that curve are negative and `c` is small, it is negative throughout: no cycle lies in between.
"""

import numpy as np

from sweeps.labels import Reason
from sweeps.stepping.lanes import take
from sweeps.stepping.system import System
from sweeps.verdicts import equilibrium, laps, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.laps import Lap
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.roots import Guess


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
    spirals = (change < 0) & (root.leading.real <= 0)
    spirals &= np.abs(at_focus - expected.real) <= allowed
    spirals &= np.abs(expected.imag / (2 * np.pi) - 1) <= limits.SPIRAL_PERIOD
    misfit = np.abs(lap.growth / lap.period - root.growth)
    falling = (root.growth < 0) & (misfit <= -limits.SAME_RATE * root.growth)
    spirals &= (~root.lost | falling).all(axis=0)
    reason = np.where(root.leading.real < 0, Reason.STABLE_ROOT, Reason.MARGINAL)
    equilibrium.settle(ledger, *take((index, root, reason), spirals))
