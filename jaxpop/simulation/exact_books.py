"""The score and the noise of exact paths, summed as the lanes step.

The log-probability of a path is Σ log W at its events, less the integral of the total rate. Where
rates use t, each stretch of that integral is read at one uniform time within it. The score and the
noise are later multiplied together, so each takes a time of its own, and the product is unbiased.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.numerics.fusion import apart
from jaxpop.numerics.streams import Streams, partner, to_uniform
from jaxpop.simulation.batch import Lanes
from jaxpop.simulation.intervening import entries
from jaxpop.simulation.ledger import Accounts, Ledger, relative_slope
from jaxpop.simulation.walk import Changes, Flags, Move, Walk, where_lanes

Slopes = dict[int, Array]  # by the place of each moving value


class Books(NamedTuple):
    """Sums along each path, with the lanes last.

    Attributes:
        booked: The time up to which they run, less the walk's clock; 0 unless thinned.
        score: The derivative of the log-probability.
        drift: For each controlled species, the change that the rates led one to expect.
        drift_slopes: Its derivatives.
    """

    booked: Lanes
    score: Slopes
    drift: list[Lanes]
    drift_slopes: list[Slopes]

    @property
    def sums(self) -> tuple[Slopes, list[Lanes], list[Slopes]]:
        """All but `booked`."""
        return self.score, self.drift, self.drift_slopes


class _Reading(NamedTuple):
    rate: Float[Array, ""]
    slopes: Slopes


@dataclass(frozen=True)
class Keeper:
    """Keeps the books of a run. With `is_thinned`, events come at the clock and not after it."""

    ledger: Ledger
    changes: Changes
    is_thinned: bool

    def open(self, lanes: int) -> Books:
        """Books with nothing in them."""
        zeros = jnp.zeros(lanes)
        slopes = {place: jnp.zeros((*v.shape, lanes)) for place, v in self.ledger.point.items()}
        count = len(self.ledger.controlled)
        return Books(zeros, slopes, [zeros] * count, [slopes] * count)

    def post(self, walk: Walk, move: Move, until: Lanes) -> Books:
        """The books after a step from `walk`."""
        if not self.is_thinned:
            return self._added(walk, move.event, move.wait, [])
        booked, reach = walk.books.booked, jnp.minimum(walk.time_to(until), 0)
        # Another salt gives numbers that the path itself never uses.
        word = apart(lambda: Streams(walk.streams.origin, ~walk.streams.salt).bits(0))
        shares = [to_uniform(word), to_uniform(partner(word))]
        reads = [walk.clock + booked + (reach - booked) * share for share in shares]
        books = self._added(walk, move.event, reach - booked, reads)
        return books._replace(booked=reach - move.wait)

    def has_reached(self, walk: Walk, until: Lanes) -> Flags | bool:
        """Whether `rows` are those at `until`, for a lane that has passed it."""
        return not self.is_thinned or walk.books.booked >= walk.time_to(until)

    def rows(self, walk: Walk, until: Lanes) -> list[Float[Array, "_ lane"]]:
        """The sums up to `until`, to be recorded below the state."""
        sums = jax.tree.leaves(self._up_to(walk, until).sums)
        return [part.reshape(-1, len(until)) for part in sums]

    def post_intervention(self, before: Walk, after: Walk, is_due: Flags) -> Books:
        """The books once the lanes that were due have had their intervention."""
        score, drift, slopes = entries(self.ledger, before.state, after.state, before.row, is_due)

        def by_place(slopes: Float[Array, "parameter lane"]) -> Slopes:
            parts = self.ledger.split(slopes.T)
            return {place: jnp.moveaxis(part, 0, -1) for place, part in parts.items()}

        gains = by_place(score), list(drift), [by_place(row) for row in slopes]
        sums = jax.tree.map(jnp.add, self._up_to(before, before.due).sums, gains)
        return where_lanes(is_due, Books(jnp.zeros_like(before.clock), *sums), before.books)

    def close(
        self, start: Float[Array, "row path"], records: Float[Array, "path window column"]
    ) -> Accounts:
        """The accounts, from the records at the end of each window."""
        controlled, size = np.array(self.ledger.controlled, int), self.ledger.size
        state, score, drift, slopes = jnp.split(
            records, np.cumsum([len(start), size, len(controlled)]), axis=-1
        )
        noise = state[..., controlled] - start.T[:, None, controlled] - drift
        slopes = slopes.reshape(*noise.shape, size)
        return Accounts(
            score[:, -1], jnp.diff(noise, axis=1, prepend=0), -jnp.diff(slopes, axis=1, prepend=0)
        )

    def _up_to(self, walk: Walk, until: Lanes) -> Books:
        if self.is_thinned:
            return walk.books
        return self._added(walk, jnp.zeros(len(until), int), walk.time_to(until), [])

    def _added(self, walk: Walk, fired: Array, exposure: Lanes, reads: list[Lanes]) -> Books:
        populations = list(walk.state[: len(self.ledger.rates.species)])
        entries = jax.vmap(self._entries, -1, -1)(
            populations, fired, exposure, [walk.clock, *reads]
        )
        return Books(walk.books.booked, *jax.tree.map(jnp.add, walk.books.sums, entries))

    def _entries(
        self, populations: list[Array], fired: Int[Array, ""], exposure: Array, times: list[Array]
    ) -> tuple[Slopes, list[Array], list[Slopes]]:
        """What one lane adds. A rate is differentiated only in the values that it reads."""
        controlled = self.ledger.controlled
        score = jax.tree.map(lambda value: jnp.zeros(value.shape), self.ledger.point)
        drift, drift_slopes = [jnp.zeros(())] * len(controlled), [dict(score) for _ in controlled]
        for event, change in enumerate(self.changes):
            reads = [self._rate(event, populations, t) for t in times]
            at_event, for_score, for_drift = reads if self.is_thinned else reads * 3
            count = (fired == len(self.changes) - event).astype(float)  # numbered from the last
            for place, slope in at_event.slopes.items():
                gain = relative_slope(count, at_event.rate, slope, exposure > 0)
                if self.is_thinned:
                    # A rate of 0 draws no trials, so it must be caught between them.
                    gain += relative_slope(
                        0 * count, for_score.rate, for_score.slopes[place], exposure > 0
                    )
                score[place] += gain - exposure * for_score.slopes[place]
            for row, amount in enumerate(change[list(controlled)].tolist()):
                if amount:
                    drift[row] += amount * exposure * for_drift.rate
                    for place, slope in for_drift.slopes.items():
                        drift_slopes[row][place] += amount * exposure * slope
        return score, drift, drift_slopes

    def _rate(self, event: int, populations: list[Array], t: Array) -> _Reading:
        rates = self.ledger.rates
        read = {place: v for place, v in self.ledger.point.items() if place in rates.reads(event)}
        evaluate = jax.value_and_grad(lambda read: rates.moved(read).rate(event, populations, t))
        return _Reading(*evaluate(read))
