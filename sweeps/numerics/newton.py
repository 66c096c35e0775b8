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

from sweeps.numerics.backend import Array, namespace, while_loop
from sweeps.numerics.linear import solve

State = TypeVar("State")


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
    value, jacobian, unit, fixed, shift = equations
    xp = namespace(equations)
    identity = xp.eye(len(value), dtype=value.dtype)[..., None]
    matrix = (shift * identity - jacobian) * unit
    if fixed is not None:
        matrix, value = (
            xp.where(fixed | fixed[:, None], identity, matrix),
            xp.where(fixed, 0, value),
        )
    # With rows of one size, the choice of pivots does not depend on the equations' units.
    size = xp.abs(matrix).sum(axis=1)
    return solve(matrix / size[:, None], value / size)


@np.errstate(all="ignore")
def newton(
    linearise: Callable[[State], Equations],
    move: Callable[[State, Equations, Array], tuple[State, Array, Array]],
    start: State,
    steps: int,
    active: Bool[Array, " lanes"] | None = None,
) -> tuple[State, Bool[Array, " lanes"]]:
    """Each lane's last state, and whether it converged within this many steps.

    `move(state, equations, step)` is given the `implicit_step`. It returns the next state, the
    lanes that have converged with it, and those that have failed. A lane stops at either, and
    fails at a step that is not finite. Lanes that are not `active` keep their start, and with
    none active the loop costs nothing.
    """
    xp = namespace(start)
    lanes = jax.tree.leaves(start)[0].shape[-1]

    def iterate(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, going, found, count = carry
        equations = linearise(state)
        step = implicit_step(equations)
        moved, converged, failed = move(state, equations, step)
        failed |= ~xp.isfinite(step).all(axis=0)
        state = jax.tree.map(lambda new, old: xp.where(going, new, old), moved, state)
        return state, going & ~converged & ~failed, found | going & converged & ~failed, count + 1

    going = xp.ones(lanes, bool) if active is None else active
    first = start, going, xp.zeros(lanes, bool), xp.zeros((), int)
    state, _, found, _ = while_loop(lambda c: c[1].any() & (c[3] < steps), iterate, first)
    return state, found
