"""A simple characteristic root: how it moves, and the normal form when it is imaginary."""

from typing import NamedTuple

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.field import Field, Linear
from sweeps.spectrum import characteristic_matrix, solve_each

_SHIFT = 1e-14  # of the largest diagonal term: makes an exactly singular matrix invertible


class Determinant(NamedTuple):
    """`det Delta(z)` and its gradients, all divided by one arbitrary number per row."""

    value: np.ndarray  # (rows,)
    by_root: np.ndarray  # (rows,)
    by_state: np.ndarray  # (rows, n)
    by_params: np.ndarray  # (rows, parameters)
    by_now: np.ndarray  # (rows, n, n): by the entries of `Linear.now`


def determinant(
    field: Field,
    linear: Linear,
    states: np.ndarray,
    params: np.ndarray,
    roots: np.ndarray,
    block: np.ndarray,
) -> Determinant:
    """The characteristic determinant of the states in the mask `block`, at or near `roots`.

    By Jacobi's formula its differential is `trace(adjugate dDelta)`, and the inverse is a multiple
    of the adjugate.
    """
    now, lagged, delays = linear.block(block)
    inverse, slope = _inverse(now, lagged, delays, roots)
    value = 1 / np.abs(inverse).max(axis=(1, 2))
    adjugate = inverse * value[:, None, None]
    decay = np.exp(-roots[:, None] * np.insert(delays, 0, 0.0, axis=1))
    transposed = np.zeros((len(states), len(block), len(block)), complex)
    transposed[:, np.outer(block, block)] = adjugate.swapaxes(1, 2).reshape(len(states), -1)
    weights = -decay[..., None, None] * transposed[:, None]
    by_state, by_params = field.pullback(states, params, weights)
    by_delay = np.einsum("rij,rkji->rk", adjugate, lagged) * roots[:, None] * decay[:, 1:]
    by_params[:, field.delay_rows] += by_delay
    by_root = np.einsum("rij,rji->r", adjugate, slope)
    return Determinant(value, by_root, by_state, by_params, weights[:, 0])


def first_lyapunov(
    field: Field,
    linear: Linear,
    state: np.ndarray,
    params: np.ndarray,
    omega: float,
    present: np.ndarray,
) -> tuple[float | None, str]:
    """The first Lyapunov coefficient at a Hopf point, and the criticality that it implies.

    This is the projection formula, which holds with delays too, in the model's own coordinates
    with a unit eigenvector and the factor 1 / (2 omega).
    """
    now, lagged, delays = linear.block(present)

    def history(vector: np.ndarray, root: complex) -> np.ndarray:
        full = np.zeros(len(present), complex)
        full[present] = vector
        return np.exp(-root * np.append(0.0, delays))[:, None] * full

    def second(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return field.forms(state, params, a, b, b)[0][present]

    def response(force: np.ndarray, root: complex) -> np.ndarray:
        matrix, _ = characteristic_matrix(now, lagged, delays, root)
        return history(solve_each(matrix[None], force[None, :, None])[0, :, 0], root)

    (inverse,), (slope,) = _inverse(*linear.take(None).block(present), np.array([1j * omega]))
    row, column = np.unravel_index(np.abs(inverse).argmax(), inverse.shape)
    right = inverse[:, column] / np.linalg.norm(inverse[:, column])
    left = inverse[row] / (inverse[row] @ slope @ right)
    mode = history(right, 1j * omega)
    square, cube = field.forms(state, params, mode, mode, mode.conj())
    terms = left * [
        cube[present],
        second(mode.conj(), response(square[present], 2j * omega)),
        2 * second(mode, response(second(mode, mode.conj()), 0j)),
    ]
    total = terms.sum().real
    if not np.isfinite(total):
        return None, "undetermined"
    if abs(total) <= limits.DEGENERATE * np.abs(terms).sum():
        return 0.0, "degenerate"
    return float(total / (2 * omega)), "supercritical" if total < 0 else "subcritical"


def _inverse(
    now: np.ndarray, lagged: np.ndarray, delays: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of Delta, huge at a root but right in direction, and Delta's slope."""
    matrix, slope = characteristic_matrix(now, lagged, delays, roots)
    identity = np.broadcast_to(np.eye(now.shape[-1]), matrix.shape)
    inverse = solve_each(matrix, identity)
    exact = ~np.isfinite(inverse).all(axis=(1, 2))
    size = np.abs(np.einsum("rii->ri", matrix[exact])).max(axis=1) + np.abs(roots[exact])
    shift = (_SHIFT * size + limits.TINY)[:, None, None] * identity[exact]
    inverse[exact] = solve_each(matrix[exact] + shift, identity[exact])
    return inverse, slope
