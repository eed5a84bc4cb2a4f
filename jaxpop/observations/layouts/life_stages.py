"""What the readers of milestones and of stage counts share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.cells import plain_labels
from jaxpop.observations.stage_roles import MOST_PHASES, StageRoles, split
from jaxpop.observations.table import Cell, Column, Table, as_text, counted, fold, listing, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.labels import Labels, combine, read_label_columns, read_labels
from jaxpop.observations.values.moves import read_moves, whose_rows
from jaxpop.observations.values.numbers import readings
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

_PLAIN_TIMES = ("day", "time", "age", "date")


@dataclass(frozen=True, eq=False)
class StageSheet:
    """A sheet of several life stages.

    Attributes:
        phases: The names of the phases, in order.
        labels: Each group's value in the `by` and `conditions` columns, sorted.
        by: Which of those columns are `by`'s.
        vials: The label of each cohort, with its value in the `cohort` columns too, and any move.
        start_column: The label that holds start dates, if `start_dates` was set.
        roles: The roles given, as plain JSON values.
        reading: Sentences that say how the file was read.
        warnings: Sentences on rows left out and other doubts.
        source: The file's name without its folder, or "data frame".
        checksum: SHA-256 of the input.
    """

    phases: tuple[str, ...]
    labels: tuple[dict[str, Any], ...]
    by: tuple[str, ...]
    vials: tuple[dict[str, Any], ...]
    start_column: str | None
    roles: Mapping[str, Any]
    reading: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str
    checksum: str


def record(table: Table, roles: StageRoles) -> dict[str, Any]:
    """The fields of a `StageSheet` that tell where it came from."""
    return {
        "roles": roles.to_dict(),
        "reading": tuple(table.log.reading),
        "warnings": tuple(table.log.warnings),
        "source": table.source,
        "checksum": table.checksum,
    }


def check_phase_names(names: Sequence[str]) -> None:
    """Refuse names that could not tell the phases apart."""
    check_limit(len(names), MOST_PHASES, "There are {} phases", "Join neighbouring ones.")
    if "" in names or len(set(names)) < len(names):
        raise InputError(
            f"The life stages are named {listing(list(map(quote, names)))}. Give each a name of "
            "its own."
        )


class Grouping(NamedTuple):
    """The labels of a sheet's rows.

    Attributes:
        by: The names of the `by` columns.
        groups: The labels in those and in the `conditions` columns, and any start dates.
        vials: The labels in all those and in the `cohort` columns, and any moves.
    """

    by: tuple[str, ...]
    groups: dict[str, Labels]
    vials: dict[str, Labels]
    start_column: str | None = None

    @classmethod
    def read(cls, table: Table, roles: StageRoles) -> "Grouping":
        """Read the columns that the roles name."""

        def labels(role: str) -> dict[str, Labels]:
            columns = [table.column(name, role) for name in getattr(roles, role)]
            return read_label_columns(table, columns)

        by = labels("by")
        groups = by | labels("conditions")
        vials, start_column = groups | labels("cohort"), None
        if not (roles.start_dates or roles.moved_at or roles.moved_to is not None):
            return cls(tuple(by), groups, vials)
        cohort = combine(vials, ~table.bad)[0]
        has_checks = roles.start == "first" and not (roles.milestone or roles.duration)
        checks = time_column(table, roles) if has_checks else None
        clock = Clock(table, roles, whose_rows(table, roles, cohort), checks)
        if roles.start_dates:
            start_column, starts = clock.start_labels()
            groups[start_column] = vials[start_column] = starts
        return cls(tuple(by), groups, vials | read_moves(table, roles, clock, cohort), start_column)

    def numbered(self, table: Table, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict]:
        """Each used row's group and cohort, and the fields of a `StageSheet` that name them."""
        group, groups = combine(self.groups, used)
        cohort, vials = combine(self.vials, used)
        check_limit(len(groups), limits.GROUPS, "--by makes {} groups", "Group by treatments.")
        if self.groups:
            columns = ", ".join(map(quote, self.groups))
            table.log.note(f"{counted(len(groups), 'group')} by {columns}.")
        named = {"labels": tuple(plain_labels(groups)), "vials": tuple(plain_labels(vials))}
        return group, cohort, named | {"by": self.by, "start_column": self.start_column}


