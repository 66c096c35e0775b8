"""Floquet multipliers, held as their logarithms (the *exponents*) so that none overflows.

Without delays they are the eigenvalues of a product of one matrix for each mesh interval. The
direction of the flow is projected out at every mesh point, which removes the trivial multiplier and
the shear that would swamp the others near a saddle or in a jump. With delays they are the
eigenvalues of the monodromy operator, collocated on the history.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse
from scipy.linalg import schur
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from sweeps.analysis.continuation.cycles.adaptation import RESOLVED_RATE, LocalRates, local_rates
from sweeps.analysis.continuation.cycles.collocation import Linearised, factorise, linearise
from sweeps.analysis.continuation.cycles.cycle import Cycle, NodeValues
from sweeps.analysis.continuation.cycles.field import NEGLIGIBLE
from sweeps.analysis.continuation.cycles.polynomials import DEGREE, TO_SLOPES

NEUTRAL_EXPONENT = 1e-7  # the logarithm of a modulus within this of zero has no sign
_MIN_MODULUS = 1e-300  # stands for a multiplier of zero
_MAX_RATIO = 1e5  # of multipliers taken from one product: rounding leaves the least eleven digits
_MAX_REFINED_INTERVALS = 4096
_DECAY_PIECES = 4  # of an interval; a decay that needs more is too fast to matter
_NUM_LEADING = 12  # multipliers that are kept of a delay's infinitely many, if the last is stable
_MAX_DENSE_HISTORY = 100  # values: for more, Arnoldi's method is faster
_NEAR_TRIVIAL = 0.1  # a multiplier this near to 1 shares its error with the trivial one

Exponents = Complex[np.ndarray, " multipliers"]
"""Logarithms of multipliers, by falling real part."""


class FloquetSpectrum(NamedTuple):
    """What decides whether a cycle is stable."""

    exponents: Exponents  # within its face, without the trivial one
    invasion: Float[np.ndarray, " groups"]  # see `invasion_exponent`

    def is_stable(self, num_critical: int = 0) -> bool:
        """Whether no exponent is positive, apart from so many that are nearest to zero."""
        growth = np.concatenate([self.exponents.real, self.invasion])
        return bool((growth[np.argsort(np.abs(growth))[num_critical:]] < NEUTRAL_EXPONENT).all())


def spectrum(linear: Linearised, rates: LocalRates | None = None) -> FloquetSpectrum:
    """The spectrum of a cycle. Raises LinAlgError if it cannot be computed."""
    invasion = np.array([invasion_exponent(linear, group) for group in linear.cycle.field.invaders])
    logs = exponents(linear, rates)
    if np.isnan(logs).any() or np.isnan(invasion).any():
        raise np.linalg.LinAlgError("not finite")
    return FloquetSpectrum(logs, invasion)


def exponents(linear: Linearised, rates: LocalRates | None = None) -> Exponents:
    """The nontrivial exponents within the cycle's face."""
    field = linear.cycle.field
    # The clock, which comes last, has the trivial multiplier.
    states = field.unknowns[:-1] if field.forced else field.unknowns
    if not states.size:
        return np.empty(0, complex)
    if field.discrete:
        return _product_exponents(_transfer_matrices(linear, states), len(states))
    if field.delayed:
        logs, _ = _Monodromy(_refine(linear, states, rates)[0], states).leading()
        return logs if field.forced else _without_trivial(logs)
    # Liouville's formula gives the product of all multipliers, however stiff the equations are.
    total = _integral(linear, np.einsum("jcaa->jc", linear.jacobians(states)[:, :, :, 0]))
    if (count := len(field.unknowns) - 1) <= 1:
        return np.full(count, total, complex)
    rates = rates or local_rates(linear, states)
    refined, pieces = _refine(linear, states, rates)
    factors = _transfer_matrices(refined, states).copy()
    if not field.forced:
        flow = linear.of_unknowns(linear.jet.rate)[:, -1]
        if (stiff := rates.fastest > RESOLVED_RATE**2).any():  # there f magnifies the orbit's error
            flow = np.where(stiff[:, None], TO_SLOPES[0] @ linear.cycle.all_nodes, flow)
        flow = (flow / np.linalg.norm(flow, axis=1, keepdims=True))[:, None]
        first_pieces = np.cumsum(pieces) - pieces
        factors[first_pieces] -= factors[first_pieces] @ flow.swapaxes(1, 2) * flow
    logs = _product_exponents(factors, count - 1)[:count]
    if logs[-1].real < logs[0].real - np.log(_MAX_RATIO) and logs[-1].real < logs[-2].real:
        smallest = total - logs[:-1].sum()
        logs[-1] = smallest.real + 1j * np.pi * (np.cos(smallest.imag) < 0)
    return _descending(logs)


