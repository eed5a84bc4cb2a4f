"""What every cascade offers, and the methods that follow from the others."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from jaxpop.cascade.cohorts import Cohorts, check_schedule, draw_cohorts
from jaxpop.numerics.bisection import bisect
from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import Process
from jaxpop.support.errors import InputError

Times = Float[ArrayLike, "..."]

# A quantile's log is bracketed within 2 ** this, since the logs of all floats are.
_BRACKET_BITS = 11


class AbstractCascade(eqx.Module):
    """One insect's passage through E stages, each left by promotion or by death."""

    @abc.abstractmethod
    def log_emergence_density(self, t: Times) -> Float[Array, "..."]:
        """Log-density of emerging at t. The density integrates to `survival`."""

    @abc.abstractmethod
    def log_emergence_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        """Log-probability of emerging in (lo, hi]; hi may be inf."""

    @abc.abstractmethod
    def log_death_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        """Log-probability of dying in (lo, hi], before emerging; hi may be inf."""

    @abc.abstractmethod
    def log_developing(self, t: Times) -> Float[Array, "..."]:
        """Log-probability of being alive and not yet emerged at t."""

    @abc.abstractmethod
    def occupancy(self, t: Times) -> Float[Array, "... stage"]:
        """Probability of being in each stage at t. These sum to the chance of still developing."""

    @abc.abstractmethod
    def process(self) -> Process:
        """The same cascade as a general process, with species `stage_0`, ..., `emerged`."""

    @property
    @abc.abstractmethod
    def survival(self) -> Float[Array, "..."]:
        """Probability of ever emerging."""

    @property
    @abc.abstractmethod
    def mean_time(self) -> Float[Array, "..."]:
        """Mean time to emergence, among those that emerge."""

    @property
    @abc.abstractmethod
    def sd_time(self) -> Float[Array, "..."]:
        """Standard deviation of the time to emergence, among those that emerge."""

    @abc.abstractmethod
    def _survivors(self) -> "AbstractCascade":
        """The deathless cascade with rates r + q, whose times are those of the survivors."""

    @abc.abstractmethod
    def _stage_deaths(self, t: Array) -> Float[Array, "... stage"]:
        """Probability of having died in each stage by t."""

    def quantile(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The time by which a share p of those that emerge have done so."""
        shares = checked(p, lambda share: (share >= 0) & (share <= 1), "p must lie between 0 and 1")
        return _quantile(self._survivors(), shares)

    def pgf(
        self, z: Inexact[ArrayLike, "... #stage"], y: Inexact[ArrayLike, "... #stage"], t: Times
    ) -> Inexact[Array, "..."]:
        """One individual's generating function W_0 of its event counts at t (eqs. 63 to 72).

        Args:
            z: Marks death in each stage, along the last axis; one number marks them all.
            y: Marks promotion from each stage, likewise.
            t: Time; it broadcasts against the other axes of z and y.
        """
        time = as_float(t)
        occupancy = self.occupancy(time)
        stages = occupancy.shape[-1]
        death, promotion = (jnp.atleast_1d(jnp.asarray(mark)) for mark in (z, y))
        if any(mark.shape[-1] not in (1, stages) for mark in (death, promotion)):
            raise InputError(
                f"z and y have shapes {death.shape} and {promotion.shape}. Give each one number, "
                f"or one for each of the {stages} stages along its last axis."
            )
        left = jnp.cumprod(promotion * jnp.ones(stages), axis=-1)
        reached = jnp.concatenate([jnp.ones_like(left[..., :1]), left[..., :-1]], axis=-1)
        within = reached * (occupancy + death * self._stage_deaths(time))
        return within.sum(-1) + left[..., -1] * jnp.exp(self.log_emergence_probability(0.0, time))

    def sample_cohorts(
        self,
        key: PRNGKeyArray,
        size: ArrayLike,
        times: Float[ArrayLike, " check"],
        replicates: int = 1000,
    ) -> Cohorts:
        """Draw whole cohorts exactly, at a cost per cohort that does not depend on E.

        Args:
            key: A JAX random key.
            size: Insects in each cohort.
            times: Increasing ages at which the cohort is checked. Each ends an interval, and
                the first interval starts at 0.
            replicates: Number of cohorts.
        """
        if not eqx.is_array(key) or key.ndim != (1 if key.dtype == np.uint32 else 0):
            raise InputError("key must be one JAX random key, such as jax.random.key(0).")
        size = np.asarray(size) if is_concrete(size) else jnp.asarray(size)
        checks = check_schedule(size, times, replicates)
        emerged, died = self._interval_shares(checks)
        return draw_cohorts(key, size, checks, emerged, died, replicates)

    def _interval_shares(self, checks: Float[Array, " check"]) -> tuple[Array, Array]:
        """The chances of emerging and of dying in the interval that ends at each check."""
        starts = jnp.concatenate([jnp.zeros_like(checks[:1]), checks[:-1]])
        return (
            jnp.exp(self.log_emergence_probability(starts, checks)),
            jnp.exp(self.log_death_probability(starts, checks)),
        )


def as_float(values: ArrayLike) -> Float[Array, "..."]:
    """An array of floats: its own precision if it has one, otherwise JAX's default."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def checked(values: ArrayLike, holds: Callable[[Any], Any], rule: str) -> Float[Array, "..."]:
    """The values as floats. Those that break the rule are refused or, if traced, made NaN."""
    if not is_concrete(values):
        return jnp.where(holds(as_float(values)), as_float(values), jnp.nan)
    known = np.asarray(values)
    broken = ~holds(known)
    if broken.any():
        raise InputError(f"{rule}, but got {known[broken].flat[0]:g}.")
    return as_float(values)


def is_positive(values: Any) -> Any:
    """Whether each is above 0 and finite."""
    return (values > 0) & (values < np.inf)


def is_rate(values: Any) -> Any:
    """Whether each is 0 or more, and finite."""
    return (values >= 0) & (values < np.inf)


@jax.jit
def _quantile(survivors: AbstractCascade, p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    share = jnp.where(inside, p, 0.5) * jnp.ones_like(survivors.mean_time)
    is_late = share > 0.5

    def excess(log_time: Array) -> Array:
        """Increasing, zero at the root, and measured in the tail that keeps its digits."""
        time = jnp.exp(log_time)
        lo, hi = jnp.where(is_late, time, 0.0), jnp.where(is_late, jnp.inf, time)
        tail = survivors.log_emergence_probability(lo, hi)
        return jnp.where(is_late, jnp.log1p(-share) - tail, tail - jnp.log(share))

    def find_root(function: Callable[[Array], Array], highest: Array) -> Array:
        precision = jnp.finfo(highest.dtype)
        lowest = jnp.full_like(highest, 0.9 * np.log(precision.tiny))  # just clear of underflow
        halvings = precision.nmant + _BRACKET_BITS
        _, root = bisect(lambda log_time: function(log_time) > 0, lowest, highest, halvings)
        return root

    def divide_by_slope(linearised: Callable[[Array], Array], change: Array) -> Array:
        return change / linearised(jnp.ones_like(change))

    markov_bound = lax.stop_gradient(jnp.log(survivors.mean_time / (1 - share)))
    log_time = lax.custom_root(excess, markov_bound, find_root, divide_by_slope)
    edge = jnp.where(p == 0, 0.0, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, jnp.exp(log_time), edge)
