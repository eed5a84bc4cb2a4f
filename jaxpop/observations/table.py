"""A table with the spreadsheet's own row numbers, and the record of how it was read.

Each column is held as codes into its distinct values, so that a value is parsed once however
many rows hold it.
"""

import datetime
import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations.roles import TableOptions, flag
from jaxpop.support.errors import InputError, JaxpopWarning

# Numbers and dates that a workbook or frame typed stay typed: no mark or order can cloud them.
Cell = str | float | datetime.datetime

NO_LABEL = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "null", "<na>", "#n/a", "#na", "#nv", "\\n"}
)
# These can be a treatment's name, but never a number or a date.
NO_VALUE = NO_LABEL | {
    *("none", "nil", "missing", "unknown", "(blank)", "(null)", "no data", "#n/d", "s/d", "k.a."),
    *("nd", "n.d.", "n/d", "-", "--", "---", "–", "—", "−", ".", "..", "...", "?"),
}
UNCALCULATED = "=formula with no saved value: open and save the file"
FAILED_FORMULA = re.compile(rf"#[¡¿]?[A-ZÁ-Ú/0]{{3,12}}[!?]|Err:\d{{3}}|{UNCALCULATED}")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_LISTED = 10
_SMALL_SHARE = 0.1  # of the rows; if more are bad, skipping them is not suggested


def clean(value: Any) -> Cell:
    """A raw cell as trimmed text, a float or a datetime. An empty cell is ""."""
    if isinstance(value, str):
        if not value.isascii():
            value = value.encode(errors="replace").decode().translate(_INVISIBLE)
            value = unicodedata.normalize("NFC", value)
        return " ".join(value.split())
    if isinstance(value, float):
        return "" if value != value else float(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer):
        return float(value) if abs(int(value)) <= 2**53 else str(value)
    if isinstance(value, np.floating | Decimal):
        return clean(float(str(value)))
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds() / 86400
    return clean(str(value))


def as_text(value: Cell) -> str:
    """A cell as it would be typed."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def fold(value: Cell) -> str:
    """A cell's text for comparison, without letter case or stray spaces."""
    return as_text(clean(value)).casefold()


def quote(value: Cell) -> str:
    """A cell's text for a message: shortened, with control characters spelled out."""
    text = as_text(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[Any], most: int = _LISTED) -> str:
    """The first `most` items, and how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def counted(number: int | np.integer, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@lru_cache(maxsize=4096)
def squeeze(name: str) -> str:
    """A column's name without case, a bracketed unit, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", fold(name)))


@dataclass(eq=False)
class Column:
    """One column below its header.

    Attributes:
        name: The header's text; with several header rows, their texts joined.
        raw: The cells as loaded.
        position: Its place in the sheet, from 1.
        levels: Its cell in each header row.
        origins: For a column gathered from several, the header above each cell.
        copied: Which cells only repeat the one above, with which they are merged.
    """

    name: str
    raw: Any
    position: int = 0
    levels: tuple[Cell, ...] = ()
    origins: np.ndarray | None = None
    copied: np.ndarray | None = None

    @cached_property
    def coded(self) -> tuple[np.ndarray, list[Cell]]:
        """Each row's code, and the cleaned values that the codes index."""
        try:
            codes, distinct = pd.factorize(self.raw)
        except (TypeError, UnicodeError):  # a frame's cells can be lists or broken text
            codes, distinct = pd.factorize(np.array([clean(v) for v in self.raw], dtype=object))
        has_0_or_1 = distinct.dtype == object and not {0, 1}.isdisjoint(distinct)
        if has_0_or_1 and bool in set(map(type, self.raw)):  # True == 1, but TRUE is no number
            codes, distinct = pd.factorize(np.array([clean(v) for v in self.raw], dtype=object))
        # `tolist` would widen a float32 0.1 to 0.10000000149.
        values = list(map(clean, distinct if distinct.dtype == np.float32 else distinct.tolist()))
        if codes.min(initial=0) < 0:
            codes = np.where(codes < 0, len(values), codes)
            values.append("")
        return codes, values

    def at(self, index: np.ndarray) -> list[Cell]:
        """The cleaned cells of a few rows, without coding the whole column."""
        return [clean(value) for value in self.raw[index]]


