"""A process of mass action as tables, whose size does not add to the time that compiling takes.

Each rate is a constant times a few factors, a population less a whole number. The tables have a row
for each event, padded with entries that change nothing.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.process.agenda import triggers
from jaxpop.process.definition import Params, Process
from jaxpop.process.interventions import Intervention, Trigger
from jaxpop.process.monomials import Monomial

# Up to this many events, one fused loop over all the rates is as quick, and soon compiled.
MOST_WRITTEN_OUT = 128


class Network(eqx.Module):
    """The tables, at given parameters.

    Attributes:
        species: As in the process, as are the next two.
        event_names: Their names.
        interventions: Those at set times.
        numbers: Each constant, but for its sources.
        sources: What was not known when the table was made: a traced number, or the name of a
            parameter that has a value for each replicate.
        source_places: Which of those each constant holds.
        source_powers: And to what powers.
        reactants: The species in each factor. Padding is -1, for a 1 put after the populations.
        offsets: For each, the `less` and `least` of `Factor`; None if no factor has any.
        changed: The species that each event changes.
        amounts: By how much.
        dependents: The events whose rates it changes.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    interventions: tuple[Intervention | Trigger, ...]
    numbers: Float[Any, " event"]
    sources: tuple[Any, ...]
    source_places: Int[Any, "event source"]
    source_powers: Float[Any, "event source"]
    reactants: Int[Any, "event factor"]
    offsets: Float[Any, "event factor 2"] | None
    changed: Int[Any, "event change"]
    amounts: Float[Any, "event change"]
    dependents: Int[Any, "event dependent"]

    def constants(self, params: Params) -> Float[Array, " event"]:
        """The constant of each event."""
        if not self.sources:
            return jnp.asarray(self.numbers)
        values = [params[source] if isinstance(source, str) else source for source in self.sources]
        chosen = jnp.array([*values, 1.0], float)[self.source_places]
        # The common first power is exact, and has a slope at 0.
        is_plain = self.source_powers == 1
        raised = jnp.where(is_plain, 1, chosen) ** self.source_powers
        return self.numbers * jnp.where(is_plain, chosen, raised).prod(axis=1)

    def rates(
        self, populations: Float[Array, " species"], params: Params | None = None, t: Any = None
    ) -> Float[Array, " event"]:
        """As `Process.rates`."""
        counts = [jnp.append(populations, 1)[column] for column in self.reactants.T]
        return mass_action_rates(self.constants(params or {}), counts, self.offsets)

    def drift(self, rates: Float[Array, " event"]) -> Float[Array, " species"]:
        """The mean rate of change of the populations."""
        return jnp.zeros(len(self.species)).at[self.changed].add(rates[:, None] * self.amounts)


def mass_action_rates(
    constants: Array, counts: list[Array], offsets: Float[Array, "... factor 2"] | None
) -> Array:
    """Rates from their rows of the tables, given the population in each factor."""
    rates = constants
    for place, count in enumerate(counts):
        if offsets is not None:
            count, least = count - offsets[..., place, 0], offsets[..., place, 1]
            count = jnp.where(count < least, least, count)
        rates = rates * count
    return rates


def tabulate(process: Process, params: Params, own: Params | None = None) -> Network | None:
    """The tables of a large process whose rates are all mass action; otherwise None.

    `own` holds the parameters that have a value for each replicate.
    """
    if len(process.events) <= MOST_WRITTEN_OUT or triggers(process):
        return None
    terms: list[Monomial] = []
    for event in process.events:
        # Taken from the class, as Equinox is slow to bind a method.
        describe = getattr(type(event.rate), "monomial", None)
        term = describe and describe(event.rate)
        if term is None:
            return None
        terms.append(term)
    with np.errstate(all="ignore"):  # an unusable rate shows in the paths' status
        constants = _constants(terms, params, own or {})
    if constants is None:
        return None

    places = {name: place for place, name in enumerate(process.species)}
    changes = [{k: step for k, step in event.change.items() if step} for event in process.events]
    changed = [[places[name] for name in change] for change in changes]
    read = [[places[factor.species] for factor in term.factors] for term in terms]
    offsets = [[(factor.less, factor.least) for factor in term.factors] for term in terms]
    has_offsets = any(less for row in offsets for less, _ in row)
    readers: list[list[int]] = [[] for _ in places]
    for index, species in enumerate(read):
        for place in species:
            readers[place].append(index)
    # Padding repeats an event, whose rate is then worked out twice.
    dependents = [
        sorted({reader for place in species for reader in readers[place]}) or [index]
        for index, species in enumerate(changed)
    ]
    return Network(
        process.species,
        process.event_names,
        process.interventions,
        **constants,
        reactants=_padded(read, -1, np.int32),
        offsets=_padded(offsets, (0, 0), float) if has_offsets else None,
        changed=_padded(changed, 0, np.int32),
        amounts=_padded([list(change.values()) for change in changes], 0, float),
        dependents=_padded(dependents, None, np.int32),
    )


def _constants(terms: Sequence[Monomial], params: Params, own: Params) -> dict[str, Any] | None:
    """The fields that give the constants. None if a parameter is missing or not one number."""
    sources: dict[Any, Any] = {}
    numbers, rows = [], []
    for term in terms:
        number, row = np.float64(1), Counter[Any]()
        for part, power in term.constant:
            is_own = isinstance(part, str) and part in own
            value: Any = part
            if isinstance(part, str):
                value = own[part] if is_own else params.get(part)
            if not eqx.is_array_like(value) or np.ndim(value) != (1 if is_own else 0):
                return None
            if is_own or isinstance(value, jax.core.Tracer):
                key = part if is_own else id(value)
                sources[key] = part if is_own else value
                row[key] += power
            else:
                number *= np.float64(value) ** power
        numbers.append(number)
        rows.append(row)
    places = {key: place for place, key in enumerate(sources)}
    source_places = [[places[key] for key in row] for row in rows]
    return {
        "numbers": np.array(numbers),
        "sources": tuple(sources.values()),
        "source_places": _padded(source_places, len(sources), np.int32),
        "source_powers": _padded([list(row.values()) for row in rows], 1, float),
    }


def _padded(rows: Sequence[list], padding: Any, dtype: Any) -> np.ndarray:
    """Rows of one length, which is at least 1. With no `padding`, each repeats its last entry."""
    width = max(1, *map(len, rows))
    fill = (row[-1] if padding is None else padding for row in rows)
    return np.array(
        [row + [x] * (width - len(row)) for row, x in zip(rows, fill, strict=True)], dtype
    )
