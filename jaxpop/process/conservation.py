"""Totals that no event or intervention changes, and the species that they leave free."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np
from jaxtyping import Float, Int

from jaxpop.process.agenda import changed_places
from jaxpop.process.definition import Process
from jaxpop.support.errors import InputError


@dataclass(frozen=True)
class Reduction:
    """Every change of the populations is `link` times the change of the `free` species."""

    free: tuple[int, ...]
    _numerators: tuple[tuple[int, ...], ...]
    denominator: int

    @property
    def numerators(self) -> Int[np.ndarray, "species free"]:
        """`link` times `denominator`, for exact work with counts."""
        return np.array(self._numerators, dtype=int)

    @property
    def link(self) -> Float[np.ndarray, "species free"]:
        """How much each species moves when a free one gains an individual."""
        return self.numerators / self.denominator


def removals(process: Process) -> Int[np.ndarray, "move species"]:
    """The loss of one from each species that an intervention changes, and so no total holds."""
    places = np.array(changed_places(process, process.interventions), int)
    return -(places[:, None] == np.arange(len(process.species))).astype(int)


def reduce_species(process: Process, preference: Iterable[int] | None = None) -> Reduction:
    """Choose free species, taking each in order of `preference` unless earlier ones fix it."""
    incidence = np.vstack([process.incidence, removals(process)])
    free: list[int] = []
    for species in range(len(process.species)) if preference is None else preference:
        if np.linalg.matrix_rank(incidence[:, [*free, species]]) > len(free):
            free.append(int(species))
    if not free:
        raise InputError("No event changes any population. Give at least one event a change.")
    link = np.linalg.lstsq(incidence[:, free], incidence)[0].T
    denominator = lcm(*(Fraction(share).limit_denominator().denominator for share in link.flat))
    numerators = np.rint(link * denominator).astype(int).tolist()
    return Reduction(tuple(free), tuple(map(tuple, numerators)), denominator)
