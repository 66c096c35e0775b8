"""Whether a model that was rewritten, with any sides as inputs, still computes the user's rates.

The two are compared at random points around the model's defaults, and just either side of each
surface. Those places are found by bisection towards points of any size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.devices import cpu_device
from sweeps.backend.lanes import Kernel
from sweeps.dynamics.evaluation import Point, evaluate
from sweeps.dynamics.graph import Graph
from sweeps.dynamics.reading import primitives
from sweeps.dynamics.structure import Floats
from sweeps.model import Model
from sweeps.model.definition import derivatives

NEAR_POINTS = 64  # within a factor of ten of the default state
FAR_POINTS = 192  # for the other side of a surface
FAR_DECADES = 8
HALVINGS = 20
MISMATCH = 1e-5  # of a rate, which allows for a model that computes in single precision
ROUNDING = 1e-10  # of the largest rate: what is left of terms that cancel
NUDGE = 1e-12  # relative: a move of the inputs that shows how far rounding can move a rate
# These may never return, or may raise an error, far from the states that they were written for.
_CALLBACKS = {"pure_callback", "io_callback"}
_UNSAFE = {"while", *_CALLBACKS}


class _Values(NamedTuple):
    """At each point, which is on the last axis."""

    levels: Floats
    rewritten: Floats
    written: Floats


def objection(
    model: Model, delayed: bool, graph: Graph, levels: Sequence[int], rates: Sequence[int]
) -> str | None:
    """Why these nodes of the rates may not replace the model's function, or None if they may."""
    with jax.core.eval_context(), np.errstate(all="ignore"):  # a stage may be being traced
        try:
            where = _Comparison(model, delayed, graph, levels, rates).difference()
        except (jax.errors.JaxRuntimeError, ValueError):  # the two ways a callback's error arrives
            if not _CALLBACKS & primitives(model):
                raise
            return "it cannot be compared with the original, since a callback raises an error"
    return where and f"it is not the same function: {where}"


class _Comparison:
    """A point is a column: the time, the parameters, the states, and the states of each delay."""

    def __init__(
        self, model: Model, delayed: bool, graph: Graph, levels: Sequence[int], rates: Sequence[int]
    ) -> None:
        self.model, self.surfaces = model, len(levels)
        self.slots = 1 + delayed * len(model.delays)
        self.defaults = np.array(list(model.params.values()), float)[:, None]
        self.params = slice(1, 1 + len(model.params))
        self.decades = 1 if _UNSAFE & primitives(model) else FAR_DECADES

        def one_point(column: Array, sides: Array) -> tuple[Array, ...]:
            u, *past = column[self.params.stop :].reshape(self.slots, -1)
            at = Point(column[0], u, column[self.params], past or None)  # type: ignore[arg-type]
            values = jnp.stack(evaluate(graph, [*levels, *rates], at, sides))
            written = jnp.asarray(derivatives(model, *at), float)
            return values[: len(levels)], values[len(levels) :], written

        kernel = Kernel(jax.vmap(one_point, -1, -1))
        self.evaluate = lambda points, sides: _Values(*kernel(cpu_device(), points, sides))

    def difference(self) -> str | None:
        """The first point at which a rate differs by more than rounding, in words."""
        rng = np.random.default_rng(0)
        near, far = self._drawn(rng, NEAR_POINTS, 1), self._drawn(rng, FAR_POINTS, self.decades)
        points = np.hstack([near, self._beside_surfaces(np.hstack([near, far]))])
        values = self._on_true_sides(points)
        nudged = self._on_true_sides(points * (1 + NUDGE * self._is_variable(points))).written
        size = np.where(np.isfinite(values.written), np.abs(values.written), 0)
        size += np.median(size[:, :NEAR_POINTS], axis=1, keepdims=True)
        allowed = MISMATCH * size + ROUNDING * size.max(axis=0) + np.abs(nudged - values.written)
        # Where a level is zero over a whole region, as that of `min(x, K) < K` is, a trajectory
        # keeps the side on which it came, which may be either.
        by_default = (points[self.params] == self.defaults).all(axis=0)
        either = (values.levels == 0) & values.levels[:, by_default].any(axis=1, keepdims=True)
        other_side = self.evaluate(points, 1.0 * (either | (values.levels > 0)))
        for rewritten in (values.rewritten, other_side.rewritten):
            wrong = np.isfinite(allowed) & ~(np.abs(rewritten - values.written) <= allowed)
            for row, i in np.argwhere(wrong)[:1]:
                name, state = list(self.model.states)[row], points[self.params.stop + row, i]
                return (
                    f"at {name} = {state:.6g} the rate of {name} comes to {rewritten[row, i]:.6g} "
                    f"in place of {values.written[row, i]:.6g}"
                )
        return None

    def _is_variable(self, points: Floats) -> np.ndarray:
        """A column that marks the time and the states."""
        rows = np.arange(len(points))[:, None]
        return (rows < self.params.start) | (rows >= self.params.stop)

    def _drawn(self, rng: np.random.Generator, count: int, decades: float) -> Floats:
        """Random points. Half have the default parameters, which may be whole numbers or ties."""
        model, shape = self.model, (self.slots, len(self.model.states), count)
        scale = np.array([abs(value) or 1.0 for value in model.states.values()])[:, None]
        signs = np.where(np.array(model.populations)[:, None], 1, rng.choice([-1, 1], shape))
        states = signs * scale * 10 ** rng.uniform(-decades, decades, shape)
        factors = rng.uniform(0.7, 1.0, (len(self.defaults), count))
        params = np.where(self.defaults, self.defaults, 0.5) * factors
        params[:, ::2] = self.defaults
        return np.vstack([10 ** rng.uniform(-2, 3, count), params, *states])

    def _on_true_sides(self, points: Floats) -> _Values:
        """The values with each side as its level says, which may depend on earlier sides."""
        sides = np.zeros((self.surfaces, points.shape[1]))
        for _ in range(self.surfaces + 1):
            values = self.evaluate(points, sides)
            if (sides == (values.levels > 0)).all():
                break
            sides[:] = values.levels > 0
        return values

    def _beside_surfaces(self, points: Floats) -> Floats:
        """Pairs of points with a surface between them, for each that these points lie across."""
        signs = np.sign(self._on_true_sides(points).levels)
        pairs = []
        for surface, sign in enumerate(signs):
            # A level that has both signs is taken to be zero elsewhere only by underflow.
            below, above = (
                (sign < 0, sign > 0) if {-1, 1} <= set(sign) else (sign == 0, abs(sign) > 0)
            )
            ends = zip(np.flatnonzero(below)[:4], np.flatnonzero(above)[:4], strict=False)
            pairs += [(surface, *each) for each in ends]
        if not pairs:
            return points[:, :0]
        crossed, first, second = np.transpose(pairs)
        start, end = points[:, first], points[:, second]
        for _ in range(HALVINGS):
            middle = start + (end - start) / 2
            levels = self._on_true_sides(middle).levels[crossed, np.arange(len(pairs))]
            same = np.sign(levels) == signs[crossed, first]
            start, end = np.where(same, middle, start), np.where(same, end, middle)
        return np.hstack([start, end, points[:, first], points[:, second]])
