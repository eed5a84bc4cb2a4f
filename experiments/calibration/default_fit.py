"""Coverage of the default fit's intervals on simulated experiments, and the power of its check."""

import numpy as np
import pandas as pd

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.calibration.coverage import covers
from experiments.calibration.rearing import lives, truth

EXPERIMENTS, JOINT_EXPERIMENTS, INSECTS, END = 400, 100, 100, 24
UNIFORM = [(30, 10.0, 0.7)]
SLOW = [(1, 1.5, 0.8), (80, 8.5, 0.875)]
NAMES = ("mean_time", "survival", "sd_time")


def reared(rng, design):
    """Each insect's age at its fate, whether it emerged, and until when it was watched."""
    shape = EXPERIMENTS, INSECTS
    age, emerged = lives(rng, shape, SLOW if design == "a slow stage" else UNIFORM)
    watched = np.full(shape, END)
    if design == "a burst of deaths":
        age = np.where(emerged, age, rng.uniform(2, 4, shape))
    elif design == "a fifth lost at random":
        watched = np.where(rng.random(shape) < 0.2, rng.integers(1, 12, shape), END)
    elif design == "staggered ends":
        watched = rng.choice([10, 12, END], shape)
    return age, emerged, watched


def rows(age, emerged, watched, **labels):
    fate = np.where(age > watched, "censored", np.where(emerged, "emerged", "died"))
    columns = {"day": np.minimum(np.ceil(age), watched), "fate": fate} | labels
    return pd.DataFrame(
        {name: np.broadcast_to(x, age.shape).ravel() for name, x in columns.items()}
    )


def width(results, name):
    return (results[f"{name}_high"] - results[f"{name}_low"]).median()


def separate_fits():
    designs = ["the uniform cascade", "a slow stage", "a burst of deaths"]
    designs += ["a fifth lost at random", "staggered ends"]
    rng, run = np.random.default_rng(0), np.arange(EXPERIMENTS)[:, None]
    sheets = [rows(*reared(rng, design), design=design, run=run) for design in designs]
    roles = {"by": ["design", "run"], "interval": 1}
    results = jp.fit(pd.concat(sheets), check_replicates=100, **roles).to_frame()
    table = []
    for design in designs:
        own = results[results["design"] == design]
        true = truth(SLOW if design == "a slow stage" else UNIFORM)
        true["effective_stages"] = (true["mean_time"] / true["sd_time"]) ** 2
        held = [covers(own, x, true[x]).mean() for x in (*NAMES, "effective_stages")]
        held.append(own["warnings"].str.contains("fits poorly").mean())
        table.append([design, *(f"{100 * x:.1f}" for x in held), (~own["converged"]).sum()])
    print(
        f"Percent of {EXPERIMENTS} experiments of {INSECTS} insects, checked daily, whose interval "
        "holds the truth (standard error 1.1), and that the check calls poor.\n"
    )
    print_table(["truth", *NAMES, "effective_stages", "poor", "not converged"], table)
    named = jp.fit(sheets[0], model="uniform", check_replicates=0, **roles).to_frame()
    default = results[results["design"] == designs[0]]
    mean, survival = (width(default, x) / width(named, x) for x in NAMES[:2])
    print(
        f"Where the uniform cascade is true, the default's median interval is {mean:.2f} times as "
        f"wide as that of `--model uniform` for the mean time, and {survival:.2f} for survival.\n"
    )


def check_power():
    """Two misfits of about ten points, in cohorts of 300 that all emerge."""
    rng = np.random.default_rng(1)
    age = lives(rng, (100, 300), [(30, 10.0, 1.0)])[0]
    is_moved = (age > 8) & (age <= 9) & (rng.random(age.shape) < 0.6)
    is_late = (age > 9) & (age <= 10) & (rng.random(age.shape) < 0.9)
    designs = {
        f"{is_moved.mean():.0%} are moved from day 9 to day 11": age + 2 * is_moved,
        "nine in ten of those of day 10 are noted a day late": age + is_late,
    }
    table = []
    for design, ages in designs.items():
        sheet = rows(ages, True, END, run=np.arange(100)[:, None])
        fit = jp.fit(sheet, by="run", interval=1, check_replicates=200)
        checks = [group.check for group in fit.groups]
        counts = sum(x.p_value < 0.05 for x in checks), sum(x.is_poor for x in checks)
        table.append([design, f"{100 * np.median([x.gap for x in checks]):.1f}", *counts])
    print("The check, in 100 experiments of 300 insects. A fit takes up part of any misfit.\n")
    print_table(["misfit", "median gap left, points", "p under 0.05", "poor"], table)


def joint_fits():
    """Degree-days from 10 °C, with each chamber 4% off the line."""
    rng, celsius, sheets = np.random.default_rng(2), np.array([18, 21, 24, 27, 30, 33]), []
    for run in range(JOINT_EXPERIMENTS):
        for degrees in celsius:
            mean = 120 / (degrees - 10) * np.exp(rng.normal(0, 0.04))
            fates = lives(rng, 50, [(30, mean, np.exp(-0.03 * mean))])
            sheets.append(rows(*fates, END, run=run, celsius=degrees))
    options = {"temperature": "celsius", "curve": "linear", "mortality_curve": "constant"}
    fit = jp.fit(pd.concat(sheets), by="run", interval=1, check_replicates=0, **options)
    held = {}
    for name, true in {"t_min": 10, "degree_days": 120, "mortality": 0.03}.items():
        found = [fit.parameters[f"{name} [run {run}]"] for run in range(JOINT_EXPERIMENTS)]
        held[name] = sum(None not in (x.low, x.high) and x.low <= true <= x.high for x in found)
    print(
        f"In {JOINT_EXPERIMENTS} thermal fits of six chambers of 50 insects, each chamber 4% off a "
        "straight line, the intervals hold the truth this many times (standard error 2.2): "
        + ", ".join(f"`{name}` {count}" for name, count in held.items())
        + ".\n"
    )


if __name__ == "__main__":
    print("## The default fit on simulated experiments\n")
    separate_fits()
    check_power()
    joint_fits()
