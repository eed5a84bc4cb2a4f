"""Transfers to another temperature, as two further labels of each cohort."""

import numpy as np
import pandas as pd

from jaxpop.observations.roles import Roles
from jaxpop.observations.table import Table, quote
from jaxpop.observations.values.ages import Clock, shared_in_cohort
from jaxpop.observations.values.labels import PLAUSIBLE_CELSIUS, Labels, read_labels
from jaxpop.observations.values.numbers import read_numbers, readings
from jaxpop.support.errors import InputError

MOVED_AT, MOVED_TO = "(moved at)", "(moved to)"  # both are inf for those that were not moved


def whose_rows(table: Table, roles: Roles, cohort: np.ndarray) -> np.ndarray:
    """A number that the rows of one insect share, or else those of one cohort."""
    if roles.individual is None:
        return cohort
    names = read_labels(table, table.column(roles.individual, "individual"))
    return pd.factorize(cohort * (len(names.values) + 1) + names.codes + 1)[0]


def read_moves(table: Table, roles: Roles, clock: Clock, cohort: np.ndarray) -> dict[str, Labels]:
    """The age of each row's move and its new temperature; nothing if no move is named."""
    if roles.moved_at is None and roles.moved_to is None:
        return {}
    if roles.moved_at is None or roles.moved_to is None:
        raise InputError("A transfer needs both --moved-at, its age, and --moved-to, where to.")
    column = table.column(roles.moved_at, "moved_at")
    age, celsius = clock.ages(column), _new_temperatures(table, roles.moved_to)
    if roles.individual or (roles.cohort and (roles.count or roles.initial is not None)):
        # The move of a vial, or of a followed insect, is often written on one of its rows only.
        owner = whose_rows(table, roles, cohort)
        age, celsius = shared_in_cohort(age, owner), shared_in_cohort(celsius, owner)
    is_moved = ~np.isnan(age)
    table.reject(
        is_moved & np.isnan(celsius), column, "is a move to no temperature", "Fill in --moved-to."
    )
    table.log.note(
        f"Insects went to another temperature at the time in {quote(column.name)}; where that is "
        "empty, they stayed."
    )
    is_moved &= ~table.bad
    return {
        name: Labels(*pd.factorize(np.where(is_moved, values.round(9), np.inf), sort=True))
        for name, values in ((MOVED_AT, age), (MOVED_TO, celsius))
    }


def _new_temperatures(table: Table, given: str | float) -> np.ndarray:
    coldest, hottest = PLAUSIBLE_CELSIUS
    number = np.fmin(*readings(given))
    if isinstance(given, str) and (table.matches(given) or np.isnan(number)):
        column = table.column(given, "moved_to")
        celsius = read_numbers(table, column)
        is_implausible = (celsius < coldest) | (celsius > hottest)
        table.reject(is_implausible, column, "is not a temperature in °C", "Write it in °C.")
        return celsius
    if not coldest <= number <= hottest:
        raise InputError(f"--moved-to must be a column or a temperature in °C, not {number:g}.")
    return np.full(len(table), number)
