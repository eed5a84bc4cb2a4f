"""The linear-noise likelihood and its gradient, beside SciPy with finite differences."""

import time
from functools import partial

import jax
import numpy as np
from scipy.integrate import odeint, solve_ivp
from timing import best_time, print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)

PROCESS, START, RATES = jp.catalogue.two_parasites(
    total=(600, 400), encounter=(0.002, 0.004), interference=(0.002, 0.001)
)
PARAMS = RATES | {"sd_1": 5.0, "sd_2": 8.0}
POINT = np.array(list(PARAMS.values()), dtype=float)
TIMES = np.arange(1, 101) / 4
OBSERVE = {name: jp.Observed(name, noise="normal", sd=f"sd_{name[-1]}") for name in PROCESS.species}
TOLERANCES = {"rtol": 1e-6, "atol": 1e-6}  # those of jaxpop's filter


def slopes(t, y, n1, n2, wake1, wake2, meet1, meet2, cross1, cross2):
    """The moment equations, derived by hand and written in scalars, which NumPy runs fastest."""
    a, b, aa, ab, bb = y.tolist()
    up1, down1 = wake1 * (n1 - a), a * (meet1 / 2 * (a - 1) + cross1 * b)
    up2, down2 = wake2 * (n2 - b), b * (meet2 / 2 * (b - 1) + cross2 * a)
    b11, b12 = -wake1 - meet1 * (a - 0.5) - cross1 * b, -cross1 * a
    b22, b21 = -wake2 - meet2 * (b - 0.5) - cross2 * a, -cross2 * b
    return [
        up1 - down1,
        up2 - down2,
        2 * (b11 * aa + b12 * ab) + up1 + down1,
        (b11 + b22) * ab + b12 * bb + b21 * aa,
        2 * (b21 * ab + b22 * bb) + up2 + down2,
    ]


SOLVERS = {
    "solve_ivp": lambda y, span, args: solve_ivp(slopes, span, y, args=args, **TOLERANCES).y[:, -1],
    "odeint": lambda y, span, args: odeint(slopes, y, span, args, tfirst=True, **TOLERANCES)[-1],
}


def scipy_likelihood(point, counts, solve):
    mean, spread, total = np.array([600.0, 400.0]), np.zeros((2, 2)), 0.0
    rates, noise = tuple(point[:8].tolist()), np.diag(point[8:] ** 2)
    for begin, end, count in zip([0, *TIMES[:-1]], TIMES, counts, strict=True):
        y = solve(np.array([*mean, *spread[0], spread[1, 1]]), (begin, end), rates)
        mean, spread = y[:2], y[[2, 3, 3, 4]].reshape(2, 2)
        error, precision = count - mean, np.linalg.inv(spread + noise)
        total -= (error @ precision @ error - np.log(np.linalg.det(precision / (2 * np.pi)))) / 2
        gain = spread @ precision
        mean, spread = mean + gain @ error, spread - gain @ spread
    return total


def forward_differences(counts, solve):
    here = scipy_likelihood(POINT, counts, solve)
    moved = [scipy_likelihood(POINT + step, counts, solve) for step in np.diag(1e-6 * POINT)]
    return here, (np.array(moved) - here) / (1e-6 * POINT)


def main():
    noise = jp.linear_noise(PROCESS, START, TIMES, params=RATES)
    counts = np.random.default_rng(0).normal(noise.sample(jax.random.key(0))[0], POINT[8:])

    @partial(jax.jit, static_argnums=2)
    @jax.value_and_grad
    def ours(point, counts, solver=None):
        params = dict(zip(PARAMS, point, strict=True))
        columns = dict(zip(PROCESS.species, counts.T, strict=True))
        return jp.process_log_likelihood(
            PROCESS, START, TIMES, columns, params=params, observe=OBSERVE, solver=solver
        )

    started = time.perf_counter()
    value, gradient = jax.block_until_ready(ours(POINT, counts))
    first = time.perf_counter() - started
    seconds = best_time(lambda: ours(POINT, counts), 30)

    print("## Linear-noise likelihood\n")
    print(
        f"Value and gradient in {len(POINT)} parameters for two kinds of parasite counted with "
        f"noise at {len(TIMES)} times, in float64 on {jax.default_backend()}. SciPy runs the same "
        "filter at the same tolerances, with a hand-derived Jacobian and forward differences. "
        f"jaxpop's first call, which compiles, took {first:.1f} s.\n"
    )
    rows = [["jaxpop by default, once compiled", f"{1e3 * seconds:.2f}", f"{value:.4f}", "", ""]]
    diffrax = partial(ours, POINT, counts, jp.Solver(**TOLERANCES))
    cells = [f"{1e3 * best_time(diffrax, 10):.2f}", f"{diffrax()[0]:.4f}", "", ""]
    rows.append(["jaxpop with `solver=` (Diffrax)", *cells])
    for name, solve in SOLVERS.items():
        theirs, differences = forward_differences(counts, solve)
        gap = np.linalg.norm((differences - gradient) * POINT) / np.linalg.norm(gradient * POINT)
        slower = best_time(lambda solve=solve: forward_differences(counts, solve), 3)
        row = [f"{1e3 * slower:.0f}", f"{theirs:.4f}", f"{gap:.0e}", f"{slower / seconds:.0f}×"]
        rows.append([f"SciPy `{name}`", *row])
    print_table(
        ["Route", "ms", "Log-likelihood", "Gradients differ by", "jaxpop's speed-up"],
        rows,
    )


if __name__ == "__main__":
    main()
