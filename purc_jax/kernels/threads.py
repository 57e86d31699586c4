"""Spread independent tasks over the cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..errors import InputError

Result = TypeVar("Result")

_chosen_count: int | None = None
# Threads start on demand, so the limit costs nothing.
_pool = ThreadPoolExecutor(1024, thread_name_prefix="purc")


def set_num_threads(count: int | None) -> None:
    """Set how many threads the CPU kernels use; None restores the default. Results never change."""
    global _chosen_count
    if count is not None and count < 1:
        raise InputError(f"the number of threads must be at least 1, not {count}")
    _chosen_count = count


def get_num_threads() -> int:
    """The count from `set_num_threads`, else `PURC_NUM_THREADS`, else the usable cores."""
    if _chosen_count is not None:
        return _chosen_count
    if setting := os.environ.get("PURC_NUM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"PURC_NUM_THREADS must be a positive integer, not '{setting}'")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(task: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """`task` of each item; each thread takes the next item when it comes free."""
    results: dict[int, Result] = {}
    count = len(items)
    waiting, lock = iter(range(count)), threading.Lock()

    def work() -> None:
        while True:
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            results[index] = task(items[index])

    helpers = [_pool.submit(work) for _ in range(min(get_num_threads(), count) - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(count)]


def split(count: int, largest: int) -> list[slice]:
    """Cut `count` items into blocks that shrink toward the end, so threads finish together."""
    blocks, start, parts = [], 0, 2 * get_num_threads()
    while start < count:
        size = min(largest, -(-(count - start) // parts))
        blocks.append(slice(start, start + size))
        start += size
    return blocks
