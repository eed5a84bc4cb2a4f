"""Linear noise for two kinds of parasite beside exact simulation, as their number grows."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import kstest

import jaxpop as jp
from jaxpop.report.canvas import SERIES, house_style

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "linear-noise.png"
TIMES, PATHS = np.linspace(0, 2, 21), 100_000


def solve_three_ways(total):
    process, start, params = jp.catalogue.two_parasites(
        total=(3 * total // 5, 2 * total // 5),
        encounter=(2 / total, 1 / total),
        interference=(4 / total, 0.5 / total),
    )
    key = jax.random.key(total)
    paths = jp.simulate(process, start, TIMES, params=params, key=key, replicates=PATHS)
    law = jp.master_equation(process, start, TIMES[-1:], params=params, limits=start)
    return jp.linear_noise(process, start, TIMES, params=params), law, np.asarray(paths.populations)


def draw_bands(ax, noise, counts):
    for index, name in enumerate(noise.species):
        mean, sd, colour = noise.mean[:, index], noise.sd[:, index], SERIES[index]
        ax.fill_between(TIMES, mean - 2 * sd, mean + 2 * sd, color=colour, alpha=0.2, linewidth=0)
        ax.plot(TIMES, mean, color=colour, label=name)
        own = counts[..., index]
        ax.errorbar(TIMES, own.mean(0), 2 * own.std(0), fmt=".", color=colour, linewidth=0.7)
    ax.set(xlabel="time", ylabel="mean ± 2 sd", title="N = 25: linear noise and simulation (dots)")
    ax.legend(frameon=False)


def main():
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    totals, distances = np.array([25, 75, 225, 675]), []
    print("| N | Error of the mean | Error of the sd | Distance from simulation |")
    print("| --- | --- | --- | --- |")
    for total in totals.tolist():
        noise, law, counts = solve_three_ways(total)
        if total == totals[0]:
            draw_bands(left, noise, counts)
        scores = np.asarray((counts[:, -1] - noise.mean[-1]) / noise.sd[-1])
        distances.append(kstest(scores, "norm").statistic.max())
        mean = np.abs(noise.mean[-1] / law.mean - 1).max()
        sd = np.abs(noise.sd[-1] / law.sd - 1).max()
        print(f"| {total} | {mean:.3%} | {sd:.3%} | {distances[-1]:.3f} |")
    right.loglog(totals, distances, "o", label="measured")
    right.loglog(totals, distances[0] * (totals / totals[0]) ** -0.5, "k:", label="∝ 1/√N")
    right.set(xlabel="N", ylabel="Kolmogorov distance at t = 2")
    right.minorticks_off()
    right.set_xticks(totals, totals)
    right.set_yticks([0.03, 0.1], [0.03, 0.1])
    right.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    with house_style():
        main()
