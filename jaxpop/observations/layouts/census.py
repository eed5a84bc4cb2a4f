"""Counts of those still alive at a check, who come again in later counts."""

import pandas as pd

from jaxpop.observations.cells import Outcome
from jaxpop.observations.table import Column, Table

LIVING = len(Outcome)  # the outcome of such a count until `last_census` has settled it


def last_census(table: Table, column: Column, checks: pd.DataFrame) -> pd.DataFrame:
    """Keep, of each cohort's counts of the living, those whom no later count accounts for.

    Args:
        table: Rows whose count contradicts the later ones are rejected in it.
        column: The column to cite.
        checks: `cohort`, `outcome`, `age`, `count` and `row`, with new counts.
    """
    living = checks["outcome"] == LIVING
    if not living.any():
        return checks
    ordered = checks.sort_values(["cohort", "age", "outcome"]).dropna(subset="age")
    gone = ordered["count"].where(ordered["outcome"] != LIVING, 0).groupby(ordered["cohort"])
    census = ordered.assign(gone=gone.cumsum(), all_gone=gone.transform("sum"))
    census = census[census["outcome"] == LIVING]
    size = census["count"] + census["gone"]
    last = ~census["cohort"].duplicated(keep="last")
    final = last & (census["gone"] == census["all_gone"])
    expected = size.groupby(census["cohort"]).shift(-1).fillna(census["all_gone"])
    table.reject(
        table.mask(census["row"][~final & (size != expected)]),
        column,
        "counts living insects that the following counts do not add up to",
        "Correct it, or count the difference as lost. If they were taken away at that check, give "
        "--fate-words WORD=censored.",
    )
    if not final.all():
        table.log.note("Those alive at a check come again later, so only the last count is used.")
    kept = ~living | checks.index.isin(census.index[final])
    return checks.assign(
        outcome=checks["outcome"].where(~living, Outcome.DEVELOPING),
        count=checks["count"].where(kept, 0),
    )
