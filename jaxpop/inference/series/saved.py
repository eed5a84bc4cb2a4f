"""A `ProcessFit` in the files of a saved fit. The process is code, and so is left out."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxpop.inference.estimates import Diagnostics, Estimate
from jaxpop.inference.results.saved import PROCESS_KIND, SavedFit, restore_record, write_record
from jaxpop.inference.series.result import ProcessFit
from jaxpop.support.errors import InputError


@dataclass(frozen=True)
class SavedProcessFit:
    """The public fields of a `ProcessFit`, with its `params` as numbers, lists and mappings."""

    estimates: dict[str, Estimate]
    params: dict[str, Any]
    log_likelihood: float
    n: int
    method: Literal["mle", "nuts", "pmmh"]
    likelihood: Literal["linear_noise", "master", "particle"]
    converged: bool
    warnings: list[str]
    diagnostics: Diagnostics | None
    monte_carlo_error: float
    posterior: Any = None


def write_process_fit(fit: ProcessFit, folder: Path) -> None:
    """Write `fit.json`, and `posterior.nc` if there are draws."""
    values = {field.name: getattr(fit, field.name) for field in fields(SavedProcessFit)}
    values["params"] = {name: _numbers(name, value) for name, value in fit.params.items()}
    write_record(SavedProcessFit(**values), folder, PROCESS_KIND)


def restore_process_fit(saved: SavedFit) -> ProcessFit:
    """The fit that was saved, with no model to check it by."""
    values = vars(restore_record(saved, SavedProcessFit))
    params = {name: _restored(value) for name, value in values["params"].items()}
    absent: dict[str, Any] = dict.fromkeys(("_model", "_data", "_columns", "_position"))
    return ProcessFit(**values | {"params": params}, **absent)


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _numbers(f"{name}.{key}", own) for key, own in value.items()}
    try:
        array = np.asarray(value)
    except ValueError:  # of ragged lists
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"The parameter {name!r} is neither a number nor an array, so it cannot be saved. "
            "Write it into the process's rates, or save `fit.to_frame()`."
        )
    return array.tolist()


def _restored(value: Any) -> Any:
    """A number that is not finite was written as text."""
    if isinstance(value, Mapping):
        return {key: _restored(own) for key, own in value.items()}
    array = np.array(value)
    array = array.astype(float) if array.dtype.kind == "U" else array
    return array if array.ndim else array.item()
