"""The law of a sum of independent gamma times, by Laplace inversion through the saddle point.

The transform is Π (gain / (s + rate))^shape. Partial fractions (Solari & Natiello's eq. 71)
cancel ruinously, and uniformization needs ever more terms as the rates spread. A contour through
the saddle point does neither: the integrand peaks there at the size of the answer, so both tails
keep their relative accuracy, with a fixed number of nodes, for tied and stiff rates alike.

The contour is a hyperbola within 45° of the vertical. Inside that wedge |1 + z| ≥ exp(Re z), so no
factor can grow, wherever its pole lies. The integral does not depend on the contour, which is
therefore held still under differentiation.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxpop.numerics.logspace import Tail, log_between, safe_log

# The hyperbola's size in saddle widths, its tilt from the vertical, and by precision the
# trapezoid rule's step and number of nodes.
_SIZE, _TILT = 2.5, 0.47
_RULES = {"float64": (0.0813, 48), "float32": (0.165, 22)}
_SHORT = 0.05  # an interval under this many of the law's local time scales is not a difference
# In widths of the peak. The contour need only pass near the saddle, so the search can be rough.
_SADDLE_TOLERANCE = 0.02
_MOST_NEWTON_STEPS = 60


class GammaSum(NamedTuple):
    """The factors of the transform. Shapes are 0 (absent) or at least 1.

    Boolean shapes mark exponential times, which are multiplied without taking logarithms.
    """

    gains: Float[Array, "*batch factor"]
    rates: Float[Array, "*batch factor"]
    shapes: Float[Array, "*batch factor"] | Bool[Array, "*batch factor"]

    def log_mass(self) -> Float[Array, "*batch"]:
        """The integral over all time; meaningful where every rate is positive."""
        return _log_ratio(self, jnp.where(self.rates > 0, self.rates, 1.0))


class _Contour(NamedTuple):
    saddle: Float[Array, "..."]
    width: Float[Array, "..."]
    log_peak: Float[Array, "..."]
    points: Complex[Array, "... node"]
    terms: Complex[Array, "... node"]


def log_density(law: GammaSum, t: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log-density at times that are positive and finite."""
    contour = _contour(law, t, jnp.zeros((), bool))
    return contour.log_peak + jnp.log(contour.terms.real.sum(axis=-1))


def tail(law: GammaSum, t: Float[Array, "..."]) -> Tail:
    """The smaller side of the law at any time, 0 and inf included."""
    return _tail(law, t, None)[0]


