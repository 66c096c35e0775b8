"""Sensitivities of a cycle. The engine finds it in each cell, and collocation refines it.

A cell starts from a neighbour's cycle if that leads to the period and the range that the engine
found. So few cells are integrated a second time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sweeps.analysis.bifurcations.sampling import cycle_from
from sweeps.analysis.cycles.adaptation import converged
from sweeps.analysis.cycles.cycle import Cycle, Extent
from sweeps.analysis.cycles.field import field_of
from sweeps.analysis.cycles.slopes import CycleSlopes, cycle_slopes
from sweeps.analysis.sensitivity.question import Question
from sweeps.analysis.sensitivity.slopes import Gap
from sweeps.cells import Cells, Outcome
from sweeps.dynamics.structure import is_forced
from sweeps.dynamics.timetable import has_prelude, prelude_end
from sweeps.engine.classify import check, classify
from sweeps.engine.noise import is_noisy
from sweeps.engine.trajectory import trajectory
from sweeps.errors import AnalysisError, InputError
from sweeps.labels import Label, Reason
from sweeps.steady.system import check_nothing_follows

_SAME_PERIOD = 1e-3  # the collocated cycle must have the period that the engine found,
_SAME_RANGE = 2e-2  # and one from a neighbour its range too, to this share of the largest value


class CycleMaps(NamedTuple):
    """The quantities of each cell's cycle, and their derivatives. NaN where there is a `gap`."""

    period: np.ndarray  # (cells,)
    value: np.ndarray  # (quantities, cells)
    derivative: np.ndarray  # (by, quantities, cells)
    gap: np.ndarray  # (cells,)


def at_point(question: Question) -> dict[str, Any]:
    """The derivatives of the cycle that the initial values lead to."""
    cells = _Cells(question, question.grid.cells(np.zeros(1, int)))
    if (label := Label(cells.outcome["attractor"][0])) != Label.LIMIT_CYCLE:
        raise AnalysisError(
            f"There is no {question.of} of a cycle: from these initial values the verdict is "
            f"{label.name.lower()}, not a limit cycle. Choose other values with --set."
        )
    if cells.neutral[0]:
        raise AnalysisError("This orbit is one of a neutral family, so its equations are singular.")
    if (found := cells.solve(0, [])) is None:
        raise AnalysisError(
            f"Newton's method did not converge on the cycle of period "
            f"{cells.outcome['period'][0]:.6g}, so there is no derivative. The model may not be "
            "smooth along it, or it may be close to a bifurcation."
        )
    (value, slopes), system = cells.quantities(0, found), question.system
    body: dict[str, Any] = {"period": found.cycle.period}
    if question.of != "period":
        numbers = (float(x) if np.isfinite(x) else None for x in value)
        body[question.of] = dict(zip(question.quantities, numbers, strict=True))
    body["present"] = system.names(found.cycle.field.present)
    return question.answer(body | question.tables(question.quantities, value, slopes))


def in_cells(question: Question, given: Cells, layout: np.ndarray) -> CycleMaps:
    """The same in each cell. In the `layout` of their numbers, neighbours have near values."""
    cells, count, quantities = _Cells(question, given), layout.size, len(question.quantities)
    cycling = cells.outcome["attractor"] == Label.LIMIT_CYCLE
    maps = CycleMaps(
        np.full(count, np.nan),
        np.full((quantities, count), np.nan),
        np.full((len(question.by), quantities, count), np.nan),
        np.where(cycling, Gap.SINGULAR, Gap.NOT_FOUND).astype(np.int8),
    )
    solved: dict[int, Cycle] = {}  # by place in the layout, for as long as it has a neighbour ahead
    strides = [layout[(0,) * (axis + 1)].size for axis in range(layout.ndim)][::-1]
    for place, cell in enumerate(layout.ravel().tolist()):
        near = [solved[place - stride] for stride in strides if place - stride in solved]
        solved.pop(place - strides[-1], None)
        if cycling[cell] and not cells.neutral[cell] and (found := cells.solve(cell, near)):
            solved[place], maps.period[cell] = found.cycle, found.cycle.period
            maps.value[:, cell], maps.derivative[..., cell] = cells.quantities(cell, found)
            maps.gap[cell] = Gap.NONE
    return maps


