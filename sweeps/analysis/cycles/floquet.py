"""Floquet multipliers, held as logarithms so that none overflows.

Without delays they are the eigenvalues of a product of one matrix for each interval. The flow's own
direction is projected out at every edge, which removes the trivial multiplier and the shear that
would swamp the others near a saddle or in a jump. With delays they are those of the monodromy
operator, collocated on the history.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse
from scipy.linalg import schur
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from sweeps.analysis.cycles.adaptation import RESOLVED, Pace, is_stiff, pace
from sweeps.analysis.cycles.collocation import Linearised, linearise
from sweeps.analysis.cycles.cycle import Cycle, Nodes
from sweeps.analysis.cycles.polynomials import DEGREE, SLOPES
from sweeps.analysis.cycles.systems import factorised
from sweeps.steady.system import FAR

_LEAST = 1e-300  # stands for a multiplier of zero
_SPREAD = 1e5  # of multipliers taken from one product: rounding leaves the least eleven digits
_MOST_PIECES = 4096
_DECAY_PIECES = 4  # of an interval; a decay that needs more is too fast to matter
_LEADING = 12  # multipliers that are kept of a delay's infinitely many, if the last is stable
_DENSE = 100  # values in a history: for more, Arnoldi's method is faster
_BESIDE_TRIVIAL = 0.1  # a multiplier this near to 1 shares its error with the trivial one

Exponents = Complex[np.ndarray, " multipliers"]
"""Logarithms of multipliers, by falling real part."""


class Spectrum(NamedTuple):
    """What decides whether a cycle is stable."""

    exponents: Exponents  # within its face, without the trivial one
    invasion: Float[np.ndarray, " groups"]  # the logarithm of each absent group's growth in a lap


def spectrum(linear: Linearised, own: Pace | None = None) -> Spectrum:
    """Raises LinAlgError if it cannot be computed."""
    field = linear.cycle.field
    rates = [invasion(linear, group) for group in field.invaders]
    found = Spectrum(exponents(linear, own), np.array(rates))
    if np.isnan(found.exponents).any() or np.isnan(found.invasion).any():
        raise np.linalg.LinAlgError("not finite")
    return found


def exponents(linear: Linearised, own: Pace | None = None) -> Exponents:
    field = linear.cycle.field
    states = field.own[:-1] if field.forced else field.own  # the clock's is the trivial one
    if not states.size:
        return np.empty(0, complex)
    if field.discrete:
        return _of_product(_transfers(linear, states), len(states))
    if field.delayed:
        found = _Monodromy(_resolving(linear, states, own)[0], states).leading()[0]
        return found if field.forced else _without_trivial(found)
    # Liouville's formula gives the product of all, however stiff the equations are.
    total = _integral(linear, np.einsum("jcaa->jc", linear.slopes(states)[:, :, :, 0]))
    if (count := len(field.own) - 1) <= 1:
        return np.full(count, total, complex)
    own = own or pace(linear, states)
    fine, pieces = _resolving(linear, states, own)
    factors = _transfers(fine, states).copy()
    if not field.forced:
        flow = linear.own(linear.jet.rate)[:, -1]
        if (stiff := own.fastest > RESOLVED**2).any():  # there the rates magnify the orbit's error
            flow = np.where(stiff[:, None], SLOPES[0] @ linear.cycle.closed, flow)
        flow = (flow / np.linalg.norm(flow, axis=1, keepdims=True))[:, None]
        first = np.cumsum(pieces) - pieces
        factors[first] -= factors[first] @ flow.swapaxes(1, 2) * flow
    found = _of_product(factors, count - 1)[:count]
    if found[-1].real < found[0].real - np.log(_SPREAD) and found[-1].real < found[-2].real:
        rest = total - found[:-1].sum()
        found[-1] = rest.real + 1j * np.pi * (np.cos(rest.imag) < 0)
    return _sorted(found)


def invasion(linear: Linearised, group: np.ndarray) -> float:
    """The logarithm of the factor by which a rare group grows in one period."""
    slopes = linear.slopes(group)
    if linear.cycle.field.discrete:
        return float(_of_product(_transfers(linear, group), 1)[0].real)
    if _is_delayed(slopes):
        return float(_Monodromy(_resolving(linear, group)[0], group).leading(1)[0][0].real)
    if len(group) == 1:
        return _integral(linear, slopes[:, :, 0, 0, 0])
    return float(_of_product(_transfers(_resolving(linear, group)[0], group), 1)[0].real)


def invader_profile(linear: Linearised, states: np.ndarray) -> tuple[Cycle, Nodes]:
    """The cycle, perhaps on a finer mesh, and the logarithms of a rare invader that just holds."""
    cycle, slopes = linear.cycle, linear.slopes(states)
    if len(states) == 1 and not cycle.field.discrete and not _is_delayed(slopes):
        gains = cycle.durations[:, None] * slopes[:, :, 0, 0, 0]
        rule = linear.rule.slopes[..., 1:]
        rise = np.linalg.solve(np.broadcast_to(rule, (*gains.shape, DEGREE)), gains[..., None])
        starts = np.cumsum(rise[:, -1:], axis=0) - rise[:, -1:]
        return cycle, np.concatenate([starts, starts + rise[:, :-1]], axis=1)
    fine = linear if cycle.field.discrete else _resolving(linear, states)[0]
    operator = _Monodromy(fine, states)
    found, vectors = operator.leading(_LEADING, vectors=True)
    mode = operator.onward(np.abs(vectors[:, np.abs(found).argmin()]))
    mode = mode[-len(states) - fine.residual[..., 0].size * len(states) : -len(states)]
    return fine.cycle, np.log(np.abs(mode) + _LEAST).reshape(*fine.residual.shape[:2], -1)


def multipliers(cycle: Cycle) -> np.ndarray:
    """All of them as they are reported: with the trivial one, and each absent group's largest."""
    field, system = cycle.field, cycle.field.system
    if system.hold is not None:
        free = replace(system, hold=0 * system.hold, hold_slopes=None)
        cycle = replace(cycle, field=replace(field, system=free))
    found = spectrum(linearise(cycle))
    kept = np.argsort(np.abs(found.exponents))[system.totals - field.tallies.sum() :]
    trivial = [] if field.forced or field.discrete else [0.0]
    logs = _sorted(np.concatenate([found.exponents[kept], found.invasion, trivial]))
    phase = np.where(np.abs(logs.imag) == np.pi, -1, np.exp(1j * logs.imag))
    return np.asarray(np.exp(np.minimum(logs.real, -np.log(_LEAST))) * phase)


