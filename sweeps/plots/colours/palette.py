"""The colours of regime maps, and the classes that their legends list.

The hue is the kind of attractor. The full colour means that every state survives, and each paler
shade stands for a set of lost populations. A cycle with several peaks has a colour of its own. A
colour depends on nothing else, so it means the same in every map. The kinds differ in lightness,
which colour-blind readers and grey printers both keep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from sweeps.labels import Label, Reason

INK = "#222222"  # of lines and dots

# The shades stand for: no state lost; the first, second or third lost; two of those; all three.
SHADES: dict[Label, tuple[str, ...]] = {
    Label.EQUILIBRIUM: (
        "#185ca2", "#4a7fd6", "#3ca6d3", "#95b6f7", "#8291b3", "#a5defb", "#ddeaf9", "#babed7",
    ),
    Label.LIMIT_CYCLE: (
        "#e07b00", "#d0995c", "#eaa711", "#eab67f", "#edd142", "#f2e095", "#fdecdc", "#d2c29e",
    ),
    Label.TORUS: (
        "#0d8a6a", "#34a38c", "#47c18c", "#79d4ce", "#a3c6b1", "#a5e7be", "#cdeadf", "#50807e",
    ),
    Label.CHAOS: (
        "#7e1248", "#a03060", "#c462a0", "#e07c93", "#c69ec0", "#f0b2ca", "#f4ddeb", "#946d7f",
    ),
    Label.STATIONARY: (
        "#0e4c1c", "#3d7330", "#5f8d29", "#80a756", "#9cd152", "#c0da9c", "#e3eac1", "#a4ba9c",
    ),
}  # fmt: skip

COLOURS: dict[Label, str] = {kind: shades[0] for kind, shades in SHADES.items()} | {
    Label.MISSING: "#ffffff",
    Label.UNDECIDED: "#c2c2c2",
    Label.DIVERGED: "#3c0c54",
    Label.EXTINCTION: "#000000",
}
"""One colour per label. In a regime map, that of `EXTINCTION` means that nothing survives."""

PEAK_COLOURS = {
    1: COLOURS[Label.LIMIT_CYCLE], 2: "#ffd92e", 3: "#f7ab8a", 4: "#d32f14", 5: "#fff0b8",
    9: "#a8906a",
}  # fmt: skip
"""A cycle's colour by its least number of peaks. Along a cascade, dark and light alternate."""

CATEGORY_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9",
    "#d55e00", "#332288", "#f0e442", "#882255", "#999933",
)  # fmt: skip
"""Colours for things that only need telling apart, such as states or basins."""

_PALE_SERIES = (
    "#99ddff", "#eedd88", "#44bb99", "#ffaabb", "#77aadd", "#ee8866", "#bbcc33", "#555555",
)  # fmt: skip

# The shade for a bit mask of lost states, modulo 7. No power of two is a multiple of 7, so losing
# one more state always changes the shade.
_SHADE_OF_REMAINDER = (7, 1, 2, 4, 3, 5, 6)
_BASIN_SHADES = (0, 5, 2)  # far enough apart to tell attractors of one kind from each other
_MAX_NAMES = 4  # in a legend entry; more are counted
_STATES_PER_PASS = 30  # so that a class number and a bit per state fit in 64 bits


@dataclass(frozen=True)
class RegimeClass:
    """One entry of a legend: a kind of attractor, who survives on it, and a cycle's peaks."""

    attractor: Label
    survives: tuple[bool, ...]  # empty where the label says nothing about survival
    cells: int
    peaks: int = 0  # a key of `PEAK_COLOURS`, or 0 where they are not told apart
    iterates: bool = False  # whether `peaks` is the period of a map's cycle

    @property
    def colour(self) -> str:
        if all(self.survives):
            return PEAK_COLOURS[self.peaks] if self.peaks else COLOURS[self.attractor]
        if not any(self.survives):
            return COLOURS[Label.EXTINCTION]
        lost = sum(1 << i for i, alive in enumerate(self.survives) if not alive)
        shade = SHADES[self.attractor][_SHADE_OF_REMAINDER[lost % 7]]
        return blend(shade, PEAK_COLOURS[self.peaks], 0.6) if self.peaks > 1 else shade

    def label(self, states: Sequence[str], show: Callable[[str], str] = str) -> str:
        """Name the class by its survivors, as in "limit cycle: x, y". `show` typesets a state."""
        if not self.survives:
            return label_name(self.attractor)
        if not any(self.survives):
            return "all extinct"
        count = f"{self.survives.count(True)} of {len(states)} survive"
        return f"{self._attractor_name()}: {self._list(states, show, alive=True) or count}"

    def legend(self, states: Sequence[str], show: Callable[[str], str] = str) -> str:
        """Name the class by the states that are lost, if any are, as in "chaos: z extinct"."""
        if all(self.survives):
            return self._attractor_name()
        if not any(self.survives):
            return "all extinct"
        count = f"{self.survives.count(False)} of {len(states)}"
        return f"{self._attractor_name()}: {self._list(states, show, alive=False) or count} extinct"

    def _list(self, states: Sequence[str], show: Callable[[str], str], alive: bool) -> str:
        """List the living or the lost states, or else their exceptions; "" if both are too many."""
        chosen = [s for s, survives in zip(states, self.survives, strict=True) if survives == alive]
        others = [state for state in states if state not in chosen]
        if len(chosen) <= _MAX_NAMES:
            return ", ".join(map(show, chosen))
        if len(others) <= _MAX_NAMES:
            return f"all but {', '.join(map(show, others))}" if others else "all"
        return ""

    def _attractor_name(self) -> str:
        if not self.peaks:
            return label_name(self.attractor)
        last = min((least - 1 for least in PEAK_COLOURS if least > self.peaks), default=None)
        if last is None:
            count = f"{self.peaks} or more"
        else:
            count = f"{self.peaks}–{last}" if last > self.peaks else str(self.peaks)
        noun = "peaks" if self.peaks > 1 else "peak"
        detail = f"period {count}" if self.iterates else f"{count} {noun}"
        return f"{label_name(self.attractor)}, {detail}"


