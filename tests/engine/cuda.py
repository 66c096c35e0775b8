"""The programs that a GPU would be given for some work."""

import jax

from sweeps.backend import compiling
from sweeps.engine.programs import Programs
from sweeps.engine.table import Table


def lowered_for_cuda(work, monkeypatch):
    """The name and text of each stage that the work visits on a CPU."""
    visited, visit, texts = {}, Table.visit, []

    def noted(table, stage, *args):
        visited.setdefault(table.programs, {})[stage] = None
        visit(table, stage, *args)

    monkeypatch.setattr(Table, "visit", noted)
    work()
    monkeypatch.setattr(compiling.Compiled, "ready", lambda self: self)  # but not compiled
    for own, stages in visited.items():
        wide = Programs(own.strategy, own.layouts["inputs"], own.device, compiling.ACCELERATOR)
        for program in {
            id(x): x for x in (wide.program(s, wide.width(2**20)) for s in stages)
        }.values():
            program = program.compiled.result()
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), program.signature
            )
            with compiling.tracing_for(compiling.ACCELERATOR):
                traced = jax.jit(program.function).trace(*shapes)
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
            texts.append((program.function.__name__, text))
    return texts
