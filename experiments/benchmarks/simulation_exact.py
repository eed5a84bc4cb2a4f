"""Exact paths on one core, beside rebop, GillesPy2 and crn-jax (the `benchmarks` extra)."""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
# GillesPy2 looks for scons on the path.
os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)

import gillespy2
import jax
import jax.numpy as jnp
import networks
import numpy as np
from crn_jax.gillespie import simulate_trajectory
from timing import print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
KEY = jax.random.key(0)


def clock():
    """CPU time, with that of child processes; on an accelerator, wall time."""
    if jax.default_backend() != "cpu":
        return time.perf_counter()
    return time.process_time() + os.times().children_user + os.times().children_system


def timed(function):
    started = clock()
    result = function()
    return clock() - started, result


def with_jaxpop(network):
    process = network.process()
    return lambda n: jp.simulate(
        process, network.start, network.times, key=KEY, replicates=n
    ).populations[:, -1, -1]


def with_gillespy2(network):
    model = gillespy2.Model()
    for name in network.species:
        count = network.start.get(name, 0)
        model.add_species(gillespy2.Species(name, initial_value=count, mode="discrete"))
    for i, (taken, given, constant) in enumerate(network.reactions):
        model.add_parameter(gillespy2.Parameter(f"k{i}", repr(constant)))
        sides = ({name: side.count(name) for name in side} for side in (taken, given))
        model.add_reaction(gillespy2.Reaction(f"r{i}", *sides, rate=f"k{i}"))
    model.timespan(network.times)
    solver = gillespy2.SSACSolver(model=model)
    last = network.species[-1]
    return lambda n: np.array([x[last][-1] for x in solver.run(number_of_trajectories=n, seed=1)])


class State(NamedTuple):
    x: jax.Array
    time: jax.Array
    next_reaction_time: jax.Array


def with_crn_jax(network):
    process = network.process()
    changes = jnp.asarray(process.incidence, float)
    x = jnp.array([network.start.get(name, 0) for name in network.species], float)

    def one(key):
        return simulate_trajectory(
            key,
            State(x, jnp.zeros(()), jnp.array(np.inf, float)),
            timestep=network.times[1],
            n_steps=len(network.times) - 1,
            compute_propensities_fn=lambda state, _: process.rates(state.x),
            apply_reaction_fn=lambda state, j: state._replace(x=state.x + changes[j]),
            max_steps=10**8,
        ).x

    run = jax.jit(jax.vmap(one))
    return lambda n: np.asarray(run(jax.random.split(KEY, n)))[:, -1, -1]


def measure(build, network, paths, repeats=1):
    """Paths a second, seconds to compile, and the last species's mean with its standard error."""
    building, run = timed(lambda: build(network))
    is_jax = build in (with_jaxpop, with_crn_jax)
    first = timed(lambda: run(paths))[0] if is_jax else 0
    seconds, last = min((timed(lambda: run(paths)) for _ in range(repeats)), key=lambda x: x[0])
    compiling = first - seconds if is_jax else building
    return paths / seconds, compiling, f"{last.mean():.1f} ± {last.std() / np.sqrt(paths):.1f}"


def break_even(network, rebop_speed, ladder):
    """The batches between which jaxpop overtakes rebop, compilation aside."""
    run, losing = with_jaxpop(network), None
    for paths in ladder:
        run(paths)
        if paths / min(timed(lambda n=paths: run(n))[0] for _ in range(2)) > rebop_speed:
            return f"loses at {losing}, wins at {paths}" if losing else f"wins at {paths}"
        losing = paths
    return f"loses at {losing}"


CASES = [  # paths for jaxpop, rebop, GillesPy2 and crn-jax; batches to try
    ("measles", networks.measles(), (4096, 600, 100, 128), (16, 32, 64)),
    ("Vilar oscillator", networks.vilar(), (528, 40, 10, 32), (4, 8, 16)),
    ("50-stage cascade", networks.cascade(), (1024, 100, 30, 32), (8, 16, 32)),
]


def main():
    rows, batches = [], []
    for name, network, sizes, ladder in CASES:
        layouts = [lambda net, s=sparse: net.with_rebop(sparse=s) for sparse in (False, True)]
        pilots = [measure(build, network, sizes[1] // 10)[0] for build in layouts]
        results = {
            "jaxpop": measure(with_jaxpop, network, sizes[0], repeats=2),
            "rebop, core": measure(layouts[np.argmax(pilots)], network, sizes[1], repeats=2),
            "GillesPy2, C++": measure(with_gillespy2, network, sizes[2]),
            "crn-jax": measure(with_crn_jax, network, sizes[3]),
        }
        base = results["rebop, core"][0]
        for paths, (peer, (speed, compiling, mean)) in zip(sizes, results.items(), strict=True):
            ratio = f"{speed / base:.2f}×"
            rows.append([name, peer, paths, f"{speed:,.0f}", ratio, f"{compiling:.1f}", mean])
        ours, compiling, _ = results["jaxpop"]
        repaid = f"{compiling / (1 / base - 1 / ours):,.0f}" if ours > base else "never"
        batches.append([name, break_even(network, base, ladder), repaid])

    print("## Exact paths\n")
    print(
        f"Through `simulate` in float64 on {jax.devices()[0].device_kind} (JAX {jax.__version__}), "
        "by its default method, with 11 output times, on one pinned core, in CPU time once "
        "compiled. rebop is `.gillespie.run` with the quicker of its dense and sparse layouts. "
        "The slower simulators get fewer paths, which may understate crn-jax. "
        "The last column checks that all simulate one process.\n"
    )
    header = ["Model", "Simulator", "Paths", "Paths/s", "Over rebop", "Compile (s)"]
    print_table([*header, "Last species at the end"], rows)
    print_table(["Model", "Batch size against rebop", "Paths that repay compiling"], batches)


if __name__ == "__main__":
    main()
