"""A model's equations on one face, in the coordinates in which its cycles are held.

A present population is held as its logarithm, so a trough may be as deep as it likes. A forced
model gets one more angle, the clock, which makes it autonomous. An absent population is no unknown,
but its slopes say whether it can invade.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sweeps.backend import devices
from sweeps.backend.compiling import Compiled, Effort
from sweeps.dynamics.field import NEAR_ZERO, Dynamics
from sweeps.dynamics.inputs import forcing_stops, has_switches
from sweeps.dynamics.structure import is_forced
from sweeps.grid import Axis
from sweeps.grid.ranges import along
from sweeps.model.definition import time_of
from sweeps.numerics.spectrum import in_one_loop
from sweeps.steady.equations import TURN
from sweeps.steady.system import FAR, Mask, System

FREE = 2  # parameters by which one call differentiates
AT_SWITCH = 1e-11  # of the clock: more than its rounding
_POINTS = 192  # of one call: one width, so one compilation
_TYPICAL = 0.4382  # of an axis: no term vanishes there by chance
_DEEP = -300.0  # a logarithm: the product of two rarer populations would underflow

Rows = tuple[int, ...]  # of parameters


class Jet(NamedTuple):
    """The rates of all coordinates at some points, or a map's next ones, and their slopes."""

    rate: Float[np.ndarray, "*points all"]
    by_state: Float[np.ndarray, "*points all slots all"]  # by the present, then each delay's past
    by_params: Float[np.ndarray, "*points all free"]


