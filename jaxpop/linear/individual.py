"""The algebra of one individual's generating function w (Solari & Natiello 2014, eq. 43).

Every quantity near 1 is held as its departure from 1. A population of a million raises w to that
power, and would otherwise lose six digits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxpop.process.branching import Branching, padded

Multiply = Callable[[Array, Array], Array]

# A w under `_SMALL` is raised by squaring. So few bits of the power serve, as 0.5 ** 2047 is 0.
_SMALL, _POWER_BITS = 0.5, 11


def slopes(
    branching: Branching,
    rates: Float[Array, "source slot *power"],
    z_less_one: Inexact[Array, " event *power"],
    state: Inexact[Array, " source *power"],
    multiply: Multiply = jnp.multiply,
) -> Inexact[Array, " source *power"]:
    """Eq. 43 in elapsed time, multiplied out so that nothing is divided by w.

    Args:
        branching: The process.
        rates: The rate of each slot.
        z_less_one: Each event's argument, less 1.
        state: w - 1 for each species, then the logarithm of the arrivals' generating function.
        multiply: The product of two values, which may be power series.
    """

    def times(a: Array, b: Array) -> Array:
        """(1 + a)(1 + b) - 1."""
        return a + b + multiply(a, b)

    # The outside counts as w = 1, which also pads the lists of offspring.
    departures = jnp.concatenate([state[:-1], jnp.zeros_like(state[-1:])])
    after, powers, left = z_less_one[branching.events], departures, branching.offspring
    # z times each w to its number of offspring, by squaring: a turn for each bit of those numbers.
    while left.any():
        rows = [np.flatnonzero(odd) for odd in (left % 2).reshape(-1, left.shape[-1])]
        for factor in padded(rows, len(state) - 1).T:
            after = times(after, powers[factor.reshape(branching.slots.shape)])
        powers, left = times(powers, powers), left // 2
    return (rates * (after - departures[:, None])).sum(axis=1)


def power(w_less_one: Inexact[Array, "..."], count: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """w to a whole power, accurate near w = 1 and with every derivative right at w = 0."""
    is_small = jnp.abs(1 + w_less_one) < _SMALL
    # A negative real w has no real logarithm, so its sign is taken out.
    is_negative = False if jnp.iscomplexobj(w_less_one) else w_less_one <= -1 - _SMALL
    size_less_one = jnp.where(is_negative, -2 - w_less_one, w_less_one)
    sign = jnp.where(is_negative & (count % 2 == 1), -1, 1)
    by_logarithm = sign * jnp.exp(count * jnp.log1p(jnp.where(is_small, 0, size_less_one)))

    def square(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        product, base, left = carry
        return (jnp.where(left % 2 == 1, product * base, product), base * base, left // 2), None

    base = jnp.where(is_small, 1 + w_less_one, 0)
    start = jnp.ones_like(by_logarithm), base, jnp.minimum(count, 2**_POWER_BITS - 1)
    (product, _, _), _ = jax.lax.scan(square, start, length=_POWER_BITS)
    return by_logarithm * jnp.where(is_small, product, 1)


def whole_population(
    state: Inexact[Array, "... source"], counts: Float[Array, " species"]
) -> Inexact[Array, "..."]:
    """Ψ: the product of each w to the power of its starting number, and the arrivals' factor."""
    return power(state[..., :-1], counts).prod(axis=-1) * jnp.exp(state[..., -1])
