"""Choosing the part of a result that one figure shows, and reading only that part."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sweeps.errors import InputError
from sweeps.grid.names import find, nearest
from sweeps.plots.regimes import is_map
from sweeps.plots.text import Labels, settings, symbol
from sweeps.store.describing import labels_in

MOST_CELLS_ALONG = 2048  # more than a printed panel can resolve
MOST_CELLS = MOST_CELLS_ALONG**2  # in all panels together
MOST_VALUES = 2**25  # of a variable that has one for each state
MOST_STATES = 12  # that get a panel each
FEW_STATES = 6  # are shown of more than that
MOST_FACETS_ALONE = 12  # values shown of the only further axis
MOST_FACETS_ALONG = 9  # rows or columns of panels

_ALWAYS = ("attractor", "survives", "inferred", "attractor_count", "attractor_id")
_DIAGRAM = ("state_min", "state_max", "state_mean", "state_std", "basin_mean", "period", "peaks")


@dataclass(frozen=True)
class View:
    """The cells of one figure, in memory, with every axis in increasing order."""

    data: xr.Dataset
    axes: tuple[str, ...]  # horizontal and vertical: two, one or none
    facets: tuple[str, ...]  # further dimensions, with a panel per value
    fixed: dict[str, float]  # axes held at one value
    states: list[str]  # the states to draw
    notes: list[str]  # what was left out

    @property
    def labels(self) -> Labels:
        return labels_in(self.data.attrs)

    @property
    def title(self) -> str:
        return ", ".join(filter(None, [self.data.attrs.get("model"), settings(self.fixed)]))


def choose_view(
    result: xr.Dataset,
    field: str,
    state: str | None = None,
    axes: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    also: Sequence[str] = (),
) -> View:
    """Slice, thin and load what is needed to draw `field`, and the variables `also`."""
    dims = [str(dim) for dim in result["attractor"].dims]
    picks, notes = slices(result, at or {})
    free = [dim for dim in dims if dim not in picks]
    shown = shown_axes(result, dims, free, axes)
    further = [dim for dim in free if dim not in shown]
    if len(shown) == 2 and "basin" in result[field].dims:
        further.append("basin")
    counts = _facet_counts({dim: result.sizes[dim] for dim in further}, len(shown) == 2)
    facets = tuple(dim for dim in further if counts[dim] > 1)
    cells = min(MOST_CELLS, MOST_VALUES // result.sizes["state"]) // math.prod(counts.values())
    along = min(MOST_CELLS_ALONG, math.isqrt(cells) if len(shown) == 2 else cells)
    counts |= {dim: min(result.sizes[dim], along) for dim in shown}
    for dim, count in counts.items():
        chosen = spread(result[dim].values, count)
        picks[dim] = chosen if dim in shown + facets else int(chosen[0])
        if count < result.sizes[dim]:
            notes.append(f"Showing {count:,} of the {result.sizes[dim]:,} values of {symbol(dim)}.")
    states = [str(name) for name in result["state"].values]
    if state is not None:
        states = [named(state, states, "state", "a state of this model")]
    data = read(result, _needed(result, field, len(shown), also), picks)
    per_state = "state" in result[field].dims
    if field == "winding" and state is None:
        states = [s for s in states if data[field].sel(state=s).notnull().any()] or states
    if shown and (per_state or len(shown) == 1):
        states = few_states(data, states, 1 if facets else MOST_STATES, notes)
    if "basin" in facets:
        data = data.isel(basin=slice(max(1, int(data["attractor_count"].max()))))
    fixed = {dim: float(data[dim]) for dim in dims if dim not in shown + facets}
    return View(data, shown, facets, fixed, states, notes)


def few_states(data: xr.Dataset, states: list[str], most: int, notes: list[str]) -> list[str]:
    """All the states, or if there are over `most` the first few that survive somewhere."""
    if len(states) <= most:
        return states
    alive = data["survives"].any([dim for dim in data["survives"].dims if dim != "state"])
    surviving = set(alive["state"].values[alive.values])
    shown = sorted(states, key=lambda state: state not in surviving)[: min(most, FEW_STATES)]
    notes.append(f"Showing {len(shown)} of the {len(states)} states; --state names another.")
    return [state for state in states if state in shown]


def _needed(result: xr.Dataset, field: str, axes: int, also: Sequence[str]) -> list[str]:
    if not axes:
        return [str(name) for name in result]
    counts = ["period" if is_map(result) else "peaks"] * (field == "regime")
    return [field, *_ALWAYS, *also, *(_DIAGRAM if axes == 1 else counts)]


def read(
    result: xr.Dataset, names: Sequence[str], picks: Mapping[str, int | np.ndarray]
) -> xr.Dataset:
    """Load those of these variables that the result has, at the picked indices."""
    data = result[[name for name in dict.fromkeys(names) if name in result]]
    return data.isel({dim: _indexer(pick) for dim, pick in picks.items()}).compute()


def _indexer(pick: int | np.ndarray) -> int | slice | np.ndarray:
    """Neighbouring cells as a slice, which a lazy result reads much faster."""
    if isinstance(pick, np.ndarray) and (np.diff(pick) == 1).all():
        return slice(pick[0], pick[-1] + 1)
    return pick


def named(name: str, known: Sequence[str], option: str, what: str) -> str:
    """The known name that an option's value stands for."""
    found = find(str(name).replace("initial.", "initial_"), known)
    if found is None:
        raise InputError(f'{option} names "{name}", which is not {what}. {nearest(name, known)}')
    return found