@dataclass
class Log:
    """What a reader has to tell: how it read, what it doubts and which rows were bad.

    Attributes:
        objections: The warnings that question the options, and not just a few rows. Each has the
            options that would answer it, if the sheet shows them.
    """

    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[pd.DataFrame] = field(default_factory=list)
    warned_of_problems: str | None = None
    too_many_to_skip: bool = False
    objections: dict[str, dict[str, Any]] = field(default_factory=dict)

    def note(self, sentence: str) -> None:
        if sentence not in self.reading:
            self.reading.append(sentence)

    def remark(self, sentence: str) -> None:
        """Warn of a few rows or of their spelling, without questioning the options."""
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def warn(self, sentence: str, **remedy: Any) -> None:
        """Warn that the sheet may not mean what it is read as."""
        self.remark(sentence)
        self.objections[sentence] = remedy

    def bad_rows(self) -> pd.DataFrame:
        """The `row`, `column`, `value`, `problem` and `remedy` of each bad row, in order."""
        if not self.problems:
            return pd.DataFrame(columns=["row", "column", "value", "problem", "remedy"])
        found = pd.concat(self.problems).drop_duplicates(["row", "column"])
        return found.sort_values("row", kind="stable", ignore_index=True)


def issue_warnings(sentences: Iterable[str]) -> None:
    """Raise each sentence as a `JaxpopWarning` at the caller of a public reader."""
    for sentence in sentences:
        warnings.warn(sentence, JaxpopWarning, stacklevel=3)


