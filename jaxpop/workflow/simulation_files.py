"""The files that keep a simulation."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.report.canvas import house_style
from jaxpop.report.sheets import write_sheet
from jaxpop.report.simulation import simulation_figure
from jaxpop.report.wording import label
from jaxpop.support.errors import InputError
from jaxpop.support.files import progress_folder, require_room, writing
from jaxpop.workflow.simulation_options import SimulationOptions

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxpop.workflow.simulating import Simulation

_PATH_FILES = {"csv": "paths.csv", "netcdf": "paths.nc"}
_SUMMARY_FILE, _RECORD_FILE = "summary.csv", "simulation.json"
_PICTURE_FILES = ("paths.png", "paths.svg")
_NUMBERS_AT_ONCE = 1_000_000


def simulation_files(options: SimulationOptions, file_format: str) -> list[str]:
    """The names that a simulation takes in its folder."""
    if file_format not in _PATH_FILES:
        raise InputError(f"--format {file_format} is not understood. Use csv or netcdf.")
    paths = [] if options.summary_only else [_PATH_FILES[file_format]]
    return [*paths, _SUMMARY_FILE, *_PICTURE_FILES, _RECORD_FILE]


def simulate_into(
    folder: Path | None, model: str, options: SimulationOptions, file_format: str, overwrite: bool
) -> "Simulation":
    """Run a simulation and, given a folder, write all of its files there or none."""
    names = simulation_files(options, file_format)
    if folder is not None:
        require_room(folder, names, overwrite=overwrite)

    from jaxpop.workflow.simulating import run_simulation

    if folder is None:
        return run_simulation(model, options)
    kept = progress_folder(folder, "simulate")
    result = run_simulation(model, options, kept)
    require_room(folder, names, overwrite=overwrite)
    outdated = _earlier_paths(folder) - set(names)
    with writing(folder) as staging:
        _write(result, staging, names)
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(kept, ignore_errors=True)
    return result


def simulation_json(result: "Simulation") -> str:
    """What `--json` prints: the record, and each group's summary by species and time."""

    def listed(values: "xarray.DataArray") -> list[float | None]:
        return [None if np.isnan(value) else value for value in values.values.tolist()]

    summary, groups = result.summary, []
    for place, group in enumerate(result.labels):
        own = summary.isel(group=place)
        species = {
            name: {key: listed(own[key].sel(species=name)) for key in own}
            for name in own["species"].values.tolist()
        }
        groups.append({"group": group, "species": species})
    document = result.record | {"times": summary["time"].values.tolist(), "groups": groups}
    return json.dumps(document, allow_nan=False)


def _earlier_paths(folder: Path) -> set[str]:
    """The paths that an earlier run wrote there, which must not outlast its other files."""
    try:
        record = json.loads((folder / _RECORD_FILE).read_bytes())
        return set(record["files"]) & set(_PATH_FILES.values())
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _write(result: "Simulation", folder: Path, names: list[str]) -> None:
    from jaxpop.workflow.simulating import finished_paths

    record = json.dumps(result.record | {"files": names}, indent=1, allow_nan=False)
    (folder / _RECORD_FILE).write_text(record + "\n", encoding="utf-8")
    summary = result.summary.to_dataframe(["group", "time", "species"]).reset_index()
    write_sheet(_labelled(summary, result.labels), folder / _SUMMARY_FILE)
    examples = None
    if result.paths is not None:
        examples = finished_paths(result.paths)
        if _PATH_FILES["csv"] in names:
            write_sheet(_path_rows(result.paths, result.labels), folder / _PATH_FILES["csv"])
        else:
            # Encoded in memory, because HDF5 can crash the process when it meets a full disk.
            (folder / _PATH_FILES["netcdf"]).write_bytes(_netcdf(result.paths, result.labels))
    with house_style():
        figure = simulation_figure(result.record["model"], result.summary, examples, result.labels)
        for name in _PICTURE_FILES:
            figure.savefig(folder / name, dpi=130)


def _labelled(frame: "pandas.DataFrame", labels: list[dict[str, Any]]) -> "pandas.DataFrame":
    """With the grouping columns in place of its first, which holds each row's group."""
    import pandas

    rest = frame.iloc[:, 1:]
    columns = pandas.DataFrame(labels).iloc[frame.iloc[:, 0]].set_axis(frame.index)
    columns = columns.rename(columns=lambda name: f"group_{name}" if name in rest else name)
    return pandas.concat([columns, rest], axis=1)


def _path_rows(
    paths: "xarray.Dataset", labels: list[dict[str, Any]]
) -> Iterator["pandas.DataFrame"]:
    """A row for each path and time, a few at once. A failed path is blank from then on."""
    import pandas

    names = [
        f"species_{name}" if name in ("replicate", "time", "status") else name
        for name in paths["species"].values.tolist()
    ]
    kinds = ["populations"]
    if "event_counts" in paths:
        names += [f"events_{name}" for name in paths["event"].values.tolist()]
        kinds.append("event_counts")
    texts = np.array(paths["status"].attrs["flag_meanings"].lower().split())
    times = paths["time"].values
    step = max(_NUMBERS_AT_ONCE // (len(times) * len(names)), 1)
    for group in range(len(labels)):
        for first in range(0, paths.sizes["replicate"], step):
            part = paths.isel(group=group, replicate=slice(first, first + step))
            status = np.repeat(part["status"].values, len(times))
            numbers = np.concatenate([part[kind].values for kind in kinds], axis=-1)
            counts = pandas.DataFrame(numbers.reshape(len(status), -1), columns=names)
            if status.any():
                counts = counts.astype("Int64").mask(counts < 0)
            places = {
                "group": group,
                "replicate": np.repeat(part["replicate"].values, len(times)),
                "time": np.resize(times, len(status)),
            }
            rows = [pandas.DataFrame(places), counts, pandas.Series(texts[status], name="status")]
            yield _labelled(pandas.concat(rows, axis=1), labels)


def _netcdf(paths: "xarray.Dataset", labels: list[dict[str, Any]]) -> memoryview:
    names = [", ".join(f"{key}={label(x)}" for key, x in each.items()) for each in labels]
    paths = paths.assign_coords(group=names) if labels[0] else paths.isel(group=0)
    packing = {name: {"zlib": True, "complevel": 1} for name in paths}
    return paths.to_netcdf(engine="h5netcdf", encoding=packing)
