"""Which populations cannot leave zero, and whether time matters, proved cell by cell.

Each answer holds at all times, for all values of the other states and for every history. What
cannot be proved is answered on the safe side: the population may leave zero, and time matters.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.dynamics.dependence import changed_states, factored
from sweeps.dynamics.graph import Graph, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, point
from sweeps.dynamics.limits import SMALL, Limit, fixed, limits
from sweeps.dynamics.reading import read
from sweeps.dynamics.timetable import LATER, prelude_end
from sweeps.model import Model

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Params = Sequence[Interval]
Claim = Callable[[Params], Any]

CELLS_AT_ONCE = 4096  # every node holds three numbers for each


class Boundary(NamedTuple):
    """What each population of each cell does at zero, as masks of shape (states, cells)."""

    proportional: Mask  # its rate vanishes with it, so it is zero for ever or never
    fed: Mask  # its rate there may be positive
    barrier: Mask  # its rate there is never negative, and there is no noise
    proportional_noise: Mask


def logarithmic(model: Model, params: Floats, delayed: bool) -> Mask:
    """The populations (states, cells) that are zero for ever or never: their logarithm is smooth.

    Unless `delayed`, the past is the present.
    """
    return _by_population(model, params, partial(_keeps_its_sign, model, delayed))


def boundary(model: Model, params: Floats, delayed: bool) -> Boundary:
    """All that noisy paths need to know of zero. Ready-made noise counts as proportional."""
    equations = read(model)

    def noise(i: int, p: Params) -> Limit:
        return _near_face(model, equations.noise[i], [i], p) if equations.noise else SMALL

    def unfed(i: int, p: Params) -> Any:
        sources = (_near_face(model, node, [i], p) for node in _sources(model, i))
        return _all(source.value.high <= 0 for source in sources)

    def barrier(i: int, p: Params) -> Any:
        rate = _near_face(model, equations.rates[i], [i], p, past=not delayed)
        return (rate.value.low >= 0) & noise(i, p).vanishes

    return Boundary(
        logarithmic(model, params, delayed),
        ~_by_population(model, params, unfed),
        _by_population(model, params, barrier),
        _by_population(model, params, lambda i, p: noise(i, p).is_proportional),
    )


def is_invariant(model: Model, params: Floats, zero: Mask) -> Mask:
    """Whether the populations marked in (states, cells) stay zero once all of them have been."""
    found = np.ones(zero.shape[1], bool)
    for face in np.unique(zero, axis=1).T:
        own, rows = (zero == face[:, None]).all(axis=0), np.flatnonzero(face).tolist()
        for i in rows:
            for node in _sources(model, i, without_factored=True):
                found[own] &= _proved(params[:, own], partial(_vanishes, model, node, rows))
    return found


def is_forced(model: Model, params: Floats) -> Mask:
    """Whether each cell depends on time once its inputs have ended, or has periodic events."""
    if not model.periods:
        return np.zeros(params.shape[1], bool)
    graph, rates, noise, _, conditions, changes = read(model)
    events = list(zip(model.events, changes, strict=True))
    periodic = [
        pair for event, after in events if event.kind == "every" for pair in enumerate(after)
    ]
    timeless = [*rates, *noise, *conditions]
    timeless += [node for event, after in events if event.kind == "when" for node in after]

    def autonomous(p: Params) -> Any:
        later = Limit(Interval(p[-1].low * (1 + LATER), np.inf), 1.0)

        def given(node: Node) -> Limit:
            return later if node.op == "t" else _anywhere(model, p, node)

        timed = [node for node in timeless if graph.depends_on(node, "t")]
        found = limits(graph, [*timed, *(node for _, node in periodic)], given)
        idle = _all(_is_unchanged(graph, found, node, i) for i, node in periodic)
        return idle & _all(found[node].order == np.inf for node in timed)

    return ~_proved(np.vstack([params, prelude_end(model, params)]), autonomous)


def has_noise(model: Model, params: Floats) -> Mask:
    """Whether a model's own noise function is anywhere other than zero in each cell."""
    quiet = [_proved(params, partial(_vanishes, model, node, [])) for node in read(model).noise]
    return ~np.all(quiet, axis=0)


@lru_cache(maxsize=256)
def cancelling(model: Model) -> tuple[int, ...]:
    """The populations whose rate loses its digits when they are rare, as 1 - exp(-x) does.

    Rounding would otherwise change, or even reverse, the growth rate of a rare population.
    """
    graph, rates = read(model)[:2]

    def cancels(i: int) -> bool:
        found = limits(graph, [rates[i]], partial(_given, model, [i], _generic(model), True))
        return any(
            limit.vanishes
            and limit.order < np.inf
            and graph.nodes[node].op in ("add", "sub", "log")
            and not found[graph.nodes[node].args[0]].value.is_zero
            for node, limit in found.items()
        )

    doubtful = np.array(model.populations) & ~(factored(model) & bool(model.shapes))
    return tuple(i for i in np.flatnonzero(doubtful).tolist() if cancels(i))


