"""Cycles by shooting: Newton's method on the return map, kept to where the orbit is heading.

It is a trial on the side. If it fails, the cell goes on from where it really was, unless the
trial followed a slow drift to where the orbit leaves quickly.
"""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart, solvers
from sweeps.integrate.observers import NOISE
from sweeps.integrate.system import System
from sweeps.labels import Reason
from sweeps.numerics.lanes import join, take
from sweeps.verdicts import equilibrium, laps, matrices, orbits, roots, spiral
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.laps import Lap, Start
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.window import Window, closure

SPARE_STEPS = 32  # a lap may take twice the steps expected, and these


class Trial(NamedTuple):
    """A cell that is being shot. The `true_` fields are of its last lap before any jump."""

    index: Any
    limit: Any
    peak: Any
    faint: Any  # per state: it is held at `FAINT`
    start: Start
    growth: Any  # of each population in the last lap
    multiplier: Any  # likewise
    period: Any  # of the cycle, as the last lap estimated it
    drift: Any  # of the last lap, in lengths of the jump that followed it
    jump: Any
    held: Any  # the last lap's rtol if it lay on a stable cycle, or else zero
    creeps: Any  # every lap's multiplier was real and positive
    jumped: Any
    true_period: Any
    true_multiplier: Any
    true_radius: Any
    true_u: Any


