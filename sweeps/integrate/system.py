"""A strategy on a device: the compiled functions that the verdicts call with NumPy arrays."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sweeps.dynamics.field import Linear, history, linearise, linearise_on_sides
from sweeps.integrate import solvers
from sweeps.integrate.advance import Orders, Report, advance
from sweeps.integrate.observers import Section
from sweeps.integrate.record import Recording, record
from sweeps.integrate.stepper import Lane, Setup, Stepper
from sweeps.model import Model
from sweeps.numerics.lanes import CPU_LANES, MIN_LANES, Kernel

IMPLICIT_LANES = 16  # on a CPU: every lane of a pool waits for the slowest one's iterations
DELAY_LANES = 32  # a step of fewer lanes takes no less time

_lock = threading.Lock()


@lru_cache(maxsize=256)
def _kernel(function: Callable[..., Any], static: tuple, fenced: bool, lanes: int) -> Kernel:
    return Kernel(partial(function, *static), fenced=fenced, lanes=lanes)


def kernel(
    function: Callable[..., Any], *static: Any, fenced: bool = False, lanes: int = CPU_LANES
) -> Kernel:
    """The one kernel of a function with these leading, hashable arguments."""
    with _lock:
        return _kernel(function, static, fenced, lanes)


def stepping_kernel(function: Callable[..., Any], stepper: Stepper, *static: Any) -> Kernel:
    """The kernel of a step loop."""
    lanes = DELAY_LANES if stepper.capacity else CPU_LANES
    lanes = IMPLICIT_LANES if solvers.is_implicit(stepper.method) else lanes
    return kernel(function, stepper, *static, fenced=stepper.method == solvers.DEFAULT, lanes=lanes)


def first_states(model: Model, device: Any, initial: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The states at time zero, which a history has the last word on."""
    if model.history is None:
        return initial
    return kernel(history, model)(device, np.zeros(initial.shape[-1]), initial, params)


@dataclass(frozen=True)
class System:
    """A stepper bound to a device."""

    stepper: Stepper
    device: Any

    @property
    def populations(self) -> np.ndarray:
        """A column that says which states are populations."""
        return np.array(self.stepper.model.populations)[:, None]

    @property
    def delayed(self) -> bool:
        return self.stepper.capacity > 0

    @property
    def implicit(self) -> bool:
        return solvers.is_implicit(self.stepper.method)

    @property
    def shoots(self) -> bool:
        """Whether cycles are found by shooting, which needs cheap steps and a finite state."""
        return not (self.delayed or self.implicit) and self.stepper.n + self.stepper.forced > 1

    def changed(self, **changes: Any) -> "System":
        """The same device with another strategy."""
        return System(replace(self.stepper, **changes), self.device)

    def advance(
        self, lane: Lane, setup: Setup, section: Section, orders: Orders, exact: bool = True
    ) -> Report:
        run = stepping_kernel(advance, self.stepper, exact)
        return run(self.device, lane, setup, section, orders)

    def record(self, lane: Lane, setup: Setup, until: np.ndarray) -> Recording:
        run = kernel(
            record, self.stepper, fenced=self.stepper.method == solvers.DEFAULT, lanes=MIN_LANES
        )
        return run(self.device, lane, setup, until)

    def linearise(
        self, u: np.ndarray, params: np.ndarray, share: np.ndarray | None = None
    ) -> Linear:
        if share is not None:
            return kernel(linearise_on_sides, self.stepper.model, self.delayed)(
                self.device, u, params, share
            )
        return kernel(linearise, self.stepper.model, self.delayed)(self.device, u, params)
