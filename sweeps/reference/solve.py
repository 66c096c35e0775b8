"""`solve`: a trajectory as a differentiable JAX function of parameters and initial values."""

import os
import reprlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from sweeps.backend.devices import refuse_forked
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import arguments, catalog, freeze_model, specialisation
from sweeps.grid.value_checks import whole_number
from sweeps.model import Model
from sweeps.model.definition import declared_times, evaluate_time, state_tuple
from sweeps.model.snapshot import unhashable_part
from sweeps.reference.equations import ModelEquations, Problem
from sweeps.reference.orbit import FAILURES, LONG_PAST_CAPACITY, Method, OrbitStatus
from sweeps.reference.switches import switches
from sweeps.reference.trajectory import Trajectory, integrate, iterate, known

SOLVE_RTOL = 1e-10
_PLACE = "sweeps.solve"

Function = Callable[..., Any]


def solve(
    model: Model | str | os.PathLike[str],
    params: Mapping[str, ArrayLike] | None,
    times: ArrayLike,
    initial: Mapping[str, ArrayLike] | None = None,
    *,
    seed: int | Array = 0,
) -> Any:
    """Integrate a model from time 0, as a JAX function of its parameters and initial values.

    It runs `diffrax.diffeqsolve` on the model's own function at a relative tolerance of 1e-10, and
    composes with `jax.grad`, `jacfwd`, `jit` and `vmap`.

    Args:
        model: A model, a built-in's name, `"my_models.py:name"` or a model file.
        params: Values by name. Those left out keep the model's defaults, and so does None.
        times: Times of 0 or more, in any order. The orbit starts at 0, whichever comes first. At
            an event's time the state is that after it. A map's times count its iterates.
        initial: Initial values by name, likewise. An array is given whole or entry by entry.
        seed: Chooses the sample path of a model whose noise is not zero.

    Returns:
        The states at those times, as a named tuple of arrays whose first axis is time.

    Raises:
        InputError: For bad input, and for a derivative that this kind of model does not have.
        AnalysisError: If the orbit cannot be continued. Under `jit` or `vmap`, where it cannot
            raise, the states from there on are NaN.

    Example:
        >>> import jax
        >>> decay = sweeps.model(states={"x": 1}, params={"r": 1})(lambda t, u, p: [-p.r * u.x])
        >>> slope = jax.grad(lambda r: sweeps.solve(decay, {"r": r}, 2.0).x)(1.0)
        >>> round(float(slope), 6)
        -0.270671
    """
    refuse_forked()
    with jax.enable_x64(True):
        declared = catalog.resolve(model, Path(), _PLACE).model
        fitted, values, given = _fitted(declared, params, initial)
        equations = ModelEquations(fitted, freeze_model(fitted))
        equations = equations.at_params(_concrete(values, np.nan))
        wanted = _times(fitted, times)
        if not isinstance(seed, jax.Array):
            seed = whole_number(seed, f"{_PLACE}: seed", 0, 2**32 - 1)
        _check_values(fitted, values)
        method = Method(SOLVE_RTOL, noisy=_is_noisy(equations, values))
        order = jnp.argsort(wanted.ravel())
        inputs = [_not_varied(wanted.ravel()[order]), jnp.asarray(seed), *values]
        trajectory = _trajectory(equations, method, given, inputs)
        if known(trajectory.status == OrbitStatus.PAST_FULL):
            method = method._replace(past_capacity=LONG_PAST_CAPACITY)
            trajectory = _trajectory(equations, method, given, inputs)
        _check_end(fitted, trajectory)
        rows = np.array([list(fitted.states).index(name) for name in declared.states])
        states = trajectory.states[jnp.argsort(order)][:, rows]
        named = jax.vmap(partial(state_tuple, declared))(states)
        return jax.tree.map(lambda x: x.reshape(wanted.shape + x.shape[1:]), named)


def _fitted(
    model: Model, params: object, initial: object
) -> tuple[Model, list[Array], frozenset[str]]:
    """The model as these values need it, its parameters and initial values, and the names given.

    A model file is read differently once a value that was a formula has been given.
    """
    named = specialisation.with_followers(model)
    given = arguments.read_arguments(named, params, f"{_PLACE}: params", initial=False)
    given |= arguments.read_arguments(named, initial, f"{_PLACE}: initial", initial=True)
    fitted = specialisation.specialise(model, dict.fromkeys(given, (0.0, np.inf)), {}, _PLACE)[0]
    values = arguments.with_defaults(fitted, given, initial=False)
    values += arguments.with_defaults(fitted, given, initial=True)
    return fitted, values, frozenset(given)


def _times(model: Model, times: ArrayLike) -> Array:
    fix = "Give finite times of 0 or more, as in jnp.linspace(0, 100, 201)"
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(times, float)
            valid = (array >= 0) & (array < np.inf)
            whole_numbers = (array % 1 == 0).all()
            all_valid = valid.all()
    except (TypeError, ValueError):
        raise InputError(f"{_PLACE}: times is {reprlib.repr(times)}. {fix}.") from None
    if not array.size:
        raise InputError(f"{_PLACE}: times is empty. {fix}.")
    if known(all_valid) is False:
        raise InputError(f"{_PLACE}: times has {np.asarray(array)[~np.asarray(valid)][0]}. {fix}.")
    if model.discrete and known(whole_numbers) is False:
        raise InputError(
            f"{_PLACE}: times has a fraction, but {model.name} is a map, whose times count its "
            "iterates. Give whole numbers, as in jnp.arange(100)."
        )
    return array


