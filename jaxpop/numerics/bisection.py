"""Bisection with a fixed number of halvings, for many brackets at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Points = Float[Array, "*shape"]


def bisect(
    is_past: Callable[[Points], Bool[Array, "*shape"]], low: Points, high: Points, halvings: int
) -> tuple[Points, Points]:
    """Narrow the bracket about the point where `is_past` turns true."""

    def halve(_: Array, bracket: tuple[Points, Points]) -> tuple[Points, Points]:
        low, high = bracket
        middle = (low + high) / 2
        has_passed = is_past(middle)
        return jnp.where(has_passed, low, middle), jnp.where(has_passed, middle, high)

    return lax.fori_loop(0, halvings, halve, (low, high))
