"""Bounds on the signals over a whole run, worked out once and then looked up by every path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpop.numerics.enclosure import enclose
from jaxpop.numerics.fusion import IN_BOUNDS, apart
from jaxpop.simulation.batch import Lanes

LEVELS = 11
_CELLS = 2**LEVELS
_PARTS = 4  # of a cell, bounded apart, since interval arithmetic overstates by the length
_MOST_NUMBERS = 64  # in the signals; with more, the table would be slow to read and large to hold


@dataclass(frozen=True)
class Envelope:
    """Bounds over cells of time, then over pairs of cells, and so on up: a binary heap.

    A cell's length is a power of two and its edges are multiples of it, so no rounding can put a
    time in the wrong cell.

    Attributes:
        cell: The length of the shortest.
        first: The number of the first of those, counting from t = 0.
        table: For each node, the lower bounds and then the upper ones. One row is quicker to
            fetch than as many separate numbers.
        kinds: The shape and type of each signal.
    """

    cell: Float[Array, ""]
    first: Float[Array, ""]
    table: Float[Array, "node bound"]
    kinds: list[jax.ShapeDtypeStruct]

    @classmethod
    def of(
        cls, signals: Callable[[Array], list[Array]], begin: Array, span: Array
    ) -> "Envelope | None":
        """The table, unless the signals are too many for it."""
        kinds = jax.eval_shape(signals, span)
        size = sum(kind.size for kind in kinds)
        if not 0 < size <= _MOST_NUMBERS or not all(map(_fits_a_float, kinds)):
            return None
        # Where the clock is coarse, longer cells keep their edges apart.
        least = 4 * jnp.finfo(span.dtype).eps * (jnp.abs(begin) + span)
        # Two cells are spare, since the run begins and ends part of the way through one.
        cell = _power_of_two_above(jnp.maximum(span / (_CELLS - 2), least))
        first = jnp.floor(begin / cell)

        def bound(part: Array) -> Float[Array, "cell bound"]:
            cells = first + jnp.arange(_CELLS)
            within = (part + jnp.arange(2)[:, None]) / _PARTS  # where the part begins and ends
            edges = (cells + within) * cell
            # A rate need not be defined outside the run.
            bounds = jax.vmap(partial(enclose, signals))(*jnp.clip(edges, begin, begin + span))
            return jnp.hstack(
                [x.reshape(_CELLS, -1).astype(float) for x in jax.tree.leaves(bounds)]
            )

        def join(one: Array, other: Array) -> Array:
            is_lower = np.arange(2 * size) < size
            return jnp.where(is_lower, jnp.minimum(one, other), jnp.maximum(one, other))

        levels = [reduce(join, lax.map(bound, jnp.arange(_PARTS)))]
        for _ in range(LEVELS):
            levels.append(apart(join, levels[-1][::2], levels[-1][1::2]))
        # Node n joins nodes 2n and 2n + 1, and there is no node 0.
        return cls(cell, first, jnp.vstack([levels[-1], *reversed(levels)]), kinds)

    def node(self, clock: Lanes, level: Int[Array, " lane"]) -> Int[Array, " lane"]:
        """The node of each level that holds each clock. The cells are level 0."""
        place = jnp.floor(clock * (1 / self.cell)) - self.first
        # A lane that is past the end or has failed uses no bound, but must stay in the table.
        place = jnp.where(place > 0, jnp.minimum(place, _CELLS - 1), 0)
        return (_CELLS + place.astype(np.int32)) >> level.astype(np.int32)

    def end(self, node: Int[Array, " lane"], level: Int[Array, " lane"]) -> Lanes:
        """The time at which each node ends."""
        return (self.first + (((node + 1) << level.astype(np.int32)) - _CELLS)) * self.cell

    def rows(self, node: Int[Array, " lane"]) -> Float[Array, "lane bound"]:
        """The row of each lane's node."""
        return apart(lambda: self.table.at[node].get(**IN_BOUNDS))

    def bounds(self, rows: Float[Array, "lane bound"]) -> tuple[list[Array], list[Array]]:
        """The signals' lower and upper bounds in those rows, with the lanes last."""
        bounds, place = [], 0
        for kind in self.kinds * 2:
            columns = jnp.stack([rows[:, place + offset] for offset in range(kind.size)])
            bounds.append(columns.reshape(*kind.shape, -1).astype(kind.dtype))
            place += kind.size
        return bounds[: len(self.kinds)], bounds[len(self.kinds) :]


def _fits_a_float(kind: jax.ShapeDtypeStruct) -> bool:
    """Whole numbers past 2²⁴ would be rounded in float32."""
    is_exact = jnp.result_type(float) == np.float64 or not jnp.issubdtype(kind.dtype, jnp.integer)
    return kind.size > 0 and is_exact and not jnp.issubdtype(kind.dtype, jnp.complexfloating)


def _power_of_two_above(positive: Array) -> Array:
    """From the bits, so that it is exact."""
    precision = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, jnp.dtype(f"int{precision.bits}"))
    exponent = (bits >> precision.nmant) + 1
    return lax.bitcast_convert_type(exponent << precision.nmant, positive.dtype)
