"""Characteristic roots of linear delay equations, `u' = now u + sum_k lagged_k u(t - delay_k)`.

The generator of the equation is collocated at Chebyshev nodes, and its eigenvalues are polished
on `det Delta = 0`, where `Delta(z) = z I - now - sum_k lagged_k exp(-z delay_k)`. A collocation
resolves a box of the complex plane. A Perron-Frobenius bound, which does not depend on the states'
units, says whether roots can lie above the box: each row gets the fewest nodes for which none can.
Delays too long for one box are covered by a column of shifted boxes, at a cost linear in the delay.

Everything is NumPy and batched, and each row is independent of the others.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

DEGREES = (4, 6, 8, 12, 16, 24)  # of the collocation polynomial, tried in turn
GUESS_ERROR = 1e-4  # interpolation error of an eigenfunction at a corner of the box
DEPTH = 6.0  # how far left a box reaches, times the delay: accuracy falls exponentially there
NEGLIGIBLE_DELAY = 1e-8  # delay times rate below which undelayed eigenvalues are the guesses
POLISHED = 1e-9  # last Newton step, relative to the root and the equation's rate
POLISH_STEPS = 20
MAX_BOXES = 256  # in the column; it then reaches frequency times delay of about 10,000
EXTRA_BOXES = 8  # spent by a thorough search on roots behind the rightmost
MAX_EXPONENT = 600.0  # keeps exp() finite
BATCH_ENTRIES = 2**22  # of the collocation matrices held at once

_NAN = complex(math.nan, math.nan)


class _Equations(NamedTuple):
    now: np.ndarray  # (rows, n, n)
    lagged: np.ndarray  # (rows, k, n, n)
    delays: np.ndarray  # (rows, k)

    def take(self, rows: np.ndarray) -> "_Equations":
        return _Equations(self.now[rows], self.lagged[rows], self.delays[rows])

    @property
    def span(self) -> np.ndarray:
        return self.delays.max(axis=1, initial=0.0)

    @property
    def rate(self) -> np.ndarray:
        return spectral_radius(np.abs(self.now) + np.abs(self.lagged).sum(axis=1))


def characteristic_roots(
    now: np.ndarray,
    lagged: np.ndarray,
    delays: np.ndarray,
    count: int = 1,
    *,
    thorough: bool = False,
) -> np.ndarray:
    """The `count` rightmost roots of each equation, rightmost first: shape (rows, count).

    `now` is (rows, n, n), `lagged` (rows, k, n, n) and `delays` (rows, k); k may be 0. The
    rightmost root and all unstable ones are resolved. Further ones are given as far as the same
    work proves that none is skipped, then NaN; `thorough` spends more work on them. A row that is
    not finite is NaN. Beyond `MAX_BOXES`, only the unstable roots found so far are given.
    """
    roots = np.full((len(now), count), _NAN)
    finite = np.isfinite(now).all(axis=(1, 2)) & np.isfinite(lagged).all(axis=(1, 2, 3))
    rows = np.flatnonzero(finite & np.isfinite(delays).all(axis=1))
    if rows.size and count and now.shape[-1]:
        with np.errstate(all="ignore"):
            equations = _reduced(now[rows], lagged[rows], delays[rows])
            roots[rows] = _roots(equations, count, thorough)
    return roots


def polish_roots(
    now: np.ndarray, lagged: np.ndarray, delays: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """The root that Newton's method reaches from each of `guesses` (rows, m), or NaN."""
    with np.errstate(all="ignore"):
        return _polish(_reduced(now, lagged, delays), guesses)


