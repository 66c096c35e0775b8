"""Cycles by shooting: Newton's method on the Poincare map.

See Kuznetsov, Elements of Applied Bifurcation Theory, section 10.3. It is a trial on the side. If
it fails, the cell goes on from where it really was, unless the trial followed a slow drift to where
the orbit leaves quickly.
"""

import jax.numpy as jnp

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Go, Lanes, Move, PerState, Stage, move
from sweeps.classify import verdicts
from sweeps.classify.flows import (
    drift,
    equilibrium,
    extinction,
    floquet,
    focus,
    jumps,
    measures,
    monodromy,
)
from sweeps.classify.flows.extinction import Decline
from sweeps.classify.flows.floquet import Evidence, Orbit, Trial
from sweeps.classify.flows.monodromy import Lap
from sweeps.classify.flows.roots import Guess, Root
from sweeps.classify.flows.windows import (
    FIRST_NEAR,
    LEAST_FLOOR,
    LEAST_NEAR,
    Criterion,
    Window,
    is_followed,
    is_present,
)
from sweeps.classify.scales import CLOSED, FAINT, SMALL, STEADY, STILL, TIGHTEST_RTOL
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate import chart
from sweeps.integrate.flows import runs
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE, Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Lane, Tolerance
from sweeps.labels import Reason

