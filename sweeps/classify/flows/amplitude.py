"""Slow spirals near a Hopf point, for cells that are not shot, by the amplitude equation.

The radius about a focus grows at the rate `a + b r^2`, where `a` comes from the focus's leading
root. Measuring the rate gives `b`. The whole history is then scaled about the focus, towards where
the rate vanishes. Like shooting, this is a trial on the side.
"""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.stages import Counts, Go, Lanes, Move, PerState, Stage, move
from sweeps.classify.flows import drift, equilibrium, failures, focus, recurrence, windows
from sweeps.classify.flows.roots import Root
from sweeps.classify.flows.windows import Criterion, Track, Window
from sweeps.classify.scales import CLOSED, LEAST_LAPS, SAME_RATE, TIGHTEST_RTOL
from sweeps.integrate import chart
from sweeps.integrate.flows import ring, runs
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Lane, Tolerance

FIRST_TRIAL = 2**11  # steps; an orbit that attracts at an ordinary rate has closed by then
SLOW_SPIRAL = 0.05  # the focus's growth or decay in one lap: a faster one is waited for
LAPS = 6  # in a stretch, and as many more as the delay lasts, for other modes to die away
OVERRUN = 0.02  # of a lap, so that the last return is seen
NEAR = 0.5  # of the orbit's reach: a return this near counts as a lap
LAP_STEPS = 1024  # a lap that takes more is no small orbit
MOST_STRETCHES = 40
MOST_SCALING = 2.0  # of the radius in one jump, within which the history keeps its shape


