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

from sweeps.backend.namespaces import Array, SameArray, for_loop, namespace, switch, while_loop
from sweeps.numerics.linear import solve
from sweeps.numerics.spectrum.matrices import eigenvalues, share_feedback_loop

_DEGREES = (5, 9, 16)  # of the collocation, tried in turn; the last is that of a column
_GUESS_ERROR = 1e-4  # interpolation error of an eigenfunction at a corner of the box
_BOX_DEPTH = 6.0  # how far left a box reaches, times the delay; accuracy falls fast beyond
_NEGLIGIBLE_DELAY = 1e-8  # delay times rate below which undelayed eigenvalues are the guesses
_POLISH_RTOL = 1e-9  # last Newton step, relative to the root and the equation's rate
_MAX_POLISH_STEPS = 20
_SPARE_GUESSES = 3  # polished beyond those asked for, since polishing can change their order
_MAX_BOXES = 512  # in the column; it then reaches frequency times delay of about 10,000
_EXTRA_BOXES = 16  # used by a thorough search on roots behind the rightmost
_MAX_EXPONENT = 600.0  # keeps exp() finite
_GROUP_LANES = 1024  # lanes of a wide pool whose collocations are held at once

_NAN = complex(math.nan, math.nan)
# A lane's stages are 0 for negligible delays, then one box of each degree. The last of those is the
# foot of a column of boxes, which the next stage climbs.
_FOOT, _COLUMN, _FINISHED = range(len(_DEGREES), len(_DEGREES) + 3)
_NODE_COUNTS = [degree + 1 for degree in (*_DEGREES, _DEGREES[-1])]
# Half the side, times the longest delay, of the box that each stage resolves.
_HALF_SIDES = math.sqrt(8) * np.array(
    [np.inf, *((_GUESS_ERROR * math.factorial(n) / 2) ** (1 / n) for n in _NODE_COUNTS)]
)


class _DelayEquation(NamedTuple):
    now: Float[Array, "n n lanes"]
    lagged: Float[Array, "k n n lanes"]
    delays: Float[Array, "k lanes"]

    def take(self, lanes: slice | np.ndarray) -> "_DelayEquation":
        return _DelayEquation(*(part[..., lanes] for part in self))

    @property
    def span(self) -> Array:
        """The longest delay."""
        return self.delays.max(axis=0, initial=0.0)

    @property
    def size(self) -> Float[Array, "n n lanes"]:
        xp = namespace(self)
        return xp.abs(self.now) + sum(xp.abs(self.lagged))


class _BoxSearch(NamedTuple):
    stage: Array
    left: Array  # the real part of the column's centres, times the longest delay
    level: Array  # of the next box in the column
    roots: Complex[Array, "count lanes"]


@np.errstate(all="ignore")
def characteristic_roots(
    now: Float[SameArray, "n n lanes"],
    lagged: Float[SameArray, "k n n lanes"],
    delays: Float[SameArray, "k lanes"],
    count: int = 1,
    *,
    thorough: bool = False,
) -> Complex[SameArray, "count lanes"]:
    """The `count` rightmost roots, rightmost first, and of a pair the upper one first.

    k may be 0, and so may a delay. The rightmost root and all unstable ones are resolved. Further
    ones are given as far as the same work proves that none is skipped, then NaN; `thorough` spends
    more work on them. Beyond `_MAX_BOXES`, only the unstable roots located so far are given. A lane
    that is not finite is NaN and costs next to nothing, so pass NaN where no roots are wanted.
    """
    xp, lanes = namespace(now, lagged, delays), now.shape[-1]
    if not (len(delays) and len(now) and lanes):
        return xp.asarray(_rightmost(eigenvalues(now), count))
    equation = _DelayEquation(*map(xp.asarray, (now, lagged, delays)))
    search = partial(_search, count=count, thorough=thorough)
    if xp is np:
        parts = [equation.take(slice(i, i + _GROUP_LANES)) for i in range(0, lanes, _GROUP_LANES)]
        return xp.concatenate([search(part) for part in parts], axis=-1)
    # In a CPU's narrow pool each lane goes alone, and pays for no other's boxes.
    width = 1 if lanes <= _GROUP_LANES else _GROUP_LANES
    groups = equation.take(np.minimum(np.arange(lanes + -lanes % width), lanes - 1))
    groups = jax.tree.map(lambda a: xp.moveaxis(a.reshape(*a.shape[:-1], -1, width), -2, 0), groups)
    return lax.map(search, groups).swapaxes(0, 1).reshape(count, -1)[:, :lanes]


