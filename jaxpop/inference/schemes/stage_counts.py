"""Counts by stage: samples of different insects, or one cohort counted again and again."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.clocks import ChangingLife
from jaxpop.inference.model.course import Life
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.model.exposure import short_steps
from jaxpop.inference.model.passage import carry
from jaxpop.inference.schemes.base import (
    FEWEST_REPLICATES,
    MOST_SIMULATED,
    ChangingTables,
    Outline,
    Replicates,
    Scheme,
    Source,
    Terms,
    padded,
    padded_ages,
)
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.schedule import Cells
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.logspace import Tail, log_add, log_between, log_subtract, log_sum, safe_log
from jaxpop.observations.cells import Outcome
from jaxpop.observations.layouts.stage_counts import Samples

_SCORED_INSECTS = 4000  # simulated for the sandwich, which is then good to about 1%
# Under a changing temperature. At E = 20 the bins then add 0.7% to the briefest one's variance.
_BINS_A_LIFE_STAGE, _MOST_BINS = 16, 160


class SampleTable(NamedTuple):
    """Independent samples, each multinomial over the stages. The terms are [sample, stage]."""

    terms: Terms
    ages: Float[np.ndarray, " sample"]

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """See `Tabulated`."""
        size = len(life.runs.stages)
        rates, _, lengths = life.joined(np.tri(size))
        passing = gamma_sum.GammaSum(rates, rates, lengths[:, None])
        left = gamma_sum.tail(passing, jnp.broadcast_to(self.ages, (size, self.ages.size)))
        logs = log_between(
            _extended(left, (0, 1), False), _extended(left, (1, 0), True), jnp.zeros(())
        )
        return logs.T.ravel(), jnp.zeros(logs.size)

    def given(self, within: Array, emergence: Tail, log_survival: Array) -> Float[Array, " term"]:
        """The terms' log-chances, from what `_occupancy` gives."""
        return jnp.column_stack([within, emergence.before(log_survival)]).ravel()


class CohortTable(NamedTuple):
    """Counts of closed cohorts, each beside the count before it. The terms are as in `_terms`.

    The times of deaths and of arrivals in the last stage have their exact likelihood. To that is
    added how those still developing were spread over the life stages at each count, as if the
    counts were independent, which they are not.

    Attributes:
        ages: The distinct ages of the counts, and 0.
        before: For each distinct pair of consecutive counts, the index of its first age.
        after: The index of its second.
    """

    terms: Terms
    ages: Float[np.ndarray, " age"]
    before: Int[np.ndarray, " pair"]
    after: Int[np.ndarray, " pair"]

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """See `Tabulated`."""
        logs = self.given(*_occupancy(life, jnp.asarray(self.ages)), life.log_survival.sum())
        return logs, jnp.zeros_like(logs)

    def given(self, within: Array, emergence: Tail, log_survival: Array) -> Float[Array, " term"]:
        """The terms' log-chances, from what `_occupancy` gives."""
        developing = log_sum(within)
        emerged = log_between(emergence.at(self.before), emergence.at(self.after), log_survival)
        remaining = developing[self.after]
        died = log_subtract(developing[self.before], log_add(remaining, emerged))
        return jnp.column_stack([within[self.after], emerged, died, remaining]).ravel()


class ChangingCounts(NamedTuple):
    """Either table under a changing temperature. `edges` places its ages among the bins."""

    table: SampleTable | CohortTable
    edges: Int[np.ndarray, " age"]

    @property
    def terms(self) -> Terms:
        """Those of the table."""
        return self.table.terms

    def log_chances(self, life: ChangingLife) -> tuple[Array, Array]:
        """See `TabulatedChanging`. Emergence after the last count is not told from none."""
        passage = carry(life.needs, *life.clocks[:3])
        emerging = passage.finishing[-1]
        is_past = np.arange(len(emerging)) < self.edges[:, None]
        before, after = is_past @ emerging, ~is_past @ emerging
        emergence = Tail(safe_log(jnp.minimum(before, after)), jnp.less(after, before))
        within = jnp.log(passage.within[:, self.edges].T + 1e-300)
        logs = self.table.given(within, emergence, jnp.log(emerging.sum() + 1e-300))
        return logs, jnp.zeros_like(logs)


