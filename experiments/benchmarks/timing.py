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


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
