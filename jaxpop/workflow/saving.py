"""The files that keep a fit."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxpop.inference.results import Fit
from jaxpop.inference.results.saved import (
    FIT_FILE,
    POSTERIOR_FILE,
    PROCESS_KIND,
    has_posterior,
    open_saved,
    restore_fit,
    write_fit,
)
from jaxpop.report.page import report_html
from jaxpop.report.sheets import write_sheet
from jaxpop.support.files import require_room, writing

if TYPE_CHECKING:
    from jaxpop.inference.series.result import ProcessFit

REPORT_FILE = "report.html"
ESTIMATES_FILE = "estimates.csv"


def fit_files(*, has_draws: bool) -> list[str]:
    """The names that a fit takes in its folder."""
    names = [REPORT_FILE, ESTIMATES_FILE, FIT_FILE]
    return [*names, POSTERIOR_FILE] if has_draws else names


def save_fit(
    fit: "Fit | ProcessFit", directory: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write `report.html`, `estimates.csv`, `fit.json` and any `posterior.nc`: all, or none.

    Args:
        fit: What `fit`, `fit_process` or `load_fit` returned. A process gets no report.
        directory: The folder, which is made if need be. Other files in it are left alone.
        overwrite: Whether an earlier result there may be replaced.

    Raises:
        InputError: The folder holds a result already, or cannot be written to.
    """
    folder = Path(directory).expanduser()
    has_draws = fit.posterior is not None
    # The fit of a process claims the report's name too: one left beside it would be another fit's.
    require_room(folder, fit_files(has_draws=has_draws), overwrite=overwrite)
    stale = [POSTERIOR_FILE] if not has_draws and has_posterior(folder) else []
    page = report_html(fit) if isinstance(fit, Fit) else ""
    with writing(folder) as staging:
        if isinstance(fit, Fit):
            write_fit(fit, staging)
            write_sheet(fit.to_frame(), staging / ESTIMATES_FILE)
            (staging / REPORT_FILE).write_text(page, encoding="utf-8")
        else:
            from jaxpop.inference.series.saved import write_process_fit

            write_process_fit(fit, staging)
            write_sheet(fit.to_frame().reset_index(), staging / ESTIMATES_FILE)
            stale.append(REPORT_FILE)
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def load_fit(directory: str | os.PathLike[str]) -> Any:
    """Open a `Fit` or a `ProcessFit` that `jaxpop fit --out` or `save_fit` wrote.

    For the fit of a lab sheet, JAX is not loaded.

    Args:
        directory: The result's folder, or its `fit.json`.

    Raises:
        InputError: There is no fit there, it is damaged, or a newer jaxpop wrote it.
    """
    saved = open_saved(directory)
    if saved.kind != PROCESS_KIND:
        return restore_fit(saved)
    from jaxpop.inference.series.saved import restore_process_fit

    return restore_process_fit(saved)
