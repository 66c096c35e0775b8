"""Rodas4, the linearly implicit method for stiff cells.

It is L-stable and of order 4, and needs one inverse a step and no iteration, so all lanes of a pool
do the same work (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4).
The coefficients are Steinebach's (1993), which keep that order where a fast state follows a forcing
or a delayed one. The original ones need three times the steps there.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.compiling import is_wide
from sweeps.backend.lanes import fence
from sweeps.integrate.flows.pooled import Rates, Trial, square, weighted
from sweeps.numerics.linear import dominant_inverse, jacobian, times

ERROR_ORDER = 4.0

_GAMMA = 0.25
_TIMES = (0.0, 0.75, 0.21, 0.63, 1.0, 1.0)
_BY_TIME = (0.25, -0.5, -0.023504, -0.0362, 0.0, 0.0)
_LAST = (-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401)
_POINTS = (
    (),
    (3.0,),
    (1.831036793486759, 0.4955183967433795),
    (2.304376582692669, -0.05249275245743001, -1.176798761832782),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (),
    (-12.0,),
    (-8.791795173947035, -2.207865586973518),
    (10.81793056857153, 6.780270611428266, 19.53485944642410),
    (34.19095006749676, 15.49671153725963, 54.74760875964130, 14.16005392148534),
    (34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -40 / 7),
)
_DENSE = (
    (25.09876703708589, 11.62013104361867, 28.49148307714626, -5.664021568594133, 0.0),
    (1.638054557396973, -0.7373619806678748, 8.477918219238990, 15.99253148779520, -32 / 17),
)


def advance(
    rates: Rates,
    t: Array,
    h: Array,
    y: Array,
    args: Any,
    unit: Array,
    sparsity: np.ndarray | None = None,
) -> Trial:
    """A step of length `h`. The rows of `y` beyond those of `unit` are tangent vectors.

    Their Jacobian is block triangular with the states' own on its diagonal, so one inverse serves.
    """
    n, lanes = unit.shape
    _, push = jax.linearize(lambda t, y: rates(t, y, args), t, y)

    def along(change: Array) -> Array:
        return push(jnp.zeros_like(t), jnp.pad(change, ((0, len(y) - n), (0, 0))))

    identity = jnp.eye(n)[..., None]
    slopes = jacobian(lambda change: along(change)[:n], unit, sparsity)
    matrix = dominant_inverse(identity / _GAMMA - h * slopes)
    by_time = fence(h * push(jnp.ones_like(t), jnp.zeros_like(y)))

    def solved(right: Array) -> Array:
        own = fence(times(matrix, right[:n]))
        if len(y) == n:
            return own
        rest = fence(right[n:] + h * along(own)[n:]).reshape(n, -1, lanes)
        return jnp.concatenate([own, times(matrix[:, :, None], rest).reshape(-1, lanes)])

    def stage(i: Array, found: Array) -> Array:
        time, weight = (jnp.asarray(column)[i] for column in (_TIMES, _BY_TIME))
        point, coupled = (weighted(square(rows)[i, :-1], found) for rows in (_POINTS, _COUPLINGS))
        f = rates(t + time * h, fence(y + point), args)
        new = fence(solved(fence(h * (f + weight * by_time) + coupled)))
        return lax.dynamic_update_index_in_dim(found, new, i, 0)

    stages = jnp.zeros((len(_TIMES), *y.shape))
    stages = lax.fori_loop(0, len(_TIMES), stage, stages, unroll=is_wide(lanes))
    change, bend, twist = (weighted(own, stages) for own in ((*_LAST, 1.0, 1.0), *_DENSE))
    # A stiff field magnifies the error in the end point, and the interpolant's slope does not.
    return Trial(
        y + change, (change - bend - twist) / h, stages[-1], change / 2 + bend / 4 + twist / 8
    )
