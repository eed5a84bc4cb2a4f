"""The examples that Solari & Natiello 2014 solve by hand (sections 4 and 7.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxpop.linear.arguments import Marks, marks, whole_numbers
from jaxpop.linear.individual import power
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import held_counts
from jaxpop.process.stages import stage_rates
from jaxpop.support.errors import InputError

_TANH_OVER_ARGUMENT = (62 / 2835, -17 / 315, 2 / 15, -1 / 3, 1.0)  # in the argument's square
_SERIES_REACH = 1e-3  # of that square; the first term left out is then below 1e-17
# An entry's series begins as late as its compartment lies in the chain, and 1 / 19! is below eps.
_TERMS_BEYOND_CHAIN = 18.0
_MOST_SQUARINGS = 64  # a time of more than 2⁶⁴ of the shortest stays gives NaN


class Transit(NamedTuple):
    """Where one individual is in a chain of compartments. Both arrays together sum to 1.

    Attributes:
        present: Probability of being in each compartment (p); the last is the exit.
        dissolved: Probability of having dissolved in each compartment before the exit.
    """

    present: Float[Array, "... compartment+1"]
    dissolved: Float[Array, "... compartment"]


def pure_death_pgf(
    t: ArrayLike, *, death: ArrayLike, size: ArrayLike = 1, z: ArrayLike = 1.0, y: ArrayLike = 1.0
) -> Inexact[Array, "..."]:
    """E[z ** deaths · y ** survivors] for `size` individuals (eq. 37). Arguments broadcast."""
    exposure = _not_negative(death, "death") * _not_negative(t, "t")
    z, y = jnp.asarray(z), jnp.asarray(y)
    less_one = (y - 1) * jnp.exp(-exposure) - (z - 1) * jnp.expm1(-exposure)
    return power(less_one, _size(size))


def birth_death_pgf(
    t: ArrayLike,
    *,
    birth: ArrayLike,
    death: ArrayLike,
    size: ArrayLike = 1,
    z: Marks | float = 1.0,
    y: ArrayLike = 1.0,
) -> Inexact[Array, "..."]:
    """The generating function of a birth-death process (eqs. 39 and 40), equal rates included.

    Args:
        t: Elapsed time.
        birth: Birth rate of an individual (r₁).
        death: Its death rate (r₂).
        size: Individuals at the start.
        z: Marks births and deaths, along the last axis; at most 1 in absolute value.
        y: Marks the individuals alive at t, likewise; `y=0` gives the chance of extinction.
    """
    return _birth_death(
        _not_negative(t, "t"),
        _not_negative(birth, "birth"),
        _not_negative(death, "death"),
        _size(size),
        marks(z, ("birth", "death"), "z"),
        jnp.asarray(y),
    )


@jax.jit
def _birth_death(t: Array, birth: Array, death: Array, size: Array, z: Array, y: Array) -> Array:
    # v = w - y obeys the Riccati equation v' = a v² + b v + c from v = 0.
    z_birth, z_death = z[..., 0], z[..., 1]
    a = birth * z_birth
    b = 2 * a * y - birth - death
    c = birth * y * (z_birth * y - 1) + death * (z_death - y)
    discriminant = (birth - death) ** 2 + 4 * birth * death * (1 - z_birth * z_death) + 0j

    # Near equal rates the paper's form is 0/0; v = c T / (1 - b T / 2) with T from a series.
    square = discriminant * t**2 / 4
    is_near = jnp.abs(square) < _SERIES_REACH
    series = t * jnp.polyval(jnp.array(_TANH_OVER_ARGUMENT), jnp.where(is_near, square, 0))
    # Elsewhere v = c S / (exp(-root t) + (root - b) S / 2), where S is `span`.
    root = jnp.sqrt(jnp.where(is_near, 1, discriminant))
    span = -jnp.expm1(-root * t) / root
    # Where root - b would cancel, it comes from (root - b)(root + b) = -4 a c.
    cancels = jnp.abs(root + b) > jnp.abs(root - b)
    gap = jnp.where(cancels, -4 * a * c / jnp.where(cancels, root + b, 1), root - b)
    above = c * jnp.where(is_near, series, span)
    below = jnp.where(is_near, 1 - b * series / 2, jnp.exp(-root * t) + gap * span / 2)
    less_one = y - 1 + above / jnp.where((c == 0) & (below == 0), 1, below)
    return power(less_one if jnp.iscomplexobj(c) else less_one.real, size)


def transit_probabilities(t: ArrayLike, *, passage: ArrayLike, dissolution: ArrayLike) -> Transit:
    """Where a microsphere that entered the first compartment is at t (section 7.1).

    The paper's sum of exponentials cancels as two compartments' rates approach each other. These
    are the same probabilities from sums of positive terms, accurate for any rates.

    Args:
        t: Any array of times.
        passage: Rate of moving on from each compartment (λ).
        dissolution: Rate of dissolving in each of them, or one for all (μ).
    """
    onward, dissolving = stage_rates(passage, dissolution)
    onward, dissolving = _not_negative(onward, "passage"), _not_negative(dissolving, "dissolution")
    return _transit(_not_negative(t, "t"), onward, dissolving)


@jax.jit
def _transit(t: Array, onward: Array, dissolving: Array) -> Transit:
    count = len(onward)
    here, identity = np.arange(count), jnp.eye(2 * count + 1)
    # The states are the compartments, the exit, and having dissolved in each compartment.
    moves = (0 * identity).at[here, here + 1].set(onward)
    moves = moves.at[here, here + count + 1].set(dissolving)
    leaving = moves.sum(axis=1)
    fastest = jax.lax.stop_gradient(leaving.max())

    def first_row(t: Array) -> Array:
        """Of the matrix exponential, by a Taylor series over a short time and then squaring."""
        halvings = jnp.ceil(jnp.log2(jnp.maximum(fastest * jax.lax.stop_gradient(t), 1)))
        short = t / 2**halvings
        positive = (moves + jnp.diag(fastest - leaving)) * short

        def horner(total: Array, term: Array) -> tuple[Array, None]:
            return identity + positive @ total / term, None

        def square(matrix: Array, done: Array) -> tuple[Array, None]:
            # The diagonal is known, and its rounding error would double at every squaring.
            staying = jnp.exp(-leaving * short * 2 ** (done + 1))
            squared = jnp.where(identity > 0, staying, matrix @ matrix)
            return jnp.where(done < halvings, squared, matrix), None

        series, _ = jax.lax.scan(horner, identity, jnp.arange(count + _TERMS_BEYOND_CHAIN, 0, -1))
        matrix = jnp.exp(-fastest * short) * series
        matrix, _ = jax.lax.scan(square, matrix, jnp.arange(_MOST_SQUARINGS, dtype=float))
        return jnp.where(halvings <= _MOST_SQUARINGS, matrix[0], jnp.nan)

    row = jnp.vectorize(first_row, signature="()->(s)")(t)
    return Transit(row[..., : count + 1], row[..., count + 1 :])


def _size(size: ArrayLike) -> Float[Array, "..."]:
    return held_counts(whole_numbers(size, "size"), "size")


def _not_negative(values: ArrayLike, name: str) -> Float[Array, "..."]:
    """The values as floats. A traced one that is negative becomes NaN."""
    array = jnp.asarray(values, dtype=float)
    if not is_concrete(array):
        return array * one_or_nan(array >= 0)
    if not np.all(np.isfinite(array) & (np.asarray(array) >= 0)):
        raise InputError(f"{name} is {values}; it must be finite and not negative.")
    return array
