"""A model's right-hand side on a pool of lanes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.dynamics import filippov
from sweeps.dynamics.dependence import factored
from sweeps.dynamics.evaluation import Point
from sweeps.dynamics.filippov import Sides
from sweeps.dynamics.graph import MOST_NODES
from sweeps.dynamics.reading import read
from sweeps.dynamics.structure import cancelling
from sweeps.dynamics.surfaces import Surfaces, surfaces
from sweeps.model import Model
from sweeps.model.definition import call, derivatives, param_rows, scalar

NEAR_ZERO = 1e-100  # stands for a population of zero where the model must be evaluated

LINEAR = 1e-5  # a slope that changes by less than this, relatively, counts as constant
_ZERO_AT_ZERO = ("add", "sub", "max", "min", "select", "abs", "sqrt", "tanh", "expm1", "log1p")


class Linear(NamedTuple):
    """The equations at a constant state, and their Jacobians (output, input)."""

    rate: Float[Array, "n lanes"]
    now: Float[Array, "n n lanes"]
    lagged: Float[Array, "delays n n lanes"]

    @property
    def sizes(self) -> Float[Array, "n n lanes"]:
        """How strongly each state acts on each rate, now and through the delays."""
        return jnp.abs(self.now) + jnp.abs(self.lagged).sum(axis=0)

    def fastest_rate(self, kept: Array | None = None) -> Float[Array, " lanes"]:
        """That of a loop of one or two of the `kept` states. It does not depend on their units."""
        loops = self.sizes * self.sizes.swapaxes(0, 1)
        loops = loops if kept is None else jnp.where(kept & kept[:, None], loops, 0)
        return jnp.sqrt(loops.max(axis=0).max(axis=0))


@dataclass(frozen=True)
class Dynamics:
    """A model's equations on a pool of lanes. Unless `delayed`, its past is its present."""

    model: Model
    delayed: bool = False

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def populations(self) -> np.ndarray:
        """A column that says which states are populations."""
        return np.array(self.model.populations)[:, None]

    def delays(self, p: Array) -> Array:
        """The delays that count, as (delays, lanes)."""
        rows = param_rows(self.model, self.model.delays * self.delayed)
        return (
            jnp.stack([p[row] for row in rows])
            if rows
            else jnp.zeros((0, p[0].shape[-1]) if len(p) else (0, 1))
        )

    @partial(jax.jit, static_argnums=0)  # traced once, for all the stages
    def rates(self, t: Array, u: Array, p: Array, past: Array | None = None) -> Array:
        """The derivatives (states, lanes). `past` is (delays, states, lanes)."""
        return jnp.asarray(field(self.model, t, u, p, past))

    @partial(jax.jit, static_argnums=0)
    def linearise(
        self, u: Array, p: Array, share: Array | None = None, t: Array | float = 0.0
    ) -> Linear:
        """The rates and Jacobians at a constant state.

        `share` names the sides of the model's surfaces, or holds it to them: see `filippov`.
        """
        t, slots = t + jnp.zeros(u.shape[-1]), 1 + self.delayed * len(self.model.delays)
        if share is not None and self.surfaces is not None:
            at = point(self.model, t, u, p, [u] * (slots - 1) or None)
            rate, slopes = jax.vmap(partial(filippov.linearised, self.surfaces), -1, -1)(at, share)
            return Linear(rate, slopes[0], slopes[1:])

        def rates(states: Array) -> Array:
            return self.rates(t, states[0], p, states[1:] if self.delayed else None)

        rate, push = jax.linearize(rates, jnp.broadcast_to(u, (slots, *u.shape)))
        basis = jnp.eye(slots * len(u)).reshape(-1, slots, len(u), 1) * jnp.ones_like(t)
        columns = jax.vmap(push)(basis).reshape(slots, len(u), *u.shape).swapaxes(1, 2)
        return Linear(rate, columns[0], columns[1:])

    @property
    def surfaces(self) -> Surfaces | None:
        return surfaces(self.model, self.delayed)

    def stays_zero(self, zero: Array, p: Array) -> Array:
        """Whether the states marked in (states, lanes) feed none of their number, by their form."""
        graph, rates, *_, changes = read(self.model)
        repeated = (
            own for e, own in zip(self.model.events, changes, strict=True) if e.kind != "at"
        )
        sources = [pair for nodes in (rates, *repeated) for pair in enumerate(nodes)]
        needed = graph.needed_for(node for _, node in sources)
        if len(needed) > MOST_NODES:
            return ~(zero & ~factored(self.model)[:, None]).any(axis=0) & (not changes)
        vanishes: dict[int, Any] = {}
        for number in needed:
            op, args, value = graph.nodes[number]
            own = [vanishes[arg] for arg in args]
            if op in ("const", "param", "state"):
                given = (
                    zero[value[1]] if op == "state" else (p[value] if op == "param" else value) == 0
                )
                vanishes[number] = given
            elif op == "pow":
                exponent = graph.nodes[args[1]]
                power = p[exponent.value] if exponent.op == "param" else graph.number(args[1]) or 0
                vanishes[number] = own[0] & (power > 0)
            elif op in ("mul", "div"):
                vanishes[number] = own[0] | (own[1] & (op == "mul"))
            else:
                vanishes[number] = reduce(and_, own[op == "select" :], op in _ZERO_AT_ZERO)
        return reduce(and_, (~zero[i] | vanishes[rate] for i, rate in sources))


