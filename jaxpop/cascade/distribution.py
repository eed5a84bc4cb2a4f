"""The time to emergence as a NumPyro distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxpop.cascade.base import AbstractCascade
from jaxpop.cascade.general import Cascade
from jaxpop.cascade.uniform import UniformCascade


class EmergenceTime(Distribution):
    """The time to emergence of an insect that does emerge, for use in NumPyro models.

    For counts between checks, deaths or censoring, pass the cascade's own log-probabilities to
    `numpyro.factor`: unlike differences of `cdf`, they keep their accuracy in the tails.

    Args:
        cascade: A `Cascade` or a `UniformCascade`.
    """

    support = constraints.positive
    pytree_data_fields = ("cascade",)

    def __init__(self, cascade: AbstractCascade, *, validate_args: bool | None = None) -> None:
        self.cascade = cascade
        super().__init__(batch_shape=cascade.mean_time.shape, validate_args=validate_args)

    def sample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        assert key is not None
        shape, law = self.shape(sample_shape), self.cascade._survivors()
        if isinstance(law, UniformCascade):
            return jax.random.gamma(key, law.stages, shape) / law.rate
        assert isinstance(law, Cascade)
        return jax.random.exponential(key, (*shape, law.rates.size)) @ (1 / law.rates)

    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.cascade._survivors().log_emergence_density(value)

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.exp(self.cascade._survivors().log_emergence_probability(0.0, value))

    def icdf(self, q: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.cascade.quantile(q)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.cascade.mean_time

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.cascade.sd_time**2
