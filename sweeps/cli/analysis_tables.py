"""The analysis commands' results as readable tables."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweeps.cli.common import stdout

if TYPE_CHECKING:
    import xarray as xr

    from sweeps.analysis.continuation import Bifurcations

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


def print_bifurcations(found: "Bifurcations", cycles: bool) -> None:
    """Those of equilibria, then those of cycles, then the branches of cycles or special points."""
    at_rest = [entry for entry in found if "state_min" not in entry]
    moving = [entry for entry in found if "state_min" in entry]
    if not found:
        what = "an equilibrium or a cycle" if cycles else "an equilibrium"
        stdout.print(f"No bifurcation of {what} was found in this range.")
    elif "points" in found[0]:
        _print_curves(found)
        _print_special([point for curve in found for point in curve["special"]])
    else:
        _print_points(at_rest)
        _print_cycle_points(moving, bool(at_rest))
    _print_cycle_branches(found)


def _print_points(found: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            point["kind"],
            _number(point["value"], 10),
            *map(_number, point["state"].values()),
            _changes_stability([point["changes_stability"]], [point["undetermined"]]),
            _details(point),
        ]
        for point in _chief(found, (p["changes_stability"] for p in found), "change stability")
    ]
    if rows:
        head = ["kind", found[0]["parameter"], *found[0]["state"], "changes stability", ""]
        _print_table(head, rows)


def _details(point: Mapping[str, Any]) -> str:
    if "criticality" in point:
        return f"{point['criticality']}, {_pairs({key: point[key] for key in ('omega', 'l1')})}"
    return f"{point['invader']} invades {point['invades']}" if "invader" in point else ""


def _print_cycle_points(found: Sequence[Mapping[str, Any]], apart: bool) -> None:
    if not found:
        return
    if apart:
        stdout.print()
    rows = [
        [
            point["kind"],
            _number(point["value"], 6 if point["kind"] == "homoclinic" else 10),
            ("> " if point["kind"] == "homoclinic" else "") + _number(point["period"], 8),
            ", ".join(point["present"]) or "none",
            "yes" if point["changes_stability"] else "no",
            _roots(point["multipliers"]),
            _details(point),
        ]
        for point in _chief(found, (p["changes_stability"] for p in found), "change stability")
    ]
    head = ["of a cycle", found[0]["parameter"], "period", "present", "changes stability"]
    _print_table([*head, "multipliers", ""], rows)


def _print_cycle_branches(found: "Bifurcations") -> None:
    rows = [
        [
            f"{_number(branch.periods.min())} to {_number(branch.periods.max())}",
            _how_much(branch.stable),
            *(f"{_number(branch.values[i])}: {branch.ends[i]}" for i in (0, -1)),
        ]
        for branch in found.cycles
    ]
    if rows:
        stdout.print()
        _print_table(["cycles of period", "stable", "from", "to"], rows)


def _how_much(flags: Iterable[bool]) -> str:
    return "yes" if all(flags) else "in part" if any(flags) else "no"


def _changes_stability(flags: Sequence[bool], undetermined: Sequence[bool]) -> str:
    return "undetermined" if any(undetermined) and not any(flags) else _how_much(flags)


def _print_curves(found: Sequence[Mapping[str, Any]]) -> None:
    curves = _chief(found, (any(c["stable"]) for c in found), "change stability")
    rows = [
        [
            curve["kind"] + (f" ({curve['invader']} invades)" if "invader" in curve else ""),
            ", ".join(curve["present"]) or "none",
            *(_pairs({a: v[end] for a, v in curve["points"].items()}, 5) for end in (0, -1)),
            _changes_stability(curve["stable"], curve.get("undetermined", ())),
            _span(curve["period"]) if "state_min" in curve else "",
        ]
        for curve in curves
    ]
    period = "period" if any(row[-1] for row in rows) else ""
    _print_table(["curve", "present", "from", "to", "changes stability", period], rows)


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(_number(end(values), 4) for end in (min, max)))


def _print_special(points: Sequence[Mapping[str, Any]]) -> None:
    """Each once, though two curves meet in it."""
    rows = {
        (point["kind"], _pairs(point["at"], 5)): [
            point["kind"],
            *(_number(value, 10) for value in point["at"].values()),
            *map(_number, point["state"].values()),
        ]
        for point in points
    }
    if rows:
        stdout.print()
        _print_table(["codimension two", *points[0]["at"], *points[0]["state"]], rows.values())


def summarise_maps(maps: "xr.Dataset", folder: Path) -> dict[str, Any]:
    """What is printed of maps, which are themselves stored."""
    from sweeps.analysis.sensitivity.maps import store_path
    from sweeps.analysis.sensitivity.slopes import Gap
    from sweeps.plots.analysis.maps import typical_elasticity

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
    at_rest = found["of"] in ("equilibrium", "margin")
    what = f"equilibrium with {members}" if at_rest else f"{found['of']} of the cycle"
    stdout.print(f"The {what}, in {found['cells']:,} cells.")
    for reason, count in found["masked"].items():
        stdout.print(f"Masked, {reason.replace('_', ' ')}: {count:,}")
    rows = [[by, _number(size, 4)] for by, size in found["median_elasticity"].items() if size]
    if rows:
        _print_table(["parameter", "median size of elasticity"], rows)
    stdout.print(f"Maps: {found['store']}")
