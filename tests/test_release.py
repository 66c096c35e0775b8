"""What a newcomer meets first: the example notebook, and how to cite."""

import os
import re
import tomllib
from pathlib import Path

import pytest

import sweeps

ROOT = Path(__file__).parents[1]


def test_the_example_notebook_shows_its_figures_and_a_bar(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, startup_timeout=300)
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    pictures = [sum("image/png" in shown.get("data", ()) for shown in cell) for cell in outputs]
    assert pictures == [0, 1, 0, 1, 1] and (tmp_path / "regimes.pdf").is_file()
    assert not [shown for cell in outputs for shown in cell if shown.output_type == "stream"]
    pages = [shown.get("data", {}).get("text/html", "") for cell in outputs for shown in cell]
    assert any('<progress value="2304" max="2304">' in page for page in pages)


def test_the_citation_is_of_this_version_and_these_authors():
    citation = (ROOT / "CITATION.cff").read_text("utf-8")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert re.findall(r"(?m)^version: (.*)", citation) == [sweeps.__version__]
    assert re.findall(r"(?m)^  - name: (.*)", citation) == [a["name"] for a in project["authors"]]
