"""The matrices and invariants of a linear process (Solari & Natiello 2014, sections 2 and 3)."""

from fractions import Fraction
from math import lcm
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxpop.linear.arguments import Marks, Start, marks, starting_counts
from jaxpop.process.arguments import as_arrays
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process

if TYPE_CHECKING:
    import xarray


class Structure(eqx.Module):
    """A linear process in the paper's terms, at one time.

    Attributes:
        species: Names along the species axes.
        events: Names along the event axes.
        incidence: What each event adds to each species (δ).
        coefficients: Each event's rate for one individual of each species (r).
        arrivals: The constant term of each rate.
        feedback: What the column's event adds to the rate of the row's (F, eq. 8).
        initial_rates: The rates at the start (R⁰), arrivals included.
        exponents: Event counts m that would build the start from nobody, among the species that
            the rates read. Then R⁰ = F m and Ψ = ∏ f ** m (Theorem 16). NaN if there are none.
        has_exponents: False with arrivals, or where the start holds a conserved total.
        structural_zeroes: A basis of the whole-number combinations of events that change no
            population (Definition 10).
        independent_increments: True unless the events conserve some total (Lemma 3). The solvers
            do not need it.
        keeps_positive: For each event, whether its coefficients are finite and not negative and
            it can never make a population negative (Lemma 7). The solvers need this of all.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    events: tuple[str, ...] = eqx.field(static=True)
    incidence: Int[Array, "event species"]
    coefficients: Float[Array, "event species"]
    arrivals: Float[Array, " event"]
    feedback: Float[Array, "event event"]
    initial_rates: Float[Array, " event"]
    exponents: Float[Array, " event"]
    has_exponents: Bool[Array, ""]
    structural_zeroes: Int[Array, "zero event"]
    independent_increments: bool = eqx.field(static=True)
    keeps_positive: Bool[Array, " event"]

    def first_integrals(self, x: Marks) -> Inexact[Array, "... zero"]:
        """∏ x ** v for each structural zero v, which the flow φ = z f keeps fixed (Lemma 12)."""
        base, powers = marks(x, self.events, "x")[..., None, :], self.structural_zeroes
        return (jnp.where(powers == 0, 1, base) ** powers.astype(float)).prod(axis=-1)

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays with named axes; the second event axis is `other_event`."""
        import xarray

        axes: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(("incidence", "coefficients"), ("event", "species")),
            **dict.fromkeys(("arrivals", "initial_rates", "exponents"), ("event",)),
            **dict.fromkeys(("has_exponents", "independent_increments"), ()),
            "keeps_positive": ("event",),
            "feedback": ("event", "other_event"),
            "structural_zeroes": ("zero", "event"),
        }
        events = list(self.events)
        return xarray.Dataset(
            {name: (dims, np.asarray(getattr(self, name))) for name, dims in axes.items()},
            coords={"species": list(self.species), "event": events, "other_event": events},
        )


def structure(
    process: Process, start: Start, *, params: Params | None = None, t: ArrayLike = 0.0
) -> Structure:
    """Describe a linear process at time t. One that is not linear is refused, naming the event."""
    counts = starting_counts(process, start, has_derivative=True)
    return _describe(process, counts, as_arrays(params), jnp.asarray(t, dtype=float))


@eqx.filter_jit
def _describe(process: Process, counts: Array, params: Params, t: Array) -> Structure:
    branching, incidence = Branching.of(process, params), process.incidence
    values = branching.term_values(params, t)
    matrix = branching.by_event(values)
    coefficients, arrivals = matrix[:, :-1], matrix[:, -1]

    # Solve δᵀ m = start by row operations, for the species that the rates read.
    read = np.intersect1d(branching.term_sources, np.arange(len(counts)))
    pivots, _, operations = _echelon(incidence.T[read])
    whole, denominators = _whole_rows(operations)
    reduced = whole @ counts[read] / denominators
    has_exponents = jnp.all(reduced[len(pivots) :] == 0) & jnp.all(arrivals == 0)
    exponents = jnp.zeros(len(incidence)).at[np.array(pivots, int)].set(reduced[: len(pivots)])

    zeroes = _null_space(incidence.T)
    return Structure(
        species=process.species,
        events=process.event_names,
        incidence=jnp.asarray(incidence),
        coefficients=coefficients,
        arrivals=arrivals,
        feedback=coefficients @ incidence.T,
        initial_rates=coefficients @ counts + arrivals,
        exponents=jnp.where(has_exponents, exponents, jnp.nan),
        has_exponents=has_exponents,
        structural_zeroes=jnp.asarray(zeroes),
        independent_increments=len(incidence) - len(zeroes) == len(counts),
        keeps_positive=(branching.by_event(branching.faults(values)) == 0).all(axis=1),
    )


def _echelon(matrix: Int[np.ndarray, "row column"]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The pivot columns, reduced row echelon form and row operations, in exact fractions."""
    height, width = matrix.shape
    table = np.hstack([matrix, np.eye(height, dtype=int)]).astype(object) * Fraction(1)
    pivots: list[int] = []
    for column in range(width):
        row = len(pivots)
        candidates = row + np.flatnonzero(table[row:, column])
        if candidates.size:
            table[[row, candidates[0]]] = table[[candidates[0], row]]
            table[row] /= table[row, column]
            for other in np.flatnonzero(table[:, column]):
                if other != row:
                    table[other] -= table[other, column] * table[row]
            pivots.append(column)
    return pivots, table[:, :width], table[:, width:]


def _whole_rows(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row times its common denominator, and those denominators."""
    denominators = np.array([lcm(*(entry.denominator for entry in row)) for row in fractions], int)
    return (fractions * denominators[:, None]).astype(int), denominators


def _null_space(matrix: Int[np.ndarray, "row column"]) -> Int[np.ndarray, "zero column"]:
    pivots, reduced, _ = _echelon(matrix)
    free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
    basis = np.eye(matrix.shape[1], dtype=int).astype(object)[free]
    basis[:, pivots] = -reduced[: len(pivots), free].T
    return _whole_rows(basis)[0]
