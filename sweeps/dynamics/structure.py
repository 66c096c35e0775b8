"""Which populations cannot leave zero, and whether time matters, proved cell by cell.

Each answer holds at all times, for all values of the other states and for every history. What
cannot be proved is answered on the safe side: the population may leave zero, and time matters.

A face of the state space is a mask of the states that are present, as signed states always are. An
inflow that switches on beyond a threshold acts on only part of a face, so `always_fed` and
`ever_fed` may differ.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.dependence import changed_states, factored
from sweeps.dynamics.graph import Floats, Graph, Mask, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, enclose, point
from sweeps.dynamics.limits import INFINITESIMAL, Limit, independent, limits
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.timetable import INPUTS_END_RTOL, input_phase_end
from sweeps.model import Model

ParamBox = Sequence[Interval]  # a range for each parameter

PROOF_BATCH = 4096  # cells that are examined at once; every node holds three numbers for each


class Boundary(NamedTuple):
    """What each population of each cell does at zero, as masks of shape (states, cells)."""

    proportional: Mask  # its rate vanishes with it, so it is always zero or never
    fed: Mask  # its rate there may be positive
    barrier: Mask  # its rate there is never negative, and its noise vanishes
    proportional_noise: Mask  # its noise vanishes at least linearly with it


def logarithmic(model: Model, params: Floats, delayed: bool) -> Mask:
    """Mark the populations (states, cells) that can be integrated in their logarithm.

    Such a population can neither reach zero nor leave it. Unless `delayed`, the delays are taken to
    be zero.
    """
    if params.size and _all_keep_their_sign(model, delayed, parameter_box(params)):
        return np.repeat(np.array(model.populations)[:, None], params.shape[1], axis=1)
    return _proved_for_each(model, params, partial(_keeps_its_sign, model, delayed))


def boundary(model: Model, params: Floats, delayed: bool) -> Boundary:
    """Classify zero as a boundary for noisy paths. Ready-made noise counts as proportional."""
    equations = read_graph(model)

    def noise(i: int, p: ParamBox) -> Limit:
        return _limit_at(model, equations.noise[i], [i], p) if equations.noise else INFINITESIMAL

    def unfed(i: int, p: ParamBox) -> Any:
        sources = (_limit_at(model, node, [i], p) for node in _nodes_that_move(model, i))
        return _all(source.value.high <= 0 for source in sources)

    def barrier(i: int, p: ParamBox) -> Any:
        rate = _limit_at(model, equations.rates[i], [i], p, past=not delayed)
        return (rate.value.low >= 0) & noise(i, p).vanishes

    for_each = partial(_proved_for_each, model, params)
    return Boundary(
        proportional=logarithmic(model, params, delayed),
        fed=~for_each(unfed),
        barrier=for_each(barrier),
        proportional_noise=for_each(lambda i, p: noise(i, p).is_proportional),
    )


def is_invariant(model: Model, params: Floats, face: Mask) -> bool:
    """Whether a face is provably invariant in one cell."""
    absent, p = np.flatnonzero(~face).tolist(), list(map(point, params))
    nodes = (node for i in absent for node in _nodes_that_move(model, i, without_factored=True))
    return all(_vanishes(model, node, absent, p) for node in nodes)


def always_fed(model: Model, params: Floats, faces: Mask, sizes: Interval) -> Mask:
    """Faces (faces, states), widened by each population whose rate is nowhere zero on them.

    Present populations range over `sizes`, which has one positive range for each state.
    """
    faces = faces | ~np.array(model.populations)
    while (fed := _fed_where(model, params, faces, sizes, lambda rate: ~rate.holds(0))).any():
        faces = faces | fed
    return faces


def ever_fed(model: Model, params: Floats, face: Mask) -> Mask:
    """One face, widened by each population that may be fed on it, until it is proved invariant."""
    face = face | ~np.array(model.populations)
    sizes = Interval(np.zeros(len(face)), np.full(len(face), np.inf))
    while (fed := _fed_where(model, params, face[None], sizes, lambda r: ~r.is_zero)[0]).any():
        if is_invariant(model, params, face):  # terms may cancel
            break
        face = face | fed
    return face


def is_forced(model: Model, params: Floats) -> Mask:
    """Whether each cell depends on time once its inputs have ended, or has periodic events."""
    if not model.periods:
        return np.zeros(params.shape[1], bool)
    equations = read_graph(model)
    graph = equations.graph
    events = list(zip(model.events, equations.changes, strict=True))
    jumps = [pair for event, after in events if event.kind == "every" for pair in enumerate(after)]
    nodes = [*equations.rates, *equations.noise, *equations.conditions]
    nodes += [node for event, after in events if event.kind == "when" for node in after]
    timed = [node for node in nodes if graph.depends_on(node, "t")]

    def is_autonomous(p: ParamBox) -> Any:
        # Time is given a finite order, so a node of infinite order does not depend on it.
        late_time = Limit(Interval(p[-1].low * (1 + INPUTS_END_RTOL), np.inf), 1.0)

        def input_limit(node: Node) -> Limit:
            return late_time if node.op == "t" else independent(domain(model, node, p))

        by_node = limits(graph, [*timed, *(node for _, node in jumps)], input_limit)
        no_jumps = _all(_is_unchanged(graph, by_node, node, i) for i, node in jumps)
        return no_jumps & _all(by_node[node].order == np.inf for node in timed)

    # The end of the input phase goes along as a last parameter.
    return ~_proved(np.vstack([params, input_phase_end(model, params)]), is_autonomous)


def has_noise(model: Model, params: Floats) -> Mask:
    """For each cell, whether the user's noise function may be other than zero."""
    claims = (partial(_vanishes, model, node, []) for node in read_graph(model).noise)
    return ~np.all([_proved(params, is_quiet) for is_quiet in claims], axis=0)


