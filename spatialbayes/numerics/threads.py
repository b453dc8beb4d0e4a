"""Spreading work that releases Python's lock over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_each[T](work: Callable[[T], None], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(work, items))
