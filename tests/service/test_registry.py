import pytest

from sweeps.errors import InputError
from sweeps.service import tasks
from sweeps.service.registry import Registry

SOURCE = """
from sweeps import model

@model(states={"x": 1.0})
def decay(t, u, p):
    return -u.x
"""


def test_a_request_cannot_name_a_path_or_source(server, tmp_path):
    source = f"open({str(tmp_path / 'ran')!r}, 'w').close()\n{SOURCE}"
    file = tmp_path / "mine.py"
    file.write_text(source)
    for name in (str(file), f"{file}:decay", source, {"source": source}, [str(file)], "decay"):
        answer = server.http.post("/api/jobs", json={"model": name})
        assert answer.status_code == 422
        assert "never a path or source" in answer.json()["detail"]
    assert not (tmp_path / "ran").exists()


def test_the_list_has_built_in_and_registered_models(server):
    models = {model["name"]: model for model in server.get("/api/models").json()}
    assert models["rosenzweig"]["states"] == {"N": 1, "P": 0.5}
    assert models["food_chain"]["noisy"]


def test_a_file_cannot_take_the_name_of_a_built_in(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE.replace("decay", "fear"))
    with pytest.raises(InputError, match='defines "fear", and so does a built-in'):
        Registry([tmp_path / "mine.py"])


def test_a_file_edited_under_a_running_server_is_not_mistaken_for_the_old(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    grid = Registry([tmp_path / "mine.py"]).for_worker({"model": "decay"})
    assert grid.read().model.name == "decay"
    (tmp_path / "mine.py").write_text(SOURCE.replace("-u.x", "-2 * u.x"))
    with pytest.raises(InputError, match="changed since the server started"):
        grid.read()


def test_a_result_is_not_explored_with_a_model_whose_data_have_changed(tmp_path):
    rate = tmp_path / "rate.txt"
    rate.write_text("1")
    reads = f"-float(Path({str(rate)!r}).read_text()) * u.x"
    (tmp_path / "mine.py").write_text("from pathlib import Path" + SOURCE.replace("-u.x", reads))
    registry, spec = Registry([tmp_path / "mine.py"]), {"model": "decay"}
    grid = registry.for_worker(spec, tasks.identity(registry.for_worker(spec))["trace_hash"])
    assert grid.read().model.name == "decay"
    rate.write_text("2")
    with pytest.raises(InputError, match="not the result's model"):
        grid.read()
