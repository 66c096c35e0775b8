"""Which backends start, where work lands, and how many cores there are. The GPU is a fake."""

import os

import pytest

from sweeps.backend import devices
from tests.sweep.processes import finish, start

# A second CPU client plays the GPU, and notes each start in a file.
PLUGIN = """
import os, pathlib
from jax._src import hardware_utils, xla_bridge
from jax.extend.backend import register_backend_factory

def client():
    pathlib.Path(__file__).with_suffix(".started").write_text(
        os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "unset")
    )
    if os.environ.get("FAULT") == "backend":
        raise RuntimeError("the driver is too old")
    return xla_bridge.make_cpu_client()

def initialize():
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    if os.environ.get("FAULT") == "plugin":
        raise RuntimeError("the driver is too old")
    register_backend_factory("cuda", client, priority=500, fail_quietly=False)
"""

MODEL = """
import jax.numpy as jnp
from sweeps import model

CAPACITY = jnp.array([2.0])  # starts JAX as the file is read

@model(states={"x": 0.5}, params={"r": 1})
def logistic(t, u, p):
    return u.x * (p.r - u.x / CAPACITY[0])
"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Starts Python beside the plugin, with the model and its grid."""
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/fake.py").write_text(PLUGIN)
    (tmp_path / "mine.py").write_text(MODEL)
    (tmp_path / "map.toml").write_text('model = "mine.py:logistic"\n[grid]\nr = [-1, 1, 2]\n')
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("XLA_")]:
        monkeypatch.delenv(name)
    return tmp_path / "jax_plugins/fake.started"


def python(code, *args, **variables):
    return finish(start(code, *args, **variables))


@pytest.mark.parametrize(
    ("words", "variables"),
    [
        ("run --device cpu", {"JAX_PLATFORMS": "cuda", "FAULT": "backend"}),
        ("equilibria --set r=1", {"JAX_PLATFORM_NAME": "gpu", "FAULT": "plugin"}),
    ],
)
def test_a_command_on_the_cpu_starts_no_gpu(machine, words, variables):
    process = start("from sweeps.cli import main; main()", *words.split(), **variables)
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0 and "driver" not in errors, errors
    assert "stable" in output or "equilibrium" in output
    assert not machine.exists()


def test_a_gpu_can_follow_the_cpu(machine):
    code = """
import pathlib, pytest, sweeps
from tests.sweep.painting import Painter, disc, grid

painter = Painter(pytest.MonkeyPatch(), disc)
sweeps.run(grid(2, 2), device="cpu")
assert not pathlib.Path("jax_plugins/fake.started").exists()
import jax
earlier = jax.numpy.ones(2)
sweeps.run(grid(2, 2), device="gpu")
assert painter.devices == {earlier.device, *jax.devices("gpu")} and len(painter.devices) == 2
assert earlier.device is sweeps.backend.devices.cpu_device() and (earlier + 1).sum() == 4
"""
    python(code)
    assert machine.read_text() == "false"


def test_nothing_strays_onto_the_users_own_gpu(machine):
    code = """
import jax
jax.config.update("jax_platforms", "cuda")
[gpu] = jax.devices()  # started before sweeps is imported, and without a CPU
import sweeps
from jax._src import compiler
from sweeps.sweep import compile_cache

compile_cache.enable()
used, plain = set(), compiler.compile_or_get_cached
compiler.compile_or_get_cached = lambda on, *a, **k: used.add(on) or plain(on, *a, **k)
assert sweeps.run("map.toml", device="cpu")["attractor"].values.tolist() == [1, 1, 1]
sweeps.simulate({"model": "mine.py:logistic"}, until=1)
assert used == {jax.devices("cpu")[0].client} and not gpu.client.live_buffers()
assert jax.numpy.ones(2).device is gpu and gpu.client in used
"""
    python(code)


def test_importing_leaves_the_gpu_and_the_users_memory_settings(machine):
    code = "import sweeps, jax; assert jax.devices() == jax.devices('gpu') != jax.devices('cpu')"
    python(code, JAX_PLATFORMS="cuda", XLA_PYTHON_CLIENT_MEM_FRACTION=0.5)
    assert machine.read_text() == "unset"


@pytest.mark.parametrize("fault", ["plugin", "backend"])
def test_a_broken_gpu_is_explained_and_auto_goes_on_without_it(machine, fault):
    code = """
import pytest
from sweeps import InputError
from sweeps.backend import devices

assert devices.cpu_device() == devices.find_devices("auto")[0] == devices.find_devices("auto")[0]
with pytest.raises(InputError, match="driver is too old.*--device cpu"):
    devices.find_devices("gpu")
"""
    process = start(code, FAULT=fault, JAX_PLATFORMS="cuda")
    [line] = process.communicate(timeout=600)[1].splitlines()
    assert "driver is too old" in line and "Running on the CPU" in line
    assert process.returncode == 0


def test_preallocation_is_kept_if_asked_for(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    devices.set_defaults()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "true"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


IN_DOCKER = "35 30 0:31 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n"


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores"),
    [
        ("", "", {}, 16),
        ("0::/", "", {"cpu.max": "max 100000\n"}, 16),
        ("0::/", "", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", "", {"cpu.max": "1000 100000\n"}, 1),
        ("0::/", "", {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/a/b", "", {"a/b/cpu.max": "200000 100000", "a/cpu.max": "max 100000"}, 2),
        ("0::/a/b", "", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "400000 100000"}, 4),
        ("0::/a", "", {"other/cpu.max": "100000 100000"}, 16),
        ("3:cpu,cpuacct:/", "", version_1("cpu", -1), 16),
        ("4:cpuset:/x\n3:cpu:/a", "", version_1("cpu/a", 500000) | version_1("cpu/x", 1000), 5),
        ("3:cpu,cpuacct:/docker/a", IN_DOCKER, version_1("cpu,cpuacct", 200000), 2),
        ("3:cpu,cpuacct:/docker/a/b", IN_DOCKER, version_1("cpu,cpuacct/b", 300000), 3),
    ],
)
def test_cores_are_held_to_every_quota_above(groups, mounts, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert devices.usable_cores(tmp_path) == cores


FORKS = """
import multiprocessing, warnings, sweeps
warnings.simplefilter("ignore")

def work(job):
    try:
        return float(getattr(sweeps, job)("m.ode").x)
    except sweeps.AnalysisError as error:
        return str(error)

def in_fork(*jobs):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(work, jobs).get(100)

[root] = in_fork("equilibrium")  # JAX has not started yet, so this is safe
assert abs(root - 0.5) < 1e-9, root
sweeps.equilibrium("m.ode")
for message in in_fork("run", "simulate", "equilibria", "equilibrium"):
    assert 'get_context("spawn")' in message, message
print('refused')
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_fork_after_jax_has_started_says_to_use_spawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ode").write_text("x'=1-2*x\ninit x=1\n")
    assert "refused" in python(FORKS)
