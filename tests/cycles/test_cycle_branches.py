"""Cycles along one axis, from Hopf points or from an orbit that SciPy gives, so with no sweep.

The published models' values were computed by shooting or by Fourier collocation.
"""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sweeps.analysis.bifurcations.equilibria import equilibrium_bifurcations, system_along
from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.cycles import reports, starts, tracing
from sweeps.analysis.continuation.cycles.branches import CycleDiagram, SearchLimits
from sweeps.analysis.continuation.cycles.field import field_of
from sweeps.analysis.continuation.cycles.problems import FreeParams
from sweeps.analysis.continuation.cycles.slopes import cycle_slopes, location_slopes
from sweeps.analysis.grids import open_grid
from sweeps.model.definition import derivatives, param_rows
from tests.cycles import examples

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def begin(model, axis, ends, max_peaks=4, **params):
    spec = {"model": model, "grid": {axis: list(ends)}, "params": params}
    grid = open_grid(spec, None, "bifurcations", forced=True)
    system = system_along(grid)
    diagram = CycleDiagram(
        FreeParams.of(system.model, grid.axes), SearchLimits(max_peaks=max_peaks)
    )
    return grid, system, field_of(system, grid.axes), diagram


@cache
def from_hopf(*args, **params):
    grid, system, field, diagram = begin(*args, **params)
    diagram.follow_from_equilibria(
        field, field.system.params, equilibrium_bifurcations(grid, system)
    )
    return diagram


def from_orbit(model, axis, ends, rates, period, wait=40):
    """From the attractor at the axis's first value."""
    _, system, field, diagram = begin(model, axis, ends)
    times = period * (wait + np.linspace(0, 1, 513))
    run = solve_ivp(rates, (0, times[-1]), system.initial, t_eval=times, rtol=1e-7, atol=1e-9)
    diagram.follow_from_cycle(starts.from_samples(field, system.params, times, run.y.T))
    return diagram


def points(diagram, kind):
    entries = [reports.describe(one) for one in diagram.bifurcations if one.kind == kind]
    json.dumps(entries, allow_nan=False)
    return sorted(entries, key=lambda point: point["value"])


def assert_places(entries, expected):
    assert [point["value"] for point in entries] == pytest.approx(list(expected), abs=1e-7)
    assert [point["period"] for point in entries] == pytest.approx(
        list(expected.values()), rel=1e-6
    )


@cache
def rossler():
    def rates(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 2.5)

    return from_orbit(examples.rossler, "c", (2.5, 4.15), rates, 5.748991)


def test_rossler_doubles_thrice_each_time_on_the_cycle_born_before():
    entries = points(rossler(), "period_doubling")
    assert_places(entries, {2.832445028: 5.769820, 3.837358168: 11.572689, 4.124214732: 23.202611})
    assert len(rossler().bifurcations) == 3
    for point in entries:
        large = sorted(complex(*pair).real for pair in point["multipliers"][:2])
        assert large == pytest.approx([-1, 1], abs=1e-6)
    branch = reports.tabulate_cycles(rossler().branches[0])
    assert branch.periods[branch.values.argmin()] == pytest.approx(5.748991, abs=1e-6)
    middles = (branch.values[1:] + branch.values[:-1]) / 2
    assert (branch.stable == (middles < 2.832445028)).all()


def test_a_doubled_branch_leads_back_to_the_cycle_that_doubled():
    _, _, _, diagram = begin(examples.rossler, "c", (2.5, 3.5))
    doubled = rossler().branches[1].path.points
    diagram.follow_from_cycle(min(doubled, key=lambda point: abs(point.values[0] - 3.2)).cycle)
    assert_places(points(diagram, "period_doubling"), {2.832445028: 5.769820})
    assert (len(diagram.branches), len(diagram.bifurcations), diagram.notes) == (2, 1, [])


@pytest.mark.slow
def test_hastings_powell():
    entries = points(from_hopf(examples.hastings_powell, "b", (2, 2.35)), "period_doubling")
    assert_places(entries, {2.290883220: 60.767224})


def test_morris_lecar_turns_back_at_a_fold():
    diagram = from_hopf(examples.morris_lecar, "y", (0.074, 0.1))
    assert_places(points(diagram, "cycle_fold"), {0.0845694832: 4.222011})
    (branch,) = map(reports.tabulate_cycles, diagram.branches)
    assert branch.periods[0] == pytest.approx(3.316883, abs=1e-4)
    assert (branch.stable == (np.diff(branch.values) < 0)).all()


