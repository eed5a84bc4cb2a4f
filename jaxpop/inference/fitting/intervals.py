"""From a maximum to each condition's estimates with intervals, leaving out what data cannot tell.

An interval is the profile likelihood's, with a correction for a small sample, stretched wherever
the sandwich shows that the estimate varies more than the model says.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from jaxpop.inference.engine.batches import put, stack, take
from jaxpop.inference.engine.profile import (
    Z_95,
    Ends,
    Wanted,
    bounded,
    normal_ends,
    profile_intervals,
)
from jaxpop.inference.fitting import sandwich
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.cohorts import exposed_cohorts, steady_cohorts
from jaxpop.inference.fitting.search import Rounded, Solution, round_stages
from jaxpop.inference.model.course import (
    COLUMNS,
    EFFECTIVE_STAGES,
    HAZARD,
    MEAN_TIME,
    MORTALITY,
    RATE,
    SD_TIME,
    STAGES,
    count_rows,
)
from jaxpop.inference.model.exposed import ExposedCohorts
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.results.fits import AGE_LEVELS

VALUE, LOW, HIGH = range(3)
NUDGE = 1e-4  # of a standard error, for the slopes of what the likelihood does not give itself
HEADLINE = (MEAN_TIME, SD_TIME, HAZARD, EFFECTIVE_STAGES)
LEVELS = np.array(list(AGE_LEVELS.values()))
# In a normal sample of n, the deviance's mean is 1 + this / n. Without allowing for it, a cohort of
# 30 has intervals that cover the truth 93% of the time.
SPREAD_EXCESS, _MEAN_EXCESS = 11 / 6, 3 / 2
_MOST_PROFILED = 64  # of the conditions' quantities in a joint fit, each of which costs a whole one
_NEAR_CAP = 0.9  # an E so near the most that is sought has no bound
_NO_SLOPE = 1e-10  # rounding; even on a bound the differences give more


class Numbers(NamedTuple):
    """Values with their low and high ends. NaN stands for what the data cannot tell.

    Attributes:
        summaries: `COLUMNS`, with survival in place of the hazard.
        ages: At `LEVELS`.
    """

    summaries: Float[np.ndarray, "problem condition row 7 3"]
    ages: Float[np.ndarray, "problem condition level 3"]


@dataclass(frozen=True, eq=False)
class Profiled:
    """A solution with the ends of its marks' intervals.

    Attributes:
        is_profiled: Which of the marks have their `ends` from a profile.
        slack: The share of the deviance that is left to it, once it has paid for not being the
            best of the candidates.
    """

    batch: FitBatch
    solution: Solution
    rounded: Rounded
    ends: Ends
    is_profiled: Bool[np.ndarray, "problem mark"]
    slack: Float[np.ndarray, " problem"]

    @property
    def found(self) -> Bool[np.ndarray, " problem"]:
        """Whether every search for an end ended properly."""
        return np.asarray(self.ends.found.all(axis=(1, 2)))

    @cached_property
    def covariances(self) -> list[list[sandwich.Covariance]]:
        """Each problem's estimates of the variance of its score."""
        rows = range(len(self.solution.rows))
        return [sandwich.score_covariances(self.solution, self.batch, row) for row in rows]

    @cached_property
    def columns(self) -> np.ndarray:
        """Those of the maxima's bases that are not empty."""
        return np.flatnonzero(self.solution.maxima.basis.any(axis=(0, 1)))

    def widening(self, slopes: Float[np.ndarray, "problem ... column"]) -> np.ndarray:
        """The sandwich's factor on the errors of quantities with these slopes along `columns`."""
        chosen = np.ix_(self.columns, self.columns)
        each = zip(slopes, self.covariances, strict=True)
        return np.array(
            [sandwich.widening(own, [x[chosen] for x in matrices]) for own, matrices in each]
        )

    def stretched_ends(self, drawn: np.ndarray | None = None) -> Ends:
        """The ends of all the marks, given any draws of one problem's quantities."""
        size, maxima = self.solution.likelihood.marks.size, self.solution.maxima
        centre = maxima.points.quantities[:, :size]
        slopes = maxima.sensitivity[:, :size, self.columns]
        error = np.linalg.norm(slopes, axis=-1) * np.sqrt(
            _corrections(self.solution, self.batch, self.slack)
        )
        ends = normal_ends(centre, error, None if drawn is None else drawn[:, None, :size])
        ends = put(ends, self.is_profiled, take(self.ends, self.is_profiled))
        reach = (ends.value - centre[..., None]) * self.widening(slopes)[..., None]
        return ends._replace(value=centre[..., None] + reach)

    def cohorts(
        self, row: int, values: np.ndarray | None = None, quantities: np.ndarray | None = None
    ) -> list[Any]:
        """Each condition of a problem: its estimate, nudged along `columns`, then any draws."""
        solution, likelihood = self.solution, self.solution.likelihood
        if solution.problems.exposure is not None:
            rows = self.nudged_values(row)
            rows = rows if values is None else np.vstack([rows, values])
            return exposed_cohorts(solution, self.batch, rows)
        size = likelihood.marks.size + likelihood.course.size
        moves = NUDGE * solution.maxima.sensitivity[row, :size].T[self.columns]
        rows = self.rounded.points.quantities[row, :size] + np.vstack([np.zeros(size), moves])
        rows = rows if quantities is None else np.vstack([rows, quantities[:, :size]])
        return steady_cohorts(solution, row, rows)

    def nudged_values(self, row: int) -> Float[np.ndarray, "1+column parameter"]:
        """A problem's parameters at its estimate, and nudged along each of the `columns`."""
        bounds, maximum = take((self.solution.problems.bounds, self.solution.maxima), row)
        moves = np.pad(NUDGE * maximum.basis.T[self.columns], ((1, 0), (0, 0)))
        moved = bounds.values(maximum.points.position + moves)
        return self.rounded.values[row] + (moved - moved[0])

    def numbers(
        self, values: np.ndarray | None = None, quantities: np.ndarray | None = None
    ) -> Numbers:
        """Every condition's estimates, given any draws from one problem's likelihood."""
        solution, batch = self.solution, self.batch
        wanted, nudged = wanted_summaries(solution, batch), len(self.columns)
        correction = _summary_corrections(solution, batch) * self.slack[:, None, None, None]
        is_exposed = solution.problems.exposure is not None
        cohorts = [
            self.cohorts(row, values if is_exposed else None) for row in range(len(solution.rows))
        ]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if is_exposed:
                rows = np.stack([each.summaries() for each in cohorts[0]], axis=1)[:, None]
                logs = np.log(rows + solution.problems.floors)
                centre, ends = logs[0], self._from_rows(logs, correction)
            else:
                centre = solution.likelihood.marks.split(self.rounded.points.quantities)[
                    "summaries"
                ]
                places = solution.likelihood.marks.places("summaries")
                ends = take(self.stretched_ends(quantities), np.s_[:, places])
            summaries = _natural(centre, ends, solution, batch, self.rounded)
            summaries[~wanted] = np.nan

            is_timed = ~np.isnan(summaries[:, :, 0, MEAN_TIME]).all(axis=-1)
            logs = np.full((1 + nudged, *is_timed.shape, len(LEVELS)), np.nan)
            if timed := [
                cohorts[row][at].at(np.s_[: 1 + nudged]) for row, at in np.argwhere(is_timed)
            ]:
                logs[:, is_timed] = np.log(_ages_of(timed)).swapaxes(0, 1)
            ends = self._from_rows(logs, correction[:, :, 0, [SD_TIME, MEAN_TIME, SD_TIME]])
            ages = np.exp(bounded(logs[0], ends, np.full(ends.value.shape, np.nan)))
        return Numbers(summaries, _within_reach(ages, summaries[:, :, 0]))

    def _from_rows(
        self, logs: Float[np.ndarray, "row problem ..."], correction: np.ndarray
    ) -> Ends:
        """The ends of quantities that are known at the rows of `cohorts`."""
        nudged, drawn = np.split(logs[1:], [len(self.columns)])
        slopes = np.nan_to_num(np.moveaxis(nudged - logs[0], 0, -1) / NUDGE, posinf=0, neginf=0)
        error = np.linalg.norm(slopes, axis=-1) * np.sqrt(correction) * self.widening(slopes)
        return normal_ends(logs[0], error, drawn if len(drawn) else None)


