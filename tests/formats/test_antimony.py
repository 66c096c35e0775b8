import re

import pytest

from sweeps import InputError
from sweeps.formats import limits
from sweeps.model import derivatives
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
    monkeypatch.setattr(limits, "MOST_SECONDS", 1)
    doubled = "".join(f"model m{i + 1}()\n a: m{i}(); b: m{i}()\nend\n" for i in range(40))
    with pytest.raises(InputError, match="could not write it out"):
        read(f"model m0()\n x = 1; x' = -x\nend\n{doubled}", "cell.ant")
