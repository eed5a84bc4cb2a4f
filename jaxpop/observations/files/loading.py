"""From a file or a data frame to a `Table`: the one way in for every reader."""

import hashlib
import io
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.files.delimited import read_delimited
from jaxpop.observations.files.grid import Grid
from jaxpop.observations.files.header import find_header, header_levels
from jaxpop.observations.files.stacking import stack
from jaxpop.observations.files.stray_rows import (
    fill_down,
    filter_rows,
    reject_strays,
    without_empty_rows,
)
from jaxpop.observations.files.workbooks import COMPOUND, ZIP, each_sheet, read_workbook
from jaxpop.observations.roles import TableOptions
from jaxpop.observations.table import Cell, Column, Log, Table, as_text, clean, counted
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit


def _check_size(size: int) -> None:
    check_limit(size, limits.FILE_BYTES, "The file has {} bytes or more", "Split it.")


def _read_stream(stream: Any) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        size += len(chunks[-1])
        _check_size(size)
    return b"".join(chunks)


def _read_bytes(source: Any) -> tuple[bytes, str]:
    try:
        if hasattr(source, "read"):
            name = getattr(source, "name", None)
            return _read_stream(source), Path(name).name if isinstance(name, str) else "the input"
        path = Path(os.path.expanduser(source))
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the file inside it.")
        _check_size(path.stat().st_size)
        with path.open("rb") as stream:
            return _read_stream(stream), as_text(clean(path.name))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {source}. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {source} ({error}). Check that it may be read and is not locked by a "
            "spreadsheet program."
        ) from None


def _unzipped(data: bytes, name: str) -> bytes:
    import gzip

    try:
        return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(data)))
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{name} is a damaged gzip file. Copy it again.") from None


def _only_table(data: bytes) -> bytes:
    """The text file in a zip archive that has just one, or DWD's among its notes; else `data`."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = archive.namelist()
        tables = [name for name in members if name.startswith("produkt_")] or members
        if len(tables) != 1 or not tables[0].lower().endswith((".txt", ".csv", ".tsv", ".dat")):
            return data
        with archive.open(tables[0]) as member:
            return _read_stream(member)
    except InputError:
        raise
    except Exception:  # damage of any kind, which the reader of workbooks names
        return data


def _copy_of_cells(column: pd.Series) -> Any:
    """A copy, because `with_roles` reads the cells again after the user may have edited them."""
    # `.array` would wrap these in a type that pandas 2.2 warns of in `factorize`.
    is_plain = column.dtype in (object, bool)
    if is_plain or column.dtype.kind in "fiuc":
        return column.to_numpy(copy=True)
    return column.array.copy()  # dates, durations, strings and categories keep their own types


def _frame_grid(source: Any) -> Grid:
    try:
        if hasattr(source, "to_dict") and not isinstance(source, pd.DataFrame | pd.Series):
            source = {name: list(source[name]) for name in source.columns}  # such as Polars
        frame = pd.DataFrame(source)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"Give the path of a file or a data frame ({error}).") from None
    limits.check_shape(*frame.shape)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [tuple(map(clean, n if isinstance(n, tuple) else (n,))) for n in frame.columns]
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    checksum = hashlib.sha256(ascii(header).encode())
    for column in series:
        try:
            hashes = pd.util.hash_pandas_object(column, index=False)
        except (TypeError, ValueError):
            hashes = pd.util.hash_pandas_object(column.map(ascii), index=False)
        checksum.update(hashes.to_numpy().tobytes())
    return Grid(
        list(map(_copy_of_cells, series)),
        {"format": "data frame"},
        names=header,
        source="data frame",
        checksum=checksum.hexdigest(),
    )


def _contents(source: Any) -> tuple[bytes, str, str]:
    """A file's unpacked bytes, its name and its checksum."""
    stored, name = _read_bytes(source)
    data = _unzipped(stored, name) if stored.startswith(b"\x1f\x8b") else stored
    data = _only_table(data) if data.startswith(ZIP) else data
    return data, name, hashlib.sha256(stored).hexdigest()


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(type(source), "read")


def _file_grid(
    data: bytes, name: str, checksum: str, options: TableOptions, expected: Sequence[str]
) -> Grid:
    if data.startswith((ZIP, COMPOUND)):
        grid = read_workbook(data, options.sheet, expected, name)
    else:
        grid = read_delimited(data, options, name)
    grid.source, grid.checksum = name, checksum
    return grid


def load_grid(source: Any, options: TableOptions, expected: Sequence[str] = ()) -> Grid:
    """Load a path, an open file or a data frame. A file's content, not its name, tells its kind."""
    if isinstance(source, Grid):
        return source
    if not _is_file(source):
        return _frame_grid(source)
    return _file_grid(*_contents(source), options, expected)


