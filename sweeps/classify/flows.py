"""The strategy for cells without noise: a window of steps, then each criterion in turn."""

from functools import lru_cache

import jax.numpy as jnp

from sweeps.classify import (
    amplitude,
    equilibrium,
    failures,
    lyapunov,
    recurrence,
    shooting,
    slow_manifold,
    stiffness,
    windows,
)
from sweeps.classify.windows import Criterion, Track
from sweeps.integrate import ring, runs, solvers, stepper
from sweeps.integrate.flow import Flow, Inputs
from sweeps.integrate.observers import Section
from sweeps.integrate.runs import Run
from sweeps.stages import Counts, Move, Stage, Strategy, move

CRITERIA = (
    failures.CRITERION,
    equilibrium.CRITERION,
    slow_manifold.CRITERION,
    shooting.CRITERION,
    recurrence.CRITERION,
    amplitude.CRITERION,
    stiffness.CRITERION,
    lyapunov.CRITERION,
)


@lru_cache(maxsize=256)
def strategy(flow: Flow, stops: int = 0) -> Strategy:
    """For a flow whose cells have tables of so many stops."""
    own = (stage for criterion in _criteria(flow) for stage in criterion.stages)
    usual = [BEGIN, WINDOW, AFTER_WINDOW]
    if flow.shoots:
        usual += [shooting.LAP, shooting.AFTER_LAP]
    if not flow.forced:
        usual += [equilibrium.SEEK, *[shooting.AFTER_ROOT] * flow.shoots]
    # Two rings: the cell's own and a trial's. A map with chaos adds one of twice the size.
    numbers = 2 * flow.capacity * ring.numbers_per_segment(flow.n) + 4 * flow.n**2 + 100 * flow.n
    numbers += len(flow.model.params) + stops
    fenced = flow.method in (solvers.DEFAULT, solvers.STIFF)
    return Strategy(flow, (BEGIN, *own, AFTER_WINDOW, WINDOW), tuple(usual), 1, 8 * numbers, fenced)


def begin(flow: Flow, inputs: Inputs, spent: Counts) -> Move:
    lane = stepper.first_lane(flow, inputs)
    memory = [
        criterion.memory(1.0 * spent, jnp.zeros_like(lane.y)) for criterion in _criteria(flow)
    ]
    track, tolerance = windows.first_track(
        flow, inputs, lane, {k: v for m in memory for k, v in m.items()}
    )
    section = Section(lane.t, lane.y, track.weight, track.near)
    main = runs.start(flow, lane, tolerance, section, track.length, exact=not flow.shoots)
    return move((True, WINDOW), main=main, track=track)


def after_window(flow: Flow, inputs: Inputs, main: Run, track: Track, spent: Counts) -> Move:
    """Let each criterion look, and make ready the next window for when their trials have failed."""
    window = windows.tightened(windows.summarise(flow, inputs, main, track, spent), inputs.rtol)
    # The first window's anchor is the initial state, which need not be on any orbit.
    count = jnp.where(main.began > 0, window.returns.count, 0)
    window = window._replace(returns=window.returns._replace(count=count))
    to: list = []
    agenda: list = []
    records: dict[str, object] = {}
    for criterion in _criteria(flow):
        window, decided = criterion.look(flow, inputs, window)
        to += decided.to
        agenda += decided.agenda or ()
        records.update(decided.records)
    section = window.section(window.track.near)
    main = runs.start(
        flow, window.lane, window.tolerance, section, window.track.length, exact=not flow.shoots
    )
    return move(*to, agenda=[*agenda, (True, WINDOW)], main=main, track=window.track, **records)


def _criteria(flow: Flow) -> list[Criterion]:
    return [criterion for criterion in CRITERIA if criterion.applies(flow)]


BEGIN, AFTER_WINDOW = Stage(begin), Stage(after_window)
WINDOW = runs.integration("main", AFTER_WINDOW)
