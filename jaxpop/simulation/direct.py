"""Gillespie's direct method, for rates that change only at events."""

from dataclasses import dataclass
from itertools import accumulate

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxpop.numerics.fusion import apart
from jaxpop.numerics.streams import to_uniform
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.walk import Changes, Flags, Move, Repeat, Walk, Words, edges_above, fire


@dataclass(frozen=True)
class Direct:
    """One event on every lane. A jump that is not yet due is drawn again, the same, next time.

    A fused loop has one output, so to evaluate the rates only once the jump is one word: the bits
    of the wait, with the event's number in place of the last few. It is 0 on an idle lane.
    """

    changes: Changes

    def resume(self, batch: Batch, walk: Walk, is_fresh: Flags | None = None) -> Walk:
        """Ready the lanes whose state came from outside: by default all, before the first step."""
        return walk._replace(memory=jnp.zeros(batch.size, int))

    def advance(self, repeat: Repeat, walk: Walk, until: Lanes) -> Walk:
        """A round of steps."""
        return repeat(self._step, walk, True)

    def _step(self, batch: Batch, walk: Walk, until: Lanes) -> Move:
        """Make the jumps that come by `until`."""
        jump = apart(self._next_jump, batch, walk, until, *walk.draws())
        event = jump & self._event_bits
        state = fire(self.changes, walk.state, event)
        walk = walk._replace(state=state, streams=walk.streams.skip(event != 0), memory=jump)
        wait = lax.bitcast_convert_type(jump, until.dtype)
        return Move(walk.after(wait).triggered(batch, event != 0), event, wait)

    def has_passed(self, walk: Walk, until: Lanes) -> Flags:
        """Whether the state is the one at `until`."""
        return walk.memory == 0

    def was_outrun(self, walk: Walk) -> bool:
        """The direct method assumes nothing that a rate could belie."""
        return False

    @property
    def _event_bits(self) -> int:
        return (1 << len(self.changes).bit_length()) - 1

    def _next_jump(
        self, batch: Batch, walk: Walk, until: Lanes, word: Words, exponential: Lanes
    ) -> Int[Array, " lane"]:
        rates = walk.rates(batch)
        *edges, total = accumulate(rates)
        event = 1 + edges_above(to_uniform(word) * total, edges)
        # The nearest float that ends in the event's number, so that waits stay unbiased.
        bits = lax.bitcast_convert_type(exponential / total, event.dtype)
        bits = ((bits + (self._event_bits + 1) // 2 - event) & ~self._event_bits) | event
        # Using the quotient a second time would make XLA split the loop.
        jump = jnp.where(exponential <= total * walk.time_to(until), bits, 0)
        # NaN's last bits are 0, so it fires no event and stops the clock.
        fault = lax.bitcast_convert_type(jnp.array(jnp.nan, total.dtype), event.dtype)
        return jnp.where(walk.is_sound(self.changes, rates, total), jump, fault)
