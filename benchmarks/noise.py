"""A 32 x 32 noise map of food_chain, against `vmap(diffeqsolve)` with the same steps and paths.

    python benchmarks/noise.py [--size 32] [--json]

The baseline is the fastest plain use of diffrax: the same solver (Heun) on the equations written
by hand in log coordinates, fixed steps, `UnsafeBrownianPath`, only the last state saved, compiled
beforehand, one thread per core, at the better of two batch sizes. It is timed on a sample and
scaled to the steps that the map took, so it gains from each cell's early stop for free.
"""

import argparse
import json
import resource
import sys
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import sweeps
from sweeps.backend.devices import usable_cores
from sweeps.bench.timing import in_turns, on_every_core

PATHS = 64
SAMPLE_STEPS = 1024
SAMPLE_PATHS = 32_768
BATCHES = (256, 2048)  # paths in one call
STEP = 0.05
ROUNDS = 3
TARGET = 5


def grid(size):
    return {
        "model": "food_chain",
        "grid": {
            "sigma1": {"start": 0.05, "stop": 1.6, "num": size},
            "sigma3": {"start": 0.05, "stop": 2, "num": size},
        },
        "noise": {"paths": PATHS},
    }


def true_survivors(sigma1, sigma3):
    """From the time averages, which for Lotka-Volterra equations solve linear equations."""
    growth = np.array([1 - sigma1**2 / 2, 1, 0.25 - sigma3**2 / 2])
    effects = np.array([[-1, -1, 0], [0.5, -0.5, -1], [0, 0.5, -0.5]])
    for code in range(8):
        present = np.array([code >> i & 1 for i in range(3)], bool)
        mean = np.zeros(3)
        mean[present] = np.linalg.solve(effects[present][:, present], -growth[present])
        if (mean[present] > 0).all() and ((growth + effects @ mean)[~present] < 0).all():
            return present
    return None  # exactly on a threshold


def final_state(key, sigma):
    def drift(t, logs, _):
        x, y, z = jnp.exp(logs)
        per_head = [1 - x - y, 1 - 0.5 * y - z + 0.5 * x, 0.25 - 0.5 * z + 0.5 * y]
        return jnp.array(per_head) - sigma**2 / 2

    noise = diffrax.ControlTerm(
        lambda t, y, _: lineax.DiagonalLinearOperator(sigma), diffrax.UnsafeBrownianPath((3,), key)
    )
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
        diffrax.Heun(),
        t0=0.0,
        t1=SAMPLE_STEPS * STEP,
        dt0=STEP,
        y0=jnp.log(jnp.array([0.6, 0.3, 0.1])),
        adjoint=diffrax.ForwardMode(),
    ).ys


def baseline(batch):
    """A function that runs the sample, with every core busy."""
    keys = jax.random.split(jax.random.key(0), SAMPLE_PATHS).reshape(-1, batch)
    sigma = np.random.default_rng(0).uniform(0, 1.6, (batch, 3)) * [1, 0, 1]
    solve = jax.jit(jax.vmap(final_state)).lower(keys[0], sigma).compile()
    return partial(on_every_core, lambda own: solve(own, sigma).block_until_ready(), list(keys))


def measure(size):
    sweep = partial(sweeps.run, grid(size), device="cpu")
    result = sweep()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    steps = PATHS * int(result.steps.sum())

    survives = result.survives.transpose("sigma1", "sigma3", "state").values
    decided = result.regime.values != 0
    wrong = sum(
        not np.array_equal(
            survives[i, j], true_survivors(result.sigma1[i].item(), result.sigma3[j].item())
        )
        for i, j in np.argwhere(decided)
    )
    jax.config.update("jax_enable_x64", True)
    times = in_turns({"sweeps": sweep} | {batch: baseline(batch) for batch in BATCHES}, ROUNDS)
    seconds = times.pop("sweeps")
    plain = steps * min(times.values()) / (SAMPLE_PATHS * SAMPLE_STEPS)
    return {
        "cells": size**2,
        "cores": usable_cores(),
        "path_steps": steps,
        "undecided": int((~decided).sum()),
        "wrong": int(wrong),
        "seconds": round(seconds, 2),
        "baseline_seconds": round(plain, 1),
        "ratio": round(plain / seconds, 1),
        "target_ratio": TARGET,
        "peak_megabytes": round(peak / (2**20 if sys.platform == "darwin" else 2**10)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=32, help="cells along each axis")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = measure(options.size)
    lines = "\n".join(f"{name:18}{value}" for name, value in figures.items())
    print(json.dumps(figures) if options.json else lines)
