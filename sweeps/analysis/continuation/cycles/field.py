"""A model's equations on one face, in the coordinates that collocation solves for.

A present population's coordinate is its logarithm, so a trough may be arbitrarily deep. A forced
model gets one more angle, the clock, which makes it autonomous. An absent population is not an
unknown, but its rows of the Jacobian say whether it can invade.
"""

import math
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
from sweeps.dynamics.derivatives import call_in_batches
from sweeps.dynamics.field import NEAR_ZERO, Dynamics
from sweeps.dynamics.inputs import forcing_stops, has_switches
from sweeps.dynamics.linearisation import MAX_SCALE_RATIO
from sweeps.dynamics.structure import is_forced
from sweeps.grid import Axis
from sweeps.grid.definition import value_at_fraction
from sweeps.model.definition import evaluate_time
from sweeps.numerics.spectrum import share_feedback_loop
from sweeps.steady.equations import TURN
from sweeps.steady.system import StateMask, System

SWITCH_OFFSET = 1e-11  # a shift of the clock, above its rounding, that puts a point before a switch
NEGLIGIBLE = 1 / MAX_SCALE_RATIO  # a scaled rate or derivative up to this counts as zero
_PARAMS_PER_CALL = 2  # by which one call of the compiled function differentiates
_POINTS_PER_CALL = 192
_GENERIC_POSITION = 0.4382  # along an axis: no term vanishes there by chance
_MIN_LOG = -300.0  # the product of two populations with a lower logarithm would underflow

ParamRows = tuple[int, ...]  # indices of parameters


class Jet(NamedTuple):
    """The rates of all coordinates at some points (of a map, their images), with Jacobians."""

    rate: Float[np.ndarray, "*points all"]
    by_state: Float[np.ndarray, "*points all slots all"]  # by the present, then each delay's past
    by_params: Float[np.ndarray, "*points all free"]


@dataclass(frozen=True, eq=False)
class CycleField:
    """The vector field on one face. The system's parameters serve only as generic values."""

    system: System
    present: StateMask
    delayed: bool
    forced: bool

    def on(self, present: StateMask) -> "CycleField":
        """The same equations on another face."""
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
    def unknowns(self) -> np.ndarray:
        """The indices of the coordinates that are unknowns. The clock comes after the states."""
        return np.flatnonzero(self._with_clock(self.present & ~self.tallies, True))

    @cached_property
    def tallies(self) -> StateMask:
        return self.system.tallies

    @cached_property
    def log(self) -> np.ndarray:
        """Which unknowns are logarithms."""
        return self._with_clock(self.system.populations[:, 0], False)[self.unknowns]

    @cached_property
    def angle(self) -> np.ndarray:
        return self._with_clock(self.system.angles[:, 0], True)[self.unknowns]

    @cached_property
    def invaders(self) -> list[np.ndarray]:
        """The groups of absent states that can only invade together, such as a species' stages."""
        absent = np.flatnonzero(~self.present)
        if not absent.size:
            return []
        samples = np.random.default_rng(0).normal(0, 2, (64, 1, len(self.unknowns)))
        stack = samples.repeat(1 + len(self.delay_rows), axis=1)
        jacobians = self.jet(stack, self.system.params).by_state
        acts_on = (np.abs(jacobians) > NEGLIGIBLE).any(axis=(0, 2))
        loops = np.asarray(share_feedback_loop(acts_on[np.ix_(absent, absent)]))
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
        return float(evaluate_time(self.system.model, self.system.model.periods[0], params))

    def coordinates(self, states: Float[np.ndarray, "points n"]) -> np.ndarray:
        """The unknowns that describe these states, without the clock."""
        rows = self.unknowns[: len(self.unknowns) - self.forced]
        scaled = states[:, rows] / self.scale[rows]
        logs = np.log(np.maximum(scaled, np.finfo(float).tiny))
        return np.where(self.log[: len(rows)], logs, scaled)

    def states(self, coordinates: Float[np.ndarray, "*points unknowns"]) -> np.ndarray:
        """The model's states at these unknowns. A tally has no value on a cycle, and is NaN."""
        return self.spread(np.exp(coordinates, out=coordinates.copy(), where=self.log))

    def spread(self, scaled: Float[np.ndarray, "*points unknowns"]) -> np.ndarray:
        """Scatter one scaled value per unknown to the model's states, in the model's units."""
        states = np.zeros((*scaled.shape[:-1], len(self.present) + self.forced))
        states[..., self.unknowns] = scaled
        return np.where(self.tallies, np.nan, states[..., : len(self.present)] * self.scale)

    def jet(
        self,
        stack: Float[np.ndarray, "*points slots unknowns"],
        params: np.ndarray,
        free: ParamRows = (),
    ) -> Jet:
        """The jet at present and past coordinates, with derivatives by the `free` parameters."""
        *shape, slots, _ = stack.shape
        count, size = math.prod(shape), len(self.present) + self.forced
        inputs = np.zeros((slots, size, count))
        inputs[:, self.unknowns] = stack.reshape(count, slots, -1).transpose(1, 2, 0)
        if self.switches.size:  # an interval's last point belongs before the switch
            inputs[:, -1] -= SWITCH_OFFSET
        first, *others = (
            self._evaluate(inputs, params, free[start : start + _PARAMS_PER_CALL])
            for start in range(0, max(len(free), 1), _PARAMS_PER_CALL)
        )
        split = 1 + slots * size  # where the derivatives by the parameters begin
        columns = np.concatenate([first, *(other[split:] for other in others)])
        columns = columns.T.reshape(*shape, size, -1)
        by_state = columns[..., 1:split].reshape(*shape, size, slots, size)
        return Jet(columns[..., 0], by_state, columns[..., split : split + len(free)])

    def _evaluate(self, inputs: np.ndarray, params: np.ndarray, free: ParamRows) -> np.ndarray:
        """Call `_jet`, with a unit tangent for each of the `free` parameters."""
        param_jet = np.zeros((1 + _PARAMS_PER_CALL, len(params)))
        param_jet[0], param_jet[range(1, 1 + len(free)), free] = params, 1.0
        hold_jet = self._hold_jet
        if (hold_by_params := self.system.hold_by_params) is not None:
            changes = np.vstack([params - self.system.params, param_jet[1:]])
            hold_jet = hold_jet + np.einsum("ijp,kp->kij", hold_by_params, changes)
        program = partial(self._program, param_jet, hold_jet, self._chart)
        return np.asarray(call_in_batches(program, [inputs], _POINTS_PER_CALL)[0])

    @cached_property
    def _chart(self) -> np.ndarray:
        """What `_jet` needs to turn coordinates into states. One array is passed the fastest."""
        log, initial = self.present & self.system.populations[:, 0], self.system.initial
        offset = np.where(self.tallies, initial, NEAR_ZERO * ~self.present)
        return np.array([log, self.present, self.scale, offset, initial], float)

    @cached_property
    def _hold_jet(self) -> np.ndarray:
        """`System.hold`, followed by zeros for its tangents."""
        if self.system.hold is None:
            return np.zeros((1 + _PARAMS_PER_CALL, 0, 0))
        return self.system.hold * np.eye(1 + _PARAMS_PER_CALL)[0, :, None, None]

    @cached_property
    def _program(self) -> Compiled:
        dynamics = Dynamics(self.system.model, self.delayed)
        return _compiled(dynamics, self.forced, self.discrete, self.system.hold is not None)

    def _with_clock(self, mask: np.ndarray, clock: bool) -> np.ndarray:
        return np.append(mask, np.full(int(self.forced), clock))