class Trial(NamedTuple):
    """A cell whose spiral is being measured. What is not yet known is NaN."""

    stretches: Lanes
    track: Track
    weight: PerState  # in the radius
    period: Lanes
    radius: Lanes  # in the last stretch, unless it has jumped since
    rate: Lanes  # of the radius, from the stretch before
    outer_radius: Lanes  # these two before its last jump
    outer_rate: Lanes


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Seek the focus of the cells that have long been circling."""
    track, extent = window.track, window.run.now.extent
    due = (window.spent >= track.memory["next_spiral"]) & (extent.peaks >= LEAST_LAPS).any(axis=0)
    guess = equilibrium.guess_at(window, extent.integral / window.duration, track.slope)
    centre = equilibrium.passing(guess, window.u + jnp.nan, window.velocity, True)
    centre = centre._replace(highest=window.high)
    track = track.remember(
        next_spiral=jnp.where(due, 2.0 * window.spent, track.memory["next_spiral"])
    )
    return window._replace(track=track), move(agenda=[(due, SEEK)], centre=centre)


def begin(flow: Flow, inputs: Inputs, main: Run, track: Track, root: Root) -> Move:
    """Go on with those whose focus hardly attracts or repels."""
    period, unknown = 2 * jnp.pi / root.frequency, root.rate + jnp.nan
    slow = (jnp.abs(root.rate) * period <= SLOW_SPIRAL) & (root.frequency > 0)
    trial = Trial(
        0 * track.length, track, jnp.where(root.missing, 0, track.weight), period, *[unknown] * 4
    )
    return move(
        (slow, STRETCH),
        stretch=trial,
        side=_run(flow, inputs, trial, main.now.lane, main.tolerance),
    )


def after_stretch(
    flow: Flow, inputs: Inputs, side: Run, stretch: Trial, root: Root, track: Track, spent: Counts
) -> Move:
    """Settle what some laps decide, and scale the orbits that go on."""
    trial, own, extent = stretch, root.rate, side.now.extent
    seen = windows.summarise(flow, inputs, side, trial.track, spent)
    radius = jnp.sqrt(((trial.weight * (extent.high - extent.low)) ** 2).sum(axis=0)) / 2
    rate = jnp.log(radius / trial.radius) / seen.duration
    # A section near a turning point can miss its returns. The next stretch starts elsewhere.
    period = jnp.where(
        seen.is_regular, (seen.returns.t - side.began) / seen.returns.count, trial.period
    )
    going = (seen.lane.t >= side.now.until) & (trial.stretches < MOST_STRETCHES)
    going &= jnp.abs((extent.peaks * ~flow.tallies).max(axis=0) - _laps(flow, inputs, trial)) <= 1
    going &= jnp.abs(root.frequency * period / (2 * jnp.pi) - 1) <= jnp.where(
        own > 0, focus.DETUNED, focus.IN_TUNE
    )
    steady = going & seen.is_regular & (jnp.abs(rate - trial.rate) <= SAME_RATE * jnp.abs(rate))

    # The solver's own damping must be lost in the change per lap.
    change = jnp.fmax(jnp.abs(own), jnp.abs(rate)) * period
    needed = jnp.maximum(CLOSED * jnp.minimum(radius, 1) * change, TIGHTEST_RTOL)
    arrived = jnp.maximum(jnp.abs(rate), jnp.abs(trial.rate)) <= 2 * CLOSED * own
    arrived &= going & (side.tolerance.rtol <= 2 * needed)
    closes, closed = recurrence.closes(flow, inputs, seen)

    # The rates at two radii must lead to the focus's own.
    share = (radius / trial.outer_radius) ** 2
    misfit = jnp.abs((rate - share * trial.outer_rate) / (1 - share) - own)
    fits = steady & (misfit <= -focus.MISFIT / 2 * jnp.minimum(trial.outer_rate, own))
    decided, found = focus.judge(
        focus.Spiral(fits, radius, rate, seen.high - seen.low, seen.track.slope), root
    )
    # About a stable focus it jumps once: a second jump could pass a cycle that spoiled the fit.
    going &= ~(steady & (own <= 0) & ((rate >= 0) | jnp.isfinite(trial.outer_radius)))

    jumps = steady & ~arrived
    factor = jnp.where(own > 0, jnp.sqrt(own / jnp.maximum(own - rate, 0)), 0)
    factor = jnp.where(jumps, jnp.clip(factor, 1 / MOST_SCALING, MOST_SCALING), 1)
    last = jnp.where(jumps, jnp.nan, radius), jnp.where(jumps, jnp.nan, rate)
    outer = jnp.where(jumps, radius, trial.outer_radius), jnp.where(jumps, rate, trial.outer_rate)
    trial = Trial(trial.stretches + 1, seen.track, trial.weight, period, *last, *outer)
    tolerance = seen.tolerance._replace(rtol=jnp.fmin(side.tolerance.rtol, needed))
    outgrown = failures.has_outgrown_history(flow, side)
    side = _run(flow, inputs, trial, _scaled(flow, inputs, seen, root, factor), tolerance)
    to = (
        (arrived & closes, SURVEY),
        (decided, Go.DONE),
        (going, STRETCH),
        (outgrown, failures.HAND_ON),
    )
    track = track.remember(next_spiral=2.0 * spent)
    return move(
        *to,
        verdict=drift.completed(flow, found, root.drift),
        stretch=trial,
        side=side,
        closed=closed,
        track=track,
    )


def survey(flow: Flow, inputs: Inputs, side: Run, closed: recurrence.Closed) -> Move:
    return recurrence.begin(flow, inputs, side, closed)


def _laps(flow: Flow, inputs: Inputs, trial: Trial) -> Lanes:
    return LAPS + jnp.floor(flow.delays(inputs).max(axis=0, initial=0) / trial.period)


def _run(flow: Flow, inputs: Inputs, trial: Trial, lane: Lane, tolerance: Tolerance) -> Run:
    laps, section = (
        _laps(flow, inputs, trial),
        Section(lane.t, lane.y, trial.track.weight, NEAR + 0 * lane.t),
    )
    return runs.start(
        flow, lane, tolerance, section, laps * LAP_STEPS, lane.t + (laps + OVERRUN) * trial.period
    )


def _scaled(flow: Flow, inputs: Inputs, seen: Window, root: Root, factor: Lanes) -> Lane:
    """The orbit scaled about the root. Its centre moves with the square of its radius."""
    lane, extent, log = seen.lane, seen.run.now.extent, flow.log(inputs)
    factor, fixed = jnp.where(root.missing | flow.tallies, 1, factor), chart.to_chart(root.u, log)
    centre = chart.to_chart(extent.integral / seen.duration, log)
    centre -= jnp.where(log, (extent.high - extent.low) ** 2 / 16, 0)
    shift = jnp.where(factor == 1, 0, (1 - factor) * (fixed - factor * (centre - fixed)))
    past = lane.ring and ring.transformed(lane.ring, lambda x: (x * factor).at[:, 0].add(shift))
    return lane._replace(y=factor * lane.y + shift, f=factor * lane.f, ring=past)


BEGIN, AFTER_STRETCH, SURVEY = Stage(begin), Stage(after_stretch), Stage(survey)
SEEK, STRETCH = equilibrium.seeking("centre", BEGIN), runs.integration("side", AFTER_STRETCH)
CRITERION = Criterion(
    look,
    (SEEK, BEGIN, STRETCH, AFTER_STRETCH, SURVEY),
    lambda flow: not (flow.shoots or flow.forced or flow.model.conditions),
    lambda spent, _: {"next_spiral": spent + FIRST_TRIAL},
)
