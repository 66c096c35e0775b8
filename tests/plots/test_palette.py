import itertools
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from sweeps.labels import Label
from sweeps.plots.colours.palette import COLOURS, SHADES, RegimeClass, regime_classes

# Full-severity simulations of Machado, Oliveira and Fernandes (2009), on linear RGB.
VISION = {
    "normal": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def lab(colour, vision):
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = TO_XYZ @ np.clip(np.dot(VISION[vision], linear), 0, 1) / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def closest(colours, vision):
    pairs = itertools.combinations(colours, 2)
    return min((np.linalg.norm(lab(a, vision) - lab(b, vision)), a, b) for a, b in pairs)


@pytest.mark.parametrize("vision", VISION)
def test_colours_stay_apart_for_colour_blind_readers(vision):
    assert closest(COLOURS.values(), vision)[0] > 15
    for shades in SHADES.values():
        assert closest(shades, vision)[0] > 7
    assert closest(SHADES[Label.EQUILIBRIUM] + SHADES[Label.LIMIT_CYCLE], vision)[0] > 7


def test_every_class_of_three_species_has_its_own_colour():
    sets = [s for s in itertools.product([True, False], repeat=3) if any(s)]
    colours = {RegimeClass(kind, s, 1).colour for kind in SHADES for s in sets}
    assert len(colours) == len(SHADES) * len(sets)


def test_losing_one_more_of_ten_species_changes_the_colour():
    for survives in itertools.product([True, False], repeat=10):
        before = RegimeClass(Label.EQUILIBRIUM, survives, 1).colour
        for i in np.flatnonzero(survives):
            fewer = survives[:i] + (False,) + survives[i + 1 :]
            assert RegimeClass(Label.EQUILIBRIUM, fewer, 1).colour != before


@pytest.mark.parametrize("states", [1, 3, 70])
def test_each_cell_is_put_in_its_own_class(states):
    rng = np.random.default_rng(0)
    attractor = rng.integers(-1, 7, (9, 11))
    survives = rng.random((9, 11, states)) < 0.8
    index, classes = regime_classes(attractor, survives)
    assert [c.cells for c in classes] == np.bincount(index.ravel()).tolist()
    assert len({(c.attractor, c.survives) for c in classes}) == len(classes)
    for cell in np.ndindex(9, 11):
        entry = classes[index[cell]]
        assert entry.survives == (tuple(survives[cell]) if attractor[cell] in SHADES else ())
        assert entry.attractor == attractor[cell] or entry.label(["x"] * states) == "all extinct"


def test_labels_name_the_shorter_list():
    names = list("abcdefgh")

    def label(pattern):
        return RegimeClass(Label.LIMIT_CYCLE, tuple(c == "1" for c in pattern), 1).label(names)

    assert label("11111111") == "limit cycle: all"
    assert label("11011110") == "limit cycle: all but c, h"
    assert label("01000010") == "limit cycle: b, g"
    assert label("00000000") == "all extinct"


def test_the_palette_needs_no_matplotlib():
    code = "import sys, sweeps.plots.colours.palette; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
