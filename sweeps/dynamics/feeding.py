"""Who feeds whom: the populations that cannot stay absent while others are present.

A face is a mask of the states that are present, and signed states always are. An inflow that
switches on beyond a threshold feeds in some places only, so there is a narrow and a wide answer.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sweeps.dynamics.graph import Node
from sweeps.dynamics.intervals import ANYTHING, Interval, enclose, point
from sweeps.dynamics.reading import read
from sweeps.dynamics.structure import Floats, Mask, is_invariant, logarithmic
from sweeps.model import Model


def always_fed(model: Model, params: Floats, faces: Mask, sizes: Interval) -> Mask:
    """Faces (faces, states), widened by each population whose rate is nowhere zero on them.

    Present populations range over `sizes`, which has one positive range for each state.
    """
    faces = faces | ~np.array(model.populations)
    while (fed := _fed(model, params, faces, sizes, lambda rate: ~rate.holds(0))).any():
        faces = faces | fed
    return faces


def ever_fed(model: Model, params: Floats, face: Mask) -> Mask:
    """One face, widened until it is proved invariant."""
    face = face | ~np.array(model.populations)
    sizes = Interval(np.zeros(len(face)), np.full(len(face), np.inf))
    while (fed := _fed(model, params, face[None], sizes, lambda r: ~r.is_zero)[0]).any():
        if is_invariant(model, params[:, None], ~face[:, None])[0]:  # terms may cancel
            break
        face = face | fed
    return face


def _fed(
    model: Model, params: Floats, faces: Mask, sizes: Interval, test: Callable[[Interval], Mask]
) -> Mask:
    """The absent populations (faces, states) whose rate, as an interval, passes the test."""
    graph, rates = read(model)[:2]

    def given(node: Node) -> Interval:
        if node.op == "param":
            return point(params[node.value])
        if node.op == "t" or not model.populations[row := node.value[1]]:
            return ANYTHING
        return Interval(*(faces[:, row] * ends[row] for ends in sizes))

    found = np.zeros(faces.shape, bool)
    if faces.all():
        return found
    rows = np.flatnonzero(~faces.all(axis=0) & ~_proportional(model, tuple(params))).tolist()
    ranges = enclose(graph, graph.needed_for(rates[row] for row in rows), given)
    for row in rows:
        found[:, row] = test(ranges[rates[row]])
    return found & ~faces


@lru_cache(maxsize=64)
def _proportional(model: Model, params: tuple[float, ...]) -> Mask:
    return logarithmic(model, np.array(params, float)[:, None], delayed=False)[:, 0]
