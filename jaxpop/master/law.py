"""Probabilities over the states of a lattice, and what is read from them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.numerics.batched import for_each_result
from jaxpop.numerics.powers import safe_root
from jaxpop.process.lattice import Lattice
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray


class AbstractLaw(eqx.Module):
    """A law of the populations, or one for each time.

    Attributes:
        species: Names along the species axis.
        states: The populations in each state. A row of -1 is padding, with probability 0.
        probabilities: Probability of each state, which is the last axis.
        ok: False where the result cannot be trusted; outside jit a warning says why.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    _lattice: Lattice = eqx.field(static=True)
    states: Int[Array, "state species"]
    probabilities: Float[Array, "*time state"]
    ok: Bool[Array, ""]

    @property
    @for_each_result
    def mean(self) -> Float[Array, "*time species"]:
        """Mean populations, among the paths that stayed within the limits."""
        return self._shares @ self.states

    @property
    @for_each_result
    def covariance(self) -> Float[Array, "*time species species"]:
        """Covariance of the populations, among the paths that stayed within the limits."""
        centred = self.states - self.mean[..., None, :]
        return jnp.einsum("...k,...ki,...kj->...ij", self._shares, centred, centred)

    @property
    def sd(self) -> Float[Array, "*time species"]:
        """Standard deviation of each population."""
        return safe_root(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @for_each_result
    def marginal(self, *species: str) -> Float[Array, "..."]:
        """The law of one species, or the joint law of several, with an axis of counts for each.

        An axis runs from the species's lower limit, 0 unless set, to its upper limit.
        """
        if not species or not set(species) <= set(self.species):
            raise InputError(f"Name one or more of the species: {', '.join(self.species)}.")
        columns = [self.species.index(name) for name in species]
        lows, highs = self._lattice.lows, self._lattice.highs
        places = [jnp.maximum(self.states[:, column] - lows[column], 0) for column in columns]
        shape = [highs[column] - lows[column] + 1 for column in columns]
        table = jnp.zeros((*self.probabilities.shape[:-1], *shape), self.probabilities.dtype)
        return table.at[(..., *places)].add(self.probabilities)

    @property
    def _shares(self) -> Float[Array, "*time state"]:
        return self.probabilities / self.probabilities.sum(axis=-1, keepdims=True)

    def _dataset(self, axes: tuple[str, ...], **extra: tuple) -> "xarray.Dataset":
        import xarray

        exists = np.asarray(self.states[:, 0] >= 0)
        variables: dict[Hashable, Any] = {
            "probability": ((*axes, "state"), np.asarray(self.probabilities)[..., exists]),
            "population": (("state", "species"), np.asarray(self.states)[exists]),
            "mean": ((*axes, "species"), np.asarray(self.mean)),
            "sd": ((*axes, "species"), np.asarray(self.sd)),
            "ok": bool(self.ok),
        }
        variables.update({name: (dims, np.asarray(data)) for name, (dims, data) in extra.items()})
        return xarray.Dataset(variables, coords={"species": list(self.species)})


class MasterSolution(AbstractLaw):
    """The result of `master_equation`.

    Attributes:
        times: The times of the first axis.
        lost: Probability of having crossed the limits by each time. It bounds the error of every
            probability, each of which is too low if anything.
    """

    times: Float[Array, " time"]
    lost: Float[Array, " time"]

    def to_xarray(self) -> "xarray.Dataset":
        """The probabilities, moments and lost probability, with named axes."""
        return self._dataset(("time",), time=("time", self.times), lost=("time", self.lost))


class SettledLaw(AbstractLaw):
    """A stationary or quasi-stationary law.

    Attributes:
        blocked: The share of events that were suppressed at the limits or would overdraw.
        extinction_rate: Rate of dying out from a quasi-stationary law; 0 for a stationary one.
    """

    blocked: Float[Array, ""]
    extinction_rate: Float[Array, ""]

    def to_xarray(self) -> "xarray.Dataset":
        """The probabilities and moments, with named axes."""
        return self._dataset(
            (), blocked=((), self.blocked), extinction_rate=((), self.extinction_rate)
        )
