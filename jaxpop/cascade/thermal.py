"""Speed of development against temperature in °C, in the forms that the literature uses.

A speed is the share of development done in a unit of time, so a cascade of E stages has the rate
r = E · speed. Each curve is 0 beyond its limits, with finite gradients there.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

__all__ = ["briere", "lactin", "linear", "logan", "sharpe_schoolfield"]

Real = Float[ArrayLike, "..."]
Speed = Float[Array, "..."]

_BOLTZMANN = 8.617333262e-5  # eV per kelvin
_KELVIN = 273.15


def linear(temperature: Real, t_min: Real, degree_days: Real) -> Speed:
    """(T - t_min) / degree_days above the threshold."""
    return jnp.maximum(jnp.subtract(temperature, t_min), 0.0) / degree_days


def briere(temperature: Real, a: Real, t_min: Real, t_max: Real) -> Speed:
    """Brière's first curve, a · T · (T - t_min) · √(t_max - T), within its limits and over 0 °C."""
    t = jnp.asarray(temperature)
    outside = (t <= t_min) | (t <= 0) | (t >= t_max)
    return jnp.where(outside, 0.0, a * t * (t - t_min) * jnp.sqrt(jnp.where(outside, 1, t_max - t)))


def logan(temperature: Real, psi: Real, rho: Real, t_max: Real, delta: Real) -> Speed:
    """Logan's curve 6, ψ · [exp(ρT) - exp(ρ · t_max - (t_max - T) / Δ)], below t_max."""
    t = jnp.minimum(temperature, t_max)
    return jnp.maximum(-jnp.exp(rho * t) * jnp.expm1((t - t_max) * (1 / delta - rho)) * psi, 0.0)


def lactin(temperature: Real, rho: Real, t_lethal: Real, delta: Real, offset: Real) -> Speed:
    """Lactin's second curve: Logan's with ψ = 1, plus an `offset` λ below 0, where positive."""
    return jnp.maximum(logan(temperature, 1.0, rho, t_lethal, delta) + offset, 0.0)


def sharpe_schoolfield(
    temperature: Real,
    speed_25: Real,
    activation: Real,
    t_high: Real,
    energy_high: Real,
    t_low: Real | None = None,
    energy_low: Real = 0.0,
) -> Speed:
    """Sharpe and DeMichele's enzyme model in Schoolfield's form, with energies in eV.

    Args:
        temperature: In °C.
        speed_25: The speed at 25 °C, were no enzyme inactive.
        activation: The activation energy.
        t_high: Where heat has made half the enzyme inactive.
        energy_high: How sharply it does so; positive.
        t_low: Where cold has made half the enzyme inactive; None leaves that term out.
        energy_low: How sharply it does so; positive.
    """
    kelvin = jnp.asarray(temperature) + _KELVIN

    def warmth(since: Real) -> Array:
        return (1 / jnp.add(since, _KELVIN) - 1 / kelvin) / _BOLTZMANN

    inactive = energy_high * warmth(t_high)
    if t_low is not None:
        inactive = jnp.logaddexp(inactive, -warmth(t_low) * energy_low)
    exponent = activation * warmth(25.0) - jnp.logaddexp(0.0, inactive)
    return kelvin * speed_25 / (25 + _KELVIN) * jnp.exp(exponent)
