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

    # The last stage is the step itself, whose slope begins the next one.
    tableau = jnp.asarray(
        np.vstack([np.pad(RK45.A[1:], ((0, 0), (0, 2))), [*RK45.B, 0]]), state.dtype
    )

    def combine(weights: Array, slopes: Array) -> Array:
        return sum(weights[index] * slopes[index] for index in range(7))

    # Steps are shares of the interval, so that derivatives in its ends come out right.
    def attempt(carry: tuple) -> tuple:
        count, done, share, y, slope = carry
        share = jnp.minimum(jnp.minimum(share, 1 / min_steps), 1 - done)
        t, step = begin + done * duration, share * duration

        def stage(index: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            weights = tableau[index]
            point = y + step * combine(weights, known[1])
            return point, known[1].at[index + 1].set(field(t + weights.sum() * step, point))

        slopes = jnp.zeros((7, *y.shape), y.dtype).at[0].set(slope)
        proposal, slopes = jax.lax.fori_loop(0, 6, stage, (y, slopes))
        allowed = atol + rtol * jnp.maximum(jnp.abs(y), jnp.abs(proposal))
        error = jax.lax.stop_gradient(
            jnp.max(jnp.abs(step * combine(RK45.E.tolist(), slopes)) / allowed)
        )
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
