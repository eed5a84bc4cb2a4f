"""Counts of several species over time, for fitting a process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.cells import plain_labels
from jaxpop.observations.files.loading import read_table
from jaxpop.observations.roles import Roles, TableOptions, names, naming_keywords
from jaxpop.observations.table import Column, Table, counted, issue_warnings, listing, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.calendar_text import DAY
from jaxpop.observations.values.dates import (
    holds_clock,
    read_stamps,
    refuse_new_year,
    refuse_serial_days,
)
from jaxpop.observations.values.labels import combine, read_label_columns
from jaxpop.observations.values.numbers import is_number, read_numbers
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

if TYPE_CHECKING:
    import xarray

_TIME_NAMES = ("time", "t", "day", "days", "date", "datetime", "week", "hour", "year")


@dataclass(frozen=True, eq=False)
class CountSeries:
    """One or several series of counts, padded to one length.

    Attributes:
        species: The names along the last axis of `counts`.
        labels: Each series' label, such as `{"flask": 2}`; `{}` if there is only one.
        times: `[series, time]`, ascending, in the file's unit (days for dates). A shorter series
            repeats its last time.
        counts: `[series, time, species]`; NaN where a value is missing, and in the padding.
        lengths: How many times each series really has.
        reading: Sentences that say how the file was read.
        warnings: Sentences on rows left out and other doubts.
        source: The file's name without its folder, or "data frame".
        checksum: SHA-256 of the input.
    """

    species: tuple[str, ...]
    labels: tuple[dict[str, Any], ...]
    times: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray
    reading: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str
    checksum: str

    def to_xarray(self) -> "xarray.Dataset":
        """The counts and times along `series`, `check` and `species`."""
        import xarray

        labels = [", ".join(map(str, label.values())) for label in self.labels]
        return xarray.Dataset(
            {"counts": (("series", "check", "species"), self.counts)},
            {
                "series": labels,
                "time": (("series", "check"), self.times),
                "species": [*self.species],
            },
        )


def read_series(
    source: Any,
    /,
    *,
    time: str | None = None,
    species: str | Sequence[str] | Mapping[str, str] | None = None,
    series: str | Sequence[str] | None = None,
    start: Any = None,
    **options: Any,
) -> CountSeries:
    """Read a table with a row for each time and a column for each observed species.

    Args:
        source: A file or a data frame, as for `read_observations`.
        time: The column of times or dates. Default: one named `time`, `t`, `day` or the like.
        species: The columns of counts, or a mapping from species to their columns. Default:
            every other column of numbers.
        series: The column or columns that name each series. Default: one named `series`.
        start: When time is 0: a column, a number or a date. Dates otherwise count from the first
            of each series.
        **options: How the file is written and which rows to read, as for `read_observations`.

    Raises:
        InputError: If the table is unreadable, contradictory or ambiguous.
    """
    with naming_keywords("species", "series"):
        keys = names(series, "series")
        wanted = names(
            list(species.values()) if isinstance(species, Mapping) else species, "species"
        )
        expected = [*(names(time, "time") or _TIME_NAMES[:5]), *wanted, *keys]
        table = read_table(source, TableOptions.from_keywords(options), expected)
        clock = table.column(str(time), "time") if time is not None else _time_column(table)
        keyed = [table.column(name, "series") for name in keys] or table.matches("series")[:1]
        origin = table.matches(start) if isinstance(start, str) else []
        if isinstance(species, Mapping):
            columns = {
                str(key): table.column(str(name), "species") for key, name in species.items()
            }
        else:
            columns = {name: table.column(name, "species") for name in wanted}
        columns = columns or _numeric_columns(table, [clock, *keyed, *origin])
        result = _assemble(table, clock, columns, keyed, Roles(start=start, cohort=keys))
    issue_warnings(result.warnings)
    return result


def _time_column(table: Table) -> Column:
    for name in _TIME_NAMES:
        if any(not holds_clock(table, column) for column in table.matches(name)):
            return table.column(name, "time")
    raise InputError(f"Name the column of times with --time. {table.headings()}")


def _numeric_columns(table: Table, taken: Sequence[Column]) -> dict[str, Column]:
    found = [
        column
        for column in table.columns
        if column not in taken
        and any(cell != "" for cell in column.levels)
        and any(map(is_number, column.coded[1]))
    ]
    if not found:
        raise InputError(f"Name the columns of counts with --species. {table.headings()}")
    return {column.name: table.column(column.name, "species") for column in found}


def _elapsed(table: Table, column: Column, number: np.ndarray, roles: Roles) -> np.ndarray:
    if roles.start is not None:
        return Clock(table, roles, number).ages(column)
    times = read_stamps(table, column)
    refuse_new_year(table, times)
    refuse_serial_days(times)
    if not times.dated:
        table.reject(times.values < 0, column, "is before time 0", "Correct it, or give --start.")
        return times.values
    table.log.note("Times are days since the first date of each series.")
    usable = pd.Series(np.where(table.bad, np.nan, times.values))
    return (times.values - usable.groupby(number).transform("min").to_numpy()) / DAY


def _assemble(
    table: Table, clock: Column, columns: dict[str, Column], keyed: list[Column], roles: Roles
) -> CountSeries:
    labels = read_label_columns(table, keyed)
    counts = np.stack([read_numbers(table, column) for column in columns.values()], axis=-1)
    number, _ = combine(labels, ~table.bad)
    times = _elapsed(table, clock, number, roles)
    observed = ~np.isnan(counts).all(axis=-1)
    table.reject(np.isnan(times) & observed, clock, "leaves counts without a time", "Fill it in.")
    pairs = pd.DataFrame({"series": number, "time": np.where(table.bad, np.nan, times)})
    table.reject(
        pairs.duplicated().to_numpy() & ~np.isnan(times),
        clock,
        "repeats a time of its series",
        "If the rows belong to different series, name their column with --series.",
    )
    table.report_bad_rows()
    used = ~table.bad & ~np.isnan(times)
    if not (used & observed).any():
        raise InputError(f"{table.source} has no counts. Check --species. {table.headings()}")
    for column, values in zip(columns.values(), counts.T, strict=True):
        if (negative := used & (values < 0)).any():
            table.log.warn(
                f"On {table.cite(negative, column)} is negative, and is read as it stands. Name "
                "it with --missing if it stands for an empty cell."
            )
    number, frame = combine(labels, used)
    check_limit(len(frame), limits.GROUPS, "The table has {} series", "Check --series.")
    rows = np.flatnonzero(used)[np.lexsort((times[used], number[used]))]
    lengths = np.bincount(number[rows])
    limits.check_shape(int(lengths.max()), len(columns), limits.CELLS // len(lengths))
    steps, ends = np.arange(lengths.max()), lengths[:, None]
    firsts = (np.cumsum(lengths) - lengths)[:, None]  # where each series starts in `rows`
    padded = rows[firsts + np.minimum(steps, ends - 1)]  # a short series repeats its last row
    table.log.note(
        f"{len(frame):,} series of {listing([quote(name) for name in columns])} over "
        f"{quote(clock.name)}, with {counted(np.isnan(counts[rows]).sum(), 'missing value')}."
    )
    return CountSeries(
        species=tuple(columns),
        labels=tuple(plain_labels(frame)),
        times=times[padded],
        counts=np.where((steps < ends)[..., None], counts[padded], np.nan),
        lengths=lengths,
        reading=tuple(table.log.reading),
        warnings=tuple(table.log.warnings),
        source=table.source,
        checksum=table.checksum,
    )
