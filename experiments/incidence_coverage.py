"""Coverage of `fit_process` on weekly cases, and on small outbreaks by the particle likelihood.

python experiments/incidence_coverage.py [weekly] [outbreaks] [more]
"""

import sys
import warnings

import jax
import numpy as np

import jaxpop as jp

SIR = jp.Process(
    ["S", "I"],
    [
        jp.Event(
            "contagion", {"S": -1, "I": 1}, lambda x, p, t: p["beta"] * x["S"] * x["I"] / p["N"]
        ),
        jp.Event("recovery", {"I": -1}, lambda x, p, t: p["gamma"] * x["I"]),
    ],
)
CASES = jp.Observed(events="contagion", noise="negative_binomial", detection="seen", dispersion="k")


def weekly(fitted, epidemics=200):
    truth = {"beta": 1.8, "gamma": 1.0, "N": 100_000, "seen": 0.3, "k": 10.0}
    start, weeks = {"S": 99_950, "I": 50}, np.arange(1.0, 21)
    options = {"params": truth, "key": jax.random.key(0), "count_events": True}
    totals = jp.simulate(SIR, start, weeks, replicates=epidemics, **options).event_counts[..., 0]
    generator = np.random.default_rng(0)
    reports = generator.negative_binomial(10, 10 / (10 + 0.3 * np.diff(totals, prepend=0)))
    options = {"start": start, "params": truth, "observe": {"cases": CASES}}
    data = [{"week": weeks, "cases": cases} for cases in reports]
    return truth, fit_each(data, truth, fitted, options)


def outbreaks(likelihood, count=100, seed=1):
    truth = {"beta": 1.5, "gamma": 0.5, "N": 40}
    start, days = {"S": 37, "I": 3}, np.arange(1.0, 11)
    paths = jp.simulate(SIR, start, days, params=truth, key=jax.random.key(seed), replicates=count)
    ill = np.random.default_rng(seed).poisson(paths.populations[..., 1])
    options = {"start": start, "params": truth, "likelihood": likelihood}
    options["observe"] = {"ill": jp.Observed("I", noise="poisson")}
    data = [{"day": days, "ill": counts} for counts in ill]
    return truth, fit_each(data, truth, ("beta", "gamma"), options)


def fit_each(data, truth, fitted, options):
    generator = np.random.default_rng(2)
    guesses = [
        {name: truth[name] * 1.3 ** generator.uniform(-1, 1) for name in fitted} for _ in data
    ]
    pairs = enumerate(zip(data, guesses, strict=True))
    return [jp.fit_process(SIR, *pair, seed=seed, **options) for seed, pair in pairs]


def report(title, truth, fits):
    converged = np.array([fit.converged for fit in fits])
    unbounded = sum(any("do not bound" in text for text in fit.warnings) for fit in fits)
    heading = f"{title} | {converged.sum()} of {len(fits)} | {unbounded}"
    for name in fits[0].estimates:
        value, low, high = np.array([fit.to_frame().loc[name] for fit in fits]).T
        failed = [any(f"failed to bound {name!r}" in text for text in fit.warnings) for fit in fits]
        # An end that the data leave open excludes nothing; a failed fit or search is a miss.
        covered = ~(truth[name] < low) & ~(truth[name] > high) & converged & ~np.array(failed)
        cells = f"`{name}` | {truth[name]:g} | {np.nanmedian(value):#.3g} | {covered.mean():.1%}"
        print(f"| {heading} | {cells} |", flush=True)
        heading = " | | "


def main(studies):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    print(
        "| Design | Converged | With an open end | Parameter | Truth | Median estimate | Coverage |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- |")
    if "weekly" in studies:
        report("Weekly cases; linear noise", *weekly(("beta", "gamma")))
        report("The same, fitting the reporting", *weekly(("beta", "seen", "k")))
    if "more" in studies:
        report("Small outbreaks; particles", *outbreaks("particle", count=400, seed=2))
    if "outbreaks" in studies:
        (truth, noisy), (_, exact) = outbreaks("particle"), outbreaks("master")
        report("Other small outbreaks; particles", truth, noisy)
        report("The same; master equation", truth, exact)
        found, right = (np.log([fit.to_frame() for fit in fits]) for fits in (noisy, exact))
        errors = np.abs(found - right)[..., 1:] / (right[..., 2:] - right[..., 1:2])
        middle, most = np.nanquantile(errors, [0.5, 0.99])
        print(
            f"\nOn a log scale the particle intervals' ends differ from the exact ones by "
            f"{middle:.1%} of the width at the median, and by under {most:.0%} for 99 in 100."
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["weekly", "more", "outbreaks"])
