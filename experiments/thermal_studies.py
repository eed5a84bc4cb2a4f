"""What the studies of whole experiments share: their data, tables and pictures."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import real_sheets
from benchmarks.timing import print_table
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.report.canvas import house_style
from jaxpop.report.joint import joint_listings


def data_folder():
    """That of the outside data. The studies print the warnings that they want."""
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    return real_sheets.data_folder()


def print_listings(fit, *titles):
    """The tables of a fit's report whose titles start with these words."""
    assert fit.converged
    for listing in joint_listings(fit):
        if listing.title.startswith(titles):
            print_table(listing.headings, listing.rows)


@contextmanager
def panels(name, count=2):
    """Axes side by side, saved among the manual's pictures."""
    with house_style():
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        yield figure.subplots(1, count)
        figure.savefig(Path(__file__).parents[1] / "docs" / "images" / f"{name}.png", dpi=100)
