"""The equilibrium nearest to a state, who is missing from it, and how stable it is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from sweeps.backend.lanes import choose, fence
from sweeps.backend.platforms import Array as Either
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows.windows import POPULATION_FLOOR
from sweeps.classify.scales import SAME_RATE, VANISHING_RATE
from sweeps.dynamics.field import NEAR_ZERO, Linear
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.numerics.newton import Equations, newton
from sweeps.numerics.spectrum import characteristic_roots, eigenvalues

NEWTON_STEPS = 8  # from within its reach it needs five
CONVERGED = 1e-6  # the last step; the error is about its square
COLLAPSE = 0.9  # a population that Newton takes below this share of itself is tried at zero
ZERO_RATE = 1e-9  # of the fastest rate: rounding blurs the eigenvalues of a singular root so much
SLOWEST_RATE = 1e-60  # stands in where every rate is zero
OUTNUMBERED = 1e-30  # the trace of a population that falls behind another lost one
MASKED = 4.0  # a state that is left out decays this many times faster than the fastest rate


class Guess(NamedTuple):
    """A state of a cell, from which to look for a root."""

    y: PerState  # its coordinates
    u: PerState
    growth: PerState  # per capita, of the populations
    peak: PerState
    share: Array | None  # the sides of the model's surfaces on which to look

    def scale(self, flow: Flow) -> PerState:
        """What distances from a root are relative to."""
        scale = jnp.where(flow.populations, self.u, self.peak)
        return jnp.where(scale > NEAR_ZERO, scale, 1)


class Root(NamedTuple):
    """An equilibrium, or NaN. A missing population stands at a trace, where its rates are defined.

    A rate that cannot be told from zero is exactly zero.
    """

    u: PerState
    missing: StateFlags  # it is zero there
    lost: StateFlags  # and the cell has it
    rate: Lanes  # of the rightmost eigenvalue or characteristic root of the others
    frequency: Lanes
    growth: PerState  # of each lost population; NaN if its decline may stop short of zero
    drift: PerState | None = None  # of the tallies; zero for one that comes to rest


def equations(linear: Linear, unit: PerState, gone: StateFlags, shift: Lanes) -> Equations:
    return Equations(linear.rate, linear.now + linear.lagged.sum(axis=0), unit, gone, shift)


def find(
    flow: Flow, inputs: Inputs, guess: Guess, doomed: StateFlags
) -> tuple[PerState, StateFlags]:
    """The root by Newton's method, or NaN, and which populations it lacks.

    The `doomed` are tried at zero. A tiny shift keeps it on the level of any conserved quantity.
    """
    scale, shares = guess.scale(flow), _trace_levels(flow, inputs, guess)

    def with_traces(u: PerState, missing: StateFlags) -> PerState:
        # In the ratios that they are heading for.
        lost, (level, growth) = missing & (guess.peak > 0), shares
        slowest = jnp.where(lost, growth, -jnp.inf).max(axis=0)
        keeps_up = lost & (
            (growth == -jnp.inf) | (growth >= slowest - SAME_RATE * jnp.abs(slowest))
        )
        level = jnp.where(keeps_up, level, -jnp.inf)
        return jnp.where(
            missing, NEAR_ZERO * jnp.fmax(jnp.exp(level - level.max(axis=0)), OUTNUMBERED), u
        )

    def linearise(state: tuple[PerState, StateFlags]) -> Equations:
        linear = fence(flow.linearise(inputs, fence(with_traces(*state)), guess.share))
        return equations(linear, scale, state[1], zero_rate(linear, ~state[1]))

    def move(state: tuple[PerState, StateFlags], at: Equations, step: Either) -> tuple:
        u, gone = state[0] + step * scale, state[1]
        collapsed = flow.populations & ~flow.tallies & ~gone & (u < COLLAPSE * scale)
        length = jnp.abs(jnp.where(collapsed | flow.tallies, 0, step)).max(axis=0)
        done = (length <= CONVERGED) & ~collapsed.any(axis=0)
        fed = (gone & ~(jnp.abs(at.value) <= VANISHING_RATE)).any(axis=0)
        return (u, gone | collapsed), done, (length > 1) | done & fed

    start = guess.u, flow.populations & ((guess.u <= NEAR_ZERO) | doomed)
    (u, missing), found = newton(linearise, move, start, NEWTON_STEPS)
    return jnp.where(found, with_traces(u, missing), jnp.nan), missing


def drift_at(
    flow: Flow, inputs: Inputs, guess: Guess, u: PerState, missing: StateFlags
) -> PerState:
    """The rates of the tallies at a root; zero where the root's own error could make them."""
    linear = flow.linearise(inputs, u, guess.share)
    blur = ZERO_RATE * (linear.sizes * jnp.where(missing, 0, guess.scale(flow))).sum(axis=1)
    return jnp.where(flow.tallies & (jnp.abs(linear.rate) > blur + VANISHING_RATE), linear.rate, 0)


