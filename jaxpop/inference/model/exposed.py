"""Draws of one fitted condition under its changing temperature, as results need them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincc

from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.course import (
    EFFECTIVE_STAGES,
    HAZARD,
    MEAN_TIME,
    SD_TIME,
    STAGES,
    Course,
)
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.model.following import UNFINISHED, Followed
from jaxpop.inference.model.totals import Histories
from jaxpop.numerics.interpolation import interpolate

_HALVINGS = 46  # they leave an age good enough to difference


@dataclass(frozen=True)
class ExposedCohorts:
    """It has the methods of `SteadyCohorts`.

    Attributes:
        courses: Each row's, at speed 1.
        unit_summaries: Those of the `courses`.
        followed: Its cases are the regimes that the condition's insects met.
        weights: The share of the insects in each regime.
    """

    law: DurationLaw
    courses: Course
    unit_summaries: Float[np.ndarray, "row part 7"]
    followed: Followed
    weights: Float[np.ndarray, " case"]

    def at(self, rows: Any) -> "ExposedCohorts":
        """Some of the rows."""
        courses, summaries = take((self.courses, self.unit_summaries), rows)
        followed = self.followed.at(rows)
        return replace(self, courses=courses, unit_summaries=summaries, followed=followed)

    def survival(self) -> Float[np.ndarray, " row"]:
        """The share that emerges while the record lasts or, with deaths of their own, ever."""
        if self.courses.deaths is not None and len(self.followed.spared) == 1:
            return self.weights @ self.followed.spared[0, 0]
        return self._emerging

    def shares(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[row, age]: the shares that have emerged, and that are developing."""
        emerged = self._passed(ages[:, None], -1).T
        if self.courses.deaths is None or len(self.followed.spared) > 1:
            within = self.followed.within_at(ages[:, None, None]).sum(axis=0)
            return emerged, (self.weights @ within).T
        survival = self.survival()[:, None]
        deaths = take(self.courses.deaths, np.s_[:, 0, None])
        deaths = deaths._replace(hazard=-np.log(np.maximum(survival, 1e-300)))
        return emerged, np.maximum(survival - emerged, 0.0) + deaths.doomed(ages)

    def short_of(self, ages: np.ndarray, done: float) -> Float[np.ndarray, "row age"]:
        """In one uniform life stage, the share alive that has yet to do a part of its stages."""
        followed, stages = self.followed, self.courses.runs.stages[:, 0, 0, 0]
        progress, hazard = (
            interpolate(ages[:, None, None], followed.ages, own[0]) for own in followed.clocks
        )
        return (self.weights @ (np.exp(-hazard) * gammaincc(done * stages, stages * progress))).T

    def passed(self, ages: np.ndarray) -> Float[np.ndarray, "row age life_stage"]:
        """The share that has finished each life stage."""
        life_stages = range(len(self.followed.spared))
        return np.array([self._passed(ages[:, None], place) for place in life_stages]).T

    def ages_at(self, levels: np.ndarray) -> Float[np.ndarray, "row level"]:
        """The ages by which these shares of the survivors have emerged; NaN if it is not known."""
        unfinished = self.weights @ self.followed.short_of(-1)
        targets = levels[:, None] * (self._emerging + unfinished)
        below, step = np.zeros(targets.shape), self.followed.ages.max()
        for _ in range(_HALVINGS):
            step /= 2
            below += step * (self._passed(below + step, -1) < targets)
        return np.where(self._is_open[-1], np.nan, below).T

    def summaries(self) -> Float[np.ndarray, "row part 7"]:
        """As for a `Course`, but for the rates, which follow the temperature."""
        found = np.full_like(self.unit_summaries, np.nan)
        classes = found.shape[1] - self.law.classes * (self.law.classes > 1)
        found[..., STAGES] = self.unit_summaries[..., STAGES]
        found[:, classes:, HAZARD] = self.unit_summaries[:, classes:, HAZARD]

        ages = np.unique(self.followed.ages)
        emerging = np.diff(self._passed(ages[:, None], -1), axis=0)
        whole = ((ages[1:] + ages[:-1]) / 2) ** np.arange(3)[:, None] @ emerging
        _fill(found[:, 0], whole, np.ones(()), self._is_open[-1])
        stays = self.weights @ self.followed.stays
        if stays.shape[1] > 1:
            entered = np.ones(())
            for place, own in enumerate(stays.sum(axis=0)):
                _fill(found[:, 1 + place], own, entered, self._is_open[place])
                entered = own[0]
        if self.law.classes > 1:
            times = (stays[:, :, 1] / np.maximum(stays[:, :, 0], 1e-300)).sum(axis=1).T
            for own, needs, row in zip(times, self.courses.runs.times, found, strict=True):
                row[classes:, MEAN_TIME] = own[self.law.class_order(needs.sum(axis=(1, 2)))]
            found[self._is_open[-1], classes:, MEAN_TIME] = np.nan
        return found

    def histories(self, rng: np.random.Generator, row: int, size: int) -> Histories:
        """Insects of one row. Whatever falls past the end of the record never happens."""
        course, followed = take(self.courses, row), self.followed
        stages, rates, _ = take(course.runs, rng.choice(len(course.shares), size, p=course.shares))
        needs = rng.gamma(stages, 1 / rates).sum(axis=-1)
        milestones, death = np.zeros(needs.shape), np.full(size, np.inf)
        regime = rng.choice(len(self.weights), size, p=self.weights)
        for case in np.unique(regime):
            ages, own = followed.ages[:, case, 0], np.flatnonzero(regime == case)
            entered = np.zeros(len(own))
            for place, clocks in enumerate(followed.clocks[..., case, row].swapaxes(0, 1)):
                ends = _when_gained(ages, clocks[0], entered, needs[own, place])
                if course.deaths is None:
                    dies = _when_gained(ages, clocks[1], entered, rng.exponential(size=len(own)))
                    dies[dies >= ends] = np.inf
                else:
                    by_entry = followed.bin_ages[:, case, row], followed.spared[place, :, case, row]
                    dies = entered + take(course.deaths, place).draw_ages(rng, len(own))
                    dies[rng.random(len(own)) < np.interp(entered, *by_entry)] = np.inf
                death[own] = np.minimum(death[own], dies)
                entered = milestones[own, place] = np.where(np.isinf(dies), ends, np.inf)
        return Histories(milestones, death)

    def _passed(self, ages: Float[np.ndarray, "age row_or_1"], milestone: int) -> np.ndarray:
        return self.weights @ self.followed.passed_by(ages[:, None], milestone)

    @property
    def _emerging(self) -> Float[np.ndarray, " row"]:
        return self.weights @ self.followed.passing.share[-1, -1]

    @property
    def _is_open(self) -> Float[np.ndarray, "life_stage row"]:
        unfinished = self.weights @ np.cumsum(self.followed.unfinished, axis=0)
        return unfinished > UNFINISHED * (self.weights @ self.followed.passing.share[:, -1])


def _fill(
    found: Float[np.ndarray, "row 7"],
    sums: Float[np.ndarray, "3 row"],
    entered: np.ndarray,
    is_open: np.ndarray,
) -> None:
    """From the sums of 1, of time and of its square over those that finished."""
    finished = np.maximum(sums[0], 1e-300)
    mean = sums[1] / finished
    variance = np.maximum(sums[2] / finished - mean**2, 1e-300)
    hazard = np.maximum(np.log(np.maximum(entered, 1e-300) / finished), 0.0)
    timing = np.array([mean, np.sqrt(variance), hazard, mean**2 / variance])
    found[:, [MEAN_TIME, SD_TIME, HAZARD, EFFECTIVE_STAGES]] = np.where(is_open, np.nan, timing).T


def _when_gained(
    ages: np.ndarray, clock: np.ndarray, since: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    return np.interp(np.interp(since, ages, clock) + gain, clock, ages, right=np.inf)
