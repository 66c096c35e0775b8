"""The strategy for cells without noise: a window of steps, then each criterion in turn."""

from functools import lru_cache

import jax.numpy as jnp

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Counts, Flags, Move, Stage, Strategy, move
from sweeps.classify.flows import (
    amplitude,
    equilibrium,
    failures,
    lyapunov,
    power_law,
    recurrence,
    shooting,
    slow_manifold,
    stiffness,
    windows,
)
from sweeps.classify.flows.windows import Criterion, Track
from sweeps.integrate.flows import ring, runs, solvers, stepper
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Lane, Tolerance

CRITERIA = (
    failures.CRITERION,
    equilibrium.CRITERION,
    slow_manifold.CRITERION,
    power_law.CRITERION,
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
    main = _window(flow, inputs, lane, tolerance, section, track)
    return move((True, WINDOW), main=main, track=track)


def after_window(flow: Flow, inputs: Inputs, main: Run, track: Track, spent: Counts) -> Move:
    """Let each criterion look, and make ready the next window for when their trials have failed."""
    window = windows.tightened(windows.summarise(flow, inputs, main, track, spent), inputs.rtol)
    # The first window's anchor is the initial state, which need not be on any orbit.
    quiet = inputs.schedule.quiet
    count = jnp.where(main.began > (0 if quiet is None else quiet), window.returns.count, 0)
    window = window._replace(returns=window.returns._replace(count=count))
    to: list = []
    agenda: list = []
    records: dict[str, object] = {}
    for criterion in _criteria(flow):
        seen, decided = criterion.look(flow, inputs, window)
        counts: Flags | bool = True
        if quiet is not None and not criterion.in_prelude:
            counts = main.began >= quiet
            seen = seen._replace(track=choose(counts, seen.track, window.track))
        to += [(holds & counts, stage) for holds, stage in decided.to]
        agenda += [(holds & counts, stage) for holds, stage in decided.agenda or ()]
        records.update(decided.records)
        window = seen
    track = window.track
    if quiet is not None:  # what follows the prelude is a new start
        ended = (main.began < quiet) & (window.lane.t >= quiet)
        track = track._replace(length=jnp.where(ended, windows.FIRST_WINDOW, track.length))
    main = _window(flow, inputs, window.lane, window.tolerance, window.section(track.near), track)
    return move(*to, agenda=[*agenda, (True, WINDOW)], main=main, track=track, **records)


def _window(
    flow: Flow, inputs: Inputs, lane: Lane, tolerance: Tolerance, section: Section, track: Track
) -> Run:
    """The next window's run. It ends where the prelude does, and spans only so much time."""
    quiet = inputs.schedule.quiet
    until = jnp.inf if quiet is None else jnp.where(lane.t < quiet, quiet, jnp.inf)
    if flow.implicit:
        until = jnp.where(lane.t > 0, jnp.minimum(until, windows.LONGEST_SPAN * lane.t), until)
    return runs.start(flow, lane, tolerance, section, track.length, until, exact=not flow.shoots)


def _criteria(flow: Flow) -> list[Criterion]:
    return [criterion for criterion in CRITERIA if criterion.applies(flow)]


BEGIN, AFTER_WINDOW = Stage(begin), Stage(after_window)
WINDOW = runs.integration("main", AFTER_WINDOW)
