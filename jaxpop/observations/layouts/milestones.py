"""Sheets with a row for each insect and a column for each milestone, such as hatch and pupation."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.layouts.life_stages import (
    Grouping,
    StageSheet,
    check_phase_names,
    record,
)
from jaxpop.observations.layouts.plain_names import free_columns
from jaxpop.observations.stage_roles import MOVE_KEYWORDS, StageRoles
from jaxpop.observations.table import Column, Table, counted, fold, listing, quote, squeeze
from jaxpop.observations.values.ages import Clock, reject_unobservable
from jaxpop.observations.values.classes import read_classes
from jaxpop.observations.values.labels import combine
from jaxpop.observations.values.numbers import read_numbers
from jaxpop.observations.warnings import misreading, spacing
from jaxpop.observations.warnings.durations import warn_of_durations
from jaxpop.observations.warnings.summaries import refuse_means
from jaxpop.support.errors import InputError


class Ending(IntEnum):
    """What is known of an insect in the phase after its last milestone."""

    NONE = 0  # it passed them all, or nothing is known
    DIED = 1
    DEVELOPING = 2
    UNFINISHED = 3  # dead or still developing


class Lives(NamedTuple):
    """One group's distinct records.

    Attributes:
        ages: [record, phase], the age at which the phase's end was noted; NaN if it was not.
        ending: An `Ending`.
        end: The age of that ending.
        count: How many insects have this record.
        cohort: Their index among the sheet's `vials`.
        known_class: Their index among its `classes`, or -1 if it is unknown.
        listed_until: The age by which they had to finish to be listed at all, or inf.
    """

    ages: np.ndarray
    ending: np.ndarray
    end: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    cohort: np.ndarray
    known_class: np.ndarray
    listed_until: np.ndarray

    @property
    def passed(self) -> np.ndarray:
        """How many phases each record is known to have finished."""
        return phases_passed(self.ages)


@dataclass(frozen=True, eq=False)
class Milestones(StageSheet):
    """When each insect ended each phase.

    Attributes:
        lives: The records of each group.
        interval: An event noted at t happened in (t - interval, t]; 0 for exact ages.
        records_deaths: Whether the sheet has a column of deaths.
        classes: The classes of insect, if a column gave them.
    """

    lives: tuple[Lives, ...]
    interval: float
    records_deaths: bool
    classes: tuple[str, ...]


def phases_passed(ages: np.ndarray) -> np.ndarray:
    """The number, from 1, of the last milestone along the last axis that has an age."""
    return (~np.isnan(ages) * np.arange(1, ages.shape[-1] + 1)).max(axis=-1)


class Events(NamedTuple):
    """What a layout found on each row, before equal records are counted.

    Attributes:
        names: The phases.
        ages: [row, phase], as in `Lives`.
        death: The age at death, or NaN.
        until: The age at which an insect that is neither finished nor dead was given up, or NaN.
        listed: Which rows stand for an insect.
    """

    names: tuple[str, ...]
    ages: np.ndarray
    death: np.ndarray
    until: np.ndarray
    listed: np.ndarray
    interval: float
    records_deaths: bool


def refuse_repeats(given: list[Column]) -> None:
    """Refuse a column that has two roles."""
    if twice := [column for column in given if given.count(column) > 1]:
        raise InputError(
            f"Column {quote(twice[0].name)} is given twice. Each milestone needs its own column, "
            "and one column of deaths in any phase is given as --died."
        )


def read_milestones(table: Table, roles: StageRoles) -> Milestones:
    """Read a table whose `roles` have a `milestone` for each phase."""
    others = "died", "died_in", "interval", "until", "cohort", "class_"
    roles.require_only("milestone", *others, *MOVE_KEYWORDS)
    names = tuple(name.strip() for name, _ in roles.milestone)
    check_phase_names(names)
    columns = [table.column(name, "milestone") for _, name in roles.milestone]
    deaths = death_columns(table, roles, names)
    given = [*columns, *(column for column, _ in deaths)]
    refuse_repeats(given)

    grouping = Grouping.read(table, roles)
    condition = combine(grouping.groups, ~table.bad)[0]
    clock = Clock(table, roles, combine(grouping.vials, ~table.bad)[0])
    interval = 1.0 if roles.interval is None else roles.interval
    ages = _milestone_ages(table, clock, names, columns, interval)
    if not clock.has_dates and clock.start is None:
        warn_of_durations(table, columns, ages, condition, interval)
    death = death_ages(table, clock, names, deaths, ages)
    table.report_bad_rows()
    is_blank = np.isnan(ages).all(axis=1) & np.isnan(death)
    used = ~table.bad & ~(is_blank & np.isnan(clock.until))
    _warn_of_odd_rows(table, roles, given, condition, np.column_stack([ages, death]), used)
    everyone = np.ones(len(table), bool)
    recorded = records_deaths(table, roles, deaths, death, ages, everyone)
    events = Events(names, ages, death, clock.until, everyone, interval, recorded)
    return assemble(table, roles, grouping, events)


def records_deaths(
    table: Table,
    roles: StageRoles,
    columns: list[tuple[Column, int | None]],
    death: np.ndarray,
    ages: np.ndarray,
    listed: np.ndarray,
) -> bool:
    """Whether the `columns` of deaths tell of those on the way, and not just of adults."""
    good = listed & ~table.bad
    if roles.died is None or not np.isnan(death[good]).all():
        return bool(columns)
    column, is_adult = columns[0][0], ~np.isnan(ages[:, -1])
    codes, values = table.distinct(column)
    of_adults = good & is_adult & ~table.empty(values)[codes]
    return not misreading.holds_only_adults(
        table, column, of_adults, bool((good & ~is_adult).any())
    )


def assemble(table: Table, roles: StageRoles, grouping: Grouping, events: Events) -> Milestones:
    """Count the equal records of each group."""
    names, ages, death, interval = events.names, events.ages, events.death, events.interval
    is_open = (phases_passed(ages) < len(names)) & np.isnan(death)
    censored = Ending.DEVELOPING if events.records_deaths else Ending.UNFINISHED
    ending = np.select(
        [~np.isnan(death), is_open & ~np.isnan(events.until)], [Ending.DIED, censored], Ending.NONE
    )
    end = np.where(ending == Ending.NONE, np.nan, np.where(is_open, events.until, death))
    used = _usable(table, ages, events.listed & ~table.bad, is_open & (ending == Ending.NONE))
    table.log.note(
        f"An event noted at age t happened between t - {interval:g} and t."
        if interval
        else "Ages are exact."
    )
    _describe(table, names, ages[used], ending[used])
    group, cohort, named = grouping.numbered(table, used)
    known_class, classes = read_classes(table, roles.class_)
    lists_survivors = not events.records_deaths and not is_open[used].any()
    listed_until = np.fmin(np.where(lists_survivors, events.until, np.inf), np.inf)
    rows = Lives(ages, ending, end, used.astype(int), cohort, known_class, listed_until)
    lives = _distinct_records(rows, group)
    return Milestones(
        phases=names,
        **named,
        lives=lives,
        interval=interval,
        records_deaths=events.records_deaths,
        classes=classes,
        **record(table, roles),
    )


def _distinct_records(rows: Lives, group: np.ndarray) -> tuple[Lives, ...]:
    """Each group's records, from one for each row. Rows whose count is 0 are left out."""
    used = np.flatnonzero(rows.count)
    keys = [group, rows.ending, rows.end, rows.ages, rows.cohort, rows.known_class]
    frame = pd.DataFrame(np.column_stack([*keys, rows.listed_until])[used])
    record = frame.groupby(list(frame), dropna=False).ngroup().to_numpy()
    _, first, count = np.unique(record, return_index=True, return_counts=True)
    distinct = Lives._make(part[used[first]] for part in rows)._replace(count=count)
    cuts = np.flatnonzero(np.diff(group[used[first]])) + 1
    parts = (np.split(part, cuts) for part in distinct)
    return tuple(map(Lives._make, zip(*parts, strict=True)))


