"""Sensitivities over a grid, as a Dataset, and its place on disk."""

import json
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweeps.analysis.equilibria import choice
from sweeps.analysis.sensitivity.question import OF_CYCLES, Question
from sweeps.analysis.sensitivity.slopes import Gap, elasticity, slopes
from sweeps.errors import InputError
from sweeps.paths import user_path
from sweeps.steady.pools import for_cells
from sweeps.store import entries, schema

_MAX_VALUES = 2**27  # cells times quantities times parameters, held in memory
_MAX_CYCLES = 2**16  # cells, each of which takes a collocation of its own
_OWN_NAMES = ("derivative", "elasticity", "parameter")
_IDENTITY = ("of", "grid", "source_hash", "asked")
_REASON = {
    "long_name": "why the cell has no derivative",
    "flag_values": [int(gap) for gap in Gap],
    "flag_meanings": " ".join(gap.name.lower() for gap in Gap),
}


def store_path(out: str | Path, of: str) -> Path:
    """Where the maps of this quantity are kept."""
    stem = "sensitivity" if of == "equilibrium" else f"sensitivity_{of}"
    return user_path(user_path(out, "output folder") / f"{stem}.zarr", "result")


def maps(question: Question, out: str | Path | None, overwrite: bool) -> xr.Dataset:
    """The derivatives in every cell of the grid, stored in `out` if that is given."""
    _check_size(question)
    asked = None if question.present is None else question.system.names(question.present)
    attributes = schema.attributes(question.grid, "cpu") | {"of": question.of, "complete": 1}
    attributes["asked"] = json.dumps({"by": list(question.by), "present": asked})
    path = None if out is None else store_path(out, question.of)
    if path is not None:
        _check_place(path, attributes, overwrite)
    result = _compute(question)
    result.attrs = attributes | result.attrs
    if path is not None:
        _write(result, path)
    return result


def _compute(question: Question) -> xr.Dataset:
    grid, swept = question.grid, [axis.values for axis in question.axes]
    layout = np.arange(grid.size).reshape(list(map(len, swept)))[np.ix_(*map(np.argsort, swept))]
    found = (_of_cycles if question.of in OF_CYCLES else _of_equilibria)(question, layout)
    axes = tuple(axis.dim for axis in grid.axes)
    coordinates: dict = schema.coordinates(grid) | {"parameter": (np.array(question.by), {})}

    def variable(values: np.ndarray, inner: tuple[str, ...], meaning: str) -> xr.Variable:
        shape = [len(coordinates[dim][0]) for dim in axes + inner]
        return xr.Variable(axes + inner, values.T.reshape(shape), {"long_name": meaning})

    inner = ("parameter",) if question.quantities == [question.of] else ("state", "parameter")
    return xr.Dataset(
        {
            **{name: variable(*own) for name, own in found.values.items()},
            "derivative": variable(found.derivative, inner, f"derivative of the {question.of}"),
            "elasticity": variable(found.elasticity, inner, f"elasticity of the {question.of}"),
            "reason": (axes, found.gap.reshape(grid.shape), _REASON),
        },
        {dim: (dim, *coordinate) for dim, coordinate in coordinates.items()},
        {"present": ", ".join(found.present), "notes": " ".join(question.notes(found.notes))},
    )


class _Found(NamedTuple):
    """Arrays with the cells last."""

    values: dict[str, tuple[np.ndarray, tuple[str, ...], str]]  # each with its dims and meaning
    derivative: np.ndarray
    elasticity: np.ndarray
    gap: np.ndarray
    present: list[str]
    notes: list[str]


def _of_equilibria(question: Question, layout: np.ndarray) -> _Found:
    system, swept = for_cells(question.system, layout.size), [a.values for a in question.axes]
    values = np.stack(np.meshgrid(*swept, indexing="ij", copy=False)).reshape(len(swept), -1)
    states, face, notes = choice.in_cells(system, values, layout, question.present)
    found = slopes(system, states, values, question.rows, question.of)
    if system.tallied or system.model.angles:
        states = np.where(system.tallies[:, None], np.nan, system.wrapped(states))
    own = {
        "equilibrium": (states, ("state",), "the states at the equilibrium"),
        "margin": (found.margin, (), "minus the real part of the rightmost root"),
    }
    return _Found(own, found.derivative, found.elasticity, found.gap, system.names(face), notes)


def _of_cycles(question: Question, layout: np.ndarray) -> _Found:
    from sweeps.analysis.sensitivity.cycle import in_cells

    cells = question.grid.cells(np.arange(layout.size))
    found = in_cells(question, cells, layout)
    own: dict = {question.of: (found.value, ("state",), f"the {question.of} over the cycle")}
    own["period"] = found.period, (), "the least period of the cycle"
    relative = elasticity(found.value, found.derivative, cells.params[question.rows])
    return _Found(own, found.derivative, relative, found.gap, [], [])


def _check_size(question: Question) -> None:
    grid = question.grid
    of_cycle = question.of in OF_CYCLES
    taken = *_OWN_NAMES, *(("period", question.of) if of_cycle else ("equilibrium", "margin"))
    for axis in (axis for axis in grid.axes if axis.dim in taken):
        raise InputError(
            f'{grid.place} sweeps "{axis.dim}", a name that the maps use for something else. '
            f'Rename the parameter in the model, for instance to "{axis.dim}_".'
        )
    per_cell = len(question.quantities) * len(question.by) + len(grid.params) + len(grid.initial)
    if of_cycle and grid.size > _MAX_CYCLES:
        raise InputError(
            f"{grid.place} has {grid.size:,} cells, and the maps of a cycle can have "
            f"{_MAX_CYCLES:,}. Lower num, or fix an axis with --set."
        )
    if grid.size > (most := _MAX_VALUES // per_cell):
        raise InputError(
            f"{grid.place} has {grid.size:,} cells, and these maps can hold {most:,}. Lower num, "
            "fix an axis with --set, name fewer parameters with --by, or use --sobol."
        )


def _check_place(path: Path, attributes: dict, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, and spare whatever else is there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{path.parent}: {error.strerror}. Name another folder with --out."
        ) from None
    if not path.exists():
        return
    try:
        stored = json.loads((path / "zarr.json").read_bytes())["attributes"]
        same = [stored[key] == attributes[key] for key in _IDENTITY]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} does not hold sensitivity maps, so it is never replaced. Move it away, or "
            "choose another folder with --out."
        ) from None
    if not (all(same) or overwrite):
        raise InputError(
            f"{path} holds the maps of another grid, model, --by or --present. Choose another "
            "folder with --out, or replace them with --overwrite."
        )


def _write(result: xr.Dataset, path: Path) -> None:
    """Write beside the old maps, which stay until the new are whole."""
    path = path.resolve()
    names = {dim: result[dim].astype(object) for dim in ("state", "parameter")}
    beside = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            entries.for_storing(result.assign_coords(names)).to_zarr(beside / "new", zarr_format=3)
        if path.exists():
            path.rename(beside / "old")
        (beside / "new").rename(path)
    finally:
        shutil.rmtree(beside, ignore_errors=True)
