"""Labels, survivors, equilibria and periods at random parameters, against other integrators.

    python benchmarks/random_models.py [--seed 0] [--cells 100] [--family two_prey ...]

The reference shares only the model's function with sweeps. It integrates to ever later times with
heyoka's Taylor method, LSODA if stiff, or fixed steps of RK4 if delayed, and reads a window at
each. It answers once two readings in a row are the same, and otherwise says "unclear". The exit
status is 1 if any cell disagrees.
"""

import argparse
import math
import sys
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import heyoka
import jax.numpy as jnp
import numba
import numpy as np
import sympy
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

import sweeps
from sweeps.grid.catalog import builtin_models
from sweeps.labels import Label, Reason
from sweeps.model import Model, derivatives, param_rows

SIDE = 5  # cells are drawn as small maps over two parameters, with the others drawn once for each
DOUBLINGS = 6  # of the time, after the first reading
RECHECKS = 4  # of a disagreement, from nudged starts, with finer steps and to later times
NUDGE = 1e-5  # ten times the tolerance of sweeps

TRACE = 1e-150  # added to each population, so that its growth rate is defined
GONE = math.log(1e-15)
AT_REST = 1e-7  # the range of a window. All distances are in the logarithms of populations
CLOSED, OPEN = 2e-5, 1e-2  # of an orbit's size: a gap between these two is unclear
MOST_LOOPS = 16
TWIN, PARTED = 1e-10, 1e-3  # chaos parts two orbits so far in a window, and shear does not
SAME_STATE, SAME_PERIOD = 1e-5, 1e-4


def cos(x):
    return sympy.cos(x) if isinstance(x, sympy.Expr) else jnp.cos(x)


@sweeps.model(states={"x": 1, "y": 1, "z": 1}, params={"a": 0.2, "b": 0.2, "c": 4}, signed=True)
def rossler(t, u, p):
    return -u.y - u.z, u.x + p.a * u.y, p.b + u.z * (u.x - p.c)


@sweeps.model(states={"x": 1, "y": 2, "z": 3}, params={"f": 1, "w": 0.161})
def oregonator(t, u, p):
    x, y, z = u
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (p.f * z - (1 + x) * y) / 77.27, p.w * (x - z)


@sweeps.model(
    states={"x": 1, "v": 0},
    params={"drive": 0.3, "damping": 0.3, "T": 5},
    signed=True,
    forcing_period="T",
)
def duffing(t, u, p):
    return u.v, p.drive * cos(2 * math.pi * t / p.T) - p.damping * u.v + u.x - u.x**3


@sweeps.model(states={"x": 0.5}, params={"beta": 0.2, "gamma": 0.1, "tau": 10}, delays=("tau",))
def mackey_glass(t, u, p, past):
    return p.beta * past.tau.x / (1 + past.tau.x**10) - p.gamma * u.x


def equations(model, delayed=False):
    """The rates of the coordinates as SymPy expressions, and their arguments (t, y, past y, p)."""
    n, t = len(model.states), sympy.Symbol("t")
    u, lagged, y, past = (sympy.symbols(f"{name}:{n}") for name in "uvyz")
    p = sympy.symbols(f"p:{len(model.params)}")
    rates = derivatives(model, t, u, p, [lagged] if delayed else None)
    states = {
        state: sympy.exp(coordinate) + TRACE if log else coordinate
        for state, coordinate, log in zip(u + lagged, y + past, 2 * model.populations, strict=True)
    }
    rates = [f / x if log else f for f, x, log in zip(rates, u, model.populations, strict=True)]
    return tuple(rate.xreplace(states) for rate in rates), (t, y, past, p)


def compiled(model, delayed):
    rates, arguments = equations(model, delayed)
    return numba.njit(sympy.lambdify(arguments, rates, "math", cse=True), error_model="numpy")


# An integrator is `advance(p, state, times, fine)`. From a state at the first time, it gives that
# at the last, and the coordinates at all but the first. The first state is the initial coordinates.


