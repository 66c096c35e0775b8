"""Pairs of zeros of a test function that lie between two samples, and so show no change of sign."""

import numpy as np
from jaxtyping import Bool, Float


def find_dips(
    values: Float[np.ndarray, "points tests"],
    signs: Float[np.ndarray, "points tests"],
    lengths: Float[np.ndarray, " steps"],
) -> tuple[Bool[np.ndarray, "inner_points tests"], Float[np.ndarray, "inner_points tests"]]:
    """Fit a parabola to each three successive samples, whose steps have these `lengths`.

    Returns whether it dips well towards zero between samples of one sign, and the arclength from
    the middle sample to its vertex.
    """
    size, before, after = np.abs(values), lengths[:-1, None], lengths[1:, None]
    slopes = np.diff(size, axis=0) / lengths[:, None]
    curvature = np.diff(slopes, axis=0) / (before + after)
    vertex = -(slopes[:-1] + curvature * before) / (2 * curvature)
    one_sign = np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3
    is_deep = curvature * vertex**2 > size[1:-1] / 4
    return one_sign & is_deep & (-before < vertex) & (vertex < after), vertex