def field_of(system: System, axes: Sequence[Axis] = ()) -> CycleField:
    """The equations with every state present, at generic values within these axes."""
    system, model = system.sweeping(axes), system.model
    samples = [value_at_fraction(axis, [_GENERIC_POSITION, 0, 1]) for axis in axes]
    values = np.array(samples).reshape(-1, 3)
    params = np.asarray(system.all_params(values))
    delayed = bool(params[system.delay_rows].any())
    forced = bool(is_forced(model, params).any())
    if axes:
        system = system.at(values[:, 0])
    return CycleField(system, np.ones(len(system.initial), bool), delayed, forced)


@lru_cache(maxsize=32)
def _compiled(dynamics: Dynamics, forced: bool, discrete: bool, held: bool) -> Compiled:
    n, model = dynamics.n, dynamics.model
    shapes = (
        (1 + _PARAMS_PER_CALL, len(model.params)),
        (1 + _PARAMS_PER_CALL, n * held, n * held),
        (5, n),
        (1 + dynamics.delayed * len(model.delays), n + forced, _POINTS_PER_CALL),
    )
    function = partial(_jet, dynamics, forced, discrete)
    with jax.enable_x64(True):
        arguments = tuple(map(np.zeros, shapes))
        return Compiled(function, arguments, devices.cpu_device(), effort=Effort.LIGHT).ready()


def _jet(
    dynamics: Dynamics,
    forced: bool,
    discrete: bool,
    param_jet: jax.Array,
    hold_jet: jax.Array,
    chart: jax.Array,
    stack: jax.Array,
) -> tuple[jax.Array]:
    """The rates, then their derivatives by each input: (1 + inputs, coordinates, points).

    `param_jet` and `hold_jet` each have a value first, and then a tangent per free parameter.
    """
    n, model, points = dynamics.n, dynamics.model, stack.shape[-1]
    log, present, scale, offset, initial = chart[..., None]
    # A logarithm below _MIN_LOG is lifted to it, where the per-capita rates no longer change.
    # Past and present are lifted together, so that they keep their ratio.
    lift = jnp.maximum(_MIN_LOG - stack[:, :n].max(axis=0), 0)
    lift = log * jnp.maximum(lift, 2 * _MIN_LOG - stack[:, :n])

    def rates(stack: jax.Array, p: jax.Array, hold: jax.Array) -> jax.Array:
        lifted = stack[:, :n] + lift
        u = jnp.where(log, scale * jnp.exp(log * lifted), offset + scale * lifted)
        period = evaluate_time(model, model.periods[0], p) if forced else 0.0
        t = stack[0, -1] * period / TURN if forced else jnp.zeros(points)
        rate = dynamics.rates_of_stack(t, u, p[:, None] * jnp.ones(points))
        if hold.size:  # totals are held gently in a trough, where any pull is huge per capita
            rate -= jnp.where(log, u[0] / (u[0] + scale), present) * (hold @ (u[0] - initial))
        if discrete:
            image = (u[0] + rate) / scale
            return jnp.where(log, jnp.log(jnp.where(log, image, 1.0)) - lift[0], image)
        rate *= jnp.exp(-log * lifted[0]) / scale
        return jnp.vstack([rate, jnp.full(points, TURN / period)]) if forced else rate

    count = stack.shape[0] * stack.shape[1]
    rate, push = jax.linearize(rates, stack, param_jet[0], hold_jet[0])
    units = np.eye(count + _PARAMS_PER_CALL, count)  # with a zero row for each free parameter
    basis = units.reshape(-1, *stack.shape[:2], 1) * jnp.ones(points)
    param_tangents, hold_tangents = (
        jnp.concatenate([jnp.zeros((count, *a.shape[1:])), a[1:]]) for a in (param_jet, hold_jet)
    )
    return (jnp.concatenate([rate[None], jax.vmap(push)(basis, param_tangents, hold_tangents)]),)
