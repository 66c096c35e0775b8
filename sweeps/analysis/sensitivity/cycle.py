"""Sensitivities of a cycle. The engine finds it in each cell, and collocation refines it.

A cell starts from a neighbour's cycle if that leads to the period and the range that the engine
found. So few cells are integrated a second time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sweeps.analysis.bifurcations.sampling import cycle_of_cell
from sweeps.analysis.continuation.cycles.adaptation import solve_cycle
from sweeps.analysis.continuation.cycles.cycle import Cycle, CycleExtent
from sweeps.analysis.continuation.cycles.field import field_of
from sweeps.analysis.continuation.cycles.slopes import CycleSlopes, cycle_slopes
from sweeps.analysis.equilibria.choice import CellOrder
from sweeps.analysis.sensitivity.derivatives import MaskReason
from sweeps.analysis.sensitivity.request import Request
from sweeps.cells import Cells, Outcome
from sweeps.dynamics.structure import is_forced
from sweeps.dynamics.timetable import has_input_phase, input_phase_end
from sweeps.engine.classify import check, classify
from sweeps.engine.noise import is_noisy
from sweeps.engine.trajectory import trajectory
from sweeps.errors import AnalysisError, InputError
from sweeps.labels import Label, Reason
from sweeps.steady.building import check_derived_values_fixed

_ENGINE_PERIOD_RTOL = 1e-3  # between the period of the collocated cycle and the engine's
_ENGINE_RANGE_RTOL = 2e-2  # the same for the range, if the cycle started from a neighbour's


class CycleMaps(NamedTuple):
    """The quantities of each cell's cycle, and their derivatives. NaN where there is a `reason`."""

    period: np.ndarray  # (cells,)
    value: np.ndarray  # (quantities, cells)
    derivative: np.ndarray  # (by, quantities, cells)
    reason: np.ndarray  # (cells,)


def at_point(request: Request) -> dict[str, Any]:
    """The derivatives of the cycle that the initial values lead to."""
    cells = _ClassifiedCells(request, request.grid.cells(np.zeros(1, int)))
    if (label := Label(cells.outcome["attractor"][0])) != Label.LIMIT_CYCLE:
        raise AnalysisError(
            f"There is no {request.of} of a cycle: from these initial values the verdict is "
            f"{label.name.lower()}, not a limit cycle. Choose other values with --set."
        )
    if cells.neutral[0]:
        raise AnalysisError("This orbit is one of a neutral family, so its equations are singular.")
    if (solution := cells.solve(0, [])) is None:
        raise AnalysisError(
            f"Newton's method did not converge on the cycle of period "
            f"{cells.outcome['period'][0]:.6g}, so there is no derivative. The model may not be "
            "smooth along it, or it may be close to a bifurcation."
        )
    (value, derivative), system = cells.quantities(0, solution), request.system
    body: dict[str, Any] = {"period": solution.cycle.period}
    if request.of != "period":
        numbers = (float(number) if np.isfinite(number) else None for number in value)
        body[request.of] = dict(zip(request.quantities, numbers, strict=True))
    body["present"] = system.names(solution.cycle.field.present)
    return request.result(body | request.tables(request.quantities, value, derivative))


def in_cells(request: Request, given: Cells, order: CellOrder) -> CycleMaps:
    """The derivatives of the cycle that each cell's initial values lead to."""
    cells, count, quantities = _ClassifiedCells(request, given), order.size, len(request.quantities)
    cycling = cells.outcome["attractor"] == Label.LIMIT_CYCLE
    maps = CycleMaps(
        period=np.full(count, np.nan),
        value=np.full((quantities, count), np.nan),
        derivative=np.full((len(request.by), quantities, count), np.nan),
        reason=np.where(cycling, MaskReason.SINGULAR, MaskReason.NOT_FOUND).astype(np.int8),
    )
    solved: dict[int, Cycle] = {}  # by position in `order`, kept while it has a neighbour ahead
    strides = [order[(0,) * (axis + 1)].size for axis in range(order.ndim)][::-1]
    for place, cell in enumerate(order.ravel().tolist()):
        near = [solved[place - stride] for stride in strides if place - stride in solved]
        solved.pop(place - strides[-1], None)
        if cycling[cell] and not cells.neutral[cell] and (solution := cells.solve(cell, near)):
            solved[place], maps.period[cell] = solution.cycle, solution.cycle.period
            maps.value[:, cell], maps.derivative[..., cell] = cells.quantities(cell, solution)
            maps.reason[cell] = MaskReason.NONE
    return maps


