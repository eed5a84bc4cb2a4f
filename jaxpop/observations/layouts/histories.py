"""Sheets with one row for each insect at each check, reduced to each insect's first event."""

import numpy as np
import pandas as pd

from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Table, counted, quote
from jaxpop.observations.values.fates import Fate
from jaxpop.observations.values.labels import read_labels


def _earliest(age: np.ndarray, rows: np.ndarray, insect: np.ndarray) -> np.ndarray:
    """For every row, the least age among its insect's `rows`; inf if it has none."""
    least = np.full(insect.max() + 1, np.inf)
    np.fmin.at(least, insect[rows], age[rows])
    return least[insect]


def follow(
    table: Table, roles: Roles, cohort: np.ndarray, fate: np.ndarray, age: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Find the row that decides each insect: its first event, or else its last sighting.

    Returns:
        Those rows; each row's fate; and the age at which its insect was last seen developing
        before it, or None if no insect was seen twice.
    """
    assert roles.individual is not None
    column = table.column(roles.individual, "individual")
    names = read_labels(table, column)
    insect = pd.factorize(cohort * (len(names.values) + 1) + names.codes + 1)[0]
    fate = _with_blanks(table, roles, insect, fate, age)
    stated = ~table.bad & (fate != Fate.NONE) & ~np.isnan(age)
    cited = table.column(roles.fate, "fate") if roles.fate else column
    remedy = "Correct it. If names repeat between vials, name their column with --cohort."
    checks = pd.DataFrame({"insect": insect, "age": age, "fate": fate})
    clash = checks[stated].groupby(["insect", "age"])["fate"].transform("nunique") > 1
    clash = clash.reindex(checks.index, fill_value=False).to_numpy()
    table.reject(clash, cited, "is one of two fates of an insect at one check", remedy)
    death = _earliest(age, ~table.bad & (fate == Fate.DIED), insect)
    alive = (fate == Fate.EMERGED) | (fate == Fate.CENSORED)
    table.reject(alive & (age > death), cited, "comes after the same insect's death", remedy)
    good = ~table.bad
    event = good & ((fate == Fate.EMERGED) | (fate == Fate.DIED))
    seen = good & (fate == Fate.CENSORED)
    before = seen & (age < _earliest(age, event, insect))
    last_seen = np.maximum(-_earliest(-age, before, insect), 0)  # the latest such age, or 0
    # Sort each insect's rows so that the deciding one comes first: events before sightings before
    # losses, and the earliest of events but the latest of the others.
    rank = np.select([event, seen, good & (fate == Fate.LOST), good], [0, 1, 2, 3], 4)
    order = np.lexsort((np.where(event, age, -age), rank, insect))
    is_first_of_insect = np.diff(insect[order], prepend=-1) > 0
    deciding = table.mask(order[is_first_of_insect]) & good
    if not roles.wide:
        table.log.note(f"Rows with the same {quote(column.name)} and cohort are one insect.")
    repeated = roles.wide or (before & ~deciding).any()
    return deciding, fate, last_seen if repeated else None


def _with_blanks(
    table: Table, roles: Roles, insect: np.ndarray, fate: np.ndarray, age: np.ndarray
) -> np.ndarray:
    """Settle the checks at which nothing was written for an insect that was still followed."""
    ended = ~table.bad & (fate != Fate.NONE) & (fate != Fate.CENSORED)
    blank = ~table.bad & (fate == Fate.NONE) & (age > 0) & (age < _earliest(age, ended, insect))
    if roles.blank_is_zero:
        return np.where(blank, Fate.CENSORED, fate)
    if blank.any():
        table.log.warn(
            f"{counted(blank.sum(), 'empty fate')} ({table.row_numbers(blank)}) read as no check "
            "having been made. Give --blank-is-zero if an empty cell means still developing."
        )
    return fate
