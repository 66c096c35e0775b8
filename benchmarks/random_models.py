"""Sweep random models, and verify every cell.

    python benchmarks/random_models.py [--seed 0] [--models 300] [--first 0] [--out DIR]

`model_parts.py` composes the models. Each is written to DIR/SEED-NUMBER/, with its grid and its
result, so that a cell can be looked into with `sweeps simulate`. A model whose report is already
there is not run again. The exit status is 1 if any cell disagrees, or any model fails to run.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import model_parts

import sweeps
from sweeps.labels import Label, Reason

MODELS_PER_PROCESS = 12  # JAX keeps what it has compiled
MOST_SHOWN = 3  # cells of a model, for each outcome


def examine(job: tuple[int, int, Path]) -> dict[str, Any]:
    """The report on one model."""
    seed, number, out = job
    folder, draft = out / f"{seed}-{number}", model_parts.compose(seed, number)
    kept = folder / "report.json"
    if kept.exists():
        return json.loads(kept.read_text())
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in zip(("model.py", "grid.toml"), model_parts.files(draft), strict=True):
        (folder / name).write_text(text)
    report: dict[str, Any] = {"folder": str(folder), "parts": draft.parts, "cells": []}
    started = time.process_time()
    try:
        result = sweeps.run(folder / "grid.toml", out=folder, overwrite=True)
        swept = time.process_time()
        report["cells"] = sweeps.verify(result, cells=result["regime"].size)["cells"]
    except Exception:
        return report | {"failed": traceback.format_exc(limit=-3)}
    table = result[["regime", "reason"]].to_dataframe().reset_index()
    for row in table[table["regime"] == Label.UNDECIDED].to_dict("records"):
        place, reason = {dim: row[dim] for dim in result["regime"].dims}, Reason(row["reason"])
        cell = {"at": place, "label": "undecided", "outcome": "undecided"}
        report["cells"].append(cell | {"seen": reason.name.lower()})
    report["seconds"] = {"sweep": swept - started, "verify": time.process_time() - swept}
    kept.write_text(json.dumps(report, indent=2))
    return report


def show(report: dict[str, Any]) -> None:
    """Print a model's labels, and the cells that do not agree."""
    labels = Counter(cell["label"] for cell in report["cells"])
    seconds = " + ".join(f"{part:.0f}" for part in report.get("seconds", {}).values())
    print(f"{report['folder']}: {', '.join(report['parts'])}")
    print(f"  {report.get('failed') or f'{_listed(labels)}; {seconds} s'}")
    for outcome in ("disagree", "inconclusive", "undecided"):
        cells = [cell for cell in report["cells"] if cell["outcome"] == outcome]
        for cell in cells[:MOST_SHOWN]:
            place = " ".join(f"--set {name}={value:.10g}" for name, value in cell["at"].items())
            print(f"  {outcome} (of {len(cells)}), {cell['label']}, {place}: {cell['seen']}")
    sys.stdout.flush()


def _listed(counts: Counter) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common())


def keep_to_core(worker: int) -> None:
    """On one core XLA passes no work between threads, which halves the cost of small steps."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[worker % len(cores)]])


def work(jobs: Iterator[tuple[int, int, Path]], worker: int) -> list[dict[str, Any]]:
    """Take models from the shared list, and examine them in a process of this worker's."""
    reports, context = [], multiprocessing.get_context("spawn")
    with context.Pool(1, keep_to_core, [worker], MODELS_PER_PROCESS) as process:
        for job in jobs:
            reports.append(process.apply(examine, [job]))
            show(reports[-1])
    return reports


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=int, default=300, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the number of the first")
    parser.add_argument("--out", type=Path, default=Path("results/random_models"))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.models)
    jobs = [(options.seed, number, options.out) for number in numbers]
    with ThreadPoolExecutor(options.workers) as threads:
        shares = threads.map(partial(work, iter(jobs)), range(options.workers))
        reports = [report for share in shares for report in share]
    cells = [cell for report in reports for cell in report["cells"]]
    outcomes = Counter(cell["outcome"] for cell in cells)
    failed = sum("failed" in report for report in reports)
    print(f"\n{len(reports)} models, {failed} failed, and {len(cells):,} cells")
    print(f"Labels: {_listed(Counter(cell['label'] for cell in cells))}")
    print(f"Outcomes: {_listed(outcomes)}")
    reasons = Counter(cell["seen"] for cell in cells if cell["outcome"] == "undecided")
    print(f"Undecided: {outcomes['undecided'] / max(len(cells), 1):.2%} ({_listed(reasons)})")
    return int(bool(outcomes["disagree"] or failed))


if __name__ == "__main__":
    sys.exit(main())
