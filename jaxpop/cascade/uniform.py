"""The cascade whose stages all share one rate and one mortality (eqs. 64 and 72)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.cascade.base import AbstractCascade, Times, as_float, checked, is_positive, is_rate
from jaxpop.numerics.gamma import log_gamma_density, log_gamma_interval
from jaxpop.numerics.logspace import log_add, log_subtract, safe_log
from jaxpop.process.definition import Process
from jaxpop.process.stages import cascade_process
from jaxpop.support.errors import InputError

_RARE_DEATHS = 0.05  # a difference of logs, under which subtracting loses more than a digit
_MOSTLY_WAITING = 0.9  # above it the chances of having passed are the ones that keep their digits


class UniformCascade(AbstractCascade):
    """E stages with one rate r and one mortality q.

    Development takes a Gamma(E, r) time, during which death comes at rate q. E may be any positive
    real; `occupancy` and `pgf` then count the fraction as a last, shorter stage.

    Args:
        stages: The number of stages, E.
        rate: The rate r of promotion from each stage.
        mortality: The rate q of death in each stage.
    """

    stages: Float[Array, "..."]
    rate: Float[Array, "..."]
    mortality: Float[Array, "..."]
    # E as it was given, if that was a plain number: it sizes `occupancy` under jit.
    _given_stages: float | None = eqx.field(static=True, repr=False)

    def __init__(self, stages: ArrayLike, rate: ArrayLike, mortality: ArrayLike = 0.0) -> None:
        self.stages = checked(stages, is_positive, "stages must be positive and finite")
        self.rate = checked(rate, is_positive, "rate must be positive and finite")
        self.mortality = checked(mortality, is_rate, "mortality must be finite and 0 or more")
        is_plain = isinstance(stages, int | float | np.integer | np.floating)
        self._given_stages = float(np.asarray(stages)) if is_plain else None

    @property
    def survival(self) -> Float[Array, "..."]:
        return jnp.exp(_log_survival(*self._values))

    @property
    def mean_time(self) -> Float[Array, "..."]:
        return self.stages / (self.rate + self.mortality)

    @property
    def sd_time(self) -> Float[Array, "..."]:
        return jnp.sqrt(self.stages) / (self.rate + self.mortality)

    def log_emergence_density(self, t: Times) -> Float[Array, "..."]:
        return _log_density(*self._values, as_float(t))

    def log_emergence_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        return _log_emergence(*self._values, as_float(lo), as_float(hi))

    def log_death_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        return _log_death(*self._values, as_float(lo), as_float(hi))

    def log_developing(self, t: Times) -> Float[Array, "..."]:
        return _log_developing(*self._values, as_float(t))

    def occupancy(self, t: Times) -> Float[Array, "... stage"]:
        rate, mortality = self.rate[..., None], self.mortality[..., None]
        return _occupancy(self._stage_ends(), rate, mortality, as_float(t)[..., None])

    def process(self) -> Process:
        stages = self._known_stages()
        if not stages.is_integer():
            raise InputError(f"A process needs a whole number of stages, not {stages:g}; round it.")
        ones = jnp.ones(int(stages), self.rate.dtype)
        return cascade_process(self.rate * ones, self.mortality * ones)

    @property
    def _values(self) -> tuple[Array, Array, Array]:
        return self.stages, self.rate, self.mortality

    def _survivors(self) -> "UniformCascade":
        return UniformCascade(self.stages, self.rate + self.mortality)

    def _stage_deaths(self, t: Array) -> Float[Array, "... stage"]:
        rate, mortality = self.rate[..., None], self.mortality[..., None]
        return _stage_deaths(self._stage_ends(), rate, mortality, t[..., None])

    def _known_stages(self) -> float:
        if self.stages.ndim == 0:
            try:
                return float(jax.lax.stop_gradient(self.stages))
            except jax.errors.ConcretizationTypeError:
                if self._given_stages is not None:
                    return self._given_stages
        raise InputError(
            "occupancy, pgf and process have an entry for each stage, so they must know how many "
            "there are: give `stages` as one Python number, not a traced or batched array."
        )

    def _stage_ends(self) -> Float[Array, " stage"]:
        count = math.ceil(self._known_stages())
        ends = jnp.append(jnp.arange(1, count, dtype=self.stages.dtype), self.stages)
        # E may have been updated, under jit, since the count was taken.
        return jnp.where(jnp.ceil(self.stages) == count, ends, jnp.nan)


def _log_survival(stages: Array, rate: Array, mortality: Array) -> Array:
    return -stages * jnp.log1p(mortality / rate)


def _log_spared(mortality: Array, t: Array) -> Array:
    """-q·t, for any t."""
    is_forever = jnp.isposinf(t)
    finite = -mortality * jnp.where(is_forever | (t < 0), 0.0, t)
    return jnp.where(is_forever & (mortality > 0), -jnp.inf, finite)


@jax.jit
def _log_density(stages: Array, rate: Array, mortality: Array, t: Array) -> Array:
    return _log_survival(stages, rate, mortality) + log_gamma_density(stages, rate + mortality, t)


@jax.jit
def _log_emergence(stages: Array, rate: Array, mortality: Array, lo: Array, hi: Array) -> Array:
    timing = log_gamma_interval(stages, rate + mortality, lo, hi)
    return _log_survival(stages, rate, mortality) + timing


@jax.jit
def _log_developing(stages: Array, rate: Array, mortality: Array, t: Array) -> Array:
    unfinished = jnp.where(t <= 0, 0.0, log_gamma_interval(stages, rate, t, jnp.inf))
    return _log_spared(mortality, t) + unfinished


@jax.jit
def _log_death(stages: Array, rate: Array, mortality: Array, lo: Array, hi: Array) -> Array:
    """Split by when development would have ended: after hi, or within the interval."""
    is_empty = (hi <= lo) | (hi <= 0) | (mortality == 0)
    lo, hi = jnp.where(is_empty | (lo < 0), 0.0, lo), jnp.where(is_empty, 1.0, hi)
    mortality = jnp.where(is_empty, 1.0, mortality)

    stages, rate, mortality, lo, hi = jnp.broadcast_arrays(stages, rate, mortality, lo, hi)
    # Four integrals in one call, which compiles once. Were there no deaths, development would end
    # `later` than hi or be `due` in the interval; `timing` is that of the survivors; `weighted` is
    # `due` with each moment weighted by the chance of dying between lo and then.
    is_weighted = np.array([False, False, False, True]).reshape(4, *[1] * (lo.ndim + 1))
    later, due, timing, weighted = log_gamma_interval(
        stages,
        jnp.stack([rate, rate, rate + mortality, rate]),
        jnp.stack([hi, lo, lo, lo]),
        jnp.stack([jnp.full_like(hi, jnp.inf), hi, hi, hi]),
        lambda wait: jnp.where(is_weighted, -jnp.expm1(-mortality[..., None] * wait), 1.0),
    )
    after = later + safe_log(-jnp.expm1(_log_spared(mortality, hi - lo)))
    spared = mortality * lo + _log_survival(stages, rate, mortality) + timing
    # The difference loses its digits when deaths are rare, just where the weight is smooth.
    within = jnp.where(due - spared < _RARE_DEATHS, weighted, log_subtract(due, spared))
    return jnp.where(is_empty, -jnp.inf, log_add(after, within) - mortality * lo)


@jax.jit
def _occupancy(ends: Array, rate: Array, mortality: Array, t: Array) -> Array:
    """Differences between stages of the chance of having passed, or of not having passed."""
    passed = jnp.exp(log_gamma_interval(ends, rate, 0.0, t))
    waiting = jnp.exp(log_gamma_interval(ends, rate, t, jnp.inf))
    ahead = -jnp.diff(passed, prepend=1.0)
    behind = jnp.diff(waiting, prepend=0.0)
    return jnp.exp(_log_spared(mortality, t)) * jnp.where(waiting > _MOSTLY_WAITING, ahead, behind)


@jax.jit
def _stage_deaths(ends: Array, rate: Array, mortality: Array, t: Array) -> Array:
    """Those that have entered each stage, less those that have left it alive or are still in it."""
    left = jnp.exp(_log_emergence(ends, rate, mortality, jnp.zeros_like(t), t))
    return -jnp.diff(left, prepend=1.0) - _occupancy(ends, rate, mortality, t)
