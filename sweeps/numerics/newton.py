"""Newton's method in every lane of a pool.

The caller says what the equations are at its state (`linearise`), and what a step does to that
state (`move`). The state is any tree of arrays with the lanes last, so it can carry a mask of
absent populations, or the memory of a damping. To find a root of x^2 = a:

    def linearise(state):
        x, a = state
        return NewtonEquations(x**2 - a, 2 * x[None], unit=x)

    def move(state, equations, step):
        x, a = state
        return (x + equations.unit * step, a), abs(step[0]) < 1e-9, x[0] < 0

    (x, _), converged = newton(linearise, move, (guess, a), max_steps=20)
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from sweeps.backend.lanes import take
from sweeps.backend.namespaces import Array, namespace, switch, while_loop
from sweeps.numerics.linear import solve

_Tree = TypeVar("_Tree")

_MAX_REGULAR_STEP = 1e10  # in `unit`s; a longer step comes from a singular matrix
_TIKHONOV = 1e-13  # just above the rounding of normal equations whose rows have size one
_MIN_NUMPY_LANES = 32  # in NumPy, so few lanes cost no more than one


class NewtonEquations(NamedTuple):
    """Equations `value = 0`, linearised at a point."""

    value: Float[Array, "n lanes"]
    jacobian: Float[Array, "n n lanes"]
    unit: Float[Array, "n lanes"]  # what each unknown's step is relative to
    fixed: Bool[Array, "n lanes"] | None = None  # unknowns to hold, dropping their equations
    shift: Float[Array, " lanes"] | float = 0.0  # see `implicit_step`


class _Iteration(NamedTuple):
    state: Any
    active: Array
    converged: Array
    num_steps: Array


@np.errstate(all="ignore")
def implicit_step(equations: NewtonEquations) -> Float[Array, "n lanes"]:
    """The step, in `unit`s, that solves `(shift - jacobian) step = value`; NaN if it is singular.

    That is an implicit Euler step of `u' = value` over the time `1 / shift`, and without a shift
    Newton's step. A shift far below every rate changes Newton's step only in that it stays on the
    level of a conserved quantity, whose Jacobian is singular.
    """
    return solve(*_scaled(equations))


@np.errstate(all="ignore")
def least_squares_step(equations: NewtonEquations) -> Float[Array, "n lanes"]:
    """`implicit_step`, or the shortest least-squares step if singular, as on a line of roots."""
    xp, step = namespace(equations), implicit_step(equations)
    singular = ~(xp.abs(step) < _MAX_REGULAR_STEP).all(axis=0)

    def least_squares() -> Array:
        matrix, value = _scaled(equations)
        normal = xp.einsum("kil,kjl->ijl", matrix, matrix)
        normal = normal + _TIKHONOV * np.eye(len(step))[..., None]
        return xp.where(singular, solve(normal, (matrix * value[:, None]).sum(axis=0)), step)

    return switch(singular.any(), [lambda: step, least_squares])


def _scaled(equations: NewtonEquations) -> tuple[Array, Array]:
    """The step's matrix and right side, with rows of size one so that pivots ignore units."""
    xp = namespace(equations)
    value, jacobian, unit, fixed, shift = equations
    identity = xp.eye(len(value), dtype=value.dtype)[..., None]
    matrix = (shift * identity - jacobian) * unit
    if fixed is not None:
        matrix = xp.where(fixed | fixed[:, None], identity, matrix)
        value = xp.where(fixed, 0, value)
    size = xp.abs(matrix).sum(axis=1)
    size = xp.where(size > 0, size, 1)
    return matrix / size[:, None], value / size


@np.errstate(all="ignore")
def newton(
    linearise: Callable[[_Tree], NewtonEquations],
    move: Callable[[_Tree, NewtonEquations, Array], tuple[_Tree, Array, Array]],
    start: _Tree,
    max_steps: int,
    active: Bool[Array, " lanes"] | None = None,
    step: Callable[[NewtonEquations], Array] = implicit_step,
) -> tuple[_Tree, Bool[Array, " lanes"]]:
    """Each lane's last state, and whether it converged within `max_steps`.

    `move(state, equations, step)` is given the full `step`. It returns the next state, the
    lanes that have converged with it, and those that have failed. A lane stops at either, and
    fails at a step that is not finite. Lanes that are not `active` keep their start, and with
    none active the loop costs nothing. In NumPy, lanes that have stopped are dropped as it goes,
    so there the state must hold everything that differs between lanes.
    """
    xp = namespace(start)
    lanes = jax.tree.leaves(start)[0].shape[-1]

    def iterate(last: _Iteration) -> _Iteration:
        state, active = last.state, last.active
        equations = linearise(state)
        full = step(equations)
        moved, converged, failed = move(state, equations, full)
        failed |= ~xp.isfinite(full).all(axis=0)
        return _Iteration(
            jax.tree.map(lambda a, b: a if a is b else xp.where(active, a, b), moved, state),
            active=active & ~converged & ~failed,
            converged=last.converged | active & converged & ~failed,
            num_steps=last.num_steps + 1,
        )

    active = xp.ones(lanes, bool) if active is None else active
    first = _Iteration(start, active, converged=xp.zeros(lanes, bool), num_steps=xp.zeros((), int))
    # In NumPy, the loop starts afresh on the active lanes alone once only so few are left.
    few = 2 * lanes // 3 if xp is np and lanes > 2 * _MIN_NUMPY_LANES else 0
    state, active, converged, num_steps = while_loop(
        lambda last: (last.active.sum() > few) & (last.num_steps < max_steps), iterate, first
    )
    if few and active.any() and num_steps < max_steps:
        rest = np.argsort(~active, kind="stable")[: max(active.sum(), _MIN_NUMPY_LANES)]
        remaining = int(max_steps - num_steps)
        ends, later = newton(linearise, move, take(state, rest), remaining, active[rest], step)
        state, converged = jax.tree.map(np.array, (state, converged))
        converged[rest] |= later
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(ends), strict=True):
            whole[..., rest] = part
    return state, converged
