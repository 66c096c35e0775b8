"""The states of cells without noise at chosen times."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.devices import cpu_device
from sweeps.engine import routes
from sweeps.engine.paths import drift_settings
from sweeps.integrate import chart, record, ring, solvers
from sweeps.integrate.segment import Segment
from sweeps.integrate.stepper import Lane, Setup
from sweeps.integrate.system import System
from sweeps.model import Model
from sweeps.numerics.lanes import take
from sweeps.verdicts import stiffness, window
from sweeps.verdicts import thresholds as limits

MOST_CELLS = 256  # whose recorded steps are held at once
STIFF_EVERY = 2**12  # steps between two looks for stiffness


class Flight(NamedTuple):
    """Cells on their way."""

    index: Any
    lane: Lane
    setup: Setup
    peak: Any
    left: Any  # steps


def trajectory(model: Model, cells: Cells, settings: Settings, times: np.ndarray) -> np.ndarray:
    """The states (times, states, cells), NaN once a cell has failed or used up its steps.

    `times` rise from zero or more, and are (times,) or (times, cells).
    """
    if model.noise is not None:
        settings = drift_settings(settings)
    n, count = cells.initial.shape
    times = np.broadcast_to(np.asarray(times, float).reshape(len(times), -1), (len(times), count))
    states = np.full((len(times), n, count), np.nan)
    with np.errstate(all="ignore"), jax.enable_x64(True):
        for part in np.array_split(np.arange(count), -(-count // MOST_CELLS)):
            for system, index, lane, setup in routes.routes(
                model, cells, part, settings, cpu_device()
            ):
                start = chart.to_states(lane.y, setup.log)
                states[..., index] = np.where(times[:, None, index] <= 0, start, np.nan)
                left = np.full(len(index), settings.max_steps)
                _fly(system, Flight(index, lane, setup, np.abs(start), left), times, states)
    return states


def _fly(system: System, flight: Flight, times: np.ndarray, states: np.ndarray) -> None:
    """Step to the last time, handing on the cells that need another strategy."""
    steps = 0
    while len(flight.index):
        before, setup = flight.lane, flight.setup
        recording = system.record(before, setup, times[-1, flight.index])
        _read_off(recording, flight, times, states)
        lane, steps = recording.lane, steps + record.STEPS
        size = np.abs(chart.to_states(lane.y, setup.log))
        peak = np.maximum(flight.peak, size)
        setup = setup._replace(floor=window.floor(system, peak))
        flight = Flight(flight.index, lane, setup, peak, flight.left - record.STEPS)
        going = (lane.t < times[-1, flight.index]) & (flight.left > 0)

        if lane.ring is not None:
            full = going & ring.is_full(lane.ring, system.stepper.capacity)
            if full.any() and (larger := routes.with_longer_history(system)):
                for part in routes.groups(larger, np.flatnonzero(full)):
                    _fly(larger, _with_ring(take(flight, part), larger), times, states)
            going &= ~full
        if steps % STIFF_EVERY == 0:
            going &= lane.t > before.t
            if steps >= limits.STIFF_AFTER and not system.implicit:
                weight = np.where(setup.log, 1, 1 / np.maximum(peak, limits.TRACE))
                stiff = going & stiffness.is_stiff(system, lane, setup, weight, np.ones(len(going)))
                own = take(flight._replace(left=flight.left // limits.IMPLICIT_COST), stiff)
                _fly(system.changed(method=solvers.STIFF), own, times, states)
                going &= ~stiff
        flight = take(flight, going)


def _with_ring(flight: Flight, system: System) -> Flight:
    past = flight.lane.ring and ring.enlarged(flight.lane.ring, system.stepper.capacity)
    return flight._replace(lane=flight.lane._replace(ring=past))


def _read_off(
    recording: record.Recording, flight: Flight, times: np.ndarray, states: np.ndarray
) -> None:
    """Fill in the times that these steps passed."""
    for lane, cell in enumerate(flight.index):
        end, wanted = recording.end[:, lane], times[:, cell]
        first, last = np.searchsorted(wanted, [flight.lane.t[lane], end[-1]], side="right")
        if first < last:
            step = np.searchsorted(end, wanted[first:last])
            fraction = 1 - (end[step] - wanted[first:last]) / recording.h[step, lane]
            piece = Segment(*(part[step, :, lane] for part in recording.piece))
            log = flight.setup.log[:, lane]
            states[first:last, :, cell] = chart.to_states(piece.at(fraction[:, None]), log)
