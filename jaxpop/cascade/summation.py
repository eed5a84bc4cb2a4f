"""Rate summation: a uniform cascade whose rate and mortality are constant within each step.

With R and Q the integrals of r and q so far, an insect is alive with chance exp(-Q) and has passed
its E stages with the chance that a Gamma(E, 1) variate is below R. Both are exact for any record.
Emergence within a step is the integral of exp(-Q) against that law. Its closed form costs two
incomplete gamma functions a step; over an hour, three Gauss-Legendre nodes give the same digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

LONGEST_STEP = 1 / 24  # in days
_LEAST_PROGRESS = 1e-100  # keeps log R finite until development begins

Real = Float[ArrayLike, "..."]


class Node(NamedTuple):
    """One point of each step: R and Q there, the log of R^(E-1) / Γ(E), and its weight."""

    progress: Float[Array, "..."]
    hazard: Float[Array, "..."]
    log_power: Float[Array, "..."]
    weight: Float[Array, "..."]

    def emergence(self, speed: Real = 1.0, risk: Real = 1.0, log_gain: Real = 0.0) -> Array:
        """This node's part of the chance of emerging during the step.

        `speed` and `risk` multiply R and Q; `log_gain` is E · log(speed). They are kept apart so
        that many vials share the logarithms of R.
        """
        lost = speed * self.progress + risk * self.hazard
        return self.weight * jnp.exp(self.log_power + log_gain - lost)


def step_nodes(
    stages: Real,
    log_gamma: Real,
    progress: Real,
    gain: Real,
    hazard: Real,
    risk: Real,
    count: int = 3,
) -> list[Node]:
    """The nodes of some steps. They need float64.

    Args:
        stages: E.
        log_gamma: log Γ(E).
        progress: R at the start of the step.
        gain: What the step adds to R.
        hazard: Q at the start of the step.
        risk: What the step adds to Q.
        count: Nodes in each step. One alone is good to about five digits.
    """
    nodes = []
    places, weights = np.polynomial.legendre.leggauss(count)
    for place, weight in zip((places + 1) / 2, weights / 2, strict=True):
        reached = jnp.maximum(progress + place * gain, _LEAST_PROGRESS)
        power = jnp.log(reached) * (stages - 1) - log_gamma
        nodes.append(Node(reached, hazard + place * risk, power, weight * gain))
    return nodes
