"""What LAPACK does for native code, for one thread of a GPU's kernel.

These are the textbook's loops over single entries of a matrix in memory. So the size of their code
does not grow with the matrix, as that of the array methods in `linear` and `qr` would.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend import compiler
from sweeps.numerics.qr import MAX_SWEEPS, shift_for

_T = TypeVar("_T")
_Stored = Array  # a matrix in memory: a plane of its real parts and, if it has them, its imaginary


def solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting. A singular matrix gives NaN or infinity."""
    n, width = len(matrix), len(matrix) + right.shape[1]

    def eliminate(k: Array, a: _Stored) -> _Stored:
        def larger(i: Array, best: Array) -> Array:
            return jnp.where(_size(_get(a, i, k)) > _size(_get(a, best, k)), i, best)

        best = _each(k + 1, n, larger, k)
        lead = _get(a, best, k)

        def swap_and_scale(j: Array, a: _Stored) -> _Stored:
            upper, pivot = _get(a, k, j), _get(a, best, j)
            return _put(_put(a, best, j, upper), k, j, pivot / lead)

        def clear_row(i: Array, a: _Stored) -> _Stored:
            factor = _get(a, i, k)

            def subtract(j: Array, a: _Stored) -> _Stored:
                return _put(a, i, j, _get(a, i, j) - factor * _get(a, k, j))

            return _each(k, jnp.where((i != k) & (factor != 0), width, 0), subtract, a)

        return _each(0, n, clear_row, _each(k, width, swap_and_scale, a))

    a = _each(0, n, eliminate, _stored(jnp.concatenate([matrix, right], axis=1)))
    return _loaded(lax.dynamic_slice(a, (0, 0, n), (len(a), *right.shape)))


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues by the method of `qr`; NaN if that fails, or the matrix is not finite."""
    n, h = len(matrix), _stored(matrix + 0j)
    finite = _each_entry(n, lambda i, j, x: x & jnp.isfinite(_get(h, i, j)), jnp.array(True))
    h = _each_entry(jnp.where(finite, 0, n), lambda i, j, h: _put(h, i, j, 0j), h)
    h = _hessenberg(_balanced(_decoupled(h)))

    def sweep(state: tuple[_Stored, Array, Array]) -> tuple[_Stored, Array, Array]:
        """Split off the eigenvalue in row `last`, or else sweep the block that ends there."""
        h, last, num_sweeps = state

        def is_coupled(k: Array) -> Array:
            beside = _size(_get(h, k - 1, k - 1)) + _size(_get(h, k, k))
            return (k > 0) & (_size(_get(h, k, k - 1)) > jnp.finfo(float).eps * beside)

        first = lax.while_loop(is_coupled, lambda k: k - 1, last)
        corner = (_get(h, i, j) for i in (last - 1, last) for j in (last - 1, last))
        shift = shift_for(*corner, num_sweeps=num_sweeps)

        def chase_bulge(k: Array, h: _Stored) -> _Stored:
            column = jnp.maximum(k - 1, first)
            x, y = _get(h, k, column) - jnp.where(k == first, shift, 0), _get(h, k + 1, column)
            h = _rotate(h, k, x, y, (column, last + 1), (first, jnp.minimum(k + 2, last) + 1))
            return _put(h, k + 1, column, jnp.where(k == first, _get(h, k + 1, column), 0))

        h = _each(first, last, chase_bulge, h)
        return h, last - (first == last), num_sweeps + (first < last)

    def is_unfinished(state: tuple[_Stored, Array, Array]) -> Array:
        return (state[1] > 0) & (state[2] < MAX_SWEEPS * n)

    h, last, _ = lax.while_loop(is_unfinished, sweep, (h, jnp.array(n - 1), jnp.array(0)))
    # The first row gets the eigenvalues. Its own entry of the diagonal is already in place.
    h = _each(1, n, lambda k, h: _put(h, 0, k, _get(h, k, k)), h)
    is_paired = not jnp.iscomplexobj(matrix) and n > 1
    h = _conjugate_pairs(h) if is_paired else h
    values = _loaded(lax.dynamic_slice(h, (0, int(is_paired), 0), (2, 1, n)))[0]
    return jnp.where(finite & (last == 0), values, complex(jnp.nan, jnp.nan))


def _decoupled(h: _Stored) -> _Stored:
    """Clear the couplings that close no loop: they move no eigenvalue, and cannot be balanced."""
    n = h.shape[-1]

    def through(k: Array, i: Array, reach: _Stored) -> _Stored:  # Warshall's transitive closure
        def extend(j: Array, reach: _Stored) -> _Stored:
            return _put(reach, i, j, jnp.maximum(_get(reach, i, j), _get(reach, k, j)))

        return _each(0, jnp.where(_get(reach, i, k) > 0, n, 0), extend, reach)

    reach = _stored(jnp.zeros((n, n)))
    reach = _each_entry(n, lambda i, j, reach: _put(reach, i, j, _size(_get(h, i, j))), reach)
    reach = _each_entry(n, through, reach)
    return _each_entry(
        n, lambda i, j, h: _put(h, i, j, jnp.where(_get(reach, j, i) > 0, _get(h, i, j), 0)), h
    )


def _balanced(h: _Stored) -> _Stored:
    """Osborne's scaling by powers of two, which makes the result independent of units."""
    n = h.shape[-1]

    def scale(k: Array, state: tuple[_Stored, Array]) -> tuple[_Stored, Array]:
        h, changed = state

        def add(j: Array, sums: Array) -> Array:
            return sums + jnp.where(j == k, 0, abs(jnp.stack([_get(h, k, j), _get(h, j, k)])))

        row, column = _each(0, n, add, jnp.zeros(2))
        power = jnp.trunc((jnp.log2(row) - jnp.log2(column)) / 2)
        power = jnp.nan_to_num(power, posinf=0, neginf=0)
        factor = jnp.ldexp(1.0, power.astype(int))

        def apply(j: Array, h: _Stored) -> _Stored:
            h = _put(h, k, j, _get(h, k, j) / factor)
            return _put(h, j, k, _get(h, j, k) * factor)

        return _each(0, jnp.where(power != 0, n, 0), apply, h), changed | (power != 0)

    def scale_all(state: tuple[_Stored, Array]) -> tuple[_Stored, Array]:
        return _each(0, n, scale, (state[0], jnp.array(False)))

    return lax.while_loop(lambda state: state[1], scale_all, (h, jnp.array(True)))[0]


