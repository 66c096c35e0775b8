"""Newton's method in every lane of a pool.

The caller says what the equations are at its state (`linearise`), and what a step does to that
state (`move`). The state is any tree of arrays with the lanes last, so it can carry a mask of
absent populations, or the memory of a damping. To find a root of x^2 = a:

    def linearise(state):
        x, a = state
        return Equations(x**2 - a, 2 * x[None], unit=x)

    def move(state, equations, step):
        x, a = state
        return (x + equations.unit * step, a), abs(step[0]) < 1e-9, x[0] < 0

    (x, _), converged = newton(linearise, move, (guess, a), steps=20)
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from sweeps.backend.lanes import take
from sweeps.backend.platforms import Array, namespace, switch, while_loop
from sweeps.numerics.linear import solve

State = TypeVar("State")

_WILD = 1e10  # units; a longer step comes from a singular matrix
_RIDGE = 1e-13  # a little more than the rounding of normal equations whose rows have size one
_NARROW = 32  # in NumPy, so few lanes cost no more than one


class Equations(NamedTuple):
    """Equations `value = 0`, linearised at a point."""

    value: Float[Array, "n lanes"]
    jacobian: Float[Array, "n n lanes"]
    unit: Float[Array, "n lanes"]  # what each unknown's step is relative to
    fixed: Bool[Array, "n lanes"] | None = None  # unknowns that stay, without their equations
    shift: Float[Array, " lanes"] | float = 0.0  # see `implicit_step`


@np.errstate(all="ignore")
def implicit_step(equations: Equations) -> Float[Array, "n lanes"]:
    """The step, in `unit`s, that solves `(shift - jacobian) step = value`; NaN if it is singular.

    That is an implicit Euler step of `u' = value` over the time `1 / shift`, and without a shift
    Newton's step. A shift far below every rate changes Newton's step only in that it stays on the
    level of a conserved quantity, whose Jacobian is singular.
    """
    return solve(*_scaled(equations))


@np.errstate(all="ignore")
def least_squares_step(equations: Equations) -> Float[Array, "n lanes"]:
    """The same, but where it is singular, as on a line of roots, the shortest that fits best."""
    xp, step = namespace(equations), implicit_step(equations)
    wild = ~(xp.abs(step) < _WILD).all(axis=0)

    def fitted() -> Array:
        matrix, value = _scaled(equations)
        normal = xp.einsum("kil,kjl->ijl", matrix, matrix) + _RIDGE * np.eye(len(step))[..., None]
        return xp.where(wild, solve(normal, (matrix * value[:, None]).sum(axis=0)), step)

    return switch(wild.any(), [lambda: step, fitted])


def _scaled(equations: Equations) -> tuple[Array, Array]:
    """With rows of one size, the choice of pivots does not depend on the equations' units."""
    xp, (value, jacobian, unit, fixed, shift) = namespace(equations), equations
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
    linearise: Callable[[State], Equations],
    move: Callable[[State, Equations, Array], tuple[State, Array, Array]],
    start: State,
    steps: int,
    active: Bool[Array, " lanes"] | None = None,
    step: Callable[[Equations], Array] = implicit_step,
) -> tuple[State, Bool[Array, " lanes"]]:
    """Each lane's last state, and whether it converged within this many steps.

    `move(state, equations, step)` is given the full `step`. It returns the next state, the
    lanes that have converged with it, and those that have failed. A lane stops at either, and
    fails at a step that is not finite. Lanes that are not `active` keep their start, and with
    none active the loop costs nothing. In NumPy, lanes that have stopped are dropped as it goes,
    so there the state must hold everything that differs between lanes.
    """
    xp = namespace(start)
    lanes = jax.tree.leaves(start)[0].shape[-1]

    def iterate(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, going, found, count = carry
        equations = linearise(state)
        full = step(equations)
        moved, converged, failed = move(state, equations, full)
        failed |= ~xp.isfinite(full).all(axis=0)
        state = jax.tree.map(lambda a, b: a if a is b else xp.where(going, a, b), moved, state)
        return state, going & ~converged & ~failed, found | going & converged & ~failed, count + 1

    going = xp.ones(lanes, bool) if active is None else active
    first = start, going, xp.zeros(lanes, bool), xp.zeros((), int)
    few = 2 * lanes // 3 if xp is np and lanes > 2 * _NARROW else 0
    state, going, found, count = while_loop(
        lambda carry: (carry[1].sum() > few) & (carry[3] < steps), iterate, first
    )
    if few and going.any() and count < steps:
        rest = np.argsort(~going, kind="stable")[: max(going.sum(), _NARROW)]
        ends, later = newton(linearise, move, take(state, rest), steps - count, going[rest], step)
        state, found[rest] = jax.tree.map(np.array, state), found[rest] | later
        jax.tree.map(lambda whole, part: whole.__setitem__((..., rest), part), state, ends)
    return state, found
