import pytest

from tests.service.harness import TOKEN, Server, rosenzweig_grid


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A server with the default rules, whose workers stay warm from test to test."""
    with Server(tmp_path_factory.mktemp("server") / "root") as running:
        yield running
    assert "Traceback" not in running.log.read_text()


@pytest.fixture(scope="session")
def strict(tmp_path_factory):
    """A server with a token and small limits."""
    limits = ["body=2000", "cells=100", "paths=70", "steps=3e6", "queue=3", "upload=3000"]
    options = [word for limit in limits for word in ("--limit", limit)]
    with Server(tmp_path_factory.mktemp("strict") / "root", *options, token=TOKEN) as running:
        yield running


@pytest.fixture(scope="session")
def finished(server):
    """The id of a 12 x 12 job that is done."""
    return server.wait(server.submit(rosenzweig_grid(12)))["id"]
