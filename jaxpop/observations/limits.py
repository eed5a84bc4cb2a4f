"""The sizes past which a table is refused before it can exhaust memory."""

from jaxpop.support.limits import check_limit

FILE_BYTES = 500_000_000
UNPACKED_BYTES = 1_000_000_000
ROWS = 10_000_000
COLUMNS = 20_000
CELLS = 100_000_000
SHEET_CELLS = 30_000_000  # a workbook's cells take several times the memory of a text file's
GROUPS = 100_000
COUNT = 10**12


def check_shape(rows: int, columns: int, cells: int | None = None) -> None:
    """Refuse a table with too many rows, columns or `cells`."""
    check_limit(rows, ROWS, "The table has {} rows", "Split it, or sum equal rows into counts.")
    check_limit(columns, COLUMNS, "The table has {} columns", "Remove those that are not needed.")
    check_limit(
        rows * columns,
        CELLS if cells is None else cells,
        "The table spans {} cells",
        "Delete stray cells far from the data and columns that are not needed, and save as CSV.",
    )
