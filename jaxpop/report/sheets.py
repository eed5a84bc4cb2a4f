"""CSV files in which a user's text stays text when a spreadsheet opens them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

_FORMULA_STARTS = ("=", "+", "-", "@")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def write_sheet(frame: "pandas.DataFrame", path: Path) -> None:
    """Write a frame, without its index, as CSV."""
    safe = frame.rename(columns=inert)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(inert))
    # With both characters in the line end, either one inside a cell gets the cell quoted.
    text = safe.to_csv(index=False, lineterminator="\r\n")
    path.write_bytes(text.encode(sheet_encoding(text), "backslashreplace"))


def sheet_encoding(text: str) -> str:
    """Excel reads accents only after a byte-order mark, which plain text is better without."""
    return "utf-8" if text.isascii() else "utf-8-sig"
