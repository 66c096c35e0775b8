"""Branches of Rossler cycles, beside AUTO-07p.

    apt-get install auto-07p gfortran
    python benchmarks/auto.py [--branches 100] [--cores 2] [--json]

Each program starts from the same cycle at c = 2, follows it to c = 6 with Floquet multipliers, and
locates its period doubling. AUTO gets polynomials of our degree, as many intervals as our mesh has
on average, an exact Jacobian, and a step that gives about as many points. Its time is that of its
compiled program, and ours that of a warm process. The many branches have b from 0.15 to 0.3, and
both programs get the same number of processes for them.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

from sweeps import model  # noqa: E402
from sweeps.analysis.bifurcations.equilibria import system_along  # noqa: E402
from sweeps.analysis.continuation.cycles import starts  # noqa: E402
from sweeps.analysis.continuation.cycles.adaptation import solve_cycle  # noqa: E402
from sweeps.analysis.continuation.cycles.detection import ScannedCycleBranch  # noqa: E402
from sweeps.analysis.continuation.cycles.field import field_of  # noqa: E402
from sweeps.analysis.continuation.cycles.polynomials import DEGREE  # noqa: E402
from sweeps.analysis.continuation.cycles.problems import CycleProblem, FreeParams  # noqa: E402
from sweeps.analysis.continuation.cycles.tracing import trace_cycles  # noqa: E402
from sweeps.analysis.grids import open_grid  # noqa: E402

AUTO = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))
LOW, HIGH = 2.0, 6.0
DOUBLING = 2.832445028  # at b = 0.2, by shooting
REPEATS = 9

EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer ndim, icp(*), ijac
  double precision u(3), par(*), f(3), dfdu(3, 3), dfdp(3, *)
  f = [-u(2) - u(3), u(1) + 0.2d0 * u(2), par(2) + u(3) * (u(1) - par(1))]
  if (ijac == 0) return
  dfdu(1, :) = [0d0, -1d0, -1d0]
  dfdu(2, :) = [1d0, 0.2d0, 0d0]
  dfdu(3, :) = [u(3), 0d0, u(1) - par(1)]
  if (ijac == 2) dfdp(:, 1) = [0d0, 0d0, -u(3)]
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("stpnt", "bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = """dat='orbit'
PAR={{1: {low}, 2: {b}}}
NDIM=3, IPS=2, IRS=0, ILP=1, ICP=[1, 11], NTST={intervals}, NCOL={degree}, IAD=3, ISP=2, ISW=1
NMX=1000, NPR=1000, IID=0, ITMX=8, ITNW=7, NWTN=3, JAC=1, EPSL=1e-7, EPSU=1e-7, EPSS=1e-5
DS={first}, DSMIN=1e-6, DSMAX={longest}, IADS=1, THL={{11: 0.0}}, UZSTOP={{1: {high}}}
"""


@model(states={"x": 1, "y": 1, "z": 0}, params={"b": 0.2, "c": LOW}, signed=True)
def rossler(t, u, p):
    x, y, z = u
    return -y - z, x + 0.2 * y, p.b + z * (x - p.c)


@cache
def setting():
    grid = open_grid({"model": rossler, "grid": {"c": [LOW, HIGH]}}, None, "bifurcations")
    system = system_along(grid)
    return field_of(system, grid.axes), CycleProblem(FreeParams.of(system.model, grid.axes))


def first_cycles(values):
    """The cycle at the lowest c, for each value of b."""

    def rates(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - LOW)

    def section(t, u):
        return u[0]

    run = solve_ivp(rates, (0, 300), [1, 1, 0], rtol=1e-8, events=section, dense_output=True)
    times = np.linspace(*run.t_events[0][[-3, -1]], 513)
    cycle = starts.from_samples(setting()[0], np.array([0.2, LOW]), times, run.sol(times).T)
    guesses = (replace(cycle, params=np.array([b, LOW])) for b in values)
    return [solve_cycle(guess, iterations=24).cycle for guess in guesses]


def ours(cycle):
    """The doubling, the points, and their mean number of intervals."""
    field, problem = setting()
    with np.errstate(all="ignore"):
        path = trace_cycles(problem, starts.at_cycle(problem, replace(cycle, field=field)), [])
        bifurcations = ScannedCycleBranch(path).bifurcations
        doubling = min(bifurcation.point.values[0] for bifurcation in bifurcations)
    assert path.last.values[0] == HIGH or path.first.values[0] == HIGH
    return doubling, len(path.points), np.mean([len(p.cycle.durations) for p in path.points])


def build(folder):
    (folder / "rossler.f90").write_text(EQUATIONS)
    objects = sorted(map(str, (AUTO / "lib").glob("*.o")))
    command = ["gfortran", "-O2", "-fopenmp", "rossler.f90", *objects, "-o", "rossler"]
    subprocess.run(command, cwd=folder, check=True)


def prepare(folder, cycle, intervals, longest):
    folder.mkdir(exist_ok=True)
    even = cycle.remeshed(np.linspace(0, cycle.period, 201), np.zeros(200, bool))[0]
    states = cycle.field.states(even.nodes[[*range(200), 0], 0])
    np.savetxt(folder / "orbit.dat", np.column_stack([even.edges, states]))
    values = {"b": cycle.params[0], "intervals": intervals, "degree": DEGREE, "longest": longest}
    (folder / "fort.2").write_text(
        CONSTANTS.format(low=LOW, high=HIGH, first=longest / 5, **values)
    )
    return folder


def theirs(folder):
    """The doubling and the points."""
    subprocess.run(folder.parent / "rossler", cwd=folder, check=True, capture_output=True)
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    rows = [row for row in rows if row[0] != "0"]
    assert abs(float(rows[-1][4]) - HIGH) < 1e-4
    return min(float(row[4]) for row in rows if row[2] == "7"), len(rows)


def timed(function, *args):
    """The result, the seconds on the clock, and those of CPU in this process and its children."""

    def now():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return np.array([time.perf_counter(), cpu])

    start = now()
    return function(*args), *(now() - start)


def compare(root, branches, cores):
    values = np.linspace(0.15, 0.3, branches)
    cycle, *cycles = first_cycles([0.2, *values])
    doubling, points, intervals = ours(cycle)
    build(root)
    intervals, longest = round(intervals), 0.25
    for _ in range(3):
        auto, count = theirs(prepare(root / "one", cycle, intervals, longest))
        longest *= count / points
    turns = [(timed(ours, cycle)[1:], timed(theirs, root / "one")[1:]) for _ in range(REPEATS)]
    (our_time, our_cpu), (auto_time, auto_cpu) = np.median(turns, axis=0)
    folders = [prepare(root / str(i), one, intervals, longest) for i, one in enumerate(cycles)]
    bare = [replace(one, field=None) for one in cycles]  # a model cannot be pickled
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), ours, bare[:1]) as pool:
        list(pool.map(time.sleep, [1.0] * cores))  # until every process is warm
        list(pool.map(ours, bare[: 2 * cores]))
        our_results, our_many, _ = timed(lambda: list(pool.map(ours, bare)))
    with ThreadPoolExecutor(cores) as threads:
        auto_results, auto_many, _ = timed(lambda: list(threads.map(theirs, folders)))
    gaps = [abs(a[0] - b[0]) for a, b in zip(our_results, auto_results, strict=True)]
    return {
        "intervals": intervals,
        "points": {"sweeps": points, "auto": count},
        "error": {"sweeps": abs(doubling - DOUBLING), "auto": abs(auto - DOUBLING)},
        "one_branch_seconds": {"sweeps": our_time, "auto": auto_time},
        "one_branch_cpu_seconds": {"sweeps": our_cpu, "auto": auto_cpu},
        "branches": branches,
        "all_branches_seconds": {"sweeps": our_many, "auto": auto_many},
        "largest_disagreement": max(gaps),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--branches", type=int, default=100)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not (AUTO / "lib").is_dir():
        parser.error(f"there is no AUTO in {AUTO}. Install auto-07p, or set AUTO_DIR.")
    with tempfile.TemporaryDirectory() as root:
        report = compare(Path(root), options.branches, options.cores)
    if options.json:
        return print(json.dumps(report, indent=2))
    for name, value in report.items():
        if isinstance(value, dict):
            value = "sweeps {sweeps:.3g}, AUTO {auto:.3g}".format(**value) + (
                f", ratio {value['sweeps'] / value['auto']:.2f}" if "seconds" in name else ""
            )
        print(f"{name.replace('_', ' ')}: {value}")


if __name__ == "__main__":
    main()
