"""Sheets of the time spent in each life stage: a column for each stage, or a row for each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpop.observations.layouts import milestones
from jaxpop.observations.layouts.life_stages import (
    Grouping,
    Insects,
    check_phase_names,
    stages_of_rows,
)
from jaxpop.observations.layouts.milestones import Events, Milestones
from jaxpop.observations.stage_roles import MOVE_KEYWORDS, StageRoles
from jaxpop.observations.table import Column, Table, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.dates import read_times
from jaxpop.observations.values.fates import Fate, read_fates
from jaxpop.observations.values.labels import combine
from jaxpop.observations.warnings import spacing
from jaxpop.observations.warnings.summaries import refuse_means
from jaxpop.support.errors import InputError

_SHARED = ("fate", "fate_words", "died", "interval", "until", "cohort", "class_", *MOVE_KEYWORDS)


def _lengths(table: Table, column: Column) -> np.ndarray:
    refuse_means(table, column)
    times = read_times(table, column)
    if times.dated:
        raise InputError(
            f"Column {quote(column.name)} holds dates, and --duration takes lengths of time. Give "
            "it as --milestone."
        )
    table.reject(
        times.values < 0, column, "is a negative time", "Correct it, or name it with --missing."
    )
    return times.values


def _fates(table: Table, roles: StageRoles) -> np.ndarray:
    if roles.fate is None:
        return np.full(len(table), Fate.NONE)
    if roles.died is not None or roles.died_in:
        raise InputError("With --duration, give deaths as --fate or as times, but not both.")
    return read_fates(table, table.column(roles.fate, "fate"), roles.fate_words)


def _ages(
    table: Table, roles: StageRoles, clock: Clock, columns: Sequence[Column], lengths: np.ndarray
) -> np.ndarray:
    """The [row, phase] ages that the `lengths` add up to."""
    ages = np.round(np.cumsum(lengths, axis=1), 10)  # so that 0.1 + 0.2 and 0.3 are one age
    for column, length, age in zip(columns, lengths.T, ages.T, strict=True):
        table.reject(
            np.isnan(age) & ~np.isnan(length),
            column,
            "follows a stage whose length is not given, so its age is unknown",
            "Fill that in, or leave the earlier stages out of --duration.",
        )
        table.reject(
            (age == 0) | ((length == 0) & (roles.interval == 0)),
            column,
            "leaves its stage no time at all",
            "Correct it, or name it with --missing if it means that the stage was not finished.",
        )
        table.reject(
            age > clock.until, column, "ends after the end of observation", "Give a later --until."
        )
    return ages


def _events(
    table: Table,
    roles: StageRoles,
    clock: Clock,
    names: tuple[str, ...],
    ages: np.ndarray,
    fate: np.ndarray,
    listed: np.ndarray,
) -> Events:
    """Each insect's last stretch ended in its `fate`, which is the next stage unless it says so."""
    last = np.arange(len(names)) == milestones.phases_passed(ages)[:, None] - 1
    latest = np.nan_to_num(ages).max(axis=1)
    if roles.fate is not None:
        words = table.column(roles.fate, "fate")
        table.log.note("The last time given for an insect that died or was taken away ends then.")
        table.reject(
            listed & (fate > Fate.EMERGED) & (latest == 0),
            words,
            "has no time that ends in it",
            "Write how long the insect spent in the stage that it did not finish.",
        )
    finished = np.where(last & (fate > Fate.EMERGED)[:, None], np.nan, ages)
    death = np.where(fate == Fate.DIED, latest, np.nan)
    deaths = milestones.death_columns(table, roles, names)
    if deaths:
        death = milestones.death_ages(table, clock, names, deaths, ages, bool(roles.died_in))
    table.report_bad_rows()
    interval = 1.0 if roles.interval is None else roles.interval
    recorded = milestones.records_deaths(table, roles, deaths, death, finished, listed)
    return Events(
        names=names,
        ages=finished,
        death=death,
        until=np.where(fate > Fate.DIED, latest, clock.until),
        listed=listed,
        interval=interval,
        records_deaths=recorded or bool((listed & (fate > Fate.EMERGED)).any()),
    )


