"""An Ito equation in the coordinates that are integrated, and the rates that set its step.

A state is `exp(y + offset)` where it is integrated as its logarithm, and `y + offset` elsewhere.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.dynamics.field import field, history
from sweeps.integrate import chart
from sweeps.integrate.noise import solvers
from sweeps.integrate.noise.traits import amplitudes, is_centred, levels
from sweeps.model import Model, NamedNoise, param_rows
from sweeps.numerics.lanes import fence

LOWEST = -600.0  # the logarithm of the rarest population that a model is shown
TINY = 1e-200  # where the slope of a root is taken, in place of zero
LINEAR = 1e-7  # this near its centre, relatively, the drift is linearised to keep its digits
SLOPE_WEIGHT = 10.0  # steps have only order one where the noise depends on the coordinates
LOG_NOISE_WEIGHT = 0.5


class Setup(NamedTuple):
    """What a lane needs and never changes."""

    params: Any
    initial: Any
    log: Any  # per state: it is integrated as its logarithm
    barrier: Any  # per state: it cannot fall below zero
    root: Any  # per state: its noise vanishes at zero more slowly than it does, as sqrt(u)
    origin: Any  # per state: the offset at which the coordinates are true
    unit: Any  # per state: the size of a coordinate, for distances from the centre
    seed: Any
    path: Any
    stops: Any = None  # in the forcing period
    history_stops: Any = None


class Local(NamedTuple):
    """The equation at one point."""

    u: Array
    drift: Array  # in Ito's sense
    noise: Array
    slope: Array  # of each amplitude, by its own coordinate


@dataclass(frozen=True)
class Equation:
    """One way to integrate a noisy model. Each distinct one is compiled once."""

    model: Model
    method: str = solvers.DEFAULT
    all_log: bool = False  # every state is a logarithm, which spares the tests at zero
    capacity: int = 0  # points of history; 0 makes the past equal the present
    stops: tuple[int, int] = (0, 0)  # the rows of the two tables of stops

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def additive(self) -> bool:
        """Whether the noise is known not to depend on the coordinates."""
        return self.all_log and isinstance(self.model.noise, NamedNoise)

    def delays(self, setup: Setup) -> Any:
        return setup.params[param_rows(self.model, self.model.delays), :]

    def log(self, setup: Setup) -> Any:
        if self.all_log or not any(self.model.populations):
            return np.full((self.n, 1), self.all_log)
        return setup.log

    def states(self, setup: Setup, offset: Array, y: Array) -> Array:
        """What the model is shown. A solver's stage may overshoot zero: it is shown as zero."""
        level = y + offset
        plain = jnp.where(np.array(self.model.populations)[:, None], jnp.maximum(level, 0), level)
        shown = jnp.where(level > chart.ABSENT / 2, jnp.exp(jnp.maximum(level, LOWEST)), 0)
        return jnp.where(self.log(setup), shown, plain)

    def before_start(self, setup: Setup, time: Array) -> Array:
        """The coordinates (delays, states, lanes) at one time per delay, none above zero."""
        u = jax.vmap(lambda t: history(self.model, t, setup.initial, setup.params))(time)
        return chart.to_chart(u, self.log(setup)) - setup.origin

    def local(self, setup: Setup, offset: Array, t: Array, y: Array, past: Array | None) -> Local:
        """The equation at the coordinates `y`, with one row of `past` per delay."""
        log = self.log(setup)
        u = fence(self.states(setup, offset, y))
        lagged = None if past is None else fence(self.states(setup, offset, past))
        per = jnp.where(log & (u > 0), u, 1)
        drift = jnp.stack(field(self.model, t, u, setup.params, lagged))
        if is_centred(self.model) and not self.model.forcing_period:
            drift = self._near_centre(setup, offset, t, y, past, drift)
        noise, slope = self._noise(setup, t, y, u)
        return Local(u, fence(drift / per - jnp.where(log, noise**2 / 2, 0)), noise, slope)

    def squared_rate(
        self, setup: Setup, offset: Array, floor: Array, t: Array, at: Local, past: Array | None
    ) -> Array:
        """The square of the fastest rate at a point, whatever the units of the states.

        The drift's part is the sum of `|J_ij J_ji|`, which rescaling a state leaves alone.
        Noise like sqrt(u) is followed down to the density `floor`.
        """
        log, n = self.log(setup), self.n
        slots = [tuple(at.u)]
        if past is not None:
            slots += [tuple(state) for state in self.states(setup, offset, past)]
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
        terms = (rough[i] ** 2 + jnp.where(log[i], at.drift[i] ** 2, 0) for i in range(n))
        return jnp.asarray(total + sum(terms))

    def _column(self, j: int, setup: Setup, t: Array, slots: list, own: Array) -> list[Array]:
        """The size of each drift's slope by state j, now and in the past together."""
        log = self.log(setup)[j]

        def drift(k: int, value: Array) -> tuple:
            moved = [*slots[:k], (*slots[k][:j], value, *slots[k][j + 1 :]), *slots[k + 1 :]]
            return field(self.model, t, moved[0], setup.params, moved[1:] or None)

        def column(k: int, tangent: Array) -> list[Array]:
            return list(jax.jvp(partial(drift, k), (slots[k][j],), (tangent,))[1])

        now = column(0, jnp.ones_like(t))
        now[j] -= jnp.where(log, own[j], 0)
        sizes = [jnp.abs(entry) for entry in now]
        for k in range(1, len(slots)):
            lagged = column(k, jnp.where(log & (slots[0][j] > 0), slots[k][j] / slots[0][j], 1))
            sizes = [size + jnp.abs(entry) for size, entry in zip(sizes, lagged, strict=True)]
        return sizes

    def _noise(self, setup: Setup, t: Array, y: Array, u: Array) -> tuple[Array, Array]:
        model, log = self.model, self.log(setup)
        if isinstance(model.noise, NamedNoise):
            level = jnp.stack(levels(model, setup.params))
            return jnp.where(log, level, level * y), jnp.where(log, 0, level)

        def slope(i: int) -> Array:
            def own(value: Array) -> Array:
                return amplitudes(model, t, (*u[:i], value, *u[i + 1 :]), setup.params)[i]

            at = jnp.maximum(u[i], TINY) if model.populations[i] else u[i]
            return jax.jvp(own, (at,), (jnp.ones_like(at),))[1]

        noise = jnp.stack(amplitudes(model, t, u, setup.params))
        noise /= jnp.where(log & (u > 0), u, 1)
        slopes = jnp.stack([slope(i) for i in range(self.n)]) - jnp.where(log, noise, 0)
        return fence((noise, jnp.where(jnp.isfinite(slopes), slopes, 0)))

    def _near_centre(
        self, setup: Setup, offset: Array, t: Array, y: Array, past: Array | None, drift: Array
    ) -> Array:
        """Paths fall onto the centre far beyond the digits of a state: there, use the slopes."""
        points = y[None] if past is None else jnp.concatenate([y[None], past])
        centre = self.states(setup, offset, jnp.zeros_like(points))

        def at(states: Array) -> Array:
            lagged = None if past is None else states[1:]
            return jnp.stack(field(self.model, t, states[0], setup.params, lagged))

        linear = jax.jvp(at, (centre,), (points * jnp.where(self.log(setup), centre, 1),))[1]
        near = fence(sum(((points / setup.unit) ** 2).reshape(-1, len(t))) < LINEAR**2)
        return jnp.where(near, linear, drift)
