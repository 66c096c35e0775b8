"""The usual ways to draw a regime map: integrate to a fixed time, and look at the last tenth.

Each peer is built from the model's function as a careful user would write it: with the fixed
parameters as constants, and compiled beforehand. It takes the swept parameters (axes, cells) and
returns the states (cells, times, states) at `TIMES`.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from sweeps.backend.devices import Device
from sweeps.bench.timing import on_every_core
from sweeps.grid.definition import Grid
from sweeps.labels import Label
from sweeps.model.definition import derivatives

HORIZON = 1000.0
TIMES = np.linspace(0.9 * HORIZON, HORIZON, 64)
RTOL, ATOL = 1e-6, 1e-9
BATCH_CELLS = 256  # in one call of a peer on a CPU
_REST_RTOL = (
    1e-4  # a rate, relative to the state. The solver's own error keeps it from reaching RTOL
)
_MIN_AMPLITUDE = 1e-3  # a range above this share of the maximum is taken for a cycle

Peer = Callable[[np.ndarray], np.ndarray]


def labels(states: np.ndarray) -> np.ndarray:
    """Label each cell as an equilibrium or a cycle, by its amplitude. One that stopped has none."""
    states = np.where(np.isfinite(states).all(axis=1, keepdims=True), states, 0)
    swings = np.ptp(states, axis=1) > _MIN_AMPLITUDE * states.max(axis=1)
    return np.where(swings.any(axis=1), Label.LIMIT_CYCLE, Label.EQUILIBRIUM)


def _rates(grid: Grid, u: Any, swept: Any) -> list[Any]:
    """The rates of an autonomous model, on numbers of any library's type."""
    params = dict(grid.params) | {axis.name: swept[i] for i, axis in enumerate(grid.axes)}
    return list(derivatives(grid.model, 0.0, u, list(params.values())))


def _start(grid: Grid) -> np.ndarray:
    return np.array(list(grid.initial.values()), float)


def _in_batches(call: Peer, size: int) -> Peer:
    """Split the cells into batches of this size, and solve those on every core."""
    return lambda swept: np.concatenate(
        on_every_core(call, np.split(swept, range(size, swept.shape[1], size), axis=1))
    )


def recipe(grid: Grid, device: Device, stops_at_rest: bool = False) -> Peer:
    """Solve with `jit(vmap(diffeqsolve))`, as diffrax's users do: on a GPU, in one call."""

    def solve(swept: jax.Array) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, u, swept: jnp.stack(_rates(grid, u, swept))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=HORIZON,
            dt0=None,
            y0=jnp.asarray(_start(grid)),
            args=tuple(swept),
            saveat=diffrax.SaveAt(ts=jnp.asarray(TIMES)),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
            event=diffrax.Event(diffrax.steady_state_event(_REST_RTOL)) if stops_at_rest else None,
            adjoint=diffrax.ForwardMode(),  # a plain loop, without checkpoints for a gradient
            max_steps=100_000,
            throw=False,
        ).ys

    compiled = jax.jit(jax.vmap(solve, 1))

    def call(swept: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(compiled(jax.device_put(swept, device)))

    return _in_batches(call, BATCH_CELLS) if device.platform == "cpu" else call


def heyoka_batch(grid: Grid) -> Peer:
    """Solve with heyoka's Taylor integrator in batch mode, eight cells wide."""
    import heyoka

    width = 8
    states = [heyoka.expression(name) for name in grid.model.states]
    equations = list(zip(states, _rates(grid, states, heyoka.par), strict=True))
    template = heyoka.taylor_adaptive_batch(equations, np.ones((len(states), width)), tol=RTOL)
    times = np.repeat(np.append(0, TIMES)[:, None], width, axis=1)

    def call(swept: np.ndarray) -> np.ndarray:
        integrator, batches = copy.deepcopy(template), []
        for first in range(0, swept.shape[1], width):
            integrator.set_time(0.0)
            integrator.state[:] = _start(grid)[:, None]
            integrator.pars[:] = swept[:, first : first + width]
            batches.append(integrator.propagate_grid(times)[-1][1:].transpose(2, 0, 1))
        return np.concatenate(batches)

    return _in_batches(call, 4 * BATCH_CELLS)


def _plain_function(grid: Grid) -> Any:
    """Return the model as a function of two arrays that holds nothing but arithmetic."""
    import sympy

    u, p = sympy.symbols(f"u:{len(grid.initial)}"), sympy.symbols(f"p:{len(grid.axes)}")
    return sympy.lambdify([u, p], tuple(_rates(grid, u, p)), "math", cse=True)


def numba_loop(grid: Grid) -> Peer:
    """Solve a cell at a time in Numba, by the 5(4) pair of Tsitouras (2011) with adaptive steps."""
    import numba

    rates, tableau = numba.njit(_plain_function(grid)), diffrax.Tsit5.tableau
    weights = np.array([np.pad(row, (0, 6 - len(row))) for row in tableau.a_lower])
    errors = np.asarray(tableau.b_error)

    @numba.njit(nogil=True, error_model="numpy")
    def solve(p: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
        n, t, h, saved = len(u), 0.0, 1e-3, 0
        slopes, stage = np.empty((7, n)), np.empty(n)
        slopes[0] = rates(u, p)
        while saved < len(TIMES):
            step = min(h, TIMES[saved] - t)
            for i in range(6):
                for j in range(n):
                    total = 0.0
                    for k in range(i + 1):
                        total += weights[i, k] * slopes[k, j]
                    stage[j] = u[j] + step * total
                for j, value in enumerate(rates(stage, p)):
                    slopes[i + 1, j] = value
            error_squared = 1e-20
            for j in range(n):
                total = 0.0
                for k in range(7):
                    total += errors[k] * slopes[k, j]
                tolerance = ATOL + RTOL * max(abs(u[j]), abs(stage[j]))
                error_squared += (step * total / tolerance) ** 2 / n
            if error_squared <= 1:
                arrived, t = step < h, t + step
                for j in range(n):
                    u[j], slopes[0, j] = stage[j], slopes[6, j]  # first same as last
                if arrived:
                    out[saved], saved = u, saved + 1
                    continue
            h = step * min(10.0, max(0.2, 0.9 * error_squared**-0.1))

    def call(swept: np.ndarray) -> np.ndarray:
        out, start = np.empty((swept.shape[1], len(TIMES), len(grid.initial))), _start(grid)
        for p, cell_out in zip(swept.T.copy(), out, strict=True):
            solve(p, start.copy(), cell_out)
        return out

    return _in_batches(call, BATCH_CELLS // 4)


def scipy_loop(grid: Grid) -> Peer:
    """Solve with `solve_ivp`, on one core since it holds the interpreter's lock."""
    try:
        rates = _plain_function(grid)
    except ImportError:  # of SymPy, which only folds the constants
        rates = partial(_rates, grid)

    def solve(p: list[float]) -> np.ndarray:
        span, options = (0, HORIZON), {"t_eval": TIMES, "rtol": RTOL, "atol": ATOL}
        return solve_ivp(lambda t, u: rates(u.tolist(), p), span, _start(grid), **options).y.T

    return lambda swept: np.stack(list(map(solve, swept.T.tolist())))
