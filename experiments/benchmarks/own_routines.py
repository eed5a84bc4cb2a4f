"""The line search and the diagnostics that jaxpop has of its own, beside Optax's and ArviZ's."""

import subprocess
import sys
import time

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from timing import cpu_times, print_table

from jaxpop.inference.engine.diagnostics import diagnose
from jaxpop.numerics.gamma import gamma_tail
from jaxpop.numerics.internals import quick_compilation
from jaxpop.numerics.logspace import log_between
from jaxpop.numerics.optimise import minimise

GROUPS, INSECTS, DAYS, TOLERANCE, MEMORY = 1000, 100, 32, 1e-5, 4
ROUGH_ERRORS = np.array([0.15, 0.02])  # of log E and log mean, which are the search's units


def loss(step, start, counts):
    stages, mean = jnp.exp(start + ROUGH_ERRORS * step)
    tails = gamma_tail(stages, stages / mean, jnp.arange(DAYS + 1.0))
    logs = log_between(tails.at(np.s_[:-1]), tails.at(np.s_[1:]), 0.0)
    return -counts @ jnp.where(counts > 0, logs, 0.0)


def by_jaxpop(group):
    found = minimise(lambda x: (loss(x, *group), None), jnp.zeros(2), memory=MEMORY)
    return found.value, found.evaluations


def by_optax(group):
    def own(step):
        return loss(step, *group)

    solver, evaluate = optax.lbfgs(memory_size=MEMORY), optax.value_and_grad_from_state(own)

    def turn(carried):
        step, state, count = carried
        value, grad = evaluate(step, state=state)
        update, state = solver.update(grad, state, step, value=value, grad=grad, value_fn=own)
        return step + update, state, count + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carried):
        is_steep = jnp.abs(optax.tree.get(carried[1], "grad")).max() > TOLERANCE
        return (carried[2] == 1) | (is_steep & (carried[2] < 500))

    start = jnp.zeros(2)
    _, state, count = lax.while_loop(unfinished, turn, (start, solver.init(start), 1))
    return optax.tree.get(state, "value"), count


def line_searches():
    rng = np.random.default_rng(0)
    stages, means = rng.uniform(10, 100, (GROUPS, 1)), rng.uniform(8, 12, (GROUPS, 1))
    days = np.ceil(rng.gamma(stages, means / stages, (GROUPS, INSECTS))).clip(max=DAYS)
    counts = (days[..., None] == np.arange(1, DAYS + 1)).sum(axis=1).astype(float)
    starts = np.log([days.mean(axis=1) ** 2 / days.var(axis=1), days.mean(axis=1) - 0.5]).T
    groups, rows, minima = (starts, counts), [], []
    for name, search in (("jaxpop's", by_jaxpop), ("`optax.lbfgs`, with its zoom", by_optax)):
        started = time.process_time()
        lowered = jax.jit(lambda groups, search=search: lax.map(search, groups)).lower(groups)
        compiled = lowered.compile(quick_compilation())
        compiling = time.process_time() - started
        (seconds,) = cpu_times([lambda compiled=compiled: compiled(groups)])
        values, evaluations = compiled(groups)
        minima.append(values)
        each = f"{np.mean(evaluations):.1f}", f"{1e6 * seconds / GROUPS:.0f}"
        rows.append([name, f"{compiling:.2f}", *each])
    np.testing.assert_allclose(*minima, atol=1e-6)
    print(
        f"Optax's L-BFGS on the gamma likelihoods of {GROUPS:,} groups, under each line search, in "
        "CPU time. Both reach the same maxima.\n"
    )
    print_table(["line search", "compiling, s", "evaluations", "µs a group, once compiled"], rows)


def import_seconds(module):
    """In a new process that already has what a fit by NUTS has loaded."""
    code = "import time, numpyro, pandas; t = time.process_time(); import {}; "
    code += "print(time.process_time() - t)"
    command = [sys.executable, "-W", "ignore", "-c", code.format(module)]
    return min(float(subprocess.check_output(command)) for _ in range(3))


def diagnostics():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 7)).cumsum(axis=1) % 3
    diverged = np.zeros(draws.shape[:2], bool)

    def ours():
        found = diagnose([draws], diverged)
        return found.r_hat, found.effective_samples

    def theirs():
        each = np.moveaxis(draws, -1, 0)
        return max(map(arviz.rhat, each)), min(map(arviz.ess, each))

    routes = {"jaxpop's": (ours, "scipy.stats"), f"ArviZ {arviz.__version__}": (theirs, "arviz")}
    rows = []
    for name, (route, module) in routes.items():
        costs = f"{import_seconds(module):.2f}", f"{1e3 * cpu_times([route])[0]:.1f}"
        rows.append([name, *costs, "{:.4f}, {:.0f}".format(*route())])
    print("The worst R-hat and effective sample size of 7 quantities in 4 chains of 1,000.\n")
    print_table(["diagnostics", "importing, CPU s", "CPU ms", "R-hat, effective samples"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    quick_compilation()  # starts the device, which neither rival should pay for
    print("## Routines of our own\n")
    line_searches()
    diagnostics()
