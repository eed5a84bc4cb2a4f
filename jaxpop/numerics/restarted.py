"""A light Dormand-Prince stepper for filters, which restart an ODE at every observation.

Between two observations a solve takes a handful of steps, and `solve_ode` then spends most of its
time on setting up and on sensitivities to the whole starting state: it makes the gradient of a
Kalman likelihood several times slower, and that of a master equation quadratic in the states.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def step_across(
    field: Callable[[Array, Array], Array],
    state: Float[Array, "*shape"],
    begin: Float[Array, ""],
    end: Float[Array, ""],
    *,
    rtol: float,
    atol: float,
    min_steps: ArrayLike,
    max_steps: int,
) -> Float[Array, "*shape"]:
    """Solve dy/dt = field(t, y) from `begin` to `end`; NaN on failure. Forward mode only."""
    from scipy.integrate import RK45

    duration = end - begin
    rtol = max(rtol, 50 * float(jnp.finfo(state.dtype).eps))
    field = jax.jit(field)  # traced once for all the stages

    def combine(weights: np.ndarray, slopes: list[Array]) -> Array:
        pairs = zip(weights.tolist(), slopes, strict=False)
        return jnp.asarray(sum(weight * slope for weight, slope in pairs if weight))

    # Steps are shares of the interval, so that derivatives in its ends come out right.
    def attempt(carry: tuple) -> tuple:
        count, done, share, y, slope = carry
        share = jnp.minimum(jnp.minimum(share, 1 / min_steps), 1 - done)
        t, step = begin + done * duration, share * duration
        # Unrolled, the stages run in half the time. The last is the step itself, whose slope
        # begins the next one.
        slopes = [slope]
        for weights in (*RK45.A[1:], RK45.B):
            proposal = y + step * combine(weights, slopes)
            slopes.append(field(t + float(weights.sum()) * step, proposal))
        allowed = atol + rtol * jnp.maximum(jnp.abs(y), jnp.abs(proposal))
        error = jax.lax.stop_gradient(jnp.max(jnp.abs(step * combine(RK45.E, slopes)) / allowed))
        accept = (error <= 1) & jnp.isfinite(proposal).all()
        factor = jnp.clip(0.9 * error**-0.2, 0.1, jnp.where(accept, 5, 0.9))
        return (
            count + 1,
            jnp.where(accept, jnp.where(share >= 1 - done, 1, done + share), done),
            share * jnp.where(jnp.isnan(factor), 0.1, factor),
            jnp.where(accept, proposal, y),
            jnp.where(accept, slopes[-1], slope),
        )

    def unfinished(carry: tuple) -> Array:
        count, done, share, _, slope = carry
        return (done < 1) & (count < max_steps) & (done + share > done) & jnp.isfinite(slope).all()

    zero = jnp.zeros((), state.dtype)
    initial = (0, zero, zero + 0.25, state, field(begin, state))
    _, done, _, final, _ = jax.lax.while_loop(unfinished, attempt, initial)
    return jnp.where(done >= 1, final, jnp.nan)
