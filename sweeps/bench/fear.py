"""The headline benchmark: the fear map, dense and refined, against the usual ways."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.backend.devices import describe, find_devices, usable_cores
from sweeps.bench import peers
from sweeps.bench.meter import metered
from sweeps.bench.timing import as_process, in_turns, seconds
from sweeps.grid import read_grid
from sweeps.sweep import run


def write_grid(folder: Path, size: int) -> Path:
    """The fear map with `size` cells a side."""
    path, axis = folder / f"fear{size}.toml", f"{{ start = 0, stop = 3, num = {size} }}"
    path.write_text(f'model = "fear"\n[grid]\nk = {axis}\nl = {axis}\n', "utf-8")
    return path


def measure(
    size: int, refined_size: int, device: str, rounds: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """Seconds for the whole map, each way. Peers are timed on a random sample and scaled."""
    devices, cores = find_devices(device), usable_cores()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        grid = read_grid(write_grid(folder, size))
        sweep = partial(run, grid, device=device)
        say("Compiling")
        first = seconds(sweep)
        with metered() as engine:
            result = sweep()
        truth = result["attractor"].values.ravel()

        work: dict[str, Callable[[], Any]] = {"sweeps": sweep}
        scale, right = {}, {}
        for peer, (make, sample) in _peers(grid.model, devices[0], cores).items():
            try:
                solve = make()
            except ImportError:
                say(f"No {peer}. To compare with it: pip install {peer}")
                continue
            index = np.random.default_rng(0).integers(grid.size, size=sample)
            work[peer] = partial(solve, grid.cells(index))
            right[peer] = float(np.mean(peers.labels(work[peer]()) == truth[index]))
            scale[peer] = grid.size / sample / (cores if peer == "scipy" else 1)
        if refined_size:
            path = write_grid(folder, refined_size)
            command = ["run", "--grid", str(path), "--out", str(folder / "out"), "--overwrite"]
            work["refined"] = partial(as_process, [*command, "--refine", "--device", device])
            work["refined"]()  # fills the compile cache
        say(f"Timing {rounds} rounds")
        times = in_turns(work, rounds)

    warm = times["sweeps"]
    report: dict[str, Any] = {
        "device": describe(devices),
        "cores": cores,
        "size": size,
        "seconds": warm,
        "compile_seconds": max(first - warm, 0),
        "steps_per_cell": float(result["steps"].mean()),
        "lane_occupancy": engine["lane_occupancy"],
        "ns_per_step": engine["ns_per_step"],
        "peers": {
            peer: {
                "seconds": times[peer] * scale[peer],
                "ratio": times[peer] * scale[peer] / warm,
                "labels_right": right[peer],
            }
            for peer in scale
        },
    }
    if refined_size:
        recipe = report["peers"]["recipe"]["seconds"] * (refined_size / size) ** 2
        took = times["refined"]
        report["refined"] = {"size": refined_size, "seconds": took, "ratio": recipe / took}
    return report


def _peers(model: Any, device: Any, cores: int) -> dict[str, tuple[Callable[[], peers.Peer], int]]:
    """How to make each, and the cells in its sample: a second or two of work."""
    return {
        "recipe": (partial(peers.recipe, model, device), 2 * peers.CALL * cores),
        "heyoka": (partial(peers.heyoka_batch, model), 16 * peers.CALL * cores),
        "numba": (partial(peers.numba_loop, model), 4 * peers.CALL * cores),
        "scipy": (partial(peers.scipy_loop, model), 4),
    }
