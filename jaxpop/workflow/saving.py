"""The files that keep a fit."""

import os
from pathlib import Path

from jaxpop.inference.results import Fit
from jaxpop.inference.saved import FIT_FILE, POSTERIOR_FILE, has_posterior, write_fit
from jaxpop.report.page import report_html
from jaxpop.report.sheets import write_sheet
from jaxpop.support.files import require_room, writing

REPORT_FILE = "report.html"
ESTIMATES_FILE = "estimates.csv"


def fit_files(method: str) -> list[str]:
    """The names that a fit by this method takes in its folder."""
    return [REPORT_FILE, ESTIMATES_FILE, FIT_FILE, *([POSTERIOR_FILE] if method == "nuts" else [])]


def save_fit(fit: Fit, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write `report.html`, `estimates.csv`, `fit.json` and any `posterior.nc`: all, or none.

    Args:
        fit: What `fit` or `load_fit` returned.
        directory: The folder, which is made if need be. Other files in it are left alone.
        overwrite: Whether an earlier result there may be replaced.

    Raises:
        InputError: The folder holds a result already, or cannot be written to.
    """
    folder = Path(directory).expanduser()
    require_room(folder, fit_files(fit.method), overwrite=overwrite)
    leaves_old_draws = fit.posterior is None and has_posterior(folder)
    page = report_html(fit)
    with writing(folder) as staging:
        write_fit(fit, staging)
        write_sheet(fit.to_frame(), staging / ESTIMATES_FILE)
        (staging / REPORT_FILE).write_text(page, encoding="utf-8")
    if leaves_old_draws:
        (folder / POSTERIOR_FILE).unlink(missing_ok=True)
