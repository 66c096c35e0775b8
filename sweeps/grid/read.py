"""Check a grid against its model and resolve every name and number."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.errors import InputError, refuse_traced, suggest
from sweeps.formats.text import read_bytes
from sweeps.grid import catalog, fitting, names, options
from sweeps.grid.axes import AxisSpec, axis_spec, build_axes, flatten
from sweeps.grid.names import Target
from sweeps.grid.resolved import Grid
from sweeps.grid.text import parse_toml
from sweeps.grid.values import number, shown, table
from sweeps.model import Model
from sweeps.model.definition import NamedNoise, times
from sweeps.model.entries import entries
from sweeps.paths import user_path

TABLES = ("grid", "params", "initial", "solver", "noise", "starts", "labels")
TOP_KEYS = ("model", "refine", *options.DECLARED_KEYS, *TABLES)

GridLike = str | Path | Mapping[str, Any] | Model | Grid
"""A grid file, a dict of the same shape, or a model in any form that the key `model` takes."""


def read_grid(grid: GridLike, *, set: Mapping[str, float] | None = None) -> Grid:
    """Check a grid and resolve it. A model stands for the one cell at its defaults.

    `set` overrides parameters (`k`) and initial values (`initial.x`). An axis that it names is
    fixed at that value and dropped.
    """
    refuse_traced(set, "set")
    if isinstance(grid, Grid):
        if not set:
            return grid
        found = catalog.Found(grid.original or grid.model, grid.spec["model"], grid.source_hash)
        again = _resolve({**grid.spec, "model": found}, grid.place, Path(), set)
        again = replace(again, refine=grid.refine)
        if not fitting.are_alike(again.model, grid.model):
            return again
        return replace(again, model=grid.model, trace_hash=grid.trace_hash, doubt=grid.doubt)
    if isinstance(grid, Mapping):
        refuse_traced(grid, "grid")
        return _resolve(grid, "grid", Path(), set)
    if isinstance(grid, Model):
        return _resolve({"model": grid}, grid.name, Path(), set)
    if callable(grid):
        raise InputError("The model is a plain function. Put @model(states=...) above it.")
    if not isinstance(grid, str | os.PathLike):
        raise InputError(
            f"The grid is {type(grid).__name__}. Give a model, the path of a grid file, "
            'or a dict such as {"model": "fear", "grid": {"k": [0, 1]}}.'
        )
    if catalog.names_model(text := os.fsdecode(grid)):
        return _resolve({"model": text}, text, Path(), set)
    path = user_path(grid, "grid file")
    given = parse_toml(read_bytes(path, "grid file"), str(path))
    return _resolve(given, str(path), path.parent, set)


def up_to(grid: Grid, until: float | None) -> Grid:
    """The grid for a run that stops at a time: inputs that never end need last no longer."""
    if not grid.unending or until is None:
        return grid
    found = catalog.Found(grid.original or grid.model, grid.spec["model"], grid.source_hash)
    return _resolve({**grid.spec, "model": found, "inputs_end": until}, grid.place, Path(), None)


def _resolve(
    given: Mapping[str, Any], place: str, folder: Path, overrides: Mapping[str, float] | None
) -> Grid:
    _check_layout(given, place)
    original, reference, source_hash = catalog.resolve(given["model"], folder, place)
    model = fitting.with_followers(original)
    _check_declared_on_top(given, model, place)
    swept = _entries(given.get("grid"), f"{place}: [grid]", model, names.either, axis_spec)
    fixed: dict[Target, float] = {}
    whole: dict[
        Target, float
    ] = {}  # an array's entries, which an axis or a line of its own overrides
    for key, target_of in (("params", names.parameter), ("initial", names.state)):
        at = f"{place}: [{key}]"
        single, arrays = _without_arrays(table(given.get(key), at), at, model)
        fixed |= _entries(single, at, model, target_of, _fixed)
        whole |= _entries(arrays, at, model, target_of, _fixed)
    for both in (target for target in swept if target in fixed):
        raise InputError(
            f'{place}: "{both}" is both swept in [grid] and fixed in [{_table_of(both)}]. '
            "Remove one of them."
        )
    single, arrays = _without_arrays(dict(flatten(table(overrides, "--set"))), "--set", model)
    chosen = _entries(arrays, "--set", model, names.either, number)
    chosen |= _entries(single, "--set", model, names.either, number)
    fixed = whole | fixed
    swept = {target: spec for target, spec in swept.items() if target not in chosen}
    values = fixed | chosen
    declared = options.read_declared(given, model, place)
    turns = declared.get("angles", model.angles)
    axes = build_axes(swept, f"{place}: [grid]", ["winding"] * bool(turns))
    starts = options.read_starts(given.get("starts"), model, f"{place}: [starts]")
    labels = {**model.labels, **options.read_labels(given.get("labels"), model, place)}
    ranges = {target.name: (value, value) for target, value in values.items()}
    ranges |= {axis.name: (axis.values.min(), axis.values.max()) for axis in axes}
    for name, (low, high) in starts.box.items() if starts else ():
        own = values.get(Target(name, True), model.states[name])
        ranges[name] = min(low, own), max(high, own)
    model, declared = fitting.fit(original, ranges, declared, place)
    grid = Grid(
        model=model,
        axes=axes,
        params={name: values.get(Target(name), v) for name, v in model.params.items()},
        initial={name: values.get(Target(name, True), v) for name, v in model.states.items()},
        settings=options.read_settings(given, place),
        starts=starts,
        refine=options.read_refine(given.get("refine"), place),
        labels={key: text for key, text in labels.items() if key in fitting.names_of(model)},
        place=place,
        source_hash=source_hash,
        derived={name: own for name, own in model.derived.items() if name not in ranges},
        original=original if fitting.is_pliable(original) else None,
        unending=fitting.unending(model, declared),
    )
    grid = fitting.with_derived_values(grid)
    origins = {target: f"{place}: [{_table_of(target)}]" for target in fixed}
    _check_signs(grid, origins | dict.fromkeys(chosen, "--set"))
    _check_starts(grid)
    return replace(grid, spec=_spec(grid, reference, swept) | declared)


def _table_of(target: Target) -> str:
    return "initial" if target.initial else "params"


def _check_layout(given: Mapping[str, Any], place: str) -> None:
    homes = dict.fromkeys(options.SOLVER_KEYS, "solver") | dict.fromkeys(
        options.NOISE_KEYS, "noise"
    )
    for key, value in given.items():
        if key in TOP_KEYS:
            continue
        fix = suggest(str(key), TOP_KEYS)
        if key in homes:
            fix = f"It belongs in [{homes[key]}]."
        elif not fix.startswith("Did"):
            fix = f"An axis belongs in [grid] and a fixed value in [params]. {fix}"
        name = f"table [{key}]" if isinstance(value, Mapping) else f'key "{key}"'
        raise InputError(f"{place} has an unknown {name}. {fix}")
    for section, own in given.items():
        if not isinstance(own, Mapping):
            continue
        if isinstance(own.get("refine"), bool) or isinstance(own.get("model"), str):
            key = "model" if "model" in own else "refine"
            raise InputError(f'{place}: "{key}" is inside [{section}]. Move it above every table.')
    if "model" not in given:
        raise InputError(
            f'{place} names no model. Start it with a line such as model = "my_models.py:name"; '
            "`sweeps models` lists the built-ins."
        )


def _check_declared_on_top(given: Mapping[str, Any], model: Model, place: str) -> None:
    """TOML puts a key that is added at the end of a file into its last table."""
    for section in (section for section in TABLES if isinstance(given.get(section), Mapping)):
        for key in options.DECLARED_KEYS:
            if key in given[section] and key not in fitting.names_of(model):
                raise InputError(
                    f'{place}: "{key}" is inside [{section}]. Move it above every table.'
                )


def _entries(
    given: Any,
    place: str,
    model: Model,
    target_of: Callable[[Model, str, str], Target],
    read: Callable[[Any, str], Any],
) -> dict[Target, Any]:
    """One table, with its keys matched to the model's names and its values read."""
    found = {}
    for key, value in flatten(table(given, place)):
        target = target_of(model, key, place)
        if target in found:
            raise InputError(f'{place} gives "{target}" twice, once as "{key}". Keep one.')
        found[target] = read(value, f"{place} {key}")
    return found


