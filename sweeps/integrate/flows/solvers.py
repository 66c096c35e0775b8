"""One trial step of any diffrax ODE solver, in every lane."""

from functools import cache
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from sweeps.errors import InputError, suggest
from sweeps.integrate.flows import rosenbrock
from sweeps.integrate.flows.pooled import PooledKvaerno5, PooledTsit5, Rates, Trial, hermite_half
from sweeps.integrate.methods import is_imex, ode_solvers, plain_name

DEFAULT = "tsit5"
STIFF = "rodas4"
POOLED = (DEFAULT, STIFF, "kvaerno5")  # written here for a whole pool; the others are diffrax's
TANGENT_ERROR = 1e-6  # of its size, in the stages of an implicit solver


def ode_method(name: str | None) -> str:
    """The checked, plain name of an ODE solver."""
    known = [*ode_solvers(), STIFF]
    plain = plain_name(name or DEFAULT)
    if plain not in known:
        raise InputError(
            f'[solver] has method = "{name}", which is not a diffrax solver for ODEs. '
            + suggest(plain, known)
        )
    return plain


@cache
def is_implicit(method: str) -> bool:
    return method == STIFF or issubclass(ode_solvers()[method], diffrax.AbstractImplicitSolver)


def _stock(method: str) -> Any:
    cls = ode_solvers()[method]
    if is_implicit(method):
        # Its unknowns are measured in units of the error tolerance.
        chord = diffrax.VeryChord(rtol=0.0, atol=1.0, linear_solver=lineax.LU())
        solver = cls(root_finder=chord)
    else:
        solver = cls()
    return (
        solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)
    )


@cache
def error_order(method: str) -> float:
    """The power of the step to which a solver's error estimate is proportional."""
    if method == STIFF:
        return rosenbrock.ERROR_ORDER
    return float(_stock(method).error_order(diffrax.ODETerm(lambda t, y, args: y)))


def attempt(
    method: str,
    rates: Rates,
    t: Array,
    h: Array,
    y: Array,
    f: Array,
    args: Any,
    unit: Array,
    sparsity: np.ndarray | None = None,
) -> Trial:
    """Try a step of length `h` in every lane. `unit` is the error allowed in each state."""
    if method == DEFAULT:
        return PooledTsit5().advance(rates, t, h, y, f, args)
    if method == STIFF:
        return rosenbrock.advance(rates, t, h, y, args, unit, sparsity)
    if len(y) > len(unit):  # tangents have no error control of their own
        reach = TANGENT_ERROR * jnp.abs(y[len(unit) :]).max(axis=0)
        unit = jnp.concatenate([unit, jnp.broadcast_to(reach, y[len(unit) :].shape)])
    if method == "kvaerno5":
        return PooledKvaerno5().advance(rates, t, h, y, f, args, unit)
    solver = _stock(method)

    def one_lane(t: Array, h: Array, y: Array, args: Any, unit: Array) -> tuple:
        # The solver sees a step from 0 to 1 in time and from 0 in tolerances, whatever the units.
        def scaled(s: Any, z: Array, _: Any) -> Array:
            lane = jax.tree.map(lambda leaf: leaf[..., None], (t + s * h, y + unit * z, args))
            return h * rates(*lane)[..., 0] / unit

        terms: Any = diffrax.ODETerm(scaled)
        if is_imex(type(solver)):
            terms = diffrax.MultiTerm(diffrax.ODETerm(lambda s, z, _: jnp.zeros_like(z)), terms)
        z, s0, s1 = jnp.zeros_like(y), jnp.zeros(()), jnp.ones(())
        state = solver.init(terms, s0, s1, z, None)
        z1, error, dense, _, result = solver.step(terms, s0, s1, z, None, state, False)
        curve = solver.interpolation_cls(t0=s0, t1=s1, **dense)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return y + unit * z1, unit * error, unit * curve.evaluate(s1 / 2), curve.derivative(s1)

    y1, error, half, slope = jax.vmap(one_lane, -1, -1)(t, h, y, args, unit)
    f1 = rates(t + h, y1, args)
    if is_implicit(method):
        # A stiff field magnifies the error in `y1`, and the solver's own last slope does not.
        f1 = unit * slope / h + 0 * f1
        half = hermite_half(y1 - y, h * f, h * f1)
    return Trial(y1, f1, error, half)
