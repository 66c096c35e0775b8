"""Stiff cells: their steps are held short by stability, not by accuracy."""

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.observers import NOISE
from sweeps.integrate.stepper import Lane, Setup
from sweeps.integrate.system import System
from sweeps.verdicts import matrices
from sweeps.verdicts import thresholds as limits


def is_stiff(
    system: System, lane: Lane, setup: Setup, weight: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Whether each cell hardly moves in a step, though a decaying mode changes much within one.

    `reach` is how far the cell has lately ranged, in the distance that `weight` defines.
    """
    moved = np.abs(weight * lane.f).max(axis=0) * lane.h
    creeping = moved <= np.maximum(limits.CREEPING * reach, NOISE * setup.rtol)
    u = np.where(setup.log, np.maximum(chart.to_states(lane.y, setup.log), limits.TRACE), lane.y)
    linear = system.linearise(u, setup.params)
    # A steady decline costs nothing in logarithms.
    jacobian = linear.now - np.eye(len(u))[..., None] * np.where(setup.log, linear.rate / u, 0)
    values = matrices.eigenvalues(jacobian)
    fastest = np.where(values.real < 0, np.abs(values), 0).max(axis=0)
    return creeping & (lane.h * fastest > limits.STIFF_STEP)
