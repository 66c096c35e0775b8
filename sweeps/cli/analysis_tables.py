"""The analysis commands' results as readable tables."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweeps.cli.common import stdout

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 40  # with more, only what is stable or changes stability is listed
_MOST_ROOTS = 4


def _number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _pairs(values: Mapping[str, float | None], digits: int = 6) -> str:
    return ", ".join(f"{name} = {_number(value, digits)}" for name, value in values.items())


def _print_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns that are never cut short, whatever the terminal's width."""
    lines = [head, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        stdout.print("  ".join(map(str.ljust, line, widths)).rstrip())


def _chief(entries: Sequence[Any], flags: Iterable[bool], what: str) -> list[Any]:
    """The flagged entries if there are too many to read, and else all."""
    chief = [entry for entry, flag in zip(entries, flags, strict=True) if flag]
    if len(entries) <= _MOST_ROWS or not chief:
        return list(entries)
    stdout.print(f"Of {len(entries)} found, these {what}; --json lists all.")
    return chief


def print_equilibria(found: Sequence[Mapping[str, Any]]) -> None:
    if not found:
        return stdout.print("No equilibrium was found.")
    resist = (all((rate or 0) <= 0 for rate in e["invasion_rates"].values()) for e in found)
    rows = [
        [
            *map(_number, entry["state"].values()),
            entry["stability"] + ("" if entry["isolated"] else ", not isolated"),
            _roots(entry["eigenvalues"]),
            _pairs(entry["invasion_rates"], 4),
        ]
        for entry in _chief(found, resist, "cannot be invaded")
    ]
    _print_table([*found[0]["state"], "stability", "rightmost eigenvalues", "invasion rates"], rows)
    for noise in (entry["mean_square"] for entry in found if "mean_square" in entry):
        verdict = "stable" if noise["stable"] else "unstable"
        stdout.print(
            f"Under noise, coexistence is mean-square {verdict}: "
            f"the second moments grow at the rate {_number(noise['abscissa'])}."
        )


def _roots(roots: Sequence[Sequence[float]]) -> str:
    words = [f"{re:.4g}" + (f" +/- {im:.4g}i" if im else "") for re, im in roots if im >= 0]
    return ", ".join(words[:_MOST_ROOTS] + ["..."] * (len(words) > _MOST_ROOTS))


def print_bifurcations(found: Sequence[Mapping[str, Any]]) -> None:
    if not found:
        return stdout.print("No bifurcation of an equilibrium was found in this range.")
    if "points" in found[0]:
        return _print_curves(found)
    rows = [
        [
            point["kind"],
            _number(point["value"], 10),
            *map(_number, point["state"].values()),
            "yes" if point["changes_stability"] else "no",
            _details(point),
        ]
        for point in _chief(found, (p["changes_stability"] for p in found), "change stability")
    ]
    _print_table(["kind", found[0]["parameter"], *found[0]["state"], "changes stability", ""], rows)


def _details(point: Mapping[str, Any]) -> str:
    if point["kind"] == "hopf":
        return f"{point['criticality']}, {_pairs({key: point[key] for key in ('omega', 'l1')})}"
    return f"{point['invader']} invades {point['invades']}" if "invader" in point else ""


def _print_curves(found: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            curve["kind"] + (f" ({curve['invader']} invades)" if "invader" in curve else ""),
            ", ".join(curve["present"]) or "none",
            *(_pairs({a: v[end] for a, v in curve["points"].items()}, 5) for end in (0, -1)),
            "yes" if all(curve["stable"]) else "in part" if any(curve["stable"]) else "no",
        ]
        for curve in _chief(found, (any(c["stable"]) for c in found), "change stability")
    ]
    _print_table(["curve", "present", "from", "to", "changes stability"], rows)


