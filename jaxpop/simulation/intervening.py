"""Interventions on many paths at once, for every sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxpop.numerics.variates import binomial
from jaxpop.process.agenda import Agenda, changed_places, timed_interventions, triggers
from jaxpop.process.definition import Params
from jaxpop.process.interventions import Trigger
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.ledger import Ledger, log_chance

State = Float[Array, "row lane"]
Rows = Int[Array, " lane"]
Flags = Bool[Array, " lane"]

_LONGEST_CHAIN = 1000  # of triggers that set each other off at one instant


class Entries(NamedTuple):
    """What an intervention adds to a ledger's sums.

    Attributes:
        score: The derivative of the log-probability of the survivors.
        drift: The change of each controlled species that was to be expected.
        drift_slope: Its derivative.
    """

    score: Float[Array, "parameter lane"]
    drift: Float[Array, "controlled lane"]
    drift_slope: Float[Array, "controlled parameter lane"]


def first_rows(batch: Batch) -> Rows:
    """Each path's first row of the agenda."""
    return batch.each(
        lambda params: Agenda.of(batch.process, params).first_after(batch.begin, batch.is_start)
    )


def due_times(batch: Batch, rows: Rows) -> Lanes:
    """The time of each lane's row of the agenda; infinite after the last."""
    return batch.each(lambda params, row: Agenda.of(batch.process, params).times[row], rows)


def intervene(batch: Batch, state: State, rows: Rows, is_due: Flags) -> State:
    """The state after the intervention in each lane's row, on the lanes where it is due."""
    timed = timed_interventions(batch.process)
    if not timed:
        return state
    places = np.array(changed_places(batch.process, timed))
    keep, add = batch.each(lambda params, row: _amounts(batch.process, params, row), rows)
    before = state[places]
    survivors = keep * before
    if any(each.keep for each in timed):
        streams = batch.streams.aside().child(rows).child(places[:, None])
        # Only the diffusion has fractions of individuals, and they survive in proportion.
        whole = jnp.where(is_due, jnp.floor(before), 0)
        survivors = binomial(streams, whole, keep) + keep * (before - whole)
    return state.at[places].set(jnp.where(is_due, survivors + add, before))


def entries(ledger: Ledger, before: State, after: State, rows: Rows, is_due: Flags) -> Entries:
    """The ledger's entries for the interventions that led from one state to another."""
    point, unravel = ravel_pytree(ledger.point)
    size = len(ledger.rates.species)

    def terms(point: Array) -> tuple[Array, Array]:
        agenda = Agenda.of(ledger.rates.moved(unravel(point)).process(), {})
        keep, add = jax.vmap(lambda row: agenda.effect(row, size), out_axes=-1)(rows)
        were, survivors = before[:size], after[:size] - add
        is_anyone = were > 0
        lived = log_chance(survivors, keep, is_anyone)
        died = log_chance(were - survivors, 1 - keep, is_anyone)
        expected = ((keep - 1) * were + add)[np.array(ledger.controlled, int)]
        return jnp.where(is_due, (lived + died).sum(axis=0), 0), jnp.where(is_due, expected, 0)

    def along(direction: Array) -> tuple:
        return jax.jvp(terms, (point,), (direction,))

    directions = jnp.eye(len(point), dtype=point.dtype)
    (_, drift), (score, slope) = jax.vmap(along, out_axes=((0, None), (0, 1)))(directions)
    return Entries(score, drift, slope)


def _amounts(process: Any, params: Params, row: Array) -> tuple[Array, Array]:
    agenda = Agenda.of(process, params)
    return agenda.keep[row], agenda.add[row]


def conditions_before(batch: Batch, state: State) -> Bool[Array, "trigger lane"]:
    """Whether each trigger's condition is taken to have held before the start."""
    found = triggers(batch.process)

    def one(params: Params, counts: Array) -> Array:
        held = jnp.array([trigger.held_before for trigger in found])
        now = _conditions(found, dict(zip(batch.process.species, counts, strict=False)), params, t)
        return jnp.where(t == 0, held, now)

    t = jnp.asarray(batch.begin, float)
    return batch.each(one, state)


def set_off(
    batch: Batch, state: State, held: Bool[Array, "trigger lane"], t: Lanes, is_active: Flags
) -> tuple[State, Bool[Array, "trigger lane"]]:
    """Let each trigger whose condition has turned true act, and then any that those set off.

    Those that wait together act in the order listed. An endless chain leaves the state NaN.
    """
    found, species = triggers(batch.process), batch.process.species
    places = changed_places(batch.process, found)

    def one(params: Params, counts: Array, held: Array, t: Array, is_active: Array) -> tuple:
        named = dict(zip(species, counts, strict=False))

        def values(x: dict[str, Array]) -> list[dict[str, Array]]:
            return [
                {name: jnp.round(formula(x, params, t)) for name, formula in rule.items()}
                for rule in (trigger.assignments for trigger in found)
            ]

        def look(chain: _TriggerChain) -> _TriggerChain:
            x = named | chain.counts
            holds = jnp.where(is_active, _conditions(found, x, params, t), chain.held)
            is_new = holds & ~chain.held
            persists = np.array([trigger.is_persistent for trigger in found])
            read = [
                _where(is_new[index] | (not trigger.reads_at_once), fresh, chain.values[index])
                for index, (trigger, fresh) in enumerate(zip(found, values(x), strict=True))
            ]
            is_waiting = is_new | (chain.is_waiting & (holds | persists))
            return chain._replace(held=holds, is_waiting=is_waiting, values=read)

        def act(chain: _TriggerChain) -> _TriggerChain:
            is_next = jnp.arange(len(found)) == chain.is_waiting.argmax()
            counts = chain.counts
            for index, assigned in enumerate(chain.values):
                counts = _where(is_next[index], counts | assigned, counts)
            waiting = chain.is_waiting & ~is_next
            return look(chain._replace(counts=counts, is_waiting=waiting, length=chain.length + 1))

        changing = {species[place]: counts[place] for place in places}
        chain = _TriggerChain(changing, held, jnp.zeros_like(held), values(named), np.int32(0))
        chain = look(chain)
        chain = lax.while_loop(
            lambda chain: chain.is_waiting.any() & (chain.length < _LONGEST_CHAIN), act, chain
        )
        changed = jnp.stack([chain.counts[species[place]] for place in places])
        return jnp.where(chain.is_waiting.any(), jnp.nan, changed), chain.held

    changed, held = batch.each(one, state, held, t, is_active)
    return state.at[np.array(places)].set(changed), held


class _TriggerChain(NamedTuple):
    counts: dict[str, Array]
    held: Bool[Array, " trigger"]
    is_waiting: Bool[Array, " trigger"]
    values: list[dict[str, Array]]  # what each would assign
    length: Any


def _conditions(
    found: list[Trigger], x: dict[str, Array], params: Params, t: Array
) -> Bool[Array, " trigger"]:
    return jnp.stack([trigger.condition(x, params, t) != 0 for trigger in found])


def _where(is_so: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(is_so, a, b), new, old)
