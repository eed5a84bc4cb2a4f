"""The approximations of Aparicio, Natiello & Solari (2010), which leap over many events."""

from abc import abstractmethod
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.numerics.fusion import any_of, apart, fold, nonzero_slots, stack
from jaxpop.numerics.quantiles import Reals, normal_quantile, poisson_quantile
from jaxpop.numerics.streams import Streams
from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import Params, Process
from jaxpop.simulation.batch import Batch, Lanes, Populations, on_cpu
from jaxpop.simulation.fixed_step import Counts, Draw, FixedStep, apply_events, net_changes
from jaxpop.simulation.ledger import poisson_terms
from jaxpop.simulation.utility import turnover
from jaxpop.support.errors import InputError

_MEAN_TOLERANCE = 0.05  # of a population plus one, between Euler's rule and the midpoint rule
_MOST_TRIES = 500  # in one step, at subdividing it and at cancelling its events
_GROWTH = 1.25  # of a piece of the step, after one that was accepted
_FEW_EVENTS, _MANY_LANES = 16, 256

_rates_at = eqx.filter_jit(Process.rates)


class _MeanLeap(FixedStep):
    """A step about the self-consistent means, which is right only if populations change little."""

    def _warning(
        self, process: Process, params: Params, start: np.ndarray, times: np.ndarray
    ) -> str:
        """Say if one step outlasts an individual; truncation would then hide the error."""
        step = min(float(np.asarray(self.step)), np.diff(times).max())
        rates = _rates_at(process, start, params, np.asarray(times[0]))
        if not is_concrete(rates) or not np.isfinite(rates).all():
            return ""
        pace = turnover(process, start[None], np.asarray(rates)[None])
        if step * pace <= 1:
            return ""
        return (
            f"A step of {step:.3g} is longer than the {1 / pace:.3g} that an individual stays in "
            "its population at the start, so the paths are inaccurate. Use a step below "
            f"{0.1 / pace:.3g}, or Gillespie; see jaxpop.utility_range."
        )


class _CountLeap(_MeanLeap):
    """Whole counts about the self-consistent means, cut back where they would overdraw."""

    @abstractmethod
    def _draw(self, tails: Reals, means: Reals) -> Reals:
        """Counts from uniform numbers."""

    def _event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Draw, then truncate."""
        drawn = self._draw_all(self_consistent_means(batch, populations, t, step), streams)
        return _afforded(batch, populations, drawn, t + step / 2, streams)

    def _draw_all(self, means: Counts, streams: Streams) -> Counts:
        events = jnp.arange(len(means))

        def draw(event: Array, means: Reals) -> Reals:
            is_usable = means < jnp.inf
            counts = self._draw(apart(streams.uniform, event), jnp.where(is_usable, means, 0))
            return jnp.where(is_usable, counts, means)

        if on_cpu() and means.shape[1] >= _MANY_LANES:
            # An event's means are alike across lanes, so it seldom needs both ways of drawing.
            return lax.map(lambda pair: draw(*pair), (events, means))
        return draw(events[:, None], means)


class PoissonLeap(_CountLeap):
    """The truncated Poisson approximation (eqs. A.2 to A.4). It keeps conserved totals.

    Args:
        step: The longest leap (δt); see `utility_range`.
    """

    def _draw(self, tails: Reals, means: Reals) -> Reals:
        """Poisson counts."""
        return poisson_quantile(tails, means)

    def _scored_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Draw:
        """Truncation reads no parameter, so the counts before it carry the whole score."""
        means = self_consistent_means(batch, populations, t, step)
        drawn = self._draw_all(lax.stop_gradient(means), streams)
        counts = _afforded(batch, populations, drawn, t + step / 2, streams)
        return Draw(counts, fold(jnp.add, poisson_terms(drawn, means)), drawn - means)


class IntegerGaussLeap(_CountLeap):
    """Rounded normal counts in place of Poisson ones (eq. 2.8). Rare events all but vanish.

    Args:
        step: The longest leap (δt).
    """

    def _draw(self, tails: Reals, means: Reals) -> Reals:
        """Rounded normal counts."""
        return _integer_gauss(tails, means)


class HybridLeap(_CountLeap):
    """Poisson counts for small means and rounded normal ones for the rest (section 3).

    Args:
        step: The longest leap (δt).
        threshold: The mean above which counts are normal.
    """

    threshold: Float[ArrayLike, ""] = 5.0

    def __check_init__(self) -> None:
        if is_concrete(self.threshold):
            value = np.asarray(self.threshold)
            if value.shape or value.dtype.kind not in "iuf" or not value >= 0:
                raise InputError(f"threshold must be 0 or more, not {self.threshold!r}.")

    def _draw(self, tails: Reals, means: Reals) -> Reals:
        """Each count by the rule for its mean."""
        is_large = means > self.threshold
        small = poisson_quantile(tails, jnp.where(is_large, 0, means))
        return jnp.where(is_large, _integer_gauss(tails, means), small)


class Langevin(_MeanLeap):
    """The Itô diffusion (eq. 2.3), reset to 0 where it goes negative and rounded on output.

    Resetting and rounding break conserved totals, and its event counts are the rounded sums of
    real increments, which can fall.

    Args:
        step: The longest step (δt).
    """

    _is_whole: ClassVar[bool] = False

    def _event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Real increments with the mean and variance of the Poisson leap's counts."""
        means = self_consistent_means(batch, populations, t, step, is_whole=False)
        events = jnp.arange(len(means))[:, None]
        noise = jnp.sqrt(means) * normal_quantile(streams.uniform(events))
        counts = jnp.where(means < jnp.inf, means + noise, means)

        def judge() -> Counts:
            # The diffusion has no single events, so one is drawn, at the nearest whole state.
            happens = streams.uniform(len(means) + events) < means
            return _unless_overdrawing(batch, jnp.round(populations), t + step / 2, counts, happens)

        most_taken = np.maximum(-batch.process.incidence, 0).max(axis=0)
        return lax.cond(any_of(populations < most_taken[:, None] - 0.5), judge, lambda: counts)

    def _clipped(self, populations: Populations) -> Populations:
        """No population stays below 0."""
        return jnp.maximum(populations, 0)


