"""The three SIS equilibria of Natiello and Solari, their bounds, and the cycles of measles."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

import jaxpop as jp
from jaxpop import limits
from jaxpop.report.canvas import BLUE, RED, house_style

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SIS, PATHS = jp.catalogue.sis()[0], 10_000


def three_equilibria():
    """For each, the parameters, the regions, and a start in S₂."""
    extinct = jp.catalogue.sis(mortality=1.02, beta=0.5)[2]
    sane = jp.catalogue.sis(beta=0.5)[2]
    endemic = jp.catalogue.sis()[2]
    linear = limits.linear_lyapunov(limits.equilibrium(SIS, {}, params=extinct))
    quadratic = limits.quadratic_lyapunov(
        limits.equilibrium(SIS, {"S": 500, "I": 500}, params=endemic)
    )

    def mixed(x):  # eq. 27, with Q₁ = Q₂ = 1
        return ((x["S"] + x["I"]) / 1000 - 1) ** 2 + x["I"] / 1000

    for name, params, lyapunov, box, start in (
        ("Extinct", extinct, linear, {"S": 19, "I": 19}, {"S": 3, "I": 2}),
        ("Sane", sane, mixed, {"S": (860, 1140), "I": 25}, {"S": 1090, "I": 0}),
        ("Endemic", endemic, quadratic, {"S": (370, 630), "I": (280, 720)}, {"S": 500, "I": 600}),
    ):
        yield (
            name,
            params,
            limits.stability_regions(SIS, lyapunov, params=params, limits=box),
            start,
        )


def escaped_share(params, regions, start):
    """Simulate a process that halts on leaving S₂ ∩ M, and count the paths not in the core."""
    running, core = np.zeros((2, *regions.states.max(axis=0) + 2))
    running[tuple(regions.states.T)] = regions.s2 & regions.m
    core[tuple(regions.states.T)] = regions.s1 | regions.s

    def halting(rate):
        table = jnp.asarray(running)
        return lambda x, p, t: rate(x, p, t) * table[x["S"].astype(int), x["I"].astype(int)]

    events = [jp.Event(event.name, event.change, halting(event.rate)) for event in SIS.events]
    process, key = jp.Process(SIS.species, events), jax.random.key(0)
    paths = jp.simulate(process, start, [1e6], params=params, key=key, replicates=PATHS)
    return 1 - core[tuple(np.asarray(paths.populations[:, 0]).T)].mean()


def sis():
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    print(
        "| Equilibrium | Start (S, I) | Bound on leaving M | Simulated |\n| --- | --- | --- | --- |"
    )
    for ax, (name, params, regions, start) in zip(
        figure.subplots(1, 3), three_equilibria(), strict=True
    ):
        jp.report.plot_regions(regions, ax=ax).set_title(name, pad=26)
        bound, share = regions.escape_bound(start), escaped_share(params, regions, start)
        print(f"| {name} | {start['S']}, {start['I']} | {bound:.3f} | {share:.3f} |")
        if name == "Sane":
            line = regions.states[(regions.s1 | regions.s) & (regions.states[:, 1] == 0), 0]
    half = np.sqrt(1000 / 0.5 + 1 / 16)
    print(
        f"\nAt I = 0 the sane core runs from S = {line.min()} to {line.max()}; the paper's "
        f"interval V′ is {1000.25 - half:.2f} to {1000.25 + half:.2f}."
    )
    figure.savefig(IMAGES / "stability-regions.png", dpi=100)


def measles(population=2_000_000, per_year=8):
    process, start, params = jp.catalogue.measles(population=population)
    focus = limits.equilibrium(process, start, params=params)
    times = np.arange(1, 70 * per_year + 1) / per_year
    key, method = jax.random.key(0), jp.Gillespie(max_events=10**8)
    paths = jp.simulate(process, start, times, params=params, key=key, replicates=32, method=method)
    infected = np.asarray(paths.populations[..., 1], dtype=float)
    frequencies, power = welch(infected[:, 20 * per_year :], per_year, nperseg=50 * per_year)
    power = power.mean(axis=0)
    print(
        f"\nMeasles among {population:,} people: the simulated spectrum of I peaks at "
        f"{frequencies[power.argmax()]:.2f} cycles a year (resolution 0.02), and the eigenvalues "
        f"predict {focus.eigenvalues[0].imag / (2 * np.pi):.3f}. After the first 20 years the sd "
        f"of I is {infected[:, 20 * per_year :].std():.0f}, against a predicted {focus.sd[1]:.0f}."
    )
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    shown, grid = times[times <= 60], np.linspace(0.02, 1.2, 500)
    flow = jp.linear_noise(process, start, shown, params=params).mean[:, 1]
    left.plot(shown, infected[0, : len(shown)], color=BLUE, linewidth=0.8, label="one exact path")
    left.plot(shown, flow, color=RED, label="deterministic")
    left.set(xlabel="years", ylabel="infected")
    right.semilogy(frequencies[2:61], power[2:61], ".", color=BLUE, label="simulated")
    right.semilogy(grid, focus.spectrum(grid)[:, 1], color=RED, label="predicted")
    right.set(xlabel="cycles a year", ylabel="power")
    for ax in (left, right):
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    figure.savefig(IMAGES / "measles-cycles.png", dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with house_style():
        sis()
        measles()
