"""Exact paths, many at a time.

A fixed number of lanes step together, each on its own path and at its own time. A lane that passes
an output time idles until the round ends; it then records its state, and after its last record
takes the next path that is waiting. So no path waits for a slower one. A path's n-th step always
uses the same random numbers, whichever lane runs it and however long the rounds are.
"""

from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpop.process.arguments import uses_time
from jaxpop.simulation.batch import Batch, Method, on_cpu, row_changes, starting_rows
from jaxpop.simulation.direct import Direct
from jaxpop.simulation.status import MISSING, Status, state_status
from jaxpop.simulation.thinning import Thinning
from jaxpop.simulation.walk import Walk
from jaxpop.support.errors import InputError

Jumps = Direct | Thinning

_CPU_LANES = 264  # not a power of two, lest the rows of the state contend for one set of the cache
_LONGEST_ROUND = 256
_COST_OF_RECORDING = 8  # in steps


class Gillespie(Method):
    """Exact paths, one event at a time (the Feller process).

    Rates that use t are handled by thinning, under bounds worked out from the rate's own code.

    Args:
        max_events: A path stops with `TOO_MANY_EVENTS` after this many. Where rates use t, the
            trial events of thinning count too.
        max_step: Only for a rate whose use of t cannot be bounded, which draws a warning: the
            longest time between looks at it. The default is a thousandth of the run.
    """

    _: KW_ONLY
    max_events: float = 10_000_000
    max_step: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.max_events, Real) or not 1 <= self.max_events < np.inf:
            raise InputError(f"max_events must be 1 or more and finite, not {self.max_events!r}.")
        if self.max_step is not None and not (
            isinstance(self.max_step, Real) and 0 < self.max_step < np.inf
        ):
            raise InputError(f"max_step must be a positive number, not {self.max_step!r}.")

    def sample(
        self, batch: Batch, count: Int[Array, ""], times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"]]:
        """Run rounds of steps until every path has made its last record or failed."""
        changes = row_changes(batch.process, count_events)
        jumps: Jumps = Direct(changes)
        if uses_time(batch.process, batch.first_params()):
            jumps = Thinning.plan(batch, changes, times[-1], self.max_step)
        lanes = min(batch.size, _CPU_LANES) if on_cpu() else batch.size
        # Without x64 a stream has 2**32 positions.
        cap = jnp.minimum(jnp.asarray(self.max_events, float), 2.0 ** (8 * times.itemsize - 1))
        start = jumps.begin(batch, starting_rows(batch, changes.shape[1]))
        path = jnp.arange(lanes, dtype=np.int32)
        first = _Pool(
            walk=_take(start, path),
            path=path,
            output=jnp.zeros(lanes, np.int32),
            waiting=np.int32(lanes),
            round_length=np.int32(16),
            records=jnp.full((batch.size, len(times), changes.shape[1]), MISSING, int),
            status=jnp.zeros(batch.size, np.int32),
        )

        def run_round(pool: _Pool) -> _Pool:
            running = batch.take(pool.path)
            pool = pool._replace(walk=_advance(jumps, running, pool, count, times))
            is_capped = pool.walk.streams.skipped_since(running.streams) > cap
            return _refill(_record(jumps, pool, count, times, is_capped), start, len(times))

        last = lax.while_loop(lambda pool: jnp.any(pool.path < count), run_round, first)
        return last.records, last.status


class _Pool(NamedTuple):
    walk: Walk
    path: Int[Array, " lane"]
    output: Int[Array, " lane"]  # index of the next time to record
    waiting: Any  # the first path that no lane has taken
    round_length: Any
    records: Int[Array, "path time row"]
    status: Int[Array, " path"]


def _take(walk: Walk, paths: Int[Array, " lane"]) -> Walk:
    return jax.tree.map(lambda values: jnp.take(values, paths, axis=-1, mode="clip"), walk)


def _advance(jumps: Jumps, lanes: Batch, pool: _Pool, count: Array, times: Array) -> Walk:
    until = jnp.where(pool.path < count, times[pool.output], -jnp.inf)
    # A lone lane is usually one of a caller's vmap, where rounds of unequal length are costly.
    length = 16 if lanes.size == 1 else pool.round_length
    return lax.fori_loop(0, length, lambda _, walk: jumps.step(lanes, walk, until), pool.walk)


def _record(jumps: Jumps, pool: _Pool, count: Array, times: Array, is_capped: Array) -> _Pool:
    """Save the lanes that passed their output time, and the status of those that failed."""
    walk, is_live, nowhere = pool.walk, pool.path < count, len(pool.status)
    fault = jnp.where(jnp.isnan(walk.clock), np.int32(Status.BAD_RATE), 0)
    fault = jnp.where(jumps.was_outrun(walk), np.int32(Status.STEP_TOO_LONG), fault)
    of_state = state_status(walk.state)
    fault = jnp.where(of_state == Status.OK, fault, of_state)
    fault = jnp.where(is_capped, np.int32(Status.TOO_MANY_EVENTS), fault)
    has_failed = is_live & (fault != Status.OK)
    has_passed = is_live & ~has_failed & jumps.has_passed(walk, times[pool.output])
    records = pool.records.at[jnp.where(has_passed, pool.path, nowhere), pool.output].set(
        walk.state.T.astype(int), mode="drop"
    )
    status = pool.status.at[jnp.where(has_failed, pool.path, nowhere)].set(fault, mode="drop")
    # With m steps between records, rounds of √(2 m cost) balance idling against recording.
    between = pool.round_length * is_live.sum() / (has_passed.sum() + 0.5)
    length = jnp.clip(jnp.sqrt(2 * _COST_OF_RECORDING * between), 1, _LONGEST_ROUND)
    return pool._replace(
        output=jnp.where(has_failed, len(times), pool.output + has_passed),
        round_length=length.astype(np.int32),
        records=records,
        status=status,
    )


def _refill(pool: _Pool, start: Walk, outputs: int) -> _Pool:
    """Give each lane that has finished the next waiting path."""
    is_free = pool.output == outputs
    output = jnp.where(is_free, 0, pool.output)
    if len(pool.path) == len(pool.status):
        return pool._replace(path=jnp.where(is_free, len(pool.path), pool.path), output=output)

    def hand_out() -> tuple[Walk, Array, Array]:
        queue = pool.waiting + jnp.cumsum(is_free, dtype=np.int32)
        path = jnp.where(is_free, queue - 1, pool.path)
        fresh = _take(start, path)
        walk = jax.tree.map(lambda new, old: jnp.where(is_free, new, old), fresh, pool.walk)
        return walk, path, queue[-1]

    walk, path, waiting = lax.cond(
        jnp.any(is_free), hand_out, lambda: (pool.walk, pool.path, pool.waiting)
    )
    return pool._replace(walk=walk, path=path, waiting=waiting, output=output)
