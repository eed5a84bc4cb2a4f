"""Published summaries: the mean and the SD of the times of n insects that finished a life stage.

If times follow a gamma law of shape E, their mean follows one of shape n·E, and their squared
coefficient of variation is independent of it. That coefficient is taken to follow the gamma law
with its own exact mean and variance. The two numbers tell nothing more of the law's shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.course import Life
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.schemes.base import Outline, Scheme, Source, Terms, padded
from jaxpop.numerics.gamma import log_gamma_density
from jaxpop.observations.layouts.means import MeanRows


class MeanTable(NamedTuple):
    """A term for each row."""

    terms: Terms
    rows: MeanRows

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """The log-density of each row's mean and SD."""
        rows, n = self.rows, self.rows.spread_size
        stages, time = life.runs.stages[rows.life_stage, 0], life.runs.times[rows.life_stage, 0]
        of_mean = log_gamma_density(rows.size * stages, rows.size * stages / time, rows.mean)
        # The moments of the squared coefficient, from those of Dirichlet's law.
        total, square = n * stages, (rows.sd / rows.mean) ** 2
        shape = (n - 1) * (total + 2) * (total + 3) / (2 * total * (total + n))
        of_square = log_gamma_density(shape, shape * (total + 1) / n, square)
        logs = of_mean + of_square + jnp.log(2 * square / rows.sd)
        return logs, jnp.zeros_like(logs)


@dataclass(frozen=True, eq=False)
class MeanRecords(Scheme):
    """A unit's rows, in a table of so many `life_stages`."""

    rows: MeanRows
    life_stages: int

    takes_mean_rates: ClassVar[bool] = True

    @cached_property
    def outline(self) -> Outline:
        finished = np.bincount(self.rows.life_stage, self.rows.size, self.life_stages).astype(int)
        times, spreads, _ = np.array([self.plain(place) for place in range(self.life_stages)]).T
        times = np.where(finished > 0, times, np.nanmean(times))
        stages = np.where(finished > 0, (times / spreads) ** 2, 1.0)
        return Outline(
            counts={"emerged": int(finished.max()), "died": 0, "developing": 0, "not_emerged": 0},
            finished=finished,
            is_fitted=finished > 0,
            is_seen=finished > 0,
            is_mortal=False,
            places_deaths=False,
            lost=0,
            last_age=float(times.sum() + 3 * np.sqrt(np.nansum(spreads**2))),
            times=times,
            stages=stages,
            hazards=np.zeros(self.life_stages),
        )

    @classmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> MeanTable:
        counts = padded([np.ones(len(unit.rows.mean)) for unit in units])
        # Short units repeat their last row, whose density is finite.
        filled = [
            take(unit.rows, np.minimum(np.arange(counts.shape[1]), len(unit.rows.mean) - 1))
            for unit in units
        ]
        none = np.full(counts.shape, -1)
        rows = MeanRows._make(map(np.stack, zip(*filled, strict=True)))
        return MeanTable(Terms(counts, none, none), rows)

    @property
    def vial_numbers(self) -> np.ndarray:
        return np.unique(self.rows.cohort)

    def of_vials(self, numbers: Sequence[int]) -> Self:
        return replace(self, rows=take(self.rows, np.isin(self.rows.cohort, numbers)))

    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.arange(len(self.rows.mean)), self.rows.cohort, np.ones(len(self.rows.mean))

    def end_points(self, life_stage: int | None = None) -> None:
        return None

    def plain(self, life_stage: int | None = None) -> tuple[float, float, float]:
        """Of all its rows together. The table does not show the whole of several life stages."""
        own = take(self.rows, self.rows.life_stage == (life_stage or 0))
        if not len(own.mean) or (life_stage is None and self.life_stages > 1):
            return np.nan, np.nan, np.nan
        mean = np.average(own.mean, weights=own.size)
        variance = np.average(own.sd**2 + (own.mean - mean) ** 2, weights=own.size)
        return float(mean), float(np.sqrt(variance)), np.nan

    def replicates(self, source: Source, count: int) -> None:
        return None
