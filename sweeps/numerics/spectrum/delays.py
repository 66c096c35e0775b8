"""Characteristic roots of linear delay equations, `u' = now u + sum_k lagged_k u(t - delay_k)`.

The generator of the equation is collocated at Chebyshev nodes, and its eigenvalues are polished
on `det Delta = 0`, where `Delta(z) = z I - now - sum_k lagged_k exp(-z delay_k)`. A collocation
resolves a box of the complex plane. A Perron-Frobenius bound, which does not depend on the states'
units, says whether roots can lie above the box: each lane gets the fewest nodes for which none can.
Delays too long for one box are covered by a column of shifted boxes, at a cost linear in the delay.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from sweeps.backend.platforms import Array, Same, for_loop, namespace, switch, while_loop
from sweeps.numerics.linear import solve
from sweeps.numerics.spectrum.matrices import eigenvalues, in_one_loop

_DEGREES = (5, 9, 16)  # of the collocation, tried in turn; the last is that of a column
_GUESS_ERROR = 1e-4  # interpolation error of an eigenfunction at a corner of the box
_DEPTH = 6.0  # how far left a box reaches, times the delay: accuracy falls exponentially there
_NEGLIGIBLE = 1e-8  # delay times rate below which undelayed eigenvalues are the guesses
_POLISHED = 1e-9  # last Newton step, relative to the root and the equation's rate
_POLISH_STEPS = 20
_SPARE_GUESSES = 3  # polished beyond those asked for, since polishing can change their order
_MAX_BOXES = 512  # in the column; it then reaches frequency times delay of about 10,000
_EXTRA_BOXES = 16  # spent by a thorough search on roots behind the rightmost
_MAX_EXPONENT = 600.0  # keeps exp() finite
_GROUP = 1024  # lanes of a wide pool whose collocations are held at once

_NAN = complex(math.nan, math.nan)
# A lane's stages: no delay to speak of, a box of each degree, the boxes above the last, and done.
_FOOT, _COLUMN, _DONE = range(len(_DEGREES), len(_DEGREES) + 3)
# Half the side, times the longest delay, of the box that each stage resolves.
_HALF = np.array(
    [np.inf]
    + [
        math.sqrt(8) * (_GUESS_ERROR * math.factorial(degree + 1) / 2) ** (1 / (degree + 1))
        for degree in (*_DEGREES, _DEGREES[-1])
    ]
)


class _Equation(NamedTuple):
    now: Float[Array, "n n lanes"]
    lagged: Float[Array, "k n n lanes"]
    delays: Float[Array, "k lanes"]

    @property
    def span(self) -> Array:
        return self.delays.max(axis=0, initial=0.0)

    @property
    def size(self) -> Float[Array, "n n lanes"]:
        xp = namespace(self)
        return xp.abs(self.now) + sum(xp.abs(self.lagged))


class _Search(NamedTuple):
    stage: Array
    left: Array  # the real part of the column's centres, times the longest delay
    level: Array  # of the next box in the column
    roots: Complex[Array, "count lanes"]


@np.errstate(all="ignore")
def characteristic_roots(
    now: Float[Same, "n n lanes"],
    lagged: Float[Same, "k n n lanes"],
    delays: Float[Same, "k lanes"],
    count: int = 1,
    *,
    thorough: bool = False,
) -> Complex[Same, "count lanes"]:
    """The `count` rightmost roots, rightmost first, and of a pair the upper one first.

    k may be 0, and so may a delay. The rightmost root and all unstable ones are resolved. Further
    ones are given as far as the same work proves that none is skipped, then NaN; `thorough` spends
    more work on them. Beyond `_MAX_BOXES`, only the unstable roots found so far are given. A lane
    that is not finite is NaN and costs next to nothing, so pass NaN where no roots are wanted.
    """
    xp, lanes = namespace(now, lagged, delays), now.shape[-1]
    if not (len(delays) and len(now) and lanes):
        return xp.asarray(_rightmost(eigenvalues(now), count))
    equation = _Equation(*map(xp.asarray, (now, lagged, delays)))
    search = partial(_search, count=count, thorough=thorough)
    if xp is np:
        parts = [_lanes(equation, slice(i, i + _GROUP)) for i in range(0, lanes, _GROUP)]
        return xp.concatenate([search(part) for part in parts], axis=-1)
    # In a CPU's narrow pool each lane goes alone, and pays for no other's boxes.
    width = 1 if lanes <= _GROUP else _GROUP
    groups = _lanes(equation, np.minimum(np.arange(lanes + -lanes % width), lanes - 1))
    groups = jax.tree.map(lambda a: xp.moveaxis(a.reshape(*a.shape[:-1], -1, width), -2, 0), groups)
    return lax.map(search, groups).swapaxes(0, 1).reshape(count, -1)[:, :lanes]


@np.errstate(all="ignore")
def polish_roots(
    now: Float[Same, "n n lanes"],
    lagged: Float[Same, "k n n lanes"],
    delays: Float[Same, "k lanes"],
    guesses: Complex[Same, "m lanes"],
) -> Complex[Same, "m lanes"]:
    """The root that Newton's method reaches from each guess, or NaN."""
    xp = namespace(now, lagged, delays, guesses)
    return xp.asarray(_polish(_reduced(_Equation(now, lagged, delays)), guesses + 0j))


