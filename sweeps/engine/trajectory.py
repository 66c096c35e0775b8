"""The states of cells without noise at chosen times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweeps.backend.devices import cpu_device
from sweeps.backend.lanes import MIN_LANES, choose, kernel, take
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.cells import Cells, Settings
from sweeps.classify.flows import failures, stiffness, windows
from sweeps.engine import flows
from sweeps.engine.noise import drift_settings
from sweeps.engine.routes import first_states
from sweeps.integrate import chart
from sweeps.integrate.flows import record, ring, solvers, stepper
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.segment import Segment
from sweeps.integrate.flows.stepper import Lane, Tolerance
from sweeps.model import Model

MOST_CELLS = 256  # whose recorded steps are held at once
AT_END = 1e-11  # of a step: an event is located a little past its time
STIFF_EVERY = 2**12  # steps between two looks for stiffness: a trajectory is soon drawn without


class Flight(NamedTuple):
    """Cells on their way."""

    lane: Lane
    peak: PerState
    one_sided: PerState


def trajectory(model: Model, cells: Cells, settings: Settings, times: np.ndarray) -> np.ndarray:
    """The states (times, states, cells), NaN once a cell has failed or used up its steps.

    `times` rise from zero or more, and are (times,) or (times, cells).
    """
    if model.noise is not None:
        settings = drift_settings(settings)
    count, device = cells.initial.shape[-1], cpu_device()
    times = np.broadcast_to(np.asarray(times, float).reshape(len(times), -1), (len(times), count))
    states = np.where(times[:, None] <= 0, first_states(model, cells, device), np.nan)
    with np.errstate(all="ignore"):
        for part in np.array_split(np.arange(count), -(-count // MOST_CELLS)):
            for job in flows.jobs(model, cells, part, settings, device):
                assert isinstance(job.strategy.system, Flow)
                _fly(job.strategy.system, job.rows, job.inputs, times, states)
    return states


def _fly(
    flow: Flow, rows: np.ndarray, inputs: Inputs, times: np.ndarray, states: np.ndarray
) -> None:
    """Step to the last time. A cell that needs another flow starts afresh under it."""
    device, fenced = cpu_device(), flow.method in (solvers.DEFAULT, solvers.STIFF)
    flight, steps = kernel(_begin, flow, lanes=MIN_LANES)(device, inputs), 0
    if flow.has_events:  # some may fire at once
        start = chart.to_states(flight.lane.y, flow.log(inputs))
        states[..., rows] = np.where(times[:, None, rows] <= 0, start, states[..., rows])
    while len(rows):
        before, until = flight.lane, times[-1, rows]
        flight, recording = kernel(_onward, flow, fenced=fenced, lanes=MIN_LANES)(
            device, inputs, flight, until
        )
        _read_off(recording, before.t, flow.log(inputs), rows, times, states)
        lane, steps = flight.lane, steps + record.STEPS
        going = (lane.t < until) & (steps < inputs.limit)
        if lane.triggers is not None:
            going &= lane.triggers.halt == 0
        handed = {}
        if lane.ring is not None:
            full = ring.is_full(lane.ring, flow.capacity)
            handed[failures.LONGER_HISTORY] = (
                going & full & (flow.capacity < ring.CAPACITIES[-1]),
                inputs,
            )
            going &= ~full
        if steps % STIFF_EVERY == 0:
            going &= lane.t > before.t
            if not flow.implicit:
                stiff = going & kernel(_is_stiff, flow, lanes=MIN_LANES)(device, inputs, flight)
                handed[stiffness.IMPLICIT] = (
                    stiff,
                    inputs._replace(limit=inputs.limit // stiffness.IMPLICIT_COST),
                )
                going &= ~stiff
        for which, (cells, given) in handed.items():
            if cells.any():
                _fly(flows.successor(flow, which), rows[cells], take(given, cells), times, states)
        rows, inputs, flight = take((rows, inputs, flight), going)


def _begin(flow: Flow, inputs: Inputs) -> Flight:
    lane = stepper.first_lane(flow, inputs)
    return Flight(lane, jnp.abs(flow.states(inputs, lane.y)), lane.y != 0)


def _onward(
    flow: Flow, inputs: Inputs, flight: Flight, until: Lanes
) -> tuple[Flight, record.Recording]:
    lane = flight.lane
    least = windows.floor_beside(
        flow, inputs, flight.peak, flow.states(inputs, lane.y), flight.one_sided
    )
    lane, recording = record.record(flow, inputs, Tolerance(inputs.rtol, least), lane, until)
    u = flow.states(inputs, recording.piece.start)
    peak = jnp.maximum(flight.peak, jnp.abs(u).max(axis=0))
    return Flight(lane, peak, (u > 0).all(axis=0) | (u < 0).all(axis=0)), recording


def _is_stiff(flow: Flow, inputs: Inputs, flight: Flight) -> Flags:
    lane = flight.lane
    moved = jnp.abs(choose(flow.log(inputs), lane.f, lane.f / flight.peak)) * lane.h
    creeping = stiffness.is_creeping(jnp.nanmax(moved, axis=0), 1.0, inputs.rtol)
    return creeping & stiffness.is_held_short(flow, inputs, lane)


def _read_off(
    recording: record.Recording,
    began: np.ndarray,
    log: chart.Log,
    rows: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
) -> None:
    """Fill in the times that these steps passed."""
    log = np.broadcast_to(log, (states.shape[1], len(rows)))
    for lane, cell in enumerate(rows):
        end, wanted = recording.end[:, lane], times[:, cell]
        first, last = np.searchsorted(wanted, [began[lane], end[-1]], side="right")
        if first < last:
            step = np.searchsorted(end, wanted[first:last])
            fraction = 1 - (end[step] - wanted[first:last]) / recording.h[step, lane]
            piece = Segment(*(part[step, :, lane] for part in recording.piece))
            y = piece.at(fraction[:, None])
            # At the time of an event, the state is the one after it.
            y = np.where(fraction[:, None] >= 1 - AT_END, recording.y[step, :, lane], y)
            states[first:last, :, cell] = chart.to_states(y, log[:, lane])
