"""Simulation-based calibration of the NUTS fit."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.calibration.rearing import sheet, truth

EXPERIMENTS, INSECTS, KEPT, BINS = 300, 40, 99, 10


def main():
    rng = np.random.default_rng(0)
    priors = {
        "stages": dist.LogNormal(2.5, 0.8),
        "mean_time": dist.LogNormal(2.0, 0.2),
        "survival": dist.Beta(8.0, 4.0),
    }
    whole = np.arange(1, 10_001)
    chances = stats.lognorm.pdf(whole, 0.8, scale=np.exp(2.5))
    truths, frames = [], []
    for number in range(EXPERIMENTS):
        stages = rng.choice(whole, p=chances / chances.sum())
        phases = [(stages, rng.lognormal(2.0, 0.2), rng.beta(8, 4))]
        frame, roles = sheet(rng, 1, INSECTS, phases, until=15)
        truths.append(truth(phases))
        frames.append(frame.assign(experiment=number))
    options = {"priors": priors, "chains": 2, "warmup": 300, "draws": 990, "check_replicates": 0}
    fit = jp.fit(pd.concat(frames), model="uniform", method="nuts", **options, **roles)

    rows = []
    for name, values in pd.DataFrame(truths).items():
        draws = fit.posterior["posterior"][name].values.reshape(-1, EXPERIMENTS)[::20][:KEPT]
        true = values.to_numpy()
        ties = np.isclose(draws, true, rtol=1e-9)
        ranks = ((draws < true) & ~ties).sum(axis=0) + rng.integers(ties.sum(axis=0) + 1)
        counts = np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)
        rows.append([name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"])

    print("## The Bayesian fit\n")
    print(
        f"{EXPERIMENTS} truths are drawn from the priors (whole E from LogNormal(2.5, 0.8), mean "
        f"time from LogNormal(2, 0.2), survival from Beta(8, 4)), and {INSECTS} insects from each. "
        f"If the sampler is right, the truth's rank among {KEPT} thinned draws is uniform. "
        f"{sum(not group.converged for group in fit.groups)} runs failed their diagnostics; "
        "they are counted.\n"
    )
    print_table(["quantity", "ranks, by tenth", "p (chi-squared)"], rows)


if __name__ == "__main__":
    main()
