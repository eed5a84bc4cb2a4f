"""Quicker forms, for inner loops on the CPU, of two things that rates often do with t.

XLA calls the C library for each sine, and `jnp.interp` bisects for each knot. Either costs more
than the rest of a simulated event.
"""

from collections.abc import Callable
from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpop.numerics.fusion import IN_BOUNDS, apart
from jaxpop.numerics.quantiles import polynomial
from jaxpop.numerics.refusals import is_concrete

# π/2 in parts of 33 bits, whose products with a whole number up to 2²⁰ are exact (Cody and Waite).
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
LARGEST_ANGLE = 1e6
_SINE_TERMS = [(-1) ** n / factorial(2 * n + 1) for n in range(11)]  # to 1e-18 at π/2


def quick_wave(name: str, angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`sin` or `cos` in float64, to a few units in the last place, for angles up to a million."""
    # cos(x) is sin(x + π/2), and each half turn changes the sign.
    shift = 1.0 if name == "cos" else 0.0
    half_turns = jnp.floor(angle * (1 / np.pi) + (shift + 1) / 2)
    rest = angle
    for part in _QUARTER_TURN:
        rest = rest - (2 * half_turns - shift) * part
    value = jnp.clip(rest * polynomial(_SINE_TERMS, rest * rest), -1, 1)
    return jnp.where(half_turns / 2 == jnp.floor(half_turns / 2), value, -value)


def quick_line(
    interpolate: Callable[[Array], Array],
    knots: Float[Array, " knot"],
    heights: Float[Array, " knot"],
) -> Callable[[Array], Array]:
    """The same as `interpolate`, a `jnp.interp` through these points, from a table of segments.

    Where the knots are about evenly spaced, a segment is found by division.
    """
    count, span = np.size(knots), knots[-1] - knots[0]
    even = knots[0] + span * np.linspace(0, 1, count)
    is_even = (abs(knots - even) < span / (4 * count)).all()
    knots = jnp.asarray(knots, float)
    # A point beyond each end gives the segments there, which are flat unless extrapolated.
    reach = 1 + jnp.abs(knots).max()
    points = jnp.concatenate([knots[:1] - reach, knots, knots[-1:] + reach])
    values = jnp.hstack([interpolate(points[0]), heights, interpolate(points[-1])])
    # Each segment is measured from a knot, so that it is accurate there.
    near, far = np.r_[1, 1 : count + 1], np.r_[0, 2 : count + 2]
    columns = points[near], points[far] - points[near], values[near], values[far] - values[near]
    segments = jnp.stack(columns, axis=1)

    def divide(x: Array) -> Array:
        place = (x - knots[0]) * ((count - 1) / span)
        nearest = jnp.where(place > 0, jnp.minimum(place + 0.5, count - 1), 0).astype(np.int32)
        return nearest + (knots.at[nearest].get(**IN_BOUNDS) <= x)

    def search(x: Array) -> Array:
        return jnp.searchsorted(knots, x, side="right").astype(np.int32)

    def line(x: Array) -> Array:
        if is_concrete(is_even):
            index = apart(divide if is_even else search, x)
        else:
            index = lax.cond(is_even, divide, search, x)
        rows = apart(lambda: segments.at[index].get(**IN_BOUNDS))
        return apart(_along, rows, x)

    return line


def _along(segments: Float[Array, "*shape 4"], x: Float[Array, "*shape"]) -> Array:
    knot, width, value, rise = (segments[..., column] for column in range(4))
    return value + (x - knot) / width * rise