def death_columns(
    table: Table, roles: StageRoles, names: tuple[str, ...]
) -> list[tuple[Column, int | None]]:
    """Each column of deaths with its phase, or None if it holds deaths in any phase."""
    if roles.died is not None:
        if roles.died_in:
            raise InputError("Give --died for one column of deaths or --died-in, but not both.")
        return [(table.column(roles.died, "died"), None)]
    places = {fold(name): place for place, name in enumerate(names)}
    if unknown := [phase for phase, _ in roles.died_in if fold(phase) not in places]:
        raise InputError(
            f"--died-in names the phase {quote(unknown[0])}, but the phases are "
            f"{listing(list(map(quote, names)))}."
        )
    columns: list[tuple[Column, int | None]] = [
        (table.column(name, "died_in"), places[fold(phase)]) for phase, name in roles.died_in
    ]
    covered = {place for _, place in columns}
    if columns and (others := [quote(n) for k, n in enumerate(names) if k not in covered]):
        table.log.warn(f"No --died-in is given for {listing(others)}, so none died there.")
    return columns


def _event_ages(table: Table, clock: Clock, column: Column, ages: np.ndarray) -> np.ndarray:
    """A column's `ages`, after rejecting those at which nothing can have been seen."""
    reject_unobservable(table, column, at_age_0=ages == 0, after_end=ages > clock.until)
    return ages


def _milestone_ages(
    table: Table, clock: Clock, names: tuple[str, ...], columns: list[Column], interval: float
) -> np.ndarray:
    latest, found = np.zeros(len(table)), []
    for name, column in zip(names, columns, strict=True):
        table.log.note(f"The phase {quote(name)} ends at the time in {quote(column.name)}.")
        refuse_means(table, column)
        ages = _event_ages(table, clock, column, clock.ages(column))
        table.reject(
            ages < latest,
            column,
            "is before the same insect's previous milestone",
            "Give --milestone in the order of life, or --duration for each phase's length.",
        )
        table.reject(
            (ages == latest) & (interval == 0),
            column,
            "leaves its phase no time at all",
            "Give --interval, the time between checks.",
        )
        latest = np.fmax(latest, ages)
        found.append(ages)
    return np.column_stack(found)


