"""Compiled work on several cores at once: XLA releases the interpreter's lock while it runs."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxpop.support.cores import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_on_threads(
    run: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int | None = None,
    *,
    is_compiled: bool = False,
    most_waiting: int | None = None,
) -> Iterator[Result]:
    """`map`, in order, with the caller's precision and device.

    Args:
        threads: By default one for each usable core.
        is_compiled: If not, the first item runs alone, so that only one thread compiles.
        most_waiting: Bounds the memory, by starting no item further ahead of the caller than this.
    """
    threads = threads or usable_cores()
    if not is_compiled:
        yield from map(run, items[:1])
        items = items[1:]
    if threads == 1 or not items:
        yield from map(run, items)
        return
    # These settings belong to a thread, so a worker must be given the caller's.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run_as_caller(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return run(item)

    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    try:
        for item in items:
            running.append(pool.submit(run_as_caller, item))
            if most_waiting is not None and len(running) > most_waiting:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
