"""Events whose rate is in proportion to the number of ways to pick their reactants."""

from collections.abc import Mapping
from math import factorial, prod
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import Event, Params
from jaxpop.process.monomials import Factor, Monomial
from jaxpop.support.errors import InputError


class _MassAction(eqx.Module):
    """The constant is the parameter so named, or else a leaf, which may be traced."""

    reactants: tuple[tuple[str, int], ...] = eqx.field(static=True)
    parameter: str | None = eqx.field(static=True)
    constant: Float[ArrayLike, ""] | None

    def __call__(self, x: Mapping[str, Array], p: Params, t: Array) -> ArrayLike:
        rate: Any = self.constant if self.parameter is None else p[self.parameter]
        if (orderings := prod(factorial(number) for _, number in self.reactants)) > 1:
            rate = rate / float(orderings)
        for species, number in self.reactants:
            rate = rate * x[species]
            for taken in range(1, number):
                # The floor matters only between whole numbers, as in the deterministic limit.
                rate = rate * jnp.maximum(x[species] - taken, 0)
        return rate

    def monomial(self) -> Monomial:
        orderings = prod(factorial(number) for _, number in self.reactants)
        constant = (self.constant if self.parameter is None else self.parameter), 1
        factors = [
            Factor(species, taken, 0) if taken else Factor(species)
            for species, number in self.reactants
            for taken in range(number)
        ]
        return Monomial((constant, (float(orderings), -1)), tuple(factors))


def mass_action(
    name: str,
    reactants: Mapping[str, int],
    products: Mapping[str, int],
    constant: str | Float[ArrayLike, ""],
) -> Event:
    """An event that turns reactants into products, at `constant` for each set of reactants.

    So A + B has rate c·A·B, and 2A has rate c·A(A - 1)/2: Gillespie's convention.

    Args:
        name: What results and messages call the event.
        reactants: How many of each species it takes; `{}` for arrivals.
        products: How many of each it gives; `{}` for losses.
        constant: The name of a parameter, or a number (c).
    """
    taken, given = _side(name, "reactants", reactants), _side(name, "products", products)
    change = {species: given.get(species, 0) - taken.get(species, 0) for species in taken | given}
    if isinstance(constant, str):
        return Event(name, change, _MassAction(tuple(taken.items()), constant, None))
    if is_concrete(constant):
        value = np.asarray(constant)
        if value.shape or value.dtype.kind not in "iuf" or not 0 <= value < np.inf:
            raise InputError(
                f"Event {name!r}: the constant is {constant!r}; give a parameter's name, or one "
                "finite number of 0 or more."
            )
        constant = np.float64(value)  # an array would be tied to one precision; see tables.py
    return Event(name, change, _MassAction(tuple(taken.items()), None, constant))


def _side(name: str, side: str, numbers: Mapping[str, int]) -> dict[str, int]:
    if not isinstance(numbers, Mapping) or not all(
        isinstance(number, Real) and float(number).is_integer() and not number < 0
        for number in numbers.values()
    ):
        raise InputError(
            f"Event {name!r}: give its {side} as a dict of whole numbers, such as {{'A': 2}}, "
            f"not {numbers!r}."
        )
    return {species: int(number) for species, number in numbers.items() if number}
