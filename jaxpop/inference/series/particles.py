"""The likelihood of one series by a bootstrap particle filter, on the samplers of `simulate`.

The estimate of the likelihood, not of its log, is unbiased. Its derivative follows Fisher's
identity: each particle carries the score of its path and of the counts given that path, and hands
it on to its offspring (Poyiadjis, Doucet & Singh 2011). The likelihood times that derivative is
unbiased too.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpop.inference.series.filters import Track
from jaxpop.inference.series.incidence import record_places
from jaxpop.inference.series.observed import Observed, count_log_probability, named_settings
from jaxpop.numerics.refusals import refuse_derivative
from jaxpop.numerics.streams import Streams
from jaxpop.process.agenda import Agenda
from jaxpop.process.definition import Params, Process
from jaxpop.process.tracing import TracedRates, moving_places
from jaxpop.simulation.batch import Batch, Method, sample_accounts
from jaxpop.simulation.ledger import NO_SECOND_DERIVATIVE, Faults, Ledger
from jaxpop.simulation.status import Status, count_limit, describe_failures

# Families are traced back 10 to 20 rows: far enough for a filter to forget, and not so far that
# all the particles have one ancestor.
_ROWS_TO_A_BLOCK = 10
LEAST_EFFECTIVE = 5  # particles; with fewer, the error of the estimate cannot itself be estimated
MOST_ERROR = 1.0  # in the log-likelihood; beyond it the log is biased by over a half


class Particles(eqx.Module):
    """How many particles to run, and by which sampler."""

    count: int = eqx.field(static=True)
    method: Method


class ParticleLikelihood(eqx.Module):
    """An estimate of a log-likelihood, with what it takes to judge it.

    Attributes:
        value: The log of an unbiased estimate of the likelihood. It is -inf if no particle could
            have given some count, and NaN if a particle's path failed.
        standard_error: The Monte Carlo error of `value`, from the particles' family tree.
        effective_particles: How many particles in effect share the weight at each time.
        status_counts: How many steps of a particle from one time to the next had each `Status`.
    """

    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    effective_particles: Float[Array, " time"]
    status_counts: Int[Array, " status"]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the estimate can be trusted; outside `jit` a warning says why not."""
        has_spread = self.effective_particles.min(axis=-1) >= LEAST_EFFECTIVE
        return jnp.isfinite(self.value) & has_spread & (self.standard_error <= MOST_ERROR)


def particle_warnings(estimate: ParticleLikelihood, times: Float[Any, "*series time"]) -> list[str]:
    """Why an estimate, or several stacked, cannot be trusted."""
    tally = np.reshape(estimate.status_counts, (-1, len(Status))).sum(axis=0)
    if tally[1:].any():
        return [f"{describe_failures(tally)} The likelihood is therefore NaN."]
    effective = np.ravel(estimate.effective_particles)
    if np.isnan(effective).any():
        return ["The chance of a count is NaN. Check the settings of its noise."]
    if effective.min() < LEAST_EFFECTIVE:
        return [
            f"The weights collapsed at t = {np.ravel(times)[effective.argmin()]:g}, where "
            f"{effective.min():.2g} particles in effect explain the counts. Check those counts and "
            "the parameters, allow for more noise, or raise particles."
        ]
    if (error := np.linalg.norm(estimate.standard_error)) > MOST_ERROR:
        return [f"The log-likelihood has a Monte Carlo error of {error:.2g}. Raise particles."]
    return []


def filter_particles(
    process: Process,
    columns: tuple[Observed, ...],
    particles: Particles,
    params: Params,
    track: Track,
    key: PRNGKeyArray,
) -> tuple[ParticleLikelihood, Faults]:
    """Filter one series. Only the value has a derivative, which holds unless `Faults` says not."""
    rates = TracedRates.of(process, params)
    names = [name for column in columns for name in named_settings(column).values()]
    settings = {name: jnp.asarray(params[name], float) for name in names}
    estimate, flags = _filter((rates, settings), columns, particles, track, key)
    return estimate, Faults(flags, rates.names)


@eqx.filter_custom_jvp
def _filter(inputs: tuple[TracedRates, Params], *rest: Any) -> tuple[ParticleLikelihood, Array]:
    return _run(Ledger(inputs[0]), inputs[1], (), *rest)[:2]


@_filter.def_jvp
def _filter_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (rates, settings), *rest = refuse_derivative(primals, NO_SECOND_DERIVATIVE)
    rate_tangents, setting_tangents = tangents[0]
    moving = tuple(name for name in sorted(settings) if setting_tangents[name] is not None)
    ledger = Ledger(rates, moving_places(rate_tangents))
    estimate, flags, gradient = _run(ledger, settings, moving, *rest)
    direction = ravel_pytree((rate_tangents, setting_tangents))[0].astype(gradient.dtype)
    still = jax.tree.map(lambda _: None, estimate)
    change = eqx.tree_at(
        lambda e: e.value, still, gradient @ direction, is_leaf=lambda x: x is None
    )
    return (estimate, flags), (change, None)


class _Swarm(NamedTuple):
    populations: Float[Array, "particle species"]
    score: Float[Array, "particle parameter"]
    elder: Int[Array, " particle"]  # each one's ancestor at the start of the block before this
    younger: Int[Array, " particle"]  # and at the start of this block


class _Row(NamedTuple):
    log_probability: Float[Array, ""]
    gradient: Float[Array, " parameter"]  # of the log-likelihood so far
    variance: Float[Array, ""]
    effective: Float[Array, ""]
    tally: Int[Array, " status"]
    is_unserved: Bool[Array, " parameter"]


