"""The particle filter on one core, beside pypomp (the `peers` extra; Python 3.12 on)."""

import os
from importlib.metadata import version

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from timing import cpu_times, print_table

import jaxpop as jp
from experiments.influenza import DAYS, IN_BED, OBSERVE, SIR, START

PARAMS, PARTICLES, STEPS_A_DAY = {"beta": 1.78, "gamma": 0.472}, 10_000, 10
KEY = jax.random.key(0)


def with_jaxpop():
    options = {
        "observe": OBSERVE,
        "particles": PARTICLES,
        "method": jp.PoissonLeap(1 / STEPS_A_DAY),
    }

    @jax.jit
    def run(params, key):
        return jp.process_log_likelihood(
            SIR, START, DAYS, IN_BED, params=params, key=key, likelihood="particle", **options
        )

    return lambda: run(PARAMS, KEY)


def with_pypomp(poisson, is_vectorized):
    """Poisson leaps with the rates frozen, which is less work than jaxpop's midpoint rule."""

    def rinit(theta_, key, covars, t0):
        return {"S": 762.0, "I": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        s, i = X_["S"], X_["I"]
        means = dt * jnp.stack([theta_["beta"] * s * i / 763, theta_["gamma"] * i])
        infected, recovered = poisson(key, means).astype(means.dtype)
        infected = jnp.minimum(infected, s)
        return {"S": s - infected, "I": jnp.maximum(i + infected - recovered, 0)}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["in bed"], X_["I"] + 1e-10)

    model = pypomp.Pomp(
        pd.DataFrame(IN_BED, index=DAYS, dtype=float),
        pypomp.PompParameters(PARAMS),
        ["S", "I"],
        0.0,
        rinit,
        pypomp.vectorized(rproc) if is_vectorized else rproc,
        dmeas=dmeas,
        nstep=STEPS_A_DAY,
        validate_logic=False,
    ).to_struct()
    thetas = jnp.array([[PARAMS[name] for name in model.param_names]])
    run = jax.jit(lambda thetas, keys: pypomp.functional.pfilter(model, thetas, PARTICLES, keys))
    return lambda: run(thetas, KEY.reshape(1, 1))["logLik"]


def rows(precision):
    routes = {
        "jaxpop": with_jaxpop(),
        "pypomp, `fast_poisson`": with_pypomp(pypomp.random.fast_poisson, False),
        "pypomp, `fast_poisson`, vectorized": with_pypomp(pypomp.random.fast_poisson, True),
        "pypomp, `jax.random.poisson`, vectorized": with_pypomp(jax.random.poisson, True),
    }
    times = cpu_times(routes.values())
    for (name, run), seconds in zip(routes.items(), times, strict=True):
        pace = PARTICLES * STEPS_A_DAY * len(DAYS) / seconds / 1e6
        yield precision, name, f"{np.sum(run()):.1f}", f"{pace:.1f}", f"{seconds / times[0]:.1f}"


if __name__ == "__main__":
    print("## The particle filter\n")
    print(
        f"Influenza, with {PARTICLES:,} particles and {STEPS_A_DAY} Poisson leaps a day. "
        "CPU time on one core, without compilation, "
        f"with JAX {jax.__version__} and pypomp {version('pypomp')}.\n"
    )
    table = []
    for precision in ("float64", "float32"):
        jax.config.update("jax_enable_x64", precision == "float64")
        table += rows(precision)
    header = ["Precision", "Filter", "Log-likelihood", "Million particle steps a second"]
    print_table([*header, "Time, over jaxpop's"], table)
