"""Sheets of the stage in which each insect was found at each check: a grid, or a row for each."""

import numpy as np
import pandas as pd

from jaxpop.observations.layouts import milestones
from jaxpop.observations.layouts.life_stages import (
    Grouping,
    Insects,
    check_stage_names,
    stages_of_rows,
    time_column,
)
from jaxpop.observations.layouts.milestones import Events, Milestones
from jaxpop.observations.layouts.wide import gather
from jaxpop.observations.stage_roles import MOVE_KEYWORDS, StageRoles
from jaxpop.observations.table import Column, Table, counted, listing, quote
from jaxpop.observations.values.ages import Clock
from jaxpop.observations.values.fates import Fate, endings_among_stages

_SHARED: tuple[str, ...] = (
    "stage_order",
    "fate_words",
    "interval",
    "cohort",
    "class_",
    "blank_is_zero",
)
_SHARED += MOVE_KEYWORDS


def read_stage_grid(table: Table, roles: StageRoles) -> Milestones:
    """Read a row for each insect and a column for each check."""
    roles.require_only("stage_order", "wide", "individual", *_SHARED[1:])
    long, named = gather(table, roles, holds_stages=True)
    assert named.fate is not None
    return _read(long, roles, named, long.column(named.fate, "stage_order"))


def read_stage_histories(table: Table, roles: StageRoles) -> Milestones:
    """Read a row for each `individual` at each check."""
    roles.require_only("stage_column", "individual", "time", *_SHARED)
    assert roles.stage_column is not None
    return _read(table, roles, roles, table.column(roles.stage_column, "stage_column"))


def _read(table: Table, given: StageRoles, roles: StageRoles, column: Column) -> Milestones:
    assert roles.individual is not None
    time, grouping = time_column(table, roles), Grouping.read(table, roles)
    insects = Insects.read(table, roles.individual, grouping)
    age = Clock(table, roles, insects.number, time).ages(time).round(6)  # as the gaps are
    fate = endings_among_stages(table, column, roles.fate_words, roles.stage_names)
    codes, values = table.distinct(column)
    is_blank = table.empty(values)[codes] & (fate == Fate.NONE)
    names, stage = stages_of_rows(table, roles, column, age, ~is_blank & (fate == Fate.NONE))
    check_stage_names(names)
    table.log.note(f"The stages, in order, are {listing(list(map(quote, names)), 30)}.")
    table.reject(np.isnan(age) & ~is_blank, time, "leaves a stage without a time", "Fill it in.")
    table.reject(
        (age == 0) & ((stage > 0) | (fate == Fate.DIED)),
        column,
        f"is at age 0, when all must still be in {quote(names[0])}",
        "Give an earlier --start: the time at which the first stage begins.",
    )
    checks = pd.DataFrame({"insect": insects.number, "age": age, "stage": stage, "fate": fate})
    checks = checks[~table.bad & ~np.isnan(age)].sort_values(["insect", "age"], kind="stable")
    if roles.blank_is_zero:  # only changes are written
        checks["stage"] = _carried_forward(checks)
    checks = checks[(checks["stage"] >= 0) | (checks["fate"] > Fate.NONE)]
    _reject_contradictions(table, column, checks)
    checks = checks[~table.bad[checks.index]]
    table.report_bad_rows()
    events = _events(table, roles, tuple(names[:-1]), checks)
    return milestones.assemble(table, given, grouping, events)


def _carried_forward(checks: pd.DataFrame) -> pd.Series:
    """The stages, with each blank of an insect that is still followed as the stage before it."""
    seen = checks["stage"].where(checks["stage"] >= 0).groupby(checks["insect"]).ffill().fillna(0)
    has_ended = (checks["fate"] > Fate.NONE).groupby(checks["insect"]).cummax()
    return checks["stage"].where(has_ended, seen).astype(int)


