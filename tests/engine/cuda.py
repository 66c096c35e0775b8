"""The programs that a GPU would be given for some work, and its algorithms on a CPU."""

from unittest.mock import patch

import jax

from sweeps.backend import compiling, pools
from sweeps.engine.programs import Programs
from sweeps.engine.table import Table


def as_accelerator():
    """A context: whatever is first traced in it uses an accelerator's algorithms, not LAPACK."""
    return patch.object(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


def visited_stages(work, monkeypatch):
    """Do the work, and return the stages that it visited for each strategy's `Programs`."""
    visited, visit = {}, Table.visit

    def noted(table, stage, *args):
        visited.setdefault(table.programs, {})[stage] = None
        visit(table, stage, *args)

    monkeypatch.setattr(Table, "visit", noted)
    work()
    return visited


def lowered_for_cuda(work, monkeypatch):
    """The name and text of each stage that the work visits on a CPU."""
    visited, texts = visited_stages(work, monkeypatch), []
    monkeypatch.setattr(compiling.Compiled, "ready", lambda self: self)  # lowered, but not compiled
    for cpu, stages in visited.items():
        gpu = Programs(cpu.strategy, cpu.layouts["inputs"], cpu.device, compiling.ACCELERATOR)
        programs = [gpu.program(stage, gpu.width(2**20)).compiled.result() for stage in stages]
        for program in dict.fromkeys(programs):
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), program.signature
            )
            with pools.tracing_for(compiling.ACCELERATOR):
                traced = jax.jit(program.function).trace(*shapes)
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
            texts.append((program.function.__name__, text))
    return texts