def summarise_maps(maps: "xr.Dataset", folder: Path) -> dict[str, Any]:
    """What is printed of maps, which are themselves stored."""
    from sweeps.analysis.sensitivity.slopes import Gap
    from sweeps.plots.analysis.maps import typical_elasticity
    from sweeps.studies.maps import store_path

    sizes = zip(maps["parameter"].values.tolist(), typical_elasticity(maps).tolist(), strict=True)
    counts = {gap.name.lower(): int((maps["reason"] == gap).sum()) for gap in Gap}
    return {
        **{key: maps.attrs[key] for key in ("model", "of")},
        "present": list(filter(None, maps.attrs["present"].split(", "))),
        "store": str(store_path(folder, maps.attrs["of"])),
        "cells": maps["reason"].size,
        "masked": {name: count for name, count in counts.items() if count and name != "none"},
        "median_elasticity": dict(sorted(sizes, key=lambda pair: -pair[1])),
        "notes": list(filter(None, [maps.attrs["notes"]])),
    }


def print_sensitivity(found: Mapping[str, Any]) -> None:
    if "store" in found:
        _print_maps(found)
    elif "sobol" in found:
        _print_sobol(found["sobol"])
    elif "points" in found:
        points = [point for point in found["points"] if point["derivative"]]
        for point in _chief(points, (p["changes_stability"] for p in points), "change stability"):
            place = _pairs({point["parameter"]: point["value"]}, 10)
            stdout.print(f"{point['kind']} at {place}, with {_pairs(point['state'])}")
            _print_ranked(point, found["params"])
            stdout.print()
    else:
        if "period" in found:
            stdout.print(f"Period: {_number(found['period'], 10)}")
        else:
            verdict = "stable" if found["stable"] else "not stable"
            stdout.print(f"Equilibrium: {_pairs(found['state'])}")
            stdout.print(f"Stability margin: {_number(found['margin'])} ({verdict})")
        _print_ranked(found, found["params"])


def _print_ranked(entry: Mapping[str, Any], params: Mapping[str, float]) -> None:
    """A row per parameter, by falling elasticity."""
    slopes, relative = entry["derivative"], entry["elasticity"]

    def size(by: str) -> list[float]:
        return [max(abs(own[by] or 0) for own in table.values()) for table in (relative, slopes)]

    names = sorted(next(iter(slopes.values())), key=size, reverse=True)
    rows = [
        [
            by,
            _number(params[by]),
            *(_number(own[by], 4) for own in relative.values()),
            *(_number(own[by]) for own in slopes.values()),
        ]
        for by in names
        if any(size(by))
    ]
    heads = [f"elasticity of {name}" for name in slopes] + [f"d {name}/dp" for name in slopes]
    if rows:
        _print_table(["p", "value", *heads], rows)
    if idle := [by for by in names if not any(size(by))]:
        stdout.print(f"No effect: {', '.join(idle)}.")


def _print_sobol(indices: Mapping[str, Any]) -> None:
    rows = []
    for quantity, totals in indices["total"].items():
        own = {key: table[quantity] for key, table in indices.items()}
        for by in sorted((by for by in totals if totals[by] is not None), key=totals.get)[::-1]:
            shares = (
                f"{own[k][by]:z.3f} +/- {own[k + '_error'][by]:.3f}" for k in ("first", "total")
            )
            local = (_number(own[k][by], 3) for k in ("derivative_bound", "mean_elasticity"))
            rows.append([quantity, by, *shares, *local])
    _print_table(["of", "by", "first order", "total", "derivative bound", "mean elasticity"], rows)


def _print_maps(found: Mapping[str, Any]) -> None:
    members = ", ".join(found["present"]) or "no population"
    stdout.print(f"The equilibrium with {members}, in {found['cells']:,} cells.")
    for reason, count in found["masked"].items():
        stdout.print(f"Masked, {reason.replace('_', ' ')}: {count:,}")
    rows = [[by, _number(size, 4)] for by, size in found["median_elasticity"].items() if size]
    if rows:
        _print_table(["parameter", "median size of elasticity"], rows)
    stdout.print(f"Maps: {found['store']}")
