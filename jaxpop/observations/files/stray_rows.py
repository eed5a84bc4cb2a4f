"""Rows that are not data: empty ones, notes, totals, repeated headers, and the user's filters."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxpop.observations.roles import Pairs, flag
from jaxpop.observations.table import (
    NO_LABEL,
    Cell,
    Column,
    Table,
    as_text,
    clean,
    counted,
    fold,
    listing,
    quote,
)
from jaxpop.observations.values.calendar_text import parse_date
from jaxpop.observations.values.numbers import is_number, readings
from jaxpop.support.errors import InputError

TOTAL = re.compile(
    r"(?:(?:.{1,30} |sub-?)?total(?:s|e|es)?(?: .{1,30})?|sum|suma|soma|somme|summe|gesamt|totaal"
    r"|(?:mean|average|median)(?: ?[(±+].{1,20}| (?:day|time|age)s?)?|avg\.?|std?\.? ?dev\.?"
    r"|promedio|moyenne|mittelwert|gemiddelde|итого|всего|合計|合计|总计) ?:?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[#*†]|(?:notes?|source|comments?|generated|exported|printed)\b", re.IGNORECASE)
# Too short to tell from a label, except right below a row of totals.
_STATISTIC = re.compile(r"(?:s\.?d\.?|s\.?e\.?m?|n|min|max|var|cv|count|m[eé]dia|%.*) ?[:=]?", re.I)
_FEW = 2000
_MOST_STATISTICS = 6
_ROUNDING = 0.051  # just over the most by which rounding to one decimal moves a number


def _varied(column: Column) -> bool:
    """Whether a column is long and mostly distinct, like identifiers, and so slow to code."""
    if len(column.raw) <= 10 * _FEW:
        return False
    return len(Column("", column.raw[:_FEW]).coded[1]) > _FEW / 2


def _rows_where(
    table: Table, columns: list[Column], test: Callable[[Column, Cell], bool]
) -> np.ndarray:
    """The rows whose cells pass `test` in all `columns`, narrowing down from the cheapest."""
    found = np.arange(len(table))
    for column in sorted(columns, key=_varied):
        if not len(found):
            break
        index = table.index[found]
        if len(found) > len(column.raw) / 2:
            codes, values = column.coded
            codes = codes[index]
        else:
            codes, values = Column("", column.raw[index]).coded
        found = found[np.array([test(column, value) for value in values], bool)[codes]]
    return table.mask(found)


def without_empty_rows(table: Table) -> Table:
    """Drop empty rows, and notes under the table."""
    if table.details["format"] == "data frame" and len(table.columns) == 1:
        return table  # its empty cells were put there, one for each individual
    empty = _rows_where(table, table.columns, lambda _, value: value == "")
    filled = np.flatnonzero(~empty)
    if len(table.columns) == 1 and len(filled) and (inner := empty[: filled[-1]].sum()):
        table.log.warn(
            f"Passed over {counted(inner, 'empty row')} in the only column. If each stands for an "
            "individual, write NA in it."
        )
    table = table.select(~empty)
    notes = _notes_below(table)
    if notes.any():
        table.log.warn(f"Took {table.row_numbers(notes)}, under the table, for notes and not data.")
    return table.select(~notes)


def _notes_below(table: Table) -> np.ndarray:
    """The last rows, if each is one cell of text that is set apart or worded as a note."""
    notes = np.zeros(len(table), bool)
    if len(table.columns) == 1:
        return notes
    for position in range(len(table) - 1, max(len(table) - 20, 0), -1):
        index = table.index[position : position + 1]
        cells = [(c, cell) for c in table.columns if (cell := c.at(index)[0]) != ""]
        column, text = cells[0]
        if len(cells) > 1 or not isinstance(text, str) or is_number(text) or parse_date(text):
            break
        apart = table.rows[position] - table.rows[position - 1] > 1
        if (_NOTE.match(text) or apart) and " " in text and not TOTAL.fullmatch(text):
            if text in column.at(table.index[max(position - _FEW, 0) : position]):
                break
            notes[position:] = True
    return notes


def fill_down(table: Table) -> Table:
    """Give each empty cell of the `fill_down` columns the nearest value above it."""
    for name in table.options.fill_down:
        column = table.column(name, "fill_down")
        codes, values = table.distinct(column)
        gaps = np.array([value in ("", '"', "〃") for value in values])[codes]
        source = np.arange(len(column.raw))
        source[table.index] = np.maximum.accumulate(np.where(gaps, table.index[0], table.index))
        filled = replace(column, raw=column.raw[source])
        table = replace(table, columns=[filled if c is column else c for c in table.columns])
        table.log.note(f"Empty cells in {quote(column.name)} take the value above them.")
    return table


def _holds(table: Table, column: Column, wanted: str, option: str) -> np.ndarray:
    """The rows in which a column has the value `wanted`."""
    codes, values = column.coded
    text = as_text(clean(wanted))
    number = next((reading for reading in readings(text) if not math.isnan(reading)), None)
    if text == "":
        same = table.empty(values, NO_LABEL)
    elif table.options.label_case == "distinct" and number is None:
        same = np.array([as_text(value) == text for value in values])
    else:
        folded = fold(text)
        same = np.array([fold(value) == folded or number in readings(value) for value in values])
    if not same.any():
        held = listing([quote(value) for value in dict.fromkeys(values)])
        sentence = (
            f"No row has {quote(wanted)} in column {quote(column.name)}, as {flag(option)} "
            f"expects. The column holds {held}."
        )
        if option == "keep":
            raise InputError(sentence)
        table.log.warn(sentence)
    return same[codes[table.index]]


def _matching(table: Table, pairs: Pairs, option: str) -> list[np.ndarray]:
    """For each column in `pairs`, the rows that have any of its values."""
    masks: dict[Column, np.ndarray] = {}
    for name, value in pairs:
        column = table.column(name, option)
        masks[column] = masks.get(column, False) | _holds(table, column, value, option)
    return list(masks.values())


def filter_rows(table: Table) -> Table:
    """Apply `keep` and `drop`."""
    if not table.options.keep and not table.options.drop:
        return table
    kept = np.ones(len(table), bool)
    for mask in _matching(table, table.options.keep, "keep"):
        kept &= mask
    for mask in _matching(table, table.options.drop, "drop"):
        kept &= ~mask
    if not kept.any():
        raise InputError(f"--keep and --drop leave no row of {table.source}. Loosen them.")
    table.log.note(f"--keep and --drop leave {kept.sum():,} of {counted(len(table), 'row')}.")
    return table.select(kept)


def _reject_repeated_headers(table: Table) -> None:
    own = [c for c in table.columns if c.name != table.details.get("sheet_column")]
    headed = [column for column in own if any(cell != "" for cell in column.levels)]
    worded = [c for c in headed if not all(cell == "" or is_number(cell) for cell in c.levels)]
    if not worded:
        return
    names = {column: set(map(fold, column.levels)) for column in headed}
    repeated = _rows_where(table, headed, lambda column, value: fold(value) in names[column])
    table.reject(
        repeated,
        worded[0],
        "repeats the header",
        "Delete the row if the rows below it belong to the same table.",
    )


def _reject_named_totals(table: Table) -> None:
    vouched = {fold(value) for _, value in table.options.keep}

    def is_total(value: Cell) -> bool:
        return (
            isinstance(value, str) and bool(TOTAL.fullmatch(value)) and fold(value) not in vouched
        )

    sample = table.index[:_FEW]
    leading = [c for c in table.columns[:20] if any(cell != "" for cell in c.at(sample[-50:]))]
    for column in dict.fromkeys([*table.columns[:1], *leading[:3]]):
        totals = np.zeros(len(table), bool)
        if _varied(column):
            totals[-_FEW:] = list(map(is_total, column.at(table.index[-_FEW:])))
        else:
            totals = _rows_where(table, [column], lambda _, value: is_total(value))
        # A word in a column of notes, or a treatment on many rows, is not a summary.
        if fold(column.name).startswith(("note", "comment", "remark")) or totals.mean() > 0.5:
            continue
        totals = _with_statistics(table, column, _without_treatments(table, column, totals))
        table.reject(
            totals,
            column,
            "looks like a row of totals",
            "Delete it or leave it out with --drop; if it is data, rename it.",
        )


def _without_treatments(table: Table, column: Column, totals: np.ndarray) -> np.ndarray:
    """A phrase such as "total darkness" on three rows or more is a label."""
    rows = np.flatnonzero(totals)
    texts = [fold(cell) for cell in column.at(table.index[rows])]
    uses = Counter(texts)
    totals = totals.copy()
    totals[rows] = [uses[text] < 3 or not re.match(r"total [^\W\d]{4}", text) for text in texts]
    return totals


def _with_statistics(table: Table, column: Column, totals: np.ndarray) -> np.ndarray:
    """Add the rows such as SD and n that follow a row of totals."""
    totals = totals.copy()
    for first in np.flatnonzero(totals[:-1] & ~totals[1:])[:_FEW] + 1:
        cells = list(map(as_text, column.at(table.index[first : first + 8])))
        for offset, text in enumerate(cells):
            if not (TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text)) or cells.count(text) > 1:
                break
            totals[first + offset] = True
    return totals


def _summarises(number: float, above: np.ndarray) -> str | None:
    """Whether a number is the "total" of those above, or their "mean" and unlike them."""
    above = above[~np.isnan(above)]
    if (above > 0).sum() <= 2:
        return None
    if math.isclose(above.sum(), number):
        return "total"
    is_mean = number % 1 and (above % 1 == 0).all() and abs(above.mean() - number) <= 0.05
    return "mean" if is_mean else None


def _reject_unnamed_total(table: Table) -> None:
    """Reject a last row that sums or averages a column, and is unlike the other rows."""
    if not 3 < len(table) <= 100_000:
        return
    last = [(column, column.at(table.index[-1:])[0]) for column in table.columns]
    gaps = (column for column, cell in last if cell == "")
    apart = table.rows[-1] - table.rows[-2] > max(np.diff(table.rows[:-1]).max(), 1)
    apart = apart or any("" not in column.at(table.index[:-1]) for column in gaps)
    if not apart and len(table.columns) > 1:
        return
    for column, cell in last:
        if is_number(cell):
            above = np.array([np.fmin(*readings(value)) for value in column.at(table.index[:-1])])
            if what := _summarises(np.fmin(*readings(cell)), above):
                mask = table.mask([-1])
                table.reject(mask, column, f"is the {what} of the rows above", "Delete the row.")


def _are_statistics(below: np.ndarray, above: np.ndarray, *, unlabelled: bool) -> bool:
    """Whether a few numbers read as a total, or a mean and its spread, of those above."""
    below, above = below[~np.isnan(below)], above[~np.isnan(above)]
    if len(above) < 4 or not len(below):
        return False
    if any(np.isclose(below, above.mean(), atol=_ROUNDING)) and above.std() > 0.1:
        spreads = above.std(), above.std(ddof=1), above.std(ddof=1) / math.sqrt(len(above))
        if np.isclose(below[:, None], spreads, atol=_ROUNDING).any() and (below % 1).any():
            return True
    # They may be out of date, so it is enough that they are unlike the data.
    unlike = (above % 1 == 0).all() and (below % 0.5).any()
    return unlabelled and bool(unlike or _summarises(below[0], above))


def _reject_unnamed_statistics(table: Table) -> None:
    """Reject the last few rows if they are set apart and summarise a column."""
    if not 4 < len(table) <= 100_000:
        return
    steps, labels = np.diff(table.rows), table.columns[0].at(table.index[-_FEW:])
    for size in range(min(_MOST_STATISTICS, len(table) - 4), 0, -1):
        apart = steps[-size] > steps[:-size].max()
        unlabelled = set(labels[-size:]) == {""} and "" not in labels[:-size]
        if not apart and not unlabelled:
            continue
        for column in table.columns[:50]:
            if not any(map(is_number, column.at(table.index[-size:]))):
                continue
            codes, values = table.distinct(column)
            numbers = np.array([np.fmin(*readings(value)) for value in values])[codes]
            bare = unlabelled or len(table.columns) == 1
            if _are_statistics(numbers[-size:], numbers[:-size], unlabelled=bare):
                table.reject(
                    np.arange(len(table)) >= len(table) - size,
                    column,
                    "looks like a mean or another summary of the rows above",
                    "Delete the row; if it is data, label it and close the gap above it.",
                )
                return


def reject_strays(table: Table, header_width: int) -> None:
    """Reject repeated headers, totals, and lines with more cells than the header."""
    _reject_repeated_headers(table)
    _reject_named_totals(table)
    _reject_unnamed_total(table)
    _reject_unnamed_statistics(table)
    for column in table.columns[header_width:]:
        table.reject(
            _rows_where(table, [column], lambda _, value: value != ""),
            column,
            "lies beyond the last column of the header",
            "Put quotation marks round a cell that holds the separator, or head the column.",
        )
