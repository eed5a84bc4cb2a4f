"""Where leaps begin and end: on a regular grid, cut at interventions and at the edges of pulses.

A leap reads a rate at its middle, which is right if the rate changes little in it, or steadily.
Interval bounds tell which: each half of a steady change holds about half of it, while a jump or a
pulse shows whole in one half. A step that is neither is cut where it stops being so. A piece is
divided further where a rate bends in it and, since a pulse may be far faster than the rates that
the step was chosen for, until few individuals are lost in each leap. The populations play no part,
so all paths can share the leaps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpop.numerics.enclosure import enclose
from jaxpop.numerics.ode import finest_step
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import reads
from jaxpop.process.definition import Params, Process
from jaxpop.process.pulses import watched_events, watched_states
from jaxpop.simulation.batch import Batch
from jaxpop.simulation.forcing import Forcing

_LITTLE = 0.1  # of a rate: a change that a leap may hold, whatever its shape
_STEADY = 0.7  # of a larger change: the most that half of the leap may hold
_NEGLIGIBLE = 1e-7  # events for each individual, that a leap may misplace
_MOST_BEND = 0.003  # of a rate: the error in reading it at the middle of a leap
_MOST_LOST = 0.02  # of a population, in a leap of a step that was cut; its variance errs as much
_MOST_PARTS = 256  # of one piece
_NEXT_TO_NOBODY = 1e-15  # a population so small that hardly any change is negligible for it
_MOST_LEAPS = 20_000  # in one step
_ADVICE = "the step may be missed. Tabulate that part for jnp.interp, or keep the step short."


class Gap(NamedTuple):
    """The time between two outputs, in equal steps."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    steps: Int[Array, ""]


class Cursor(NamedTuple):
    """How far the leaps have come: one number each, or one for each lane.

    Attributes:
        clock: The time.
        taken: Leaps since the start.
        step: Steps finished in this gap.
        leaps: Leaps taken in this step.
        piece_end: Where the present piece of the step ends.
        parts: Leaps left in that piece.
        row: The next intervention's row of the agenda.
    """

    clock: Any
    taken: Any
    step: Any
    leaps: Any
    piece_end: Any
    parts: Any
    row: Any


class Leap(NamedTuple):
    """One leap, whose length is 0 on a lane that has to wait. A regular one has no flags.

    Attributes:
        t: When it begins.
        length: How long it is.
        is_due: Whether an intervention comes at its end.
        is_lost: Whether a rate changes too often to be followed.
    """

    t: Any
    length: Any
    is_due: Any = None
    is_lost: Any = None


