"""Sheets of xlsx, xls and ods workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from xml.parsers import expat

import numpy as np

from jaxpop.observations import limits
from jaxpop.observations.grid import Grid
from jaxpop.observations.table import clean, fold, listing, quote, squeeze
from jaxpop.support.errors import InputError

ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(
    rb'<(?:\w+:)?c\s[^<>]*?\br=["\']([A-Za-z]{1,7})(\d{1,12})["\'][^<>]*(?<!/)>'
)
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,7})"[^<>]* t="e"[^<>]*>(?:<f[^<>]*>(?:[^<>]*</f>)?)?<v>([^<>]*)<'
)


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


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + letter - ord("A") + 1
    return number


def _chunks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A member in overlapping pieces, so that no cell's tag is lost at a seam."""
    with archive.open(name) as member:
        tail = b""
        while chunk := member.read(1 << 22):
            yield tail + chunk
            tail = chunk[-1000:]


def _check_xlsx_sheet(archive: zipfile.ZipFile, name: str) -> None:
    rows = columns = 0
    for chunk in _chunks(archive, name):
        if cells := _FILLED_CELL.findall(chunk):
            letters, digits = map(set, zip(*cells, strict=True))
            columns = max(columns, *map(_column_number, letters))
            rows = max(rows, *map(int, digits))
            limits.check_shape(rows, columns, limits.SHEET_CELLS)


class _OdsExtent:
    """Follows the repeat counts of an ods file, by which a few bytes can ask for any size."""

    def __init__(self) -> None:
        self.row = self.column = self.width = self.height = self.earlier = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier += self.width * self.height
            self.row = self.width = self.height = 0
        elif tag == "table:table-row":
            self.row += int(attributes.get("table:number-rows-repeated", 1))
            self.column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                self.width, self.height = max(self.width, self.column), self.row
                limits.check_shape(self.row, self.width, limits.SHEET_CELLS - self.earlier)


def _check_archive(data: bytes, source: str) -> str:
    """Refuse what would not fit in memory, since calamine lays a sheet out in full."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check(
            sum(member.file_size for member in archive.infolist()),
            limits.UNPACKED_BYTES,
            "The workbook unpacks to {} bytes",
            "Save the sheet as CSV.",
        )
        names = archive.namelist()
        if "content.xml" in names:
            parser = expat.ParserCreate()
            parser.StartElementHandler = _OdsExtent().start
            with archive.open("content.xml") as member:
                parser.ParseFile(member)
            return "ods"
        if not any(name.lower().startswith("xl") for name in names):
            raise InputError(f"{source} is an archive, not a workbook. Unpack it first.")
        for name in names:
            if name.lower().endswith(".xml"):
                _check_xlsx_sheet(archive, name)
    return "xlsx"


def _error_cells(data: bytes, sheet: int) -> Iterator[tuple[int, int, str]]:
    """Row, column and text of cells such as #REF!, which calamine hands over as empty."""
    from xml.etree import ElementTree

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        entry = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")[
            sheet
        ]
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
        for chunk in _chunks(archive, target[1:] if target[0] == "/" else f"xl/{target}"):
            for letters, digits, text in _ERROR_CELL.findall(chunk) if b't="e"' in chunk else ():
                yield int(digits) - 1, _column_number(letters) - 1, text.decode()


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


def _only_sheet(workbook: Any, expected: Sequence[str], source: str) -> str:
    """The one visible sheet that has cells, or failing that the one with the expected columns."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    wanted, scores = set(map(squeeze, expected)) - {""}, {}
    for entry in workbook.sheets_metadata:
        if entry.visible == SheetVisibleEnum.Visible and entry.typ == SheetTypeEnum.WorkSheet:
            head = workbook.get_sheet_by_name(entry.name).to_python(nrows=50)
            if any(clean(cell) != "" for row in head for cell in row):
                texts = ({squeeze(cell) for cell in row if isinstance(cell, str)} for row in head)
                scores[entry.name] = max(len(wanted & row) for row in texts)
    if not scores:
        raise InputError(f"{source} is empty. It needs a header row and rows of data.")
    likely = [name for name, score in scores.items() if score > max(scores.values()) / 2]
    if len(likely or scores) > 1:
        raise InputError(
            f"{source} has several sheets that could hold the data. Give --sheet with one of "
            f"{listing(list(map(quote, scores)), 30)}."
        )
    return next(iter(likely or scores))


def read_workbook(data: bytes, sheet: str | None, expected: Sequence[str], source: str) -> Grid:
    """Load one sheet. Without `sheet`, the `expected` column names help to choose it."""
    from python_calamine import CalamineWorkbook

    with _refusing_damage(source):
        kind = _check_archive(data, source) if data.startswith(ZIP) else "xls"
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = workbook.sheet_names
        if sheet is None and len(names) > 1:
            name = _only_sheet(workbook, expected, source)
        else:
            name = _named_sheet(names, sheet or "1", source)
        loaded = workbook.get_sheet_by_name(name)
        top, left = loaded.start or (0, 0)
        cells = np.array(loaded.to_python() or [[]], dtype=object)
        merged = [
            (r0 - top, c0 - left, r1 - top, c1 - left)
            for (r0, c0), (r1, c1) in loaded.merged_cell_ranges or ()
            if 0 <= r0 - top < cells.shape[0] and 0 <= c0 - left < cells.shape[1]
        ]
        for row, column, text in _error_cells(data, names.index(name)) if kind == "xlsx" else ():
            cells[row - top, column - left] = text
    for r0, c0, r1, c1 in merged:
        if c0 == c1:  # a label merged down its rows holds for each of them
            cells[r0 : r1 + 1, c0] = cells[r0, c0]
    return Grid(
        list(cells.T),
        {"format": kind, "sheet": name, "sheets": list(names)},
        top=top,
        left=left,
        merged=merged,
        reading=[f"{source} is an {kind} workbook; read its sheet {quote(name)}."],
    )