def _is_delayed(slopes: np.ndarray) -> bool:
    return bool((np.abs(slopes[:, :, :, 1:]) > 1 / FAR).any())


def _integral(linear: Linearised, values: np.ndarray) -> float:
    return float(linear.cycle.durations @ (linear.rule.weights * values).sum(axis=1))


def _sorted(found: np.ndarray) -> Exponents:
    return np.asarray(-np.sort(-found))


def _logs(values: np.ndarray) -> Exponents:
    return np.asarray(np.log(np.abs(values) + _LEAST) + 1j * np.angle(values))


def _resolving(
    linear: Linearised, states: np.ndarray, own: Pace | None = None
) -> tuple[Linearised, np.ndarray]:
    """The equations on a mesh that resolves these states' modes, and the pieces of each interval.

    All growth is resolved, and at least as much decay: a canard has a great deal of both.
    """
    cycle, (fastest, growth) = linear.cycle, own or pace(linear, states)
    if cycle.field.delayed:  # a mode that does not decay turns no faster than the past drives it
        lagged = np.abs(linear.slopes(states)[:, :, :, 1:]).sum(axis=3).mean(axis=1)
        turning = np.abs(np.linalg.eigvals(lagged)).max(axis=1) * cycle.durations
        fastest = fastest + np.minimum(turning, _DECAY_PIECES * RESOLVED)
    if not (fast := fastest > RESOLVED).any():
        return linear, np.ones(len(fast), int)
    most = max(_DECAY_PIECES, growth.sum() / fast.sum())
    wanted = np.maximum(growth, np.minimum(fastest, most * RESOLVED)) / RESOLVED
    pieces = np.maximum(np.ceil(wanted * min(1.0, _MOST_PIECES / wanted.sum())), 1).astype(int)
    stiff = is_stiff(2 * fastest / pieces, growth / pieces)
    return linearise(cycle.remeshed(cycle.cut(pieces), stiff.repeat(pieces))[0]), pieces


