import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm, to_hex

from sweeps import InputError
from sweeps.labels import Label
from sweeps.plots.colours.colouring import colour_field
from sweeps.plots.colours.palette import COLOURS, RegimeClass
from sweeps.plots.figure import plot
from sweeps.plots.layout.text import symbol
from sweeps.plots.selection import choose_view

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
K = np.linspace(0, 3, 12)


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())


def colour_at(image, ax, x, y):
    column, row = ax.transData.transform((x, y))
    return to_hex(image[int(len(image) - row), int(column), :3] / 255)


def colour_of(cell):
    return RegimeClass(Label(int(cell.attractor)), tuple(cell.survives.values), 1).colour


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def caption(figure):
    return figure.get_supxlabel().replace("\n", " ")


def assert_cells_match(figure, ax, result, x, y):
    for text in list(ax.texts):
        text.remove()
    image = pixels(figure)
    for at_x in result[x].values:
        for at_y in result[y].values:
            assert colour_at(image, ax, at_x, at_y) == colour_of(result.sel({x: at_x, y: at_y}))


@pytest.mark.parametrize(
    "values, log, scale",
    [
        (np.linspace(0, 1, 9), (), "linear"),
        (np.linspace(1, 0, 9), (), "linear"),
        (np.geomspace(1e-6, 10, 9), ["s"], "log"),
        (-np.geomspace(1e-3, 10, 9), ["s"], "function"),
        ([2000, 0, 0.05, 0.2, 7, 1e-3], (), "function"),
        (np.linspace(1, 4, 15) ** 2, (), "linear"),
    ],
)
def test_every_cell_has_its_colour_at_its_coordinates(make, values, log, scale):
    result = make({"s": values, "k": K}, log=log)
    figure = plot(result)
    assert figure.axes[0].get_xscale() == scale
    assert_cells_match(figure, figure.axes[0], result, "s", "k")


def test_axes_can_be_turned_and_sliced(make):
    result = make({"k": K, "l": K, "tau": [0, 0.1, 0.5]})
    figure = plot(result, axes="l,k", at={"τ": 0.4})
    assert figure.get_suptitle() == r"toy, $\tau$ = 0.5"
    assert r"nearest to $\tau$ = 0.4" in caption(figure)
    assert_cells_match(figure, figure.axes[0], result.sel(tau=0.5), "l", "k")


def test_six_axes_get_a_headed_panel_per_combination(make):
    result = make({"s": [1, 2], "k": K, "l": K, "m1": [0, 0.5], "m2": [0], "tau": [0, 0.1, 0.2]})
    figure = plot(result)
    assert len(figure.axes) == 12 and "$m_{2}$ = 0" in figure.get_suptitle()
    assert [ax.get_title() for ax in figure.axes[:3]] == [rf"$\tau$ = {v}" for v in (0, 0.1, 0.2)]
    assert figure.axes[8].texts[-1].get_text() == "$s$ = 2\n$m_{1}$ = 0"
    assert_cells_match(figure, figure.axes[7], result.sel(s=2, m1=0, m2=0, tau=0.1), "k", "l")


def test_too_many_facets_are_thinned_and_the_figure_says_so(make):
    result = make({name: np.arange(5.0) for name in "abcdef"})
    chosen = choose_view(result, "regime")
    assert [chosen.data[dim].values.tolist() for dim in chosen.facets] == [[0, 2, 4]] * 4
    assert "Showing 3 of the 5 values of $f$." in chosen.notes


def test_the_legend_of_ten_species_stays_short_and_inside_the_figure(make):
    result = make({"k": np.arange(40), "l": np.arange(40)}, [f"N{i}" for i in range(10)])
    result.survives.values[...] = np.random.default_rng(0).random((40, 40, 10)) < 0.8
    figure = plot(result)
    assert len(legend(figure)) == 17 and legend(figure)[-1].startswith("and ")
    pixels(figure)
    box = figure.legends[0].get_window_extent()
    assert figure.axes[0].bbox.x1 < box.x0 and box.x1 <= figure.bbox.x1 and box.y0 >= 0