def taylor(model):
    rates, (t, y, _, p) = equations(model)
    names = {t: heyoka.time} | {symbol: heyoka.par[i] for i, symbol in enumerate(p)}
    system = [
        (heyoka.expression(x.name), heyoka.from_sympy(f, names))
        for x, f in zip(y, rates, strict=True)
    ]
    solver = heyoka.taylor_adaptive(system, np.zeros(len(y)), tol=1e-13)

    def advance(p, state, times, fine):
        solver.time, solver.state[:], solver.pars[:] = times[0], state, p[: len(solver.pars)]
        # The series cannot see a very rare population coming back, so steps are kept short.
        longest = (times[-1] - times[-2]) * (8 if fine else 64)
        found = solver.propagate_grid(times, max_delta_t=longest)[-1][1:]
        return solver.state.copy(), found if len(found) == len(times) - 1 else np.nan * found[:1]

    return advance


def lsoda(model):
    rates = compiled(model, False)
    field = numba.njit(lambda y, t, p: np.array(rates(t, y, y, p)))

    def advance(p, state, times, fine):
        tolerance = 1e-11 if fine else 1e-9
        with warnings.catch_warnings(action="ignore"):
            found, report = odeint(
                field, state, times, (p,), None, full_output=True,
                rtol=1e-13, atol=tolerance, mxstep=10**7,
            )  # fmt: skip
        return found[-1], found[1:] * (1 if "successful" in report["message"] else np.nan)

    return advance


def runge_kutta(model):
    """For one delay, in whole steps to it. A state is the coordinates and rates over that delay."""
    rates, (row,) = compiled(model, True), param_rows(model, model.delays)

    @numba.njit(error_model="numpy")
    def walk(p, state, h, skipped, count, fresh):
        ys, fs = state[0].copy(), state[1].copy()  # step i lies in slot i modulo their length
        size, n = ys.shape
        found, k = np.empty((count, n)), np.empty((4, n))
        y, stage, past = ys[-1].copy(), np.empty(n), np.empty(n)
        for i in range(skipped + count):
            old, next_, now = i % size, (i + 1) % size, (i - 1) % size
            for s, share in enumerate((0.0, 0.5, 0.5, 1.0)):
                for j in range(n):
                    stage[j] = y[j] + share * h * k[s - 1, j] if s else y[j]
                    past[j] = (1 - share) * ys[old, j] + share * ys[next_, j]
                    if share == 0.5 and not (fresh and i < size - 1):  # Hermite's midpoint
                        past[j] += h * (fs[old, j] - fs[next_, j]) / 8
                for j, rate in enumerate(rates(0.0, stage, past, p)):
                    k[s, j] = rate
                    if s == 0:
                        fs[now, j] = rate
            for j in range(n):
                y[j] += h * (k[0, j] + 2 * k[1, j] + 2 * k[2, j] + k[3, j]) / 6
                ys[old, j] = y[j]
                if i >= skipped:
                    found[i - skipped, j] = y[j]
        order = (np.arange(size) + skipped + count) % size
        return np.stack((ys[order], fs[order])), found

    def advance(p, state, times, fine):
        steps = max(math.ceil(p[row] / (times[-1] - times[-2]) * (4 if fine else 1)), 2)
        h, fresh = p[row] / steps, state.ndim == 1
        if fresh:
            state = np.stack([np.tile(state, (steps + 1, 1)), np.zeros((steps + 1, len(state)))])
        count = math.ceil((times[-1] - times[1]) / h) + 1
        state, found = walk(p, state, h, int((times[1] - times[0]) / h), count, fresh)
        if not np.isfinite(found).all():
            return state, found
        return state, CubicSpline(times[1] + h * np.arange(count), found)(times[1:])

    return advance


class Family(NamedTuple):
    model: Model
    ranges: dict  # of the parameters that are drawn, evenly in their logarithms
    window: float  # time that holds many laps
    spacing: float  # of its samples
    integrator: Callable = taylor


def about(name, factor, *args, **ranges):
    """A built-in model, with each parameter that is not zero drawn within a factor of it."""
    model = builtin_models()[name]
    near = {key: (value / factor, value * factor) for key, value in model.params.items() if value}
    return Family(model, near | ranges, *args)


