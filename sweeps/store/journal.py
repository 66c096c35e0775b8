"""The computed cells of a refined tile, kept until the tile's blocks can be written."""

import shutil
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from sweeps.cells import Outcome
from sweeps.store.files import replacing


class Journal:
    """Holds outcomes by flat cell index. If it has a folder, they survive a crash."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._pieces: list[tuple[np.ndarray, Outcome]] = []
        for file in sorted(folder.glob("*.npz")) if folder else ():
            try:
                with file.open("rb") as stream, np.load(stream) as saved:
                    outcome = dict(saved)
            except (BadZipFile, EOFError, ValueError):  # cut short by a power failure
                continue
            self._pieces.append((outcome.pop("index"), outcome))

    def missing(self, index: np.ndarray) -> np.ndarray:
        """The cells among these that have not been computed."""
        if not self._pieces:
            return index
        return index[~np.isin(index, np.concatenate([held for held, _ in self._pieces]))]

    def add(self, index: np.ndarray, outcome: Outcome) -> None:
        """Keep the outcome of these cells, given in increasing order."""
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(self._folder / f"{index[0]}.npz") as draft, draft.open("wb") as stream:
                np.savez(stream, index=index, allow_pickle=False, **outcome)
        self._pieces.append((index, outcome))

    def fill(self, index: np.ndarray, outcome: Outcome) -> np.ndarray:
        """Copy the computed cells of the sorted `index` into `outcome`, and return their mask."""
        is_known = np.zeros(len(index), bool)
        for held, values in self._pieces:
            position = np.minimum(np.searchsorted(index, held), len(index) - 1)
            wanted = np.flatnonzero(index[position] == held)
            position = position[wanted]
            is_known[position] = True
            for name in values if len(wanted) else ():
                outcome[name][..., position] = values[name][..., wanted]
        return is_known

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
