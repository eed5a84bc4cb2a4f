"""A linear process as independent individuals, each replaced by its offspring when it acts.

Tables have a row for each *source* of events: the species, then the outside, whose events are
arrivals. A row has a *slot* for each event that its source can cause, and is padded with slots of
rate 0. Equation numbers are those of Solari & Natiello 2014.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.numerics.powers import with_safe_powers
from jaxpop.process.arguments import uses_time
from jaxpop.process.definition import Event, Params, Process, event_rate
from jaxpop.process.linearity import CONSTANT, linear_terms
from jaxpop.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Branching:
    """Which source causes which event. It is built while tracing, and holds no rate.

    Attributes:
        terms: Event and source of every term that the rates may have.
        keeps_positive: Whether a term leaves no population negative (Lemma 7).
        slots: The term in each slot, or `len(terms)` in padding. Only those that keep the
            populations positive have a slot.
    """

    process: Process
    varies: bool
    terms: Int[np.ndarray, "term 2"]
    keeps_positive: Bool[np.ndarray, " term"]
    slots: Int[np.ndarray, "source slot"]

    @classmethod
    def of(cls, process: Process, params: Params) -> "Branching":
        """Analyse a process, refusing it by the event's name unless it is linear."""
        outside = len(process.species)
        pairs = [
            (index, outside if source == CONSTANT else source)
            for index, event in enumerate(process.events)
            for source in linear_terms(process, event, params)
        ]
        terms = np.array(pairs, dtype=int).reshape(-1, 2)
        events, sources = terms.T
        parents = sources[:, None] == np.arange(outside)
        offspring = process.incidence[events] + parents
        allowed = (offspring >= 0).all(axis=1)
        rows = [np.flatnonzero(allowed & (sources == source)) for source in range(outside + 1)]
        return cls(process, uses_time(process, params), terms, allowed, padded(rows, len(terms)))

    @property
    def term_events(self) -> Int[np.ndarray, " term"]:
        """The event in whose rate each term stands."""
        return self.terms[:, 0]

    @property
    def term_sources(self) -> Int[np.ndarray, " term"]:
        """The species that each term multiplies, or the outside."""
        return self.terms[:, 1]

    @property
    def filled(self) -> Bool[np.ndarray, "source slot"]:
        """Which slots are not padding."""
        return self.slots < len(self.terms)

    @property
    def events(self) -> Int[np.ndarray, "source slot"]:
        """The event in each slot; 0 in padding."""
        return np.append(self.term_events, 0)[self.slots]

    @property
    def offspring(self) -> Int[np.ndarray, "source slot species"]:
        """Who is left in place of the individual that acted, itself included if it stays."""
        count = len(self.process.species)
        parent = np.eye(count + 1, count, dtype=int)[:, None]
        return (self.process.incidence[self.events] + parent) * self.filled[..., None]

    def term_values(self, params: Params, t: ArrayLike) -> Float[Array, " term"]:
        """The coefficient r, or the rate of arrival, of each term."""
        names, time = self.process.species, jnp.asarray(t, dtype=float)
        nobody = dict.fromkeys(names, jnp.zeros((), float))

        def rate(event: Event, populations: dict[str, Array]) -> Array:
            return event_rate(event, nobody | populations, params, time)

        values = []
        for index, event in enumerate(self.process.events):
            # A linear rate is its value with nobody there, plus its slope in each species.
            sources = self.term_sources[self.term_events == index]
            acting = {names[k]: nobody[names[k]] for k in sources if k < len(names)}
            constant, slopes = jax.value_and_grad(partial(rate, event))(acting)
            values += [slopes[names[k]] if k < len(names) else constant for k in sources]
        return jnp.array(values, dtype=float)

    def by_event(self, values: Float[Array, " term"]) -> Float[Array, "event source"]:
        """The terms as a matrix: r, with the rates of arrival as its last column."""
        shape = len(self.process.events), len(self.slots)
        return jnp.zeros(shape, values.dtype).at[self.term_events, self.term_sources].set(values)

    def faults(self, values: Float[Array, " term"]) -> Float[Array, " term"]:
        """How far each term is from one that a population process can have; 0 if it is sound."""
        size = jnp.where(self.keeps_positive, jnp.maximum(-values, 0), jnp.abs(values))
        return jax.lax.stop_gradient(jnp.where(jnp.isfinite(values), size, 1))

    def rates(self, params: Params, t: ArrayLike) -> tuple[Float[Array, "source slot"], Array]:
        """The rate of each slot, and the sum of the faults. A faulty rate is given as 0."""
        values = with_safe_powers(lambda: self.term_values(params, t))
        faults = self.faults(values)
        return jnp.append(jnp.where(faults > 0, 0, values), 0)[self.slots], faults.sum()


