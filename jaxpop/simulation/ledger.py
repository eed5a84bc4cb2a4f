"""What a sampler keeps beside its paths, so that their mean can be differentiated.

A path is whole numbers and has no derivative, but its probability has one, and
d E[f] = E[f × score], where the score is the derivative of the path's log-probability (Glynn 1990).
The *noise* of a species is its change less the change that the rates led one to expect. Its mean is
0 at all parameters, so any multiple of it can be taken from f. All are sums along the path, which
take the same memory however many events there are.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.numerics.refusals import Tree, is_concrete, one_unless, refuse_derivative_if
from jaxpop.process.jumps import jump_message, moving_jumps
from jaxpop.process.tracing import TracedRates

NO_SECOND_DERIVATIVE = (
    "An estimate from paths has no second derivative. Take differences of its gradient, or use "
    "master_equation or linear_noise."
)


class Ledger(eqx.Module):
    """What to keep.

    Attributes:
        rates: The process.
        moving: The places, among `rates.values`, of those to differentiate in.
        controlled: The species whose noise is wanted.
        windows: The number of equal spans of time in which it is summed.
    """

    rates: TracedRates
    moving: tuple[int, ...] = eqx.field(static=True, default=())
    controlled: tuple[int, ...] = eqx.field(static=True, default=())
    windows: int = eqx.field(static=True, default=1)

    @property
    def point(self) -> dict[int, Array]:
        """The moving values by place. Flattened in this order, they are the parameters."""
        return {place: jnp.asarray(self.rates.values[place]) for place in self.moving}

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(np.size(self.rates.values[place]) for place in self.moving)

    def split(self, slopes: Float[Array, "*batch parameter"]) -> dict[int, Array]:
        """Derivatives in the parameters, as one array for each moving value."""
        shapes = [value.shape for value in self.point.values()]
        parts = jnp.split(slopes, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]), -1)
        return {
            place: part.reshape(slopes.shape[:-1] + shape)
            for place, part, shape in zip(self.moving, parts, shapes, strict=False)
        }

    def faults(
        self, is_unserved: Bool[Array, " parameter"], begin: ArrayLike, end: ArrayLike
    ) -> Bool[Array, "2 value"]:
        """The flags of `Faults`, given the parameters whose score was not finite."""
        parts, places = self.split(is_unserved), range(len(self.rates.values))
        unserved = jnp.array([place in parts and parts[place].any() for place in places], bool)
        return jnp.stack([unserved, moving_jumps(self.rates, self.moving, begin, end)])


class Faults(eqx.Module):
    """The values in which a gradient is wrong. It leaves `jit`, so that a plain call can raise.

    Attributes:
        flags: Whether each has a score that is not finite, and whether it moves a jump in time.
        names: What messages call them.
    """

    flags: Bool[Array, "2 value"]
    names: tuple[str, ...] = eqx.field(static=True)

    def check(self) -> Float[Array, ""]:
        """1, or an error that names the first value at fault."""
        messages = [say(name) for say in (_unserved_message, jump_message) for name in self.names]
        return one_unless(self.flags.ravel(), messages)

    def guard(self, result: Tree) -> Tree:
        """`result`, whose derivative must pass `check`."""
        if is_concrete(result):
            return result
        return refuse_derivative_if(result, self, lambda faults, _: faults.check())


class Accounts(NamedTuple):
    """What was kept. The score is NaN in a parameter that it cannot serve; see `relative_slope`."""

    score: Float[Array, "path parameter"]
    noise: Float[Array, "path window controlled"]
    noise_slope: Float[Array, "path window controlled parameter"]


def relative_slope(count: Array, chance: Array, slope: Array, could_happen: ArrayLike) -> Array:
    """The slope of count × log(chance).

    It is NaN where a chance of exactly 0 has a slope: no path is drawn on which the event happens,
    so none can tell what it would do.
    """
    is_missed = could_happen & (jnp.abs(slope) > jnp.finfo(slope.dtype).tiny ** 0.5)
    return jnp.where(chance > 0, count / chance * slope, jnp.where(is_missed, jnp.nan, 0))


@jax.custom_jvp
def log_chance(count: Array, chance: Array, could_happen: ArrayLike) -> Array:
    """count × log(chance) less its present value, for its derivative in forward mode."""
    return jnp.zeros(jnp.broadcast_shapes(count.shape, chance.shape), chance.dtype)


@log_chance.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    count, chance, could_happen = primals
    return log_chance(*primals), relative_slope(count, chance, tangents[1], could_happen)


def poisson_terms(counts: Array, means: Array) -> Array:
    """The log-probability of each Poisson count, but for a constant."""
    return log_chance(counts, means, True) - means


def _unserved_message(name: str) -> str:
    return (
        f"The gradient in {name} cannot be estimated from paths: it moves a rate that is exactly "
        "0, or a cull's chance that is 0 or 1, whose other outcome is then never seen; or it gives "
        "a rate a slope that is not finite. Move it off that value, hold it fixed, or use "
        "master_equation."
    )
