"""A model's functions as functions of plain arrays, for one cell."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from sweeps.grid import return_checks
from sweeps.model import Model
from sweeps.model.definition import (
    NamedNoise,
    angle_mask,
    call_per_state,
    call_scalar,
    derivatives,
    evaluate_time,
    named_params,
    param_rows,
    state_tuple,
)
from sweeps.model.entries import blocks_to_rows
from sweeps.model.events import Event

Real = Float[Array, ""]
State = Float[Array, "states"]
Lagged = Float[Array, "delays states"]


class Problem(NamedTuple):
    """The numbers of one initial-value problem."""

    params: Float[Array, "params"]
    initial: State
    centre: State | None = None  # the equilibrium at which `around_equilibrium` noise vanishes


@dataclass(frozen=True)
class ModelEquations:
    """Calls the user's functions. Compiled code is shared among equal snapshots."""

    model: Model = field(compare=False)
    snapshot: Model
    undelayed: bool = False  # every delay is zero, so no past need be kept

    def at_params(self, params: ArrayLike) -> Self:
        """The equations for these values, of which NaN is one that is not known."""
        delays = np.asarray(params)[np.array(param_rows(self.model, self.model.delays), int)]
        return replace(self, undelayed=bool((delays == 0).all()))

    @cached_property
    def delay_names(self) -> tuple[str, ...]:
        return () if self.undelayed else self.model.delays

    @cached_property
    def populations(self) -> np.ndarray:
        return np.array(self.model.populations)

    @cached_property
    def angles(self) -> np.ndarray:
        return angle_mask(self.model)

    @cached_property
    def timed_events(self) -> tuple[Event, ...]:
        """Those that `every` and `at` made."""
        return tuple(event for event in self.model.events if event.kind != "when")

    def delays(self, problem: Problem) -> Float[Array, "delays"]:
        return problem.params[np.array(param_rows(self.model, self.delay_names), int)]

    def periods(self, problem: Problem) -> Float[Array, "periods"]:
        """Those of the forcing and of the periodic events."""
        return jnp.array([evaluate_time(self.model, T, problem.params) for T in self.model.periods])

    def history(self, t: Real, problem: Problem) -> State:
        """The states at a time up to and including 0."""
        if self.model.history is None:
            return problem.initial
        states = call_per_state(self.model, self.model.history, t, problem.initial, problem.params)
        return _array(states)

    def rates(self, t: Real, u: State, problem: Problem, lagged: Lagged | None = None) -> State:
        """The time derivatives, or a map's next state. By default the past equals the present."""
        past = None if lagged is None else list(lagged)
        return _array(derivatives(self.model, t, u, problem.params, past))

    def drift(self, t: Real, u: State, problem: Problem, computed: Lagged) -> State:
        """The time derivatives, given the computed states one delay ago, where there are any."""
        if not self.delay_names:
            return self.rates(t, u, problem)
        lagged = [
            jnp.where(t - delay <= 0, self.history(jnp.minimum(t - delay, 0), problem), state)
            for delay, state in zip(self.delays(problem), computed, strict=True)
        ]
        return self.rates(t, u, problem, jnp.stack(lagged))

    def amplitudes(self, t: Real, u: State, problem: Problem) -> State:
        """The factor of each state's Brownian increment, in Ito's sense."""
        noise = self.model.noise
        assert noise is not None
        if not isinstance(noise, NamedNoise):
            return _array(call_per_state(self.model, noise, t, u, problem.params))
        named = dict(zip(self.model.params, problem.params, strict=True))
        levels = _array([0 if name is None else named[name] for name in noise.levels])
        return levels * (u if problem.centre is None else u - problem.centre)

    def has_noise(self, problem: Problem) -> Array:
        """Whether an amplitude is other than zero at any of some scattered times and states."""
        scatter = jnp.exp(np.random.default_rng(0).normal(0, 3, (64, 1 + len(problem.initial))))
        states = scatter[:, 1:] * jnp.where(problem.initial == 0, 1, problem.initial)
        each = jax.vmap(self.amplitudes, (0, 0, None))
        return (jnp.abs(each(scatter[:, 0], states, problem._replace(centre=None))) > 0).any()

    def conditions(self, t: Real, u: State, problem: Problem) -> Float[Array, "conditions"]:
        """The numbers that fire the `when` events by rising through zero."""
        levels = [call_scalar(self.model, c, t, u, problem.params) for c in self.model.conditions]
        return _array(levels)

    def after_event(self, event: Event, t: Real, u: State, problem: Problem) -> State:
        model, before = self.model, state_tuple(self.model, u)
        jumps = event.change(t, before, named_params(model, problem.params))
        after = return_checks.states_after_event(model, model.name, jumps, before)
        return blocks_to_rows(model.state_blocks, after)

    def next_firings(self, fired: Array, problem: Problem) -> Float[Array, "timed_events"]:
        """When each timed event is next due, after it has fired so many times."""
        due = []
        for event, count in zip(self.timed_events, fired, strict=True):
            assert event.first is not None
            first = evaluate_time(self.model, event.first, problem.params)
            if event.period is None:
                due.append(jnp.where(count == 0, first, jnp.inf))
            else:  # as a product, so that the tenth dose comes at exactly 10 * T
                period = evaluate_time(self.model, event.period, problem.params)
                due.append(period * (first / period + count))
        return _array(due)

    def with_derived(self, problem: Problem, given: frozenset[str]) -> Problem:
        """The problem with the values that a model file gives by formulas, unless `given`."""
        model, params, initial = self.model, problem.params, problem.initial
        for name, formula in model.derived.items():
            if name in given:
                continue
            value = call_scalar(model, formula, 0.0, initial, params)
            if name in model.states:
                initial = initial.at[list(model.states).index(name)].set(value)
            else:
                params = params.at[list(model.params).index(name)].set(value)
        return Problem(params, initial)


def _array(values: object) -> Array:
    return jnp.asarray(values, float)
