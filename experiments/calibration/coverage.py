"""Coverage of the 95% profile intervals, and the bias of the usual shortcut."""

import itertools

import numpy as np

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.calibration.rearing import sheet, truth

EXPERIMENTS, MEAN_TIME, SURVIVAL, END = 1000, 18.0, 0.7, 56
CHECKS = {"daily": 1, "weekly": 7}


def covers(results, name, value):
    """Whether each interval holds the truth; a blank end excludes nothing."""
    return ~((results[f"{name}_low"] > value) | (results[f"{name}_high"] < value))


def coverage_text(results, name, value):
    percent = f"{100 * covers(results, name, value).mean():.1f}"
    if results[[f"{name}_low", f"{name}_high"]].isna().any(axis=1).mean() > 0.05:
        return f"({percent})"
    return percent if 92 <= float(percent) <= 98 else f"**{percent}**"


def biases(frame, results, stages):
    """Median errors of the moments of the survivors' recorded days, and of the fit."""
    days = frame[frame["fate"] == "emerged"].groupby("experiment")["day"]
    shortcut = days.mean(), days.mean() ** 2 / days.var()
    fitted = results["mean_time"], results["stages"].fillna(np.inf)
    pairs = zip(shortcut, fitted, (MEAN_TIME, stages), strict=True)
    errors = [each.median() / true - 1 for *both, true in pairs for each in both]
    return [f"{error:+.1%}" if np.isfinite(error) else "no estimate" for error in errors]


def main():
    designs = itertools.product(CHECKS, (5, 30, 150), ("dated", "undated", "unseen"))
    rows, bias_rows, failed = [], [], 0
    for seed, ((checks, stages, deaths), size) in enumerate(
        itertools.product(designs, (30, 100, 1000))
    ):
        phases, rng = [(stages, MEAN_TIME, SURVIVAL)], np.random.default_rng(seed)
        design = {"interval": CHECKS[checks], "deaths": deaths, "until": END}
        frame, roles = sheet(rng, EXPERIMENTS, size, phases, **design)
        results = jp.fit(frame, model="uniform", check_replicates=0, **roles).to_frame()
        failed += (~results["converged"] | results["warnings"].str.contains("not be found")).sum()
        texts = [coverage_text(results, *item) for item in truth(phases).items()]
        rows.append([checks, stages, deaths, size, *texts])
        if (deaths, size) == ("dated", 100):
            bias_rows.append([checks, stages, *biases(frame, results, stages)])

    print("## The usual shortcut\n")
    print(
        "The shortcut takes the survivors' recorded days as exact, and E as mean²/variance. "
        f"Median error over {EXPERIMENTS:,} cohorts of 100:\n"
    )
    header = ["mean time, shortcut", "mean time, jaxpop", "E, shortcut", "E, jaxpop"]
    print_table(["checks", "E", *header], bias_rows)
    print("## Coverage of the 95% intervals\n")
    print(
        f"Percent of {EXPERIMENTS:,} experiments in each row (standard error 0.7) whose interval "
        f"holds the truth, with `--model uniform`. The mean time is {MEAN_TIME:g} days, survival "
        f"{SURVIVAL}, and observation ends on day {END}. A figure in brackets is for a quantity "
        "that such data do not identify: over 5% of its intervals have a blank end, which counts "
        "as excluding nothing. Any other figure outside 92 to 98 is bold. "
        f"{failed} of the {EXPERIMENTS * len(rows):,} fits reported a failure; they are counted.\n"
    )
    print_table(["checks", "E", "deaths", "insects", *truth(phases)], rows)


if __name__ == "__main__":
    main()
