"""The temperatures that a cohort met, as short steps by its age."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxpop.cascade.summation import LONGEST_STEP
from jaxpop.numerics.integers import rounded_up
from jaxpop.support.errors import InputError

LONGEST_LIFE = 1100  # days for which a cohort is followed, unless its kind takes longer

_ROW = 24
_SURVEY_BINS = 96


class WeatherSteps(NamedTuple):
    """The ages at which steps begin and end, and the temperature during each."""

    ages: Float[np.ndarray, " step+1"]
    temperatures: Float[np.ndarray, " step"]


class PlacedAges(NamedTuple):
    """Some ages of each unit, each as a step of an `Exposure` and the time `since` it began."""

    ages: Float[np.ndarray, "unit age"]
    step: Int[np.ndarray, "unit age"]
    since: Float[np.ndarray, "unit age"]


class Exposure(NamedTuple):
    """All units' steps in rows of one width, so that a long cohort does not pad the short ones.

    Attributes:
        unit: Whose each row is. A unit's rows are consecutive.
        first: The index of that unit's first row.
        cut: If no row straddles an age that was `seen`, the index of the one that ends its span.
        seen: The ages that the units' tables need.
        survey: Even ages up to well past those, if they are needed.
    """

    temperatures: Float[np.ndarray, "row step"]
    durations: Float[np.ndarray, "row step"]
    unit: Int[np.ndarray, " row"]
    first: Int[np.ndarray, " row"]
    cut: Int[np.ndarray, " row"]
    seen: PlacedAges
    survey: PlacedAges | None


class Mixture(NamedTuple):
    """The temperatures that each condition met in each life stage, as shares of a common grid.

    Attributes:
        during: By the time that its insects spent at each.
        ending: By how many finished at each.
    """

    temperatures: Float[np.ndarray, " point"]
    during: Float[np.ndarray, "condition life_stage point"]
    ending: Float[np.ndarray, "condition life_stage point"]


def days_since(edges: np.ndarray, start: np.datetime64) -> Float[np.ndarray, " edge"]:
    """A record's edges as ages."""
    return (edges - start) / np.timedelta64(1, "D")


def short_steps(
    edges: np.ndarray, cuts: np.ndarray, longest: float = LONGEST_STEP
) -> tuple[np.ndarray, Int[np.ndarray, " step"]]:
    """Steps from the first cut to the last, of an hour at most, and their places in a record."""
    ages = np.union1d(edges[(edges > cuts[0]) & (edges < cuts[-1])], cuts)
    pieces = np.maximum(np.ceil(np.diff(ages) / longest - 1e-6), 1).astype(int)
    ages = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), ages)
    return ages, edges.searchsorted((ages[1:] + ages[:-1]) / 2, side="right") - 1


def unbroken_until(edges: np.ndarray, temperatures: np.ndarray) -> float:
    """The age up to which the record has no gap; 0 if it does not cover the start."""
    first = edges.searchsorted(0.0, side="right") - 1
    if not 0 <= first < len(temperatures):
        return 0.0
    gaps = np.flatnonzero(np.isnan(temperatures[first:]))
    return max(float(edges[first + gaps[0]] if gaps.size else edges[-1]), 0.0)


def require_cover(
    edges: np.ndarray, temperatures: np.ndarray, start: np.datetime64, age: float, whose: str
) -> None:
    """Refuse a record, with `edges` as dates, that does not cover a cohort from 0 to `age`."""
    ages = days_since(edges, start)
    reach = unbroken_until(ages, temperatures)
    if reach >= age - 1e-9:
        return

    def date(days: float) -> pd.Timestamp:
        return pd.Timestamp(start + np.timedelta64(round(86400 * days), "s"))

    if ages[0] > 0 or ages[-1] < age - 1e-9:
        raise InputError(
            f"The weather runs from {date(ages[0])} to {date(ages[-1])}, which is shorter than the "
            f"experiment: {whose} was followed from {date(0)} to {date(age)}. Extend the record, "
            "or leave that cohort out with --drop."
        )
    raise InputError(
        f"The weather has a gap from {date(reach)}, while {whose} was developing. Fill it in, or "
        "let a reading hold across it with --weather-option max-gap=HOURS (max_gap= in "
        "read_weather)."
    )


def gather_rows(
    records: Sequence[WeatherSteps],
    ages: Float[np.ndarray, "unit age"],
    horizons: Float[np.ndarray, " unit"] | None,
    splits: bool,
) -> Exposure:
    """Lay out each unit's steps.

    Args:
        records: What each unit met.
        ages: Those that its table needs.
        horizons: How far to survey each, if at all.
        splits: Whether no row may straddle any of the `ages`, which then ascend from 0.
    """
    surveyed = None if horizons is None else np.linspace(0, horizons, _SURVEY_BINS + 1, axis=-1)
    wanted = ages if surveyed is None else np.hstack([ages, surveyed])
    step, since = np.zeros(wanted.shape, int), np.zeros(wanted.shape)
    temperatures, durations = [], []
    owners: list[tuple[int, int, int]] = []
    for unit, record in enumerate(records):
        end = max(wanted[unit].max(), record.ages[1])
        cuts = np.union1d(ages[unit] if splits else [], [0.0, end])
        edges, places = short_steps(record.ages, cuts, np.inf)
        met = record.temperatures[np.minimum(places, len(record.temperatures) - 1)]
        ends, first = edges.searchsorted(cuts - 1e-12), len(owners)
        laid_at = np.empty(len(met), int)
        for cut in range(1, len(cuts)):
            for begin in range(ends[cut - 1], ends[cut], _ROW):
                stop = min(begin + _ROW, ends[cut])
                laid_at[begin:stop] = _ROW * len(owners) + np.arange(stop - begin)
                kept = np.arange(begin, begin + _ROW)
                temperatures.append(met[np.minimum(kept, stop - 1)])
                durations.append(np.diff(edges[np.minimum(np.append(kept, stop), stop)]))
                owners.append((unit, first, min(cut, ages.shape[1] - 1)))
        ending = np.clip(edges.searchsorted(wanted[unit] - 1e-12) - 1, 0, len(met) - 1)
        step[unit], since[unit] = laid_at[ending], wanted[unit] - edges[ending]

    # Rounded up with rows of no length, so that similar experiments share a compilation.
    stride = 2 ** max(len(owners).bit_length() - 3, 3)
    rows = np.minimum(np.arange(rounded_up(len(owners), stride)), len(owners) - 1)
    lengths = np.pad(durations, ((0, len(rows) - len(owners)), (0, 0)))
    seen, survey = (
        PlacedAges(wanted[:, own], step[:, own], since[:, own])
        for own in (np.s_[: ages.shape[1]], np.s_[ages.shape[1] :])
    )
    unit_of_row, first_row, cut_of_row = np.array(owners)[rows].T
    return Exposure(
        np.array(temperatures)[rows],
        lengths,
        unit_of_row,
        first_row,
        cut_of_row,
        seen,
        None if surveyed is None else survey,
    )