def _positive(values: Reals) -> Reals:
    """max(values, 0), keeping NaN, in fewer instructions than `jnp.maximum`."""
    return jnp.where(values < 0, 0, values)


def _integer_gauss(tails: Reals, means: Reals) -> Reals:
    # Appendix B gives the whole lower tail to a count of 0.
    whole = jnp.floor(means)
    offset = (means - whole) + jnp.sqrt(means) * normal_quantile(tails)
    return jnp.maximum(whole + jnp.floor(offset + 0.5), 0)


class _Subdivision(NamedTuple):
    tries: Int[Array, ""]
    means: Counts  # in the pieces accepted so far
    x: Populations  # after those
    left: Lanes  # of the step
    length: Lanes  # of the next piece


def self_consistent_means(
    batch: Batch, populations: Populations, t: Array, step: Array, *, is_whole: bool = True
) -> Counts:
    """Each event's mean count λ in a step, from dλ/dt = W(X + δλ) (eq. A.4).

    One midpoint step serves unless a population changes much; those lanes subdivide it. The means
    are NaN for a bad rate, and infinite where subdividing does not end.
    """
    incidence = batch.process.incidence

    def rates_at(x: Populations, t: Array) -> Counts:
        return apart(lambda: stack(batch.rates(x, t)))

    def is_sound(rates: Counts) -> Array:
        return fold(jnp.logical_and, (rates >= 0) & (rates < jnp.inf))

    def midpoint(x: Populations, now: Array, length: Array, is_first: Any) -> tuple[Array, ...]:
        """One piece's means and change, and 1 to take it, 0 to halve it or NaN for a bad rate."""
        rates = rates_at(x, now)
        # Between whole numbers a sound rate such as x (x - 1) may dip below zero.
        drift = apart(lambda: length * net_changes(incidence, _positive(rates)))
        halfway = apart(lambda: _positive(x + drift / 2))
        means = apart(lambda: length * _positive(rates_at(halfway, now + length / 2)))
        change = apart(net_changes, incidence, means)

        def judge() -> Lanes:
            is_rough = fold(jnp.logical_or, jnp.abs(change - drift) > _MEAN_TOLERANCE * (x + 1))
            is_bad = is_first & ~(is_sound(rates) if is_whole else starts_sound)
            return jnp.where(is_bad, jnp.nan, jnp.where(is_rough, 0.0, 1.0))

        return means, change, apart(judge)

    def attempt(now: _Subdivision) -> _Subdivision:
        length = jnp.minimum(now.length, now.left)
        more, change, verdict = midpoint(now.x, t + (step - now.left), length, now.tries == 0)
        verdict = jnp.where(now.left > 0, verdict, 0)
        # As a factor, a verdict of NaN spoils the means and ends the lane's loop.
        return _Subdivision(
            tries=now.tries + 1,
            means=jnp.where(verdict == 0, now.means, now.means + verdict * more),
            x=jnp.where(verdict == 0, now.x, _positive(now.x + change)),
            left=now.left - verdict * length,
            length=jnp.where(verdict == 0, length / 2, _GROWTH * length),
        )

    def subdivide() -> Counts:
        whole, none = jnp.full(batch.size, step), jnp.zeros((len(incidence), batch.size))
        last = lax.while_loop(
            lambda now: (now.tries < _MOST_TRIES) & any_of(now.left > 0),
            attempt,
            _Subdivision(jnp.array(0), none, populations, whole, whole),
        )
        return jnp.where(last.left > 0, jnp.inf, last.means)

    starts_sound = is_whole or is_sound(rates_at(jnp.round(populations), t))
    if len(incidence) > _FEW_EVENTS or batch.size < _MANY_LANES:
        return subdivide()
    # Trying the whole step outside the loop is quicker to run, and slower to compile.
    means, _, verdict = midpoint(populations, t, step, True)
    return lax.cond(any_of(verdict != 1), subdivide, lambda: means)


