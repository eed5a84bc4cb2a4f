"""Tables of how many insects were found in each life stage, wide or long."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.layouts.counts import initial_numbers
from jaxpop.observations.layouts.life_stages import (
    Grouping,
    StageSheet,
    check_stage_names,
    record,
    stages_of_rows,
    time_column,
)
from jaxpop.observations.layouts.plain_names import free_columns
from jaxpop.observations.stage_roles import MOVE_KEYWORDS, StageRoles, split
from jaxpop.observations.table import Column, Table, counted, listing, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.labels import combine
from jaxpop.observations.values.numbers import read_counts
from jaxpop.observations.warnings.summaries import check_subtotals, refuse_means
from jaxpop.support.errors import InputError

_FEWEST_FALLING = 5  # samples whose totals never rise, before they are taken for one cohort's


class Samples(NamedTuple):
    """One group's samples, in order of cohort and then of age.

    Attributes:
        ages: The age of each sample.
        counts: [sample, stage]. The last stage is the one that follows the last phase.
        cohort: Each sample's index among the sheet's `vials`; 0 for field samples.
        initial: The starting number of that cohort; 0 for field samples.
    """

    ages: np.ndarray
    counts: np.ndarray
    cohort: np.ndarray
    initial: np.ndarray


@dataclass(frozen=True, eq=False)
class StageCounts(StageSheet):
    """How many were in each stage at each age.

    Attributes:
        samples: Those of each group.
        last_stage: The name of the stage that follows the last phase, such as `adult`.
        is_cohort: Whether the same insects were counted again and again.
    """

    samples: tuple[Samples, ...]
    last_stage: str
    is_cohort: bool


class _StageRows(NamedTuple):
    """The stages' names, and each row's counts in them (NaN for no sample)."""

    names: list[str]
    counts: np.ndarray
    is_one_each: bool = False


def read_stage_counts(table: Table, roles: StageRoles) -> StageCounts:
    """Read a table whose `roles` have `stage_counts` or a `stage_column`."""
    shared = ("time", "cohort", "initial", "blank_is_zero", *MOVE_KEYWORDS)
    if roles.stage_counts:
        roles.require_only("stage_counts", *shared)
    else:
        roles.require_only("stage_column", "count", "stage_order", *shared)
    is_cohort = roles.initial is not None
    if roles.cohort and not is_cohort:
        raise InputError(
            "Repeated counts of a --cohort need --initial, its starting number. If each row is a "
            "fresh sample of insects, leave out --cohort."
        )
    if roles.moved_at and not is_cohort:
        raise InputError(
            "--moved-at follows the same insects, so it needs --initial. For fresh samples, give "
            "each chamber's temperatures as --weather, with --site."
        )
    time = time_column(table, roles)
    grouping = Grouping.read(table, roles)
    cohort = combine(grouping.vials, ~table.bad)[0]
    ages = Clock(table, roles, cohort, time).ages(time)
    found = _wide(table, roles) if roles.stage_counts else _long(table, roles, ages)
    initial = _initial(table, roles, cohort, ages, found) if is_cohort else np.zeros(len(table))

    is_sample = ~np.isnan(found.counts).any(axis=1)
    table.reject(is_sample & np.isnan(ages), time, "leaves counts without a time", "Fill it in.")
    table.reject(
        (ages == 0) & (found.counts[:, 1:] > 0).any(axis=1),
        time,
        f"is age 0, when all must still be in {quote(found.names[0])}",
        "Give an earlier --start: the time at which the first stage begins.",
    )
    if not found.is_one_each:
        check_subtotals(table, free_columns(table, roles), cohort, ages, found.counts.sum(axis=1))
    checks = pd.DataFrame({"cohort": cohort, "age": ages})
    if roles.stage_column and roles.skip_bad_rows and (is_cohort or not found.is_one_each):
        # Without one of its stages a sample would show wrong shares, or deaths.
        is_spoilt = checks.assign(bad=table.bad).groupby(list(checks))["bad"].transform("sum") > 0
        table.reject(is_spoilt.to_numpy(), time, "is the time of a sample with a bad row", "")
    if is_cohort and not found.is_one_each:
        _reject_repeats(table, roles, time, found, checks)
    if is_cohort:
        _check_course(table, time, found, cohort, ages, initial)
    table.report_bad_rows()
    used = ~table.bad & is_sample
    if not (found.counts[used].any() or (is_cohort and used.any())):
        raise InputError(f"{table.source} counts no insect. Check the columns of the stages.")

    table.log.note(f"The stages, in order, are {listing(list(map(quote, found.names)), 30)}.")
    group, cohort, named = grouping.numbered(table, used)
    keys = [key[used] for key in (group, cohort * is_cohort, ages, initial)]
    summed = pd.DataFrame(found.counts[used]).groupby(keys).sum()
    samples = tuple(_samples(own) for _, own in summed.groupby(level=0))
    _describe(table, samples, found.names, is_cohort)
    return StageCounts(
        phases=tuple(found.names[:-1]),
        **named,
        samples=samples,
        last_stage=found.names[-1],
        is_cohort=is_cohort,
        **record(table, roles),
    )


def _initial(
    table: Table, roles: StageRoles, cohort: np.ndarray, ages: np.ndarray, found: _StageRows
) -> np.ndarray:
    """The starting number of each row's cohort."""
    if roles.initial != "first" or table.matches("first"):
        return initial_numbers(table, roles, cohort)
    table.log.note("Each cohort started with as many as its first count found.")
    totals = pd.Series(found.counts.sum(axis=1))
    first = pd.Series(ages).where(totals.notna()).groupby(cohort).transform("min")
    return totals.where(first == ages).groupby(cohort).transform("sum").to_numpy()


