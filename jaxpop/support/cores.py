"""How many threads to run, and running work on them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_on_threads(
    run: Callable[[int], Result], items: Sequence[int], threads: int
) -> Iterator[Result]:
    """`map`, with the first item run alone so that only one thread compiles."""
    yield run(items[0])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(run, items[1:])
    finally:
        pool.shutdown(cancel_futures=True)
