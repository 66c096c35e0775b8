"""From a field of a result to colours and a legend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import cast

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, TwoSlopeNorm, to_hex
from matplotlib.patches import Patch

from sweeps.labels import Label, Reason
from sweeps.plots import palette
from sweeps.plots.regimes import classes_of, is_map
from sweeps.plots.text import number, symbol, titled
from sweeps.store.describing import labels_in

NO_VALUE = "#e4e4e4"
MOST_CLASSES = 16  # in a legend; the rest, which are the smallest, share a line
ALIKE = 9  # in lightness, of 100: colours that are closer are hard to tell apart in a grey print
_MANY_STATES = 12
_LOSS_BANDS = 5
_LOG_RANGE = 300  # a positive field that spans this ratio gets a logarithmic colour bar
_OUTLYING = 1e-3  # the share of cells at each end that may not take up half of a colour bar
_COUNTS = ("peaks", "attractor_count")


@dataclass(frozen=True)
class Painting:
    """Values, NaN where there is none, and how to colour them."""

    values: xr.DataArray
    colours: Colormap
    norm: Normalize
    legend: Sequence[Patch] = ()  # empty for a continuous field, which has a colour bar
    heading: str | None = None
    keys: Sequence[str] = ()  # per category, a letter to write in its region
    extend: str = "neither"  # the ends of the colour bar that values lie beyond


def swatch(colour: str, label: str) -> Patch:
    """A legend entry."""
    return Patch(facecolor=colour, edgecolor="#666666", linewidth=0.4, label=label)


def paint(data: xr.Dataset, field: str, state: str | None = None) -> Painting:
    """Colour one field, for one state if it has a value per state."""
    if field == "regime":
        return paint_regimes(data)
    values = data[field].sel(state=state) if "state" in data[field].dims else data[field]
    computed = data["attractor"] != Label.MISSING
    if "flag_values" in values.attrs:
        return _labels(values.where(computed & (values >= 0)), field)
    if values.dtype == bool:
        known = data["attractor"].isin(list(palette.SHADES)) if "survives" in field else computed
        colours = [palette.SERIES[1], palette.SERIES[0]]
        return _categories(values.where(known), colours, ["no", "yes"])
    values = numbers_of(data, values)
    finite = values.values[np.isfinite(values.values)]
    counted = field in _COUNTS or (field == "period" and is_map(data))
    if counted and finite.size and finite.max() < MOST_CLASSES:
        counts = np.arange(int(finite.max()) + 1)
        present = np.unique(finite.round())
        ranks = np.searchsorted(present, counts) / max(len(present) - 1, 1)
        shades = matplotlib.colormaps["viridis"](ranks)
        return _categories(values.round(), [to_hex(c) for c in shades], [str(n) for n in counts])
    return _continuous(values, finite)


def numbers_of(data: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """The values as floats, with NaN in cells that were not computed."""
    known = (data["attractor"] != Label.MISSING) & np.isfinite(values)
    if "inferred" in data and values.name != "attractor_count":
        known &= ~data["inferred"]
    return values.astype(float).where(known)


def paint_regimes(data: xr.Dataset, peaks: bool = True) -> Painting:
    """Colour cells by their attractor, who survives on it and, if asked, a cycle's peaks."""
    index, classes = classes_of(data, peaks)
    states, labels = [str(name) for name in data["state"].values], labels_in(data.attrs)
    if len(states) > _MANY_STATES and len(classes) > MOST_CLASSES // 2:
        return _paint_losses(data["attractor"].copy(data=index), classes, len(states))

    def name(entry: palette.RegimeClass) -> str:
        worded = entry.legend(states, lambda state: titled(state, labels))
        return worded if entry.survives.count(False) == 1 else entry.legend(states, symbol)

    present = [entry for entry in classes if entry.attractor != Label.MISSING]
    by_size = sorted(present, key=lambda entry: (any(entry.survives), -entry.cells))
    listed = [entry for entry in present if entry in by_size[:MOST_CLASSES]]
    keys = dict(zip(listed, _keys([entry.colour for entry in listed]), strict=True))
    legend = [swatch(entry.colour, f"{keys[entry]}  {name(entry)}".strip()) for entry in listed]
    if rest := by_size[MOST_CLASSES:]:
        share = sum(entry.cells for entry in rest) / index.size
        legend.append(
            Patch(visible=False, label=f"and {len(rest)} smaller, in {share:.1%} of cells")
        )
    return Painting(
        data["attractor"].copy(data=index),
        *_listed([entry.colour for entry in classes]),
        legend,
        keys=[keys.get(entry, "") for entry in classes] if any(keys.values()) else (),
    )


def _keys(colours: Sequence[str]) -> list[str]:
    """A letter for each colour if a grey print would confuse any two, and otherwise none."""
    gaps = np.diff(sorted(map(palette.lightness, colours)))
    letters = ascii_uppercase if (gaps < ALIKE).any() else ""
    return [letters[i : i + 1] for i in range(len(colours))]


