"""Exact paths under weather and on large networks, on one core (the `benchmarks` extra)."""

import os
import time

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import networks
import numpy as np
from timing import cpu_times, print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
OPTIONS = {"key": jax.random.key(0), "show_progress": False}


def first_call(function):
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def weather():
    """Rows of the table: one population indoors and outdoors, at two sizes."""
    models, times = [networks.insects(each) for each in (False, True)], np.linspace(0, 120, 11)
    rows, paths = [], 1056
    for room in (100.0, 1000.0):

        def run(model, room=room, **options):
            start, params = {"adults": int(room / 10)}, model[2] | {"room": room}
            return jp.simulate(model[0], start, times, params=params, **OPTIONS, **options)

        runs = [lambda model=model: run(model, replicates=paths).populations for model in models]
        firsts = [first_call(each)[0] for each in runs]
        seconds = np.array(cpu_times(runs, repeats=5))
        counted = (run(model, replicates=256, count_events=True) for model in models)
        events = np.array([each.event_counts[:, -1].sum(axis=1).mean() for each in counted])
        indoors, outdoors = 1e9 * seconds / (paths * events)
        compiling = "" if rows else ", ".join(f"{x:.1f}" for x in firsts - seconds)
        costs = f"{indoors:.1f}", f"{outdoors:.1f}", f"{outdoors / indoors:.1f}×"
        rows.append([f"{events[1]:,.0f}", *costs, compiling])
    return rows


def rings():
    """Rows of the table. rebop's cost grows with the size, so it gets few paths."""
    cases, runs = [], []
    for patches, paths, their_paths in ((50, 256, 16), (200, 128, 2), (2000, 64, 1)):
        network = networks.ring(patches)
        process, theirs = network.process(), network.with_rebop(sparse=True)

        def ours(process=process, network=network, paths=paths):
            return jp.simulate(process, network.start, network.times, replicates=paths, **OPTIONS)

        first, found = first_call(ours)
        # An infection takes one from S, and a recovery one from S + I.
        lost = found.populations[:, 0].mean(axis=0) - found.populations[:, -1].mean(axis=0)
        events = lost @ [2 if name.startswith("S") else 1 for name in process.species]
        cases.append((patches, paths, their_paths, events, first))
        runs += [lambda ours=ours: ours().populations, lambda f=theirs, n=their_paths: f(n)]
    rows, seconds = [], np.reshape(cpu_times(runs, repeats=2), (-1, 2))
    each = (
        1e9 * seconds / [[ours * events, theirs * events] for _, ours, theirs, events, _ in cases]
    )
    for (patches, *_, events, first), (ours, theirs), both in zip(
        cases, each, seconds, strict=True
    ):
        growth = f"{ours / each[0, 0]:.2f}"
        costs = f"{ours:.0f}", f"{theirs:,.0f}", f"{theirs / ours:.1f}×"
        rows.append([patches, f"{events:,.0f}", *costs, growth, f"{first - both[0]:.1f}"])
    return rows


def main():
    print("## Weather and large networks\n")
    print(
        f"Exact paths through `simulate` in float64 (JAX {jax.__version__}), on one pinned core, "
        "by its default method, in CPU time once compiled. Four insect stages develop by Brière "
        "curves for 120 days, at a fixed temperature "
        "or under an interpolated daily record plus a daily sine.\n"
    )
    header = ["Events in a path", "Fixed (ns an event)", "Weather (ns an event)", "Ratio"]
    print_table([*header, "Compile each (s)"], weather())
    print(
        "A ring of SIR patches, with two species and three events each, beside rebop's sparse "
        "core. Growth is the cost of an event over that at 50 patches.\n"
    )
    header = ["Patches", "Events in a path", "jaxpop (ns an event)", "rebop (ns an event)"]
    print_table([*header, "Over rebop", "Growth", "Compile (s)"], rings())


if __name__ == "__main__":
    main()
