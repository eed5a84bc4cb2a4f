"""Columns of ages or dates, with day order and missing years settled over the whole file."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.observations.roles import flag
from jaxpop.observations.table import Cell, Column, Table, clean, quote, squeeze
from jaxpop.observations.values.calendar_text import DAY, Written, parse_clock, parse_date
from jaxpop.observations.values.numbers import blanked, is_number, parse_numbers, readings
from jaxpop.support.errors import InputError

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SAMPLE = 2000
_IN_DAYS = re.compile(r"(?:day|d) ?(\d[\d.,]*)|(\d[\d.,]*) ?(?:d|days?)", re.IGNORECASE)
SERIAL_DAYS = (29221, 54789)  # a spreadsheet's numbers for the years 1980 to 2049
CLOCK_NAMES = r"time|hour|hr|hora|heure|uhr|zeit"


class Times(NamedTuple):
    """Each row's time.

    Attributes:
        values: Numbers as written, or if `dated` seconds since 1970. NaN where there is none.
        dated: Whether the column holds dates.
        yearless: Which rows were written without a year.
        column: Where they came from; None for a value given as an option.
    """

    values: np.ndarray
    dated: bool
    yearless: np.ndarray
    column: Column | None


def to_datetimes(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as `datetime64[s]`."""
    return np.round(seconds).astype(np.int64).astype("datetime64[s]")


def _dates_of(column: Column) -> list[Written]:
    """The dates in a column, unless a sample shows that it is not a column of dates."""
    values = column.coded[1]
    sample = [value for value in values[:_SAMPLE] if not is_number(value)]
    if sum(parse_date(value) is not None for value in sample) < max(len(sample) / 4, 1):
        return []
    return [date for date in map(parse_date, values) if date]


def _orders_shown(dates: Iterable[Written | None]) -> set[str]:
    """The orders proved by dates that are real day first or month first, but not both."""
    shown = set()
    for date in dates:
        if date and ("dmy" in date.days) != ("mdy" in date.days):
            shown.add("dmy" if "dmy" in date.days else "mdy")
    return shown


def _span(dates: Sequence[Written], order: str) -> float:
    seconds = [date.midnight(order) for date in dates if order in date.days]
    return (max(seconds) - min(seconds)) / DAY if seconds else math.inf


def _may_be_year_first(dates: Sequence[Written]) -> bool:
    """Whether dates such as 22/07/06 lie close together only if the year is put first."""
    if not dates or not all("ymd" in date.days for date in dates):
        return False
    otherwise = min(_span(dates, "dmy"), _span(dates, "mdy"))
    return otherwise > max(360, 3 * _span(dates, "ymd"))


def _infer_order(table: Table, own: Sequence[Written], where: str) -> str:
    """The order of the dates `own`, from their own evidence or else from the other columns."""
    given, shown = table.options.date_order, _orders_shown(own)
    if given and (given == "ymd" or shown <= {given} or len(shown) == 2):
        return given
    if not given and _may_be_year_first(own):
        raise InputError(
            f"In {table.source}, {where} may have its year first or last. Give --date-order ymd, "
            "dmy or mdy."
        )
    if len(shown) == 1 and not given:
        return shown.pop()
    in_file = set().union(*(_orders_shown(_dates_of(column)) for column in table.columns))
    if given:
        # Only a file whose columns are proved to differ may overrule the option.
        return shown.pop() if len(in_file) == 2 else given
    if not shown and len(in_file) == 1:
        return in_file.pop()
    if not shown and all(date.days.get("dmy") == date.days.get("mdy") for date in own):
        return "dmy"
    cause = "its dates disagree on" if shown or in_file else "no date in the file settles"
    raise InputError(
        f"In {table.source}, {where} could be day first or month first, and {cause} which. "
        "Give --date-order dmy or --date-order mdy."
    )


def _infer_year(table: Table, where: str) -> int:
    if table.options.year:
        return table.options.year
    dates = [date for column in table.columns for date in _dates_of(column)]
    if start := parse_date(clean(getattr(table.options, "start", None))):
        dates.append(start)
    preferred = ("", table.options.date_order or "", "dmy", "mdy", "ymd")
    years = {next(date.days[o] for o in preferred if o in date.days)[0] for date in dates}
    known = [year for year in years if year]
    if len(known) == 1:
        table.log.note(f"Dates without a year are in {known[0]}, like all the other dates.")
        return known[0]
    cause = "the other dates span several years" if known else "no other date has one"
    raise InputError(f"In {table.source}, {where} has no year, and {cause}. Give --year.")


