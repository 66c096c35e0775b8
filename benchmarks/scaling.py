"""How time and memory grow with cells and states, what a start costs, and what refining keeps.

python benchmarks/scaling.py [cells] [states] [arrays] [start] [refine]
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import sweeps
from sweeps.bench.fear import write_grid
from sweeps.bench.timing import seconds


def as_process(arguments, **environment):
    """The seconds and the peak megabytes (NaN on Windows) of a whole `sweeps` command."""
    command = [sys.executable, "-m", "sweeps", *arguments]
    start = time.perf_counter()
    process = subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    megabytes = float("nan")
    if hasattr(os, "wait4"):
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    if process.wait():
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, megabytes


def run_fear(folder, size, *options):
    """The seconds and megabytes of a whole `sweeps run`, and its result."""
    grid, out = write_grid(folder, size), Path(tempfile.mkdtemp(dir=folder))
    command = ["run", "--grid", str(grid), "--out", str(out), *options]
    return *as_process(command, XDG_CACHE_HOME=str(folder / "cache")), out


def cells(folder):
    run_fear(folder, 16)
    for size in (16, 256, 1024, 2048):
        took, megabytes, out = run_fear(folder, size)
        stored = sum(file.stat().st_size for file in (out / "sweep.zarr").rglob("*")) / size**2
        print(
            f"{size**2:>9,} cells: {took:5.1f} s, {megabytes:.0f} MB, "
            f"{stored:.0f} bytes a cell on disk"
        )


def community(species):
    """Random Lotka-Volterra competitors: a sets their overlap, and b the spread of their rates."""
    rng = np.random.default_rng(0)
    overlap = rng.uniform(0, 4 / species, (species, species)) * (1 - np.eye(species))
    overlap, spread = (overlap + overlap.T) / 2, rng.uniform(-1, 1, species)

    @sweeps.model(states={f"x{i}": 0.1 for i in range(species)}, params={"a": 0.5, "b": 0.5})
    def competitors(t, u, p):
        x = jnp.array(u)
        return x * (1 + p.b * spread - x - p.a * overlap @ x)

    return competitors


def states(_):
    axis = {"start": 0.05, "stop": 0.95, "num": 64}
    for species in (3, 10, 30):
        run = partial(sweeps.run, {"model": community(species), "grid": {"a": axis, "b": axis}})
        # Code is compiled once it is hot, which for a large model may be in a later run.
        cold, result, warm = seconds(run), run(), min(seconds(run) for _ in range(3))
        print(
            f"{species:>2} states: {1e6 * warm / result.regime.size:.0f} us a cell, "
            f"{float(result.steps.mean()):.0f} steps a cell, {cold - warm:.0f} s to compile, "
            f"{int((result.regime == 0).sum())} undecided"
        )


def arrays(_):
    """A community whose matrix is a parameter. A finer run adds steps, and so times them."""
    axis = {"start": 0.1, "stop": 1, "num": 8}
    for species in (25, 50, 100, 200):
        rng = np.random.default_rng(0)
        matrix = np.eye(species) + rng.uniform(0, 2 / species, (species, species))
        declare = sweeps.model(
            states={"x": [0.5] * species}, params={"r": [1] * species, "A": matrix}
        )
        competitors = declare(lambda t, u, p: u.x * (p.r - p.A @ u.x))
        grid = {"model": competitors, "grid": {"r[0]": axis, "A[0,1]": axis}}
        run, fine = (partial(sweeps.run, grid | more) for more in ({}, {"solver": {"rtol": 1e-12}}))
        cold, result, warm = seconds(run), run(), seconds(run)
        more = int(fine().steps.sum() - result.steps.sum())
        print(
            f"{species:>3} species: {cold - warm:.0f} s to compile, "
            f"{1e3 * warm / result.regime.size:.1f} ms a cell, "
            f"{1e6 * (seconds(fine) - warm) / more:.0f} us a step, "
            f"{int((result.regime == 0).sum())} undecided"
        )


def start(folder):
    fresh = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(3))
    first, second = np.median([[run_fear(own, 16)[0] for _ in range(2)] for own in fresh], axis=0)
    print(f"16 x 16: first {first:.1f} s, second {second:.1f} s, {second / first:.0%} of the first")
    print(f"--help: {as_process(['--help'])[0]:.2f} s")


def refine(folder):
    run_fear(folder, 16)
    (dense_time, _, dense), (took, _, refined) = (
        run_fear(folder, 1024, option) for option in ("--no-refine", "--refine")
    )
    dense, refined = sweeps.load(dense), sweeps.load(refined)
    print(
        f"1024 x 1024: dense {dense_time:.1f} s, refined {took:.1f} s, "
        f"{1 - float(refined.inferred.mean()):.1%} of cells computed, "
        f"{int((dense.regime != refined.regime).sum())} labels differ, "
        f"{int((dense.regime == 0).sum())} undecided"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cells, states, arrays, start, refine)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
