"""Rebuild the gallery: `python docs/gallery.py results/gallery [NAME ...]`."""

import sys
import time
from pathlib import Path

import sweeps
from sweeps.plots.layout.saving import save_compact
from sweeps.sweep import compile_cache

ROOT = Path(__file__).parents[1]
DPI = 130
DOUBLING = {"model": "two_prey", "grid": {"k1": {"start": 0, "stop": 1.6, "num": 400}}}
ALONG_K = {"model": "fear", "grid": {"k": {"start": 0, "stop": 12, "num": 240}}}

# The name of each picture, its grid, and the options of `sweeps.plot`.
PICTURES = {
    "fear": (ROOT / "fear.toml", {"curves": True}),
    "refuge": (ROOT / "grids/refuge.toml", {"curves": True}),
    "two_prey": (ROOT / "grids/two_prey.toml", {"curves": True}),
    "food_chain_noise": (ROOT / "grids/food_chain_noise.toml", {}),
    "fear_six_axes": (ROOT / "grids/fear_six_axes.toml", {}),
    "diagram": (ALONG_K, {}),
    "orbit": (DOUBLING, {"orbit": True}),
    "lorenz_basins": (ROOT / "grids/multistable/lorenz.toml", {}),
    "lorenz84_basins": (ROOT / "grids/multistable/lorenz84.toml", {}),
    "harvested": (ROOT / "grids/multistable/harvested.toml", {}),
    "two_prey_basins": (ROOT / "grids/multistable/two_prey.toml", {}),
    "two_prey_bistable": (ROOT / "grids/two_prey_bistable.toml", {}),
    "neuron": (ROOT / "grids/textbook/neuron.toml", {}),
    "henon": (ROOT / "grids/textbook/henon.toml", {}),
    "circle": (ROOT / "grids/textbook/circle.toml", {"field": "winding"}),
}


def main(arguments: list[str]) -> None:
    if not arguments or not set(arguments[1:]) <= set(PICTURES):
        sys.exit(f"{__doc__} The names are {', '.join(PICTURES)}.")
    compile_cache.enable()
    for name in arguments[1:] or PICTURES:
        began, file = time.monotonic(), Path(arguments[0], f"{name}.png")
        grid, options = PICTURES[name]
        result = sweeps.bifurcations(grid, cycles=True) if grid is ALONG_K else sweeps.run(grid)
        save_compact(sweeps.plot(result, **options), file, DPI)
        print(f"{file} ({time.monotonic() - began:.0f} s)")


if __name__ == "__main__":
    main(sys.argv[1:])
