"""Which axes decide the regime."""

import itertools

import numpy as np
import pytest

from sweeps.labels import Label
from sweeps.plots.figure import plot
from sweeps.plots.sweep.many_axes import influence, sample
from tests.plots.test_figure import K, legend, pixels


def test_influence_is_the_share_of_pairs_along_an_axis_that_differ(make):
    result = make({"a": K[:5], "b": K[:4], "c": K[:3]}, ["x"])
    kinds = np.random.default_rng(0).integers(-1, 3, (5, 4, 3))
    kinds[:] = kinds[..., :1]
    result["attractor"].values[...] = kinds
    chances = influence(sample(result, {}))
    for axis, dim in enumerate("abc"):
        lines = np.moveaxis(kinds, axis, -1).reshape(-1, kinds.shape[axis])
        pairs = [a != b for line in lines for a, b in itertools.combinations(line[line > 0], 2)]
        assert chances[dim] == pytest.approx(np.mean(pairs))
    assert list(chances)[-1] == "c" and chances["c"] == 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_too_many_maps_give_way_to_the_summary(make):
    result = make({"k": K, "l": K, "s": [1, 2, 4, 8], "m": [0, 1, 2, 3]}, ["x"])
    result["attractor"][:] = Label.EQUILIBRIUM
    result["attractor"].loc[{"s": 8, "k": K[:6]}] = Label.CHAOS
    figure = plot(result)
    pixels(figure)
    slice_, bars, *shares = figure.axes
    assert "$s$ = 8" in slice_.get_title().replace("\xa0", " ")
    assert [label.get_text() for label in bars.get_yticklabels()][:2] == ["$s$", "$k$"]
    chaotic = (shares[0].collections[0].get_array() == 1).mean(axis=0)
    np.testing.assert_allclose(chaotic, [0, 0, 0, 0.5])
    assert legend(figure) == ["equilibrium", "chaos"]
    assert not figure.legends[0].get_window_extent().overlaps(shares[-1].get_tightbbox())
    assert len(plot(result, summary=False).axes) == 16
