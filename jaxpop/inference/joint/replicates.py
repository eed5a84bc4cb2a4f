"""Whether replicate vials differ by more than chance, in a fit that treats their insects alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpop.inference.results import GroupFit
from jaxpop.observations.cells import Observations, Outcome

_FEWEST = 5  # insects in a vial that is compared
_UNLIKELY = 0.01


def with_vial_warning(fits: Sequence[GroupFit], observations: Observations) -> list[GroupFit]:
    """The groups' fits, with a warning on each one that has vials, if those differ overall.

    Pearson's test is summed over the groups. It compares the vials' shares of early emergence,
    late emergence and none, up to the age to which all were followed.
    """
    if not observations.roles.get("cohort") or not fits:
        return list(fits)
    listed = observations.groups(tuple(fits[0].group))
    owner = np.empty(len(observations.cohorts), int)
    for place, (_, cohorts) in enumerate(listed):
        owner[cohorts] = place
    cells = observations.cells
    sizes = cells.groupby("cohort")["count"].transform("sum")
    cells = cells[(sizes >= _FEWEST) & (cells["count"] > 0)]
    tests = {
        tuple(listed[place].label.items()): _pearson(own)
        for place, own in cells.groupby(owner[cells["cohort"]])
    }
    statistic, freedom = np.sum([(0, 0), *tests.values()], axis=0)
    if not freedom or chdtrc(freedom, statistic) > _UNLIKELY:
        return list(fits)
    said = (
        f"Replicate vials (cohorts) differ by more than chance: {statistic / freedom:.1f} times "
        f"the expected variance (χ² = {statistic:.0f} on {freedom:.0f} degrees of freedom). These "
        "intervals are too narrow. Add --vial-effects."
    )
    return [
        replace(fit, warnings=[*fit.warnings, said])
        if tests.get(tuple(fit.group.items()), (0, 0))[1]
        else fit
        for fit in fits
    ]


def _pearson(cells: pd.DataFrame) -> tuple[float, int]:
    """One group's statistic and degrees of freedom."""
    vial = np.unique(cells["cohort"], return_inverse=True)[1]
    outcome, lo, hi, count = (cells[name].to_numpy() for name in ("outcome", "lo", "hi", "count"))
    emerged, censored = outcome == Outcome.EMERGED, outcome > Outcome.DIED
    if not emerged.any() or not vial.any():
        return 0.0, 0
    last_emerged, last_censored = np.zeros((2, vial.max() + 1))
    np.maximum.at(last_emerged, vial[emerged], hi[emerged])
    np.maximum.at(last_censored, vial[censored], lo[censored])
    end = np.min(last_censored[last_censored >= last_emerged.clip(1e-300)], initial=np.inf)
    # One lost before the end is of unknown kind.
    count = np.where(censored & (lo < end), 0, count)
    in_time = emerged & (hi <= end)
    kind = in_time.astype(int)
    if in_time.any():
        middle = np.quantile(hi[in_time], 0.5, weights=count[in_time], method="inverted_cdf")
        kind += in_time & (hi <= middle)
        # Vials that were checked on different days cannot be compared at such an age.
        for cut, later in ((middle, 1), (end, 0)):
            if count[emerged & (lo < cut) & (hi > cut)].sum() > 0.01 * count[emerged].sum():
                kind = np.minimum(kind, later)
    table = np.zeros((vial.max() + 1, 3))
    np.add.at(table, (vial, kind), count)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return float(((table - expected) ** 2 / expected).sum()), int(
        np.prod(np.array(table.shape) - 1)
    )
