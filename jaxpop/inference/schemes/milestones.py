"""Each insect's milestones: the age at which it ended each life stage, or died in one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.totals import Histories
from jaxpop.inference.schemes import forward, windows
from jaxpop.inference.schemes.base import (
    FEWEST_REPLICATES,
    MOST_SIMULATED,
    ChangingTables,
    Outline,
    Replicates,
    Scheme,
    Source,
)
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.schedule import Cells
from jaxpop.observations.cells import Outcome
from jaxpop.observations.layouts.milestones import Ending, Lives, phases_passed

_BRIEFEST = 0.02  # of the time between checks: the least mean time that is sought
_BINS = 8  # of the time to finish a life stage, and of the time to die in it
_MOST_TIMES = 120  # at which the running totals are drawn
_PILOT = 2000, 100_000  # the least and most insects from which the bins are placed


@dataclass(frozen=True, eq=False)
class MilestoneRecords(Scheme):
    """A unit's distinct records; `interval` and `records_deaths` are as in `Milestones`."""

    lives: Lives
    interval: float
    records_deaths: bool
    is_mortal: bool

    orders: ClassVar[tuple[int, ...]] = (12, 24)

    @cached_property
    def outline(self) -> Outline:
        lives, interval = self.lives, self.interval
        size, passed, count = lives.ages.shape[1], lives.passed, lives.count
        finished = count @ (passed[:, None] > np.arange(size))
        died, unfinished = (count * (lives.ending == x) for x in (Ending.DIED, Ending.UNFINISHED))
        gone = np.bincount(passed, died + unfinished, size + 1)[:-1]
        counts = {"emerged": int(finished[-1]), "died": int(died.sum())}
        counts["not_emerged"] = int(unfinished.sum())
        counts["developing"] = int(count.sum()) - sum(counts.values())

        # The time across a blank milestone is shared out evenly.
        durations = np.full(lives.ages.shape, np.nan)
        for record, ages in enumerate(lives.ages):
            noted = np.flatnonzero(~np.isnan(ages))
            spans = np.diff(noted, prepend=-1)
            steps = np.diff(ages[noted], prepend=interval / 2) / spans
            durations[record, : spans.sum()] = np.repeat(steps, spans)
        last_age = max(float(np.nanmax(np.append(lives.ages, lives.end))), interval) or 1.0
        weights = count[:, None] * ~np.isnan(durations) / np.maximum(finished, 1)
        mean = np.nansum(weights * durations, axis=0)
        # Both ends of a duration are rounded to a check, and each adds a twelfth.
        variance = np.nansum(weights * (durations - mean) ** 2, axis=0) - interval**2 / 6
        times = np.where(finished > 0, np.maximum(mean, interval / 3), last_age)
        least_spread = np.maximum(interval / 3, times / 30)

        is_noted = ~np.isnan(lives.ages).all(axis=0)
        is_stuck = passed == passed.max()
        is_lost = passed.max() < size and (lives.ending[is_stuck] == Ending.DIED).all()
        return Outline(
            counts=counts,
            finished=finished,
            is_fitted=finished > 0,
            is_seen=is_noted & np.append(True, is_noted[:-1]),
            is_mortal=self.is_mortal,
            places_deaths=bool(died.any()),
            lost=int(count[is_stuck].sum()) * bool(is_lost),
            last_age=last_age,
            times=times,
            stages=times**2 / np.maximum(variance, least_spread**2),
            hazards=np.log1p(gone / np.maximum(finished, 1)),
        )

    @classmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> forward.Forward:
        return forward.tabulate([unit.lives for unit in units], reached, units[0].interval, order)

    def resolution(self, order: int) -> tuple[float, float]:
        return _BRIEFEST * self.interval, forward.sharpest(self.interval, order)

    @classmethod
    def tabulate_changing(
        cls, units: Sequence[Self], order: int, has_own_deaths: bool
    ) -> ChangingTables:
        lives = [unit.lives for unit in units]
        return windows.tabulate(lives, units[0].interval, order, has_own_deaths)

    @property
    def vial_numbers(self) -> np.ndarray:
        return np.unique(self.lives.cohort)

    def of_vials(self, numbers: Sequence[int]) -> Self:
        return replace(self, lives=take(self.lives, np.isin(self.lives.cohort, numbers)))

    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.arange(len(self.lives.count)), self.lives.cohort, self.lives.count

    def end_points(self, life_stage: int | None = None) -> EndPoints:
        """A duration between two checks is spread over one interval about the time between them."""
        lives, size = self.lives, self.lives.ages.shape[1]
        first, last = (0, size - 1) if life_stage is None else (life_stage, life_stage)
        entered = lives.ages[:, first - 1] - self.interval / 2 if first else 0.0
        is_finished, is_dead = lives.passed > last, lives.ending == Ending.DIED
        latest = np.fmax(lives.end, np.nan_to_num(lives.ages).max(axis=1))
        hi = np.where(is_finished, lives.ages[:, last], latest) - entered
        is_event = is_finished | is_dead
        outcome = np.select(
            [is_finished, is_dead, lives.ending == Ending.UNFINISHED],
            [Outcome.EMERGED, Outcome.DIED, Outcome.NOT_EMERGED],
            Outcome.DEVELOPING,
        )
        lo = np.where(is_event, np.maximum(hi - self.interval, 0.0), hi)
        until = lives.listed_until - entered
        cells = Cells.of(
            outcome,
            lo,
            np.where(is_event, hi, np.inf),
            lives.count,
            until,
            lives.known_class,
            lives.cohort,
        )
        is_known = (lives.passed >= first) & ~np.isnan(hi)
        return EndPoints(self.label, take(cells, is_known), self.is_mortal, self.interval or None)

    def replicates(self, source: Source, count: int) -> Replicates | None:
        """The times spent in each fitted life stage, drawn as running totals."""
        lives, interval, total = self.lives, self.interval, self.outline.size
        size = int(self.outline.is_fitted.sum()) if source.own_say == 1 else lives.ages.shape[1]
        count, pool = min(count, MOST_SIMULATED // total), source.pool
        if count < FEWEST_REPLICATES:
            return None
        watch, vials = _Watch.of(self, size), np.bincount(lives.cohort, lives.count).astype(int)

        def repeat(sizes: np.ndarray) -> np.ndarray:
            return watch.record(source, pool, sizes[sizes > 0])

        is_death = (lives.ending == Ending.DIED) & (lives.passed < size)
        seen = np.column_stack([lives.ages[:, :size], np.where(is_death, lives.end, np.nan)])
        horizon = self.outline.last_age if np.isnan(seen).all() else np.nanmax(seen)
        step = interval * np.ceil(horizon / interval / _MOST_TIMES) if interval else horizon / 50
        times = (horizon - step * np.arange(np.ceil(horizon / step - 1e-9)))[::-1]

        scale = max(_PILOT[0] // total, 1)
        pilot = _durations(repeat(np.minimum(vials * scale, _PILOT[1])))
        edges = [_bin_edges(spans, total / pilot.shape[1]) for spans in _known(pilot)]
        if source.has_own_deaths:  # their ages fit by construction
            edges[size:] = [np.zeros(0)] * size
        usual = np.array([spans.mean() if spans.size else 0.0 for spans in _known(pilot[:size])])

        def summarise(events: np.ndarray) -> tuple[np.ndarray, ...]:
            durations = _durations(events)
            spans = _known(durations)
            counts = [
                np.bincount(np.searchsorted(cuts, own), minlength=len(cuts) + 1)
                for cuts, own in zip(edges, spans, strict=True)
            ]
            # Whether those slow in one life stage are slow in the next.
            lags = durations[:size] - usual[:, None]
            counts += [(sign * lags[1:] * lags[:-1] > 0).sum(axis=1) for sign in (1, -1)]
            # What a gamma law and a steady risk would be fitted from, were the ages exact.
            deciding = [part for own in spans for part in (len(own), own.sum())]
            deciding += [np.log(own + interval / 2).sum() for own in spans[:size]]
            curves = [np.sort(column).searchsorted(times + 1e-9) for column in events.T]
            return np.concatenate(counts), np.array(deciding), np.array(curves).T

        every = [np.repeat(seen, lives.count, axis=0), *(repeat(vials) for _ in range(count))]
        counts, deciding, curves = (
            np.stack(x) * 1.0 for x in zip(*map(summarise, every), strict=True)
        )
        deciding = deciding if source.own_say == 1 else deciding[:, :0]
        curves = curves if self.records_deaths else curves[..., :-1]
        return Replicates(times, counts, deciding, curves, self.records_deaths, total)


class _Watch(NamedTuple):
    """How the insects were watched, as far as their records show it.

    Attributes:
        offsets: When each insect's checks fell within the interval.
        ends: Ages at which observation ended, with their chances in `end_shares`.
        blanks: The chance that each milestone is blank before a later one.
        stops: The chance that a record stops, for no reason given, after each number of them.
    """

    unit: MilestoneRecords
    offsets: np.ndarray
    ends: np.ndarray
    end_shares: np.ndarray
    blanks: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, unit: MilestoneRecords, size: int) -> "_Watch":
        lives, interval = unit.lives, unit.interval
        count, passed = lives.count, lives.passed
        last = np.nanmax(np.column_stack([lives.ages, lives.end]), axis=1)
        is_censored = lives.ending > Ending.DIED
        events = np.repeat(last[~is_censored], count[~is_censored])
        offsets = np.round(events / interval, 9) % 1 if interval and events.size else np.zeros(1)
        # Kaplan and Meier's estimate, with censoring as the event.
        ends = np.unique(last[is_censored])
        leaving = np.array([count[is_censored & (last == end)].sum() for end in ends])
        staying = np.array([count[last > end].sum() for end in ends])
        watched = np.cumprod(np.append(1.0, staying / (staying + leaving)))
        reached = passed[:, None] >= np.arange(size)
        is_stopped = (passed[:, None] == np.arange(size)) & (lives.ending == Ending.NONE)[:, None]
        later = passed[:, None] > np.arange(1, size + 1)
        return cls(
            unit,
            offsets,
            np.append(ends, np.inf),
            -np.diff(watched, append=0.0),
            count @ (later & np.isnan(lives.ages[:, :size])) / np.maximum(count @ later, 1),
            count @ is_stopped / np.maximum(count @ reached, 1),
        )

    def record(self, source: Source, pool: np.ndarray, vials: np.ndarray) -> np.ndarray:
        """New insects' noted ages at each milestone and then at death, or NaN."""
        rng, interval, size = source.rng, self.unit.interval, int(vials.sum())
        milestones, death = self._listed(source, pool, vials)
        death = np.where(np.isinf(milestones[:, len(self.blanks) - 1]), death, np.inf)
        events = np.column_stack([milestones[:, : len(self.blanks)], death])
        if interval:
            offsets = rng.choice(self.offsets, (size, 1))
            events = (np.ceil(events / interval - offsets) + offsets) * interval
        end = rng.choice(self.ends, (size, 1), p=self.end_shares)
        events[np.isinf(events) | (events > end + 1e-9)] = np.nan
        ages, death = events[:, :-1], events[:, -1]
        is_cut = np.logical_or.accumulate(rng.random(ages.shape) < self.stops, axis=1)
        is_unseen = is_cut[np.arange(size), np.minimum(phases_passed(ages), ages.shape[1] - 1)]
        death[is_unseen | (not self.unit.records_deaths)] = np.nan
        ages[is_cut] = np.nan
        has_later = phases_passed(ages)[:, None] > np.arange(1, ages.shape[1] + 1)
        ages[has_later & (rng.random(ages.shape) < self.blanks)] = np.nan
        return events

    def _listed(self, source: Source, pool: np.ndarray, vials: np.ndarray) -> Histories:
        """Where only those that finished in time are listed, the others are drawn again."""
        lives, drawn = self.unit.lives, source.histories(pool, vials)
        if np.isinf(lives.listed_until).all():
            return drawn
        limits = source.rng.choice(np.repeat(lives.listed_until, lives.count), len(drawn.death))
        for _ in range(200):  # by then a chance of 3% has left one in 400 late
            is_late = drawn.milestones[:, -1] > limits
            if not is_late.any():
                break
            drawn.milestones[is_late] = source.histories(pool, vials).milestones[is_late]
        return drawn


def _durations(events: np.ndarray) -> Float[np.ndarray, "span insect"]:
    """The noted times to finish each life stage, and then to die in each; NaN for none."""
    ages, death = events[:, :-1], events[:, -1:]
    entered = np.pad(ages[:, :-1], ((0, 0), (1, 0)))
    is_last = phases_passed(ages)[:, None] == np.arange(ages.shape[1])
    return np.hstack([ages - entered, np.where(is_last, death - entered, np.nan)]).round(9).T


def _known(durations: np.ndarray) -> list[np.ndarray]:
    return [row[~np.isnan(row)] for row in durations]


def _bin_edges(spans: np.ndarray, weight: float) -> np.ndarray:
    """Bins of some four real insects or more, of whom each of these `spans` stands for `weight`."""
    bins = int(np.clip(len(spans) * weight // 4, 1, _BINS))
    # Misfit shows most in the tails, so the outer bins are the smaller.
    levels = (1 - np.cos(np.pi * np.arange(1, bins) / bins)) / 2
    return np.unique(np.quantile(spans, levels, method="lower")) if bins > 1 else levels
