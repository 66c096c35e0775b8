"""The usual ways to draw a regime map: integrate to a fixed time, and look at the last tenth.

Each peer is built from the model's own function, compiled beforehand. It takes some cells and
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
CALL = 256  # cells
OSCILLATES = 1e-3  # a range above this share of the maximum is taken for a cycle

Peer = Callable[[Cells], np.ndarray]


def labels(states: np.ndarray) -> np.ndarray:
    """Equilibrium or cycle, by the amplitude."""
    swings = np.ptp(states, axis=1) > OSCILLATES * states.max(axis=1)
    return np.where(swings.any(axis=1), Label.LIMIT_CYCLE, Label.EQUILIBRIUM)


def _in_calls(call: Peer, size: int) -> Peer:
    def peer(cells: Cells) -> np.ndarray:
        parts = np.arange(cells.initial.shape[1]).reshape(-1, size)
        return np.concatenate(on_every_core(lambda part: call(take(cells, part)), parts))

    return peer


def recipe(model: Model, device: Any) -> Peer:
    """`jit(vmap(diffeqsolve))`, as diffrax's users write it."""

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

    return _in_calls(call, CALL)


def heyoka_batch(model: Model) -> Peer:
    """heyoka's Taylor integrator in batch mode, eight cells wide."""
    import heyoka

    width = 8
    states = [heyoka.expression(name) for name in model.states]
    rates = derivatives(model, 0.0, states, [heyoka.par[i] for i in range(len(model.params))])
    equations = list(zip(states, rates, strict=True))
    template = heyoka.taylor_adaptive_batch(equations, np.ones((len(states), width)), tol=RTOL)
    times = np.repeat(np.append(0, TIMES)[:, None], width, axis=1)

    def call(cells: Cells) -> np.ndarray:
        integrator, found = copy.deepcopy(template), []
        for first in range(0, cells.initial.shape[1], width):
            integrator.set_time(0.0)
            integrator.state[:] = cells.initial[:, first : first + width]
            integrator.pars[:] = cells.params[: len(integrator.pars), first : first + width]
            found.append(integrator.propagate_grid(times)[-1][1:].transpose(2, 0, 1))
        return np.concatenate(found)

    return _in_calls(call, 4 * CALL)


def _plain_function(model: Model) -> Any:
    """The model as a function of two arrays, free of anything but arithmetic."""
    import sympy

    u, p = sympy.symbols(f"u:{len(model.states)}"), sympy.symbols(f"p:{len(model.params)}")
    return sympy.lambdify([u, p], derivatives(model, 0.0, u, p), "math", cse=True)


def numba_loop(model: Model) -> Peer:
    """Tsit5 with step-size control, one cell at a time, compiled by Numba."""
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
            square = 1e-20
            for j in range(n):
                total = 0.0
                for k in range(7):
                    total += errors[k] * slopes[k, j]
                square += (step * total / (ATOL + RTOL * max(abs(u[j]), abs(stage[j])))) ** 2 / n
            if square <= 1:
                arrived, t = step < h, t + step
                for j in range(n):
                    u[j], slopes[0, j] = stage[j], slopes[6, j]
                if arrived:
                    out[saved], saved = u, saved + 1
                    continue
            h = step * min(10.0, max(0.2, 0.9 * square**-0.1))

    def call(cells: Cells) -> np.ndarray:
        out = np.empty((cells.initial.shape[1], len(TIMES), len(cells.initial)))
        for p, u, own in zip(cells.params.T.copy(), cells.initial.T.copy(), out, strict=True):
            solve(p, u, own)
        return out

    return _in_calls(call, CALL // 4)


def scipy_loop(model: Model) -> Peer:
    """`solve_ivp`, on one core since it holds the interpreter's lock."""

    def one(p: list[float], u: np.ndarray) -> np.ndarray:
        return solve_ivp(
            lambda t, u: derivatives(model, t, u.tolist(), p),
            (0, HORIZON),
            u,
            t_eval=TIMES,
            rtol=RTOL,
            atol=ATOL,
        ).y.T

    return lambda cells: np.stack(list(map(one, cells.params.T.tolist(), cells.initial.T)))