def padded(rows: Sequence[ArrayLike], padding: int) -> Int[np.ndarray, "row column"]:
    """Rows of unequal length as a table with at least one column."""
    table = np.full((len(rows), max([1, *map(np.size, rows)])), padding)
    for place, row in zip(table, rows, strict=True):
        place[: np.size(row)] = row
    return table


def require_sound_rates(process: Process, params: Params, times: Float[ArrayLike, " time"]) -> None:
    """Name an event whose rate is unusable at one of the times. Nothing may be traced."""
    terms, values, faults = map(np.asarray, _terms_at(process, params, jnp.asarray(times, float)))
    if not faults.any():
        return
    when, term = np.unravel_index(faults.argmax(), faults.shape)
    (event, source), value = terms[term], values[when, term]
    is_arrival = source == len(process.species)
    part = "constant term" if is_arrival else f"coefficient of {process.species[source]!r}"
    opening = f"In the rate of event {process.event_names[event]!r} the {part} is {value:g}"
    if uses_time(process, params):
        opening += f" at t = {np.asarray(times)[when]:g}"
    if not 0 <= value < np.inf:
        raise InputError(
            f"{opening}; it must be finite and not negative. Check the parameters. For a rate "
            "such as k * (N - x), make the N - x others a species of their own."
        )
    raise InputError(
        f"{opening}, so the event can make a population negative. An event of a linear process "
        "removes at most one individual, at a rate in proportion to that one's species alone."
    )


@eqx.filter_jit
def _terms_at(process: Process, params: Params, times: Array) -> tuple[Array, Array, Array]:
    branching = Branching.of(process, params)
    values = jax.vmap(partial(branching.term_values, params))(times)
    return jnp.asarray(branching.terms), values, branching.faults(values)


def first_events(
    rates: Float[Array, "source slot"], step: Array, order: int
) -> Float[Array, "source slot"]:
    """Chance that an individual's first event in a step is each slot's (eq. 54).

    The outside's row holds the mean numbers of arrivals.
    """
    return step * rates * (_not_preempted(rates, step) if order == 2 else 1)


def second_event_scale(rates: Float[Array, "source slot"], step: Array) -> Array:
    """What turns the offspring's rate of an event into its chance of coming second (eq. 55)."""
    remaining = _not_preempted(rates, step)
    return step / 2 / jnp.where(remaining > 0, remaining, 1)


def crowding(
    branching: Branching, rates: Float[Array, "source slot"], order: int
) -> Float[Array, "source slot"]:
    """For each slot, one over the longest step that leaves no probability negative (eq. 52)."""
    totals = _individual_totals(rates)
    busy = (
        totals if order == 1 else (totals + jnp.asarray(branching.offspring) @ totals[:-1, 0]) / 2
    )
    return jnp.where(rates > 0, busy, 0)


def require_order(order: int) -> None:
    """Refuse an order for which the probabilities of a step are not written out."""
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (1, 2):
        raise InputError(f"order is {order!r}; use 1 or 2.")


def step_too_long(step: float, longest: float, order: int) -> InputError:
    """The refusal of a step, with a longest step that still works as printed."""
    shown = float(f"{longest:.4g}")
    if shown > longest * (1 + 1e-7):  # it was rounded up, so take 1 from its last digit
        shown -= 10 ** (np.floor(np.log10(longest)) - 3)
    return InputError(
        f"A step of {step:g} makes a probability of order {order} negative. "
        f"The longest step that works is {shown:.4g}."
    )


def _individual_totals(rates: Float[Array, "source slot"]) -> Float[Array, "source 1"]:
    """Each species's total rate, and 0 for the outside, whose events do not exclude each other."""
    return rates.sum(axis=1, keepdims=True).at[-1].set(0)


def _not_preempted(rates: Float[Array, "source slot"], step: Array) -> Array:
    return 1 - step / 2 * _individual_totals(rates)
