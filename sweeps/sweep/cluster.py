"""Classifying batches on a dask.distributed cluster.

Workers need sweeps installed and nothing else: the model travels by value, and the outcomes come
back to the client, which alone writes the result.
"""

import itertools
import pickle
import sys
import threading
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from sweeps.cells import Outcome
from sweeps.errors import InputError
from sweeps.grid.fingerprint import is_library
from sweeps.grid.resolved import Grid
from sweeps.model import Model
from sweeps.sweep import compile_cache
from sweeps.sweep.pools import Tick, classify_runs, describe, find_devices

Parcel = tuple[bytes, bytes]
"""A pickled model, and the pickled rest of its grid."""


class ClusterPool:
    """The threads of a cluster's workers. Batches of a worker that dies are run again by dask."""

    def __init__(self, grid: Grid, device: str, scheduler: Any) -> None:
        with ExitStack() as stack:
            self._client = client = _connect(scheduler, stack)
            # As a task's result rather than scattered data, it outlives the worker that holds it.
            self._parcel = client.submit(tuple, _pack(grid), pure=False)
            hardware = client.submit(_prepare, self._parcel, device, pure=False).result()
            self._executor = client.get_executor(pure=False)
            stack.callback(self._executor.shutdown, wait=False)
            self._cleanup = stack.pop_all()
        self._device = device
        self.name, self.on_gpu = f"{hardware} on dask", hardware != "cpu"

    def slots(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, runs: np.ndarray, tick: Tick) -> Future[Outcome]:
        return self._executor.submit(_classify, self._parcel, runs, self._device)

    def close(self) -> None:
        self._cleanup.close()


def _connect(scheduler: Any, stack: ExitStack) -> Any:
    """A client for the scheduler. The caller's own client is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs dask. Install it with: pip install "bifurcation-sweeps[dask]"'
        ) from None
    if isinstance(scheduler, Client):
        return scheduler
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f'--scheduler "{scheduler}": cannot reach a dask scheduler there ({error}). '
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


def _pack(grid: Grid) -> Parcel:
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _users_modules() if module.__name__ not in already]
    with ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            model = cloudpickle.dumps(grid.model)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"{grid.model.name}: the model cannot be sent to the workers ({error}). "
                "Let its function use only numbers, arrays and other functions."
            ) from None
    return model, pickle.dumps({**vars(grid), "model": None, "spec": {}})


def _users_modules() -> list[ModuleType]:
    """The imported modules that are not installed, so that workers may not have them."""
    found = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        is_source = isinstance(file, str) and file.endswith(".py") and module.__name__ == name
        if is_source and not is_library(str(file)) and name.partition(".")[0] != "sweeps":
            found.append(module)
    return found


# The rest runs on the workers.

_unpacking = threading.Lock()
_turn = itertools.count()
_thread = threading.local()


@lru_cache(maxsize=16)
def _model(pickled: bytes) -> Model:
    """One object for all batches of a model, because the engine compiles once per object."""
    compile_cache.enable()
    return pickle.loads(pickled)


def _unpack(parcel: Parcel) -> Grid:
    with _unpacking:
        return replace(Grid(**pickle.loads(parcel[1])), model=_model(parcel[0]))


def _prepare(parcel: Parcel, device: str) -> str:
    """Fail early if a worker cannot do the work, and else name its hardware."""
    _unpack(parcel)
    return describe(find_devices(device))


def _classify(parcel: Parcel, runs: np.ndarray, device: str) -> Outcome:
    devices = find_devices(device)
    if not hasattr(_thread, "number"):
        _thread.number = next(_turn)
    return classify_runs(_unpack(parcel), runs, devices[_thread.number % len(devices)])