MOST_LAPS = 40  # enough to halve a radius down to rounding
MOST_STALLS = 4  # laps of many loops that come no nearer to closing: they lie on a torus
ROUGH = 30  # times rtol, while Newton's method is far off: half the steps, and enough to aim by
NEARER = 0.3  # a return must be so much nearer after each trial: it may have been half of a cycle
MOST_REPELLING = 1.2  # a real multiplier beyond this takes the orbit away unaided
SHORTER_JUMP = 0.25  # of one that fails that check
DEEPEST = 700.0  # e-folds: a deeper trough is stored as zero
INWARD = 0.25  # of the way to the centre; Newton points a third of it even at a Hopf point


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Shoot the cells that came back near their anchor."""
    track, lane, count = window.track, window.lane, window.returns.count
    finer = jnp.minimum(track.near / LEAST_NEAR, 1) ** 2  # or noise would hide a return
    rtol, least = window.tolerance
    rtol = jnp.fmin(rtol, jnp.maximum(rtol * finer, TIGHTEST_RTOL))
    first = (track.near == FIRST_NEAR) & (rtol == inputs.rtol)  # try, on an orbit that is not small
    rough = jnp.where(first, jnp.maximum(rtol, jnp.minimum(ROUGH * rtol, CLOSED)), rtol)
    tolerance = Tolerance(rough, jnp.where(flow.populations, LEAST_FLOOR, least))
    faint = (
        flow.populations
        & (track.peak > 0)
        & ~jnp.asarray(flow.log(inputs))
        & (track.size <= FAINT)
        & ~flow.tallies
    )
    unknown, zero = count + jnp.nan, jnp.zeros_like(window.u)
    none = Orbit(unknown, unknown, unknown, unknown, zero, zero)
    basis = monodromy.basis_across(flow, track.weight * lane.f)
    scale = jnp.maximum(track.size, tolerance.floor)
    trial = Trial(
        0 * count,
        rtol,
        track.peak,
        scale,
        basis,
        faint,
        none,
        none,
        count < 0,
        count >= 0,
        zero,
        unknown,
        0 * count,
        unknown,
        0 * count,
    )
    steps = jumps.allowance(flow, window.run.now.steps / count, window.run.tolerance.rtol, rough)
    lap = _start(flow, inputs, trial, lane, tolerance, window.section(track.near), steps)

    nearer = jnp.where(count > 0, jnp.clip(LEAST_NEAR, NEARER * track.near, track.near), track.near)
    window = window._replace(track=track._replace(near=nearer))
    return window, move(
        agenda=[((count > 0) & first, ROUGH_LAP), ((count > 0) & ~first, LAP)], trial=trial, lap=lap
    )


def after_lap(flow: Flow, inputs: Inputs, lap: Run, trial: Trial) -> Move:
    """Settle what a lap decides, or else aim the next."""
    run, extent, present = lap, lap.now.extent, is_present(flow, trial.peak)
    followed = is_followed(flow, trial.peak)
    own = monodromy.measure(flow, inputs, run, trial.scale, followed, trial.basis)
    mean, turns = extent.integral / own.period, flow.turns(run.now.lane.y[: flow.n] - run.section.y)
    centred = not flow.model.angles or ~jnp.any(turns, axis=0)  # a rotation has no centre
    outward = fence(jnp.where((own.weight > 0) & centred, (own.u - mean) / own.unit, 0))
    aim = fence(monodromy.aim(own, outward, flow.populations))
    survives = followed & ~aim.vanishing
    span = jnp.where(survives, run.section.weight * flow.magnitude(extent.high - extent.low), 0)
    radius = fence(jnp.sqrt((span**2).sum(axis=0)) / 2)
    orbit = Orbit(aim.multiplier.real, aim.multiplier.imag, aim.period, radius, own.u, own.growth)

    # A signed state that keeps its sign is measured by its own size too, unless it is dying away:
    # an offset that is nothing beside its peak may be many times what is left of it in a trough.
    one_sided = ((extent.low > 0) | (extent.high < 0)) & ~flow.angles
    sizeable = jnp.maximum(extent.high, -extent.low) > jnp.maximum(CLOSED * own.unit, NEAR_ZERO)
    weight = jnp.where(
        flow.populations, 1, jnp.where(one_sided & sizeable, own.unit / own.u, own.weight)
    )
    offsets = weight * jnp.stack([aim.step, own.gap, outward])
    step, gap, size = fence(jnp.where(survives, jnp.abs(offsets), 0).max(axis=1))
    # An offset moves a trough by its depth in e-folds times as much, which must stay small too.
    ratio = jnp.where(one_sided, jnp.abs(jnp.log(extent.high / extent.low)), 0)
    depth = jnp.where(survives, jnp.where(flow.log(inputs), extent.high - extent.low, ratio), 0)
    step *= jnp.maximum(1, jnp.minimum(depth.max(axis=0), DEEPEST) * CLOSED / SMALL)
    # One lap can end in a deeper trough than it began in, though the population peaks on the way.
    steady = jnp.abs(own.growth - trial.last.growth) <= -STEADY * own.growth
    settled = (~aim.vanishing | steady & (jnp.abs(aim.step + 1) <= SMALL)).all(axis=0)
    # Beside a state that has grown for long, one more lap's growth looks like no gap at all.
    change = jnp.abs(own.gap * own.unit)
    grows = (change > (extent.high - extent.low) / 2) & flow.has_level
    settled &= ~(grows & (change * run.began > SMALL * own.unit * own.period)).any(axis=0)
    rtol, still = run.tolerance.rtol, (radius <= STILL) & flow.forced
    gains, level_known = turns / own.period, jnp.ones_like(still)
    if flow.tally_rows:
        tallied = drift.in_period(flow, inputs, run.section.y, run, own.period, trial.last.growth)
        orbit = orbit._replace(growth=jnp.where(flow.tallies, tallied.rate, orbit.growth))
        gains, still = gains + tallied.drift, still & tallied.is_still
        settled &= tallied.is_known(flow)
        # A jump loses the level of a tally that was still changing.
        spent = tallied.rests & drift.is_spent(trial.true.growth * own.period, tallied.size)
        level_known = ~(tallied.stays & trial.jumped & ~spent).any(axis=0)
    seen = Evidence(
        step, gap, rtol, run.section.near, measures.loops(extent, survives), settled, still
    )

    before = trial
    trial = trial._replace(
        creeps=orbit.is_monotone & (trial.creeps | ~trial.jumped),
        true=choose(trial.jumped, trial.true, orbit._replace(period=own.period)),
    )
    revived = (~present & (flow.states(inputs, extent.high) > 0)).any(axis=0)
    closed = (run.now.returns.count > 0) & (run.now.steps < run.most) & ~revived
    overshot = (
        closed
        & trial.creeps
        & jumps.has_overshot(trial, orbit, jumps.drift_along(own, aim, orbit, survives, trial.jump))
    )
    closed = fence(closed & ~overshot)
    repelled = orbit.margin < jnp.where(orbit.is_monotone, 1 - MOST_REPELLING, -NOISE * rtol)
    going = closed & ~repelled & (orbit.margin == orbit.margin)
    arrived, holds, stable, neutral = fence(
        [going & each for each in floquet.judge(trial, orbit, seen, flow.forced)]
    )

    dwindling = flow.populations & followed & (own.growth < 0) & (own.u <= SMALL * trial.true.u)
    lost = aim.vanishing | neutral & dwindling
    # Nothing draws an orbit to a neutral cycle, so one that was jumped to says nothing of it.
    decided = stable | neutral & (~trial.jumped | dwindling.any(axis=0))
    found = measures.cycle(flow, inputs, extent, run.tolerance, own.period, present & ~lost, still)
    found |= {
        "period": jnp.where(stable & ~still, aim.period, found["period"]),
        "reason": jnp.where(
            stable,
            Reason.STABLE_MULTIPLIERS if inputs.laws is None else Reason.NEUTRAL,
            jnp.where(trial.jumped, Reason.MARGINAL, Reason.NEUTRAL),
        ),
        "growth_rate": jnp.where(
            aim.vanishing, own.growth / own.period, jnp.where(lost, 0, jnp.nan)
        ),
        "lyapunov": jnp.where(
            stable & flow.forced, jnp.log(jnp.abs(aim.multiplier)) / own.period, 0
        ),
    }
    # The jumps may have passed a level at which a population would have stopped falling.
    highest = jnp.maximum(own.u, trial.true.u)
    low, high = flow.states(inputs, extent.low), flow.states(inputs, extent.high)
    rate = jnp.where(aim.vanishing, own.growth / own.period, 0)
    decline = Decline(lost & decided, rate, own.u, highest, trial.peak)
    final = extinction.is_final_on_orbit(flow, inputs, decline, low, high)
    decided, going = decided & final, going & final
    going &= ~(arrived & ~(holds & level_known) | neutral) & (trial.laps + 1 < MOST_LAPS)
    stalls = jnp.where(gap > trial.gap / 2, trial.stalls + 1, 0)
    winds = jnp.maximum(seen.loops, jnp.abs(turns + 0 * mean).max(axis=0) / (2 * jnp.pi)) > 2
    going &= ~(winds & (stalls >= MOST_STALLS) & (gap > CLOSED * SMALL * radius))

    trial = trial._replace(
        laps=trial.laps + 1,
        held=jnp.where(holds, rtol, 0),
        gap=jnp.fmin(gap, trial.gap),
        stalls=stalls,
    )
    trial, following = jumps.following(
        flow, inputs, run, trial, own, aim, orbit, survives, one_sided, going
    )
    # After a jump that may have passed a cycle, most of it is taken back.
    retry = before._replace(
        laps=trial.laps, jump=SHORTER_JUMP * before.jump, drift=before.drift / SHORTER_JUMP
    )
    y = chart.to_chart(own.u - (1 - SHORTER_JUMP) * before.jump, flow.log(inputs))
    back = run.section._replace(
        y=jnp.where(flow.log(inputs) & (own.u <= NEAR_ZERO), run.section.y, y)
    )
    trial, following = choose(
        overshot, (retry, (run.tolerance, back, run.most)), (trial, following)
    )
    decided &= level_known
    rough = following[0].rtol > trial.rtol
    to: list = [(decided, Go.DONE), (overshot & (trial.laps < MOST_LAPS), LAP)]
    lane = run.now.lane._replace(f=run.now.lane.f[: flow.n])
    records = {"trial": trial, "lap": _start(flow, inputs, trial, lane, *following)}

    if not flow.forced:
        inward = -own.dot(aim.step, outward, survives) / own.dot(outward, outward, survives)
        spirals, close = gap >= NOISE * rtol, size <= SMALL
        smooth = lane.triggers is None or lane.triggers.count == 0
        to += [(going & smooth & (orbit.margin > 0) & (inward > INWARD) & (spirals | close), SEEK)]
        to += [(closed & repelled & orbit.is_monotone & _hastened(before), ESCAPE)]
        guess = Guess(
            run.section.y,
            mean,
            own.growth / own.period,
            trial.peak,
            lane.sides and jnp.where(lane.sides.sliding, 0.5, lane.sides.share),
        )
        approach = equilibrium.passing(guess, own.u, own.first_velocity * own.unit, True)
        records |= {
            "approach": approach._replace(low=jnp.where(close, own.u, jnp.nan), highest=highest),
            "spiral": (
                own._replace(period=jnp.where(spirals, own.period, jnp.nan)),
                high - low,
                rough,
            ),
        }
    return move(
        *to,
        (going & rough, ROUGH_LAP),
        (going, LAP),
        verdict=drift.completed(flow, verdicts.verdict(present & ~lost, **found), gains),
        **records,
    )


def after_root(flow: Flow, spiral: tuple[Lap, PerState, Flags], root: Root) -> Move:
    """Settle the laps that spiral into the root inside them."""
    lap, swing, rough = spiral
    decided, found = focus.judge(focus.from_lap(lap, swing, root), root)
    return move(
        (decided, Go.DONE),
        (rough, ROUGH_LAP),
        (True, LAP),
        verdict=drift.completed(flow, found, root.drift),
    )


def escape(flow: Flow, lap: Run, main: Run) -> Move:
    """Move a cell on to where its trial ended."""
    y = jnp.where(lap.section.weight > 0, lap.section.y, main.section.y)
    moved = main.section._replace(y=y)
    lane = main.now.lane._replace(y=y, triggers=lap.now.lane.triggers)
    return move(main=runs.start(flow, lane, main.tolerance, moved, main.most, exact=False))


def _hastened(trial: Trial) -> Flags:
    """Whether the jumps only hastened a slow drift away from a cycle or a focus."""
    slow = (trial.true.turn == 0) & (jnp.abs(trial.true.multiplier - 1) <= SMALL)
    return trial.jumped & slow & ~trial.faint.any(axis=0)


def _start(
    flow: Flow,
    inputs: Inputs,
    trial: Trial,
    lane: Lane,
    tolerance: Tolerance,
    section: Section,
    steps: Lanes,
) -> Run:
    """A lap from a section's anchor. Faint populations are raised, to measure their decline."""
    y = section.y
    if inputs.log is not None:
        level = jnp.maximum(y, LEAST_FLOOR)
        y = jnp.where(trial.faint, FAINT * level / jnp.where(trial.faint, level, 0).max(axis=0), y)
    rows = monodromy.with_tangents(
        flow, inputs, y, trial.scale, is_followed(flow, trial.peak), trial.basis
    )
    lane = lane._replace(t=section.t, y=rows, f=jnp.pad(lane.f, ((0, len(rows) - flow.n), (0, 0))))
    return runs.start(flow, lane, tolerance, section._replace(y=y), steps, stops=True)


AFTER_LAP, AFTER_ROOT, ESCAPE = Stage(after_lap), Stage(after_root), Stage(escape)
LAP, SEEK = runs.integration("lap", AFTER_LAP), equilibrium.seeking("approach", AFTER_ROOT)
ROUGH_LAP = runs.integration("lap", AFTER_LAP)  # a queue of its own keeps a pool's laps alike
CRITERION = Criterion(
    look, (ROUGH_LAP, LAP, AFTER_LAP, SEEK, AFTER_ROOT, ESCAPE), lambda flow: flow.shoots
)
