"""Readings in which each check has a column."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations.guessing.counts import ENOUGH_RISES, may_be_initial, never_falls
from jaxpop.observations.guessing.fates import worded_fates
from jaxpop.observations.guessing.groups import treatments
from jaxpop.observations.guessing.profiles import Profile, distinct, profile_columns
from jaxpop.observations.guessing.readings import CONVINCING, Guess, Reading
from jaxpop.observations.guessing.stages import order_of_stages
from jaxpop.observations.layouts.wide import check_columns, sub_headings
from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Cell, Column, Table, as_text, fold, listing, quote
from jaxpop.observations.values import headings
from jaxpop.observations.values.calendar_text import DAY, epoch_seconds, parse_date
from jaxpop.observations.values.fates import WORDS
from jaxpop.observations.values.numbers import readings

_SAMPLE = 500
_MOST_INSTARS = 12
_VIAL_NAME = re.compile(
    r"(?i)(v|r|vial|rep\w*|cup|tray|cage|jar|dish)?[ _.#-]*(\d{1,2}|[a-z]|[ivx]+)"
)


def _is_headed_by_time(column: Column, time: Cell) -> bool:
    """Whether the number in a heading is a day, unlike that of "mass3" or "in2"."""
    level = next((as_text(cell) for cell in column.levels if as_text(time) in as_text(cell)), "")
    rest = [word for word in headings.words(level) if not word.isdigit() and word not in WORDS]
    is_unit = all(word in ("x", "t") or headings.meanings(word) & {"time", "sex"} for word in rest)
    return bool(parse_date(time)) or (is_unit and "date" not in rest)


def _origin(times: Sequence[Cell], free: Sequence[Profile], has_begun: bool) -> Guess:
    dates = [date for date in map(parse_date, times) if date]
    if not dates:
        return {}, []
    if starts := [profile for profile in free if profile.kind == "date" and profile.says("start")]:
        return {"start": starts[0].name}, []
    question = "The sheet gives no --start for its dates."
    orders = [order for order in ("", "mdy", "dmy") if all(order in date.days for date in dates)]
    if not has_begun or not orders:
        return {"start": "first"}, [f"{question} Was the first check at age 0?"]
    year, month, day = dates[0].days[orders[0]]
    before = np.datetime64(int(epoch_seconds(year or 2000, month, day) / DAY) - 1, "D")
    return {"start": str(before)}, [f"{question} Put the true one in place of {before}."]


def _counts(numbers: np.ndarray, free: Sequence[Profile], parts: int) -> Guess:
    """The roles of [row, column] counts, `parts` of them to each check."""
    steps, known = (numbers[:, parts:] - numbers[:, :-parts]).ravel(), numbers[~np.isnan(numbers)]
    is_running = never_falls(steps) and (steps > 0).sum() >= ENOUGH_RISES
    roles: dict[str, Any] = {"cumulative": is_running}
    questions = []
    if never_falls(-steps):
        questions.append("The counts never rise. Those still alive give no times of emergence.")
    elif known.min() > 0:
        questions.append("No cell is 0. Do they count the insects that emerged?")
    elif known.max() == 1 and is_running:
        questions.append("Does 1 mean that the insect had emerged?")
    totals = np.nansum(numbers, axis=1)
    events = np.nan_to_num(numbers).max(axis=1) if is_running else totals / parts
    for profile in filter(may_be_initial, free):
        own = profile.values[: len(events)]
        if (own >= events).all() and not np.array_equal(own, totals):
            roles["initial"] = profile.name
    return roles, questions


def _vials(free: Sequence[Profile], by: list[str], under: list[str]) -> Guess:
    """What tells the vials apart: columns beside the checks, and the headings `under` each."""
    named = [profile for profile in free if profile.says("vial") and profile.name not in by]
    roles: dict[str, Any] = {"cohort": [profile.name for profile in named]}
    labels = [profile.codes for profile in free if profile in named or profile.name in by]
    if fate := next(filter(worded_fates, free), None):
        return roles | {"fate": fate.name}, []
    if labels and distinct(*labels) < len(labels[0]):  # each row is then a vial of its own
        roles["cohort"] = []
    if len(under) < 2 or not all(map(_VIAL_NAME.fullmatch, under)):
        return roles, []
    roles["cohort"].append("vial")
    are_counted_off = under[0][-1].isdigit() or fold(under[1])[-1] == "b" or fold(under[1]) == "ii"
    return roles, [f"Are {listing(list(map(quote, under)))} vials?"] * (not are_counted_off)


def _of_cells(
    raw: np.ndarray,
    cells: np.ndarray,
    free: Sequence[Profile],
    by: list[str],
    under: list[str],
    parts: int,
) -> tuple[str, Guess] | None:
    """What the [row, check] cells are, and the roles that go with that."""
    filled = cells[pd.notna(cells)]
    if all(word in WORDS for word in filled):
        return "fates", ({}, [])
    numbers = np.array([[np.fmin(*readings(cell or "")) for cell in row] for row in cells])
    known = numbers[~np.isnan(numbers)]
    # Instars start at 1 and are few; counts start at 0.
    if len(known) <= len(filled) / 2 or (known.min() == 1 and known.max() <= _MOST_INSTARS):
        insect, check = np.indices(cells.shape).reshape(2, -1)
        spelled = {fold(cell): as_text(cell) for cell in raw.ravel()[::-1]}
        if ordered := order_of_stages(insect, check, cells.ravel(), spelled.__getitem__):
            return "life stages", ordered
    if len(known) <= len(filled) / 2 or ((known % 1 == 0) & (known >= 0)).mean() < 0.95:
        return None
    (counts, questions), (vials, asked) = _counts(numbers, free, parts), _vials(free, by, under)
    return "counts", (counts | vials, questions + asked)


def grid_reading(table: Table, given: Roles) -> Reading | None:
    """The reading of a table, loaded as a wide one, whose headings are times."""
    found = check_columns(table, given)
    times = list(dict.fromkeys(time for time, _ in found.values()))
    if len(times) < 2 or not all(_is_headed_by_time(c, time) for c, (time, _) in found.items()):
        return None
    days = np.array([readings(time)[0] for time in times])
    if (np.diff(days) < 0).mean() > 0.25:  # a first row of data, where there is no header
        return None
    rows = table.index[~table.bad][:_SAMPLE]
    raw = np.array([column.at(rows) for column in list(found)[:_SAMPLE]], dtype=object).T
    empty = table.empty(list(raw.ravel())).reshape(raw.shape)
    if empty.all():
        return None
    cells = np.array([list(map(fold, row)) for row in raw], dtype=object)
    cells[empty] = None
    free = [profile for profile in profile_columns(table) if profile.column not in found]
    # A row may be a whole treatment, so even a label that comes once makes a group.
    by = treatments(free) or [p.name for p in free if p.is_treatment and len(p.levels) > 1]
    under = list(dict.fromkeys(sub_headings(given, found)))
    if not (held := _of_cells(raw, cells, free, by, under, max(len(found) // len(times), 1))):
        return None
    kind, (roles, questions) = held
    at_first = set(cells[:, 0]) - {None}
    has_begun = bool(at_first - {"0"}) if kind == "counts" else len(at_first) > 1
    start, asked = _origin(times, free, has_begun)
    roles |= start | {"wide": True, "by": by}
    score = 11 if len(times) > 2 else CONVINCING
    return Reading(f"a column of {kind} for each check", roles, score, questions + asked)