def _hessenberg(h: _Stored) -> _Stored:
    n = h.shape[-1]

    def clear_column(j: Array, h: _Stored) -> _Stored:
        def clear(i: Array, h: _Stored) -> _Stored:
            k = n - 2 - i
            h = _rotate(h, k, _get(h, k, j), _get(h, k + 1, j), (j, n), (0, n))
            return _put(h, k + 1, j, 0j)

        return _each(0, n - 2 - j, clear, h)

    return _each(0, n - 2, clear_column, h)


def _rotate(h: _Stored, k: Array, x: Array, y: Array, columns: tuple, rows: tuple) -> _Stored:
    """Transform ranges of `h` by the Givens rotation of k and k + 1 that clears y below x."""
    norm = jnp.hypot(abs(x), abs(y))
    c, s = x / norm, y / norm

    def in_column(j: Array, h: _Stored) -> _Stored:
        one, other = _get(h, k, j), _get(h, k + 1, j)
        return _put(_put(h, k, j, c.conj() * one + s.conj() * other), k + 1, j, c * other - s * one)

    def in_row(i: Array, h: _Stored) -> _Stored:
        one, other = _get(h, i, k), _get(h, i, k + 1)
        return _put(_put(h, i, k, c * one + s * other), i, k + 1, c.conj() * other - s.conj() * one)

    h = _each(columns[0], jnp.where(y != 0, columns[1], 0), in_column, h)
    return _each(rows[0], jnp.where(y != 0, rows[1], 0), in_row, h)


def _conjugate_pairs(h: _Stored) -> _Stored:
    """Copy a real matrix's eigenvalues from the first row to the second, as exact conjugates."""
    n = h.shape[-1]
    largest = _each(0, n, lambda k, most: jnp.maximum(most, abs(_get(h, 0, k))), jnp.zeros(()))

    def pair(k: Array, h: _Stored) -> _Stored:
        def partner_of(k: Array) -> Array:
            def nearer(j: Array, best: Array) -> Array:
                new, old = (abs(_get(h, 0, k) - _get(h, 0, i).conj()) for i in (j, best))
                return jnp.where(new < old, j, best)

            return _each(1, n, nearer, jnp.array(0))

        value, partner = _get(h, 0, k), partner_of(k)
        # In a cluster the nearest need not be mutual, and then only rounding is taken for real.
        rounding = abs(value.imag) < jnp.sqrt(jnp.finfo(float).eps) * largest
        paired, alone = (
            (value + _get(h, 0, partner).conj()) / 2,
            jnp.where(rounding, value.real, value),
        )
        return _put(h, 1, k, jnp.where(partner_of(partner) == k, paired, alone))

    return _each(0, n, pair, h)


def _each(start: Any, stop: Any, body: Callable[[Array, _T], _T], state: _T) -> _T:
    """`lax.fori_loop`, but never unrolled."""
    first = jnp.asarray(start, int), state
    return lax.while_loop(lambda x: x[0] < stop, lambda x: (x[0] + 1, body(*x)), first)[1]


def _each_entry(n: Any, body: Callable[[Array, Array, _T], _T], state: _T) -> _T:
    return _each(0, n, lambda i, x: _each(0, n, lambda j, x: body(i, j, x), x), state)


def _planes(x: Any) -> Array:
    return jnp.stack([jnp.real(x), jnp.imag(x)] if jnp.iscomplexobj(x) else [x])


def _stored(matrix: Array) -> _Stored:
    return compiler.in_memory(_planes(matrix))


def _loaded(planes: Array) -> Array:
    return lax.complex(*planes) if len(planes) == 2 else planes[0]


def _get(a: _Stored, i: Any, j: Any) -> Array:
    planes = lax.dynamic_slice(a, (0, i, j), (len(a), 1, 1), allow_negative_indices=False)
    return _loaded(planes.ravel())


def _put(a: _Stored, i: Any, j: Any, x: Any) -> _Stored:
    planes = _planes(x).reshape(-1, 1, 1)
    return lax.dynamic_update_slice(a, planes, (0, i, j), allow_negative_indices=False)


def _size(x: Array) -> Array:
    return abs(x.real) + abs(x.imag)
