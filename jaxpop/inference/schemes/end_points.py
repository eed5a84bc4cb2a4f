"""One end point for each insect: it emerged or died between two ages, or was last seen at one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.cascade.runs import Curves
from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.clocks import ChangingLife
from jaxpop.inference.model.course import Life
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.schemes.base import (
    ChangingTables,
    Outline,
    Replicates,
    Scheme,
    Source,
    Terms,
    padded,
    padded_ages,
)
from jaxpop.inference.schemes.schedule import Cells, Schedule
from jaxpop.numerics.logspace import log_add, log_between, log_subtract, safe_log
from jaxpop.observations.cells import Outcome

# Deaths are found by difference, which cannot resolve less than this share of the living.
_LOG_RESOLUTION = np.log(1e-11)
_WIDTH_STEP = 8
# Past so many exact ages, those within this ratio of each other are replaced by two that have the
# same first four moments. That errs by about E · 4e-11 in each insect's log-chance.
_MOST_INSTANTS, _CONDENSED_WIDTH = 256, 0.02


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellTable:
    """The terms are the spans between ages, and then the exact ages.

    Attributes:
        edges: The distinct ends of the spans.
        first: The index among them of each span's start.
        last: That of its end.
        outcome: What happened in it.
        is_death: Whether each of the `instants` is a death or an emergence.
        follows_living: Whether any span needs the chance of being alive.
    """

    terms: Terms
    edges: Float[np.ndarray, " edge"]
    first: Int[np.ndarray, " span"]
    last: Int[np.ndarray, " span"]
    outcome: Int[np.ndarray, " span"]
    instants: Float[np.ndarray, " instant"]
    is_death: Bool[np.ndarray, " instant"]
    follows_living: bool = field(metadata={"static": True})
    has_exact_deaths: bool = field(metadata={"static": True})

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """See `Tabulated`."""
        only = life.at(0)
        logs = self.along(partial(only.curves, law), only.log_survival, life.deaths is not None)
        return logs, jnp.zeros_like(logs)

    def along(
        self, curves: Callable[[Array, bool], Curves], log_survival: Array, has_own_deaths: bool
    ) -> Float[Array, " term"]:
        """The terms' log-chances for a cohort with these curves."""
        logs = []
        if self.edges.size:
            at = curves(jnp.asarray(self.edges), self.follows_living)
            emerges = log_between(at.emerged.at(self.first), at.emerged.at(self.last), log_survival)
            fails = log_add(safe_log(-jnp.expm1(log_survival)), emerges)
            spans = jnp.where(self.outcome == Outcome.EMERGED, emerges, fails)
            if self.follows_living:
                before, after = at.log_developing[self.first], at.log_developing[self.last]
                if has_own_deaths:
                    dies = at.log_death_density[self.first]
                else:
                    dies = log_subtract(before, log_add(after, emerges))
                    dies = jnp.maximum(dies, before + _LOG_RESOLUTION)
                spans = jnp.where(self.outcome == Outcome.DIED, dies, spans)
                spans = jnp.where(self.outcome == Outcome.DEVELOPING, before, spans)
            logs.append(spans)
        if self.instants.size:
            at = curves(jnp.asarray(self.instants), self.has_exact_deaths)
            dies = at.log_death_density if self.has_exact_deaths else jnp.zeros(())
            logs.append(jnp.where(self.is_death, dies, at.log_emergence_density))
        return jnp.concatenate(logs)


class ChangingCells(NamedTuple):
    """A `CellTable` under a changing temperature."""

    cells: CellTable

    @property
    def terms(self) -> Terms:
        """Those of the cells."""
        return self.cells.terms

    def log_chances(self, life: ChangingLife) -> tuple[Array, Array]:
        """See `TabulatedChanging`."""
        logs = self.cells.along(life.curves, life.log_survival(), life.deaths is not None)
        return logs, jnp.zeros_like(logs)


class _DistinctCells(NamedTuple):
    """One unit's distinct cells, the spans first, and each of its `cells`' place among them."""

    distinct: Cells
    given: Int[np.ndarray, " term"]
    spans: int
    cells: Cells
    places: Int[np.ndarray, " cell"]


