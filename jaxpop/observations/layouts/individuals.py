"""Sheets with one row for each insect."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.cells import Outcome
from jaxpop.observations.layouts.histories import follow
from jaxpop.observations.layouts.plain_names import free_columns
from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Column, Table, counted, quote
from jaxpop.observations.values.ages import Clock, reject_unobservable
from jaxpop.observations.values.checks import calendar_days, previous_checks
from jaxpop.observations.values.fates import Fate, fates_among_times, read_fates
from jaxpop.observations.warnings import misreading, spacing
from jaxpop.support.errors import InputError


class Record(NamedTuple):
    """What one column says of each row."""

    column: Column
    fate: np.ndarray
    age: np.ndarray


def _timed_record(table: Table, roles: Roles, clock: Clock) -> Record | None:
    """What the `time` and `fate` columns say."""
    if roles.fate is None:
        if roles.time is None:
            return None
        return _outcome_record(table, roles, clock, table.column(roles.time, "time"), Fate.EMERGED)
    words = table.column(roles.fate, "fate")
    fate = read_fates(table, words, roles.fate_words)
    if roles.time is None:
        return Record(words, fate, np.full(len(table), np.nan))
    column = table.column(roles.time, "time")
    table.log.note(f"The time of each fate is in {quote(column.name)}.")
    return Record(column, fate, clock.ages(column))


def _outcome_record(table: Table, roles: Roles, clock: Clock, column: Column, fate: Fate) -> Record:
    event = "emergence" if fate == Fate.EMERGED else "death"
    table.log.note(f"Each time in {quote(column.name)} is that of one insect's {event}.")
    codes, values = table.distinct(column)
    unsure = np.array([value == "?" or value == "unknown" for value in values])[codes]
    if unsure.any() and "?" not in table.options.missing:
        table.log.remark(
            f"On {table.cite(unsure, column)} is read as no "
            f"{event} ({table.row_numbers(unsure)}). If there was one on an unknown day, "
            "leave such rows out with --drop."
        )
    worded = fates_among_times(table, column, roles.fate_words)
    if worded.any():
        raw = np.array(column.raw, dtype=object)
        raw[table.index[worded > Fate.NONE]] = ""
        ages = clock.ages(replace(column, raw=raw))
    else:
        ages = clock.ages(column)
    return Record(column, np.where(np.isnan(ages), worded, fate), ages)


def _records(table: Table, roles: Roles, clock: Clock) -> list[Record]:
    """What each column of times says, in order of precedence."""
    records = [
        _outcome_record(table, roles, clock, table.column(name, option), fate)
        for name, option, fate in (
            (roles.emerged, "emerged", Fate.EMERGED),
            (roles.died, "died", Fate.DIED),
        )
        if name is not None
    ]
    if timed := _timed_record(table, roles, clock):
        records.insert(0 if roles.fate is None else len(records), timed)
    return records


def _first_events(
    table: Table, roles: Roles, clock: Clock, records: list[Record]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fate and age. An emergence wins over anything later."""
    fate, age = np.full(len(table), Fate.NONE), np.full(len(table), np.nan)
    for column, own_fate, own_age in records:
        table.reject(
            (fate == Fate.EMERGED) & (own_fate > Fate.EMERGED) & (own_age < age),
            column,
            "is before the same insect's emergence",
            "Correct one of the two.",
        )
        table.reject(
            (fate == Fate.DIED) & (own_fate == Fate.EMERGED),
            column,
            "marks as emerged an insect that has a death and no emergence",
            "Correct one of the two.",
        )
        adds_time = (fate > Fate.EMERGED) & np.isnan(age) & (own_fate > Fate.EMERGED)
        takes_own = (fate == Fate.NONE) | (adds_time & ~np.isnan(own_age))
        # A check of a followed insect may have been skipped.
        skipped = (own_fate == Fate.NONE) & (roles.individual is not None)
        _check_events(
            table, column, np.where(takes_own & ~skipped, own_fate, -1), own_age, clock.until
        )
        fate, age = np.where(takes_own, own_fate, fate), np.where(takes_own, own_age, age)
    return fate, age


def _check_events(
    table: Table, column: Column, fate: np.ndarray, age: np.ndarray, until: np.ndarray
) -> None:
    """Reject impossible events. Rows whose fate is -1 were settled by an earlier column."""
    table.reject(
        (fate == Fate.NONE) & ~np.isnan(age),
        column,
        "is a time without a fate",
        "Fill in the row's fate.",
    )
    table.reject(
        (fate == Fate.EMERGED) & np.isnan(age),
        column,
        "leaves an emergence without a time",
        "Fill in its age or date.",
    )
    is_event = (fate == Fate.EMERGED) | (fate == Fate.DIED)
    reject_unobservable(
        table, column, at_age_0=is_event & (age == 0), after_end=(fate > Fate.NONE) & (age > until)
    )


