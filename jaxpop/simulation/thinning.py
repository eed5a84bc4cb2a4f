"""Exact steps for rates that use t, by thinning (Lewis & Shedler 1979).

Trial events come at a rate that bounds the total over a window, and each is kept with the true
share. The clock stands at the next trial, and the state is the one before it.

As a rule a window is a node of the `Envelope`, so that its bounds are only looked up. A long window
wastes steps on refused trials, and a short one on passing with no trial; the waste is least when
the two are equal, so each refusal lowers a path's level in the envelope and each empty window
raises it. Where even the shortest cell is too loose, as about a very brief pulse, the path bounds
windows of its own for a spell. Such steps cost several times more, and run only when needed.
"""

import warnings
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpop.numerics.enclosure import CannotEnclose, enclose
from jaxpop.numerics.fusion import apart
from jaxpop.numerics.ode import clock_tick
from jaxpop.numerics.streams import to_uniform
from jaxpop.process.definition import Params
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.envelope import LEVELS, Envelope
from jaxpop.simulation.forcing import Forcing
from jaxpop.simulation.walk import (
    Changes,
    Flags,
    Move,
    Repeat,
    Walk,
    Words,
    edges_above,
    fire,
    where_lanes,
)
from jaxpop.support.errors import JaxpopWarning

_LOOKS = 1000  # at a rate over the whole run, where bounds do not vouch for it
_HEADROOM = 1.5  # above the largest of the looks
_BROKEN, _OUTRUN = -1, -2  # in place of an event's number
_GRADES_TO_A_LEVEL = 2
_PATIENCE = 128  # refusals in the shortest cells, after which a path bounds its own windows
_FORGIVEN = 4  # of those, for each event
_SPELL = 512  # steps in windows of its own
_GROWTH = 1.25  # of such a window, after one that held a trial
_MOST_TRIALS = 8  # expected in it; only the first is used, and a longer window has a looser bound
_BOUND_SLACK = 1.01  # bounds hold but for rounding, so a rate may pass its own by a little


class _Trial(NamedTuple):
    """What a step leaves for the next.

    Attributes:
        intensity: The bound under which the trial was timed; 0 at the end of an empty window, and
            -1 once a rate has been found above its bound.
        grade: From 0 up, it sets the level. Down to -`_PATIENCE` it counts refusals at the lowest,
            and below that the steps left of a spell.
        window: The length of the next window of the path's own.
    """

    intensity: Lanes
    grade: Int[Array, " lane"]
    window: Lanes