@lru_cache(maxsize=256)
def is_ratio_dependent(model: Model) -> bool:
    """Whether the model divides by something that vanishes with its populations."""
    graph, rates = read(model)[:2]
    if factored(model).all():
        return False
    everyone = np.flatnonzero(model.populations).tolist()
    found = limits(graph, rates, partial(_given, model, everyone, _generic(model), True))
    for number in found:
        op, args, _ = graph.nodes[number]
        if op == "div" and found[args[1]].vanishes:
            return True
        if op == "pow" and found[args[0]].vanishes and found[args[1]].value.high < 0:
            return True
    return False


def domain(model: Model, node: Node) -> Interval:
    """All that an input can be."""
    is_population = node.op == "state" and model.populations[node.value[1]]
    return Interval(0.0, np.inf) if is_population else ANYTHING


def _keeps_its_sign(model: Model, delayed: bool, i: int, p: Params) -> Any:
    """With a delay, a positive past must also be unable to push a population through zero."""
    sources = _sources(model, i, without_factored=True)
    found = _all(_near_face(model, node, [i], p).is_proportional for node in sources)
    if delayed and not factored(model)[i]:
        alone = _near_face(model, read(model).rates[i], [i], p, past=False)
        # A history function may be zero now and positive before: then the past must not feed it.
        found = found & (alone.is_proportional if model.history else alone.value.low >= 0)
    return found


def _sources(model: Model, i: int, without_factored: bool = False) -> list[int]:
    """What can move a state: its rate, and its value after each event that sets it."""
    after = zip(read(model).changes, changed_states(model), strict=True)
    rate = [] if without_factored and factored(model)[i] else [read(model).rates[i]]
    return [*rate, *(nodes[i] for nodes, changed in after if changed[i])]


def _is_unchanged(graph: Graph, found: dict[int, Limit], node: int, i: int) -> Any:
    """Whether a node equals state i, as after a harvest of nothing."""
    op, args, value = graph.nodes[node]
    if op == "state":
        return np.bool_(value == (0, i))
    if op not in ("add", "sub", "mul", "div", "select"):
        return np.False_
    same, values = (
        [_is_unchanged(graph, found, arg, i) for arg in args],
        [found[arg].value for arg in args],
    )
    if op == "select":
        return _all(each | ~values[0].holds(k) for k, each in enumerate(same[1:]))
    idle = [x.is_point & (x.low == (op in ("mul", "div"))) for x in values]
    return same[0] & idle[1] | same[1] & idle[0] & (op in ("add", "mul"))


def _all(claims: Iterable[Any]) -> Any:
    return reduce(np.logical_and, claims, np.True_)


def _vanishes(model: Model, node: int, face: Sequence[int], p: Params) -> Any:
    return _near_face(model, node, face, p).vanishes


def _near_face(model: Model, node: int, face: Sequence[int], p: Params, past: bool = True) -> Limit:
    """A node as these populations fall to zero, in the `past` as well or only in the present."""
    return limits(read(model).graph, [node], partial(_given, model, face, p, past))[node]


def _given(model: Model, face: Sequence[int], p: Params, past: bool, node: Node) -> Limit:
    if node.op == "state" and node.value[1] in face and (past or node.value[0] == 0):
        return SMALL
    return _anywhere(model, p, node)


def _anywhere(model: Model, p: Params, node: Node) -> Limit:
    return fixed(p[node.value] if node.op == "param" else domain(model, node))


@lru_cache(maxsize=8)
def _generic(model: Model) -> Params:
    """Parameters near their defaults, at which no term cancels or vanishes by chance."""
    rng = np.random.default_rng(0)
    return [point((value or 0.5) * rng.uniform(0.7, 1.0)) for value in model.params.values()]


def _by_population(model: Model, params: Floats, claim: Callable[[int, Params], Any]) -> Mask:
    found = np.zeros((len(model.states), params.shape[1]), bool)
    box = _box(params) if params.shape[1] else None
    for i in np.flatnonzero(model.populations).tolist():
        found[i] = _proved(params, partial(claim, i), box)
    return found


def _box(params: Floats) -> Params:
    return list(map(Interval, params.min(axis=1), params.max(axis=1)))


def _proved(params: Floats, claim: Claim, box: Params | None = None) -> Mask:
    """Where a claim holds. Most hold for the whole box that the cells span, at no cost per cell."""
    found = np.ones(params.shape[1], bool)
    if not found.size:
        return found
    box = box or _box(params)
    if not claim(box):
        for start in range(0, len(found), CELLS_AT_ONCE):
            part = slice(start, start + CELLS_AT_ONCE)
            own = [
                ends if ends.is_point else point(row[part])
                for ends, row in zip(box, params, strict=True)
            ]
            found[part] = claim(own)
    return found
