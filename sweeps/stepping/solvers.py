"""One trial step of any diffrax ODE solver, in every lane."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from sweeps.errors import InputError, suggest
from sweeps.stepping.lanes import fence

DEFAULT = "tsit5"
STIFF = "kvaerno5"

Rates = Callable[[Array, Array, Any], Array]


class Trial(NamedTuple):
    """A step that has been computed and not yet accepted."""

    y: Array
    f: Array  # the derivative at its end
    error: Array
    half: Array  # the change up to its midpoint


class UnrolledTsit5(diffrax.Tsit5):
    """diffrax's Tsit5 with its stages unrolled and fenced, which XLA runs several times faster.

    It takes ODE terms on one array. `advance` broadcasts, so one call steps a whole pool.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        h = terms.contr(t0, t1)
        f0 = jnp.where(made_jump, terms.vf(t0, y0, args), solver_state)
        y1, slopes = self._stages(terms.vf, t0, h, y0, f0, args)
        error = h * _combine(self.tableau.b_error, slopes)
        dense = {"y0": y0, "y1": y1, "k": h * jnp.stack(slopes)}
        return y1, error, dense, slopes[-1], diffrax.RESULTS.successful

    def advance(self, rates: Rates, t: Array, h: Array, y: Array, f: Array, args: Any) -> Trial:
        """The same step, of length `h`, which stays exact when `t + h` rounds to `t`."""
        y1, slopes = self._stages(rates, t, h, y, f, args)
        error = h * _combine(self.tableau.b_error, slopes)
        return Trial(y1, slopes[-1], error, h * _combine(_midpoint_weights(), slopes))

    def _stages(self, rates: Rates, t: Any, h: Any, y: Any, f: Any, args: Any) -> tuple:
        slopes = [f]
        for weights, fraction in zip(self.tableau.a_lower, self.tableau.c, strict=True):
            stage = y + h * _combine(weights, slopes)
            slopes.append(fence(rates(t + float(fraction) * h, stage, args)))
        return stage, slopes  # the last stage is the solution


def _combine(weights: np.ndarray, slopes: list[Array]) -> Any:
    return sum(float(weight) * slope for weight, slope in zip(weights, slopes, strict=True))


@cache
def _midpoint_weights() -> np.ndarray:
    """The weight of each stage in Tsit5's own dense output, halfway through a step."""
    stages = diffrax.Tsit5.tableau.num_stages

    def weights() -> Array:
        zero = jnp.zeros(stages)
        dense = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=jnp.eye(stages))
        return dense.evaluate(0.5)

    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(jax.jit(weights)())


def solver_classes() -> dict[str, Any]:
    """Every concrete diffrax solver, by its name in lower case."""
    return {
        name.lower(): cls
        for name, cls in vars(diffrax).items()
        if isinstance(cls, type)
        and issubclass(cls, diffrax.AbstractSolver)
        and not name.startswith("Abstract")
        and cls is not diffrax.HalfSolver
    }


def plain_name(name: str) -> str:
    """A solver's name without case or separators."""
    return name.lower().replace("_", "").replace("-", "")


def _is_imex(cls: Any) -> bool:
    return issubclass(cls, diffrax.KenCarp3 | diffrax.KenCarp4 | diffrax.KenCarp5 | diffrax.Sil3)


def ode_solvers() -> dict[str, Any]:
    """The solvers that take a plain ODE."""
    return {
        name: cls
        for name, cls in solver_classes().items()
        if cls.term_structure is diffrax.AbstractTerm or _is_imex(cls)
    }


def ode_method(name: str | None) -> str:
    """The checked, plain name of an ODE solver."""
    known = ode_solvers()
    plain = plain_name(name or DEFAULT)
    if plain not in known:
        raise InputError(
            f'[solver] has method = "{name}", which is not a diffrax solver for ODEs. '
            + suggest(plain, known)
        )
    return plain


@cache
def is_implicit(method: str) -> bool:
    return issubclass(ode_solvers()[method], diffrax.AbstractImplicitSolver)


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
    return float(_stock(method).error_order(diffrax.ODETerm(lambda t, y, args: y)))


def attempt(
    method: str, rates: Rates, t: Array, h: Array, y: Array, f: Array, args: Any, unit: Array
) -> Trial:
    """Try a step of length `h` in every lane. `unit` is the error allowed in each coordinate."""
    if method == DEFAULT:
        return UnrolledTsit5().advance(rates, t, h, y, f, args)
    solver = _stock(method)

    def one_lane(t: Array, h: Array, y: Array, args: Any, unit: Array) -> tuple:
        # The solver sees a step from 0 to 1 in time and from 0 in tolerances, whatever the units.
        def scaled(s: Any, z: Array, _: Any) -> Array:
            lane = jax.tree.map(lambda leaf: leaf[..., None], (t + s * h, y + unit * z, args))
            return h * rates(*lane)[..., 0] / unit

        terms: Any = diffrax.ODETerm(scaled)
        if _is_imex(type(solver)):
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
        half = (y1 - y) / 2 + h * (f - f1) / 8
    return Trial(y1, f1, error, half)
