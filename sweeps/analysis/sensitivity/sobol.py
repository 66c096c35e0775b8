"""Global sensitivity over the axes' ranges: Sobol indices, and derivative-based measures.

The mean squared derivative gives an upper bound on a total index (Sobol and Kucherenko, 2009).
"""

from itertools import compress
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sweeps.analysis.equilibria import choice
from sweeps.analysis.findings import format_values
from sweeps.analysis.sensitivity import derivatives
from sweeps.analysis.sensitivity.derivatives import EXPLANATIONS, MaskReason, Sensitivities
from sweeps.analysis.sensitivity.request import Request, table
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import Axis
from sweeps.grid.definition import value_at_fraction
from sweeps.steady.chunks import compiled_if_worthwhile
from sweeps.steady.newton_runs import STEP_RTOL

_SAMPLE_SIZES = [2**power for power in range(4, 17)]
_SOBOL_SEED = 1
_RESAMPLES = 200
_MAX_SINGULAR_FRACTION = 0.01  # so few singular samples are chance hits on a bifurcation
_SALIB_KEYS = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}


def indices(request: Request, samples: int) -> dict[str, Any]:
    """Each axis's share of the variance, with the axes sampled uniformly on their scales."""
    if samples not in _SAMPLE_SIZES:
        low, high = min(_SAMPLE_SIZES), max(_SAMPLE_SIZES)
        raise InputError(f"--samples is {samples}. Give a power of two from {low} to {high}.")
    try:
        from SALib.analyze.sobol import analyze
        from SALib.sample.sobol import sample
    except ImportError:
        raise InputError("--sobol needs SALib: pip install SALib") from None
    axes, names = request.axes, [axis.name for axis in request.axes]
    problem = {"num_vars": len(axes), "names": names, "bounds": [[0, 1]] * len(axes)}
    fractions = sample(problem, int(samples), calc_second_order=False, seed=_SOBOL_SEED)
    values = np.stack(list(map(value_at_fraction, axes, fractions.T)))
    # In the order of a k-d tree's leaves, neighbours are near each other.
    sampled, notes = _evaluate(request, values, KDTree(fractions, leafsize=1).indices)
    varies = np.ptp(sampled.value, axis=1) > STEP_RTOL * np.abs(sampled.value).max(axis=1)
    columns = {key: np.full((len(axes), len(varies)), np.nan) for key in _SALIB_KEYS}
    for row in np.flatnonzero(varies):
        shares = analyze(problem, sampled.value[row], False, _RESAMPLES, seed=_SOBOL_SEED)
        for key, salib_key in _SALIB_KEYS.items():
            columns[key][:, row] = shares[salib_key]
    dp_dx = np.stack([_axis_derivative(axis, at) for axis, at in zip(axes, values, strict=True)])
    squares = (sampled.derivative * dp_dx[:, None])[..., sampled.reason == MaskReason.NONE] ** 2
    variance = np.where(varies, sampled.value.var(axis=1), np.nan)
    columns["derivative_bound"] = squares.mean(axis=-1) / (np.pi**2 * variance)
    elasticities = np.ma.masked_invalid(sampled.elasticity)
    columns["mean_elasticity"] = elasticities.mean(axis=-1).filled(np.nan)
    quantities, tallies = request.quantities, request.system.tally_names
    if constant := [name for name in compress(quantities, ~varies) if name not in tallies]:
        notes.append(f"Constant over these ranges, so without indices: {', '.join(constant)}.")
    ranges = {axis.name: [float(axis.values.min()), float(axis.values.max())] for axis in axes}
    tables = {key: table(quantities, names, column) for key, column in columns.items()}
    return request.result({"samples": int(samples), "ranges": ranges, "sobol": tables}, notes)


def _evaluate(
    request: Request, values: np.ndarray, order: np.ndarray
) -> tuple[Sensitivities, list[str]]:
    """The quantities at every sample: the estimators allow none to be left out."""
    system = compiled_if_worthwhile(request.system, len(order))
    states, face, notes = choice.in_cells(system, values, order, request.present)
    if request.present is None and (lost := np.isnan(states[0]).mean()):
        choice.fill_gaps(system, values, order, states)
        notes.append(
            f"In {lost:.1%} of the samples no equilibrium has {', '.join(system.names(face))}. "
            "There the one that nobody can invade stands in, with its lost populations at 0."
        )
    sampled = derivatives.sensitivities(system, states, values, list(system.swept), request.of)
    is_tally = system.tallies if request.of == "equilibrium" else np.zeros(1, bool)
    failed = ~np.isfinite(sampled.value[~is_tally]).all(axis=0)
    if (sampled.reason != MaskReason.NONE).mean() > _MAX_SINGULAR_FRACTION or failed.any():
        row = np.flatnonzero(failed if failed.any() else sampled.reason)[0]
        reason = MaskReason(sampled.reason[row])
        place = format_values(request.axes, values[:, row])
        raise AnalysisError(
            f"There are no Sobol indices, because in {(sampled.reason == reason).mean():.1%} of "
            f"the samples, such as {place}, {EXPLANATIONS[reason]}. Narrow the axes: without "
            "--sobol, the maps show where."
        )
    if request.of != "margin" and (unstable := (sampled.margin < 0).mean()):
        notes.append(f"The equilibrium is unstable in {unstable:.1%} of the samples.")
    return sampled, notes


def _axis_derivative(axis: Axis, values: np.ndarray) -> np.ndarray:
    """The derivative of an axis's value by the fraction of the way along it."""
    low, high = axis.values.min(), axis.values.max()
    return values * np.log(high / low) if axis.log else np.full_like(values, high - low)
