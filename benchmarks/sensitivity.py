"""Sensitivities of two_predators on a 256 x 256 grid, against SciPy with finite differences.

    python benchmarks/sensitivity.py [--size 256] [--json]

The baseline is a loop of `fsolve` on the equations written by hand: once per cell from the last
cell's answer, then once per parameter for a forward difference. It is spared the noise levels,
which move nothing, and is timed on a sample of rows and scaled. It uses one core, and
`sweeps.sensitivity` all of them (`taskset -c 0` gives it one). That also searches for each
equilibrium and gives its stability margin.
"""

import argparse
import json
import time
import warnings

import numpy as np
from scipy.optimize import fsolve

import sweeps
from sweeps.grid import read_grid

NAMES = "r k l alpha beta p q m n b c d delta h mu rho sigma".split()  # noqa: SIM905
SAMPLE_ROWS = 8
STEP = 1e-6


def rates(u, r, k, l, alpha, beta, p, q, m, n, b, c, d, delta, h, mu, rho, sigma):  # noqa: E741
    x, y, z = u.tolist()
    by_y, by_z = p / (1 + m * x), q / (1 + n * x)
    return (
        r / (1 + k * y + l * z) - alpha - beta * x - by_y * y - by_z * z,
        -d + b * by_y * x - delta * y - rho * z,
        -h + c * by_z * x - sigma * y - mu * z,
    )


def baseline(cells, state):
    """The derivatives in each of these neighbouring cells: (cells, states, parameters)."""
    slopes = np.empty((len(cells), 3, len(NAMES)))
    for cell, params in enumerate(cells):
        state = fsolve(rates, state, tuple(params))
        for i, value in enumerate(params):
            moved = (*params[:i], value + STEP, *params[i + 1 :])
            slopes[cell, :, i] = (fsolve(rates, state, moved) - state) / STEP
    return slopes


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def measure(size):
    axis = {"start": 0, "stop": 3, "num": size}
    grid = read_grid({"model": "two_predators", "grid": {"k": axis, "l": axis}})
    _, cold = timed(sweeps.sensitivity, grid)
    columns = [list(grid.params).index(name) for name in NAMES]
    warm, loop, gap = [], [], []
    for row in np.linspace(0, size - 1, SAMPLE_ROWS).astype(int):
        maps, seconds = timed(sweeps.sensitivity, grid)
        warm.append(seconds)
        cells = grid.cells(row * size + np.arange(size)).params[columns].T.tolist()
        slopes, seconds = timed(baseline, cells, maps["equilibrium"].values[row, 0])
        loop.append(seconds * size)
        exact = maps["derivative"].sel(parameter=NAMES).values[row]
        gap.append(np.abs(slopes - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2)))
    return {
        "cells": grid.size,
        "masked": int((maps["reason"] != 0).sum()),
        "cold_seconds": cold,
        "warm_seconds": np.mean(warm),
        "fsolve_seconds": np.mean(loop),
        "cold_ratio": np.mean(loop) / cold,
        "warm_ratio": np.mean(loop) / np.mean(warm),
        "share_agreeing_to_1e-3": np.mean(np.array(gap) < 1e-3),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The iteration is not making good progress")
    figures = measure(options.size)
    lines = (f"{name.replace('_', ' ')}: {value:.5g}" for name, value in figures.items())
    print(json.dumps(figures) if options.json else "\n".join(lines))
