"""Computing every cell of a grid, block by block."""

from sweeps.store.blocks import flat_indices, full_box, split_box, volume
from sweeps.store.disk import DiskStore
from sweeps.store.memory import MemoryStore
from sweeps.sweep.batches import BatchScheduler
from sweeps.sweep.matching import catalogue_for

Store = DiskStore | MemoryStore


def fill_dense(store: Store, batches: BatchScheduler) -> None:
    """Compute and write the blocks that the store lacks."""
    grid = batches.grid
    everything = full_box(grid.shape)
    stored = bytes(map(store.has, split_box(everything, store.block)))

    def blocks() -> zip:
        return zip(split_box(everything, store.block), stored, strict=True)

    done = sum(volume(box) for box, is_stored in blocks() if is_stored)
    batches.report_progress(done)
    requests = (flat_indices(box, grid.shape) for box, is_stored in blocks() if not is_stored)
    outcomes = batches.compute(requests, grid.size - done, (done, grid.size))
    catalogue = catalogue_for(grid)
    for box, is_stored in blocks():
        if not is_stored:
            outcome = next(outcomes)
            if catalogue:
                outcome["attractor_id"] = catalogue.identify(outcome)
            store.write(box, outcome)
        elif catalogue:  # to number the attractors as an undisturbed run would
            catalogue.identify(store.read(box))
