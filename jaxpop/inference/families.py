"""The shapes of cascade that are fitted, each as a map from the optimiser's coordinates.

Coordinates are lengths, mean times and hazards, which data tell apart far better than E, r and q.
A bound is put at a finite point where the map turns back (a sine, or a square), so that an
estimate on a boundary, such as no mortality, is an ordinary smooth maximum.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.cascade.phases import Curves, Phases, one_run, phases_from, several_runs, single_stages
from jaxpop.inference.likelihood import Table, log_likelihood
from jaxpop.inference.options import MOST_STAGES
from jaxpop.inference.results import QUANTITIES

FEWEST_REAL_STAGES = 0.05
_TIME_REACH = 9.0  # a mean time stays within exp(±9) of the group's own unit
_HAZARD_WANDER = 2.0  # mortality may drift along a free cascade this much further than pace


class Setting(NamedTuple):
    """What is fixed in one fit.

    Attributes:
        pinned: Each phase's length, or 0 where it is fitted.
        total: The sum of the lengths, or 0 where it is fitted.
        fewest: The least length of a phase.
        places_deaths: Whether each phase has its own mortality.
        is_mortal: False where the data say nothing of mortality, which is then held at 0.
        floor: One insect's share of the group; the resolution of hazards near 0.
    """

    pinned: Float[np.ndarray, " phase"]
    total: Float[np.ndarray, ""]
    fewest: Float[np.ndarray, ""]
    places_deaths: Bool[np.ndarray, ""]
    is_mortal: Bool[np.ndarray, ""]
    floor: Float[np.ndarray, ""]


class Problem(NamedTuple):
    """One group's cells and what is fixed in their fit."""

    table: Table
    setting: Setting


@dataclass(frozen=True)
class Family(abc.ABC):
    """Cascades of `size` phases."""

    size: int

    @abc.abstractmethod
    def phases(self, position: Array, setting: Setting) -> Phases:
        """The cascade at a point of the optimiser's coordinates."""

    @abc.abstractmethod
    def curves(self, phases: Phases, t: Array, with_deaths: bool) -> Curves:
        """The cascade at some times."""

    def penalty(self, position: Array | np.ndarray) -> Array | np.ndarray | float:
        """What is taken off the log-likelihood; the last axis holds the coordinates."""
        return 0.0

    def log_likelihood(self, phases: Phases, table: Table) -> Float[Array, ""]:
        """The log-likelihood of one group's cells."""
        return log_likelihood(
            lambda t, with_deaths: self.curves(phases, t, with_deaths), -phases.hazards.sum(), table
        )

    def evaluate(self, position: Array, problem: Problem) -> tuple[Array, Array]:
        """The penalised log-likelihood, and the logs of `summaries` followed by the phases."""
        phases = self.phases(position, problem.setting)
        logs = jnp.log(summaries(phases) + log_offsets(problem.setting.floor))
        height = self.log_likelihood(phases, problem.table) - self.penalty(position)
        return height, jnp.concatenate([logs.ravel(), *phases])

    def split(self, quantities: np.ndarray) -> tuple[Float[np.ndarray, "... row 6"], Phases]:
        """The two parts of what `evaluate` gives, along the last axis."""
        logs, raw = np.split(quantities, [-3 * self.size], axis=-1)
        return logs.reshape(*logs.shape[:-1], -1, len(QUANTITIES)), Phases._make(
            np.split(raw, 3, -1)
        )


@dataclass(frozen=True)
class Runs(Family):
    """Runs of equal stages: one for `uniform`, two for `slow-stage`, K for `phases:K`."""

    def phases(self, position: Array, setting: Setting) -> Phases:
        length, time, hazard = position.reshape(3, self.size)
        stages = jnp.power(MOST_STAGES / setting.fewest, (1 + jnp.sin(length)) / 2) * setting.fewest
        is_fitted = setting.pinned == 0
        extra = jnp.where(is_fitted, stages - setting.fewest + 1e-3, 0.0)
        spare = setting.total - jnp.where(is_fitted, 1.0, setting.pinned).sum()
        shared = 1 + spare * extra / jnp.where(is_fitted.any(), extra.sum(), 1.0)
        stages = jnp.where(is_fitted, jnp.where(setting.total > 0, shared, stages), setting.pinned)

        times = jnp.exp(_TIME_REACH * jnp.sin(time))
        hazards = jnp.where(setting.places_deaths, hazard**2, hazard[0] ** 2 * times / times.sum())
        return phases_from(stages, times, jnp.where(setting.is_mortal, hazards, 0.0))

    def curves(self, phases: Phases, t: Array, with_deaths: bool) -> Curves:
        return (one_run if self.size == 1 else several_runs)(phases, t, with_deaths)

    def position(
        self, stages: np.ndarray, times: np.ndarray, hazards: np.ndarray, setting: Setting
    ) -> Float[np.ndarray, "point parameter"]:
        """The coordinates of stacked cascades, drawn in a little from any bound."""
        fewest = setting.fewest[:, None]
        length = 2 * np.log(stages / fewest) / np.log(MOST_STAGES / fewest) - 1
        sines = np.concatenate([length, np.log(times) / _TIME_REACH], axis=-1)
        hazards = np.where(setting.places_deaths[:, None], hazards, hazards.sum(-1, keepdims=True))
        roots = np.sqrt(np.maximum(hazards, setting.floor[:, None] / 4))
        return np.concatenate([np.arcsin(np.clip(sines, -0.99, 0.99)), roots], axis=-1)

    def rough_errors(self, setting: Setting) -> Float[np.ndarray, "point parameter"]:
        """A guess at each coordinate's standard error; 0 for one that has no effect."""
        unit = np.sqrt(setting.floor * self.size)[:, None]
        is_fitted = setting.pinned == 0
        is_free = is_fitted & ((setting.total == 0) | (is_fitted.sum(-1) > 1))[:, None]
        has_hazard = setting.places_deaths[:, None] | (np.arange(self.size) == 0)
        errors = (
            0.35 * is_free,
            np.full(is_free.shape, 0.025 * self.size),
            0.5 * (has_hazard & setting.is_mortal[:, None]),
        )
        return unit * np.concatenate(errors, axis=-1)