def _assembled(table: Table, roles: StageRoles, grouping: Grouping, events: Events) -> Milestones:
    is_noted = (events.listed & ~table.bad)[:, None] & ~np.isnan(events.ages)
    if roles.interval is None and is_noted.any():
        group = combine(grouping.groups, ~table.bad)[0]
        spacing.question_interval(table, events.ages[is_noted], group[is_noted.nonzero()[0]])
    return milestones.assemble(table, roles, grouping, events)


def read_columns_of_durations(table: Table, roles: StageRoles) -> Milestones:
    """Read a row for each insect, with a `duration` column for each phase."""
    roles.require_only("duration", "died_in", *_SHARED)
    names = tuple(name.strip() for name, _ in roles.duration)
    if "" in names:
        raise InputError(
            "Give --duration STAGE=COL for each life stage. If each stage has a row of its own, "
            "add --stage-column and --individual."
        )
    check_phase_names(names)
    columns = [table.column(name, "duration") for _, name in roles.duration]
    milestones.refuse_repeats(columns)
    grouping = Grouping.read(table, roles)
    clock = Clock(table, roles, combine(grouping.vials, ~table.bad)[0])
    for name, column in zip(names, columns, strict=True):
        table.log.note(f"The time spent in {quote(name)} is in {quote(column.name)}.")
    lengths = np.column_stack([_lengths(table, column) for column in columns])
    ages, everyone = _ages(table, roles, clock, columns, lengths), np.ones(len(table), bool)
    events = _events(table, roles, clock, names, ages, _fates(table, roles), everyone)
    milestones.warn_of_unread_deaths(table, roles)
    return _assembled(table, roles, grouping, events)


def read_rows_of_durations(table: Table, roles: StageRoles) -> Milestones:
    """Read a row for each stage of each `individual`, with its length in one `duration` column."""
    roles.require_only("duration", "stage_column", "stage_order", "individual", *_SHARED)
    if roles.individual is None or len(roles.duration) > 1 or roles.duration[0][0]:
        raise InputError(
            "With a row for each stage of each insect, give --duration its one column, and name "
            "the insect with --individual."
        )
    assert roles.stage_column is not None
    column = table.column(roles.duration[0][1], "duration")
    stages = table.column(roles.stage_column, "stage_column")
    grouping = Grouping.read(table, roles)
    insects = Insects.read(table, roles.individual, grouping)
    clock = Clock(table, roles, insects.number)
    names, stage = stages_of_rows(table, roles, stages, insects.rank_of_rows())
    check_phase_names(names)
    table.log.note(f"Each row has, in {quote(column.name)}, one insect's time in one stage.")
    table.reject(
        pd.DataFrame({"insect": insects.number, "stage": stage}).duplicated().to_numpy(),
        stages,
        "comes twice for one insect",
        "If names repeat between vials or treatments, give their columns as --cohort or --by.",
    )
    own, fate = _lengths(table, column), _fates(table, roles)
    lengths = insects.spread(stage, own, len(names), ~table.bad)
    last = insects.of_row(milestones.phases_passed(lengths), insects.first_rows()) - 1
    if roles.fate is not None:
        table.reject(
            (fate > Fate.EMERGED) & (stage < last) & (fate != insects.of_row(fate, stage == last)),
            table.column(roles.fate, "fate"),
            "ends an insect that has a later stage",
            "Correct one of the two.",
        )
    insects.reject_with_their_rows(table)
    listed = insects.first_rows() & ~table.bad
    ages = _ages(table, roles, clock, [column] * len(names), lengths)
    final = insects.of_row(fate, stage == last)
    events = _events(table, roles, clock, tuple(names), ages, final, listed)
    return _assembled(table, roles, grouping, events)
