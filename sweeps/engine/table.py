"""The table of cells on a device, and the loop that moves them from stage to stage.

In each round the device picks the stage for which most cells wait, and the host starts that
stage's program on them. The host reads three numbers a round, sends each cell's inputs once and
gets its verdict back once. A decided cell's slot goes to a new one.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.compiling import Tuning, compiled_like
from sweeps.backend.devices import Device
from sweeps.backend.stages import Stage, Strategy
from sweeps.engine.programs import DONE, EMPTY, Places, Programs, Queue, divided, programs_for
from sweeps.engine.records import Layout, gather, scatter

Tick = Callable[[int], None]

FORESEEN = 64  # with this many cells, the usual stages are compiled side by side from the start
BLOCKS = 4  # of the table, each exchanged with the host at once


def decide(
    strategy: Strategy,
    inputs: Any,
    spent: np.ndarray,
    device: Device,
    tuning: Tuning,
    tick: Tick,
) -> tuple[Any, np.ndarray]:
    """The record `verdict` of each cell of `inputs`, and the steps that it has `spent` by then."""
    layout = Layout.of(inputs)
    table = Table(programs_for(strategy, layout, device, tuning), len(spent))
    if len(spent) >= FORESEEN:
        for stage in strategy.usual:
            table.programs.program(stage, table.programs.width(len(spent)))
    small, large = layout.split(inputs)
    rows = [np.arange(len(spent))[None], spent[None], *small]
    while table.sent < min(len(spent), table.programs.slots) or table.received < len(spent):
        before = table.decided
        queue, code, count = table.schedule()
        tick(table.decided - before)  # which may raise, so nothing must be running
        if code == DONE:
            table.exchange(queue, count, rows, large)
        else:
            table.visit(table.programs.stage(code), queue, count)
    return table.verdicts()


class Table:
    """Some cells of one strategy, on their way through a fixed number of slots."""

    def __init__(self, programs: Programs, cells: int) -> None:
        self.programs, self.cells = programs, cells
        self.sent = self.received = self.decided = 0
        self._device, self._records = programs.device, dict[str, list[Array]]()
        self._unused = min(cells, programs.slots)  # slots that have had no cell yet
        code = np.where(np.arange(programs.slots) < cells, DONE, EMPTY)
        self._places = Places(*send([code, 0 * code], self._device))
        self._cell = self._zeros((programs.slots, 1))
        self._results, self._block = np.empty((0, cells)), max(programs.slots // BLOCKS, 1)
        # A stage that only judges goes before a step loop whose pool it may fill.
        bonus = [
            programs.tuning.widths[0] * (not stage.integrates) for stage in programs.strategy.stages
        ]
        self._bonus = send(np.array([0, -programs.slots, *bonus]), self._device)
        self._number = cache(lambda number: send(np.int64(number), self._device))

    def schedule(self) -> tuple[Queue, int, int]:
        """The next queue, its stage's code and its length."""
        args = self._places.code, self._bonus, self._number(self._least_to_exchange())
        queue, numbers = compiled_like(_schedule, args, self._device)(*args)
        code, count, done = fetch(numbers).tolist()
        assert count and code != EMPTY, "a cell has no stage to go to"
        self.decided = self.received + done - self._unused
        return queue, code, count

    def _least_to_exchange(self) -> int:
        """Decided cells wait for a full block, since each exchange moves one."""
        return 1 if self._unused else min(self._block, self.cells - self.received)

    def visit(self, stage: Stage, queue: Queue, count: int) -> None:
        """Apply a stage to the cells that wait for it."""
        program = self.programs.program(stage, self.programs.width(count))
        names = (*stage.reads, *program.writes)
        records = {name: self.record(stage.records.get(name, name)) for name in names}
        written, kept = divided(records, program.changes)
        written, self._places = program.compiled.result()(written, self._places, kept, queue)
        for name, parts in written.items():
            for i, part in parts.items():
                records[name][i] = part

    def exchange(self, queue: Queue, count: int, rows: list[np.ndarray], large: list) -> None:
        """Fetch a block of verdicts, and give their slots to new cells."""
        block = self._block
        count = min(count, block)
        if self._unused:
            self._unused -= count
        else:
            self._receive(queue, count)
        new = slice(self.sent, min(self.sent + count, self.cells))
        self.sent, fresh = new.stop, new.stop - new.start
        if not fresh:
            args: tuple = self._places, queue, self._number(count)
            self._places = compiled_like(_vacate, args, self._device, 1)(*args)
            return
        parts = [
            np.empty((sum(map(len, rows)), block)),
            *(np.empty((*x.shape[:-1], block)) for x in large),
        ]
        np.concatenate([row[:, new] for row in rows], out=parts[0][:, :fresh])
        for part, leaf in zip(parts[1:], large, strict=True):
            part[..., :fresh] = leaf[..., new]
        inputs, spent = self.record("inputs"), self.record("spent")
        table = self._places, self._cell, spent[0], inputs
        args = table, queue, (self._number(count), self._number(fresh)), send(parts, self._device)
        self._places, self._cell, spent[0], inputs[:] = compiled_like(
            _admit, args, self._device, 1
        )(*args)

    def _receive(self, queue: Queue, count: int) -> None:
        args = [self._cell, *self.record("spent"), *self.record("verdict")], queue.slots
        found = fetch(compiled_like(_leaving(self._block), args, self._device)(*args))
        if not len(self._results):
            self._results = np.empty((len(found) - 1, self.cells))
        self._results[:, found[0, :count].astype(np.intp)] = found[1:, :count]
        self.received += count

    def verdicts(self) -> tuple[Any, np.ndarray]:
        layout, rows = self.programs.layouts["verdict"], self._results[1:]
        sizes = np.cumsum([np.prod(shape[1:]) for shape in layout.shapes(0)])
        return layout.unpack(np.split(rows, sizes[:-1])), self._results[0].astype(np.int64)

    def record(self, name: str) -> list[Array]:
        """The parts of a record, for all slots."""
        if name not in self._records:
            shapes = self.programs.layouts[name].shapes(self.programs.slots)
            self._records[name] = list(map(self._zeros, shapes))
        return self._records[name]

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        if (
            self._device.platform == "cpu"
        ):  # its memory is the host's, and a program must be compiled
            return jax.device_put(np.zeros(shape), self._device)
        return jnp.zeros(shape, device=self._device)


