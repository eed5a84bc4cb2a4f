"""Temperatures as xarray: a record at some sites, or a grid that is read a few cells at a time."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxpop.observations.table import listing, quote
from jaxpop.observations.values.calendar_text import DAY
from jaxpop.observations.weather import units
from jaxpop.observations.weather.record import Weather, hourly_curve
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray

_SAMPLE = 1_000_000  # values of a large array that are enough to question its unit
_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf")
_LOWEST = re.compile(r"^tn$|min(?!ute)|tmmn", re.IGNORECASE)
_HIGHEST = re.compile(r"^tx$|max|tmmx", re.IGNORECASE)
_SET_UNITS = 'Set its attribute `units` to "degC", "degF", "K" or "tenths".'
_COARSE = "There is at most one reading a day, so the daily cycle is lost."


@dataclass(frozen=True, eq=False)
class Timing:
    """How the values of a grid's cells become temperatures. It holds none of them.

    Attributes:
        units: That of the readings, or those of the daily minima and maxima.
    """

    times: np.ndarray
    units: tuple[str, ...]

    def weather(self, *values: Float[np.ndarray, "cell time"]) -> Weather:
        """Some cells as sites."""
        celsius = [_in_celsius(own, unit) for own, unit in zip(values, self.units, strict=True)]
        edges, temperatures = _held_until_next(self.times), list(celsius[0])
        if len(celsius) == 2:
            days = self.times.astype("datetime64[D]").astype(np.int64) * DAY
            extremes = np.stack([np.minimum(*celsius), np.maximum(*celsius)], axis=-1)
            curves = [hourly_curve(days, own) for own in extremes]
            edges = curves[0][0].astype(np.int64).astype("datetime64[s]")
            temperatures = [own for _, own in curves]
        sites = tuple(range(len(temperatures)))
        return Weather(sites, None, (edges,) * len(sites), tuple(temperatures), (), (), "grid", "")

    @property
    def span(self) -> tuple[np.datetime64, np.datetime64]:
        """From when to when it gives temperatures."""
        edges = self.weather(*np.full((len(self.units), 1, len(self.times)), np.nan)).edges[0]
        return edges[0], edges[-1]


@dataclass(frozen=True, eq=False)
class WeatherGrid:
    """The readings, or the daily extremes, along any axes and then `time`. None is loaded."""

    arrays: tuple["xarray.DataArray", ...]
    timing: Timing
    reading: tuple[str, ...]
    warnings: tuple[str, ...]


def is_netcdf(source: Any) -> bool:
    """Whether a source is the path of such a file."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _NETCDF


def read_arrays(
    source: Any,
    *,
    temperature: str | None = None,
    minimum: str | None = None,
    maximum: str | None = None,
    unit: str | None = None,
) -> Weather | WeatherGrid:
    """A netCDF file, a `Dataset` or a `DataArray`. Readings at one axis of sites are no grid."""
    import xarray

    source = _opened(Path(source).expanduser()) if is_netcdf(source) else source
    if isinstance(source, xarray.Dataset):
        arrays = _chosen(source, temperature, minimum, maximum)
    else:
        arrays = [source]
    arrays = [_along_time(array) for array in arrays]
    if len({tuple(own.sizes.items()) for own in arrays}) > 1:
        raise InputError("The daily minima and maxima must lie along the same axes.")
    times = _checked_times(arrays[0]["time"].to_numpy())
    is_daily = np.median(np.diff(times)) >= np.timedelta64(1, "D")
    if len(arrays) == 2 and (np.diff(times.astype("datetime64[D]")).astype(int) != 1).any():
        raise InputError("Minima and maxima must be one for each day. Or name one --temperature.")

    is_grid = arrays[0].ndim > 2 or len(arrays) == 2
    stated = [unit or array.attrs.get("units", array.attrs.get("unit")) for array in arrays]
    found = tuple(_unit(*pair, times, is_grid) for pair in zip(arrays, stated, strict=True))
    roles = ["Temperatures"] if len(arrays) == 1 else ["Daily minima", "Daily maxima"]
    reading = [
        f"{role} are in {quote(str(array.name)) if array.name else 'the array'}, in "
        f"{units.UNITS[own].shown}."
        for role, array, own in zip(roles, arrays, found, strict=True)
    ]
    reading.append(
        "Each reading of the weather holds until the next."
        if len(arrays) == 1
        else "Half-cosines run between them, hour by hour."
    )
    said = (_COARSE,) * bool(is_daily and len(arrays) == 1)
    if is_grid:
        return WeatherGrid(tuple(arrays), Timing(times, found), tuple(reading), said)

    array, others = arrays[0], arrays[0].dims[:-1]
    values = _in_celsius(np.atleast_2d(load_values(array)), found[0])
    if np.isnan(values).all():
        raise InputError("The weather must hold temperatures, with NaN for gaps.")
    return Weather(
        sites=tuple(array[others[0]].to_numpy().tolist() if others else [None]),
        site_column=str(others[0]) if others else None,
        edges=(_held_until_next(times),) * len(values),
        temperatures=tuple(values),
        reading=tuple(reading),
        warnings=said,
        source="array",
        checksum="",
    )


def load_values(array: "xarray.DataArray | xarray.Variable") -> np.ndarray:
    """Opening a file reads only its header and axes, so other damage first shows here."""
    try:
        return array.to_numpy()
    except OSError as error:
        raise InputError(
            f"The weather's values cannot be read: {str(error)[:200]}. Its file may be damaged. "
            "Copy or download it again."
        ) from error


