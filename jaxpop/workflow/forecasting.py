"""Forecasting from a fit, and the files that keep a forecast."""

import datetime
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpop.inference.forecast.result import BOUNDS, OUTCOMES, Forecast, ForecastMap, date_name
from jaxpop.inference.forecast.treatments import require_mapping
from jaxpop.inference.results import Fit
from jaxpop.inference.results.saved import SUMMARY_FORMAT, read_fit
from jaxpop.observations.weather.arrays import WeatherGrid
from jaxpop.report import wording
from jaxpop.report.forecast import save_forecast_picture
from jaxpop.report.maps import save_map_picture
from jaxpop.report.sheets import write_sheet
from jaxpop.support.errors import InputError, JaxpopWarning
from jaxpop.support.files import require_room, writing
from jaxpop.workflow.weather import as_weather

_OUTCOMES_FILE, _EMERGENCE_FILE = "forecast.csv", "emergence.csv"
_GRID_FILE, _PICTURE_FILE = "forecast.nc", "forecast.png"
FORECAST_FILES = (_OUTCOMES_FILE, _EMERGENCE_FILE, _PICTURE_FILE)
MAP_FILES = (_GRID_FILE, _PICTURE_FILE)

_PER_DAY = {"hour": 24.0, "day": 1.0, "week": 1 / 7}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


