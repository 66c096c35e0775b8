import jax
import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps import AnalysisError, InputError, model
from sweeps.analysis.sensitivity.derivatives import MaskReason, of_margin, of_states
from sweeps.grid import read_grid
from sweeps.steady.building import system_of
from sweeps.steady.chunks import trace_chunk
from sweeps.steady.newton_runs import Runs, converge
from tests.analysis import examples
from tests.analysis.examples import span


@pytest.mark.parametrize("of", ["equilibrium", "margin"])
def test_cells_equal_points_and_are_masked_beyond_coexistence(of):
    grid = {"model": "two_predators", "grid": {"k": span(0, 12, 49), "l": [0.5, 2, 0.1, 1, 3, 4]}}
    maps = sweeps.sensitivity(grid, of=of)
    beyond = maps["k"] > 9.9456564
    assert (maps["reason"] == xr.where(beyond, MaskReason.NOT_FOUND, MaskReason.NONE)).all()
    assert (maps["derivative"].isnull() == beyond).all()
    for values in ({"k": 2.5, "l": 0.5}, {"k": 9.75, "l": 4}):
        point, cell = sweeps.sensitivity(grid, of=of, set=values), maps.sel(values)
        for name in ("derivative", "elasticity"):
            expected = [list(row.values()) for row in point[name].values()]
            np.testing.assert_allclose(cell[name], np.squeeze(expected), rtol=1e-8, atol=1e-12)
        assert cell["margin"] == pytest.approx(point["margin"])


def test_a_window_narrower_than_the_searched_cells_is_found():
    maps = sweeps.sensitivity({"model": "refuge", "grid": {"m1": span(0.0001, 0.9991, 1000)}})
    window = (maps["m1"] > 0.6) & (maps["m1"] < 0.6057138)
    assert ((maps["reason"] == MaskReason.NONE) == window).all()


def test_the_nearest_stable_branch_is_followed_to_its_fold():
    axes = {"a": span(-1, 1, 60), "b": span(-0.5, 1.5, 30)}
    maps = sweeps.sensitivity({"model": examples.cubic, "grid": axes, "initial": {"x": 5}})
    x, a, b = xr.broadcast(maps["equilibrium"].sel(state="x"), maps["a"], maps["b"])
    roots = (np.roots([-1, 0, *cell]) for cell in zip(b.values.flat, a.values.flat, strict=True))
    np.testing.assert_allclose(x.values.ravel(), [r[r.imag == 0].real.max() for r in roots])
    np.testing.assert_allclose(maps["derivative"].sel(state="x", parameter="a"), 1 / (3 * x**2 - b))


def test_a_singular_cell_is_masked_as_such():
    maps = sweeps.sensitivity({"model": examples.cubic, "grid": {"b": [-1, 0, 1]}})
    assert maps["reason"].values.tolist() == [MaskReason.NONE, MaskReason.SINGULAR, MaskReason.NONE]
    assert maps["derivative"].sel(b=0).isnull().all()