FAMILIES = {
    "two_predators": about("two_predators", 2, 150, 0.02),
    "two_prey": about("two_prey", 1.3, 400, 0.02, k1=(1e-3, 0.3), k2=(1e-3, 0.3)),
    "refuge": about("refuge", 1.5, 3000, 0.5),
    "food_chain": about("food_chain", 2, 200, 0.1),
    "fear": about("fear", 1.5, 100, 0.01, runge_kutta, tau=(0.01, 0.3), m1=(0.01, 0.5)),
    "delayed_predator": about("delayed_predator", 1.5, 400, 0.02, runge_kutta, tau=(0.05, 2)),
    "rossler": Family(rossler, {"a": (0.1, 0.25), "b": (0.2, 1), "c": (2, 7)}, 600, 0.04),
    "oregonator": Family(oregonator, {"f": (0.4, 3), "w": (0.1, 0.5)}, 2000, 0.1, lsoda),
    "duffing": Family(
        duffing, {"drive": (0.1, 0.8), "damping": (0.15, 0.6), "T": (4, 8)}, 400, 0.04
    ),
    "mackey_glass": Family(
        mackey_glass, {"beta": (0.08, 0.3), "gamma": (0.08, 0.12), "tau": (3, 25)}, 5000, 0.25,
        runge_kutta,
    ),
}  # fmt: skip


class Answer(NamedTuple):
    attractor: Label
    survives: tuple
    state: np.ndarray | None = None  # of an equilibrium
    period: float | None = None

    def matches(self, other, share=1.0):
        """Whether both say the same, within this share of the tolerances."""
        if self[:2] != other[:2]:
            return False
        if self.attractor == Label.EQUILIBRIUM:
            return np.allclose(self.state, other.state, share * SAME_STATE, 1e-12)
        return self.period is None or abs(other.period / self.period - 1) <= share * SAME_PERIOD

    def __str__(self):
        numbers = "".join(f" {value}" for value in self[2:] if value is not None)
        return f"{self.attractor.name.lower()} of {np.array(self.survives, int)}{numbers}"


