"""1,000 arguments of a generating function at once, against a loop of SciPy solves."""

import time

import jax
import numpy as np
from scipy.integrate import solve_ivp
from timing import best_time, print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
ARGUMENTS, RTOL, ATOL = 1000, 1e-10, 1e-12
SOLVER = jp.Solver(rtol=RTOL, atol=ATOL)


def on_circle(events):
    return np.exp(2j * np.pi * np.random.default_rng(0).random((ARGUMENTS, events)))


def birth_death():
    process, _, params = jp.catalogue.birth_death(birth=1.0, death=0.8)
    z = on_circle(2)

    def field(t, w, z):
        return z[0] * w * w - 1.8 * w + 0.8 * z[1]

    exact = jp.linear.birth_death_pgf(5.0, z=z, **params)
    return "Birth-death", process, params, 5.0, z, field, 1, exact


def cascade():
    rates, mortality = np.linspace(0.8, 1.6, 10), np.full(10, 0.05)
    process, _, params = jp.catalogue.cascade(rates=rates, mortality=mortality)
    z, exits = on_circle(20), rates + mortality

    def field(t, w, z):
        return mortality * z[::2] + rates * z[1::2] * np.append(w[1:], 1) - exits * w

    exact = jp.Cascade(rates, mortality).pgf(z[:, ::2], z[:, 1::2], 10.0)
    return "Ten stages", process, params, 10.0, z, field, 10, exact


def measure(name, process, params, t, z, field, size, exact):
    def ours():
        start = {process.species[0]: 1}
        return jp.generating_function(process, start, t, z, params=params, solver=SOLVER)

    first = best_time(ours, 1)
    seconds, error = best_time(ours), np.abs(ours() - exact).max()
    for method in ("RK45", "DOP853"):
        started, options = time.perf_counter(), {"method": method, "rtol": RTOL, "atol": ATOL}
        loop = [solve_ivp(field, (0, t), np.ones(size, complex), args=(a,), **options) for a in z]
        theirs = time.perf_counter() - started
        their_error = np.abs([solution.y[0, -1] for solution in loop] - np.asarray(exact)).max()
        yield (
            name,
            f"{1000 * seconds:.0f} ms",
            f"{first - seconds:.1f} s",
            f"{method}: {theirs:.1f} s",
            f"{theirs / seconds:.0f}×",
            f"{error:.0e}, {their_error:.0e}",
        )


if __name__ == "__main__":
    print("## Generating functions\n")
    print(
        f"{ARGUMENTS:,} complex arguments in float64 on {jax.default_backend()}, at rtol {RTOL:g} "
        f"and atol {ATOL:g}, against a loop of `scipy.integrate.solve_ivp` on equations written "
        "by hand. RK45 is SciPy's default; DOP853 is of the same order as ours.\n"
    )
    print_table(
        ["Model", "jaxpop", "Compiling", "SciPy", "Ratio", "Error: ours, SciPy's"],
        [row for model in (birth_death, cascade) for row in measure(*model())],
    )
