import re

import numpy as np
import pytest

from sweeps import InputError
from sweeps.formats import limits
from sweeps.grid import read_grid
from sweeps.model.definition import derivatives
from tests.formats.reference import trajectory
from tests.formats.writing import read

MODULES = """
function hill(x, K)
  x^2 / (K^2 + x^2)
end
model stage(a, b)
  J: a -> b; V * hill(a, 1)  # import "nothing.ant"
  V = 2
end
model *chain()
  species S = 1, imported = 0
  first: stage(S, imported)
  S is "nuclear import"
  at (time > 5): S = S + 1
end
"""


def test_modules_and_functions_are_written_out():
    model = read(MODULES, "chain.ant")
    assert model.states == {"S": 1, "imported": 0} and model.params["first_V"] == 2
    assert model.labels["S"] == "nuclear import"
    assert derivatives(model, 0, [1, 0], list(model.params.values())) == (-1, 1)
    assert [(event.kind, event.first) for event in model.events] == [("at", 5)]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("y' = 2 ** * x", "Antimony cannot read it"),
        ("0 = x + z - 1", "algebraic rules"),
        ("at 2 after x > 2: x = 0", "has a delay"),
        ("y = 0; y' = k", '"k" has no value'),
        ('import "other.ant"', "may not open another"),
        (f"y' = {'(' * 10_000}x{')' * 10_000}", "nest more than"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_names_the_line_of_the_text(line, words):
    with pytest.raises(InputError, match=f"cell.ant, line 3: .*{re.escape(words)}"):
        read(f"x = 1\nx' = -x\n{line}\nz = 1\n", "cell.ant")


def test_no_spelling_of_import_opens_a_file(tmp_path):
    (other := tmp_path / "other.ant").write_text("x = 1; x' = -x\n")
    for gap in ("\n", " \\\n", " /* */ "):
        with pytest.raises(InputError):
            read(f'import{gap}"{other}"\n', "cell.ant")


def test_modules_that_multiply_are_stopped(monkeypatch):
    monkeypatch.setattr(limits, "ANTIMONY_SECONDS", 1)
    doubled = "".join(f"model m{i + 1}()\n a: m{i}(); b: m{i}()\nend\n" for i in range(40))
    with pytest.raises(InputError, match="could not write it out"):
        read(f"model m0()\n x = 1; x' = -x\nend\n{doubled}", "cell.ant")


COINCIDING = [
    (["time > 1: S = S + 4", "time > 1: C = 2"], 2.5),
    (["time > 1: C = 2", "time > 1: S = S + 4"], 5),
    (["time > 1: C = 2", "time > 1, fromTrigger = false: S = S + 4"], 4.5),
    (["x > 1: S = S + 4", "x > 1: C = 2", "x > 1: C = 4 * C"], 1.25),
    (["time > 1: S = 2", "time >= 1: S = 6", "time > 1: C = 2"], 3),
    (["time > 1: C = 2", "time >= 1: C = 4", "time >= 1, fromTrigger = false: S = S + 4"], 4.25),
    (["time > 0: S = S + 4", "time >= 0, t0 = false: S = 3"], 7),
    (
        [
            "time == 5, t0 = false: x = 0",
            "time >= 0, t0 = false: S = 3",
            "time == 0, t0 = false: S = S + 4",
        ],
        5,
    ),
]


def coinciding(events):
    """A species in a compartment, and these events in the order of falling priority."""
    lines = [f"at {event}".replace(":", f", priority = {9 - i}:") for i, event in enumerate(events)]
    return "\n".join(["compartment C = 1; species S in C = 1; x = 0; x' = 1", *lines[::-1]])


@pytest.mark.parametrize(("events", "concentration"), COINCIDING)
def test_events_at_one_time_keep_amounts_and_their_order(events, concentration):
    """The values are libRoadRunner's."""
    model = read(coinciding(events), "doses.ant")
    end = dict(zip(model.states, trajectory(read_grid(model), np.array([1.5]))[-1], strict=True))
    assert end["S"] == pytest.approx(concentration)
