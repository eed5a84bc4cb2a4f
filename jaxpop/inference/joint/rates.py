"""From the vector of fitted numbers to stages, speed and mortality under given conditions."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.inference.options import MOST_STAGES

# The vector holds these, then the curve's slots, then the effects on each of `TARGETS`.
MORTALITY, SLOPE, CURVATURE, STAGES, SPEED_SD, MORTALITY_SD, CURVE = range(7)
DEGREES = 10.0  # temperatures are counted in tens where they need to be of order one

_DEADLIEST = 1e4  # deaths in a typical development time; keeps the parabola from overflowing

Designs = Sequence[Float[np.ndarray, "row effect"]]


class Scales(NamedTuple):
    """The reference temperature, a typical time, and 1, or 0 where mortality is unknown."""

    reference: float
    time_scale: float
    is_mortal: float


class Treated(NamedTuple):
    """Each row's stages, and what its treatments multiply speed and mortality by."""

    stages: Float[Array, " row"]
    speed: Float[Array, " row"]
    mortality: Float[Array, " row"]


def curve_values(values: Float[Array, " slot"], designs: Designs) -> Float[Array, " own"]:
    """The curve's part of the vector."""
    return values[CURVE : len(values) - sum(design.shape[-1] for design in designs)]


def treated(values: Float[Array, " slot"], designs: Designs) -> Treated:
    """The effects of the formulas."""
    logs, end = [], len(values)
    for design in reversed(designs):
        logs.append(design @ values[end - design.shape[-1] : end])
        end -= design.shape[-1]
    stages = jnp.exp(values[STAGES] + logs[0])
    stages = jnp.where(stages > 1.001 * MOST_STAGES, 1.001 * MOST_STAGES, stages)
    return Treated(stages, jnp.exp(logs[2]), jnp.exp(logs[1]))


def base_mortality(values: Array, scales: Scales, temperature: Array) -> Float[Array, "..."]:
    """Mortality before treatments and vials: its logarithm is a parabola in temperature."""
    warmth = (temperature - scales.reference) / DEGREES
    log = values[MORTALITY] + warmth * (values[SLOPE] + warmth * values[CURVATURE])
    return scales.is_mortal * jnp.exp(jnp.minimum(log, jnp.log(_DEADLIEST / scales.time_scale)))
