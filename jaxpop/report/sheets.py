"""CSV files in which a user's text stays text when a spreadsheet opens them."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

_FORMULA_STARTS = ("=", "+", "-", "@")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def write_sheet(frames: "pandas.DataFrame | Iterator[pandas.DataFrame]", path: Path) -> None:
    """Write a frame, or the parts of a long one, as CSV without the index."""
    parts = frames if isinstance(frames, Iterator) else [frames]
    is_plain = True
    with path.open("wb") as file:
        for number, frame in enumerate(parts):
            text = _csv(frame, with_header=number == 0)
            is_plain &= text.isascii()
            file.write(text.encode("utf-8", "backslashreplace"))
    # Excel reads accents only after a byte-order mark, which plain text is better without.
    if not is_plain:
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())


def _csv(frame: "pandas.DataFrame", *, with_header: bool) -> str:
    safe = frame.rename(columns=inert)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(inert))
    # With both characters in the line end, either one inside a cell gets the cell quoted.
    return safe.to_csv(index=False, header=with_header, lineterminator="\r\n")
