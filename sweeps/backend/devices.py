"""The hardware that this process computes on: JAX's devices, and the cores that it may use.

JAX starts all its backends together, the first time that anything needs one, and fails if any of
them does. So whatever needs a device asks here first. JAX itself is imported only on demand.
"""

import logging
import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, TypeAlias

from sweeps.errors import AnalysisError, InputError, suggest

if TYPE_CHECKING:
    import jax

Device: TypeAlias = "jax.Device"  # type: ignore[valid-type]

DEVICE_CHOICES = ("auto", "cpu", "gpu")

_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


@dataclass
class _Backends:
    """The state of JAX's backends in this process."""

    started: bool = False
    gpu_held_back: bool = False  # started for the CPU alone, so a GPU has not been looked for
    fault: str = ""  # why a plugin or its backend failed
    warned: bool = False
    forked: bool = False  # this process is a fork of one in which JAX was running


_backends = _Backends()
_lock = threading.RLock()


def _note_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")  # asked directly, it would take a lock
    _backends.forked = _backends.started or bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked() -> None:
    """Raise in a fork of a process that ran JAX: it would wait for ever for JAX's threads."""
    if _backends.forked:
        raise AnalysisError(
            "This process was forked from one in which JAX was already running, and JAX hangs "
            'after a fork. Start workers by spawn, as in multiprocessing.get_context("spawn").'
            'Pool() or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def set_defaults() -> None:
    """Keep a CPU among JAX's platforms, and have it take a GPU's memory only as it needs it.

    This starts nothing, and leaves JAX's default device as it is.
    """
    if not any(name in os.environ for name in _MEMORY_VARIABLES):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if "jax" in sys.modules:
        config = sys.modules["jax"].config
        config.update("jax_platforms", _with_cpu(config.values["jax_platforms"]))
    elif platforms := _with_cpu(os.environ.get("JAX_PLATFORMS")):
        os.environ["JAX_PLATFORMS"] = platforms


@contextmanager
def using(choice: str | None = None) -> Iterator[None]:
    """The context of a whole job. It includes reading the model, whose file may make arrays.

    Only a sweep's pools go to the chosen device, and all else to the CPU. With None, JAX is taken
    as it is running. If JAX could only find a CPU, it is not imported here, so that bad input is
    reported without waiting for it.
    """
    if "jax" not in sys.modules and not _may_find_gpu():
        yield
        return
    if choice is not None:
        start(choice)
    with on_cpu():
        yield


def start(choice: str = "auto") -> None:
    """Start JAX. For "cpu" no other backend is started, until a later choice needs one."""
    if choice not in DEVICE_CHOICES:
        raise InputError(f'there is no device "{choice}". {suggest(str(choice), DEVICE_CHOICES)}')
    refuse_forked()
    import jax

    with _lock:
        cpu_only = choice == "cpu"
        if _backends.started and (cpu_only or not _backends.gpu_held_back):
            return
        set_defaults()
        platforms = jax.config.values["jax_platforms"]
        if _backends.started:
            _allow_restart()
        if not _start_backends("cpu" if cpu_only else platforms):
            _start_backends("cpu")
        if "cpu" not in _running_platforms():  # the user's code started JAX, for a GPU alone
            wanted = ",".join([*_running_platforms(), "cpu"])
            _allow_restart()
            _start_backends(wanted)
        runs_cpu_alone = _running_platforms() == ["cpu"]
        if runs_cpu_alone and jax.config.values.get("jax_platform_name"):
            jax.config.update("jax_platform_name", "")  # an older way to demand a GPU
        _backends.gpu_held_back = cpu_only and platforms != "cpu" and runs_cpu_alone
        _backends.started = True


def cpu_device() -> Device:
    """The CPU, which runs all jobs that are too small for a GPU to pay."""
    import jax

    refuse_forked()
    if not _backends.started:
        start()
    return jax.local_devices(backend="cpu")[0]


def on_cpu() -> AbstractContextManager[object]:
    """Keep this thread's arrays and computations on the CPU, unless they name another device."""
    import jax

    cpu = cpu_device()
    if jax.config.values["jax_default_device"] is None and _running_platforms() == ["cpu"]:
        return nullcontext()  # a new default would have every function traced again
    return jax.default_device(cpu)


def find_devices(choice: str) -> list[Device]:
    """This process's JAX devices of the chosen kind."""
    import jax

    start(choice)
    if choice != "cpu":
        try:
            return jax.local_devices(backend="gpu")
        except RuntimeError:
            if choice == "gpu":
                raise InputError(f'device "gpu": {_why_no_gpu()} Or use --device cpu.') from None
            hidden = jax.config.values["jax_platforms"] == "cpu"
            if _backends.fault and not (hidden or _backends.warned):
                _backends.warned = True
                logging.getLogger("sweeps").warning("%s Running on the CPU.", _why_no_gpu())
    return jax.local_devices(backend="cpu")


def describe(devices: list[Device]) -> str:
    """Name some devices for the user, as in "cpu" or "gpu (2 x NVIDIA A100)"."""
    first = devices[0]
    return "cpu" if first.platform == "cpu" else f"gpu ({len(devices)} x {first.device_kind})"


def driver_version() -> str:
    """The version of NVIDIA's driver, or "" if Linux does not tell."""
    version = re.search(r"\d+\.\d[\d.]*", _read(Path("/proc/driver/nvidia/version")))
    return version[0] if version else ""


@contextmanager
def quietly() -> Iterator[None]:
    """Where there is no driver, keep CUDA's libraries from saying so as they are loaded."""
    with ExitStack() as stack:
        if _may_find_gpu() and not driver_version():
            with suppress(OSError):  # the process has no stderr
                stack.callback(os.close, kept := os.dup(2))
                stack.callback(os.dup2, kept, 2)
                os.dup2(stack.enter_context(open(os.devnull, "wb")).fileno(), 2)
        yield


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation failed. XLA tells that only in its message."""
    if isinstance(error, AnalysisError | InputError):
        return False
    text = str(error).lower().replace("_", " ")
    return isinstance(error, MemoryError) or "resource exhausted" in text or "out of memory" in text


def out_of_memory(device: Device, smallest_job: str) -> AnalysisError:
    """The error to raise when even the smallest job does not fit in memory."""
    fix = "Close other programs"
    if device.platform != "cpu":
        fix = "Use --device cpu, stop other programs on the GPU"
    return AnalysisError(
        f"The {device.platform.upper()} is out of memory, even for {smallest_job}. "
        f"{fix}, or lower [noise] paths if the model has noise."
    )


def _may_find_gpu() -> bool:
    """Whether JAX has a plugin to load, or has been told to start more than the CPU."""
    from importlib.metadata import entry_points

    return bool(
        os.environ.get("JAX_PLATFORMS", "") not in ("", "cpu")
        or os.environ.get("PJRT_NAMES_AND_LIBRARY_PATHS")
        or find_spec("jax_plugins")
        or entry_points(group="jax_plugins")
    )


def _with_cpu(platforms: str | None) -> str | None:
    """A list of platforms with the CPU in it. JAX's default is the first, so the CPU goes last."""
    return f"{platforms},cpu" if platforms and "cpu" not in platforms.split(",") else platforms


def _running_platforms() -> list[str]:
    from jax.extend.backend import backends

    return list(backends())


def _start_backends(platforms: str | None) -> bool:
    """Start these backends, unless some are running. A failure is noted, and not printed."""
    import jax

    def note(record: logging.LogRecord) -> bool:
        if record.exc_info:
            _backends.fault = str(record.exc_info[1])
        return not record.exc_info

    log, before = logging.getLogger("jax._src.xla_bridge"), jax.config.values["jax_platforms"]
    log.addFilter(note)
    jax.config.update("jax_platforms", platforms)
    try:
        with quietly():
            _running_platforms()
    except RuntimeError as error:
        _backends.fault = _backends.fault or str(error)
        return False
    finally:
        jax.config.update("jax_platforms", before)
        log.removeFilter(note)
    return True


def _allow_restart() -> None:
    """Let JAX start more backends. It gets the running ones back, so their arrays stay valid."""
    from jax.extend import backend

    running = dict(backend.backends())
    backend.clear_backends()
    for name, client in running.items():
        backend.register_backend_factory(name, lambda kept=client: kept)  # type: ignore[misc]


def _why_no_gpu() -> str:
    import jax

    install = 'An NVIDIA card needs: pip install "jax[cuda12]", or "jax[cuda13]".'
    if jax.config.values["jax_platforms"] == "cpu":
        return f"JAX looks for no GPU, because JAX_PLATFORMS is cpu. Unset it. {install}"
    if _backends.fault:
        return f"JAX finds no GPU that works: {_backends.fault.rstrip('.')}."
    return f"JAX finds no GPU on this machine. {install}"


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may use: a batch system or a container may grant only some."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota) for quota in _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """The CPU quota, in cores, of each control group that has one."""
    for folder in _control_groups(root):
        words = _read(folder / "cpu.max").split() or [  # version 2, or else version 1
            _read(folder / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):  # a real limit
            yield int(words[0]) / int(words[1])


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, whose quotas all bind."""
    groups = [PurePosixPath("/")]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups.append(PurePosixPath(path))
    for top, place in _mounts(root):
        for group in groups:
            relative = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            yield from (root / place.lstrip("/") / x for x in (relative, *relative.parents))


def _mounts(root: Path) -> list[tuple[str, str]]:
    """The group at the top of each mounted hierarchy, and where it is mounted."""
    lines = _read(root / "proc/self/mountinfo").splitlines()
    mounts = [(line.split()[3], line.split()[4]) for line in lines if " - cgroup" in line]
    return mounts or [("/", f"/sys/fs/cgroup/{name}") for name in ("", "cpu", "cpu,cpuacct")]


def _read(file: Path) -> str:
    try:
        return file.read_text("utf-8", "replace")
    except OSError:
        return ""
