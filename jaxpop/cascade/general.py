"""The cascade with its own rate and mortality in every stage (eqs. 63 and 71)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxpop.cascade.base import AbstractCascade, Times, as_float, checked, is_rate
from jaxpop.cascade.uniformized import Uniformized
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.logspace import log_sum, safe_log
from jaxpop.process.definition import Process
from jaxpop.process.stages import cascade_process
from jaxpop.support.errors import InputError

_BATCH_CELLS = 20_000  # stages² × times worked on at once; it bounds memory


class Cascade(AbstractCascade):
    """E stages, each with its own rate r_j of promotion and q_j of death.

    Emergence costs time in proportion to E; deaths and `log_developing` sum over the stages and
    cost E². Use `jax.vmap` for many cascades at once.

    Args:
        rates: The rates r_j, first stage first.
        mortality: The rates q_j, or one number for all stages.
    """

    rates: Float[Array, " stage"]
    mortality: Float[Array, " stage"]

    def __init__(self, rates: Float[ArrayLike, " stage"], mortality: ArrayLike = 0.0) -> None:
        promotion = checked(rates, is_rate, "rates must be finite and 0 or more")
        death = checked(mortality, is_rate, "mortality must be finite and 0 or more")
        if promotion.ndim != 1 or promotion.size == 0:
            raise InputError(
                f"rates has shape {promotion.shape}; give a list with one rate for each stage. "
                "Use UniformCascade for equal rates, and jax.vmap for many cascades."
            )
        if death.shape not in ((), (1,), promotion.shape):
            raise InputError(
                f"mortality has shape {death.shape} for {promotion.size} stages; give one number, "
                "or one for each stage."
            )
        dtype = jnp.result_type(promotion, death)
        self.rates = promotion.astype(dtype)
        self.mortality = jnp.broadcast_to(death, promotion.shape).astype(dtype)

    @property
    def survival(self) -> Float[Array, ""]:
        return jnp.prod(self.rates / self._exits, axis=-1)

    @property
    def mean_time(self) -> Float[Array, ""]:
        return jnp.sum(1 / (self.rates + self.mortality), axis=-1)

    @property
    def sd_time(self) -> Float[Array, ""]:
        return jnp.linalg.norm(1 / (self.rates + self.mortality), axis=-1)

    def log_emergence_density(self, t: Times) -> Float[Array, "..."]:
        return _log_density(self, *self._times(t))

    def log_emergence_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        return _log_emergence(self, *self._times(lo, hi))

    def log_death_probability(self, lo: Times, hi: Times) -> Float[Array, "..."]:
        return log_sum(_log_time_in_stages(self, *self._times(lo, hi)), self.mortality)

    def log_developing(self, t: Times) -> Float[Array, "..."]:
        return log_sum(_log_occupancy(self, *self._times(t)))

    def occupancy(self, t: Times) -> Float[Array, "... stage"]:
        return _occupancy(self, *self._times(t))

    def process(self) -> Process:
        return cascade_process(self.rates, self.mortality)

    @property
    def _exits(self) -> Float[Array, " stage"]:
        """r_j + q_j. A stage with no exit gets one too slow to matter, which keeps sums finite."""
        slowest = jnp.finfo(self.rates.dtype).tiny ** 0.45  # whose square does not underflow
        return self.rates + self.mortality + slowest

    def _times(self, *times: Times) -> list[Array]:
        arrays = [as_float(time) for time in times]
        dtype = jnp.result_type(self.rates, *arrays)
        return [array.astype(dtype) for array in jnp.broadcast_arrays(*arrays)]

    def _survivors(self) -> "Cascade":
        return Cascade(self.rates + self.mortality)

    def _stage_deaths(self, t: Array) -> Float[Array, "... stage"]:
        return self.mortality * jnp.exp(_log_time_in_stages(self, *self._times(0.0, t)))

    def _interval_shares(self, checks: Float[Array, " check"]) -> tuple[Array, Array]:
        return _interval_shares(self, *self._times(checks))

    def _emergence_law(self) -> gamma_sum.GammaSum:
        return gamma_sum.GammaSum(self.rates, self._exits, jnp.ones(self.rates.shape, bool))


@jax.jit
def _log_density(cascade: Cascade, t: Array) -> Array:
    inside = ~((t <= 0) | jnp.isposinf(t))
    value = gamma_sum.log_density(cascade._emergence_law(), jnp.where(inside, t, 1.0))
    at_once = (t == 0) & (cascade.rates.size == 1)
    return jnp.where(inside, value, jnp.where(at_once, safe_log(cascade.rates[0]), -jnp.inf))


@jax.jit
def _log_emergence(cascade: Cascade, lo: Array, hi: Array) -> Array:
    return gamma_sum.log_interval(cascade._emergence_law(), lo, hi)


@jax.jit
def _log_occupancy(cascade: Cascade, t: Array) -> Float[Array, "... stage"]:
    inside = ~((t <= 0) | jnp.isposinf(t))
    time = jnp.where(inside, t, 1.0)
    logs = _each_stage(cascade, t, lambda law: gamma_sum.log_density(law, time))
    at_start = (t <= 0)[..., None] & (jnp.arange(cascade.rates.size) == 0)
    return jnp.where(inside[..., None], logs, jnp.where(at_start, 0.0, -jnp.inf))


@jax.jit
def _log_time_in_stages(cascade: Cascade, lo: Array, hi: Array) -> Float[Array, "... stage"]:
    """The log of the expected time spent in each stage during (lo, hi]."""
    return _each_stage(cascade, lo, lambda law: gamma_sum.log_interval(law, lo, hi))


def _each_stage(
    cascade: Cascade, times: Array, function: Callable[[gamma_sum.GammaSum], Array]
) -> Float[Array, "... stage"]:
    """Apply `function` to each stage's occupancy, which is a gamma sum with its own saddle."""
    order = jnp.arange(cascade.rates.size)

    @jax.checkpoint
    def one_stage(stage: Array) -> Array:
        gains = jnp.where(order < stage, cascade.rates, 1.0)
        return function(gamma_sum.GammaSum(gains, cascade._exits, order <= stage))

    if order.size**2 * times.size <= _BATCH_CELLS:
        return jax.vmap(one_stage, out_axes=-1)(order)
    return jnp.moveaxis(lax.map(one_stage, order), 0, -1)


def _uniformized(cascade: Cascade) -> Uniformized:
    """Uniformization, which gives all stages at once, with enough terms unless rates are stiff."""
    return Uniformized(cascade.rates, cascade.mortality, terms=6 * cascade.rates.size + 250)


@jax.jit
def _occupancy(cascade: Cascade, t: Array) -> Float[Array, "... stage"]:
    chain = _uniformized(cascade)
    return lax.cond(
        chain.reaches(t), lambda: chain.occupancy(t), lambda: jnp.exp(_log_occupancy(cascade, t))
    )


@jax.jit
def _interval_shares(cascade: Cascade, checks: Array) -> tuple[Array, Array]:
    chain = _uniformized(cascade)

    def by_uniformization() -> tuple[Array, Array]:
        emerged, died = (jnp.diff(total, prepend=0.0) for total in chain.absorbed(checks))
        return jnp.maximum(emerged, 0.0), jnp.maximum(died, 0.0)

    return lax.cond(
        chain.reaches(checks),
        by_uniformization,
        lambda: AbstractCascade._interval_shares(cascade, checks),
    )