def _offsets(table: Table, dates: Sequence[Written | None]) -> np.ndarray:
    """Seconds to subtract so that all times are on the clock of the first that states a zone."""
    stated = [date.offset for date in dates if date and date.offset is not None]
    if not stated:
        return np.zeros(len(dates))
    clock = table.details.setdefault("utc_offset", stated[0])
    table.log.note(f"Times that state a zone are put on the clock of UTC{clock / 3600:+g}.")
    return np.array([d.offset - clock if d and d.offset is not None else 0.0 for d in dates])


def _seconds(dates: Sequence[Written | None], order: str, year: int) -> np.ndarray:
    return np.array([d.midnight(order, year) + d.seconds if d else np.nan for d in dates])


def _is_yearless(date: Written | None) -> bool:
    return date is not None and next(iter(date.days.values()))[0] is None


def _read_dates(
    table: Table, column: Column, codes: np.ndarray, dates: Sequence[Written | None]
) -> tuple[np.ndarray, np.ndarray]:
    order, year = "", 0
    open_ = np.array([date is not None and "" not in date.days for date in dates])
    if open_.any():
        # Rows that were filtered out still bear witness.
        whole = dates if len(dates) == len(column.coded[1]) else map(parse_date, column.coded[1])
        own = [date for date in whole if date and "" not in date.days]
        order = _infer_order(table, own, table.cite(open_[codes], column))
        table.log.note(f"Dates in {quote(column.name)} are {_ORDERS[order]}.")
        first_name, first_order = table.details.setdefault("first_order", (column.name, order))
        if first_order != order:
            table.log.warn(
                f"Dates are {_ORDERS[first_order]} in {quote(first_name)} but {_ORDERS[order]} in "
                f"{quote(column.name)}. If that is not so, look for a mistyped date."
            )
    yearless = np.array(list(map(_is_yearless, dates)))[codes]
    if yearless.any():
        year = _infer_year(table, table.cite(yearless, column))
    seconds = _seconds(dates, order, year) - _offsets(table, dates)
    table.reject(
        (np.isnan(seconds) & open_)[codes],
        column,
        f"is not a date with the {_ORDERS.get(order)}",
        "Correct it, or give another --date-order.",
    )
    return seconds, yearless


def _refuse_half_converted(
    table: Table, column: Column, codes: np.ndarray, values: Sequence[Cell]
) -> None:
    """A spreadsheet set to the other order swaps the dates it can, and leaves the rest as text."""
    typed = [value for value in values if isinstance(value, datetime.datetime)]
    if any(value.day > 12 for value in typed) or all(value.day == value.month for value in typed):
        return
    texts = [parse_date(value) if isinstance(value, str) else None for value in values]
    open_ = [date for date in texts if date and "" not in date.days]
    if open_ and all(_orders_shown([date]) for date in open_):
        example = np.array([isinstance(v, datetime.datetime) and v.day != v.month for v in values])
        raise InputError(
            f"In {table.source}, {table.cite(example[codes], column)} may have its day and month "
            "swapped: in this column only the dates up to the 12th are date cells, and the rest "
            "are text. Check them, and make them all date cells or all text."
        )


def _without_days(value: Cell) -> Cell:
    """The number in "day 12" or "12 d"."""
    if isinstance(value, str) and not value.isdecimal() and (match := _IN_DAYS.fullmatch(value)):
        return match[1] or match[2]
    return value


def refuse_serial_days(times: Times) -> None:
    """Refuse numbers that all lie close together where a spreadsheet's day numbers do."""
    if times.dated or times.column is None or np.isnan(times.values).all():
        return
    low, high = np.nanmin(times.values), np.nanmax(times.values)
    if SERIAL_DAYS[0] <= low and high <= SERIAL_DAYS[1] and high - low < 1500:
        raise InputError(
            f"Column {quote(times.column.name)} seems to hold dates shown as a spreadsheet's day "
            "numbers. Format them as dates, or give --start in the same form; --start 0 takes "
            "them as they stand."
        )


