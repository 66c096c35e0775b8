"""Results on disk: reading, exporting, and writing them block by block."""

from sweeps.store.exporting import export
from sweeps.store.reading import load

__all__ = ["export", "load"]
