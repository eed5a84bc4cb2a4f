"""A light Dormand-Prince stepper for filters, which restart an ODE at every observation.

Between two observations a solve takes a handful of steps, and `solve_ode` then spends most of its
time on setting up and on sensitivities to the whole starting state: it makes the gradient of a
Kalman likelihood several times slower, and that of a master equation quadratic in the states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

_FIRST_SHARE = 0.25  # of the interval
_ERROR_ORDER = 5  # the estimate of a step's error grows as this power of its length
_SAFETY = 0.9  # the next step aims short of the tolerance, so that few are rejected
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 5  # from one step's length to the next
_LEAST_RTOL = 50  # in units of eps; a tighter one would be chasing rounding errors


class _Stepper(NamedTuple):
    attempts: Int[Array, ""] | int
    done: Float[Array, ""]  # the share of the interval that lies behind
    share: Float[Array, ""]  # that of the next step
    y: Float[Array, "*shape"]
    slope: Float[Array, "*shape"]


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
    rtol = max(rtol, _LEAST_RTOL * float(jnp.finfo(state.dtype).eps))
    field = jax.jit(field)  # traced once for all the stages

    def combine(weights: np.ndarray, slopes: list[Array]) -> Array:
        pairs = zip(weights.tolist(), slopes, strict=False)
        return jnp.asarray(sum(weight * slope for weight, slope in pairs if weight))

    # Steps are shares of the interval, so that derivatives in its ends come out right.
    def attempt(now: _Stepper) -> _Stepper:
        done, y = now.done, now.y
        share = jnp.minimum(jnp.minimum(now.share, 1 / min_steps), 1 - done)
        t, step = begin + done * duration, share * duration
        # Unrolled, the stages run in half the time. The last is the step itself, whose slope
        # begins the next one.
        slopes = [now.slope]
        for weights in (*RK45.A[1:], RK45.B):
            proposal = y + step * combine(weights, slopes)
            slopes.append(field(t + float(weights.sum()) * step, proposal))
        allowed = atol + rtol * jnp.maximum(jnp.abs(y), jnp.abs(proposal))
        error = jax.lax.stop_gradient(jnp.max(jnp.abs(step * combine(RK45.E, slopes)) / allowed))
        accept = (error <= 1) & jnp.isfinite(proposal).all()
        factor = _SAFETY * error ** (-1 / _ERROR_ORDER)
        factor = jnp.clip(factor, _LEAST_FACTOR, jnp.where(accept, _MOST_FACTOR, _SAFETY))
        return _Stepper(
            attempts=now.attempts + 1,
            done=jnp.where(accept, jnp.where(share >= 1 - done, 1, done + share), done),
            share=share * jnp.where(jnp.isnan(factor), _LEAST_FACTOR, factor),
            y=jnp.where(accept, proposal, y),
            slope=jnp.where(accept, slopes[-1], now.slope),
        )

    def unfinished(now: _Stepper) -> Array:
        goes_on = (now.done < 1) & (now.attempts < max_steps)
        can_move = now.done + now.share > now.done
        return goes_on & can_move & jnp.isfinite(now.slope).all()

    zero = jnp.zeros((), state.dtype)
    first = _Stepper(0, zero, zero + _FIRST_SHARE, state, field(begin, state))
    last = jax.lax.while_loop(unfinished, attempt, first)
    return jnp.where(last.done >= 1, last.y, jnp.nan)
