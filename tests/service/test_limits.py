from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"grid": {"k": {"start": 0, "stop": 1, "num": 101}}}, "cells limit is 100"),
        ({"grid": {"k": [0, 1]}, "starts": {"count": 51, "x": [1, 2]}}, "cells limit is 100"),
        ({"grid": {"k": {"start": 0, "stop": 1, "num": 1e15}}}, "cells, and the limit is"),
        ({"noise": {"paths": 71}}, "paths limit is 70"),
        ({"solver": {"max_steps": 3_000_001}}, "steps limit is 3,000,000"),
    ],
)
def test_a_grid_over_a_limit(strict, more, message):
    answer = strict.http.post("/api/jobs", json={"model": "food_chain", **more})
    assert answer.status_code == 422
    assert message in answer.json()["detail"]


@pytest.mark.parametrize("declared", [True, False])
def test_a_body_over_the_limit(strict, declared):
    body = b'model = "stall"\n' + b"#" * 2000
    answer = strict.http.post("/api/jobs", content=body if declared else iter([body]))
    assert answer.status_code == 413
    assert "body limit is 2,000 bytes" in answer.json()["detail"]


def test_a_full_queue_refuses_until_there_is_room(strict):
    def post(_):
        return strict.http.post("/api/jobs", json={"model": "stall"})

    with ThreadPoolExecutor(8) as pool:
        answers = sorted(pool.map(post, range(8)), key=lambda answer: answer.status_code)
    assert [answer.status_code for answer in answers] == [202] * 3 + [429] * 5
    assert "queue limit is 3" in answers[-1].json()["detail"]
    strict.cancel(answers[0].json()["id"])
    assert post(0).status_code == 202
    for job in reversed(strict.jobs()):
        assert strict.cancel(job["id"]).json()["status"] == "cancelled"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('{"model": "fear", "grid": {"kk": [1]}}', 'Did you mean "k"'),
        ('{"model": "fear", "params": {"k": NaN}}', "finite"),
        ('{"model": "fear", "out": "elsewhere"}', 'unknown key "out"'),
        ('{"model": "fear", "solver": {"method": "\\ud800"}}', "not valid JSON"),
        ('{"model": ', "not valid JSON"),
        pytest.param('{"a":' * 20_000, "not valid JSON", id="nested"),
        ('model = "fear"\n[grid\n', "line 2"),
        ("", "names no model"),
    ],
)
def test_a_bad_grid(server, body, message):
    answer = server.http.post("/api/jobs", content=body)
    assert answer.status_code == 422
    assert message in answer.json()["detail"]