def _samples(summed: pd.DataFrame) -> Samples:
    _, cohort, ages, initial = (summed.index.get_level_values(k).to_numpy() for k in range(4))
    return Samples(ages, summed.to_numpy(np.int64), cohort, initial.astype(np.int64))


def _counts(table: Table, roles: StageRoles, columns: Sequence[Column]) -> np.ndarray:
    counts = np.column_stack([read_counts(table, column) for column in columns])
    is_blank = np.isnan(counts)
    is_partial = ~is_blank.all(axis=1, keepdims=True) | bool(roles.stage_column)
    if roles.blank_is_zero:
        return np.where(is_blank & is_partial, 0.0, counts)
    for column, rows in zip(columns, (is_blank & is_partial).T, strict=True):
        table.reject(rows, column, "is no count", "Write 0, or give --blank-is-zero.")
    return counts


def _wide(table: Table, roles: StageRoles) -> _StageRows:
    given = [
        name
        for item in roles.stage_counts
        for name in ([item] if table.matches(item) else split([item]))
    ]
    columns = [table.column(name, "stage_counts") for name in given]
    names = [column.name for column in columns]
    check_stage_names(names)
    if len(set(columns)) < len(columns):
        raise InputError("--stage-counts names a column twice. Give each once, youngest first.")
    return _StageRows(names, _counts(table, roles, columns))


def _long(table: Table, roles: StageRoles, ages: np.ndarray) -> _StageRows:
    assert roles.stage_column is not None
    column = table.column(roles.stage_column, "stage_column")
    refuse_means(table, time_column(table, roles))
    given = roles.count or (("count",) if table.matches("count") else ())
    counters = [table.column(name, "count") for name in given]
    count = _counts(table, roles, counters).sum(axis=1) if counters else np.ones(len(table))
    table.log.note(
        f"Counts are in {listing([quote(each.name) for each in counters])}."
        if counters
        else "Each row is one insect; give --count if it stands for several."
    )
    names, stage = stages_of_rows(table, roles, column, ages, weights=count)
    check_stage_names(names)
    counts = np.where(stage[:, None] == np.arange(len(names)), count[:, None], 0.0)
    return _StageRows(names, counts, is_one_each=not counters)


def _reject_repeats(
    table: Table, roles: StageRoles, time: Column, found: _StageRows, checks: pd.DataFrame
) -> None:
    """Reject a second count of the same insects at one age."""
    is_counted = ~table.bad & ~np.isnan(found.counts).any(axis=1)
    if roles.stage_column:
        checks = checks.assign(stage=found.counts.argmax(axis=1))
        is_counted &= found.counts.any(axis=1)
    is_repeat = np.zeros(len(table), bool)
    is_repeat[is_counted] = checks[is_counted].duplicated()
    table.reject(
        is_repeat,
        time,
        "repeats a count of its cohort",
        "If the rows are different vials, name their column with --cohort.",
    )


def _check_course(
    table: Table,
    time: Column,
    found: _StageRows,
    cohort: np.ndarray,
    ages: np.ndarray,
    initial: np.ndarray,
) -> None:
    """Reject the counts that one closed cohort could not have given after its last sound count."""
    rows = np.flatnonzero(~table.bad & ~np.isnan(found.counts).any(axis=1))
    problems = np.zeros((3, len(table)), bool)
    previous: dict[int, np.ndarray] = {}
    for (vial, age), own in pd.Series(rows).groupby([cohort[rows], ages[rows]]):
        counts, start = found.counts[own].sum(axis=0), initial[own.iloc[0]]
        before = previous.get(vial, start * (np.arange(len(counts)) == 0))
        # Nobody grows younger, so the number at or below each stage can only fall.
        faults = (
            counts.sum() > before.sum() or (age == 0 and counts.sum() != start),
            counts[-1] < before[-1],
            (counts.cumsum() > before.cumsum()).any(),
        )
        problems[:, own] = np.array(faults)[:, None]
        previous[vial] = before if any(faults) else counts
    said = (
        (
            "has a total that its cohort's start or previous count rules out",
            "Correct it or --initial. If each row is a fresh sample, leave out --initial.",
        ),
        (
            f"has fewer in {quote(found.names[-1])} than its cohort's previous count",
            "Count there all that have ever reached it, even those since dead or removed.",
        ),
        ("has insects in younger stages than at its cohort's previous count", "Correct one."),
    )
    for mask, (problem, remedy) in zip(problems, said, strict=True):
        table.reject(mask, time, problem, remedy)


def _describe(table: Table, groups: Sequence[Samples], names: list[str], is_cohort: bool) -> None:
    samples = sum(len(group.ages) for group in groups)
    if is_cohort:
        cohorts = sum(len(np.unique(group.cohort)) for group in groups)
        table.log.note(
            f"{counted(samples, 'count')} of {counted(cohorts, 'cohort')}. Insects missing from a "
            f"count have died, and {quote(names[-1])} holds all that have reached it."
        )
        return
    insects = counted(sum(int(group.counts.sum()) for group in groups), "insect")
    table.log.note(f"{insects} in {counted(samples, 'sample')}, each of different insects.")
    totals = [group.counts.sum(axis=1) for group in groups]
    if all(
        len(each) >= _FEWEST_FALLING and (np.diff(each) <= 0).all() and each[-1] < each[0]
        for each in totals
    ):
        table.log.warn(
            "The totals only ever fall, as those of one cohort would. If the same insects were "
            "counted again and again, give --initial, or the intervals will be too narrow."
        )
