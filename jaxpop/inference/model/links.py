"""Links: from parameters and a cohort's conditions to each life stage's mean time and survival."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpop.inference.engine.parameters import Parameter
from jaxpop.inference.model.curves import Curve, Span
from jaxpop.inference.model.durations.base import Blocks, Values
from jaxpop.inference.model.landmarks import DEGREES
from jaxpop.inference.results.shared import TARGETS, Effect
from jaxpop.numerics.internals import quick_jit

Temperatures = Float[Array | np.ndarray, " point"]

_TIME_REACH = 9.0  # a mean time stays within exp(±9) of its first guess
_LEAST_SURVIVAL = 1e-12
_SLOWEST = 1e-9  # of the typical speed: stands for none, and keeps every logarithm finite
_DEADLIEST = 1e4  # deaths in a typical development time; keeps the parabola from overflowing
_PADDING = Parameter("", 0.0, 0.0, 0.0, 0.0)


class Conditions(NamedTuple):
    """What some cohorts were reared under.

    Attributes:
        designs: For each of `TARGETS`, the columns of its formula.
        curve: Which of the link's curves is meant.
        reference: The temperature about which the curves are written.
        time_scale: A typical time to emergence.
        is_mortal: 1, or 0 where the data say nothing of mortality.
    """

    temperatures: Float[np.ndarray, " condition"]
    designs: tuple[Float[np.ndarray, "condition effect"], ...]
    curve: Int[np.ndarray, ""]
    reference: Float[np.ndarray, ""]
    time_scale: Float[np.ndarray, ""]
    is_mortal: Float[np.ndarray, ""]


class Treated(NamedTuple):
    """What the formulas multiply each of `TARGETS` by."""

    speed: Float[Array, "condition life_stage"]
    mortality: Float[Array, "condition life_stage"]
    stages: Float[Array, "condition life_stage"]


@dataclass(frozen=True)
class Constant:
    """A group on its own. Data tell its mean time and survival apart far better than r and q."""

    @staticmethod
    def parameters(
        time: np.ndarray,
        briefest: float,
        hazard: np.ndarray,
        is_mortal: Bool[np.ndarray, " problem"],
        unit: np.ndarray,
        entering_unit: np.ndarray,
    ) -> Blocks:
        """Those of one life stage, from guesses at them.

        The units are one over the root of the numbers that finished it, and that entered it.
        """
        usual = np.log(time)
        least = np.log(np.maximum(briefest, time * math.exp(-_TIME_REACH)))
        mean_time = Parameter(
            "mean_time", least, usual + _TIME_REACH, usual, 0.25 * unit, True, (usual, 1.5)
        )
        start = np.minimum(np.exp(-hazard), 1 - unit**2 / 4)  # off the bound by a quarter insect
        survival = Parameter("survival", _LEAST_SURVIVAL, 1.0, start, 0.5 * entering_unit)
        return {"mean_time": [mean_time], "survival": [survival.held(1.0, ~is_mortal)]}

    @staticmethod
    def times_and_hazards(values: Values) -> tuple[Array, Array]:
        """[1, life stage] each."""
        return jnp.exp(values["mean_time"].T), -jnp.log(values["survival"].T)


@dataclass(frozen=True)
class Shared:
    """Speed follows a thermal curve and mortality a parabola, each times its formula's effects.

    All the candidate `curves` are in one program, so that ranking them costs one compilation.

    Attributes:
        width: The most parameters of any curve that the fit has tried.
    """

    curves: tuple[Curve, ...]
    width: int

    @property
    def is_thermal(self) -> bool:
        """Whether speed depends on temperature."""
        return self.curves[0].name != "none"

    def curve_parameters(self, curve: int, span: Span, unit: float) -> list[Parameter]:
        """Those of one life stage, padded to the `width`."""
        own = [replace(x, error=x.error * unit) for x in self.curves[curve].parameters(span)]  # type: ignore[operator]
        return own + [_PADDING] * (self.width - len(own))

    @staticmethod
    def mortality_parameters(
        time_scale: float, hazard: float, insects: int, shape: str, unit: float
    ) -> Blocks:
        """Those of one life stage. `shape` is `none`, `constant` or `u-shaped`."""
        per_life = -math.log(time_scale)
        least = per_life + math.log(1e-3 / insects)  # too little to kill any of them
        start = per_life + math.log(min(hazard, 1.0))
        level = Parameter(
            "mortality", least, per_life + 5, start, 2 * unit, True, (per_life - 1, 2)
        )
        slope = Parameter("mortality_slope", -12, 12, 0.0, 3 * unit, prior=(0, 2))
        bend = Parameter("mortality_curvature", 0, 20, 0.3, 5 * unit, prior=(0, 3))
        is_level = shape != "u-shaped"
        return {
            "mortality": [level.held(0.0, shape == "none")],
            "mortality_slope": [slope.held(0.0, is_level)],
            "mortality_curvature": [bend.held(0.0, is_level)],
        }

    @staticmethod
    def effect_parameters(target: str, effects: Sequence[Effect], unit: float) -> list[Parameter]:
        """The logarithms of one life stage's contrasts."""
        error, spread = (0.6, 1.0) if target == "speed" else (4.0, 2.0)
        return [
            Parameter(f"{target}: {effect.name}", -9, 9, 0.0, error * unit, True, (0, spread))
            for effect in effects
        ]

    def speeds(
        self, values: Values, conditions: Conditions, temperatures: Temperatures
    ) -> Float[Array, "life_stage point"]:
        """The curves, before any treatment."""

        def one(own: Array) -> Array:
            branches = [curve.speed for curve in self.curves]
            return lax.switch(conditions.curve, branches, own, conditions.reference, temperatures)

        return jnp.maximum(jax.vmap(one)(values["curve"]), _SLOWEST / conditions.time_scale)

    @staticmethod
    def mortality(
        values: Values, conditions: Conditions, temperatures: Temperatures
    ) -> Float[Array, "life_stage point"]:
        """Mortality before any treatment: its logarithm is a parabola in temperature."""
        warmth = (temperatures - conditions.reference) / DEGREES
        change = warmth * (values["mortality_slope"] + warmth * values["mortality_curvature"])
        log = jnp.minimum(values["mortality"] + change, jnp.log(_DEADLIEST / conditions.time_scale))
        return jnp.exp(log) * conditions.is_mortal

    def rates(
        self, values: Values, conditions: Conditions, temperatures: Temperatures
    ) -> Float[Array, "2 life_stage point"]:
        """Speed and mortality, before any treatment."""
        at = values, conditions, temperatures
        return jnp.stack([self.speeds(*at), self.mortality(*at)])

    @staticmethod
    def treated(values: Values, conditions: Conditions) -> Treated:
        """The effects of the formulas."""
        pairs = zip(TARGETS, conditions.designs, strict=True)
        return Treated(**{name: jnp.exp(x @ values[f"{name}_effect"].T) for name, x in pairs})


@quick_jit
def rates_under(
    link: Shared, values: Values, conditions: Conditions
) -> Float[Array, "3 draw condition life_stage"]:
    """Speed, mortality and E under each of some stacked draws, as if there were one run."""

    def one(own: Values) -> Array:
        treated, met = link.treated(own, conditions), conditions.temperatures
        speed, mortality = link.speeds(own, conditions, met), link.mortality(own, conditions, met)
        stages = jnp.exp(own["stages"]).sum(axis=-1)
        return jnp.stack([speed.T, mortality.T, stages + 0 * speed.T]) * jnp.stack(treated)

    return jax.vmap(one, out_axes=1)(values)
