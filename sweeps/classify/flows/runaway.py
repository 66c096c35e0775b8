"""Divergence that makes the motion ever faster, so that no number of steps would reach the bound.

Growth alone is no proof, however long it has lasted: a term that is negligible now may stop it. So
the window's range is carried forward to the bound, each state at its own rate, and the equations
are sampled on the way, as `extinction` samples them below a falling population.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.stages import Flags, Go, Move, PerState, Stage, StateFlags, move
from sweeps.classify.flows.attractor import without_attractor
from sweeps.classify.flows.extinction import MAX_EASING
from sweeps.classify.flows.windows import Criterion, Window
from sweeps.classify.thresholds import DIVERGED_RATIO, SAME_RATE
from sweeps.dynamics import field
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows import ring
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.labels import Label, Reason

RUNAWAY_RATIO = 1e4  # times its size in the first window: what held it there no longer counts
RUNAWAY_LEVELS = 200  # up to the bound, about as close together as those of `extinction`
RUNAWAY_SAMPLES = 32  # of the range and the forcing at each level, most of them near its edges
FAST_PACE = 10.0  # times the rate of growth: such a state has had time to show where it is held
QUICKENING = 2.0  # of a pace: more than the sampling can make


class Ascent(NamedTuple):
    """A window in which some states have gone on growing."""

    climbing: StateFlags
    rate: PerState  # of the logarithm of each state's size
    low: PerState
    high: PerState


class LevelReading(NamedTuple):
    """What the equations do in a range of states."""

    strength: Array  # the largest size of each rate, then of each event's result and condition
    pace: PerState  # that of each rate, over the state's own size
    growth: PerState  # the least rate of each state's logarithm; -inf if an event lowers it


def screen(flow: Flow, inputs: FlowInputs, window: Window) -> tuple[Window, Move]:
    """Check the cells that still grow after half of their steps, or of the longest history."""
    memory, run, past = window.memory, window.run, window.state.ring
    first_size = memory.notes["first_size"]
    first_size = jnp.where(first_size > 0, first_size, memory.largest)
    climbing = (memory.size > window.previous.largest) & (memory.size >= RUNAWAY_RATIO * first_size)
    climbing &= ((window.low > 0) | (window.high < 0)) & ~flow.tallies & ~flow.angles
    is_late = 2 * window.num_steps >= inputs.max_steps
    if past is not None and flow.capacity == ring.CAPACITIES[-1]:
        is_late |= ring.is_full(past, flow.capacity // 2)
    is_whole = run.num_steps + 1 > window.previous.window_steps
    rate = jnp.log((memory.size + NEAR_ZERO) / (window.previous.size + NEAR_ZERO)) / window.duration
    return window._replace(memory=memory.with_notes(first_size=first_size)), move(
        agenda=[(climbing.any(axis=0) & is_late & is_whole, CHECK_RUNAWAY)],
        climb=Ascent(climbing, jnp.where(flow.tallies, 0, rate), window.low, window.high),
    )


def check_runaway(flow: Flow, inputs: FlowInputs, climb: Ascent) -> Move:
    verdict = without_attractor(flow, inputs, Label.DIVERGED, Reason.UNBOUNDED)
    return move((is_unchecked(flow, inputs, climb), Go.DONE), verdict=verdict)


def is_unchecked(flow: Flow, inputs: FlowInputs, climb: Ascent) -> Flags:
    """Whether a climb quickens the motion, and nothing in the equations stops it below the bound.

    A climbing state must keep half its rate wherever the others are in their ranges. Those ranges
    can be trusted only if no new term takes over, and no state that is slow now becomes fast.
    """
    bound = DIVERGED_RATIO * jnp.maximum(jnp.abs(inputs.initial).max(axis=0), 1)
    size, fastest = jnp.maximum(climb.high, -climb.low), climb.rate.max(axis=0)
    time_left = jnp.where(climb.rate > 0, jnp.log(bound / size) / climb.rate, jnp.inf).min(axis=0)
    stride = time_left / RUNAWAY_LEVELS

    def one_level(level: Array, carry: tuple) -> tuple:
        first, last, first_power, is_steady, top_pace, least_growth = carry
        here = _read_level(flow, inputs, climb, climb.rate * stride * level)
        first = LevelReading(
            *(jnp.where(level == 0, *pair) for pair in zip(here, first, strict=True))
        )
        # The power of the fastest-growing state by which each function grows.
        power = jnp.log(here.strength / last) / (fastest * stride)
        first_power = jnp.where(level <= 1, power, first_power)
        is_steady &= (level == 0) | (jnp.abs(power - first_power) <= SAME_RATE).all(axis=0)
        extremes = jnp.maximum(top_pace, here.pace), jnp.minimum(least_growth, here.growth)
        return first, here.strength, first_power, is_steady, *extremes

    ones = jnp.ones((_num_functions(flow), len(fastest)))
    start = LevelReading(ones, size, size), ones, ones, stride > 0, 0 * size, 0 * size + jnp.inf
    first, _, _, is_steady, top_pace, growth = lax.fori_loop(
        0, RUNAWAY_LEVELS + 1, one_level, start
    )
    quickens = (top_pace > QUICKENING * first.pace) & ~flow.tallies
    is_held = (~quickens | (first.pace >= FAST_PACE * fastest)).all(axis=0)
    goes_on = climb.climbing & (growth >= (1 - MAX_EASING) * climb.rate)
    return goes_on.any(axis=0) & quickens.any(axis=0) & is_held & is_steady


def _num_functions(flow: Flow) -> int:
    return flow.n * (1 + len(_changes(flow))) + len(flow.model.conditions)


def _changes(flow: Flow) -> list:
    return [event.change for event in flow.model.events if event.kind != "at"]


def _read_level(flow: Flow, inputs: FlowInputs, climb: Ascent, e_folds: PerState) -> LevelReading:
    """Sample the window's range, after each state has grown by so many e-folds."""
    generator, shape = np.random.default_rng(0), (RUNAWAY_SAMPLES, flow.n, 1)
    shares = jnp.asarray(np.sin(generator.uniform(0, np.pi, shape)) ** 2)
    shrinks = jnp.asarray(generator.integers(2, size=shape) * 1.0)  # a decline may also stop
    period = inputs.schedule.period if flow.forced else None
    span, count = 0 * inputs.rtol if period is None else period, len(flow.model.conditions)

    def one_sample(sample: Array, carry: tuple[Array, PerState]) -> tuple[Array, PerState]:
        t = inputs.schedule.autonomous_time + (sample + 0.5) / RUNAWAY_SAMPLES * span
        u = climb.low + shares[sample] * (climb.high - climb.low)
        u *= jnp.exp(jnp.where(e_folds < 0, shrinks[sample], 1) * e_folds)
        rates = flow.dynamics.rates(t, u, inputs.params)
        results = [field.after_event(flow.model, c, t, u, inputs.params) for c in _changes(flow)]
        values, growth = [jnp.where(flow.tallies, 0, x) for x in (rates, *results)], rates / u
        for result in results:
            growth = jnp.where(result / u >= 1, growth, -jnp.inf)
        if count:
            times = t + jnp.zeros((count, len(t)))
            values.append(field.event_levels(flow.model, times, [u] * count, inputs.params))
        return jnp.maximum(carry[0], jnp.abs(jnp.concatenate(values))), jnp.minimum(
            carry[1], growth
        )

    start = jnp.full((_num_functions(flow), len(span)), NEAR_ZERO), 0 * e_folds + jnp.inf
    strength, growth = lax.fori_loop(0, RUNAWAY_SAMPLES, one_sample, start)
    size = flow.magnitude(jnp.maximum(climb.high, -climb.low)) * jnp.exp(jnp.maximum(e_folds, 0))
    return LevelReading(strength, strength[: flow.n] / (size + NEAR_ZERO), growth)


CHECK_RUNAWAY = Stage(check_runaway)
CRITERION = Criterion(screen, (CHECK_RUNAWAY,), first_notes=lambda _, zeros: {"first_size": zeros})