def label_name(label: Label | Reason) -> str:
    return "not computed" if label.name == "MISSING" else label.name.lower().replace("_", " ")


def _rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour[1:])))


def blend(colour: str, other: str, share: float) -> str:
    """Move a colour this share of the way to another."""
    mixed = (1 - share) * _rgb(colour) + share * _rgb(other)
    return "#" + bytes(mixed.round().astype(int).tolist()).hex()


def lightness(colour: str) -> float:
    """Return the CIE lightness L* of an sRGB colour, from 0 to 100. A grey print keeps only it."""
    rgb = _rgb(colour) / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    luminance = float(linear @ [0.2126, 0.7152, 0.0722])
    return 116 * luminance ** (1 / 3) - 16 if luminance > 0.008856 else 903.3 * luminance


@cache
def reason_colour(reason: int) -> str:
    """Return the colour of a reason, which is fixed by its code and shared with no other.

    Once the listed colours run out, each code takes the one that is farthest from all before it.
    """
    chosen = (COLOURS[Label.MISSING], COLOURS[Label.UNDECIDED], *CATEGORY_COLOURS, *_PALE_SERIES)
    if reason + 1 < len(chosen):
        return chosen[reason + 1]
    taken = [_rgb(reason_colour(code)) for code in range(Reason.MISSING, reason)]
    candidates = np.array(list(product(range(25, 216, 38), repeat=3)))
    distance = np.linalg.norm(candidates[:, None] - taken, axis=-1).min(axis=1)
    return "#" + bytes(candidates[distance.argmax()].tolist()).hex()


def basin_colours(kinds: Sequence[Label]) -> list[str]:
    """Colour attractors in shades of their kinds' hues, unless too many are of one kind."""
    if max(map(kinds.count, kinds), default=0) > len(_BASIN_SHADES):
        return list(CATEGORY_COLOURS[: len(kinds)])
    return [SHADES[kind][_BASIN_SHADES[kinds[:i].count(kind)]] for i, kind in enumerate(kinds)]


def regime_classes(
    attractor: np.ndarray,
    survives: np.ndarray,
    peaks: np.ndarray | None = None,
    iterates: bool = False,
) -> tuple[np.ndarray, list[RegimeClass]]:
    """Sort cells into classes. Returns each cell's index, and the classes in legend order.

    `survives` has the shape of `attractor` and then one entry per state. `peaks`, which
    `regimes.peak_counts` gives, tells cycles apart if any has more than one; they are the periods
    of a map if `iterates`.
    """
    kinds = np.asarray(attractor).ravel().astype(np.int64)
    bounded = np.isin(kinds, list(SHADES))  # survival means nothing in the other cells
    alive = np.asarray(survives, bool).reshape(kinds.size, np.shape(survives)[-1])
    alive = alive & bounded[:, None]
    # A cell's kind, peaks and survivors become the digits of one integer, which `unique` numbers.
    key = np.where(bounded & ~alive.any(axis=1), int(Label.EXTINCTION), kinds)
    is_cycle, bands = key == Label.LIMIT_CYCLE, np.zeros(kinds.size, np.int64)
    if peaks is not None and (np.ravel(peaks)[is_cycle] > 1).any():
        starts = np.array(list(PEAK_COLOURS))
        bands = starts[np.digitize(np.maximum(np.ravel(peaks), 1), starts) - 1] * is_cycle
        key = key * (max(PEAK_COLOURS) + 1) + bands
    for start in range(0, alive.shape[1], _STATES_PER_PASS):
        for column in alive.T[start : start + _STATES_PER_PASS]:
            key = 2 * key + column
        _, first_cells, key, sizes = np.unique_all(key)
    classes = [
        RegimeClass(
            attractor=Label(kinds[i]),
            survives=tuple(alive[i].tolist()) if bounded[i] else (),
            cells=int(size),
            peaks=int(bands[i]),
            iterates=iterates,
        )
        for i, size in zip(first_cells, sizes, strict=True)
    ]
    order = sorted(range(len(classes)), key=lambda i: _legend_order(classes[i]))
    return np.argsort(order)[key].reshape(np.shape(attractor)), [classes[i] for i in order]


def _legend_order(entry: RegimeClass) -> tuple:
    """Sort classes with survivors first, by kind and then by their losses."""
    if not any(entry.survives):
        return (1, not entry.survives, -entry.attractor)
    lost = [not alive for alive in entry.survives]
    return (0, entry.attractor, sum(lost), lost, entry.peaks)