def _afforded(
    batch: Batch, populations: Populations, drawn: Counts, t: Array, streams: Streams
) -> Counts:
    """The counts cut back to what the populations allow."""
    incidence = batch.process.incidence
    counts, was_cut = truncate(incidence, populations, drawn, streams)

    def judge() -> Counts:
        after = apply_events(incidence, populations, counts)
        return _unless_overdrawing(batch, after, t, counts, counts < drawn)

    return lax.cond(was_cut, judge, lambda: counts)


def _unless_overdrawing(
    batch: Batch, state: Populations, t: Array, counts: Counts, is_next: Bool[Array, "event lane"]
) -> Counts:
    """The counts, with minus infinity for a next event that has a rate where it cannot happen.

    An exact path would have gone negative there. Without such a rate, running short is only the
    leap's own error.
    """
    species, amounts = nonzero_slots(np.maximum(-batch.process.incidence, 0).T)
    cannot = (state[species] < amounts[..., None]).any(axis=0)
    has_rate = lax.stop_gradient(stack(batch.rates(state, t))) > 0
    return jnp.where(is_next & cannot & has_rate, -jnp.inf, counts)


class _Truncation(NamedTuple):
    position: Int[Array, ""]  # in the streams, after the numbers that drew the counts
    counts: Counts
    after: Populations
    first_short: Int[Array, " lane"]  # the first negative species, or one past the last


def truncate(
    incidence: Int[np.ndarray, "event species"],
    populations: Populations,
    counts: Counts,
    streams: Streams,
) -> tuple[Counts, Bool[Array, ""]]:
    """Cancel events until no population is negative, and say if any were; totals are kept.

    The events that draw on an overdrawn species lose in proportion to their counts, with the
    fractions settled by systematic sampling, so that their order favours none.
    """
    takers, amounts = nonzero_slots(np.maximum(-incidence, 0))
    species, events = np.arange(len(populations))[:, None], np.arange(len(counts))[:, None]

    def audit(counts: Counts) -> tuple[Populations, Int[Array, " lane"]]:
        """The populations after the events, and the first that is negative, if any is."""
        after = apart(apply_events, incidence, populations, counts)
        firsts = jnp.where((after < 0) & (after > -jnp.inf), species, len(species))
        return after, apart(fold, jnp.minimum, firsts)

    def cancel(carry: _Truncation) -> _Truncation:
        position, counts, after, first = carry
        is_short, first = first < len(species), jnp.minimum(first, len(species) - 1)
        which, takes = jnp.asarray(takers)[:, first], jnp.asarray(amounts, float)[:, first]
        drawing = apart(lambda: jnp.where(takes > 0, jnp.take_along_axis(counts, which, axis=0), 0))

        def share_out() -> Array:
            shortfall = -jnp.take_along_axis(after, first[None], axis=0)[0]
            edges = jnp.stack(list(accumulate(drawing)))
            number = jnp.ceil(shortfall * edges[-1] / sum(drawing * takes))
            marks = jnp.floor(edges / edges[-1] * number + streams.uniform(position))
            shares = jnp.diff(jnp.minimum(marks, number), axis=0, prepend=0)
            shares = jnp.where(position > len(events) + _MOST_TRIES, -jnp.inf, shares)
            return jnp.where(is_short, jnp.minimum(shares, drawing), 0)

        for event, cancelled in zip(apart(lambda: which), apart(share_out), strict=True):
            counts -= jnp.where(events == event, cancelled, 0)
        return _Truncation(position + 1, counts, *audit(counts))

    start = _Truncation(jnp.array(len(counts)), counts, *audit(counts))
    last = lax.while_loop(lambda now: any_of(now.first_short < len(species)), cancel, start)
    return last.counts, last.position > len(counts)
