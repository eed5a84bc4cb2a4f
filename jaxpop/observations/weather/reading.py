"""Reading a logger's or a station's file into `Weather`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.cells import plain
from jaxpop.observations.files.loading import load_grid, make_table
from jaxpop.observations.roles import Roles, TableOptions, names, naming_keywords
from jaxpop.observations.table import Column, Table, counted, issue_warnings, quote
from jaxpop.observations.values.calendar_text import DAY
from jaxpop.observations.values.dates import to_datetimes
from jaxpop.observations.values.labels import combine, read_label_columns
from jaxpop.observations.weather import columns, record, times
from jaxpop.observations.weather.exports import Export, recognise
from jaxpop.observations.weather.record import Weather
from jaxpop.observations.weather.units import read_celsius
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit


def read_weather(
    source: Any,
    /,
    *,
    time: str | Sequence[str] | None = None,
    temperature: str | None = None,
    minimum: str | None = None,
    maximum: str | None = None,
    site: str | None = None,
    unit: str | None = None,
    max_gap: float | None = None,
    start: Any = None,
    **options: Any,
) -> Weather:
    """Read a logger's record, or daily minima and maxima.

    A reading holds from its time until the next. Daily extremes become hourly steps on half
    cosines from each minimum at 06:00 to the maximum at 15:00 and on to the next minimum. Columns
    with usual names (`temp`, `tmin`, `tmax`, `site`), a lone column of dates, and the exports of
    the common loggers and weather services need no keyword.

    Args:
        source: A file or a data frame, as for `read_observations`.
        time: The column of dates and times; or those of the date and the time of day; of the
            year and the day of the year; or of year, month, day and perhaps hour and minute.
        temperature: The column of readings.
        minimum: The column of daily minima.
        maximum: The column of daily maxima.
        site: The column that names each site.
        unit: "C", "F", "K" or "tenths" (of a degree Celsius). Default: the one that the file
            states, or else °C if the values fit no other as well. The result is always in °C.
        max_gap: The longest time, in hours, that a reading may hold. Default: one and a half
            times the usual step. Anything longer is a gap, which is reported and left empty.
            Daily extremes are bridged between days this far apart, so 48 fills in single days.
        start: The date of day 0, if times are numbers of days.
        **options: How the file is written and which rows to read, as for `read_observations`.

    Raises:
        InputError: If the table is unreadable, contradictory or ambiguous.
    """
    with naming_keywords("temperature", "minimum", "maximum", "site", "unit", "max_gap"):
        if max_gap is not None and not (isinstance(max_gap, int | float) and max_gap > 0):
            raise InputError(f"--max-gap must be a number of hours above 0, not {max_gap!r}.")
        timed, written = names(time, "time"), TableOptions.from_keywords(options)
        given = [str(name) for name in (temperature, minimum, maximum, site) if name is not None]
        expected = [*timed, *given, *columns.EXPECTED]
        grid, export = recognise(load_grid(source, written, expected), written)
        table = make_table(grid, written, expected)
        when = times.time_columns(table, timed or export.time)
        where = columns.find_column(table, export.site if site is None else site, "site")
        seconds = np.round(times.read_moments(table, when, Roles(start=start).start))
        measured = columns.measured_columns(
            table, temperature, minimum, maximum, [*when, where], times.is_daily(seconds)
        )
        values = read_celsius(table, measured, unit, export, seconds)
        if len(measured) == 2:
            seconds = _days(table, export, seconds)
        if where is None:
            columns.check_one_site(table, [*when, *measured], seconds, values)
        weather = _assemble(table, export, when[0], measured[0], where, seconds, values, max_gap)
    issue_warnings(weather.warnings)
    return weather


def _days(table: Table, export: Export, seconds: np.ndarray) -> np.ndarray:
    """The start of the day to which each row's extremes belong."""
    if export.stamps_end and not np.nansum(seconds % DAY):
        table.log.note("Extremes that were stored at midnight are those of the day before.")
        return seconds - DAY
    return np.floor(seconds / DAY) * DAY


