"""End points as a series of checks: what was seen at each, and who was still watched.

That gives what a sheet shows with no model, and the bins in which a fit is checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.inference.engine.batches import take
from jaxpop.inference.schemes.base import Replicates, Source
from jaxpop.observations.cells import Outcome

MOST_CHECKS = 64
_FEW_LEFT = 0.01  # of a cohort still developing at the end, which leaves its plain values good
_CEASED = 3.0  # emergence has ceased once the checks are this many SDs past its mean
_DECIDED = 0.25  # a direction that moves the counts by more standard errors is fitted to them


class Cells(NamedTuple):
    """What happened to how many between which ages, as in `Observations`.

    Attributes:
        until: The end of observation, or inf.
        known_class: An index among the sheet's classes, or -1.
        cohort: The vial's number in the sheet.
    """

    outcome: Int[np.ndarray, " cell"]
    lo: Float[np.ndarray, " cell"]
    hi: Float[np.ndarray, " cell"]
    count: np.ndarray  # type: ignore[assignment]
    until: Float[np.ndarray, " cell"]
    known_class: Int[np.ndarray, " cell"]
    cohort: Int[np.ndarray, " cell"]

    @classmethod
    def of(
        cls,
        outcome: Any,
        lo: Any,
        hi: Any,
        count: Any,
        until: Any = np.inf,
        known_class: Any = -1,
        cohort: Any = 0,
    ) -> "Cells":
        """From arrays, or numbers that hold for every cell."""
        return cls._make(np.broadcast_arrays(outcome, lo, hi, count, until, known_class, cohort))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Those of several, one after the other."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def is_dated_death(self) -> Bool[np.ndarray, " cell"]:
        """Which hold deaths of a known age."""
        return (self.outcome == Outcome.DIED) & ((self.lo > 0) | (self.hi < self.until))

    def distinct(self, first_key: np.ndarray) -> tuple["Cells", Int[np.ndarray, " cell"]]:
        """Equal cells summed over the cohorts, in order of `first_key`, and each one's place."""
        keys = np.stack([self.known_class, self.until, self.hi, self.lo, self.outcome, first_key])
        order = np.lexsort(keys)
        is_new = np.ones(len(order), bool)
        is_new[1:] = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
        places = np.empty(len(order), int)
        places[order] = np.cumsum(is_new) - 1
        return take(self, order[is_new])._replace(count=np.bincount(places, self.count)), places


class Plain(NamedTuple):
    """What a sheet shows with no model, each insect being spread evenly over its interval.

    Those that were lost hand their weight to those still watched, as in Aalen and Johansen's
    estimate. NaN stands for a time where nobody emerged.

    Attributes:
        emerged: The share that had emerged by the end.
        is_finished: Whether no more would have, as far as the sheet shows.
    """

    mean_time: float
    sd_time: float
    emerged: float
    is_finished: bool


