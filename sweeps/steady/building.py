"""Building a `System` from a grid, with its tallies and its conserved totals.

A total is a weighted sum of states that stays constant, and so makes the Jacobian singular. The
totals give the matrix `System.hold`, which holds them at their initial values.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from sweeps.dynamics import conservation
from sweeps.dynamics.dependence import tallies
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.structure import logarithmic
from sweeps.errors import InputError
from sweeps.grid import Axis, Grid
from sweeps.grid.definition import swept_axes, value_at_fraction
from sweeps.grid.names import Target
from sweeps.model import Model
from sweeps.model.definition import param_rows
from sweeps.numerics.spectrum import spectral_radius
from sweeps.steady.equations import disturbances, steady_model
from sweeps.steady.system import StateMask, System, derived_values

MANY_POPULATIONS = 32  # if more can be absent, only a few of their faces can be followed
_ROW_SPACE_ATOL = 1e-9  # weights this near a combination of other totals' weights are one
_GENERIC_FRACTION = 0.5118  # of an axis: off round numbers, at which terms may cancel by chance
_MAP_RESTORING_RATE = 0.5  # per step of a map, so that the totals' multipliers are stable
_WEIGHT_STEP = 6e-6  # of central differences of a total's weights: the cube root of rounding


def dynamics_of(model: Model) -> Dynamics:
    return Dynamics(model, delayed=bool(model.delays))


def system_of(grid: Grid, varied: Iterable[str] = ()) -> System:
    """The grid's model at its fixed values, with each axis at its first value.

    `varied` names further parameters that will change, so that their being zero is not relied on.
    """
    model, cell, axes = grid.model, grid.cells(np.zeros(1, int)), swept_axes(grid)
    box = cell.params.repeat(2, axis=1)
    box[param_rows(model, (axis.name for axis in axes))] = _axis_ends(axes)
    tally_names = _free_tallies(model, box, {*varied, *(axis.name for axis in axes)})
    steady = steady_model(model, tally_names, frozenset(model.derived.keys() - grid.derived.keys()))
    crowded = sum(steady.populations) > MANY_POPULATIONS
    crowded = crowded and logarithmic(steady, box, delayed=False)[:, 0].sum() > MANY_POPULATIONS
    return System(
        dynamics_of(steady),
        params=cell.params[:, 0],
        initial=cell.initial[:, 0],
        discrete=model.discrete,
        tally_names=tally_names,
        crowded=bool(crowded),
        declared=model,
    )


def tallies_at(model: Model, nonzero_params: np.ndarray) -> StateMask:
    """The tallies when just these parameters are not zero; none if there is no other state."""
    is_tally = tallies(model, 1.0 * nonzero_params[:, None])[:, 0]
    return is_tally & ~is_tally.all()


def _free_tallies(model: Model, box: np.ndarray, varied: set[str]) -> tuple[str, ...]:
    """The tallies that no conserved total determines, as S + I + R does the recovered."""
    is_varied = np.array([name in varied for name in model.params], bool)
    free = tallies_at(model, box.any(axis=1) | is_varied)
    if free.any():
        weights = conservation.laws(steady_model(model), box)[:, free]
        free[free] = ~_in_row_space(np.eye(free.sum()), weights)
    return tuple(compress(model.states, free))


def check_derived_values_fixed(system: System, rows: Sequence[int]) -> None:
    """Refuse parameters that set a delay or a total by a formula, which collocation would miss."""
    model, params = system.model, system.params[:, None]
    if not (model.derived and len(rows)):
        return
    (_, jacobian), _ = derived_values(system.dynamics, system.initial[:, None], params)
    in_totals = [] if system.hold is None else system.names(np.abs(system.hold).sum(axis=0) > 0)
    varied = np.array(list(model.params))[rows]
    for name, gradient in zip(model.derived, jacobian[..., 0], strict=True):
        causes = [param for param in varied[gradient[rows] != 0] if param != name]
        if causes and (name in model.params or name in in_totals):
            what = f"the delay {name}" if name in model.params else f"a conserved total, by {name},"
            raise InputError(
                f"{model.name}: {what} follows {', '.join(causes)}, and the analysis of cycles "
                f"cannot do so. Fix it with --set {Target(name, name in model.states)}=VALUE."
            )


def with_conserved_totals(system: System, axes: Sequence[Axis] = ()) -> System:
    """The system that sweeps these axes, and holds the totals that are conserved all along them."""
    system, ends = system.sweeping(axes), _axis_ends(axes)
    box = np.asarray(system.all_params(ends))
    weights = conservation.laws(system.model, box)
    if axes:
        _check_same_weights(system, axes, weights)
    if not len(weights):
        return system
    for what, change in disturbances(system.declared or system.model, system.tally_names):
        for law in weights[~_in_row_space(weights, conservation.laws(change, box))]:
            raise InputError(
                f"{system.model.name}: {what} changes the total of "
                f"{', '.join(system.names(law != 0))}, which is otherwise conserved. The "
                "equilibria then depend on the run, and their analysis is not supported. Use "
                "`sweeps run`, or leave that out and start from the final total."
            )
    # Any restoring rate would do. One like the model's keeps the Jacobian well scaled.
    jacobian = system.linearise(system.scale, ends.mean(axis=1, keepdims=True)).jacobian
    rate = spectral_radius(np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)))[0] or 1.0
    hold = (_MAP_RESTORING_RATE if system.discrete else rate) * _projector(weights, system.scale)
    angles = tuple(system.names(system.angles[:, 0] & weights.any(axis=0)))
    return replace(system, hold=hold, num_totals=len(weights), angles_in_totals=angles)


def with_hold_derivatives(system: System) -> System:
    """The system with the derivatives of `hold` by the parameters that weigh the totals."""
    if system.hold is None:
        return system
    params, by_params = system.params, np.zeros((*system.hold.shape, len(system.params)))
    for row in conservation.params_affecting_laws(system.model, params):
        step = _WEIGHT_STEP * (abs(params[row]) or 1.0)
        shift = step * (np.arange(len(params)) == row)
        sides = [conservation.laws(system.model, (params + s)[:, None]) for s in (shift, -shift)]
        if all(len(weights) == system.num_totals for weights in sides):
            above, below = (_projector(weights, system.scale) for weights in sides)
            by_params[..., row] = (above - below) / (2 * step)
    return replace(system, hold_by_params=by_params * np.trace(system.hold) / system.num_totals)


def _axis_ends(axes: Sequence[Axis]) -> np.ndarray:
    return np.array([value_at_fraction(axis, [0, 1]) for axis in axes]).reshape(-1, 2)


def _in_row_space(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Which rows are linear combinations of the rows of `basis`."""
    residual = rows - rows @ np.linalg.pinv(basis) @ basis
    return np.asarray(np.abs(residual).max(axis=1, initial=0) < _ROW_SPACE_ATOL)


def _check_same_weights(system: System, axes: Sequence[Axis], weights: np.ndarray) -> None:
    """Refuse a total that every cell conserves, but with weights that differ between cells."""
    inside = np.array([value_at_fraction(axis, [_GENERIC_FRACTION]) for axis in axes])
    local = conservation.laws(system.model, np.asarray(system.all_params(inside)))
    for law in local[~_in_row_space(local, weights)]:
        raise InputError(
            f"{system.model.name} conserves a total of {', '.join(system.names(law != 0))} whose "
            f"weights change along {' and '.join(axis.name for axis in axes)}, and the analysis "
            "over such an axis is not supported. Fix it with --set, or use `sweeps run`."
        )


def _projector(weights: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The projector onto the changes of state that move these totals, orthogonal once scaled."""
    basis = np.linalg.qr(weights.T * scale)[0]
    return scale * (basis @ basis.T) / scale.T
