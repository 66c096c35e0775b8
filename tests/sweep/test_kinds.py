"""A model with arrays, an event, an angle and a tally, through all that a user does with a map."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps


def harvest(t, u, p):
    return {"x": (1 - p.share) * u.x, "catch": u.catch + p.share @ u.x}


@sweeps.model(
    states={"x": [0.5, 0.5], "season": 0.0, "catch": 0.0},
    params={"share": [0.2, 0.2]},
    angles=["season"],
    events=[sweeps.every(1, harvest)],
)
def fishery(t, u, p):
    return u.x * (1 + 0.3 * jnp.sin(u.season) - u.x), 2 * jnp.pi + jnp.sin(u.season) * 0, 0


GRID = {"model": fishery, "grid": {"share[0]": [0.3, 0.8], "share[1]": [0.2, 0.9]}}


@pytest.mark.slow
def test_it_is_run_stored_drawn_exported_and_simulated(tmp_path):
    from distributed import Client

    result = sweeps.run(GRID, tmp_path / "here")
    assert result.survives.sel(state="x[0]").values.tolist() == [[True, True], [False, False]]
    np.testing.assert_allclose(result.winding.sel(state="season"), 1)
    assert np.isinf(result.state_max.sel(state="catch")).values.tolist() == [[1, 1], [1, 0]]
    assert sweeps.run(GRID, tmp_path / "here").identical(result)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        np.testing.assert_array_equal(sweeps.run(GRID, scheduler=client).regime, result.regime)
    sweeps.plot(result).savefig(tmp_path / "map.png")
    sweeps.export(tmp_path / "here", tmp_path / "map.csv")
    assert "share[0]" in (tmp_path / "map.csv").read_text()
    run = sweeps.simulate(GRID, until=3)
    assert np.unique(run.trajectory.sel(state="catch").round(9)).size in (3, 4)