def characteristic_matrix(
    now: np.ndarray, lagged: np.ndarray, delays: np.ndarray, z: np.ndarray | complex
) -> tuple[np.ndarray, np.ndarray]:
    """`Delta(z)` and its derivative by z. Leading axes broadcast."""
    at = np.asarray(z)[..., None]
    terms = lagged * _decay(at * delays)[..., None, None]
    identity = np.eye(now.shape[-1])
    slope = identity + (terms * delays[..., None, None]).sum(axis=-3)
    return at[..., None] * identity - now - terms.sum(axis=-3), slope


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (rows, n, n) against (rows, n, m), with NaN for a singular row instead of an error."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
        solution = np.full(right.shape, np.nan, np.result_type(matrices, right))
        solution[regular] = np.linalg.solve(matrices[regular], right[regular])
        return solution


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """The largest modulus of an eigenvalue of each matrix; infinite if it is not finite."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite, np.abs(values).max(axis=-1, initial=0.0), np.inf)


def in_one_loop(acts_on: np.ndarray) -> np.ndarray:
    """For boolean matrices (..., n, n): whether states i and j share a feedback loop."""
    n = acts_on.shape[-1]
    reach = acts_on | np.eye(n, dtype=bool)
    for _ in range(max(n - 1, 0).bit_length()):
        reach = reach @ reach
    return reach & reach.swapaxes(-1, -2)


def _decay(exponent: np.ndarray) -> np.ndarray:
    return np.exp(-np.where(exponent.real < -MAX_EXPONENT, -MAX_EXPONENT, exponent))


def _reduced(now: np.ndarray, lagged: np.ndarray, delays: np.ndarray) -> _Equations:
    """The same roots, without zero delays and without couplings that close no loop."""
    instant = (delays == 0)[..., None, None]
    now = now + np.where(instant, lagged, 0.0).sum(axis=1)
    lagged = np.where(instant, 0.0, lagged)
    loop = in_one_loop((now != 0) | (lagged != 0).any(axis=1))
    lagged = np.where(loop[:, None], lagged, 0.0)
    return _Equations(np.where(loop, now, 0.0), lagged, delays * lagged.any(axis=(2, 3)))


def _roots(equations: _Equations, count: int, thorough: bool) -> np.ndarray:
    roots = np.full((len(equations.now), count), _NAN)
    span, n = equations.span, equations.now.shape[-1]
    brief = span == 0
    if not brief.all():
        brief |= span * equations.rate < NEGLIGIBLE_DELAY
    roots[brief] = _nearly_undelayed(equations.take(brief), count)
    if brief.all():
        return roots
    pending = ~brief
    growth = np.diagonal(equations.now, axis1=1, axis2=2).max(axis=1) * span
    for degree in () if thorough else DEGREES:
        rows = np.flatnonzero(pending & (growth < _half_width(degree)))
        top = _half_width(degree) / span[rows]
        rows = rows[_none_above(equations.take(rows), np.zeros((len(rows), 1)), top)[:, 0]]
        batch = max(1, BATCH_ENTRIES // (n * (degree + 1)) ** 2)
        for start in range(0, len(rows), batch):
            part = rows[start : start + batch]
            roots[part] = _central_box(equations.take(part), degree, count)
            pending[part] = np.isnan(roots[part, 0])
    for row in np.flatnonzero(pending):
        roots[row] = _column(equations.take(np.array([row])), count, thorough)
    return roots


def _nearly_undelayed(equations: _Equations, count: int) -> np.ndarray:
    roots = np.linalg.eigvals(equations.now + equations.lagged.sum(axis=1)).astype(complex)
    if (delayed := equations.span > 0).any():
        polished = _polish(equations.take(delayed), roots[delayed])
        roots[delayed] = np.where(np.isnan(polished), roots[delayed], polished)
    return _rightmost(roots, count)


def _central_box(equations: _Equations, degree: int, count: int) -> np.ndarray:
    """The roots in the box around zero, as far as no root outside it can come before them."""
    roots = _rightmost(_box(equations, degree, 0.0, count + 1), count)
    proven = _none_above(equations, roots.real, _half_width(degree) / equations.span)
    return np.where(proven, roots, _NAN)


def _column(equation: _Equations, count: int, thorough: bool) -> np.ndarray:
    """The roots of one equation, from boxes stacked along the imaginary axis."""
    degree = DEGREES[-1]
    half = _half_width(degree) / equation.span
    # Boxes overlap, and each keeps the roots of its own band: none is lost or counted twice.
    band = 0.9 * half[0]

    def box(centre: complex) -> np.ndarray:
        roots = _box(equation, degree, centre, None)[0]
        return roots[np.abs(roots.imag - centre.imag) < band]

    left = 0.0
    while not (found := box(left)).size and -left * equation.span[0] < MAX_EXPONENT:
        left -= 0.9 * DEPTH / equation.span[0]
    above = found
    for level in range(1, MAX_BOXES + 1):
        roots = _rightmost(found[None], count)
        edges = np.append(roots.real, np.minimum(roots.real[0, 0], 0.0))
        *proven, enough = _none_above(equation, edges[None], np.array([(2 * level - 1) * band]))[0]
        open_ = (np.isfinite(roots[0]) | bool(above.size)) & ~np.array(proven)
        if enough and not (thorough and level <= EXTRA_BOXES and open_.any()):
            return np.where(proven, roots[0], _NAN)
        above = box(complex(left, 2 * level * band))
        found = np.concatenate([found, above, above.conj()])
    return np.where(roots[0].real > 0, roots[0], _NAN)


def _none_above(equations: _Equations, edge: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Whether no root has real part >= `edge` (rows, m) and imaginary part >= `top` (rows,).

    At a root z with vector v, `|z - now_ii| |v_i|` is at most the sum of the moduli of the other
    terms of row i. That needs a spectral radius of 1 or more of their ratios.
    """
    now, lagged, delays = equations
    diagonal = np.diagonal(now, axis1=1, axis2=2)[:, None]
    distance = np.hypot(top[:, None, None], np.maximum(edge[..., None] - diagonal, 0.0))
    others = np.einsum("rmk,rkij->rmij", _decay(edge[..., None] * delays[:, None]), np.abs(lagged))
    others += np.abs(now)[:, None] * (1 - np.eye(now.shape[-1]))
    return spectral_radius(others / distance[..., None]) < 1


