"""Equilibria with their stability: `equilibria` and `coexistence`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweeps.analysis import limits, mean_square
from sweeps.analysis.field import Linear, field_of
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

CONSERVED_NOTE = "The model conserves a total of its states, which is held at its initial value."
_SEARCH_NOTE = (
    "This is a search, by Newton's method from many starts on each face: it can miss an "
    "equilibrium, most easily one many orders of magnitude from the initial values."
)
_DELAYED_ROOTS = 3  # listed beyond the number of states
_CELLS_AT_ONCE = 256
_COEXISTENCE_STARTS = 32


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


def _describe(system: System, roots: Roots) -> list[dict[str, Any]]:
    field, states = system.field, roots.state
    params = np.tile(system.params, (len(states), 1))
    linear = field.linear(states, params)
    count = states.shape[1] + _DELAYED_ROOTS * bool(field.delay_rows.size)
    spectra = characteristic_roots(linear.now, linear.lagged, linear.delays, count, thorough=True)
    near = nudged(system, states, params, system.scale)
    singular = np.isnan(inverse_if_regular(linear.jacobian, near.jacobian)[:, 0, 0])
    entries = []
    for row, (state, rate) in enumerate(zip(states, rate_of(linear), strict=True)):
        present, own = (state != 0) | ~field.populations, linear.take(row)
        spectrum = spectra[row][np.isfinite(spectra[row]) & own.smooth]
        stability = _stability(spectrum, rate, singular[row])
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


def _stability(spectrum: np.ndarray, rate: float, singular: bool) -> str:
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
    abscissa = mean_square.abscissa(linear, levels, spectrum)
    return {"mean_square": {"abscissa": abscissa, "stable": abscissa < 0}}
