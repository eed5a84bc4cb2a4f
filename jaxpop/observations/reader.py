"""Reading a lab sheet into `Observations`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.cells import Deaths, Observations, Outcome
from jaxpop.observations.files.grid import Grid
from jaxpop.observations.files.loading import load_grid, make_table
from jaxpop.observations.layouts.counts import counted_cells, with_remainders
from jaxpop.observations.layouts.individuals import individual_cells
from jaxpop.observations.layouts.plain_names import expected_names, infer_roles
from jaxpop.observations.layouts.wide import gather
from jaxpop.observations.roles import Roles, flag, naming_keywords
from jaxpop.observations.table import Table, counted, issue_warnings, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.classes import UNKNOWN_CLASS, read_classes
from jaxpop.observations.values.labels import combine, read_label_columns
from jaxpop.observations.values.moves import read_moves
from jaxpop.observations.warnings import outcomes
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

_KEYS = ["cohort", "outcome", "lo", "hi"]
_DETAILS = ["until", "class"]  # further keys, which are kept only where they vary
_PIECE = 40_000


def read_observations(source: Any, /, **roles: Any) -> Observations:
    """Read a lab sheet: a row for each insect, or counts at each check.

    Args:
        source: A CSV, TSV, xlsx, xls or ods file (a path or an open file), or a data frame.
        **roles: The options of `jaxpop fit` that describe the sheet, as keywords. What columns
            mean: `time`, `fate`, `emerged`, `died`, `start`, `interval`, `checks`, `until`,
            `count`, `cohort`, `initial`, `cumulative`, `individual`, `class_`, `by`, `wide`,
            `blank_is_zero`, `fate_words`, `moved_at`, `moved_to`, `conditions`, `start_dates`.
            Which rows: `keep`, `drop`, `skip_bad_rows`. How the file is written: `sheet`,
            `encoding`, `delimiter`, `header_row`, `header_rows`, `decimal`, `date_order`, `year`,
            `missing`, `fill_down`, `label_case`. Columns named `day` or `time`, `fate` and
            `count` need no keyword.

    Returns:
        The observations. Printing them shows how the file was read.

    Raises:
        InputError: If the sheet is unreadable, contradictory or ambiguous.

    Warns:
        JaxpopWarning: For each sentence in the result's `warnings`.
    """
    with naming_keywords():
        given = Roles.from_keywords(roles)
        observations = observe(load_grid(source, given, expected_names(given)), given)
    issue_warnings(observations.warnings)
    return observations


@dataclass(frozen=True, eq=False)
class _Rereader:
    grid: Grid
    given: Roles
    warned: tuple[str, ...]

    def __call__(self, changes: Mapping[str, Any]) -> Observations:
        with naming_keywords():
            roles = Roles.from_keywords({**self.given.to_dict(), **changes})
            for name in ("sheet", "encoding", "delimiter"):
                if getattr(roles, name) != getattr(self.given, name):
                    raise InputError(f"To change {flag(name)}, read {self.grid.source} again.")
            observations = observe(self.grid, roles)
        issue_warnings(text for text in observations.warnings if text not in self.warned)
        return observations


def observe(grid: Grid, given: Roles) -> Observations:
    """Read loaded cells under the roles `given` and those that plain names imply."""
    table = make_table(grid, given, expected_names(given))
    observations = derive(table, infer_roles(table, given))
    return replace(observations, _reread=_Rereader(grid, given, observations.warnings))


def derive(table: Table, stated: Roles) -> Observations:
    """Read a table whose roles are complete."""
    table, roles = gather(table, stated) if stated.wide else (table, stated)
    if roles.checks and roles.count:
        raise InputError(
            "--checks is for a row for each insect. With counts, give each check a row or column."
        )
    if roles.checks and roles.interval is not None:
        raise InputError("Give --interval for even checks or --checks for uneven ones, not both.")
    named = [(n, role) for role in ("by", "conditions", "cohort") for n in getattr(roles, role)]
    columns = [table.column(name, role) for name, role in named]
    labels = read_label_columns(table, columns)
    # The labels keep the order of `columns`, but hold a column that has two roles only once.
    by_columns = set(columns[: len(roles.by)])
    factor_columns = set(columns[: len(roles.by) + len(roles.conditions)])
    by, factors = tuple(labels)[: len(by_columns)], list(labels)[: len(factor_columns)]
    cohort, cohorts = combine(labels, ~table.bad)
    _check_groups(cohorts, by)
    clock, start_column = Clock(table, roles, cohort), None
    if roles.start_dates:
        start_column, starts = clock.start_labels()
        labels[start_column] = starts
    moves = read_moves(table, roles, clock, cohort)
    if roles.start_dates or moves:
        labels |= moves
        cohort, cohorts = combine(labels, ~table.bad)
    if roles.count:
        cells, recorded = counted_cells(table, roles, clock, cohort)
    else:
        # A bad row's cohort is -1, which picks the -1 that is appended.
        group = np.append(_group_numbers(cohorts, factors), -1)[cohort]
        cells, recorded = individual_cells(table, roles, clock, cohort, group)
    if roles.initial is not None:
        cells = with_remainders(table, roles, clock, cohort, cells, recorded)
    deaths = _deaths(cells, recorded, roles)
    ends = np.fmin(clock.until[cells.index], np.inf)  # NaN, for no end, becomes inf
    if len(ends) and ends.min() < ends.max():
        cells = cells.assign(until=ends)
    known_class, classes = read_classes(table, roles.class_)
    if classes:
        # Those that no row accounts for merely borrow the number of their cohort's last row.
        is_remainder = (cells["outcome"] > Outcome.DIED) & (roles.initial is not None)
        cells["class"] = np.where(is_remainder, UNKNOWN_CLASS, known_class[cells.index])
    cells, cohorts = _summed(table, cells, cohorts, by)
    details = cells if any(key in cells for key in _DETAILS) else None
    if details is not None:
        cells = _merged(details[[*_KEYS, "count"]])
    _describe(table, cells, cohorts, by, deaths)
    _warn_of_outcomes(table, roles, cells, cohorts[factors], deaths)
    until = clock.until[~table.bad]
    from_checks = roles.count or roles.individual or roles.checks
    return Observations(
        cells=cells,
        cohorts=cohorts,
        by=by,
        deaths=deaths,
        counted=bool(roles.count),
        interval=1.0 if roles.interval is None and not from_checks else roles.interval,
        until=None if np.isnan(until).all() else float(np.nanmax(until)),
        roles=stated.to_dict(),
        reading=tuple(table.log.reading),
        warnings=tuple(table.log.warnings),
        source=table.source,
        checksum=table.checksum,
        start_column=start_column,
        left_out=table.log.bad_rows().drop(columns="remedy"),
        classes=classes,
        _details=details,
    )


def _group_numbers(cohorts: pd.DataFrame, factors: list[str]) -> np.ndarray:
    return cohorts.groupby(factors).ngroup().to_numpy() if factors else np.zeros(len(cohorts), int)


def _warn_of_outcomes(
    table: Table, roles: Roles, cells: pd.DataFrame, factors: pd.DataFrame, deaths: Deaths
) -> None:
    outcomes.warn_of_labels_by_fate(table.log, cells, factors)
    if roles.interval:
        outcomes.warn_of_long_interval(table.log, cells, roles.interval)
    group = _group_numbers(factors, list(factors))
    if deaths == "unlisted":
        if roles.until is None:
            remedy = "give --until {age:g}, or whenever observation ended"
            outcomes.warn_of_early_end(table.log, cells, group, remedy)
    elif roles.count and roles.initial is None and (cells["outcome"] <= Outcome.DIED).all():
        remedy = "give --initial, each cohort's starting number"
        outcomes.warn_of_early_end(table.log, cells, group, remedy)


def _check_groups(cohorts: pd.DataFrame, by: tuple[str, ...]) -> None:
    if by and len(cohorts) > limits.GROUPS:
        check_limit(
            len(cohorts.drop_duplicates(list(by))),
            limits.GROUPS,
            "--by makes {} groups",
            "Group by treatments, not by a column that identifies individuals.",
        )


def _deaths(cells: pd.DataFrame, recorded: bool, roles: Roles) -> Deaths:
    if recorded:
        dated = (cells["outcome"] == Outcome.DIED) & cells["timed"] & (cells["count"] > 0)
        return "dated" if dated.any() else "undated"
    complete = roles.initial is not None or (cells["outcome"] == Outcome.NOT_EMERGED).any()
    return "unseen" if complete else "unlisted"


def _merged(cells: pd.DataFrame) -> pd.DataFrame:
    keys = [key for key in (*_KEYS, *_DETAILS) if key in cells]
    return cells.groupby(keys, as_index=False)[["count"]].sum()


def _summed(
    table: Table, cells: pd.DataFrame, cohorts: pd.DataFrame, by: tuple[str, ...]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sum equal cells, and number anew the cohorts that have any insect."""
    # An empty check is kept as a cell of emergence, so that its time is known.
    empty = (cells["count"] == 0).to_numpy()
    if empty.any():
        is_check = (cells["lo"] < cells["hi"]) & np.isfinite(cells["hi"])
        cells = cells.assign(outcome=np.where(empty, Outcome.EMERGED, cells["outcome"]))
        cells = cells[~empty | is_check.to_numpy()]
    if len(cells) > _PIECE:  # pandas sizes its hash tables by the rows, not by the groups
        starts = range(0, len(cells), _PIECE)
        cells = pd.concat([_merged(cells.iloc[start : start + _PIECE]) for start in starts])
    cells = _merged(cells)
    sizes = np.bincount(cells["cohort"], cells["count"], minlength=len(cohorts))
    if not sizes.any():
        raise InputError(
            f"{table.source} counts no insect. Check the columns, or give --initial, each "
            "cohort's starting number."
        )
    check_limit(int(sizes.sum()), 1000 * limits.COUNT, "The table counts {} insects", "Check it.")
    present = sizes > 0
    if by and not present.all():
        groups = pd.Series(sizes).groupby([cohorts[name] for name in by]).sum()
        if (absent := groups.index[groups == 0]).size:
            table.log.warn(
                f"No insect is left in {counted(absent.size, 'group')}, such as "
                f"{quote(str(absent.tolist()[0]))}. Give --until or --initial if nobody "
                "emerged there."
            )
    cells = cells[present[cells["cohort"]]]
    cells = cells.assign(cohort=(np.cumsum(present) - 1)[cells["cohort"]])
    types = {"cohort": np.int64, "outcome": np.int64, "lo": float, "hi": float, "count": np.int64}
    return cells.astype(types).reset_index(drop=True), cohorts[present].reset_index(drop=True)


def _describe(
    table: Table, cells: pd.DataFrame, cohorts: pd.DataFrame, by: tuple[str, ...], deaths: Deaths
) -> None:
    totals = np.bincount(cells["outcome"], cells["count"], minlength=len(Outcome)).astype(np.int64)
    words = ("emerged", "died", "still developing when last seen", "dead or still developing")
    parts = ", ".join(f"{n:,} {word}" for n, word in zip(totals, words, strict=True) if n)
    groups = ""
    if by:
        number = len(cohorts.drop_duplicates(list(by)))
        groups = f" in {counted(number, 'group')} by {', '.join(map(quote, by))}"
    table.log.note(f"{counted(totals.sum(), 'insect')}{groups}: {parts}.")
    if deaths == "unlisted":
        table.log.note("Only those that emerged are listed, so the file says nothing of mortality.")