def load_sheets(source: Any, options: TableOptions) -> list[Grid]:
    """Like `load_grid`, but if `options` name no sheet of a workbook, each that can be loaded."""
    if not _is_file(source) or options.sheet:
        return [load_grid(source, options)]
    data, name, checksum = _contents(source)
    if not data.startswith((ZIP, COMPOUND)):
        return [_file_grid(data, name, checksum, options, ())]
    sheets = list(each_sheet(data, name).values())
    grids = [replace(each, checksum=checksum) for each in sheets if isinstance(each, Grid)]
    refusals = [each for each in sheets if isinstance(each, InputError)]
    if not any(grid.columns for grid in grids):
        empty = InputError(f"{name} is empty. It needs a header row and rows of data.")
        raise next(iter(refusals), empty)
    return [grid for grid in grids if grid.columns]


def _header_width(grid: Grid, header: range) -> int:
    if grid.lengths is None or header.stop > len(grid.lengths):
        return len(grid.columns)
    return int(grid.lengths[header.start : header.stop].max())


def _has_row_names(grid: Grid, header: range) -> bool:
    """Whether each row starts with a name that has no header, as R's write.table leaves it."""
    if grid.lengths is None or _header_width(grid, header) != len(grid.columns) - 1:
        return False
    first = grid.columns[0][header.stop :]
    ends_filled = any(map(clean, grid.columns[-1][header.stop :][:500]))
    if not ends_filled or not (grid.lengths[header.stop :] == len(grid.columns)).all():
        return False
    return list(first[:500]) == [str(row + 1) for row in range(len(first[:500]))]


def _columns(grid: Grid, levels: Sequence[tuple[Cell, ...]], first_row: int) -> list[Column]:
    columns = []
    for position, (cells, raw) in enumerate(zip(levels, grid.columns, strict=True), grid.left + 1):
        name = " ".join(dict.fromkeys(as_text(cell) for cell in cells if cell != ""))
        columns.append(Column(name or f"#{position}", raw[first_row:], position, cells))
    for span in grid.merged:
        if span.left == span.right and span.top >= first_row:
            column = columns[span.left]
            if column.copied is None:
                column.copied = np.zeros(len(column.raw), bool)
            column.copied[span.top + 1 - first_row : span.bottom + 1 - first_row] = True
    return columns


def make_table(grid: Grid, options: TableOptions, expected: Sequence[str] = ()) -> Table:
    """Find the header, apply `keep` and `drop`, and reject totals and repeated headers."""
    if grid.stacked:
        sheets = [replace(each, stacked=[]) for each in (grid, *grid.stacked)]
        stacked = stack([_headed_table(each, options, expected)[0] for each in sheets])
        table = filter_rows(stacked)
        sheet_names = table.sheet_names()
        for name in dict.fromkeys(sheet_names):
            part = table.select(sheet_names == name)
            reject_strays(part, len(part.columns))
            table.bad[sheet_names == name] = part.bad
        return table
    table, width = _headed_table(grid, options, expected)
    table = filter_rows(table)
    reject_strays(table, width)
    return table


def _headed_table(grid: Grid, options: TableOptions, expected: Sequence[str]) -> tuple[Table, int]:
    """The rows below the header, and how many columns the header has."""
    if not grid.columns:
        raise InputError(f"{grid.source} is empty. It needs a header row and rows of data.")
    log, details = Log(list(grid.reading), list(grid.warnings)), dict(grid.details)
    width = len(grid.columns)
    if grid.names is not None:
        header, levels = range(0), grid.names
    else:
        header = find_header(grid, options, expected)
        levels = header_levels(grid, header)
        if _has_row_names(grid, header):
            levels = [levels[-1], *levels[:-1]]
        else:
            width = _header_width(grid, header)
        details |= {"header_row": grid.top + header.start + 1, "header_rows": len(header)}
    index = np.arange(grid.height - header.stop)
    table = Table(
        columns=_columns(grid, levels, header.stop),
        index=index,
        rows=index + (grid.top + header.stop + 1),
        bad=np.zeros(len(index), bool),
        options=options,
        log=log,
        source=grid.source,
        checksum=grid.checksum,
        details=details,
        titles=tuple(" ".join(map(as_text, row)).strip() for row in grid.rows(0, header.start)),
    )
    table = without_empty_rows(table)
    if not len(table):
        raise InputError(f"{grid.source} has no rows of data. {table.headings()}")
    if header:
        first, last = grid.top + header.start + 1, grid.top + header.stop
        place = f"row {first}" if first == last else f"rows {first} to {last}"
        log.note(f"The header is on {place}, above {counted(len(table), 'row')} of data.")
    elif details["format"] == "data frame":
        log.note(f"The data frame has {counted(len(table), 'row')}; messages count them from 1.")
    return fill_down(table), width


def read_table(source: Any, options: TableOptions, expected: Sequence[str] = ()) -> Table:
    """Read a path, an open file or a data frame.

    Args:
        source: What to read.
        options: How to read it.
        expected: Names that the header is likely to hold; they help to find it, and the sheet.
    """
    return make_table(load_grid(source, options, expected), options, expected)
