"""The state of the lanes of an exact run, and what both exact steps do to it."""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from jaxpop.numerics.fusion import apart, fold, nonzero_slots
from jaxpop.numerics.quantiles import BITS_OF_2_TO_52, fast_log
from jaxpop.numerics.refusals import Tree
from jaxpop.numerics.streams import Streams, partner, to_uniform
from jaxpop.process.agenda import triggers
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.intervening import (
    conditions_before,
    due_times,
    first_rows,
    intervene,
    set_off,
)
from jaxpop.simulation.status import count_limit

State = Float[Array, "row lane"]
Flags = Bool[Array, " lane"]
Words = UInt[Array, " lane"]
Changes = Int[np.ndarray, "event row"]


class Walk(NamedTuple):
    """Where each lane stands.

    Attributes:
        state: Populations, and event counts if wanted.
        streams: The paths' random streams, moved on by one for each step taken.
        clock: The time; NaN after a fault.
        clock_error: What rounding left out of `clock`, kept in float32 lest the clock stall.
        memory: What one step leaves for the next.
        books: Sums along the path, where a gradient is wanted.
        row: The next intervention's row of the agenda, if the process has any.
        due: Its time.
        held: Whether each trigger's condition held when it was last looked at.
    """

    state: State
    streams: Streams
    clock: Lanes
    clock_error: Lanes | None
    memory: Any
    books: Any = None
    row: Any = None
    due: Any = None
    held: Any = None

    @classmethod
    def begin(cls, batch: Batch, state: State) -> "Walk":
        """Lanes at the start, with no memory yet."""
        zeros = jnp.zeros_like(state[0])
        error = zeros if zeros.dtype == np.float32 else None
        walk = cls(state, batch.streams, zeros + batch.begin, error, None)
        if batch.process.interventions:
            row = first_rows(batch)
            walk = walk._replace(row=row, due=due_times(batch, row))
        if triggers(batch.process):
            walk = walk._replace(held=conditions_before(batch, state))
        return walk.triggered(batch, zeros == 0)

    def triggered(self, batch: Batch, has_changed: Flags) -> "Walk":
        """The lanes once the triggers have acted on those whose state or time has changed."""
        if self.held is None:
            return self
        state, held = set_off(batch, self.state, self.held, self.clock, has_changed)
        return self._replace(state=state, held=held).halted_if_unsound()

    def intervened(self, batch: Batch, is_due: Flags) -> "Walk":
        """The lanes after the interventions that are due. `batch` has the streams of the start."""
        error = None if self.clock_error is None else jnp.where(is_due, 0, self.clock_error)
        walk = self._replace(
            state=intervene(batch, self.state, self.row, is_due),
            # The numbers that were next are now known to give a long wait, so they are passed over.
            streams=self.streams.skip(is_due),
            clock=jnp.where(is_due, self.due, self.clock),
            clock_error=error,
            row=self.row + is_due,
            due=due_times(batch, self.row + is_due),
        )
        return walk.halted_if_unsound().triggered(batch, is_due)

    def halted_if_unsound(self) -> "Walk":
        """Stop the clock of any lane whose state is no count, so that it stays to be reported."""
        is_count = (self.state >= 0) & (self.state < count_limit(self.state.dtype))
        return self._replace(clock=jnp.where(fold(jnp.logical_and, is_count), self.clock, jnp.nan))

    def time_to(self, until: Lanes) -> Lanes:
        """The time left until `until`."""
        return (
            until - self.clock
            if self.clock_error is None
            else (until - self.clock) - self.clock_error
        )

    def after(self, wait: Lanes) -> "Walk":
        """The same lanes with the clock moved on, by Kahan's sum in float32."""
        if self.clock_error is None:
            return self._replace(clock=self.clock + wait)
        # An idle lane must stay as it is, bit for bit.
        moved = jnp.where(wait == 0, 0, wait + self.clock_error)
        clock = self.clock + moved
        error = jnp.where(wait == 0, self.clock_error, moved - (clock - self.clock))
        return self._replace(clock=clock, clock_error=error)

    def rates(self, batch: Batch) -> list[Lanes]:
        """The rate of each event."""
        return batch.rates(self.state[: len(batch.process.species)], self.clock)

    def draws(self) -> tuple[Words, Lanes]:
        """This step's random word, for the choice of event, and its unit exponential number."""
        word = apart(lambda: self.streams.bits(0))
        return word, apart(lambda: -fast_log(to_uniform(partner(word))))

    def is_sound(self, changes: Changes, rates: list[Lanes], total: Lanes) -> Flags:
        """Whether the rates and counts are such that a step may be taken."""
        falling, rising = (
            np.flatnonzero(moves.any(axis=0)) for moves in (changes < 0, changes > 0)
        )
        checks = [rate >= 0 for rate in rates] + [self.state[row] >= 0 for row in falling]
        checks += [self.state[row] < count_limit(total.dtype) for row in rising]
        return reduce(and_, checks, total < jnp.inf)


class Move(NamedTuple):
    """A step: where it leads, its event (numbered as by `edges_above`), and the time it takes."""

    walk: Walk
    event: Int[Array, " lane"]
    wait: Lanes


Step = Callable[[Batch, Walk, Lanes], Move]
# Takes a round of steps of one kind from a walk, if a flag says that it is needed.
Repeat = Callable[[Step, Walk, Any], Walk]


def where_lanes(is_chosen: Flags, new: Tree, old: Tree) -> Tree:
    """`new` on the chosen lanes and `old` on the rest."""
    return jax.tree.map(lambda a, b: jnp.where(is_chosen, a, b), new, old)


def edges_above(mark: Lanes, edges: list[Lanes]) -> Int[Array, " lane"]:
    """How many running sums of the rates exceed the mark. This numbers the events from the last."""
    return sum(((mark < edge).astype(int) for edge in edges), jnp.zeros(mark.shape, int))


def fire(changes: Changes, state: State, event: Int[Array, " lane"]) -> State:
    """The state after each lane's event, numbered as by `edges_above`; 0 is none."""
    table = np.vstack([np.zeros_like(changes[0]), changes[::-1]])
    # XLA does not vectorise a gather. Shifting a word that holds the whole column is quickest.
    least = int(table.min())
    width = (int(table.max()) - least).bit_length()  # of an event's field in that word
    if width * len(table) < 8 * event.dtype.itemsize:
        words = ((table - least) << (width * np.arange(len(table)))[:, None]).sum(axis=0)
        field = lax.shift_right_logical(*jnp.broadcast_arrays(words[:, None], width * event))
        return state + (_as_float(field & (2**width - 1), state.dtype) + least)
    events, amounts = nonzero_slots(table)
    change = jnp.zeros_like(state)
    for which, amount in zip(events, amounts.astype(state.dtype), strict=True):
        change = jnp.where(event == which[:, None], amount[:, None], change)
    return state + change


def _as_float(small: Int[Array, "*shape"], dtype: np.dtype) -> Float[Array, "*shape"]:
    """Convert by filling a mantissa, since few CPUs convert 64-bit integers in bulk."""
    if dtype != np.float64:
        return small.astype(dtype)
    return lax.bitcast_convert_type(small | BITS_OF_2_TO_52, dtype) - 2.0**52