def test_missing_inferred_and_multistable_cells_are_hatched_exactly(make):
    result = make({"k": K, "l": K})
    result["attractor"][9:] = Label.MISSING
    result["inferred"] = (result.k < 1) & (result.l > 2)
    result["attractor_count"] = 1 + ((result.k > 1) & (result.k < 2) & (result.l < 1))
    figure = plot(result)
    for label, cells in {
        "not computed": result.attractor < 0,
        "inferred from neighbours": result.inferred,
        "several attractors": result.attractor_count > 1,
    }.items():
        assert label in legend(figure)
        paths = [p.get_path() for p in figure.axes[0].patches if p.get_label() == "_" + label]
        covered = [[any(p.contains_point((k, j)) for p in paths) for j in K] for k in K]
        assert np.array_equal(covered, cells)


@pytest.mark.parametrize("axes", [{}, {"k": K}, {"k": K, "l": K}])
@pytest.mark.parametrize("field", ["regime", "steps"])
def test_a_result_with_nothing_computed_says_so(make, axes, field):
    result = make(axes)
    result["attractor"].values[...] = Label.MISSING
    figure = plot(result, field=field)
    pixels(figure)
    assert "not computed" in (legend(figure) if axes else figure.axes[0].texts[0].get_text())


def test_basins_of_two_equilibria_differ(make):
    result = make({"initial_x": K, "initial_y": K}, ["x"])
    result["attractor"][:] = Label.EQUILIBRIUM
    result["attractor_id"] = ((result.initial_x > 1) & (result.initial_y >= 0)).astype(int)
    result["state_mean"][:] = (result.attractor_id * 2 - 1).values[..., None]
    figure = plot(result)
    image, ax = pixels(figure), figure.axes[0]
    assert colour_at(image, ax, 0.5, 1) != colour_at(image, ax, 2, 1)
    assert legend(figure) == ["equilibrium\n$x$ = −1", "equilibrium\n$x$ = 1"]
    assert ax.get_xlabel() == "$x$(0)"


def test_a_field_per_state_gets_a_panel_and_a_scale_per_state(make):
    result = make({"k": K, "l": K[:7]})
    result["state_max"].loc[{"state": "x"}] **= 12
    images = [ax.images[0] for ax in plot(result, field="state_max").axes[:3]]
    for image, state in zip(images, "xyz", strict=True):
        assert np.array_equal(image.get_array(), result.state_max.sel(state=state).T)
    assert [isinstance(image.norm, LogNorm) for image in images] == [True, False, False]
    assert len(plot(result, field="state_max", state="y").axes) == 2


@pytest.mark.parametrize("axes", [{}, {"k": K}, {"k": K, "l": K}])
def test_every_variable_can_be_drawn(make, axes):
    result = make(axes, ["x"])
    result["attractor_count"] = xr.full_like(result.attractor, 2)
    result["basin_kind"] = xr.concat([result.attractor] * 3, "basin")
    result["basin_mean"] = xr.concat([result.state_mean] * 3, "basin")
    titles = {plot(result, field=name).get_suptitle() for name in result}
    assert len(titles) == len(result)


def test_one_axis_gives_minimum_and_maximum_under_a_strip(make):
    result = make({"k": K, "l": [2]})
    figure = plot(result)
    strip, *panels = figure.axes
    assert colour_at(pixels(figure), strip, 0, 0.5) == COLOURS[Label.LIMIT_CYCLE]
    for ax, state in zip(panels, "xyz", strict=True):
        one = result.sel(state=state, l=2)
        expected = {
            *zip(K, one.state_min.values, strict=True),
            *zip(K, one.state_max.values, strict=True),
        }
        assert set(map(tuple, ax.lines[0].get_xydata())) == expected


