"""From a cell in which the engine found a cycle to that cycle, by collocation."""

import numpy as np

from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.starts import from_samples
from sweeps.cells import Cells, Settings
from sweeps.engine.maps import iterates
from sweeps.engine.trajectory import trajectory
from sweeps.model import Model

_WAITS = (12, 100, 1000)  # periods of transient, tried in turn
_SAMPLES = 2048
_RESAMPLINGS = 4  # each puts the samples where the last shows the cycle to move
_EVEN_SHARE = 0.25  # of the samples are spread evenly, whatever the cycle does
_RESOLVED = 0.01  # of a state's range: the most that it moves between samples that are enough
_CLOSED = 0.02  # of a state's range: an orbit that misses its start by more is a transient
_STILL = 1e-6  # a state with a smaller range is constant but for the solver's error


def cycle_from(
    model: Model, cell: Cells, settings: Settings, field: Field, period: float
) -> Cycle | None:
    """The cycle of this period on the field's face, to which one cell's initial values lead."""
    for wait in _WAITS:
        phases = np.linspace(0, 1, round(period) + 1 if field.discrete else _SAMPLES + 1)
        for _ in range(_RESAMPLINGS):
            times = period * (wait + phases)
            if field.discrete:
                times = np.rint(times).astype(int)
                states = iterates(model, cell, times)[..., 0]
            else:
                states = trajectory(model, cell, settings, times)[..., 0]
            if not np.isfinite(states[:, ~field.tallies]).all():
                return None
            moves, gap = _moves(field, states)
            if settling := gap > _CLOSED and wait < _WAITS[-1]:
                break
            if field.discrete or moves.max() < _RESOLVED:
                break
            phases = _equidistributed(phases, np.sqrt(moves))
        if not settling and (cycle := from_samples(field, cell.params[:, 0], times, states)):
            return cycle
    return None


def _moves(field: Field, states: np.ndarray) -> tuple[np.ndarray, float]:
    """How far the orbit goes from each sample to the next, and how far it is from closing."""
    path = field.coordinates(states)
    angle = field.angle[: path.shape[1]]
    path = np.hstack([np.where(angle, np.cos(path), path), np.sin(path[:, angle])])
    ranges = np.maximum(np.ptp(path, axis=0), _STILL / _CLOSED)
    moves, gap = np.abs(np.diff(path, axis=0)) / ranges, np.abs(path[-1] - path[0]) / ranges
    return moves.max(axis=1, initial=0), float(gap.max(initial=0))


def _equidistributed(phases: np.ndarray, need: np.ndarray) -> np.ndarray:
    """As many new phases, that share out equally the need between the old ones."""
    share = (1 - _EVEN_SHARE) * need / need.sum() + _EVEN_SHARE * np.diff(phases)
    total = np.append(0.0, np.cumsum(share))
    return np.interp(np.linspace(0, total[-1], len(phases)), total, phases)
