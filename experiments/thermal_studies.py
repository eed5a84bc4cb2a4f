"""What the studies of whole experiments share: their arguments, tables, pictures and scores."""

import argparse
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from benchmarks.timing import print_table
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.report.canvas import house_style
from jaxpop.report.joint import joint_listings


def arguments(description, *switches):
    """The data folder, and where to save the picture. The studies print the warnings they want."""
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds each data set's folder")
    parser.add_argument("--picture", type=Path, help="a PNG file to write")
    for switch in switches:
        parser.add_argument(switch, action="store_true")
    return parser.parse_args()


def print_listings(fit, *titles):
    """The tables of a fit's report whose titles start with these words."""
    assert fit.converged
    for listing in joint_listings(fit):
        if listing.title.startswith(titles):
            print_table(listing.headings, listing.rows)


@contextmanager
def panels(path, count=2):
    """Axes side by side, saved if there is a path."""
    with house_style():
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        yield figure.subplots(1, count)
        if path:
            figure.savefig(path, dpi=100)


def seen_ages(observations, cohorts):
    """The mean and median age at emergence, with each insect spread evenly over its interval."""
    cells = observations.cells.query("cohort in @cohorts and outcome == 0 and count > 0")
    lo, hi, count = (cells[name].to_numpy() for name in ("lo", "hi", "count"))
    ages = np.linspace(lo.min(), hi.max(), 20_001)
    shares = np.clip((ages[:, None] - lo) / (hi - lo), 0, 1) @ count / count.sum()
    middle = ages[shares < 0.5 - 1e-9][-1], ages[shares > 0.5 + 1e-9][0]
    return np.average((lo + hi) / 2, weights=count), np.mean(middle)


def median_forecast(forecast):
    """The age of 50% emergence, and the interval that should hold 95% of cohorts."""
    return (
        forecast.to_frame().loc[0, ["age_50", "age_50_cohort_low", "age_50_cohort_high"]].tolist()
    )


def print_scores(seen, methods):
    """`methods` holds rows of forecast, low and high. An interval with no upper end is endless."""
    rows = []
    for name, forecasts in methods.items():
        value, low, high = np.nan_to_num(np.array(forecasts, float), nan=np.inf).T
        errors, covered = np.abs(value - seen), ((low <= seen) & (seen <= high)).sum()
        numbers = errors.mean(), np.median(errors), errors.max(), np.median(high - low)
        rows.append([name, *(f"{x:.1f}" for x in numbers), f"{covered} of {len(seen)}"])
    headings = (
        "Mean error",
        "Median error",
        "Worst error",
        "Median width",
        "95% intervals that hold",
    )
    print_table(["Method (days)", *headings], rows)


def plot_scores(ax, labels, seen, methods):
    """Each forecast and its interval, less the median that was seen."""
    for shift, (name, forecasts) in enumerate(methods.items()):
        value, low, high = np.nan_to_num(np.array(forecasts, float), nan=1e3, posinf=1e3).T - seen
        places = np.arange(len(seen)) + 0.22 * (shift - (len(methods) - 1) / 2)
        ax.errorbar(places, value, [value - low, high - value], fmt="o", ms=3, lw=1, label=name)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xticks=range(len(seen)), xticklabels=labels, ylabel="Forecast less seen median (days)")
    ax.legend(frameon=False, fontsize=8)
