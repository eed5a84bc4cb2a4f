"""The roles that columns with plain names take without an option."""

from dataclasses import replace
from typing import Any

from jaxpop.observations.layouts.wide import check_columns
from jaxpop.observations.roles import Roles, flag
from jaxpop.observations.stage_roles import StageRoles, split
from jaxpop.observations.table import Column, Table, fold, listing, quote, squeeze
from jaxpop.observations.values.calendar_text import parse_date
from jaxpop.observations.values.dates import holds_clock
from jaxpop.observations.warnings.misreading import check_unread_columns
from jaxpop.observations.warnings.summaries import refuse_means
from jaxpop.support.errors import InputError

# Within a role, an earlier tier wins; two columns of one tier are ambiguous.
_TIERS = {
    "time": (("day", "time"), ("days", "age"), ("date",)),
    "fate": (("fate",),),
    "count": (("count", "counts"),),
    "emerged": (("emerged",),),
    "died": (("died",),),
    "start": (("start", "startdate", "datestart", "datestarted"),),
    "cohort": (("cohort",),),
    "initial": (("initial",),),
}


def given_names(roles: Roles) -> list[str]:
    """The names in `roles` that may be columns."""
    single = (roles.time, roles.fate, roles.emerged, roles.died, roles.start, roles.initial)
    several = (*roles.count, *roles.cohort, *roles.by, *roles.conditions)
    moves = roles.moved_at, roles.moved_to
    if isinstance(roles, StageRoles):
        paired = (name for _, name in (*roles.milestone, *roles.duration, *roles.died_in))
        counted = (*roles.stage_counts, *split(roles.stage_counts))
        others = roles.stage_column, roles.mean, roles.sd, roles.se, roles.n
        several += (*paired, *counted, *filter(None, others))
    filtered = (name for name, _ in (*roles.keep, *roles.drop))
    every = (*single, *moves, roles.until, roles.individual, roles.class_, *several, *filtered)
    return [name for name in every if isinstance(name, str)]


def free_columns(table: Table, roles: Roles) -> list[Column]:
    """The columns that no option names."""
    taken = {column for name in given_names(roles) for column in table.matches(name)}
    return [column for column in table.columns if column not in taken]


def expected_names(roles: Roles) -> list[str]:
    """The names by which to know the header."""
    plain = [name for role in ("time", "fate", "count") for name in _TIERS[role][0]]
    return given_names(roles) + ([] if roles.wide else plain)


def reference(table: Table, column: Column) -> str:
    """The name by which an option can pick out a column."""
    return column.name if table.matches(column.name) == [column] else f"#{column.position}"


def _plain(table: Table, roles: Roles, role: str) -> Roles:
    """`roles` with `role` given to the free column that has its plain name, if there is one."""
    if getattr(roles, role) not in (None, ()):
        return roles
    # A column that only groups or filters the rows is still free to say what they mean.
    others = replace(roles, keep=(), drop=(), by=roles.by if role == "cohort" else ())
    taken = {column for name in given_names(others) for column in table.matches(name)}
    for tier in _TIERS[role]:
        found = [
            column
            for column in table.columns
            if column not in taken
            and squeeze(_own_name(column)) in tier
            and not (role == "time" and holds_clock(table, column))
        ]
        if len(found) > 1:
            names = listing([quote(reference(table, column)) for column in found])
            raise InputError(
                f"Several columns of {table.source} could be the {role}: "
                f"{listing([quote(column.name) for column in found])}. Choose with {flag(role)}, "
                f"one of {names}."
            )
        if found:
            change: dict[str, Any] = {role: reference(table, found[0])}
            return replace(roles, **change)
    return roles


def _own_name(column: Column) -> str:
    """A column's lowest heading that is not a unit."""
    headings = [fold(cell) for cell in column.levels if cell != "" and fold(cell)[0] not in "([-–"]
    return headings[-1] if headings else column.name


def _holds_dates(table: Table, name: str | None) -> bool:
    columns = table.matches(name) if name else []
    return any(parse_date(value) for column in columns for value in column.at(table.index[:500]))


def infer_roles(table: Table, given: Roles) -> Roles:
    """Complete `given` from plain names, and check that the roles describe one layout."""
    roles = given
    if given.wide:
        for role in ("fate", "initial"):
            roles = _plain(table, roles, role)
    elif given.count or (given.emerged is None and given.died is None):
        for role in ("time", "fate", "count"):
            roles = _plain(table, roles, role)
        if roles.time is None and not roles.count:
            for role in ("emerged", "died"):
                roles = _plain(table, roles, role)
    elif given.emerged is None:
        roles = _plain(table, roles, "emerged")
        roles = roles if roles.emerged else _plain(table, roles, "time")
    elif given.time is not None:
        roles = _plain(table, roles, "fate")
    elif given.fate is not None:
        roles = _plain(table, roles, "time")
    if roles.count:
        for role in ("cohort", "initial", *(() if given.count or roles.fate else ("died",))):
            roles = _plain(table, roles, role)
    sheet = table.details.get("sheet_column")
    is_summed = roles.count or roles.individual or (roles.wide and roles.cohort)
    if sheet and is_summed and table.column(sheet, "cohort") in free_columns(table, roles):
        roles = replace(roles, cohort=(*roles.cohort, sheet))  # names start anew on each sheet
    events = (roles.time, roles.emerged, None if roles.count else roles.died)
    if roles.start_dates or any(_holds_dates(table, name) for name in events):
        roles = _plain(table, roles, "start")
    _check_layout(table, roles)
    if not roles.wide:
        for name, option in ((roles.time, "time"), (roles.emerged, "emerged")):
            if name is not None:
                refuse_means(table, table.column(name, option))
        confirmed = any((given.time, given.emerged, given.died))
        check_unread_columns(table, free_columns(table, roles), roles, confirmed)
    return roles


def _check_layout(table: Table, roles: Roles) -> None:
    for name in ("time", "count", "emerged", "died"):
        if roles.wide and getattr(roles, name):
            raise InputError(f"--wide takes times and counts from the columns: drop {flag(name)}.")
    if roles.wide:
        return
    if roles.time is None and (roles.count or roles.emerged is None):
        wide = len(check_columns(table, roles)) > 2
        hint = " If each check has its own column, give --wide." * wide
        raise InputError(
            f"No column of {table.source} is known to hold the times. Name it with --time"
            f"{'' if roles.count else ', or give --emerged and --died'}.{hint} {table.headings()}"
        )
    if roles.emerged and (roles.count or (roles.time and roles.fate is None)):
        raise InputError(
            "--emerged names a column of ages or dates, one row for each insect. For numbers that "
            "emerged at each --time use --count instead; for a second event add --fate."
        )
    if roles.cumulative and not roles.count:
        raise InputError("--cumulative describes counts: name their column with --count.")
    if roles.fate_words and roles.fate is None and roles.count:
        raise InputError("--fate-words needs a column of fates: name it with --fate.")
    if roles.individual and roles.count:
        raise InputError("--individual names one insect; with --count, name each vial by --cohort.")
    used: dict[Column, str] = {}
    single = [(name, getattr(roles, name)) for name in ("time", "fate", "emerged", "died")]
    for role, name in (*single, *(("count", name) for name in roles.count)):
        if name is not None and (other := used.setdefault(table.column(name, role), role)) != role:
            raise InputError(f"{flag(other)} and {flag(role)} both name {quote(name)}. Change one.")
