"""This checkout against a release, each in a process of its own, timed in turns.

    python benchmarks/release.py [JOB ...] [--release f47186c] [--rounds 3] [--profile]

Each job runs once to compile, and then the median of the warm runs counts. A label is lost if the
release decided the cell and this checkout says anything else. `--profile` adds the share of Python
and NumPy in a warm run of this checkout, by Linux's `perf`. The `cold` jobs time whole commands
with an empty compile cache.
"""

import argparse
import io
import json
import os
import re
import resource
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
HOST = re.compile(r"libpython|python3|_multiarray|_umath|cpython-|openblas")


def span(start, stop, num):
    return {"start": start, "stop": stop, "num": num}


def jobs():
    """Each is a call of whichever `sweeps` this process has."""
    import jax.numpy as jnp

    import sweeps

    @sweeps.model(states={"x": 1, "y": 2, "z": 3}, params={"f": 1, "w": 0.161})
    def oregonator(t, u, p):
        x, y, z = u
        return (
            77.27 * (y + x * (1 - 8.375e-6 * x - y)),
            (p.f * z - (1 + x) * y) / 77.27,
            p.w * (x - z),
        )

    @sweeps.model(states={"angle": 0, "x": 1}, params={"w": 0.5}, signed=True)
    def adler(t, u, p):
        """Beyond w = 1 it runs to the step limit: its leak keeps it from passing for an angle."""
        return p.w - jnp.sin(u.angle) - 1e-30 * u.angle, jnp.cos(u.angle) - u.x

    def run(model, **axes):
        return partial(sweeps.run, {"model": model, "grid": axes})

    fear, locked = {"k": span(0, 3, 256), "l": span(0, 3, 256)}, np.linspace(0, 0.9, 1023).tolist()
    return {
        "fear": run("fear", **fear),
        "delay": partial(sweeps.run, ROOT / "grids/fear_delay.toml"),
        "chaos": partial(sweeps.run, ROOT / "grids/two_prey.toml"),
        "noise": run("food_chain", sigma1=span(0.05, 1.6, 32), sigma3=span(0.05, 2, 32)),
        "stiff": run(oregonator, f=span(0.6, 2, 32), w=span(0.1, 0.3, 32)),
        "sensitivity": partial(sweeps.sensitivity, {"model": "two_predators", "grid": fear}),
        "step_limit": run(adler, w=[*locked, 1.5]),
    }


JOBS = ("fear", "delay", "chaos", "noise", "stiff", "sensitivity", "step_limit")
COLD = {"cold_16": 16, "cold_256": 256}


def serve(job, saved):
    """Run the job once for each line of input."""
    work = jobs()[job]
    for _ in sys.stdin:
        start = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - start
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e3
        )
        if "regime" in result and not os.path.exists(saved):
            np.savez(saved, **{name: result[name].values for name in ("regime", "period", "steps")})
        print(json.dumps([seconds, megabytes]), flush=True)


def once(worker):
    print(file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def host_share(pid, work):
    """The percentage of a process's samples that are in Python and NumPy while `work` runs."""
    with tempfile.TemporaryDirectory() as folder:
        data = os.path.join(folder, "perf.data")
        command = ["perf", "record", "-q", "-e", "cpu-clock", "-o", data, "-p", str(pid)]
        with subprocess.Popen(command) as perf:
            time.sleep(1)
            work()
            perf.send_signal(signal.SIGINT)
        report = ["perf", "report", "-i", data, "--sort", "dso", "--stdio", "-q"]
        lines = subprocess.check_output(report, text=True).splitlines()
    return sum(float(line.split("%")[0]) for line in lines if HOST.search(line))


def compared(old, new):
    return f"{old:.2f} s -> {new:.2f} s, {old / new:.2f} times"


def environment(tree, **more):
    return os.environ | {"PYTHONPATH": str(tree), **more}


def warm(job, trees, folder, rounds, profile):
    saved = [folder / f"{job}{i}.npz" for i in (0, 1)]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, job, "--serve", str(path)],
                    env=environment(tree),
                    **pipes,
                )
            )
            for tree, path in zip(trees, saved, strict=True)
        ]
        runs = np.array([[once(worker) for worker in workers] for _ in range(1 + rounds)])
        share = ""
        if profile:
            share = (
                f", Python and NumPy {host_share(workers[1].pid, partial(once, workers[1])):.1f}%"
            )
    (old, new), (old_mb, new_mb) = np.median(runs[1:, :, 0], axis=0), runs[-1, :, 1]
    print(f"{job}: {compared(old, new)}; {old_mb:.0f} -> {new_mb:.0f} MB{share}")
    print(f"  first run: {runs[0, 0, 0]:.1f} s -> {runs[0, 1, 0]:.1f} s")
    if saved[0].exists():
        old, new = (np.load(path) for path in saved)
        lost = (old["regime"] != 0) & (old["regime"] != new["regime"])
        moved = np.nan_to_num(np.abs(new["period"] / old["period"] - 1))
        print(
            f"  labels lost: {lost.sum()}; undecided: {(old['regime'] == 0).sum()} -> "
            f"{(new['regime'] == 0).sum()}; steps a cell: {old['steps'].mean():.0f} -> "
            f"{new['steps'].mean():.0f}; periods that differ by over 1e-4: {(moved > 1e-4).sum()}"
        )


def cold(job, trees, folder, rounds):
    axis, grid = f"{{ start = 0, stop = 3, num = {COLD[job]} }}", folder / "cold.toml"
    grid.write_text(f'model = "fear"\n[grid]\nk = {axis}\nl = {axis}\n', "utf-8")
    command = [sys.executable, "-m", "sweeps", "run", "--grid", str(grid), "--overwrite"]

    def seconds(tree, cache):
        start, env = time.perf_counter(), environment(tree, XDG_CACHE_HOME=cache)
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        subprocess.run(command, env=env, cwd=cache, capture_output=True, check=True)
        return time.perf_counter() - start

    def twice(tree):
        cache = tempfile.mkdtemp(dir=folder)
        return seconds(tree, cache), seconds(tree, cache)

    runs = np.array([[twice(tree) for tree in trees] for _ in range(rounds)])
    for name, (old, new) in zip((job, "  again, from the compile cache"), runs.T, strict=True):
        print(f"{name}: {compared(median(old), median(new))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", help=f"of: {', '.join([*JOBS, *COLD])}")
    parser.add_argument("--release", default="f47186c", help="a commit")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--profile", action="store_true")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.jobs) - {*JOBS, *COLD}:
        parser.error(f"there is no job {unknown.pop()}")
    if options.serve:
        return serve(options.jobs[0], options.serve)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(
            ["git", "archive", options.release], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "release", filter="data")
        trees = folder / "release", ROOT
        for job in options.jobs or [*JOBS, *COLD]:
            if job in COLD:
                cold(job, trees, folder, options.rounds)
            else:
                warm(job, trees, folder, options.rounds, options.profile)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
