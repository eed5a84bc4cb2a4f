"""Exact equilibrium laws of Pollett's (1990) searching parasites, and their limits."""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxpop.support.errors import InputError


def parasite_law(totals: int | Sequence[int], thetas: ArrayLike) -> Float[Array, "*active"]:
    """Equilibrium probability of each number of active parasites, one axis per species.

    One species gives eq. 2.2. Two give the reversible law, which holds where a parasite is
    disturbed as readily by the other species as by its own.

    Args:
        totals: Number of parasites of each species (N).
        thetas: Rate of becoming active over half the rate at which a given pair meets (θ = 1/bT).
    """
    sizes, ratios = _checked(totals, thetas)
    active = jnp.ix_(*(jnp.arange(size + 1.0) for size in sizes))
    together = sum(active[1:], active[0])
    log_weight = -gammaln(jnp.maximum(together, 1))
    for count, size, ratio in zip(active, sizes, ratios, strict=True):
        log_weight += count * jnp.log(ratio) - gammaln(count + 1) - gammaln(size - count + 1)
    return _normalised(jnp.where(together > 0, log_weight, -jnp.inf))


def parasite_limit(
    total: int, theta: ArrayLike, kind: Literal["normal", "bessel", "poisson"]
) -> Float[Array, " active"]:
    """A large-N limit of the one-species `parasite_law`, normalised over the same counts.

    Args:
        total: Number of parasites (N).
        theta: As in `parasite_law` (θ).
        kind: `normal` for fixed θ, with mean √(Nθ) and variance √(Nθ)/2. `bessel` for fixed Nθ,
            where meetings are frequent. `poisson` for fixed N²/θ, where they are rare; that is
            the mean number of passive parasites.
    """
    if np.ndim(total):
        raise InputError("The limits are for one species; give one total and one theta.")
    (size,), (ratio,) = _checked(total, theta)
    active = jnp.arange(size + 1.0)
    if kind == "normal":
        mean = jnp.sqrt(size * ratio)
        return _normalised(-((active - mean) ** 2) / mean)
    if kind == "bessel":
        log_weight = active * jnp.log(size * ratio) - gammaln(active + 1)
        log_weight -= gammaln(jnp.maximum(active, 1))
        return _normalised(jnp.where(active > 0, log_weight, -jnp.inf))
    if kind == "poisson":
        passive = size - active
        return _normalised(passive * (2 * np.log(size) - jnp.log(ratio)) - gammaln(passive + 1))
    raise InputError(f"Unknown limit {kind!r}; use 'normal', 'bessel' or 'poisson'.")


def _normalised(log_weight: Array) -> Array:
    return jax.nn.softmax(log_weight, axis=None)


def _checked(totals: int | Sequence[int], thetas: ArrayLike) -> tuple[list[int], Array]:
    sizes = np.atleast_1d(totals)
    ratios = jnp.atleast_1d(jnp.asarray(thetas, dtype=float))
    if sizes.ndim != 1 or sizes.shape != ratios.shape:
        raise InputError("Give one total and one theta for each species.")
    if not np.all((sizes >= 1) & (sizes % 1 == 0)):
        raise InputError(f"The totals are {totals}; each must be a whole number of 1 or more.")
    if not isinstance(ratios, jax.core.Tracer) and not np.all(np.isfinite(ratios) & (ratios > 0)):
        raise InputError(f"theta is {thetas}; it must be positive and finite.")
    return sizes.astype(int).tolist(), ratios
