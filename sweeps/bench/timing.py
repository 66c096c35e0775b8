"""Timing on a machine whose speed drifts: contestants take turns, and the median counts."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any

from sweeps.backend.devices import usable_cores


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(contestants: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Time the contestants one after another in each round, and return their median seconds."""
    times = [{name: seconds(work) for name, work in contestants.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in times) for name in contestants}


def on_every_core(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(work, parts))