def characteristic_matrix(
    now: Float[Same, "n n lanes"],
    lagged: Float[Same, "k n n lanes"],
    delays: Float[Same, "k lanes"],
    z: Complex[Same, " lanes"],
) -> tuple[Complex[Array, "n n lanes"], ...]:
    """`Delta(z)`, and its first and second derivatives by z."""
    identity = np.eye(len(now))[..., None]
    matrix, slope, bend = z * identity - now, identity + 0 * z, 0 * identity * z
    for term, delay in zip(lagged, delays, strict=True):
        term = term * _decay(z * delay)
        matrix, slope, bend = matrix - term, slope + delay * term, bend - delay**2 * term
    return matrix, slope, bend


def _lanes(equation: _Equation, index: slice | np.ndarray) -> _Equation:
    return _Equation(*(part[..., index] for part in equation))


def _decay(exponent: Array) -> Array:
    xp = namespace(exponent)
    return xp.exp(-xp.where(exponent.real < -_MAX_EXPONENT, -_MAX_EXPONENT, exponent))


def _reduced(equation: _Equation) -> _Equation:
    """The same roots, without zero delays and without couplings that close no loop."""
    xp, (now, lagged, delays) = namespace(equation), equation
    instant = (delays == 0)[:, None, None]
    now, lagged = now + sum(lagged * instant), lagged * ~instant
    loop = in_one_loop((now != 0) | (lagged != 0).any(axis=0))
    lagged = xp.where(loop, lagged, 0.0)
    return _Equation(xp.where(loop, now, 0.0), lagged, delays * (lagged != 0).any(axis=(1, 2)))


def _search(given: _Equation, count: int, thorough: bool) -> Array:
    """One loop over boxes. Each turn serves the lanes that are at the earliest stage."""
    xp, equation = namespace(given), _reduced(given)
    span, halves = equation.span, xp.asarray(_HALF)

    def next_box(search: _Search) -> _Search:
        stage, left, level, known = search
        turn = stage.min()
        found = _box(equation, turn, left + 2j * level * halves[_FOOT], stage == turn, count)
        roots = _rightmost(xp.concatenate([found, xp.where(turn == _COLUMN, known, _NAN)]), count)
        edges = xp.concatenate([roots.real, xp.minimum(roots.real[:1], 0.0)])
        clear = _contracts(_bound(equation, edges, (2 * level + 1) * halves[turn] / span))
        proven, done = clear[:-1] | (turn == 0), clear[-1] | (turn == 0)
        if thorough:
            more = ~proven & (xp.isfinite(roots) | xp.isfinite(found).any(axis=0))
            done &= ~more.any(axis=0) | (level >= _EXTRA_BOXES)
        empty = (turn == _FOOT) & xp.isnan(roots[0]) & (left > -_MAX_EXPONENT)
        spent = ~done & (level >= _MAX_BOXES)
        after = _Search(
            xp.where(done | spent, _DONE, xp.minimum(stage + ~empty, _COLUMN)),
            left - 0.9 * _DEPTH * empty,
            level + ((turn >= _FOOT) & ~empty),
            xp.where(done & ~proven | spent & ~(roots.real > 0), _NAN, roots),
        )
        pairs = zip(after, search, strict=True)
        return _Search(*(xp.where(stage == turn, new, old) for new, old in pairs))

    finite = xp.isfinite(sum(given.lagged * given.delays[:, None, None], given.now)).all(
        axis=(0, 1)
    )
    stage = xp.where(finite, _first_stage(equation, thorough), _DONE)
    start = _Search(stage, xp.zeros(len(span)), 0 * stage, xp.full((count, len(span)), _NAN))
    return while_loop(lambda search: search.stage.min() < _DONE, next_box, start).roots


