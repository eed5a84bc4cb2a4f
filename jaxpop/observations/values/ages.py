"""Ages from columns of ages or dates, with the start and the end of observation."""

import datetime

import numpy as np
import pandas as pd

from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Column, Table, quote
from jaxpop.observations.values.calendar_text import DAY
from jaxpop.observations.values.dates import (
    Times,
    read_stamps,
    read_time_option,
    refuse_new_year,
    refuse_serial_days,
    to_datetimes,
)
from jaxpop.observations.values.labels import Labels
from jaxpop.support.errors import InputError

_SERIAL_1970 = 25569  # a spreadsheet's day number for 1 January 1970
_TEN_YEARS, _HALF_A_YEAR = 3650, 183  # in days


def shared_in_cohort(values: np.ndarray, cohort: np.ndarray) -> np.ndarray:
    """Fill the gaps of each cohort whose other rows all hold one value."""
    if not np.isnan(values).any():
        return values
    grouped = pd.Series(values).groupby(cohort)
    low, high = grouped.transform("min").to_numpy(), grouped.transform("max").to_numpy()
    return np.where(np.isnan(values) & (low == high), low, values)


def reject_unobservable(
    table: Table, column: Column, *, at_age_0: np.ndarray, after_end: np.ndarray
) -> None:
    """Reject the rows whose time in `column` lies outside the observation."""
    table.reject(
        at_age_0,
        column,
        "is an event at age 0, before any time had passed",
        "Correct it, give an earlier --start, or name it with --missing if it means no event.",
    )
    table.reject(
        after_end, column, "is after the end of observation", "Correct it, or give a later --until."
    )


class Clock:
    """Turns each row's times into ages.

    Attributes:
        start: Each row's origin, if one was given.
        until: Each row's age at the end of observation; NaN without one.
        has_dates: Whether any column of `ages` so far held dates.
        in_days: Whether any held dates or durations, whose unit is known.
    """

    def __init__(
        self, table: Table, roles: Roles, cohort: np.ndarray, checks: Column | None = None
    ) -> None:
        self.table, self.has_dates, self.in_days = table, False, False
        self.start = None if roles.start is None else self._start(roles, cohort, checks)
        self.until = np.full(len(table), np.nan)
        if roles.until is not None:
            end = read_time_option(table, roles.until, "until")
            # A number given as the option is an age already.
            is_age = end.column is None and not end.dated
            self.until = end.values if is_age else self._since_start(end, "--until")
            if end.column is not None:
                table.reject(self.until < 0, end.column, "is before the start", "Correct it.")
            elif not (self.until[~np.isnan(self.until)] > 0).all():
                raise InputError(f"--until {quote(roles.until)} must be after the start.")

    def _first_checks(self, roles: Roles, cohort: np.ndarray, checks: Column | None) -> Times:
        if checks is None and roles.count and roles.time:
            checks = self.table.column(roles.time, "time")
        if checks is None:
            raise InputError(
                "--start first is for sheets with a row or a column for each check. Give a column, "
                "a date or a number."
            )
        self.table.log.note("Age counts from each cohort's first check.")
        times = read_stamps(self.table, checks)
        first = pd.Series(times.values).groupby(cohort).transform("min").to_numpy()
        return times._replace(values=first, column=None)

    def _start(self, roles: Roles, cohort: np.ndarray, checks: Column | None) -> Times:
        assert roles.start is not None
        if roles.start == "first" and not self.table.matches("first"):
            return self._first_checks(roles, cohort, checks)
        start = read_time_option(self.table, roles.start, "start")
        if start.column is None:
            self.table.log.note(f"Age counts from {quote(roles.start)}.")
            return start
        self.table.log.note(f"Age counts from column {quote(start.column.name)}.")
        if roles.cohort or roles.count:  # a vial's start is often written on its first row only
            start = start._replace(values=shared_in_cohort(start.values, cohort))
        assert start.column is not None
        self.table.reject(
            np.isnan(start.values), start.column, "leaves the row without a start", "Fill it in."
        )
        return start

    def _since_start(self, times: Times, what: str) -> np.ndarray:
        start = self.start
        if np.isnan(times.values).all():
            return times.values
        if times.dated and (start is None or not start.dated):
            raise InputError(
                f"{what} holds dates, so age needs a date to count from. Give --start with a "
                "column of dates or one date, such as 2024-05-31."
            )
        if start is None:
            refuse_serial_days(times)
            return times.values
        if times.dated:
            if np.nansum(times.values % DAY) and not np.nansum(start.values % DAY):
                self.table.log.warn(
                    f"{what} has times of day and the start has none, so age counts from "
                    "midnight. Add the time of day to the start."
                )
            self.table.log.note("Ages are in days.")
            return (self._after_new_year(times, start) - start.values) / DAY
        if not start.dated:
            # Rounding keeps 0.3 - 0.1 and 0.2 the same age.
            return np.round(times.values - start.values, 10) if start.values.any() else times.values
        if times.column is not None:
            self.table.reject(
                np.abs(times.values - (start.values / DAY + _SERIAL_1970)) < _TEN_YEARS,
                times.column,
                "looks like a date shown as a spreadsheet's day number",
                "Format the column as dates and save it again.",
            )
        self.table.log.note(f"{what} holds numbers, which are taken as ages as they stand.")
        return times.values

    def _after_new_year(self, times: Times, start: Times) -> np.ndarray:
        """Move yearless dates that fall over half a year before the start into the next year."""
        late = times.yearless & (times.values < start.values - _HALF_A_YEAR * DAY)
        if not late.any():
            return times.values
        self.table.log.warn(
            f"Dates without a year on {self.table.row_numbers(late)} are read as falling in the "
            "year after the start. Write the year if that is wrong."
        )
        moved = pd.DatetimeIndex(to_datetimes(times.values[late])) + pd.DateOffset(years=1)
        values = times.values.copy()
        values[late] = moved.as_unit("s").to_numpy().astype(np.int64)
        return values

    def ages(self, column: Column) -> np.ndarray:
        """Each row's age in a column; rows with a negative one are rejected."""
        times = read_stamps(self.table, column)
        self.has_dates |= times.dated
        self.in_days |= times.dated
        if any(isinstance(c, datetime.timedelta) for c in column.raw[self.table.index[:2000]]):
            self.in_days = True
            self.table.log.note(
                f"Durations in {quote(column.name)} are read as days, so 36:00 hours are 1.5. "
                "--interval, --checks and --until are in days too."
            )
        ages = self._since_start(times, f"Column {quote(column.name)}")
        self.table.reject(
            ages < 0,
            column,
            "is before the start" if self.start is not None else "is a negative age",
            "Correct it or the --start, or name it with --missing if it stands for an empty cell.",
        )
        return ages

    def start_labels(self) -> tuple[str, Labels]:
        """The start dates as a further column of the cohorts."""
        if self.start is None or not self.start.dated:
            raise InputError(
                "Following the weather needs the date on which each cohort started. Give --start "
                "with a column of dates or one date, such as 2024-05-31."
            )
        refuse_new_year(self.table, self.start)
        codes, seconds = pd.factorize(self.start.values, sort=True)
        name = "start" if self.start.column is None else self.start.column.name
        return name, Labels(codes, to_datetimes(seconds))
