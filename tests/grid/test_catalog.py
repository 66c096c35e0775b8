import pickle
import re
import subprocess
import sys

import numpy as np
import pytest

from sweeps import InputError, model
from sweeps.grid import catalog, freeze, read_grid
from sweeps.model.definition import derivatives

SOURCE = """from sweeps import model

@model(states={"x": 1}, params={"a": 2})
def decay(t, u, p):
    return -p.a * u.x
"""


def write(folder, source=SOURCE, reference="mine.py:decay"):
    (folder / "mine.py").write_text(source)
    (folder / "grid.toml").write_text(f'model = "{reference}"')
    return folder / "grid.toml"


def slope(grid):
    return derivatives(grid.model, 0.0, [1.0], list(grid.params.values()))[0]


def test_every_builtin_has_an_example_grid_and_every_example_reads():
    grids = {name: read_grid(path) for name, path in catalog.example_grids().items()}
    for name, builtin in catalog.builtin_models().items():
        assert grids[name].model is builtin
        assert grids[name].spec["model"] == name
    assert grids["fear"].shape == (256, 256)


def test_the_commented_lines_of_fear_toml_work(tmp_path):
    text = catalog.example_grids()["fear"].read_text().replace("256", "8")
    (tmp_path / "f.toml").write_text(re.sub(r"(?m)^# (?!initial)(\w+ = )", r"\1", text))
    axes = read_grid(tmp_path / "f.toml").axes
    assert [axis.name for axis in axes] == ["k", "l", "s", "m1", "m2", "tau"]


def compiled(grid):
    """The object by which compiled code is kept."""
    return freeze(read_grid(grid)).model


def test_a_model_file_is_found_beside_the_grid_and_compiled_once(tmp_path):
    grid = read_grid(write(tmp_path))
    assert slope(grid) == -2
    first = compiled(grid)
    assert compiled(write(tmp_path, SOURCE + "# a comment", "mine.py")) is first
    assert compiled(grid.spec) is first


@pytest.mark.parametrize("module", ["far_rates", "far_package.rates"])
def test_what_a_file_reads_as_it_is_run_is_read_again(tmp_path, monkeypatch, module):
    monkeypatch.setattr(sys, "path", list(sys.path))
    helper = tmp_path / "elsewhere" / f"{module.replace('.', '/')}.py"
    helper.parent.mkdir(parents=True)
    top = (
        f"import sys; sys.path.insert(0, {str(tmp_path / 'elsewhere')!r})\n"
        f"from {module} import LOSS\n"
        f"import numpy; GAIN = numpy.loadtxt({str(tmp_path / 'gain.txt')!r})\n"
    )
    file = write(tmp_path, top + SOURCE.replace("-p.a", "(GAIN - LOSS)"))
    for gain, loss in ((1, 5), (1, 7), (3, 7)):
        (tmp_path / "gain.txt").write_text(str(gain))
        helper.write_text(f"LOSS = {loss}")
        assert slope(read_grid(file)) == gain - loss


def test_an_edit_gives_a_new_model_and_hash(tmp_path):
    before = read_grid(write(tmp_path))
    after = read_grid(write(tmp_path, SOURCE.replace("-p.a", "-3 * p.a")))
    assert slope(after) == -6
    assert after.source_hash != before.source_hash


def test_a_module_beside_the_file_is_part_of_the_model(tmp_path):
    cloudpickle = pytest.importorskip("cloudpickle")
    file = write(tmp_path, "import rates\n" + SOURCE.replace("-p.a", "rates.loss()"))
    (tmp_path / "rates.py").write_text("def loss(): return -5")
    before = read_grid(file)
    (tmp_path / "rates.py").write_text("def loss(): return -7")
    after = read_grid(file)
    assert (slope(before), slope(after)) == (-5, -7)
    assert after.source_hash != before.source_hash
    (tmp_path / "rates.py").unlink()
    assert slope(pickle.loads(cloudpickle.dumps(after))) == -7


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_model_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "m.py").write_bytes(("# café\n" + SOURCE).replace("\n", "\r\n").encode(encoding))
    assert list(catalog.models_in_file(tmp_path / "m.py")) == ["decay"]


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        (SOURCE, "mine.py:decy", 'Did you mean "decay"'),
        (SOURCE, "min.py:decay", "no such model file.*mine.py"),
        ("x = 1", "mine.py:decay", "defines no model"),
        (SOURCE + SOURCE.replace("decay", "other"), "mine.py", "several models"),
        (SOURCE.replace("p):", "p)"), "mine.py", "mine.py, line 4: expected ':'"),
        (SOURCE + "import no_such_thing", "mine.py", "line 6 .*ModuleNotFoundError"),
        (SOURCE + "raise SystemExit", "mine.py", "line 6 .*it exits"),
        (SOURCE.replace("2})", '2}, delays="b")'), "mine.py", 'line 3 .*delays names "b"'),
    ],
)
def test_faults_in_a_model_file(tmp_path, source, reference, message):
    with pytest.raises(InputError, match=message):
        read_grid(write(tmp_path, source, reference))


def closure(rates, default=1.0):
    def rate():
        return rates[0]

    return model(states={"x": default})(lambda t, u, p: rate() * u.x)


def hashed(built):
    return read_grid({"model": built}).source_hash


def test_the_hash_of_an_object_follows_its_code_and_values():
    assert hashed(closure(np.array([1.0]))) == hashed(closure(np.array([1.0])))
    different = [
        closure(np.array([1.0])),
        closure(np.array([2.0])),
        closure([1.0]),
        closure([2.0]),
        closure([2.0], default=3.0),
        model(states={"x": 1})(lambda t, u, p: u.x + 1),
        model(states={"x": 1})(lambda t, u, p: u.x - 1),
        model(states={"x": 1})(lambda t, u, p: u.x - 2),
    ]
    assert len({hashed(built) for built in different}) == len(different)


def test_a_changed_outside_value_is_not_served_from_compiled_code():
    rates = [1.0]
    built = closure(rates)
    first = compiled({"model": built})
    assert compiled({"model": built}) is first
    rates[0] = 2.0
    changed = compiled({"model": built})
    assert changed is not first
    assert compiled({"model": built}) is changed


def test_a_model_that_logs_its_calls_stays_the_same_model():
    log, count = [], [0]

    @model(states={"x": 1})
    def logged(t, u, p):
        log.append(t)
        count[0] += 1
        return -u.x

    before = read_grid({"model": logged})
    slope(before)
    after = read_grid({"model": logged})
    assert (after.model, after.source_hash) == (logged, before.source_hash)


def test_the_hash_is_the_same_in_another_process(tmp_path):
    script = SOURCE.replace("-p.a", '("a" in {"a", "b", "c"})') + (
        "from sweeps.grid import read_grid\n"
        "print([read_grid({'model': m}).source_hash for m in (decay, 'fear')])"
    )
    outputs = {subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)}
    assert len(outputs) == 1