def _transfers(linear: Linearised, states: np.ndarray) -> np.ndarray:
    """The matrices that carry a small change in these states across each interval."""
    size = len(states)
    if linear.past is None and "condensed" in vars(linear) and states is linear.cycle.field.own:
        return linear.condensed[:, -size:, :size]
    blocks = linear.blocks(states)
    return np.asarray(np.linalg.solve(blocks[..., size:], -blocks[..., :size])[:, -size:])


def _of_product(factors: np.ndarray, wanted: int) -> Exponents:
    """Those of a product, of which the largest `wanted` are accurate unless they are tiny."""
    product, scale = factors, 0.0
    while len(product) > 1:
        pairs = product[1::2] @ product[:-1:2]
        norms = np.abs(pairs).max(axis=(1, 2), keepdims=True) + _LEAST
        scale += np.log(norms).sum()
        product = np.concatenate([pairs / norms, product[2 * len(pairs) :]])
    found = _sorted(_logs(np.linalg.eigvals(product[0]))) + scale
    floor = found[0].real - np.log(_SPREAD)
    if floor < 0 or (large := int((found.real > floor).sum())) >= wanted:
        return found
    # Carry the span of the large ones round, and take the others from what is left.
    least = np.exp((found[large - 1].real + max(found[large].real, floor - 1)) / 2 - scale)
    _, first, large = schur(product[0], sort=lambda re, im: np.hypot(re, im) > least)
    frame, rest = first, []
    for factor in factors:
        frame, upper = np.linalg.qr(factor @ frame)
        rest.append(upper[large:, large:])
    rest.append((first.T @ frame)[large:, large:])
    return np.append(found[:large], _of_product(np.array(rest), wanted - large))


class _Monodromy:
    """The map from a history of small changes in some states to that of one period later."""

    def __init__(self, linear: Linearised, states: np.ndarray) -> None:
        rows, columns, values = linear.entries(states)
        size, count = len(states), linear.residual[..., 0].size * len(states)
        later = columns >= size
        first = min(int(columns.min()), 0)
        self.size = size - first
        entries = rows[later], np.minimum(columns[later] - size, count - 1), values[later]
        self._solve = factorised(entries, count)
        earlier = -values[~later], (rows[~later], columns[~later] - first)
        self._push = sparse.csr_array(earlier, (count, self.size))

    def onward(self, history: np.ndarray) -> np.ndarray:
        """The history, followed by the period after it."""
        return np.concatenate([history, self._solve(self._push @ history)])

    def leading(self, count: int = _LEADING, vectors: bool = False) -> tuple[Exponents, np.ndarray]:
        """The largest exponents. Unless one is asked for, they include all that are unstable."""
        if self.size <= max(_DENSE, 3 * count):
            matrix = self.onward(np.eye(self.size))[-self.size :]
            values, modes = np.linalg.eig(matrix) if vectors else (np.linalg.eigvals(matrix), None)
        else:
            shape, start = (self.size, self.size), 2 + np.cos(np.arange(self.size) ** 2)
            operator = LinearOperator(shape, lambda v: self.onward(v)[-self.size :], dtype=float)
            try:
                values, modes = eigs(operator, count, v0=start, tol=1e-10, maxiter=64)
            except ArpackError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            if count > 1 and np.abs(values).min() > 1 - _BESIDE_TRIVIAL:
                return self.leading(2 * count, vectors)
        found = _logs(values)
        order = np.argsort(-found)[: max(count, 2 + (found.real > -_BESIDE_TRIVIAL).sum())]
        return found[order], np.empty(0) if modes is None else modes[:, order]


def _without_trivial(found: Exponents) -> Exponents:
    """Near a fold two multipliers are near 1, and only their product is accurate."""
    first, *others = np.argsort(np.abs(found))
    if abs(found[first]) > _BESIDE_TRIVIAL:
        raise np.linalg.LinAlgError("no multiplier is 1")
    if others and abs(found[others[0]]) < _BESIDE_TRIVIAL:
        found = found.copy()
        found[others[0]] += found[first] * ((found[first] + found[others[0]]).imag == 0)
    return _sorted(np.delete(found, first))