def characteristic_matrix(
    now: Float[SameArray, "n n lanes"],
    lagged: Float[SameArray, "k n n lanes"],
    delays: Float[SameArray, "k lanes"],
    z: Complex[SameArray, " lanes"],
) -> tuple[Complex[Array, "n n lanes"], ...]:
    """`Delta(z)`, and its first and second derivatives by z."""
    identity = np.eye(len(now))[..., None]
    zero = 0 * identity * z  # shaped like the matrix
    matrix, slope, curvature = z * identity - now, identity + zero, zero
    for term, delay in zip(lagged, delays, strict=True):
        term = term * _decay(z * delay)
        matrix, slope, curvature = matrix - term, slope + delay * term, curvature - delay**2 * term
    return matrix, slope, curvature


def _decay(exponent: Array) -> Array:
    """`exp(-exponent)`, capped so that it stays finite."""
    xp = namespace(exponent)
    return xp.exp(-xp.where(exponent.real < -_MAX_EXPONENT, -_MAX_EXPONENT, exponent))


def _reduced(equation: _DelayEquation) -> _DelayEquation:
    """An equation with the same roots, without zero delays or couplings that close no loop."""
    xp, (now, lagged, delays) = namespace(equation), equation
    instant = (delays == 0)[:, None, None]
    now, lagged = now + sum(lagged * instant), lagged * ~instant
    loop = share_feedback_loop((now != 0) | (lagged != 0).any(axis=0))
    lagged = xp.where(loop, lagged, 0.0)
    return _DelayEquation(xp.where(loop, now, 0.0), lagged, delays * (lagged != 0).any(axis=(1, 2)))


def _search(original: _DelayEquation, count: int, thorough: bool) -> Array:
    """Search box after box. Each pass serves the lanes that are at the earliest stage."""
    xp, equation = namespace(original), _reduced(original)
    span, halves = equation.span, xp.asarray(_HALF_SIDES)

    def next_box(search: _BoxSearch) -> _BoxSearch:
        stage, left, level, known = search
        earliest = stage.min()
        centre = left + 2j * level * halves[_FOOT]
        in_box = _roots_in_box(equation, earliest, centre, stage == earliest, count)
        below = xp.where(earliest == _COLUMN, known, _NAN)
        roots = _rightmost(xp.concatenate([in_box, below]), count)
        # Could a root above this box lie to the right of each known root, or be unstable?
        edges = xp.concatenate([roots.real, xp.minimum(roots.real[:1], 0.0)])
        top = (2 * level + 1) * halves[earliest] / span
        excluded = _contracts(_bounding_matrix(equation, edges, top))
        proven, done = excluded[:-1] | (earliest == 0), excluded[-1] | (earliest == 0)
        if thorough:
            more = ~proven & (xp.isfinite(roots) | xp.isfinite(in_box).any(axis=0))
            done &= ~more.any(axis=0) | (level >= _EXTRA_BOXES)
        # If the lowest box of the column has no root, the column moves left.
        empty = (earliest == _FOOT) & xp.isnan(roots[0]) & (left > -_MAX_EXPONENT)
        exhausted = ~done & (level >= _MAX_BOXES)
        after = _BoxSearch(
            stage=xp.where(done | exhausted, _FINISHED, xp.minimum(stage + ~empty, _COLUMN)),
            left=left - 0.9 * _BOX_DEPTH * empty,
            level=level + ((earliest >= _FOOT) & ~empty),
            roots=xp.where(done & ~proven | exhausted & ~(roots.real > 0), _NAN, roots),
        )
        pairs = zip(after, search, strict=True)
        return _BoxSearch(*(xp.where(stage == earliest, new, old) for new, old in pairs))

    all_terms = sum(original.lagged * original.delays[:, None, None], original.now)
    finite = xp.isfinite(all_terms).all(axis=(0, 1))
    stage = xp.where(finite, _first_stage(equation, thorough), _FINISHED)
    no_roots = xp.full((count, len(span)), _NAN)
    start = _BoxSearch(stage, left=xp.zeros(len(span)), level=xp.zeros_like(stage), roots=no_roots)
    return while_loop(lambda search: search.stage.min() < _FINISHED, next_box, start).roots


def _first_stage(equation: _DelayEquation, thorough: bool) -> Array:
    """The first stage whose box holds every unstable root."""
    xp, span, halves = namespace(equation), equation.span, _HALF_SIDES[1:_FOOT, None]
    brief = equation.size * span / _NEGLIGIBLE_DELAY
    bounds = _bounding_matrix(equation, xp.zeros((len(halves), len(span))), halves / span)
    fits = _contracts(xp.concatenate([brief[:, :, None], bounds], axis=2))
    growth = xp.diagonal(equation.now).max(axis=-1) * span
    return xp.where(fits[0], 0, _FOOT - (fits[1:] & (growth < halves) & (not thorough)).sum(axis=0))