def test_lorenz_ends_on_homoclinic_orbits_and_not_at_folds():
    diagram = from_hopf(examples.lorenz, "r", (10, 30))
    assert [bifurcation.kind for bifurcation in diagram.bifurcations] == ["homoclinic"] * 2
    for point in points(diagram, "homoclinic"):
        assert point["value"] == pytest.approx(13.926557, abs=1e-5)
    assert not any(reports.tabulate_cycles(branch).stable.any() for branch in diagram.branches)


def test_mackey_glass():
    entries = points(from_hopf(examples.mackey_glass, "tau", (0.2, 1.6), 2), "period_doubling")
    assert_places(entries, {1.3249215258: 3.919650, 1.5792961941: 9.486346})


def test_a_canard_explosion_has_one_fold_and_liouvilles_multiplier():
    diagram = from_hopf(examples.van_der_pol, "a", (0, 1.2))
    assert (diagram.bifurcations, diagram.notes) == ([], [])
    last = diagram.branches[0].path.last
    assert last.values[0] == 0
    eps = 1e-3  # Dorodnitsyn's series, whose next term is of order eps ** (4 / 3) log(eps)
    period = 3 - 2 * np.log(2) + 7.014322 * eps ** (2 / 3) + eps * (np.log(eps) / 3 - 1.3233)
    assert last.cycle.period == pytest.approx(period, abs=3e-4)
    assert last.spectrum.exponents.real < -1 / eps
    (fold,) = from_hopf(examples.fitzhugh_nagumo, "I", (0, 0.8)).bifurcations
    assert fold.kind == "cycle_fold"


def test_a_forced_oscillator_doubles_where_its_monodromy_says():
    period = 2 * np.pi / 1.2

    def rates(t, u, force=0.2):
        x, v, *tangents = u
        jacobian = np.array([[0, 1], [1 - 3 * x**2, -0.3]])
        field = v, x - x**3 - 0.3 * v + force * np.cos(1.2 * t)
        return *field, *(jacobian @ np.reshape(tangents, (2, -1))).ravel()

    (bifurcation,) = from_orbit(examples.duffing, "F", (0.2, 0.28), rates, period).bifurcations
    cycle = bifurcation.point.cycle
    assert (bifurcation.kind, cycle.period) == ("period_doubling", pytest.approx(period))
    start, state = cycle.nodes[0, 0, -1] / 1.2, cycle.field.states(cycle.nodes[0, 0])
    options = {"args": (bifurcation.point.values[0],), "rtol": 1e-11, "atol": 1e-12}
    end = solve_ivp(rates, (start, start + period), [*state, 1, 0, 0, 1], **options).y[:, -1]
    assert end[:2] == pytest.approx(state, abs=1e-7)
    assert np.linalg.eigvals(end[2:].reshape(2, 2)).min() == pytest.approx(-1, abs=1e-6)


def test_seasons_that_switch_cost_no_accuracy():
    _, system, field, diagram = begin(examples.seasons, "r", (1, 3))
    times = np.linspace(0, 1, 257)
    run = solve_ivp(
        lambda t, x: x * (1 * (t % 1 < 0.3) + 0.1 - x),
        (0, 61),
        [0.4],
        max_step=0.02,
        t_eval=60 + times,
    )
    states = np.column_stack([run.y[0], 0 * times])
    face = field.on(np.array([True, False]))
    diagram.follow_from_cycle(starts.from_samples(face, system.params, times, states))
    (point,) = points(diagram, "cycle_transcritical")
    assert point["value"] == pytest.approx(2, abs=1e-9)  # the mean of x is 0.3 r + 0.1
    assert point["multipliers"] == [pytest.approx([1, 0]), pytest.approx([np.exp(-0.7), 0])]
    assert (len(diagram.branches), diagram.notes) == (2, [])


def test_a_rotation_slows_to_a_saddle_node():
    model = examples.adler

    def rates(t, u):
        return np.array(derivatives(model, t, u, [1.25]))

    diagram = from_orbit(model, "w", (1.25, 0.5), rates, 8.37758041, wait=0)
    (point,) = points(diagram, "homoclinic")
    assert (point["value"], point["state"]) == (pytest.approx(1, abs=1e-4), {"theta": None})
    branch = reports.tabulate_cycles(diagram.branches[0])
    assert branch.periods == pytest.approx(2 * np.pi / np.sqrt(branch.values**2 - 1), rel=1e-4)


