import pytest

import sweeps
from sweeps.errors import InputError
from sweeps.grid import read_grid
from sweeps.service import descriptions, tasks
from sweeps.service.client import run_remote
from sweeps.service.registry import Uploads, names_for
from tests.service.harness import PREY_ODE, rosenzweig_regime

DECAY_XML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="decay">
    <listOfParameters>
      <parameter id="x" value="2" constant="false"/>
      <parameter id="k" name="decay rate" value="0.5" constant="true"/>
    </listOfParameters>
    <listOfRules>
      <rateRule variable="x">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><minus/><apply><times/><ci>k</ci><ci>x</ci></apply></apply>
        </math>
      </rateRule>
    </listOfRules>
  </model>
</sbml>
"""


def upload(server, name, text):
    return server.http.post("/api/models", params={"name": name}, content=text)


def test_an_uploaded_file_is_offered_under_a_name_of_its_content(server):
    first, again = (upload(server, "prey.ode", PREY_ODE).json() for _ in range(2))
    edited = upload(server, "prey.ode", PREY_ODE.replace("K=3", "K=1/2")).json()
    assert first["name"] == again["name"] != edited["name"]
    assert first["params"] == {"K": 3, "delta": 0.4}
    assert first["titles"] == {"K": "K (capacity)", "delta": "δ"}
    assert edited["warnings"][0].startswith("prey.ode, line 2: `K=1/2` gives 1")
    assert [first, edited] == [m for m in server.get("/api/models").json() if m in (first, edited)]


def test_an_sbml_file(server):
    pytest.importorskip("libsbml")
    info = upload(server, "decay.XML", DECAY_XML.encode("utf-8-sig")).json()
    assert (info["states"], info["params"]) == ({"x": 2}, {"k": 0.5})
    answer = server.http.post("/api/jobs", json={"model": info["name"], "grid": {"kk": [1]}})
    assert answer.status_code == 422 and 'Did you mean "k"' in answer.json()["detail"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine.py", "print(1)", "takes no Python"),
        ("empty.ode", "", "empty.ode is empty"),
        ("bad.ode", "x'=1\ny'=(x", "bad.ode, line 2"),
        ("other.ode", "x'=1\n#include secret.ode", "#include is not supported"),
    ],
)
def test_a_bad_file_is_refused_and_not_kept(server, name, text, message):
    answer = upload(server, name, text)
    assert answer.status_code == 422 and message in answer.json()["detail"]
    assert not list(server.root.rglob(name))


def test_a_name_cannot_lead_out_of_the_root():
    assert names_for("../..\\up/../.a:b\0.ODE", b"")[0] == "_a_b_.ode"


def test_a_request_cannot_name_a_model_file_by_its_path(server, tmp_path):
    (tmp_path / "prey.ode").write_text(PREY_ODE)
    for route in ("jobs", "grids/resolved", "grids/identity"):
        answer = server.http.post(f"/api/{route}", json={"model": str(tmp_path / "prey.ode")})
        assert answer.status_code == 422 and "never a path" in answer.json()["detail"]


def test_inputs_that_never_end_are_refused_at_once(server):
    info = upload(server, "ramp.ode", "x'=t-x").json()
    detail = server.http.post("/api/jobs", json={"model": info["name"]}).json()["detail"]
    assert info["needs_inputs_end"] and detail.startswith("ramp.ode, line 1")


def test_uploads_keep_to_the_limits(strict):
    answer = upload(strict, "long.ode", "#" * 3001)
    assert answer.status_code == 413 and "upload limit is 3,000" in answer.json()["detail"]
    name = upload(strict, "prey.ode", PREY_ODE).json()["name"]
    grid = {"model": name, "grid": {"K": {"start": 1, "stop": 2, "num": 101}}}
    assert "cells limit is 100" in strict.http.post("/api/jobs", json=grid).json()["detail"]


def test_uploads_outlive_the_server_and_the_oldest_idle_one_makes_room(tmp_path):
    def add(uploads, k, in_use):
        content = f"x'=-{k}*x".encode()
        info = tasks.describe_upload(content, *names_for("decay.ode", content))
        return uploads.add(content, info, 2, in_use) and info.name

    uploads = Uploads(tmp_path)
    used, _ = add(uploads, 1, ()), add(uploads, 2, ())
    newest = add(uploads, 3, {used})
    assert not add(uploads, 4, {used, newest})
    kept = Uploads(tmp_path).all()
    assert set(kept) == {used, newest} and len(list(tmp_path.iterdir())) == 2
    assert kept[newest].file.read_text() == "x'=-3*x"


def test_a_job_lists_only_the_entries_of_an_array_that_it_changes():
    @sweeps.model(states={"x": [1, 1]}, params={"A": [[1, 2], [3, 4]], "r": 1})
    def community(t, u, p):
        return u.x * (p.r - p.A @ u.x)

    given = {"model": community, "params": {"A[0,1]": 5}, "grid": {"A[1,1]": [1, 2]}}
    checked = descriptions.describe_grid("community", read_grid(given))
    assert (checked.brief["params"], checked.brief["initial"]) == ({"A[0,1]": 5, "r": 1}, {})
    again = read_grid(checked.brief | {"model": community})
    assert again.spec["params"] == checked.grid["params"]


@pytest.mark.slow
def test_the_client_sends_a_model_file_and_knows_its_result_again(server, tmp_path, monkeypatch):
    monkeypatch.delenv("SWEEPS_TOKEN", raising=False)
    (tmp_path / "prey.ode").write_text(PREY_ODE)
    grid = tmp_path / "prey.toml"
    grid.write_text('model = "prey.ode"\n[grid]\nK = [0.3, 1.5, 3]\n')
    result = run_remote(grid, server.url, tmp_path / "out")
    assert result["regime"].values.tolist() == rosenzweig_regime(result["K"].values, 0.4).tolist()
    jobs = len(server.jobs())
    run_remote(grid, server.url, tmp_path / "out")
    (tmp_path / "prey.ode").write_text(PREY_ODE.replace("2.5", "2.6"))
    with pytest.raises(InputError, match="different sweep"):
        run_remote(grid, server.url, tmp_path / "out")
    with pytest.raises(InputError, match='--set has "KK"'):
        run_remote(grid, server.url, tmp_path / "out", set={"KK": 1})
    assert len(server.jobs()) == jobs