@dataclass(frozen=True)
class Pace:
    """The leaps of a batch.

    Attributes:
        batch: The paths.
        watched: The events whose rates use t, if there are any.
        is_shared: Whether all lanes take the same leaps.
        agenda: The times of the interventions, with the lanes last unless shared.
        signals: If the lanes differ but only in how they scale these, a step in which the signals
            are smooth need not be looked at on each lane.
    """

    batch: Batch
    watched: Process | None
    is_shared: bool
    agenda: Float[Array, "row ..."]
    signals: Callable[[Array], list[Array]] | None

    @classmethod
    def plan(cls, batch: Batch, end: Array) -> "Pace":
        """Find what the leaps depend on."""
        process = batch.process
        watched = watched_events(process, batch.first_params(), _ADVICE)

        def agenda(params: Params) -> Array:
            return Agenda.of(process, params).times

        def timing(own: Params) -> Any:
            params, nobody = {**batch.shared, **own}, jnp.zeros(len(process.species))
            return agenda(params), watched and watched.rates(nobody, params)

        is_shared = not batch.own or not reads(timing, jax.tree.map(lambda x: x[0], batch.own))
        times = agenda(batch.first_params()) if is_shared else batch.each(agenda)
        signals = None
        if watched is not None and not is_shared:
            forcing = Forcing(replace(batch, process=watched), end)
            signals = forcing.signals if forcing.only_scales_signals() else None
        return cls(batch, watched, is_shared, times, signals)

    @property
    def is_regular(self) -> bool:
        """Whether every leap is a whole step."""
        return self.watched is None and not self.batch.process.interventions

    def start(self) -> Cursor:
        """Before the first leap."""
        batch, none = self.batch, jnp.zeros((), np.int32)
        begin = jnp.asarray(batch.begin, float)

        def one(params: Params) -> Cursor:
            row = Agenda.of(batch.process, params).first_after(begin, batch.is_start)
            return Cursor(begin, none, none, none, begin, none, row)

        return self._each(one)

    def is_unfinished(self, cursor: Cursor, gap: Gap) -> Bool[Array, ""]:
        """Whether any lane has a leap or an intervention left in the gap."""
        if self.is_regular:
            return cursor.step < gap.steps
        due = jnp.take_along_axis(self.agenda, cursor.row[None], axis=0)[0]
        return jnp.any((cursor.step < gap.steps) | (due <= gap.end))

    def advance(self, cursor: Cursor, gap: Gap) -> tuple[Cursor, Leap]:
        """The next leap."""
        length = (gap.end - gap.begin) / jnp.maximum(gap.steps, 1)
        if self.is_regular:
            leap = Leap(gap.begin + cursor.step * length, length)
            return cursor._replace(taken=cursor.taken + 1, step=cursor.step + 1), leap

        # Lanes that have finished a step wait for the rest.
        step = cursor.step.min()
        stop = jnp.where(step + 1 >= gap.steps, gap.end, gap.begin + (step + 1) * length)
        may_cut = ~self._are_signals_smooth(jnp.minimum(gap.begin + step * length, stop), stop)

        def one(params: Params, agenda: Array, cursor: Cursor) -> tuple[Cursor, Leap]:
            clock, due, is_going = cursor.clock, agenda[cursor.row], cursor.step == step
            is_lost = cursor.leaps >= _MOST_LEAPS
            limit = jnp.maximum(jnp.minimum(stop, due), clock)
            piece_end, parts = self._piece(params, cursor, limit, may_cut & is_going & ~is_lost)
            reach = jnp.where(parts > 1, clock + (piece_end - clock) / parts, piece_end)
            is_due = (due <= reach) & (parts == 1)
            ends_step = is_going & (reach >= stop) & (parts == 1)
            moved = Cursor(
                clock=reach,
                taken=cursor.taken + (reach > clock),
                step=jnp.minimum(cursor.step + ends_step, gap.steps),
                leaps=jnp.where(ends_step & ~is_lost, 0, cursor.leaps + (reach > clock)),
                piece_end=piece_end,
                parts=parts - 1,
                row=cursor.row + is_due,
            )
            return moved, Leap(clock, reach - clock, is_due, is_lost)

        return self._each(one, self.agenda, cursor)

    def _are_signals_smooth(self, begin: Array, end: Array) -> Bool[Array, ""]:
        if (signals := self.signals) is None:
            return jnp.array(False)

        def values(_: Array, t: Array) -> Array:
            return jnp.concatenate([jnp.ravel(signal).astype(float) for signal in signals(t)])

        # Nothing is known of their scale, so they are watched as if for next to nobody.
        look = _WatchedRates(values, np.full((1, 1), _NEXT_TO_NOBODY), None).look(begin, end)
        return look.is_smooth & (look.bend <= _MOST_BEND)

    def _each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        if self.is_shared:
            return function(self.batch.first_params(), *arrays)
        return self.batch.each(function, *arrays)

    def _piece(
        self, params: Params, cursor: Cursor, limit: Array, may_cut: Array
    ) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """Where the present piece ends, and the leaps left in it; a new one if the last is done."""
        if self.watched is None:
            return limit, jnp.ones((), np.int32)
        process, goes_on = self.watched, cursor.parts > 0
        states, taken = watched_states(len(process.species)), np.maximum(-process.incidence, 0)
        watch = _WatchedRates(lambda state, t: process.rates(state, params, t), states, taken)
        end, piece = watch.piece(cursor.clock, limit, may_cut & ~goes_on)
        is_cut = (end < limit) | (cursor.leaps > 0)
        # The midpoint rule's error falls as the square of the number of parts.
        parts = jnp.maximum(jnp.sqrt(piece.bend / _MOST_BEND), is_cut * piece.lost / _MOST_LOST)
        parts = jnp.clip(jnp.ceil(parts), 1, _MOST_PARTS)
        return (
            jnp.where(goes_on, cursor.piece_end, end),
            jnp.where(goes_on, cursor.parts, parts.astype(np.int32)),
        )


