"""The 64 x 64 map of grids/fear_delay.toml, against a loop over jitcdde.

    python benchmarks/delay.py [--sample 256]

jitcdde is compiled once per core, with k and tau as control parameters, and has the recipe's
tolerances. It runs a random sample of the cells to ever longer horizons, and is scaled to the map.
Its labels come from the amplitude in the last tenth, as the recipe's do.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import symengine
from jitcdde import UnsuccessfulIntegration, jitcdde, t, y

import sweeps
from sweeps.backend.devices import usable_cores
from sweeps.bench import peers
from sweeps.bench.timing import seconds
from sweeps.grid import catalog, read_grid
from sweeps.model.definition import derivatives

GRID = catalog.example_grids()["fear_delay"]
HORIZONS = (1000, 2000, 4000, 8000, 16_000)
AS_WELL = 0.99  # the share of labels at which the loop is taken to label as well


@cache
def integrator():
    grid, (k, tau) = read_grid(GRID), symengine.symbols("k tau")
    params = list((dict(grid.params) | {"k": k, "tau": tau}).values())
    now, then = [y(i) for i in range(3)], [y(i, t - tau) for i in range(3)]
    rates = derivatives(grid.model, 0.0, now, params, [then])
    longest = float(grid.axes[1].values.max())
    solver = jitcdde(list(rates), control_pars=[k, tau], max_delay=longest, verbose=False)
    with tempfile.TemporaryDirectory() as empty, chdir(empty):  # setuptools reads the folder
        solver.compile_C(simplify=False, do_cse=True)
    return solver, list(grid.initial.values())


def one_cell(horizon, cell):
    solver, start = integrator()
    solver.purge_past()
    solver.constant_past(start)
    solver.set_parameters(*cell)
    solver.set_integration_parameters(rtol=peers.RTOL, atol=peers.ATOL, first_step=1e-3)
    solver.adjust_diff()
    times = np.linspace(0.9 * horizon, horizon, len(peers.TIMES))
    with warnings.catch_warnings(action="ignore"):
        try:
            return [solver.integrate(moment) for moment in times]
        except UnsuccessfulIntegration:
            return np.full((len(times), len(start)), np.nan)


def ready(_):
    integrator()
    time.sleep(2)  # so that every worker gets one of these


def main(sample):
    grid, cores = read_grid(GRID), usable_cores()
    cold = seconds(partial(sweeps.run, grid, device="cpu"))
    began = time.perf_counter()
    result = sweeps.run(grid, device="cpu")
    warm = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"sweeps: {warm:.1f} s warm, {cold:.1f} s cold, {int((result.regime == 0).sum())} "
        f"undecided, {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB, {cores} cores"
    )
    cells = result.attractor.to_series().sample(sample, random_state=0)
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        list(pool.map(ready, range(cores)))
        for horizon in HORIZONS:
            began = time.perf_counter()
            states = np.array(list(pool.map(partial(one_cell, horizon), cells.index)))
            took = (time.perf_counter() - began) * grid.size / sample
            ran = np.isfinite(states).all(axis=(1, 2))
            agree = np.mean((peers.labels(states) == cells.values)[ran])
            print(
                f"jitcdde to t = {horizon}: {took:.0f} s, {took / warm:.1f} times as long, "
                f"{agree:.1%} of labels agree, {(~ran).sum()} of {sample} cells failed",
                flush=True,
            )
            if agree >= AS_WELL:
                break


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sample", type=int, default=256, help="cells that jitcdde runs")
    main(parser.parse_args().sample)