def log_interval(
    law: GammaSum, lo: Float[Array, "..."], hi: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The log-mass in (lo, hi], however short; lo and hi have one shape."""
    is_empty = hi <= lo
    length = jnp.where(is_empty, jnp.inf, hi - jnp.where(is_empty, 0.0, lo))
    ends, is_short = _tail(
        law, jnp.stack([lo, hi]), jnp.stack([jnp.full_like(length, jnp.inf), length])
    )
    early, late = ends.at(0), ends.at(1)
    value = jnp.where(is_short[1], late.log, log_between(early, late, law.log_mass()))
    return jnp.where(is_empty, -jnp.inf, value)


def _tail(law: GammaSum, t: Array, length: Array | None) -> tuple[Tail, Array]:
    """The tail at t, or, where flagged as short, the mass in (t - length, t] itself."""
    inside = ~((t <= 0) | jnp.isposinf(t))
    time = jnp.where(inside, t, 1.0)
    inverse = jnp.where(law.shapes > 0, jnp.where(law.rates > 0, 1 / law.rates, jnp.inf), 0.0)
    inverse = lax.stop_gradient(inverse)
    mean, variance = ((law.shapes * inverse**power).sum(axis=-1) for power in (1, 2))
    is_upper = time > mean + jnp.sqrt(variance)

    # Left of the pole of 1/s the same integrand gives the mass after t, negated.
    contour = _contour(law, time, ~is_upper)
    terms = contour.terms * contour.saddle[..., None] / contour.points
    is_short = jnp.zeros_like(is_upper)
    if length is not None:
        is_short = inside & (length * (jnp.abs(contour.saddle) + contour.width) < _SHORT)
        window = -jnp.expm1(-contour.points * jnp.where(is_short, length, 0.0)[..., None])
        terms *= jnp.where(is_short[..., None], jnp.sign(contour.saddle)[..., None] * window, 1.0)
    value = contour.log_peak + jnp.log(terms.real.sum(axis=-1) / jnp.abs(contour.saddle))
    return Tail(jnp.where(inside, value, -jnp.inf), jnp.where(inside, is_upper, t > 0)), is_short


def _contour(law: GammaSum, t: Array, clears_zero: Array) -> _Contour:
    """The trapezoid rule's terms, on a contour that passes right of s = 0 if `clears_zero`."""
    present = law.shapes > 0
    slowest = jnp.min(jnp.where(present, law.rates, jnp.inf), axis=-1)
    slowest = lax.stop_gradient(jnp.where(clears_zero, jnp.minimum(slowest, 0.0), slowest))
    # Distances are measured from the nearest pole, which a late saddle all but touches.
    gaps = jnp.where(present, law.rates - slowest[..., None], 1.0)
    clearance, width = _saddle(
        *lax.stop_gradient((gaps, law.shapes, jnp.abs(slowest), clears_zero, t))
    )
    saddle, distances = clearance - slowest, clearance[..., None] + gaps

    nodes, weights = _hyperbola(distances.dtype.name)
    offsets = width[..., None] * nodes
    if law.shapes.dtype == bool:
        inverses = present / distances
        exponent = offsets * t[..., None] - offsets.real * inverses.sum(axis=-1)[..., None]
        ratio = _damped_product(offsets, inverses) * jnp.exp(exponent)
    else:
        logs = _log1p(offsets[..., None, :] * (1 / distances)[..., None])
        ratio = jnp.exp(offsets * t[..., None] - (law.shapes[..., None] * logs).sum(axis=-2))
    log_peak = saddle * t + _log_ratio(law, distances) + jnp.log(width)
    return _Contour(saddle, width, log_peak, saddle[..., None] + offsets, ratio * weights)


def _saddle(
    gaps: Array, shapes: Array, zero_gap: Array, zero_shape: Array, t: Array
) -> tuple[Array, Array]:
    """Solve Σ shape / (x + gap) = t for x; also the width of the integrand's peak there."""
    # Each pole alone gives a lower bound, and from below Newton's method on the reciprocal,
    # which is concave, rises to the root without overshooting.
    bounds = jnp.where(shapes > 0, shapes / t[..., None] - gaps, 0.0)
    start = jnp.maximum(bounds.max(axis=-1), zero_shape / t - zero_gap)
    # The search runs in units of t, so that squares neither overflow nor underflow.
    unit = t
    gaps, zero_gap, start, t = gaps * unit[..., None], zero_gap * unit, start * unit, t / unit

    def moment(x: Array, power: int) -> Array:
        own = (shapes / (x[..., None] + gaps) ** power).sum(axis=-1)
        return own + zero_shape / (x + zero_gap) ** power

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, count = state
        mean, variance = moment(x, 1), moment(x, 2)
        miss = jnp.nan_to_num(jnp.abs(mean - t) / jnp.sqrt(variance)).max(initial=0.0)
        return x + (mean - t) * (mean / t) / variance, miss, count + 1

    def is_far(state: tuple[Array, Array, int]) -> Array:
        _, miss, count = state
        return (miss > _SADDLE_TOLERANCE) & (count < _MOST_NEWTON_STEPS)

    x, _, _ = lax.while_loop(is_far, step, (start, jnp.full((), jnp.inf, start.dtype), 0))
    return x / unit, lax.rsqrt(moment(x, 2)) / unit


def _log_ratio(law: GammaSum, distances: Array) -> Array:
    """log Π (gain / distance)^shape."""
    ratios = jnp.where(law.shapes > 0, law.gains / distances, 1.0)
    return (law.shapes * safe_log(ratios)).sum(axis=-1)


@jax.custom_jvp
def _log1p(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """log(1 + z) away from z = -1, in half the time of the general routine."""
    modulus = jnp.log1p(z.real * (2 + z.real) + z.imag**2) / 2
    return lax.complex(modulus, jnp.arctan2(z.imag, 1 + z.real))


_log1p.defjvps(lambda tangent, _, z: tangent * _inverse(1 + z))


def _inverse(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """1 / z for z of moderate size, without the guards that keep XLA from vectorising."""
    scale = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * scale, -z.imag * scale)


@jax.custom_jvp
def _damped_product(
    offsets: Complex[Array, "... node"], inverses: Float[Array, "... factor"]
) -> Complex[Array, "... node"]:
    """Π exp(Re z) / (1 + z) with z = offset · inverse. No factor exceeds 1, so none overflows."""

    def multiply(product: tuple[Array, Array], inverse: Array) -> tuple[tuple[Array, Array], None]:
        x, y = offsets.real * inverse[..., None], offsets.imag * inverse[..., None]
        scale = jnp.exp(x) / ((1 + x) ** 2 + y**2)
        re, im = product
        return (scale * (re * (1 + x) + im * y), scale * (im * (1 + x) - re * y)), None

    one = (jnp.ones_like(offsets.real), jnp.zeros_like(offsets.real))
    return lax.complex(*lax.scan(multiply, one, jnp.moveaxis(inverses, -1, 0))[0])


@_damped_product.defjvp
def _damped_product_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # One pass over the factors, where differentiating the loop would store every partial product.
    # A factor's log has the slope Re o - (o + |o|² v) / |1 + z|² in its inverse v, at an offset o.
    offsets, inverses = primals
    _, moves = tangents  # the contour is held still
    product = _damped_product(offsets, inverses)
    x, y = (part[..., None, :] * inverses[..., None] for part in (offsets.real, offsets.imag))
    share = moves[..., None] / ((1 + x) ** 2 + y**2)
    total = moves.sum(axis=-1)[..., None]
    plain, weighted = share.sum(axis=-2), (share * inverses[..., None]).sum(axis=-2)
    change = offsets.real * (total - plain) - (offsets.real**2 + offsets.imag**2) * weighted
    return product, product * lax.complex(change, -offsets.imag * plain)


@cache
def _hyperbola(precision: str) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the upper half; the lower half is its complex conjugate."""
    step, count = _RULES[precision]
    angle = _TILT - 1j * step * (np.arange(count) + 0.5)
    nodes = _SIZE * (np.sin(_TILT) - np.sin(angle))
    weights = _SIZE * np.cos(angle) * step / np.pi
    dtype = np.result_type(precision, np.complex64)
    return nodes.astype(dtype), weights.astype(dtype)
