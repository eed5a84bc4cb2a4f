"""Whole lives drawn from fitted phases, for the checks and for what repeated counts share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.cascade.phases import Phases


class Drawn(NamedTuple):
    """The age at which each insect ended each phase, and at which it died; inf for never."""

    milestones: Float[np.ndarray, "insect phase"]
    death: Float[np.ndarray, " insect"]

    def stages_at(self, ages: Float[np.ndarray, " age"]) -> np.ndarray:
        """[insect, age]: the phases finished by then, or one more than there are for the dead."""
        passed = sum(column[:, None] <= ages for column in self.milestones.T)
        return np.where(self.death[:, None] <= ages, self.milestones.shape[1] + 1, passed)

    def counts_at(self, ages: Float[np.ndarray, " age"]) -> np.ndarray:
        """[age, stage]: how many are alive in each phase, and how many have finished them all."""
        left = np.column_stack([np.minimum(self.milestones, self.death[:, None]), self.death])
        # Those gone from a phase, by death or promotion, include all those gone from the next.
        gone = np.array([np.sort(column).searchsorted(ages, "right") for column in left.T]).T
        return -np.diff(gone, prepend=len(self.death), axis=1)


def draw_lives(rng: np.random.Generator, phases: Phases, size: int) -> Drawn:
    """In each phase, promotion through E stages at rate r races death at rate q."""
    shape = (size, len(phases.stages))
    durations = rng.gamma(phases.stages, 1 / np.maximum(phases.rates, 1e-100), shape)
    with np.errstate(divide="ignore"):
        waits = rng.standard_exponential(shape) / phases.mortality
    milestones = np.where(waits < durations, np.inf, durations).cumsum(axis=1)
    entered = np.pad(milestones[:, :-1], ((0, 0), (1, 0)))
    return Drawn(milestones, np.where(waits < durations, entered + waits, np.inf).min(axis=1))
