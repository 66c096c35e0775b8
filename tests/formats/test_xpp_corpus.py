"""Published .ode files against xppaut's own answers, where SWEEPS_CORPUS names their folder."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweeps
from sweeps.errors import InputError
from sweeps.model.definition import derivatives

FOLDER = Path(os.environ.get("SWEEPS_CORPUS", Path(__file__).parents[3] / "shared/corpus")) / "xpp"
INDEX = FOLDER / "answers.jsonl"
ANSWERS = [json.loads(line) for line in INDEX.read_text().splitlines()] if INDEX.exists() else []

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not ANSWERS, reason="the corpus of published models is absent"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def readable(answer):
    try:
        return sweeps.read_model(FOLDER / answer["file"])
    except InputError as error:
        assert ", line " in str(error)
        return None


def final_state(model, until):
    """By SciPy where it can, which compiles far less than a sweep does."""
    if model.events or model.delays or model.discrete:
        return sweeps.simulate({"model": model}, until=until)["trajectory"].values[-1]
    p = list(model.params.values())
    with jax.enable_x64(True):
        field = jax.jit(lambda t, u: jnp.stack(derivatives(model, t, u, p)))
        run = solve_ivp(
            lambda t, u: np.asarray(field(t, u)),
            (0, until),
            list(model.states.values()),
            "LSODA",
            rtol=1e-9,
            atol=1e-12,
            max_step=until / 2000,  # or it could step over a pulse
        )
    assert run.success
    return run.y[:, -1]


def test_nine_in_ten_are_read():
    assert sum(readable(answer) is not None for answer in ANSWERS) >= 0.9 * len(ANSWERS)


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: answer["file"])
def test_what_is_read_has_xppaut_s_trajectory(answer):
    if (model := readable(answer)) is None:
        pytest.skip("refused by line")
    found = dict(
        zip(map(str.lower, model.states), final_state(model, answer["until"]), strict=True)
    )
    for name, value in answer["state"].items():
        assert found[name] == pytest.approx(value, abs=1e-3 * answer["scale"][name] + 1e-9), name
