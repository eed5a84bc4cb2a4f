"""The intervals that a finished cohort's times have with no model, which a fit's must take in.

A law's fitted mean, SD or median need not be that of the insects: the likelihood weighs stragglers
less than a variance does, and ignores a heap on one check. No sandwich mends that bias. As in
`Plain`, each insect is spread evenly over its interval.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxpop.inference.engine.batches import take
from jaxpop.inference.schemes.schedule import Schedule
from jaxpop.observations.cells import Outcome

_FEWEST = 15  # emerged; with fewer, a fourth moment tells nothing
_INSTANT = 1e-6  # of the mean time: the width that an exact age is given


class PlainIntervals(NamedTuple):
    """The low and the high end of each 95% interval."""

    mean_time: Float[np.ndarray, " 2"]
    sd_time: Float[np.ndarray, " 2"]
    effective_stages: Float[np.ndarray, " 2"]
    ages: Float[np.ndarray, "level 2"]


def plain_intervals(
    schedule: Schedule, levels: Sequence[float], by_vial: bool
) -> PlainIntervals | None:
    """By each insect's influence on each statistic; None if the sheet does not show them."""
    is_emerged = (schedule.cells.outcome == Outcome.EMERGED) & (schedule.cells.count > 0)
    cells, mean, spread = take(schedule.cells, is_emerged), *schedule.plain[:2]
    if not schedule.plain.is_finished or cells.count.sum() < _FEWEST or not spread > 0:
        return None
    shares = schedule.weights[is_emerged] / schedule.weights[is_emerged].sum()
    vial = np.unique(cells.cohort, return_inverse=True)[1]

    def reach(influence: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " 2"]:
        """Student's, over the insects or over the vials, whichever is the wider."""
        errors = [(cells.count.sum(), shares**2 / cells.count @ influence**2)]
        if by_vial and vial.any():
            errors.append((vial.max() + 1, (np.bincount(vial, shares * influence) ** 2).sum()))
        widest = max(stdtrit(n - 1, 0.975) * np.sqrt(square * n / (n - 1)) for n, square in errors)
        return widest * np.array([-1, 1])

    offsets, widths = (cells.lo + cells.hi) / 2 - mean, cells.hi - cells.lo
    on_log_mean = offsets / mean
    on_log_sd = ((offsets**2 + widths**2 / 12) / spread**2 - 1) / 2

    # Woodruff's interval for a quantile: that of the running total there, read back as ages.
    widths = np.maximum(widths, _INSTANT * mean)
    corners = np.concatenate([cells.hi - widths, cells.hi])
    order = np.argsort(corners, kind="stable")
    densities = np.cumsum(np.concatenate([shares / widths, -shares / widths])[order])
    totals = np.append(0.0, np.cumsum(densities[:-1].clip(0) * np.diff(corners[order])))
    ages = []
    for level in levels:
        age = np.interp(level, totals, corners[order])
        passed = np.clip((age - cells.hi) / widths + 1, 0, 1)
        ages.append(np.interp(level + reach(passed - level), totals, corners[order]))
    return PlainIntervals(
        mean * np.exp(reach(on_log_mean)),
        spread * np.exp(reach(on_log_sd)),
        (mean / spread) ** 2 * np.exp(2 * reach(on_log_mean - on_log_sd)),
        np.array(ages),
    )