def refuse_new_year(table: Table, times: Times) -> None:
    """Refuse dates without a year that leap between December and January."""
    rows = np.flatnonzero(times.yearless & ~np.isnan(times.values))
    leaps = rows[1:][np.abs(np.diff(times.values[rows])) > 270 * DAY]
    if len(leaps) and times.column is not None:
        where = table.cite(table.mask(leaps[:1]), times.column)
        raise InputError(
            f"In {table.source}, {where} may be in another year than the row before. Write the "
            "dates with their year."
        )


def holds_clock(table: Table, column: Column) -> bool:
    """Whether a column holds times of day."""
    cells = [cell for cell in column.at(table.index[:200]) if cell != ""]
    return sum(parse_clock(cell) is not None for cell in cells) > len(cells) / 2


def _holds_dates(codes: np.ndarray, values: Sequence[Cell]) -> bool:
    """Whether as many rows hold dates as numbers, going by the first distinct values."""
    rows = np.bincount(codes, minlength=len(values))
    # A date votes 1, a number -1 and anything else 0, once for each row that holds it.
    votes = [1 if parse_date(value) else -is_number(value) for value in values[:_SAMPLE]]
    return 1 in votes and bool(np.dot(rows[:_SAMPLE], votes) >= 0)


def read_times(table: Table, column: Column) -> Times:
    """Read a column of numbers or of dates, rejecting the rows that hold anything else."""
    codes, values = table.distinct(column)
    empty = table.empty(values)
    values = blanked(values, empty)
    dated = _holds_dates(codes, values)
    if dated:
        _refuse_half_converted(table, column, codes, values)
        parsed, yearless = _read_dates(table, column, codes, list(map(parse_date, values)))
    else:
        if len(values) <= _SAMPLE:
            values = list(map(_without_days, values))
        parsed, yearless = parse_numbers(table, column, codes, values), np.zeros(len(codes), bool)
    table.reject(
        (np.isnan(parsed) & ~empty)[codes],
        column,
        "is not a date" if dated else "is not a number",
        "Correct it, or name it with --missing if it stands for an empty cell.",
    )
    return Times(parsed[codes], dated, yearless, column)


def read_stamps(table: Table, column: Column) -> Times:
    """Like `read_times`, adding to dates the times of day in the column beside them."""
    times = read_times(table, column)
    is_in_sheet = column.position > 0  # and not gathered from several columns
    beside = [c for c in table.columns if is_in_sheet and c.position == column.position + 1]
    if not (times.dated and beside and re.search(CLOCK_NAMES, squeeze(beside[0].name))):
        return times
    if not holds_clock(table, beside[0]) or np.nan_to_num(times.values % DAY).any():
        return times
    codes, values = table.distinct(beside[0])
    seconds = np.array(list(map(parse_clock, values)), dtype=float)[codes]
    lacking = np.isnan(seconds) & ~np.isnan(times.values)
    table.reject(lacking, beside[0], "is not a time of day", "Write it like 14:30.")
    table.log.note(f"Times of day for {quote(column.name)} are in {quote(beside[0].name)}.")
    return times._replace(values=times.values + seconds)


def read_time_option(table: Table, value: str | float, option: str) -> Times:
    """Read an option that is a column's name, or one number or date for all rows."""
    if isinstance(value, str) and not is_number(value) and table.matches(value):
        return read_stamps(table, table.column(value, option))
    cell, where = clean(value), f"{flag(option)} {quote(value)}"
    if date := parse_date(cell):
        order = "" if "" in date.days else _infer_order(table, [date], where)
        year = _infer_year(table, where) if _is_yearless(date) else 0
        time = (_seconds([date], order, year) - _offsets(table, [date]))[0]
    else:
        point, comma = readings(cell)
        if not math.isnan(point + comma) and point != comma and "," in str(cell):
            raise InputError(f"{where} could be {point:g} or {comma:g}. Write it without a comma.")
        time = comma if math.isnan(point) else point
    if math.isnan(time):
        raise InputError(
            f"{where} is not a column, a number or a date such as 2024-05-31. {table.headings()}"
        )
    return Times(
        np.full(len(table), time), bool(date), np.full(len(table), _is_yearless(date)), None
    )
