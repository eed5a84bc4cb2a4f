"""Finding the header below any titles, and naming columns from one or several rows."""

import re
from collections.abc import Sequence

import numpy as np

from jaxpop.observations.files.grid import Grid
from jaxpop.observations.roles import TableOptions
from jaxpop.observations.table import NO_VALUE, Cell, as_text, fold, squeeze
from jaxpop.observations.values.calendar_text import DAY, LEAP_YEAR, parse_date
from jaxpop.observations.values.numbers import is_number, readings
from jaxpop.support.errors import InputError

# How much of a sheet is searched for its header.
_FEWEST_ROWS, _MOST_ROWS, _MOST_CELLS = 20, 200, 200_000
Row = list[Cell]


def _is_value(cell: Cell) -> bool:
    return cell != "" and (is_number(cell) or parse_date(cell) is not None)


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _numbered(row: Row) -> bool:
    return any(re.search(r"\d", as_text(cell)) for cell in row)


def _is_comment(row: Row) -> bool:
    return bool(re.match(r"# ?\w+\W+\w+\W+\w|//", as_text(row[0])))


def _by_shape(rows: Sequence[Row]) -> int:
    """The first row about as wide as the table that is not a title or a "name: value" line."""
    widths = sorted(filter(None, map(_filled, rows)))
    usual = widths[len(widths) * 3 // 4]  # the upper quartile, as titles and gaps only lower it
    wide = [i for i, row in enumerate(rows) if _filled(row) > usual / 2 and not _is_comment(row)]
    for position in wide[:20]:
        row = rows[position]
        below = rows[position + 1] if position + 1 < len(rows) else row
        titled = as_text(row[0]).endswith(":") or (_filled(row) < usual and not _filled(below))
        outdone = _filled(row) < _filled(below) and not any(map(_is_value, below))
        if not titled and not outdone:
            return position
    return wide[0] if wide else next(i for i, row in enumerate(rows) if _filled(row))


def _by_names(rows: Sequence[Row], expected: Sequence[str]) -> int | None:
    """The row that has the most expected names; of several, the first of the table's width."""
    wanted = set(map(squeeze, expected)) - {""}
    scores = [
        len(wanted & {squeeze(c) for c in row if isinstance(c, str) and c and c[-1] != ":"})
        for row in rows
    ]
    most = max(scores)
    best = [position for position, score in enumerate(scores) if score == most]
    return max(best, key=lambda position: _filled(rows[position])) if most else None


def _locate(rows: Sequence[Row], expected: Sequence[str]) -> int:
    shaped, named = _by_shape(rows), _by_names(rows, expected)
    if named is None:
        return shaped
    if named < shaped:  # a title can use a column's name too
        return named if _filled(rows[named]) > 1 else shaped
    # So can a cell of data, or a second table; only one of them lies below rows of values.
    values_above = sum(any(map(_is_value, row)) for row in rows[shaped:named])
    narrower = _filled(rows[named]) <= _filled(rows[shaped])
    return shaped if values_above and narrower and any(map(_is_value, rows[named])) else named


def _same_checks(dates: Row, ages: Row) -> bool:
    """Whether one row has dates, and the other the numbers of the same days."""
    pairs = [(date, age) for date, age in zip(map(parse_date, dates), ages, strict=True) if date]
    numbers = [readings(re.sub(r"(?i)^d[a-z]* ?", "", as_text(age)))[0] for _, age in pairs]
    for order in ("dmy", "mdy"):
        for year in (LEAP_YEAR, LEAP_YEAR + 1):  # with and without 29 February
            seconds = np.array([date.midnight(order, year) for date, _ in pairs])
            if len(pairs) > 2 and np.ptp(seconds) > 0 and np.ptp(seconds / DAY - numbers) == 0:
                return True
    return False


def _continues(
    upper: Row, lower: Row, data: Sequence[Row], *, top: bool, merged: bool, wide: bool
) -> bool:
    """Whether `lower` is a further row of the header that ends with `upper`."""
    if not _filled(lower):
        return False
    if wide and (_same_checks(upper, lower) or _same_checks(lower, upper)):
        return True
    unnumbered = top and upper[0] == "" and not _numbered(upper)
    if wide and _filled(lower) > 2 and (unnumbered or lower[0] in ("", upper[0])):
        days = [cell for cell in lower if _is_value(cell)]
        if len(days) > 1 and sum(map(_is_value, upper)) < 2 and _filled(upper) < _filled(lower):
            return True
    if any(map(_is_value, lower)):
        return False
    over_values = [
        position
        for position, cell in enumerate(lower)
        if fold(cell) not in NO_VALUE and any(_is_value(row[position]) for row in data)
    ]
    # Dashes mean "no unit" only beside a gap in a column that the data always fill.
    columns = zip(*filter(_filled, data), strict=True)
    labels = (cells for cells, own in zip(columns, lower, strict=False) if own == "")
    always_filled = any(all(fold(cell) not in NO_VALUE for cell in cells) for cells in labels)
    unit = r"[(\[].*[)\]]|[°º] ?[CF]|"  # in brackets, or °C or °F, or an empty cell
    if always_filled:
        unit += "|[-–]+"
    units = all(re.fullmatch(unit, as_text(cell)) for cell in lower)
    fills_gaps = any(upper[position] == "" for position in over_values)
    repeats = wide and len(over_values) > 1
    return units or (bool(over_values) and (merged or fills_gaps or repeats))


def _extent(grid: Grid, rows: Sequence[Row], first: int, *, fixed: bool, wide: bool) -> range:
    """The rows of the header around the row `first`."""
    spanning = {r for span in grid.merged if span.top < len(rows) for r in (span.top, span.bottom)}
    last = first
    while last + 1 < min(len(rows), first + 4) and _continues(
        rows[last],
        rows[last + 1],
        rows[last + 2 : last + 22],
        top=last == first and not _numbered(rows[max(first - 1, 0)]),
        merged=last in spanning,
        wide=wide,
    ):
        last += 1
    while not fixed and first > 0 and last - first < 3:
        above, row = rows[first - 1], rows[first]
        used = [i for i in range(len(row)) if any(line[i] != "" for line in rows[first:][:20])]
        fills_gaps = any(above[i] != "" and row[i] == "" for i in used)
        indented = _filled(above) > 0 and above[used[0]] == ""
        grouped = _filled(above) > 1 and (first - 1 in spanning or fills_gaps)
        if not (grouped or (indented and (wide or first - 1 in spanning))):
            break
        first -= 1
    return range(first, last + 1)


def find_header(grid: Grid, options: TableOptions, expected: Sequence[str]) -> range:
    """The rows of `grid` that make its header."""
    start = 0 if options.header_row is None else options.header_row - 1 - grid.top
    searched = max(min(_MOST_ROWS, _MOST_CELLS // len(grid.columns)), _FEWEST_ROWS)
    rows = grid.rows(0, max(start, 0) + searched)
    if options.header_row is not None:
        if not 0 <= start < len(rows) or not _filled(rows[start]):
            raise InputError(
                f"Row {options.header_row} of {grid.source} is empty. Give --header-row the "
                "number of the row that names the columns."
            )
    elif not any(map(_filled, rows)):
        raise InputError(
            f"{grid.source} is empty{' at its top' * (len(rows) < grid.height)}. It needs a header "
            "row and rows of data; --header-row says where they start."
        )
    else:
        start = _locate(rows, expected)
    fixed, wide = options.header_row is not None, getattr(options, "wide", False)
    if options.header_rows == 1:
        return range(start, start + 1)
    found = _extent(grid, rows, start, fixed=fixed, wide=wide)
    if options.header_rows is None:
        return found
    first = max(found.start, start - options.header_rows + 1)
    return range(first, min(first + options.header_rows, grid.height))


def header_levels(grid: Grid, header: range) -> list[tuple[Cell, ...]]:
    """Each column's cell in each header row; an upper cell also heads the gaps to its right."""
    rows = grid.rows(header.start, header.stop)
    for level, row in enumerate(rows[:-1]):
        spans = [span for span in grid.merged if span.top == header.start + level]
        for position in range(1, len(row)):
            inside = not spans or any(span.left < position <= span.right for span in spans)
            if row[position] == "" and inside and rows[-1][position] != "":
                row[position] = row[position - 1]
    return list(zip(*rows, strict=True))
