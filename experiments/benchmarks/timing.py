"""Timing and table printing shared by the benchmarks."""

import time


def best_time(function, repeats=5):
    """Least wall time of `function()` in seconds, waiting for any JAX result."""
    import jax

    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return min(times)


def cpu_times(functions, repeats=3):
    """Least CPU time of each function, after a first call. They take turns, to share any drift."""
    import jax

    def once(function):
        started = time.process_time()
        jax.block_until_ready(function())
        return time.process_time() - started

    rounds = [[once(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def on_one_thread(peer):
    """`peer` without the idle BLAS threads whose spinning would count as its CPU time."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().wrap(limits=1)(peer)


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