def listed(names: str | Sequence[str], known: Sequence[str], what: str, most: int) -> list[str]:
    """The different names in `axes`, which may be one string such as "A[0,1],k"."""
    given = re.split(r",(?![^\[]*])", names) if isinstance(names, str) else names
    found = [named(name, known, "axes", what) for name in given]
    if len(found) > most or len(set(found)) < len(found):
        raise InputError(f"axes is {', '.join(found)}. Give up to {most} different names.")
    return found


def slices(
    result: xr.Dataset, at: Mapping[str, float]
) -> tuple[dict[str, int | np.ndarray], list[str]]:
    """The index at which each sliced axis is held, and notes on values that were not computed."""
    dims = [str(dim) for dim in result["attractor"].dims]
    picks: dict[str, int | np.ndarray] = {}
    notes = []
    for name, value in at.items():
        dim = named(name, dims, "at", "an axis of this result")
        values = result[dim].values
        near = isinstance(value, int | float | np.number) and (
            values.min() <= value <= values.max() or np.isclose(values, value, 1e-3, 0).any()
        )
        if not near:
            raise InputError(
                f"at has {name} = {value}, which is outside the axis. "
                f"Give a number from {values.min():g} to {values.max():g}."
            )
        picks[dim] = int(np.abs(values - value).argmin())
        if not np.isclose(values[picks[dim]], value, 1e-3, 0):
            notes.append(f"This is the computed slice nearest to {settings({dim: value})}.")
    return picks, notes


def shown_axes(
    result: xr.Dataset, dims: Sequence[str], free: Sequence[str], asked: Sequence[str] | None
) -> tuple[str, ...]:
    """The axes asked for, or else the two longest, in the result's order."""
    if not asked:
        longest = sorted(free, key=lambda dim: -result.sizes[dim])[:2]
        return tuple(dim for dim in free if dim in longest and result.sizes[dim] > 1)
    shown = tuple(listed(asked, dims, "an axis of this result", 2))
    for dim in set(shown) - set(free):
        raise InputError(f'"{dim}" is in both axes and at. Leave it out of one.')
    return shown


def split_facets(counts: Mapping[str, int]) -> tuple[list[str], list[str]]:
    """Share the further axes between columns and rows, so that the sheet is nearly square."""
    sides: tuple[list[str], list[str]] = ([], [])
    for dim in sorted(counts, key=lambda dim: -counts[dim]):
        min(sides, key=lambda side: math.prod(counts[other] for other in side)).append(dim)
    return [d for d in counts if d in sides[0]], [d for d in counts if d in sides[1]]


def _facet_counts(sizes: Mapping[str, int], allowed: bool) -> dict[str, int]:
    """How many values of each further axis get panels."""
    counts = {dim: min(size, MOST_FACETS_ALONE) if allowed else 1 for dim, size in sizes.items()}
    while sum(count > 1 for count in counts.values()) > 1:
        sides = [math.prod(counts[dim] for dim in side) for side in split_facets(counts)]
        if max(sides) <= MOST_FACETS_ALONG:
            break
        counts[max(reversed(counts), key=counts.__getitem__)] -= 1
    return counts


def spread(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` values, from the least to the greatest."""
    order = np.argsort(values, kind="stable")
    return order[np.linspace(0, len(order) - 1, count).round().astype(int)]
