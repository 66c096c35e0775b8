"""A strategy's stages as compiled programs, each of which serves all the cells that wait for it."""

import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend import compiler
from sweeps.backend.compiling import Compiled, Effort, Tuning, natively, tracing_for
from sweeps.backend.devices import Device
from sweeps.backend.lanes import fence
from sweeps.backend.stages import Cases, Go, Resident, Stage, Strategy
from sweeps.engine import slowdown
from sweeps.engine.records import Layout, gather, scatter, store

DONE, EMPTY = 0, 1  # the codes of slots; those of the stages follow
_FIRST = 2
_AGENDA = -1


class Places(NamedTuple):
    """Where each slot's cell is."""

    code: Array
    agenda: Array  # a bit for each stage's code


class Queue(NamedTuple):
    """The slots that wait for one stage."""

    slots: Array  # in the first `length` entries
    length: Array
    code: Array


class Program(NamedTuple):
    """A stage's function, compiled for pools of one width."""

    compiled: Future[Compiled]
    writes: dict[str, Layout]
    changes: dict[str, tuple[int, ...]]  # the parts of each record that it writes
    is_native: bool
    refusal: compiler.Refusal | None = None  # why XLA runs it, or its paths, instead


class Programs:
    """All that is compiled for one strategy on one device. Threads share it."""

    def __init__(self, strategy: Strategy, inputs: Layout, device: Device, tuning: Tuning) -> None:
        self.strategy, self.device = strategy, device
        self.tuning = tuning.fitted(strategy.cell_bytes, strategy.paths)
        self.slots = self.tuning.slots
        self.layouts = {"inputs": inputs, "spent": Layout.of(np.zeros(1, np.int64))}
        self.codes = {stage: code for code, stage in enumerate(strategy.stages, _FIRST)}
        self._programs: dict[Hashable, Program] = {}
        self._by_stage: dict[tuple[Stage, int], Program] = {}
        self._lock = threading.RLock()

    def stage(self, code: int) -> Stage:
        return self.strategy.stages[code - _FIRST]

    def program(self, stage: Stage, lanes: int) -> Program:
        """A stage's program. It is traced at once, and compiled in the background."""
        if (stage, lanes) not in self._by_stage:
            with self._lock, tracing_for(self.tuning) as refusals:
                key = stage.function, tuple(self._reads(stage).values()), lanes
                if key not in self._programs:
                    program = self._native(stage, lanes) or self._traced(stage, lanes)
                    self._programs[key] = program._replace(refusal=next(iter(refusals), None))
                for name, layout in self._programs[key].writes.items():
                    known = self.layouts.setdefault(stage.records.get(name, name), layout)
                    assert known == layout, f"{stage.function.__name__} reshapes {name}"
                self._by_stage[stage, lanes] = self._programs[key]
        program = self._by_stage[stage, lanes]
        if program.refusal and stage.integrates:  # the other stages take little of a run's time
            slowdown.warn(self.strategy.system, program.refusal)
        return program

    def width(self, count: int) -> int:
        """That of the pools for so many cells: the narrowest that holds them all, if any does."""
        return min((x for x in self.tuning.widths if x >= count), default=self.tuning.widths[0])

    def _reads(self, stage: Stage) -> dict[str, Layout]:
        return {name: self.layouts[stage.records.get(name, name)] for name in stage.reads}

    def _native(self, stage: Stage, lanes: int) -> Program | None:
        """With a lane for each cell. A cell of many paths gives those to `across_lanes` instead."""
        if self.tuning.native and self.strategy.paths == 1:
            with natively():
                return self._traced(stage, lanes)
        return None

    def _traced(self, stage: Stage, width: int) -> Program:
        reads, writes, is_native = self._reads(stage), dict[str, Layout](), compiler.is_tracing()
        lanes, effort = (1, Effort.SMALL) if is_native else (width, Effort.LIGHT)
        if stage.integrates and not is_native:
            effort = Effort.FULL if self.strategy.fenced else Effort.PLAIN

        def pooled(name: str, parts: Sequence[Array], index: Array) -> list:
            own = zip(parts[1:], reads[name].names, strict=True)
            large = (
                Resident(x, index) if key == stage.resident else gather(x, index) for x, key in own
            )
            return [fence(gather(parts[0], index)), *large]

        @jax.jit  # traced once, both to learn what it writes and to use it
        def one_pool(parts: dict[str, list], index: Array, agenda: Array, own: Array) -> tuple:
            given = {name: reads[name].unpack(pooled(name, parts[name], index)) for name in reads}
            decided = stage.function(self.strategy.system, **given)
            changed: dict[str, dict[int, Any]] = {}
            for name, record in decided.records.items():
                writes[name] = Layout.of(record)
                small, large = writes[name].split(record)
                before = reads[name].split(given[name])[1] if name in reads else [None] * len(large)
                rows = [jnp.zeros((0, lanes)), *(block.astype(float) for block in small)]
                changed[name] = {i: x for i, x in enumerate(large, 1) if x is not before[i - 1]}
                changed[name][0] = fence(jnp.concatenate(rows))
            return changed, self._places(decided.to, decided.agenda, agenda, own)

        def shapes(layout: Layout, cells: int) -> list[jax.ShapeDtypeStruct]:
            return [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes(cells)]

        def integers(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, np.int64)

        table = {name: shapes(layout, self.slots) for name, layout in reads.items()}
        changed = one_pool.eval_shape(table, integers(lanes), integers(lanes), integers())[0]
        changes = {name: tuple(parts) for name, parts in changed.items()}

        def next_pool(i: Array, carry: tuple[dict, Places], given: tuple[dict, Queue]) -> tuple:
            (written, places), (kept, queue) = carry, given
            # Spare lanes repeat the last cell, so they never keep a pool running.
            index = fence(queue.slots[jnp.minimum(i * lanes + jnp.arange(lanes), queue.length - 1)])
            merged = {name: kept[name] | written.get(name, {}) for name in reads}
            parts = {name: [own[k] for k in sorted(own)] for name, own in merged.items()}
            new, moved = one_pool(parts, index, places.agenda[index], queue.code)
            return store(written, index, new), Places(*map(scatter, places, (index, index), moved))

        written, kept = divided(
            {name: shapes(layout, self.slots) for name, layout in (reads | writes).items()}, changes
        )
        places = Places(integers(self.slots), integers(self.slots))
        queue = Queue(integers(self.slots), integers(), integers())

        def run(written: dict, places: Places, kept: dict, queue: Queue) -> tuple[dict, Places]:
            if is_native:
                return compiler.for_each(queue.length, next_pool, (written, places), (kept, queue))
            # The cells that would leave a step loop's last pool half empty wait for more.
            pools = (queue.length + (0 if stage.integrates else lanes - 1)) // lanes
            one = partial(next_pool, given=(kept, queue))
            return lax.fori_loop(0, jnp.maximum(pools, 1), one, (written, places))

        run.__name__ = stage.function.__name__
        signature = written, places, kept, queue
        compiled = Compiled(run, signature, self.device, width, effort=effort, donated=2)
        return Program(_compilers().submit(compiled.ready), writes, changes, is_native)

    def _code(self, target: Stage | Go) -> int:
        return (
            self.codes[target]
            if isinstance(target, Stage)
            else {Go.DONE: DONE, Go.AGENDA: _AGENDA}[target]
        )

    def _places(self, to: Cases, new: Cases | None, agenda: Array, own: Array) -> Places:
        if new is not None:
            agenda = sum(
                (jnp.where(due, 1 << self._code(stage), 0) for due, stage in new), 0 * agenda
            )
        code = jnp.full_like(agenda, _AGENDA)
        then = jnp.array([self._code(stage.then) for stage in self.strategy.stages])[own - _FIRST]
        for holds, target in reversed(to):
            named = own if target is Go.AGAIN else then if target is Go.THEN else self._code(target)
            code = jnp.where(holds, named, code)
        first = jnp.where(code == _AGENDA, agenda & -agenda, 0)
        return Places(
            jnp.where(code == _AGENDA, lax.population_count(first - 1), code), agenda - first
        )


def divided(records: dict[str, Any], changes: dict[str, tuple[int, ...]]) -> tuple[dict, dict]:
    """The parts of some records that a program writes, and the others."""
    written = {name: {i: records[name][i] for i in parts} for name, parts in changes.items()}
    kept = {
        name: {i: part for i, part in enumerate(parts) if i not in changes.get(name, ())}
        for name, parts in records.items()
    }
    return written, kept


_lock = threading.Lock()
# Each holds a thousand memory maps or more, and Linux lets a process have 65,530.
_kept = lru_cache(maxsize=16)(Programs)


def programs_for(strategy: Strategy, inputs: Layout, device: Device, tuning: Tuning) -> Programs:
    """The one set of programs, so that new values never recompile."""
    with _lock:
        return _kept(strategy, inputs, device, tuning)


_compilers = lru_cache(maxsize=1)(partial(ThreadPoolExecutor, 2, thread_name_prefix="sweeps-xla"))