def least_period(times, y):
    """That of an orbit whose crossings of some middle level all close, or None."""
    size, curve = np.ptp(y, axis=0).max(), CubicSpline(times, y)
    for i, column in enumerate(y.T):
        for sign in (1, -1):
            level = (column.min() + column.max()) / 2
            side = sign * (column - level)
            before = np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0))
            early, late = times[before], times[before + 1]
            for _ in range(30):
                middle = (early + late) / 2
                below = sign * (curve(middle)[:, i] - level) < 0
                early, late = np.where(below, middle, early), np.where(below, late, middle)
            for loops in range(1, min(MOST_LOOPS, (len(late) - 1) // 2) + 1):
                returns = late[::loops]
                periods = np.diff(returns)
                # A few phases, since a single state crosses its level at the same point.
                points = curve(returns[:-1, None] + periods.mean() * np.arange(3) / 4)
                gap = max(np.ptp(points, axis=0).max() / size, np.ptp(periods) / periods.mean())
                if gap <= CLOSED:
                    return periods.mean()
                if gap <= OPEN:
                    break
    return None


def reading(family, advance, p, state, times, fine):
    """The state at the end of a window, and what the window shows, or None."""
    end, y = advance(p, state, times, fine)
    if not np.isfinite(y).all():
        return None, None
    log = np.array(family.model.populations)
    lost = log & (y.max(axis=0) < GONE)
    first, second = (half.max(axis=0) for half in np.array_split(y, 2))
    if (lost & (second >= first)).any():
        return end, None
    survives, kept = tuple((~lost).tolist()), y[:, ~lost]
    if np.ptp(kept, axis=0).max(initial=0) <= AT_REST:
        states = np.where(log, np.exp(y[-1]), y[-1])
        return end, Answer(Label.EQUILIBRIUM, survives, np.where(lost, 0, states))
    if period := least_period(times[1:], kept):
        return end, Answer(Label.LIMIT_CYCLE, survives, period=period)
    onward = np.append(0, times[1:] - times[1] + family.spacing) + times[-1]
    one, other = (advance(p, end + nudge, onward, fine)[1] for nudge in (0, TWIN))
    apart = np.abs(one - other)[-len(one) // 4 :, ~lost].max(axis=1)
    return end, Answer(Label.CHAOS, survives) if np.median(apart) > PARTED else None


def reference(family, advance, p, nudge=0.0, fine=False):
    """The answer that two windows in a row give, or None. Chaos must last to the latest."""
    model, t, last = family.model, 0.0, None
    start = np.array(list(model.states.values()), float)
    state = np.where(model.populations, np.log(np.maximum(start, TRACE)), start) + nudge
    window = family.spacing * np.arange(round(family.window / family.spacing))
    doublings = DOUBLINGS + 3 * fine
    for doubling in range(doublings + 1):
        times = np.append(t, family.window * 2**doubling + window)
        state, answer = reading(family, advance, p, state, times, fine)
        if state is None:
            return None
        same = answer and last and answer.matches(last, 0.1)
        if same and (answer.attractor != Label.CHAOS or doubling == doublings):
            return answer
        t, last = times[-1], answer
    return None


def swept(family, rng):
    """Random cells without end: the parameters of each, and its verdict."""

    def draw(name, size=None):
        return np.exp(rng.uniform(*np.log(family.ranges[name]), size))

    while True:
        axes = {str(name): draw(name, SIDE) for name in rng.permutation(list(family.ranges))[:2]}
        fixed = {name: float(draw(name)) for name in family.ranges if name not in axes}
        result = sweeps.run({"model": family.model, "grid": axes, "params": fixed}, device="cpu")
        for place in np.ndindex(SIDE, SIDE):
            cell = result.isel(dict(zip(axes, place, strict=True)))
            yield fixed | {name: float(cell[name]) for name in axes}, cell


def answer_of(cell):
    label = Label(int(cell.attractor))
    return Answer(
        label,
        tuple(cell.survives.values.tolist()),
        cell.state_mean.values if label == Label.EQUILIBRIUM else None,
        float(cell.period) if label == Label.LIMIT_CYCLE else None,
    )


def compare(family, advance, params, cell):
    """How a cell counts, and what there is to say of it."""
    ours = answer_of(cell)
    if ours.attractor == Label.UNDECIDED:
        return "undecided", Reason(int(cell.reason)).name.lower()
    p = np.array(list((dict(family.model.params) | params).values()), float)
    theirs = reference(family, advance, p)
    if theirs is None:
        return "unclear", None
    if theirs.matches(ours):
        return "agree", None
    # The reference may be wrong, or the end may hang on errors that either side is allowed.
    for nudge in np.random.default_rng(0).normal(0, NUDGE, (RECHECKS, len(ours.survives))):
        again = reference(family, advance, p, nudge, fine=True)
        if again is None or not again.matches(theirs):
            return "unclear", f"sweeps: {ours}; reference: {theirs}, but from nearby: {again}"
    return "disagree", f"sweeps: {ours}; reference: {theirs}"


def main(seed, cells, names):
    wrong = 0
    for name in names:
        family, began, counts, labels = FAMILIES[name], time.perf_counter(), Counter(), Counter()
        advance = family.integrator(family.model)
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        for params, cell in islice(swept(family, rng), cells):
            kind, remark = compare(family, advance, params, cell)
            counts[kind] += 1
            labels[Label(int(cell.regime)).name.lower()] += kind == "agree"
            if remark:
                print(f"  {name} {kind}: {remark}\n    at {params}", flush=True)
        wrong += counts["disagree"]
        agreed = ", ".join(f"{count} {label}" for label, count in labels.most_common() if count)
        print(
            f"{name}: {counts['agree']} agree ({agreed}), {counts['undecided']} undecided, "
            f"{counts['unclear']} unclear, {counts['disagree']} disagree; "
            f"{time.perf_counter() - began:.0f} s",
            flush=True,
        )
    return int(wrong > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cells", type=int, default=100, help="in each family")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    options = parser.parse_args()
    sys.exit(main(options.seed, options.cells, options.family))
