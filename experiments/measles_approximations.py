"""Figures 1 to 3 and Table 2 of Aparicio, Natiello & Solari (2010), at 100,000 paths."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxpop as jp
from jaxpop.simulation.leaps import truncate

jax.config.update("jax_enable_x64", True)
IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
PATHS, DAY = 100_000, 1 / 365


class FrozenLeap(jp.PoissonLeap):
    """Eq. 2.5 as printed: the means are the rates at the start of the step, times the step."""

    def _event_counts(self, batch, populations, t, step, streams):
        means = step * jnp.stack(batch.rates(populations, t))
        counts = self._draw(streams.uniform(jnp.arange(len(means))[:, None]), means)
        counts, _ = truncate(batch.process.incidence, populations, counts, streams)
        return counts


METHODS = {
    "Exact": lambda step: jp.Gillespie(),
    "Poisson": jp.PoissonLeap,
    "Hybrid": jp.HybridLeap,
    "Langevin": jp.Langevin,
    "Integer-Gauss": jp.IntegerGaussLeap,
    "Frozen Poisson": FrozenLeap,
}


def draw(name, population, times, *, seed, step=DAY, paths=1):
    process, start, params = jp.catalogue.measles(population=population)
    options = {"key": jax.random.key(seed), "replicates": paths, "method": METHODS[name](step)}
    result = jp.simulate(process, start, times, params=params, **options)
    assert result.ok.all()
    return result.populations


def plot_paths(file, panels, step=DAY):
    years = np.linspace(0, 100, 2001)
    figure = Figure(figsize=(7, 1.7 * len(panels)), layout="constrained")
    for axes, (name, size) in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        axes.plot(years, draw(name, size, years, seed=0, step=step)[0, :, 1], linewidth=0.8)
        axes.set(title=f"{name}, N = {size:,.0f}", ylabel="infected", ylim=(0, None))
    axes.set_xlabel("years")
    figure.savefig(IMAGES / file)


def plot_laws(file, samples):
    figure = Figure(figsize=(7, 3), layout="constrained")
    near, far = figure.subplots(1, 2)
    for name, sample in samples.items():
        shares = np.bincount(sample[:, 1], minlength=300) / PATHS
        style = {"color": "0.75", "linewidth": 4} if name == "Exact" else {"linewidth": 1}
        near.plot(shares[:16], marker=".", label=name, **style)
        far.plot(np.arange(3, 200, 5), shares[1:201].reshape(-1, 5).mean(axis=1), **style)
    near.set(xlabel="infected after two years", ylabel="share of paths", yscale="log")
    far.set(xlabel="infected after two years, from 1, in fives")
    near.legend(frameon=False)
    figure.savefig(IMAGES / file)


plot_paths("measles_exact.png", [("Exact", 1e6), ("Exact", 1e5)])
plot_paths("measles_gaussian.png", [(m, 1e5) for m in ("Exact", "Langevin", "Integer-Gauss")], 1e-3)
print("| N | Method | d for I | p for I | d for S | p for S | Paths with I = 0 |")
print("|---|---|---|---|---|---|---|")
for row, population in enumerate((1e5, 1e6)):
    samples = {
        name: draw(name, population, [2.0], seed=10 * row + index, paths=PATHS)[:, 0]
        for index, name in enumerate(METHODS)
    }
    if population == 1e5:
        plot_laws("measles_laws.png", {name: samples[name] for name in list(METHODS)[:5]})
    for name, sample in samples.items():
        tests = [stats.ks_2samp(sample[:, j], samples["Exact"][:, j]) for j in (1, 0)]
        cells = "".join(f" {test.statistic:.4f} | {test.pvalue:.2g} |" for test in tests)
        cells = " |" * 4 if name == "Exact" else cells
        print(f"| {population:,.0f} | {name} |{cells} {np.mean(sample[:, 1] == 0):.2%} |")
