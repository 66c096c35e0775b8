"""What depends on what: tallies, constants, and states that only enter through sines.

A set of states is an integer with a bit for each, so one pass over the graph serves them all.
"""

from functools import lru_cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.backend.lanes import kinds
from sweeps.dynamics.graph import Graph
from sweeps.dynamics.reading import read
from sweeps.model import Model

Mask = NDArray[np.bool_]

_PERIODIC = ("sin", "cos", "tan", "mod")
_ENTIRE = ("const", "t", "param", "state", "add", "sub", "mul", "exp", "tanh", "sin", "cos")


class _Uses(NamedTuple):
    """The states that a node depends on."""

    states: int
    plainly: int  # not only through a periodic function
    added: int  # it is that state plus terms that do not depend on it
    is_zero: bool


def tallies(model: Model, params: NDArray[np.float64]) -> Mask:
    """The states (states, cells) that move, and on which no rate and no event depends.

    A term that a parameter of zero switches off does not count.
    """
    somewhere = np.flatnonzero((params == 0).any(axis=1))
    zero = params[somewhere] == 0
    found = np.zeros((len(model.states), params.shape[1]), bool)
    for _, same in kinds(zero[~zero.all(axis=1)]):
        own = frozenset(somewhere[zero[:, same.argmax()]].tolist())
        found[:, same] = _tallies(model, own)[:, None]
    return found


def other_movers(model: Model, tally: Mask) -> Mask:
    """Which states (states, cells) are neither these tallies nor constant."""
    return ~tally & ~constants(model)[:, None]


def constants(model: Model) -> Mask:
    """The states whose rate is zero, and which only an event that fires once may change."""
    graph, rates = read(model)[:2]
    still = np.array([graph.number(rate) == 0 for rate in rates])
    for event, changed in zip(model.events, changed_states(model), strict=True):
        still &= ~changed | (event.kind == "at")
    return still


@lru_cache(maxsize=64)
def changed_states(model: Model) -> Mask:
    """Which states (events, states) each event sets."""
    graph, n = read(model).graph, len(model.states)
    same = [
        [graph.nodes[x] == ("state", (), (0, i)) for i, x in enumerate(own)]
        for own in read(model).changes
    ]
    return ~np.array(same, bool).reshape(-1, n)


@lru_cache(maxsize=64)
def sparsity(model: Model) -> Mask:
    """Where the Jacobian (rates, states) may be other than zero, and its diagonal."""
    uses = _uses(read(model).graph, frozenset())
    return np.array(
        [_mask(model, uses[rate].states | 1 << i) for i, rate in enumerate(read(model).rates)]
    )


@lru_cache(maxsize=64)
def undeclared_angles(model: Model) -> Mask:
    """The states that are not angles, though they only ever enter through periodic functions."""
    rates, uses = read(model).rates, _uses(read(model).graph, frozenset())
    used = reduce(or_, (uses[rate].states for rate in rates))
    used &= ~reduce(or_, (uses[rate].plainly for rate in rates))
    return _mask(model, used) & ~np.isin(list(model.states), model.angles)


@lru_cache(maxsize=64)
def factored(model: Model) -> Mask:
    """The states whose rate is plainly that state times something finite and smooth.

    This spares most of a large community the general proof.
    """
    graph, rates = read(model)[:2]
    factors: list[int] = []
    entire: list[bool] = []
    for op, args, value in graph.nodes:
        power = graph.number(args[1]) if op == "pow" else None
        natural = power is not None and power >= 1 and power.is_integer()
        by_param = op == "div" and not graph.depends_on(args[1], "state")
        smooth = op in _ENTIRE or natural or by_param and not graph.depends_on(args[1], "t")
        entire.append(smooth and all(entire[arg] for arg in args))
        own = [factors[arg] for arg in args]
        if op == "state":
            factors.append((value[0] == 0) << value[1])
        elif op in ("add", "sub"):
            factors.append(own[0] & own[1])
        elif op == "mul":
            factors.append(own[0] | own[1])
        else:
            factors.append(own[0] if natural or by_param else -(op == "const" and value == 0))
    return np.array([entire[rate] and factors[rate] >> i & 1 for i, rate in enumerate(rates)], bool)


@lru_cache(maxsize=256)
def _tallies(model: Model, zero: frozenset[int]) -> Mask:
    graph, rates, noise, _, conditions, changes = read(model)
    uses = _uses(graph, zero)
    used, moves = 0, 0
    for node in (*(() if model.discrete else rates), *noise, *conditions):
        used |= uses[node].states
    if not model.discrete:
        moves = sum((not uses[rate].is_zero) << i for i, rate in enumerate(rates))
    for after in (*changes, *[rates] * model.discrete):
        for i, node in enumerate(after):
            used |= uses[node].states & ~(uses[node].added & 1 << i)
            used |= 1 << i & ~uses[node].added  # it is set, not added to
            moves |= (graph.nodes[node].op != "state") << i
    for i, level in enumerate(getattr(model.noise, "levels", ())):
        used |= (level is not None and list(model.params).index(level) not in zero) << i
    return _mask(model, moves & ~used) & ~np.isin(list(model.states), model.angles)


def _uses(graph: Graph, zero: frozenset[int]) -> list[_Uses]:
    """Those of every node, if the parameters in these rows are zero."""
    found: list[_Uses] = []
    nothing = _Uses(0, 0, 0, True)
    for op, args, value in graph.nodes:
        own = [found[arg] for arg in args]
        if op == "state":
            bit = 1 << value[1]
            found.append(_Uses(bit, bit, bit * (value[0] == 0), False))
        elif not own:
            found.append(_Uses(0, 0, 0, value in zero if op == "param" else value == 0))
        elif _is_zero(op, own):
            found.append(nothing)
        else:
            states = reduce(or_, (each.states for each in own))
            plainly = 0 if op in _PERIODIC else reduce(or_, (each.plainly for each in own))
            found.append(_Uses(states, plainly, _added(op, own), False))
    return found


def _is_zero(op: str, own: list[_Uses]) -> bool:
    if op in ("mul", "div"):
        return own[0].is_zero or op == "mul" and own[1].is_zero
    return op in ("add", "sub", "select") and all(each.is_zero for each in own[op == "select" :])


def _added(op: str, own: list[_Uses]) -> int:
    if op == "select":
        return reduce(int.__and__, (case.added for case in own[1:])) & ~own[0].states
    if op not in ("add", "sub"):
        return 0
    return own[0].added & ~own[1].states | (op == "add") * (own[1].added & ~own[0].states)


def _mask(model: Model, states: int) -> Mask:
    return np.array([states >> i & 1 for i in range(len(model.states))], bool)
