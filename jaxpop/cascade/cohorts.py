"""Whole cohorts drawn at once: their insects are independent, so the counts are multinomial."""

from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxpop.numerics.integers import ceil_divide
from jaxpop.numerics.refusals import warn_of_derivative
from jaxpop.numerics.streams import Streams
from jaxpop.numerics.variates import multinomial
from jaxpop.process.arguments import is_concrete
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray

_MOST_ONE_BY_ONE = 500  # insects; a larger cohort is quicker to share out by binomial draws
_BLOCK, _AT_ONCE = 64, 10  # cohorts, and insects of each, in one vectorised step


class Cohorts(eqx.Module):
    """Simulated cohorts. Those that neither emerged nor died were developing at the last check.

    Bad rates or sizes that could not be refused, because they were traced, give counts of -1.

    Attributes:
        times: The checks; each ends an interval, and the first interval starts at 0.
        emerged: New emergences, [replicate, interval].
        died: New deaths, [replicate, interval].
    """

    times: Float[Array, " interval"]
    emerged: Int[Array, "replicate interval"]
    died: Int[Array, "replicate interval"]

    def to_xarray(self) -> "xarray.Dataset":
        """The counts with named axes."""
        import xarray

        axes = ("replicate", "time")
        counts = {name: (axes, np.asarray(getattr(self, name))) for name in ("emerged", "died")}
        return xarray.Dataset(counts, coords={"time": np.asarray(self.times)})


def check_schedule(size: ArrayLike, times: ArrayLike, replicates: int) -> Float[Array, " check"]:
    """The checks as an array, after refusing any known value that cannot be sampled."""
    checks = jnp.atleast_1d(jnp.asarray(times, dtype=float))
    if checks.ndim != 1 or checks.size == 0:
        raise InputError(f"times has shape {checks.shape}; give a list of the checks' ages.")
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise InputError(f"replicates must be a whole number of 1 or more, not {replicates!r}.")
    if is_concrete(checks):
        ages = np.asarray(checks)
        if not (ages[0] >= 0 and np.all(ages[1:] >= ages[:-1])):
            raise InputError("times must be ages of 0 or more, in increasing order; sort them.")
    if is_concrete(size):
        insects = np.asarray(size)
        if insects.shape not in ((), (replicates,)):
            raise InputError(f"size has shape {insects.shape}; give one number, or {replicates}.")
        if not np.all((insects >= 0) & (insects == np.floor(insects))):
            raise InputError(f"size must be a whole number of insects, not {size}.")
        if np.any(insects > _most_countable(checks)):
            raise InputError(
                f"{checks.dtype} cannot count {size} insects exactly; use a smaller cohort or "
                "`with jax.enable_x64(True)`."
            )
    return checks


def draw_cohorts(
    key: PRNGKeyArray,
    size: ArrayLike,
    times: Float[ArrayLike, " interval"],
    emerged: Float[ArrayLike, "*replicate interval"],
    died: Float[ArrayLike, "*replicate interval"],
    replicates: int,
) -> Cohorts:
    """Draw cohorts from each interval's chances, which may differ between the replicates."""
    size, times, emerged, died = warn_of_derivative(
        (size, times, emerged, died),
        "Drawn cohorts are whole numbers, so their gradient is 0 and not that of their mean. "
        "Differentiate the cascade's probabilities, or jaxpop.expectation of cascade.process().",
    )
    # A known size spares compiling both samplers.
    is_small = bool(np.max(size) <= _MOST_ONE_BY_ONE) if is_concrete(size) else None
    return _draw(key, size, times, emerged, died, replicates, is_small)


@partial(jax.jit, static_argnames=("replicates", "is_small"))
def _draw(
    key: PRNGKeyArray,
    size: Array,
    times: Array,
    emerged: Array,
    died: Array,
    replicates: int,
    is_small: bool | None,
) -> Cohorts:
    shares = jnp.atleast_2d(jnp.concatenate([emerged, died], axis=-1))
    sizes = jnp.broadcast_to(size, (replicates,)).astype(float)
    is_valid = (shares >= 0).all(axis=-1) & (sizes >= 0) & (sizes == jnp.floor(sizes))
    sizes = jnp.where(is_valid & (sizes <= _most_countable(sizes)), sizes, -1)
    if is_small is None:
        few = sizes.max() <= _MOST_ONE_BY_ONE
        return Cohorts(times, *lax.cond(few, _one_by_one, _by_binomials, key, sizes, shares))
    return Cohorts(times, *(_one_by_one if is_small else _by_binomials)(key, sizes, shares))


def _by_binomials(key: PRNGKeyArray, sizes: Array, shares: Array) -> list[Array]:
    developing = jnp.maximum(1 - shares.sum(axis=-1, keepdims=True), 0.0)
    counts = multinomial(key, sizes, jnp.concatenate([shares, developing], axis=-1))
    return _emerged_and_died(counts[:, :-1], sizes)


def _one_by_one(key: PRNGKeyArray, sizes: Array, shares: Array) -> list[Array]:
    """Give each insect a uniform number, and count how many fall below each running total."""
    # A running total that dipped by rounding would give a negative count.
    totals = lax.cummax(jnp.cumsum(shares, axis=-1), axis=1).T
    root, block = Streams.from_key(key), min(_BLOCK, len(sizes))

    def fill(index: Array, counts: list[Array]) -> list[Array]:
        first = jnp.minimum(index * block, len(sizes) - block)
        rows = first + jnp.arange(block)
        streams, limits = root.child(rows), totals if totals.shape[1] == 1 else totals[:, rows]
        # Under vmap this runs for large cohorts too, whose counts are then thrown away.
        size = jnp.minimum(sizes[rows], _MOST_ONE_BY_ONE)

        def uniforms(turn: ArrayLike) -> Array:
            insects = (turn * _AT_ONCE + jnp.arange(_AT_ONCE))[:, None]
            return jnp.where(insects < size, streams.uniform(insects), jnp.inf)

        def tally(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # The numbers are carried, or XLA would make them anew for every limit.
            below, numbers = state
            return sum(((row < limits).astype(int) for row in numbers), below), uniforms(turn + 1)

        start = jnp.zeros((len(totals), block), int), uniforms(0)
        below = lax.fori_loop(0, jnp.ceil(size.max() / _AT_ONCE).astype(int), tally, start)[0]
        drawn = _emerged_and_died(jnp.diff(below, axis=0, prepend=0).T, size)
        return jax.tree.map(
            partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0), counts, drawn
        )

    empty = [jnp.zeros((len(sizes), len(totals) // 2), int)] * 2
    return lax.fori_loop(0, ceil_divide(len(sizes), block), fill, empty)


def _emerged_and_died(counts: Array, sizes: Array) -> list[Array]:
    return jnp.split(jnp.where(sizes[:, None] < 0, -1, counts).astype(int), 2, axis=-1)


def _most_countable(like: Array) -> float:
    return 2.0 ** (jnp.finfo(like.dtype).nmant + 1)
