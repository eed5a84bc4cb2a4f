"""From the fate of a cohort under each draw to estimates with their two kinds of interval."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.inference.forecast.result import PERCENTS
from jaxpop.inference.model.following import UNFINISHED

NEGLIGIBLE = 1e-5  # a survival below which no age of emergence is given


class Fates(NamedTuple):
    """Some cases under every row of a population.

    Attributes:
        emerged: The share that has emerged by each age of the forecast.
        survival: The share that emerged in all.
        unfinished: The share still developing at the end.
        age_at: The age by which each share of those two together has emerged; inf if none.
    """

    emerged: Float[np.ndarray, "age case row"]
    survival: Float[np.ndarray, "case row"]
    unfinished: Float[np.ndarray, "case row"]
    age_at: Callable[[Float[np.ndarray, "level case row"]], Float[np.ndarray, "level case row"]]


class Summary(NamedTuple):
    """The arrays of a `Forecast`, for some of its cases."""

    emerged: Float[np.ndarray, "case age bound"]
    outcomes: Float[np.ndarray, "case outcome bound"]
    unfinished: Float[np.ndarray, " case"]


class SameLuck:
    """Gives every case the same random numbers, so that a map does not depend on its blocks."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def binomial(self, size: int, chances: Float[np.ndarray, "... case row"]) -> np.ndarray:
        """As `Generator.binomial`."""
        return self._each_case(lambda rng, own: rng.binomial(size, own), chances)

    def beta(self, *shapes: Float[np.ndarray, "... case row"]) -> np.ndarray:
        """As `Generator.beta`."""
        return self._each_case(np.random.Generator.beta, *shapes)

    def _each_case(self, draw: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        (rng,) = self._rng.spawn(1)
        start, drawn = rng.bit_generator.state, []
        for case in range(arrays[0].shape[-2]):
            rng.bit_generator.state = start
            drawn.append(draw(rng, *(array[..., case, :] for array in arrays)))
        return np.stack(drawn, axis=-2)


@dataclass(frozen=True, eq=False)
class Bounder:
    """Turns the rows of an ensemble into `BOUNDS`.

    The first rows are the estimates of the curves, the next `draws` are the draws, and the last
    `draws` are those that cohorts follow.

    Attributes:
        weights: Of the estimates.
        luck: A NumPy generator, or `SameLuck`.
        is_sampled: Whether the value is the draws' median, and not the estimates' average.
    """

    weights: Float[np.ndarray, " curve"]
    draws: int
    size: int
    luck: Any
    is_sampled: bool

    def summary(self, fates: Fates) -> Summary:
        """Survival, the ages at `PERCENTS` and the share emerged."""
        size, last = self.size, np.s_[..., -self.draws :]
        total = fates.survival + fates.unfinished
        survivors = self._counted(total)
        survival = self.shares(fates.survival)
        # Those who are unfinished may all emerge yet, or none.
        survival[:, 2::2] = self._bounds(total, survivors[last] / size)[:, 2::2]
        unfinished = self._averaged(fates.unfinished)
        is_open = unfinished > UNFINISHED * np.maximum(self._averaged(total), NEGLIGIBLE)
        survival[is_open, 0] = np.nan

        # Of n survivors, the k-th emerges at a quantile of the law that is Beta(k, n - k + 1).
        levels = np.array(PERCENTS)[:, None, None] / 100 + np.zeros(total.shape)
        rank = np.maximum(np.ceil(levels * survivors), 1)
        lucky = self.luck.beta(rank, np.maximum(survivors - rank + 1, 1))
        found, is_barren = fates.age_at(np.concatenate([levels, lucky])), total <= NEGLIGIBLE
        # A few draws in which all die say nothing of when survivors emerge. A standstill does.
        is_ignored = np.isfinite(found) & (is_barren.mean(axis=-1, keepdims=True) < 0.5)
        found = np.where(is_barren, np.where(is_ignored, np.nan, np.inf), found)
        expected, cohorts = np.split(found, 2)
        ages = self._bounds(expected, np.where(survivors > 0, cohorts, np.nan)[last])

        outcomes = np.concatenate([survival[None], ages]).swapaxes(0, 1)
        emerged = self.shares(fates.emerged).swapaxes(0, 1)
        return Summary(emerged, outcomes, np.where(is_open, unfinished, 0.0))

    def shares(self, shares: Float[np.ndarray, "... row"]) -> Float[np.ndarray, "... bound"]:
        """Of shares of the cohort."""
        return self._bounds(shares, self._counted(shares[..., -self.draws :]) / self.size)

    def _counted(self, shares: np.ndarray) -> np.ndarray:
        return self.luck.binomial(self.size, shares.clip(0, 1))

    def _averaged(self, rows: np.ndarray) -> np.ndarray:
        """Over the curves that give a number at all, if those have most of the weight."""
        estimates = rows[..., : len(self.weights)]
        weights = self.weights * np.isfinite(estimates)
        total = (weights * np.where(weights > 0, estimates, 0.0)).sum(axis=-1)
        return np.where(weights.sum(-1) > 0.5, total / np.maximum(weights.sum(-1), 0.5), np.inf)

    def _bounds(self, expected: np.ndarray, cohorts: np.ndarray) -> np.ndarray:
        drawn = expected[..., len(self.weights) :][..., : self.draws]
        middle, low, high = _quantiles(drawn, 0.5, 0.025, 0.975)
        value = middle if self.is_sampled else self._averaged(expected)
        least, most = _quantiles(cohorts, 0.025, 0.975)
        numbers = np.stack([value, low, high, np.minimum(least, low), np.maximum(most, high)], -1)
        return np.where(np.isfinite(numbers), numbers, np.nan)


def _quantiles(values: np.ndarray, *levels: float) -> list[np.ndarray]:
    """Along the last axis and ignoring NaN, which `np.nanquantile` does a row at a time.

    Weibull's positions give the stated coverage of a new draw, even from few.
    """
    ordered, count = np.sort(values, axis=-1), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    found = []
    for level in levels:
        place = np.clip(level * (count + 1) - 1, 0, np.maximum(count - 1, 0))
        below, above = (
            np.take_along_axis(ordered, f(place).astype(int), -1) for f in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            found.append((below + place % 1 * (above - below))[..., 0])
    return found
