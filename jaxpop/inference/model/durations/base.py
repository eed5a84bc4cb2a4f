"""What a duration law is: how it shares a life stage out between classes and runs of stages.

A law knows nothing of how long the life stage lasts or of how many survive it. Those come from the
links, so any law goes with any link.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.cascade.runs import Curves, GammaTail, Runs, one_run
from jaxpop.inference.engine.parameters import Parameter
from jaxpop.numerics.gamma import gamma_tail

Blocks = dict[str, list[Parameter]]
Values = Mapping[str, Any]

# A start on a bound would stay there, since a bound is a stationary point.
FEWEST_AT_START = 1.3


class LawOptions(NamedTuple):
    """What some laws need to know of the fit."""

    has_own_deaths: bool = False
    smoothing: float = 1.0
    knows_classes: bool = False


class Room(NamedTuple):
    """What the data and the options allow one life stage, in each problem.

    Attributes:
        fewest: The least E of a run.
        most: The greatest.
        guess: A first guess at E.
        total: The E that was asked for, or 0 where it is fitted.
        places_deaths: Whether deaths are dated and follow the cascade, so that they tell in which
            run they fell.
        unit: One over the root of the number that finished, the scale of standard errors.
    """

    fewest: float
    most: Float[np.ndarray, " problem"]
    guess: Float[np.ndarray, " problem"]
    total: float
    places_deaths: Bool[np.ndarray, " problem"]
    unit: Float[np.ndarray, " problem"]

    def stages(self, name: str = "stages", parts: int = 1) -> Parameter:
        """The length E of one of so many runs or classes, fitted as a logarithm."""
        start = np.clip(self.guess, FEWEST_AT_START, self.most / FEWEST_AT_START)
        error = 2 * np.sqrt(parts) * self.unit
        bounds = np.log(self.fewest), np.log(self.most)
        return Parameter(name, *bounds, np.log(start), error, is_log=True, prior=(3.0, 2.0))

    def share(self, name: str, least: float, error: float) -> Parameter:
        """A share, with a flat prior."""
        return Parameter(name, least, 1 - least, 0.5, error * self.unit)


class Shape(NamedTuple):
    """One life stage, [class, run]. Times and hazards are relative to those of the whole."""

    stages: Float[Array, "class run"]
    times: Float[Array, "class run"]
    hazards: Float[Array, "class run"]


class Parent(NamedTuple):
    """The fit of a simpler law, from which starts are made: [problem, life stage, class, run].

    Attributes:
        shares: Of the classes, [problem, class].
        lives: The greatest age seen, in mean times of each life stage, [problem, life stage].
    """

    stages: np.ndarray
    times: np.ndarray
    hazards: np.ndarray
    shares: np.ndarray
    lives: np.ndarray


class Start(NamedTuple):
    """Values of a law's blocks, [problem, life stage, entry], and which of them are to be held."""

    values: dict[str, np.ndarray]
    held: Mapping[str, Any] = {}


@dataclass(frozen=True)
class DurationLaw(abc.ABC):
    """`classes` classes of insects, each passing through `runs` runs of equal stages.

    Every law has a block `stages`, of the logarithms of its fitted lengths.
    """

    name: str
    classes: int = 1
    runs: int = 1

    part: ClassVar[str] = "phase"  # what a run is called in a result
    has_real_stages: ClassVar[bool] = True  # else E is searched for among the starts

    @abc.abstractmethod
    def parameters(self, room: Room) -> Blocks:
        """Those of one life stage."""

    @abc.abstractmethod
    def shape(self, values: Values, shares: Float[Array, " class"]) -> Shape:
        """One life stage at its blocks' values, given the shares of the classes."""

    def curves(
        self, runs: Runs, t: Array, with_deaths: bool, tail: GammaTail = gamma_tail
    ) -> Curves:
        """One class's passage through one life stage."""
        return one_run(runs, t, with_deaths, tail)

    def parents(self) -> tuple["DurationLaw", ...]:
        """The simpler laws whose fits give this one its starts."""
        return ()

    def sized_for(self, parent: Parent, totals: np.ndarray) -> "DurationLaw":
        """The law with arrays large enough for fits near its first parent's."""
        return self

    def starts(self, parent: Parent, totals: np.ndarray) -> list[Start]:
        """Where to search from. `totals` has each life stage's fixed E, or 0."""
        return []

    def second_starts(self, parent: Parent, best: Parent) -> list[Start]:
        """Where to search from again, given the best that `starts` led to."""
        return []

    def penalty(self, values: Values) -> Any:
        """What is taken off the log-likelihood, for all life stages."""
        return 0.0

    def whole_choices(self, values: Values) -> list[dict[str, np.ndarray]]:
        """The blocks to hold for each set of whole lengths around one life stage's real ones."""
        return [{"stages": np.log(each)} for each in whole_neighbours(np.exp(values["stages"]))]

    def order(self, runs: Runs, places_deaths: Any) -> Any:
        """The runs in the order in which they are reported, in NumPy or in JAX."""
        return np.arange(self.runs)

    def class_order(self, times: Any) -> Any:
        """The same for the classes, given their mean times."""
        return np.arange(self.classes)


def whole_neighbours(lengths: Float[np.ndarray, " run"]) -> Float[np.ndarray, "choice run"]:
    """Every way of rounding some lengths up or down, the nearest first."""
    exact = np.maximum(lengths.round(9), 1.0)
    sides = [sorted({np.floor(x), np.ceil(x)}, key=lambda whole: abs(whole - x)) for x in exact]
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, len(sides))


def broken_stick(breaks: Float[Array, " part-1"]) -> Float[Array, " part"]:
    """Shares that sum to 1, each break being a share of what the earlier ones left."""
    shares = []
    left: Array | float = 1.0
    for each in breaks:
        shares.append(left * each)
        left = left * (1 - each)
    return jnp.stack([*shares, jnp.asarray(left)])


def breaks_of(weights: Float[np.ndarray, "... part"]) -> Float[np.ndarray, "... part-1"]:
    """The breaks that give shares in proportion to some weights."""
    left = np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]
    return (weights / left)[..., :-1]
