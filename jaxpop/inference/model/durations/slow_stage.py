"""One stage at a pace of its own, beside a run of equal ones. It gives times a long late tail."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop.cascade.runs import Curves, GammaTail, Runs, several_runs
from jaxpop.inference.engine.parameters import Parameter
from jaxpop.inference.model.durations.base import (
    FEWEST_AT_START,
    Blocks,
    DurationLaw,
    LawOptions,
    Parent,
    Room,
    Shape,
    Start,
    Values,
)
from jaxpop.inference.model.durations.uniform import Uniform
from jaxpop.numerics.gamma import gamma_tail
from jaxpop.numerics.logspace import Tail, log_add, log_subtract

# Starts: the single stage's mean time over the parent's SD, and its share of the hazard.
CARVINGS = ((0.2, 0.5), (0.6, 0.1), (0.9, 0.8), (1.4, 0.3))
_MOST_AT_START = 3000.0
# In a small cohort the likelihood is highest where the first insect seen is the first possible. So
# the log of the whole variance over that of the equal stages is penalised as a normal of this SD.
_ONSET_SHARPNESS = 1.4


@dataclass(frozen=True)
class SlowStage(DurationLaw):
    """The single stage has its own mortality too, and comes first or last."""

    name: str = "slow-stage"
    runs: int = 2

    def parameters(self, room: Room) -> Blocks:
        return {
            "stages": [_other_stages(room)],
            "time_share": [room.share("slow stage: time", 1e-5, 0.3)],
            "risk_share": [room.share("slow stage: risk", 0.0, 2.0).held(0.5, ~room.places_deaths)],
            "is_last": [Parameter("slow stage: is last", 0.0, 1.0 * room.places_deaths, 0.0, 0.0)],
        }

    def shape(self, values: Values, shares: Array) -> Shape:
        stages = jnp.append(1.0, jnp.exp(values["stages"]))
        times, risks = (jnp.append(values[x], 1 - values[x]) for x in ("time_share", "risk_share"))
        parts = jnp.stack([stages, times, times * risks / (times @ risks)])[:, None]
        return Shape(*jnp.where(values["is_last"] > 0, parts[..., ::-1], parts))

    def curves(self, runs: Runs, t: Array, with_deaths: bool, tail: Any = None) -> Curves:
        return several_runs(runs, t, with_deaths)

    def parents(self) -> tuple[DurationLaw, ...]:
        return (Uniform(),)

    def starts(self, parent: Parent, totals: np.ndarray) -> list[Start]:
        starts = []
        for scale, hazard in CARVINGS:
            time, others = carved(parent.stages[..., 0, :], scale)
            odds = hazard / (1 - hazard) * (1 - time) / time
            values = {"stages": np.log(others), "time_share": time, "risk_share": odds / (1 + odds)}
            for is_last in (0.0, 1.0):
                starts.append(Start(values | {"is_last": 0 * time + is_last}, {"is_last": True}))
        return starts


@dataclass(frozen=True)
class SlowTail(DurationLaw):
    """The same where nobody dies in the cascade, so that only the times matter.

    The single stage is then held to be the slower, which leaves a closed form of two gamma tails.
    With rates λ for it and r for the E others, and the slow stage put last, the chance of being in
    it at t is exp(-λt) · (r / (r - λ))^E · P(E, (r - λ)t).
    """

    name: str = "slow-stage"
    runs: int = 2

    def parameters(self, room: Room) -> Blocks:
        # At 0 the two rates are equal and the closed form is 0/0.
        excess = room.share("slow stage: excess time", 1e-3, 0.3)
        return {"stages": [_other_stages(room)], "excess": [excess]}

    def shape(self, values: Values, shares: Array) -> Shape:
        stages = jnp.append(1.0, jnp.exp(values["stages"]))
        others = stages[1] / stages.sum() * (1 - values["excess"])
        times = jnp.append(1 - others, others)[None]
        return Shape(stages[None], times, times)

    def curves(
        self, runs: Runs, t: Array, with_deaths: bool, tail: GammaTail = gamma_tail
    ) -> Curves:
        (slow, rate), stages = runs.rates, runs.stages[1]
        tails = gamma_tail(stages, jnp.stack([rate, rate - slow])[:, None], t)
        others = tails.at(0)
        gain = -stages * jnp.log1p(-slow / rate) - slow * jnp.where(jnp.isinf(t), 0.0, t)
        inside = jnp.where(jnp.isinf(t), -jnp.inf, gain + tails.at(1).before())
        after, before = log_add(others.after(), inside), log_subtract(others.before(), inside)
        is_upper = after < before
        emerged = Tail(jnp.where(is_upper, after, before), is_upper)
        return Curves(emerged, after, inside + jnp.log(slow), jnp.full_like(t, -jnp.inf))

    def penalty(self, values: Values) -> Any:
        xp = values["stages"].__array_namespace__()
        stages = xp.exp(values["stages"])
        others = stages / (stages + 1) * (1 - values["excess"])
        sharpness = xp.log1p(stages * (1 / others - 1) ** 2) / _ONSET_SHARPNESS
        return (sharpness**2).sum(axis=(-2, -1)) / 2

    def parents(self) -> tuple[DurationLaw, ...]:
        return (Uniform(),)

    def starts(self, parent: Parent, totals: np.ndarray) -> list[Start]:
        time, others = carved(parent.stages[..., 0, :], 0.75)
        return [Start({"stages": np.log(others), "excess": time})]


def carved(stages: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """A single stage's share of the time of a run, and the E that leaves the run's spread."""
    spread = np.minimum(1 / np.sqrt(stages), 0.6)
    variance_left = max(1 - scale**2, 0.15) * spread**2
    others = (1 - scale * spread) ** 2 / variance_left
    return scale * spread, np.clip(others, FEWEST_AT_START, _MOST_AT_START)


def _other_stages(room: Room) -> Parameter:
    stages = room.stages(parts=2)
    return stages.held(np.log(room.total - 1)) if room.total else stages


def build(count: int, options: LawOptions) -> DurationLaw:
    """`slow-stage`."""
    return SlowTail() if options.has_own_deaths else SlowStage()