@dataclass(frozen=True, eq=False)
class _Counted(Scheme):
    samples: Samples

    @classmethod
    def tabulate_changing(
        cls, units: Sequence[Self], order: int, has_own_deaths: bool
    ) -> ChangingTables:
        table: Any = cls.tabulate(units, [], order)
        bins, edges = [], []
        for unit, ages in zip(units, table.ages, strict=True):
            outline, counted = unit.outline, np.union1d(0.0, unit.samples.ages)
            width = max(outline.times.min() / _BINS_A_LIFE_STAGE, outline.last_age / _MOST_BINS)
            bins.append(short_steps(counted, counted, width)[0])
            edges.append(bins[-1].searchsorted(np.minimum(ages, counted[-1]) - 1e-9))
        return ChangingTables(ChangingCounts(table, np.array(edges)), padded_ages(bins))

    @property
    def vial_numbers(self) -> np.ndarray:
        return np.unique(self.samples.cohort)

    def of_vials(self, numbers: Sequence[int]) -> Self:
        return replace(self, samples=take(self.samples, np.isin(self.samples.cohort, numbers)))


@dataclass(frozen=True, eq=False)
class FieldSamples(_Counted):
    """Samples show shares among the living, so they tell nothing of mortality."""

    @cached_property
    def outline(self) -> Outline:
        counts = self.samples.counts
        return _outline(self.samples, _beyond(counts).sum(axis=0), counts.sum(axis=0), None)

    @classmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> SampleTable:
        counts = padded([1.0 * unit.samples.counts.ravel() for unit in units])
        none = np.full(counts.shape, -1)
        return SampleTable(Terms(counts, none, none), padded([x.samples.ages for x in units], 1.0))

    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = self.samples.counts.ravel()
        return np.arange(counts.size), np.zeros(counts.size, int), counts

    def end_points(self, life_stage: int | None = None) -> None:
        return None

    def replicates(self, source: Source, count: int) -> Replicates:
        """The count in each stage, drawn as shares of each sample."""
        seen, totals = self.samples.counts, self.samples.counts.sum(axis=1)
        passed = source.cohorts.at(source.pool).passed(self.samples.ages)
        chances = -np.diff(passed, prepend=1.0, append=0.0).clip(max=0)
        chances = chances[source.rng.integers(len(chances), size=count)]
        drawn = source.rng.multinomial(totals, chances / chances.sum(axis=-1, keepdims=True))
        every = np.concatenate([seen[None], drawn]) * 1.0
        counts = every.reshape(count + 1, -1)
        shares = every[:, totals > 0] / totals[totals > 0, None]
        deciding = _deciding(counts, source)
        return Replicates(self.samples.ages[totals > 0], counts, deciding, shares, False, 1.0)


