"""Signs, in the finished cells, that a fit would not mean what it seems to."""

import numpy as np
import pandas as pd

from jaxpop.observations.cells import Outcome, plain
from jaxpop.observations.table import NO_VALUE, Log, fold, listing, quote

_UNKNOWN = (NO_VALUE - {"none", "nil", "-"}) | {
    *("unk", "unsexed", "undetermined", "indeterminate", "unidentified", "not known", "dead"),
    *("not sexed", "not determined", "desconocido", "inconnu", "unbekannt", "onbekend"),
}


def warn_of_labels_by_fate(log: Log, cells: pd.DataFrame, labels: pd.DataFrame) -> None:
    """Point at a column, such as sex, that is known only of those that emerged."""
    fates = pd.DataFrame(
        {
            "emerged": cells["count"] * (cells["outcome"] == Outcome.EMERGED),
            "dead": cells["count"] * cells["outcome"].isin([Outcome.DIED, Outcome.NOT_EMERGED]),
        }
    )
    for name in labels:
        totals = fates.groupby(labels[name].to_numpy()[cells["cohort"]]).sum()
        doomed = totals[(totals["emerged"] == 0) & (totals["dead"] > 0)]
        others = totals[totals["emerged"] > 0]
        unknown = [label for label in doomed.index[:100] if fold(label) in _UNKNOWN]
        is_split = (
            not others["dead"].any() and min(totals["dead"].sum(), totals["emerged"].sum()) > 4
        )
        if len(doomed) and len(others) and (unknown or is_split):
            named = listing([quote(str(plain(label))) for label in unknown or doomed.index], 3)
            log.warn(
                f"Nobody emerged where {quote(name)} is {named}"
                f"{', and nobody died anywhere else' * bool(is_split)}. If that column is known "
                "only of those that emerge, as sex is, survival and mortality by it are "
                "meaningless: take them from a fit without that column."
            )


def warn_of_early_end(log: Log, cells: pd.DataFrame, group: np.ndarray, remedy: str) -> None:
    """Point at groups whose emergence was in full swing at the last check."""
    dated = cells[np.isfinite(cells["hi"])]
    emerged = dated["count"] * (dated["outcome"] == Outcome.EMERGED)
    checks = emerged.groupby([group[dated["cohort"]], dated["hi"].to_numpy()]).sum()
    found = checks.rename_axis(["group", "age"]).rename("n").reset_index().groupby("group")
    ends = found["n"].agg(["last", "max", "sum", "size"]).assign(age=found["age"].last())
    at_end = ends["last"]
    many = (at_end >= ends["max"] / 2) & (at_end >= ends["sum"] / 10) & (at_end >= 8)
    # Counts that rise to a plateau are running totals, which have their own warning.
    rises = found["n"].diff().groupby(checks.index.get_level_values(0).to_numpy())
    many &= (rises.min() < 0) | (rises.last() != 0)
    if len(cut := ends[many & (ends["size"] >= 4)]):
        last, total, age = cut[["last", "sum", "age"]].iloc[0]
        log.warn(
            f"The last check{' of a group' * (len(ends) > 1)}, at age {age:g}, still found "
            f"{last:,.0f} of the {total:,.0f} that emerged. If others were still developing, "
            f"development looks faster than it was: {remedy.format(age=age)}."
        )


def warn_of_long_interval(log: Log, cells: pd.DataFrame, interval: float) -> None:
    """Point at an interval that is probably in another unit than the ages."""
    emerged = cells[cells["outcome"] == Outcome.EMERGED]
    if emerged["count"][emerged["hi"] < interval * (1 - 1e-6)].sum() > emerged["count"].sum() / 2:
        log.warn(
            f"--interval {interval:g} is longer than most ages of emergence, which end at "
            f"{emerged['hi'].max():.3g}. Give it in the unit of the ages; dates and durations "
            "give days, so that 6 hours are 0.25."
        )
