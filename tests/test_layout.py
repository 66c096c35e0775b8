"""The tree is as the manual says."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "results/papers/report.md",
]


MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "sweeps").rglob("*.py")
}


@cache
def imports(module):
    """The package's modules that one imports anywhere: at its top, lazily, or only for types."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {member if member in MODULES else node.module for member in members}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names & MODULES.keys() - {module}


def test_imports_point_one_way():
    layout = (ROOT / "docs/development.md").read_text("utf-8").partition("## Layout")[2]
    rows = [re.findall(r"`(\w+)`", row) for row in re.findall(r"(?m)^\| (`.*?) \|", layout)]
    level = {f"sweeps.{part}": i for i, row in enumerate(rows) for part in row}

    def level_of(module):
        return level[".".join(module.split(".")[:2])]

    for module in MODULES.keys() - {"sweeps", "sweeps.__main__"}:
        assert all(level_of(used) <= level_of(module) for used in imports(module) - {"sweeps"}), (
            module
        )


def test_the_files_that_the_guide_names_exist():
    guide = (ROOT / "docs/development.md").read_text("utf-8")
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", guide)
    assert paths
    assert not [p for p in paths if not ((ROOT / "sweeps" / p).exists() or (ROOT / p).exists())]


def test_there_is_no_import_circle():
    """The top module, which holds the version and loads the others on demand, is left out."""
    graph = {module: imports(module) - {"sweeps"} for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_two_classes_have_one_name():
    trees = (ast.parse(file.read_text("utf-8")) for file in MODULES.values())
    classes = (node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in Counter(classes).items() if count > 1]


@pytest.mark.parametrize("part", ["reference", "verification"])
def test_the_second_opinion_imports_nothing_of_the_engine(part):
    parts = "dynamics|steady|integrate|classify|engine|analysis|numerics"
    engine = rf"sweeps\.({parts}|backend\.(?!compiling|devices))"
    for file in (ROOT / "sweeps" / part).glob("*.py"):
        assert not re.search(engine, file.read_text("utf-8")), file


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)(?:#([^)]*))?', page.read_text("utf-8"))
    assert links or page.name == "api.md"
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", line).replace(" ", "-") for line in headings]
