"""The one table that every lab sheet is read into."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

import pandas as pd


class Outcome(IntEnum):
    """What a cell says of its insects."""

    EMERGED = 0  # in (lo, hi]; at exactly that age if lo == hi
    DIED = 1  # likewise; an undated death is (0, until], or (0, inf) without an end
    DEVELOPING = 2  # alive and not emerged at lo; hi is inf
    NOT_EMERGED = 3  # dead or developing at lo; hi is inf


Deaths = Literal["dated", "undated", "unseen", "unlisted"]


@dataclass(frozen=True, eq=False)
class Observations:
    """What happened, in which interval, to how many, under which conditions.

    Attributes:
        cells: Columns `cohort` (a row of `cohorts`), `outcome` (an `Outcome` code), `lo`, `hi`
            and `count`. Equal cells are summed. A check of a counted cohort at which nobody
            emerged stays as a cell of count 0, so the inspection times are known.
        cohorts: One row for each distinct set of values in the `by`, `conditions` and `cohort`
            columns, under the file's own column names, sorted, indexed from 0. Numbers are
            numbers. Without any such column it has one row and no columns.
        by: The columns of `cohorts` whose values define a group.
        deaths: What the file tells of deaths: `dated` (some have an age), `undated` (known to
            have died, never when), `unseen` (the dead and the developing are not told apart) or
            `unlisted` (only those that emerged are listed).
        counted: Whether rows were checks of a cohort and not individuals.
        interval: Time between checks of individuals (0 for exact ages); None for counts whose
            intervals run from check to check.
        until: The end of observation, if one was given.
        roles: Every role in force, given or inferred, as plain JSON values.
        reading: Sentences that say how the file was read.
        warnings: Sentences on rows left out and other doubts.
        source: The file's name without its folder, or "data frame".
        checksum: SHA-256 of the input.
    """

    cells: pd.DataFrame
    cohorts: pd.DataFrame
    by: tuple[str, ...]
    deaths: Deaths
    counted: bool
    interval: float | None
    until: float | None
    roles: Mapping[str, Any]
    reading: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str
    checksum: str