@dataclass(frozen=True)
class Free(Family):
    """Every stage with its own rate and mortality, whose logs drift as a random walk.

    The coordinates are the log of the mean time, the root of the hazard, and a standard normal for
    each of the walks' steps. A step is the sinh of that, so that a rare jump, as to one slow stage,
    is affordable. `setting.total` is E; the remaining phases are absent.

    Attributes:
        terms: Ticks of uniformization.
        smoothing: Over the whole cascade the log of the pace drifts by about 2/√smoothing.
    """

    terms: int
    smoothing: float

    def phases(self, position: Array, setting: Setting) -> Phases:
        return self.drifting(jnp.exp(position[0]), position[1] ** 2, position[2:], setting)

    def drifting(self, time: Array, hazard: Array, steps: Array, setting: Setting) -> Phases:
        """The cascade that shares out this mean time and hazard as the walks' steps say."""
        present = jnp.arange(self.size) < setting.total
        steps = jnp.sinh(steps.reshape(2, -1)) / jnp.sqrt(self.smoothing * setting.total)
        pace, risk = jnp.cumsum(steps, axis=-1)
        risk = pace + jnp.where(setting.places_deaths, _HAZARD_WANDER * risk, 0.0)
        shares = jax.nn.softmax(jnp.stack([pace, risk]), where=present)
        hazard = jnp.where(setting.is_mortal, hazard, 0.0)
        return phases_from(present.astype(float), time * shares[0], hazard * shares[1])

    def curves(self, phases: Phases, t: Array, with_deaths: bool) -> Curves:
        return single_stages(phases, t, self.terms)

    def penalty(self, position: Array | np.ndarray) -> Array | np.ndarray:
        return (position[..., 2:] ** 2).sum(axis=-1) / 2

    def rough_errors(self, setting: Setting) -> Float[np.ndarray, "point parameter"]:
        """A guess at each coordinate's standard error; 0 for one that has no effect."""
        unit, order = np.sqrt(setting.floor)[:, None], np.arange(self.size)
        steps = 0.7 * ((order > 0) & (order < setting.total[:, None]))
        errors = (0.3 * unit, 0.5 * unit * setting.is_mortal[:, None], steps)
        return np.concatenate([*errors, steps * setting.places_deaths[:, None]], axis=-1)


def summaries(phases: Phases) -> Float[Array, "row 6"]:
    """`QUANTITIES` for the whole cascade and then for each phase, with the hazard for survival.

    The whole cascade's rate and mortality are those of the uniform cascade that has its E, mean
    time and survival. An absent phase gets the values of a single stage.
    """
    is_present = phases.stages > 0
    padded = phases._replace(stages=jnp.where(is_present, phases.stages, 1.0))
    parts = jnp.stack(
        [padded.stages, padded.times, padded.hazards, padded.times**2 / padded.stages]
    )
    whole = jnp.sum(parts, axis=-1, where=is_present, keepdims=True)
    stages, time, hazard, variance = jnp.concatenate([whole, parts], axis=-1)
    _, rate, mortality = phases_from(stages, time, hazard)
    return jnp.stack([stages, rate, mortality, time, jnp.sqrt(variance), hazard], axis=-1)


def log_offsets(floor: Float[np.ndarray, "..."]) -> Float[np.ndarray, "... 6"]:
    """What is added to `summaries` before taking logs, since mortality and hazard may be 0."""
    return floor * np.array([0.0, 0, 1, 0, 0, 1])


def natural(
    summary: Float[np.ndarray, "... 6"], time_scale: np.ndarray | float
) -> Float[np.ndarray, "... 6"]:
    """`summaries` as `QUANTITIES` in the file's unit of time."""
    values = summary * time_scale ** np.array([0.0, -1, -1, 1, 1, 0])
    values[..., -1] = np.exp(-values[..., -1])
    return values
