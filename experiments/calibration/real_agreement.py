"""The default fit of every real sheet, beside the plain values that the sheet shows."""

import sys
import warnings

import numpy as np

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.calibration.plain import FEWEST_EMERGED
from experiments.real_sheets import END_POINTS, LIFE_STAGES, data_folder

TOLERANCES = {"mean_time": 0.02, "sd_time": 0.25, "survival": 0.03}
ONE_TEMPERATURE = {"Pieris": {"drop": {"experiment": "tdt"}}}  # rows that can have no curve


def agrees(name, estimate, plain):
    """Near the plain value, as a share of it, and with that value in its interval."""
    if None in vars(estimate).values():
        return False
    is_near = abs(estimate.value - plain) <= TOLERANCES[name] * plain
    return is_near and estimate.low - 1e-9 <= plain <= estimate.high + 1e-9


def tally(title, fit, misses):
    """Pairs of a count and its total: for each quantity, effective stages, and poor fits."""
    counts = np.zeros((len(TOLERANCES) + 2, 2), int)
    for group in fit.groups:
        parts = [("", group, group.counts["emerged"])]
        if group.life_stages:
            each = zip(group.phases, group.life_stages.finished, strict=True)
            parts = [(f", {phase.name}", phase, finished) for phase, finished in each]
        for label, part, finished in parts:
            if finished < FEWEST_EMERGED or part.observed["mean_time"] is None:
                continue
            for row, name in enumerate(TOLERANCES):
                estimate, plain = part.estimates[name], part.observed[name]
                if plain is not None:
                    counts[row] += agrees(name, estimate, plain), 1
                    if not agrees(name, estimate, plain):
                        whose = f"{title} {list(group.group.values())}{label}"
                        misses.append(f"{whose} {name}: {plain:.4g} against {estimate}")
            stages = part.estimates["effective_stages"]
            counts[-2] += None not in (stages.low, stages.high), 1
        counts[-1] += bool(group.check and group.check.is_poor), 1
        if not group.converged:
            misses.append(f"{title} {group.group} did not converge")
    return counts


def main():
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    data, rows, misses = data_folder(), [], []
    for kind, sheets, is_joint in (
        ("by group", END_POINTS, False),
        ("jointly", END_POINTS, True),
        ("life stages", LIFE_STAGES, False),
    ):
        total = 0
        for name, sheet in sheets.items():
            if is_joint and not sheet.temperature:
                continue
            options = {"temperature": sheet.temperature, "swing": sheet.swing} if is_joint else {}
            options |= ONE_TEMPERATURE.get(name, {}) if is_joint else {}
            fit = jp.fit(data / sheet.file, **sheet.roles, **options)
            counts = tally(f"{name}, {kind},", fit, misses)
            total += counts
            rows.append([name, kind, *(f"{a} of {b}" * bool(b) for a, b in counts)])
            print(rows[-1], file=sys.stderr, flush=True)
        rows.append(["**all**", kind, *(f"**{a} of {b}**" for a, b in total)])
    print("## Real sheets beside their plain values\n")
    print(
        f"The default fit. Among groups that were followed to the end with {FEWEST_EMERGED} or "
        "more emerged, a number agrees if it is within 2% (mean), 25% (SD) or 3% (survival) of the "
        "plain value and holds it in its interval. Poor fits are counted among all groups.\n"
    )
    header = ["mean agrees", "SD agrees", "survival agrees", "effective stages has both ends"]
    print_table(["sheet", "fitted", *header, "poor"], rows)
    print(*misses, sep="\n", file=sys.stderr)


if __name__ == "__main__":
    main()