@pytest.mark.parametrize("axes", [{}, {"k": [1], "l": [2]}])
def test_one_cell_gives_its_verdict(make, axes):
    figure = plot(make(axes))
    assert figure.axes[0].texts[0].get_text() == "limit cycle: $x$, $y$, $z$ (period 3)"
    assert figure.axes[1].tables[0][1, 2].get_text().get_text() == "3"


def test_a_huge_lazy_result_is_thinned_before_it_is_read(tmp_path, monkeypatch):
    import zarr

    side, root = 20_000, zarr.open_group(tmp_path)
    for name, dims, fill in (("attractor", ["k", "l"], 1), ("survives", ["k", "l", "state"], True)):
        shape, chunks = (side, side, 1)[: len(dims)], (2000, 2000, 1)[: len(dims)]
        dtype = np.int8 if name == "attractor" else bool
        root.create_array(
            name, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, dimension_names=dims
        )
    result = xr.open_zarr(tmp_path, chunks=None, consolidated=False)
    result = result.assign_coords(k=np.arange(side), l=np.arange(side), state=["x"])
    result["regime"] = result["attractor"]
    monkeypatch.setattr("sweeps.plots.selection.MAX_CELLS_PER_AXIS", 200)
    tracemalloc.start()
    figure = plot(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < side**2 / 10
    assert "Showing 200 of the 20,000 values of $k$." in caption(figure)
    assert figure.axes[0].get_xlim()[1] >= side - 1


@pytest.mark.parametrize("kind, start", [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")])
def test_formats_are_small_and_repeatable(make, tmp_path, kind, start):
    result = make({"k": np.geomspace(1, 99, 200), "l": np.arange(200)}, log=["k"])
    files = [tmp_path / "new" / f"{name}.{kind}" for name in "ab"]
    for file in files:
        plot(result, file)
    content = files[0].read_bytes()
    assert content.startswith(start) and len(content) < 300_000
    assert content == files[1].read_bytes()


def test_no_pyplot_state_is_kept(make):
    plot(make({"k": K}))
    assert (
        "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"field": "perod"}, 'Did you mean "period"'),
        ({"field": "state_max", "state": "w"}, "Choose from: x, y, z"),
        ({"at": {"kk": 1}}, 'Did you mean "k"'),
        ({"at": {"k": 7}}, "from 0 to 3"),
        ({"at": {"k": float("nan")}}, "from 0 to 3"),
        ({"axes": "k,k"}, "different names"),
        ({"axes": "k", "at": {"k": 0}}, "both axes and at"),
        ({"orbit": True}, "needs one axis"),
        ({"curves": True}, "lost its grid"),
        ({"file": "map.docx"}, ".png or .svg or .pdf"),
        ({"file": f"{__file__}/map.png"}, "not a folder"),
    ],
)
def test_bad_input_names_the_fix(make, options, message):
    with pytest.raises(InputError, match=message):
        plot(make({"k": K, "l": K}), **options)


@pytest.mark.parametrize(
    "name, shown",
    [
        ("tau", r"$\tau$"),
        ("τ", r"$\tau$"),
        ("lambda3", r"$\lambda_{3}$"),
        ("lambda_", r"$\lambda$"),
        ("K_prey", "$K_{prey}$"),
        ("initial_P1", "$P_{1}$(0)"),
        ("birth_rate", "birth_rate"),
    ],
)
def test_names_become_symbols(name, shown):
    assert symbol(name) == shown


def test_one_outlier_does_not_flatten_a_colour_bar():
    periods = np.linspace(3, 4, 4000)
    periods[0] = 50
    data = xr.Dataset({"period": ("k", periods), "attractor": ("k", np.full(4000, 2))})
    painted = colour_field(data, "period")
    assert painted.norm.vmax == pytest.approx(4, abs=0.01) and painted.extend == "both"
    assert colour_field(data.isel(k=slice(1, None)), "period").extend == "neither"
