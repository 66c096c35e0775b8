"""A limit cycle by collocation, and the derivatives of its period. Delays are allowed.

Populations are held as logarithms, so a trough may be as deep as it likes. The derivatives come
from one solve with the transposed Jacobian, and count only once a finer mesh leaves them unchanged.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.sparse.linalg import SuperLU, splu

from sweeps.analysis.sensitivity.mesh import DEGREE, RADAU, Mesh, Stencil
from sweeps.analysis.system import Mask, System

_STRIDES = (16, 4, 1)  # samples per interval of the first mesh, tried in turn
_NEGLIGIBLE = 1e-3  # of the largest error: an interval with less is left whole
_LEAST_HALVED = 0.25  # share of the intervals
_NEWTON_STEPS = 16
_CONVERGED = 1e-6  # Newton step; rounding moves the jump of a relaxation cycle by 1e-8
_TOLERANCE = 1e-7  # change of the period's elasticities when the mesh is refined
_MAX_UNKNOWNS = 60_000
_LONGEST_STEP = 0.5  # in logarithms, or in units of a signed state's size


class Chart:
    """The coordinates of a cycle's present states: a logarithm, or a share of the state's size."""

    def __init__(self, system: System, present: Mask, samples: np.ndarray) -> None:
        self.present, self.log = present, system.populations[present, 0]
        size = np.abs(samples[:, present]).max(axis=0)
        self.size = np.where(size > 0, size, system.scale[present, 0])

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        shares = states[..., self.present] / self.size
        return np.where(self.log, np.log(np.maximum(shares, np.finfo(float).tiny)), shares)

    def states(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the states, and the present ones' slopes by their coordinates."""
        own = self.size * np.where(self.log, np.exp(coordinates), coordinates)
        states = np.zeros((*own.shape[:-1], len(self.present)))
        states[..., self.present] = own
        return states, np.where(self.log, own, self.size)


class Cycle(NamedTuple):
    """A solution on one mesh."""

    coordinates: np.ndarray  # (nodes, present states)
    period: float
    derivative: np.ndarray  # of the period: (parameters,)


def period_slopes(
    system: System, chart: Chart, phases: np.ndarray, samples: np.ndarray, period: float
) -> Cycle | None:
    """The cycle near these samples, at phases from 0 to 1; None if it does not converge."""
    with np.errstate(all="ignore"):
        coordinates = chart.coordinates(samples)
        guess = PchipInterpolator(
            phases, coordinates - phases[:, None] * (coordinates[-1] - coordinates[0])
        )
        for stride in _STRIDES:
            mesh = Mesh(phases[::stride])
            if cycle := _refine(system, chart, mesh, guess(mesh.nodes), period):
                return cycle
    return None


def _refine(
    system: System, chart: Chart, mesh: Mesh, values: np.ndarray, period: float
) -> Cycle | None:
    last = None
    while values.size <= _MAX_UNKNOWNS:
        cycle = _solve(system, chart, mesh, values, period)
        if cycle is None or (last and _agree(cycle, last, system.params)):
            return cycle
        finer = mesh.halved(_coarse(system, chart, mesh, cycle))
        values = mesh.stencil(finer.nodes).values(cycle.coordinates)
        mesh, period, last = finer, cycle.period, cycle
    return None


def _agree(one: Cycle, other: Cycle, params: np.ndarray) -> bool:
    change = np.append((one.derivative - other.derivative) * params, one.period - other.period)
    size = max(one.period, np.abs(one.derivative * params).max(initial=0))
    return bool(np.abs(change).max() <= _TOLERANCE * size)


def _coarse(system: System, chart: Chart, mesh: Mesh, cycle: Cycle) -> np.ndarray:
    """The intervals at whose start the solution misses the equations most."""
    _, stencils = _stencils(system, mesh, np.zeros(1), cycle.period)
    stack = np.stack([stencil.values(cycle.coordinates) for stencil in stencils], axis=1)
    rate, by_stack, _ = _rates(system, chart, stack)
    miss = np.abs(stencils[0].slopes(cycle.coordinates) - cycle.period * rate)
    stiffness = cycle.period * np.abs(np.einsum("qii->qi", by_stack[:, 0]))
    error = (miss / (1 / mesh.widths[:, None] + stiffness)).max(axis=1)
    return ~(error < min(_NEGLIGIBLE * error.max(), np.quantile(error, 1 - _LEAST_HALVED)))


