"""The approximations of Aparicio, Natiello & Solari (2010), which leap over many events."""

from functools import reduce
from operator import and_, or_

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpop.numerics.quantiles import normal_quantile, poisson_quantile
from jaxpop.numerics.streams import Streams
from jaxpop.process.arguments import is_concrete
from jaxpop.simulation.batch import Batch, Lanes, Populations
from jaxpop.simulation.fixed_step import Counts, FixedStep, apply_events, net_changes
from jaxpop.support.errors import InputError

_MEAN_TOLERANCE = 0.05  # of a population plus one, between Euler's rule and the midpoint rule
_MOST_TRIES = 500


class _CountLeap(FixedStep):
    """Whole counts about the self-consistent means, cut back where they would overdraw."""

    def draw(self, tails: Counts, means: Counts) -> Counts:
        """Counts from uniform numbers."""
        raise NotImplementedError

    def event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Draw, then truncate."""
        means = self_consistent_means(batch, populations, t, step)
        is_usable = means < jnp.inf
        counts = self.draw(_tails(streams, len(means)), jnp.where(is_usable, means, 0))
        counts = jnp.where(is_usable, counts, means)
        return truncate(batch.process.incidence, populations, counts, streams)


class PoissonLeap(_CountLeap):
    """The truncated Poisson approximation (eqs. A.2 to A.4). It keeps conserved totals.

    Args:
        step: The longest leap (δt); see `utility_range`.
    """

    def draw(self, tails: Counts, means: Counts) -> Counts:
        """Poisson counts."""
        return poisson_quantile(tails, means)


class IntegerGaussLeap(_CountLeap):
    """Rounded normal counts in place of Poisson ones (eq. 2.8). Rare events all but vanish.

    Args:
        step: The longest leap (δt).
    """

    def draw(self, tails: Counts, means: Counts) -> Counts:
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

    def draw(self, tails: Counts, means: Counts) -> Counts:
        """Each count by the rule for its mean."""
        is_large = means > self.threshold
        small = poisson_quantile(tails, jnp.where(is_large, 0, means))
        return jnp.where(is_large, _integer_gauss(tails, means), small)


class Langevin(FixedStep):
    """The Itô diffusion (eq. 2.3), reset to 0 where it goes negative and rounded on output.

    Resetting and rounding break conserved totals, and its event counts are the rounded sums of
    real increments, which can fall.

    Args:
        step: The longest step (δt).
    """

    def event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Real increments with the mean and variance of the Poisson leap's counts."""
        means = self_consistent_means(batch, populations, t, step, is_whole=False)
        noise = jnp.sqrt(means) * normal_quantile(_tails(streams, len(means)))
        return jnp.where(means < jnp.inf, means + noise, means)

    def settle(self, populations: Populations) -> Populations:
        """No population stays below 0."""
        return jnp.maximum(populations, 0)


def _tails(streams: Streams, events: int) -> Counts:
    return streams.uniform(jnp.arange(events)[:, None])


def _integer_gauss(tails: Counts, means: Counts) -> Counts:
    # Appendix B gives the whole lower tail to a count of 0.
    whole = jnp.floor(means)
    offset = (means - whole) + jnp.sqrt(means) * normal_quantile(tails)
    return jnp.maximum(whole + jnp.floor(offset + 0.5), 0)


def self_consistent_means(
    batch: Batch, populations: Populations, t: Array, step: Array, *, is_whole: bool = True
) -> Counts:
    """Each event's mean count λ in a step, from dλ/dt = W(X + δλ) (eq. A.4).

    One midpoint step serves unless a population changes much; those lanes subdivide it. The means
    are NaN for a bad rate, and infinite where subdividing does not end.
    """
    incidence = batch.process.incidence

    def midpoint(x: list[Lanes], t: Array, length: Array) -> tuple[Counts, Array]:
        # Between whole numbers a sound rate such as x (x - 1) may dip below zero.
        euler = [length * jnp.maximum(rate, 0) for rate in batch.rates(x, t)]
        drift = net_changes(incidence, euler)
        halfway = [jnp.maximum(a + b / 2, 0) for a, b in zip(x, drift, strict=True)]
        means = [length * jnp.maximum(rate, 0) for rate in batch.rates(halfway, t + length / 2)]
        errors = zip(net_changes(incidence, means), drift, x, strict=True)
        is_rough = reduce(or_, [jnp.abs(a - b) > _MEAN_TOLERANCE * (c + 1) for a, b, c in errors])
        return jnp.stack(means), is_rough

    def subdivide(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, means, left, length = carry
        length = jnp.minimum(length, left)
        x = jnp.maximum(apply_events(incidence, populations, means), 0)
        more, is_rough = midpoint(list(x), t + (step - left), length)
        is_taken = ~is_rough & (left > 0)
        return (
            tries + 1,
            jnp.where(is_taken, means + more, means),
            jnp.where(is_taken, left - length, left),
            jnp.where(is_taken, 1.25 * length, length / 2),
        )

    def refine(means: Counts) -> Counts:
        left = jnp.where(is_rough, step, 0)
        _, means, left, _ = lax.while_loop(
            lambda carry: (carry[0] < _MOST_TRIES) & jnp.any(carry[2] > 0),
            subdivide,
            (jnp.array(0), jnp.where(is_rough, 0, means), left, left / 2),
        )
        return jnp.where(left > 0, jnp.inf, means)

    whole = populations if is_whole else jnp.round(populations)
    is_sound = reduce(and_, [(rate >= 0) & (rate < jnp.inf) for rate in batch.rates(whole, t)])
    means, is_rough = midpoint(list(populations), t, step)
    is_rough &= is_sound
    means = jnp.where(is_sound, means, jnp.nan)
    return lax.cond(jnp.any(is_rough), refine, lambda means: means, means)


def truncate(
    incidence: Int[np.ndarray, "event species"],
    populations: Populations,
    counts: Counts,
    streams: Streams,
) -> Counts:
    """Cancel events until no population is negative; whole events go, so totals are kept.

    The events that draw on an overdrawn species lose in proportion to their counts, with the
    fractions settled by systematic sampling, so that their order favours none.
    """
    taken = jnp.asarray(np.maximum(-incidence, 0), float)

    def is_overdrawn(carry: tuple[Array, Counts]) -> Array:
        after = zip(populations, net_changes(incidence, carry[1]), strict=True)
        is_short = reduce(or_, [have + change < 0 for have, change in after])
        return jnp.any(is_short & (sum(carry[1]) < jnp.inf))

    def cancel(carry: tuple[Array, Counts]) -> tuple[Array, Counts]:
        position, counts = carry
        after = apply_events(incidence, populations, counts)
        shortfall, takes = -after.min(axis=0), taken[:, after.argmin(axis=0)]
        drawing = jnp.where(takes > 0, counts, 0)
        edges = jnp.cumsum(drawing, axis=0)
        number = jnp.ceil(shortfall * edges[-1] / (drawing * takes).sum(axis=0))
        marks = jnp.floor(edges / edges[-1] * number + streams.uniform(position))
        cancelled = jnp.minimum(jnp.diff(jnp.minimum(marks, number), axis=0, prepend=0), drawing)
        is_short = (shortfall > 0) & (sum(counts) < jnp.inf)
        counts = jnp.where(is_short, counts - cancelled, counts)
        is_endless = is_short & (position > len(counts) + _MOST_TRIES)
        return position + 1, jnp.where(is_endless, jnp.inf, counts)

    return lax.while_loop(is_overdrawn, cancel, (jnp.array(len(counts)), counts))[1]
