"""Cohorts under recorded weather, a block of sites and starts at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpop.inference.model import exposure
from jaxpop.observations.weather import Weather

_BLOCK_NUMBERS = 2**22  # of each clock
_MOST_CASES = 128


class Timeline(NamedTuple):
    """One cohort's steps, none of which straddles a whole day, and their places in its record."""

    ages: Float[np.ndarray, " step+1"]
    places: Int[np.ndarray, " step"]


class Block(NamedTuple):
    """Some cohorts' steps, padded with steps of no length.

    Attributes:
        reach: The age at which each one's record ends; 0 if it does not cover the start.
    """

    ages: Float[np.ndarray, "step+1 case"]
    temperatures: Float[np.ndarray, "step case"]
    reach: Float[np.ndarray, " case"]


class WeatherRecords:
    """A weather record cut into the steps of cohorts. Sites on one clock share that work."""

    def __init__(self, weather: Weather, longest: float) -> None:
        self.weather, self.longest = weather, longest
        clocks = self._clocks = {id(edges): edges for edges in weather.edges}
        # These must not refer to `self`: the cycle would keep each slab of a map in memory.
        self._ages = lru_cache(64)(lambda clock, at: exposure.days_since(clocks[clock], at))
        self._timeline = lru_cache(64)(partial(_timeline, self._ages))

    def block_size(self, rows: int, cases: int) -> int:
        """A power of two, so that few shapes are compiled, which bounds a block's memory."""
        days = max((e[-1] - e[0]) / np.timedelta64(1, "D") for e in self._clocks.values())
        steps = max(24 * min(days, self.longest), *map(len, self._clocks.values()))
        most = np.clip(_BLOCK_NUMBERS / (steps * rows), 1, min(_MOST_CASES, 2 * cases - 1))
        return 2 ** int(np.log2(most))

    def block(self, cohorts: Sequence[tuple[int, np.datetime64]]) -> Block:
        """The steps of each (site, start), up to its record's first gap."""
        lines, reaches = [], []
        for site, start in cohorts:
            clock = id(self.weather.edges[site])
            reach = exposure.unbroken_until(
                self._ages(clock, start), self.weather.temperatures[site]
            )
            reaches.append(min(reach, self.longest))
            lines.append(self._timeline(clock, start, reaches[-1]) if reach else None)
        steps = max((len(line.places) for line in lines if line), default=1)
        ages, temperatures = np.zeros((len(lines), steps + 1)), np.full((len(lines), steps), 20.0)
        for row, (line, (site, _)) in enumerate(zip(lines, cohorts, strict=True)):
            if line:
                count = len(line.places)
                ages[row, : count + 1], ages[row, count:] = line.ages, line.ages[-1]
                temperatures[row, :count] = self.weather.temperatures[site][line.places]
        return Block(ages.T, temperatures.T, np.array(reaches))


def _timeline(ages_of: Callable, clock: int, start: np.datetime64, reach: float) -> Timeline:
    whole = np.arange(int(reach) + 1.0)
    return Timeline(*exposure.short_steps(ages_of(clock, start), np.union1d(whole, [reach])))


def time_outside(block: Block, ends: np.ndarray, extremes: Sequence[float]) -> np.ndarray:
    """The share of each cohort's time, up to its age in `ends`, outside a range of temperatures."""
    used = (block.ages[:-1] < ends).any(axis=-1).sum()
    durations = np.diff(np.minimum(block.ages[: used + 1], ends), axis=0)
    met = block.temperatures[:used]
    is_outside = (met < extremes[0]) | (met > extremes[1])
    return (durations * is_outside).sum(axis=0) / np.maximum(durations.sum(axis=0), 1e-300)