def field(
    model: Model,
    t: Array,
    u: Iterable,
    p: Iterable,
    past: Iterable | None,
    sides: Sides | None = None,
) -> Any:
    """The derivatives in every lane; on the given `sides`, if any.

    Each state's is an array of its own, unless the model is written in arrays.
    """
    switches = surfaces(model, past is not None) if sides is not None else None

    def one_lane(at: Point, sides: Sides | None) -> Any:
        def rates(at: Point) -> Any:
            if switches is not None and sides is not None:
                return _rows(model, filippov.rates(switches, at, sides))
            return jax.tree.map(lambda value: jnp.asarray(value, float), derivatives(model, *at))

        values = rates(at)
        for i in cancelling(model):
            values = _with_row(values, i, _without_cancellation(rates, i, values[i], at))
        return values

    return jax.vmap(one_lane, -1, -1)(point(model, t, u, p, past), sides)


def point(model: Model, t: Array, u: Iterable, p: Iterable, past: Iterable | None) -> Point:
    """A pool's inputs."""
    rows = partial(_rows, model)
    return Point(t, rows(u), rows(p), None if past is None else tuple(map(rows, past)))


def levels(model: Model, t: Array, u: Iterable[Array], p: Array) -> Array:
    """The events' conditions, each at a time (conditions, lanes) and at states of its own."""
    each = (jax.vmap(partial(scalar, model, condition), -1) for condition in model.conditions)
    return jnp.stack(
        [level(time, at, _rows(model, p)) for level, time, at in zip(each, t, u, strict=True)]
    )


def after(model: Model, change: Callable[..., Any], t: Array, u: Array, p: Array) -> Array:
    """The states after an event."""
    return jnp.asarray(jax.vmap(partial(call, model, change), -1, -1)(t, u, _rows(model, p)), float)


def _rows(model: Model, values: Any) -> Any:
    """An array of its own for each row, unless the model wants arrays."""
    return jnp.asarray(values) if model.shapes else tuple(values)


def _with_row(values: Any, i: int, new: Array) -> Any:
    return (
        (*values[:i], new, *values[i + 1 :]) if isinstance(values, tuple) else values.at[i].set(new)
    )


def history(model: Model, t: Array, initial: Array, p: Array) -> Array:
    """The states at times `t <= 0`."""
    function = model.history
    if function is None:
        return initial

    def one_lane(t: Array, u: Array, p: Array) -> Array:
        return jnp.asarray(call(model, function, t, u, p), float)

    return jax.vmap(one_lane, -1, -1)(t, initial, p)


def _without_cancellation(
    rates: Callable[[Point], list[Array]], i: int, plain: Array, at: Point
) -> Array:
    """Where derivative i is linear in a rare state i, compute it as that state times its slope."""

    def own(value: Array) -> Array:
        return rates(at._replace(u=_with_row(at.u, i, value)))[i]

    levels = at.u[i] * jnp.array([0, 0.5, 1])
    values, slopes = jax.vmap(lambda x: jax.jvp(own, (x,), (jnp.ones_like(x),)))(levels)
    linear = jnp.all(jnp.abs(slopes - slopes[1]) <= LINEAR * jnp.abs(slopes[1]))
    return jnp.where(linear & (values[0] == 0), at.u[i] * slopes[1], plain)