def _merge_repeats(
    table: Table, when: Column, site: np.ndarray, seconds: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows repeat a time, and the values with each gap filled from such a row.

    Rows that contradict an earlier one are rejected.
    """
    keys = pd.DataFrame({"site": np.where(table.bad, -1, site), "seconds": seconds})
    repeated = keys.duplicated().to_numpy() & ~table.bad
    if not repeated.any():
        return repeated, values
    same_time = pd.DataFrame(values).groupby([keys["site"], keys["seconds"]], dropna=False)
    first = same_time.transform("first").to_numpy()
    table.reject(
        repeated & ((values != first) & ~np.isnan(values)).any(axis=-1),
        when,
        "repeats a time with another temperature",
        "Name a column of sites with --site, or add one of hours to --time.",
    )
    if (copies := repeated & ~table.bad & (values == first).all(axis=-1)).any():
        table.log.note(f"Passed over rows that repeat a time: {table.row_numbers(copies)}.")
    return repeated, first


def _assemble(
    table: Table,
    export: Export,
    when: Column,
    measured: Column,
    where: Column | None,
    seconds: np.ndarray,
    values: np.ndarray,
    max_gap: float | None,
) -> Weather:
    labels = read_label_columns(table, [where] if where else [])
    site, daily = combine(labels, ~table.bad)[0], values.shape[1] == 2
    if not daily:
        seconds = times.without_clock_changes(table, site, seconds, ~np.isnan(values[:, 0]))
    repeated, values = _merge_repeats(table, when, site, seconds, values)
    if daily:
        is_upside_down = (values[:, 0] > values[:, 1]) & ~repeated
        table.reject(is_upside_down, measured, "is above the day's maximum", "Correct it.")
    table.report_bad_rows()
    used = ~table.bad & ~repeated
    number, frame = combine(labels, used)
    check_limit(len(frame), limits.GROUPS, "The table has {} sites", "Check --site.")
    if daily:
        bridged = min((max_gap or 0) / 24 * used.sum(), len(frame) * np.ptp(seconds[used]) / DAY)
        hours = 24 * int(max(used.sum(), bridged))
        check_limit(hours, limits.CELLS, "The days make {} hours", "Split the file.")
    sites = tuple(map(plain, frame.iloc[:, 0])) if where else (None,)
    rows = np.flatnonzero(used)[np.lexsort((seconds[used], number[used]))]
    edges: list[np.ndarray] = []
    temperatures = []
    for name, own in zip(
        sites, np.split(rows, np.cumsum(np.bincount(number[rows]))[:-1]), strict=True
    ):
        read = own[~np.isnan(values[own]).any(axis=-1)]
        if len(read) < (1 if daily else 2):
            place = f" for site {quote(str(name))}. Leave it out with --drop" if where else ""
            raise InputError(f"{table.source} has too few temperatures to make a record{place}.")
        if daily:
            bounds, steps = _daily_steps(table, export, seconds[read], values[read], max_gap)
        else:
            bounds, steps = record.held_readings(seconds[own], values[own, 0], max_gap)
        bounds = to_datetimes(bounds)
        edges.append(edges[-1] if edges and np.array_equal(edges[-1], bounds) else bounds)
        temperatures.append(steps)
    _describe(table, record.find_gaps(sites, edges, temperatures), edges, daily, max_gap)
    return Weather(
        sites=sites,
        site_column=where.name if where else None,
        edges=tuple(edges),
        temperatures=tuple(temperatures),
        reading=tuple(table.log.reading),
        warnings=tuple(table.log.warnings),
        source=table.source,
        checksum=table.checksum,
    )


def _daily_steps(
    table: Table, export: Export, days: np.ndarray, extremes: np.ndarray, max_gap: float | None
) -> record.Steps:
    if export.drops_leap_day:
        following = pd.DatetimeIndex(to_datetimes(days[:-1] + DAY))
        before = np.flatnonzero((following.day_of_year == 366) & (np.diff(days) == 2 * DAY))
        middle = (extremes[before] + extremes[before + 1]) / 2
        extremes = np.insert(extremes, before + 1, middle, axis=0)
        days = np.insert(days, before + 1, days[before] + DAY)
        if len(before):
            table.log.note("The last day of a leap year is left out, so it is filled in.")
    if max_gap is not None:
        table.log.note(f"Missing days are filled in between days up to {max_gap:g} hours apart.")
        days, extremes = record.bridged_days(days, extremes, max_gap)
    return record.hourly_curve(days, extremes)


def _describe(
    table: Table, gaps: pd.DataFrame, edges: list[np.ndarray], daily: bool, max_gap: float | None
) -> None:
    first, last = pd.Timestamp(min(e[0] for e in edges)), pd.Timestamp(max(e[-1] for e in edges))
    table.log.note(f"The record of {counted(len(edges), 'site')} runs from {first} to {last}.")
    if daily:
        table.log.note(
            "Daily extremes become hourly steps on half cosines, coldest at "
            f"{record.COLDEST_HOUR}:00 and warmest at {record.WARMEST_HOUR}:00."
        )
    elif np.median(np.diff(edges[0]).astype(float)) >= DAY:
        table.log.warn(
            "There is at most one reading a day, so the daily cycle is lost. Give --minimum and "
            "--maximum if the file has them."
        )
    if not daily:
        bridged = "" if max_gap is None else f", for up to {max_gap:g} hours"
        table.log.note(f"Each reading holds until the next{bridged}.")
    if len(gaps):
        site, start, end = gaps.loc[(gaps["end"] - gaps["start"]).idxmax()]
        place = "" if site is None else f" at site {quote(str(site))}"
        remedy = "fills in missing days" if daily else "lets a reading hold across a gap"
        table.log.warn(
            f"{table.source} has {counted(len(gaps), 'gap')} without a temperature, left empty; "
            f"the longest runs from {start} to {end}{place}. --max-gap {remedy}."
        )
