"""Sheets whose rows are checks of a cohort, and cohorts with a known starting number."""

import re

import numpy as np
import pandas as pd

from jaxpop.observations import limits
from jaxpop.observations.cells import Outcome
from jaxpop.observations.layouts.census import LIVING, last_census
from jaxpop.observations.layouts.plain_names import free_columns
from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Column, Table, counted, listing, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.fates import Fate, read_fates, seen_alive
from jaxpop.observations.values.numbers import is_number, read_counts, readings
from jaxpop.observations.warnings.misreading import (
    warn_of_pooled_vials,
    warn_of_summed_cohort,
    warn_of_those_left,
)
from jaxpop.observations.warnings.summaries import check_subtotals
from jaxpop.support.errors import InputError

_CHECK = ["cohort", "outcome", "age"]


def _read_tally(table: Table, column: Column) -> np.ndarray:
    if re.search(r"%|percent|proportion", column.name, re.IGNORECASE):
        raise InputError(
            f"Column {quote(column.name)} of {table.source} is headed as a share. Give numbers of "
            "insects, since they decide how certain the result is."
        )
    numbers = read_counts(table, column)
    if column.copied is not None:
        table.reject(
            column.copied[table.index] & (numbers > 0),
            column,
            "is a count merged with the row above",
            "Split the cell, and write the count on the row of the check that found them.",
        )
    return numbers


def _tallies(table: Table, roles: Roles) -> list[tuple[Column, np.ndarray, np.ndarray]]:
    """Each column of counts, with every row's fate and number."""
    columns = list(dict.fromkeys(table.column(name, "count") for name in roles.count))
    fate = np.full(len(table), Fate.EMERGED)
    if roles.fate is not None:
        words = table.column(roles.fate, "fate")
        fate = read_fates(table, words, roles.fate_words)
    tallies = [(column, fate, _read_tally(table, column)) for column in columns]
    together = np.nansum([number for _, _, number in tallies], axis=0)
    for column, _, number in tallies if len(tallies) > 2 else ():
        if (together > 0).sum() > 1 and (2 * np.nan_to_num(number) == together).all():
            table.log.warn(
                f"Column {quote(column.name)} is the sum of the other --count columns, so each "
                "insect may be counted twice. Give either it or them."
            )
    if roles.fate is not None:
        some = np.any([number > 0 for _, _, number in tallies], axis=0)
        table.reject(
            some & (fate == Fate.NONE), words, "leaves a count without a fate", "Fill it in."
        )
    what = "running totals" if roles.cumulative else "new counts"
    names = " + ".join(quote(column.name) for column in columns)
    of = "" if roles.fate else " of emergence"
    table.log.note(f"Rows are checks of a cohort, with {what}{of} in {names}.")
    if roles.died is not None:
        dead = table.column(roles.died, "died")
        table.log.note(f"Column {quote(dead.name)} has {what} of deaths.")
        tallies.append((dead, np.full(len(table), Fate.DIED), _read_tally(table, dead)))
    return tallies