class _Look(NamedTuple):
    """What the bounds show of the time from a piece's beginning to `end`."""

    end: Float[Array, ""]
    is_smooth: Bool[Array, ""]
    change: Float[Array, "state event"]  # of each rate, for each individual
    bend: Float[Array, ""]  # the largest relative error of the midpoint rule
    lost: Float[Array, ""]  # the largest share of a population


@dataclass(frozen=True)
class _WatchedRates:
    """The rates that use t, at a few fixed states, and what their events take of each species."""

    rates: Callable[[Array, Array], Float[Array, " event"]]
    states: Float[np.ndarray, "state species"]
    taken: Int[np.ndarray, "event species"] | None

    def piece(self, begin: Array, limit: Array, may_cut: Array) -> tuple[Array, _Look]:
        """The end of a smooth piece, found by bisection, and what is known of the piece."""

        def is_open(search: tuple[Array, _Look, _Look]) -> Array:
            is_first, smooth, rough = search
            in_doubt = (rough.change - smooth.change) * (rough.end - smooth.end)
            is_fine = rough.end - smooth.end <= finest_step(begin, limit - begin) / 16  # two ticks
            return may_cut & (is_first | ~(is_fine | jnp.all(in_doubt <= _NEGLIGIBLE)))

        def halve(search: tuple[Array, _Look, _Look]) -> tuple[Array, _Look, _Look]:
            is_first, smooth, rough = search
            look = self.look(begin, jnp.where(is_first, limit, (smooth.end + rough.end) / 2))
            smooth = jax.tree.map(partial(jnp.where, look.is_smooth), look, smooth)
            rough = jax.tree.map(partial(jnp.where, look.is_smooth), rough, look)
            return jnp.array(False), smooth, rough

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.look, begin, limit))
        first = jnp.array(True), blank._replace(end=begin), blank._replace(end=limit)
        _, smooth, rough = lax.while_loop(is_open, halve, first)
        # The piece ends just past the edge, so that the next one begins clear of it.
        return rough.end, smooth

    def look(self, begin: Array, end: Array) -> _Look:
        """Bound the rates over a window and over its halves."""
        states = jnp.asarray(self.states, float)

        def bounds(low: Array, high: Array, state: Array) -> tuple[Array, Array]:
            lows, highs = enclose(lambda t: [self.rates(state, t)], low, high)
            return lows[0], highs[0]

        middle = (begin + end) / 2
        windows = jnp.stack([begin, begin, middle]), jnp.stack([end, middle, end])
        at_states = jax.vmap(bounds, (None, None, 0))
        lows, highs = lax.stop_gradient(jax.vmap(at_states, (0, 0, None))(*windows, states))
        individuals = states.min(axis=1, keepdims=True)
        change, first, second = (highs - lows) / individuals
        least = jnp.minimum(jnp.abs(lows[0]), jnp.abs(highs[0])) / individuals
        is_slight = (change <= _LITTLE * least) | (change * (end - begin) <= _NEGLIGIBLE)
        is_steady = (jnp.maximum(first, second) <= _STEADY * change) & jnp.isfinite(change)
        is_beyond_help = ~(jnp.isfinite(first) | jnp.isfinite(second))
        is_smooth = jnp.all(is_slight | is_steady | is_beyond_help)

        def rates(t: Array) -> Array:
            return jax.vmap(self.rates, (0, None))(states, t)

        quarters = begin + (end - begin) * jnp.array([0.25, 0.5, 0.75])
        early, central, late = lax.stop_gradient(jax.vmap(rates)(quarters))
        bend = jnp.abs((early + late) / 2 - central) / (jnp.abs(early) + jnp.abs(late)) * 2
        bend = bend.max(where=~is_slight & jnp.isfinite(bend), initial=0)
        # At the smallest state, a rate that is not linear is least overstated.
        pace = jnp.nan_to_num(highs[0, 0] / individuals[0], posinf=0).clip(0)
        lost = (end - begin) * (0 if self.taken is None else (pace @ self.taken).max())
        return _Look(end, is_smooth, jnp.where(jnp.isnan(change), jnp.inf, change), bend, lost)
