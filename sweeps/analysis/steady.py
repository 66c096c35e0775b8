"""Equilibria with their stability: `equilibria` and `coexistence`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweeps.analysis import limits, mean_square
from sweeps.analysis.field import LARGE_BATCH, Linear, field_of
from sweeps.analysis.findings import Findings
from sweeps.analysis.newton import inverse_if_regular, nudged
from sweeps.analysis.search import Jobs, Roots, by_job, preferred, search, search_jobs
from sweeps.analysis.system import (
    GridLike,
    System,
    fix_hint,
    invader_groups,
    open_grid,
    swept_axes,
    system_of,
    with_conserved_totals,
)
from sweeps.cells import Cells
from sweeps.errors import InputError
from sweeps.model import Model, NamedNoise
from sweeps.spectrum import characteristic_roots, spectral_radius

CONSERVED_NOTE = (
    "The model conserves a total of its states. It is held at its initial value, and its zero "
    "eigenvalue does not count against stability."
)
_SEARCH_NOTE = (
    "This is a search, by Newton's method from many starts on each face: it can miss an "
    "equilibrium, most easily one many orders of magnitude from the initial values."
)
_DELAYED_ROOTS = 3  # listed beyond the number of states
_COEXISTENCE_STARTS = 32
_CELLS_AT_ONCE = (LARGE_BATCH - 1) // _COEXISTENCE_STARTS


def equilibria(grid: GridLike, *, set: Mapping[str, float] | None = None) -> Findings:
    """Search for every equilibrium with no negative population, on each face and inside.

    `grid` is what `sweeps.run` takes, without axes; `set` fixes parameters, swept ones too.
    Each entry has `state`, `present`, `stable`, `stability`, `eigenvalues` (`[re, im]`, rightmost
    first; characteristic roots under delay), `invasion_rates` and `isolated`. Under
    `around_equilibrium` noise, the coexistence equilibrium also has `mean_square`.
    """
    resolved = open_grid(grid, set, "equilibria")
    if axes := swept_axes(resolved):
        raise InputError(
            f"{resolved.place}: equilibria are found at one point, and this grid sweeps "
            f"{', '.join(axis.name for axis in axes)}. Choose the point with {fix_hint(axes)}."
        )
    system = with_conserved_totals(system_of(resolved))
    roots, notes = search(system)
    if system.hold is not None:
        notes.append(CONSERVED_NOTE)
    return Findings(_describe(system, roots), [_SEARCH_NOTE, *notes])


def coexistence(model: Model, cells: Cells) -> np.ndarray:
    """Each cell's isolated equilibrium with every population positive: (states, cells), or NaN.

    Of several, it is the one with the fewest unstable directions, then nearest the initial values.
    """
    params, initial = cells.params.T, cells.initial.T
    states = np.full(initial.shape, np.nan)
    for start in range(0, len(states), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        system = System(field_of(model), params[start], initial[start])
        jobs = Jobs(params[part], np.ones(initial[part].shape, bool), initial[part])
        roots = search_jobs(system, jobs, _COEXISTENCE_STARTS)
        found = by_job(roots.take(~roots.singular), len(jobs.params))
        states[part] = preferred(system, jobs, found)
    return states.T


def rate_of(linear: Linear) -> np.ndarray:
    """The fastest rate in each linearisation, whatever the states' units."""
    return spectral_radius(np.abs(linear.now) + np.abs(linear.lagged).sum(axis=-3))


def abscissa(matrices: np.ndarray) -> np.ndarray:
    """The largest real part of each matrix's eigenvalues; NaN if it is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0))
    return np.where(finite, values.real.max(axis=1, initial=-np.inf), np.nan)


def regular_inverse(
    system: System, linear: Linear, states: np.ndarray, params: np.ndarray
) -> np.ndarray:
    """The inverse of each whole Jacobian, with conserved totals held; NaN where it is singular."""
    everyone = np.ones(states.shape[1], bool)
    both = linear, nudged(system, states, params, system.scale)
    return inverse_if_regular(*(system.held(one, states, everyone).jacobian for one in both))


def without_totals(system: System, roots: np.ndarray) -> np.ndarray:
    """Roots (..., m) in their order, less the zero that each conserved total gives."""
    if not system.totals:
        return roots
    kept = np.argsort(np.abs(roots), axis=-1, kind="stable")[..., system.totals :]
    return np.take_along_axis(roots, np.sort(kept, axis=-1), axis=-1)


def _describe(system: System, roots: Roots) -> list[dict[str, Any]]:
    field, states = system.field, roots.state
    params = np.tile(system.params, (len(states), 1))
    linear = field.linear(states, params)
    count = states.shape[1] + _DELAYED_ROOTS * bool(field.delay_rows.size)
    spectra = characteristic_roots(linear.now, linear.lagged, linear.delays, count, thorough=True)
    singular = np.isnan(regular_inverse(system, linear, states, params)[:, 0, 0])
    entries = []
    for row, (state, rate) in enumerate(zip(states, rate_of(linear), strict=True)):
        present, own = (state != 0) | ~field.populations, linear.take(row)
        spectrum = spectra[row][np.isfinite(spectra[row]) & own.smooth]
        stability = stability_of(without_totals(system, spectrum), rate, singular[row])
        entries.append(
            {
                "state": system.named(state),
                "present": system.names(present),
                "stable": stability == "stable",
                "stability": stability,
                "eigenvalues": [[float(z.real) + 0.0, float(z.imag) + 0.0] for z in spectrum],
                "invasion_rates": _invasion_rates(system, own, present),
                "isolated": bool(roots.isolated[row]),
            }
        )
        if present.all() and spectrum.size:
            entries[-1] |= _mean_square(system, state, own, spectrum)
    return entries


def stability_of(spectrum: np.ndarray, rate: float, singular: bool) -> str:
    if not spectrum.size:
        return "undetermined"
    neutral = np.abs(spectrum.real) <= limits.NEUTRAL * rate
    neutral[np.abs(spectrum).argmin()] |= singular
    if (spectrum.real[~neutral] > 0).any():
        return "unstable"
    return "non-hyperbolic" if neutral.any() else "stable"


def _invasion_rates(system: System, linear: Linear, present: np.ndarray) -> dict[str, Any]:
    rates: dict[str, float | None] = dict.fromkeys(system.names(~present))
    for group in invader_groups(linear, present) if linear.smooth else ():
        now, lagged, delays = linear.take(None).block(group)
        delayed = lagged.any() or group.sum() > 1
        rate = characteristic_roots(now, lagged, delays)[0, 0].real if delayed else now.item()
        if np.isfinite(rate):
            rates |= dict.fromkeys(system.names(group), float(rate) + 0.0)
    return rates


def _mean_square(
    system: System, state: np.ndarray, linear: Linear, spectrum: np.ndarray
) -> dict[str, Any]:
    """The entry for the one equilibrium at which `around_equilibrium` noise vanishes."""
    model = system.field.model
    if not isinstance(model.noise, NamedNoise) or model.noise.kind != "around_equilibrium":
        return {}
    values = dict(zip(model.params, system.params, strict=True))
    levels = np.array([values[name] if name else 0.0 for name in model.noise.levels])
    if not levels.any():
        return {}
    centre = coexistence(model, Cells(system.params[:, None], system.initial[:, None]))[:, 0]
    if not np.allclose(centre / system.scale, state / system.scale, limits.SAME, limits.CONVERGED):
        return {}
    growth = mean_square.abscissa(linear, levels, spectrum)
    return {"mean_square": {"abscissa": growth, "stable": growth < 0}}