def _bounding_matrix(
    equation: _DelayEquation, edge: Array, top: Array
) -> Float[Array, "n n m lanes"]:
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


def _roots_in_box(
    equation: _DelayEquation, stage: Array, centre: Array, wanted: Array, count: int
) -> Array:
    """The rightmost roots in or right of the box at `centre / span`, with their conjugates."""
    xp, span = namespace(equation), equation.span
    half, unit = xp.asarray(_HALF_SIDES)[stage], xp.where(stage == 0, 1.0, span)
    depth = xp.where(stage == 0, np.inf, xp.minimum(half, _BOX_DEPTH))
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
    offset = roots * unit - centre
    roots = xp.where((offset.real > -depth) & (abs(offset.imag) < half), roots, _NAN)
    return xp.concatenate([roots, xp.where(guesses.imag > 0, roots.conj(), _NAN)])


@cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For nodes from 1 down to -1: the maps from values to coefficients and to slopes."""
    chebyshev = np.polynomial.chebyshev
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return fit, chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(fit)


def _generator(equation: _DelayEquation, degree: int, centre: Array) -> Array:
    """The collocated infinitesimal generator, whose eigenvalues approach `root * span - centre`."""
    xp, (now, lagged, delays), span = namespace(equation), equation, equation.span
    (fit, slopes), n = _chebyshev(degree), len(now)
    first = (now * span - centre * np.eye(n)[..., None])[:, None] * np.eye(degree + 1, 1)[..., None]
    for term, share in zip(lagged, delays / span, strict=True):
        basis = xp.cos(np.arange(degree + 1)[:, None] * xp.arccos(1 - 2 * share))
        weights = (fit[..., None] * basis[:, None]).sum(axis=0) * _decay(centre * share) * span
        first = first + term[:, None] * weights[:, None]
    # A past that nothing reads is cut loose, left of the box, and costs the QR algorithm nothing.
    read = xp.tile((lagged != 0).any(axis=(0, 1)), (degree, 1))[:, None]
    loose = -2 * _BOX_DEPTH * np.eye(n * degree, n * (degree + 1), n)
    rest = xp.where(read, np.kron(2 * slopes[1:], np.eye(n))[..., None], loose[..., None])
    return xp.concatenate([first.reshape(n, -1, len(span)), rest])


def _polish(equation: _DelayEquation, guesses: Array) -> Array:
    """Newton's method on det / det', which converges as fast on a multiple root as on a simple."""
    xp, n = namespace(equation, guesses), len(equation.now)
    size = equation.size
    rate = xp.minimum(xp.sqrt((size * size.swapaxes(0, 1)).max(axis=(0, 1))), 1 / equation.span)
    now, lagged, delays, rate = (xp.tile(part, len(guesses)) for part in (*equation, rate))

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, active, num_steps = carry
        matrix, *derivatives = characteristic_matrix(now, lagged, delays, z)
        solved = solve(matrix, xp.concatenate(derivatives, axis=1))
        first, second = solved[:, :n], solved[:, n:]
        log_slope = sum(first[i, i] for i in range(n))
        square = (first * first.swapaxes(0, 1)).sum(axis=(0, 1))
        step = log_slope / (sum(second[i, i] for i in range(n)) - square)
        exact = ~xp.isfinite(step) & xp.isfinite(matrix).all(axis=(0, 1)) & (log_slope != 0)
        z = xp.where(active & ~exact, z + step, z)
        done = exact | (_POLISH_RTOL * (abs(z) + rate) * abs(log_slope) >= 1)
        return z, active & ~done & xp.isfinite(z), num_steps + 1

    def is_unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, active, num_steps = carry
        return active.any() & (num_steps < _MAX_POLISH_STEPS)

    start = guesses.ravel(), xp.isfinite(guesses).ravel(), xp.zeros((), int)
    z, active, _ = while_loop(is_unfinished, iterate, start)
    return xp.where(active | ~xp.isfinite(z), _NAN, z).reshape(guesses.shape)


def _rightmost(values: Array, count: int) -> Array:
    """The first `count` of each lane by falling real, then imaginary, part; padded with NaN."""
    xp = namespace(values)
    padding = xp.full((max(count - len(values), 0), values.shape[1]), _NAN)
    return -xp.sort(-xp.concatenate([values, padding]), axis=0)[:count]
