"""The headline benchmark: the fear map, dense and refined, against the usual ways."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.backend.devices import describe, find_devices, usable_cores
from sweeps.bench import peers
from sweeps.bench.timing import in_turns, measure_step_loops, seconds
from sweeps.grid import read_grid
from sweeps.sweep.driver import run


def write_grid(folder: Path, size: int) -> Path:
    path, axis = folder / f"fear{size}.toml", f"{{ start = 0, stop = 3, num = {size} }}"
    path.write_text(f'model = "fear"\n[grid]\nk = {axis}\nl = {axis}\n', "utf-8")
    return path


def measure(
    size: int, refined_size: int, device: str, rounds: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """Time the whole map in each way. Peers are timed on a random sample, and scaled up."""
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
        scale, agreement = {}, {}
        for peer, (make, sample) in _peers(grid.model, devices[0], cores).items():
            try:
                solve = make()
            except ImportError:
                say(f"No {peer}. To compare with it: pip install {peer}")
                continue
            index = np.random.default_rng(0).integers(grid.size, size=sample)
            contestants[peer] = partial(solve, grid.cells(index))
            agreement[peer] = float(np.mean(peers.labels(contestants[peer]()) == our_labels[index]))
            # SciPy runs on one core, and is credited with a perfect speed-up on the others.
            scale[peer] = grid.size / sample / (cores if peer == "scipy" else 1)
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


def _peers(model: Any, device: Any, cores: int) -> dict[str, tuple[Callable[[], peers.Peer], int]]:
    """Return for each peer its factory, and the size of a sample that takes a second or two."""
    return {
        "recipe": (partial(peers.recipe, model, device), 2 * peers.BATCH_CELLS * cores),
        "heyoka": (partial(peers.heyoka_batch, model), 16 * peers.BATCH_CELLS * cores),
        "numba": (partial(peers.numba_loop, model), 4 * peers.BATCH_CELLS * cores),
        "scipy": (partial(peers.scipy_loop, model), 4),
    }
