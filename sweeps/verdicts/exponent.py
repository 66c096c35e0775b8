"""The largest Lyapunov exponent, and the statistics of the run that measures it."""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import ring
from sweeps.integrate.observers import Extent
from sweeps.integrate.stepper import Lane
from sweeps.integrate.system import System
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.window import Track, across, logarithm, orders, section_at, with_past


class Blocks(NamedTuple):
    """A run cut into equal numbers of steps. Every array has the blocks first."""

    duration: Any
    growth: Any  # of the tangent's logarithm
    highest: Any  # that logarithm's largest value, counted from the start of the run
    sine: Any  # of the angle between the tangent and the flow, at the end
    change: Any  # per state, of its logarithm
    extent: Extent


def measure(system: System, track: Track, rounds: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """Carry a tangent for `rounds` renormalisations a block. Also returns the steps taken."""
    n, log = len(track.size), track.setup.log
    lane = _with_tangent(track)
    section = section_at(track.anchor, track.weight, 0.0)
    tangent = system.changed(tangents=1)
    steps, total, blocks = np.zeros_like(track.index), np.zeros(len(rounds)), []
    for block in range(-1, limits.BLOCKS):  # the first lets the tangent turn, and is dropped
        first, earlier, highest, extents = lane, total, np.full_like(total, -np.inf), []
        for done in range(int(rounds.max())):
            wanted = np.where(done < rounds, limits.RENORMALISE, 0)
            report = tangent.advance(lane, track.setup, section, orders(wanted))
            steps += report.steps
            length = np.sqrt(((track.weight * report.lane.y[n:]) ** 2).sum(axis=0))
            length = np.where(wanted > 0, length, 1)
            lane = _scaled(report.lane, np.where(track.weight > 0, 1 / length, 0))
            total = total + np.where(report.steps == wanted, np.log(length), np.nan)
            highest = np.maximum(highest, total)
            extents.append(report.extent)
        if block >= 0:
            change = logarithm(lane.y[:n], log) - logarithm(first.y[:n], log)
            extent = merged(Extent(*map(np.stack, zip(*extents, strict=True))))
            sine = _sine(tangent, lane, track)
            blocks.append((lane.t - first.t, total - earlier, highest, sine, change, *extent))
    columns = [np.stack(column) for column in zip(*blocks, strict=True)]
    return Blocks._make([*columns[:5], Extent(*columns[5:])]), steps


def merged(extent: Extent) -> Extent:
    """The extent of several runs, which lie along the first axis."""
    low, high, integral, peaks = extent
    return Extent(low.min(axis=0), high.max(axis=0), integral.sum(axis=0), peaks.sum(axis=0))


def rate_and_error(amounts: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An amount per unit of time, and its standard error from the spread among the blocks."""
    count, time = len(durations), durations.sum(axis=0)
    rate = amounts.sum(axis=0) / time
    spread = ((amounts - rate * durations) ** 2).sum(axis=0)
    return rate, np.sqrt(spread * count / (count - 1)) / time


def _sine(system: System, lane: Lane, track: Track) -> np.ndarray:
    n = len(track.weight)
    y, f = with_past(system, lane, track.setup)
    tangent, flow = track.weight * y[:, n:], track.weight * f[:, :n]
    return np.sqrt((across(flow, tangent) ** 2).sum(axis=(0, 1)) / (tangent**2).sum(axis=(0, 1)))


def _with_tangent(track: Track) -> Lane:
    """The lane with a generic tangent, which is zero in the past."""
    lane = track.lane
    direction = np.random.default_rng(0).uniform(0.5, 1.5, (len(lane.y), 1))
    tangent = np.where(track.weight > 0, direction / track.weight, 0)
    past = lane.ring
    if past is not None:
        pieces = ring.coefficients(past)
        past = ring.with_coefficients(past, np.concatenate([pieces, 0 * pieces], axis=2))
    y, f = np.concatenate([lane.y, tangent]), np.concatenate([lane.f, 0 * tangent])
    return lane._replace(y=y, f=f, ring=past)


def _scaled(lane: Lane, factor: np.ndarray) -> Lane:
    """The lane with each entry of its tangent multiplied, in the past too."""
    factor = np.concatenate([np.ones_like(factor), factor])
    past = lane.ring and ring.with_coefficients(lane.ring, ring.coefficients(lane.ring) * factor)
    return lane._replace(y=lane.y * factor, f=lane.f * factor, ring=past)