@dataclass(frozen=True, eq=False)
class EndPoints(Scheme):
    """A unit's cells.

    Attributes:
        tells_survival: False where only those that emerged are listed.
        interval: The time between checks of individuals, or None.
        is_smooth: Whether the density of ages is, so that near ones may stand for each other.
    """

    cells: Cells
    tells_survival: bool = True
    interval: float | None = None
    is_smooth: bool = True

    @cached_property
    def schedule(self) -> Schedule:
        """The experiment as a series of checks."""
        return Schedule(self.cells, self.tells_survival, self.interval)

    @cached_property
    def outline(self) -> Outline:
        cells = self.cells
        totals = np.bincount(cells.outcome, cells.count, len(Outcome)).astype(int).tolist()
        counts = {kind.name.lower(): total for kind, total in zip(Outcome, totals, strict=True)}
        emerged, size, last_age = counts["emerged"], sum(totals), self.schedule.last_age
        time, stages = self._rough_moments() if emerged else (last_age or 1.0, 1.0)
        return Outline(
            counts=counts,
            finished=np.array([emerged]),
            is_fitted=np.array([emerged > 0]),
            is_seen=np.array([emerged > 0]),
            is_mortal=self.tells_survival,
            places_deaths=bool(cells.count[cells.is_dated_death].any()),
            lost=size * (counts["died"] == size),
            last_age=last_age,
            times=np.array([time]),
            stages=np.array([stages]),
            hazards=np.log([max(size, 1) / max(emerged, 0.5)]),
        )

    @classmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> CellTable:
        terms = [unit._terms for unit in units]
        spans = [take(each.distinct, np.s_[: each.spans]) for each in terms]
        exact = [take(each.distinct, np.s_[each.spans :]) for each in terms]
        edges = [np.union1d(each.lo, each.hi) for each in spans]

        def wide(arrays: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
            return padded(arrays, fill, _WIDTH_STEP)

        def joined(arrays: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
            parts = [np.split(x, [each.spans]) for x, each in zip(arrays, terms, strict=True)]
            return np.hstack([wide(part, fill) for part in zip(*parts, strict=True)])

        outcome = wide([each.outcome for each in spans])
        is_death = wide([each.outcome == Outcome.DIED for each in exact])
        return CellTable(
            terms=Terms(
                joined([each.distinct.count for each in terms]),
                joined([each.given for each in terms], -1),
                joined([each.distinct.known_class for each in terms], -1),
            ),
            edges=wide(edges, 1.0),
            first=wide([x.searchsorted(each.lo) for x, each in zip(edges, spans, strict=True)]),
            last=wide([x.searchsorted(each.hi) for x, each in zip(edges, spans, strict=True)]),
            outcome=outcome,
            instants=wide([each.lo for each in exact], 1.0),
            is_death=is_death,
            follows_living=bool(np.isin(outcome, (Outcome.DIED, Outcome.DEVELOPING)).any()),
            has_exact_deaths=bool(is_death.any()),
        )

    @classmethod
    def tabulate_changing(
        cls, units: Sequence[Self], order: int, has_own_deaths: bool
    ) -> ChangingTables:
        ends = [np.append(unit._terms.distinct.lo, unit._terms.distinct.hi) for unit in units]
        ages = padded_ages([np.union1d([0.0], own[np.isfinite(own)]) for own in ends])
        tables = ChangingCells(cls.tabulate(units, [], order))
        return ChangingTables(tables, ages, has_own_deaths, not has_own_deaths)

    def under_record(self, horizon: float, has_own_deaths: bool) -> Self:
        """Where deaths race development, an undated one is a failure to emerge in time."""
        cells = self.cells
        is_undated = (cells.outcome == Outcome.DIED) & np.isinf(cells.hi) & (not has_own_deaths)
        outcome = np.where(is_undated, Outcome.NOT_EMERGED, cells.outcome)
        cells = cells._replace(outcome=outcome, lo=np.where(is_undated, horizon, cells.lo))
        return replace(self, cells=cells, is_smooth=False)

    @property
    def vial_numbers(self) -> np.ndarray:
        return np.unique(self.cells.cohort)

    def of_vials(self, numbers: Sequence[int]) -> Self:
        return replace(self, cells=take(self.cells, np.isin(self.cells.cohort, numbers)))

    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._terms.places, self._terms.cells.cohort, self._terms.cells.count

    def unpadded(self, table: CellTable | ChangingCells) -> np.ndarray:
        terms, table = self._terms, table.cells if isinstance(table, ChangingCells) else table
        places = np.arange(len(terms.given))
        return np.where(places < terms.spans, places, places - terms.spans + table.first.shape[-1])

    def described_terms(self) -> list[tuple[int, float, float]]:
        return list(zip(*(part.tolist() for part in self._terms.distinct[:3]), strict=True))

    def end_points(self, life_stage: int | None = None) -> "EndPoints":
        return self

    def replicates(self, source: Source, count: int) -> Replicates | None:
        return self.schedule.replicates(source, count) if self.schedule.last_age else None

    def _rough_moments(self) -> tuple[float, float]:
        """The mean time and E, from the middles of the intervals."""
        emerged = take(self.cells, self.cells.outcome == Outcome.EMERGED)
        middle, share = (emerged.lo + emerged.hi) / 2, emerged.count / emerged.count.sum()
        mean = float(share @ middle)
        spread, blur = share @ (middle - mean) ** 2, share @ (emerged.hi - emerged.lo) ** 2 / 12
        # Sheppard's correction, short of leaving no spread at all.
        variance = max(spread - blur, blur / 2, mean**2 / 2000)
        return mean, float(mean**2 / variance)

    @cached_property
    def _terms(self) -> _DistinctCells:
        cells = take(self.cells, self.cells.count > 0)
        # A death with neither a date nor an end of observation is a failure ever to emerge.
        is_timeless = (cells.outcome == Outcome.DIED) & (cells.lo == 0) & np.isinf(cells.hi)
        cells = cells._replace(
            outcome=np.where(is_timeless, Outcome.NOT_EMERGED, cells.outcome),
            lo=np.where(is_timeless, np.inf, cells.lo),
            count=cells.count.astype(float),
            until=np.where(self.tells_survival, np.inf, cells.until),
        )
        cells = _condensed(cells) if self.is_smooth else cells
        # Those that had to emerge in time to be listed at all are conditional on having done so.
        ends = np.unique(cells.until[np.isfinite(cells.until)])
        listings = Cells.of(Outcome.EMERGED, 0.0, ends, 0.0)
        distinct, places = cells.distinct(np.isfinite(cells.lo) & (cells.lo == cells.hi))
        given = np.where(np.isfinite(distinct.until), ends.searchsorted(distinct.until), -1)
        exact = np.count_nonzero(np.isfinite(distinct.lo) & (distinct.lo == distinct.hi))
        distinct = Cells.joined([listings, distinct])
        given = np.concatenate([np.full(len(ends), -1), given])
        return _DistinctCells(distinct, given, len(given) - int(exact), cells, places + len(ends))


def _condensed(cells: Cells) -> Cells:
    """Many exact ages as the two-point Gauss rule of each narrow bin of their logarithms."""
    is_point = (
        (cells.lo > 0) & np.isfinite(cells.lo) & ((cells.lo == cells.hi) | np.isinf(cells.hi))
    )
    if is_point.sum() <= _MOST_INSTANTS:
        return cells
    points, logs = take(cells, is_point), np.log(cells.lo[is_point])
    kinds = points._replace(lo=np.floor(logs / _CONDENSED_WIDTH), hi=np.isinf(points.hi))
    bins, place = kinds.distinct(points.cohort)

    def mean_of(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, points.count * values) / bins.count

    mean = mean_of(logs)
    variance = mean_of((logs - mean[place]) ** 2)
    is_spread = variance > 1e-20
    lean = mean_of((logs - mean[place]) ** 3) / np.where(is_spread, 2 * variance, np.inf)
    reach = np.sqrt(lean**2 + variance)
    upper_share = np.where(is_spread, (1 - lean / np.where(is_spread, reach, 1.0)) / 2, 1.0)
    nodes = []
    for offset, share in ((lean - reach, 1 - upper_share), (lean + reach, upper_share)):
        age = np.exp(mean + offset)
        nodes.append(
            bins._replace(lo=age, hi=np.where(bins.hi, np.inf, age), count=bins.count * share)
        )
    condensed = Cells.joined([take(cells, ~is_point), *nodes])
    return take(condensed, condensed.count > 0)
