"""Each vial's two random effects, integrated out by Laplace's method.

Slopes and curvatures in the effects come from differences on a small stencil. The result then
needs only the likelihood's first derivatives, where automatic ones would compile its third.

A vial in which nothing was ever seen may have been slow or deadly. Its effects then have two modes
or none, and Laplace's method has false peaks, so a fixed rule averages over the prior instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

Effects = Float[Array, "vial 2"]

_STEP = 0.01  # in standard deviations of the effects
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], float)
_ANGLES = np.pi / 7 * np.arange(14).reshape(7, 2).T
_SQUARES, _RING_WEIGHTS = np.polynomial.laguerre.laggauss(2)
_RINGS = np.sqrt(2 * _SQUARES)[:, None, None] * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], -1)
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
    log_density: Float[Array, " vial"]
    move: Effects
    gain: Float[Array, " vial"]
    log_determinant: Float[Array, " vial"]
    variances: Effects


def integrate_effects(
    log_likelihoods: Callable[[Effects], Float[Array, " vial"]],
    start: Effects,
    is_blank: Bool[Array, " vial"],
) -> tuple[Float[Array, " vial"], Local]:
    """Each vial's log-likelihood averaged over standard normal effects, and their modes."""

    @jax.jit
    def around(effects: Effects, ring: Array) -> tuple[Local, Array]:
        points = effects + _STENCIL[:, None]
        logs = jax.vmap(log_likelihoods)(jnp.where(is_blank[:, None], ring[:, None], points))
        log_densities = jnp.where(is_blank, 0.0, logs) - (points**2).sum(axis=-1) / 2
        return _parabola(effects, log_densities), logs

    def newton(state: tuple[Local, Array, Array]) -> tuple[Local, Array, Array]:
        best, share, count = state
        length = jnp.linalg.norm(best.move, axis=-1)
        step = (share * _LONGEST_MOVE / jnp.maximum(length, _LONGEST_MOVE))[:, None] * best.move
        trial = lax.stop_gradient(around(best.effects + step, _RINGS[0])[0])
        is_better = (count == 0) | (trial.log_density >= best.log_density - 1e-6)
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new.T, old.T).T, trial, best)
        return best, jnp.where(is_better, jnp.minimum(2 * share, 1.0), share / 4), count + 1

    def unsettled(state: tuple[Local, Array, Array]) -> Array:
        best, share, count = state
        return (count == 0) | (jnp.any(share * best.gain > _SETTLED) & (count < _MOST_STEPS))

    pairs, singles = jnp.zeros_like(start), jnp.zeros(len(start))
    nothing = Local(start, singles, pairs, singles, singles, pairs)
    near = lax.while_loop(unsettled, newton, (nothing, singles + 1, jnp.array(0)))[0]

    # The first pass gives the mode its derivative, and the second reads the curvature there.
    def refine(local: Local, ring: Array) -> tuple[Local, Array]:
        is_close = (local.gain < 1.0)[:, None]
        return around(local.effects + jnp.where(is_close, local.move, 0.0), ring)

    mode, logs = lax.scan(refine, near, _RINGS)
    averaged = logsumexp(logs + np.log(_RING_WEIGHTS / 7)[:, None, None], axis=(0, 1))
    return jnp.where(is_blank, averaged, mode.log_density - mode.log_determinant / 2), mode


def _parabola(effects: Effects, log_densities: Float[Array, "7 vial"]) -> Local:
    centre, forth, back = log_densities[0], log_densities[1::2], log_densities[2::2]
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
