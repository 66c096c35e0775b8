"""Stages through NVIDIA's assembler and XLA's GPU compiler, for cards that are not here."""

import json
import re

import pytest
from typer.testing import CliRunner

import sweeps
from sweeps.backend import backends, compiling
from sweeps.backend.compiler import ptx
from sweeps.checkup import cross_compiling
from sweeps.checkup.kinds import GRIDS
from sweeps.cli import app
from sweeps.engine.programs import Programs
from sweeps.grid import freeze, read_grid

if not any(cross_compiling._find_plugin(f"jax_plugins.xla_cuda{n}") for n in (12, 13)):
    pytest.skip("the extra ptx is not installed", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as of a stage that is left to XLA


@pytest.mark.parametrize("kind", GRIDS)
def test_every_kind_compiles_for_an_h100_on_both_back_ends(kind):
    stages = sweeps.doctor(target="sm_90", grid=GRIDS[kind])["stages"]
    loops = [row for row in stages if row["steps"]]
    assert loops and all(row["xla"]["kernels"] > 1 for row in stages)
    if kind == "noisy":  # its threads are paths, and XLA's kernels gather them from the cells
        assert all(row["kernel"]["registers"] for row in loops)
    else:
        assert all(row["kernel"]["kernels"] == 1 for row in stages)


@pytest.mark.parametrize("card", ["sm_80", "newest"])
def test_the_command_compiles_for_other_cards_and_dumps_each_kernel(card, tmp_path):
    if card == "newest":
        card = max(cross_compiling.known_cards(), key=lambda name: int(name[3:]))
    (tmp_path / "mine.py").write_text(
        "import sweeps, jax.numpy as jnp\n"
        "@sweeps.model(states={'x': 0.5}, params={'r': 0.5}, discrete=True)\n"
        "def bent(t, u, p):\n    return 1 + p.r * jnp.arctan(u.x)\n"
    )
    (tmp_path / "map.toml").write_text('model = "mine.py:bent"\n[grid]\nr = [0.2, 0.5]\n')
    words = ["--target", card, "--grid", tmp_path / "map.toml", "--dump", tmp_path / "ptx"]
    done = CliRunner().invoke(app, ["doctor", "--json", *map(str, words)], catch_exceptions=False)
    names = [row["stage"] for row in json.loads(done.stdout)["stages"]]
    assert [file.stem for file in sorted((tmp_path / "ptx").glob("*.ptx"))] == names
    code = (tmp_path / f"ptx/{names[-1]}.ptx").read_text()
    assert ".entry" in code and "f64" in code and ".extern" not in code  # libdevice is linked in


def test_the_fear_map_s_step_loops_spill_no_register():
    axis = {"start": 0, "stop": 3, "num": 8}
    grid = freeze(read_grid({"model": "fear", "grid": {"k": axis, "l": axis}}))
    with backends.using("native"):
        (on_cpu,) = cross_compiling.visited_programs(grid)
    card, spills = cross_compiling.absent_card("sm_90"), {}
    programs = Programs(on_cpu.strategy, on_cpu.layouts["inputs"], card, compiling.KERNEL)
    programs.layouts = dict(on_cpu.layouts)
    for stage in (stage for stage in on_cpu.traced_stages() if stage.integrates):
        (kernel,) = cross_compiling.kernels_in(cross_compiling.compile_stage(programs, stage)[0])
        code = ptx.to_ptx(kernel)
        spills[stage] = cross_compiling.assemble(code, "sm_90")["spill_bytes"]
        # A number of one cell lies beside that of the next, and so far from the cell's next number.
        offsets = set(map(int, re.findall(r"ld\.global\S*\s+\S+ \[%\w+\+(\d+)\]", code)))
        assert len(offsets) > 20 and min(offsets) >= 8 * compiling.KERNEL.slots
    assert len(spills) >= 2 and not any(spills.values())


def test_an_unknown_card_is_named():
    with pytest.raises(sweeps.InputError, match='no card "sm90". Did you mean "sm_90"'):
        sweeps.doctor(target="sm90", grid="fear")
