"""A group's experiment as a series of checks: what was seen at each, and who was still watched."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.inference.groups import Group
from jaxpop.observations.cells import Outcome

MOST_CHECKS = 64


class Shares(NamedTuple):
    """Chances, or counts, of emerging and of dying in the interval that ends at each check."""

    emerged: Float[np.ndarray, "... check"]
    died: Float[np.ndarray, "... check"]


def check_times(group: Group) -> Float[np.ndarray, " check"]:
    """The ages at which the group was inspected, thinned to a bounded number, and then inf."""
    ends = np.union1d(group.lo, np.append(group.hi, group.listed_until or 0.0))
    ends = ends[(ends > 0) & np.isfinite(ends)]
    if np.any((group.lo == group.hi) & (group.count > 0)):
        return np.append(np.linspace(0, ends[-1], MOST_CHECKS)[1:], np.inf)
    if group.interval and ends[-1] / group.interval < MOST_CHECKS - 1:
        # Individuals' rows name only the checks at which something happened.
        steps = (ends[-1] - ends) / group.interval
        if np.abs(steps - steps.round()).max() < 1e-6:
            regular = ends[-1] - group.interval * np.arange(MOST_CHECKS - 1)[::-1]
            regular[MOST_CHECKS - 2 - steps.round().astype(int)] = ends
            ends = regular[regular > 1e-9 * group.interval]
    if len(ends) >= MOST_CHECKS:
        even = np.linspace(0, ends[-1], MOST_CHECKS)[1:]
        ends = np.unique(ends[np.minimum(ends.searchsorted(even), len(ends) - 1)])
    return np.append(ends, np.inf)


def spread_cells(
    group: Group, times: np.ndarray, fitted: Shares
) -> Float[np.ndarray, "cell check"]:
    """The chance that an event of each cell fell in each interval; 0 for censored cells.

    A cell that is one of the intervals stays whole. One that spans several, as when insects were
    checked on different days, is shared out as the fit expects.
    """
    starts = np.append(0.0, times[:-1])
    lo, hi = group.lo[:, None], group.hi[:, None]
    with np.errstate(invalid="ignore"):
        overlap = (np.minimum(hi, times) - np.maximum(lo, starts)) / (times - starts)
    overlap[:, -1] = np.isinf(group.hi)
    is_exact = group.lo == group.hi
    overlap[is_exact] = np.arange(len(times)) == times.searchsorted(group.lo[is_exact])[:, None]
    chances = np.where((group.outcome == Outcome.EMERGED)[:, None], *fitted)
    weights = np.maximum(overlap, 0.0) * (chances + 1e-200)
    weights[group.outcome > Outcome.DIED] = 0.0
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)


def recorded_shares(group: Group, times: np.ndarray, spread: np.ndarray) -> Shares:
    """The chance that an event in each interval would have been recorded with its age.

    Censoring is taken as independent of fate, and estimated by Kaplan and Meier's method.
    """
    is_censored = group.outcome > Outcome.DIED
    starts = np.append(0.0, times[:-1])
    left_at = np.minimum(starts.searchsorted(group.lo[is_censored]), len(times) - 1)
    leaving = np.bincount(left_at, group.count[is_censored], len(times))
    at_risk = np.cumsum((leaving + group.count @ spread)[::-1])[::-1]
    watched = np.cumprod(1 - leaving / np.maximum(at_risk, 1e-300))
    dated = group.count[group.is_dated_death].sum() / max(group.counts["died"], 1)
    return Shares(watched, watched * dated)
