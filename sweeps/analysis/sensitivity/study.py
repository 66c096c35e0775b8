"""`sensitivity`: the one entry point, which checks the question and picks the study."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.analysis.grids import open_grid
from sweeps.analysis.sensitivity import point
from sweeps.analysis.sensitivity.question import OF_CYCLES, Question
from sweeps.errors import InputError, suggest
from sweeps.grid import Axis, Grid, GridLike
from sweeps.grid.names import find, nearest
from sweeps.grid.ranges import fix_hint, swept_axes
from sweeps.model import Model
from sweeps.model.entries import spread
from sweeps.steady.system import system_of, with_conserved_totals, with_weight_slopes

QUANTITIES = ("equilibrium", "margin", *OF_CYCLES, "bifurcation")
_AT_REST = ("equilibrium", "margin")


def sensitivity(
    grid: GridLike,
    out: str | Path | None = None,
    *,
    set: Mapping[str, float] | None = None,
    of: str = "equilibrium",
    by: str | Sequence[str] | None = None,
    present: str | Sequence[str] | None = None,
    sobol: bool = False,
    samples: int = 1024,
    overwrite: bool = False,
    cycles: bool = False,
) -> Any:
    """Derivatives and elasticities by the parameters: a dict at a point, a Dataset over axes.

    Args:
        grid: What `sweeps.run` takes.
        out: The folder in which to store maps as Zarr. With None, nothing is written.
        set: Fixes parameters, swept ones too.
        of: "equilibrium", its stability "margin", a cycle's "period", each state's "range",
            "mean", "min" or "max" over a cycle, or the location of each "bifurcation" along the
            grid's one axis.
        by: The parameters; by default all.
        present: The populations that the equilibrium has; by default those that start positive.
        sobol: In place of maps, a dict of global indices over the axes' ranges.
        samples: For `sobol`, the base sample size: a power of two.
        overwrite: Replace the maps of another grid in `out`.
        cycles: For "bifurcation", those of cycles too.

    Raises:
        AnalysisError: If there is nothing to differentiate, or it is singular.
    """
    if of not in QUANTITIES:
        raise InputError(f'--of is "{of}". {suggest(str(of), QUANTITIES)}')
    if cycles and of != "bifurcation":
        raise InputError(f"--cycles goes with --of bifurcation, and --of is {of}. Leave it out.")
    task = f"sensitivity --of {of}" + " without --cycles" * (of == "bifurcation")
    resolved = open_grid(grid, set, task, forced=cycles or of in OF_CYCLES)
    model, axes = resolved.model, swept_axes(resolved)
    _check_shape(resolved, axes, of, sobol)
    if present is not None and of not in _AT_REST:
        raise InputError(f"--present chooses an equilibrium, and --of is {of}. Leave one out.")
    if by is not None and sobol:
        raise InputError("--sobol varies the grid's axes, so it takes no --by. Leave one out.")
    free = [name for name in model.params if of != "bifurcation" or name != axes[0].name]
    names = (
        free
        if by is None
        else _listed(model, by, free, "--by", f"a free parameter of {model.name}")
    )
    if not names:
        raise InputError(
            f"{resolved.place}: there is no parameter to differentiate by. "
            "Name one in the model's params, and in --by if that is given."
        )
    face = None
    if present is not None:
        chosen = _listed(
            model, present, list(model.states), "--present", f"a state of {model.name}"
        )
        face = np.isin(list(model.states), chosen)
    system = with_weight_slopes(with_conserved_totals(system_of(resolved, names), axes))
    question = Question(resolved, axes, system, of, names, face)
    if sobol:
        from sweeps.analysis.sensitivity.sobol import indices

        return indices(question, samples)
    if of == "bifurcation":
        return point.of_bifurcations(question, cycles)
    if axes:
        from sweeps.analysis.sensitivity.maps import maps

        return maps(question, out, overwrite)
    if of in OF_CYCLES:
        from sweeps.analysis.sensitivity.cycle import at_point

        return at_point(question)
    return point.of_equilibrium(question)


def _check_shape(grid: Grid, axes: Sequence[Axis], of: str, sobol: bool) -> None:
    if sobol and of not in _AT_REST:
        raise InputError(f"--sobol takes --of equilibrium or margin, not {of}.")
    if not axes and (sobol or of == "bifurcation"):
        raise InputError(
            f"{grid.place}: {'--sobol' if sobol else '--of bifurcation'} needs an axis with a "
            "range. In a grid file, write name = { start = 0, stop = 1, num = 64 } under [grid]."
        )
    if of == "bifurcation" and len(axes) > 1:
        raise InputError(
            f"{grid.place}: --of {of} takes one axis, and this grid sweeps "
            f"{', '.join(axis.name for axis in axes)}. Add {fix_hint(axes[1:])}."
        )


def _listed(
    model: Model, given: str | Sequence[str], known: Sequence[str], option: str, what: str
) -> list[str]:
    """The different known names in a list or a string with commas. An array is its entries."""
    found, free = [], set(known)
    names = re.split(r",(?![^[]*\])", given) if isinstance(given, str) else map(str, given)
    for name in filter(str.strip, names):
        whole = [array] if (array := find(name, model.shapes)) else []
        matches = [entry for entry in spread(whole, model.shapes) if entry in free]
        if not (matches := matches or list(filter(None, [find(name, known)]))):
            raise InputError(
                f'{option} names "{name}", which is not {what}. {nearest(name, known)}'
            )
        found += matches
    return list(dict.fromkeys(found))
