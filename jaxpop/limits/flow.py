"""The drift, its Jacobian and the local covariance of a process (Pollett's F, B and G)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.numerics.powers import with_safe_powers
from jaxpop.process.definition import Params, Process

_LARGEST_FUSED = 12  # rows or columns of a matrix that `product` counts as small


def limit_rates(
    process: Process, populations: Float[Array, " species"], params: Params, t: ArrayLike = 0.0
) -> Float[Array, " event"]:
    """The rates at real populations, which a solver may have taken to 0 or just beyond."""
    return with_safe_powers(lambda: process.rates(populations, params, t), jnp.any(populations < 0))


def drift(
    process: Process, populations: Float[Array, " species"], params: Params, t: ArrayLike = 0.0
) -> Float[Array, " species"]:
    """F: the mean rate of change of the populations."""
    return limit_rates(process, populations, params, t) @ _changes(process)


def linearise(
    process: Process, populations: Float[Array, " species"], params: Params, t: ArrayLike = 0.0
) -> tuple[
    Float[Array, " species"], Float[Array, "species species"], Float[Array, "species species"]
]:
    """F, B = ∇F and G = Σ δδᵀW at one state."""

    def twice(state: Array) -> tuple[Array, Array]:
        rates = limit_rates(process, state, params, t)
        return rates, rates

    slopes, rates = jax.jacfwd(twice, has_aux=True)(populations)
    changes = _changes(process)
    # A rate such as x(x - 1) is negative between whole numbers, which must not take variance away.
    noise = jnp.where(rates < 0, 0, rates)
    return (
        product(changes.T, rates[:, None])[:, 0],
        product(changes.T, slopes),
        product(changes.T * noise, changes),
    )


def product(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """A matrix product that XLA fuses with its neighbours when the matrices are small."""
    if max(*left.shape, *right.shape) > _LARGEST_FUSED:
        return jnp.matmul(left, right, precision="highest")
    return (left[:, :, None] * right).sum(axis=1)


def _changes(process: Process) -> Float[Array, "event species"]:
    return jnp.asarray(process.incidence, dtype=float)
