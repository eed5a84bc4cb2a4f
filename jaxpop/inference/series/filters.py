"""The likelihood of one series, as the probability of each count given those before it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.inference.series.incidence import tallied_places, tallies, with_tallies
from jaxpop.inference.series.observed import (
    Observed,
    count_log_probability,
    count_moments,
    matched_log_probability,
)
from jaxpop.limits.gaussian import reaches_zero
from jaxpop.limits.path import moment_slopes
from jaxpop.master.propagation import propagator
from jaxpop.master.transient import point_mass
from jaxpop.numerics.ode import Solver, solve_ode
from jaxpop.numerics.powers import safe_root
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import is_first, least_steps
from jaxpop.process.definition import Params, Process
from jaxpop.process.lattice import Lattice
from jaxpop.process.pulses import safe_stride, step_through

# At this variance the normal density peaks at 1, so a count that is certain has probability 1.
_LEAST_COUNT_VARIANCE = 1 / (2 * np.pi)
_CERTAIN = 1e-6  # a count with less variance is fixed, as by a conserved total, but for rounding
# Past these a fit warns: the probability lost at the limits, and the share of times near zero.
_MOST_LOST, _MOST_NEAR_ZERO = 1e-3, 0.1
# For each interval. They are low, since an optimiser's wild guess must not take minutes.
_MOST_STEPS, _MOST_TICKS = 5_000, 200_000


class Track(NamedTuple):
    """One series, or several stacked. Missing counts are NaN; padding repeats the last time."""

    start: Float[Any, "*series species"]
    origin: Float[Any, "*series"]
    times: Float[Any, "*series time"]
    counts: Float[Any, "*series time column"]


class Scores(NamedTuple):
    """What a filter makes of each count; all are 0 for a missing one.

    Attributes:
        log_probability: Of the count, given the earlier ones.
        residual: The count less its prediction, in standard deviations.
        impossible: 1 where the model rules the count out, so that a floor stands in.
        unreliable: For linear noise, 1 where a species's spread reaches zero. For the master
            equation, the probability lost at the limits since the last count, plus the mean number
            of events that would have overdrawn.
    """

    log_probability: Float[Array, "time column"]
    residual: Float[Array, "time column"]
    impossible: Float[Array, "time column"]
    unreliable: Float[Array, "time column"]


class Tally(NamedTuple):
    """Sums of `Scores` over all counts."""

    log_likelihood: Any
    impossible: Any
    unreliable: Any


def sum_scores(scores: Scores) -> Float[Array, " 3"]:
    """The entries of a `Tally`. A time is unreliable once, however many its columns."""
    unreliable = scores.unreliable.max(axis=-1)
    return jnp.stack([scores.log_probability.sum(), scores.impossible.sum(), unreliable.sum()])


def approximation_warnings(
    method: Lattice | Solver | None, track: Track, tally: Tally
) -> list[str]:
    """Why the likelihood of these counts may be far from the true one."""
    messages = []
    if tally.impossible:
        messages.append(
            f"The model all but rules out {tally.impossible:.0f} of the counts, so the likelihood "
            "is too high. Check them against the start, the parameters and any conserved total, "
            "or allow for noise."
        )
    rows = np.sum(~np.isnan(track.counts).all(axis=-1))
    if not isinstance(method, Lattice):
        if tally.unreliable > _MOST_NEAR_ZERO * rows:
            messages.append(
                f"At {tally.unreliable:.0f} of {rows} times the spread of a species reaches zero, "
                "where linear noise is unreliable. Use likelihood='particle'."
            )
    elif tally.unreliable > _MOST_LOST:
        messages.append(
            f"Probability {tally.unreliable:.3g}, summed over the intervals, crossed the limits or "
            "met an event that takes more individuals than there are, which biases the likelihood. "
            "Widen the limits, and make each rate 0 when its event cannot happen."
        )
    return messages


def score_series(
    process: Process,
    columns: tuple[Observed, ...],
    method: Lattice | Solver | None,
    params: Params,
    track: Track,
) -> Scores:
    """Filter by the master equation on a lattice, or else by linear noise. Forward mode only."""
    begins = jnp.concatenate([track.origin[None], track.times[:-1]])
    rows = ((begins, track.times, is_first(begins)), track.counts)
    process = with_tallies(process, columns)
    start = jnp.pad(track.start, (0, len(tallies(columns))))
    if isinstance(method, Lattice):
        return _forward(process, columns, method, params, start, rows)
    return _kalman(process, columns, method, params, start, rows)


def _kalman(
    process: Process,
    columns: tuple[Observed, ...],
    solver: Solver | None,
    params: Params,
    start: Array,
    rows: tuple,
) -> Scores:
    """The approximation restarts from the filtered state at each count, so it cannot drift off."""
    field = partial(moment_slopes, process, params)
    min_steps = least_steps(process, params, len(rows[1]))
    stride = safe_stride(process, params, solver.max_step if solver else None)
    is_kept, agenda = _is_kept(process, columns), Agenda.of(process, params, is_whole=False)

    def advance(moments: Array, begin: Array, end: Array) -> Array:
        if solver is not None:
            saved, _ = solve_ode(
                field, moments, end[None], solver, start=begin, min_steps=min_steps, stride=stride
            )
            return saved[0]
        return step_through(
            field,
            moments,
            begin,
            end,
            stride,
            rtol=1e-6,
            atol=1e-6,
            min_steps=min_steps,
            max_steps=_MOST_STEPS,
        )

    def intervene(moments: Array, row: Array) -> Array:
        return jnp.vstack(agenda.on_moments(row, moments[0], moments[1:]))

    def step(belief: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Scores]:
        interval, counts = row
        moments = agenda.cross(advance, intervene, jnp.vstack(belief), *interval)
        mean, covariance = moments[0], moments[1:]
        unreliable = reaches_zero(mean, safe_root(jnp.diagonal(covariance))).any().astype(float)
        scores = []
        for column, count in zip(columns, counts, strict=True):
            mean, covariance, score = _update(process, column, params, mean, covariance, count)
            scores.append(score._replace(unreliable=jnp.where(jnp.isnan(count), 0, unreliable)))
        mean, covariance = mean * is_kept, covariance * np.outer(is_kept, is_kept)
        return (jnp.where(mean < 0, 0, mean), covariance), _side_by_side(scores)

    return jax.lax.scan(step, (start, jnp.zeros((len(start),) * 2, start.dtype)), rows)[1]


def _update(
    process: Process, column: Observed, params: Params, mean: Array, covariance: Array, count: Array
) -> tuple[Array, Array, Scores]:
    """Condition on one count. Taking them singly needs no matrix inverse and no mask."""
    chosen = tallied_places(process, column)
    cross = covariance[:, chosen].sum(axis=1)
    expected, variance = count_moments(column, mean[chosen].sum(), cross[chosen].sum(), params)
    cross, _ = count_moments(column, cross, cross, params)

    seen = ~jnp.isnan(count)
    error = jnp.where(seen, count, expected) - expected
    is_count = column.noise != "normal"
    certain = is_count & (variance < _CERTAIN)
    gain = jnp.where(seen & ~certain, cross / jnp.where(certain, 1, variance), 0)
    floored = jnp.maximum(variance, _LEAST_COUNT_VARIANCE) if is_count else variance
    residual = error / jnp.sqrt(floored)
    log_density = -(residual**2 + jnp.log(2 * jnp.pi * floored)) / 2
    if column.events and column.noise in ("poisson", "negative_binomial"):
        # Reported cases are skewed however many they are, and a normal law makes intervals narrow.
        log_density = matched_log_probability(jnp.nan_to_num(count), expected, variance)
    impossible = (certain & (jnp.abs(error) > 0.5)).astype(float)
    score = Scores(jnp.where(seen, log_density, 0), residual, impossible, 0 * impossible)
    return mean + gain * error, covariance - jnp.outer(gain, cross), score


def _forward(
    process: Process,
    columns: tuple[Observed, ...],
    lattice: Lattice,
    params: Params,
    start: Array,
    rows: tuple,
) -> Scores:
    """The forward algorithm of a hidden Markov model whose steps solve the master equation."""
    start = jax.lax.stop_gradient(start)
    advance = propagator(
        process, lattice, start, params, interval_count=len(rows[1]), max_steps=_MOST_TICKS
    )
    states, exists = lattice.states(start)
    sizes = [
        states[:, tallied_places(process, column)].sum(axis=1).astype(float) for column in columns
    ]
    is_kept = _is_kept(process, columns)

    def step(law: Array, row: tuple) -> tuple[Array, Scores]:
        interval, counts = row
        law, lost, stuck, overdrawn = advance(law, *interval)
        # The floor alone also reaches states that the process cannot, whose rates do not matter.
        law = jnp.where(stuck > _floor(law) ** 0.5, jnp.nan, law)
        scores = []
        for column, size, count in zip(columns, sizes, counts, strict=True):
            law, score = _condition(column, params, size, exists, law, count)
            scores.append(score._replace(unreliable=lost + overdrawn))
        if not is_kept.all():
            law = jnp.zeros_like(law).at[lattice.index(states * is_kept)].add(law)
        return law, _side_by_side(scores)

    return jax.lax.scan(step, point_mass(lattice, start), rows)[1]


def _condition(
    column: Observed, params: Params, sizes: Array, exists: Array, law: Array, count: Array
) -> tuple[Array, Scores]:
    seen = ~jnp.isnan(count)
    prior = jnp.where(exists, law + _floor(law), 0)
    shares = prior / prior.sum()
    mean = shares @ sizes
    expected, variance = count_moments(column, mean, shares @ (sizes - mean) ** 2, params)
    if column.noise != "normal":
        variance = jnp.maximum(variance, _LEAST_COUNT_VARIANCE)

    log_weights = count_log_probability(column, jnp.where(seen, count, 0), sizes, params)
    log_weights = jnp.where(exists, jnp.where(seen, log_weights, 0), -jnp.inf)
    largest = jax.lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - jnp.where(jnp.isfinite(largest), largest, 0))
    chance = prior @ weights
    score = Scores(
        log_probability=jnp.where(seen, largest + jnp.log(chance), 0),
        residual=(jnp.where(seen, count, expected) - expected) / jnp.sqrt(variance),
        impossible=(seen & (law @ weights <= chance / 2)).astype(float),
        unreliable=jnp.zeros_like(chance),
    )
    return jnp.where(seen & (chance > 0), prior * weights / chance, law), score


def _floor(law: Array) -> float:
    """The least probability of a state, which lets the filter restart from an impossible count."""
    return float(jnp.finfo(law.dtype).tiny) ** 0.4


def _is_kept(tallied: Process, columns: tuple[Observed, ...]) -> np.ndarray:
    """Which species go on to the next row: all but the tallies."""
    return ~np.isin(tallied.species, list(tallies(columns)))


def _side_by_side(scores: list[Scores]) -> Scores:
    return Scores(*map(jnp.stack, zip(*scores, strict=True)))