@lru_cache(maxsize=256)
def cancelling(model: Model) -> tuple[int, ...]:
    """The populations whose rate suffers cancellation when they are rare, as 1 - exp(-x) does.

    Rounding would otherwise change, or even reverse, the growth rate of a rare population.
    """
    graph, rates = read_graph(model).graph, read_graph(model).rates

    def cancels(i: int) -> bool:
        by_node = _limits_at(model, [rates[i]], [i], _generic_params(model))
        return any(
            limit.vanishes
            and limit.order < np.inf
            and graph.nodes[node].op in ("add", "sub", "log")
            and not by_node[graph.nodes[node].args[0]].value.is_zero
            for node, limit in by_node.items()
        )

    candidates = np.array(model.populations) & ~(factored(model) & bool(model.shapes))
    return tuple(i for i in np.flatnonzero(candidates).tolist() if cancels(i))


@lru_cache(maxsize=256)
def is_ratio_dependent(model: Model) -> bool:
    """Whether the model divides by something that vanishes with its populations."""
    graph, rates = read_graph(model).graph, read_graph(model).rates
    if factored(model).all():
        return False
    populations = np.flatnonzero(model.populations).tolist()
    by_node = _limits_at(model, rates, populations, _generic_params(model))
    for number in by_node:
        op, args, _ = graph.nodes[number]
        if op == "div" and by_node[args[1]].vanishes:
            return True
        if op == "pow" and by_node[args[0]].vanishes and by_node[args[1]].value.high < 0:
            return True
    return False


def domain(model: Model, node: Node, box: ParamBox = ()) -> Interval:
    """The range of an input: populations are not negative, and parameters are in any given box."""
    if node.op == "param" and box:
        return box[node.row]
    is_population = node.op == "state" and model.populations[node.row]
    return Interval(0.0, np.inf) if is_population else ANYTHING


def parameter_box(params: Floats) -> tuple[Interval, ...]:
    """The range of each parameter over the cells (parameters, cells)."""
    return tuple(map(Interval, params.min(axis=1), params.max(axis=1)))


def shared_params(params: Floats) -> tuple[Interval, ...]:
    """The value of each parameter that all cells share, and any value for the others."""
    return tuple(ends if ends.is_point else ANYTHING for ends in parameter_box(params))


def _keeps_its_sign(model: Model, delayed: bool, i: int, p: ParamBox) -> Any:
    """Whether all that moves population i vanishes in proportion to it.

    With a delay, a positive past must also be unable to push it through zero.
    """
    sources = _nodes_that_move(model, i, without_factored=True)
    keeps = _all(_limit_at(model, node, [i], p).is_proportional for node in sources)
    if delayed and not factored(model)[i]:
        rate = _limit_at(model, read_graph(model).rates[i], [i], p, past=False)
        # A history function may be zero now and positive before: then the past must not feed it.
        keeps = keeps & (rate.is_proportional if model.history else rate.value.low >= 0)
    return keeps


@lru_cache(maxsize=64)  # the batches of a sweep mostly span the same box
def _all_keep_their_sign(model: Model, delayed: bool, box: tuple[Interval, ...]) -> bool:
    rows = np.flatnonzero(model.populations).tolist()
    return all(_keeps_its_sign(model, delayed, i, box) for i in rows)