class DeathHistogram(NamedTuple):
    """The ages at death as the sheet shows them; see `OwnDeaths`.

    Attributes:
        late: The least, a likely and the greatest value of the share that dies after these.
        log_dating: The sum over the dead of the log of their own bins' share.
    """

    ages: Float[np.ndarray, " bin+1"]
    shares: Float[np.ndarray, " bin"]
    late: tuple[float, float, float]
    log_dating: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """A unit's cells on the grid of its checks. The last bin lies past the last check."""

    cells: Cells
    tells_survival: bool
    interval: float | None

    @cached_property
    def last_age(self) -> float:
        """The latest age at which anything was recorded."""
        return float(self._ages.max(initial=0.0))

    @cached_property
    def times(self) -> Float[np.ndarray, " check"]:
        """The ages at which the unit was inspected, thinned to a bounded number."""
        ends, cells = np.unique(self._ages), self.cells
        if not ends.size:
            return np.ones(1)
        even = np.linspace(0, ends[-1], MOST_CHECKS)[1:]
        if np.any((cells.lo == cells.hi) & (cells.count > 0)):
            return even
        if self.interval and ends[-1] / self.interval < MOST_CHECKS - 1:
            # Individuals' rows name only the checks at which something happened.
            steps = (ends[-1] - ends) / self.interval
            if np.abs(steps - steps.round()).max() < 1e-6:
                regular = ends[-1] - self.interval * np.arange(MOST_CHECKS - 1)[::-1]
                regular[MOST_CHECKS - 2 - steps.round().astype(int)] = ends
                ends = regular[regular > 1e-9 * self.interval]
        if len(ends) >= MOST_CHECKS:
            return np.unique(ends[np.minimum(ends.searchsorted(even), len(ends) - 1)])
        return ends

    @cached_property
    def plain(self) -> Plain:
        """The sheet's own values."""
        cells, is_emerged = self.cells, self.cells.outcome == Outcome.EMERGED
        weights = self.weights / max(cells.count.sum(), 1)
        share, left = weights[is_emerged].sum(), 1 - weights.sum()
        if not share:
            return Plain(np.nan, np.nan, 0.0, left < 1e-9)
        own, lo, hi = (part[is_emerged] for part in (weights / share, cells.lo, cells.hi))
        mean = own @ (lo + hi) / 2
        spread = np.sqrt(own @ (((lo + hi) / 2 - mean) ** 2 + (hi - lo) ** 2 / 12))
        end = self.last_age if self.tells_survival else cells.until.min()
        has_ceased = end > hi[own > 0].max() and end > mean + _CEASED * spread
        if not self.tells_survival:
            return Plain(mean, spread, np.nan, has_ceased)
        may_be_dead = not cells.count[cells.outcome == Outcome.DEVELOPING].any()
        is_finished = left < 1e-9 or (has_ceased and (may_be_dead or left < _FEW_LEFT))
        return Plain(mean, spread, min(share, 1.0), is_finished)

    @cached_property
    def weights(self) -> Float[np.ndarray, " cell"]:
        """How many of the cohort each event stands for; 0 for the censored."""
        watched = np.maximum(self._watched(self._even), 1e-300)
        return self.cells.count * (self._even[:, :-1] @ (1 / watched[:-1]))

    @cached_property
    def new_shares(self) -> Float[np.ndarray, "2 check"]:
        """The shares of the cohort that emerged, and that died, since the check before each."""
        kinds = self.cells.outcome == np.array([[Outcome.EMERGED], [Outcome.DIED]])
        return (kinds * self.weights) @ self._even[:, :-1] / max(self.cells.count.sum(), 1)

    @cached_property
    def deaths(self) -> DeathHistogram:
        """The ages at death."""
        cells, ages, died = self.cells, np.append(0.0, self.times), self.new_shares[1]
        is_developing = (cells.outcome == Outcome.DEVELOPING) & (cells.count > 0)
        if not died.any():
            return DeathHistogram(ages, np.diff(ages) / ages[-1], (1.0, 1.0, 1.0), 0.0)
        shares = died / died.sum()
        is_timed = (cells.outcome == Outcome.DIED) & np.isfinite(cells.hi) & (cells.count > 0)
        lo, hi = cells.lo[is_timed], cells.hi[is_timed]
        chances = np.diff(np.interp([lo, hi], ages, np.append(0, shares.cumsum())), axis=0)[0]
        densities = (shares / np.diff(ages))[self.times.searchsorted(hi).clip(max=len(shares) - 1)]
        log_dating = cells.count[is_timed] @ np.log(np.where(lo == hi, densities, chances))
        # Only those seen alive after the last of the deaths can tell of later ones.
        outlasting = cells.count[is_developing & (cells.lo >= lo.max(initial=0.0))].sum()
        likely = outlasting / (outlasting + cells.count[cells.outcome == Outcome.DIED].sum()) / 2
        return DeathHistogram(ages, shares, (0.0, likely, float(outlasting > 0)), log_dating)

    def replicates(self, source: Source, count: int) -> Replicates:
        """Whole cohorts, censored as the experiment was, in bins that each expect a few."""
        cells, rng, size = self.cells, source.rng, int(self.cells.count.sum())
        chances = self._chances(source.cohorts)
        pool = chances[source.pool]
        spread = self._spread(*np.split(pool.mean(axis=0), 2))
        dated = cells.count[cells.is_dated_death].sum()
        dated_share = dated / max(cells.count[cells.outcome == Outcome.DIED].sum(), 1)
        recorded = np.outer([1, dated_share], self._watched(spread)).ravel()
        expected = size * recorded * pool.mean(axis=0)

        if source.simulate is not None:
            drawn = rng.binomial(source.simulate(size, self.times, count), recorded)
        else:
            sizes = np.bincount(cells.cohort, cells.count) if source.has_vials else np.array([size])
            drawn = np.sum([_multinomial(rng, n, pool * recorded, count) for n in sizes if n], 0)
        kinds = np.array([cells.outcome == Outcome.EMERGED, cells.is_dated_death])
        is_event = kinds.any(axis=0)
        placed = kinds[:, is_event] @ rng.multinomial(cells.count[is_event], spread[is_event])

        # Deaths with a law of their own fit by construction, so only their number is compared.
        least = max(2.0, size / 100)
        pools = _pools(expected, (least, np.inf if source.has_own_deaths else least))
        counts = _pooled(np.vstack([placed.ravel(), drawn]), pools, size)
        means = np.maximum(_pooled(expected, pools, size), 0.01)
        slopes = size * recorded * (chances[1 : 1 + source.nudged] - chances[0]) / source.nudge
        slopes = _pooled(source.own_say * slopes, pools, 0) / np.sqrt(means)
        _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        deciding = counts / np.sqrt(means) @ directions[strengths > _DECIDED].T

        def running(new: np.ndarray) -> np.ndarray:
            by_kind = new.reshape(*new.shape[:-1], 2, -1)[..., : 1 + bool(dated), :-1]
            return np.cumsum(by_kind, axis=-1).swapaxes(-1, -2)

        curves = running(np.vstack([((kinds * cells.count) @ spread).ravel(), drawn]))
        return Replicates(
            self.times, counts, deciding, curves, bool(dated), size, running(expected)
        )

    @cached_property
    def _ages(self) -> np.ndarray:
        listed_until = np.zeros(0) if self.tells_survival else self.cells.until
        ages = np.concatenate([self.cells.lo, self.cells.hi, listed_until])
        return ages[(ages > 0) & np.isfinite(ages)]

    @cached_property
    def _even(self) -> Float[np.ndarray, "cell bin"]:
        widths = np.append(np.diff(self.times, prepend=0.0), 0.0)
        return self._spread(widths, widths)

    def _spread(self, emerged: np.ndarray, died: np.ndarray) -> Float[np.ndarray, "cell bin"]:
        """The chance that an event of each cell fell in each bin; 0 for censored cells.

        A cell that is one of the bins stays whole. One that spans several, as when insects were
        checked on different days, is shared out in proportion to the given chances.
        """
        cells, starts = self.cells, np.append(0.0, self.times[:-1])
        inside = np.minimum(cells.hi[:, None], self.times) - np.maximum(cells.lo[:, None], starts)
        overlap = np.column_stack(
            [np.maximum(inside, 0) / (self.times - starts), np.isinf(cells.hi)]
        )
        is_exact = cells.lo == cells.hi
        own_bin = self.times.searchsorted(cells.lo[is_exact]).clip(max=len(starts) - 1)
        overlap[is_exact] = np.arange(len(starts) + 1) == own_bin[:, None]
        weights = overlap * (
            np.where((cells.outcome == Outcome.EMERGED)[:, None], emerged, died) + 1e-200
        )
        weights[cells.outcome > Outcome.DIED] = 0.0
        return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

    def _watched(self, spread: np.ndarray) -> Float[np.ndarray, " bin"]:
        """Kaplan and Meier's chance of still being watched, if loss is independent of fate."""
        cells, is_censored = self.cells, self.cells.outcome > Outcome.DIED
        left_at = np.append(0.0, self.times).searchsorted(cells.lo[is_censored])
        bins = len(self.times) + 1
        leaving = np.bincount(left_at.clip(max=bins - 1), cells.count[is_censored], bins)
        at_risk = np.cumsum((leaving + cells.count @ spread)[::-1])[::-1]
        return np.cumprod(1 - leaving / np.maximum(at_risk, 1e-300))

    def _chances(self, cohorts: Any) -> Float[np.ndarray, "cohort 2*bin"]:
        """Of emerging in each bin, and then of dying in each."""
        survival = cohorts.survival()[:, None]
        emerged, developing = cohorts.shares(self.times)
        totals = np.hstack([emerged, survival]), np.hstack([1 - emerged - developing, 1 - survival])
        emerges, dies = (np.diff(total, prepend=0.0).clip(1e-300) for total in totals)
        if not self.tells_survival:
            # Each listed insect's chances are those of emerging in time, scaled up to 1.
            ends, place = np.unique(self.cells.until, return_inverse=True)
            is_in_time = np.append(0.0, self.times) < ends[:, None]
            listed = np.bincount(place, self.cells.count) / (emerges @ is_in_time.T)
            emerges, dies = emerges * (listed @ is_in_time), 0 * dies
        chances = np.hstack([emerges, dies])
        return chances / chances.sum(axis=-1, keepdims=True)


