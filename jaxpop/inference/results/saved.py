"""A fit as JSON and netCDF, and back again. The dataclasses' own types drive both ways."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from jaxpop.inference.results.fits import Fit
from jaxpop.inference.results.format1 import from_format_1
from jaxpop.support.errors import InputError
from jaxpop.support.files import file_checksum, locate

FORMAT = 2
SUMMARY_FORMAT = 1  # of what `--json` prints, which only ever gains keys
FIT_FILE = "fit.json"
POSTERIOR_FILE = "posterior.nc"
_INSECT_KIND, PROCESS_KIND = "insects", "process"

_REMEDY = "Restore the folder from a copy, or run the fit again."


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """A `fit.json` that has been parsed, and whose format and checksum are sound."""

    folder: Path
    path: Path
    document: dict[str, Any]

    @property
    def kind(self) -> str:
        """What it is a fit of. A file that does not say is of insects."""
        return self.document.get("kind", _INSECT_KIND)


def summary_json(fit: Fit) -> str:
    """What `--json` prints: the fit without the curves that only the pictures need."""
    document = _document(fit, lossless=False) | {"format": SUMMARY_FORMAT}
    for group in document["groups"]:
        del group["occupancy"], group["stage_curve"], group["deaths_by_age"], group["course"]
        if group["life_stages"]:
            del group["life_stages"]["bands"]
        else:
            del group["life_stages"]
        if group["check"]:
            kept = "p_value", "replicates", "gap", "misfit"
            group["check"] = {key: group["check"][key] for key in kept}
    for model in document["joint"]:
        for key in ("values", "draws", "base_speeds", "responses", "effects", "names", "scatter"):
            del model[key]
        model["averaged"] = [
            {key: x[key] for key in ("curve", "weight")} for x in model["averaged"]
        ]
        if model["loo"]:
            del model["loo"]["cells"]
    if not document["joint"]:
        del document["joint"]
    if not document["parameters"]:
        del document["parameters"]
    return json.dumps(document, indent=1, allow_nan=False)


def write_fit(fit: Fit, folder: Path) -> None:
    """Write `fit.json`, and `posterior.nc` if there are draws."""
    write_record(fit, folder, _INSECT_KIND)


def write_record(record: Any, folder: Path, kind: str) -> None:
    """The same for any dataclass with a field `posterior`."""
    document = _document(record, lossless=True) | {"kind": kind}
    if record.posterior is not None:
        # Encoded in memory, because HDF5 can crash the process when it meets a full disk.
        (folder / POSTERIOR_FILE).write_bytes(record.posterior.to_netcdf(engine="h5netcdf"))
        document["posterior_checksum"] = file_checksum(folder / POSTERIOR_FILE)
    document["checksum"] = _checksum(document)
    (folder / FIT_FILE).write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def open_saved(directory: str | os.PathLike[str]) -> SavedFit:
    """Parse a saved fit of any kind, given its folder or its `fit.json`."""
    given = Path(directory).expanduser()
    folder, name = (given.parent, given.name) if given.is_file() else (given, FIT_FILE)
    path = locate(folder, name)
    return SavedFit(folder, path, _read_document(path))


def read_fit(directory: str | os.PathLike[str]) -> Fit:
    """The saved fit of a lab sheet, in any format so far."""
    return restore_fit(open_saved(directory))


def restore_fit(saved: SavedFit) -> Fit:
    """The same from a file that is parsed already."""
    if saved.kind != _INSECT_KIND:
        raise InputError(
            f"{saved.path} is a fit of a process, not of a lab sheet. Open it with "
            "jaxpop.load_fit, and give its `params` to jaxpop.simulate."
        )
    return restore_record(saved, Fit)


def restore_record(saved: SavedFit, record_type: type) -> Any:
    """What `write_record` wrote."""
    from pydantic import TypeAdapter, ValidationError

    folder, path, document = saved.folder, saved.path, saved.document
    try:
        record: Any = TypeAdapter(record_type).validate_python({**document, "posterior": None})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is damaged at {place}: {first['msg']}. {_REMEDY}") from error
    if document["format"] == 1:
        record = from_format_1(record)
    if "posterior_checksum" not in document:
        return record
    draws = _read_posterior(locate(folder, POSTERIOR_FILE), document["posterior_checksum"])
    return dataclasses.replace(record, posterior=draws)


def has_posterior(folder: Path) -> bool:
    """Whether `folder` has a sound `fit.json` that lists a `posterior.nc` as its own."""
    try:
        return "posterior_checksum" in _read_document(locate(folder, FIT_FILE))
    except InputError:
        return False


def _document(fit: Any, *, lossless: bool) -> dict[str, Any]:
    fields = _plain(dataclasses.replace(fit, posterior=None), lossless=lossless)
    del fields["posterior"]
    return {"format": FORMAT, **fields}


def _plain(value: Any, *, lossless: bool, nullable: bool = False) -> Any:
    """JSON values. A float that is not finite is null, or text where null would not load again."""
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return str(float(value)) if lossless and not nullable else None
    if value is None or isinstance(value, str | int):
        return value
    if dataclasses.is_dataclass(value):
        return {
            field.name: _plain(
                getattr(value, field.name),
                lossless=lossless,
                nullable=type(None) in get_args(field.type),
            )
            for field in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {str(key): _plain(item, lossless=lossless) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, lossless=lossless) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist(), lossless=lossless, nullable=nullable)
    return str(value)  # a date or a path among the options


def _checksum(document: dict[str, Any]) -> str:
    """Of the values and not their layout, so a change of line ends or indent is no damage."""
    values = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _read_document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError as error:
        raise InputError(
            f"There is no saved fit at {path}. Name a folder that `jaxpop fit --out` wrote."
        ) from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not whole JSON. {_REMEDY}") from error
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged, or not a saved fit: it names no format. {_REMEDY}")
    if version > FORMAT:
        raise InputError(
            f"{path} is in format {version}, from a newer jaxpop; this one reads up to format "
            f"{FORMAT}. Upgrade jaxpop to open it."
        )
    if "checksum" not in document:
        raise InputError(
            f"{path} is damaged, or is the summary that --json prints: it has no checksum. "
            "Name a folder that `jaxpop fit --out` wrote."
        )
    if document["checksum"] != _checksum(document):
        raise InputError(f"{path} is damaged or was edited: its checksum differs. {_REMEDY}")
    return document


def _read_posterior(path: Path, checksum: str) -> Any:
    import xarray

    if not path.is_file():
        raise InputError(f"The saved fit is damaged: {path} is missing. {_REMEDY}")
    if file_checksum(path) != checksum:
        raise InputError(f"{path} is damaged or belongs to another fit. {_REMEDY}")
    with xarray.open_datatree(path, engine="h5netcdf") as posterior:
        return posterior.load()