@cache
def _half_width(degree: int) -> float:
    """Half the side, times the longest delay, of the box that this degree resolves."""
    return 4 * (GUESS_ERROR * math.factorial(degree + 1) / 2) ** (1 / (degree + 1)) / math.sqrt(2)


@cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For nodes from 1 down to -1: the maps from values to coefficients and to slopes."""
    chebyshev = np.polynomial.chebyshev
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return fit, chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(fit)


def _box(equations: _Equations, degree: int, centre: complex, count: int | None) -> np.ndarray:
    """Up to `count` roots, the rightmost, in or right of the box around `centre`."""

    def inside(scaled: np.ndarray) -> np.ndarray:
        half = _half_width(degree)
        return (scaled.real > -min(half, DEPTH)) & (np.abs(scaled.imag) < half)

    span = equations.span[:, None]
    values = np.linalg.eigvals(_generator(equations, degree, centre))
    guesses = np.where(inside(values), centre + values / span, _NAN)
    roots = _polish(equations, _rightmost(guesses, count or values.shape[1]))
    return np.where(inside((roots - centre) * span), roots, _NAN)


def _generator(equations: _Equations, degree: int, centre: complex) -> np.ndarray:
    """The collocation. Its eigenvalues approach `(root - centre)` times the longest delay."""
    now, lagged, delays = equations
    rows, n, span = len(now), now.shape[-1], equations.span[:, None]
    fit, slopes = _chebyshev(degree)
    basis = np.polynomial.chebyshev.chebvander(1 - 2 * delays / span, degree)
    weights = np.einsum("rkc,cm->rkm", basis, fit) * _decay(centre * delays)[..., None]
    first = np.einsum("rkm,rkij->rimj", weights, lagged)
    first[:, :, 0] += now - centre * np.eye(n)
    generator = np.empty((rows, n * (degree + 1), n * (degree + 1)), first.dtype)
    generator[:, :n] = first.reshape(rows, n, -1) * span[..., None]
    generator[:, n:] = np.kron(2 * slopes[1:], np.eye(n))
    return generator


def _polish(equations: _Equations, guesses: np.ndarray) -> np.ndarray:
    """Newton's method on det / det', which converges as fast on a multiple root as on a simple."""
    roots = np.full(guesses.shape, _NAN)
    rows, columns = np.nonzero(np.isfinite(guesses))
    z = guesses[rows, columns].astype(complex)
    rate = np.minimum(equations.rate, 1 / equations.span)
    for _ in range(POLISH_STEPS):
        if not rows.size:
            break
        now, lagged, delays = equations.take(rows)
        matrix, slope = characteristic_matrix(now, lagged, delays, z)
        bend = -np.einsum("rk,rkij->rij", delays**2 * _decay(z[:, None] * delays), lagged)
        solved = solve_each(matrix, np.concatenate([slope, bend], axis=2))
        first, second = np.split(solved, 2, axis=2)
        log_slope = np.einsum("rii->r", first)
        step = log_slope / (np.einsum("rii->r", second) - np.einsum("rij,rji->r", first, first))
        exact = ~np.isfinite(step) & np.isfinite(matrix).all(axis=(1, 2)) & (log_slope != 0)
        z = np.where(exact, z, z + step)
        done = exact | (POLISHED * (np.abs(z) + rate[rows]) * np.abs(log_slope) >= 1)
        roots[rows[done], columns[done]] = z[done]
        going = ~done & np.isfinite(z)
        rows, columns, z = rows[going], columns[going], z[going]
    return roots


def _rightmost(values: np.ndarray, count: int) -> np.ndarray:
    """The first `count` of each row by falling real, then imaginary, part; padded with NaN."""
    padding = np.full((len(values), max(count - values.shape[1], 0)), _NAN)
    return -np.sort(-np.concatenate([values, padding], axis=1), axis=1)[:, :count]
