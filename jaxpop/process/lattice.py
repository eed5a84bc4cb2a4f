"""A box of whole-number states, with conserved totals taken out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.numerics.powers import with_safe_powers
from jaxpop.process.agenda import timed_interventions
from jaxpop.process.conservation import Reduction, reduce_species, removals
from jaxpop.process.definition import (
    Params,
    Process,
    require_process,
    require_species,
    state_vector,
)
from jaxpop.process.interventions import read_setting
from jaxpop.support.errors import InputError

Limits = Mapping[str, int | tuple[int, int]]

_LINPROG_ERROR = 1e-6  # lest a whole optimum be found just below itself, and rounded down


@dataclass(frozen=True)
class Lattice:
    """The states of the free species within their limits, flattened with the longest axis first.

    The other species follow from a reference state, which fixes the conserved totals and may be
    traced. Points of the box where they would be fractional or beyond their limits are gaps.
    """

    lows: tuple[int, ...]
    highs: tuple[int, ...]
    reduction: Reduction

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of counts of each free species."""
        return tuple(self.highs[index] - self.lows[index] + 1 for index in self.reduction.free)

    @property
    def size(self) -> int:
        """Number of points in the box."""
        return math.prod(self.shape)

    def offsets(self, changes: Int[ArrayLike, "*batch species"]) -> Int[ArrayLike, "*batch"]:
        """How far along the flattened box each change of the populations moves."""
        strides = np.zeros(len(self.lows), dtype=int)
        for axis, index in enumerate(self.reduction.free):
            strides[index] = math.prod(self.shape[axis + 1 :])
        return changes @ strides

    def index(self, populations: Float[Array, "*batch species"]) -> Int[Array, "*batch"]:
        """The place of a state in the flattened box."""
        return jnp.asarray(self.offsets(populations.astype(int) - np.array(self.lows)))

    def contains(self, populations: Array) -> Bool[Array, "*batch"]:
        """Whether the populations, species last, are whole numbers within the limits."""
        within = (populations >= np.array(self.lows)) & (populations <= np.array(self.highs))
        return jnp.all(within & (populations == jnp.round(populations)), axis=-1)

    def states(
        self, reference: Float[Array, " species"]
    ) -> tuple[Int[Array, "state species"], Bool[Array, " state"]]:
        """Populations at each point, and which points are states; gaps repeat `reference`."""
        free = np.array(self.reduction.free)
        anchor = reference.astype(int)
        counts = jnp.indices(self.shape).reshape(len(free), -1).T + np.array(self.lows)[free]
        shifts = (counts - anchor[free]) @ self.reduction.numerators.T
        populations = anchor + shifts // self.reduction.denominator
        whole = jnp.all(shifts % self.reduction.denominator == 0, axis=-1)
        exists = whole & self.contains(populations)
        return jnp.where(exists[:, None], populations, anchor), exists


def build_lattice(
    process: Process,
    reference: Mapping[str, ArrayLike],
    limits: Limits | None,
    max_states: float,
    params: Params | None = None,
) -> Lattice:
    """The smallest box that holds `limits`; a species without one is bounded by its totals.

    Releases raise those totals, by the amounts that they have at `params`.
    """
    require_process(process)
    limits = limits or {}
    require_species(process, limits, "limits")
    ranges = {name: _read_range(name, limit) for name, limit in limits.items()}
    for name in process.species:
        if name not in limits:
            ranges[name] = (0, _largest_count(process, reference, params or {}, ranges, name))
    lows, highs = zip(*(ranges[name] for name in process.species), strict=True)
    lengths = np.array(highs, dtype=float) - np.array(lows) + 1
    # The shortest axes make the smallest box, and the longest of them first the narrowest band.
    shortest = reduce_species(process, np.argsort(lengths, kind="stable")).free
    lattice = Lattice(lows, highs, reduce_species(process, reversed(shortest)))
    if lattice.size > max_states:
        sides = " × ".join(
            f"{length:,} of {process.species[index]}"
            for index, length in zip(lattice.reduction.free, lattice.shape, strict=True)
        )
        raise InputError(
            f"These limits give {lattice.size:,} states ({sides}), above max_states = "
            f"{max_states:,}. Narrow the limits, raise max_states if memory allows, or use "
            "linear_noise or simulate."
        )
    return lattice