def profile(
    solution: Solution,
    batch: FitBatch,
    *,
    marks: Sequence[int] = (),
    columns: Sequence[int] = range(len(COLUMNS)),
    slack: np.ndarray | None = None,
) -> Profiled:
    """Profile some `columns` of the summaries, and some other `marks`.

    With a `slack` the solution is a rival of the best, and is neither moved nor rounded.
    """
    layout, count, law = solution.likelihood.marks, len(solution.rows), solution.specification.law
    is_rival, slack = slack is not None, np.ones(count) if slack is None else slack
    is_profiled = np.zeros((count, layout.size), bool)
    is_profiled[:, list(marks)] = True
    twins = np.zeros((count, 0), bool)
    if solution.problems.exposure is None:
        chosen = wanted_summaries(solution, batch) & np.isin(np.arange(len(COLUMNS)), columns)
        if is_rival or not law.has_real_stages:
            chosen[:, :, 1 + len(batch.stages) * (len(batch.stages) > 1) :] = False
        slopes = solution.maxima.sensitivity[:, layout.places("summaries")]
        chosen &= np.abs(slopes).max(axis=-1) > _NO_SLOPE
        # In one run of stages, the effective number is the number itself.
        difference = np.abs(slopes[..., STAGES, :] - slopes[..., EFFECTIVE_STAGES, :]).max(axis=-1)
        twins = chosen[..., STAGES] & (difference < 1e-8)
        chosen[..., EFFECTIVE_STAGES] &= ~twins
        is_cheap = chosen[0].sum() <= _MOST_PROFILED and not solution.specification.has_vials
        if is_cheap or not batch.options.is_shared:
            layout.split(is_profiled)["summaries"][:] = chosen
    is_profiled &= np.isfinite(solution.maxima.points.log_likelihood)[:, None]

    owner, mark = np.nonzero(is_profiled)
    wanted = Wanted(owner, mark, _corrections(solution, batch, slack)[owner, mark])
    restart = None if is_rival else solution.maxima_from
    maxima, found = profile_intervals(solution.objective, solution.maxima, wanted, restart)
    solution = replace(solution, maxima=maxima)
    ends = put(normal_ends(*np.zeros((2, *is_profiled.shape))), is_profiled, found)
    if twins.any():
        places = layout.places("summaries")
        for part in (is_profiled, *ends):
            own, twin = (part[:, places[..., column]] for column in (EFFECTIVE_STAGES, STAGES))
            own[twins] = twin[twins]
            part[:, places[..., EFFECTIVE_STAGES]] = own
    real = Rounded(maxima.points, solution.values, np.zeros(len(batch.stages), bool), slack)
    return Profiled(
        batch,
        solution,
        real if is_rival else round_stages(solution, batch),
        ends,
        is_profiled,
        slack,
    )


