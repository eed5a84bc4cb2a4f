"""`jaxpop predict`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpop.cli import printing
from jaxpop.cli.options import AsJson, Out, Overwrite, option
from jaxpop.support.errors import InputError

WEATHER_OPTION = (
    "How to read the weather file, where its headings do not say: time, temperature, minimum, "
    "maximum, site (each =COL), unit=F, max-gap=HOURS, date-order=mdy, or another option of how "
    "a file is written. Can be repeated."
)
_WHERE = "The conditions"
_INTERVALS = "The intervals"


def predict(
    ctx: typer.Context,
    fit: Annotated[
        Path, typer.Argument(metavar="FIT", help="The folder that `jaxpop fit --out` wrote.")
    ],
    *,
    temperature: Annotated[
        list[float] | None, option(_WHERE, "T", "A constant temperature in °C. Can be repeated.")
    ] = None,
    weather: Annotated[
        Path | None,
        option(
            _WHERE,
            "FILE",
            "Readings, or daily minima and maxima, at one site or many; or a netCDF grid.",
        ),
    ] = None,
    weather_option: Annotated[
        list[str] | None, option(_WHERE, "NAME=VALUE", WEATHER_OPTION)
    ] = None,
    start: Annotated[
        list[str] | None,
        option(
            _WHERE,
            "DATE",
            "When a cohort starts, such as 2024-05-31. Can be repeated. Default: first reading.",
        ),
    ] = None,
    treatment: Annotated[
        list[str] | None,
        option(_WHERE, "COL=VALUE", "Only this treatment. Can be repeated. Default: all reared."),
    ] = None,
    time_unit: Annotated[
        str | None, option(_WHERE, "hour|day|week", "Of the fitted sheet's ages. Default: day.")
    ] = None,
    size: Annotated[int, option(_INTERVALS, "N", "Insects in a cohort.")] = 100,
    draws: Annotated[
        int, option(_INTERVALS, "N", "Draws of the fit to use; fewer are quicker and rougher.")
    ] = 400,
    seed: Annotated[int, option(_INTERVALS, "N", "The same seed gives the same result.")] = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Forecast emergence from a saved fit, at a temperature or under the weather.

    The fit needs a thermal curve: see --temperature and --weather of `jaxpop fit`. With --out, the
    folder gets forecast.csv, emergence.csv (the share emerged by each day) and forecast.png.
    A netCDF grid needs --out, and gives forecast.nc and a map.

    \b
    Examples:
      jaxpop predict results --temperature 27
      jaxpop predict results --weather logger.csv --start 2024-05-31 --out forecast

    Exit status: 0; 2 for bad input.
    """
    from jaxpop.inference.forecast.result import ForecastMap
    from jaxpop.observations.weather.arrays import WeatherGrid
    from jaxpop.report.forecast import forecast_text
    from jaxpop.report.maps import map_text
    from jaxpop.workflow import forecasting

    wanted: dict[str, list[str]] = {}
    for pair in treatment or []:
        column, mark, value = pair.partition("=")
        if not mark:
            raise InputError(f"--treatment must be of the form COL=VALUE, not {pair!r}.")
        wanted.setdefault(column, []).append(value)
    record = weather_given(weather, weather_option)
    if isinstance(record, WeatherGrid) and out is None:
        raise InputError("A forecast on a grid is too large to print. Add --out DIR.")
    forecast = forecasting.predict(
        fit,
        temperature=temperature or None,
        weather=record,
        start=start or None,
        treatment=wanted,
        size=size,
        draws=draws,
        seed=seed,
        time_unit=time_unit,  # type: ignore[arg-type]
        out=out,
        overwrite=overwrite,
    )
    if as_json:
        print(forecasting.forecast_json(forecast))
        return
    if isinstance(forecast, ForecastMap):
        text, files = map_text(forecast, printing.width()), [*forecasting.MAP_FILES]
    else:
        text, files = forecast_text(forecast, printing.width()), [*forecasting.FORECAST_FILES]
    print(text, end="\n\n")
    printing.already_shown(ctx, forecast.warnings)
    if out is None:
        print("Add --out DIR for the share emerged by each day, a spreadsheet and a picture.")
    else:
        printing.say(printing.files_written(out, files))


def weather_given(path: Path | None, options: list[str] | None) -> Any:
    """The record that --weather and --weather-option name, or None."""
    if path is None:
        if options:
            raise InputError("--weather-option says how to read a file; add --weather FILE.")
        return None
    from jaxpop.workflow.weather import weather_from_options

    return weather_from_options(path, options or [])
