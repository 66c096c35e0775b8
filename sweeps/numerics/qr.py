"""The shifted QR algorithm in every lane at once, for devices without LAPACK.

Balancing, reduction to Hessenberg form and implicit single-shift sweeps, in complex arithmetic.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Inexact

MAX_SWEEPS = 30  # per eigenvalue, of which about three are needed
_EXCEPTIONAL_EVERY = 10  # sweeps; an exceptional shift breaks a cyclic matrix's symmetry


def shifted_qr(matrix: Inexact[Array, "n n lanes"]) -> Complex[Array, "n lanes"]:
    """The eigenvalues of finite matrices whose couplings all lie in feedback loops, or NaN."""
    n = len(matrix)
    index = jnp.arange(n)[:, None]

    def clear_column(j: Array, h: Array) -> Array:
        def clear(i: Array, h: Array) -> Array:
            k = n - 2 - i
            return _rotate(h, k, h[k, j], h[k + 1, j], h[k + 1, j] != 0)

        return lax.fori_loop(0, n - 2 - j, clear, h)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        h, coupled, num_sweeps = carry
        diagonal, below, above = (jnp.diagonal(h, offset).T for offset in (0, -1, 1))
        beside = abs(diagonal[:-1]) + abs(diagonal[1:])
        coupled &= abs(below) > jnp.finfo(h.dtype).eps * beside
        # The lowest block that is still coupled has the rows from `first` to `last + 1`.
        last = jnp.where(coupled, index[:-1], -1).max(axis=0)
        first = jnp.where(~coupled & (index[:-1] < last), index[1:], 0).max(axis=0)
        a, b, c, d = (
            jnp.where(index[:-1] == last, band, 0).sum(axis=0)
            for band in (diagonal[:-1], above, below, diagonal[1:])
        )
        shift = shift_for(a, b, c, d, num_sweeps=num_sweeps)

        def chase_bulge(k: Array, h: Array) -> Array:
            x = jnp.where(k == first, h[k, k] - shift, h[k, k - 1])
            y = jnp.where(k == first, h[k + 1, k], h[k + 1, k - 1])
            return _rotate(h, k, x, y, (first <= k) & (k <= last) & (y != 0))

        h = jnp.where((index[:, None] > index + 1), 0, h)
        return lax.fori_loop(0, last.max() + 1, chase_bulge, h), coupled, num_sweeps + 1

    def is_unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, coupled, num_sweeps = carry
        return coupled.any() & (num_sweeps < MAX_SWEEPS * n)

    if n == 1:
        return matrix[0] + 0j
    h = lax.fori_loop(0, n - 2, clear_column, _balanced(matrix) + 0j)
    start = h, jnp.ones(h.shape[1:], bool)[1:], jnp.array(0)
    h, coupled, _ = lax.while_loop(is_unfinished, sweep, start)
    values = jnp.where(coupled.any(axis=0), jnp.nan, jnp.diagonal(h).T)
    return values if jnp.iscomplexobj(matrix) else _conjugate_pairs(values)


def shift_for(*corner: Array, num_sweeps: Array) -> Array:
    """Wilkinson's shift, from a block's last four entries, or now and then an exceptional one."""
    a, b, c, d = corner
    half, square = (a - d) / 2, (a - d) ** 2 / 4 + b * c
    # One of the two square roots, without cancellation.
    larger = jnp.sqrt((abs(square) + abs(square.real)) / 2)
    smaller = square.imag / jnp.where(larger == 0, 1, 2 * larger)
    root = jnp.where(square.real < 0, lax.complex(smaller, larger), lax.complex(larger, smaller))
    far = half + jnp.where((half.conj() * root).real < 0, -root, root)
    is_exceptional = (num_sweeps + 1) % _EXCEPTIONAL_EVERY == 0
    nudge = jnp.where(is_exceptional, (0.6 + 0.4j) * abs(c), 0)
    return d - b * c / jnp.where(far == 0, 1, far) + nudge


def _balanced(matrix: Array) -> Array:
    """Osborne's scaling by powers of two, which makes the result independent of units."""
    index = jnp.arange(len(matrix))[:, None]

    def scale(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        h, changed = carry
        row, column = (jnp.where(index == k, 0, abs(line)).sum(axis=0) for line in (h[k], h[:, k]))
        power = jnp.trunc((jnp.log2(row) - jnp.log2(column)) / 2)
        power = jnp.nan_to_num(power, posinf=0, neginf=0)
        factor = jnp.ldexp(jnp.ones_like(row), power.astype(int))
        return h.at[k].divide(factor).at[:, k].multiply(factor), changed | (power != 0).any()

    def scale_all(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.fori_loop(0, len(matrix), scale, (carry[0], jnp.array(False)))

    # It ends, since each change lowers the sum of the couplings by a share of its row's.
    return lax.while_loop(lambda carry: carry[1], scale_all, (matrix, jnp.array(True)))[0]


def _rotate(h: Array, k: Array, x: Array, y: Array, lanes: Array) -> Array:
    """In these lanes, transform `h` by the Givens rotation of k and k + 1 that clears y below x."""
    norm = jnp.hypot(abs(x), abs(y))
    for axis, c, s in ((0, x.conj() / norm, y.conj() / norm), (1, x / norm, y / norm)):
        old = lax.dynamic_slice_in_dim(h, k, 2, axis)
        one, other = jnp.moveaxis(old, axis, 0)
        new = jnp.stack([c * one + s * other, c.conj() * other - s.conj() * one], axis)
        h = lax.dynamic_update_slice_in_dim(h, jnp.where(lanes, new, old), k, axis)
    return h


def _conjugate_pairs(values: Array) -> Array:
    """Make a real matrix's eigenvalues exact conjugates. One that no other mirrors is real."""
    partner = jnp.argmin(abs(values[:, None] - values.conj()), axis=1)
    mutual = jnp.take_along_axis(partner, partner, axis=0) == jnp.arange(len(values))[:, None]
    mirrored = jnp.take_along_axis(values, partner, axis=0).conj()
    # In a cluster the nearest need not be mutual, and then only rounding is taken for real.
    rounding = abs(values.imag) < jnp.sqrt(jnp.finfo(values.dtype).eps) * abs(values).max(axis=0)
    return jnp.where(mutual, (values + mirrored) / 2, jnp.where(rounding, values.real, values))
