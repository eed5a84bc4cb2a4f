"""A weather record from whatever the caller has."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

from jaxpop.observations.roles import TableOptions, flag
from jaxpop.observations.table import issue_warnings
from jaxpop.observations.weather import Weather, read_weather
from jaxpop.observations.weather.arrays import WeatherGrid, is_netcdf, read_arrays
from jaxpop.support.errors import InputError, JaxpopWarning, spelled

_OF_NETCDF = ("temperature", "minimum", "maximum", "unit")
_LISTS = ("time", "missing", "keep", "drop", "fill_down")
_SWITCHES = {"true": True, "yes": True, "": True, "false": False, "no": False}
_PLACEHOLDERS = {
    **{each.name: each.metadata["metavar"] or "yes" for each in fields(TableOptions)},
    **dict.fromkeys(("time", "temperature", "minimum", "maximum", "site"), "COL"),
    "unit": "UNIT",
    "max_gap": "HOURS",
    "start": "DATE",
}
_TYPED_AS = {
    name: f"--weather-option {flag(name)[2:]}={value}" for name, value in _PLACEHOLDERS.items()
}


def as_record(source: Any) -> Weather:
    """The same as `as_weather`, for a fit, which takes no grid."""
    weather = as_weather(source)
    if isinstance(weather, WeatherGrid):
        raise InputError(
            "A fit needs the readings where its insects were, and not a grid. Select those cells "
            "with xarray, along one axis of sites, or write their minima and maxima to a table."
        )
    return weather


def as_weather(source: Any) -> Weather | WeatherGrid:
    """From `read_weather`'s result, a file, a data frame, or xarray along `time`."""
    if isinstance(source, Weather | WeatherGrid):
        return source
    if hasattr(source, "dims") or is_netcdf(source):
        return read_arrays(source)
    try:
        return read_weather(source)
    except InputError as error:
        error.keywords_of = "read_weather"
        raise


def weather_from_options(path: Any, options: Iterable[str]) -> Weather | WeatherGrid:
    """Read a file with the command line's NAME=VALUE settings of `read_weather`."""
    keywords: dict[str, Any] = {}
    for option in options:
        name, _, value = option.partition("=")
        name = name.strip().lstrip("-").replace("-", "_")
        if name in _LISTS:
            keywords.setdefault(name, []).append(value)
        elif name == "max_gap" and re.fullmatch(r"\d+\.?\d*", value):
            keywords[name] = float(value)
        else:
            keywords[name] = _SWITCHES.get(value.lower()) if name == "skip_bad_rows" else value
    if is_netcdf(path) and (others := keywords.keys() - set(_OF_NETCDF)):
        raise InputError(
            f"A netCDF file takes no --weather-option {min(others)}; it takes "
            f"{', '.join(_OF_NETCDF)}."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpopWarning)
            weather = (read_arrays if is_netcdf(path) else read_weather)(path, **keywords)
    except InputError as error:
        error.typed_as |= _TYPED_AS
        raise
    messages = tuple(spelled(sentence, _TYPED_AS) for sentence in weather.warnings)
    reading = tuple(spelled(sentence, _TYPED_AS) for sentence in weather.reading)
    issue_warnings(messages)
    return replace(weather, warnings=messages, reading=reading)