def _concrete(values: list[Array], unknown: float) -> np.ndarray:
    """The values in a row, with a stand-in for each that a transformation hides."""
    hidden = jax.core.Tracer
    rows = (np.full(x.size, unknown) if isinstance(x, hidden) else np.ravel(x) for x in values)
    return np.concatenate(list(rows))


def _check_values(model: Model, values: list[Array]) -> None:
    row = _concrete(values, 1.0)
    named = dict(zip([*model.params, *model.states], row, strict=True))
    for name, value in named.items():
        if not np.isfinite(value) and name not in model.derived:
            raise InputError(f"{_PLACE}: {name} is {value}. Give a finite number.")
    for name in model.delays:
        if named[name] < 0:
            raise InputError(f"{_PLACE}: the delay {name} is {named[name]:g}. Give 0 or more.")
    if any(isinstance(x, jax.core.Tracer) for x in values):
        return
    with jax.ensure_compile_time_eval():
        for what, time, is_period in declared_times(model):
            value = float(evaluate_time(model, time, row[: len(model.params)]))
            if not (value > 0 if is_period else value >= 0):
                least = "above 0" if is_period else "0 or more"
                raise InputError(f"{_PLACE}: {what} comes to {value:g}. It must be {least}.")


def _is_noisy(equations: ModelEquations, values: list[Array]) -> bool:
    """Whether the noise can be anything but zero."""
    if equations.model.noise is None:
        return False
    params, initial = np.split(_concrete(values, 0.618), [len(equations.model.params)])
    with jax.ensure_compile_time_eval():
        problem = Problem(jnp.array(params), jnp.array(initial))
        return known(equations.has_noise(problem)) is not False


def _trajectory(
    equations: ModelEquations, method: Method, given: frozenset[str], inputs: list[Array]
) -> Trajectory:
    """The trajectory, differentiable by its `inputs`: the times, the seed and then the values."""
    model = equations.model

    def run(method: Method, times: Array, seed: Array, *values: Array) -> Trajectory:
        row = jnp.concatenate([jnp.ravel(x) for x in values])
        problem = Problem(row[: len(model.params)], row[len(model.params) :])
        problem = equations.with_derived(problem, given)
        if model.discrete:
            return iterate(equations, problem, times)
        return integrate(equations, method, problem, times, jax.random.key(seed))

    plain: Function = partial(run, method)
    differentiable: Function = partial(run, method._replace(differentiated=True))
    if unhashable_part(equations.snapshot):  # the model may close over a value that is being varied
        converted, closed_over = jax.closure_convert(differentiable, *inputs)
        if closed_over:
            plain = differentiable = converted
            inputs = [*inputs, *closed_over]
    check = partial(_check_derivative, equations, method)
    return _by_jacobians(plain, differentiable, check)(*inputs)


def _by_jacobians(
    values: Function, differentiable: Function, check: Callable[[int], None], order: int = 1
) -> Function:
    """`values`, with the derivatives of `differentiable`, in either mode and to any order.

    JAX cannot run a loop of unknown length backwards. So the whole Jacobian is computed forwards,
    by just the arguments that are being varied. A product with it is linear, and JAX can transpose
    that. `check` is told each order of derivative that is asked for, and may refuse it by raising.
    """
    function = jax.custom_jvp(values)

    def rule(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        check(order)
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def twice(*arguments: Array) -> tuple[Any, Any]:
            result = differentiable(*arguments)
            return result, result

        with_jacobians = jax.jacfwd(twice, varied, has_aux=True)
        next_order = _by_jacobians(with_jacobians, with_jacobians, check, order + 1)
        jacobians, result = next_order(*arguments)

        def change(_: Array, by_argument: tuple[Array, ...]) -> Any:
            pairs = zip(by_argument, varied, strict=True)
            return sum(jnp.tensordot(slopes, tangents[i], tangents[i].ndim) for slopes, i in pairs)

        return result, jax.tree.map(change, result, jacobians)

    function.defjvp(rule, symbolic_zeros=True)
    return function


@jax.custom_jvp
def _not_varied(times: Array) -> Array:
    return times


@_not_varied.defjvp
def _refuse_varied_times(*_: object) -> Any:
    raise InputError(
        f"{_PLACE} cannot be differentiated by its times. The derivative by time is the model's "
        "own function; to fit a time scale, make it a parameter that multiplies the rates."
    )


def _check_derivative(equations: ModelEquations, method: Method, order: int) -> None:
    """Raise InputError where JAX's derivative would be wrong."""
    model = equations.model
    if model.discrete:
        return
    watched = switches(equations)
    jumps = bool(model.events or equations.delay_names or watched.jumps)
    kinds = {
        f"it may jump inside a `{watched.unseen}`, where the jump cannot be located. Write the "
        "switch with jnp.where": watched.unseen,
        "it has both events and delays, so its past has jumps. Use finite differences": (
            model.events and equations.delay_names
        ),
        "it has noise together with events, switches or delays. Set the noise to 0": (
            method.noisy and jumps
        ),
        "it has events, switches or delays, which allow only first derivatives. Use a "
        "Gauss-Newton method, or finite differences of the gradient": order > 1 and jumps,
    }
    for why in (why for why, holds in kinds.items() if holds):
        raise InputError(f"{_PLACE} cannot differentiate {model.name}: {why}.")


def _check_end(model: Model, trajectory: Trajectory) -> None:
    for status, why in FAILURES.items():
        if known(trajectory.status == status):
            end = float(jax.lax.stop_gradient(trajectory.end))
            raise AnalysisError(f"{_PLACE}: {model.name} stops after t = {end:.6g}: {why}.")