def _entries(table: Table, roles: Roles, clock: Clock, cohort: np.ndarray) -> pd.DataFrame:
    """Every readable count with its row, cohort, outcome and age."""
    assert roles.time is not None
    time = table.column(roles.time, "time")
    age, tallies = clock.ages(time), _tallies(table, roles)
    table.reject(
        age > clock.until, time, "is after the end of observation", "Give a later --until."
    )
    blank = np.all([np.isnan(number) for _, _, number in tallies], axis=0)
    together = np.nansum([number for _, _, number in tallies], axis=0)
    check_subtotals(table, free_columns(table, roles), cohort, age, together)
    if roles.interval is None:
        warn_of_pooled_vials(table, free_columns(table, roles), cohort, age)
    living = np.zeros(len(table), bool)
    if roles.fate is not None:
        living = seen_alive(table, table.column(roles.fate, "fate"), roles.fate_words)
    parts = []
    for column, fate, number in tallies:
        known_end = (fate == Fate.CENSORED) & ~np.isnan(clock.until)
        table.reject(
            np.isnan(age) & (number > 0) & (fate != Fate.DIED) & ~known_end,
            time,
            "leaves a count without a time",
            "Write the age or date on every row; for insects alive at the end, give --until.",
        )
        table.reject(
            (age == 0) & (number > 0) & (fate <= Fate.DIED),
            column,
            "counts events at age 0, before any time had passed",
            "Correct it, or give an earlier --start.",
        )
        if not roles.cumulative:
            number = np.where(blank & (not roles.blank_is_zero), np.nan, np.nan_to_num(number))
        outcome = np.select(
            [fate <= Fate.EMERGED, fate == Fate.DIED, living & (fate == Fate.CENSORED)],
            [Outcome.EMERGED, Outcome.DIED, LIVING],
            Outcome.DEVELOPING,
        )
        entries = {
            "row": np.arange(len(table)),
            "cohort": cohort,
            "outcome": outcome,
            "age": np.where(np.isnan(age) & known_end, clock.until, age),
            "count": number,
        }
        part = pd.DataFrame(entries)
        parts.append(_carried_forward(part, blank, roles) if roles.cumulative else part)
    unchecked = blank & ~table.bad & (age > 0)
    if unchecked.any() and not roles.blank_is_zero:
        table.log.warn(
            f"{counted(unchecked.sum(), 'empty count')} ({table.row_numbers(unchecked)}) read as "
            "no check having been made. Give --blank-is-zero if an empty cell means none."
        )
    entries = pd.concat(parts, ignore_index=True).dropna(subset="count")
    return entries[~table.bad[entries["row"]] & (entries["age"].notna() | (entries["count"] > 0))]


def _carried_forward(part: pd.DataFrame, blank: np.ndarray, roles: Roles) -> pd.DataFrame:
    """In running totals, an empty cell at a check that was made means no change."""
    if not part["count"].isna().any():
        return part
    in_order = part.sort_values("age", kind="stable")
    filled = in_order.groupby(["cohort", "outcome"])["count"].ffill().fillna(0).sort_index()
    return part.assign(count=filled.where(~blank | roles.blank_is_zero))


def _new_counts(table: Table, roles: Roles, entries: pd.DataFrame) -> pd.DataFrame:
    """Sum the entries of each check, and turn running totals into new counts."""
    grouped = entries.groupby(_CHECK, dropna=False)
    checks = grouped.agg(count=("count", "sum"), row=("row", "max")).reset_index()
    if not roles.cumulative:
        return checks
    running = checks["age"].notna() & (checks["outcome"] <= Outcome.DIED)
    falls = running & (checks["count"] < checks.groupby(["cohort", "outcome"])["count"].cummax())
    for outcome, name in ((Outcome.EMERGED, roles.count[0]), (Outcome.DIED, roles.died)):
        table.reject(
            table.mask(checks["row"][falls & (checks["outcome"] == outcome)]),
            table.column(name or roles.count[0], "count"),
            "makes the running total fall",
            "Correct it, name each vial with --cohort, or leave out --cumulative for new counts.",
        )
    checks = checks[~falls]
    earlier = checks.groupby(["cohort", "outcome"])["count"].shift(fill_value=0)
    return checks.assign(count=checks["count"] - earlier.where(running[~falls], 0))


def _even_step(later: pd.DataFrame) -> dict[str, float]:
    """The `interval` between the listed checks, if it is always the same."""
    gaps = (later["age"] - later["previous"]).round(6)
    is_even = len(gaps) > 1 and gaps.nunique() == 1
    return {"interval": float(gaps.min())} if is_even else {}


def _warn_of_late_starts(
    table: Table, visits: pd.DataFrame, later: pd.DataFrame, checks: pd.DataFrame
) -> None:
    """Point at cohorts whose list of checks begins with the first that found anything."""
    first = visits.drop_duplicates("cohort")
    if later.empty:
        return
    step = (later["age"] - later["previous"]).round(6).mode().iloc[0]
    is_late = (first["age"] > first["age"].min()) & (first["age"] > 1.5 * step)
    if len(late := first[is_late & (first["count"] > 0)]):
        rows = checks.merge(late[["cohort", "age"]])["row"]
        table.log.warn(
            f"The cohorts start at different checks: {counted(len(late), 'cohort')} found insects "
            f"at the first one listed ({table.row_numbers(table.mask(rows))}), so those count as "
            "having come at any time since age 0. If earlier checks found none, add them, or give "
            f"--interval {step:g}.",
            **_even_step(later),
        )


