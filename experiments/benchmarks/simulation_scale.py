"""Simulation on two cores, by leaps, and with ten times the replicates."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from timing import best_time, print_table

import jaxpop as jp

DAY = 1 / 365


def in_new_process(cores, function, *arguments):
    """A process of its own lets each measurement choose its cores and have its own peak memory."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=set_up, initargs=(cores,)) as pool:
        return pool.submit(function, *arguments).result()


def set_up(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def measles(paths, population=1e5, times=(2.0,), **options):
    import jax

    process, start, params = jp.catalogue.measles(population=population)
    options |= {"params": params, "key": jax.random.key(0), "replicates": paths}
    return jp.simulate(process, start, times, **options)


def exact_speed(paths=16_384):
    measles(paths)
    return paths / best_time(lambda: measles(paths), 3)


def numpy_leaps(paths):
    """Poisson counts about midpoint means, without jaxpop's checks or its fair truncation."""
    process, start, p = jp.catalogue.measles(population=1e6)
    changes, generator = process.incidence.T.astype(float), np.random.default_rng(0)
    births = np.full(paths, p["mu"] * 1e6)

    def means(s, i):
        removals = p["mu"] * s, p["mu"] * i, p["gamma"] * i
        return DAY * np.stack([births, p["epsilon"] * births, p["beta"] / 1e6 * s * i, *removals])

    x = np.array([[start["S"]], [start["I"]]], float).repeat(paths, axis=1)
    for _ in range(730):
        x = np.maximum(x + changes @ generator.poisson(means(*x + changes @ means(*x) / 2)), 0)
    return x


def leap_speeds(paths=4096):
    def leap():
        return measles(paths, 1e6, method=jp.PoissonLeap(DAY))

    first = best_time(leap, 1)
    turns = [(best_time(leap, 1), best_time(lambda: numpy_leaps(paths), 1)) for _ in range(8)]
    ours, theirs = np.min(turns, axis=0)
    return paths / ours, paths / theirs, first - ours


def streaming(paths):
    """Seconds and peak megabytes for a summary at 100 times."""
    options = {"population": 1e4, "times": np.linspace(0, 2, 100), "summary": True}
    measles(8192, **options)
    started = time.perf_counter()
    measles(paths, **options)
    seconds = time.perf_counter() - started
    if sys.platform == "win32":
        return seconds, np.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


if __name__ == "__main__":
    # A shared machine's speed drifts over seconds, so rivals take turns and each keeps its best.
    turns = [[in_new_process(cores, exact_speed) for cores in (1, 2)] for _ in range(3)]
    one, two = np.max(turns, axis=0)
    ours, numpy, compiling = in_new_process(1, leap_speeds)
    (short, small), (long, large) = (in_new_process(2, streaming, n) for n in (65_536, 655_360))
    print("## Simulation at scale\n")
    print(
        "Measles for two years through `simulate` in float64, in wall time after compiling. Cores "
        "are pinned where the system allows. Speeds are the best of runs taken in turn; the three "
        f"turns on one and two cores gave ratios of {', '.join(f'{b / a:.2f}' for a, b in turns)}. "
        f"The leaps took {compiling:.1f} s to compile.\n"
    )
    rows = [
        ["Exact, N = 1e5: two cores, one core (paths/s)", two, one],
        ["Daily Poisson leaps, N = 1e6, one core: jaxpop, NumPy (paths/s)", ours, numpy],
        ["Summary, N = 1e4: 655,360 paths, 65,536 paths (ms)", 1e3 * long, 1e3 * short],
        ["The same, peak memory (MB)", large, small],
    ]
    print_table(
        ["Measurement", "First", "Second", "Ratio"],
        [[name, f"{a:,.0f}", f"{b:,.0f}", f"{a / b:.2f}"] for name, a, b in rows],
    )