def test_maps_are_stored_and_other_work_is_spared(tmp_path):
    grid = {"model": examples.cubic, "grid": {"a": [1, 2], "b": [0, 1], "c": [0]}}
    maps = sweeps.sensitivity(grid, tmp_path)
    sweeps.sensitivity(grid, tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        sweeps.sensitivity(grid, tmp_path, set={"d": -2})
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "sensitivity.zarr", chunks=None), maps)
    sweeps.sensitivity(grid, tmp_path, by="a", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["sensitivity.zarr"]
    (tmp_path / "sensitivity_margin.zarr").mkdir()
    with pytest.raises(InputError, match="never replaced"):
        sweeps.sensitivity(grid, tmp_path, of="margin", overwrite=True)


def test_sobol_indices_of_the_ishigami_function():
    import jax.numpy as jnp

    @model(states={"x": 0, "fixed": 1}, params={"a": 0, "b": 0, "c": 0}, signed=True)
    def ishigami(t, u, p):
        return jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2 - u.x, 3 - u.fixed

    grid = {"model": ishigami, "grid": dict.fromkeys("abc", [-np.pi, np.pi])}
    tables = sweeps.sensitivity(grid, sobol=True)["sobol"]
    of_x = {key: np.array(list(table["x"].values())) for key, table in tables.items()}
    for key, exact in (("first", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        assert (np.abs(of_x[key] - exact) < of_x[f"{key}_error"]).all()
        assert of_x[f"{key}_error"].max() < 0.12
    # The mean square of the derivative by b is 49 / 2, and the variance is 13.8446.
    assert of_x["derivative_bound"][1] == pytest.approx(4 * 24.5 / 13.8446, rel=0.03)
    assert tables["total"]["fixed"] == dict.fromkeys("abc")


def test_sobol_where_a_population_is_lost_or_the_equilibrium_is():
    grid = {"model": "two_predators", "grid": {"k": [3, 14], "sigma1": [0, 1]}}
    study = sweeps.sensitivity(grid, sobol=True, samples=128)
    assert study["sobol"]["total"]["z"] == pytest.approx({"k": 1, "sigma1": 0}, abs=0.05)
    assert "nobody can invade" in study["notes"][0]
    with pytest.raises(AnalysisError, match="found no such equilibrium"):
        sweeps.sensitivity(grid, sobol=True, samples=128, present="x,y,z")


@pytest.mark.slow
def test_a_large_map_equals_a_small_one_where_they_meet():
    def maps(num):
        axis = {"start": 0.1, "stop": 12.9, "num": num}
        return sweeps.sensitivity({"model": "two_predators", "grid": {"k": axis, "l": axis}})

    large, small = maps(129).isel(k=slice(None, None, 16), l=slice(None, None, 16)), maps(9)
    assert small.reason.any() and not small.reason.all()
    for name in ("reason", "equilibrium", "margin", "derivative"):
        np.testing.assert_allclose(large[name], small[name], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", ["two_predators", "delayed_predator"])
def test_the_kernels_of_a_map_lower_for_cuda_without_library_calls(name):
    system = system_of(read_grid({"model": name}))
    states = np.ones((len(system.initial), 8192))
    on, values = states > 0, states[:0]
    runs = Runs(
        start=states,
        values=values,
        present=on,
        scale=states,
        positive=on,
        per_capita=on,
        keep_direction=on[0],
        cautious=on[0],
    )
    for function, lanes, shared in (
        (converge, runs, 16),
        (of_states, (states, values), np.arange(2)),
        (of_margin, (states, values), np.arange(2)),
    ):
        traced = jax.jit(trace_chunk, static_argnums=0).trace(function, system, lanes, 100, shared)
        assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("of", ["equilibrium", pytest.param("margin", marks=pytest.mark.slow)])
def test_a_compiled_map_with_several_roots_and_a_shuffled_axis(of):
    a = np.random.default_rng(0).permutation(np.linspace(-1, 1, 128))
    axes = {"a": a.tolist(), "b": span(-0.5, 1.5, 128)}
    maps = sweeps.sensitivity({"model": examples.cubic, "grid": axes, "initial": {"x": 5}}, of=of)
    x, a, b = xr.broadcast(maps["equilibrium"].sel(state="x"), maps["a"], maps["b"])
    np.testing.assert_allclose(x**3, a + b * x, atol=1e-12)
    # It is the largest root: the other two solve y^2 + x y + x^2 = b.
    assert ((4 * b < 3 * x**2) | (x > 0) & (3 * x**2 > b)).all()
    np.testing.assert_allclose(maps["margin"], 3 * x**2 - b, atol=1e-12)
    derivative = (6 * x if of == "margin" else 1) / (3 * x**2 - b)
    np.testing.assert_allclose(maps["derivative"].sel(parameter="a").squeeze(), derivative)
