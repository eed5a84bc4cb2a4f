"""What a way of observing is: one unit's records, their likelihood, and replicates of them.

Every likelihood is a sum of counts times the logs of chances, some of them conditional on others.
Classes, vial effects, the sandwich and leave-one-out scores are all built on that form alone.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.inference.model.clocks import ChangingLife
from jaxpop.inference.model.course import Life
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.model.totals import Histories
from jaxpop.inference.results.shared import Label
from jaxpop.numerics.integers import rounded_up

if TYPE_CHECKING:
    from jaxpop.inference.schemes.end_points import EndPoints

FEWEST_REPLICATES = 20
MOST_SIMULATED = 5_000_000  # insects drawn one by one, over all the replicates of a unit
_NEVER = -1e300  # stands for the log of 0 where classes are summed, whose slope would be NaN


@dataclass(frozen=True)
class Outline:
    """What one unit's data can tell, and first guesses at its life stages.

    Attributes:
        counts: As `GroupFit.counts`; emergence is finishing the last life stage.
        finished: How many are known to have finished each life stage.
        is_fitted: Those whose parameters the likelihood depends on.
        is_seen: Those whose start and end were both seen, if only in different insects.
        is_mortal: Whether the data tell of mortality.
        places_deaths: Whether they tell when in a life stage its deaths fell.
        lost: How many entered the first life stage that nobody finished, if all died; else 0.
        last_age: The greatest age at which anything was recorded.
        times: A guess at each life stage's mean time.
        stages: At its E.
        hazards: At minus the log of its survival.
    """

    counts: dict[str, int]
    finished: Int[np.ndarray, " life_stage"]
    is_fitted: Bool[np.ndarray, " life_stage"]
    is_seen: Bool[np.ndarray, " life_stage"]
    is_mortal: bool
    places_deaths: bool
    lost: int
    last_age: float
    times: Float[np.ndarray, " life_stage"]
    stages: Float[np.ndarray, " life_stage"]
    hazards: Float[np.ndarray, " life_stage"]

    @property
    def size(self) -> int:
        """The number of insects."""
        return sum(self.counts.values())


class Terms(NamedTuple):
    """The terms of a likelihood.

    Attributes:
        counts: How many insects each stands for.
        given: The term on which it is conditional, or -1.
        known_class: The class of its insects, or -1 where they may be of any.
    """

    counts: Float[np.ndarray, " term"]
    given: Int[np.ndarray, " term"]
    known_class: Int[np.ndarray, " term"]

    def log_terms(
        self, by_class: Float[Array, "class term"], shares: Float[Array, " class"]
    ) -> Float[Array, " term"]:
        """Each term's log-chance, from that within each class."""
        logs = by_class[0]
        if len(shares) > 1:
            is_possible = (self.known_class < 0) | (
                self.known_class == np.arange(len(shares))[:, None]
            )
            joint = jnp.where(is_possible, by_class + jnp.log(shares)[:, None], _NEVER)
            logs = logsumexp(jnp.maximum(joint, _NEVER), axis=0)
        return logs - jnp.where(self.given < 0, 0.0, jnp.maximum(logs[self.given], _NEVER))

    def total(self, log_terms: Float[Array, "... term"]) -> Float[Array, "..."]:
        """The log-likelihood."""
        return jnp.sum(self.counts * jnp.where(self.counts > 0, log_terms, 0.0), axis=-1)


class Tabulated(Protocol):
    """One unit's records as a tree of arrays, padded to the shape of the others'."""

    @property
    def terms(self) -> Terms:
        """Its terms."""

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """Each term's log-chance for one class, and a bound on the error of each."""


class TabulatedChanging(Protocol):
    """The same under a changing temperature."""

    @property
    def terms(self) -> Terms:
        """Its terms."""

    def log_chances(self, life: ChangingLife) -> tuple[Array, Array]:
        """As in `Tabulated`."""


class ChangingTables(NamedTuple):
    """Some units' `TabulatedChanging`, stacked, and what they need of the clocks.

    Attributes:
        ages: Those at which each table reads them.
        needs_survey: Whether it also reads them at even ages.
        needs_emergence: Whether it needs `ChangingLife.emerging`.
    """

    tables: TabulatedChanging
    ages: Float[np.ndarray, "unit age"]
    needs_survey: bool = False
    needs_emergence: bool = False


@dataclass(frozen=True)
class Source:
    """A fit, as replicates of a unit are drawn from it.

    Attributes:
        cohorts: `SteadyCohorts` or `ExposedCohorts`: the estimate, then the `nudged`, then a pool
            of those that a replicate may be, if there is more than the estimate.
        nudged: How many are the estimate moved by `nudge` of a standard error, each in a direction.
        slopes: The change of each term's log-chance with one standard error in those directions.
        own_say: 1 where the parameters were fitted to this unit alone; less if it shares them.
        has_vials: Whether each vial draws its own member of the pool.
        simulate: Draws whole cohorts event by event, where that was asked for.
    """

    rng: np.random.Generator
    cohorts: Any
    nudged: int
    nudge: float
    slopes: Float[np.ndarray, "term column"]
    own_say: float
    has_vials: bool
    has_own_deaths: bool
    simulate: Callable[..., np.ndarray] | None

    @property
    def pool(self) -> np.ndarray:
        """The rows of `cohorts` that a replicate may be."""
        rest = np.arange(1 + self.nudged, len(self.cohorts.survival()))
        return rest if rest.size else np.zeros(1, int)

    def histories(self, pool: np.ndarray, sizes: np.ndarray) -> Histories:
        """The insects of one replicate, vial after vial."""
        sizes = sizes if self.has_vials else sizes.sum(keepdims=True)
        rows = pool[self.rng.integers(len(pool), size=len(sizes))]
        vials = [
            self.cohorts.histories(self.rng, row, size)
            for row, size in zip(rows, sizes, strict=True)
        ]
        return Histories._make(map(np.concatenate, zip(*vials, strict=True)))


