"""`reproduce`: check the papers' claims, draw their figures and write the report."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sweeps.errors import InputError
from sweeps.papers import pictures, report
from sweeps.papers.claims import check_claim
from sweeps.papers.paper import Case, Paper, paper_names, read_paper
from sweeps.paths import user_path, writable_file

REPORT = "report.md"
VALUES = "report.json"


def reproduce(
    model: str | None = None,
    out: str | Path | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Compute the numerical examples of the papers behind the built-in models.

    Returns a row per printed value, with its `source`, `printed`, `computed`, `verdict` ("holds",
    "does not hold" or "undecided") and `evidence`.

    Args:
        model: The one model whose paper to take; by default all.
        out: The folder for `report.md` and the figures. Other models' parts of a report there are
            kept. With None, nothing is drawn or written.
        progress: Called as `progress(done, total)`, in claims and figures.
    """
    papers = [read_paper(name) for name in (paper_names() if model is None else [str(model)])]
    folder = None if out is None else user_path(out, "output folder")
    if folder:
        writable_file(folder / REPORT, "report")
    sections = _earlier_sections(folder) if folder else {}
    total = sum(len(p.claims) + (len(p.examples + p.diagrams) if folder else 0) for p in papers)
    done = 0

    def each(work: Callable[..., dict[str, Any]], cases: list[Case], *more: Any) -> list[dict]:
        nonlocal done
        results = []
        for case in cases:
            results.append(work(case, *more))
            done += 1
            if progress:
                progress(done, total)
        return results

    if progress:
        progress(0, total)
    rows = []
    for paper in papers:
        rows += (own := each(check_claim, paper.claims))
        if folder:
            sections[paper.model.name] = _heading(paper) | {
                "rows": own,
                "examples": each(pictures.draw_example, paper.examples, folder),
                "diagrams": each(pictures.draw_diagram, paper.diagrams, folder),
            }
            _write(folder, dict(sorted(sections.items())))
    return rows


def _heading(paper: Paper) -> dict[str, Any]:
    whole = Case(paper.model, {"params": paper.model.params, "initial": paper.model.states})
    return {"citation": paper.citation, "remarks": paper.remarks, "defaults": whole.setting}


def _earlier_sections(folder: Path) -> dict[str, Any]:
    """What an earlier run left. A report that is someone else's is not written over."""
    if not (folder / REPORT).exists() and not (folder / VALUES).exists():
        return {}
    try:
        sections = json.loads((folder / VALUES).read_text("utf-8"))["papers"]
        report.markdown(sections)
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"{folder} has a {REPORT} or {VALUES} that `sweeps reproduce` cannot continue. "
            "Move it, or choose another folder with --out."
        ) from None
    return sections


def _write(folder: Path, sections: dict[str, Any]) -> None:
    values = json.dumps({"papers": sections}, indent=1, allow_nan=False)
    (folder / VALUES).write_text(values + "\n", "utf-8")
    (folder / REPORT).write_text(report.markdown(sections), "utf-8")
