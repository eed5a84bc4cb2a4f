"""The loop that every fixed-step method shares."""

from abc import abstractmethod
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpop.numerics.fusion import IN_BOUNDS, apart, fold, nonzero_slots
from jaxpop.numerics.streams import Streams
from jaxpop.process.arguments import intervals, is_concrete
from jaxpop.simulation.batch import Batch, Method, Populations, on_cpu, starting_rows
from jaxpop.simulation.status import MISSING, Status, count_faults
from jaxpop.support.errors import InputError

Counts = Float[Array, "event lane"]
State = Float[Array, "row lane"]

_CPU_LANES, _VECTOR = 1024, 32
_MOST_STEPS = 2**30  # the streams of steps are numbered in 31 bits


class FixedStep(Method):
    """A method that moves all paths together, by steps no longer than `step`.

    A subclass supplies `_event_counts`, and may refuse a process or a step in `_check`. Each gap
    between output times is cut into equal steps, so the outputs are met exactly.
    """

    step: Float[ArrayLike, ""]

    def __check_init__(self) -> None:
        if is_concrete(self.step) and not (
            np.ndim(self.step) == 0
            and np.asarray(self.step).dtype.kind in "iuf"
            and 0 < float(np.asarray(self.step)) < np.inf
        ):
            raise InputError(f"step must be one positive number, not {self.step!r}.")

    @abstractmethod
    def _event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """How often each event happens in (t, t + step] on each lane.

        `streams` has one stream for each lane, new at every step. NaN marks a bad rate and
        infinity a step too long for the rates; the path then stops with that status.
        """

    def _settle(self, populations: Populations) -> Populations:
        """The populations carried to the next step."""
        return populations

    def _padded(self, paths: int) -> int:
        """Padding costs as much as paths here, so sizes are an eighth of an octave apart."""
        if paths <= 64:
            return super()._padded(paths)
        return _rounded_up(paths, max(1 << (paths.bit_length() - 4), _VECTOR))

    def _sample(
        self, batch: Batch, count: Int[Array, ""], times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"]]:
        """Run the paths a block at a time."""
        blocks = -(-batch.size // _CPU_LANES) if on_cpu() else 1
        lanes = min(_rounded_up(-(-batch.size // blocks), _VECTOR), batch.size)
        rows = len(batch.process.species) + count_events * len(batch.process.events)

        def run_block(block: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last block steps back to stay inside the batch, and repeats a few paths.
            first = jnp.minimum(block * lanes, batch.size - lanes)
            records, status = self._run(batch.take(first + jnp.arange(lanes)), times, rows)
            return (
                lax.dynamic_update_slice_in_dim(results[0], records.transpose(2, 0, 1), first, 0),
                lax.dynamic_update_slice_in_dim(results[1], status, first, 0),
            )

        empty = jnp.zeros((batch.size, len(times), rows), int), jnp.zeros(batch.size, np.int32)
        return lax.fori_loop(0, -(-count // lanes), run_block, empty)

    def _run(
        self, batch: Batch, times: Float[Array, " time"], rows: int
    ) -> tuple[Int[Array, "time row lane"], Int[Array, " lane"]]:
        begins, ends = intervals(times)
        # A gap that is a whole number of steps but for rounding takes that number.
        slack = jnp.minimum(4 * jnp.finfo(ends.dtype).eps * ends / self.step + 1e-6, 0.5)
        needed = jnp.maximum(jnp.ceil((ends - begins) / self.step - slack), ends > begins)
        is_usable = jnp.greater(self.step, 0) & (needed.sum() < _MOST_STEPS)
        steps = jnp.where(is_usable, needed, 0).astype(np.int32)

        def cross(carry: tuple, gap: tuple) -> tuple[tuple, Array]:
            (state, status, taken), (begin, end, steps) = carry, gap
            length = (end - begin) / steps

            def leap(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                streams = batch.streams.child(taken + index)
                return self._leap(batch, *carry, begin + index * length, length, streams)

            state, status = lax.fori_loop(0, steps, leap, (state, status))
            record = jnp.where(status == Status.OK, jnp.round(state), MISSING).astype(int)
            return (state, status, taken + steps), record

        state = starting_rows(batch, rows)
        status = jnp.full(batch.size, jnp.where(is_usable, Status.OK, Status.BAD_INPUT), np.int32)
        (_, status, _), records = lax.scan(
            cross, (state, status, np.int32(0)), (begins, ends, steps)
        )
        return records, status

    def _leap(
        self, batch: Batch, state: State, status: Array, t: Array, step: Array, streams: Streams
    ) -> tuple[State, Array]:
        species = len(batch.process.species)
        counts = self._event_counts(batch, state[:species], t, step, streams)
        moved = apart(
            lambda: self._settle(apply_events(batch.process.incidence, state[:species], counts))
        )
        faults = count_faults(moved)
        if len(state) > species:
            tallies = state[species:] + counts
            faults += count_faults(jnp.abs(tallies))
            moved = jnp.concatenate([moved, tallies])
        total, was_ok = fold(jnp.add, counts), status == Status.OK
        faults += [(Status.STEP_TOO_LONG, total == jnp.inf), (Status.BAD_RATE, jnp.isnan(total))]
        for fault, is_so in faults:
            status = jnp.where(was_ok & is_so, np.int32(fault), status)
        # A failed lane keeps its last sound state, which cannot hold up the loops of the others.
        return jnp.where(status == Status.OK, moved, state), status


def _rounded_up(number: int, grain: int) -> int:
    return -(-number // grain) * grain


def net_changes(incidence: Int[np.ndarray, "event species"], counts: Counts) -> Populations:
    """What the events add to each species. Unlike a matrix product, this is exact on any device."""
    events, amounts = nonzero_slots(incidence)
    return reduce(
        jnp.add,
        [
            counts.at[which].get(**IN_BOUNDS) * amount[:, None].astype(counts.dtype)
            for which, amount in zip(events, amounts, strict=True)
        ],
    )


def apply_events(
    incidence: Int[np.ndarray, "event species"], populations: Populations, counts: Counts
) -> Populations:
    """The populations after the events (Aparicio, Natiello & Solari 2010, eq. A.2)."""
    return populations + net_changes(incidence, counts)