@dataclass(frozen=True)
class Thinning:
    """The two kinds of step.

    Attributes:
        changes: What each event adds to each row.
        forcing: The rates, or None if they have no bounds and can only be looked at.
        envelope: Bounds on the forcing's signals, if they are few enough.
        look: The longest window where a rate may be negative.
        longest: The longest window of all.
    """

    changes: Changes
    forcing: Forcing | None
    envelope: Envelope | None
    look: Float[Array, ""]
    longest: Float[Array, ""]

    @classmethod
    def plan(cls, batch: Batch, changes: Changes, end: Array, max_step: float | None) -> "Thinning":
        """Bound the rates by interval arithmetic if their code allows, or else by looking."""
        begin = jnp.asarray(batch.begin, float)
        span = jnp.where(end > begin, end - begin, 1)
        try:
            forcing = Forcing(batch, end)
            rates = partial(forcing.rates, batch.first_params(), list(batch.start[:, 0]))
            jax.eval_shape(partial(enclose, lambda t: rates(forcing.signals(t))), begin, end)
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
            return cls(changes, None, None, look, look)
        return cls(changes, forcing, Envelope.of(forcing.signals, begin, span), span / _LOOKS, span)

    def resume(self, batch: Batch, walk: Walk, is_fresh: Flags | None = None) -> Walk:
        """As `Direct.resume`. The next step of those lanes only looks at the rates."""
        zeros = jnp.zeros(batch.size)
        trial = _Trial(zeros, zeros.astype(int), zeros + self.look)
        if is_fresh is not None:
            trial = where_lanes(is_fresh, trial, walk.memory)
        return walk._replace(memory=trial)

    def advance(self, repeat: Repeat, walk: Walk, until: Lanes) -> Walk:
        """A round of steps of each kind that is needed; a lane idles through the other kind."""
        if self.envelope is None:
            return repeat(self._own_step, walk, True)
        walk = repeat(self._tabled_step, walk, True)
        return repeat(
            self._own_step, walk, jnp.any(self._is_own(walk) & (walk.time_to(until) >= 0))
        )

    def has_passed(self, walk: Walk, until: Lanes) -> Flags:
        """Whether the state is the one at `until`."""
        return walk.time_to(until) < 0

    def was_outrun(self, walk: Walk) -> Flags:
        """Whether a rate was found above its bound."""
        return walk.memory.intensity < 0

    def _is_own(self, walk: Walk) -> Any:
        if self.forcing is None or self.envelope is None:
            return True
        return (walk.memory.grade < -_PATIENCE) | ~self.forcing.may_be_quick

    def _tabled_step(self, batch: Batch, walk: Walk, until: Lanes) -> Move:
        """Thin the trials that come by `until`, and time the next in a node of the envelope."""
        last, envelope = walk.memory, self.envelope
        assert envelope is not None
        is_due = (walk.time_to(until) >= 0) & ~self._is_own(walk)
        word, exponential = walk.draws()
        walk, event = self._thinned(batch, walk, word, is_due, is_quick=True)

        level = lax.div(jnp.maximum(last.grade, 0), _GRADES_TO_A_LEVEL)
        node = apart(envelope.node, walk.clock, level)
        rows = envelope.rows(node)
        signed = apart(lambda: self._total(batch, walk, *envelope.bounds(rows)))

        def time_trial() -> Lanes:
            """The wait, negated if it ends the window. It is -0 where the window must narrow."""
            window = envelope.end(node, level) - walk.clock
            may_be_negative = jnp.signbit(signed) & (level > 0) & (window > 2 * self.look)
            wait = exponential / jnp.abs(signed)
            wait = jnp.minimum(wait, window) * jnp.where(
                jnp.abs(signed) * window > exponential, 1, -1
            )
            return jnp.where(may_be_negative | ~jnp.isfinite(signed), -0.0, wait)

        wait = apart(time_trial)
        has_trial, must_narrow = ~jnp.signbit(wait), jnp.signbit(wait) & (wait == 0)
        was_refused = (last.intensity > 0) & (event == 0)
        grade = last.grade - was_refused + (~has_trial)
        grade = jnp.where((grade < 0) & (event > 0), jnp.minimum(grade + _FORGIVEN, 0), grade)
        # Narrowing goes down a level or, from the lowest, begins a spell.
        narrower = jnp.where(level > 0, last.grade - _GRADES_TO_A_LEVEL, -_PATIENCE - 1)
        grade = jnp.where(must_narrow, narrower, jnp.minimum(grade, LEVELS * _GRADES_TO_A_LEVEL))
        grade = jnp.where(grade < -_PATIENCE, -_PATIENCE - _SPELL, grade)
        trial = last._replace(intensity=jnp.where(has_trial, jnp.abs(signed), 0), grade=grade)
        return self._moved(walk, trial, event, jnp.abs(wait), is_due)

    def _own_step(self, batch: Batch, walk: Walk, until: Lanes) -> Move:
        """The same in a window that doubles when it is empty and halves at a refusal."""
        last, is_due = walk.memory, (walk.time_to(until) >= 0) & self._is_own(walk)
        word, exponential = walk.draws()
        walk, event = self._thinned(batch, walk, word, is_due, is_quick=False)

        shortest = clock_tick(walk.clock, self.look)
        window = jnp.where((last.intensity > 0) & (event == 0), last.window / 2, last.window)
        # The window is what the rounded clock can tell apart.
        end = walk.clock + jnp.maximum(window, shortest)
        window = end - walk.clock
        signed = self._own_total(batch, walk, end)
        bound = jnp.abs(signed)
        # With no bound even on the shortest window, as at a kink, the clock steps over it.
        is_bounded = bound < jnp.inf
        must_narrow = (~is_bounded & (window > 2 * shortest)) | (
            jnp.signbit(signed) & (window > 2 * self.look)
        )
        wait = jnp.where(is_bounded, exponential / bound, jnp.inf)
        has_trial = ~must_narrow & (wait < window)
        wait = jnp.where(must_narrow, 0, jnp.minimum(wait, window))
        grown = jnp.minimum(_GROWTH * window, _MOST_TRIALS / bound)
        window = jnp.where(has_trial, grown, 2 * window)
        window = jnp.minimum(jnp.where(must_narrow, window / 4, window), self.longest)
        grade = jnp.where(last.grade < -_PATIENCE - 1, last.grade + 1, 0)
        trial = _Trial(jnp.where(has_trial, bound, 0), grade, window)
        return self._moved(walk, trial, event, wait, is_due)

    def _moved(self, walk: Walk, trial: _Trial, event: Array, wait: Lanes, is_due: Flags) -> Move:
        trial = trial._replace(intensity=jnp.where(event == _OUTRUN, -1, trial.intensity))
        memory = where_lanes(is_due, trial, walk.memory)
        walk = walk._replace(streams=walk.streams.skip(is_due), memory=memory)
        wait = jnp.where(event < 0, jnp.nan, jnp.where(is_due, wait, 0))
        return Move(walk.after(wait), event, wait)

    def _own_total(self, batch: Batch, walk: Walk, end: Lanes) -> Lanes:
        if self.forcing is not None:
            ranges = jax.vmap(partial(enclose, self.forcing.signals), out_axes=-1)(walk.clock, end)
            return apart(self._total, batch, walk, *ranges)
        looks = walk.clock, (walk.clock + end) / 2, end
        totals = [sum(walk._replace(clock=t).rates(batch)) for t in looks]
        return apart(lambda: _HEADROOM * jnp.asarray(reduce(jnp.maximum, totals)))

    def _total(self, batch: Batch, walk: Walk, lows: list[Array], highs: list[Array]) -> Lanes:
        """A bound on the total rate, from those on the signals.

        It is negated, even if 0, where some rate may be negative.
        """

        def one(params: Params, state: Array, low: list[Array], high: list[Array]) -> Array:
            assert self.forcing is not None
            x = list(state[: len(batch.process.species)])
            lows, highs = enclose(partial(self.forcing.rates, params, x), low, high)
            total = jnp.abs(reduce(jnp.add, [jnp.maximum(high, 0) for high in highs]))
            return jnp.where(reduce(and_, [low >= 0 for low in lows]), total, -total)

        return batch.each(one, walk.state, lows, highs)

    def _thinned(
        self, batch: Batch, walk: Walk, word: Words, is_due: Flags, *, is_quick: bool
    ) -> tuple[Walk, Int[Array, " lane"]]:
        """Keep or refuse each trial that is due."""

        def thin() -> Int[Array, " lane"]:
            if self.forcing is None:
                rates = walk.rates(batch)
            else:
                x = list(walk.state[: len(batch.process.species)])
                signals = self.forcing.signals_at(walk.clock, is_quick=is_quick)
                rates = batch.each(self.forcing.rates, x, signals)
            edges, intensity = list(accumulate(rates)), walk.memory.intensity
            event = edges_above(to_uniform(word) * intensity, edges)
            event = jnp.where(edges[-1] > _BOUND_SLACK * intensity, _OUTRUN, event)
            event = jnp.where(intensity > 0, event, 0)
            event = jnp.where(walk.is_sound(self.changes, rates, edges[-1]), event, _BROKEN)
            return jnp.where(is_due, event, 0)

        event = apart(thin)
        state = apart(fire, self.changes, walk.state, jnp.maximum(event, 0))
        return walk._replace(state=state).triggered(batch, event > 0), event