def _warn_of_layout(table: Table, roles: Roles, checks: pd.DataFrame, visits: pd.DataFrame) -> None:
    later = visits[visits["previous"] > 0]
    gaps = (later["age"] - later["previous"]).groupby(later["cohort"]).agg(["min", "max"])
    first = visits.groupby("cohort")["age"].min().reindex(gaps.index)
    uneven = ((gaps["max"] > 1.25 * gaps["min"]) | (first > 2 * gaps["max"])).any()
    if roles.interval is None and uneven and (visits["count"] > 0).all():
        table.log.warn(
            "The checks are unevenly spaced and none has a count of zero, so empty checks were "
            "probably left out. Add them, or give --interval, the time between checks.",
            **_even_step(later),
        )
    elif roles.interval is None:
        _warn_of_late_starts(table, visits, later, checks)
    emerged = checks[(checks["outcome"] == Outcome.EMERGED) & (checks["count"] > 0)]
    steps = emerged.groupby("cohort")["count"].diff().dropna()
    if not roles.cumulative and len(steps) >= 4 and (steps >= 0).all() and (steps > 0).any():
        table.log.warn("The counts never fall. If they are running totals, give --cumulative.")
    opening = checks[checks["outcome"] == Outcome.EMERGED].groupby("cohort")["count"].first()
    falling = len(steps) >= 4 and (steps <= 0).all() and (steps < 0).any() and (opening > 0).all()
    if falling and not roles.cumulative:
        table.log.warn(
            "The counts never rise. They are read as new emergences, so check that they are not "
            "the numbers still alive."
        )


def _warn_of_copies(table: Table, entries: pd.DataFrame) -> None:
    some = entries[entries["count"] > 0].drop_duplicates("row")
    rows = some["row"][some.duplicated(_CHECK, keep=False)].to_numpy()[:10_000]
    cells = pd.DataFrame({i: c.at(table.index[rows]) for i, c in enumerate(table.columns[:100])})
    if len(copies := rows[cells.duplicated().to_numpy()]):
        table.log.warn(
            f"Exact copies of earlier rows ({table.row_numbers(table.mask(copies))}) are added "
            "to them. Delete any that was entered twice."
        )


def counted_cells(
    table: Table, roles: Roles, clock: Clock, cohort: np.ndarray
) -> tuple[pd.DataFrame, bool]:
    """One cell for each check and outcome, indexed by a row, and whether deaths are recorded."""
    entries = _entries(table, roles, clock, cohort)
    checks = _new_counts(table, roles, entries)
    checks = last_census(table, table.column(roles.count[0], "count"), checks)
    table.report_bad_rows()
    if roles.initial is not None and not roles.cohort and not roles.wide:
        per_row = entries.drop_duplicates(["row", "outcome"]).dropna(subset="age")
        if (repeated := per_row["row"][per_row.duplicated(_CHECK)]).size:
            table.log.warn(
                f"Several rows share a check ({table.row_numbers(table.mask(repeated))}) and are "
                "summed, with one --initial for all. If they are different vials, give --cohort."
            )
    warn_of_summed_cohort(table, checks)
    if roles.initial is None:
        warn_of_those_left(table, free_columns(table, roles), checks)
    if roles.cohort and not roles.wide:
        _warn_of_copies(table, entries)
    visits = checks[checks["age"] > 0].groupby(["cohort", "age"])["count"].sum().reset_index()
    visits["previous"] = visits.groupby("cohort")["age"].shift(fill_value=0.0)
    _warn_of_layout(table, roles, checks, visits)
    checks = checks.merge(visits.drop(columns="count"), how="left", on=["cohort", "age"])
    age, outcome, row = (checks[name].to_numpy() for name in ("age", "outcome", "row"))
    if roles.interval is None:
        table.log.note("Each count is of events since the cohort's previous check.")
        opened = checks["previous"].to_numpy()
    else:
        table.log.note(f"Each count is of events in the {roles.interval:g} before its check.")
        opened = age - roles.interval
    alive = outcome == Outcome.DEVELOPING
    cells = checks[["cohort", "outcome", "count"]].assign(
        lo=np.where(alive, age, np.fmax(opened, 0)),
        hi=np.where(alive, np.inf, np.where(np.isnan(age), np.fmin(clock.until[row], np.inf), age)),
        timed=~np.isnan(age),
    )
    cells.index = row
    recorded = roles.died is not None or bool((outcome == Outcome.DIED).any())
    if not recorded and roles.initial is not None:  # those not accounted for may have died
        return cells.assign(outcome=np.where(alive, Outcome.NOT_EMERGED, outcome)), False
    return cells, recorded or bool(alive.any())


