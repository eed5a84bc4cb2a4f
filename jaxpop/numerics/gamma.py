"""The gamma law in log space, with derivatives of every order in its shape.

JAX's `gammainc` has one derivative in the shape, and differences of it lose the tails. Here an
interval's probability is integrated directly: in log-time the density is log-concave for every
shape, so one Gauss-Legendre panel on each side of its highest point is enough.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxpop.numerics.logspace import Tail

_RAISE = 8  # from here Stirling's series is good to 1e-14
_NODES = 24
_DEPTH = 36.0  # a panel ends where the density has fallen by exp(-_DEPTH)

Real = Float[ArrayLike, "..."]


def log_gamma_density(shape: Real, rate: Real, t: Real) -> Float[Array, "..."]:
    """Log-density of Gamma(shape, rate) at any t, 0 and inf included."""
    inside = ~((jnp.asarray(t) <= 0) | jnp.isposinf(t))
    time = jnp.where(inside, t, 1.0)
    at_zero = jnp.where(shape == 1, jnp.log(rate), jnp.where(jnp.less(shape, 1), jnp.inf, -jnp.inf))
    outside = jnp.where(t == 0, at_zero, -jnp.inf)
    return jnp.where(inside, _log_density_of_log(shape, rate * time) - jnp.log(time), outside)


def log_gamma_interval(
    shape: Real,
    rate: Real,
    lo: Real,
    hi: Real,
    weight: Callable[[Float[Array, "... node"]], Float[Array, "... node"]] | None = None,
) -> Float[Array, "..."]:
    """log P(lo < T ≤ hi) for T ~ Gamma(shape, rate); hi may be inf.

    With `weight`, a smooth function of T - lo, it is log E[weight; lo < T ≤ hi].
    """
    shape, rate, lo, hi = jnp.broadcast_arrays(shape, rate, lo, hi)
    lo = jnp.where(lo < 0, 0.0, lo)
    is_empty = hi <= lo
    lo, hi = jnp.where(is_empty, 0.0, lo), jnp.where(is_empty, 1.0, hi)
    from_zero, to_infinity = lo == 0, jnp.isposinf(hi)

    mode = _mode(shape, rate)
    split = jnp.where(mode <= lo, lo, jnp.where(mode >= hi, hi, mode))
    # log1p of the times' own difference keeps a very short interval exact.
    below = jnp.log1p((split - lo) / jnp.where(from_zero, split, lo))
    above = jnp.log1p((jnp.where(to_infinity, split, hi) - split) / split)
    lengths = jnp.stack(
        [jnp.where(from_zero, jnp.inf, below), jnp.where(to_infinity, jnp.inf, above)]
    )
    is_upward = np.array([False, True]).reshape(2, *[1] * split.ndim)

    def weight_at(growth: Array) -> Real:
        wait = (split - lo)[..., None] + split[..., None] * growth
        return weight(jnp.maximum(wait, 0.0)) if weight else 1.0

    integral = _panel(shape, rate * split, lengths, is_upward, weight_at).sum(axis=0)
    value = _log_density_of_log(shape, rate * split) + jnp.log(integral)
    return jnp.where(is_empty, -jnp.inf, value)


def gamma_tail(shape: Real, rate: Real, t: Real) -> Tail:
    """The side of Gamma(shape, rate) that lies away from its mode, at any t from 0 to inf."""
    inside = ~((jnp.asarray(t) <= 0) | jnp.isposinf(t))
    shape, rate = jnp.asarray(shape), jnp.asarray(rate)
    is_upper = _mode(shape, rate) < t
    x = rate * jnp.where(inside, t, 1 / lax.stop_gradient(rate))
    is_upward = inside & is_upper
    integral = _panel(shape, x, jnp.full_like(x, jnp.inf), is_upward, lambda _: 1.0)
    value = _log_density_of_log(shape, x) + jnp.log(integral)
    return Tail(jnp.where(inside, value, -jnp.inf), is_upper)


def _mode(shape: Real, rate: Real) -> Array:
    """Where the density of log-time peaks, or for a shape below 1 where it starts to plunge."""
    return lax.stop_gradient(jnp.maximum(shape, 1.0) / rate)


def _panel(
    shape: Array, x: Array, length: Array, is_upward: ArrayLike, weight: Callable[[Array], Real]
) -> Array:
    """The density of log-time, relative to that at x, integrated over `length` up or down from x.

    `weight` takes the relative change of time from x.
    """
    down, up = _reach(lax.stop_gradient(shape), lax.stop_gradient(x))
    reach = jnp.where(is_upward, up, down)
    length = jnp.where(length > reach, reach, length)
    span = jnp.where(length > _DEPTH, _DEPTH, length)[..., None]

    # A small shape has a long lower tail and all its detail near x, so nodes crowd there.
    is_upward = jnp.asarray(is_upward)[..., None]
    crowding = lax.stop_gradient(jnp.where(is_upward, 0.0, span / (span + 4)))
    nodes, weights = (jnp.asarray(part, x.dtype) for part in _legendre())
    stretch = 1 / (1 - crowding * nodes)
    offsets = jnp.where(is_upward, span, -span) * (1 - crowding) * nodes * stretch
    growth = jnp.expm1(offsets)
    density = jnp.exp(shape[..., None] * offsets - x[..., None] * growth)
    terms = weights * stretch**2 * density * weight(growth)
    near = (span * (1 - crowding))[..., 0] * terms.sum(axis=-1)

    # Only a shape below 1 reaches further down, and there its density is a plain power.
    beyond = -jnp.expm1(-shape * (length - span[..., 0])) / shape
    far = jnp.exp(jnp.minimum(x - shape * _DEPTH, 2.0)) * beyond
    return near + (far[..., None] * weight(-jnp.ones_like(span)))[..., 0]


def _log_density_of_log(shape: Real, x: Real) -> Float[Array, "..."]:
    """log(x^shape e^-x / Γ(shape)), in a form whose terms do not cancel at a large shape."""
    ratio = x / shape
    return (jnp.log(ratio) - (ratio - 1)) * shape + _log_peak(shape)


def _log_peak(shape: Real) -> Float[Array, "..."]:
    """The same at x = shape: Stirling's series, after raising a small shape by the recurrence."""
    is_small = jnp.asarray(shape) < _RAISE
    raised = jnp.where(is_small, shape + _RAISE, shape)
    remainder = jnp.zeros_like(raised)
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        remainder = remainder / raised**2 + coefficient
    peak = jnp.log(raised / (2 * np.pi)) / 2 - remainder / raised
    small = jnp.where(is_small, shape, 1.0)
    rising = math.prod((small + step) / raised for step in range(_RAISE))
    return peak + jnp.where(is_small, small * jnp.log(small / raised) + _RAISE + jnp.log(rising), 0)


def _reach(shape: Array, x: Array) -> tuple[Array, Array]:
    """Distances in log-time, down and up from x, past which the density is negligible."""
    slope = jnp.maximum(shape - x, -1.0) - _DEPTH / 2
    left = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * shape)))
    left = jnp.where(slope < 0, (jnp.sqrt(slope**2 + 2 * _DEPTH * shape) - slope) / shape, left)
    fall = jnp.maximum(x - shape, 0.0)
    right = 2 * _DEPTH / (fall + jnp.hypot(fall, jnp.sqrt(2 * _DEPTH * x)))
    return left, jnp.minimum(right, jnp.log1p((_DEPTH + shape * right) / x))


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2
