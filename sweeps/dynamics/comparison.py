"""Check numerically that a rewritten graph still computes the rates that the user wrote.

The two are compared at random points around the model's defaults, and just either side of each
switching surface. The surfaces are located by bisection between points of very different sizes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.batched import Batched
from sweeps.dynamics.evaluation import ModelArgs, evaluate
from sweeps.dynamics.graph import Floats, Graph
from sweeps.dynamics.reading import primitives_used
from sweeps.model import Model
from sweeps.model.definition import derivatives

NEAR_POINTS = 64  # within a factor of ten of the default state
FAR_POINTS = 192  # within FAR_DECADES of it, to reach the other side of each surface
FAR_DECADES = 8
SURFACE_BISECTIONS = 20
RATE_RTOL = 1e-5  # allows for a model that computes in single precision
CANCELLATION_RTOL = 1e-10  # relative to the largest rate: what is left of terms that cancel
INPUT_PERTURBATION = 1e-12  # a relative change that shows how far rounding can move a rate
# Far from the states that they were written for, these may raise an error or never return.
_CALLBACKS = {"pure_callback", "io_callback"}
_UNSAFE = {"while", *_CALLBACKS}


class _Evaluation(NamedTuple):
    """Values at many points, which are on the last axis."""

    levels: Floats  # of the surfaces
    rewritten: Floats  # the rates by the graph
    written: Floats  # the rates by the user's function


def find_mismatch(
    model: Model, delayed: bool, graph: Graph, levels: Sequence[int], rates: Sequence[int]
) -> str | None:
    """Why the nodes `rates` may not replace the model's function, or None if they may."""
    with jax.core.eval_context(), np.errstate(all="ignore"):  # a stage may be being traced
        try:
            difference = _RateComparison(model, delayed, graph, levels, rates).first_difference()
        except (jax.errors.JaxRuntimeError, ValueError):  # the two ways a callback's error arrives
            if not _CALLBACKS & primitives_used(model):
                raise
            return "it cannot be compared with the original, since a callback raises an error"
    return difference and f"it is not the same function: {difference}"


class _RateComparison:
    """A graph and a model to compare. A point is a column of t, parameters, states and past."""

    def __init__(
        self, model: Model, delayed: bool, graph: Graph, levels: Sequence[int], rates: Sequence[int]
    ) -> None:
        self.model, self.num_surfaces = model, len(levels)
        self.slots = 1 + delayed * len(model.delays)
        self.defaults = np.array(list(model.params.values()), float)[:, None]
        self.param_rows = slice(1, 1 + len(model.params))
        self.decades = 1 if _UNSAFE & primitives_used(model) else FAR_DECADES

        def one_point(column: Array, sides: Array) -> tuple[Array, ...]:
            u, *past = column[self.param_rows.stop :].reshape(self.slots, -1)
            at = ModelArgs(column[0], u, column[self.param_rows], past or None)  # type: ignore[arg-type]
            values = jnp.stack(evaluate(graph, [*levels, *rates], at, sides))
            written = jnp.asarray(derivatives(model, *at), float)
            return values[: len(levels)], values[len(levels) :], written

        at_points = Batched(jax.vmap(one_point, -1, -1))
        self.evaluate = lambda points, sides: _Evaluation(*at_points(points, sides))

    def first_difference(self) -> str | None:
        """Describe the first point at which a rate differs by more than rounding, if any does."""
        rng = np.random.default_rng(0)
        near = self._random_points(rng, NEAR_POINTS, 1)
        far = self._random_points(rng, FAR_POINTS, self.decades)
        points = np.hstack([near, self._beside_surfaces(np.hstack([near, far]))])
        values = self._on_true_sides(points)
        factors = np.full((len(points), 1), 1 + INPUT_PERTURBATION)
        factors[self.param_rows] = 1
        nudged = self._on_true_sides(points * factors).written
        size = np.where(np.isfinite(values.written), np.abs(values.written), 0)
        size += np.median(size[:, :NEAR_POINTS], axis=1, keepdims=True)
        allowed = RATE_RTOL * size + CANCELLATION_RTOL * size.max(axis=0)
        allowed += np.abs(nudged - values.written)
        # Where a level is zero over a whole region, as that of `min(x, K) < K` is, a trajectory
        # keeps the side on which it came, which may be either.
        has_default_params = (points[self.param_rows] == self.defaults).all(axis=0)
        is_ever_nonzero = values.levels[:, has_default_params].any(axis=1, keepdims=True)
        on_either_side = (values.levels == 0) & is_ever_nonzero
        other_side = self.evaluate(points, 1.0 * (on_either_side | (values.levels > 0)))
        for rewritten in (values.rewritten, other_side.rewritten):
            wrong = np.isfinite(allowed) & ~(np.abs(rewritten - values.written) <= allowed)
            for row, i in np.argwhere(wrong)[:1]:
                name, state = list(self.model.states)[row], points[self.param_rows.stop + row, i]
                return (
                    f"at {name} = {state:.6g} the rate of {name} comes to {rewritten[row, i]:.6g} "
                    f"in place of {values.written[row, i]:.6g}"
                )
        return None

    def _random_points(self, rng: np.random.Generator, count: int, decades: float) -> Floats:
        """Random points. Half have the default parameters, which may be whole numbers or ties."""
        model, shape = self.model, (self.slots, len(self.model.states), count)
        scale = np.array([abs(value) or 1.0 for value in model.states.values()])[:, None]
        signs = np.where(np.array(model.populations)[:, None], 1, rng.choice([-1, 1], shape))
        states = signs * scale * 10 ** rng.uniform(-decades, decades, shape)
        factors = rng.uniform(0.7, 1.0, (len(self.defaults), count))
        params = np.where(self.defaults, self.defaults, 0.5) * factors
        params[:, ::2] = self.defaults
        return np.vstack([10 ** rng.uniform(-2, 3, count), params, *states])

    def _on_true_sides(self, points: Floats) -> _Evaluation:
        """Evaluate with the sides that the levels give. A level may depend on earlier sides."""
        sides = np.zeros((self.num_surfaces, points.shape[1]))
        for _ in range(self.num_surfaces + 1):
            values = self.evaluate(points, sides)
            if (sides == (values.levels > 0)).all():
                break
            sides[:] = values.levels > 0
        return values

    def _beside_surfaces(self, points: Floats) -> Floats:
        """Pairs of points on either side of each surface that separates some of these points."""
        signs = np.sign(self._on_true_sides(points).levels)
        pairs = []
        for surface, sign in enumerate(signs):
            # A level that has both signs is taken to be zero elsewhere only by underflow.
            if {-1, 1} <= set(sign):
                below, above = sign < 0, sign > 0
            else:
                below, above = sign == 0, abs(sign) > 0
            ends = zip(np.flatnonzero(below)[:4], np.flatnonzero(above)[:4], strict=False)
            pairs += [(surface, *pair) for pair in ends]
        if not pairs:
            return points[:, :0]
        crossed, first, second = np.transpose(pairs)
        start, end = points[:, first], points[:, second]
        for _ in range(SURFACE_BISECTIONS):
            middle = start + (end - start) / 2
            levels = self._on_true_sides(middle).levels[crossed, np.arange(len(pairs))]
            same = np.sign(levels) == signs[crossed, first]
            start, end = np.where(same, middle, start), np.where(same, end, middle)
        return np.hstack([start, end, points[:, first], points[:, second]])
