"""The headline benchmark: the fear map, dense and refined, against the usual ways."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.backend.devices import Device, describe, find_devices, usable_cores
from sweeps.bench import peers
from sweeps.bench.timing import in_turns, measure_step_loops, seconds
from sweeps.grid import read_grid
from sweeps.grid.definition import Grid
from sweeps.sweep.driver import run

_MIN_BATCHES = 8  # of the recipe, spread evenly over the map


def write_grid(folder: Path, size: int) -> Path:
    path, axis = folder / f"fear{size}.toml", f"{{ start = 0, stop = 3, num = {size} }}"
    path.write_text(f'model = "fear"\n[grid]\nk = {axis}\nl = {axis}\n', "utf-8")
    return path


def measure(
    size: int, refined_size: int, device: str, rounds: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """Time the whole map in each way. On a CPU, peers are timed on a sample, and scaled up."""
    devices, cores = find_devices(device), usable_cores()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        grid = read_grid(write_grid(folder, size))
        sweep = partial(run, grid, device=device)
        say("Compiling")
        cold = seconds(sweep)
        with measure_step_loops() as loops:
            result = sweep()
        our_labels = result["attractor"].values.ravel()

        contestants: dict[str, Callable[[], Any]] = {"sweeps": sweep}
        first_seconds = {result.attrs["backend"]: cold}
        if devices[0].platform != "cpu" and "xla" not in first_seconds:
            say("Compiling XLA's pools")
            contestants["xla"] = partial(sweep, backend="xla")
            first_seconds["xla"] = seconds(contestants["xla"])
        scale, agreement = {}, {}
        for peer, (make, index) in _peers(grid, devices[0], cores).items():
            try:
                solve = make()
            except ImportError:
                say(f"No {peer}. To compare with it: pip install {peer}")
                continue
            rows = [list(grid.params).index(axis.name) for axis in grid.axes]
            contestants[peer] = partial(solve, grid.cells(index).params[rows])
            agreement[peer] = float(np.mean(peers.labels(contestants[peer]()) == our_labels[index]))
            # SciPy runs on one core, and is credited with a perfect speed-up on the others.
            scale[peer] = grid.size / len(index) / (cores if peer == "scipy" else 1)
        if refined_size:
            path = write_grid(folder, refined_size)
            command = ["run", "--grid", str(path), "--out", str(folder / "out"), "--overwrite"]
            contestants["refined"] = partial(_run_command, *command, "--refine", "--device", device)
            contestants["refined"]()  # fills the compile cache
        say(f"Timing {rounds} rounds")
        times = in_turns(contestants, rounds)

    warm = times["sweeps"]
    whole_map = {peer: times[peer] * scale[peer] for peer in scale}
    report: dict[str, Any] = {
        "device": describe(devices),
        "backend": result.attrs["backend"],
        "backends": {
            name: {"seconds": times.get(name, warm), "first_seconds": first}
            for name, first in first_seconds.items()
        },
        "cores": cores,
        "size": size,
        "seconds": warm,
        "compile_seconds": max(cold - warm, 0),
        "steps_per_cell": float(result["steps"].mean()),
        **loops,
        "peers": {
            peer: {"seconds": took, "ratio": took / warm, "labels_right": agreement[peer]}
            for peer, took in whole_map.items()
        },
    }
    if refined_size:
        recipe = whole_map["recipe"] * (refined_size / size) ** 2
        took = times["refined"]
        report["refined"] = {"size": refined_size, "seconds": took, "ratio": recipe / took}
    return report


def _run_command(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "sweeps", *arguments], capture_output=True, check=True)


def _peers(
    grid: Grid, device: Device, cores: int
) -> dict[str, tuple[Callable[[], peers.Peer], np.ndarray]]:
    """Return for each peer its factory, and a sample of the cells that takes a second or two."""

    def scattered(count: int) -> np.ndarray:
        return np.random.default_rng(0).integers(grid.size, size=count)

    # A batch waits for its slowest cell, so the recipe gets neighbours, as it would in a whole map.
    batch, in_batches = peers.BATCH_CELLS, np.arange(grid.size)
    if device.platform == "cpu":
        count = max(_MIN_BATCHES, 2 * cores)
        firsts = ((np.arange(count) + 0.5) / count * grid.size).astype(int) // batch * batch
        in_batches = (firsts[:, None] + np.arange(batch)).ravel() % grid.size
    return {
        "recipe": (partial(peers.recipe, grid, device), in_batches),
        "recipe with event": (partial(peers.recipe, grid, device, True), in_batches),
        "heyoka": (partial(peers.heyoka_batch, grid), scattered(16 * batch * cores)),
        "numba": (partial(peers.numba_loop, grid), scattered(4 * batch * cores)),
        "scipy": (partial(peers.scipy_loop, grid), scattered(4)),
    }
