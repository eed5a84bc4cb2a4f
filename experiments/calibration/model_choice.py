"""False alarms and power of the predictive check, and what `--model auto` picks."""

import numpy as np

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.calibration.coverage import covers
from experiments.calibration.rearing import sheet, truth

TRUTHS = {
    "uniform": [(30, 10.0, 0.7)],
    "slow-stage": [(1, 1.5, 0.8), (80, 8.5, 0.875)],
    "phases:2": [(20, 4.0, 0.98), (10, 6.0, 0.7)],
}
CHECKED, RANKED, END = 1000, 100, 22


def fitted(model, experiments, size, options):
    rng = np.random.default_rng([list(TRUTHS).index(model), size])
    frame, roles = sheet(rng, experiments, size, TRUTHS[model], until=END)
    return jp.fit(frame, **options, **roles).to_frame()


def main():
    print("## The check of the fit\n")
    print(
        f"Percent of {CHECKED:,} experiments in which the uniform model is called poor (p < 0.05), "
        "with daily checks and dated deaths. The first row is the false-alarm rate, and the others "
        "are power. Each phase is given as (stages, mean time, survival).\n"
    )
    sizes, rows = (30, 100, 1000), []
    for model, phases in TRUTHS.items():
        options = {"model": "uniform", "check_replicates": 199}
        poor = [fitted(model, CHECKED, size, options)["p_value"] < 0.05 for size in sizes]
        rows.append([model, ", ".join(map(str, phases)), *(f"{100 * x.mean():.1f}" for x in poor)])
    print_table(["truth", "phases", *(f"{size:,} insects" for size in sizes)], rows)

    print("## The choice of model\n")
    print(
        f"What `--model auto` picks in {RANKED} experiments from each of those truths, and how "
        "many of the chosen model's intervals hold the truth (standard error 2 to 4). These "
        "intervals make no allowance for the choice.\n"
    )
    names, rows = ("mean_time", "sd_time", "survival", "stages"), []
    for model, phases in TRUTHS.items():
        for size in sizes[1:]:
            results = fitted(model, RANKED, size, {"check_replicates": 0})
            picks = [(results["model"] == each).sum() for each in TRUTHS]
            held = [covers(results, name, truth(phases)[name]).sum() for name in names]
            rows.append([model, size, *picks, *held])
    print_table(["truth", "insects", *(f"picks {model}" for model in TRUTHS), *names], rows)


if __name__ == "__main__":
    main()
