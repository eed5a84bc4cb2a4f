"""Sheets with one column of counts for each check, gathered into one row for each check."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpop.observations import limits
from jaxpop.observations.files.stray_rows import TOTAL
from jaxpop.observations.roles import Roles
from jaxpop.observations.table import (
    Cell,
    Column,
    Table,
    as_text,
    clean,
    fold,
    listing,
    quote,
    squeeze,
)
from jaxpop.observations.values.calendar_text import parse_date
from jaxpop.observations.values.fates import vocabulary
from jaxpop.observations.values.numbers import is_number, readings
from jaxpop.observations.warnings.misreading import VIAL
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

AnyRoles = TypeVar("AnyRoles", bound=Roles)

_NUMBERED = re.compile(r"([^\d]{0,20}?)[ _.:-]*(\d+(?:[.,]\d+)?)[ _.:-]*([^\d]{0,20})")
_NOT_TIMES = {"stage", "instar", "l", "rep", "replicate", "vial", "tray", "cup", "cage"}
_VIAL_LETTERS = {"v", "r"}  # as in V1 and R2, under or over the days
_DAY = re.compile(r"(d|day)? ?\d+ ?(d|days?|h|hours?)?", re.IGNORECASE)
_SEX = r"(^| )(f|m|♀|♂|females?|males?)$"
_UNITS = {"", "d", "day", "days", "h", "hr", "hours", "min", "dd", "wk", "weeks"}


class _TimedCell(NamedTuple):
    """A cell of the header such as "Day 3 dead", whose parts are "day", "3" and "dead"."""

    style: str
    time: Cell
    suffix: str = ""


class CheckHeading(NamedTuple):
    """The time that heads a column, and the other words of its heading."""

    time: Cell
    words: list[str]


def _time_in(cell: Cell) -> _TimedCell | None:
    if cell == "":
        return None
    if parse_date(cell):
        return _TimedCell("<date>", cell)
    if is_number(cell):
        return _TimedCell("", cell)
    if (match := _NUMBERED.fullmatch(as_text(cell))) and fold(match[1]) not in _NOT_TIMES:
        if re.fullmatch(r"\+|[°º]? ?c|[°º].?|%", after := fold(match[3])):
            return None
        unit = after[:1] if after in _UNITS else ""
        return _TimedCell(fold(match[1]) or unit, match[2], "" if after in _UNITS else match[3])
    return None


def _free(table: Table, roles: Roles) -> list[Column]:
    single = (roles.fate, roles.start, roles.initial, roles.until, roles.individual, roles.class_)
    named = (*roles.by, *roles.cohort, *roles.conditions, *single, roles.moved_at, roles.moved_to)
    names = [name for name in named if isinstance(name, str) and not is_number(name)]
    taken = {column for name in names for column in table.matches(name)}
    return [column for column in table.columns if column not in taken]


def _varies_within(checks: list[Column], level: int, other: int) -> bool:
    """Whether most headings on one row of the header have several under them on an `other`."""
    pairs = {(column.levels[level], column.levels[other]) for column in checks}
    return len(pairs) > 1.5 * len({time for time, _ in pairs})


def check_columns(table: Table, roles: Roles) -> dict[Column, CheckHeading]:
    """The columns headed by a time, in the row and the style that most of them share."""
    words, free = vocabulary(roles.fate_words), _free(table, roles)
    times = {column: list(map(_time_in, column.levels)) for column in free}

    def style(level: int, cell: _TimedCell) -> tuple[int, str]:
        return level, "<fate>" if cell.style in words else cell.style

    styles = Counter(style(i, t) for row in times.values() for i, t in enumerate(row) if t)
    if not styles:
        return {}
    # Where one row has dates and another ages, dates need a start to be of use.
    wants_dates = roles.start is not None
    level, chosen = max(
        styles,
        key=lambda key: (
            styles[key],
            key[1] not in _VIAL_LETTERS,
            (key[1] == "<date>") == wants_dates,
        ),
    )
    checks = [column for column, row in times.items() if row[level]]
    depth = range(len(checks[0].levels))
    divides = [_varies_within(checks, level, other) for other in depth]
    found = {}
    for column, row in times.items():
        if (timed := row[level]) and style(level, timed) == (level, chosen):
            # Another row's number restates the check, unless it divides the check into vials.
            others = [
                as_text(cell)
                for i, (cell, t) in enumerate(zip(column.levels, row, strict=True))
                if not t or (i != level and divides[i])
            ]
            fate = timed.style if chosen == "<fate>" else ""  # as in "dead 3"
            texts = [text for text in (*others, fate, timed.suffix) if text]
            if not any(TOTAL.fullmatch(text) for text in texts):
                found[column] = CheckHeading(timed.time, texts)
    return found


def _check_headings(table: Table, free: list[Column], found: dict[Column, CheckHeading]) -> None:
    if not found:
        raise InputError(
            f"--wide needs columns headed by a day or date, such as 3, Day 3 or 2024-05-31. "
            f"{table.headings()}"
        )
    repeats = Counter((time, *map(fold, texts)) for time, texts in found.values())
    (commonest_time, *_), uses = repeats.most_common(1)[0]
    if uses > 1:
        raise InputError(
            f"{uses} columns of {table.source} are headed {quote(commonest_time)}. Correct the "
            "heading, or give --header-rows if a further row tells them apart."
        )
    positions = [column.position for column in found]
    for column in table.columns:
        # Beside the checks, a heading that is empty or has a number may be one of theirs.
        after = column.position == max(positions) + 1 and re.search(r"\d", column.name)
        before = column.position == min(positions) - 1 and _DAY.fullmatch(column.name)
        among = min(positions) < column.position < max(positions) or after or before
        if (
            among
            and column not in found
            and column in free
            and not TOTAL.search(column.name)
            and any(map(is_number, column.coded[1]))
        ):
            raise InputError(
                f"Column {quote(column.name)} of {table.source} lies among the checks, but is not "
                "headed by a day or date like the others. Correct its heading or move it."
            )


def _warn_of_order(table: Table, found: dict[Column, CheckHeading]) -> None:
    """A day that is out of step with its neighbours is probably mistyped."""
    times = [readings(time)[0] for time, _ in found.values()]
    for column, before, own, after in zip(
        list(found)[1:], times, times[1:], times[2:], strict=False
    ):
        if before < after < own or own < before < after:
            table.log.warn(f"The check headed {quote(column.name)} is out of order. Check its day.")
            return


def _fates(
    table: Table, roles: Roles, found: dict[Column, CheckHeading], are_vials: bool
) -> list[str] | None:
    """The fate named in each heading, if any names one."""
    words = vocabulary(roles.fate_words)
    headings = [texts for _, texts in found.values()]
    fates = [next((text for text in texts if fold(text) in words), None) for texts in headings]
    if not any(fates):
        kinds = list(dict.fromkeys(" ".join(texts) for texts in headings))
        share_checks = len({time for time, _ in found.values()}) < len(found)
        if (
            share_checks
            and not are_vials
            and not all(re.search(_SEX, fold(kind)) for kind in kinds)
        ):
            table.log.warn(
                f"The columns headed {listing(list(map(quote, kinds)))} all count as emergences. "
                "If they are other fates, say which with --fate-words; if vials, give "
                "--cohort vial."
            )
        return None
    kinds = sorted({fold(fate) for fate in fates if fate})
    if len(kinds) > 1 and {"pupa", "pupae", "pupated"} & set(kinds) and "adult" in " ".join(kinds):
        raise InputError(
            f"The headings of {table.source} count both pupae and adults, which are the same "
            "insects twice. Keep the columns of one of them."
        )
    return [fate or " ".join(texts) for fate, texts in zip(fates, headings, strict=True)]


def _holds_fates(table: Table, roles: Roles, checks: list[Column]) -> bool:
    """Whether the cells say how each insect was found, and not how many were."""
    if roles.fate is not None:
        return False
    cells = [cell for column in checks[:500] for cell in column.at(table.index[:50])]
    filled = [cell for cell, empty in zip(cells, table.empty(cells), strict=True) if not empty]
    words = vocabulary(roles.fate_words)
    return sum(not is_number(cell) or fold(cell) in words for cell in filled) > len(filled) / 2


def _vial_heading(table: Table, roles: Roles) -> str | None:
    """The `cohort` that is no column, and so stands for the headings that divide each check."""
    unmatched = (name for name in roles.cohort if not table.matches(name))
    return next((name for name in unmatched if re.match(VIAL, squeeze(name))), None)


def sub_headings(roles: Roles, found: dict[Column, CheckHeading]) -> list[str]:
    """What heads each column of a check besides its time, a fate or a sex."""
    words = vocabulary(roles.fate_words)
    return [
        " ".join(text for text in texts if fold(text) not in words and not _is_sex(text, found))
        for _, texts in found.values()
    ]


def _is_sex(text: str, found: dict[Column, CheckHeading]) -> bool:
    """F is a sex beside M, and a vial beside E."""
    is_lettered = fold(text) == "f" and any("E" in texts for _, texts in found.values())
    return bool(re.search(_SEX, fold(text))) and not is_lettered


def gather(table: Table, roles: AnyRoles, *, holds_stages: bool = False) -> tuple[Table, AnyRoles]:
    """The table with a row for each check, and the roles that read it."""
    found = check_columns(table, roles)
    _check_headings(table, _free(table, roles), found)
    _warn_of_order(table, found)
    checks, size = list(found), len(table)
    check_limit(size * len(checks), limits.ROWS, "The table has {} checks", "Split it.")
    worded = holds_stages or _holds_fates(table, roles, checks)
    held = "stages" if holds_stages else "fates" if worded else "counts"
    table.log.note(
        f"{len(checks)} columns, from {quote(checks[0].name)} to {quote(checks[-1].name)}, each "
        f"hold the {held} of one check."
    )
    columns = [
        replace(column, raw=column.raw[np.tile(table.index, len(checks))], copied=None)
        for column in table.columns
        if column not in found
    ]
    origins = np.repeat(np.array([column.name for column in checks], dtype=object), size)

    def add(name: str, cells: np.ndarray, copied: np.ndarray | None = None) -> str:
        while any(fold(column.name) == name for column in columns):
            name += "'"
        columns.append(Column(name, cells, origins=origins, copied=copied))
        return name

    def repeated(cells: list[Cell] | list[str]) -> np.ndarray:
        return np.repeat(np.array(cells, dtype=object), size)

    cells = np.concatenate([np.asarray(c.raw[table.index], dtype=object) for c in checks])
    copied = np.concatenate(
        [np.zeros(size, bool) if c.copied is None else c.copied[table.index] for c in checks]
    )
    changes: dict[str, object] = {
        "time": add("check", repeated([clean(time) for time, _ in found.values()])),
        "fate" if worded else "count": add("fate" if worded else "count", cells, copied),
    }
    rows = np.tile(table.rows, len(checks))
    # Stacked sheets each number their rows from 1.
    row_names = np.tile(table.index + 1, len(checks)) if "sheet_column" in table.details else rows
    vial = None if worded else _vial_heading(table, roles)
    if vial:
        if not all(vials := sub_headings(roles, found)):
            raise InputError(
                f"{table.source} has no column {quote(vial)} for --cohort, and no heading that "
                f"names a vial under each check. {table.headings()}"
            )
        table.log.note(
            f"Under each check, {listing([*map(quote, dict.fromkeys(vials))])} are vials."
        )
        columns.append(Column(vial, repeated(vials), origins=origins))
    if worded:
        table.log.note("Each row is an insect.")
        changes["individual"] = add("row", row_names)
    elif roles.fate is None:
        if not set(roles.cohort) - {vial}:
            table.log.note(f"Each row {'has its own vials' if vial else 'is a cohort'}.")
            changes["cohort"] = (add("row", row_names), *roles.cohort)
        if fates := _fates(table, roles, found, bool(vial)):
            changes["fate"] = add("heading", repeated(fates))
    bad = np.tile(table.bad, len(checks))
    long = replace(table, columns=columns, index=np.arange(len(rows)), rows=rows, bad=bad)
    return long, replace(roles, **changes)  # type: ignore[arg-type]