def _fed_where(
    model: Model, params: Floats, faces: Mask, sizes: Interval, test: Callable[[Interval], Mask]
) -> Mask:
    """Mark the absent populations (faces, states) for which the range of the rate passes `test`."""
    graph, rates = read_graph(model).graph, read_graph(model).rates

    def input_range(node: Node) -> Interval:
        if node.op == "param":
            return point(params[node.row])
        if node.op == "t" or not model.populations[row := node.row]:
            return ANYTHING
        return Interval(*(faces[:, row] * ends[row] for ends in sizes))

    fed = np.zeros(faces.shape, bool)
    if faces.all():
        return fed
    rows = np.flatnonzero(~faces.all(axis=0) & ~_is_logarithmic(model, tuple(params))).tolist()
    ranges = enclose(graph, graph.needed_for(rates[row] for row in rows), input_range)
    for row in rows:
        fed[:, row] = test(ranges[rates[row]])
    return fed & ~faces


@lru_cache(maxsize=64)
def _is_logarithmic(model: Model, params: tuple[float, ...]) -> Mask:
    return logarithmic(model, np.array(params, float)[:, None], delayed=False)[:, 0]


def _nodes_that_move(model: Model, i: int, without_factored: bool = False) -> list[int]:
    """The nodes that can move state i: its rate, and its value after each event that sets it."""
    after = zip(read_graph(model).changes, changed_states(model), strict=True)
    rate = [] if without_factored and factored(model)[i] else [read_graph(model).rates[i]]
    return [*rate, *(nodes[i] for nodes, changed in after if changed[i])]


def _is_unchanged(graph: Graph, by_node: dict[int, Limit], node: int, i: int) -> Any:
    """Whether a node equals state i, as after a harvest of nothing."""
    op, args, value = graph.nodes[node]
    if op == "state":
        return np.bool_(value == (0, i))
    if op not in ("add", "sub", "mul", "div", "select"):
        return np.False_
    same = [_is_unchanged(graph, by_node, arg, i) for arg in args]
    values = [by_node[arg].value for arg in args]
    if op == "select":
        return _all(is_same | ~values[0].holds(k) for k, is_same in enumerate(same[1:]))
    identity = 1 if op in ("mul", "div") else 0
    neutral = [value.is_point & (value.low == identity) for value in values]
    return same[0] & neutral[1] | same[1] & neutral[0] & (op in ("add", "mul"))


def _all(claims: Iterable[Any]) -> Any:
    return reduce(np.logical_and, claims, np.True_)


def _vanishes(model: Model, node: int, face: Sequence[int], p: ParamBox) -> Any:
    return _limit_at(model, node, face, p).vanishes


def _limit_at(
    model: Model, node: int, face: Sequence[int], p: ParamBox, past: bool = True
) -> Limit:
    return _limits_at(model, [node], face, p, past)[node]


def _limits_at(
    model: Model, targets: Sequence[int], face: Sequence[int], p: ParamBox, past: bool = True
) -> dict[int, Limit]:
    """The limits as the populations in `face` tend to zero, now and if `past` also earlier."""

    def input_limit(node: Node) -> Limit:
        vanishes = node.op == "state" and node.row in face and (past or node.slot == 0)
        return INFINITESIMAL if vanishes else independent(domain(model, node, p))

    return limits(read_graph(model).graph, targets, input_limit)


@lru_cache(maxsize=8)
def _generic_params(model: Model) -> ParamBox:
    """Parameters near their defaults, at which no term cancels or vanishes by chance."""
    rng = np.random.default_rng(0)
    return [point((value or 0.5) * rng.uniform(0.7, 1.0)) for value in model.params.values()]


def _proved_for_each(model: Model, params: Floats, claim: Callable[[int, ParamBox], Any]) -> Mask:
    """Mark the populations (states, cells) of which `claim(row, params)` is proved."""
    holds = np.zeros((len(model.states), params.shape[1]), bool)
    box = parameter_box(params) if params.shape[1] else None
    for i in np.flatnonzero(model.populations).tolist():
        holds[i] = _proved(params, partial(claim, i), box)
    return holds


def _proved(params: Floats, claim: Callable[[ParamBox], Any], box: ParamBox | None = None) -> Mask:
    """Mark the cells for which a claim is proved. It takes ranges, and must hold throughout them.

    Most claims hold for the whole box that the cells span, which is tried first.
    """
    holds = np.ones(params.shape[1], bool)
    if not holds.size:
        return holds
    box = box or parameter_box(params)
    if not claim(box):
        for start in range(0, len(holds), PROOF_BATCH):
            part = slice(start, start + PROOF_BATCH)
            rows = zip(box, params[:, part], strict=True)
            holds[part] = claim([ends if ends.is_point else point(row) for ends, row in rows])
    return holds
