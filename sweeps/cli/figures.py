"""`sweeps plot` and `sweeps simulate`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sweeps.cli import common, shares
from sweeps.cli.common import GridOption, JsonOption, ModelOption, SetOption, stderr, stdout
from sweeps.cli.placement import runs_on
from sweeps.labels import ADVICE, Label, Reason

if TYPE_CHECKING:
    import xarray as xr

_TABLE = ("state_min", "state_mean", "state_max", "state_std", "growth_rate", "winding")
_SERIES = ("trajectory", "paths", "quantiles", "crossed_zero")


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


ColumnOption = Annotated[
    str | None, _option("--column", "single|double", "Size the figure for a journal's column.")
]


@runs_on(lambda options: "cpu" if options["curves"] or options["orbit"] else None)
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    out: Annotated[
        Path | None, _option("--out", "FILE", "A .png, .svg or .pdf file. Default: a PNG in DIR.")
    ] = None,
    field: Annotated[
        str, _option("--field", "NAME", "A variable of the result, such as period or state_max.")
    ] = "regime",
    state: Annotated[
        str | None, _option("--state", "NAME", "One state, of a field with a value per state.")
    ] = None,
    axes: Annotated[
        str | None, _option("--axes", "X,Y", "One or two axes to draw. Default: the two longest.")
    ] = None,
    at: Annotated[
        list[str] | None,
        _option("--at", "NAME=VALUE", "Hold an axis at its nearest computed value. Repeatable."),
    ] = None,
    curves: Annotated[
        bool, typer.Option("--curves", help="Add the bifurcations of equilibria and cycles.")
    ] = False,
    orbit: Annotated[
        bool, typer.Option("--orbit", help="Draw the peaks of each state against the one axis.")
    ] = False,
    summary: Annotated[
        bool | None,
        typer.Option(
            help="Draw which axes decide the regime, and each regime's share along each. "
            "Default: in place of more than 12 maps.",
            show_default=False,
        ),
    ] = None,
    column: ColumnOption = None,
    model: Annotated[
        str | None,
        _option("--model", "FILE:NAME", "For --curves and --orbit, if the model's file has moved."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Draw a stored result: any field or slice, as PNG, SVG or PDF."""
    from sweeps.grid.catalog import resolve
    from sweeps.plots import borders, figure
    from sweeps.plots.page import Page
    from sweeps.plots.text import plain

    held = common.parse_set(at, "--at")
    words = ["regimes" if field == "regime" else field, state, axes, *(at or ())]
    words += ["curves" if curves else None, "orbit" if orbit else None]
    words += [{True: "summary", False: "sheet", None: None}[summary], column]
    name = re.sub(r"[^\w.=+-]+", "_", "_".join(filter(None, words)))
    file = out or (folder.parent if folder.suffix == ".zarr" else folder) / f"{name}.png"
    if curves or orbit:
        from sweeps.sweep import compile_cache

        compile_cache.enable()
    own = resolve(model, Path(), "--model").model if model else None
    page = Page(column=column)
    options = figure.Options(field, state, axes, held, curves, orbit, summary, own)
    _, border, caveats = figure.draw(folder, file, options, page)
    if as_json:
        found = {"figure": file, "caption": page.caption, "border": border, "notes": caveats}
        common.print_json(found)
        return
    for line in [*(map(plain, borders.sentences(border)) if border else ()), *caveats]:
        stdout.print(line)
    if column:
        stdout.print(f"For the caption: {page.caption}")
    stdout.print(f"Figure: {file}")