class Replicates(NamedTuple):
    """The experiment, in row 0, and then replicates of it.

    Attributes:
        counts: What is compared.
        deciding: The statistics that decide the fit, whose part refitting would remove.
        curves: What is drawn: a series for each life stage or milestone, then any for the dead.
        whole: What a curve would reach if it held the whole cohort.
        fitted: The curves that the fit expects, where they are known exactly.
    """

    times: Float[np.ndarray, " time"]
    counts: Float[np.ndarray, "1+replicate bin"]
    deciding: Float[np.ndarray, "1+replicate statistic"]
    curves: Float[np.ndarray, "1+replicate time series"]
    has_deaths: bool
    whole: float
    fitted: Float[np.ndarray, "time series"] | None = None


@dataclass(frozen=True, eq=False)
class Scheme(abc.ABC):
    """The records of one unit: insects that share every rate, such as a group or a vial."""

    label: dict[str, Label]

    # Whether its terms count the same insects more than once.
    is_composite: ClassVar[bool] = False
    # Whether the likelihood needs a life stage's runs to share one mortality.
    needs_even_mortality: ClassVar[bool] = False
    # Whether, under a changing temperature, a steady cohort at the mean rates stands for it.
    takes_mean_rates: ClassVar[bool] = False
    # The precisions that `tabulate` offers, the cheapest first.
    orders: ClassVar[tuple[int, ...]] = (0,)

    @property
    @abc.abstractmethod
    def outline(self) -> Outline:
        """What the records can tell."""

    @classmethod
    @abc.abstractmethod
    def tabulate(cls, units: Sequence[Self], reached: Sequence[int], order: int) -> Tabulated:
        """The units' tables, stacked. Only the first `reached` life stages of each are fitted."""

    @classmethod
    def tabulate_changing(
        cls, units: Sequence[Self], order: int, has_own_deaths: bool
    ) -> ChangingTables:
        """The same under a changing temperature, unless it `takes_mean_rates`."""
        raise NotImplementedError

    def under_record(self, horizon: float, has_own_deaths: bool) -> Self:
        """The records as they are fitted under temperatures that are known up to some age."""
        return self

    @property
    @abc.abstractmethod
    def vial_numbers(self) -> Int[np.ndarray, " vial"]:
        """Those of its cohorts in the sheet, ascending."""

    @abc.abstractmethod
    def of_vials(self, numbers: Sequence[int]) -> Self:
        """The records of some of them."""

    def by_vial(self) -> dict[int, Self]:
        """The records of each cohort, by its number in the sheet."""
        return {number: self.of_vials([number]) for number in self.vial_numbers.tolist()}

    def plain(self, life_stage: int | None = None) -> tuple[float, float, float]:
        """The mean time, its SD and survival as the records show them; NaN where they do not."""
        end_points = self.end_points(life_stage)
        if end_points is None or not end_points.schedule.plain.is_finished:
            return np.nan, np.nan, np.nan
        return end_points.schedule.plain[:3]

    @abc.abstractmethod
    def vial_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A term, a cohort, and how many of that cohort the term stands for; an array of each."""

    @abc.abstractmethod
    def end_points(self, life_stage: int | None = None) -> "EndPoints | None":
        """The times to finish, or to die in, one life stage or the whole life, if they show."""

    @abc.abstractmethod
    def replicates(self, source: Source, count: int) -> Replicates | None:
        """The experiment beside up to `count` replicates; None if they would cost too much."""

    def unpadded(self, table: Any) -> np.ndarray | slice:
        """Where the terms of `vial_counts` lie among those of the unit's padded table."""
        return slice(None)

    def described_terms(self) -> list[tuple[int, float, float]]:
        """Each term's outcome, lo and hi, if it has them, by which two fits can be paired."""
        return []

    def resolution(self, order: int) -> tuple[float, float]:
        """The least mean time, and the least SD, of a life stage that the table resolves."""
        return 0.0, 0.0

    def score_variances(self, cohorts: Any, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a composite likelihood, its score's variance in row 0, and that of a true one."""
        raise NotImplementedError


def padded_ages(ages: Sequence[np.ndarray], step: int = 8) -> Float[np.ndarray, "unit age"]:
    """Ascending ages, each padded with its last."""
    return np.maximum.accumulate(padded(ages, 0.0, step), axis=-1)


def padded(arrays: Sequence[np.ndarray], fill: Any = 0, step: int = 1) -> np.ndarray:
    """Arrays of differing lengths, stacked. A `step` lets similar files share a compilation."""
    width = rounded_up(max(map(len, arrays)), step)
    stacked = np.full((len(arrays), width, *arrays[0].shape[1:]), fill, arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked
