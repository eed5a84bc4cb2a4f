"""The master equation on 100,000 states, beside SciPy's expm_multiply."""

import time

import jax
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply
from timing import best_time, print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)

SIDE, END = 317, 1.0
PROCESS, START, PARAMS = jp.catalogue.sis(volume=300.0, susceptible=200, infected=100)


def sparse_generator():
    """The transpose of Q, from which probability leaks at the limits as it does in jaxpop."""
    states = np.indices((SIDE, SIDE)).reshape(2, -1).T
    rates = np.asarray(jax.vmap(PROCESS.rates, (0, None))(states, PARAMS))
    targets = states[:, None] + PROCESS.incidence
    sources, events = np.nonzero(np.all((targets >= 0) & (targets < SIDE), axis=-1))
    every = np.arange(SIDE**2)
    places = np.append(targets[sources, events] @ [SIDE, 1], every), np.append(sources, every)
    return coo_array((np.append(rates[sources, events], -rates.sum(axis=1)), places)).tocsr()


def main():
    def ours():
        limits = dict.fromkeys(PROCESS.species, SIDE - 1)
        return jp.master_equation(PROCESS, START, [END], params=PARAMS, limits=limits)

    started = time.perf_counter()
    law = jax.block_until_ready(ours())
    first = time.perf_counter() - started
    seconds = best_time(ours, 3)

    matrix, certain, results = END * sparse_generator(), np.zeros(SIDE**2), []
    certain[START["S"] * SIDE + START["I"]] = 1
    theirs = best_time(lambda: results.append(expm_multiply(matrix, certain)), 2)
    gap = np.abs(law.marginal("S", "I")[0].ravel() - results[0]).max()

    print("## Master equation\n")
    print(
        f"The SIS model on {SIDE**2:,} states to t = {END:g}, in float64 on "
        f"{jax.default_backend()}. jaxpop's times include evaluating the rates; SciPy is handed "
        f"its CSR matrix. The probabilities differ by at most {gap:.0e}.\n"
    )
    print_table(
        ["Route", "Seconds", "Speed-up"],
        [
            ["SciPy `expm_multiply`", f"{theirs:.2f}", ""],
            ["jaxpop, once compiled", f"{seconds:.2f}", f"{theirs / seconds:.1f}×"],
            ["jaxpop, first call", f"{first:.2f}", f"{theirs / first:.1f}×"],
        ],
    )


if __name__ == "__main__":
    main()
