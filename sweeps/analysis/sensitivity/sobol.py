"""Global sensitivity over the axes' ranges: Sobol indices, beside derivative-based ones."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sweeps.analysis.equilibria import choice
from sweeps.analysis.sensitivity.question import Question, table
from sweeps.analysis.sensitivity.slopes import WHY, Gap, Slopes, slopes
from sweeps.errors import AnalysisError, InputError
from sweeps.grid import Axis
from sweeps.grid.ranges import along
from sweeps.steady.pools import for_cells
from sweeps.steady.runs import CONVERGED

_SAMPLES = [2**power for power in range(4, 17)]
_SEED = 1
_RESAMPLES = 200
_MOSTLY = 0.01  # singular samples up to this share are chance hits on a bifurcation
_INDICES = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}


def indices(question: Question, samples: int) -> dict[str, Any]:
    """Each axis's share of the variance, with each drawn evenly on its own scale."""
    if samples not in _SAMPLES:
        raise InputError(
            f"--samples is {samples}. Give a power of two from {_SAMPLES[0]} to {_SAMPLES[-1]}."
        )
    try:
        from SALib.analyze.sobol import analyze
        from SALib.sample.sobol import sample
    except ImportError:
        raise InputError("--sobol needs SALib: pip install SALib") from None
    axes, names = question.axes, [axis.name for axis in question.axes]
    problem = {"num_vars": len(axes), "names": names, "bounds": [[0, 1]] * len(axes)}
    places = sample(problem, int(samples), calc_second_order=False, seed=_SEED)
    values = np.stack([along(axis, at) for axis, at in zip(axes, places.T, strict=True)])
    # In the order of a k-d tree's leaves, neighbours are near each other.
    found, notes = _evaluate(question, values, KDTree(places, leafsize=1).indices)
    varies = np.ptp(found.value, axis=1) > CONVERGED * np.abs(found.value).max(axis=1)
    columns = {key: np.full((len(axes), len(varies)), np.nan) for key in _INDICES}
    for row in np.flatnonzero(varies):
        shares = analyze(problem, found.value[row], False, _RESAMPLES, seed=_SEED)
        for key, theirs in _INDICES.items():
            columns[key][:, row] = shares[theirs]
    stretch = np.stack([_stretch(axis, at) for axis, at in zip(axes, values, strict=True)])
    squares = (found.derivative * stretch[:, None])[..., found.gap == Gap.NONE] ** 2
    variance = np.where(varies, found.value.var(axis=1), np.nan)
    columns["derivative_bound"] = squares.mean(axis=-1) / (np.pi**2 * variance)
    columns["mean_elasticity"] = np.ma.masked_invalid(found.elasticity).mean(axis=-1).filled(np.nan)
    quantities = question.quantities
    constant = [name for name, moves in zip(quantities, varies, strict=True) if not moves]
    constant = [name for name in constant if name not in question.system.tallied]
    if constant:
        notes.append(f"Constant over these ranges, so without indices: {', '.join(constant)}.")
    body = {
        "samples": int(samples),
        "ranges": {
            axis.name: [float(axis.values.min()), float(axis.values.max())] for axis in axes
        },
        "sobol": {key: table(quantities, names, column) for key, column in columns.items()},
    }
    return question.answer(body, notes)


def _evaluate(
    question: Question, values: np.ndarray, layout: np.ndarray
) -> tuple[Slopes, list[str]]:
    """The quantities at every sample: the estimators allow none to be left out."""
    system = for_cells(question.system, len(layout))
    states, face, notes = choice.in_cells(system, values, layout, question.present)
    if question.present is None and (lost := np.isnan(states[0]).mean()):
        choice.fill_gaps(system, values, layout, states)
        notes.append(
            f"In {lost:.1%} of the samples no equilibrium has {', '.join(system.names(face))}. "
            "There the one that nobody can invade stands in, with its lost populations at 0."
        )
    found = slopes(system, states, values, list(system.swept), question.of)
    counted = system.tallies if question.of == "equilibrium" else np.zeros(1, bool)
    failed = ~np.isfinite(found.value[~counted]).all(axis=0)
    if (found.gap != Gap.NONE).mean() > _MOSTLY or failed.any():
        row = np.flatnonzero(failed if failed.any() else found.gap)[0]
        place = ", ".join(
            f"{a.name} = {v:.6g}" for a, v in zip(question.axes, values[:, row], strict=True)
        )
        raise AnalysisError(
            f"There are no Sobol indices, because in {(found.gap == found.gap[row]).mean():.1%} of "
            f"the samples, such as {place}, {WHY[Gap(found.gap[row])]}. Narrow the axes: without "
            "--sobol, the maps show where."
        )
    if question.of != "margin" and (unstable := (found.margin < 0).mean()):
        notes.append(f"The equilibrium is unstable in {unstable:.1%} of the samples.")
    return found, notes


def _stretch(axis: Axis, values: np.ndarray) -> np.ndarray:
    """The slope of `along`."""
    low, high = axis.values.min(), axis.values.max()
    return values * np.log(high / low) if axis.log else np.full_like(values, high - low)
