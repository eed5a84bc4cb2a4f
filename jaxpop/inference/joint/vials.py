"""Each vial's two random effects, integrated out by Laplace's method.

Slopes and curvatures in the effects come from differences on a small stencil. The result then
needs only the likelihood's first derivatives, where automatic ones would compile its third.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Effects = Float[Array, "vial 2"]

_STEP = 0.01  # in standard deviations of the effects
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], float)
_MOST_STEPS = 40
_LONGEST_MOVE = 3.0
_SETTLED = 1e-3  # the gain left, from which one more Newton step reaches the mode


class Local(NamedTuple):
    """Each vial's log-density at some effects, and the parabola there.

    Attributes:
        move: Newton's step.
        gain: Twice the rise that it promises.
        variances: Of each effect, given the data.
    """

    effects: Effects
    height: Float[Array, " vial"]
    move: Effects
    gain: Float[Array, " vial"]
    log_determinant: Float[Array, " vial"]
    variances: Effects


def integrate_effects(
    log_likelihoods: Callable[[Effects], Float[Array, " vial"]], start: Effects
) -> tuple[Float[Array, " vial"], Local]:
    """Each vial's log-likelihood averaged over standard normal effects, and their modes."""
    around = jax.jit(lambda effects: _parabola(log_likelihoods, effects))

    def newton(state: tuple[Local, Array, Array]) -> tuple[Local, Array, Array]:
        best, share, count = state
        length = jnp.linalg.norm(best.move, axis=-1)
        step = (share * _LONGEST_MOVE / jnp.maximum(length, _LONGEST_MOVE))[:, None] * best.move
        trial = lax.stop_gradient(around(best.effects + step))
        is_better = (count == 0) | (trial.height >= best.height - 1e-6)
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new.T, old.T).T, trial, best)
        return best, jnp.where(is_better, jnp.minimum(2 * share, 1.0), share / 4), count + 1

    def unsettled(state: tuple[Local, Array, Array]) -> Array:
        best, share, count = state
        return (count == 0) | (jnp.any(share * best.gain > _SETTLED) & (count < _MOST_STEPS))

    pairs, singles = jnp.zeros_like(start), jnp.zeros(len(start))
    nothing = Local(start, singles, pairs, singles, singles, pairs)
    near = lax.while_loop(unsettled, newton, (nothing, singles + 1, 0))[0]

    # The first pass gives the mode its derivative, and the second reads the curvature there.
    def refine(local: Local, _: None) -> tuple[Local, None]:
        is_close = (local.gain < 1.0)[:, None]
        return around(local.effects + jnp.where(is_close, local.move, 0.0)), None

    mode = lax.scan(refine, near, length=2)[0]
    return mode.height - mode.log_determinant / 2, mode


def _parabola(log_likelihoods: Callable[[Effects], Array], effects: Effects) -> Local:
    points = effects + _STENCIL[:, None, :]
    heights = jax.vmap(log_likelihoods)(points) - (points**2).sum(axis=-1) / 2
    centre, forth, back = heights[0], heights[1::2], heights[2::2]
    slope = (forth[:2] - back[:2]) / (2 * _STEP)
    first, second, diagonal = (2 * centre - forth - back) / _STEP**2
    # Far from the mode the surface may bend the wrong way; the prior's curvature then stands in.
    cross = (diagonal - first - second) / 2
    first, second = jnp.maximum(first, 0.2), jnp.maximum(second, 0.2)
    most = jnp.sqrt(first * second - 0.03)
    cross = jnp.clip(cross, -most, most)
    determinant = first * second - cross**2
    move = jnp.stack([second * slope[0] - cross * slope[1], first * slope[1] - cross * slope[0]])
    move /= determinant
    variances = jnp.stack([second, first]) / determinant
    return Local(effects, centre, move.T, (move * slope).sum(0), jnp.log(determinant), variances.T)