def simulate(
    grid: GridOption = None,
    model: ModelOption = None,
    set_: SetOption = None,
    until: Annotated[
        float | None,
        _option("--until", "TIME", "When to stop. Default: once the attractor has been shown."),
    ] = None,
    out: Annotated[
        Path | None,
        _option(
            "--out",
            "FILE",
            "A .png, .svg or .pdf figure, a .csv table, or a folder. "
            "Default: simulation.png in the grid's folder under results/; nothing with --json.",
        ),
    ] = None,
    axes: Annotated[
        str | None, _option("--axes", "X,Y,Z", "The states of the phase portrait.")
    ] = None,
    column: ColumnOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run one cell: time series, phase portrait and the verdict with its numbers."""
    resolved = common.read_options(grid, model, set_)
    if out is None and not as_json:
        out = common.default_out(resolved) / "simulation.png"
    elif out is not None and (out.is_dir() or not out.suffix):
        out = out / "simulation.png"
    if out is not None:
        from sweeps.plots.canvas import FORMATS, check_file
        from sweeps.plots.page import Page

        Page(column=column)  # refuses an unknown column before the run
        out = check_file(out, (*FORMATS, ".csv"))
    common.prepare(resolved)
    import sweeps

    run = sweeps.simulate(resolved, until=until)
    if swept := [axis.dim for axis in resolved.axes if len(axis.values) > 1]:
        stderr.print(f"Swept, so left at the model's defaults: {', '.join(swept)}. See --set.")
    if out is not None and out.suffix.lower() == ".csv":
        _write_table(run, out)
    elif out is not None:
        sweeps.plot(run, out, axes=axes, column=column)
    if as_json:
        common.print_json(_as_json(run))
    else:
        _print_numbers(run)
        stdout.print(f"Written: {out}")


def _write_table(run: "xr.Dataset", file: Path) -> None:
    """A row per time, or under noise per path and time, and a column per state."""
    values = run["paths"].transpose("path", ...) if "paths" in run else run["trajectory"]
    file.parent.mkdir(parents=True, exist_ok=True)
    values.to_series().unstack("state")[run["state"].values].to_csv(file)


def _as_json(run: "xr.Dataset") -> dict[str, Any]:
    import json

    def plain(values: "xr.DataArray") -> Any:
        if "state" in values.dims:
            return {name: values.sel(state=name).values for name in run["state"].values.tolist()}
        if "flag_values" in values.attrs:
            return (Reason if values.name == "reason" else Label)(int(values)).name.lower()
        return values.values

    spec = json.loads(run.attrs["grid"])
    found = {"model": run.attrs["model"], "params": spec["params"], "initial": spec["initial"]}
    found |= {str(name): plain(run[name]) for name in run if name not in _SERIES}
    found |= {"time": run["time"].values, "trajectory": plain(run["trajectory"])}
    if "paths" in run:
        levels = run["quantile"].values
        found["quantiles"] = {f"{q:g}": plain(run["quantiles"].sel(quantile=q)) for q in levels}
        found |= {"paths": run.sizes["path"], "crossed_zero": int(run["crossed_zero"].sum())}
    return found


def _print_numbers(run: "xr.Dataset") -> None:
    from rich.table import Table

    from sweeps.plots import palette
    from sweeps.plots.regimes import is_map

    states, reason = run["state"].values.tolist(), Reason(int(run["reason"]))
    [entry] = palette.regime_classes(run["attractor"].values, run["survives"].values)[1]
    stdout.print(f"{run.attrs['model']}: {entry.label(states)} ({palette.label_name(reason)})")
    if entry.attractor == Label.UNDECIDED and reason in ADVICE:
        stdout.print(f"Why: {ADVICE[reason]}.")
    if reason == Reason.STABILITY_UNDETERMINED:
        stdout.print(
            "This run approaches that equilibrium, at the rates below. The model has no slopes "
            "there, so other starts nearby may not."
        )
    for name, words, unit in (
        ("period", "Period", " iterates"),
        ("lyapunov", "Largest Lyapunov exponent", " per iterate"),
    ):
        if run[name].notnull():
            stdout.print(f"{words}: {float(run[name]):.6g}{unit * is_map(run)}")
    if "paths" in run:
        _print_shares(run)
    columns = {
        name.removeprefix("state_").replace("_", " "): run[name]
        for name in _TABLE
        if name in run and run[name].notnull().any()
    }
    if "paths" not in run:
        columns[f"at t = {float(run['time'][-1]):g}"] = run["trajectory"][-1]
    table = Table("state", *columns, box=None, pad_edge=False)
    for i, state in enumerate(states):
        table.add_row(state, *(f"{float(v[i]):.6g}".replace("nan", "") for v in columns.values()))
    stdout.print(table)


def _print_shares(run: "xr.Dataset") -> None:
    """Those of the paths that are drawn, and those of the verdict's own run."""
    crossed, end = int(run["crossed_zero"].sum()), float(run["time"][-1])
    stdout.print(f"Crossed zero: {crossed} of {run.sizes['path']} paths, by t = {end:g}")
    groups = shares.ShareGroups()
    groups.add(run)
    for name, (group,) in groups.listed().items():
        stdout.print(f"In the verdict's run, {shares.EVENTS[name]} {shares.in_words(group)}.")