def _reject_contradictions(table: Table, column: Column, checks: pd.DataFrame) -> None:
    own, is_seen = checks.groupby("insect"), checks["stage"] >= 0
    is_dead = (checks["fate"] == Fate.DIED).groupby(checks["insect"]).cummax()
    differs = checks.groupby(["insect", "age"])["stage"].transform("nunique") > 1
    remedy = "Correct it. If names repeat between vials, name their column with --cohort."
    for faulty, problem in (
        (differs, "is one of two stages of an insect at one check"),
        (is_seen & is_dead, "comes after the same insect's death"),
        (
            is_seen & (checks["stage"] < own["stage"].cummax()),
            "is younger than at an earlier check",
        ),
    ):
        mask = np.zeros(len(table), bool)
        mask[checks.index[faulty]] = True
        table.reject(mask, column, problem, remedy)


def _noted_ages(
    table: Table, roles: StageRoles, age: np.ndarray, gap: np.ndarray
) -> tuple[np.ndarray, float]:
    """Ages and one interval for events that each happened within their own `gap` before `age`."""
    if roles.interval is not None or not len(gap):
        return age, 1.0 if roles.interval is None else roles.interval
    sizes, uses = np.unique(gap.round(6), return_counts=True)
    usual = float(sizes[uses.argmax()])
    if uneven := len(gap) - uses.max():
        table.log.warn(
            f"Most events came {usual:g} after the insect's previous check, but "
            f"{counted(uneven, 'other')} came up to {sizes[-1]:g} after it. Each of those is "
            f"placed in a span of {usual:g} in the middle of its own, which blurs the spread of "
            "short stages. A fit of one end point takes uneven checks exactly."
        )
    return np.round(age - (gap - usual) / 2, 6), usual


def _events(
    table: Table, roles: StageRoles, names: tuple[str, ...], checks: pd.DataFrame
) -> Events:
    """Each insect's milestones, on the row of its first check, from its checks in order of age."""
    own = checks.groupby("insect")
    seen = checks["age"].where(checks["stage"] >= 0).groupby(checks["insect"]).ffill().fillna(0)
    gap = checks["age"] - seen.groupby(checks["insect"]).shift(fill_value=0.0)
    reached = own["stage"].cummax().clip(lower=0)
    before = reached.groupby(checks["insect"]).shift(fill_value=0)
    is_dead = checks["fate"] == Fate.DIED
    dies = is_dead & (is_dead.groupby(checks["insect"]).cumsum() == 1) & (reached < len(names))
    is_event = ((reached > before) | dies).to_numpy()
    noted = np.full(len(checks), np.nan)
    noted[is_event], interval = _noted_ages(
        table, roles, checks["age"].to_numpy()[is_event], gap.to_numpy()[is_event]
    )

    row = checks.index.to_series().groupby(checks["insect"]).transform("first").to_numpy()
    ages, death = np.full((len(table), len(names)), np.nan), np.full(len(table), np.nan)
    for phase in range(len(names)):  # a stage that was never seen ended at the same check
        ends = ((before <= phase) & (reached > phase)).to_numpy()
        ages[row[ends], phase] = noted[ends]
    death[row[dies]] = noted[dies]
    last_seen, listed = np.zeros(len(table)), np.zeros(len(table), bool)
    np.maximum.at(last_seen, row, seen.to_numpy())
    listed[row] = True

    # Where no death is ever written, an insect whose record just stops may have died.
    is_open = listed & np.isnan(ages[:, -1]) & np.isnan(death)
    is_explained = last_seen >= checks["age"].max()
    is_explained[row[checks["fate"] > Fate.DIED]] = True
    recorded = dies.any() or (is_open.any() and is_explained[is_open].all())
    ages = np.where(np.isnan(ages), np.nan, np.fmax.accumulate(ages, axis=1))
    latest = np.nan_to_num(ages).max(axis=1)
    until = np.where(is_open & (last_seen > 0), np.maximum(last_seen, latest), np.nan)
    return Events(names, ages, np.maximum(death, latest), until, listed, interval, bool(recorded))
