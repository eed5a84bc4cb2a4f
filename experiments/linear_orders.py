"""Orders of the consistent approximations; writes docs/images/linear_orders.png."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
process = jp.Process(
    ["young", "adult"],
    [
        jp.Event("birth", {"young": +1}, lambda x, p, t: 0.8 * x["adult"]),
        jp.Event("growth", {"young": -1, "adult": +1}, lambda x, p, t: 1.2 * x["young"]),
        jp.Event("death", {"adult": -1}, lambda x, p, t: 0.5 * x["adult"]),
    ],
)
figure = Figure(figsize=(8, 3.9), layout="constrained")
left, right = figure.subplots(1, 2)


def report(axes, what, order, expected, steps, errors):
    slope = np.polyfit(np.log(steps), np.log(errors), 1)[0]
    axes.loglog(steps, errors, "o-", label=f"order {order}: slope {slope:.2f}")
    print(f"| {what} | {order} | {slope:.2f} | {expected} | {errors[-1]:.1e} at {steps[-1]:.4g} |")


print("| Error | Order | Slope | Theory | At the shortest step |\n" + "| --- " * 5 + "|")
start, steps = {"young": 2, "adult": 1}, 0.025 / 2.0 ** np.arange(5)
z = np.exp(2j * np.pi * np.random.default_rng(0).random((100, 3)))
exact = jp.generating_function(process, start, steps[:, None], z, solver=jp.Solver(rtol=1e-14))
for order in range(1, 5):
    value = jp.linear.picard_approximation(process, start, steps[:, None], z, order=order)
    report(left, "One step", order, order + 1, steps, np.abs(value - exact).max(axis=1))

# So many individuals leave a sampling error of about 1e-8 in the mean.
start, steps = {"young": 10**13}, 0.1 / 2.0 ** np.arange(5)
mean = jp.linear.moments(process, start, [2.0]).event_mean[0]
for order in (1, 2):
    errors = []
    for index, step in enumerate(steps):
        options = {"key": jax.random.key(index), "replicates": 1000, "count_events": True}
        paths = jp.simulate(
            process, start, [2.0], method=jp.MultinomialLeap(step, order), **options
        )
        errors.append(np.abs(paths.event_counts[:, 0].mean(axis=0) / mean - 1).max())
    report(right, "Sampled mean", order, order, steps, errors)

left.set(xlabel="step", ylabel="largest error of Ψ", title="One Picard step")
right.set(xlabel="step", ylabel="relative error of the mean", title="MultinomialLeap to t = 2")
for axes in (left, right):
    axes.xaxis.set_minor_formatter("")
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
figure.savefig(Path(__file__).parents[1] / "docs/images/linear_orders.png", dpi=110)
