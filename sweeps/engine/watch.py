"""The watch over cells without noise: a window of steps, then each judge in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.engine import routes
from sweeps.integrate import ring, solvers
from sweeps.integrate.system import System
from sweeps.labels import Reason
from sweeps.model import Model
from sweeps.numerics.lanes import take
from sweeps.verdicts import (
    amplitude,
    aperiodic,
    creep,
    equilibrium,
    failures,
    returns,
    shooting,
    stiffness,
    window,
)
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.window import Track

JUDGES = (
    failures.judge,
    equilibrium.judge,
    creep.judge,
    shooting.judge,
    returns.judge,
    amplitude.judge,
)


@dataclass(frozen=True)
class TrackWatch:
    """Cells under one strategy, which have all had the same number of windows."""

    system: System
    track: Track
    rtol: float
    windows: int = 0

    def round(self, ledger: Ledger) -> list["TrackWatch"]:
        system, track = self.system, self.track
        if track.lane.ring is not None and len(track.lane.ring.slots) < system.stepper.capacity:
            parts = routes.groups(system, np.arange(len(track.index)))
            if len(parts) > 1:
                return [replace(self, track=take(track, part)) for part in parts]
            past = ring.enlarged(track.lane.ring, system.stepper.capacity)
            track = track._replace(lane=track.lane._replace(ring=past))

        length = limits.FIRST_WINDOW * limits.WINDOW_GROWTH ** min(max(self.windows - 1, 0), 64)
        steps = np.minimum(
            min(length, limits.LONGEST_WINDOW), track.limit - ledger.spent(track.index)
        )
        seen = window.tightened(window.observe(system, track, steps), self.rtol)
        track = seen.track
        ledger.spend(track.index, seen.report.steps)
        if self.windows == 0:  # its anchor is the initial state, which need not be on any orbit
            seen.report.returns.count[:] = 0
        for judge in JUDGES:
            judge(system, seen, ledger)

        stiff = self._stiff(track, ledger)
        aperiodic.judge(system, seen, ledger, ~stiff)
        spent = ledger.spent(track.index)
        late = (spent >= track.limit) & ledger.is_open(track.index)
        ledger.give_up(track.index[late], Reason.STEP_LIMIT)
        return list(self._successors(track, stiff, ledger))

    def _stiff(self, track: Track, ledger: Ledger) -> np.ndarray:
        stiff = ledger.is_open(track.index) & (ledger.spent(track.index) >= limits.STIFF_AFTER)
        if self.system.implicit or not stiff.any():
            return np.zeros_like(stiff)
        lane = track.lane._replace(ring=None)
        found = take((lane, track.setup, track.weight, track.reach), stiff)
        stiff[stiff] = stiffness.is_stiff(self.system, *found)
        return stiff

    def _successors(
        self, track: Track, stiff: np.ndarray, ledger: Ledger
    ) -> Iterator["TrackWatch"]:
        """The undecided cells: most as they were, some with another solver or a longer history."""
        system, going = self.system, ledger.is_open(track.index)
        if track.lane.ring is not None:
            full = going & ring.is_full(track.lane.ring, system.stepper.capacity)
            going &= ~full
            if (larger := routes.with_longer_history(system)) is None:
                ledger.give_up(track.index[full], Reason.HISTORY_FULL)
            elif full.any():
                yield replace(self, system=larger, track=take(track, full))
        if (going & stiff).any():
            own = take(track, going & stiff)
            spent = ledger.spent(own.index)
            own = own._replace(limit=spent + (own.limit - spent) // limits.IMPLICIT_COST)
            own.memory.next_exponent[:] = spent + limits.FIRST_EXPONENT
            yield TrackWatch(system.changed(method=solvers.STIFF), own, self.rtol)
        if (going & ~stiff).any():
            yield replace(self, track=take(track, going & ~stiff), windows=self.windows + 1)


def track_watches(
    model: Model, cells: Cells, index: np.ndarray, settings: Settings, device: Any
) -> Iterator[TrackWatch]:
    """The first watches over the cells at `index`."""
    for system, rows, lane, setup in routes.routes(model, cells, index, settings, device):
        track = window.begin(system, rows, lane, setup, settings.max_steps)
        yield TrackWatch(system, track, settings.rtol)