def initial_numbers(table: Table, roles: Roles, cohort: np.ndarray) -> np.ndarray:
    """The starting number of each row's cohort."""
    assert roles.initial is not None
    if is_number(roles.initial):
        number = readings(roles.initial)[0]
        if not (1 <= number <= limits.COUNT and number % 1 == 0):
            raise InputError(f"--initial {quote(roles.initial)} must be a whole number above 0.")
        table.log.note(f"Each cohort started with {number:,.0f}.")
        return np.full(len(table), number)
    column = table.column(str(roles.initial), "initial")
    table.log.note(f"Each cohort's starting number is in {quote(column.name)}.")
    stated = read_counts(table, column)
    first = pd.Series(np.where(table.bad, np.nan, stated)).groupby(cohort).transform("first")
    table.reject(
        first.isna().to_numpy(), column, "leaves its cohort with no starting number", "Fill it in."
    )
    table.reject(
        (stated != first.to_numpy()) & ~np.isnan(stated),
        column,
        "differs from the starting number on its cohort's earlier rows",
        "Give each cohort one starting number, and name each vial with --cohort.",
    )
    return first.to_numpy()


def with_remainders(
    table: Table,
    roles: Roles,
    clock: Clock,
    cohort: np.ndarray,
    cells: pd.DataFrame,
    recorded: bool,
) -> pd.DataFrame:
    """Add, for each cohort, those of its starting number that no row accounts for."""
    initial = initial_numbers(table, roles, cohort)
    cells = cells[~table.bad[cells.index]]
    seen = np.where(np.isfinite(cells["hi"]), cells["hi"], cells["lo"])
    cells = cells.assign(seen=seen, initial=initial[cells.index], until=clock.until[cells.index])
    cells = cells.sort_values(["cohort", "seen"], kind="stable")
    total = cells.groupby("cohort")["count"].cumsum().to_numpy()
    over = cells.assign(total=total)[total > cells["initial"].to_numpy()].drop_duplicates("cohort")
    name = next(filter(None, (*roles.count, roles.time, roles.emerged, roles.died)))
    for row, reached, started in zip(
        over.index[:100], over["total"], over["initial"], strict=False
    ):
        table.reject(
            table.mask([row]),
            table.column(name, "count"),
            f"brings its cohort to {reached:,.0f}, more than the {started:,.0f} that started",
            "Correct it or --initial; give --cumulative for running totals, --cohort for vials.",
        )
    if len(over):
        overfull = np.isin(cohort, over["cohort"])
        table.report_bad_rows()
        table.log.warn(
            "Left out the whole of each cohort with more than its starting number: rows "
            f"{listing(pd.unique(table.rows[overfull]), 50)}."
        )
        cells = cells[~overfull[cells.index]]
    table.report_bad_rows()
    ends = cells.assign(row=cells.index).groupby("cohort", as_index=False)
    ends = ends.agg({"count": "sum", "seen": "max", "initial": "max", "until": "max", "row": "max"})
    end = np.fmax(ends["seen"], ends["until"])
    if not roles.count and roles.until is None:
        table.log.warn(
            "Without --until, the insects that are not listed count as not having emerged by "
            "their cohort's last event. Give --until if observation went on longer."
        )
    rest = ends[["cohort"]].assign(
        outcome=Outcome.DEVELOPING if recorded else Outcome.NOT_EMERGED,
        count=ends["initial"] - ends["count"],
        lo=end,
        hi=np.inf,
        timed=True,
    )
    # Nobody emerged between the last check and the end, which makes that stretch a check too.
    quiet = rest.assign(outcome=Outcome.EMERGED, count=0.0, lo=ends["seen"], hi=end)
    rest.index = quiet.index = ends["row"].to_numpy()
    return pd.concat([cells[list(rest)], rest, *([quiet] if roles.count else [])])