def _paint_losses(
    index: xr.DataArray, classes: Sequence[palette.RegimeClass], states: int
) -> Painting:
    """In a large community, colour by how many are lost: which ones, no legend could hold."""
    lost = np.array([entry.survives.count(False) for entry in classes])
    some = lost[(lost > 0) & (lost < states)]
    low, high = (some.min(), some.max()) if some.size else (1, 1)
    starts = np.unique(np.linspace(low, high + 1, _LOSS_BANDS + 1).round().astype(int))
    looks: dict[tuple[int, int], tuple[str, str]] = {}
    own = []
    for entry, count in zip(classes, lost, strict=True):
        band = int(np.searchsorted(starts, count, "right"))
        colour, text = palette.COLOURS[entry.attractor], palette.label_name(entry.attractor)
        own.append((int(entry.attractor) if count < states else len(Label), band))
        if count == states:
            colour, text = entry.colour, "all extinct"
        elif count:
            first, last = starts[band - 1], starts[band] - 1
            colour = palette.blend(colour, "#ffffff", 0.88 * band / (len(starts) - 1))
            text += f": {first}{f'–{last}' * int(last > first)} of {states} extinct"
        looks[own[-1]] = colour, text
    order = sorted(looks)
    groups = index.copy(data=np.array([order.index(key) for key in own])[index.values])
    colours, texts = zip(*(looks[key] for key in order), strict=True)
    keys = _keys(colours)
    legend = [
        swatch(colour, f"{key}  {text}".strip())
        for colour, key, text, (kind, _) in zip(colours, keys, texts, order, strict=True)
        if kind != Label.MISSING
    ]
    keys = [key * (kind != Label.MISSING) for key, (kind, _) in zip(keys, order, strict=True)]
    return Painting(groups, *_listed(colours), legend, keys=keys if any(keys) else ())


def paint_basins(
    data: xr.Dataset, descriptions: dict[int, str], own: Sequence[str] = ()
) -> Painting:
    """Colour cells by `attractor_id`. Attractors beyond the described ones share a colour."""
    ids = data["attractor_id"]
    index = xr.where(ids >= 0, len(descriptions), len(descriptions) + 1)
    index = index.where(data["attractor"] != Label.DIVERGED, len(descriptions) + 2)
    for position, attractor_id in enumerate(descriptions):
        index = index.where(ids != attractor_id, position)
    others = ["#555555", palette.COLOURS[Label.UNDECIDED], palette.COLOURS[Label.DIVERGED]]
    colours = [*(own or palette.SERIES[: len(descriptions)]), *others]
    labels = [*descriptions.values(), "other attractors", "undecided", "diverged"]
    painting = _categories(index.where(data["attractor"] != Label.MISSING), colours, labels)
    return replace(painting, heading="basin of")


def _listed(colours: Sequence[str]) -> tuple[Colormap, Normalize]:
    listed = ListedColormap(list(colours)).with_extremes(bad=NO_VALUE)
    return listed, Normalize(-0.5, len(colours) - 0.5)


def _categories(index: xr.DataArray, colours: Sequence[str], labels: Sequence[str]) -> Painting:
    present = np.unique(index.values[np.isfinite(index.values)]).astype(int)
    return Painting(index, *_listed(colours), [swatch(colours[i], labels[i]) for i in present])


def _labels(values: xr.DataArray, field: str) -> Painting:
    """Colour by code. Codes have gaps, and a later release may have stored ones unknown here."""
    names = {int(k): palette.label_name(k) for k in (Reason if field == "reason" else Label)}
    own = {} if field == "reason" else {int(k): palette.COLOURS[k] for k in Label}
    codes = range(int(values.fillna(0).max()) + 1)
    colours = [own.get(code) or palette.reason_colour(code) for code in codes]
    return _categories(values, colours, [names.get(code, f"code {code}") for code in codes])


def _continuous(values: xr.DataArray, finite: np.ndarray) -> Painting:
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    name, norm = "viridis", Normalize(low, high)
    if low < 0 < high and values.name in ("lyapunov", "growth_rate"):
        name, norm = "RdBu_r", TwoSlopeNorm(0, low, high)
    elif low > 0 and high > _LOG_RANGE * low:
        norm = LogNorm(low, high)
    elif np.isclose(low, high, rtol=1e-9, atol=0):  # or rounding errors would fill the colour bar
        return _categories(values * 0, [palette.SERIES[0]], [number(low)])
    elif finite.size:
        most = np.quantile(finite, [_OUTLYING, 1 - _OUTLYING], method="nearest")
        if not np.isclose(most[0], most[1], rtol=1e-6, atol=0) and np.ptp(most) < (high - low) / 2:
            norm = Normalize(*most)
    colours = matplotlib.colormaps[name].with_extremes(bad=NO_VALUE)
    beyond = int(low < cast(float, norm.vmin)) + 2 * int(high > cast(float, norm.vmax))
    return Painting(values, colours, norm, extend=("neither", "min", "max", "both")[beyond])