def _without_arrays(
    given: Mapping[str, Any], place: str, model: Model
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A table's single values, and the entries of its whole arrays. One number fills an array."""
    single, filled = {}, dict[str, Any]()
    for key, value in given.items():
        prefix = "initial." * key.startswith("initial.")
        if not (name := names.find(key.removeprefix(prefix), model.shapes)):
            single[key] = value
            continue
        shape, array = model.shapes[name], np.array(value, object)
        if array.ndim and array.shape != shape:
            raise InputError(
                f"{place} {key} is {shown(value)}, but {name} has the shape {shape}. "
                "Give all its entries, or one number for all."
            )
        filled |= zip(
            entries(prefix + name, shape), np.broadcast_to(array, shape).flat, strict=True
        )
    return single, filled


def _fixed(value: Any, place: str) -> float:
    if isinstance(value, list | tuple | range | Mapping) or getattr(value, "ndim", 0) > 0:
        raise InputError(f"{place} is {shown(value)}. Give one number, or sweep it in [grid].")
    return number(value, place)


def _lowest_values(grid: Grid, origins: Mapping[Target, str]) -> Iterable[tuple[str, str, float]]:
    """For every parameter and state: its name, how to point at its lowest value, and that value."""
    axes = {axis.name: axis for axis in grid.axes}
    for name, value in {**grid.params, **grid.initial}.items():
        target = Target(name, name in grid.initial)
        if name in axes:
            yield name, f"{grid.place}: [grid] {target} reaches", axes[name].values.min()
        elif target in origins:
            yield name, f"{origins[target]} {name} is", value
        else:
            yield name, f"{grid.model.name}: the default of {name} is", value
        if grid.starts and name in grid.starts.box:
            yield name, f"{grid.place}: [starts] {name} reaches", grid.starts.box[name][0]


def _check_signs(grid: Grid, origins: Mapping[Target, str]) -> None:
    model = grid.model
    levels = model.noise.levels if isinstance(model.noise, NamedNoise) else ()
    periods, moments = model.periods, [time for _, time, _ in times(model)]
    for name, where, value in _lowest_values(grid, origins):
        if name in periods and value <= 0:
            whose = "a forcing period" if name == model.forcing_period else "an event's period"
            rule = f"{whose} must be above 0. Give a positive period"
        elif value >= 0:
            continue
        elif name in moments:
            rule = "a run starts at t = 0. Give a time of 0 or more"
        elif name in model.delays:
            rule = "a delay cannot be negative. Give 0 or more"
        elif name in levels:
            rule = "a noise level cannot be negative. Give 0 or more"
        elif name in model.states and name not in model.signed + model.angles:
            fix = (
                f'add "{name}" to signed'
                if grid.original
                else f'declare signed=("{name}",) in the model'
            )
            rule = f"a population cannot be negative. Give 0 or more, or {fix}"
        else:
            continue
        raise InputError(f"{where} {value:g}, but {rule}.")


def _check_starts(grid: Grid) -> None:
    for axis in grid.axes:
        if grid.starts and axis.name in grid.starts.box:
            raise InputError(
                f'{grid.place}: "initial.{axis.name}" is both swept in [grid] and searched in '
                "[starts]. Remove one of them."
            )


def _spec(grid: Grid, reference: str, swept: Mapping[Target, AxisSpec]) -> dict[str, Any]:
    """The grid in a file's shape with every default filled in, so that equal grids read alike."""
    apart = {*(target.name for target in swept), *grid.derived}
    settings = {key: value for key, value in vars(grid.settings).items() if value is not None}
    spec: dict[str, Any] = {"model": reference, "refine": True} if grid.refine else {}
    spec |= {
        "model": reference,
        "grid": {str(target): axis for target, axis in swept.items()},
        "params": {name: value for name, value in grid.params.items() if name not in apart},
        "initial": {name: value for name, value in grid.initial.items() if name not in apart},
        "solver": {key: settings[key] for key in options.SOLVER_KEYS if key in settings},
    }
    if grid.model.noise is not None:
        spec["noise"] = {key: settings[key] for key in options.NOISE_KEYS}
    if grid.starts:
        box = {name: list(ends) for name, ends in grid.starts.box.items()}
        spec["starts"] = {"count": grid.starts.count, **box}
    if own := dict(grid.labels.items() - grid.model.labels.items()):
        spec["labels"] = dict(sorted(own.items()))
    return spec
