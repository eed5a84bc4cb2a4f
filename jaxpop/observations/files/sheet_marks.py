"""What calamine does not tell of a workbook: its size, failed formulas, totals and hidden rows."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

from jaxpop.observations import limits
from jaxpop.observations.files.grid import Merged
from jaxpop.observations.table import UNCALCULATED
from jaxpop.support.errors import InputError

_FILLED_CELL = re.compile(
    rb'<(?:\w+:)?c\s[^<>]*?\br=["\']([A-Za-z]{1,7})(\d{1,12})["\'][^<>]*(?<!/)>'
)
_SPECIAL = re.compile(rb'<(?:\w+:)?f[ >/]|t=["\']e["\']|hidden=["\'][1t]')
_SUMMARY = re.compile(
    r"(?:of:)?=?(?:SUM|AVERAGE|MEDIAN|STDEV[.\w]*|COUNTA?|MIN|MAX|SUBTOTAL)\((?:\d+[,;])?"
    r"\[?\.?\$?([A-Z]{1,3})\$?\d+:\.?\$?\1\$?\d+\]?\)"
)


@dataclass
class Marks:
    """What one sheet has besides its values.

    Attributes:
        cells: Text to show in place of a value, by row and column from 1.
        hidden: Hidden rows, from 1.
        merged: Merged ranges as in `Grid`, for the format in which calamine finds none.
        refusal: Why a sheet of ods is too large to load, if it is.
        start: The byte of the XML at which that sheet's opening tag starts.
        stop: Likewise for its closing tag.
    """

    cells: dict[tuple[int, int], str] = field(default_factory=dict)
    hidden: list[int] = field(default_factory=list)
    merged: list[Merged] = field(default_factory=list)
    refusal: InputError | None = None
    start: int = 0
    stop: int = 0

    def add(self, row: int, column: int, formula: str | None, error: str, *, saved: bool) -> None:
        """Note a cell that must not be read as a number or as empty. Places count from 1."""
        summary = _SUMMARY.fullmatch(formula or "")
        if error:
            self.cells[row, column] = error
        elif summary and _column_number(summary[1]) == column:
            self.cells[row, column] = f"={summary[0].split('=')[-1]}, a summary of its column"
        elif formula is not None and not saved:
            self.cells[row, column] = UNCALCULATED


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number


def path_key(name: str) -> str:
    """A member's path as calamine compares it: some programs write backslashes or capitals."""
    return name.replace("\\", "/").lower().lstrip("/")


def member(archive: zipfile.ZipFile, path: str) -> str:
    """The name under which an archive holds a path."""
    return {path_key(name): name for name in archive.namelist()}[path_key(path)]


def _chunks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A member in overlapping pieces, so that no cell's tag is lost at a seam."""
    with archive.open(name) as stream:
        tail = b""
        while chunk := stream.read(1 << 22):
            yield tail + chunk
            tail = chunk[-1000:]


