import pytest

from tests.sweep.painting import Painter


@pytest.fixture
def painter(monkeypatch):
    return Painter(monkeypatch)