def wanted_summaries(
    solution: Solution, batch: FitBatch
) -> Bool[np.ndarray, "problem condition row 7"]:
    """Those that the data bear on."""
    law, life_stages = solution.specification.law, len(batch.stages)
    finished = _finished(solution, batch) > 0
    wanted = np.ones((*finished.shape[:2], count_rows(law, life_stages), len(COLUMNS)), bool)
    wanted &= np.all(finished, axis=-1, keepdims=True).reshape(*finished.shape[:2], 1, 1)
    classes = wanted.shape[2] - law.classes * (law.classes > 1)
    if life_stages > 1:
        is_seen = finished & batch.of_outlines("is_seen")[solution.rows, None]
        wanted[:, :, 1:classes] = is_seen[..., None]
    else:
        wanted[:, :, 1:classes, [MORTALITY, HAZARD]] &= solution.problems.places_deaths[
            :, None, None, None
        ]
        wanted[:, :, 1:classes, EFFECTIVE_STAGES] = False
    wanted[:, :, :classes, [MORTALITY, HAZARD]] &= batch.scheme.outline.is_mortal
    wanted[:, :, classes:, [RATE, MORTALITY, SD_TIME, EFFECTIVE_STAGES]] = False
    return wanted


def with_rival(
    numbers: Numbers, index: np.ndarray, rival: Numbers, rows: int, columns: Sequence[int]
) -> None:
    """Widen some problems' intervals in their first `rows` to take in another model's."""
    summaries = np.ix_(index, np.zeros(1, int), np.arange(rows), np.array(columns))
    theirs = rival.summaries[:, :, :rows][:, :, :, list(columns)]
    for table, place, other in (
        (numbers.summaries, summaries, theirs),
        (numbers.ages, index, rival.ages),
    ):
        own = table[place]
        own[..., LOW] = np.minimum(own[..., LOW], other[..., LOW])
        own[..., HIGH] = np.maximum(own[..., HIGH], other[..., HIGH])
        table[place] = own


