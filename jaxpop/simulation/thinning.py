"""Exact steps for rates that use t, by thinning (Lewis & Shedler 1979)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from operator import and_
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpop.numerics.enclosure import CannotEnclose, enclose
from jaxpop.numerics.fusion import apart
from jaxpop.numerics.streams import to_uniform
from jaxpop.process.definition import Params
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.walk import Changes, Flags, Move, Walk, Words, edges_above, fire, where_lanes
from jaxpop.support.errors import JaxpopWarning

_LOOKS = 1000  # at a rate over the whole run, where bounds do not vouch for it
_HEADROOM = 1.5  # above the largest of the looks
_BROKEN, _OUTRUN = -1, -2  # in place of an event's number


class _Trial(NamedTuple):
    intensity: Lanes  # the bound under which it was timed; 0 at the end of an empty window
    window: Lanes  # the length of time over which to bound the rates next
    was_outrun: Flags


@dataclass(frozen=True)
class Thinning:
    """Trial events at a rate that bounds the total over a window, each kept with the true share.

    The clock stands at the next trial, and the state is the one before it. The window doubles when
    it passes with no trial and halves when a trial is refused, so a quiet spell costs a few steps
    however long it is.

    Attributes:
        changes: What each event adds to each row.
        bound: A bound on one path's total rate over a window. It is negated, even if 0, where some
            rate may be negative.
        look: The longest window where a rate may be negative.
        longest: The longest window of all.
    """

    changes: Changes
    bound: Callable[[Params, list[Array], Array, Array], Array]
    look: Float[Array, ""]
    longest: Float[Array, ""]

    @classmethod
    def plan(cls, batch: Batch, changes: Changes, end: Array, max_step: float | None) -> "Thinning":
        """Bound the rates by interval arithmetic if their code allows, or else by looking."""
        span = jnp.where(end > batch.begin, end - batch.begin, 1)

        def enclosed(params: Params, x: list[Array], begin: Array, end: Array) -> Array:
            lows, highs = enclose(lambda t: batch.path_rates(params, x, t), begin, end)
            total = jnp.abs(reduce(jnp.add, [jnp.maximum(high, 0) for high in highs]))
            return jnp.where(reduce(and_, [low >= 0 for low in lows]), total, -total)

        def sampled(params: Params, x: list[Array], begin: Array, end: Array) -> Array:
            totals = [sum(batch.path_rates(params, x, t)) for t in (begin, (begin + end) / 2, end)]
            return _HEADROOM * jnp.asarray(reduce(jnp.maximum, totals))

        try:
            enclosed(batch.first_params(), list(batch.start[:, 0]), span, 2 * span)
        except CannotEnclose as operation:
            if max_step is None:
                warnings.warn(
                    f"A rate passes t through {operation}, for which no bound is known. It is "
                    f"looked at {_LOOKS:,} times or more in the run, and a briefer pulse may be "
                    "missed. Give Gillespie(max_step=...) a time in which the rate changes little.",
                    JaxpopWarning,
                    stacklevel=2,
                )
            look = span / _LOOKS if max_step is None else jnp.asarray(max_step, float)
            return cls(changes, sampled, look, look)
        return cls(changes, enclosed, span / _LOOKS, span)

    def resume(self, batch: Batch, walk: Walk, is_fresh: Flags | None = None) -> Walk:
        """As `Direct.resume`. The next step of those lanes only looks at the rates."""
        zeros = jnp.zeros(batch.size)
        trial = _Trial(zeros, zeros + self.look, zeros > 0)
        if is_fresh is not None:
            trial = where_lanes(is_fresh, trial, walk.memory)
        return walk._replace(memory=trial)

    def step(self, batch: Batch, walk: Walk, until: Lanes) -> Move:
        """Settle the trials that come by `until`, and time the next."""
        last, is_due = walk.memory, walk.time_to(until) >= 0
        word, exponential = walk.draws()
        event = apart(self._settle, batch, walk, word, is_due)
        state = apart(fire, self.changes, walk.state, jnp.maximum(event, 0))
        walk = walk._replace(state=state).triggered(batch, event > 0)

        shortest = 2 * jnp.finfo(until.dtype).eps * jnp.maximum(jnp.abs(walk.clock), self.look)
        window = jnp.where((last.intensity > 0) & (event == 0), last.window / 2, last.window)
        # The window is what the rounded clock can tell apart.
        end = walk.clock + jnp.maximum(window, shortest)
        window = end - walk.clock
        populations = list(walk.state[: len(batch.process.species)])
        signed = apart(batch.each, self.bound, populations, walk.clock, end)
        bound = jnp.abs(signed)
        # With no bound even on the shortest window, as at a kink, the clock steps over it.
        is_bounded = bound < jnp.inf
        must_narrow = (~is_bounded & (window > 2 * shortest)) | (
            jnp.signbit(signed) & (window > 2 * self.look)
        )
        wait = jnp.where(is_bounded, exponential / bound, jnp.inf)
        has_trial = ~must_narrow & (wait < window)
        wait = jnp.where(must_narrow, 0, jnp.minimum(wait, window))
        window = jnp.where(has_trial, jnp.minimum(1.25 * window, 8 / bound), 2 * window)
        window = jnp.minimum(jnp.where(must_narrow, window / 4, window), self.longest)
        trial = _Trial(
            jnp.where(is_due, jnp.where(has_trial, bound, 0), last.intensity),
            jnp.where(is_due, window, last.window),
            last.was_outrun | (event == _OUTRUN),
        )
        walk = walk._replace(streams=walk.streams.skip(is_due), memory=trial)
        wait = jnp.where(event < 0, jnp.nan, jnp.where(is_due, wait, 0))
        return Move(walk.after(wait), event, wait)

    def has_passed(self, walk: Walk, until: Lanes) -> Flags:
        """Whether the state is the one at `until`."""
        return walk.time_to(until) < 0

    def was_outrun(self, walk: Walk) -> Flags:
        """Whether a rate was found above its bound."""
        return walk.memory.was_outrun

    def _settle(self, batch: Batch, walk: Walk, word: Words, is_due: Flags) -> Int[Array, " lane"]:
        rates, intensity = walk.rates(batch), walk.memory.intensity
        edges = list(accumulate(rates))
        event = jnp.where(
            edges[-1] > 1.01 * intensity, _OUTRUN, edges_above(to_uniform(word) * intensity, edges)
        )
        event = jnp.where(intensity > 0, event, 0)
        return jnp.where(
            is_due, jnp.where(walk.is_sound(self.changes, rates, edges[-1]), event, _BROKEN), 0
        )
