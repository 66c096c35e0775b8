"""A model at a grid's values: its scales, its invariant faces and its conserved totals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.analysis.field import Field, Linear, field_of
from sweeps.analysis.limits import FAR, VANISHES, WEIGHT_STEP
from sweeps.dynamics import conservation, feeding
from sweeps.dynamics.intervals import Interval
from sweeps.errors import InputError
from sweeps.grid import Axis, Grid, freeze, read_grid
from sweeps.model import param_rows
from sweeps.spectrum import in_one_loop, spectral_radius

GridLike = str | Path | Mapping[str, Any] | Grid


@dataclass(frozen=True, eq=False)
class System:
    """What the searches need to know of a model besides its derivatives."""

    field: Field
    params: np.ndarray
    initial: np.ndarray
    hold: np.ndarray | None = None  # see `held`
    totals: int = 0  # how many weighted sums of states are conserved

    @property
    def scale(self) -> np.ndarray:
        return scale_of(self.initial)

    def named(self, state: Iterable[Any]) -> dict[str, Any]:
        """One value or list of values per state, as plain Python under the states' names."""
        values = (np.asarray(value).tolist() for value in state)
        return dict(zip(self.field.model.states, values, strict=True))

    def names(self, mask: np.ndarray) -> list[str]:
        return [name for name, on in zip(self.field.model.states, mask, strict=True) if on]

    def rows(self, axes: Iterable[Axis]) -> list[int]:
        """Where the axes stand among the parameters."""
        return param_rows(self.field.model, (axis.name for axis in axes))

    def held(self, linear: Linear, states: np.ndarray, present: np.ndarray) -> Linear:
        """Add a pull of the conserved totals towards their initial values.

        It leaves the equilibria with those totals, and turns each total's zero eigenvalue into a
        negative one without moving any other.
        """
        if self.hold is None:
            return linear
        value = linear.value - present * ((states - self.initial) @ self.hold.T)
        return linear._replace(value=value, now=linear.now - present[..., None] * self.hold)

    def pull_by_params(self, states: np.ndarray) -> np.ndarray | float:
        """What `held` adds to the slopes by those parameters that weigh the totals."""
        if self.hold_slopes is None:
            return 0.0
        return np.einsum("ijp,...j->...ip", self.hold_slopes, self.initial - states)

    @cached_property
    def hold_slopes(self) -> np.ndarray | None:
        """The slopes of `hold` by the parameters that weigh the totals: (n, n, parameters)."""
        if self.hold is None:
            return None
        model, slopes = self.field.model, np.zeros((*self.hold.shape, len(self.params)))
        rate = np.trace(self.hold) / self.totals
        for row in conservation.deciding(model, self.params):
            step = WEIGHT_STEP * (abs(self.params[row]) or 1.0)
            shift = step * (np.arange(len(self.params)) == row)
            ends = [conservation.laws(model, (self.params + s)[:, None]) for s in (shift, -shift)]
            if all(len(weights) == self.totals for weights in ends):
                above, below = (_projection(weights, self.scale) for weights in ends)
                slopes[..., row] = rate * (above - below) / (2 * step)
        return slopes

    def closure(self, faces: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Each mask of present states, with those added that they feed wherever they are.

        No equilibrium has the first without the others. The rest may still be fed in places.
        """
        sizes = Interval(self.scale / FAR, self.scale * FAR)
        return feeding.always_fed(self.field.model, params, faces, sizes)

    def reach(self, face: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The smallest invariant face that holds this mask of present states."""
        return feeding.ever_fed(self.field.model, params, face)


def is_fed(linear: Linear, present: np.ndarray) -> np.ndarray:
    """Which absent populations have an inflow at the very states of this linearisation."""
    floor = np.where(linear.smooth, 0.0, VANISHES)[..., None]
    return ~present & (np.abs(linear.value) > floor)


def open_grid(grid: GridLike, values: Mapping[str, float] | None, task: str) -> Grid:
    """Read a grid, and refuse what has no equilibria to analyse."""
    resolved = read_grid(grid, set=values)
    model = resolved.model
    if model.forcing_period is not None:
        raise InputError(
            f"{resolved.place}: {model.name} is forced, so it has no equilibria for {task}. "
            "Use `sweeps run`, or write the model without t and forcing_period."
        )
    for axis in resolved.axes:
        if axis.initial:
            raise InputError(
                f"{resolved.place}: initial.{axis.name} is an axis, and {task} takes only "
                f"parameters as axes. Fix it with --set initial.{axis.name}=VALUE."
            )
    return freeze(resolved)


def swept_axes(grid: Grid) -> list[Axis]:
    """The axes that have a range."""
    return [axis for axis in grid.axes if np.ptp(axis.values) > 0]


def fix_hint(axes: Iterable[Axis]) -> str:
    """The options that would turn these axes into fixed values."""
    return " ".join(f"--set {axis.name}=VALUE" for axis in axes)


def system_of(grid: Grid) -> System:
    """The grid's model at its fixed values, with each axis at its first."""
    cell = grid.cells(np.zeros(1, int))
    return System(field_of(grid.model), cell.params[:, 0], cell.initial[:, 0])


def scale_of(initial: np.ndarray) -> np.ndarray:
    """The states' sizes as initial values (..., n) show them; a zero borrows from the others."""
    size = np.abs(initial)
    logs = np.log(np.where(size > 0, size, 1.0)).sum(axis=-1, keepdims=True)
    borrowed = np.exp(logs / np.maximum((size > 0).sum(axis=-1, keepdims=True), 1))
    return np.where(size > 0, size, borrowed)


def along(axis: Axis, fractions: Any) -> np.ndarray:
    """The values at these fractions of an axis's range, on its own scale."""
    low, high = axis.values.min(), axis.values.max()
    fractions = np.asarray(fractions)
    return low * (high / low) ** fractions if axis.log else low + (high - low) * fractions


def with_conserved_totals(system: System, axes: Iterable[Axis] = ()) -> System:
    """The system with `hold` set, if weighted sums of states stay constant over the axes."""
    swept = tuple(axes)
    box = np.tile(system.params, (2, 1)).T
    for row, axis in zip(system.rows(swept), swept, strict=True):
        box[row] = along(axis, [0, 1])
    weights = conservation.laws(system.field.model, box)
    if not len(weights):
        return system
    # Any rate would do for the pull. One of the model's own keeps the Jacobian well scaled.
    linear = system.field.linear(system.scale[None], box.mean(axis=1)[None])
    rate = spectral_radius(np.abs(np.nan_to_num(linear.jacobian, posinf=0, neginf=0)))[0] or 1.0
    return replace(system, hold=rate * _projection(weights, system.scale), totals=len(weights))


def _projection(weights: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The matrix that keeps only that part of a change of state which moves these totals."""
    basis = np.linalg.qr((weights * scale).T)[0]
    return scale[:, None] * (basis @ basis.T) / scale


def invader_groups(linear: Linear, present: np.ndarray) -> list[np.ndarray]:
    """Masks of the absent states that can only invade together, such as a species' stages."""
    acts_on = (linear.now != 0) | (linear.lagged != 0).any(axis=-3)
    acts_on = acts_on.reshape(-1, *acts_on.shape[-2:]).any(axis=0) & np.outer(~present, ~present)
    return list(np.unique(in_one_loop(acts_on)[~present], axis=0)[::-1])
