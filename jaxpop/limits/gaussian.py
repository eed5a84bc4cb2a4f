"""Gaussian fluctuations about a path: their moments and their sample paths."""

import warnings
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpop.numerics.batched import for_each_result
from jaxpop.numerics.powers import safe_root
from jaxpop.process.arguments import is_concrete
from jaxpop.support.errors import InputError, JaxpopWarning

if TYPE_CHECKING:
    import xarray

NEAR_ZERO_DEVIATIONS = 3
_NEAR_ZERO_MARGIN = 1e-3  # individuals; it spares a species that is absent but for rounding


class LinearNoise(eqx.Module):
    """A Gaussian approximation to a process, in numbers of individuals.

    Attributes:
        species: Names along the species axes.
        times: The times of the first axis.
        mean: The deterministic path.
        covariance: Covariance of the populations about it (NΣ).
        monodromy: Derivative of the path with respect to its start (M).
        ok: False where the solver failed or a rate was unusable; outside jit a warning says so.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    mean: Float[Array, "time species"]
    covariance: Float[Array, "time species species"]
    monodromy: Float[Array, "time species species"]
    ok: Bool[Array, ""]
    _transitions: Float[Array, "time species species"]
    _innovations: Float[Array, "time species species"]

    @property
    def sd(self) -> Float[Array, "time species"]:
        """Standard deviation of each population."""
        return safe_root(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def near_zero(self) -> Bool[Array, "time species"]:
        """Where zero lies within three standard deviations, so that the approximation fails."""
        return reaches_zero(self.mean, self.sd)

    @for_each_result
    def sample(
        self, key: PRNGKeyArray, replicates: int = 1
    ) -> Float[Array, "replicate time species"]:
        """Gaussian paths with the right correlations through time; they are not rounded."""
        if not isinstance(replicates, int | np.integer) or replicates < 1:
            raise InputError(f"replicates must be a whole number of 1 or more, not {replicates}.")
        return _sample(self, key, int(replicates))

    def to_xarray(self) -> "xarray.Dataset":
        """The moments with named axes; the second species axis is called `other`."""
        import xarray

        vector, matrix = ("time", "species"), ("time", "species", "other")
        axes = {"mean": vector, "sd": vector, "near_zero": vector, "ok": ()}
        axes |= {"covariance": matrix, "monodromy": matrix}
        names = list(self.species)
        return xarray.Dataset(
            {name: (dims, np.asarray(getattr(self, name))) for name, dims in axes.items()},
            coords={"time": np.asarray(self.times), "species": names, "other": names},
        )


def chain_intervals(
    species: tuple[str, ...],
    times: Float[Array, " time"],
    mean: Float[Array, "time species"],
    transitions: Float[Array, "time species species"],
    innovations: Float[Array, "time species species"],
    ok: Bool[Array, ""],
) -> LinearNoise:
    """Join the monodromy and covariance that each interval would have, starting afresh."""

    def join(so_far: tuple[Array, Array], interval: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (monodromy, covariance), (transition, innovation) = so_far, interval
        joined = transition @ monodromy, transition @ covariance @ transition.T + innovation
        return joined, joined

    identity = jnp.eye(len(species), dtype=mean.dtype)
    _, (monodromy, covariance) = jax.lax.scan(
        join, (identity, 0 * identity), (transitions, innovations)
    )
    ok = ok & jnp.isfinite(mean).all() & jnp.isfinite(covariance).all()
    return LinearNoise(species, times, mean, covariance, monodromy, ok, transitions, innovations)


def reaches_zero(mean: Array, sd: Array) -> Array:
    """Whether a Gaussian population has a spread that reaches below zero."""
    return mean - NEAR_ZERO_DEVIATIONS * sd < -_NEAR_ZERO_MARGIN


def warn_near_zero(noise: LinearNoise) -> None:
    """Name the first species and time at which the spread reaches zero population."""
    if not is_concrete(noise) or not noise.near_zero.any():
        return
    row, column = np.argwhere(noise.near_zero)[0]
    warnings.warn(
        f"The spread of {noise.species[column]!r} reaches zero at t = {noise.times[row]:g} (mean "
        f"{noise.mean[row, column]:.3g}, sd {noise.sd[row, column]:.3g}), so a Gaussian is a poor "
        "shape for its counts. The mean and sd are still exact if every rate is linear; otherwise "
        "check them with master_equation or simulate. See near_zero.",
        JaxpopWarning,
        stacklevel=3,
    )


@eqx.filter_jit
def _sample(noise: LinearNoise, key: PRNGKeyArray, replicates: int) -> Array:
    roots = jax.vmap(_semidefinite_root)(noise._innovations)

    def step(deviation: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, root, shock = interval
        deviation = transition @ deviation + root @ shock
        return deviation, deviation

    def path(replicate: Array) -> Array:
        shocks = jax.random.normal(
            jax.random.fold_in(key, replicate), noise.mean.shape, roots.dtype
        )
        start = jnp.zeros_like(noise.mean[0])
        return noise.mean + jax.lax.scan(step, start, (noise._transitions, roots, shocks))[1]

    return jax.vmap(path)(jnp.arange(replicates))


def _semidefinite_root(covariance: Float[Array, "species species"]) -> Array:
    """A Cholesky factor that allows for conserved totals, which leave no variance in a pivot."""
    rounding = 100 * jnp.finfo(covariance.dtype).eps * jnp.diagonal(covariance)

    def take_column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        spent = pivot <= jnp.abs(rounding[index])
        column = jnp.where(spent, 0, rest[index] / jnp.sqrt(jnp.where(spent, 1, pivot)))
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(take_column, covariance, jnp.arange(len(covariance)))[1].T
