"""The `model` decorator: a user's equations, with names and defaults.

Nothing here imports JAX, so that a grid file can be checked against a model at once.
"""

import math
import unicodedata
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from keyword import iskeyword
from typing import Any, Literal

from sweeps.errors import InputError, suggest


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
    return namedtuple("State", names)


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
    forcing_period: str | None = None

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    @property
    def populations(self) -> tuple[bool, ...]:
        """For each state, whether it is a population: never negative, and able to die out."""
        return tuple(name not in self.signed for name in self.states)


def state_tuple(model: Model, u: Iterable[Any]) -> Any:
    """The states as the named tuple that a model's function receives."""
    return _state_type(tuple(model.states))(*u)


def param_rows(model: Model, names: Iterable[str]) -> list[int]:
    """Where the named parameters stand in the model's order."""
    return [list(model.params).index(name) for name in names]


def call(model: Model, function: Callable[..., Any], t: Any, u: Any, p: Any, *more: Any) -> tuple:
    """Call one of the user's `(t, u, p)` functions on plain sequences: one value per state."""
    values = function(t, state_tuple(model, u), Names("parameter", model.params, p), *more)
    if not isinstance(values, tuple | list) and getattr(values, "ndim", 0) == 0:
        return (values,)
    return tuple(values)


def derivatives(model: Model, t: Any, u: Any, p: Any, past: Sequence[Any] | None = None) -> tuple:
    """The time derivatives, from states `u` and parameters `p` in the model's order.

    `past` holds one state per delay. Without it the past equals the present, as it does at an
    equilibrium and when every delay is zero. An entry is a Python number if the model returns one.
    """
    if not model.delays:
        return call(model, model.function, t, u, p)
    lagged = [u] * len(model.delays) if past is None else past
    named = Names("delay", model.delays, (state_tuple(model, state) for state in lagged))
    return call(model, model.function, t, u, p, named)


def model(
    *,
    states: Mapping[str, float],
    params: Mapping[str, float] | None = None,
    signed: bool | Sequence[str] = False,
    delays: Sequence[str] = (),
    history: Callable[..., Any] | None = None,
    noise: Callable[..., Any] | NamedNoise | None = None,
    forcing_period: str | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Turn a function `(t, u, p)` that returns the time derivatives into a model.

    Args:
        states: Names and default initial values.
        params: Names and default values.
        signed: The states (True for all) that are not populations: they may be negative and never
            go extinct.
        delays: The parameters that are delays. The function is then `(t, u, p, past)`, and
            `past.tau` is the state at `t - tau`.
        history: `history(t, u, p)` gives the states at times `t <= 0` from the initial values `u`.
            By default they are constant.
        noise: Ito noise with one Brownian motion per state: `g(t, u, p)` returns the amplitudes.
            `proportional` and `around_equilibrium` are ready-made.
        forcing_period: The parameter that holds the period of a model that depends on `t`.
    """

    def decorate(function: Callable[..., Any]) -> Model:
        name = getattr(function, "__name__", "model")
        named_states = _defaults(name, "states", states)
        built = Model(
            name=name,
            function=function,
            states=named_states,
            params=_defaults(name, "params", params or {}),
            signed=tuple(named_states) if signed is True else _names(signed or ()),
            delays=_names(delays),
            history=history,
            noise=noise,
            forcing_period=forcing_period,
        )
        _check_declaration(built)
        return built

    return decorate


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    # Python reads identifiers in NFKC form, so `p.µ` asks for the Greek letter.
    listed = [names] if isinstance(names, str) else names
    return tuple(unicodedata.normalize("NFKC", str(name)) for name in listed)


def _defaults(name: str, keyword: str, given: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(
            f'{name}: {keyword}={given!r} has no values. Write {keyword}={{"name": 1.0, ...}}.'
        )
    values = {}
    for key, value in zip(_names(list(given)), given.values(), strict=True):
        if not key.isidentifier() or key[0] == "_" or (keyword == "states" and iskeyword(key)):
            raise InputError(
                f'{name}: {keyword} has "{key}", which cannot be a name. '
                "Use a Python identifier that starts with a letter."
            )
        try:
            values[key] = float(value)
        except (TypeError, ValueError):
            values[key] = math.nan
        if not math.isfinite(values[key]):
            raise InputError(f"{name}: {keyword} has {key} = {value!r}. Give one finite number.")
    return values


def _check_declaration(model: Model) -> None:
    if not model.states:
        raise InputError(f'{model.name}: states is empty. Write states={{"x": 1.0, ...}}.')
    for both in model.states.keys() & model.params.keys():
        raise InputError(f'{model.name}: "{both}" is a state and a parameter. Rename one.')
    levels = model.noise.levels if isinstance(model.noise, NamedNoise) else ()
    for keyword, used, table in (
        ("signed", model.signed, "states"),
        ("delays", model.delays, "params"),
        ("noise", levels, "params"),
        ("forcing_period", (model.forcing_period,), "params"),
    ):
        known = getattr(model, table)
        for name in used:
            if name is not None and name not in known:
                raise InputError(
                    f'{model.name}: {keyword} names "{name}", which is not in {table}. '
                    + suggest(str(name), known)
                )
    if isinstance(model.noise, NamedNoise) and len(levels) != len(model.states):
        raise InputError(
            f"{model.name}: noise names {len(levels)} levels for {len(model.states)} states. "
            "Name one per state, or None for a state without noise."
        )
    if model.history is not None and not model.delays:
        raise InputError(f"{model.name}: history is given but no delay. Add delays=(...).")