@dataclass(frozen=True, eq=False)
class CohortCounts(_Counted):
    """Those missing from a count have died, in a life stage and at an age that nobody saw."""

    is_composite: ClassVar[bool] = True
    needs_even_mortality: ClassVar[bool] = True

    @cached_property
    def outline(self) -> Outline:
        counts, lasts = self.samples.counts, [own[-1] for own in self._cohorts]
        reached = np.sum([_beyond(counts[own]).max(axis=0) for own in self._cohorts], axis=0)
        started = int(self.samples.initial[lasts].sum())
        return _outline(self.samples, reached, counts[lasts].sum(axis=0), started)

    @classmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> CohortTable:
        ages = [np.unique(unit._pairs[0]) for unit in units]
        places = padded(
            [x.searchsorted(unit._pairs[0]) for x, unit in zip(ages, units, strict=True)]
        )
        counts = padded([unit._summed(unit.samples.counts) for unit in units])
        term = np.arange(counts[0].size).reshape(counts[0].shape)
        given = np.where(term < term[:, -3:-2], term[:, -1:], -1).ravel()
        counts = counts.reshape(len(units), -1)
        terms = Terms(counts, np.tile(given, (len(units), 1)), np.full(counts.shape, -1))
        return CohortTable(terms, padded(ages, 1.0), places[..., 0], places[..., 1])

    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = self._by_sample(self.samples.counts)
        terms = self._pairs[1][:, None] * counts.shape[1] + np.arange(counts.shape[1])
        return terms.ravel(), np.repeat(self.samples.cohort, counts.shape[1]), counts.ravel()

    def end_points(self, life_stage: int | None = None) -> EndPoints | None:
        if life_stage is not None and self.samples.counts.shape[1] > 2:
            return None
        emerged, died, remaining = self._by_sample(self.samples.counts)[:, -3:].T
        lo, hi = self._pairs[0][self._pairs[1]].T
        kinds = [(Outcome.EMERGED, lo, hi, emerged), (Outcome.DIED, lo, hi, died)]
        kinds.append((Outcome.DEVELOPING, hi, np.inf, remaining))
        cells = Cells.joined([Cells.of(*kind, cohort=self.samples.cohort) for kind in kinds])
        is_check = (cells.outcome == Outcome.EMERGED) & (cells.lo < cells.hi)
        return EndPoints(self.label, take(cells, is_check | (cells.count > 0)))

    def replicates(self, source: Source, count: int) -> Replicates | None:
        """The likelihood's terms, drawn as shares of the starting number."""
        samples, pool = self.samples, source.pool
        count = min(count, MOST_SIMULATED // self.outline.size)
        if count < FEWEST_REPLICATES:
            return None
        sizes = samples.initial[[own[0] for own in self._cohorts]]

        def repeat() -> np.ndarray:
            drawn, ends = source.histories(pool, sizes), np.cumsum(sizes)
            vials = zip(self._cohorts, ends - sizes, ends, strict=True)
            return np.vstack(
                [take(drawn, np.s_[a:b]).counts_at(samples.ages[x]) for x, a, b in vials]
            )

        every = np.stack([samples.counts, *(repeat() for _ in range(count))])
        terms = self._summed(every).reshape(count + 1, -1)
        times, place = np.unique(samples.ages, return_inverse=True)
        dead = samples.initial[:, None] - every.sum(axis=-1, keepdims=True)
        shares = np.eye(len(times))[place].T @ np.concatenate([every, dead], axis=-1)
        shares /= np.bincount(place, samples.initial)[:, None]
        return Replicates(times, terms, _deciding(terms, source), shares, True, 1.0)

    def score_variances(self, cohorts: Any, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both over the same simulated insects, with a fixed seed, so the estimates have none."""
        samples, stages = self.samples, self.samples.counts.shape[1]
        columns = slopes.shape[-1]
        slopes = slopes.reshape(-1, stages + 2, columns)[self._pairs[1]]
        drawn = cohorts.histories(np.random.default_rng(0), 0, _SCORED_INSECTS)
        sizes: Counter[bytes] = Counter()
        schedules = {}
        for own in self._cohorts:
            schedules[samples.ages[own].tobytes()] = own
            sizes[samples.ages[own].tobytes()] += int(samples.initial[own[0]])
        actual, independent = np.zeros((2, columns, columns))
        for schedule, own in schedules.items():
            is_in = drawn.stages_at(samples.ages[own])[..., None] == np.arange(stages)
            terms = _terms(is_in.astype(np.int8), 1).reshape(_SCORED_INSECTS, -1)
            changes = slopes[own].reshape(-1, columns)
            scores = terms @ changes
            actual += sizes[schedule] * scores.T @ scores
            independent += sizes[schedule] * (changes.T * terms.sum(axis=0)) @ changes
        return actual, independent

    @cached_property
    def _cohorts(self) -> list[np.ndarray]:
        """The samples that belong to each cohort."""
        starts = np.flatnonzero(np.diff(self.samples.cohort)) + 1
        return np.split(np.arange(len(self.samples.ages)), starts)

    @cached_property
    def _pairs(self) -> tuple[Float[np.ndarray, "pair 2"], Int[np.ndarray, " sample"]]:
        """The distinct pairs of consecutive ages, and the pair that each sample ends."""
        ages = self.samples.ages
        before = np.concatenate([[0.0, *ages[own[:-1]]] for own in self._cohorts])
        pairs, which = np.unique(np.column_stack([before, ages]), axis=0, return_inverse=True)
        return pairs, which.ravel()

    def _by_sample(self, counts: np.ndarray) -> Float[np.ndarray, "... sample term"]:
        initial = self.samples.initial
        return np.concatenate([_terms(counts[..., x, :], initial[x[0]]) for x in self._cohorts], -2)

    def _summed(self, counts: np.ndarray) -> Float[np.ndarray, "... pair term"]:
        pairs, which = self._pairs
        return np.eye(len(pairs))[which].T @ self._by_sample(counts)


def _terms(counts: Float[np.ndarray, "... count stage"], initial: float) -> np.ndarray:
    """Those in each life stage, the newly emerged, the newly dead, and any left at the end."""
    emerged = np.diff(counts[..., -1], prepend=0)
    died = -np.diff(counts.sum(axis=-1), prepend=initial)
    remaining = np.zeros_like(died)
    remaining[..., -1] = counts[..., -1, :-1].sum(axis=-1)
    return np.concatenate([counts[..., :-1], np.stack([emerged, died, remaining], -1)], axis=-1)


def _occupancy(life: Life, ages: Array) -> tuple[Float[Array, "age life_stage"], Tail]:
    """The log-chance of being in each life stage at finite ages, and the law of finishing the last.

    As in `several_runs`, a life stage holds those that entered it less those that left, with its q
    taken off every rate and restored by exp(-q·t).
    """
    size, mortality = len(life.runs.stages), life.runs.mortality[:, 0]
    # Rows: emergence; then leaving each life stage; then entering each after the first.
    lasts = np.array([size, *range(1, size + 1), *range(1, size)])
    shifts = jnp.concatenate([jnp.zeros(1), mortality, mortality[1:]])
    rates, exits, lengths = life.joined(np.arange(size) < lasts[:, None])
    passing = gamma_sum.GammaSum(rates, (exits - shifts[:, None])[:, None], lengths[:, None])
    tails = gamma_sum.tail(passing, jnp.broadcast_to(ages, (len(lasts), ages.size)))
    left, entered = tails.at(np.s_[1 : size + 1]), tails.at(np.s_[size + 1 :])
    within = log_between(left, _extended(entered, (1, 0), True), passing.log_mass()[1 : size + 1])
    return within.T - mortality * ages[:, None], tails.at(0)


def _extended(tails: Tail, rows: tuple[int, int], has_happened: bool) -> Tail:
    """With a further row for an event that has surely happened, or surely not."""
    return Tail(
        jnp.pad(tails.log, (rows, (0, 0)), constant_values=-jnp.inf),
        jnp.pad(tails.is_upper, (rows, (0, 0)), constant_values=has_happened),
    )


def _deciding(terms: np.ndarray, source: Source) -> np.ndarray:
    """The scores, if the unit was fitted on its own."""
    return terms @ source.slopes[: terms.shape[1], : None if source.own_say == 1 else 0]


def _beyond(counts: np.ndarray) -> np.ndarray:
    """How many of each sample are in each stage or a later one."""
    return counts[:, ::-1].cumsum(axis=1)[:, ::-1]


def _outline(
    samples: Samples, reached: np.ndarray, final: np.ndarray, started: int | None
) -> Outline:
    """From how many reached each stage, and ended in each, of those that `started`, if known."""
    size, finished = int(final.sum()) if started is None else started, reached[1:]
    died = size - int(final.sum())
    counts = {"emerged": int(final[-1]), "died": died, "developing": int(final[:-1].sum())}

    # The mean age at a milestone is the area above the share that has passed it.
    ages, place = np.unique(np.append(0.0, samples.ages), return_inverse=True)
    pooled = np.zeros((len(ages), len(final)))
    pooled[0, 0] = 1
    np.add.at(pooled, place[1:], _beyond(samples.counts))
    has_any = pooled[:, 0] > 0
    means = np.trapezoid(1 - pooled[has_any, 1:] / pooled[has_any, :1], ages[has_any], axis=0)
    last_age = float(ages[-1]) or 1.0
    times = np.maximum(np.diff(means, prepend=0.0), last_age / (10 * len(means)))
    return Outline(
        counts=counts | {"not_emerged": 0},
        finished=finished,
        is_fitted=np.append(True, finished[:-1] > 0) & (finished[0] > 0),
        is_seen=finished > 0,
        is_mortal=started is not None,
        places_deaths=False,
        lost=died * bool(died == size and not finished[0]),
        last_age=last_age,
        times=times,
        stages=np.full(len(times), 20.0),
        hazards=np.log1p(died / max(size - died, 1)) * times / times.sum(),
    )