def _stencils(
    system: System, mesh: Mesh, shares: np.ndarray, period: float
) -> tuple[np.ndarray, list[Stencil]]:
    """The delays, with 0 for the present, and the stencil of each."""
    delays = np.append(0.0, system.params[system.delay_rows])
    return delays, [mesh.within(shares, delay / period) for delay in delays]


def _solve(
    system: System, chart: Chart, mesh: Mesh, values: np.ndarray, period: float
) -> Cycle | None:
    """Newton's method for the nodes and the period's logarithm, with the fastest node pinned."""
    pinned = int(np.abs(mesh.stencil(mesh.nodes).slopes(values)).argmax())
    for _ in range(_NEWTON_STEPS):
        residual, jacobian, by_params = _equations(system, chart, mesh, values, period)
        pin = sparse.coo_array(([1.0], ([0], [pinned])), (1, values.size + 1))
        if (factors := _factorised(sparse.vstack([jacobian, pin]))) is None:
            return None
        step = -factors.solve(np.append(residual, 0.0))
        length = np.abs(step).max()
        if not np.isfinite(length):
            return None
        step *= min(1.0, _LONGEST_STEP / length)
        values, period = values + step[:-1].reshape(values.shape), period * np.exp(step[-1])
        if length < _CONVERGED:
            adjoint = factors.solve(np.append(np.zeros(values.size), 1.0), trans="T")
            return Cycle(values, float(period), 0.0 - period * adjoint[:-1] @ by_params)
    return None


def _factorised(matrix: sparse.sparray) -> SuperLU | None:
    try:
        return splu(matrix.tocsc()) if np.isfinite(matrix.data).all() else None
    except RuntimeError:  # exactly singular
        return None


def _equations(
    system: System, chart: Chart, mesh: Mesh, values: np.ndarray, period: float
) -> tuple[np.ndarray, sparse.sparray, np.ndarray]:
    """`slope - period * rate` at the Radau points, and its slopes by unknowns and parameters."""
    delays, stencils = _stencils(system, mesh, RADAU, period)
    stack = np.stack([stencil.values(values) for stencil in stencils], axis=1)
    slopes = np.stack([stencil.slopes(values) for stencil in stencils], axis=1)
    rate, by_stack, by_params = _rates(system, chart, stack)
    drift = np.einsum("qkij,qkj->qik", by_stack, slopes)
    by_params *= -period
    by_params[..., system.delay_rows] += drift[..., 1:]
    count, n = values.shape
    weight = np.repeat(mesh.widths, DEGREE * n)
    rows = np.arange(values.size).reshape(count, 1, n, 1)
    jacobian = sparse.coo_array((values.size, values.size))
    for k, stencil in enumerate(stencils):
        entries = -period * stencil.value[..., None, None] * by_stack[:, k, None]
        if k == 0:
            entries += stencil.slope[..., None, None] * np.eye(n)
        columns = stencil.nodes[..., None, None] * n + np.arange(n)
        where = tuple(part.ravel() for part in np.broadcast_arrays(rows, columns))
        jacobian += sparse.coo_array((entries.ravel() * weight[where[0]], where), jacobian.shape)
    by_period = weight * (-period * rate - drift @ delays).ravel()
    return (
        weight * (slopes[:, 0] - period * rate).ravel(),
        sparse.hstack([jacobian, sparse.coo_array(by_period[:, None])]),
        weight[:, None] * by_params.reshape(values.size, -1),
    )


def _rates(system: System, chart: Chart, stack: np.ndarray) -> tuple[np.ndarray, ...]:
    """The coordinates' time derivatives, and their slopes by the stack and by the parameters."""
    (states, stretch), present = chart.states(stack), chart.present
    lanes, own = states.transpose(1, 2, 0), stretch[:, 0]
    # Each total has a cycle of its own: pull towards the initial one, but gently in a trough.
    weight = np.zeros(lanes.shape[1:])
    weight[present] = (own / chart.size).T
    linear, by_params = system.differentiate(lanes, lanes[0, :0], weight)
    linear = system.held(linear, lanes[0], weight)
    now, lagged, _ = linear.block(present)
    rate = linear.rate[present].T / own
    by_stack = np.concatenate([now[None], lagged]).transpose(3, 0, 1, 2)
    by_stack *= stretch[:, :, None, :] / own[:, None, :, None]
    by_stack[:, 0] -= (chart.log * rate)[..., None] * np.eye(len(chart.size))
    by_params = by_params[present].transpose(2, 0, 1) / own[..., None]
    return np.asarray(rate), by_stack, np.asarray(by_params)