class Aim(NamedTuple):
    """Newton's step from one lap."""

    step: Any  # to the fixed point
    jump: Any  # the part of it that the lap has not already gone
    period: Any  # there
    multiplier: Any  # the largest
    survives: Any
    vanishing: Any
    radius: Any
    inward: Any  # the share of the way to the centre that the step goes


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Shoot the cells that came back near their anchor."""
    track, count = window.track, window.report.returns.count
    tried = (count > 0) & ledger.is_open(track.index)
    if not system.shoots or not tried.any():
        return
    t, y = track.anchor
    present, lane = (track.peak > 0) | ~system.populations, track.lane
    near = track.memory.closeness
    finer = np.minimum(near / limits.LEAST_CLOSENESS, 1) ** 2  # or noise would hide a return
    setup = track.setup._replace(
        floor=np.where(system.populations, limits.LEAST_FLOOR, track.setup.floor),
        rtol=np.fmin(track.setup.rtol, np.maximum(track.setup.rtol * finer, limits.TIGHTEST_RTOL)),
    )
    steps = _allowance(system, window.report.steps / count, window.before.setup.rtol, setup.rtol)
    scale = np.maximum(track.size, setup.floor)
    start = Start(t, lane.h, y, lane.f, setup, scale, track.weight, present, near, steps)
    faint = system.populations & present & ~setup.log & (track.size <= limits.FAINT)
    unknown = t + np.nan
    last = 0 * y, t + np.inf, unknown, unknown, 0 * y, 0 * t, count > 0, count < 0
    true = unknown, unknown, unknown, y
    trial = Trial(track.index, track.limit, track.peak, faint, start, *last, *true)
    trial = take(trial, tried)
    for _ in range(limits.MOST_LAPS):
        trial = _lap(system, trial, window, ledger)
        if not len(trial.index):
            break
    tried &= near > limits.LEAST_CLOSENESS
    near[tried] = np.maximum(near[tried] * limits.CLOSENESS_CUT, limits.LEAST_CLOSENESS)


def _allowance(system: System, steps: Any, rtol: Any, next_rtol: Any) -> np.ndarray:
    order = solvers.error_order(system.stepper.method)
    return 2 * steps * (rtol / next_rtol) ** (1 / order) + SPARE_STEPS


def _lap(system: System, trial: Trial, window: Window, ledger: Ledger) -> Trial:
    """Run a lap, settle what it decides, and return the trials that go on."""
    start = trial.start._replace(
        y=_raised(trial.start.y, trial.faint),
        steps=np.minimum(trial.start.steps, trial.limit - ledger.spent(trial.index)),
    )
    lap = laps.run(system, start)
    ledger.spend(trial.index, lap.report.steps)
    closed = (lap.report.returns.count > 0) & (lap.report.steps < start.steps.astype(int))
    aim = _aim(system, start, lap)
    size = np.abs(aim.multiplier)
    real = (aim.multiplier.imag == 0) & (aim.multiplier.real > 0)
    trial = trial._replace(
        start=start,
        creeps=real & (trial.creeps | ~trial.jumped),
        true_period=np.where(trial.jumped, trial.true_period, lap.period),
        true_multiplier=np.where(trial.jumped, trial.true_multiplier, aim.multiplier),
        true_radius=np.where(trial.jumped, trial.true_radius, aim.radius),
        true_u=np.where(trial.jumped, trial.true_u, lap.u),
    )
    overshot = closed & _overshot(trial, lap, aim)
    closed &= ~overshot
    going = closed & (size <= np.where(real, limits.MOST_REPELLING, 1 + NOISE * start.setup.rtol))
    done, holds = _conclude(system, trial, lap, aim, going, ledger)
    going &= ~done
    trial = trial._replace(held=np.where(holds, start.setup.rtol, 0))
    if not system.stepper.forced:
        _try_focus(system, trial, lap, aim, going, ledger)
        _escape(trial, lap, aim, closed & real & (size > limits.MOST_REPELLING), window)
    going &= ledger.is_open(trial.index)
    following = take(_moved(system, trial, lap, aim), going)
    return join([following, _shortened(take(trial, overshot))]) if overshot.any() else following


def _aim(system: System, start: Start, lap: Lap) -> Aim:
    extent = lap.report.extent
    outward = np.where(lap.weight > 0, (lap.u - extent.integral / lap.period) / lap.unit, 0)
    section = laps.on_section(lap, outward)
    both = laps.split(lap, np.concatenate([section.carried, section.gap[:, None]], axis=1))[0]
    derivative, gap = both[:, :-1], both[:, -1]
    values = matrices.eigenvalues(derivative)
    multiplier = matrices.best(values, np.abs(values))
    # Newton would run to a repelling orbit; mirroring the multiplier about 1 sends it away.
    one = 1 + 2 * np.maximum(multiplier.real - 1, 0)
    coefficients = matrices.solve(one * np.eye(len(gap))[..., None] - derivative, gap)
    step = (section.gap + (section.carried * coefficients).sum(axis=1)) / one
    along = laps.split(lap, step[:, None])[1][0]
    period = (
        lap.period + section.delay[-1] + (section.delay[:-1] * coefficients).sum(axis=0) - along
    )
    vanishing = system.populations & (lap.growth < 0) & (np.abs(step + 1) <= limits.VANISHING)
    survives = start.present & ~vanishing
    span = np.where(survives, start.weight * (extent.high - extent.low), 0)
    weight = lap.weight * survives
    inward = -laps.dot(weight, step, outward) / laps.dot(weight, outward, outward)
    radius = np.sqrt((span**2).sum(axis=0)) / 2
    return Aim(step, step - section.gap, period, multiplier, survives, vanishing, radius, inward)


def _length(system: System, lap: Lap, aim: Aim, offset: np.ndarray) -> np.ndarray:
    """The largest part of an offset among the survivors, however rare they are.

    A signed state that keeps its sign is measured by its own size too, unless it is dying away:
    an offset that is nothing beside its peak may be many times what is left of it in a trough.
    """
    extent = lap.report.extent
    size = np.maximum(extent.high, -extent.low)
    own = _keeps_sign(lap) & (size > np.maximum(limits.CLOSED * lap.unit, limits.TRACE))
    weight = np.where(system.populations, 1, np.where(own, lap.unit / lap.u, lap.weight))
    return np.where(aim.survives, np.abs(weight * offset), 0).max(axis=0)


def _keeps_sign(lap: Lap) -> np.ndarray:
    return (lap.report.extent.low > 0) | (lap.report.extent.high < 0)


def _drift(lap: Lap, aim: Aim, jump: np.ndarray) -> np.ndarray:
    """How far a lap moves along its slowest mode, in lengths of `jump`."""
    weight = lap.weight * aim.survives
    along = laps.dot(weight, aim.step, jump) / laps.dot(weight, jump, jump)
    return np.abs(1 - aim.multiplier) * along


def _overshot(trial: Trial, lap: Lap, aim: Aim) -> np.ndarray:
    """Whether the last jump may have passed a cycle: the drift along it is no gentle parabola."""
    drift = _drift(lap, aim, trial.jump / lap.unit)
    first, last = trial.multiplier.real - 1, aim.multiplier.real - 1  # the drift's slopes
    misfit = np.abs(drift - trial.drift - (first + last) / 2)
    bend = np.abs(last - first) / 4  # twice its height above its chord
    allowed = limits.JUMP_MISFIT * np.maximum(np.abs(trial.drift), np.abs(drift))
    return trial.creeps & (np.maximum(misfit, bend) > allowed)


def _shortened(trial: Trial) -> Trial:
    """The same trials, with most of their last jump taken back."""
    start, share = trial.start, limits.SHORTER_JUMP
    u = chart.to_states(start.y, start.setup.log)
    back = chart.to_chart(u - (1 - share) * trial.jump, start.setup.log)
    start = start._replace(y=np.where(start.setup.log & (u <= limits.TRACE), start.y, back))
    return trial._replace(start=start, jump=share * trial.jump, drift=trial.drift / share)


def _conclude(
    system: System, trial: Trial, lap: Lap, aim: Aim, going: np.ndarray, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    """Settle the laps that lie on a cycle that attracts.

    Returns those that need no further lap, and those that lie on such a cycle.
    """
    setup, forced = trial.start.setup, system.stepper.forced
    margin = 1 - np.abs(aim.multiplier)
    still = forced & (aim.radius <= limits.STILL)
    radius = np.where(still, limits.STILL / limits.CLOSED, np.minimum(aim.radius, 1))
    # One lap can end in a deeper trough than it began in, though the population peaks on the way.
    steady = np.abs(lap.growth - trial.growth) <= -limits.STEADY_DECLINE * lap.growth
    gone = (~aim.vanishing | steady & (np.abs(aim.step + 1) <= limits.VANISHED)).all(axis=0)
    arrived = going & gone
    arrived &= _length(system, lap, aim, aim.step) <= closure(trial.start.near) * radius
    arrived &= setup.rtol <= limits.CLOSED * radius * np.abs(margin)
    gap = _length(system, lap, aim, lap.gap)
    arrived &= NOISE * gap <= np.abs(margin)  # a multiplier is off by about the gap
    # Half of a doubled cycle can all but close, and then the other half has another multiplier.
    arrived &= np.abs(aim.multiplier - trial.multiplier) <= np.abs(margin) / 2
    # Beside a saddle, an offset too small to see still changes the time that a lap takes.
    arrived &= np.abs(aim.period - trial.period) <= limits.SAME_PERIOD * aim.period
    # Unless the orbit creeps up on the cycle from one side, the map must be linear all the way.
    creeps = trial.creeps & ~np.bool_(forced)
    loops = orbits.loops(lap.report.extent, aim.survives)
    linear = np.abs(aim.multiplier - trial.true_multiplier) <= margin
    linear &= np.abs(aim.period - trial.true_period) <= limits.CYCLE_PERIOD * aim.period / loops
    holds = arrived & (margin > limits.NEUTRAL_MULTIPLIER) & (creeps | linear)
    # One loop can magnify the solver's error for the next to hide, which no multiplier shows.
    confirmed = setup.rtol <= np.maximum(limits.FINER * trial.held, limits.TIGHTEST_RTOL)
    stable = holds & ((loops == 1) | still | confirmed)

    dwindling = system.populations & (lap.growth < 0) & (lap.u <= limits.SHRUNK * trial.true_u)
    neutral = going & (np.abs(margin) <= limits.NEUTRAL_MULTIPLIER)
    neutral &= gap <= limits.NEUTRAL_GAP * radius
    neutral &= (setup.rtol <= limits.NEUTRAL_GAP * radius) & (aim.radius >= trial.true_radius / 2)
    # Nothing draws an orbit to a neutral cycle, so one that was jumped to says nothing of it.
    reached = ~trial.jumped | (dwindling & trial.start.present).any(axis=0)

    rows = stable | (neutral & reached)
    if rows.any():
        lost = aim.vanishing | (neutral & dwindling & trial.start.present)
        rows &= roots.can_vanish(system, setup, lap.u, lost)
        found = orbits.cycle(
            lap.report.extent, lap.period, setup, trial.start.present & ~lost, still
        )
        found["period"] = np.where(stable & ~still, aim.period, found["period"])
        other = np.where(trial.jumped, Reason.MARGINAL, Reason.NEUTRAL)
        found["reason"] = np.where(stable, Reason.STABLE_MULTIPLIERS, other)
        found["growth_rate"] = np.where(aim.vanishing, lap.growth / lap.period, np.nan)
        found["growth_rate"][lost & ~aim.vanishing] = 0
        exponent = np.log(np.abs(aim.multiplier)) / lap.period
        found["lyapunov"] = np.where(stable & forced, exponent, 0)
        ledger.settle(trial.index[rows], **take(found, rows))
    return (arrived & ~holds) | neutral, holds


def _try_focus(
    system: System, trial: Trial, lap: Lap, aim: Aim, going: np.ndarray, ledger: Ledger
) -> None:
    """Settle the laps that are heading for the equilibrium inside them."""
    setup = trial.start.setup
    going = going & (np.abs(aim.multiplier) < 1) & (aim.inward > limits.INWARD)
    if not going.any():
        return
    guess = roots.Guess(setup, trial.start.y, lap.u, lap.growth / lap.period, trial.peak)
    mean = lap.report.extent.integral / lap.period
    rows = going & (_length(system, lap, aim, lap.gap) >= NOISE * setup.rtol)
    if rows.any():
        spiral.judge(system, ledger, *take((trial.index, lap, guess._replace(u=mean)), rows))
    rows = going & ledger.is_open(trial.index)
    rows &= _length(system, lap, aim, (lap.u - mean) / lap.unit) <= limits.NEAR_ROOT
    if rows.any():
        approach = equilibrium.passing(trial.index, guess, lap.first_velocity * lap.unit)
        equilibrium.judge_approach(system, take(approach, rows), ledger)


def _escape(trial: Trial, lap: Lap, aim: Aim, repelled: np.ndarray, window: Window) -> None:
    """Move on the cells whose jumps only hastened a slow drift away from a cycle or a focus."""
    first = trial.true_multiplier
    rows = repelled & trial.jumped & (first.imag == 0) & ~trial.faint.any(axis=0)
    rows &= np.abs(first.real - 1) <= limits.SLOW_DRIFT
    if rows.any():
        track = window.track
        own = np.searchsorted(track.index, trial.index[rows])
        y = np.where(aim.survives[:, rows], lap.report.lane.y[:, rows], track.lane.y[:, own])
        track.lane.y[:, own] = track.anchor[1][:, own] = y
        window.report.returns.count[own] = 0  # they were of the orbit that it has left


def _moved(system: System, trial: Trial, lap: Lap, aim: Aim) -> Trial:
    """The next lap's start: this one's end, and the jump if the lap was accurate enough for it."""
    start, lane = trial.start, lap.report.lane
    rtol, margin = start.setup.rtol, np.abs(1 - np.abs(aim.multiplier))
    room = np.maximum(aim.radius, limits.FORCED_RADIUS * system.stepper.forced)
    accurate = rtol <= limits.JUMP_ERROR * margin * np.minimum(room, 1)
    accurate &= np.isfinite(aim.jump).all(axis=0)
    accurate &= (~aim.survives | ~system.populations | (np.abs(lap.growth) < 1)).all(axis=0)
    weight = lap.weight * aim.survives
    share = np.fmin(1, limits.LONGEST_JUMP * room / np.sqrt(laps.dot(weight, aim.jump, aim.jump)))
    jump = np.where(accurate & start.present, share * aim.jump, 0)
    factor = np.clip(1 + jump / (1 + lap.gap), np.where(aim.vanishing, limits.VANISHED, 0.3), 3)
    factor = np.where(np.isnan(factor), 1, factor)
    scaled = np.where(start.setup.log, lane.y + np.log(factor), lane.y * factor)
    # A signed state that keeps its sign may be unable to change it, so no jump does.
    shifted = lane.y + jump * lap.unit
    crosses = _keeps_sign(lap) & (shifted / lane.y < limits.VANISHED)
    y = np.where(system.populations, scaled, np.where(crosses, limits.VANISHED * lane.y, shifted))

    # The lap's own error, magnified by 1 / margin, must stay well below what counts as closed.
    needed = limits.CLOSED / 5 * np.minimum(aim.radius, 1) * margin
    needed = np.where(trial.held > 0, np.minimum(needed, limits.FINER * trial.held), needed)
    next_rtol = np.fmin(rtol, np.maximum(needed, limits.TIGHTEST_RTOL))
    start = start._replace(
        t=lane.t,
        h=lane.h,
        y=y,
        heading=lane.f,
        setup=start.setup._replace(rtol=next_rtol),
        weight=np.where(aim.vanishing, 0, start.weight),
        steps=_allowance(system, lap.report.steps, rtol, next_rtol),
    )
    moved = (chart.to_states(y, start.setup.log) - lap.u) / lap.unit
    far = np.sqrt(laps.dot(weight, jump, jump)) > limits.SHORT_JUMP * room
    jumped = np.abs(jump).max(axis=0) > limits.CLOSED * aim.radius
    return trial._replace(
        start=start,
        growth=lap.growth,
        multiplier=aim.multiplier,
        period=aim.period,
        drift=np.where(far, _drift(lap, aim, moved), np.nan),
        jump=moved * lap.unit,
        jumped=trial.jumped | jumped,
    )


def _raised(y: np.ndarray, faint: np.ndarray) -> np.ndarray:
    """Raise the faint populations together, so that their decline can still be measured."""
    if not faint.any():
        return y
    level = np.maximum(y, limits.LEAST_FLOOR)
    return np.where(faint, limits.FAINT * level / np.where(faint, level, 0).max(axis=0), y)
