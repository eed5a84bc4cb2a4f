"""NUTS on the Aedes aegypti groups against one NumPyro model with a plate of groups."""

import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammainc
from timing import print_table

import jaxpop as jp
from jaxpop.inference.engine.diagnostics import diagnose
from jaxpop.inference.schemes.schedule import Cells
from jaxpop.inference.schemes.sheets import records_of
from jaxpop.observations.cells import Outcome

SHEET = Path(__file__).resolve().parents[3] / "shared/data/aedes-aegypti-huxley/larvae.csv"
NAMES = ("stages", "mean_time", "survival")


def plate_model(edges, emerged, died, time_scales):
    """Deaths are undated here, so they are binomial, and the gamma CDF is found once an edge."""
    with numpyro.plate("group", len(time_scales)):
        stages = numpyro.sample("stages", dist.LogNormal(3.0, 2.0))
        mean_time = numpyro.sample("mean_time", dist.LogNormal(np.log(time_scales), 1.5))
        survival = numpyro.sample("survival", dist.Uniform(0.0, 1.0))
        survivors = np.bincount(emerged["owner"], emerged["count"])
        numpyro.sample("survivors", dist.Binomial(survivors + died, survival), obs=survivors)
    owner, ages = edges[0].astype(int), edges[1]
    shares = gammainc(stages[owner], (stages / mean_time)[owner] * ages)
    chances = shares[emerged["last"]] - shares[emerged["first"]]
    numpyro.factor("times", emerged["count"] @ jnp.log(jnp.maximum(chances, 1e-300)))


def tabulated(groups):
    """The distinct (group, age) edges, the cells of emergence between them, and the deaths."""
    cells = Cells.joined([group.cells for group in groups])
    owner = np.repeat(np.arange(len(groups)), [len(group.cells.count) for group in groups])
    is_emerged = cells.outcome == Outcome.EMERGED
    assert np.isinf(cells.hi[~is_emerged]).all()
    died = np.bincount(owner, cells.count * ~is_emerged)
    owner, lo, hi, count = (x[is_emerged] for x in (owner, cells.lo, cells.hi, cells.count))
    edges, places = np.unique([np.tile(owner, 2), np.append(lo, hi)], axis=1, return_inverse=True)
    first, last = places.reshape(2, -1)
    return edges, {"owner": owner, "count": count, "first": first, "last": last}, died


def plain(observations):
    groups = records_of(observations, tuple(observations.by), None).groups
    groups = [group for group in groups if group.outline.finished.any()]
    stages, means = np.array([(x.outline.stages[0], x.outline.times[0]) for x in groups]).T
    start = dict(zip(NAMES, (stages, means, np.full(len(groups), 0.5)), strict=True))
    kernel = numpyro.infer.NUTS(
        partial(plate_model, *tabulated(groups), means),
        init_strategy=numpyro.infer.init_to_value(values=start),
    )
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    run = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=1000, **options)
    run.run(jax.random.key(0))
    draws = run.get_samples(group_by_chain=True).values()
    diverging = np.asarray(run.get_extra_fields(True)["diverging"])
    return [diagnose([x[..., place] for x in draws], diverging) for place in range(len(groups))]


def ours(observations):
    fit = jp.fit(observations, model="uniform", method="nuts")
    return [group.diagnostics for group in fit.groups if group.diagnostics]


def main():
    if not SHEET.exists():
        sys.exit("This benchmark needs the Aedes aegypti file in ../shared/data.")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", True)
    observations, rows, speeds = jp.read_observations(SHEET, by=["temperature", "food"]), [], []
    for name, sampler in (("NumPyro, one plate", plain), ("`jp.fit`", ours)):
        started = time.process_time()
        found = list(sampler(observations))
        seconds = time.process_time() - started
        speeds.append(sum(each.effective_samples for each in found) / seconds)
        worst = f"{max(each.r_hat for each in found):.3f}", max(each.divergences for each in found)
        ratio = f"{speeds[-1] / speeds[0]:.1f}"
        rows.append([name, f"{seconds:.0f}", *worst, f"{speeds[-1]:.0f}", ratio])
    print("## Posterior sampling\n")
    print(
        f"The uniform model on the {len(found)} groups of Huxley and others' *Aedes aegypti* in "
        "which any emerged, with four chains of 500 + 1,000 steps and compilation included. The "
        "NumPyro model has the same priors, real E and differences of the gamma CDF. "
        "`jp.fit` is asked for that model, which is not its default. "
        "It also sums over whole E, finds the maximum and checks the fit. "
        "Each group counts by its worst quantity's effective sample size.\n"
    )
    header = ["sampler", "CPU seconds", "worst R-hat", "divergences", "effective samples/s"]
    print_table([*header, "times as fast"], rows)


if __name__ == "__main__":
    main()
