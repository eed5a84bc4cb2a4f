"""Sheets of xlsx, xls and ods workbooks."""

import datetime
import fnmatch
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxpop.observations import limits
from jaxpop.observations.files import sheet_marks
from jaxpop.observations.files.grid import Grid, Merged
from jaxpop.observations.files.sheet_marks import Marks
from jaxpop.observations.table import clean, fold, listing, quote, squeeze
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # a format of durations, such as [h]:mm


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    corner: tuple[int, int]  # the row and column of the first cell, from 0
    merged: list[Merged]


class _Book(NamedTuple):
    kind: str
    names: list[str]
    visible: list[str]
    load: Callable[[str, int | None], _Sheet]  # by name, with at most so many rows
    marks: Callable[[str], Marks]


@contextmanager
def _refusing_damage(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is not an `Exception`
        raise InputError(
            f"{source} cannot be opened as a workbook ({quote(str(error))}). It may be damaged or "
            "need a password: open it in a spreadsheet program and save it again as xlsx or CSV."
        ) from None


def _open_archive(data: bytes, source: str) -> _Book:
    """Open xlsx or ods, but not what would fill the memory: calamine lays a sheet out in full."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(data))
    check_limit(
        sum(member.file_size for member in archive.infolist()),
        limits.UNPACKED_BYTES,
        "The workbook unpacks to {} bytes",
        "Save the sheet as CSV.",
    )
    members = list(map(sheet_marks.path_key, archive.namelist()))
    if len(set(members)) < len(members):
        raise ValueError("two of its parts have one name")
    if "xl/workbook.xml" in members:
        kind, by_name = "xlsx", {}
    elif "content.xml" in members:
        kind, by_name = "ods", sheet_marks.ods_marks(archive)
        if any(own.refusal for own in by_name.values()):
            data = sheet_marks.without_large_sheets(archive, by_name)
    else:
        raise InputError(
            f"{source} is an archive, but not an xlsx or ods workbook. Unpack it, or save it as "
            "xlsx or CSV."
        )
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = workbook.sheet_names

    def load(name: str, most: int | None) -> _Sheet:
        if kind == "xlsx":
            sheet_marks.check_xlsx_sheet(
                archive, sheet_marks.xlsx_sheet(archive, names.index(name))
            )
        elif refusal := by_name[name].refusal:
            raise refusal
        sheet = workbook.get_sheet_by_name(name)
        merged = [Merged(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
        return _Sheet(sheet.to_python(nrows=most), sheet.start or (0, 0), merged)

    def marks(name: str) -> Marks:
        if kind == "ods":
            return by_name[name]
        return sheet_marks.xlsx_marks(archive, sheet_marks.xlsx_sheet(archive, names.index(name)))

    visible = [
        entry.name
        for entry in workbook.sheets_metadata
        if entry.visible == SheetVisibleEnum.Visible and entry.typ == SheetTypeEnum.WorkSheet
    ]
    return _Book(kind, names, visible, load, marks)


def _open_xls(data: bytes) -> _Book:
    """Open xls with xlrd: calamine takes #REF! for an empty cell, and can abort on damage."""
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and 0 <= cell.value < 2e6:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            if style and _ELAPSED.search(style.format_str or ""):
                return datetime.timedelta(days=cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2e6:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def load(name: str, most: int | None) -> _Sheet:
        sheet = book.sheet_by_name(name)
        rows = [list(map(value, sheet.row(row))) for row in range(sheet.nrows)[:most]]
        merged = [Merged(r0, c0, r1 - 1, c1 - 1) for r0, r1, c0, c1 in sheet.merged_cells]
        return _Sheet(rows, (0, 0), merged)

    def marks(name: str) -> Marks:
        rows = book.sheet_by_name(name).rowinfo_map
        return Marks(hidden=[row + 1 for row in sorted(rows) if rows[row].hidden])

    visible = [sheet.name for sheet in book.sheets() if not sheet.visibility]
    return _Book("xls", book.sheet_names(), visible, load, marks)


def _named_sheet(names: Sequence[str], wanted: str, source: str) -> str:
    for found in ([n for n in names if n == wanted], [n for n in names if fold(n) == fold(wanted)]):
        if found:
            return found[0]
    if wanted in map(str, range(1, len(names) + 1)):
        return names[int(wanted) - 1]
    raise InputError(
        f"{source} has no sheet {quote(wanted)}. Give --sheet with one of "
        f"{listing(list(map(quote, names)), 30)}, or its number from 1."
    )


def _asked_sheets(book: _Book, wanted: Sequence[str], source: str) -> list[str]:
    """The sheets of these names or numbers. In a name that no sheet has, * stands for anything."""
    found = []
    for each in wanted:
        is_pattern = "*" in each and each not in book.names
        pattern = fold(each).replace("[", "[[]")
        like = [name for name in book.visible if fnmatch.fnmatchcase(fold(name), pattern)]
        found += like if is_pattern and like else [_named_sheet(book.names, each, source)]
    return list(dict.fromkeys(found))


def _only_sheet(book: _Book, expected: Sequence[str], source: str) -> str:
    """The one visible sheet that has cells, or failing that the one with the expected columns."""
    wanted, scores = set(map(squeeze, expected)) - {""}, {}
    too_large = []
    for name in book.visible:
        try:
            head = book.load(name, 50).rows
        except InputError:
            too_large.append(name)
            continue
        if any(clean(cell) != "" for row in head for cell in row):
            texts = ({squeeze(cell) for cell in row if isinstance(cell, str)} for row in head)
            scores[name] = max(len(wanted & row) for row in texts)
    if not any(scores.values()):
        scores |= dict.fromkeys(too_large, 0)
    if not scores:
        raise InputError(f"{source} is empty. It needs a header row and rows of data.")
    likely = [name for name, score in scores.items() if score > max(scores.values()) / 2]
    if len(likely or scores) > 1:
        raise InputError(
            f"{source} has several sheets that could hold the data. Give --sheet with one of "
            f"{listing(list(map(quote, scores)), 30)}."
        )
    return next(iter(likely or scores))


def _cells(sheet: _Sheet, marks: Marks) -> np.ndarray:
    cells = np.array(sheet.rows or [[]], dtype=object)
    top, left = sheet.corner
    places = {(r - 1 - top, c - 1 - left): text for (r, c), text in marks.cells.items()}
    places = {place: text for place, text in places.items() if min(place) >= 0}
    if places:  # formulas without a value can lie beyond every cell that has one
        height, width = np.maximum(np.max(list(places), axis=0) + 1, cells.shape).tolist()
        limits.check_shape(height, width, limits.SHEET_CELLS)
        padding = ((0, height - cells.shape[0]), (0, width - cells.shape[1]))
        cells = np.pad(cells, padding, constant_values="")
    for place, text in places.items():
        cells[place] = text
    return cells


def _open(data: bytes, source: str) -> _Book:
    return _open_archive(data, source) if data.startswith(ZIP) else _open_xls(data)


def read_workbook(data: bytes, sheets: Sequence[str], expected: Sequence[str], source: str) -> Grid:
    """Load the `sheets`. Without any, the `expected` column names help to choose one."""
    with _refusing_damage(source):
        book = _open(data, source)
        if not sheets and len(book.names) > 1:
            names = [_only_sheet(book, expected, source)]
        else:
            names = _asked_sheets(book, sheets or ["1"], source)
        first, *others = (_grid(book, name, source) for name in names)
    first.stacked = others
    return first


def each_sheet(data: bytes, source: str) -> dict[str, Grid | InputError]:
    """Every visible sheet of a workbook, or why it cannot be loaded."""
    with _refusing_damage(source):
        book = _open(data, source)
    found: dict[str, Grid | InputError] = {}
    for name in book.visible or book.names:
        try:
            with _refusing_damage(source):
                found[name] = _grid(book, name, source)
        except InputError as refusal:
            found[name] = refusal
    return found


def _grid(book: _Book, name: str, source: str) -> Grid:
    loaded, marks = book.load(name, None), book.marks(name)
    cells, (top, left) = _cells(loaded, marks), loaded.corner
    merged = [
        Merged(span.top - top, span.left - left, span.bottom - top, span.right - left)
        for span in loaded.merged or marks.merged
        if 0 <= span.top - top < cells.shape[0] and 0 <= span.left - left < cells.shape[1]
    ]
    for span in merged:
        if span.left == span.right:  # a label merged down its rows holds for each of them
            cells[span.top : span.bottom + 1, span.left] = cells[span.top, span.left]
    warnings = []
    hidden = [row for row in marks.hidden if top < row <= top + len(cells)]
    if hidden := [row for row in hidden if any(cell != "" for cell in cells[row - 1 - top])]:
        warnings.append(
            f"Hidden rows are read like the others: {listing(hidden)}. To leave them out, delete "
            "them or use --keep or --drop."
        )
    others = [quote(other) for other in book.names if other != name]
    rest = f" Its other sheets are {listing(others, 100)}." if others else ""
    return Grid(
        list(cells.T),
        {"format": book.kind, "sheet": name, "sheets": list(book.names)},
        top=top,
        left=left,
        merged=merged,
        reading=[f"{source} is an {book.kind} workbook; read its sheet {quote(name)}.{rest}"],
        source=source,
        warnings=warnings,
    )
