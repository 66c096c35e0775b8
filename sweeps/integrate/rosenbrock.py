"""Rodas4, the linearly implicit method for stiff cells.

It is L-stable and of order 4, and needs one inverse a step and no iteration, so all lanes of a pool
do the same work (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.integrate.pooled import Rates, Trial, square, weighted
from sweeps.numerics.compiling import is_wide
from sweeps.numerics.lanes import fence
from sweeps.numerics.linear import dominant_inverse, jacobian, times

ERROR_ORDER = 4.0

_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_BY_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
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
