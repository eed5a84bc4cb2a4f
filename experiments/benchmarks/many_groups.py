"""A thousand fits against a loop of SciPy's optimiser on tabulated counts."""

import numpy as np
import pandas as pd
from scipy import optimize, special
from timing import cpu_times, on_one_thread, print_table

import jaxpop as jp

GROUPS, INSECTS, BY_DEFAULT = 1000, 100, 200


def scipy_fit(days):
    """The gamma law's maximum log-likelihood, from a start at the moments."""
    checks, counts = np.unique(days, return_counts=True)
    ends = np.array([checks - 1, checks])

    def loss(logs):
        shape, mean = np.exp(logs)
        before, after = special.gammainc(shape, ends * shape / mean)
        return -counts @ np.log(np.maximum(after - before, 1e-300))

    mean = days.mean() - 0.5
    return -optimize.minimize(loss, np.log([mean**2 / days.var(), mean]), method="L-BFGS-B").fun


def main():
    rng = np.random.default_rng(0)
    stages, means = rng.uniform(10, 100, (GROUPS, 1)), rng.uniform(8, 16, (GROUPS, 1))
    days = np.ceil(rng.gamma(stages, means / stages, (GROUPS, INSECTS)))
    frame = pd.DataFrame({"group": np.repeat(np.arange(GROUPS), INSECTS), "day": days.ravel()})
    every, some = (
        jp.read_observations(frame[: n * INSECTS], by="group") for n in (GROUPS, BY_DEFAULT)
    )

    def uniform():
        return jp.fit(every, model="uniform", stages="real", check_replicates=0).groups

    runs = {
        "SciPy: estimates only": (GROUPS, on_one_thread(lambda: list(map(scipy_fit, days)))),
        "`--model uniform`: estimates and intervals": (GROUPS, uniform),
        "the default: three models, intervals and the check": (
            BY_DEFAULT,
            lambda: jp.fit(some).groups,
        ),
    }
    counts, functions = zip(*runs.values(), strict=True)
    each = np.divide(cpu_times(functions, 1), counts)
    lead = np.subtract([group.log_likelihood for group in uniform()], functions[0]())
    print("## Many groups\n")
    print(
        f"Groups of {INSECTS} survivors checked daily, in CPU time once compiled. SciPy's "
        f"log-likelihood is over 0.01 lower than that of `uniform` in {np.sum(~(lead <= 0.01))} of "
        f"{GROUPS:,} groups, and higher in {np.sum(lead < -0.01)}.\n"
    )
    rows = [
        [name, f"{1e3 * x:.3g}", f"{each[0] / x:.2g}"] for name, x in zip(runs, each, strict=True)
    ]
    print_table(["work", "ms a group", "times as fast as SciPy"], rows)


if __name__ == "__main__":
    main()
