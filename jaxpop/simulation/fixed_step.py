"""The loop that every fixed-step method shares."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpop.numerics.fusion import IN_BOUNDS, apart, fold, nonzero_slots
from jaxpop.numerics.integers import ceil_divide, rounded_up
from jaxpop.numerics.streams import Streams
from jaxpop.process.agenda import refuse_triggers
from jaxpop.process.arguments import intervals, is_concrete
from jaxpop.process.definition import Params, Process
from jaxpop.simulation.batch import (
    Batch,
    Lanes,
    Method,
    Populations,
    no_score,
    on_cpu,
    starting_rows,
)
from jaxpop.simulation.intervening import entries, intervene
from jaxpop.simulation.ledger import Accounts, Ledger
from jaxpop.simulation.pacing import Cursor, Gap, Leap, Pace
from jaxpop.simulation.status import MISSING, Status, count_faults
from jaxpop.simulation.walk import where_lanes
from jaxpop.support.errors import InputError

Counts = Float[Array, "event lane"]
State = Float[Array, "row lane"]

_CPU_LANES = 1024  # in one block
_VECTOR = 32  # lanes come in multiples of this, so that vectorised loops leave no remainder
_MOST_STEPS = 2**30  # the streams of steps are numbered in 31 bits


class Draw(NamedTuple):
    """A step's counts, with terms that can be differentiated in forward mode.

    Attributes:
        counts: As from `FixedStep._event_counts`.
        log_probability: Of all that was drawn, but for a constant.
        noise: Each event's count, as it was drawn, less its mean.
    """

    counts: Counts
    log_probability: Lanes
    noise: Counts


class _Progress(NamedTuple):
    state: State
    status: Int[Array, " lane"]
    remainder: State | None  # what rounding left out of a state that is not whole
    accounts: Any  # `Accounts` with the lanes last, or None


class FixedStep(Method):
    """A method that moves all paths together, by steps no longer than `step`.

    A subclass supplies `_event_counts`, and may refuse a process or a step in `_check`. Each gap
    between output times is cut into equal steps, so the outputs are met exactly; `Pace` cuts those
    again at interventions and pulses.
    """

    step: Float[ArrayLike, ""]
    _is_whole: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if is_concrete(self.step) and not (
            np.ndim(self.step) == 0
            and np.asarray(self.step).dtype.kind in "iuf"
            and 0 < float(np.asarray(self.step)) < np.inf
        ):
            raise InputError(f"step must be one positive number, not {self.step!r}.")

    def _check(self, process: Process, params: Params, own: Params) -> None:
        refuse_triggers(process, type(self).__name__)

    @abstractmethod
    def _event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """How often each event happens in (t, t + step] on each lane.

        `t` and `step` are one number or one for each lane. `streams` has one stream for each lane,
        new at every step. NaN marks a bad rate, infinity a step too long for the rates, and minus
        infinity an event that overdraws; the path then stops with that status.
        """

    def _scored_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Draw:
        """The same counts as `_event_counts`, with their probability."""
        raise no_score(self)

    def _clipped(self, populations: Populations) -> Populations:
        """The populations carried to the next step."""
        return populations

    def _padded(self, paths: int) -> int:
        """Padding costs as much as paths here, so sizes are an eighth of an octave apart."""
        if paths <= 64:
            return super()._padded(paths)
        octave = 1 << (paths.bit_length() - 1)  # the power of two at or below
        return rounded_up(paths, max(octave // 8, _VECTOR))

    def _sample(
        self, batch: Batch, count: Int[Array, ""], times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"]]:
        return self._in_blocks(None, batch, count, times, count_events)[:2]

    def _sample_scored(
        self, ledger: Ledger, batch: Batch, count: Array, times: Array, count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"], Accounts]:
        return self._in_blocks(ledger, batch, count, times, count_events)

    def _in_blocks(
        self, ledger: Ledger | None, batch: Batch, count: Array, times: Array, count_events: bool
    ) -> Any:
        """Run the paths a block at a time."""
        blocks = ceil_divide(batch.size, _CPU_LANES) if on_cpu() else 1
        lanes = min(rounded_up(ceil_divide(batch.size, blocks), _VECTOR), batch.size)
        rows = len(batch.process.species) + count_events * len(batch.process.events)

        def run_block(block: Array, results: tuple) -> tuple:
            # The last block steps back to stay inside the batch, and repeats a few paths.
            first = jnp.minimum(block * lanes, batch.size - lanes)

            def store(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, jnp.moveaxis(part, -1, 0), first, 0)

            parts = self._run(ledger, batch.take(first + jnp.arange(lanes)), times, count_events)
            return jax.tree.map(store, results, parts)

        empty = (
            jnp.zeros((batch.size, len(times), rows), int),
            jnp.zeros(batch.size, np.int32),
            jax.tree.map(lambda sums: jnp.moveaxis(sums, -1, 0), _no_accounts(ledger, batch.size)),
        )
        return lax.fori_loop(0, ceil_divide(count, lanes), run_block, empty)

    def _run(
        self, ledger: Ledger | None, batch: Batch, times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "time row lane"], Int[Array, " lane"], Accounts | None]:
        begins, ends = intervals(times, batch.begin)
        # A gap that is a whole number of steps but for rounding takes that number.
        rounding = 4 * jnp.finfo(ends.dtype).eps * jnp.maximum(jnp.abs(begins), jnp.abs(ends))
        slack = jnp.minimum(rounding / self.step + 1e-6, 0.5)
        needed = jnp.maximum(jnp.ceil((ends - begins) / self.step - slack), ends > begins)
        is_usable = jnp.greater(self.step, 0) & (needed.sum() < _MOST_STEPS)
        steps = jnp.where(is_usable, needed, 0).astype(np.int32)

        pace = Pace.plan(batch, ends[-1])

        def advance(gap: Gap, carry: tuple[_Progress, Cursor]) -> tuple[_Progress, Cursor]:
            progress, cursor = carry
            moved, leap = pace.advance(cursor, gap)
            window = None
            if ledger is not None:
                share = (leap.t + leap.length / 2 - begins[0]) / (ends[-1] - begins[0])
                window = (jnp.nan_to_num(share) * ledger.windows).astype(int)
            progress = self._leap(ledger, batch, progress, leap, cursor.taken, window)
            if batch.process.interventions:
                act = partial(_intervened, ledger, batch, cursor.row, leap.is_due, window)
                progress = lax.cond(leap.is_due.any(), act, lambda same: same, progress)
            return progress, moved

        def cross(carry: tuple[_Progress, Cursor], gap: Gap) -> tuple[tuple, Array]:
            progress, cursor = lax.while_loop(
                lambda carry: pace.is_unfinished(carry[1], gap), partial(advance, gap), carry
            )
            record = jnp.where(progress.status == Status.OK, jnp.round(progress.state), MISSING)
            return (progress, cursor._replace(step=0 * cursor.step)), record.astype(int)

        state = starting_rows(batch, count_events)
        status = jnp.full(batch.size, jnp.where(is_usable, Status.OK, Status.BAD_INPUT), np.int32)
        remainder = None if self._is_whole else jnp.zeros_like(state)
        first = _Progress(state, status, remainder, _no_accounts(ledger, batch.size))
        (last, _), records = lax.scan(cross, (first, pace.start()), Gap(begins, ends, steps))
        return records, last.status, last.accounts

    def _leap(
        self,
        ledger: Ledger | None,
        batch: Batch,
        progress: _Progress,
        leap: Leap,
        index: Array,
        window: Any,
    ) -> _Progress:
        populations = progress.state[: len(batch.process.species)]
        step = populations, leap.t, leap.length, batch.streams.child(index)
        if ledger is None:
            counts = self._event_counts(batch, *step)
        else:
            counts, gains = self._differentiate(ledger, batch, *step)
            progress = progress._replace(accounts=_posted(progress.accounts, gains, window))
        if leap.is_lost is None:
            return self._apply(batch, progress, counts)
        moved = self._apply(batch, progress, jnp.where(leap.is_lost, jnp.inf, counts))
        # A lane that waits for the others must stay as it would be alone.
        return where_lanes(leap.length > 0, moved, progress)

    def _differentiate(self, ledger: Ledger, batch: Batch, *step: Any) -> tuple[Counts, Accounts]:
        """One step's counts, and what it adds to the accounts."""
        point, unravel = ravel_pytree(ledger.point)
        changes = batch.process.incidence[:, list(ledger.controlled)]

        def terms(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            process = ledger.rates.moved(unravel(point)).process(is_safe=True)
            draw = self._scored_counts(replace(batch, process=process), *step)
            noise = net_changes(changes, draw.noise) if changes.size else draw.noise[:0]
            return (draw.log_probability, noise), (draw.counts, noise)

        def along(direction: Array) -> tuple:
            return jax.jvp(terms, (point,), (direction,), has_aux=True)[1:]

        directions = jnp.eye(len(point), dtype=point.dtype)
        (score, slope), (counts, noise) = jax.vmap(along, out_axes=((0, 1), None))(directions)
        return counts, Accounts(score, noise, slope)

    def _apply(self, batch: Batch, progress: _Progress, counts: Counts) -> _Progress:
        """Make the events happen, and look for faults."""
        state, status, remainder, accounts = progress
        species = len(batch.process.species)

        def change() -> State:
            rows = jnp.concatenate([net_changes(batch.process.incidence, counts), counts])
            return rows[: len(state)] if remainder is None else rows[: len(state)] + remainder

        moved = apart(lambda: self._clipped((state + change())[:species]))
        faults = count_faults(moved)
        if len(state) > species:
            tallies = (state + change())[species:]
            faults += count_faults(jnp.abs(tallies))
            moved = jnp.concatenate([moved, tallies])
        if remainder is not None:
            # Kahan's sum: in float32 a population of 1e7 cannot take in a change below a half.
            remainder = change() - ((state + change()) - state)
        total = fold(jnp.add, counts)
        faults += [(Status.NEGATIVE_POPULATION, total == -jnp.inf)]
        faults += [(Status.STEP_TOO_LONG, total == jnp.inf), (Status.BAD_RATE, jnp.isnan(total))]
        status = _with_faults(status, faults)
        # A failed lane keeps its last sound state, which cannot hold up the loops of the others.
        return _Progress(jnp.where(status == Status.OK, moved, state), status, remainder, accounts)


def _with_faults(status: Int[Array, " lane"], faults: list[tuple[Status, Any]]) -> Array:
    """Give the lanes that were sound the last of these faults that they have."""
    was_ok = status == Status.OK
    for fault, is_so in faults:
        status = jnp.where(was_ok & is_so, np.int32(fault), status)
    return status


def _posted(accounts: Accounts, gains: Accounts, window: Array) -> Accounts:
    return Accounts(
        accounts.score + gains.score,
        accounts.noise.at[window].add(gains.noise, mode="clip"),
        accounts.noise_slope.at[window].add(gains.noise_slope, mode="clip"),
    )


def _intervened(
    ledger: Ledger | None, batch: Batch, row: Array, is_due: Array, window: Any, progress: _Progress
) -> _Progress:
    before, status, remainder, accounts = progress
    rows, is_due = jnp.broadcast_to(row, status.shape), is_due & (status == Status.OK)
    after = intervene(batch, before, rows, is_due)
    if ledger is not None:
        score, drift, slope = entries(ledger, before, after, rows, is_due)
        noise = (after - before)[np.array(ledger.controlled, int)] - drift
        accounts = _posted(accounts, Accounts(score, noise, -slope), window)
    if remainder is not None:
        remainder = jnp.where(after == before, remainder, 0)
    status = _with_faults(status, count_faults(after[: len(batch.process.species)]))
    return _Progress(jnp.where(status == Status.OK, after, before), status, remainder, accounts)


def _no_accounts(ledger: Ledger | None, lanes: int) -> Accounts | None:
    if ledger is None:
        return None
    noise = ledger.windows, len(ledger.controlled)
    shapes = (ledger.size,), noise, (*noise, ledger.size)
    return Accounts(*(jnp.zeros((*shape, lanes)) for shape in shapes))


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