def test_a_consumer_invades_a_cycle_whose_troughs_get_deep():
    diagram = from_hopf(examples.two_consumers, "K", (0.5, 30))
    (point,) = points(diagram, "cycle_transcritical")
    assert (point["invader"], point["invades"], point["present"]) == ("z", "above", ["x", "y"])
    assert point["state"]["x"] == pytest.approx(0.4, abs=1e-8)
    alone, together = map(reports.tabulate_cycles, diagram.branches)
    assert 0 < alone.state_min[-1, 0] < 1e-40
    assert together.state_mean[:, 0] == pytest.approx(0.4, abs=1e-6)
    assert together.values[-1] == 30


def radius_squared(mu):
    return (1 + np.sqrt(1 + 4 * mu)) / 2


@pytest.mark.slow
def test_every_kind_beside_arrays_a_total_and_a_tally():
    diagram = from_hopf(examples.ring, "mu", (-0.5, 3))
    first = [one for one in diagram.bifurcations if one in diagram.branches[0].bifurcations]
    expected = {"cycle_fold": 0.5, "cycle_transcritical": 1.2, "cycle_branch": 1.5}
    expected["neimark_sacker"] = 2.0
    assert {one.kind: one.point.values[0] for one in first} == pytest.approx(
        {kind: r2 * (r2 - 1) for kind, r2 in expected.items()}, abs=1e-7
    )
    fold, torus = (reports.describe(first[i]) for i in (0, -1))
    assert fold["state"]["count"] is None
    assert fold["state"]["A"] + fold["state"]["B"] == pytest.approx(3)
    assert len(fold["multipliers"]) == 7
    turn = np.exp(2j * np.pi * 0.3)
    assert min(abs(complex(*pair) - turn) for pair in torus["multipliers"]) < 1e-7
    branches = list(map(reports.tabulate_cycles, diagram.branches))
    broken = [b.state_mean[-1, 4] for b in branches if b.values[-1] == 3]
    size = np.sqrt(radius_squared(3) - 1.5)
    assert sorted(broken) == pytest.approx([-size, -size, 0, 0, size, size], abs=1e-6)
    assert diagram.notes == []


def test_a_delayed_invader_grows_as_its_births_allow():
    diagram = from_hopf(examples.delayed_invader, "mu", (-0.2, 1))
    (point,) = points(diagram, "cycle_transcritical")
    assert point["value"] == pytest.approx(0.5, abs=1e-7)
    assert reports.tabulate_cycles(diagram.branches[1]).state_mean[-1, 2] == pytest.approx(
        0.5, abs=1e-6
    )


def test_a_branch_that_is_given_up_keeps_its_points_and_says_so(monkeypatch):
    monkeypatch.setattr(tracing, "CYCLE_STEPS", replace(tracing.CYCLE_STEPS, max_steps=5))
    diagram = from_hopf.__wrapped__(examples.morris_lecar, "y", (0.074, 0.1))
    (branch,) = diagram.branches
    assert (len(branch.path.steps), branch.path.ends[1]) == (5, End.MAX_STEPS)
    assert "was given up at y = 0.07" in diagram.notes[0]


@pytest.mark.parametrize("delayed", [False, True])
def test_slopes_agree_with_differences(delayed):
    diagram = from_hopf(examples.mackey_glass, "tau", (0.2, 1.6), 2) if delayed else rossler()
    cycle = diagram.bifurcations[0].point.cycle
    rows = tuple(range(len(cycle.params)))
    slopes = cycle_slopes(cycle, rows)
    for row in rows:
        steps = 1e-5 * np.outer([1, -1], np.eye(len(rows))[row])
        up, down = (cycle_slopes(replace(cycle, params=cycle.params + s), ()).cycle for s in steps)
        assert slopes.period[row] == pytest.approx((up.period - down.period) / 2e-5, abs=1e-5)
        differences = (np.array(up.extent) - np.array(down.extent)) / 2e-5
        assert np.array(slopes.extent)[:, row] == pytest.approx(differences, abs=1e-4)


def test_a_bifurcations_slopes_are_those_of_its_formula():
    diagram = from_hopf(examples.ring, "mu", (-0.5, 3))
    rows = tuple(param_rows(examples.ring, ["b", "w"]))
    slopes = {one.kind: location_slopes(one, rows) for one in diagram.branches[0].bifurcations}
    assert slopes.pop("cycle_branch") is None
    for kind, r2 in (("cycle_fold", 0.5), ("cycle_transcritical", 1.2), ("neimark_sacker", 2)):
        assert slopes[kind] == pytest.approx(np.array([[-r2, 0], [0, -2 * np.pi]]), abs=1e-5)