def examine(
    flow: Flow,
    inputs: Inputs,
    guess: Guess,
    points: Array,
    missing: StateFlags,
    near: Flags,
    drift: PerState | None = None,
) -> tuple[Root, Flags, StateFlags]:
    """The stability of the root `points[0]`. Populations that the cell never had cannot invade it.

    If the trajectory is `near`, also whether the root's rates hold at the other points too: the
    leading one, and per state that of a lost population's growth.
    """
    n, log, count = flow.n, flow.log(inputs), len(points)
    lost, left_out = (
        missing & (guess.peak > 0),
        missing if drift is None else missing | (drift != 0),
    )
    coupled = lost & (~jnp.asarray(log) | flow.delayed)  # its growth is a root of several equations
    wanted = jnp.concatenate([jnp.isfinite(points[:1, 0]), jnp.stack([near] * (count - 1))])
    if flow.delayed or not flow.all_log:
        wanted = jnp.concatenate([wanted, coupled & wanted[0]])

    def one_spectrum(task: Array) -> tuple[Lanes, Lanes, Lanes, PerState]:
        u = points[jnp.where(task < count, task, 0)]
        linear = fence(flow.linearise(inputs, u, guess.share))
        kept = ~left_out
        if len(wanted) > count:
            kept = jnp.where(task < count, kept, _feeders(linear, lost, log, task - count))
        own = linear._replace(now=jnp.where(wanted[task], linear.now, jnp.nan))
        value = rightmost(flow, inputs, own, kept)
        return value.real, value.imag, zero_rate(linear, kept), linear.rate / u

    def if_wanted(task: Array) -> tuple:
        unknown = jnp.full_like(guess.u, jnp.nan)
        return lax.cond(
            wanted[task].any(), one_spectrum, lambda _: (*[unknown[0]] * 3, unknown), task
        )

    rates, frequencies, zero, own = lax.map(if_wanted, jnp.arange(len(wanted)))
    rounded = jnp.where(jnp.abs(rates) <= zero, 0, rates)
    growth = jnp.where(lost, own[0], jnp.nan)
    if len(wanted) > count:
        growth = jnp.where(coupled, rounded[count : count + n], growth)
    growth = jnp.where(jnp.abs(growth) <= zero[0], 0, growth)

    same = (jnp.abs(rates[1:count] - rounded[0]) <= -SAME_RATE * rounded[0]).all(axis=0)
    same_growth = (jnp.abs(own[1:count] - own[0]) <= -SAME_RATE * growth).all(axis=0)
    root = Root(points[0], missing, lost, rounded[0], frequencies[0], growth, drift)
    return root, same | left_out.all(axis=0), same_growth


def rightmost(
    flow: Flow, inputs: Inputs, linear: Linear, kept: StateFlags
) -> Complex[Array, " lanes"]:
    """The rightmost root of the equations of the kept states; minus infinity if there are none."""
    values = spectrum(flow, inputs, linear, kept, 1)
    return jnp.where(kept.any(axis=0), best(values, values.real), -jnp.inf)


def spectrum(flow: Flow, inputs: Inputs, linear: Linear, kept: StateFlags, count: int) -> Array:
    """At least the `count` rightmost roots, in no order. The other states' lie far to the left."""
    both = kept & kept[:, None]
    fast = MASKED * (flow.n * linear.fastest_rate(kept) + SLOWEST_RATE)
    now = jnp.where(both, linear.now, 0) - fast * (jnp.eye(flow.n)[..., None] * ~kept)
    if flow.delayed:
        return characteristic_roots(
            now, jnp.where(both, linear.lagged, 0), flow.delays(inputs), count
        )
    return eigenvalues(fence(now))


def best(values: Array, score: Array) -> Complex[Array, " lanes"]:
    """Each lane's eigenvalue with the highest score; of a pair, the one above the real axis."""
    found = score[0], values[0]
    for other in zip(score[1:], values[1:], strict=True):
        found = choose(other[0] > found[0], other, found)
    return lax.complex(found[1].real, jnp.abs(found[1].imag))


def zero_rate(linear: Linear, kept: StateFlags) -> Lanes:
    return ZERO_RATE * linear.fastest_rate(kept) + SLOWEST_RATE


def _trace_levels(flow: Flow, inputs: Inputs, guess: Guess) -> tuple[PerState, PerState]:
    """Each population's logarithm, and its growth if that is independent of the others'."""
    log = flow.log(inputs)
    level = jnp.where(log, guess.y, jnp.log(jnp.maximum(guess.u, POPULATION_FLOOR)))
    return level, jnp.where(log, guess.growth, -jnp.inf)


def _feeders(linear: Linear, lost: StateFlags, log: StateFlags | bool, which: Array) -> StateFlags:
    """A lost population, and the lost ones that feed it, however indirectly."""
    feeds = (linear.sizes > VANISHING_RATE) & lost & ~jnp.broadcast_to(log, lost.shape)[:, None]
    own = jnp.broadcast_to(jnp.arange(len(lost))[:, None] == which, lost.shape)
    return lax.fori_loop(1, len(lost), lambda _, x: x | (x[:, None] & feeds).any(axis=0), own)
