"""Rate summation: a uniform cascade whose rate and mortality are constant within each step.

With R and Q the integrals of r and q so far, an insect is alive with chance exp(-Q) and has passed
its E stages with the chance that a Gamma(E, 1) variate is below R. Both are exact for any record.
Emergence within a step is the integral of exp(-Q) against that law. Its closed form costs two
incomplete gamma functions a step; over an hour, three Gauss-Legendre nodes give the same digits.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

LONGEST_STEP = 1 / 24  # in days

_NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18

Real = Float[ArrayLike, "..."]


def step_emergence(
    stages: Real,
    progress: Real,
    gain: Real,
    hazard: Real,
    risk: Real,
    speed_factor: Real = 1.0,
    risk_factor: Real = 1.0,
    log_gamma: Real | None = None,
) -> Float[Array, "..."]:
    """The chance of emerging during a step. It needs float64.

    Args:
        stages: E.
        progress: R at the start of the step.
        gain: What the step adds to R.
        hazard: Q at the start of the step.
        risk: What the step adds to Q.
        speed_factor: Multiplies R. Kept apart so that many factors share the logarithms of R.
        risk_factor: Multiplies Q.
        log_gamma: log Γ(E), for a caller that has it already.
    """
    constant = stages * jnp.log(speed_factor) - (
        gammaln(stages) if log_gamma is None else log_gamma
    )
    total = 0.0
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        reached = jnp.maximum(progress + node * gain, 1e-100)
        lost = speed_factor * reached + risk_factor * (hazard + node * risk)
        total += weight * jnp.exp((stages - 1) * jnp.log(reached) - lost + constant)
    return jnp.asarray(gain * total)
