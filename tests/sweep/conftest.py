from typing import NamedTuple

import pytest

import sweeps
from tests.sweep.painting import Painter
from tests.sweep.processes import write_project


class Project(NamedTuple):
    grid: object
    result: object


@pytest.fixture
def painter(monkeypatch):
    return Painter(monkeypatch)


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A user's grid file, and its result from an undisturbed run in this process."""
    grid = write_project(tmp_path_factory.mktemp("project"))
    return Project(grid, sweeps.run(grid))
