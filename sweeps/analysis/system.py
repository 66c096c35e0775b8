"""A model at a grid's values: its scales, its invariant faces and its conserved totals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.analysis.field import Field, Linear, field_of
from sweeps.analysis.limits import CONSERVED, VANISHES
from sweeps.errors import InputError
from sweeps.grid import Axis, Grid, freeze, read_grid
from sweeps.model import param_rows
from sweeps.spectrum import in_one_loop

GridLike = str | Path | Mapping[str, Any] | Grid


@dataclass(frozen=True, eq=False)
class System:
    """What the searches need to know of a model besides its derivatives."""

    field: Field
    params: np.ndarray
    initial: np.ndarray
    hold: np.ndarray | None = None  # see `held`
    totals: int = 0  # how many weighted sums of states are conserved
    hold_slopes: np.ndarray | None = None  # of `hold` by the parameters: (n, n, parameters)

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

    def closure(self, faces: np.ndarray, params: np.ndarray) -> np.ndarray:
        """For each mask of present states, the smallest invariant face that holds it."""
        faces = faces | ~self.field.populations
        params = np.tile(params, (len(faces), 1))
        rng = np.random.default_rng(0)
        while True:
            stack = self.field.stack(faces * self.scale)
            value = self.field.linear(stack * rng.uniform(0.3, 1, stack.shape), params).value
            wider = faces | (np.abs(value) > VANISHES)
            if np.array_equal(wider, faces):
                return faces
            faces = wider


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
    rng = np.random.default_rng(0)
    n, scale = len(system.initial), system.scale
    params = np.tile(system.params, (4 * n + 16, 1))
    for axis in axes:
        params[:, system.rows([axis])[0]] = along(axis, rng.random(len(params)))
    stack = system.field.stack(np.tile(scale, (len(params), 1)))
    stack *= 10 ** rng.uniform(-2, 1, stack.shape)
    value = system.field.linear(stack, params).value
    rates = value[np.isfinite(value).all(axis=1)] / scale
    if len(rates) <= n:
        return system
    size = np.abs(rates).mean(axis=0)
    rate, size = np.median(size) or size.max() or 1.0, np.where(size > 0, size, 1.0)
    _, singular, directions = np.linalg.svd(rates / size)
    totals = directions[singular <= CONSERVED * singular[0]]
    if not len(totals):
        return system
    basis = np.linalg.qr((totals / size).T)[0]
    hold = rate * scale[:, None] * (basis @ basis.T) / scale
    return replace(system, hold=hold, totals=len(totals), hold_slopes=_slopes(system, hold, stack))


def _slopes(system: System, hold: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """The slopes of `hold` that keep `hold @ f` zero at these states as the parameters move."""
    params = np.tile(system.params, (len(stack), 1))
    value = np.nan_to_num(system.field.linear(stack, params).value, posinf=0, neginf=0)
    by_params = np.nan_to_num(system.field.by_params(stack, params), posinf=0, neginf=0)
    change = hold @ by_params
    change[np.abs(change) <= CONSERVED * (np.abs(hold) @ np.abs(by_params))] = 0.0
    size = np.abs(value).mean(axis=0)
    size[size == 0] = 1.0
    return -np.einsum(
        "sip,js->ijp", change, np.linalg.pinv(value / size, CONSERVED) / size[:, None]
    )


def invader_groups(linear: Linear, present: np.ndarray) -> list[np.ndarray]:
    """Masks of the absent states that can only invade together, such as a species' stages."""
    acts_on = (linear.now != 0) | (linear.lagged != 0).any(axis=-3)
    acts_on = acts_on.reshape(-1, *acts_on.shape[-2:]).any(axis=0) & np.outer(~present, ~present)
    return list(np.unique(in_one_loop(acts_on)[~present], axis=0)[::-1])
