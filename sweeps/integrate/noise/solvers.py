"""One step of a diffrax SDE solver, in every lane."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from sweeps.errors import InputError, suggest
from sweeps.integrate.solvers import ode_solvers, plain_name, solver_classes

DEFAULT = "heun"

Terms = Callable[[Array, Array, Any], tuple[Array, Array]]
"""The drift and the amplitudes, from a fraction of the step, the coordinates and lane data."""


class UnrolledHeun(diffrax.Heun):
    """diffrax's Heun without its loop over stages. It broadcasts: one call steps a whole pool.

    Its solver state is the vector field at the start of the step.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        control = terms.contr(t0, t1)
        first = terms.prod(solver_state, control)
        second = terms.vf_prod(t1, y0 + first, args, control)
        y1 = y0 + (first + second) / 2
        dense = {"y0": y0, "y1": y1, "k": jnp.stack([first, second])}
        return y1, (first - second) / 2, dense, None, diffrax.RESULTS.successful


class _Increments(diffrax.AbstractTerm):
    """Drift and diagonal noise as one term, over a step whose increments are known."""

    field: Terms
    h: Array
    dw: Array

    def vf(self, t: Any, y: Any, args: Any) -> tuple[Array, Array]:
        return self.field(t, y, args)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> tuple[Array, Array]:
        return self.h, self.dw

    def prod(self, vf: tuple[Array, Array], control: tuple[Array, Array]) -> Array:
        return vf[0] * control[0] + vf[1] * control[1]


def sde_solvers() -> dict[str, Any]:
    """The solvers that take any diagonal noise and need only its increments."""
    kinds = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)
    special = (diffrax.AbstractSRK, diffrax.AbstractFosterLangevinSRK, diffrax.ReversibleHeun)
    return {
        name: cls
        for name, cls in solver_classes().items()
        if issubclass(cls, kinds) and not issubclass(cls, special)
    }


def sde_method(name: str | None) -> str:
    """The checked, plain name of the solver for noisy cells. An ODE solver leaves the default."""
    plain, known = plain_name(name or DEFAULT), sde_solvers()
    if plain in known:
        return plain
    cls = solver_classes().get(plain)
    if cls is None:
        raise InputError(
            f'[solver] has method = "{name}", which is not a diffrax solver. '
            + suggest(plain, known | ode_solvers())
        )
    if plain in ode_solvers() and not issubclass(cls, diffrax.AbstractStratonovichSolver):
        return DEFAULT
    raise InputError(
        f'[solver] has method = "{name}", which needs a special kind of equation, Levy areas or '
        f"a state of its own. For noise, choose from: {', '.join(known)}."
    )


def is_stratonovich(method: str) -> bool:
    """Whether the solver must be given the drift of the equivalent Stratonovich equation."""
    return issubclass(sde_solvers()[method], diffrax.AbstractStratonovichSolver)


def is_second_order(method: str) -> bool:
    """Whether the solver is a Runge-Kutta method, of order two without noise."""
    return issubclass(sde_solvers()[method], diffrax.AbstractERK)


def step(
    method: str, terms: Terms, y: Array, first: tuple[Array, Array], h: Array, dw: Array, args: Any
) -> Array:
    """The coordinates after a step of length `h`. `first` is what `terms` gives at its start."""
    zero, one = jnp.zeros(()), jnp.ones(())

    if method == DEFAULT:
        # This solver sees a step from 0 to 1, so that every lane can have its own length.
        term = _Increments(terms, h, dw)
        return UnrolledHeun().step(term, zero, one, y, args, first, False)[0]

    def narrow(s: Any, y: Array, args: Any) -> tuple[Array, Array]:
        drift, amplitudes = terms(s, *jax.tree.map(lambda leaf: leaf[..., None], (y, args)))
        return drift[..., 0], amplitudes[..., 0]

    def one_lane(y: Array, h: Array, dw: Array, args: Any) -> Array:
        drift: Any = diffrax.ODETerm(lambda t, y, args: narrow(t / h, y, args)[0])
        noise: Any = diffrax.ControlTerm(
            lambda t, y, args: jnp.diag(narrow(t / h, y, args)[1]), lambda t0, t1: dw
        )
        both: Any = diffrax.MultiTerm(drift, noise)
        solver = sde_solvers()[method]()
        state = solver.init(both, zero, h, y, args)
        return solver.step(both, zero, h, y, args, state, False)[0]

    return jax.vmap(one_lane, -1, -1)(y, h, dw, args)