def invasion_exponent(linear: Linearised, group: np.ndarray) -> float:
    """The logarithm of the factor by which a rare group of absent states grows in one period."""
    jacobians = linear.jacobians(group)
    if not linear.cycle.field.discrete:
        delayed = _has_delayed_terms(jacobians)
        if len(group) == 1 and not delayed:
            return _integral(linear, jacobians[:, :, 0, 0, 0])
        linear, _ = _refine(linear, group)
        if delayed:
            logs, _ = _Monodromy(linear, group).leading(1)
            return float(logs[0].real)
    return float(_product_exponents(_transfer_matrices(linear, group), 1)[0].real)


def invader_profile(linear: Linearised, states: np.ndarray) -> tuple[Cycle, NodeValues]:
    """The cycle, perhaps on a finer mesh, and the logarithm of a neutral invader's Floquet mode."""
    cycle, jacobians, size = linear.cycle, linear.jacobians(states), len(states)
    if size == 1 and not cycle.field.discrete and not _has_delayed_terms(jacobians):
        # The logarithm of a single invader is the integral of its growth rate.
        growth = cycle.durations[:, None] * jacobians[:, :, 0, 0, 0]
        slopes = np.broadcast_to(linear.rule.slopes[..., 1:], (*growth.shape, DEGREE))
        rise = np.linalg.solve(slopes, growth[..., None])
        at_mesh = np.cumsum(rise[:, -1:], axis=0) - rise[:, -1:]
        return cycle, np.concatenate([at_mesh, at_mesh + rise[:, :-1]], axis=1)
    refined = linear if cycle.field.discrete else _refine(linear, states)[0]
    monodromy, (count, points, _) = _Monodromy(refined, states), refined.residual.shape
    logs, histories = monodromy.leading(vectors=True)
    mode = monodromy.extend(np.abs(histories[:, np.abs(logs).argmin()]))
    mode = mode[-size - count * points * size : -size]
    return refined.cycle, np.log(np.abs(mode) + _MIN_MODULUS).reshape(count, points, -1)


def multipliers(cycle: Cycle) -> np.ndarray:
    """The multipliers that are reported: with the trivial one, and each absent group's largest."""
    field, system = cycle.field, cycle.field.system
    if system.hold is not None:  # each conserved total then has a multiplier of 1, to be dropped
        released = replace(system, hold=np.zeros_like(system.hold), hold_by_params=None)
        cycle = replace(cycle, field=replace(field, system=released))
    within, invasion = spectrum(linearise(cycle))
    kept = np.argsort(np.abs(within))[system.num_totals - field.tallies.sum() :]
    trivial = [] if field.forced or field.discrete else [0.0]
    logs = _descending(np.concatenate([within[kept], invasion, trivial]))
    phase = np.where(np.abs(logs.imag) == np.pi, -1, np.exp(1j * logs.imag))
    return np.asarray(np.exp(np.minimum(logs.real, -np.log(_MIN_MODULUS))) * phase)


def _has_delayed_terms(jacobians: np.ndarray) -> bool:
    return bool((np.abs(jacobians[:, :, :, 1:]) > NEGLIGIBLE).any())


def _integral(linear: Linearised, values: np.ndarray) -> float:
    """The integral over one period of values at the collocation points."""
    return float(linear.cycle.durations @ (linear.rule.weights * values).sum(axis=1))


def _descending(logs: np.ndarray) -> Exponents:
    return np.asarray(-np.sort(-logs))


def _complex_log(values: np.ndarray) -> Exponents:
    return np.asarray(np.log(np.abs(values) + _MIN_MODULUS) + 1j * np.angle(values))


def _refine(
    linear: Linearised, states: np.ndarray, rates: LocalRates | None = None
) -> tuple[Linearised, np.ndarray]:
    """The equations on a mesh that resolves these states' modes, and the pieces of each interval.

    All growth is resolved, and at least as much decay: a canard has a great deal of both.
    """
    cycle, (fastest, growth) = linear.cycle, rates or local_rates(linear, states)
    if cycle.field.delayed:  # a mode that does not decay turns no faster than the past drives it
        lagged = np.abs(linear.jacobians(states)[:, :, :, 1:]).sum(axis=3).mean(axis=1)
        turning = np.abs(np.linalg.eigvals(lagged)).max(axis=1) * cycle.durations
        fastest = fastest + np.minimum(turning, _DECAY_PIECES * RESOLVED_RATE)
    if not (fast := fastest > RESOLVED_RATE).any():
        return linear, np.ones(len(fast), int)
    max_decay = max(_DECAY_PIECES, growth.sum() / fast.sum()) * RESOLVED_RATE
    wanted = np.maximum(growth, np.minimum(fastest, max_decay)) / RESOLVED_RATE
    wanted *= min(1.0, _MAX_REFINED_INTERVALS / wanted.sum())
    pieces = np.maximum(np.ceil(wanted), 1).astype(int)
    stiff = LocalRates(2 * fastest / pieces, growth / pieces).stiff
    refined, _ = cycle.remeshed(cycle.subdivided_mesh(pieces), stiff.repeat(pieces))
    return linearise(refined), pieces


