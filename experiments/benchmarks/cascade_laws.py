"""A cascade's laws against the matrix exponential, and its cohorts against NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from scipy import linalg
from timing import best_time, cpu_times, on_one_thread, print_table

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
        [name, f"{first:.1f}", f"{1e3 * best:.3g}", f"{seconds[0][1] / best:.0f}"]
        for name, (first, best) in zip(("one `expm` per time", "`Cascade`"), seconds, strict=True)
    ]
    print_table(["route", "first call, s", "ms", "× `expm`"], rows)


def cohorts():
    checks, cascade, rows = np.arange(1.0, 31), jp.Cascade(RATES, MORTALITY), []
    rng = np.random.default_rng(0)

    def theirs(count):
        """The chances of emerging and of dying on each day, and then one multinomial draw."""
        generator = np.diag(RATES, 1) - np.diag(np.append(RATES + MORTALITY, 0))
        day, law, totals = linalg.expm(generator), np.eye(len(generator))[0], [(0.0, 0.0)]
        for _ in checks:
            law = law @ day
            totals.append((law[-1], 1 - law.sum()))
        chances = np.diff(totals, axis=0).T.ravel().clip(0)
        return rng.multinomial(100, [*chances, 1 - chances.sum()], count)

    for count in (1000, 100_000):
        ours = partial(cascade.sample_cohorts, jax.random.key(0), 100, checks, count)
        first = best_time(ours, 1)
        own, peer = cpu_times([ours, on_one_thread(partial(theirs, count))], 5)
        each = f"{1e6 * own / count:.2f}", f"{1e6 * peer / count:.2f}"
        rows.append([f"{count:,}", f"{first:.1f}", *each, f"{peer / own:.1f}"])
    print(
        "Cohorts of 100 insects through those 50 stages, checked daily for 30 days, in CPU time "
        "once compiled. NumPy finds each day's chances and draws from its multinomial.\n"
    )
    header = ["cohorts", "first call, s", "`sample_cohorts`, µs each", "NumPy", "times as fast"]
    print_table(header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("## Cascade laws and cohorts\n")
    gradient()
    cohorts()
