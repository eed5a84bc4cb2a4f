"""Exact paths, many at a time.

A fixed number of lanes step together, each on its own path and at its own time. A lane that passes
an output time idles until the round ends; it then records its state, and after its last record
takes the next path that is waiting. So no path waits for a slower one. A path's n-th step always
uses the same random numbers, whichever lane runs it and however long the rounds are. A lane waits
in the same way for an intervention, and then starts afresh from its time, as a Markov process may.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpop.numerics.fusion import IN_BOUNDS, apart
from jaxpop.numerics.streams import Streams
from jaxpop.process.arguments import uses_time
from jaxpop.process.network import Network
from jaxpop.simulation.batch import Batch, Method, on_cpu, row_changes, starting_rows
from jaxpop.simulation.direct import Direct
from jaxpop.simulation.exact_books import Keeper
from jaxpop.simulation.ledger import Accounts, Ledger
from jaxpop.simulation.sparse import Sparse
from jaxpop.simulation.status import MISSING, Status, count_faults
from jaxpop.simulation.thinning import Thinning
from jaxpop.simulation.walk import Flags, Step, Walk, where_lanes
from jaxpop.support.errors import InputError

Jumps = Direct | Thinning | Sparse

_CPU_LANES = 264  # not a power of two, lest the rows of the state contend for one set of the cache
_SPARSE_LANES = 64  # each has a tree of its own to keep in the cache
_USUAL_ROUND, _LONGEST_ROUND = 16, 256
_COST_OF_RECORDING = 3  # in steps
_PASSED = -1  # beside the codes of `Status`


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
    _takes_tables: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.max_events, Real) or not 1 <= self.max_events < np.inf:
            raise InputError(f"max_events must be 1 or more and finite, not {self.max_events!r}.")
        if self.max_step is not None and not (
            isinstance(self.max_step, Real) and 0 < self.max_step < np.inf
        ):
            raise InputError(f"max_step must be a positive number, not {self.max_step!r}.")

    def _sample(
        self, batch: Batch, count: Int[Array, ""], times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"]]:
        return self._walk(batch, count, times, count_events, None)[:2]

    def _sample_scored(
        self, ledger: Ledger, batch: Batch, count: Array, times: Array, count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"], Accounts]:
        """Record at the ends of the windows too, which does not change an exact path."""
        shares = jnp.arange(1, ledger.windows) / ledger.windows
        stops = jnp.append(batch.begin + (times[-1] - batch.begin) * shares, times)
        order = jnp.argsort(stops, stable=True)
        records, status, keeper = self._walk(batch, count, stops[order], count_events, ledger)
        places = jnp.argsort(order)  # of each stop among the records
        ends, outputs = jnp.split(places, [ledger.windows - 1])
        start = starting_rows(batch, count_events)
        accounts = keeper.close(start, records[:, jnp.append(ends, outputs[-1])])
        return records[:, outputs, : len(start)].astype(int), status, accounts

    def _walk(
        self, batch: Batch, count: Array, times: Array, count_events: bool, ledger: Ledger | None
    ) -> tuple[Array, Int[Array, " path"], Any]:
        """Run rounds of steps until every path has made its last record or failed."""
        jumps: Jumps
        keeper, lanes = None, _CPU_LANES
        if isinstance(batch.process, Network):
            jumps, lanes = Sparse.plan(batch.process), _SPARSE_LANES
        else:
            changes = row_changes(batch.process, count_events)
            is_thinned = uses_time(batch.process, batch.first_params())
            if is_thinned:
                jumps = Thinning.plan(batch, changes, times[-1], self.max_step)
            else:
                jumps = Direct(changes)
            keeper = None if ledger is None else Keeper(ledger, changes, is_thinned)
        lanes = min(batch.size, lanes) if on_cpu() else batch.size
        # Without x64 a stream has 2**32 positions.
        bits = 8 * times.itemsize
        cap = jnp.minimum(jnp.asarray(self.max_events, float), 2.0 ** (bits - 1))
        start = Walk.begin(batch, starting_rows(batch, count_events))
        run = _Scheduler(jumps, keeper, batch, start, count, times, cap)
        last = lax.while_loop(lambda pool: pool.live > 0, run.round, run.first_pool(lanes))
        return last.records.reshape(batch.size, len(times), -1), last.status, keeper


class _Crew(NamedTuple):
    """What changes only when a lane takes a new path."""

    path: Int[Array, " lane"]
    own: dict[str, Any]
    streams: Streams  # as they were at the start
    waiting: Any  # the first path that no lane has taken


class _Pool(NamedTuple):
    walk: Walk
    crew: _Crew
    output: Int[Array, " lane"]  # index of the next time to record
    live: Any  # lanes that have a path
    round_length: Any
    records: Int[Array, "path*time row"]
    status: Int[Array, " path"]


@dataclass(frozen=True)
class _Scheduler:
    jumps: Jumps
    keeper: Keeper | None
    batch: Batch
    start: Walk
    count: Array
    times: Float[Array, " time"]
    cap: Array

    def first_pool(self, lanes: int) -> _Pool:
        path = jnp.arange(lanes, dtype=np.int32)
        walk, crew = self._take(path, np.int32(lanes))
        walk = self.jumps.resume(self._lanes(walk, crew), walk)
        record = self._record(walk, walk.clock)
        return _Pool(
            walk,
            crew,
            output=jnp.zeros(lanes, np.int32),
            live=jnp.minimum(self.count, lanes).astype(np.int32),
            round_length=np.int32(_USUAL_ROUND),
            records=jnp.full(
                (self.batch.size * len(self.times), len(record)), MISSING, record.dtype
            ),
            status=jnp.zeros(self.batch.size, np.int32),
        )

    def round(self, pool: _Pool) -> _Pool:
        """Step, record the lanes that passed their output time, and replace finished paths."""
        lanes = self._lanes(pool.walk, pool.crew)
        is_live = pool.crew.path < self.count
        until = jnp.where(is_live, self.times.at[pool.output].get(**IN_BOUNDS), -jnp.inf)
        if pool.walk.due is not None:
            until = jnp.minimum(until, pool.walk.due)
        # A lone lane is usually one of a caller's vmap, where rounds of unequal length are costly.
        length = _USUAL_ROUND if lanes.size == 1 else pool.round_length

        def repeat(step: Step, walk: Walk, is_needed: Any) -> Walk:
            take = partial(self._step, step, lanes, until)
            return lax.fori_loop(0, length * is_needed, lambda _, walk: take(walk), walk)

        if isinstance(self.jumps, Sparse):
            walk = self.jumps.round(pool.walk, until)
        else:
            walk = self.jumps.advance(repeat, pool.walk, until)

        verdict = apart(lambda: jnp.where(is_live, self._verdict(walk, pool.crew, until), 0))
        has_passed, outputs = verdict == _PASSED, len(self.times)
        stopped = has_passed.sum(dtype=np.int32)
        if walk.due is not None:
            is_due = has_passed & (walk.due <= until)
            has_passed &= ~is_due
            walk = lax.cond(
                is_due.any(), lambda: self._intervene(lanes, walk, is_due), lambda: walk
            )
        # The other lanes write beyond the end, and are dropped.
        place = jnp.where(has_passed, pool.crew.path * outputs + pool.output, len(pool.records))
        records = pool.records.at[place].set(self._record(walk, until).T, mode="drop")
        output = jnp.where(verdict > 0, outputs, pool.output + has_passed)  # a failure ends a path
        # With m steps between records, rounds of √(2 m cost) balance idling against recording.
        between = pool.round_length * pool.live / (stopped + 0.5)
        length = jnp.clip(jnp.sqrt(2 * _COST_OF_RECORDING * between), 1, _LONGEST_ROUND)

        state = walk, pool.crew, output, pool.live, pool.status
        walk, crew, output, live, status = lax.cond(
            output.max() == outputs, self._refill, lambda *state: state[:-1], *state, verdict
        )
        return _Pool(walk, crew, output, live, length.astype(np.int32), records, status)

    def _lanes(self, walk: Walk, crew: _Crew) -> Batch:
        return replace(self.batch, own=crew.own, start=walk.state, streams=crew.streams)

    def _intervene(self, lanes: Batch, before: Walk, is_due: Flags) -> Walk:
        walk = self.jumps.resume(lanes, before.intervened(lanes, is_due), is_due)
        if self.keeper is None:
            return walk
        return walk._replace(books=self.keeper.post_intervention(before, walk, is_due))

    def _step(self, step: Step, lanes: Batch, until: Array, walk: Walk) -> Walk:
        move = step(lanes, walk, until)
        if self.keeper is None:
            return move.walk
        return move.walk._replace(books=self.keeper.post(walk, move, until))

    def _record(self, walk: Walk, until: Array) -> Array:
        if self.keeper is None:
            return walk.state.astype(int)
        return jnp.concatenate([walk.state, *self.keeper.rows(walk, until)])

    def _verdict(self, walk: Walk, crew: _Crew, until: Array) -> Int[Array, " lane"]:
        """A lane's fault, or else whether it has passed its output time."""
        has_passed = self.jumps.has_passed(walk, until)
        if self.keeper is not None:
            has_passed &= self.keeper.has_reached(walk, until)
        verdict = jnp.where(has_passed, np.int32(_PASSED), 0)
        for status, is_so in (
            (Status.BAD_RATE, jnp.isnan(walk.clock)),
            (Status.STEP_TOO_LONG, self.jumps.was_outrun(walk)),
            *count_faults(walk.state),
            (Status.BAD_INPUT, walk.held is not None and jnp.isnan(walk.state).any(axis=0)),
            (Status.TOO_MANY_EVENTS, walk.streams.skipped_since(crew.streams) > self.cap),
        ):
            verdict = jnp.where(is_so, np.int32(status), verdict)
        return verdict

    def _refill(
        self, walk: Walk, crew: _Crew, output: Array, _: Array, status: Array, verdict: Array
    ) -> tuple[Walk, _Crew, Array, Array, Array]:
        """Note the failures, and give each lane that has finished the next waiting path."""
        status = status.at[jnp.where(verdict > 0, crew.path, len(status))].set(verdict, mode="drop")
        is_free = output == len(self.times)
        if len(output) == self.batch.size:
            crew = crew._replace(path=jnp.where(is_free, len(output), crew.path))
        else:
            queue = crew.waiting + jnp.cumsum(is_free, dtype=np.int32)
            fresh, crew = self._take(jnp.where(is_free, queue - 1, crew.path), queue[-1])
            fresh = where_lanes(is_free, fresh, walk._replace(memory=None))
            walk = fresh._replace(memory=walk.memory)
            walk = self.jumps.resume(self._lanes(walk, crew), walk, is_free)
        live = jnp.sum(crew.path < self.count, dtype=np.int32)
        return walk, crew, jnp.where(is_free, 0, output), live, status

    def _take(self, path: Int[Array, " lane"], waiting: Any) -> tuple[Walk, _Crew]:
        walk = jax.tree.map(lambda values: jnp.take(values, path, axis=-1, mode="clip"), self.start)
        if self.keeper is not None:
            walk = walk._replace(books=self.keeper.open(len(path)))
        return walk, _Crew(path, self.batch.take(path).own, walk.streams, waiting)