@dataclass(eq=False)
class Table:
    """The rows of a file that are being read.

    A reader takes columns through `numbers`, `dates` and `labels`, which `reject` the rows they
    cannot read; rejects those it finds contradictory; calls `report_bad_rows`; and uses the rows
    that are not `bad`.

    Attributes:
        columns: All columns, over every row below the header.
        index: Which of their rows are in the table.
        rows: The spreadsheet's number of each of those rows. A frame's count from 1.
        bad: Which rows have been rejected.
        details: How the file was opened: format, encoding, delimiter, sheet and header row.
        titles: The lines above the header.
    """

    columns: list[Column]
    index: np.ndarray
    rows: np.ndarray
    bad: np.ndarray
    options: TableOptions
    log: Log
    source: str
    checksum: str
    details: dict[str, Any]
    titles: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    def select(self, mask: np.ndarray) -> "Table":
        """The table of the rows in `mask`, with the same log."""
        return replace(self, index=self.index[mask], rows=self.rows[mask], bad=self.bad[mask])

    def mask(self, positions: Any) -> np.ndarray:
        """True for the rows at these positions in the table."""
        mask = np.zeros(len(self), bool)
        mask[np.asarray(positions, dtype=int)] = True
        return mask

    def matches(self, name: str) -> list[Column]:
        """The columns that answer to a name, under the strictest comparison that finds any."""
        exact, folded, squeezed = clean(name), fold(name), squeeze(name)
        tests = (
            lambda column: column.name == exact,
            lambda column: fold(column.name) == folded,
            lambda column: f"#{column.position}" == exact,
            lambda column: folded and folded in map(fold, column.levels),
            lambda column: squeezed and squeeze(column.name) == squeezed and "(" not in name,
        )
        for test in tests:
            if found := [column for column in self.columns if test(column)]:
                return found
        return []

    def column(self, name: str, option: str) -> Column:
        """The one column that `name`, the value of the keyword `option`, stands for."""
        found = self.matches(name)
        if len(found) == 1:
            self._check_is_heading(found[0], name)
            return found[0]
        if found:
            places = listing([f"'#{column.position}'" for column in found])
            raise InputError(
                f"{len(found)} columns are headed {quote(name)}. Rename all but one, or choose "
                f"by position: {flag(option)} with one of {places}."
            )
        close = difflib.get_close_matches(name[:100], [c.name[:100] for c in self.columns], n=1)
        hint = f" Did you mean {quote(close[0])}?" if close else ""
        raise InputError(
            f"{self.source} has no column {quote(name)} for {flag(option)}.{hint} {self.headings()}"
        )

    def _check_is_heading(self, column: Column, name: str) -> None:
        """A column picked by position may show that the first row of data passed for a header."""
        row = self.details.get("header_row")
        guessed = row is not None and self.options.header_row is None
        if (
            guessed
            and name == f"#{column.position}"
            and re.fullmatch(r"\d[\d.,/: -]*", column.name)
        ):
            raise InputError(
                f"Row {row} of {self.source} was taken for the header, but {quote(column.name)} "
                f"looks like data. Add a row that names the columns, or give --header-row {row}."
            )

    def headings(self) -> str:
        """A sentence that lists the columns, for a message about one that was not found."""
        names = listing([quote(column.name) for column in self.columns], 30)
        if (row := self.details.get("header_row")) is None:
            return f"Its columns are {names}."
        return f"The header, on row {row}, has {names}; give --header-row if that is the wrong row."

    def distinct(self, column: Column) -> tuple[np.ndarray, list[Cell]]:
        """Each row's code, and the values that occur in the table's rows."""
        codes, values = column.coded
        codes = codes[self.index]
        used = np.bincount(codes, minlength=len(values)) > 0
        if used.all():
            return codes, values
        return (np.cumsum(used) - 1)[codes], [values[i] for i in np.flatnonzero(used)]

    def empty(self, values: Sequence[Cell], spellings: frozenset[str] = NO_VALUE) -> np.ndarray:
        """Which of `values` stand for an empty cell."""
        if not self.options.missing:
            return np.array(
                [isinstance(v, str) and v.casefold() in spellings for v in values], bool
            )
        own = set(map(fold, self.options.missing))
        spellings |= own | {text + zeros for text in own for zeros in (".0", ".00", ",0", ",00")}
        return np.array([as_text(value).casefold() in spellings for value in values], bool)

    def sheet_names(self) -> np.ndarray:
        """Each row's sheet if several are stacked, or else empty text."""
        for column in self.columns:
            if column.name == self.details.get("sheet_column"):
                return column.raw[self.index]
        return np.broadcast_to(np.array("", object), len(self))

    def places(self, positions: np.ndarray) -> list[str]:
        """Such as "4", or "4 of 'May'" among stacked sheets, for each of a few rows."""
        rows, sheets = self.rows[positions], self.sheet_names()[positions]
        return [f"{r} of {quote(s)}" if s else str(r) for r, s in zip(rows, sheets, strict=True)]

    def cite(self, mask: np.ndarray, column: Column) -> str:
        """Row, column and value of the first row in `mask`."""
        first = np.flatnonzero(mask)[:1]
        value = quote(column.at(self.index[first])[0])
        return f"row {self.places(first)[0]}, column {quote(column.name)}: {value}"

    def row_numbers(self, mask: np.ndarray) -> str:
        """Such as "rows 4, 7"."""
        rows: Any = pd.unique(self.rows[mask])
        if "sheet_column" in self.details:
            rows = list(dict.fromkeys(self.places(np.flatnonzero(mask))))
        return f"row{'' if len(rows) == 1 else 's'} {listing(rows)}"

    def reject(self, mask: np.ndarray, column: Column, problem: str, remedy: str) -> None:
        """Mark rows as bad. `problem` follows the cell's value; a row keeps its first problem."""
        new = np.flatnonzero(mask & ~self.bad)
        if not len(new):
            return
        self.bad[new] = True
        index = self.index[new]
        codes, values = Column("", column.raw[index]).coded
        found = {
            "row": self.rows[new],
            "column": column.name if column.origins is None else column.origins[index],
            "value": np.array(list(map(as_text, values)), dtype=object)[codes],
        }
        if "sheet_column" in self.details:
            # Sheet!column, as formulas write it.
            found["column"] = self.sheet_names()[new] + "!" + found["column"]
        self.log.problems.append(pd.DataFrame({**found, "problem": problem, "remedy": remedy}))

    def report_bad_rows(self) -> None:
        """Stop at the bad rows, or under `skip_bad_rows` list them in a warning."""
        if self.log.problems:
            self._report(self.log.bad_rows())
        if self.bad.all():
            raise InputError(f"{self.source} has no rows of data below its header.")

    def _report(self, found: pd.DataFrame) -> None:
        total = counted(found["row"].nunique(), "row")
        many = bool(self.bad.sum() > max(_SMALL_SHARE * len(self), 1) or self.bad.all())
        self.log.too_many_to_skip = many
        if not self.options.skip_bad_rows or self.bad.all():
            skip = "" if many else "\nTo leave such rows out, add --skip-bad-rows."
            lines = _describe(found, _LISTED, remedies=True)
            raise InputError(f"{self.source} has {total} that cannot be read:\n{lines}{skip}")
        if self.log.warned_of_problems in self.log.warnings:
            self.log.warnings.remove(self.log.warned_of_problems)
        self.log.warned_of_problems = f"Left out {total}:\n{_describe(found, 30, remedies=False)}"
        self.log.remark(self.log.warned_of_problems)


def _describe(found: pd.DataFrame, most: int, *, remedies: bool) -> str:
    lines, said = [], set()
    for row, column, value, problem, remedy in found.head(most).itertuples(index=False):
        cell = quote(value) if value else "the empty cell"
        advice = f" {remedy}" if remedies and remedy not in said else ""
        said.add(remedy)
        lines.append(f"  row {row}, column {quote(column)}: {cell} {problem}.{advice}")
    if len(found) > most:
        lines.append(f"  also on rows {listing(found['row'].iloc[most:].unique(), 50)}.")
    return "\n".join(lines)
