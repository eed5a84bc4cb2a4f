"""Text files whose cells are separated by a mark."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.files.decoding import decode
from jaxpop.observations.files.grid import Grid
from jaxpop.observations.roles import TableOptions
from jaxpop.observations.values.numbers import is_number
from jaxpop.support.errors import InputError

_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE = 300_000
_PIECE = 1_000_000
_SCORE_OF_SPACES = 0.01  # below that of any other mark that splits over a tenth of the lines
_END = "\x00"  # `decode` lets none through, so a line of it shows whether every quote was closed


def _records(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _sample(text: str, delimiter: str) -> list[list[str]]:
    head = text if len(text) <= _SAMPLE else text[: text.rfind("\n", 0, _SAMPLE) + 1]
    try:
        return list(itertools.islice(_records(head, delimiter), 500))
    except csv.Error:
        return []


def _score(text: str, delimiter: str) -> float:
    """The share of lines that a mark splits, plus half the share that it splits alike."""
    records = [record for record in _sample(text, delimiter) if any(record)]
    if delimiter == " ":
        records = [[cell for cell in record if cell] for record in records]
    split = [record for record in records if len(record) > 1]
    if not split:
        return 0.0
    # Decimal commas split the lines below a header, but not the header.
    if delimiter == "," and all(is_number(",".join(record)) for record in split):
        return 0.0
    agreeing = max(Counter(map(len, split)).values())  # lines with the commonest number of cells
    if delimiter == " ":
        numeric = sum(any(map(is_number, record)) for record in split)
        is_headed = not re.match(r"\w{21}", records[0][0])  # fixed-width codes have no header
        is_table = agreeing >= 0.9 * len(records) and numeric >= len(split) / 2 and is_headed
        return _SCORE_OF_SPACES if is_table else 0.0
    if len(split) <= len(records) / 10:
        return 0.0
    return (len(split) + agreeing / 2) / len(records)


def _mark_of_last_lines(text: str) -> str | None:
    """The only mark in the sample's last lines, if it splits them into numbers.

    A legend above a short table can have more lines than the table, and marks of its own.
    """
    lines = [line for line in text[:_SAMPLE].split("\n")[:-1] if line.strip()][-2:]
    marks = [mark for mark in "\t;,|" if any(mark in line for line in lines)]
    if len(marks) != 1:
        return None
    rows = [line.split(marks[0]) for line in lines]
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    are_numbers = all(len(row) > 2 and sum(map(is_number, row)) > len(row) / 2 for row in filled)
    return marks[0] if are_numbers and len(rows[0]) == len(rows[-1]) else None


def _detect(text: str) -> str:
    if mark := _mark_of_last_lines(text):
        return mark
    scores = {mark: _score(text, mark) for mark in _NAMES}
    best = max(scores.values())
    if best == 0:
        return "\t"
    # Commas also turn up inside numbers and names; the other marks seldom do.
    return next(mark for mark, score in scores.items() if score >= 0.8 * best)


def _split_regular(text: str, delimiter: str, lines: int) -> list[np.ndarray] | None:
    """Split a long file with pandas; None unless each line is one row, no wider than the first."""
    width = max(map(len, _sample(text, delimiter)), default=0)
    if not width or delimiter == " ":
        return None
    limits.check_shape(lines, width)
    columns = [np.empty(lines, dtype=object) for _ in range(width)]
    position = row = 0
    while position < len(text):  # in pieces, so that pandas' working memory stays small
        end = text.index("\n", min(position + _PIECE, len(text) - 1)) + 1
        piece = text[position:end]
        try:
            frame = pd.read_csv(
                io.BytesIO((delimiter.join("x" * width) + "\n" + piece).encode()),
                sep=delimiter,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except (pd.errors.ParserError, UnicodeError):
            return None
        if (size := len(frame) - 1) != piece.count("\n"):
            return None
        for column, name in zip(columns, frame, strict=True):
            column[row : row + size] = frame[name].to_numpy()[1:]
        position, row = end, row + size
    return columns


def _split_any(text: str, delimiter: str, source: str) -> tuple[list[np.ndarray], np.ndarray]:
    columns: list[list[str]] = []
    lengths: list[int] = []
    shared: dict[str, str] = {}
    unclosed = "Close the quotation mark or remove it."
    try:
        for record in _records(text + _END, delimiter):
            if record == [_END]:
                return [np.array(column, dtype=object) for column in columns], np.array(lengths)
            if len(record) > len(columns):
                limits.check_shape(text.count("\n"), len(record))
                columns += [[""] * len(lengths) for _ in range(len(record) - len(columns))]
            for cell in record:
                if "\n" in cell and _holds_rows(cell, delimiter, max(lengths[-1:], default=0)):
                    raise csv.Error
            for column, cell in itertools.zip_longest(columns, record, fillvalue=""):
                column.append(shared.setdefault(cell, cell))  # type: ignore[union-attr]
            lengths.append(len(record))
        lengths.pop()
    except csv.Error:
        pass
    raise InputError(
        f"In {source}, a cell on row {len(lengths) + 1} runs on over the following rows or is over "
        f"{csv.field_size_limit():,} characters long. {unclosed}"
    )


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell has swallowed whole rows, as happens between two ditto marks."""
    if width <= 1 or delimiter == " ":
        return False
    marks_in_a_row = width - 1
    if cell[0] == delimiter and cell.count(delimiter) >= marks_in_a_row:
        return True
    first, *later = cell.split("\n")
    has_whole_row = any(line.count(delimiter) == marks_in_a_row for line in later)
    # With two columns, one comma in a note of two lines would pass for a row.
    may_be_note = width == 2 and len(later) == 1 and first != ""
    return has_whole_row and not may_be_note


def read_delimited(data: bytes, options: TableOptions, source: str) -> Grid:
    """Decode and split a text file."""
    text, encoding, warnings = decode(data, options.encoding, source)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*(<\?xml|<!doctype|<html|<table|%PDF|\{\\rtf|\[?\s?\{\s*\")", text[:99], re.I):
        raise InputError(f"{source} is not a table of text or a workbook. Save it as CSV or xlsx.")
    if re.fullmatch(r"[\s,;|]*", text):
        return Grid([], {})
    delimiter = options.delimiter
    if stated := re.match(r'"?sep=([,;|\t])"?[,;]*\n', text, re.I):  # Excel hides this line
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    text = text if text.endswith("\n") else text + "\n"
    lines = text.count("\n")
    limits.check_shape(lines, 1)
    delimiter = delimiter or _detect(text)
    if len(text) > _SAMPLE:
        _check_width(text, delimiter)
    columns = _split_regular(text, delimiter, lines) if len(text) > _SAMPLE else None
    if columns is None:
        columns, lengths = _split_any(text, delimiter, source)
    else:
        lengths = np.array(list(map(len, _sample(text, delimiter))))
    separated = f", separated by {_NAMES.get(delimiter, repr(delimiter))}" * (len(columns) > 1)
    return Grid(
        columns,
        {"format": "text", "encoding": encoding, "delimiter": delimiter},
        lengths=lengths,
        reading=[f"{source} is {encoding} text{separated}."],
        warnings=warnings,
    )


def _check_width(text: str, delimiter: str) -> None:
    """Refuse a line of millions of cells before it is split."""
    position, step = 0, 10 * limits.COLUMNS
    while position < len(text):
        end = text.index("\n", min(position + step, len(text) - 1))
        last_line = text.rfind("\n", 0, end) + 1
        if end - last_line > step:
            limits.check_shape(1, text.count(delimiter, last_line, end) + 1)
        position = end + 1
