"""`verify` bears out true results of every kind of model."""

import math
import zipfile
from pathlib import Path

import jax.numpy as jnp
import pytest

import sweeps
from sweeps import at, every, model, when


@model(
    states={"v": 0.0, "spikes": 0.0},
    params={"I": 1.5},
    signed=True,
    events=[when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0.0, "spikes": u.spikes + 1})],
)
def reset_and_tally(t, u, p):
    return p.I - u.v, 0.0


@model(
    states={"tumour": 0.5, "drug": 0.0},
    params={"dose": 1.0},
    events=[
        every(1.0, lambda t, u, p: {"drug": u.drug + jnp.where(t <= 10, p.dose, 0)}),
        at(300.0, lambda t, u, p: {"tumour": u.tumour / 2}),
    ],
    inputs_end=10,
)
def inputs_that_end(t, u, p):
    return u.tumour * ((u.tumour - 0.2) * (1 - u.tumour) - u.drug), -u.drug


@model(
    states={"x": 0.5},
    params={"tau": 2.0},
    delays=("tau",),
    history=lambda t, u, p: u.x * jnp.exp(t),
)
def with_a_history(t, u, p, past):
    return u.x * (1 - past.tau.x)


@model(states={"x": [1.0, 0.5]}, params={"c": 0.1})
def neutral_in_arrays(t, u, p):
    return u.x * jnp.array([1 - u.x[1] - p.c * u.x[0], u.x[0] - 1])


@model(states={"x": 1, "y": 2, "z": 3}, params={"f": 1})
def stiff(t, u, p):
    x, y, z = u
    return (
        77.27 * (y + x * (1 - 8.375e-6 * x - y)),
        (p.f * z - (1 + x) * y) / 77.27,
        0.161 * (x - z),
    )


@model(states={"N": 900.0}, params={"swing": 0.0, "T": 2 * math.pi}, forcing_period="T")
def sliding(t, u, p):
    harvest = jnp.where(u.N > 400, 0.4, 0)
    return u.N * (0.5 * (1 - u.N / 1000) + p.swing * jnp.sin(2 * jnp.pi * t / p.T) - harvest)


@model(states={"x": 1.0}, params={"a": 1.0}, signed=True)
def unbounded(t, u, p):
    return u.x * jnp.abs(u.x) ** p.a


@model(
    states={"x": 0.5},
    params={"s": 0.1, "tau": 0.5},
    delays=("tau",),
    noise=sweeps.proportional("s"),
)
def noisy_and_delayed(t, u, p, past):
    return u.x * (1 - past.tau.x)


@model(states={"x": 0.9}, params={"s": 0.1}, noise=sweeps.around_equilibrium("s"))
def noisy_about_a_root(t, u, p):
    return u.x * (1 - u.x)


def assert_all_agree(report, count):
    assert [cell["seen"] for cell in report["cells"] if cell["outcome"] != "agree"] == []
    assert report["agree"] == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "axis", "values"),
    [
        (reset_and_tally, "I", [0.5, 1.5]),
        (inputs_that_end, "dose", [0.01, 1]),
        (with_a_history, "tau", [0, 1, 2]),
        (neutral_in_arrays, "c", [0, 0.1, 2]),
        (stiff, "f", [1, 3]),
        (sliding, "swing", [0, 0.05, 0.5]),
        (unbounded, "a", [-0.5, 0, 1]),
        (noisy_and_delayed, "s", [0.3, 2]),
        (noisy_about_a_root, "s", [0.05, 0.2]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_true_result_agrees(system, axis, values):
    result = sweeps.run({"model": system, "grid": {axis: values}})
    assert_all_agree(sweeps.verify(result, model=system), len(values))


@pytest.mark.slow
def test_a_model_file_whose_start_follows_a_parameter(tmp_path):
    file = tmp_path / "bistable.ode"
    file.write_text("par a=2\n!half=a/2\nx'=x*(x-1)*(3-x)\nglobal 0 t {x=half}\ndone\n")
    result = sweeps.run({"model": str(file), "grid": {"a": [1, 4]}})
    assert result["state_mean"].values.ravel().tolist() == pytest.approx([0, 3])
    assert_all_agree(sweeps.verify(result), 2)


@pytest.mark.slow
def test_a_result_of_the_first_release(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "data/format_1.zip").extractall(tmp_path)
    for store in ("dense", "refined"):
        assert_all_agree(sweeps.verify(tmp_path / store, cells=2), 2)


@pytest.mark.slow
def test_a_long_stiff_cycle_of_resets_is_not_taken_for_chaos():
    """Few of its periods fit in a window, and twins seem to part at each reset."""

    @sweeps.model(
        states={"x": 1.142, "theta": -1.764, "fast": 0.4053},
        signed=("x", "fast"),
        angles=("theta",),
        events=[sweeps.when(lambda t, u, p: u.x - 0.6414, lambda t, u, p: {"x": 0.5409})],
    )
    def pendulum(t, u, p):
        return 1.004 - 1.265 * u.x - jnp.sin(u.theta) - 0.1 * u.fast, u.x, 1e4 * (u.x - u.fast)

    [cell] = sweeps.verify(sweeps.run({"model": pendulum}), model=pendulum)["cells"]
    assert cell["label"] == "limit_cycle" and cell["outcome"] != "disagree"
