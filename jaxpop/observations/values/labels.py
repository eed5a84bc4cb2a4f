"""Columns that name groups, cohorts, series or sites."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.table import FAILED_FORMULA, NO_LABEL, Cell, Column, Table, as_text, quote
from jaxpop.observations.values.numbers import blanked, is_number, parse_numbers
from jaxpop.support.errors import InputError

PLAUSIBLE_CELSIUS = -30.0, 70.0  # at which insects are reared
_CELSIUS = re.compile(
    r"([-−+]?\d{1,3}(?:[.,]\d+)?) ?(?:[°o]|deg(?:rees?|\.)?| ?\u030a)? ?(?:c|celsius)?",
    re.IGNORECASE,
)


class Labels(NamedTuple):
    """Each row's code (-1 if it has no label) into the sorted distinct `values`."""

    codes: np.ndarray
    values: np.ndarray


def _numeric(table: Table, column: Column, codes: np.ndarray, values: list[Cell]) -> np.ndarray:
    parsed = parse_numbers(table, column, codes, values)
    spelled: dict[float, Cell] = {}
    for value, number in zip(values, parsed.tolist(), strict=True):
        first = spelled.setdefault(number, value) if isinstance(value, str) and value else value
        if first != value:
            table.log.remark(
                f"{quote(first)} and {quote(value)} in column {quote(column.name)} are read as "
                "one number. If they are different labels, put a letter in them."
            )
            break
    return parsed


def _textual(table: Table, column: Column, codes: np.ndarray, values: list[Cell]) -> np.ndarray:
    texts = [as_text(value) for value in values]
    if table.options.label_case != "distinct":
        usual: dict[str, int] = {}
        for code in np.argsort(-np.bincount(codes, minlength=len(texts)), kind="stable").tolist():
            first = usual.setdefault(texts[code].casefold(), code)
            if texts[first] == texts[code]:
                continue
            if table.options.label_case is None:
                raise InputError(
                    f"In {table.source}, {table.cite(codes == code, column)} differs only in "
                    f"letter case from {quote(texts[first])} on row "
                    f"{table.rows[np.argmax(codes == first)]}. Give --label-case merge if they "
                    "are the same, or --label-case distinct if not."
                )
            texts[code] = texts[first]
    _warn_of_near_twins(table, column, texts)
    return np.array([text or None for text in texts], dtype=object)


def _warn_of_near_twins(table: Table, column: Column, texts: list[str]) -> None:
    seen: dict[str, str] = {}
    for text in texts[:2000]:
        bare = unicodedata.normalize("NFKD", text.replace("º", "")).casefold()
        first = seen.setdefault(re.sub(r"[ _°\u0300-\u036f]|(?<=\D)\.", "", bare), text)
        if first.casefold() != text.casefold():
            table.log.remark(
                f"{quote(first)} and {quote(text)} in column {quote(column.name)} are read as "
                "different labels. If they are the same, spell them alike."
            )
            return


def read_labels(table: Table, column: Column) -> Labels:
    """Read labels, as numbers if all are; rows without one are rejected."""
    codes, values = table.distinct(column)
    failed = np.array([isinstance(v, str) and bool(FAILED_FORMULA.fullmatch(v)) for v in values])
    table.reject(failed[codes], column, "is a formula that gave no label", "Correct it.")
    # A rejected row, such as a total, must not turn a column of numbers into text.
    unused = np.bincount(codes[~table.bad], minlength=len(values)) == 0
    filled = blanked(values, table.empty(values) | unused)
    if any(value != "" for value in filled) and all(map(_is_numeric_label, filled)):
        labels = _numeric(table, column, codes, filled)
    else:
        filled = blanked(values, table.empty(values, NO_LABEL) | unused)
        labels = _textual(table, column, codes, filled)
    recoded, distinct = pd.factorize(labels, sort=True)
    if distinct.dtype == float and ((distinct % 1 == 0) & (np.abs(distinct) < 2**53)).all():
        distinct = distinct.astype(np.int64)
    table.reject(
        recoded[codes] < 0,
        column,
        "leaves the row without a label",
        "Write the label on every row, give --fill-down if it is that of the row above, or leave "
        "such rows out with --drop.",
    )
    return Labels(recoded[codes], distinct)


def in_celsius(labels: pd.Series) -> pd.Series:
    """Labels such as "15°C" as numbers. Any other text is refused."""
    if labels.dtype.kind in "fiu":
        return labels
    numbers = {}
    for label in labels.unique():
        if not (found := _CELSIUS.fullmatch(unicodedata.normalize("NFKC", str(label)))):
            raise InputError(
                f"Column {quote(str(labels.name))} holds {quote(str(label))}, which is not a "
                "temperature in °C. Write it like 15 or 15°C, or leave those rows out with --drop."
            )
        numbers[label] = float(found[1].replace(",", ".").replace("−", "-"))
    return labels.map(numbers).astype(float)


def _is_numeric_label(value: Cell) -> bool:
    long_identifier = isinstance(value, str) and len(value) > 15 and value.isdecimal()
    return value == "" or (is_number(value) and not long_identifier)


def combine(labels: Mapping[str, Labels], used: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Number the distinct combinations among the `used` rows, in sorted order.

    Returns:
        Each row's number (-1 if not used), and a frame with one row for each combination.
    """
    number = np.zeros(int(used.sum()), dtype=np.int64)
    for codes, values in labels.values():
        number = pd.factorize(number * len(values) + codes[used], sort=True)[0]
    example = np.zeros(number.max(initial=-1) + 1, dtype=np.int64)
    example[number] = np.flatnonzero(used)
    frame = pd.DataFrame(
        {name: values[codes[example]] for name, (codes, values) in labels.items()},
        index=pd.RangeIndex(len(example)),
    )
    numbers = np.full(len(used), -1)
    numbers[used] = number
    return numbers, frame


def read_label_columns(table: Table, columns: Sequence[Column]) -> dict[str, Labels]:
    """The labels of several columns by name; a column given twice is read once."""
    labels = {}
    for column in dict.fromkeys(columns):
        name = column.name if column.name not in labels else f"{column.name} #{column.position}"
        labels[name] = read_labels(table, column)
    return labels
