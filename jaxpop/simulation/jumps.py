"""One exact step on every lane: the direct method, or thinning where rates use t."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from operator import and_
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt

from jaxpop.numerics.enclosure import CannotEnclose, enclose
from jaxpop.numerics.quantiles import fast_log
from jaxpop.process.arguments import uses_time
from jaxpop.process.definition import Params
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.status import Status, count_limit
from jaxpop.support.errors import JaxpopWarning

State = Float[Array, "row lane"]
Flags = Bool[Array, " lane"]

_LOOKS = 1000  # at a rate over the whole run, where bounds do not vouch for it
_HEADROOM = 1.5  # above the largest of the looks


class Walk(NamedTuple):
    """Where each lane stands. Its next jump is already timed, so pausing changes nothing.

    Attributes:
        state: Populations, and event counts if wanted.
        steps: Steps taken.
        clock: Time of the next jump; NaN after a fault.
        clock_error: What rounding left out of `clock`, kept in float32 lest the clock stall.
        intensity: The rate at which that jump was timed.
        window: Thinning only: the length of time over which to bound the rates.
        was_exceeded: Thinning only: a rate was found above its bound.
    """

    state: State
    steps: UInt[Array, " lane"]
    clock: Lanes
    clock_error: Lanes | None
    intensity: Lanes
    window: Lanes | None = None
    was_exceeded: Flags | None = None

    @classmethod
    def at_zero(cls, batch: Batch, state: State) -> "Walk":
        """Lanes at t = 0 with no jump timed."""
        zeros = jnp.zeros_like(state[0])
        error = zeros if zeros.dtype == np.float32 else None
        return cls(state, jnp.zeros_like(batch.streams.origin), zeros, error, zeros)

    def is_due(self, until: Lanes) -> Flags:
        """Whether the next jump comes by `until`."""
        if self.clock_error is None:
            return self.clock <= until
        return self.clock_error <= until - self.clock

    def after(self, wait: Lanes) -> "Walk":
        """The same lanes with the clock moved on."""
        if self.clock_error is None:
            return self._replace(clock=self.clock + wait)
        wait = jnp.minimum(wait, 1e37) + self.clock_error
        clock = self.clock + wait
        return self._replace(clock=clock, clock_error=wait - (clock - self.clock))

    def fault(self, of_state: Int[Array, " lane"]) -> Int[Array, " lane"]:
        """Each lane's status, given that of its counts."""
        fault = jnp.where(jnp.isnan(self.clock), np.int32(Status.BAD_RATE), 0)
        if self.was_exceeded is not None:
            fault = jnp.where(self.was_exceeded, np.int32(Status.STEP_TOO_LONG), fault)
        return jnp.where(of_state == Status.OK, fault, of_state)


@dataclass(frozen=True)
class Direct:
    """Gillespie's direct method, for rates that change only at events."""

    changes: Int[np.ndarray, "event row"]

    def begin(self, batch: Batch, state: State) -> Walk:
        """Time each path's first jump."""
        return self._time_next(batch, Walk.at_zero(batch, state), jnp.ones(batch.size, bool))

    def step(self, batch: Batch, walk: Walk, until: Lanes) -> Walk:
        """Make the jumps that are due by `until`, and time the next."""
        is_due = walk.is_due(until)
        event = _choose(_rates(batch, walk), _mark(batch, walk), is_due)
        return self._time_next(batch, _fire(self.changes, walk, event, is_due), is_due)

    def _time_next(self, batch: Batch, walk: Walk, is_due: Flags) -> Walk:
        rates = _rates(batch, walk)
        total = reduce(jnp.add, rates)
        is_sound = _are_sound(rates, total) & _can_count(self.changes, walk.state)
        # abs turns a total of -0 into 0, for a wait of +inf.
        total = jnp.where(is_sound, jnp.abs(total), jnp.nan)
        wait = jnp.where(is_due, _exponential(batch, walk) / total, 0)
        return walk._replace(intensity=total).after(wait)