def _first_stage(equation: _Equation, thorough: bool) -> Array:
    """The first whose box holds every unstable root."""
    xp, span, halves = namespace(equation), equation.span, _HALF[1:_FOOT, None]
    brief = equation.size * span / _NEGLIGIBLE
    bounds = _bound(equation, xp.zeros((len(halves), len(span))), halves / span)
    fits = _contracts(xp.concatenate([brief[:, :, None], bounds], axis=2))
    growth = xp.diagonal(equation.now).max(axis=-1) * span
    return xp.where(fits[0], 0, _FOOT - (fits[1:] & (growth < halves) & (not thorough)).sum(axis=0))


def _bound(equation: _Equation, edge: Array, top: Array) -> Float[Array, "n n m lanes"]:
    """If this contracts, no root has real part >= `edge` (m, lanes) and imaginary part >= `top`.

    At a root z with vector v, `|z - now_ii| |v_i|` is at most the sum of the moduli of the other
    terms of row i. That needs a spectral radius of 1 or more of their ratios.
    """
    xp, (now, lagged, delays) = namespace(equation), equation
    distance = xp.hypot(top, xp.maximum(edge - xp.diagonal(now).T[:, None], 0.0))
    others = (xp.abs(now) * (1 - np.eye(len(now))[..., None]))[:, :, None]
    for term, delay in zip(lagged, delays, strict=True):
        others = others + abs(term)[:, :, None] * _decay(edge * delay)
    return others / distance[:, None]


def _contracts(matrix: Array) -> Array:
    """Whether a non-negative M has spectral radius below 1: all pivots of I - M are positive."""

    def eliminate(k: int, m: Array) -> Array:
        pivot = 1 - m[k, k]
        return m + m[:, k][:, None] * m[k] / namespace(m).where(pivot > 0, pivot, np.nan)

    return namespace(matrix).isfinite(for_loop(len(matrix), eliminate, matrix)[-1, -1])


def _box(equation: _Equation, stage: Array, centre: Array, wanted: Array, count: int) -> Array:
    """The rightmost roots in or right of the box at `centre / span`, with their conjugates."""
    xp, span = namespace(equation), equation.span
    half, unit = xp.asarray(_HALF)[stage], xp.where(stage == 0, 1.0, span)
    depth = xp.where(stage == 0, np.inf, xp.minimum(half, _DEPTH))
    size = len(equation.now) * (_DEGREES[-1] + 1)

    def collocated(degree: int, shift: Array) -> Array:
        undelayed = equation.now + sum(equation.lagged)
        matrix = _generator(equation, degree, shift) if degree else undelayed
        values = eigenvalues(xp.where(wanted, matrix, np.nan))
        return xp.concatenate([values, xp.full((size - len(values), len(span)), _NAN)])

    stages = [partial(collocated, degree, centre.real) for degree in (0, *_DEGREES)]
    values = switch(stage, [*stages, partial(collocated, _DEGREES[-1], centre)])
    # Guesses come from a wider band than roots do, so none is lost between two boxes.
    near = (values.real > -depth) & (abs(values.imag) < 1.1 * half) & ((centre + values).imag >= 0)
    values = _rightmost(xp.where(near, values, _NAN), min(count + _SPARE_GUESSES, size))
    guesses = (centre + values) / unit
    roots = _polish(equation, xp.where(span > 0, guesses, _NAN))
    # Two roots that are about to meet may defeat Newton's method. In the box, the guess is good.
    roots = xp.where(xp.isnan(roots) & (values.real < half), guesses, roots)
    own = roots * unit - centre
    roots = xp.where((own.real > -depth) & (abs(own.imag) < half), roots, _NAN)
    return xp.concatenate([roots, xp.where(guesses.imag > 0, roots.conj(), _NAN)])


@cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For nodes from 1 down to -1: the maps from values to coefficients and to slopes."""
    chebyshev = np.polynomial.chebyshev
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return fit, chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(fit)


def _generator(equation: _Equation, degree: int, centre: Array) -> Array:
    """The collocation. Its eigenvalues approach `root * span - centre`."""
    xp, (now, lagged, delays), span = namespace(equation), equation, equation.span
    (fit, slopes), n = _chebyshev(degree), len(now)
    first = (now * span - centre * np.eye(n)[..., None])[:, None] * np.eye(degree + 1, 1)[..., None]
    for term, share in zip(lagged, delays / span, strict=True):
        basis = xp.cos(np.arange(degree + 1)[:, None] * xp.arccos(1 - 2 * share))
        weights = (fit[..., None] * basis[:, None]).sum(axis=0) * _decay(centre * share) * span
        first = first + term[:, None] * weights[:, None]
    # A past that nothing reads is cut loose, left of the box, and costs the QR algorithm nothing.
    read = xp.tile((lagged != 0).any(axis=(0, 1)), (degree, 1))[:, None]
    loose = -2 * _DEPTH * np.eye(n * degree, n * (degree + 1), n)
    rest = xp.where(read, np.kron(2 * slopes[1:], np.eye(n))[..., None], loose[..., None])
    return xp.concatenate([first.reshape(n, -1, len(span)), rest])


def _polish(equation: _Equation, guesses: Array) -> Array:
    """Newton's method on det / det', which converges as fast on a multiple root as on a simple."""
    xp, n = namespace(equation, guesses), len(equation.now)
    size = equation.size
    rate = xp.minimum(xp.sqrt((size * size.swapaxes(0, 1)).max(axis=(0, 1))), 1 / equation.span)
    *each, rate = (xp.tile(part, len(guesses)) for part in (*equation, rate))

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, going, count = carry
        matrix, *derivatives = characteristic_matrix(each[0], each[1], each[2], z)
        solved = solve(matrix, xp.concatenate(derivatives, axis=1))
        first, second = solved[:, :n], solved[:, n:]
        log_slope = sum(first[i, i] for i in range(n))
        square = (first * first.swapaxes(0, 1)).sum(axis=(0, 1))
        step = log_slope / (sum(second[i, i] for i in range(n)) - square)
        exact = ~xp.isfinite(step) & xp.isfinite(matrix).all(axis=(0, 1)) & (log_slope != 0)
        z = xp.where(going & ~exact, z + step, z)
        done = exact | (_POLISHED * (abs(z) + rate) * abs(log_slope) >= 1)
        return z, going & ~done & xp.isfinite(z), count + 1

    start = guesses.ravel(), xp.isfinite(guesses).ravel(), xp.zeros((), int)
    z, going, _ = while_loop(lambda c: c[1].any() & (c[2] < _POLISH_STEPS), iterate, start)
    return xp.where(going | ~xp.isfinite(z), _NAN, z).reshape(guesses.shape)


def _rightmost(values: Array, count: int) -> Array:
    """The first `count` of each lane by falling real, then imaginary, part; padded with NaN."""
    xp = namespace(values)
    padding = xp.full((max(count - len(values), 0), values.shape[1]), _NAN)
    return -xp.sort(-xp.concatenate([values, padding]), axis=0)[:count]
