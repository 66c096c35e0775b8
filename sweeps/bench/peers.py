"""The usual ways to draw a regime map: integrate to a fixed time, and look at the last tenth.

Each peer is built from the model's function, and compiled beforehand. It takes some cells and
returns their states (cells, times, states) at `TIMES`.
"""

import copy
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from sweeps.backend.lanes import take
from sweeps.bench.timing import on_every_core
from sweeps.cells import Cells
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.model.definition import derivatives

HORIZON = 1000.0
TIMES = np.linspace(0.9 * HORIZON, HORIZON, 64)
RTOL, ATOL = 1e-6, 1e-9
BATCH_CELLS = 256  # in one call of a peer
_MIN_AMPLITUDE = 1e-3  # a range above this share of the maximum is taken for a cycle

Peer = Callable[[Cells], np.ndarray]


def labels(states: np.ndarray) -> np.ndarray:
    """Label each cell as an equilibrium or a cycle, by its amplitude."""
    swings = np.ptp(states, axis=1) > _MIN_AMPLITUDE * states.max(axis=1)
    return np.where(swings.any(axis=1), Label.LIMIT_CYCLE, Label.EQUILIBRIUM)


def _in_batches(call: Peer, size: int) -> Peer:
    """Split the cells into batches of this size, and solve those on every core."""

    def peer(cells: Cells) -> np.ndarray:
        parts = np.arange(cells.initial.shape[1]).reshape(-1, size)
        return np.concatenate(on_every_core(lambda part: call(take(cells, part)), parts))

    return peer


def recipe(model: Model, device: Any) -> Peer:
    """Solve with `jit(vmap(diffeqsolve))`, as diffrax's users do."""

    def solve(params: jax.Array, initial: jax.Array) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, u, p: jnp.stack(derivatives(model, t, u, p))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=HORIZON,
            dt0=None,
            y0=initial,
            args=params,
            saveat=diffrax.SaveAt(ts=jnp.asarray(TIMES)),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
            max_steps=100_000,
            throw=False,
        ).ys

    compiled = jax.jit(jax.vmap(solve))

    def call(cells: Cells) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(compiled(*jax.device_put((cells.params.T, cells.initial.T), device)))

    return _in_batches(call, BATCH_CELLS)


def heyoka_batch(model: Model) -> Peer:
    """Solve with heyoka's Taylor integrator in batch mode, eight cells wide."""
    import heyoka

    width = 8
    states = [heyoka.expression(name) for name in model.states]
    rates = derivatives(model, 0.0, states, [heyoka.par[i] for i in range(len(model.params))])
    equations = list(zip(states, rates, strict=True))
    template = heyoka.taylor_adaptive_batch(equations, np.ones((len(states), width)), tol=RTOL)
    times = np.repeat(np.append(0, TIMES)[:, None], width, axis=1)

    def call(cells: Cells) -> np.ndarray:
        integrator, batches = copy.deepcopy(template), []
        for first in range(0, cells.initial.shape[1], width):
            integrator.set_time(0.0)
            integrator.state[:] = cells.initial[:, first : first + width]
            integrator.pars[:] = cells.params[: len(integrator.pars), first : first + width]
            batches.append(integrator.propagate_grid(times)[-1][1:].transpose(2, 0, 1))
        return np.concatenate(batches)

    return _in_batches(call, 4 * BATCH_CELLS)


def _plain_function(model: Model) -> Any:
    """Return the model as a function of two arrays that holds nothing but arithmetic."""
    import sympy

    u, p = sympy.symbols(f"u:{len(model.states)}"), sympy.symbols(f"p:{len(model.params)}")
    return sympy.lambdify([u, p], derivatives(model, 0.0, u, p), "math", cse=True)


def numba_loop(model: Model) -> Peer:
    """Solve a cell at a time in Numba, by the 5(4) pair of Tsitouras (2011) with adaptive steps."""
    import numba

    rates, tableau = numba.njit(_plain_function(model)), diffrax.Tsit5.tableau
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

    def call(cells: Cells) -> np.ndarray:
        out = np.empty((cells.initial.shape[1], len(TIMES), len(cells.initial)))
        for p, u, cell_out in zip(cells.params.T.copy(), cells.initial.T.copy(), out, strict=True):
            solve(p, u, cell_out)
        return out

    return _in_batches(call, BATCH_CELLS // 4)


def scipy_loop(model: Model) -> Peer:
    """Solve with `solve_ivp`, on one core since it holds the interpreter's lock."""

    def solve(p: list[float], u: np.ndarray) -> np.ndarray:
        return solve_ivp(
            lambda t, u: derivatives(model, t, u.tolist(), p),
            (0, HORIZON),
            u,
            t_eval=TIMES,
            rtol=RTOL,
            atol=ATOL,
        ).y.T

    return lambda cells: np.stack(list(map(solve, cells.params.T.tolist(), cells.initial.T)))
