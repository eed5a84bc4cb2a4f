"""A chain of stages, each left by death or by promotion, as a general process."""

from collections.abc import Mapping
from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.process.definition import Event, Params, Process
from jaxpop.process.monomials import Factor, Monomial
from jaxpop.support.errors import InputError


class _PerCapita(eqx.Module):
    """A rate in proportion to one population; its coefficient is a leaf, so it may be traced."""

    coefficient: Float[Array, ""]
    species: str = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array], p: Params, t: Array) -> Array:
        return self.coefficient * x[self.species]

    def monomial(self) -> Monomial:
        return Monomial(((self.coefficient, 1),), (Factor(self.species),))


def stage_names(stages: int) -> list[str]:
    """The species of a cascade: each stage, then those that emerged."""
    return [*(f"stage_{index}" for index in range(stages)), "emerged"]


def stage_rates(
    rates: ArrayLike, mortality: ArrayLike
) -> tuple[Float[Array, " stage"], Float[Array, " stage"]]:
    """One promotion rate (r) and one death rate (q) for each stage."""
    promotion, death = jnp.asarray(rates, dtype=float), jnp.asarray(mortality, dtype=float)
    if promotion.ndim != 1 or promotion.size == 0 or death.shape not in ((), promotion.shape):
        raise InputError(
            f"The rates have shape {promotion.shape} and the mortality {death.shape}. Give one "
            "rate for each stage, and one mortality for all or for each."
        )
    return promotion, jnp.broadcast_to(death, promotion.shape)


def cascade_process(rates: ArrayLike, mortality: ArrayLike) -> Process:
    """The cascade, with events in the paper's order: death_0, promotion_0, death_1, ..."""
    promotion, death = stage_rates(rates, mortality)
    species = stage_names(len(promotion))
    events = []
    for index, ((here, onward), r, q) in enumerate(
        zip(pairwise(species), promotion, death, strict=True)
    ):
        events.append(Event(f"death_{index}", {here: -1}, _PerCapita(q, here)))
        events.append(Event(f"promotion_{index}", {here: -1, onward: +1}, _PerCapita(r, here)))
    return Process(species, events)
