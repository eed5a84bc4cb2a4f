"""The approximations of Aparicio, Natiello & Solari (2010), which leap over many events."""

from abc import abstractmethod
from functools import reduce
from operator import and_, or_

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpop.numerics.fusion import any_of, apart
from jaxpop.numerics.quantiles import Reals, normal_quantile, poisson_quantile
from jaxpop.numerics.streams import Streams
from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import Params, Process
from jaxpop.simulation.batch import Batch, Lanes, Populations, on_cpu
from jaxpop.simulation.fixed_step import Counts, FixedStep, apply_events, net_changes
from jaxpop.simulation.utility import turnover
from jaxpop.support.errors import InputError

_MEAN_TOLERANCE = 0.05  # of a population plus one, between Euler's rule and the midpoint rule
_MOST_TRIES = 500
_LANES_TO_DRAW_APART = 128

_rates_at = eqx.filter_jit(Process.rates)


class _MeanLeap(FixedStep):
    """A step about the self-consistent means, which is right only if populations change little."""

    def doubt(self, process: Process, params: Params, start: np.ndarray, times: np.ndarray) -> str:
        """Say if one step outlasts an individual; truncation would then hide the error."""
        step = min(float(np.asarray(self.step)), np.diff(times, prepend=0).max())
        rates = _rates_at(process, start, params)
        pace = turnover(process, start[None], np.asarray(rates)[None]) if is_concrete(rates) else 0
        if not 1 < step * pace < np.inf:
            return ""
        return (
            f"A step of {step:.3g} is longer than the {1 / pace:.3g} that an individual stays in "
            "its population at the start, so the paths are inaccurate. Use a step below "
            f"{0.1 / pace:.3g}, or Gillespie; see jaxpop.utility_range."
        )


class _CountLeap(_MeanLeap):
    """Whole counts about the self-consistent means, cut back where they would overdraw."""

    @abstractmethod
    def draw(self, tails: Reals, means: Reals) -> Reals:
        """Counts from uniform numbers."""

    def event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Draw, then truncate."""
        means = self_consistent_means(batch, populations, t, step)
        events = jnp.arange(len(means))

        def draw(event: Array, means: Reals) -> Reals:
            is_usable = means < jnp.inf
            counts = self.draw(apart(streams.uniform, event), jnp.where(is_usable, means, 0))
            return jnp.where(is_usable, counts, means)

        if on_cpu() and batch.size >= _LANES_TO_DRAW_APART:
            # An event's means are alike across lanes, so it seldom needs both ways of drawing.
            counts = lax.map(lambda pair: draw(*pair), (events, means))
        else:
            counts = draw(events[:, None], means)
        return truncate(batch.process.incidence, populations, counts, streams)


class PoissonLeap(_CountLeap):
    """The truncated Poisson approximation (eqs. A.2 to A.4). It keeps conserved totals.

    Args:
        step: The longest leap (δt); see `utility_range`.
    """

    def draw(self, tails: Reals, means: Reals) -> Reals:
        """Poisson counts."""
        return poisson_quantile(tails, means)


class IntegerGaussLeap(_CountLeap):
    """Rounded normal counts in place of Poisson ones (eq. 2.8). Rare events all but vanish.

    Args:
        step: The longest leap (δt).
    """

    def draw(self, tails: Reals, means: Reals) -> Reals:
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

    def draw(self, tails: Reals, means: Reals) -> Reals:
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

    def event_counts(
        self, batch: Batch, populations: Populations, t: Array, step: Array, streams: Streams
    ) -> Counts:
        """Real increments with the mean and variance of the Poisson leap's counts."""
        means = self_consistent_means(batch, populations, t, step, is_whole=False)
        noise = jnp.sqrt(means) * normal_quantile(streams.uniform(jnp.arange(len(means))[:, None]))
        return jnp.where(means < jnp.inf, means + noise, means)

    def settle(self, populations: Populations) -> Populations:
        """No population stays below 0."""
        return jnp.maximum(populations, 0)


def _integer_gauss(tails: Reals, means: Reals) -> Reals:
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

    def midpoint(x: Populations, t: Array, length: Array) -> tuple[Counts, Array]:
        def means_at(x: Populations, t: Array) -> list[Lanes]:
            # Between whole numbers a sound rate such as x (x - 1) may dip below zero.
            return [length * jnp.maximum(rate, 0) for rate in batch.rates(x, t)]

        drift = apart(lambda: jnp.stack(net_changes(incidence, means_at(x, t))))
        halfway = apart(lambda: jnp.maximum(x + drift / 2, 0))
        means = apart(lambda: jnp.stack(means_at(halfway, t + length / 2)))

        def is_rough() -> Array:
            errors = zip(net_changes(incidence, means), drift, x, strict=True)
            return reduce(or_, [jnp.abs(a - b) > _MEAN_TOLERANCE * (c + 1) for a, b, c in errors])

        return means, apart(is_rough)

    def subdivide(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, means, left, length = carry
        length = jnp.minimum(length, left)
        x = apart(lambda: jnp.maximum(apply_events(incidence, populations, means), 0))
        more, is_rough = midpoint(x, t + (step - left), length)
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
    is_sound = apart(
        lambda: reduce(and_, [(w >= 0) & (w < jnp.inf) for w in batch.rates(whole, t)])
    )
    means, is_rough = midpoint(populations, t, step)
    is_rough &= is_sound
    means = jnp.where(is_sound, means, jnp.nan)
    return lax.cond(any_of(is_rough), refine, lambda means: means, means)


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
        return any_of(is_short & (sum(carry[1]) < jnp.inf))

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
