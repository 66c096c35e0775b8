"""One lap of an orbit with its tangent vectors: the return map and its derivative.

Offsets are relative: to a population's size at the start of the lap, and to a signed state's
scale. So a population on its way out is a fixed point at an offset of -1, like any other.
"""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.advance import Report
from sweeps.integrate.stepper import Lane, Setup
from sweeps.integrate.system import System
from sweeps.verdicts.window import orders, section_at

GRAZING = 0.05  # the least sine of the angle at which an orbit may cross a radial section


class Start(NamedTuple):
    """Where a lap begins."""

    t: Any
    h: Any
    y: Any
    heading: Any  # roughly the derivative there
    setup: Setup
    scale: Any  # of the signed states
    weight: Any
    present: Any  # per state: it is not an absent population
    near: Any
    steps: Any  # that it may take


class Lap(NamedTuple):
    """A lap, in relative offsets. Its tangents start along all states but the fastest."""

    report: Report
    period: Any
    u: Any  # the states at its start
    unit: Any  # of the offsets
    weight: Any  # of the offsets
    growth: Any  # of each population's logarithm
    gap: Any  # from its start to its end
    basis: Any  # (states, tangents, cells): the tangents at its start
    carried: Any  # and at its end
    first_velocity: Any
    last_velocity: Any


class ReturnMap(NamedTuple):
    """A lap's return map on one section, to first order in the tangents' coefficients."""

    gap: Any
    carried: Any
    delay: Any  # (tangents + 1, cells): the change in period from each tangent, and from the gap


def run(system: System, start: Start) -> Lap:
    """Follow each orbit to its first near return."""
    n, cells = start.y.shape
    log, forced = start.setup.log, system.stepper.forced
    u = chart.to_states(start.y, log)
    unit = np.where(system.populations, u, start.scale)
    step = np.where(log | ~start.present, 1, unit)  # one unit, in coordinates

    fastest = n if forced else np.argmax(np.abs(start.weight * start.heading), axis=0)
    others = np.arange(n - (not forced))[:, None] + np.zeros(cells, int)
    basis = (np.arange(n)[:, None, None] == others + (others >= fastest)).astype(float)
    tangents = (basis * (step * start.present)[:, None]).reshape(-1, cells)
    y = np.concatenate([start.y, tangents])
    report = system.changed(tangents=len(others)).advance(
        Lane(start.t, start.h, y, y, None),
        start.setup,
        section_at((start.t, start.y), start.weight, start.near),
        orders(start.steps, stop_on_return=True),
    )
    end, change = report.lane.y[:n], report.lane.y[:n] - start.y
    growth = np.where(start.present, np.where(log, change, np.log(end / start.y)), 0)
    gap = np.where(log, np.expm1(growth), change / step) * start.present
    stretch = np.where(log, gap + 1, 1 / step) * start.present
    return Lap(
        report=report._replace(lane=report.lane._replace(y=end, f=report.lane.f[:n])),
        period=report.lane.t - start.t,
        u=u,
        unit=unit,
        weight=start.weight * step,
        growth=growth,
        gap=gap,
        basis=basis,
        carried=report.lane.y[n:].reshape(basis.shape) * stretch[:, None],
        first_velocity=report.first_f / step,
        last_velocity=report.lane.f[:n] * stretch,
    )


def dot(weight: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (weight**2 * a * b).sum(axis=0)


def is_autonomous(lap: Lap) -> bool:
    return lap.basis.shape[1] < len(lap.u)


def on_section(lap: Lap, outward: np.ndarray) -> ReturnMap:
    """The map on a section that holds the direction `outward`, from the orbit's centre.

    Small orbits around that centre all cross such a section, so Newton can move among them.
    """
    if not is_autonomous(lap):
        return ReturnMap(lap.gap, lap.carried, np.zeros((len(lap.u) + 1, len(lap.period))))
    w, f = lap.weight, lap.first_velocity
    across = f - outward * dot(w, f, outward) / dot(w, outward, outward)
    normal = w**2 * np.where(dot(w, across, across) >= GRAZING**2 * dot(w, f, f), across, f)
    moves = np.concatenate([lap.carried, lap.gap[:, None]], axis=1)
    delay = -(normal[:, None] * moves).sum(axis=0) / (normal * lap.last_velocity).sum(axis=0)
    moves += lap.last_velocity[:, None] * delay
    return ReturnMap(moves[:, -1], moves[:, :-1], delay)


def split(lap: Lap, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (states, k, cells) as coefficients of the tangents, and a time along the orbit."""
    if not is_autonomous(lap):
        return offsets, np.zeros(offsets.shape[1:])
    fastest = 1 - lap.basis.sum(axis=1)
    time = (fastest[:, None] * offsets).sum(axis=0) / (fastest * lap.first_velocity).sum(axis=0)
    rest = offsets - lap.first_velocity[:, None] * time
    return np.einsum("ijc,ikc->jkc", lap.basis, rest), time