def predict(
    fit: Fit | str | os.PathLike[str],
    *,
    temperature: float | Sequence[float] | None = None,
    weather: Any = None,
    start: Any = None,
    treatment: Mapping[str, Any] | None = None,
    size: int = 100,
    draws: int = 400,
    seed: int = 0,
    time_unit: Literal["hour", "day", "week"] | None = None,
    curve: Callable[..., Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Forecast | ForecastMap:
    """Forecast emergence and survival from a joint fit, in float64.

    Args:
        fit: What `fit` returned, or the folder of a saved fit.
        temperature: One constant temperature in °C, or several.
        weather: A file, a data frame, what `read_weather` returned, or an `xarray.DataArray`
            along `time` and perhaps an axis of sites. Every site is forecast. A grid, as a netCDF
            file or as xarray with more axes, gives a `ForecastMap`.
        start: The date on which a cohort starts, or several. Default: the first reading.
        treatment: A value, or several, for columns of the fit's formulas. Default: all reared.
        size: Insects in a cohort, for the intervals that hold 95% of cohorts.
        draws: How many of the fit's 400 draws to use. Fewer are quicker and give rougher intervals.
        seed: Of the cohorts' luck.
        time_unit: The unit of the fitted sheet's ages, for weather. Default: days.
        curve: The function that was fitted, if it was your own. A saved fit holds no code.
        out: A folder for `forecast.csv`, `emergence.csv` and `forecast.png`; for a grid, for
            `forecast.nc` and `forecast.png`, and a Dask array is then computed.
        overwrite: Whether an earlier forecast in `out` may be replaced.

    Raises:
        InputError: The fit is not a joint one, or an option is bad.

    Warns:
        JaxpopWarning: For each of the result's `warnings`: temperatures outside the fitted ones,
            or a record that ends too soon.
    """
    for name, value, least in (("size", size, 1), ("draws", draws, 20), ("seed", seed, 0)):
        if not isinstance(value, Integral) or not least <= value < 2**53:
            raise InputError(f"--{name} must be a whole number of {least} or more, not {value!r}.")
    if time_unit is not None and time_unit not in _PER_DAY:
        raise InputError(f"--time-unit must be hour, day or week, not {time_unit!r}.")
    require_mapping(treatment)
    fit = fit if isinstance(fit, Fit) else read_fit(fit)
    _check_conditions(fit, temperature, weather, start)
    folder = None if out is None else Path(out).expanduser()
    unit, temperatures, starts = wording.time_unit(fit), _temperatures(temperature), _starts(start)
    if fit.provenance.options.get("weather"):
        unit = "day"
    if unit and time_unit not in (None, unit):
        raise InputError(f"The fitted ages are in {unit}s, so leave --time-unit out.")
    record = None if weather is None else as_weather(weather)
    if folder is not None:
        names = MAP_FILES if isinstance(record, WeatherGrid) else FORECAST_FILES
        require_room(folder, names, overwrite=overwrite)

    from jaxpop.inference.forecast.request import Request

    request = Request(fit, treatment or {}, curve, size, draws, seed, time_unit or unit)
    per_day = _PER_DAY[time_unit or "day"]
    forecast: Forecast | ForecastMap
    if record is None:
        from jaxpop.inference.forecast.steady import at_temperatures

        forecast = at_temperatures(request, temperatures)
    elif isinstance(record, WeatherGrid):
        from jaxpop.inference.forecast.maps import on_grid

        forecast = on_grid(request, record, starts, per_day, may_wait=folder is None)
    else:
        from jaxpop.inference.forecast.outdoors import under_weather

        forecast = under_weather(request, record, starts, per_day)
    if record is not None and request.unit is None:
        forecast.warnings.append(
            "The fitted sheet does not say its unit of time, so days are assumed. Give "
            "--time-unit to confirm or change that."
        )
    if folder is not None:
        with writing(folder) as staging:
            _write(forecast, staging)
    for text in forecast.warnings:
        if record is None or text not in record.warnings:
            warnings.warn(text, JaxpopWarning, stacklevel=2)
    return forecast


def _write(forecast: Forecast | ForecastMap, folder: Path) -> None:
    if isinstance(forecast, Forecast):
        write_sheet(forecast.to_frame(), folder / _OUTCOMES_FILE)
        write_sheet(forecast.emergence_frame().round(6), folder / _EMERGENCE_FILE)
        save_forecast_picture(forecast, folder / _PICTURE_FILE)
        return
    dataset = forecast.to_xarray()
    # As numbers of days, in which a blank is NaN to every reader of netCDF.
    in_days = {"units": "days since 1970-01-01", "dtype": "float64"}
    encoding = {name: in_days for name, own in dataset.items() if own.dtype.kind == "M"}
    # Encoded in memory, because HDF5 can crash the process when it meets a full disk.
    (folder / _GRID_FILE).write_bytes(dataset.to_netcdf(engine="h5netcdf", encoding=encoding))
    save_map_picture(forecast, folder / _PICTURE_FILE)


def forecast_json(forecast: Forecast | ForecastMap) -> str:
    """What `jaxpop predict --json` prints. A map's own numbers are only in its netCDF file."""
    document: dict[str, Any] = {"format": SUMMARY_FORMAT, "size": forecast.size}
    document |= {"reading": forecast.reading, "warnings": forecast.warnings}
    if isinstance(forecast, ForecastMap):
        return json.dumps(document | {"axes": dict(forecast.to_xarray().sizes)})
    frame = forecast.to_frame()
    milestones = [f"{name}.{outcome}" for name in forecast.milestones for outcome in OUTCOMES]
    dates = [*filter(None, map(date_name, (*OUTCOMES, *milestones)))] if forecast.is_dated else []

    def by_bound(shares: np.ndarray) -> dict[str, list]:
        rounded = zip(BOUNDS, shares.round(6).T.tolist(), strict=True)
        return {bound: list(map(_plain, own)) for bound, own in rounded}

    cases = []
    for place, row in enumerate(frame.to_dict("records")):
        values = list(map(_plain, row.values()))
        case: dict[str, Any] = {"case": dict(zip(forecast.cases, values, strict=False))}
        for name in (*OUTCOMES, *dates, *milestones):
            case[name] = {x: _plain(row[name if x == "value" else f"{name}_{x}"]) for x in BOUNDS}
        case |= {name: _plain(row[name]) for name in ("unfinished", "outside")}
        case["emerged"] = by_bound(forecast.emerged[place])
        case |= {f"{name}.share": by_bound(x[place]) for name, x in forecast.life_stages.items()}
        cases.append(case)
    document |= {"unit": forecast.unit, "ages": forecast.ages.tolist(), "cases": cases}
    return json.dumps(document, allow_nan=False)


def _plain(value: Any) -> Any:
    if value is pd.NaT or value != value:
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def _check_conditions(fit: Fit, temperature: Any, weather: Any, start: Any) -> None:
    is_thermal = bool(fit.joint) and fit.joint[0].curve != "none"
    given = (temperature is not None) + (weather is not None)
    if not fit.joint or (given and not is_thermal):
        raise InputError(
            "This fit has no thermal curve to forecast from. Fit again with --temperature COL or "
            "--weather FILE."
        )
    if is_thermal and given != 1:
        raise InputError("Give either --temperature with a number, or --weather with a file.")
    if start is not None and weather is None:
        raise InputError("--start is a date in a weather record; add --weather, or leave it out.")


def _temperatures(given: Any) -> list[float] | None:
    if given is None:
        return None
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not values.size or not ((values >= -60) & (values <= 70)).all():
        raise InputError(f"--temperature must be numbers in °C, from -60 to 70; not {given!r}.")
    return values.tolist()


def _starts(given: Any) -> list[np.datetime64] | None:
    if given is None:
        return None
    is_many = np.iterable(given) and not isinstance(given, str)
    listed = list(given) if is_many else [given]
    return [_start(each) for each in listed or [None]]  # an empty list is refused as None is


def _start(given: Any) -> np.datetime64:
    """Text must put the year first, since 01/02/2024 could be either of two days."""
    moment = pd.NaT
    if isinstance(given, datetime.date | np.datetime64) or _ISO_DATE.fullmatch(str(given)):
        # Not `to_datetime`, which in pandas 2.2 holds only the years 1677 to 2262.
        with suppress(ValueError):
            moment = pd.Timestamp(str(given) if isinstance(given, str) else given)
    if moment is pd.NaT:
        raise InputError(f"--start must be a date such as 2024-05-31, not {given!r}.")
    return moment.tz_localize(None).as_unit("s").to_datetime64()
