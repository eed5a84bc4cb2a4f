"""A cascade's laws against the matrix exponential, and its cohorts against rebop."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import rebop
from jax.scipy.linalg import expm
from timing import best_time, print_table

import jaxpop as jp

RATES, MORTALITY = np.linspace(2, 3, 50), 0.01


def timed(function, repeats):
    """Seconds of the first call, which compiles, and of the best later one."""
    return best_time(function, 1), best_time(function, repeats)


def gradient():
    times = np.linspace(12, 32, 40)

    def ours(rates):
        return jp.Cascade(rates, MORTALITY).log_emergence_density(times).sum()

    def theirs(rates):
        generator = jnp.diag(rates[:-1], 1) - jnp.diag(rates + MORTALITY)
        return jnp.log(rates[-1] * jax.vmap(lambda t: expm(generator * t)[0, -1])(times)).sum()

    both = [jax.jit(jax.value_and_grad(function)) for function in (theirs, ours)]
    seconds = [timed(lambda f=f: f(RATES), n) for f, n in zip(both, (5, 200), strict=True)]
    np.testing.assert_allclose(both[0](RATES)[1], both[1](RATES)[1], rtol=1e-6, atol=1e-8)
    print("Value and gradient of the log-density at 40 times, for 50 distinct rates.\n")
    rows = [
        [name, f"{first:.1f}", f"{1e3 * best:.3g}", f"{seconds[0][1] / best:.0f}", target]
        for name, (first, best), target in zip(
            ("one `expm` per time", "`Cascade`"), seconds, ("", 100), strict=True
        )
    ]
    print_table(["route", "first call, s", "ms", "× `expm`", "target"], rows)


def cohorts():
    system, seeds = rebop.Gillespie(), itertools.count()
    for stage, rate in enumerate(RATES):
        system.add_reaction(rate, [f"s{stage}"], [f"s{stage + 1}"])
        system.add_reaction(MORTALITY, [f"s{stage}"], ["dead"])
    system.gillespie.set_init({"s0": 100})
    options = {"params": {}, "sparse": True, "var_names": ["s50", "dead"]}

    def theirs():
        started = time.perf_counter()
        for _ in range(200):
            system.gillespie.run(30.0, 30, seed=next(seeds), **options)
        return (time.perf_counter() - started) / 200

    peer, cascade = min(theirs() for _ in range(3)), jp.Cascade(RATES, MORTALITY)
    rows = [["rebop's core, sparse", 200, "", f"{1e6 * peer:.0f}", 1, ""]]
    for count in (1000, 10_000, 100_000):
        arguments = jax.random.key(0), 100, np.arange(1.0, 31), count
        first, best = timed(lambda arguments=arguments: cascade.sample_cohorts(*arguments), 9)
        figures = f"{first:.1f}", f"{1e6 * best / count:.2f}", f"{peer * count / best:,.0f}"
        rows.append(["`sample_cohorts`", f"{count:,}", *figures, "1,000"])
    print("Cohorts of 100 insects through those 50 stages, checked daily for 30 days.\n")
    print_table(["sampler", "cohorts", "first call, s", "µs each", "× rebop", "target"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("## Cascade laws and cohorts\n")
    gradient()
    cohorts()