class _ClassifiedCells:
    """Cells that the engine has classified, and whose cycles collocation then solves for."""

    def __init__(self, request: Request, cells: Cells) -> None:
        grid, system = request.grid, request.system
        _check_supported(request, cells)
        self.request, self.cells, self.rows = request, cells, tuple(request.rows)
        self.field = field_of(system, request.axes)
        self.outcome: Outcome = classify(grid.model, cells, grid.settings)
        # A conserved total makes every cycle neutral, but is held.
        held = system.num_totals > len(system.tally_names)
        self.neutral = (self.outcome["reason"] == Reason.NEUTRAL) & (not held)

    def solve(self, cell: int, near: list[Cycle]) -> CycleSlopes | None:
        """A cell's cycle with its derivatives; None if it is not found, or is singular."""
        with np.errstate(all="ignore"):
            for guess in self._guesses(cell, near):
                solution = cycle_slopes(guess, self.rows)
                if solution is not None and self._has_period(cell, solution.cycle):
                    return solution
        return None

    def quantities(self, cell: int, solution: CycleSlopes) -> tuple[np.ndarray, np.ndarray]:
        """The requested quantities, and their derivatives (by, quantities)."""
        if (of := self.request.of) == "period":
            value, derivative = np.array([solution.cycle.period]), solution.period[:, None]
        else:
            value, derivative = (_of_extent(of, each.extent) for each in (solution.cycle, solution))
        # Adding zero turns -0.0 into 0.0.
        return value, np.where(self._starts_forcing(cell)[:, None], np.nan, derivative + 0.0)

    def _guesses(self, cell: int, near: list[Cycle]) -> Iterator[Cycle]:
        """The neighbours' cycles where they lead to this cell's, and then an integrated orbit."""
        grid, one_cell = self.request.grid, Cells(*(part[:, [cell]] for part in self.cells))
        present = self.outcome["survives"][:, cell] | ~self.field.system.populations[:, 0]
        for cycle in (cycle for cycle in near if (cycle.field.present == present).all()):
            moved = solve_cycle(replace(cycle, params=one_cell.params[:, 0]))
            if moved and self._has_period(cell, moved.cycle) and self._has_range(cell, moved.cycle):
                yield moved.cycle
        model, period = grid.model, self.outcome["period"][cell]
        if has_input_phase(model):  # once the inputs have ended, the steady model is the model
            after = input_phase_end(model, one_cell.params) + period
            start = trajectory(model, one_cell, grid.settings, after)[0]
            model, one_cell = self.field.system.model, one_cell._replace(initial=start)
        if sampled := cycle_of_cell(model, one_cell, grid.settings, self.field.on(present), period):
            yield sampled

    def _has_period(self, cell: int, cycle: Cycle) -> bool:
        return bool(abs(cycle.period / self.outcome["period"][cell] - 1) <= _ENGINE_PERIOD_RTOL)

    def _has_range(self, cell: int, cycle: Cycle) -> bool:
        seen = np.array([self.outcome[name][:, cell] for name in ("state_min", "state_max")])
        error = np.abs(cycle.extent.ranges - seen)
        miss = error > _ENGINE_RANGE_RTOL * np.abs(seen).max(axis=0)
        return not miss[:, cycle.field.present & ~self.field.system.tallies].any()

    def _starts_forcing(self, cell: int) -> np.ndarray:
        """Which parameters would switch forcing on, after which a free cycle is no longer one."""
        model, params = self.field.system.model, self.cells.params[:, [cell]]
        if self.field.forced or not model.periods:
            return np.zeros(len(self.rows), bool)
        moved = (np.arange(len(params))[:, None] == self.rows) & (params == 0)
        return is_forced(model, params + moved)


def _of_extent(of: str, extent: CycleExtent) -> np.ndarray:
    if of == "range":
        return np.asarray(extent.state_max - extent.state_min)
    return np.asarray(getattr(extent, f"state_{of}"))


def _check_supported(request: Request, cells: Cells) -> None:
    grid, system, model = request.grid, request.system, request.grid.model
    has_recurring_events = any(event.kind != "at" for event in model.events)
    if has_recurring_events or (model.periods and has_input_phase(model)):
        what = "events" if model.events else "both forcing_period and inputs_end"
        raise InputError(
            f"{grid.place}: {model.name} has {what}, and derivatives of such a model's cycles are "
            "not supported. Compare cells of `sweeps run`."
        )
    if model.noise is not None and is_noisy(model, cells).any():
        raise InputError(
            f"{grid.place}: under noise there is no cycle. Use --set to make its levels 0."
        )
    check_derived_values_fixed(system, sorted({*request.rows, *system.swept}))
    check(model, cells, grid.settings)
