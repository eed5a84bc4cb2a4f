"""What the studies of whole experiments share: their arguments, tables and pictures."""

import argparse
import warnings
from contextlib import contextmanager
from pathlib import Path

from benchmarks.timing import print_table
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.report.canvas import house_style
from jaxpop.report.joint import joint_listings


def arguments(description):
    """The data folder, and where to save the picture. The studies print the warnings they want."""
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds each data set's folder")
    parser.add_argument("--picture", type=Path, help="a PNG file to write")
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