@dataclass(frozen=True, eq=False)
class Field:
    """The equations. Of the system's parameters it uses only that they are typical."""

    system: System
    present: Mask
    delayed: bool
    forced: bool

    def on(self, present: Mask) -> "Field":
        present = present | self.tallies
        return self if (present == self.present).all() else replace(self, present=present)

    @property
    def discrete(self) -> bool:
        return self.system.discrete

    @cached_property
    def delay_rows(self) -> np.ndarray:
        return self.system.delay_rows[: None if self.delayed else 0]

    @cached_property
    def scale(self) -> Float[np.ndarray, " n"]:
        return np.asarray(self.system.scale[:, 0])

    @cached_property
    def own(self) -> np.ndarray:
        """Which of all coordinates are unknowns. The clock comes after the states."""
        return np.flatnonzero(self._with_clock(self.present & ~self.tallies, True))

    @cached_property
    def tallies(self) -> Mask:
        return self.system.tallies

    @cached_property
    def log(self) -> np.ndarray:
        """Which unknowns are logarithms."""
        return self._with_clock(self.system.populations[:, 0], False)[self.own]

    @cached_property
    def angle(self) -> np.ndarray:
        return self._with_clock(self.system.angles[:, 0], True)[self.own]

    @cached_property
    def invaders(self) -> list[np.ndarray]:
        """The groups of absent states that can only invade together, such as a species' stages."""
        absent = np.flatnonzero(~self.present)
        if not absent.size:
            return []
        anywhere = np.random.default_rng(0).normal(0, 2, (64, 1, len(self.own)))
        stack = anywhere.repeat(1 + len(self.delay_rows), axis=1)
        acts_on = (np.abs(self.jet(stack, self.system.params).by_state) > 1 / FAR).any(axis=(0, 2))
        loops = np.asarray(in_one_loop(acts_on[np.ix_(absent, absent)]))
        return [absent[loop] for loop in np.unique(loops, axis=0)[::-1]]

    @cached_property
    def switches(self) -> np.ndarray:
        """The clock's angles at which the forcing jumps. A mesh keeps edges there."""
        model, params = self.system.model, self.system.params
        if not (self.forced and has_switches(model)):
            return np.empty(0)
        stops = np.append(0.0, forcing_stops(model, params[:, None]))
        return TURN * stops[np.isfinite(stops)] / self.forcing_period(params)

    def forcing_period(self, params: np.ndarray) -> float:
        return float(time_of(self.system.model, self.system.model.periods[0], params))

    def coordinates(self, states: Float[np.ndarray, "points n"]) -> np.ndarray:
        """The unknowns but for the clock."""
        rows = self.own[: len(self.own) - self.forced]
        shares = states[:, rows] / self.scale[rows]
        logs = np.log(np.maximum(shares, np.finfo(float).tiny))
        return np.where(self.log[: len(rows)], logs, shares)

    def states(self, coordinates: Float[np.ndarray, "*points own"]) -> np.ndarray:
        """All the model's states. A tally is NaN: it has no value of its own on a cycle."""
        own = np.exp(coordinates, out=coordinates.copy(), where=self.log)
        return self.spread(own)

    def spread(self, shares: Float[np.ndarray, "*points own"]) -> np.ndarray:
        """A number for each unknown, times its scale, in the place of its state."""
        states = np.zeros((*shares.shape[:-1], len(self.present) + self.forced))
        states[..., self.own] = shares
        return np.where(self.tallies, np.nan, states[..., : len(self.present)] * self.scale)

    def jet(
        self, stack: Float[np.ndarray, "*points slots own"], params: np.ndarray, free: Rows = ()
    ) -> Jet:
        """The rates at these present and past coordinates, with slopes by the `free` parameters."""
        *shape, slots, _ = stack.shape
        count, size = int(np.prod(shape)), len(self.present) + self.forced
        inputs = np.zeros((slots, size, -(-count // _POINTS) * _POINTS))
        inputs[:, self.own, :count] = stack.reshape(count, slots, -1).transpose(1, 2, 0)
        if self.switches.size:  # an interval's last point belongs before the switch
            inputs[:, -1] -= AT_SWITCH
        parts = [
            self._call(inputs, params, free[start : start + FREE])
            for start in range(0, max(len(free), 1), FREE)
        ]
        last = 1 + slots * size
        whole = np.concatenate([parts[0], *(part[last:] for part in parts[1:])])
        whole = whole[..., :count].T.reshape(*shape, size, -1)
        by_state = whole[..., 1:last].reshape(*shape, size, slots, size)
        return Jet(whole[..., 0], by_state, whole[..., last : last + len(free)])

    def _call(self, inputs: np.ndarray, params: np.ndarray, free: Rows) -> np.ndarray:
        values = np.zeros((1 + FREE, len(params)))
        values[0], values[range(1, 1 + len(free)), free] = params, 1.0
        holds = self._holds
        if (slopes := self.system.hold_slopes) is not None:
            moves = np.vstack([params - self.system.params, values[1:]])
            holds = holds + np.einsum("ijp,kp->kij", slopes, moves)
        with jax.enable_x64(True):
            parts = [
                self._program(inputs[..., start : start + _POINTS], values, self._chart, holds)
                for start in range(0, inputs.shape[-1], _POINTS)
            ]
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else np.asarray(parts[0])

    @cached_property
    def _chart(self) -> np.ndarray:
        log, initial = self.present & self.system.populations[:, 0], self.system.initial
        base = np.where(self.tallies, initial, NEAR_ZERO * ~self.present)
        return np.array([log, self.present, self.scale, base, initial], float)

    @cached_property
    def _holds(self) -> np.ndarray:
        """The pull of `System.held`, and room for its slopes."""
        if self.system.hold is None:
            return np.zeros((1 + FREE, 0, 0))
        return self.system.hold * np.eye(1 + FREE)[0, :, None, None]

    @cached_property
    def _program(self) -> Compiled:
        dynamics = Dynamics(self.system.model, self.delayed)
        return _compiled(dynamics, self.forced, self.discrete, self.system.hold is not None)

    def _with_clock(self, mask: np.ndarray, clock: bool) -> np.ndarray:
        return np.append(mask, np.full(int(self.forced), clock))


def field_of(system: System, axes: Sequence[Axis] = ()) -> Field:
    """The equations with every state present, as they are anywhere within these axes."""
    system, model = system.sweeping(axes), system.model
    values = np.array([along(axis, [_TYPICAL, 0, 1]) for axis in axes]).reshape(-1, 3)
    params = np.asarray(system.all_params(values))
    delayed = bool(params[system.delay_rows].any())
    forced = bool(is_forced(model, params).any())
    if axes:
        system = system.at(values[:, 0])
    return Field(system, np.ones(len(system.initial), bool), delayed, forced)


@lru_cache(maxsize=32)
def _compiled(dynamics: Dynamics, forced: bool, discrete: bool, held: bool) -> Compiled:
    n, model = dynamics.n, dynamics.model
    shapes = (
        (1 + dynamics.delayed * len(model.delays), n + forced, _POINTS),
        (1 + FREE, len(model.params)),
        (5, n),
        (1 + FREE, n * held, n * held),
    )
    function = partial(_jet, dynamics, forced, discrete)
    with jax.enable_x64(True):
        arguments = tuple(map(np.zeros, shapes))
        return Compiled(function, arguments, devices.cpu_device(), effort=Effort.LIGHT).ready()


def _jet(
    dynamics: Dynamics,
    forced: bool,
    discrete: bool,
    stack: jax.Array,
    params: jax.Array,
    chart: jax.Array,
    holds: jax.Array,
) -> jax.Array:
    """The rates and then each of their slopes, as (1 + slopes, all, points)."""
    n, model, points = dynamics.n, dynamics.model, stack.shape[-1]
    log, present, scale, base, initial = chart[..., None]
    # Below the depth the rates per head no longer change. Past and present keep their ratio.
    lift = jnp.maximum(_DEEP - stack[:, :n].max(axis=0), 0)
    lift = log * jnp.maximum(lift, 2 * _DEEP - stack[:, :n])

    def rates(stack: jax.Array, p: jax.Array, hold: jax.Array) -> jax.Array:
        x = stack[:, :n] + lift
        u = jnp.where(log, scale * jnp.exp(log * x), base + scale * x)
        period = time_of(model, model.periods[0], p) if forced else 0.0
        t = stack[0, -1] * period / TURN if forced else jnp.zeros(points)
        past = u[1:] if dynamics.delayed else None
        rate = dynamics.rates(t, u[0], p[:, None] * jnp.ones(points), past)
        if hold.size:  # gently in a trough, where a slight pull would be a huge one per head
            rate -= jnp.where(log, u[0] / (u[0] + scale), present) * (hold @ (u[0] - initial))
        if discrete:
            after = (u[0] + rate) / scale
            return jnp.where(log, jnp.log(jnp.where(log, after, 1.0)) - lift[0], after)
        rate *= jnp.exp(-log * x[0]) / scale
        return jnp.vstack([rate, jnp.full(points, TURN / period)]) if forced else rate

    count = stack.shape[0] * stack.shape[1]
    rate, push = jax.linearize(rates, stack, params[0], holds[0])
    by_state = np.eye(count + FREE, count).reshape(-1, *stack.shape[:2], 1) * jnp.ones(points)
    by_params, by_hold = (
        jnp.concatenate([jnp.zeros((count, *a.shape[1:])), a[1:]]) for a in (params, holds)
    )
    return jnp.concatenate([rate[None], jax.vmap(push)(by_state, by_params, by_hold)])