def _engine(path: Path) -> str:
    """The reader for a file's kind of netCDF, which its first bytes tell."""
    import h5py

    with path.open("rb") as file:
        signature = file.read(4)
    if not signature:
        raise InputError(f"{path} is empty. Copy or download it again.")
    if signature == b"CDF\x05":
        raise InputError(
            f"{path} is netCDF of the kind CDF-5, which is not read. Save it as netCDF-4."
        )
    if signature.startswith(b"CDF"):
        return "scipy"
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} does not begin as netCDF does. If it is a table, name it .csv or .xlsx; if it "
            "is an archive, unpack it; otherwise download it again as netCDF."
        )
    return "h5netcdf"


def _opened(path: Path) -> "xarray.Dataset":
    import xarray

    try:
        return xarray.open_dataset(path, engine=_engine(path), cache=False)
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"There is no file {path}. Check the path.") from error
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as netCDF: {str(error)[:200]}. Check that the file is whole, "
            "or open it with xarray and give jaxpop.predict the array."
        ) from error


def _chosen(
    dataset: "xarray.Dataset", temperature: str | None, minimum: str | None, maximum: str | None
) -> list["xarray.DataArray"]:
    """The variables that were named, or else the only choice that their units allow."""
    listed = listing([quote(str(name)) for name in dataset])
    names: list[Any] = [name for name in (temperature, minimum, maximum) if name]
    if names and (bool(minimum) != bool(maximum) or bool(temperature) == bool(minimum)):
        raise InputError("Give either --temperature, or both --minimum and --maximum.")
    if unknown := [name for name in names if name not in dataset]:
        raise InputError(f"The weather has no variable {quote(unknown[0])}. It has {listed}.")
    if not names:
        held = [str(x) for x in dataset if units.unit_named(str(dataset[x].attrs.get("units", "")))]
        lowest, highest = ([x for x in held if kind.search(x)] for kind in (_LOWEST, _HIGHEST))
        is_pair = len(lowest) == len(highest) == 1 and lowest != highest
        names = lowest + highest if is_pair else held
        if not is_pair and (len(held) != 1 or lowest or highest):
            raise InputError(
                f"It is not clear which of the weather's variables to read: it has {listed}. Name "
                "one with --temperature, or the daily extremes with --minimum and --maximum."
            )
    return [dataset[name] for name in names]


def _along_time(array: Any) -> "xarray.DataArray":
    """With its axis of dates last and named `time`, and without levels of one value."""
    dated = [axis for axis in array.dims if axis == "time" or array[axis].dtype.kind == "M"]
    if len(dated) != 1 or array.dtype.kind not in "fiu" or not array.size:
        raise InputError(
            "Weather as xarray must hold temperatures along one axis `time`, and any axes of sites."
        )
    if dated[0] != "time":
        array = array.drop_vars("time", errors="ignore").rename({dated[0]: "time"})
    for axis in array.dims:
        if array.ndim > 3 and array.sizes[axis] == 1 and axis != "time":
            array = array.squeeze(axis)
    return array.transpose(..., "time")


def _checked_times(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind != "M" or len(times) < 2 or not (np.diff(times).astype(int) > 0).all():
        raise InputError(
            "The weather's `time` must hold two dates or more, in ascending order. For a model's "
            'own calendar, use xarray\'s convert_calendar("standard") first.'
        )
    times = times.astype("datetime64[s]")
    if np.diff(times).max() > 1.5 * np.median(np.diff(times)):
        raise InputError("The weather's `time` has gaps. Resample it, leaving NaN in them.")
    return times


def _held_until_next(times: np.ndarray) -> np.ndarray:
    """The edges of the steps. The last reading holds for one more."""
    return np.append(times, times[-1] + (times[-1] - times[-2]))


def _unit(array: Any, stated: object, times: np.ndarray, is_grid: bool) -> str:
    if stated is not None:
        if (unit := units.unit_named(str(stated))) is None:
            raise InputError(
                f"The weather is in {stated!r}, which is no unit of temperature. {_SET_UNITS}"
            )
        return unit
    if is_grid:  # its values may be far away, and are not looked at yet
        raise InputError(f"The grid states no unit. {_SET_UNITS} For a file, give --unit.")
    values = np.atleast_2d(load_values(array))
    sample = values[:: max(values.size // _SAMPLE, 1)].reshape(-1, 1).astype(float)
    if doubt := units.doubt_of_celsius(sample, times.astype(float)):
        span = f"{np.nanmin(sample):g} to {np.nanmax(sample):g}"
        raise InputError(f"The weather states no unit, and runs from {span}, {doubt}. {_SET_UNITS}")
    return "C"


def _in_celsius(values: np.ndarray, unit: str) -> np.ndarray:
    """Values in °C are not copied."""
    celsius = values if unit == "C" else units.UNITS[unit].to_celsius(values.astype(float))
    low, high = np.fmin.reduce(celsius, axis=None), np.fmax.reduce(celsius, axis=None)
    if low < units.COLDEST or high > units.HOTTEST or (unit == "F" and (values == -99).any()):
        raise InputError(
            f"The weather runs from {low:g} to {high:g} °C. It must hold temperatures, with NaN "
            f"for gaps and no other code. {_SET_UNITS}"
        )
    return celsius