def individual_cells(
    table: Table, roles: Roles, clock: Clock, cohort: np.ndarray, group: np.ndarray
) -> tuple[pd.DataFrame, bool]:
    """One cell for each usable row, indexed by the row, and whether deaths are recorded."""
    records = _records(table, roles, clock)
    fate, age = _first_events(table, roles, clock, records)
    previous = None
    if roles.checks:
        noted = [record.age for record in records]
        previous, unchecked = previous_checks(table, roles.checks, clock, age, noted, group)
        for column, _, own in records:
            remedy = "Correct it, or add it to --checks."
            table.reject(unchecked & (own == age), column, "is not one of the checks", remedy)
    listed, last_seen = np.ones(len(table), bool), None
    if roles.individual is None:
        misreading.check_identifiers(table, free_columns(table, roles), cohort, fate, age)
    else:
        listed, fate, last_seen = follow(table, roles, cohort, fate, age)
        age = np.where(fate == Fate.NONE, np.nan, age)
    table.report_bad_rows()
    good = listed & ~table.bad
    timed, until = ~np.isnan(age), clock.until
    event = (fate == Fate.EMERGED) | (fate == Fate.DIED)
    unknown = good & ~event & ~timed & (np.isnan(until) | (fate == Fate.LOST))
    _warn_of_unknown(table, unknown & (fate != Fate.LOST), unknown & (fate == Fate.LOST))
    used = good & ~unknown
    if not used.any():
        raise InputError(
            f"No row of {table.source} has an event. Check the columns given as --time, --emerged "
            "or --died, or give --until, the end of observation."
        )
    _warn_of_odd_rows(table, roles, cohort, np.where(used, fate, -1), age)
    if last_seen is None and previous is None:
        _warn_of_spacing(table, roles, clock, cohort, np.where(used & timed, fate, -1), age)
    if roles.died is not None:
        misreading.warn_of_other_deaths(
            table, free_columns(table, roles), good & (fate == Fate.NONE)
        )
    # If no death is written anywhere, those that are not accounted for may have died.
    accounted = roles.initial is None and not (used & (fate == Fate.NONE)).any()
    recorded = bool((used & (fate == Fate.DIED)).any())
    if roles.died is not None and not recorded:
        column = table.column(roles.died, "died")
        in_column = next(record.fate for record in records if record.column is column)
        is_unexplained = roles.initial is not None or bool((good & (fate == Fate.NONE)).any())
        of_adults = good & (fate == Fate.EMERGED) & (in_column == Fate.DIED)
        recorded = not misreading.holds_only_adults(table, column, of_adults, is_unexplained)
    recorded = recorded or (accounted and bool((used & (fate > Fate.DIED)).any()))
    outcome = np.select(
        [fate == Fate.EMERGED, fate == Fate.DIED, np.full(len(fate), recorded)],
        [Outcome.EMERGED, Outcome.DIED, Outcome.DEVELOPING],
        Outcome.NOT_EMERGED,
    )
    if previous is None:
        previous = _opened(table, roles, age, last_seen)
    elif last_seen is not None:
        previous = np.where(timed, np.fmax(previous, last_seen), last_seen)
    lo = np.where(event, previous, np.where(timed, age, until))
    hi = np.where(event, np.where(timed, age, np.fmin(until, np.inf)), np.inf)
    cells = {"cohort": cohort, "outcome": outcome, "lo": lo, "hi": hi}
    frame = pd.DataFrame({key: values[used] for key, values in cells.items()}, np.flatnonzero(used))
    return frame.assign(count=1.0, timed=timed[used]), recorded


def _opened(table: Table, roles: Roles, age: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    """The age after which each row's event happened; `seen` is when it was last seen without."""
    if seen is not None and roles.interval is None:
        table.log.note("An event happened since the insect was last seen developing.")
        return seen
    interval = 1.0 if roles.interval is None else roles.interval
    table.log.note(
        f"An event noted at age t happened between t - {interval:g} and t."
        if interval
        else "Ages are exact."
    )
    return np.fmax(age - interval, 0 if seen is None else seen)


def _warn_of_odd_rows(
    table: Table, roles: Roles, cohort: np.ndarray, fate: np.ndarray, age: np.ndarray
) -> None:
    """Warn of what looks amiss among the rows that are used; the others have the fate -1."""
    emerged = fate == Fate.EMERGED
    if emerged.any():
        column = table.column(roles.emerged or roles.time or "", "time")
        misreading.warn_of_outliers(table, cohort, emerged, age, column)
        # Most deaths come early, so only those after the last emergence are compared.
        last = np.zeros(cohort.max() + 1)
        np.maximum.at(last, cohort[emerged], age[emerged])
        late = (fate == Fate.DIED) & (age > last[cohort]) & (last[cohort] > 0)
        if late.any():
            column = table.column(roles.died or roles.time or "", "died")
            misreading.warn_of_outliers(table, cohort, emerged | late, age, column, late)
    misreading.warn_of_headings(table, fate == Fate.NONE)


def _warn_of_spacing(
    table: Table, roles: Roles, clock: Clock, cohort: np.ndarray, fate: np.ndarray, age: np.ndarray
) -> None:
    """Question even checks. Rows without a time, or not used, have the fate -1."""
    emerged = fate == Fate.EMERGED
    events = emerged | (fate == Fate.DIED)
    if not emerged.any():
        return
    # The longest gap of a working week is a tempting interval, but a biased one.
    if roles.interval is not None and (
        roles.interval not in (2, 3, 4)
        or spacing.common_step(age[emerged], cohort[emerged]) == roles.interval
    ):
        return
    is_dated = clock.start is not None and clock.start.dated
    days = calendar_days(clock, age)[events] if is_dated else age[events]
    if is_dated and spacing.warn_of_weekdays(table, days, cohort[events]):
        return
    objected = roles.interval is None and spacing.question_interval(
        table, age[emerged], cohort[emerged], in_days=clock.in_days
    )
    if not objected and not is_dated:
        spacing.warn_of_weekly_gaps(table, days, cohort[events])


def _warn_of_unknown(table: Table, eventless: np.ndarray, lost: np.ndarray) -> None:
    if eventless.any():
        table.log.warn(
            f"Left out {counted(eventless.sum(), 'row')} with no event "
            f"({table.row_numbers(eventless)}). Give --until, the end of observation, to count "
            "them as not having emerged by then."
        )
    if lost.any():
        table.log.remark(
            f"Left out {counted(lost.sum(), 'insect')} lost at an unknown time "
            f"({table.row_numbers(lost)}). Write when each was last seen to count it until then."
        )
