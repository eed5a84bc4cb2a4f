"""Named phases, each with its own E, r and q, as a map from the optimiser's coordinates.

As for the other cascades, a bound lies where the map turns back, so that an estimate on it (one
stage, or no mortality) is an ordinary smooth maximum.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.cascade.phases import Phases, phases_from
from jaxpop.inference.families import summaries
from jaxpop.inference.options import MOST_STAGES
from jaxpop.inference.results import QUANTITIES

TIME_RANGE = 1e8
_ALWAYS_RESOLVED = 4.0  # stages that a phase may have, however brief it is


class Likelihood(Protocol):
    """One group's data, as a tree of arrays."""

    def evaluate(self, phases: Phases) -> tuple[Float[Array, ""], Float[Array, " detail"]]:
        """The log-likelihood, and whatever else its kind of data needs to know at the peak."""


class Setting(NamedTuple):
    """What is fixed in one group's fit.

    Attributes:
        pinned: Each phase's E, or 0 where it is fitted.
        is_mortal: Where mortality is fitted; elsewhere it is 0.
        unit: A first guess at each phase's mean time.
        floor: One insect's share of the group; the resolution of hazards near 0.
        sharpest: The least standard deviation of a phase that the likelihood resolves.
        shortest: The least mean time of each phase; the greatest is `TIME_RANGE` times that.
    """

    pinned: Float[np.ndarray, " phase"]
    is_mortal: Bool[np.ndarray, " phase"]
    unit: Float[np.ndarray, " phase"]
    floor: Float[np.ndarray, ""]
    sharpest: Float[np.ndarray, ""]
    shortest: Float[np.ndarray, " phase"]

    def most_stages(self, times: Any) -> Any:
        """The largest E of phases with these mean times."""
        spread = self.sharpest[..., None] ** 2
        return 1 / (1 / MOST_STAGES + spread / (_ALWAYS_RESOLVED * spread + times**2))


class Flattening(NamedTuple):
    """How a likelihood that counts evidence twice is flattened about its peak.

    Along each line from the peak the fall is scaled by the ratio of the two curvatures (Chandler
    and Bate's vertical adjustment). Equal curvatures leave the likelihood as it is.
    """

    peak: Float[np.ndarray, " parameter"]
    height: Float[np.ndarray, ""]
    naive: Float[np.ndarray, "parameter parameter"]
    honest: Float[np.ndarray, "parameter parameter"]

    @classmethod
    def none(cls, size: int) -> "Flattening":
        """For a true likelihood of `size` parameters."""
        return cls(np.zeros(size), np.zeros(()), *np.zeros((2, size, size)))

    def __call__(self, height: Array, position: Array) -> Array:
        offset = folded(position) - self.peak
        naive, honest = (offset @ matrix @ offset + 1e-14 for matrix in (self.naive, self.honest))
        return self.height + (height - self.height) * (honest / naive)


class Problem(NamedTuple):
    """All that differs between groups."""

    likelihood: Likelihood
    setting: Setting
    flattening: Flattening


class Evaluated(NamedTuple):
    """The parts of the model's quantities; each may have leading axes."""

    logs: Float[np.ndarray, "... row 6"]
    phases: Phases
    log_likelihood: Float[np.ndarray, "..."]
    details: Float[np.ndarray, "... detail"]


@dataclass(frozen=True)
class NamedPhases:
    """The `Model` of `size` phases. Its coordinates are their lengths, times and hazards."""

    size: int

    def evaluate(self, position: Array, problem: Problem) -> tuple[Array, Array]:
        """The log-likelihood, flattened if need be, and an `Evaluated` as one vector."""
        setting = problem.setting
        length, time, hazard = position.reshape(3, self.size)
        times = TIME_RANGE ** (jnp.sin(time) ** 2) * setting.shortest
        stages = setting.most_stages(times) ** (jnp.sin(length) ** 2)
        stages = jnp.where(setting.pinned > 0, setting.pinned, stages)
        phases = phases_from(stages, times, jnp.where(setting.is_mortal, hazard**2, 0.0))
        height, details = problem.likelihood.evaluate(phases)
        logs = jnp.log(summaries(phases) + log_offsets(setting))
        quantities = jnp.concatenate([logs.ravel(), *phases, height[None], details])
        return problem.flattening(height, position), quantities

    def split(self, quantities: np.ndarray) -> Evaluated:
        """Undo the joining of the quantities, along the last axis."""
        cuts = np.cumsum([(self.size + 1) * len(QUANTITIES), 3 * self.size, 1])
        logs, phases, height, details = np.split(quantities, cuts, axis=-1)
        logs = logs.reshape(*logs.shape[:-1], -1, len(QUANTITIES))
        return Evaluated(logs, Phases._make(np.split(phases, 3, -1)), height[..., 0], details)


def log_offsets(setting: Setting) -> Float[np.ndarray, "row 6"]:
    """What is added to `summaries` before taking logs, since mortality and hazard may be 0."""
    size = setting.unit.size
    times = np.vstack([np.ones(size), np.eye(size)]) @ setting.unit
    is_mortality, is_hazard = (np.array(QUANTITIES) == name for name in ("mortality", "survival"))
    return setting.floor * (is_mortality / times[:, None] + is_hazard)


def coordinates(setting: Setting, stages: Any, times: Any, hazards: Any, margin: float) -> Any:
    """The position of some phases, kept a `margin` inside the bounds; in NumPy or in JAX."""
    xp = times.__array_namespace__()
    shares = [
        xp.log(stages) / xp.log(setting.most_stages(times)),
        xp.log(times / setting.shortest) / np.log(TIME_RANGE),
    ]
    angles = xp.asin(xp.sqrt(xp.clip(xp.concat(shares), margin, 1 - margin)))
    return xp.concat([angles, xp.sqrt(hazards + margin * setting.floor)])


def folded(position: Any) -> Any:
    """The equivalent coordinates on the near side of every bound, in NumPy or in JAX."""
    size = 2 * position.size // 3
    angles = (position[:size] + np.pi / 2) % np.pi - np.pi / 2
    return abs(position.__array_namespace__().concat([angles, position[size:]]))
