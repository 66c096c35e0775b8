"""Simulations and orbit diagrams of flows with events, angles, tallies, inputs and arrays."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import sweeps
from sweeps.grid import read_grid
from sweeps.labels import Label, Reason
from sweeps.simulation import one_cell
from sweeps.simulation.one_cell import preview
from sweeps.simulation.orbit_diagram import nonsmooth_peaks, orbit_peaks
from tests.engine.test_events import ball, integrate_and_fire, izhikevich

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
slow = pytest.mark.slow


@sweeps.model(states={"theta": 7.0}, params={"w": 1.25}, angles=("theta",))
def adler(t, u, p):
    return p.w - jnp.sin(u.theta)


@sweeps.model(states={"x": [0.1, 0.2]}, params={"A": [[1, 0.5], [0.5, 1]]})
def community(t, u, p):
    return u.x * (1 - p.A @ u.x)


@sweeps.model(states={"x": 1.0}, inputs_end=210)
def treated(t, u, p):
    return 1 - u.x + jnp.where((t > 200) & (t < 210), 1, 0)


def diagram(model, axis, values, **params):
    grid = read_grid({"model": model, "grid": {axis: values}, "params": params})
    cells, result = grid.cells(np.arange(len(values))), sweeps.run(grid)
    return result, orbit_peaks(model, cells, grid.settings, result)


def test_a_peak_at_a_jump_or_a_corner_is_neither_missed_nor_overshot():
    def run(times):
        return np.stack([times % 1, -np.abs(times % 1 - 0.5), 0 * times + 2], axis=1)

    times = np.outer(np.arange(1, 30), [0.11, 0.07])
    (cells, jumps), (_, corners), (_, still) = nonsmooth_peaks(run, times, run(times))
    assert np.bincount(cells).tolist() == [3, 2] and still.tolist() == [2, 2]
    assert ((jumps > 1 - 1e-4) & (jumps <= 1)).all() and corners == approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_reset_is_shown_for_some_periods_while_its_tally_grows():
    run = sweeps.simulate({"model": integrate_and_fire})
    assert 6 < run.time[-1] / run.period < 12 and run.trajectory[:, 0].max() <= 1 + 1e-6
    assert run.trajectory[-1, 1] == run.time[-1] // run.period
    sweeps.plot(run).canvas.draw()


@slow
def test_a_run_whose_events_pile_up_ends_there():
    run = sweeps.simulate({"model": ball})
    last = run.time[run.trajectory[:, 0].notnull()][-1]
    assert run.reason == Reason.EVENTS_PILE_UP and last == approx(4.063712769, abs=2e-3)
    assert run.time[-1] < 6 and run.trajectory[:, 0].min() > -1e-6


def test_with_an_end_the_verdict_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(one_cell, "QUICK_MAX_STEPS", 2)
    run = sweeps.simulate({"model": integrate_and_fire}, until=30)
    assert run.reason == Reason.STEP_LIMIT and run.trajectory.notnull().all()
    run = sweeps.simulate({"model": integrate_and_fire, "solver": {"max_steps": 9999}}, until=30)
    assert run.attractor == Label.LIMIT_CYCLE


@slow
def test_every_spike_of_a_burst_peaks_at_the_threshold():
    result, peaks = diagram(izhikevich, "c", [-65, -50], d=2)
    cell, v = peaks["v"]
    assert (cell[v > 0] == 1).sum() >= result.peaks.sel(c=-50, state="v") - 1 > 1
    assert v[v > -30] == approx(30, abs=0.02)


@slow
def test_the_duration_reaches_past_the_last_input():
    run = preview(read_grid({"model": treated}))
    assert 220 < run.time[-1] < 500 and [run.max(), run[-1, 0]] == approx([2, 1], 1e-3)


@slow
def test_an_angle_is_shown_at_rest_and_for_some_turns():
    turning, rest = (sweeps.simulate({"model": adler}, set={"w": w}) for w in (1.25, 0.5))
    assert 6 <= turning.time[-1] / turning.period < 10 and rest.time[-1] < 20
    assert rest.trajectory[-1, 0] == approx(2 * np.pi + np.pi / 6, abs=1e-2)
    cell, theta = diagram(adler, "w", [0.5, 1.25])[1]["theta"]
    assert cell.tolist() == [0] and theta == approx(np.pi / 6)


@slow
def test_an_array_has_a_column_for_each_entry():
    run = sweeps.simulate({"model": community}, set={"A[0,1]": 0})
    assert run.trajectory[-1].sel(state=["x[0]", "x[1]"]).values == approx([1, 0.5], abs=1e-2)
