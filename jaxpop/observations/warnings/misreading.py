"""Signs that a sheet which can be read does not mean what it was read as."""

import contextlib
import itertools
import re

import numpy as np
import pandas as pd

from jaxpop.observations.roles import Roles
from jaxpop.observations.table import (
    NO_VALUE,
    Cell,
    Column,
    Table,
    as_text,
    fold,
    quote,
    squeeze,
)
from jaxpop.observations.values.calendar_text import DAY, parse_date
from jaxpop.observations.values.fates import WORDS, Fate
from jaxpop.observations.values.numbers import is_number, readings
from jaxpop.support.errors import InputError

VIAL = r"(rep|replicate|vial|cohort|batch|tray|cup|cage|jar|dish)(id|no|number)?$"
_INSECT = r"(sample|insect|individual|ind|indiv|larva|specimen|animal)?(id|no|nr|number|code)?"
_COUNT = r"n|num|number|freq|frequency|total|n(o|um|umber)?(of)?(insects|individuals|larvae|pupae)"
_FATE = r"status|state|event|outcome|result|cens|censor|survived|survival"
DEATHS = r"(?!.*adult).*(death|died|dead)"
_SAMPLE = 500


def _positive(cell: Cell) -> bool:
    return readings(cell)[0] > 0 and not parse_date(cell)


def _holds_counts(table: Table, column: Column) -> bool:
    """Whether a column has whole numbers other than 1 that do not just number the rows."""
    numbers = np.array([readings(cell)[0] for cell in column.at(table.index[:_SAMPLE])])
    numbers = numbers[~np.isnan(numbers)]
    steps = np.diff(numbers)
    numbering = len(steps) > 1 and ((steps == 1).mean() > 0.7 or (steps > 0).all())
    return bool((numbers % 1 == 0).all() and (numbers != 1).any() and not numbering)


def _steps(cells: list[Cell]) -> list[np.ndarray]:
    """The days from each cell to the next, under each way of reading them."""
    dates = [date for date in map(parse_date, cells) if date]
    if not dates:
        return [np.diff([readings(cell)[0] for cell in cells])]
    return [np.diff([date.midnight(order) for date in dates]) / DAY for order in ("dmy", "mdy")]


def _looks_like_checks(table: Table, time: str) -> bool:
    """Whether times move on from row to row, where insects would share days or be unordered."""
    for steps in _steps(table.column(time, "time").at(table.index[:_SAMPLE])):
        forward = (steps > 0) & (steps % 1 == 0)
        if len(steps) > 1 and forward.mean() > 0.7 and (len(steps) > 5 or np.ptp(steps) == 0):
            return True
    return False


def _holds_tallies(table: Table, column: Column) -> bool:
    """Whether a column's counts keep changing, or creep one way, unlike a treatment's value."""
    cells = column.at(table.index[:_SAMPLE])
    changes = sum(before != after for before, after in itertools.pairwise(cells))
    steps = np.diff([readings(cell)[0] for cell in cells])
    is_running = changes > 2 and bool((steps >= 0).all() or (steps <= 0).all())
    varies = changes > len(cells) / 4 or is_running
    return varies and not _is_identifier(column) and _holds_counts(table, column)


def check_unread_columns(table: Table, free: list[Column], roles: Roles, confirmed: bool) -> None:
    """Object to a column without a role whose heading or words would change the meaning.

    That is an error until the user has `confirmed` the layout by naming its columns.
    """
    only_times = not any((roles.fate, roles.count, roles.emerged, roles.died))
    no_deaths = roles.fate is None and roles.died is None
    like_checks = only_times and bool(free) and _looks_like_checks(table, roles.time or "")
    for column in free:
        name, cells = squeeze(column.name), column.at(table.index[:_SAMPLE])
        fates = {WORDS.get(fold(cell)) for cell in cells}
        if no_deaths and fates & {Fate.DIED, Fate.CENSORED}:
            advice = "Give it as --fate if it holds each row's fate"
        elif only_times and (name in WORDS or re.fullmatch(_FATE, name)):
            advice = "Give it as --count if it holds numbers of insects, or as --fate"
        elif (like_checks and _holds_tallies(table, column)) or (
            not roles.count and re.fullmatch(_COUNT, name) and _holds_counts(table, column)
        ):
            advice = "Each row counts as one insect: give --count if the column says how many"
        elif no_deaths and re.match(DEATHS, name):
            advice = "Give it as --died if it holds the deaths before emergence"
        elif name in ("start", "startday") and roles.start is None and any(map(_positive, cells)):
            advice = "Give it as --start if the times count from it, or as --initial"
        else:
            continue
        sentence = f"Column {quote(column.name)} of {table.source} is not read. {advice}"
        if not confirmed:
            raise InputError(f"{sentence}, or give --time to confirm that it does not matter.")
        table.log.warn(f"{sentence}.")


