"""The colours of regime maps, and the classes that their legends list.

The hue is the kind of attractor. The full colour means that every state survives, and each paler
shade stands for a set of lost populations. A colour depends on nothing else, so it means the same
in every map. Shades differ in lightness, which colour-blind readers and grey printers both keep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from sweeps.labels import Label, Reason

# Nobody lost; the first, second or third state lost; two of those; all three (of more).
SHADES: dict[Label, tuple[str, ...]] = {
    Label.EQUILIBRIUM: (
        "#185ca2", "#4a7fd6", "#3ca6d3", "#95b6f7", "#8291b3", "#a5defb", "#ddeaf9", "#babed7",
    ),
    Label.LIMIT_CYCLE: (
        "#e07b00", "#d0995c", "#eaa711", "#eab67f", "#edd142", "#f2e095", "#fdecdc", "#d2c29e",
    ),
    Label.TORUS: (
        "#0e4c1c", "#3d7330", "#5f8d29", "#80a756", "#9cd152", "#c0da9c", "#e3eac1", "#a4ba9c",
    ),
    Label.CHAOS: (
        "#7e1248", "#a03060", "#c462a0", "#e07c93", "#c69ec0", "#f0b2ca", "#f4ddeb", "#946d7f",
    ),
    Label.STATIONARY: (
        "#0d8a6a", "#34a38c", "#47c18c", "#79d4ce", "#a3c6b1", "#a5e7be", "#cdeadf", "#50807e",
    ),
}  # fmt: skip

COLOURS: dict[Label, str] = {kind: shades[0] for kind, shades in SHADES.items()} | {
    Label.MISSING: "#ffffff",
    Label.UNDECIDED: "#a6a6a6",
    Label.DIVERGED: "#7e5504",
    Label.EXTINCTION: "#1c1c1c",
}
"""One colour per label. In a regime map, that of `EXTINCTION` means that nothing survives."""

SERIES = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9",
    "#d55e00", "#332288", "#f0e442", "#882255", "#999933",
)  # fmt: skip
"""For things that only need telling apart, such as states or basins."""

_PALE_SERIES = (
    "#99ddff", "#eedd88", "#44bb99", "#ffaabb", "#77aadd", "#ee8866", "#bbcc33", "#555555",
)  # fmt: skip

_SHADE_OF_REMAINDER = (7, 1, 2, 4, 3, 5, 6)
_SHADES_APART = (0, 5, 2)
_MOST_NAMES = 4  # in a legend entry, before "all but" is tried
_STATES_PER_PASS = 30  # so that a class number and a bit per state fit in 64 bits


@dataclass(frozen=True)
class RegimeClass:
    """One entry of a legend: a kind of attractor and who survives on it."""

    attractor: Label
    survives: tuple[bool, ...]  # empty where the label says nothing about survival
    cells: int

    @property
    def colour(self) -> str:
        """Its colour as "#rrggbb". Losing one more state always changes the shade."""
        if all(self.survives):
            return COLOURS[self.attractor]
        if not any(self.survives):
            return COLOURS[Label.EXTINCTION]
        lost = sum(1 << i for i, alive in enumerate(self.survives) if not alive)
        return SHADES[self.attractor][_SHADE_OF_REMAINDER[lost % 7]]

    def label(self, states: Sequence[str], show: Callable[[str], str] = str) -> str:
        """Its text, such as "limit cycle: x, y". `show` typesets a state's name."""
        if not self.survives:
            return label_name(self.attractor)
        if not any(self.survives):
            return "all extinct"
        alive = [show(s) for s, flag in zip(states, self.survives, strict=True) if flag]
        lost = [show(s) for s, flag in zip(states, self.survives, strict=True) if not flag]
        who = ", ".join(alive)
        if len(alive) > _MOST_NAMES and len(lost) < len(alive):
            who = f"all but {', '.join(lost)}" if lost else "all"
        return f"{label_name(self.attractor)}: {who}"


def label_name(label: Label | Reason) -> str:
    """A label or a reason in words."""
    return "not computed" if label.name == "MISSING" else label.name.lower().replace("_", " ")


@cache
def reason_colour(reason: int) -> str:
    """The colour of a reason, fixed by its code and shared with no other.

    Past the chosen colours, each code takes the one that is farthest from all before it.
    """
    chosen = (COLOURS[Label.MISSING], COLOURS[Label.UNDECIDED], *SERIES, *_PALE_SERIES)
    if reason + 1 < len(chosen):
        return chosen[reason + 1]
    taken = [list(bytes.fromhex(reason_colour(code)[1:])) for code in range(Reason.MISSING, reason)]
    free = np.array(list(product(range(25, 216, 38), repeat=3)))
    distance = np.linalg.norm(free[:, None] - taken, axis=-1).min(axis=1)
    return "#" + bytes(free[distance.argmax()].tolist()).hex()


def basin_colours(kinds: Sequence[Label]) -> list[str]:
    """A colour for each attractor: a shade of its kind's hue, unless there are too many alike."""
    if max(map(kinds.count, kinds), default=0) > len(_SHADES_APART):
        return list(SERIES[: len(kinds)])
    return [SHADES[kind][_SHADES_APART[kinds[:i].count(kind)]] for i, kind in enumerate(kinds)]


def regime_classes(
    attractor: np.ndarray, survives: np.ndarray
) -> tuple[np.ndarray, list[RegimeClass]]:
    """Sort cells into classes: each cell's index into the list, and the list in legend order.

    `survives` has the shape of `attractor` and then one entry per state.
    """
    kinds = np.asarray(attractor).ravel().astype(np.int64)
    judged = np.isin(kinds, list(SHADES))
    alive = np.asarray(survives, bool).reshape(kinds.size, np.shape(survives)[-1])
    alive = alive & judged[:, None]
    index = np.where(judged & ~alive.any(axis=1), int(Label.EXTINCTION), kinds)
    for start in range(0, alive.shape[1], _STATES_PER_PASS):
        for column in alive.T[start : start + _STATES_PER_PASS]:
            index = 2 * index + column
        _, first, index, counts = np.unique(index, True, True, True)
    classes = [
        RegimeClass(Label(kinds[i]), tuple(alive[i].tolist()) if judged[i] else (), int(count))
        for i, count in zip(first, counts, strict=True)
    ]
    order = sorted(range(len(classes)), key=lambda i: _legend_order(classes[i]))
    return np.argsort(order)[index].reshape(np.shape(attractor)), [classes[i] for i in order]


def _legend_order(entry: RegimeClass) -> tuple:
    if not any(entry.survives):
        return (1, not entry.survives, -entry.attractor)
    return (0, entry.attractor, -sum(entry.survives), [not alive for alive in entry.survives])
