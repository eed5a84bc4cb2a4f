"""Rows that summarise insects or other rows, and would be read as if they were their own."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.files.stray_rows import TOTAL
from jaxpop.observations.table import Cell, Column, Table, as_text, fold, quote, squeeze
from jaxpop.observations.values.headings import life_stage, meanings, words
from jaxpop.observations.values.numbers import is_number, readings
from jaxpop.support.errors import InputError

_SAMPLE = 2000
_MOST_ROWS = 200_000  # nobody types subtotals into a longer sheet
_OF_ALL = re.compile(r"both( sexes)?|all( \w+)?|pooled|combined|overall|[mf♂♀] ?[+&] ?[mf♂♀]|ambos")
_WITH_SPREAD = re.compile(r"\d ?(±|\+/?-) ?\d")
_OF_A_TIME = {"time", "duration"}


def _numbers(table: Table, column: Column) -> np.ndarray:
    return np.array([np.fmin(*readings(cell)) for cell in column.at(table.index[:_SAMPLE])])


def _is_spread_of(table: Table, spread: Column, time: Column) -> bool:
    """Whether a column is headed as a standard error or deviation, and has one for each time."""
    meant = meanings(spread.name)
    subject = {word for word in words(spread.name) if not meanings(word) & {"spread", "mean"}}
    subject -= {"of", "the", "standard", "st", "dev", "95", "%", "lower", "upper"}
    is_of_time = meant & _OF_A_TIME and life_stage(spread.name) in (None, life_stage(time.name))
    if "spread" not in meant or not (subject <= set(words(time.name)) or is_of_time):
        return False
    pairs = np.column_stack([_numbers(table, time), _numbers(table, spread)])
    timed = pairs[~np.isnan(pairs[:, 0])]
    both = timed[~np.isnan(timed[:, 1])]
    if len(both) <= len(timed) / 2 or not (both % 1).any():
        return False
    # A group's spread may be repeated beside each of its insects.
    return len(np.unique(both, axis=0)) < 2 * len(np.unique(both[:, 1]))


def _sample_sizes(table: Table, time: Column) -> Column | None:
    """The column of sample sizes, in a table with one row for each treatment and no fates."""
    others = [column for column in table.columns[:200] if column is not time]
    size = next((c for c in others if squeeze(c.name) in ("n", "samplesize")), None)
    is_tally = any(meanings(c.name) & {"fate", "death", "initial", "vial"} for c in others)
    labels = [c for c in others if meanings(c.name) & {"temperature", "treatment"}]
    if size is None or is_tally or not labels or not 2 < len(table) <= _SAMPLE:
        return None
    treatments = set(zip(*(column.at(table.index) for column in labels), strict=True))
    is_whole_day = not (_numbers(table, time) % 1).any()
    # Checks in the field can each have a temperature of their own, but they run in order.
    are_checks = is_whole_day and (np.diff(_numbers(table, time)) > 0).all()
    return size if len(treatments) == len(table) and not are_checks else None


def table_of_means(table: Table, time: Column) -> str | None:
    """A sentence that says so, if a column holds the mean times of groups of insects."""
    cells = [as_text(cell) for cell in time.at(table.index[:_SAMPLE]) if cell != ""]
    if "spread" in meanings(time.name):
        return None
    if spreads := spread_columns(table, time):
        sign = f"has its spread in {quote(spreads[0].name)}"
    elif sum(bool(_WITH_SPREAD.search(cell)) for cell in cells) > len(cells) / 2:
        sign = "has a spread after each value"
    elif "mean" in meanings(time.name) and (_numbers(table, time) % 1 > 0).any():
        sign = "is headed as one"
    elif size := _sample_sizes(table, time):
        sign = f"each treatment has one row, with its size in {quote(size.name)}"
    else:
        return None
    return (
        f"{table.source} is a table of means: each time in {quote(time.name)} summarises a group "
        f"of insects, and {sign}. Read as single insects or as counts, it would give wrong times "
        "and intervals. Name its columns with --mean, --sd or --se, and --n, or give the sheet "
        "that the means came from."
    )


def spread_columns(table: Table, time: Column) -> list[Column]:
    """The columns that hold a spread for each of some mean times."""
    return [c for c in table.columns[:200] if c is not time and _is_spread_of(table, c, time)]


def refuse_means(table: Table, time: Column) -> None:
    """Refuse a column of mean times."""
    if sentence := table_of_means(table, time):
        raise InputError(sentence)


class _Subtotals(NamedTuple):
    label: Cell
    rows: np.ndarray
    sums: int  # how many of them add up two or more counts above 0


def _subtotals(table: Table, column: Column, rows: pd.DataFrame) -> _Subtotals | None:
    """The label whose count, at every check that has it, is that of the other rows together."""
    codes, values = table.distinct(column)
    rows = rows.assign(label=codes[rows.index], some=rows["count"] > 0)
    at_check = rows.groupby("check")
    is_sum = 2 * rows["count"] == at_check["count"].transform("sum")
    found = rows.assign(is_sum=is_sum, sums=at_check["some"].transform("sum") > 2)
    labels = found.groupby("label").agg(is_sum=("is_sum", "all"), sums=("sums", "sum"))
    labels = labels[labels["is_sum"] & (labels["sums"] > 0)]
    if len(labels) != 1:
        return None
    mask = np.zeros(len(table), bool)
    mask[rows.index[rows["label"] == labels.index[0]]] = True
    return _Subtotals(values[labels.index[0]], mask, int(labels["sums"].iloc[0]))


def check_subtotals(
    table: Table, free: list[Column], cohort: np.ndarray, age: np.ndarray, count: np.ndarray
) -> None:
    """Reject rows that an unread column marks as the sum of the others at their check."""
    rows = pd.DataFrame({"cohort": cohort, "age": age, "count": count})[~table.bad].dropna()
    if len(rows) > _MOST_ROWS or not rows.duplicated(["cohort", "age"]).any():
        return
    labels = [c for c in free[:30] if 2 < len(table.distinct(c)[1]) <= max(len(table) / 2, 3)]
    worded = [c for c in free[:30] if not any(map(is_number, table.distinct(c)[1][:50]))]
    for column in labels:
        # Other unread labels may divide the checks further, or only describe the rows.
        others = [table.distinct(c)[0][rows.index] for c in worded if c is not column]
        for keys in ([], others) if others else ([],):
            check = rows.groupby([rows["cohort"], rows["age"], *keys]).ngroup()
            if found := _subtotals(table, column, rows.assign(check=check)):
                _object(table, column, found)
                break


def _object(table: Table, column: Column, found: _Subtotals) -> None:
    text = fold(found.label)
    remedy = f"Leave such rows out with --drop {quote(f'{column.name}={as_text(found.label)}')}."
    if text == "" or _OF_ALL.fullmatch(text) or TOTAL.fullmatch(text):
        table.reject(found.rows, column, "marks the sum of the other rows of its check", remedy)
    elif found.sums > 1:
        table.log.warn(
            f"The counts where {quote(column.name)} is {quote(found.label)} "
            f"({table.row_numbers(found.rows)}) equal the other rows of their check together, so "
            f"insects may be counted twice. {remedy}"
        )
