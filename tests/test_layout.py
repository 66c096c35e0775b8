"""The tree is as the manual says."""

import re
from pathlib import Path

import pytest

import sweeps

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "results/papers/report.md",
]


def test_imports_point_one_way():
    layout = (ROOT / "docs/development.md").read_text("utf-8").partition("## Layout")[2]
    rows = [re.findall(r"`(\w+)`", row) for row in re.findall(r"(?m)^\| (`.*?) \|", layout)]
    level = {part: i for i, row in enumerate(rows) for part in row}
    for file in (ROOT / "sweeps").rglob("*.py"):
        part = file.relative_to(ROOT / "sweeps").parts[0].removesuffix(".py")
        if not part.startswith("__"):
            used = set(re.findall(r"(?:from|import) sweeps\.(\w+)", file.read_text("utf-8")))
            assert all(level[other] <= level[part] for other in used), file


@pytest.mark.parametrize("part", ["reference", "verification"])
def test_the_second_opinion_imports_nothing_of_the_engine(part):
    parts = "dynamics|steady|integrate|classify|engine|analysis|numerics"
    engine = rf"sweeps\.({parts}|backend\.(?!compiling|devices))"
    for file in (ROOT / "sweeps" / part).glob("*.py"):
        assert not re.search(engine, file.read_text("utf-8")), file


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)(?:#([^)]*))?', page.read_text("utf-8"))
    assert links or page.name == "development.md"
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", line).replace(" ", "-") for line in headings]


def test_the_manual_names_all_that_is_public():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for name in sweeps.__all__:
        assert re.search(rf"sweeps\.{name}\b|`{name}\(", text), name
        assert getattr(sweeps, name).__doc__