@dataclass(frozen=True)
class Thinning:
    """Trial events at a rate that bounds the total over a window, each kept with the true share.

    The window doubles when it passes with no trial and halves when a trial is refused, so a quiet
    spell costs a few steps however long it is.

    Attributes:
        changes: What each event adds to each row.
        bounds: For one path and a window: a bound on the total rate, and whether some rate may
            be negative there.
        look: The longest window where a rate may be negative.
        longest: The longest window of all.
    """

    changes: Int[np.ndarray, "event row"]
    bounds: Callable[[Params, list[Array], Array, Array], tuple[Array, Array]]
    look: Float[Array, ""]
    longest: Float[Array, ""]

    def begin(self, batch: Batch, state: State) -> Walk:
        """The first step only looks at the rates, at t = 0."""
        window, never = jnp.full(batch.size, self.look), jnp.zeros(batch.size, bool)
        return Walk.at_zero(batch, state)._replace(window=window, was_exceeded=never)

    def step(self, batch: Batch, walk: Walk, until: Lanes) -> Walk:
        """Settle the trials that are due by `until`, and time the next."""
        assert walk.window is not None
        assert walk.was_exceeded is not None
        is_due, rates = walk.is_due(until), _rates(batch, walk)
        total, is_trial = reduce(jnp.add, rates), is_due & (walk.intensity > 0)
        is_sound = _are_sound(rates, total)
        is_exceeded = is_trial & is_sound & (total > 1.001 * walk.intensity)
        event = _choose(rates, _mark(batch, walk), is_trial & is_sound)
        walk = _fire(self.changes, walk, event, is_due)
        is_sound &= _can_count(self.changes, walk.state) & ~is_exceeded

        shortest = 2 * jnp.finfo(total.dtype).eps * jnp.maximum(walk.clock, self.look)
        window = jnp.where(is_trial & (event == len(rates)), walk.window / 2, walk.window)
        window = jnp.maximum(window, shortest)
        populations = list(walk.state[: len(batch.process.species)])
        bound, may_be_negative = batch.each(
            self.bounds, populations, walk.clock, walk.clock + window
        )
        is_bounded = bound < jnp.inf
        must_narrow = (~is_bounded & (window > shortest)) | (may_be_negative & (window > self.look))
        wait = jnp.where(is_bounded & (bound > 0), _exponential(batch, walk) / bound, jnp.inf)
        has_trial = ~must_narrow & (wait < window)
        wait = jnp.where(must_narrow, 0, jnp.minimum(wait, window))
        window = jnp.where(has_trial, jnp.minimum(window, 8 / bound), 2 * window)
        window = jnp.minimum(jnp.where(must_narrow, window / 4, window), self.longest)
        return walk._replace(
            intensity=jnp.where(is_due, jnp.where(has_trial, bound, 0), walk.intensity),
            window=jnp.where(is_due, window, walk.window),
            was_exceeded=walk.was_exceeded | is_exceeded,
        ).after(jnp.where(is_due, jnp.where(is_sound, wait, jnp.nan), 0))


Jumps = Direct | Thinning


def choose_jumps(
    batch: Batch, changes: Int[np.ndarray, "event row"], end: Array, max_step: float | None
) -> Jumps:
    """The quickest exact step for this process, in a run that lasts until `end`."""
    params = batch.first_params()
    if not uses_time(batch.process, params):
        return Direct(changes)
    span = jnp.where(end > 0, end, 1)

    def enclosed(params: Params, x: list[Array], begin: Array, end: Array) -> tuple[Array, Array]:
        lows, highs = enclose(lambda t: batch.path_rates(params, x, t), begin, end)
        return reduce(jnp.add, highs), ~reduce(and_, [low >= 0 for low in lows])

    def sampled(params: Params, x: list[Array], begin: Array, end: Array) -> tuple[Array, Array]:
        totals = [sum(batch.path_rates(params, x, t)) for t in (begin, (begin + end) / 2, end)]
        return _HEADROOM * reduce(jnp.maximum, totals), jnp.array(False)

    try:
        enclosed(params, list(batch.start[:, 0]), span, span)
    except CannotEnclose as operation:
        if max_step is None:
            warnings.warn(
                f"A rate passes t through {operation}, for which no bound is known. It is looked "
                f"at {_LOOKS:,} times or more in the run, and a briefer pulse may be missed. Give "
                "Gillespie(max_step=...) a time within which the rate changes little.",
                JaxpopWarning,
                stacklevel=2,
            )
        look = span / _LOOKS if max_step is None else jnp.asarray(max_step, float)
        return Thinning(changes, sampled, look, look)
    return Thinning(changes, enclosed, span / _LOOKS, span)


def _rates(batch: Batch, walk: Walk) -> list[Lanes]:
    return batch.rates(walk.state[: len(batch.process.species)], walk.clock)


def _exponential(batch: Batch, walk: Walk) -> Lanes:
    return -fast_log(batch.streams.uniform(2 * walk.steps))


def _mark(batch: Batch, walk: Walk) -> Lanes:
    """A uniform point below the intensity; the rates laid end to end say whose it is."""
    return batch.streams.uniform(2 * walk.steps + 1) * walk.intensity


def _choose(rates: list[Lanes], mark: Lanes, is_due: Flags) -> Int[Array, " lane"]:
    """The event under each mark; one past the last event stands for none."""
    mark = jnp.where(is_due, mark, jnp.inf)
    return sum((~(mark < edge)).astype(int) for edge in accumulate(rates))


def _fire(changes: np.ndarray, walk: Walk, event: Int[Array, " lane"], is_due: Flags) -> Walk:
    table = jnp.asarray(np.pad(changes.T, ((0, 0), (0, 1))), float)
    change = table.at[:, event].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return walk._replace(state=walk.state + change, steps=walk.steps + is_due)


def _are_sound(rates: list[Lanes], total: Lanes) -> Flags:
    return reduce(and_, [rate >= 0 for rate in rates], total < jnp.inf)


def _can_count(changes: np.ndarray, state: State) -> Flags | bool:
    falling, rising = (np.flatnonzero(moves.any(axis=0)) for moves in (changes < 0, changes > 0))
    checks = [state[row] >= 0 for row in falling]
    checks += [state[row] < count_limit(state.dtype) for row in rising]
    return reduce(and_, checks, True)