def _is_identifier(column: Column) -> bool:
    return bool((name := squeeze(column.name)) and re.fullmatch(_INSECT, name))


def identifier(table: Table, free: list[Column]) -> Column | None:
    """The column without a role that is headed like a name of insects, or else comes first."""
    return next(
        filter(_is_identifier, free), table.columns[0] if table.columns[0] in free else None
    )


def check_identifiers(
    table: Table, free: list[Column], cohort: np.ndarray, fate: np.ndarray, age: np.ndarray
) -> None:
    """Look for insects that have several rows, although each row counts as one."""
    if (column := identifier(table, free)) is None:
        return
    named = _is_identifier(column)
    if not named and (fate == Fate.CENSORED).mean() <= 0.25:
        return
    with contextlib.suppress(TypeError):  # a frame's cells can be lists
        hashes = np.sort(np.fromiter(map(hash, column.raw[table.index]), np.int64, len(table)))
        if (hashes[1:] != hashes[:-1]).all():
            return
    codes, values = table.distinct(column)
    insect = cohort * len(values) + codes
    again = pd.Series(insect).duplicated().to_numpy() & ~table.bad
    again &= ~table.empty(values)[codes]
    rows = pd.DataFrame({"insect": insect, "age": age})
    same_time = rows.duplicated().to_numpy() & again
    followed = (fate == Fate.CENSORED) & (age < rows.groupby("insect")["age"].transform("max"))
    on_checks = rows["age"].nunique() <= len(rows) / 2 or named
    if again.any() and followed.mean() > 0.25 and same_time.mean() < 0.05 and on_checks:
        raise InputError(
            f"In {table.source}, {table.cite(again, column)} comes again at a later check. "
            f"Give --individual {quote(column.name)} if such rows are one insect, or "
            f"--cohort {quote(column.name)} if each row is an insect of its own."
        )
    # Names that start anew in each vial repeat on most rows, and at other ages.
    if named and again.any() and (again.mean() <= 0.2 or (same_time == again).all()):
        earlier = table.rows[np.argmax(insect == insect[np.argmax(again)])]
        others = f" Names repeat on {table.row_numbers(again)}." * bool(again.sum() > 1)
        tell = table.log.warn if again.mean() > 0.02 else table.log.remark
        tell(
            f"On {table.cite(again, column)} repeats the name on row {earlier}.{others} Each row "
            f"counts as an insect; give --individual {quote(column.name)} if they are the same."
        )


def warn_of_outliers(
    table: Table,
    cohort: np.ndarray,
    event: np.ndarray,
    age: np.ndarray,
    column: Column,
    among: np.ndarray | None = None,
) -> None:
    """Point at the few ages far beyond the rest of their cohort: a wrong year, a code like 999.

    Of the rows in `event`, only those in `among` have their age in `column`.
    """
    rows = np.flatnonzero(event)
    by_cohort = pd.Series(age[rows]).groupby(cohort[rows])
    usual, size = by_cohort.transform("median").to_numpy(), by_cohort.transform("size").to_numpy()
    # Only ages over three medians are candidates, and only in cohorts of four or more.
    far = (age[rows] > 3 * usual) & (size >= 4)
    tail = pd.DataFrame({"cohort": cohort[rows], "age": age[rows], "row": rows, "size": size})
    near = tail[~far].groupby("cohort")["age"].max()
    tail = tail[far].sort_values(["cohort", "age"])
    previous = tail.groupby("cohort")["age"].shift().fillna(tail["cohort"].map(near))
    leaps = tail["age"] > 4 * previous
    beyond = tail[leaps.groupby(tail["cohort"]).cummax()]  # from a cohort's first leap on
    are_few = beyond.groupby("cohort")["age"].transform("size") <= beyond["size"] / 4
    beyond = beyond[are_few]
    mask = table.mask(beyond["row"])
    if among is not None:
        mask &= among
    if mask.any():
        table.log.remark(
            f"On {table.cite(mask, column)} gives an age of {age[mask][0]:g}, over four times the "
            f"others of its cohort ({table.row_numbers(mask)}). Check it, or name it with "
            "--missing if it stands for no event."
        )


def warn_of_other_deaths(table: Table, free: list[Column], eventless: np.ndarray) -> None:
    """Point at rows without an event that have an entry in a further column of deaths."""
    for column in free if eventless.any() else ():
        if re.match(DEATHS, squeeze(column.name)):
            codes, values = table.distinct(column)
            timed = [value not in (0, "0") and re.search(r"\d", as_text(value)) for value in values]
            if (dead := eventless & np.array(list(map(bool, timed)))[codes]).any():
                table.log.warn(
                    f"On {table.cite(dead, column)} is not read, so the insect has no event "
                    f"({table.row_numbers(dead)}). Put all deaths before emergence in the column "
                    "given as --died."
                )