def require_state(process: Process, lattice: Lattice, populations: Array) -> None:
    """Refuse a starting state that is off the lattice; a traced one cannot be looked at."""
    if isinstance(populations, jax.core.Tracer):
        return
    counts = np.asarray(populations).tolist()
    ranges = zip(process.species, counts, lattice.lows, lattice.highs, strict=True)
    for name, count, low, high in ranges:
        if not (count.is_integer() and low <= count <= high):
            raise InputError(
                f"The start has {name} = {count:g}; it must be a whole number from {low} to "
                f"{high}. Change the start or the limits."
            )


def possible_rates(
    process: Process, populations: Array, params: Params, t: ArrayLike = 0.0
) -> Float[Array, " event"]:
    """The rates at one state, with 0 for each event that would make a population negative."""
    return split_rates(process, populations, params, t)[0]


def split_rates(
    process: Process, populations: Array, params: Params, t: ArrayLike
) -> tuple[Float[Array, " event"], Float[Array, ""]]:
    """`possible_rates`, and the total rate of the events that it leaves out."""
    affordable = jnp.all(populations + process.incidence >= 0, axis=-1)
    rates = with_safe_powers(lambda: process.rates(populations, params, t))
    overdraws = ~affordable & (rates > 0) & (rates < jnp.inf)
    return jnp.where(affordable, rates, 0), jax.lax.stop_gradient(rates.sum(where=overdraws))


def _read_range(name: str, limit: int | tuple[int, int]) -> tuple[int, int]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(limit)):
        raise InputError("limits set the size of arrays, so give them as plain Python numbers.")
    ends = np.asarray(limit).tolist()
    ends = ends if isinstance(ends, list) else [0, ends]
    whole = all(isinstance(end, Real) and float(end).is_integer() for end in ends)
    if not (whole and len(ends) == 2 and 0 <= ends[0] <= ends[1]):
        raise InputError(
            f"The limit of {name!r} is {limit!r}. Give its largest count, or (smallest, largest), "
            "in whole numbers from 0 up."
        )
    return int(ends[0]), int(ends[1])


def _largest_count(
    process: Process,
    reference: Mapping[str, ArrayLike],
    params: Params,
    ranges: Mapping[str, tuple[int, int]],
    name: str,
) -> int:
    """The most of one species that any numbers of events can make, by linear programming."""
    from scipy.optimize import linprog

    remedy = f"Give it a largest count, such as limits={{{name!r}: 100}}."
    with jax.ensure_compile_time_eval():
        start = state_vector(process, reference)
    if isinstance(start, jax.core.Tracer):
        raise InputError(f"The start is traced, so it cannot bound {name!r}. {remedy}")
    counts = np.array(start, dtype=float)
    changes = np.vstack([process.incidence, removals(process)]).T
    if not np.all(np.isfinite(counts) & (counts >= 0)):
        raise InputError(f"The start is {dict(reference)}; give counts of 0 or more.")
    for intervention in timed_interventions(process):
        for species, setting in (intervention.add | intervention.set).items():
            amount = read_setting(setting, params)
            if isinstance(amount, jax.core.Tracer):
                raise InputError(f"A release is traced, so it cannot bound {name!r}. {remedy}")
            counts[process.species.index(species)] += float(amount)
    capped = [process.species.index(other) for other in ranges]
    room = np.array([high for _, high in ranges.values()]) - counts[capped]
    index = process.species.index(name)
    best = linprog(
        -changes[index],
        A_ub=np.vstack([-changes, changes[capped]]),
        b_ub=np.concatenate([counts, np.maximum(room, 0)]),
    )
    if not best.success:
        raise InputError(f"No conserved total bounds {name!r}. {remedy}")
    return math.floor(counts[index] - best.fun + _LINPROG_ERROR)