def fetch(array: Array) -> np.ndarray:
    """All that the host reads from the device goes through here, and waits for it."""
    return np.asarray(array)


def send(arrays: Any, device: Device) -> Any:
    """And all that it sends."""
    return jax.device_put(arrays, device)


def _schedule(codes: Array, bonus: Array, least: Array) -> tuple[Queue, Array]:
    """The queue of the best stage; and its code, its length and the number of decided cells."""
    counts = jnp.zeros_like(bonus).at[codes].add(1)
    score = jnp.where(counts > 0, counts + bonus, -len(codes))
    code = jnp.argmax(score.at[DONE].set(jnp.where(counts[DONE] >= least, 2 * len(codes), 0)))
    waiting = codes == code
    place = jnp.where(waiting, jnp.cumsum(waiting) - 1, len(codes))
    slots = jnp.zeros_like(codes).at[place].set(jnp.arange(len(codes)), mode="drop")
    return Queue(slots, counts[code], code), jnp.stack([code, counts[code], counts[DONE]])


@lru_cache
def _leaving(block: int) -> Callable[[list[Array], Array], Array]:
    def leaving(parts: list[Array], slots: Array) -> Array:
        return jnp.concatenate([gather(part, slots[:block]).reshape(-1, block) for part in parts])

    return leaving


def _first(queue: Queue, count: Array, size: int) -> Array:
    """The first slots of a queue, and then an index that a scatter drops."""
    return jnp.where(jnp.arange(size) < count, queue.slots[:size], len(queue.slots))


def _vacate(places: Places, queue: Queue, count: Array) -> Places:
    slots = _first(queue, count, len(queue.slots))
    return places._replace(code=places.code.at[slots].set(EMPTY, mode="drop"))


def _admit(table: tuple, queue: Queue, counts: tuple[Array, Array], new: list[Array]) -> tuple:
    """Free `counts[0]` slots, and put new cells in `counts[1]` of them."""
    places, cell, spent, inputs = table
    index = _first(queue, counts[1], new[0].shape[-1])
    places = _vacate(places, queue, counts[0])
    places = Places(
        *(
            x.at[index].set(new_, mode="drop")
            for x, new_ in zip(places, (EMPTY + 1, 0), strict=True)
        )
    )
    put = partial(scatter, index=index)
    parts = [
        put(old, lanes=lanes) for old, lanes in zip(inputs, [new[0][2:], *new[1:]], strict=True)
    ]
    return places, put(cell, lanes=new[0][:1]), put(spent, lanes=new[0][1:2]), parts
