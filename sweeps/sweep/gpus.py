"""Assigning the GPUs of a cluster's hosts to its workers."""

import os
import socket
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Gpu(NamedTuple):
    """A card, named alike by every process that can see it."""

    host: str
    job: str  # SLURM numbers the cards of each job from 0
    card: str


def name_gpus(count: int) -> list[Gpu]:
    """The `count` GPUs that this process sees, in JAX's order."""
    cards = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(",")
    if len(cards) < count or not cards[0]:
        cards = [str(number) for number in range(count)]
    job = os.environ.get("SLURM_JOB_ID", "")
    return [Gpu(socket.gethostname(), job, card) for card in cards[:count]]


def assign(
    visible: Mapping[str, Sequence[Gpu]],
    threads: Mapping[str, int],
    before: Mapping[str, Sequence[Gpu]],
) -> dict[str, list[Gpu]]:
    """Give each worker the least used GPU that it sees, and spare ones for its further threads.

    A worker keeps the first GPU that it had `before`, since its compiled code is there.
    """
    assigned = {worker: list(before.get(worker, ())[:1]) for worker in visible}
    users = Counter(gpu for gpus in assigned.values() for gpu in gpus)
    least_choice_first = sorted(visible, key=lambda worker: (len(visible[worker]), worker))
    for turn in range(max(map(len, visible.values()), default=0)):
        for worker in least_choice_first:
            if visible[worker] and len(assigned[worker]) == turn < threads[worker]:
                gpu = min(visible[worker], key=lambda gpu: users[gpu])
                if turn == 0 or not users[gpu]:
                    assigned[worker].append(gpu)
                    users[gpu] += 1
    return assigned


def sharing_warning(assigned: Mapping[str, Sequence[Gpu]]) -> str:
    """A message about the GPUs that several workers use, or "" if there are none."""
    users = Counter(gpu for gpus in assigned.values() for gpu in gpus)
    shared = [f"{n} on GPU {gpu.card} of {gpu.host}" for gpu, n in sorted(users.items()) if n > 1]
    if not shared:
        return ""
    return (
        f"Dask workers share a GPU and its memory: {', '.join(shared)}. "
        "One worker for each GPU is enough."
    )
