"""Finding the next switch or event, and carrying an orbit across it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweeps.reference.deterministic import Steps
from sweeps.reference.equations import ModelEquations, Problem, Real, State
from sweeps.reference.orbit import TIME_EPSILON, OrbitField, OrbitState, Surface
from sweeps.reference.pieces import NODES
from sweeps.reference.switches import switches

LOOK_AHEAD_SAMPLES = 64  # times at which the switches of time are read, in looking ahead
MAX_CASCADE_ROUNDS = 8  # rounds of events that set each other off, beyond one for each event
# Of the time between two samples, on each side of a crossing. XLA may round a level differently
# each time that it is computed, so a bracket as narrow as the rounding could lose its sign change.
CROSSING_MARGIN = 1e-11
# Of the time since an event last fired: the first step after it, to see a bounce.
DT_AFTER_EVENT = 0.01
PILE_UP_INTERVAL = 1e-10  # of the time so far: an event that fires again so soon will never stop


class StretchEnd(NamedTuple):
    """The end of a stretch. If a switch lies there, it is between `before` and `after`."""

    before: Real
    after: Real
    u_before: State
    u_after: State
    armed: Array  # the `when` events whose condition was below zero on the way there


def bisect(has_changed: Callable[[Real], Array], low: Real, high: Real) -> tuple[Array, Array]:
    """Narrow a bracket of a change to the rounding of its times."""

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = bracket
        middle = (low + high) / 2
        changed = has_changed(middle)
        return jnp.where(changed, low, middle), jnp.where(changed, middle, high), count + 1

    def is_wide(bracket: tuple[Array, Array, Array]) -> Array:
        low, high, count = bracket
        return (high - low > TIME_EPSILON / 8 * high) & (count < 64)

    return jax.lax.while_loop(is_wide, halve, (low, high, jnp.array(0)))[:2]


def next_switch_in_time(field: OrbitField, horizon: Real) -> tuple[Real, Real]:
    """The times just before and after the next pulse mark; or `horizon` twice, if none is met."""
    watched, t = switches(field.equations), field.orbit.t
    problem = jax.lax.stop_gradient(field.problem)
    now = watched.pulse_marks(t, problem)

    def has_changed(time: Real) -> Array:
        return (watched.pulse_marks(time, problem) != now).any()

    times = jnp.linspace(t, horizon, LOOK_AHEAD_SAMPLES + 1)
    changed = jax.vmap(has_changed)(times[1:])
    first, met = changed.argmax(), changed.any()
    low, high = bisect(has_changed, *jnp.where(met, times[first + jnp.arange(2)], horizon))
    margin = jnp.where(met, TIME_EPSILON * high, 0)
    return jnp.maximum(low - margin, t), high + margin


def first_crossing(
    field: OrbitField, steps: Steps, heeds_switches: Array
) -> tuple[StretchEnd, Array]:
    """Where the steps first meet a switch of the state or fire a `when` event; else their end.

    Also whether any switch of the state changes in them, heeded or not.
    """
    equations, problem, orbit = field.equations, field.problem, field.orbit
    pieces, slides = steps.pieces, orbit.surface.switch >= 0
    is_empty = ~jnp.isfinite(pieces.start[0])  # as when two stops coincide

    def read(t: Real) -> tuple[Array, Array]:
        u = jnp.where(is_empty, orbit.u, pieces.at(t))
        above = equations.conditions(t, u, problem) >= 0
        if not field.can_slide:
            return above, field.switches_at(t, u).branches
        # On a surface its own switch goes by rounding, and a slide ends when a side lets go.
        sides = field.sides(orbit.surface, t, u)
        branches = field.switches_at(t, jnp.where(slides, sides.points[0], u)).branches
        return above, jnp.append(branches, slides & sides.pushes)

    def differ(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> Array:
        rises, switched = later[0] & ~earlier[0], later[1] != earlier[1]
        return rises.any(axis=-1) | heeds_switches & switched.any(axis=-1)

    samples = (pieces.start[:, None] + pieces.length[:, None] * NODES[1:]).ravel()
    times = jnp.minimum(jnp.append(orbit.t, samples), steps.end)
    above, branches = jax.vmap(read)(times)
    above = above.at[0].set(above[0] & ~orbit.armed)
    changed = differ((above[:-1], branches[:-1]), (above[1:], branches[1:]))
    first, met = changed.argmax(), changed.any()
    bracket = jnp.where(met, times[first + jnp.arange(2)], steps.end)
    low, high = bisect(lambda t: differ((above[first], branches[first]), read(t)), *bracket)
    margin = CROSSING_MARGIN * (bracket[1] - bracket[0])
    low, high = jnp.clip(jnp.array([low - margin, high + margin]), *bracket)
    u_low, u_high = (jnp.where(met & ~is_empty, pieces.at(t), steps.u) for t in (low, high))
    end = StretchEnd(low, high, u_low, u_high, armed=~above[jnp.where(met, first, -1)])
    return end, (branches[1:] != branches[:-1]).any()


def slide_or_leave(field: OrbitField, crossing: StretchEnd, u: State) -> tuple[Surface, State]:
    """The surface along which the orbit slides on from `u`, after a crossing and its events.

    Also the state, put on that surface, or on the right side of one that it leaves.
    """
    before = field.switches_at(crossing.before, crossing.u_before)
    after = field.switches_at(crossing.after, crossing.u_after)
    changed, levels = after.branches != before.branches, (before.levels + after.levels) / 2
    first, old = changed.argmax(), field.orbit.surface
    slid = old.switch >= 0
    surface = Surface(jnp.where(slid, old.switch, first), jnp.where(slid, old.level, levels[first]))
    sides = field.sides(surface, crossing.after, u)
    slides = (slid | changed.any()) & sides.is_near & sides.pushes.all()
    beside = jnp.where(sides.pushes[0], sides.points[1], sides.points[0])
    u = jnp.where(slides, sides.points.mean(axis=0), jnp.where(slid & sides.is_near, beside, u))
    return surface._replace(switch=jnp.where(slides, surface.switch, -1)), u


def carry_across(
    field: OrbitField, orbit: OrbitState, crossing: StretchEnd
) -> tuple[OrbitState, Array]:
    """The orbit after the events at the end of a stretch, and whether they pile up."""
    equations, shift, piles_up = field.equations, jnp.zeros(()), jnp.array(False)
    jumps = equations.model.events or switches(equations).jumps
    needs_saltation = field.method.differentiated and jumps
    if needs_saltation:
        velocity = field(crossing.before, crossing.u_before)
        shift = _time_shift(field, crossing, velocity)
        orbit = orbit._replace(u=orbit.u + shift * velocity)
    if equations.model.events:
        orbit = orbit._replace(armed=crossing.armed)
        orbit, piles_up = fire_events(equations, field.problem, orbit, shift)
    if needs_saltation:
        orbit = orbit._replace(u=orbit.u - shift * field(crossing.after, orbit.u))
    return orbit, piles_up


def fire_events(
    equations: ModelEquations, problem: Problem, orbit: OrbitState, shift: Real
) -> tuple[OrbitState, Array]:
    """Apply the events that are due, in the model's order, and then those that they set off.

    `shift` is added to the time that they are shown. Also returns whether they pile up.
    """
    t, u = orbit.t, orbit.u
    times = jax.lax.stop_gradient(equations.next_firings(orbit.fired, problem))
    timed = times <= t * (1 + TIME_EPSILON)
    above = equations.conditions(t, u, problem) >= 0
    rising = above & orbit.armed

    def apply(u: State, timed: Array, rising: Array) -> State:
        by_time, by_state = iter(zip(timed, times, strict=True)), iter(rising)
        for event in equations.model.events:
            due, time = (next(by_state), t) if event.kind == "when" else next(by_time)
            shown = jnp.where(due, time, t) + shift
            u = jnp.where(due, equations.after_event(event, shown, u, problem), u)
        return u

    def cascade(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, timed, rising, armed, all_risen, rounds = carry
        u, armed = apply(u, timed, rising), armed & ~rising
        above = equations.conditions(t, u, problem) >= 0
        return u, timed & False, above & armed, armed | ~above, all_risen | rising, rounds + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        _, timed, rising, *_, rounds = carry
        return (timed.any() | rising.any()) & (rounds < len(rising) + MAX_CASCADE_ROUNDS)

    start: tuple[Array, ...] = u, timed, rising, orbit.armed | ~above, rising, jnp.array(0)
    u, _, still_rising, armed, risen, _ = jax.lax.while_loop(goes_on, cascade, start)
    interval = jnp.min(t - orbit.last_fired, where=risen, initial=jnp.inf)
    dt = jnp.where(risen.any(), DT_AFTER_EVENT * jnp.minimum(interval, orbit.dt), orbit.dt)
    fired, last_fired = orbit.fired + timed, jnp.where(risen, t, orbit.last_fired)
    # They went on setting each other off, or one has fired again too soon.
    piles_up = still_rising.any() | (interval <= PILE_UP_INTERVAL * t)
    return orbit._replace(u=u, dt=dt, fired=fired, armed=armed, last_fired=last_fired), piles_up


def _time_shift(field: OrbitField, crossing: StretchEnd, velocity: State) -> Real:
    """Zero, but with the derivative of the crossing's time, by the implicit function theorem.

    Moving the state along the field by it before the jump, and back after it, applies the saltation
    matrix (Aizerman and Gantmakher, 1958) to the derivatives.
    """
    equations, problem, orbit = field.equations, field.problem, field.orbit
    watched, fixed = switches(equations), jax.lax.stop_gradient

    def read(t: Real, u: State) -> tuple[Array, Array]:
        conditions = equations.conditions(t, u, problem)
        both = watched.of_time(t, problem), field.switches_at(t, u)
        timers = t * (1 + TIME_EPSILON) - equations.next_firings(orbit.fired, problem)
        branches = [timers >= 0, conditions >= 0, *(part.branches for part in both)]
        levels = [timers, conditions, *(part.levels for part in both)]
        return jnp.concatenate(levels), jnp.concatenate(branches)

    ahead = jnp.ones(()), fixed(velocity)
    levels, speeds, was = jax.jvp(read, (crossing.before, crossing.u_before), ahead, has_aux=True)
    timers = len(orbit.fired)
    changed = read(crossing.after, crossing.u_after)[1] != was.at[:timers].set(0)
    first = changed.argmax()
    level, speed = levels[first], fixed(speeds[first])
    moves = changed.any() & (speed != 0)
    return jnp.where(moves, (fixed(level) - level) / jnp.where(moves, speed, 1), 0)
