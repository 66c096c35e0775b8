"""What the fear map asks of a GPU and its host, counted without one, and an estimate for an H100.

    python benchmarks/gpu_estimate.py [--size 1024] [--profile]

Native code stands in for the kernels, with a GPU's batches and table, so the rounds and the host's
work are those of a real run. The instructions are counted in each stage's PTX. It needs the extra
`ptx`. The estimate is arithmetic, and no measurement: `sweeps bench --device gpu` measures.
"""

import argparse
import os
import re
import time
from collections import Counter
from unittest.mock import patch

import jax
import numpy as np
from release import host_share

import sweeps
from sweeps.backend import compiling
from sweeps.backend.compiler import ptx
from sweeps.checkup import cross_compiling
from sweeps.engine import table
from sweeps.engine.programs import Programs
from sweeps.sweep import executors, sizes

WARP = 32
FLOAT64_PER_SECOND = 132 * 64 * 1.98e9  # multiprocessors, their units, and the clock
SHARE_OF_PEAK = 0.25  # assumed, for a kernel with two warps to a scheduler
INSTRUCTIONS_PER_DIVISION = 10  # of Newton's iteration, as for a root
MEMORY_BYTES_PER_SECOND = 1.5e12  # assumed: half of the card's, since a queue has gaps
BUS_BYTES_PER_SECOND = 8e9  # assumed, for memory that is not pinned
ROUND_SECONDS = 200e-6  # assumed: the scheduler's kernels, a launch and one wait


def float64_instructions(code):
    plain = len(re.findall(r"\b(?:fma|mul|add|sub|setp)\.\S*f64", code))
    return plain + INSTRUCTIONS_PER_DIVISION * len(re.findall(r"\b(?:div|rcp|sqrt)\.\S*f64", code))


def count(work):
    """Totals of a run, and for each stage the passes of its threads and its cells' visits."""
    totals, passes, visits, seen = Counter(), Counter(), Counter(), set()
    visit, call, fetch, send = (
        table.Table.visit,
        compiling.Compiled.__call__,
        table.fetch,
        table.send,
    )

    def counted_visit(self, stage, queue, count):
        def steps():
            return np.array(self.record("num_steps")[0]).ravel()[np.asarray(queue.slots)[:count]]

        start, before = time.process_time(), steps()
        totals["aside"] += time.process_time() - start
        visit(self, stage, queue, count)
        start = time.process_time()
        taken = np.pad(np.maximum(steps() - before, 1), (0, -count % WARP))
        passes[stage] += WARP * taken.reshape(-1, WARP).max(axis=1).sum()  # a warp waits for all
        visits[stage] += count
        seen.add(self.programs)
        totals["launches"] += 1
        totals["aside"] += time.process_time() - start

    def timed_call(self, *args):
        start = time.process_time()
        results = call(self, *args)
        jax.block_until_ready(results)
        totals["device"] += time.process_time() - start
        return results

    def counted_fetch(array):
        totals.update(waits=1, bus_bytes=array.nbytes)
        return fetch(array)

    def counted_send(arrays, device):
        totals["bus_bytes"] += sum(x.nbytes for x in jax.tree.leaves(arrays))
        return send(arrays, device)

    def zeros(self, layout, plain=table.Table._zeros):  # a GPU clears its own table
        start, parts = time.process_time(), plain(self, layout)
        jax.block_until_ready(parts)
        totals["aside"] += time.process_time() - start
        return parts

    with (
        patch.multiple(table.Table, visit=counted_visit, _zeros=zeros),
        patch.multiple(table, fetch=counted_fetch, send=counted_send),
        patch.object(compiling.Compiled, "__call__", timed_call),
    ):
        start = time.process_time()
        work()
        totals["host"] = time.process_time() - start - totals["device"] - totals["aside"]
    return totals, passes, visits, seen


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--profile", action="store_true", help="as for release.py")
    options = parser.parse_args()
    size = options.size

    def sweep(size):
        axis = {"start": 0, "stop": 3, "num": size}
        sweeps.run({"model": "fear", "grid": {"k": axis, "l": axis}}, backend="native")

    tuning = compiling.KERNEL._replace(backend="native", slots_last=False)
    with (
        patch.object(compiling, "tuning_for", lambda device: tuning),
        patch.object(executors, "usable_cores", lambda: 1),
        patch.dict(sizes.BATCH_FACTORS, {False: sizes.BATCH_FACTORS[True]}),
    ):
        sweep(64)
        totals, passes, visits, (on_cpu,) = count(lambda: sweep(size))
        if options.profile:
            print(f"Python and NumPy: {host_share(os.getpid(), lambda: sweep(size)):.1f}%")
    card = cross_compiling.absent_card("sm_90")
    programs = Programs(on_cpu.strategy, on_cpu.layouts["inputs"], card, compiling.KERNEL)
    programs.layouts, instructions, moved = dict(on_cpu.layouts), 0, 0
    for stage in passes:
        (kernel,) = cross_compiling.kernels_in(cross_compiling.compile_stage(programs, stage)[0])
        code = ptx.to_ptx(kernel)
        each = float64_instructions(code)
        instructions += each * passes[stage]
        moved += 8 * len(re.findall(r"\b(?:ld|st)\.global", code)) * visits[stage]
        name = stage.function.__name__
        print(f"{name}: {visits[stage]:,} visits, {passes[stage]:,} passes of {each:,} in float64")
    print(f"{size**2:,} cells: {totals['launches']} launches of a stage, {totals['waits']} waits")
    print(f"One core: {totals['device']:.1f} s in compiled code, {totals['host']:.2f} s outside it")
    estimate = {
        "arithmetic": instructions / (FLOAT64_PER_SECOND * SHARE_OF_PEAK),
        "memory": moved / MEMORY_BYTES_PER_SECOND,
        "bus": totals["bus_bytes"] / BUS_BYTES_PER_SECOND,
        "rounds": totals["waits"] * ROUND_SECONDS,
        "host": totals["host"],
    }
    print(
        f"{instructions:.2g} instructions, {moved:.2g} bytes, {totals['bus_bytes']:.2g} by the bus"
    )
    parts = ", ".join(f"{name} {seconds:.3f}" for name, seconds in estimate.items())
    print(f"ESTIMATE for an H100: {sum(estimate.values()):.2f} s ({parts})")


if __name__ == "__main__":
    main()