def _transfer_matrices(linear: Linearised, states: np.ndarray) -> np.ndarray:
    """The matrices that carry a perturbation of these states across each interval."""
    size, is_condensed = len(states), "condensed" in vars(linear)  # cached by Newton's method
    if linear.delayed is None and is_condensed and states is linear.cycle.field.unknowns:
        return linear.condensed[:, -size:, :size]
    blocks = linear.blocks(states)
    return np.asarray(np.linalg.solve(blocks[..., size:], -blocks[..., :size])[:, -size:])


def _product_exponents(factors: np.ndarray, num_wanted: int) -> Exponents:
    """The exponents of a product. The largest `num_wanted` are accurate, unless they are tiny."""
    product, log_scale = factors, 0.0
    while len(product) > 1:
        pairs = product[1::2] @ product[:-1:2]
        norms = np.abs(pairs).max(axis=(1, 2), keepdims=True) + _MIN_MODULUS
        log_scale += np.log(norms).sum()
        product = np.concatenate([pairs / norms, product[2 * len(pairs) :]])
    logs = _descending(_complex_log(np.linalg.eigvals(product[0]))) + log_scale
    floor = logs[0].real - np.log(_MAX_RATIO)
    if floor < 0 or (large := int((logs.real > floor).sum())) >= num_wanted:
        return logs
    # Deflate: carry the span of the large ones round by QR, and take the others from what is left.
    split = np.exp((logs[large - 1].real + max(logs[large].real, floor - 1)) / 2 - log_scale)
    _, first_basis, large = schur(product[0], sort=lambda re, im: np.hypot(re, im) > split)
    basis, deflated = first_basis, []
    for factor in factors:
        basis, upper = np.linalg.qr(factor @ basis)
        deflated.append(upper[large:, large:])
    deflated.append((first_basis.T @ basis)[large:, large:])
    return np.append(logs[:large], _product_exponents(np.array(deflated), num_wanted - large))


class _Monodromy:
    """The map from the history of a perturbation of some states to that of one period later."""

    def __init__(self, linear: Linearised, states: np.ndarray) -> None:
        rows, columns, values = linear.triplets(states)
        size, count = len(states), linear.residual[..., 0].size * len(states)
        later, first = columns >= size, min(int(columns.min()), 0)
        self.size = size - first  # of a history
        future = rows[later], np.minimum(columns[later] - size, count - 1), values[later]
        self._solve = factorise(future, count)
        past = -values[~later], (rows[~later], columns[~later] - first)
        self._from_history = sparse.csr_array(past, (count, self.size))

    def extend(self, history: np.ndarray) -> np.ndarray:
        """The history, followed by the period after it."""
        return np.concatenate([history, self._solve(self._from_history @ history)])

    def leading(
        self, count: int = _NUM_LEADING, vectors: bool = False
    ) -> tuple[Exponents, np.ndarray]:
        """The largest exponents and their histories. If `count` > 1, all unstable ones are in."""
        if self.size <= max(_MAX_DENSE_HISTORY, 3 * count):
            matrix = self.extend(np.eye(self.size))[-self.size :]
            values, modes = np.linalg.eig(matrix) if vectors else (np.linalg.eigvals(matrix), None)
        else:
            shape, start = (self.size, self.size), 2 + np.cos(np.arange(self.size) ** 2)
            operator = LinearOperator(shape, lambda v: self.extend(v)[-self.size :], dtype=float)
            try:
                values, modes = eigs(operator, count, v0=start, tol=1e-10, maxiter=64)
            except ArpackError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            if count > 1 and np.abs(values).min() > 1 - _NEAR_TRIVIAL:
                return self.leading(2 * count, vectors)
        logs = _complex_log(values)
        order = np.argsort(-logs)[: max(count, 2 + (logs.real > -_NEAR_TRIVIAL).sum())]
        return logs[order], np.empty(0) if modes is None else modes[:, order]


def _without_trivial(logs: Exponents) -> Exponents:
    """Drop the multiplier 1. Near a fold two are near 1, and only their product is accurate."""
    trivial, *others = np.argsort(np.abs(logs))
    if abs(logs[trivial]) > _NEAR_TRIVIAL:
        raise np.linalg.LinAlgError("no multiplier is 1")
    if others and abs(logs[others[0]]) < _NEAR_TRIVIAL:
        logs = logs.copy()
        logs[others[0]] += logs[trivial] * ((logs[trivial] + logs[others[0]]).imag == 0)
    return _descending(np.delete(logs, trivial))
