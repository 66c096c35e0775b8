"""Which populations cannot stay absent while others are present, because they have an inflow.

A face of the state space is a mask of the states that are present, as signed states always are. An
inflow that switches on beyond a threshold acts on only part of a face, so `always_fed` and
`ever_fed` may differ.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sweeps.dynamics.graph import Floats, Mask, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, enclose, point
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.structure import is_invariant, logarithmic
from sweeps.model import Model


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
        if is_invariant(model, params[:, None], ~face[:, None])[0]:  # terms may cancel
            break
        face = face | fed
    return face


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
