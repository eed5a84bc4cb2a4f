"""The consistent multinomial approximations of Solari & Natiello (2014), section 5.2.2."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.numerics.streams import Streams
from jaxpop.numerics.variates import multinomial, poisson
from jaxpop.process.arguments import is_concrete, uses_time
from jaxpop.process.branching import (
    Branching,
    crowding,
    first_events,
    padded,
    require_order,
    require_sound_rates,
    second_event_scale,
    step_too_long,
)
from jaxpop.process.definition import Params, Process
from jaxpop.simulation.batch import Batch, Lanes, Populations
from jaxpop.simulation.fixed_step import Counts, Draw, FixedStep
from jaxpop.simulation.ledger import log_chance, poisson_terms

# A gap is cut into steps that may exceed the step asked for by a rounding error.
_SLACK = 1 + 1e-5


class MultinomialLeap(FixedStep):
    """Leaps for a linear process, in which each individual has at most `order` events.

    No population can go negative, and the cost does not grow with the populations. Means and
    other expectations have errors of order `step ** order`. Rates that use t are read at the
    middle of each step. Arrivals are Poisson.

    Args:
        step: The longest leap (h). One that makes a probability negative is refused, with the
            longest that works; if the rates use t or are traced, the path's status says so.
        order: 1 or 2.
    """

    order: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        require_order(self.order)

    def _check(self, process: Process, params: Params, own: Params) -> None:
        """Refuse a process that is not linear, and a step that is too long for its rates."""
        super()._check(process, params, own)
        longest, fault = _longest_step(process, params, own, self.order)
        if not is_concrete((longest, self.step)):
            return
        # One bad replicate of many shows in its status instead, as does a rate that uses t.
        if fault > 0 and not own and not uses_time(process, params):
            require_sound_rates(process, params, np.zeros(1))
        if self.step > longest * (1 + 1e-6):
            raise step_too_long(float(np.asarray(self.step)), float(longest), self.order)

    def _event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        return self._scored_counts(batch, populations, t, step, streams).counts

    def _scored_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Draw:
        """Draw each individual's first event, then any second one."""
        branching = Branching.of(batch.process, batch.first_params())

        def chances(params: Params, t: Array, step: Array) -> tuple[Array, Array, Array]:
            rates, fault = branching.rates(params, t + step / 2)
            fits = step * crowding(branching, rates, self.order).max() <= _SLACK
            flaw = jnp.where(fault > 0, jnp.nan, jnp.where(fits, 0, jnp.inf))
            rates = jnp.where(fits, rates, 0)
            return first_events(rates, step, self.order), _second(branching, rates, step), flaw

        if jnp.ndim(step):
            first, second, flaw = batch.each(chances, t, step)
        else:
            first, second, flaw = batch.each(lambda params: chances(params, t, step))
        happened, log_probability = _share(streams.child(0), populations, first[:-1])
        arrivals = jnp.zeros_like(first[-1:])
        if branching.filled[-1].any():
            arrivals = poisson(_rows(streams.child(1), first.shape[1]), first[-1])[None]
            log_probability += poisson_terms(arrivals[0], first[-1]).sum(axis=0)
        happened = jnp.concatenate([happened, arrivals])
        expected = jnp.concatenate([populations[:, None] * first[:-1], first[-1:]])
        none = jnp.zeros((len(batch.process.events), batch.size))
        counts, means = (none.at[branching.events].add(part) for part in (happened, expected))
        leaders, followers = _sequels(branching)
        if self.order == 2 and leaders.size:
            led = happened.reshape(-1, batch.size)[leaders]
            then, log_then = _share(streams.child(2), led, second)
            events = np.append(branching.events, 0)[followers]
            counts, means = counts.at[events].add(then), means.at[events].add(led[:, None] * second)
            log_probability += log_then
        return Draw(counts + flaw, log_probability, counts - means)


def _sequels(branching: Branching) -> tuple[np.ndarray, np.ndarray]:
    """The slots whose offspring can act, and for each the slots of those offspring, both flat."""
    can_act = (branching.offspring > 0)[..., None] & branching.filled[:-1]
    can_act = can_act.reshape(branching.slots.size, -1)
    leaders = np.flatnonzero(can_act.any(axis=1))
    return leaders, padded([np.flatnonzero(row) for row in can_act[leaders]], branching.slots.size)


def _second(branching: Branching, rates: Array, step: Array) -> Float[Array, "leader follower"]:
    """The chance of each second event, given the first (eq. 55)."""
    (leaders, followers), width = _sequels(branching), rates.shape[1]
    offspring = np.pad(branching.offspring.reshape(rates.size, -1), ((0, 0), (0, 2)))
    actors = offspring[leaders[:, None], followers // width]
    return (
        second_event_scale(rates, step)[leaders // width] * actors * jnp.append(rates, 0)[followers]
    )


def _share(
    streams: Streams, number: Float[Array, "row lane"], chances: Float[Array, "row outcome lane"]
) -> tuple[Float[Array, "row outcome lane"], Lanes]:
    """Multinomial counts, leaving out those to whom nothing happens, and their `log_chance`."""
    nothing = jnp.maximum(1 - chances.sum(axis=1, keepdims=True), 0)
    weights = jnp.concatenate([chances, nothing], axis=1)
    fixed = jax.lax.stop_gradient(weights).swapaxes(1, 2)
    counts = multinomial(_rows(streams, len(number)), number, fixed).swapaxes(1, 2)
    return counts[:, :-1], log_chance(counts, weights, number[:, None] > 0).sum(axis=(0, 1))


def _rows(streams: Streams, count: int) -> Streams:
    return streams.child(jnp.arange(count)[:, None])


@eqx.filter_jit
def _longest_step(process: Process, shared: Params, own: Params, order: int) -> tuple[Array, Array]:
    """The longest step that suits every replicate, and the largest fault in a rate at t = 0."""

    def chosen(index: Array | int) -> Params:
        return {**shared, **jax.tree.map(lambda values: values[index], own)}

    branching = Branching.of(process, chosen(0))

    def measure(index: Array) -> tuple[Array, Array]:
        rates, fault = branching.rates(chosen(index), 0.0)
        return crowding(branching, rates, order).max(), fault

    size = max((len(values) for values in jax.tree.leaves(own)), default=1)
    busiest, faults = jax.vmap(measure)(jnp.arange(size))
    longest = jnp.asarray(jnp.inf) if branching.varies else 1 / busiest.max()
    return longest, faults.max()
