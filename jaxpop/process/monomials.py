"""The form in which a rate of mass action describes itself, by its method `monomial`."""

from typing import Any, NamedTuple

import numpy as np


class Factor(NamedTuple):
    """max(X - less, least), where X is a population."""

    species: str
    less: float = 0
    least: float = -np.inf


class Monomial(NamedTuple):
    """A constant times some factors.

    Attributes:
        constant: Numbers and names of parameters, each with its power.
        factors: Repeated for a power.
    """

    constant: tuple[tuple[Any, int], ...] = ()
    factors: tuple[Factor, ...] = ()

    def times(self, other: "Monomial") -> "Monomial":
        """The product."""
        return Monomial(self.constant + other.constant, self.factors + other.factors)

    def to_the(self, power: int) -> "Monomial | None":
        """A whole power, unless that would divide by a population."""
        if power < 0 and self.factors:
            return None
        return Monomial(tuple((x, n * power) for x, n in self.constant), self.factors * power)
