"""Dealing the GPUs of a cluster's hosts out to its workers."""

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


def deal(
    visible: Mapping[str, Sequence[Gpu]],
    threads: Mapping[str, int],
    before: Mapping[str, Sequence[Gpu]],
) -> dict[str, list[Gpu]]:
    """The GPUs of each worker: one that is least used, and any that are spare for further threads.

    A worker keeps the first GPU that it had `before`, since its compiled code is there.
    """
    hands = {worker: list(before.get(worker, ())[:1]) for worker in visible}
    users = Counter(gpu for hand in hands.values() for gpu in hand)
    least_choice_first = sorted(visible, key=lambda worker: (len(visible[worker]), worker))
    for turn in range(max(map(len, visible.values()), default=0)):
        for worker in least_choice_first:
            if visible[worker] and len(hands[worker]) == turn < threads[worker]:
                gpu = min(visible[worker], key=lambda gpu: users[gpu])
                if turn == 0 or not users[gpu]:
                    hands[worker].append(gpu)
                    users[gpu] += 1
    return hands


def sharing(hands: Mapping[str, Sequence[Gpu]]) -> str:
    """A message about the GPUs that several workers use, or "" if there are none."""
    users = Counter(gpu for hand in hands.values() for gpu in hand)
    shared = [f"{n} on GPU {gpu.card} of {gpu.host}" for gpu, n in sorted(users.items()) if n > 1]
    if not shared:
        return ""
    return (
        f"Dask workers share a GPU and its memory: {', '.join(shared)}. "
        "One worker for each GPU is enough."
    )
