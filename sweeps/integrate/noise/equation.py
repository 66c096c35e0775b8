"""An Ito equation in the coordinates that are integrated, and the rates that set its step.

A state is `exp(y + offset)` where it is integrated as its logarithm, and `y + offset` elsewhere.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.backend.lanes import fence
from sweeps.backend.platforms import Same
from sweeps.backend.stages import Lanes, PerState, StateFlags
from sweeps.dynamics.field import Dynamics, field, history
from sweeps.integrate import chart
from sweeps.integrate.clock import Schedule
from sweeps.integrate.noise import solvers
from sweeps.model import Model
from sweeps.model.definition import NamedNoise, call, param_rows

Past = Float[Array, "delays states lanes"]

LOWEST = -600.0  # the logarithm of the rarest population that a model is shown
TINY = 1e-200  # where the slope of a root is taken, in place of zero
LINEAR = 1e-7  # this near its centre, relatively, the drift is linearised to keep its digits
SLOPE_WEIGHT = 10.0  # steps have only order one where the noise depends on the coordinates
NEGLIGIBLE = 1e-30  # of its start
LOOSE_WEIGHT = 1 / 3  # its logarithm then still takes dozens of steps to come back
LAG_WEIGHT = 2**0.5  # joining the past by lines doubles a step's error, which goes as its square
LOG_NOISE_WEIGHT = 0.5  # noise moves a logarithm's drift by half its variance


class Setup(NamedTuple):
    """What a lane needs, and does not change within a round."""

    params: Float[Array, "params lanes"]
    initial: PerState
    start: PerState  # the states at time zero, which a history has the last word on
    log: StateFlags  # it is integrated as its logarithm
    barrier: StateFlags  # it cannot fall below zero
    root: StateFlags  # its noise vanishes at zero more slowly than it does, as sqrt(u)
    fed: StateFlags  # it can rise from zero
    origin: PerState  # the offset at which the coordinates are true
    offset: PerState  # the origin, raised for a population too rare to represent
    unit: PerState  # the size of a coordinate, for distances from the centre
    scale: Lanes  # of the steps, against their default
    longest: Lanes  # step
    seed: Lanes
    path: Lanes
    schedule: Schedule = Schedule()
    history_stops: Float[Array, "history_stops lanes"] | None = None
    tally: StateFlags | None = None


class Local(NamedTuple):
    """The equation at one point."""

    u: PerState
    drift: PerState  # in Ito's sense
    noise: PerState
    slope: PerState  # of each amplitude, by its own coordinate


def is_centred(model: Model) -> bool:
    """Whether the noise is measured from an equilibrium."""
    return isinstance(model.noise, NamedNoise) and model.noise.kind == "around_equilibrium"


def noise_levels(model: Model, p: Same) -> list[Same]:
    """The level of ready-made noise on each state."""
    assert isinstance(model.noise, NamedNoise)
    rows = [param_rows(model, [name])[0] if name else None for name in model.noise.levels]
    return [np.zeros(p.shape[1:]) if row is None else p[row] for row in rows]  # type: ignore[misc]


@dataclass(frozen=True)
class Equation(Dynamics):
    """One way to integrate a noisy model. Each distinct one is compiled once."""

    method: str = solvers.DEFAULT
    all_log: bool = False  # every state is a logarithm, which spares the tests at zero
    capacity: int = 0  # points of history; 0 unless it is delayed
    stops: int = 0  # rows in the tables of stops

    @property
    def additive(self) -> bool:
        """Whether the noise is known not to depend on the coordinates."""
        return self.all_log and isinstance(self.model.noise, NamedNoise)

    def log(self, setup: Setup) -> StateFlags | np.ndarray:
        if self.all_log or not any(self.model.populations):
            return np.full((self.n, 1), self.all_log)
        return setup.log

    def states(self, setup: Setup, y: Array) -> Array:
        """What the model is shown. A solver's stage may overshoot zero: it is shown as zero."""
        level = y + setup.offset
        plain = jnp.where(self.populations, jnp.maximum(level, 0), level)
        shown = jnp.where(
            level > chart.ABSENT / 2, chart.exp(jnp.where(level > LOWEST, level, LOWEST)), 0
        )
        return jnp.where(self.log(setup), shown, plain)

    def true_states(self, setup: Setup, y: PerState) -> PerState:
        """The states as they are reported. A population that crossed zero is negative."""
        return chart.to_states(self._true(setup, y), self.log(setup))

    def levels(self, setup: Setup, y: PerState) -> PerState:
        """The logarithms of the states' sizes, which stay exact where the states underflow."""
        true = self._true(setup, y)
        logs = jnp.where(true > chart.ABSENT / 2, true, -jnp.inf)
        return logs if self.all_log else jnp.where(setup.log, logs, jnp.log(jnp.abs(true)))

    def _true(self, setup: Setup, y: PerState) -> PerState:
        level = y + setup.origin
        return jnp.where(setup.barrier & ~self.log(setup), jnp.maximum(level, 0), level)

    def before_start(self, setup: Setup, time: Float[Array, "delays lanes"]) -> Past:
        """The coordinates (delays, states, lanes) at one time per delay, none above zero."""
        u = jax.vmap(lambda t: history(self.model, t, setup.initial, setup.params))(time)
        return chart.to_chart(u, self.log(setup)) - setup.origin

    def local(self, setup: Setup, t: Lanes, y: PerState, past: Past | None) -> Local:
        """The equation at the coordinates `y`, with one row of `past` per delay."""
        log = self.log(setup)
        u = fence(self.states(setup, y))
        lagged = None if past is None else fence(self.states(setup, past))
        per = jnp.where(log & (u > 0), u, 1)
        drift = self.rates(t, u, setup.params, lagged)
        if is_centred(self.model) and not self.model.forcing_period:
            drift = self._near_centre(setup, t, y, past, drift)
        noise, slope = self._noise(setup, t, y, u)
        return Local(u, fence(drift / per - jnp.where(log, noise**2 / 2, 0)), noise, slope)

    def squared_rate(
        self, setup: Setup, floor: PerState, t: Lanes, at: Local, past: Past | None
    ) -> Lanes:
        """The square of the fastest rate at a point, whatever the units of the states.

        The drift's part is the sum of `|J_ij J_ji|`, which rescaling a state leaves alone.
        Noise like sqrt(u) is followed down to the density `floor`.
        """
        log, n = self.log(setup), self.n
        slots = [tuple(at.u)]
        if past is not None:
            slots += [tuple(state) for state in self.states(setup, past)]
        own = at.drift + jnp.where(log, at.noise**2 / 2, 0)
        sizes = [self._column(j, setup, t, slots, own) for j in range(n)]
        products = [
            sizes[i][j] * sizes[j][i] * (1 + (i > j)) for i in range(n) for j in range(i + 1)
        ]
        total = sum(jnp.where(product < jnp.inf, product, 0) for product in products)
        rough = jnp.where(log, LOG_NOISE_WEIGHT * at.noise**2, 0)
        if not self.additive:
            resting = (at.u == 0) & (at.drift == 0)
            resolved = jnp.where(resting, 0, jnp.minimum(jnp.maximum(at.u, TINY) / floor, 1))
            rough += SLOPE_WEIGHT * at.slope**2 * jnp.where(setup.root, resolved, 1)
        # A population far too rare to matter is followed loosely, unless it is on its way back.
        loose = jnp.where(log & (at.u <= NEGLIGIBLE * setup.start), LOOSE_WEIGHT, 1)
        rise = jnp.where(log, jnp.where(at.drift > 0, 1, loose) * at.drift, 0)
        return jnp.asarray(total + sum((loose * rough)[i] ** 2 + rise[i] ** 2 for i in range(n)))

    def _column(self, j: int, setup: Setup, t: Array, slots: list, own: Array) -> list[Array]:
        """The size of each drift's slope by state j, now and in the past together."""
        log = self.log(setup)[j]

        def drift(k: int, value: Array) -> tuple:
            moved = [*slots[:k], (*slots[k][:j], value, *slots[k][j + 1 :]), *slots[k + 1 :]]
            return tuple(field(self.model, t, moved[0], setup.params, moved[1:] or None))

        def column(k: int, tangent: Array) -> list[Array]:
            return list(jax.jvp(partial(drift, k), (slots[k][j],), (tangent,))[1])

        now = column(0, jnp.ones_like(t))
        now[j] -= jnp.where(log, own[j], 0)
        sizes = [jnp.abs(entry) for entry in now]
        for k in range(1, len(slots)):
            lagged = column(k, jnp.where(log & (slots[0][j] > 0), slots[k][j] / slots[0][j], 1))
            sizes = [size + LAG_WEIGHT * abs(lag) for size, lag in zip(sizes, lagged, strict=True)]
        return sizes

    def _noise(self, setup: Setup, t: Array, y: Array, u: Array) -> tuple[Array, Array]:
        model, log = self.model, self.log(setup)
        if isinstance(model.noise, NamedNoise):
            level = jnp.stack(noise_levels(model, setup.params))
            return jnp.where(log, level, level * y), jnp.where(log, 0, level)

        def one_lane(t: Array, u: tuple, p: tuple) -> tuple:
            assert callable(model.noise)
            return tuple(jnp.asarray(value, float) for value in call(model, model.noise, t, u, p))

        def amplitudes(u: tuple) -> tuple:
            return jax.vmap(one_lane)(t, u, tuple(setup.params))

        def slope(i: int) -> Array:
            def own(value: Array) -> Array:
                return amplitudes((*u[:i], value, *u[i + 1 :]))[i]

            at = jnp.maximum(u[i], TINY) if model.populations[i] else u[i]
            return jax.jvp(own, (at,), (jnp.ones_like(at),))[1]

        noise = jnp.stack(amplitudes(tuple(u)))
        noise /= jnp.where(log & (u > 0), u, 1)
        slopes = jnp.stack([slope(i) for i in range(self.n)]) - jnp.where(log, noise, 0)
        return fence((noise, jnp.where(jnp.isfinite(slopes), slopes, 0)))

    def _near_centre(
        self, setup: Setup, t: Lanes, y: PerState, past: Past | None, drift: Array
    ) -> Array:
        """Paths fall onto the centre far beyond the digits of a state: there, use the slopes."""
        points = y[None] if past is None else jnp.concatenate([y[None], past])
        centre = self.states(setup, jnp.zeros_like(points))

        def at(states: Array) -> Array:
            return self.rates(t, states[0], setup.params, None if past is None else states[1:])

        linear = jax.jvp(at, (centre,), (points * jnp.where(self.log(setup), centre, 1),))[1]
        near = fence(sum(((points / setup.unit) ** 2).reshape(-1, len(t))) < LINEAR**2)
        return jnp.where(near, linear, drift)
