"""Cells without noise: which flow integrates each, and where it goes if that will not do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sweeps.backend.devices import Device, cpu_device
from sweeps.backend.lanes import kernel, kinds, take
from sweeps.cells import Cells, Settings
from sweeps.classify.flows import stiffness
from sweeps.classify.flows.strategy import strategy
from sweeps.dynamics import conservation, dependence, invariant_sets, structure, timetable
from sweeps.dynamics.field import Dynamics
from sweeps.engine.driver import Job
from sweeps.engine.routes import alike, table_rows
from sweeps.errors import InputError
from sweeps.integrate.flows import ring, solvers
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.model import Model
from sweeps.model.definition import param_rows
from sweeps.numerics.spectrum import spectral_radius

LONGEST_STABLE_STEP = 3.5  # of an explicit solver, times the fastest rate


def jobs(
    model: Model, cells: Cells, rows: np.ndarray, settings: Settings, device: Device
) -> Iterator[Job]:
    """The cells at `rows`, by flow. A cell pays for no delay or forcing that is off."""
    method = solvers.ode_method(settings.method)
    for group in alike(model, cells, rows, device):
        own, count = take(cells, group.rows), len(group.rows)
        log = structure.logarithmic(model, own.params, group.delayed)
        limits = np.full(count, settings.rtol), np.full(count, settings.max_steps)
        inputs = Inputs._make([*own, *limits, log, group.schedule, group.history_stops, None])
        tallies = dependence.tallies(model, own.params)
        # With nothing else to label, an autonomous tally is a state like any other.
        tallies &= group.forced | dependence.other_movers(model, tallies).any(axis=0)
        capacity = group.delayed * ring.CAPACITIES[0]
        sets, numbers = invariant_sets.by_cell(model, own, tallies)
        traits = np.vstack([log.all(axis=0), numbers, tallies])
        for (all_log, number, *counted), same in kinds(traits):
            own_tallies = tuple(np.flatnonzero(counted).tolist())
            flow = Flow(
                model, method, capacity, group.forced, bool(all_log), own_tallies, sets[number]
            )
            known = all_log or not any(model.populations)
            given = inputs._replace(log=None) if known else inputs
            if flow.shoots and len(
                laws := conservation.lasting_laws(model, own.params, list(own_tallies))
            ):
                given = given._replace(laws=cast(Any, np.repeat(laws[..., None], count, -1)))
            yield _job(flow, group.rows, given, np.zeros(count, np.int64)).of(same)


def successor(flow: Flow, which: int) -> Flow:
    """The flow under which a cell starts afresh: an implicit one, or one with a longer history."""
    if which == stiffness.IMPLICIT:  # whose long steps seldom need the longest, and slowest, ring
        return replace(flow, method=solvers.STIFF, capacity=min(flow.capacity, ring.CAPACITIES[1]))
    return replace(flow, capacity=ring.CAPACITIES[ring.CAPACITIES.index(flow.capacity) + 1])


def check(model: Model, cells: Cells, settings: Settings) -> None:
    """Refuse an unknown solver, an impossible time, and a delay too long to be stored."""
    solvers.ode_method(settings.method)
    timetable.check(model, cells.params)
    delays = cells.params[param_rows(model, model.delays)]
    if not (delays > 0).any():
        return
    linear = kernel(Dynamics.linearise, Dynamics(model, True))(
        cpu_device(), cells.initial, cells.params
    )
    rate = spectral_radius(np.abs(linear.now) + np.abs(linear.lagged).sum(axis=0))
    steps = delays * np.where(np.isfinite(rate), rate, 0) / LONGEST_STABLE_STEP
    which, cell = np.unravel_index(np.argmax(steps), steps.shape)
    if steps[which, cell] > (most := ring.CAPACITIES[-1]):
        delay = delays[which, cell]
        raise InputError(
            f"{model.name}: the delay {model.delays[which]} = {delay:g} spans at least "
            f"{steps[which, cell]:,.0f} solver steps, and the limit of a cell's history is "
            f"{most:,} steps. Keep it well below {delay * most / steps[which, cell]:.2g}."
        )


def _job(flow: Flow, rows: np.ndarray, inputs: Inputs, spent: np.ndarray) -> Job:
    def handed_on(which: int, job: Job) -> Job:
        left = (job.inputs.limit - job.spent) // (
            stiffness.IMPLICIT_COST if which == stiffness.IMPLICIT else 1
        )
        return _job(
            successor(flow, which), job.rows, job.inputs._replace(limit=job.spent + left), job.spent
        )

    stops = table_rows(inputs.schedule, inputs.history_stops)
    return Job(strategy(flow, stops), rows, inputs, spent, handed_on)
