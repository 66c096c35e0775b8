"""Keeping a GPU's launches short, so that Ctrl-C works and a desktop's watchdog does not fire.

A stage bounds the steps of each cell in one visit. This bounds the cells, since a small card takes
hundreds of times longer over a full table than a large one.
"""

import time

from sweeps.backend.compiler.kernel import BLOCK_THREADS
from sweeps.backend.devices import Device
from sweeps.backend.stages import Stage

TARGET_SECONDS = 0.25  # a watchdog allows two, and a stage's runs may double from visit to visit
_BLOCKS_AT_ONCE = 2  # on each multiprocessor


class LaunchPace:
    """Gives each stage as many cells as its last launch could have done in the target time."""

    def __init__(self, device: Device) -> None:
        # So many threads run at once, and fewer would end no sooner. An emulator counts as one.
        self._fewest = getattr(device, "core_count", 1) * _BLOCKS_AT_ONCE * BLOCK_THREADS
        self._allowed: dict[Stage, int] = {}
        self._running: tuple[Stage, int, float] | None = None

    def begin(self, stage: Stage, waiting: int) -> int:
        """Note the start of a launch, and return how many of the waiting cells it may take."""
        count = min(waiting, self._allowed.get(stage, self._fewest))
        self._running = stage, count, time.perf_counter()
        return count

    def finish(self) -> None:
        """Note that the device has caught up with the host."""
        if self._running:
            (stage, count, start), self._running = self._running, None
            rounds = TARGET_SECONDS / max(time.perf_counter() - start, 1e-6)
            self._allowed[stage] = self._fewest * max(int(rounds * max(count / self._fewest, 1)), 1)
