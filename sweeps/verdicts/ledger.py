"""The outcome of a batch, filled in as its cells are decided."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from sweeps.cells import Outcome, blank_outcome
from sweeps.labels import Label, Reason


class Ledger:
    """Collects verdicts. `present` (states, cells) marks the populations that start positive."""

    def __init__(self, present: np.ndarray, noisy: bool) -> None:
        self.outcome: Outcome = blank_outcome(len(present), present.shape[1], noisy)
        self.decided = 0
        self._present = present

    def settle(self, index: np.ndarray, **variables: Any) -> None:
        """Record the verdict on the cells at `index`. Values broadcast; the regime follows."""
        outcome = self.outcome
        for name, value in variables.items():
            outcome[name][..., index] = value
        attractor = outcome["attractor"][index]
        lost = (self._present[:, index] & ~outcome["survives"][:, index]).any(axis=0)
        known = (attractor != Label.UNDECIDED) & (attractor != Label.DIVERGED)
        outcome["regime"][index] = np.where(lost & known, Label.EXTINCTION, attractor)
        self.decided += len(index)

    def give_up(self, index: np.ndarray, reason: Reason, label: Label = Label.UNDECIDED) -> None:
        """Record that these cells have no attractor to describe. Nobody is known to be lost."""
        if len(index):
            self.settle(index, attractor=label, reason=reason, survives=self._present[:, index])

    def is_open(self, index: np.ndarray) -> np.ndarray:
        """Which of these cells have no verdict yet."""
        return self.outcome["attractor"][index] == Label.MISSING

    def spend(self, index: np.ndarray, steps: np.ndarray) -> None:
        self.outcome["steps"][index] += steps

    def spent(self, index: np.ndarray) -> np.ndarray:
        return self.outcome["steps"][index]


class Watch(Protocol):
    """Some undecided cells, under one strategy."""

    def round(self, ledger: Ledger) -> Sequence["Watch"]:
        """Step them for a round, settle those that can be, and return the watches that go on."""
