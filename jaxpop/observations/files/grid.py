"""The cells of a file before any is taken for a header."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxpop.observations.table import Cell, clean


class Merged(NamedTuple):
    """A range of merged cells by its first and last rows and columns, from 0."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass(eq=False)
class Grid:
    """A rectangle of raw cells.

    Attributes:
        columns: One array for each column, all of one length.
        details: The format, and the encoding, delimiter or sheet.
        top: How many rows of the sheet lie above the first.
        left: How many columns of the sheet lie before the first.
        merged: The merged ranges.
        lengths: How many cells each line of a text file had, where that is known.
        names: A header known already, as a frame's is: a tuple of levels for each column.
        stacked: The further sheets that were asked for with this one.
    """

    columns: list[Any]
    details: dict[str, Any]
    top: int = 0
    left: int = 0
    merged: list[Merged] = field(default_factory=list)
    lengths: np.ndarray | None = None
    names: list[tuple[Cell, ...]] | None = None
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    source: str = ""
    checksum: str = ""
    stacked: list["Grid"] = field(default_factory=list)

    @property
    def height(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def rows(self, start: int, stop: int) -> list[list[Cell]]:
        """The cleaned cells of a few rows."""
        columns = ([clean(value) for value in column[start:stop]] for column in self.columns)
        return [list(row) for row in zip(*columns, strict=True)]