def death_ages(
    table: Table,
    clock: Clock,
    names: tuple[str, ...],
    columns: list[tuple[Column, int | None]],
    ages: np.ndarray,
    since_milestone: bool = False,
) -> np.ndarray:
    """Each row's age at death, unless it died after the last milestone, as an adult."""
    passed, latest = phases_passed(ages), np.nan_to_num(ages).max(axis=1)
    death = np.full(len(table), np.nan)
    for column, phase in columns:
        within = "" if phase is None else f" in {quote(names[phase])}"
        table.log.note(f"Deaths{within} are in {quote(column.name)}.")
        is_adult = (passed == len(names)) & (phase is None)
        noted = latest + read_numbers(table, column) if since_milestone else clock.ages(column)
        own = _event_ages(table, clock, column, np.where(is_adult, np.nan, noted))
        table.reject(
            noted < latest,
            column,
            "is a death before the same insect's last milestone",
            "Correct one of the two.",
        )
        if phase is not None:
            table.reject(
                ~np.isnan(own) & (passed > phase),
                column,
                f"is a death{within}, which the insect had left",
                "Correct the death or the milestone.",
            )
            table.reject(
                ~np.isnan(own) & (passed < phase),
                column,
                f"is a death{within}, with no time of entering it",
                "Fill in the milestone before it.",
            )
        death = np.fmin(death, own)
    return death


def _usable(
    table: Table, ages: np.ndarray, listed: np.ndarray, is_unfollowed: np.ndarray
) -> np.ndarray:
    """The rows that tell anything; those that stop short without a reason draw a warning."""
    is_blank = np.isnan(ages).all(axis=1)
    remedy = "Give --until, the end of observation, to count them as not having finished by then."
    if (rows := listed & is_unfollowed & is_blank).any():
        table.log.warn(
            f"Left out {counted(rows.sum(), 'row')} with no event ({table.row_numbers(rows)}). "
            + remedy
        )
    if (rows := listed & is_unfollowed & ~is_blank).any():
        table.log.warn(
            f"The record of {counted(rows.sum(), 'insect')} stops short of the last milestone "
            f"({table.row_numbers(rows)}), and is used as far as it goes. {remedy}"
        )
    used = listed & ~(is_unfollowed & is_blank)
    if not used.any():
        raise InputError(
            f"No row of {table.source} has an event. Check the columns of the life stages."
        )
    return used


def _warn_of_odd_rows(
    table: Table,
    roles: StageRoles,
    given: list[Column],
    cohort: np.ndarray,
    events: np.ndarray,
    used: np.ndarray,
) -> None:
    """Warn of what looks amiss; `events` has the ages at the milestones and then at death."""
    ages, is_noted = events[:, :-1], used[:, None] & ~np.isnan(events[:, :-1])
    for column, own, rows in zip(given, ages.T, is_noted.T, strict=False):
        if rows.any():
            misreading.warn_of_outliers(table, cohort, rows, own, column)
    if roles.interval is None and is_noted.any():
        spacing.question_interval(table, ages[is_noted], cohort[is_noted.nonzero()[0]])
    misreading.warn_of_headings(table, used & np.isnan(events).all(axis=1))

    # Before a later milestone, a question mark is read rightly as an unknown day.
    passed = phases_passed(ages)
    for place, column in enumerate(given):
        codes, values = table.distinct(column)
        is_unsure = np.array([value in ("?", "unknown") for value in values])[codes]
        is_unsure &= used & (passed <= min(place, ages.shape[1] - 1))
        if is_unsure.any() and "?" not in roles.missing:
            table.log.remark(
                f"On {table.cite(is_unsure, column)} is read as no event "
                f"({table.row_numbers(is_unsure)}). If there was one on an unknown day, leave "
                "such rows out with --drop."
            )
    warn_of_unread_deaths(table, roles)


def warn_of_unread_deaths(table: Table, roles: StageRoles) -> None:
    """Point at a column that is headed as deaths, if none are read."""
    is_unread = not (roles.died or roles.died_in or roles.fate)
    for column in free_columns(table, roles) if is_unread else ():
        if re.match(misreading.DEATHS, squeeze(column.name)):
            table.log.warn(
                f"Column {quote(column.name)} is not read. Give it as --died or --died-in if it "
                "holds the times of deaths."
            )


def _describe(table: Table, names: tuple[str, ...], ages: np.ndarray, ending: np.ndarray) -> None:
    passed = phases_passed(ages)
    parts = [f"{(passed > k).sum():,} finished {quote(name)}" for k, name in enumerate(names)]
    if died := (ending == Ending.DIED).sum():
        parts.append(f"{died:,} died on the way")
    table.log.note(f"{counted(len(ages), 'insect')}: {', '.join(parts)}.")
    if gaps := ((~np.isnan(ages)).sum(axis=1) < passed).sum():
        table.log.note(
            f"A milestone is blank before a later one for {counted(gaps, 'insect')}; it is taken "
            "as passed at an unknown time."
        )
