"""Building a `System` from a grid."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from sweeps.dynamics import conservation
from sweeps.dynamics.dependence import tallies
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.structure import logarithmic
from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.grid.names import Target
from sweeps.grid.ranges import swept_axes
from sweeps.model import Model
from sweeps.model.definition import param_rows
from sweeps.steady.equations import steady_model
from sweeps.steady.system.definition import StateMask, System
from sweeps.steady.system.derived import derived_values
from sweeps.steady.system.totals import axis_ends, in_row_space

MANY_POPULATIONS = 32  # if more can be absent, only a few of their faces can be followed


def dynamics_of(model: Model) -> Dynamics:
    return Dynamics(model, delayed=bool(model.delays))


def system_of(grid: Grid, varied: Iterable[str] = ()) -> System:
    """The grid's model at its fixed values, with each axis at its first value.

    `varied` names further parameters that will change, so that their being zero is not relied on.
    """
    model, cell, axes = grid.model, grid.cells(np.zeros(1, int)), swept_axes(grid)
    box = cell.params.repeat(2, axis=1)
    box[param_rows(model, (axis.name for axis in axes))] = axis_ends(axes)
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
        free[free] = ~in_row_space(np.eye(free.sum()), weights)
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