class Insects(NamedTuple):
    """Which insect each row is about, in a sheet that has several rows for each."""

    number: np.ndarray
    column: Column

    @classmethod
    def read(cls, table: Table, name: str, grouping: Grouping) -> "Insects":
        """Rows with the same labels and the same value in the column `name` are one insect."""
        column = table.column(name, "individual")
        labels = grouping.vials | {"\0": read_labels(table, column)}
        if sheet := table.details.get("sheet_column"):  # names start anew on each sheet
            labels[sheet] = read_labels(table, table.column(sheet, "cohort"))
        if column.origins is None:
            table.log.note(f"Rows with the same {quote(column.name)} and cohort are one insect.")
        codes = pd.DataFrame(np.column_stack([own.codes for own in labels.values()]))
        return cls(codes.groupby(list(codes)).ngroup().to_numpy(), column)

    def first_rows(self) -> np.ndarray:
        """Whether each row is its insect's first."""
        return ~pd.Series(self.number).duplicated().to_numpy()

    def rank_of_rows(self) -> np.ndarray:
        """How many rows of the same insect lie above each."""
        return pd.Series(self.number).groupby(self.number).cumcount().to_numpy()

    def of_row(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For each row, the value on its insect's `chosen` row, or 0 if it has none."""
        own = np.zeros(len(self.number), values.dtype)
        own[self.number[chosen]] = values[chosen]
        return own[self.number]

    def spread(
        self, stage: np.ndarray, values: np.ndarray, stages: int, used: np.ndarray
    ) -> np.ndarray:
        """[row, stage]: each insect's values side by side on its first row, and NaN elsewhere."""
        side_by_side = np.full((len(self.number), stages), np.nan)
        first = self.of_row(np.arange(len(self.number)), self.first_rows())
        side_by_side[first[used], stage[used]] = values[used]
        return side_by_side

    def reject_with_their_rows(self, table: Table) -> None:
        """When bad rows are skipped, skip the rest of their insects too."""
        if table.options.skip_bad_rows:
            is_spoilt = np.isin(self.number, self.number[table.bad])
            table.reject(is_spoilt, self.column, "names an insect that has a bad row", "")


def time_column(table: Table, roles: StageRoles) -> Column:
    """The column given as `time`, or else the one with a plain name."""
    name = roles.time or next(filter(table.matches, _PLAIN_TIMES), None)
    if name is None:
        raise InputError(
            f"Name the column of ages, dates or degree-days with --time. {table.headings()}"
        )
    column = table.column(name, "time")
    if column.origins is None:
        table.log.note(f"The time of each sample is in {quote(column.name)}.")
    return column


def check_stage_names(names: Sequence[str]) -> None:
    """Refuse stages that do not make a phase and the stage that follows it."""
    if len(names) < 2:
        raise InputError(
            "A table of stages needs two or more: each phase, and the stage that follows the last."
        )
    check_phase_names(names[:-1])
    check_phase_names(names[1:])


def stage_key(value: Cell) -> str | float:
    """What makes 2, 2.0 and "2" one stage, and "Pupa" and "pupa" another."""
    number = readings(value)[0]
    return fold(value) if np.isnan(number) else number


def stages_of_rows(
    table: Table,
    roles: StageRoles,
    column: Column,
    ages: np.ndarray,
    wanted: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> tuple[list[str], np.ndarray]:
    """The stages' names in order, and the index of each `wanted` row's stage, or else -1.

    If the order is not given and the stages are words, that of their mean `ages` is suggested.
    """
    wanted = np.ones(len(table), bool) if wanted is None else wanted
    part = table.select(wanted)
    if not len(part):
        raise InputError(f"Column {quote(column.name)} of {table.source} names no stage.")
    codes, labels = read_labels(part, column)
    table.bad[wanted] = part.bad
    values = [value if isinstance(value, str) else float(value) for value in labels]
    if roles.stage_order:
        known = set(map(stage_key, values))
        parts = (
            [item] if stage_key(item) in known else split([item]) for item in roles.stage_order
        )
        names = [name for own in parts for name in own]
    elif labels.dtype == object:
        weights = np.ones(len(table)) if weights is None else weights
        guess = ",".join(_by_mean_age(values, codes, ages[wanted], weights[wanted], part.bad))
        raise InputError(
            f"The stages in column {quote(column.name)} are words, so give them in order with "
            f"--stage-order. By mean age the order is {guess!r}."
        )
    else:
        names = list(map(as_text, values))
    places = {stage_key(name): place for place, name in enumerate(names)}
    if len(places) < len(names):
        raise InputError("--stage-order names a stage twice. Give each once, youngest first.")
    stage = np.full(len(table), -1)
    stage[wanted] = np.array([*(places.get(stage_key(value), -1) for value in values), -1])[codes]
    otherwise = "leave out such rows (the dead, say) with --drop"
    if not roles.duration and (roles.individual or not roles.stage_column):
        otherwise = "give --fate-words WORD=died or WORD=censored"
    table.reject(
        wanted & (stage < 0),
        column,
        "is not one of the stages",
        f"Add it to --stage-order, or {otherwise}.",
    )
    return (names if roles.stage_order else [f"{column.name} {name}" for name in names]), stage


def _by_mean_age(
    values: Sequence[Cell], codes: np.ndarray, ages: np.ndarray, count: np.ndarray, bad: np.ndarray
) -> list[str]:
    used = ~bad & ~np.isnan(ages * count)
    total, weight = (np.bincount(codes[used], w[used], len(values)) for w in (ages * count, count))
    order = np.argsort(total / np.maximum(weight, 1))[: MOST_PHASES + 1]
    return [as_text(values[place]) for place in order]