def check_xlsx_sheet(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a sheet whose filled cells span too much."""
    rows = columns = 0
    for chunk in _chunks(archive, name):
        if cells := _FILLED_CELL.findall(chunk):
            letters, digits = map(set, zip(*cells, strict=True))
            columns = max(columns, *(_column_number(each.decode()) for each in letters))
            rows = max(rows, *map(int, digits))
            limits.check_shape(rows, columns, limits.SHEET_CELLS)


class _XlsxSheet:
    def __init__(self) -> None:
        self.marks = Marks()
        self.row = self.column = 0
        self.kind = self.tag = ""
        self.parser = expat.ParserCreate()
        self.texts: dict[str, str] = {}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.tag = tag.rpartition(":")[2]
        if self.tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
            if attributes.get("hidden") in ("1", "true"):
                self.marks.hidden.append(self.row)
        elif self.tag == "c":
            letters = attributes.get("r", "").rstrip("0123456789")[:7]
            self.column = _column_number(letters) or self.column + 1
            self.kind, self.texts = attributes.get("t", "n"), {}
        elif self.tag in ("f", "v"):
            self.texts[self.tag] = ""

    def text(self, text: str) -> None:
        if self.tag in self.texts and len(self.texts[self.tag]) < 200:
            self.texts[self.tag] += text

    def end(self, tag: str) -> None:
        self.tag = ""
        if ("f" in self.texts or self.kind == "e") and tag.rpartition(":")[2] == "c":
            value = self.texts.get("v")
            saved = bool(value) or self.kind == "inlineStr" or (self.kind, value) == ("str", "")
            error = value if self.kind == "e" and value else ""
            self.marks.add(self.row, self.column, self.texts.get("f"), error, saved=saved)


class _OdsSheets:
    """Also follows the repeat counts, by which a few bytes can ask for any size."""

    def __init__(self) -> None:
        self.marks: dict[str, Marks] = {}
        self.current = Marks()
        self.row = self.column = self.width = self.height = self.earlier = 0
        self.failed: list[tuple[int, int]] = []
        self.parser = expat.ParserCreate()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier += 0 if self.current.refusal else self.width * self.height
            self.row = self.width = self.height = 0
            self.current = Marks(start=self.parser.CurrentByteIndex)
            first_so_named = self.marks.setdefault(attributes.get("table:name", ""), self.current)
            if first_so_named != self.current:
                raise ValueError("two sheets have one name")
        elif tag == "table:table-row":
            first, self.column = self.row + 1, 0
            self.row += int(attributes.get("table:number-rows-repeated", 1))
            if attributes.get("table:visibility", "visible") != "visible":
                self.current.hidden.append(first)
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
            formula = attributes.get("table:formula")
            saved = any(key.startswith("office:") for key in attributes)
            if saved or formula is not None:
                self.width, self.height = max(self.width, self.column), self.row
                try:
                    limits.check_shape(self.row, self.width, limits.SHEET_CELLS - self.earlier)
                except InputError as refusal:
                    self.current.refusal = refusal
            down = int(attributes.get("table:number-rows-spanned", 1)) - 1
            across = int(attributes.get("table:number-columns-spanned", 1)) - 1
            if saved and (down > 0 or across > 0):
                row, column = self.row - 1, self.column - 1
                self.current.merged.append(Merged(row, column, row + down, column + across))
            error = "#ERROR!" * (attributes.get("calcext:value-type") == "error")
            self.failed = [(self.row, self.column)] if error else []
            if error or formula is not None:
                # A formula whose value is empty text is saved without any type.
                saved = saved or '""' in (formula or "")
                self.current.add(self.row, self.column, formula, error, saved=saved)

    def text(self, text: str) -> None:
        if self.failed and text.strip():
            self.current.cells[self.failed.pop()] = text

    def end(self, tag: str) -> None:
        if tag == "table:table-cell":
            self.failed = []
        elif tag == "table:table":
            self.current.stop = self.parser.CurrentByteIndex


def _parse(archive: zipfile.ZipFile, name: str, reader: _XlsxSheet | _OdsSheets) -> None:
    parser = reader.parser
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler = reader.text
    with archive.open(name) as stream:
        parser.ParseFile(stream)


def ods_marks(archive: zipfile.ZipFile) -> dict[str, Marks]:
    """The marks of each sheet by name."""
    _parse(archive, "content.xml", reader := _OdsSheets())
    return reader.marks


def without_large_sheets(archive: zipfile.ZipFile, marks: dict[str, Marks]) -> bytes:
    """An ods workbook with its refused sheets emptied, since calamine loads all or none."""
    content = archive.read("content.xml")
    for name, own in reversed(marks.items()):
        if own.refusal:
            opening = f"<table:table table:name={quoteattr(name)}>".encode()
            content = content[: own.start] + opening + content[own.stop :]
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, content if name == "content.xml" else archive.read(name))
    return saved.getvalue()


def xlsx_sheet(archive: zipfile.ZipFile, sheet: int) -> str:
    """The member that holds the sheet at a position, from 0."""
    from xml.etree.ElementTree import fromstring

    book = fromstring(archive.read(member(archive, "xl/workbook.xml")))
    entry = book.findall(".//{*}sheet")[sheet]
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = fromstring(archive.read(member(archive, "xl/_rels/workbook.xml.rels")))
    target = [item.attrib["Target"] for item in links if item.get("Id") == link][-1]
    is_whole = path_key(target).startswith("xl/") or target[0] == "/"
    return member(archive, target if is_whole else f"xl/{target}")


def xlsx_marks(archive: zipfile.ZipFile, name: str) -> Marks:
    """The marks of the sheet in a member."""
    reader = _XlsxSheet()
    if any(map(_SPECIAL.search, _chunks(archive, name))):
        _parse(archive, name, reader)
    return reader.marks
