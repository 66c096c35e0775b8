"""A model: a user's equations, with names and defaults, and how to call them.

Nothing here imports JAX at once, so that a grid file can be checked against a model quickly.
"""

from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np

from sweeps.backend.devices import on_cpu
from sweeps.errors import suggest
from sweeps.model.entries import Block, Shapes, blocks, grouped, in_rows
from sweeps.model.events import Event, Time


class Names:
    """Values looked up as `p.name`, or as `p["name"]` where the name is a Python keyword."""

    def __init__(self, kind: str, names: Iterable[str], values: Iterable[Any]) -> None:
        self.__dict__.update(zip(names, values, strict=True), _kind=kind)

    def __getattr__(self, name: str) -> Any:
        known = [other for other in self.__dict__ if other != "_kind"]
        kind = self.__dict__.get("_kind")
        raise AttributeError(f'there is no {kind} "{name}". {suggest(name, known)}')

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


@dataclass(frozen=True)
class NamedNoise:
    """Ready-made noise, with the parameter that holds each state's level (None for no noise)."""

    kind: Literal["proportional", "around_equilibrium"]
    levels: tuple[str | None, ...]


def proportional(*levels: str | None) -> NamedNoise:
    """Ito noise `sigma_i u_i dB_i`. Name one parameter per state, or None for a quiet state."""
    return NamedNoise("proportional", levels)


def around_equilibrium(*levels: str | None) -> NamedNoise:
    """Ito noise `sigma_i (u_i - u_i*) dB_i`, where `u*` is the coexistence equilibrium."""
    return NamedNoise("around_equilibrium", levels)


@cache
def _state_type(names: tuple[str, ...]) -> Any:
    return namedtuple("State", names, rename=True)  # a model file may call a state "lambda"


@dataclass(frozen=True, eq=False)
class Model:
    """A dynamical system, as `model` makes it. Calling it calls the user's function."""

    name: str
    function: Callable[..., Any]
    states: Mapping[str, float]
    params: Mapping[str, float]
    signed: tuple[str, ...] = ()
    delays: tuple[str, ...] = ()
    history: Callable[..., Any] | None = None
    noise: Callable[..., Any] | NamedNoise | None = None
    forcing_period: Time | None = None
    events: tuple[Event, ...] = ()
    discrete: bool = False
    angles: tuple[str, ...] = ()
    inputs_end: Time | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    shapes: Shapes = field(default_factory=dict)  # of arrays, whose entries are states and params
    # Initial values that are functions `(t, u, p)` of the parameters and of those before them.
    derived: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    @property
    def populations(self) -> tuple[bool, ...]:
        """For each state, whether it is a population: never negative, and able to die out."""
        others = {*self.signed, *self.angles}
        return tuple(name not in others for name in self.states)

    @property
    def periods(self) -> tuple[Time, ...]:
        """Those of the forcing and of the periodic events."""
        declared = self.forcing_period, *(event.period for event in self.events)
        return tuple(dict.fromkeys(period for period in declared if period is not None))

    @property
    def conditions(self) -> tuple[Callable[..., Any], ...]:
        """Those of the events that `when` made."""
        return tuple(event.condition for event in self.events if event.condition is not None)

    @cached_property
    def state_blocks(self) -> tuple[Block, ...]:
        return blocks(list(self.states), self.shapes)

    @cached_property
    def param_blocks(self) -> tuple[Block, ...]:
        return blocks(list(self.params), self.shapes)


def state_tuple(model: Model, u: Iterable[Any]) -> Any:
    """The states as the named tuple that a model's function receives."""
    return as_state(model, grouped(model.state_blocks, u))


def as_state(model: Model, values: Iterable[Any]) -> Any:
    """The same from one value for each state as it was declared."""
    return _state_type(tuple(block.name for block in model.state_blocks))(*values)


def named_params(model: Model, p: Iterable[Any]) -> Names:
    """The parameters as it receives them."""
    own = model.param_blocks
    return Names("parameter", (block.name for block in own), grouped(own, p))


def param_rows(model: Model, names: Iterable[str]) -> list[int]:
    """Where the named parameters stand in the model's order."""
    return [list(model.params).index(name) for name in names]


def time_of(model: Model, time: Time, params: Any) -> Any:
    """The value of a time, for parameters (parameters, *cells) in NumPy or in JAX."""
    if isinstance(time, str):
        return params[param_rows(model, [time])[0]]
    if not callable(time):
        return np.full(np.shape(params)[1:], float(time))
    import jax

    def one(p: Any) -> Any:
        return jax.numpy.asarray(time(named_params(model, p)), float)

    each = jax.vmap(one, -1) if len(np.shape(params)) > 1 else one
    if not isinstance(params, np.ndarray):
        return each(params)
    with jax.enable_x64(True), on_cpu():
        return np.asarray(each(params))


def call(model: Model, function: Callable[..., Any], t: Any, u: Any, p: Any, *more: Any) -> Any:
    """Call one of the user's `(t, u, p)` functions on plain sequences: one value per state.

    They come as a tuple, or as one array if the model has any arrays.
    """
    values = function(t, state_tuple(model, u), named_params(model, p), *more)
    values = by_block(model, values)
    return in_rows(model.state_blocks, values) if model.shapes else tuple(values)


def by_block(model: Model, values: Any) -> list[Any]:
    """What a function returned, as a value for each state as it was declared, if it can be."""
    own, listed = model.state_blocks, isinstance(values, tuple | list)
    if not listed and (getattr(values, "ndim", 0) == 0 or np.shape(values) == own[0].shape):
        return [values]
    one_per_row = len(values) == len(model.states) and all(np.ndim(x) == 0 for x in values[:1])
    return grouped(own, values) if one_per_row and len(own) < len(values) else list(values)


def derivatives(model: Model, t: Any, u: Any, p: Any, past: Sequence[Any] | None = None) -> Any:
    """The time derivatives, from states `u` and parameters `p` in the model's order.

    `past` holds one state per delay. Without it the past equals the present, as it does at an
    equilibrium and when every delay is zero. An entry is a Python number if the model returns one.
    """
    if not model.delays:
        return call(model, model.function, t, u, p)
    lagged = [u] * len(model.delays) if past is None else past
    named = Names("delay", model.delays, (state_tuple(model, state) for state in lagged))
    return call(model, model.function, t, u, p, named)


def scalar(model: Model, function: Callable[..., Any], t: Any, u: Any, p: Any) -> Any:
    """Call an event's condition, or the function of a derived initial value."""
    return function(t, state_tuple(model, u), named_params(model, p))


def times(model: Model) -> list[tuple[str, Time, bool]]:
    """Every time that a model declares: what to call it, itself, and whether it is a period."""
    found = [
        ("forcing_period", model.forcing_period, True),
        ("inputs_end", model.inputs_end, False),
    ]
    for number, event in enumerate(model.events, 1):
        found.append((f"the period of event {number}", event.period, True))
        found.append((f"the time of event {number}", event.first, False))
    return [(what, time, is_period) for what, time, is_period in found if time is not None]