def warn_of_headings(table: Table, eventless: np.ndarray) -> None:
    """Point at a line of text among the rows that would count as an insect with no event."""
    rows = np.flatnonzero(eventless)[:5000]
    if len(table.columns) < 2 or not len(rows):
        return
    cells = [column.at(table.index[rows]) for column in table.columns[:50]]
    alone = np.sum([[cell != "" for cell in column] for column in cells], axis=0) == 1
    for column, own in zip(table.columns, cells, strict=False):
        others = [cell for cell in column.at(table.index[~eventless][:_SAMPLE]) if cell != ""]
        numbered, spaced = all(map(is_number, others)), any(" " in as_text(c) for c in others)
        odd = [
            fold(cell) not in NO_VALUE
            and not is_number(cell)
            and (numbered or (" " in as_text(cell) and not spaced))
            for cell in own
        ]
        mask = table.mask(rows[alone & np.array(odd)])
        if mask.any():
            table.log.warn(
                f"On {table.cite(mask, column)} stands alone, and counts as an insect with no "
                f"event ({table.row_numbers(mask)}). If it is a title or a note, delete the row."
            )


def warn_of_summed_cohort(table: Table, checks: pd.DataFrame) -> None:
    """Point at a cohort whose counts are those of the others together, whatever its name."""
    checks = checks[checks["count"] > 0]
    together = checks.groupby(["outcome", "age"])["count"].transform("sum")
    cohorts = checks.assign(half=2 * checks["count"] == together).groupby("cohort")
    found = cohorts.agg(half=("half", "all"), size=("row", "size"), count=("count", "sum"))
    found = found[
        found["half"] & (found["size"] > 1) & (2 * found["count"] == found["count"].sum())
    ]
    if cohorts.ngroups > 2 and len(found):
        rows = table.mask(checks["row"][checks["cohort"] == found.index[0]])
        table.log.warn(
            f"The counts on {table.row_numbers(rows)} equal those of all other cohorts together. "
            "If they are totals, leave them out with --drop."
        )


def warn_of_those_left(table: Table, free: list[Column], checks: pd.DataFrame) -> None:
    """Point at an unread column that falls by each check's counts, and does not end at 0."""
    visits = checks.groupby(["cohort", "age"]).agg(count=("count", "sum"), row=("row", "max"))
    visits = visits.iloc[: 4 * _SAMPLE]
    gone = visits["count"].groupby("cohort").cumsum()
    for column in free[:50] if (visits["count"] > 0).sum() > 2 else ():
        cells = column.at(table.index[visits["row"].to_numpy()])
        left = pd.Series([readings(cell)[0] for cell in cells], visits.index)
        start, last = (left + gone).groupby("cohort"), left.groupby("cohort").last()
        steady = left.notna().all() and (start.nunique() == 1).all()
        if steady and (left.groupby("cohort").diff() < 0).sum() > 1 and last.sum() > 0:
            is_shared = start.first().nunique() == 1
            number = f"{start.first().iloc[0]:g}" if is_shared else "COL"
            table.log.warn(
                f"Column {quote(column.name)} seems to count those still left, {last.sum():,.0f} "
                "at the end. They are not read, so development looks faster than it was. Give "
                f"--initial {number}, each cohort's starting number.",
                **({"initial": float(number)} if is_shared else {}),
            )


def warn_of_pooled_vials(
    table: Table, free: list[Column], cohort: np.ndarray, age: np.ndarray
) -> None:
    """Counts of vials that were checked on different days cannot be summed by the day."""
    for column in free:
        if re.match(VIAL, squeeze(column.name)):
            rows = pd.DataFrame({"cohort": cohort, "age": age, "vial": table.distinct(column)[0]})
            rows = rows[~table.bad & (age > 0)].drop_duplicates()
            rows["check"] = rows.groupby("cohort")["age"].rank(method="dense")
            vials = rows.groupby(["cohort", "vial"])["check"].agg(["max", "size"])
            if (vials["max"] > vials["size"]).any():
                table.log.warn(
                    f"Rows with different {quote(column.name)} were checked at different times, "
                    f"yet are read as one cohort. Give --cohort {quote(column.name)}."
                )


def holds_only_adults(
    table: Table, column: Column, of_adults: np.ndarray, is_unexplained: bool
) -> bool:
    """Whether a column with no death before emergence just leaves those deaths out; warn if so.

    It does if it has deaths `of_adults`, while other insects have no event at all.
    """
    if is_unexplained and of_adults.any():
        table.log.warn(
            f"Every death in {quote(column.name)} follows the same insect's emergence, so the "
            "column is taken to be of adults. Insects with no event count as dead or developing, "
            "as they do without --died."
        )
    return is_unexplained and bool(of_adults.any())