def holding_value(numbers: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    """Rounding E can put an estimate just outside an interval that was profiled over real E."""
    value, low, high = np.moveaxis(numbers, -1, 0)
    return np.stack(
        [value, np.where(value < low, value, low), np.where(value > high, value, high)], -1
    )


def rounded_inward(numbers: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    """An estimate of E with the whole numbers that lie within its interval."""
    value, low, high = np.moveaxis(numbers, -1, 0)
    return np.stack([value.round(), np.ceil(low - 1e-6), np.floor(high + 1e-6)], axis=-1)


def few_vials_correction(solution: Solution, batch: FitBatch) -> float:
    """What makes intervals Student's, were the vials' own values known and the model linear."""
    if not solution.specification.has_vials:
        return 1.0
    vials, freedom = vial_freedom(solution, batch)
    freedom = max(freedom, 1)
    return vials * math.log1p(stdtrit(freedom, 0.975) ** 2 / freedom) / Z_95**2


def vial_freedom(solution: Solution, batch: FitBatch) -> tuple[int, int]:
    """The vials in which any finished a life stage, and their excess over speed's parameters."""
    vials = sum(bool(vial.outline.finished[0]) for *_, vial in batch.experiments[0].vials)
    return vials, vials - sandwich.speed_parameters(solution, 0)


def _finished(solution: Solution, batch: FitBatch) -> np.ndarray:
    return np.array([batch.experiments[row].finished for row in solution.rows])


def _summary_corrections(
    solution: Solution, batch: FitBatch
) -> Float[np.ndarray, "problem condition row 7"]:
    """Bartlett's factors: those for a normal sample of the insects that tell each quantity."""
    finished, law = _finished(solution, batch), solution.specification.law
    counts = np.repeat(finished[..., -1:], count_rows(law, finished.shape[-1]), axis=-1).astype(
        float
    )
    if finished.shape[-1] > 1:
        counts[..., 1 : 1 + finished.shape[-1]] = finished
    # Conditions that share a parameter pool their insects for it.
    conditions, effects = finished.shape[1], batch.experiments[0].effects
    spread = np.maximum(counts * conditions / (1 + len(effects["stages"])), 1)
    mean = np.maximum(counts * conditions / max(sandwich.speed_parameters(solution, 0), 1), 1)
    corrections = np.ones((*counts.shape, len(COLUMNS)))
    corrections[..., [STAGES, RATE, SD_TIME, EFFECTIVE_STAGES]] += SPREAD_EXCESS / spread[..., None]
    corrections[..., MEAN_TIME] += _MEAN_EXCESS / mean
    # The number of stages is told by the insects within the vials, however few the vials are.
    corrections[..., RATE:EFFECTIVE_STAGES] *= few_vials_correction(solution, batch)
    return corrections


def _corrections(
    solution: Solution, batch: FitBatch, slack: np.ndarray
) -> Float[np.ndarray, "problem mark"]:
    """What each mark's deviance is divided by."""
    layout = solution.likelihood.marks
    corrections = np.full((len(slack), layout.size), few_vials_correction(solution, batch))
    parts = layout.split(corrections)
    if "summaries" in parts:
        parts["summaries"][:] = _summary_corrections(solution, batch)
    if "values" in parts:
        values = solution.parameters.layout.split(parts["values"][0])
        finished = batch.of_outlines("finished").T
        each_group = finished / (1 + values["stages_effect"].shape[-1])
        values["stages"][:] = values["stages_effect"][:] = 1 + SPREAD_EXCESS / np.maximum(
            each_group, 1
        )
    return corrections * slack[:, None]


def _natural(
    centre: np.ndarray, ends: Ends, solution: Solution, batch: FitBatch, rounded: Rounded
) -> np.ndarray:
    """The summaries from their marks, with each open end at its natural limit or blank."""
    floors = solution.problems.floors
    law = solution.specification.law
    life_stages = len(batch.stages)
    value = np.maximum(np.exp(centre) - floors, 0.0)
    reached = np.maximum(np.exp(ends.value) - floors[..., None], 0.0)
    for part in (value[..., None], reached):
        # A hazard this far below one insect's share is the bound, to the optimiser's tolerance.
        is_nil = part[..., HAZARD, :] < 1e-5 * floors[..., HAZARD, None]
        part[..., MORTALITY, :][is_nil] = part[..., HAZARD, :][is_nil] = 0.0
        part[..., [STAGES, EFFECTIVE_STAGES], :] = part[..., [STAGES, EFFECTIVE_STAGES], :].round(8)

    # Rows of whole lengths, and the least that each can have.
    is_whole, fewest = np.full(value.shape[2], rounded.is_whole.all()), np.ones(value.shape[2])
    fewest[0] = law.runs * life_stages if law.has_real_stages else life_stages
    most = np.repeat(batch.most_stages[solution.rows].min(axis=-1)[:, None], len(fewest), axis=-1)
    if life_stages > 1:
        own = np.s_[1 : 1 + life_stages]
        is_whole[own], fewest[own] = rounded.is_whole, fewest[0] / life_stages
        most[:, own], most[:, 0] = batch.most_stages[solution.rows], np.inf
    is_whole[: len(fewest) - law.classes] &= law.classes == 1

    is_open, is_flat = ends.is_open.copy(), ends.is_flat.copy()
    # Where E is held, the effective number stops at E, and that is a true end.
    is_held = reached[..., STAGES, 0] >= reached[..., STAGES, 1]
    is_open[..., EFFECTIVE_STAGES, 1] &= ~is_held
    is_flat[..., EFFECTIVE_STAGES, 1] &= ~is_held
    for column, follower in ((STAGES, (RATE, 1)), (EFFECTIVE_STAGES, (SD_TIME, 0))):
        is_fitted = reached[..., column, 0] < reached[..., column, 1]
        cap = _NEAR_CAP * most[:, None]
        is_open[..., column, 1] |= is_fitted & (reached[..., column, 1] > cap)
        is_flat[..., column, 1] |= is_open[..., column, 1] & (value[..., column] > cap)
        for marks in (is_open, is_flat):
            unbounded = marks[..., column, 1]
            if life_stages > 1:  # one life stage without a bound leaves E none, but not the spread
                parts = unbounded[..., 1 : 1 + life_stages]
                unbounded[..., 0] |= parts.any(axis=-1) if column == STAGES else parts.all(axis=-1)
            # The rate and spread of an unbounded run have an end only because the search caps E.
            marks[..., follower[0], follower[1]] |= unbounded

    limits = np.full(reached.shape, np.nan)
    limits[..., MORTALITY, 0], limits[..., HAZARD, :] = 0.0, (0.0, np.inf)
    if rounded.is_whole.all() or len(fewest) > 1 or batch.options.is_shared:
        limits[..., STAGES, 0] = limits[..., EFFECTIVE_STAGES, 0] = fewest
    numbers = bounded(value, Ends(reached, is_open, is_flat, ends.found), limits)
    numbers[..., HAZARD, :] = np.exp(-numbers[..., HAZARD, :][..., [VALUE, HIGH, LOW]])
    numbers[:, :, is_whole, STAGES] = rounded_inward(numbers[:, :, is_whole, STAGES])
    return holding_value(numbers)


def _ages_of(cohorts: Sequence[Any]) -> Float[np.ndarray, "cohort row level"]:
    if isinstance(cohorts[0], ExposedCohorts):
        return np.array([each.ages_at(LEVELS) for each in cohorts])
    courses = stack([each.courses for each in cohorts])
    rows = take(courses, tuple(np.indices(courses.shares.shape[:2]).reshape(2, -1)))
    return (
        SteadyCohorts(cohorts[0].law, rows).ages_at(LEVELS).reshape(len(cohorts), -1, len(LEVELS))
    )


def _within_reach(ages: np.ndarray, whole: Float[np.ndarray, "... 7 3"]) -> np.ndarray:
    """Where the mean or the spread is open, the curvature says nothing: ages go by their ends."""
    mean, spread = whole[..., MEAN_TIME, None, :], whole[..., SD_TIME, None, :]
    is_open = np.isnan(mean + spread).any(axis=-1, keepdims=True)
    offsets = ndtri(LEVELS)[:, None] * np.stack(
        [np.nan_to_num(spread[..., LOW]), spread[..., HIGH]], -1
    )
    offsets[..., LEVELS == 0.5, :] = 0.0
    low = np.maximum(mean[..., LOW] + offsets.min(axis=-1), 0.0)
    value = np.where(np.isnan(mean[..., VALUE]), np.nan, ages[..., VALUE])
    rough = np.stack([value, low, mean[..., HIGH] + offsets.max(axis=-1)], axis=-1)
    return holding_value(np.where(is_open, rough, ages))