class _Cells:
    """Cells, and what the engine found in them."""

    def __init__(self, question: Question, cells: Cells) -> None:
        grid, system = question.grid, question.system
        _check(question, cells)
        self.question, self.cells, self.rows = question, cells, tuple(question.rows)
        self.field = field_of(system, question.axes)
        self.outcome: Outcome = classify(grid.model, cells, grid.settings)
        # A conserved total makes every cycle neutral, but is held.
        held = system.totals > len(system.tallied)
        self.neutral = (self.outcome["reason"] == Reason.NEUTRAL) & (not held)

    def solve(self, cell: int, near: list[Cycle]) -> CycleSlopes | None:
        """A cell's cycle with its slopes; None if it is not found, or is singular."""
        with np.errstate(all="ignore"):
            for guess in self._guesses(cell, near):
                found = cycle_slopes(guess, self.rows)
                if found is not None and self._has_period(cell, found.cycle):
                    return found
        return None

    def quantities(self, cell: int, found: CycleSlopes) -> tuple[np.ndarray, np.ndarray]:
        """Those that were asked for, and their slopes (by, quantities)."""
        if (of := self.question.of) == "period":
            value, slopes = np.array([found.cycle.period]), found.period[:, None]
        else:
            value, slopes = _of_extent(of, found.cycle.extent), _of_extent(of, found.extent)
        return value, np.where(self._starts_forcing(cell)[:, None], np.nan, slopes + 0.0)

    def _guesses(self, cell: int, near: list[Cycle]) -> Iterator[Cycle]:
        grid, own = self.question.grid, Cells(*(part[:, [cell]] for part in self.cells))
        present = self.outcome["survives"][:, cell] | ~self.field.system.populations[:, 0]
        for cycle in (cycle for cycle in near if (cycle.field.present == present).all()):
            found = converged(replace(cycle, params=own.params[:, 0]))
            if found and self._has_period(cell, found.cycle) and self._has_range(cell, found.cycle):
                yield found.cycle
        model, period = grid.model, self.outcome["period"][cell]
        if has_prelude(model):  # after it, the steady model is the same
            after = prelude_end(model, own.params) + period
            start = trajectory(model, own, grid.settings, after)[0]
            model, own = self.field.system.model, own._replace(initial=start)
        if sampled := cycle_from(model, own, grid.settings, self.field.on(present), period):
            yield sampled

    def _has_period(self, cell: int, cycle: Cycle) -> bool:
        return bool(abs(cycle.period / self.outcome["period"][cell] - 1) <= _SAME_PERIOD)

    def _has_range(self, cell: int, cycle: Cycle) -> bool:
        seen = np.array([self.outcome[name][:, cell] for name in ("state_min", "state_max")])
        miss = np.abs(np.array(cycle.extent[:2]) - seen) > _SAME_RANGE * np.abs(seen).max(axis=0)
        return not miss[:, cycle.field.present & ~self.field.system.tallies].any()

    def _starts_forcing(self, cell: int) -> np.ndarray:
        """The parameters that would force a cycle that is not: it would not stay a cycle."""
        model, params = self.field.system.model, self.cells.params[:, [cell]]
        if self.field.forced or not model.periods:
            return np.zeros(len(self.rows), bool)
        moved = (np.arange(len(params))[:, None] == self.rows) & (params == 0)
        return is_forced(model, params + moved)


def _of_extent(of: str, extent: Extent) -> np.ndarray:
    if of == "range":
        return np.asarray(extent.state_max - extent.state_min)
    return np.asarray(getattr(extent, f"state_{of}"))


def _check(question: Question, cells: Cells) -> None:
    grid, system, model = question.grid, question.system, question.grid.model
    if any(event.kind != "at" for event in model.events) or model.periods and has_prelude(model):
        what = "events" if model.events else "both forcing_period and inputs_end"
        raise InputError(
            f"{grid.place}: {model.name} has {what}, and derivatives of such a model's cycles are "
            "not supported. Compare cells of `sweeps run`."
        )
    if model.noise is not None and is_noisy(model, cells).any():
        raise InputError(
            f"{grid.place}: under noise there is no cycle. Use --set to make its levels 0."
        )
    check_nothing_follows(system, sorted({*question.rows, *system.swept}))
    check(model, cells, grid.settings)