def _multinomial(rng: np.random.Generator, size: int, pool: np.ndarray, count: int) -> np.ndarray:
    """Cohorts with chances from the `pool`, which leave out those of going unrecorded."""
    is_possible = pool.max(axis=0) * size * count > 1e-3  # each bin costs a draw
    chances = np.pad(pool[:, is_possible] * (1 - 1e-12), ((0, 0), (0, 1)))
    chances = chances[0] if len(pool) == 1 else chances[rng.integers(len(pool), size=count)]
    counts = np.zeros((count, pool.shape[1]))
    counts[:, is_possible] = rng.multinomial(int(size), chances, count)[:, :-1]
    return counts


def _pools(expected: np.ndarray, least: Sequence[float]) -> Float[np.ndarray, "bin pool"]:
    """Join neighbouring bins, of emergence and then of death, until each expects its `least`."""
    labels: list[int] = []
    for series, enough in zip(np.split(expected, 2), least, strict=True):
        pool = max(labels, default=-1) + 1
        held, remaining = 0.0, series.sum()
        for value in series.tolist():
            if held >= enough and remaining >= enough / 2:
                pool, held = pool + 1, 0.0
            labels.append(pool)
            held, remaining = held + value, remaining - value
    return np.eye(labels[-1] + 1)[labels]


def _pooled(values: np.ndarray, pools: np.ndarray, total: float) -> np.ndarray:
    """With a last pool for what is left of the total."""
    return np.concatenate([values @ pools, total - values.sum(-1, keepdims=True)], axis=-1)
