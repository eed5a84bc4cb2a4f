"""Conditions observed through their own estimates, which scatter about the shared curves.

One chamber is one replicate of its temperature, and no curve is exact. So each condition's log mean
time, log hazard and log effective stages lie off the curves by a normal amount for its temperature
and, where a temperature has several treatments, a further one for the treatment. This is a
random-effects meta-regression. The two spreads are summed out over a grid under a weak prior, which
gives the curves Student-like intervals and keeps a perfect fit of few points from passing for a
certain one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Bool, Float

from jaxpop.inference.engine.profile import Z_95
from jaxpop.inference.model.course import EFFECTIVE_STAGES, HAZARD, MEAN_TIME

SCATTERED = (MEAN_TIME, HAZARD, EFFECTIVE_STAGES)  # what stands for each of `TARGETS`
# The scales of the spreads' priors, which are half-Student with 3 degrees of freedom.
PRIOR_SCALES = np.array([0.1, 0.7, 0.5])
GRID = np.geomspace(0.02, 10, 24)  # of each spread, over its scale
_BOUND_ERRORS = np.array([0.05, 0.3, 0.3])  # how sharply a lone bound cuts off


class OwnEstimates(NamedTuple):
    """[target, life stage, condition], on the scales of the likelihood's summaries.

    Attributes:
        side: 0 for an estimate; 1 if the truth lies above `centre`, and -1 if below.
        chambers: Which temperature, or which stretch of weather, each condition had.
        treatment_grid: `GRID`, or just 0 where no temperature has two conditions.
        freedom: For each target, the share of the temperatures, and of the conditions, that is
            left to tell their spread. 1 gives the plain likelihood, less the restricted one.
    """

    centre: Float[np.ndarray, "3 life_stage condition"]
    variance: Float[np.ndarray, "3 life_stage condition"]
    side: Float[np.ndarray, "3 life_stage condition"]
    is_known: Bool[np.ndarray, "3 life_stage condition"]
    chambers: Float[np.ndarray, "condition temperature"]
    treatment_grid: Float[np.ndarray, " treatment_node"]
    freedom: Float[np.ndarray, "3 2"]

    @classmethod
    def of(
        cls, numbers: Float[np.ndarray, "3 life_stage condition 3"], chamber: np.ndarray
    ) -> "OwnEstimates":
        """From each one's value, low and high, with NaN for an end that is open."""
        value, low, high = np.moveaxis(numbers, -1, 0)
        side = 1.0 * np.isnan(high) - np.isnan(low)
        error = np.where(side == 0, (high - low) / (2 * Z_95), _BOUND_ERRORS[:, None, None])
        middle = np.where(np.isnan(value), (low + high) / 2, value)
        centre = np.where(side == 0, middle, np.fmax(low, high) + side * Z_95 * error)
        is_known = np.isfinite(centre) & (error > 0)
        chambers = 1.0 * (chamber[:, None] == np.unique(chamber))
        grid = GRID if len(chambers) > chambers.shape[1] else np.zeros(1)
        variance = np.where(is_known, error**2, 1.0)
        return cls(
            np.where(is_known, centre, 0.0),
            variance,
            side,
            is_known,
            chambers,
            grid,
            np.ones((3, 2)),
        )

    def restricted(self, curves: Sequence[int], effects: Sequence[int]) -> "OwnEstimates":
        """Allowing for how many parameters of each target's curve and formula were fitted."""
        is_estimate = self.is_known & (self.side == 0)
        seen = np.stack([(is_estimate @ self.chambers > 0).sum(axis=-1), is_estimate.sum(axis=-1)])
        seen = np.maximum(seen.mean(axis=-1).T, 1)
        return self._replace(freedom=np.maximum(1 - np.column_stack([curves, effects]) / seen, 0))

    def log_likelihood(
        self,
        marks: Float[Array, "condition life_stage 7"],
        steepness: Float[Array, "life_stage condition"] | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, "3 node treatment_node"]]:
        """Relative to that of the conditions' own fits, and the posterior of the spreads.

        `steepness` is the speed at the end of a life stage over its mean speed. An error in the
        mean time is one so many times as large in the development done.
        """
        variance = jnp.asarray(self.variance)
        variance = variance if steepness is None else variance.at[0].multiply(steepness**2)
        residual = (marks[..., np.array(SCATTERED)].T - self.centre)[:, None, None]
        known, side, own = (x[:, None, None] for x in (self.is_known, self.side, variance))
        # The axes are target, temperature's spread, treatment's spread, life stage and condition.
        between = (PRIOR_SCALES[:, None] * GRID)[:, :, None, None, None] ** 2
        within = (PRIOR_SCALES[:, None] * self.treatment_grid)[:, None, :, None, None] ** 2
        precision = (known & (side == 0)) / (own + within)
        # Sherman and Morrison's formula, for the conditions that share a temperature.
        inflation = 1 + between * (precision @ self.chambers)
        explained = between * ((precision * residual) @ self.chambers) ** 2 / inflation
        by_temperature = explained - self.freedom[:, 0, None, None, None, None] * jnp.log(inflation)
        widening = (precision > 0) * jnp.log1p(within / own)
        by_condition = (
            -precision * residual**2 - self.freedom[:, 1, None, None, None, None] * widening
        )
        bounds = log_ndtr(side * residual / jnp.sqrt(own + within + between))
        by_condition = by_condition / 2 + jnp.where(known & (side != 0), bounds, 0.0)
        logs = by_temperature.sum(axis=(-2, -1)) / 2 + by_condition.sum(axis=(-2, -1))
        logs += _log_prior(GRID)[:, None] + _log_prior(self.treatment_grid)
        totals = logsumexp(logs, axis=(1, 2), keepdims=True)
        return totals.sum(), jnp.exp(logs - totals)


def _log_prior(grid: np.ndarray) -> Array:
    """Of the nodes of a grid that is even in the logarithm."""
    weights = (grid + 1e-300) / (1 + grid**2 / 3) ** 2
    return jnp.log(weights / weights.sum())
