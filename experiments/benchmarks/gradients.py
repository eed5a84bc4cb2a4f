"""Gradients of a mean on one core, beside stochastix (the `peers` extra; Python 3.12 on)."""

import os
from importlib.metadata import version

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import stochastix as stx
from timing import cpu_times, print_table

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
KEY, END, LOG_RATES = jax.random.key(0), 4.0, jnp.log(jnp.array([2.0, 1.0]))
OUR_PATHS = 8192


def sis(size, contagion=lambda x, p: p["beta"]):
    events = [
        jp.Event(
            "contagion", {"S": -1, "I": 1}, lambda x, p, t: contagion(x, p) * x["S"] * x["I"] / size
        ),
        jp.Event("recovery", {"S": 1, "I": -1}, lambda x, p, t: p["gamma"] * x["I"]),
    ]
    return jp.Process(["S", "I"], events), {"S": size - size // 20, "I": size // 20}, [END]


def named(log_rates):
    return {"beta": jnp.exp(log_rates[0]), "gamma": jnp.exp(log_rates[1])}


def infected(path):
    return path[-1, 1]


def with_jaxpop(size):
    """A function that gives the gradient and the standard deviation of one path's estimate."""
    model, options = sis(size), {"params": named(LOG_RATES), "key": KEY, "replicates": OUR_PATHS}

    def run():
        mean = jp.expectation(infected, *model, gradient=True, **options)
        slope, error = (
            jnp.array([g["beta"], g["gamma"]]) for g in (mean.gradient, mean.gradient_error)
        )
        return slope * jnp.exp(LOG_RATES), error * jnp.exp(LOG_RATES) * OUR_PATHS**0.5

    return run


def with_stochastix(size, paths, is_exact):
    """Exact paths with their centred `log_prob`, or the default straight-through solver."""

    def network(log_rates):
        beta, gamma = jnp.exp(log_rates)
        contagion = stx.Reaction("S + I -> 2 I", stx.kinetics.MassAction(beta / size))
        return stx.ReactionNetwork(
            [contagion, stx.Reaction("I -> S", stx.kinetics.MassAction(gamma))]
        )

    start, column = sis(size)[1], network(LOG_RATES).species.index("I")
    start = jnp.array([float(start[name]) for name in network(LOG_RATES).species])
    # Its loop always runs to max_steps, so that is kept just above what the longest path needs.
    options = {"T": END, "max_steps": {200: 750, 2000: 5600}[size]}

    def exact(key):
        path = stx.stochsimsolve(
            key, network(LOG_RATES), start, solver=stx.DirectMethod(), **options
        )
        score = jax.grad(lambda log_rates: network(log_rates).log_prob(path).sum())(LOG_RATES)
        return jnp.where(path.time_overflow, jnp.nan, path.x[-1, column]), score

    def default(key):
        def last(log_rates):
            return stx.stochsimsolve(key, network(log_rates), start, **options).x[-1, column]

        return jax.grad(last)(LOG_RATES)

    @jax.jit
    def run(keys):
        if is_exact:
            values, scores = jax.lax.map(exact, keys, batch_size=128)
            each = (values - values.mean())[:, None] * scores
        else:
            each = jax.lax.map(default, keys, batch_size=32)
        return each.mean(axis=0), each.std(axis=0)

    return lambda: run(jax.random.split(KEY, paths))


def pair(values, digits=1):
    return ", ".join(f"{value:,.{digits}f}" for value in values)


def against_stochastix(size, paths):
    def exact_mean(log_rates):
        return jp.master_equation(*sis(size), params=named(log_rates)).mean[0, 1]

    routes = {
        "jaxpop": (with_jaxpop(size), OUR_PATHS),
        "stochastix, exact paths and `log_prob`": (with_stochastix(size, paths, True), paths),
        "stochastix, default": (with_stochastix(size, paths // 8, False), paths // 8),
    }
    yield f"{size:,}", "master equation", pair(jax.jacfwd(exact_mean)(LOG_RATES)), "", "", ""
    times = cpu_times([run for run, _ in routes.values()])
    for (name, (run, count)), seconds in zip(routes.items(), times, strict=True):
        slope, sd = map(np.asarray, run())
        cost = sd**2 * seconds / count
        if name == "jaxpop":
            ours = cost
        ratio = "biased" if "default" in name else pair(cost / ours, 0)
        found = f"{pair(slope)} (± {pair(sd / count**0.5)})"
        yield "", name, found, pair(sd, 0), f"{seconds / count * 1e6:,.1f}", ratio


def growth():
    """Contagion is two numbers, or a network of the infected share with more of them."""
    options = {"key": KEY, "replicates": OUR_PATHS}
    for width in (None, 3, 10, 33):
        model, params = sis(200), named(LOG_RATES)
        if width:
            model = sis(200, lambda x, p: 2 + p["beta"](x["I"] / 200) / 10)
            params["beta"] = eqx.nn.MLP(
                "scalar", "scalar", width, 1, jax.nn.soft_sign, use_final_bias=False, key=KEY
            )

        @eqx.filter_jit
        @eqx.filter_value_and_grad
        def slope(params, model=model):
            return jp.expectation(infected, *model, params=params, **options).value

        plain, both = cpu_times(
            [
                lambda m=model, p=params: jp.simulate(*m, params=p, **options).populations,
                lambda p=params, slope=slope: slope(p),
            ],
            repeats=3 if width else 9,
        )
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(params, eqx.is_array)))
        yield count, *(f"{t / OUR_PATHS * 1e6:.1f}" for t in (plain, both)), f"{both / plain:.1f}"


if __name__ == "__main__":
    print("## Gradients of a mean\n")
    print(
        "SIS with contagion 2·S·I/N, recovery 1 and 5% infected at first: the gradient of the mean "
        "of I(4) in the logs of the two rates. CPU time on one core, without compilation, "
        f"with JAX {jax.__version__} and stochastix {version('stochastix')}.\n"
    )
    print_table(
        ["N", "Route", "Gradient", "SD of one path", "µs a path", "Variance × time, over jaxpop's"],
        [*against_stochastix(200, 4096), *against_stochastix(2000, 1024)],
    )
    print("At N = 200, with contagion set by a small network in all but the first row:\n")
    print_table(["Parameters", "`simulate`, µs a path", "Value and gradient", "Ratio"], [*growth()])
