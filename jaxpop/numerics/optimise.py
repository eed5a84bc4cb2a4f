"""The one optimiser: Optax's L-BFGS, with a line search that compiles quickly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9  # the weak Wolfe conditions
_MOST_TRIALS = 30  # in one line search
_ROUGH_SLOPE = 1e-2  # what is left of the gradient when rounding stops the search


class Minimum(NamedTuple):
    """Where the search stopped. `aux` is the objective's second result at that point."""

    position: Float[Array, " parameter"]
    value: Float[Array, ""]
    gradient: Float[Array, " parameter"]
    aux: Any
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]


class _Search(NamedTuple):
    """A line search from the best point so far, along -direction."""

    memory: optax.OptState
    direction: Array
    step: Array
    too_short: Array
    too_long: Array
    trials: Array


def minimise(
    objective: Callable[[Float[Array, " parameter"]], tuple[Float[Array, ""], Any]],
    start: Float[Array, " parameter"],
    *,
    tolerance: ArrayLike = 1e-5,
    max_evaluations: ArrayLike = 500,
    memory: int = 10,
) -> Minimum:
    """Minimise the first result of `objective`, whose parameters should be of order one.

    Each turn of the loop evaluates the objective once, be it a trial of a line search or the start
    of a new one. Optax's own line search compiles the objective twice, and compiling
    is most of what a user waits for (experiments/benchmarks/own_routines.py).

    Args:
        objective: Gives a value and anything else. A point with no finite value is backed off from.
        start: The first point; with `max_evaluations=1` it is merely evaluated.
        tolerance: The search has converged once no entry of the gradient is larger.
        max_evaluations: The search gives up after this many.
        memory: How many past steps L-BFGS remembers.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=memory)
    # Jitted so that finding the shapes below and the loop share one trace.
    evaluate = jax.jit(jax.value_and_grad(objective, has_aux=True))

    def turn(state: tuple[Minimum, _Search]) -> tuple[Minimum, _Search]:
        best, search = state
        position = best.position - search.step * search.direction
        (value, aux), gradient = evaluate(position)
        steepness = jnp.max(jnp.abs(gradient))
        promised = best.gradient @ search.direction
        is_lower = jnp.isfinite(value + steepness) & (
            value <= best.value - _SUFFICIENT_DECREASE * search.step * promised
        )
        is_level = gradient @ search.direction <= _CURVATURE * promised
        accept = (best.evaluations == 0) | (is_lower & (is_level | (search.trials > 20)))

        direction, remembered = lbfgs.update(gradient, search.memory, position)
        direction = jnp.asarray(direction)
        uphill = ~(gradient @ direction > 0)
        direction = jnp.where(uphill, gradient / jnp.maximum(steepness, 1.0), direction)
        fresh = _new_search(remembered, direction)
        reached = Minimum(position, value, gradient, aux, steepness <= tolerance, best.evaluations)

        too_short = jnp.where(is_lower, search.step, search.too_short)
        too_long = jnp.where(is_lower, search.too_long, search.step)
        shorter = jnp.where(too_short == 0, 0.3 * too_long, (too_short + too_long) / 2)
        step = jnp.where(jnp.isinf(too_long), 3 * search.step, shorter)
        retry = _Search(*search[:2], step, too_short, too_long, search.trials + 1)

        best, search = optax.tree.where(accept, (reached, fresh), (best, retry))
        return best._replace(evaluations=best.evaluations + 1), search

    def is_stalled(best: Minimum, search: _Search) -> Array:
        """Whether the decrease on offer is lost in the rounding of the value."""
        on_offer = search.step * (best.gradient @ search.direction)
        rounding = 8 * jnp.finfo(start.dtype).eps * (1 + jnp.abs(best.value))
        return (search.trials >= _MOST_TRIALS) | ~(on_offer > rounding)

    def unfinished(state: tuple[Minimum, _Search]) -> Array:
        best, search = state
        goes_on = ~best.converged & ~is_stalled(best, search) & (best.evaluations < max_evaluations)
        return (best.evaluations == 0) | goes_on

    (value, aux), gradient = optax.tree.zeros_like(jax.eval_shape(evaluate, start))
    unevaluated = Minimum(start, value, gradient, aux, jnp.array(False), jnp.array(0))
    best, search = lax.while_loop(
        unfinished, turn, (unevaluated, _new_search(lbfgs.init(start), gradient))
    )
    is_flat = jnp.max(jnp.abs(best.gradient)) < _ROUGH_SLOPE
    converged = best.converged | (is_stalled(best, search) & is_flat)
    return best._replace(converged=converged & jnp.isfinite(best.value))


def _new_search(memory: optax.OptState, direction: Array) -> _Search:
    step, too_short, too_long = (jnp.array(x, direction.dtype) for x in (1.0, 0.0, jnp.inf))
    return _Search(memory, direction, step, too_short, too_long, jnp.array(0))
