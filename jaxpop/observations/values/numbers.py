"""Numbers as people type them: either decimal mark, and any thousands mark."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpop.observations import limits
from jaxpop.observations.table import Cell, Column, Table
from jaxpop.support.errors import InputError

_FORM = r"""[+-]?
    (?: (?: \d+
          | [1-9]\d{0,2} (?: [THOUSANDS ']\d{3} )+
          | [1-9]\d? (?: [THOUSANDS]\d\d )+ [THOUSANDS]\d{3}  # lakhs
        ) (?: [DECIMAL]\d* )?
      | [DECIMAL]\d+
    ) (?: [eE][+-]?\d{1,3} )?"""
_FORMS = {
    mark: re.compile(_FORM.replace("DECIMAL", mark).replace("THOUSANDS", other), re.VERBOSE)
    for mark, other in ((".", ","), (",", "."))
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "٫": ".", "٬": " "})
_NAMES = {".": "point", ",": "comma"}
_LARGEST = 1e100
_SAMPLE = 5000


def readings(value: Cell) -> tuple[float, float]:
    """The number in a cell if the decimal mark is a point, and if it is a comma; else NaN."""
    if isinstance(value, float):
        return (value, value) if abs(value) < _LARGEST else (math.nan, math.nan)
    if not isinstance(value, str) or len(value) > 60:
        return math.nan, math.nan
    if value.isdecimal():
        return float(value), float(value)
    if not value.isascii():
        value = "".join(unicodedata.normalize("NFKC", c) if c > "\uff00" else c for c in value)
        value = value.translate(_SIGNS)
    value = value.removeprefix("'")  # a spreadsheet's mark for a number kept as text
    return _read(value, ".", ","), _read(value, ",", ".")


def _read(text: str, mark: str, other: str) -> float:
    if not _FORMS[mark].fullmatch(text):
        return math.nan
    number = float(text.replace(other, "").replace(" ", "").replace("'", "").replace(mark, "."))
    return number if abs(number) < _LARGEST else math.nan


def is_number(value: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not all(map(math.isnan, readings(value)))


def _marks_shown(values: Iterable[Cell]) -> set[str]:
    """The decimal marks proved by values that can be read in one way only."""
    shown = set()
    for point, comma in map(readings, values):
        if math.isnan(point) != math.isnan(comma):
            shown.add("," if math.isnan(point) else ".")
    return shown


def _decimal_mark(table: Table, column: Column, example: str, whole: bool) -> str | None:
    """The mark under which to read a value like `example`, which has two readings."""
    if table.options.decimal:
        return table.options.decimal
    shown = _marks_shown(column.coded[1])
    # Among 1.020 and 1.250, a bare 950 suggests thousands: decimals would be written 950.000.
    by_commas = table.details.get("delimiter") == ","
    bare = re.compile(r"[1-9]\d\d" if by_commas else r"[1-9]\d{0,2}")
    has_bare = any(isinstance(v, str) and bare.fullmatch(v) for v in column.coded[1])
    point_is_likely = not (shown or whole or "," in example or has_bare)
    if point_is_likely and by_commas:
        return "."
    if not shown:
        for other in table.columns:
            values = other.coded[1][:_SAMPLE]
            filled = [v for v, empty in zip(values, table.empty(values), strict=True) if not empty]
            # A list such as "3,4" among a column of notes proves nothing.
            if sum(map(is_number, filled)) > len(filled) / 2:
                shown |= _marks_shown(filled)
    if len(shown) == 1:
        return shown.pop()
    if point_is_likely and not shown and table.details.get("delimiter") != ";":
        return "."
    return None


def _plain_numbers(values: Sequence[Cell]) -> np.ndarray | None:
    """The quick way for a long column of exact ages; None if any value needs a closer look."""
    try:
        text = "".join(values)  # type: ignore[arg-type]
        if text.encode().translate(None, b"0123456789.-"):
            return None
        parsed = np.array([float(value) if value else math.nan for value in values])  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    proves_point = _marks_shown(values[:_SAMPLE]) == {"."}
    return parsed if proves_point and not (np.abs(parsed) >= _LARGEST).any() else None


def parse_numbers(
    table: Table, column: Column, codes: np.ndarray, values: Sequence[Cell], *, whole: bool = False
) -> np.ndarray:
    """The number in each of a column's distinct `values`, NaN where there is none.

    In a column that should be `whole`, 1.000 is no likelier to be 1 than 1000.
    """
    quick = len(values) > _SAMPLE and table.options.decimal != ","
    if quick and (parsed := _plain_numbers(values)) is not None:
        return parsed
    point, comma = np.array(list(map(readings, values)), dtype=float).reshape(-1, 2).T
    parsed = np.where(np.isnan(point), comma, point)
    has_two_readings = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
    for sign in ".,":
        which = np.zeros(len(values), bool)
        places = np.flatnonzero(has_two_readings).tolist()
        which[[place for place in places if sign in str(values[place])]] = True
        if not which.any():
            continue
        mark = _decimal_mark(table, column, sign, whole)
        first = int(codes[np.argmax(which[codes])])
        if mark is None:
            raise InputError(
                f"In {table.source}, {table.cite(which[codes], column)} could be "
                f"{point[first]:.10g} or {comma[first]:.10g}. Give --decimal point for the first "
                "or --decimal comma for the second."
            )
        parsed[which] = (point if mark == "." else comma)[which]
        if (sign, mark) != (".", "."):
            table.log.note(
                f"The decimal mark is a {_NAMES[mark]}: {values[first]} is {parsed[first]:.10g}."
            )
    return parsed


def read_numbers(table: Table, column: Column, *, whole: bool = False) -> np.ndarray:
    """Each row's number: NaN where the cell is empty, or unreadable and the row rejected."""
    codes, values = table.distinct(column)
    empty = table.empty(values)
    parsed = parse_numbers(table, column, codes, blanked(values, empty), whole=whole)
    table.reject(
        (np.isnan(parsed) & ~empty)[codes],
        column,
        "is not a number",
        "Correct it, or name it with --missing if it stands for an empty cell.",
    )
    return parsed[codes]


def blanked(values: Sequence[Cell], empty: np.ndarray) -> list[Cell]:
    """`values` with every spelling of an empty cell replaced by ""."""
    result = list(values)
    for position in np.flatnonzero(empty):
        result[position] = ""
    return result


def read_counts(table: Table, column: Column) -> np.ndarray:
    """Like `read_numbers`, for numbers of individuals."""
    counts = read_numbers(table, column, whole=True)
    table.reject(
        counts < 0, column, "is a negative count", "Correct it, or name it with --missing."
    )
    table.reject(
        counts > limits.COUNT, column, f"is over the limit of {limits.COUNT:,}", "Correct it."
    )
    whole = np.round(counts)
    table.reject(
        np.abs(counts - whole) > 1e-9,
        column,
        "is not a whole number",
        "Give numbers of individuals, not shares or means; for a thousands mark give --decimal.",
    )
    return whole
