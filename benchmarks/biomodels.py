"""The long-run score on the BioModels entries of a corpus, with default settings.

    python benchmarks/biomodels.py CORPUS [ID ...] [--kind limit_cycle] [--out scores.jsonl]

CORPUS holds biomodels.tar.xz and biomodels.jsonl. An ID is a number, such as 21, or a whole name.
Each model gets a line: its label, reason, steps, seconds with compilation, and a verdict against
the corpus's answer: right, WRONG, undecided, refused, crashed or timeout.
"""

import argparse
import json
import multiprocessing
import tarfile
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

MODELS_PER_PROCESS = 4  # compiled code is never freed


def answers(corpus):
    lines = (corpus / "biomodels.jsonl").read_text("utf-8").splitlines()
    return {answer["id"]: answer for answer in map(json.loads, lines)}


def full_id(given):
    return f"BIOMD{int(given):010d}" if given.isdigit() else given


def unpack(corpus, ids, folder):
    """The files of these entries, by id."""
    with tarfile.open(corpus / "biomodels.tar.xz") as archive:
        for member in archive:
            if member.isfile() and (name := Path(member.name)).stem in ids:
                Path(folder, name.name).write_bytes(archive.extractfile(member).read())
    return {each: Path(folder, f"{each}.xml") for each in ids}


def fault(answer, label, cell):
    """How a decided cell differs from the answer, or ""."""
    ends = np.array([cell.state_min.values, cell.state_max.values])
    if answer["kind"] == "unbounded":
        return "" if label == "diverged" or np.isinf(ends).any() else "it should be unbounded"
    if label != answer["kind"]:
        return f"it should be {answer['kind']}"
    if label == "limit_cycle":
        period, wanted = float(cell.period), answer["period"]
        return "" if abs(period / wanted - 1) <= 3e-3 else f"period {period:.6g}, not {wanted:.6g}"
    found = dict(zip(cell.state.values.tolist(), ends[1].tolist(), strict=True))
    for name, value, peak in zip(answer["states"], answer["state"], answer["peak"], strict=True):
        if name in found and not abs(found[name] - value) <= 1e-3 * abs(value) + 1e-5 * peak:
            return f"{name} is {found[name]:.6g}, not {value:.6g}"
    return ""


def score(answer, file):
    import sweeps
    from sweeps.labels import Label, Reason

    try:
        cell = sweeps.run({"model": str(file)}).squeeze()
    except sweeps.InputError as error:
        return {"verdict": "refused", "note": str(error)}
    label = Label(int(cell.attractor)).name.lower()
    note = "" if label == "undecided" else fault(answer, label, cell)
    return {
        "verdict": "undecided" if label == "undecided" else "WRONG" if note else "right",
        "label": label,
        "reason": Reason(int(cell.reason)).name.lower(),
        "steps": int(cell.steps),
        "note": note,
    }


def work(jobs, pipe):
    warnings.simplefilter("ignore")
    import sweeps.sweep  # noqa: F401  (so that the first model's time does not count it)

    pipe.send(None)
    for job in jobs:
        pipe.send(score(*job))


def scores(jobs, limit):
    """Of some models in turn, in a process that is replaced if one of them hangs or kills it."""
    context, waiting = multiprocessing.get_context("spawn"), list(jobs)
    while waiting:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=work, args=(waiting, theirs))
        process.start()
        theirs.close()
        try:
            ours.recv()
            row = {"verdict": ""}
            while waiting and row["verdict"] not in ("timeout", "crashed"):
                (answer, _), start = waiting.pop(0), time.monotonic()
                try:
                    row = ours.recv() if ours.poll(limit) else {"verdict": "timeout"}
                except EOFError:
                    row = {"verdict": "crashed"}
                known = {
                    "id": answer["id"],
                    "kind": answer["kind"],
                    "states": len(answer["states"]),
                }
                yield known | row | {"seconds": round(time.monotonic() - start, 1)}
        finally:
            process.kill()
            process.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("ids", nargs="*", type=full_id)
    parser.add_argument("--kind", choices=("equilibrium", "limit_cycle", "unbounded"))
    parser.add_argument("--every", type=int, default=1, help="take only every n-th model")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--limit", type=float, default=120, help="seconds for one model")
    parser.add_argument("--out", type=Path, help="a file to which JSON lines are added")
    args = parser.parse_intermixed_args()
    known = answers(args.corpus)
    if missing := set(args.ids) - known.keys():
        parser.error(f"the corpus has no answer for {', '.join(sorted(missing))}")
    ids = [x for x in args.ids or known if args.kind in (None, known[x]["kind"])][:: args.every]

    def report(jobs):
        rows = []
        for row in scores(jobs, args.limit):
            rows.append(row)
            print(
                f"{row['id']} {row['states']:3} states {row['verdict']:9} "
                f"{row.get('label', ''):11} "
                f"{row.get('reason', ''):18} {row.get('steps', 0):9,} steps "
                f"{row['seconds']:6.1f} s  {row.get('note', '')}",
                flush=True,
            )
            if args.out:
                with args.out.open("a", encoding="utf-8") as stream:
                    stream.write(json.dumps(row) + "\n")
        return rows

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(args.processes) as pool:
        jobs = [(known[each], file) for each, file in unpack(args.corpus, ids, folder).items()]
        size = max(1, min(MODELS_PER_PROCESS, len(jobs) // args.processes))
        batches = (jobs[i : i + size] for i in range(0, len(jobs), size))
        rows = [row for own in pool.map(report, batches) for row in own]
    counts = Counter(row["verdict"] for row in rows)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()), end="; ")
    decided = (counts["right"] + counts["WRONG"]) / len(rows)
    print(f"{decided:.1%} decided; median {np.median([row['seconds'] for row in rows]):.1f} s")


if __name__ == "__main__":
    main()