def _run(
    ledger: Ledger,
    settings: Params,
    moving: tuple[str, ...],
    columns: tuple[Observed, ...],
    particles: Particles,
    track: Track,
    key: PRNGKeyArray,
) -> tuple[ParticleLikelihood, Array, Float[Array, " parameter"]]:
    """The parameters are those of the ledger, followed by the `moving` settings of the noise."""
    from blackjax.smc.resampling import systematic

    size, rows, everyone = particles.count, len(track.times), jnp.arange(particles.count)
    process, has_events = ledger.rates.process(), any(column.events for column in columns)
    begins = jnp.append(track.origin, track.times[:-1])
    # Traced arguments could not be refused, so their faults go in the status.
    is_count = (track.start >= 0) & (track.start < count_limit(track.start.dtype))
    is_usable = jnp.all(is_count & (track.start == jnp.floor(track.start)))
    is_usable &= jnp.all(begins <= track.times) & (track.times[-1] < jnp.inf)
    is_usable &= Agenda.of(process, {}).is_usable
    begins, ends = (jnp.where(is_usable, times, 0) for times in (begins, track.times))

    def weigh(moved: Array, records: Array, counts: Array) -> tuple[Array, Array]:
        given = {**settings, **dict(zip(moving, moved, strict=True))}
        total = jnp.zeros(size)
        for column, count in zip(columns, counts, strict=True):
            counted = records[:, record_places(process, column)].sum(axis=1)
            term = count_log_probability(column, jnp.nan_to_num(count), counted, given)
            total += jnp.where(jnp.isnan(count), 0, term)
        return total, total

    def advance(swarm: _Swarm, row: tuple) -> tuple[_Swarm, _Row]:
        index, begin, end, counts = row
        for_paths, for_parents = jax.random.split(jax.random.fold_in(key, index))
        streams = Streams.from_key(for_paths, (size,))
        batch = Batch(process, {}, {}, swarm.populations.T, streams, begin, index == 0)
        records, status, accounts = sample_accounts(
            particles.method, ledger, batch, jnp.asarray(size), end[None], has_events
        )
        records = jnp.maximum(records[:, 0], 0).astype(float)
        point = jnp.array([settings[name] for name in moving], float)
        slopes, log_weights = jax.jacfwd(weigh, has_aux=True)(point, records, counts)
        log_probability, weights = _normalise(log_weights)
        gained = jnp.hstack([accounts.score, slopes])
        score = swarm.score + jnp.where(weights[:, None] > 0, gained, 0)

        is_last, ends_block = index == rows - 1, (index + 1) % _ROWS_TO_A_BLOCK == 0
        variance = lax.cond(
            is_last | ends_block,
            lambda: _spread(weights, swarm.elder) - ~is_last * _spread(weights, swarm.younger),
            lambda: jnp.zeros(()),
        )
        families = jnp.where(ends_block, swarm.younger, swarm.elder), swarm.younger
        parents = systematic(for_parents, weights, size)
        swarm = _Swarm(records[:, : len(track.start)], score, *families)
        swarm = jax.tree.map(lambda values: values[parents], swarm)
        return swarm._replace(younger=jnp.where(ends_block, everyone, swarm.younger)), _Row(
            log_probability,
            jnp.matmul(weights, score, precision="highest"),
            variance,
            jnp.where(log_probability == -jnp.inf, 0, 1 / jnp.sum(weights**2)),
            (status[:, None] == np.arange(len(Status))).sum(axis=0),
            ~jnp.isfinite(accounts.score).all(axis=0),
        )

    start = jnp.tile(jnp.where(is_usable, track.start, 0), (size, 1))
    first = _Swarm(start, jnp.zeros((size, ledger.size + len(moving))), everyone, everyone)
    _, found = lax.scan(advance, first, (jnp.arange(rows), begins, ends, track.counts))
    tally = found.tally.sum(axis=0).at[Status.BAD_INPUT].add(~is_usable * size)
    is_whole = tally[1:].sum() == 0
    value = jnp.where(is_whole, found.log_probability.sum(), jnp.nan)
    error = jnp.where(jnp.isfinite(value), jnp.sqrt(jnp.maximum(found.variance.sum(), 0)), jnp.inf)
    flags = ledger.faults(found.is_unserved.any(axis=0) & is_whole, track.origin, track.times[-1])
    gradient = jnp.where(jnp.isfinite(value), found.gradient[-1], jnp.nan)
    return ParticleLikelihood(value, error, found.effective, tally), flags, gradient


def _normalise(log_weights: Float[Array, " particle"]) -> tuple[Array, Float[Array, " particle"]]:
    """The log of the mean weight, and each one's share; equal shares if all weights are 0."""
    largest = log_weights.max()
    weights = jnp.where(largest == -jnp.inf, 1, jnp.exp(log_weights - largest))
    return largest + jnp.log(weights.mean()), weights / weights.sum()


def _spread(weights: Float[Array, " particle"], ancestors: Int[Array, " particle"]) -> Array:
    """The variance that the log-likelihood has gained since the ancestors lived.

    It is read from how unevenly the weight falls among their families (Chan & Lai 2013).
    """
    shares = jnp.zeros_like(weights).at[ancestors].add(weights)
    return -jnp.log1p(-jnp.sum((shares - 1 / len(weights)) ** 2))
