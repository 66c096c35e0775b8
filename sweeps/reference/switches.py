"""Watching a model's switches: its comparisons, roundings and remainders.

The equations are never changed. Their traced operations are only read, to tell when a switch has
changed branch. A solver must stop there, or it may step over a short pulse, and a derivative must
be corrected there, or it misses the movement of the switch.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxpr_as_fun

from sweeps.reference.equations import ModelEquations, Problem, Real, State

_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_ROUNDINGS = ("floor", "ceil", "round", "sign", "convert_element_type")
# Continuous operations from which pulses in time are built. Such a pulse lies where the operand
# changes sign or turns, as t - 5 does in exp(-(t - 5)**2), so the solver is stopped there too.
_SHAPERS = ("abs", "max", "min", "exp", "integer_pow", "square", "tanh", "logistic", "erf", "atan")


class SwitchReading(NamedTuple):
    """A model's switches at one time and state."""

    branches: Array  # whole numbers that say which way each goes
    levels: Array  # the smooth function of each that passes a threshold where it changes branch


class WatchedSwitches(NamedTuple):
    """The switches of a model's time derivatives."""

    of_time: Callable[[Real, Problem], SwitchReading]  # those that no state affects
    of_state: Callable[[Real, State, Problem, Array], SwitchReading]  # also given the lagged states
    pulse_marks: Callable[[Real, Problem], Array]  # signs that change at each pulse in time
    in_time: bool  # whether there are any of the first or the last kind
    in_state: bool
    jumps: bool  # whether there are any of the first two kinds
    unseen: str  # an operation that may jump and cannot be watched, or ""


@lru_cache(maxsize=32)
def switches(equations: ModelEquations) -> WatchedSwitches:
    """Read them from a trace in which calls, and loops of fixed length, are written out."""
    model = equations.model
    state, params = np.ones(len(model.states)), np.ones(len(model.params))
    lagged = np.ones((len(equations.delay_names), len(state)))

    def drift(t: Array, u: Array, computed: Array, params: Array, initial: Array) -> Array:
        return equations.drift(t, u, Problem(params, initial), computed)

    with jax.disable_jit():
        traced = jax.make_jaxpr(drift)(np.zeros(()), state, lagged, params, state)
    time_input, *state_inputs = traced.jaxpr.invars[:3]
    timed, moving = _affected(traced.jaxpr, [time_input]), _affected(traced.jaxpr, state_inputs)
    varying = [eqn for eqn in traced.jaxpr.eqns if eqn.outvars and eqn.outvars[0] in timed | moving]
    by_time = [eqn for eqn in varying if eqn.outvars[0] not in moving]
    time_switches = list(filter(_is_switch, by_time))
    state_switches = [eqn for eqn in varying if eqn.outvars[0] in moving and _is_switch(eqn)]
    shapers = [eqn for eqn in by_time if eqn.primitive.name in _SHAPERS and _takes_floats(eqn)]

    def read(
        eqns: Sequence[JaxprEqn], t: Array, u: Any, problem: Problem, past: Any
    ) -> SwitchReading:
        wanted = [atom for eqn in eqns for atom in (*eqn.invars, *eqn.outvars)]
        unnamed = traced.jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
        probe = traced.replace(jaxpr=traced.jaxpr.replace(outvars=wanted, debug_info=unnamed))
        values = iter(jaxpr_as_fun(probe)(t, u, past, problem.params, problem.initial))
        branches, levels = [jnp.zeros(0)], [jnp.zeros(0)]
        for eqn in eqns:
            *operands, result = (next(values) for _ in range(len(eqn.invars) + 1))
            branch, level = _branch_and_level(eqn.primitive.name, operands, result)
            branches.append(jnp.nan_to_num(jnp.asarray(branch, float)).ravel())
            levels.append(jnp.broadcast_to(level, jnp.shape(result)).ravel())
        return SwitchReading(jnp.concatenate(branches), jnp.concatenate(levels))

    def pulse_marks(t: Real, problem: Problem) -> Array:
        def marked(t: Real) -> SwitchReading:
            return read([*time_switches, *shapers], t, state, problem, lagged)

        (branches, _), (_, slopes) = jax.jvp(marked, (t,), (jnp.ones_like(t),))
        return jnp.concatenate([branches, slopes > 0])

    return WatchedSwitches(
        of_time=lambda t, problem: read(time_switches, t, state, problem, lagged),
        of_state=lambda t, u, problem, computed: read(state_switches, t, u, problem, computed),
        pulse_marks=pulse_marks,
        in_time=bool(time_switches or shapers),
        in_state=bool(state_switches),
        jumps=bool(time_switches or state_switches),
        unseen=next((eqn.primitive.name for eqn in varying if _hides_a_switch(eqn)), ""),
    )


def _affected(jaxpr: Jaxpr, inputs: Sequence[Var]) -> set[Var]:
    """The variables that depend on these inputs."""
    affected = set(inputs)
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in affected for atom in eqn.invars):
            affected.update(eqn.outvars)
    return affected


def _takes_floats(eqn: JaxprEqn) -> bool:
    kind = getattr(eqn.invars[0].aval, "dtype", bool) if eqn.invars else bool
    return jnp.issubdtype(kind, jnp.floating)


def _is_switch(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type" and not jnp.issubdtype(eqn.params["new_dtype"], jnp.integer):
        return False
    return name in (*_COMPARISONS, *_ROUNDINGS, "rem") and _takes_floats(eqn)


def _hides_a_switch(eqn: JaxprEqn) -> bool:
    """Whether it picks an index, or is a loop or a branch with a switch inside."""
    if eqn.primitive.name not in ("while", "scan", "cond"):
        return eqn.primitive.name in ("argmax", "argmin")
    return _holds_a_switch(eqn)


def _holds_a_switch(eqn: JaxprEqn) -> bool:
    bodies = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(eqn.params))
    inner = (inner for body in bodies if isinstance(body, Jaxpr) for inner in body.eqns)
    return any(_is_switch(part) or _holds_a_switch(part) for part in inner)


def _branch_and_level(name: str, operands: list[Array], result: Array) -> tuple[Array, Array]:
    if name == "rem":
        dividend, divisor = operands
        return jnp.round((dividend - result) / divisor), dividend / divisor
    level = operands[0] - operands[1] if len(operands) == 2 else operands[0]
    return (level > 0 if name in _SHAPERS else result), level
