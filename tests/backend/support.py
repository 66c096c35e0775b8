"""Running a function as generated code, and a GPU's algorithms and settings on a CPU."""

from contextlib import contextmanager
from unittest.mock import patch

import jax
import pytest

from sweeps.backend import compiling, devices
from sweeps.backend.pools import across_lanes, tracing_for

HAS_GPU = devices.find_devices("auto")[0].platform != "cpu"
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="there is no GPU")
# The targets of our compiler: "kernel" is emulated, and "gpu" is that kernel on a real card.
TARGETS = ["native", "kernel", pytest.param("gpu", marks=needs_gpu)]


def generated(target, function, *args, options=None):
    """A function of lanes, compiled for arguments like these, with the reasons for any refusal."""
    return compiled_for(target, lambda *args: across_lanes(function, *args), args, options)


def compiled_for(target, function, args, options=None):
    device = devices.find_devices("gpu" if target == "gpu" else "cpu")[0]
    with tracing_for("native" if target == "native" else "kernel") as refusals:
        lowered = jax.jit(lambda *args: function(*args)).lower(*jax.device_put(args, device))
        program = lowered.compile(None if target == "gpu" else options)

    def run(*args):
        with jax.enable_x64(True):
            return jax.device_get(program(*jax.device_put(args, device)))

    run.refusals = refusals
    return run


def as_accelerator():
    """A context: whatever is first traced in it uses an accelerator's algorithms, not LAPACK."""
    return patch.object(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


@contextmanager
def gpu_settings(**changes):
    """A context in which a sweep on the CPU runs as XLA's pools would on a GPU."""
    tuning = compiling.ACCELERATOR._replace(**changes)
    with patch.object(compiling, "tuning_for", lambda device: tuning), as_accelerator():
        yield
