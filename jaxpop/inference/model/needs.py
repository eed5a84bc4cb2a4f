"""The development that a life stage needs, as a table that makes every duration law equally cheap.

Under a changing temperature the stages of a life stage share one speed, so an insect finishes when
the summed speed reaches a need X, whose law is that of the duration at speed 1. Carrying entry
times forward evaluates that law at thousands of points. The table holds the logit of its
distribution function, which is smooth and keeps both tails, as cubic pieces in the root of X.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.cascade.runs import Runs
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.gamma import gamma_tail, log_gamma_density

_PIECES = 256  # they err by about 1e-6 in the logit at E = 100, and by 0.005 at E = 10,000
_NEVER = -700.0  # the logit of a need of 0 or less


class Needs(NamedTuple):
    """Several laws. `first` and `reach` broadcast against the needs at which they are read.

    Attributes:
        pieces: The cubics' coefficients, law after law.
        first: The index of each law's first piece.
        reach: The need at which its table ends, and goes on as a straight line.
    """

    pieces: Float[Array, "piece 4"]
    first: Int[Array, "*law"]
    reach: Float[Array, "*law"]

    @classmethod
    def of(cls, runs: Runs) -> "Needs":
        """From deathless runs at speed 1, [*law, run]."""
        reach = jnp.maximum(nearly_all_done(runs, 10, 25), 3 * runs.times.sum(axis=-1))
        roots = np.arange(1, _PIECES + 2) / (_PIECES + 1)
        x = reach[..., None] * roots**2
        if runs.stages.shape[-1] == 1:
            tail = gamma_tail(runs.stages, runs.rates, x)
            log_density = log_gamma_density(runs.stages, runs.rates, x)
        else:
            rates, stages = runs.rates[..., None, :], runs.stages[..., None, :]
            law = gamma_sum.GammaSum(rates, rates, stages)
            tail, log_density = gamma_sum.tail(law, x), gamma_sum.log_density(law, x)
        larger = jnp.log1p(-jnp.exp(tail.log))
        logits = jnp.where(tail.is_upper, larger - tail.log, tail.log - larger)
        slopes = jnp.exp(log_density - larger - tail.log) * 2 * x / (roots * (_PIECES + 1))

        rise, early, late = jnp.diff(logits), slopes[..., :-1], slopes[..., 1:]
        hermite = logits[..., :-1], early, 3 * rise - 2 * early - late, early + late - 2 * rise
        first = _PIECES * jnp.arange(reach.size).reshape(reach.shape)
        return cls(jnp.stack(hermite, axis=-1).reshape(-1, 4), first, reach)

    def at(self, index: Any) -> "Needs":
        """Some of the laws."""
        return Needs(self.pieces, self.first[index], self.reach[index])

    def log_density(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of the need."""
        logit, slope = self._logit(x)
        spread = jnp.abs(logit)
        logistic = -spread - 2 * jnp.log1p(jnp.exp(-spread))
        return logistic + jnp.log(jnp.maximum(slope, 1e-300))

    def logit(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of the chance that the need is under x."""
        return self._logit(x)[0]

    def shares(self, x: Float[Array, "... edge"]) -> tuple[Array, Array]:
        """The chances that the need lies between consecutive x, and that it lies beyond each."""
        logit = self.logit(x)
        smaller = jax.nn.sigmoid(-jnp.abs(logit))
        under = jnp.where(logit < 0, smaller, 1 - smaller)
        beyond = jnp.where(logit < 0, 1 - smaller, smaller)
        between = jnp.where(logit[..., 1:] < 0, jnp.diff(under), -jnp.diff(beyond))
        return jnp.maximum(between, 0.0), beyond

    def _logit(self, x: Array) -> tuple[Array, Array]:
        """And its slope."""
        scale = (_PIECES + 1) ** 2 / self.reach
        root = jnp.sqrt(jnp.maximum(x * scale, 1.0))
        piece = jnp.minimum(root.astype(int) - 1, _PIECES - 1)
        along = root - 1 - piece
        inside = jnp.minimum(along, 1.0)
        own = self.pieces.at[self.first + piece].get(mode="clip")
        constant, linear, square, cube = (own[..., power] for power in range(4))
        logit = constant + inside * (linear + inside * (square + inside * cube))
        slope = linear + inside * (2 * square + 3 * inside * cube)
        logit += slope * (along - inside)
        return jnp.where(x > 0, logit, _NEVER), slope * scale / (2 * root)


def nearly_all_done(runs: Runs, spreads: float, slowest_stages: float) -> Float[Array, "*law"]:
    """The mean need, and so many SDs, and so many times the mean of its slowest stage."""
    stage_times = jnp.where(runs.stages > 0, 1 / runs.rates, 0.0)
    spread = jnp.sqrt((runs.times * stage_times).sum(axis=-1))
    return runs.times.sum(axis=-1) + spreads * spread + slowest_stages * stage_times.max(axis=-1)
