"""The simulated example that ships with jaxpop, and its fit."""

from dataclasses import replace
from pathlib import Path

from jaxpop.inference.results import Fit
from jaxpop.inference.results.saved import read_fit
from jaxpop.support.errors import InputError
from jaxpop.support.files import require_room, writing
from jaxpop.workflow.fitting import fit
from jaxpop.workflow.saving import fit_files, save_fit

_TRUTH = (
    "These larvae are simulated, not real. The truth is 40 equal stages, with mean times of 22.1, "
    "12.5 and 8.6 days and survival of 77%, 88% and 62% at 18, 24 and 30 °C."
)


def example_file() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "data" / "simulated_larvae.csv"
    return shipped if shipped.is_file() else package.parent / "data" / shipped.name


def fit_example(folder: Path, *, overwrite: bool = False) -> Fit:
    """Fit the example and save it with a copy of its sheet. An earlier demo needs no overwrite."""
    sheet, folder = example_file(), folder.expanduser()
    overwrite = overwrite or _holds_demo(folder)
    require_room(folder, fit_files(has_draws=False), overwrite=overwrite)
    result = fit(sheet, by="temperature", model="uniform")
    result = replace(result, reading=[_TRUTH, *result.reading])
    save_fit(result, folder, overwrite=overwrite)
    if not (folder / sheet.name).exists():  # the user may have typed into it
        with writing(folder) as staging:
            (staging / sheet.name).write_bytes(sheet.read_bytes())
    return result


def _holds_demo(folder: Path) -> bool:
    """Whether the demo itself wrote the result there, so that replacing it loses nothing."""
    try:
        return _TRUTH in read_fit(folder).reading
    except InputError:
        return False
