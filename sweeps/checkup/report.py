"""`doctor`, and its survey of the machine."""

import platform
from collections.abc import Callable
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sweeps.backend import backends, devices
from sweeps.errors import InputError
from sweeps.grid import GridLike, freeze, read_grid
from sweeps.paths import user_path

_PACKAGES = ("bifurcation-sweeps", "jax", "jaxlib", "diffrax", "llvmlite", "numpy", "scipy", "zarr")
_CUDA_PACKAGES = ("jax-cuda12-pjrt", "jax-cuda13-pjrt", "nvidia-cuda-nvcc-cu12", "nvidia-cuda-nvcc")
_EXTRAS = {  # by a module that each brings
    "cuda": "jax_cuda12_plugin",
    "cuda13": "jax_cuda13_plugin",
    "ptx": "jax_plugins.xla_cuda12",
    "dask": "distributed",
    "serve": "fastapi",
    "sbml": "libsbml",
    "sobol": "SALib",
    "netcdf": "h5netcdf",
    "bench": "jitcdde",
}


def doctor(
    *,
    device: str = "auto",
    target: str | None = None,
    grid: GridLike | None = None,
    dump: str | Path | None = None,
    progress: Callable[[str], None] | None = None,
) -> dict[str, Any]:
    """Check that this machine's back ends work and agree, or compile a grid for an absent GPU.

    Args:
        device: "auto" (a GPU, if there is one), "cpu" or "gpu". A GPU is compared with the CPU.
        target: An NVIDIA architecture, such as "sm_90". Then nothing is compared, and the stages
            of `grid` are compiled for that card. It needs the extra `ptx`, and no GPU.
        grid: The grid to compile for the target, as `run` takes it.
        dump: A folder that gets a `.ptx` file for each of those stages that is a kernel.
        progress: Called with a few words before each part of the work.

    Returns:
        A dict with `ok`, `versions`, `machine`, `devices` and `extras`. Without a target it has
        `trials`, with the fault of each kind of generated code or "", and `sweeps`, with a row for
        each kind of model on each back end. With one it has `target`, and a row for each of the
        `stages`.

    Raises:
        InputError: If there is no such device or target, or the grid is faulty.

    Example:
        >>> sweeps.doctor(grid={"model": "fear"})
        Traceback (most recent call last):
        sweeps.errors.InputError: --grid and --dump go with --target, such as --target sm_90.
    """
    say = progress or (lambda words: None)
    if target is None and (grid is not None or dump is not None):
        raise InputError("--grid and --dump go with --target, such as --target sm_90.")
    if target is not None:
        if grid is None:
            raise InputError("--target compiles the stages of a grid. Name one with --grid FILE.")
        folder, checked = dump and user_path(dump, "folder"), read_grid(grid)
        from sweeps.checkup.cross_compiling import compile_for

        with backends.using("auto"):
            stages = compile_for(freeze(checked, integrating=True), target, folder or None, say)
        return {"ok": True, **_survey(device), "target": target, "stages": stages}

    from sweeps.checkup import comparing, kinds

    survey, first = _survey(device), devices.find_devices(device)[0]
    gpu = None if first.platform == "cpu" else first
    say("Trying generated code in a child process")
    trials = comparing.run_trials(gpu)
    ways = comparing.ways(gpu, trials)
    rows = [row for kind in kinds.GRIDS for row in comparing.compare(kind, ways, say)]
    is_well = not any([*trials.values(), *(row["problems"] for row in rows)])
    return {"ok": is_well, **survey, "trials": trials, "sweeps": rows}


def _survey(device: str) -> dict[str, Any]:
    import llvmlite.binding as llvm

    from sweeps.backend.compiler.ffi import offered_version
    from sweeps.backend.compiler.operations import LANES

    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, *_CUDA_PACKAGES):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    versions["XLA's FFI"] = ".".join(map(str, offered_version() or ["unknown"]))
    if driver := devices.driver_version():
        versions["NVIDIA driver"] = driver
    machine = {"system": platform.platform(), "processor": llvm.get_host_cpu_name()}
    found = devices.find_devices(device)
    return {
        "versions": versions,
        "machine": machine | {"cores": devices.usable_cores(), "lanes": LANES},
        "devices": [each.device_kind for each in found],
        "extras": {name: _is_installed(module) for name, module in _EXTRAS.items()},
    }


def _is_installed(module: str) -> bool:
    return bool(find_spec(module.partition(".")[0]) and find_spec(module))
