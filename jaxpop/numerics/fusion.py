"""Control over which array operations XLA merges into one loop."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpop.numerics.internals import not_inlined

# For `.at[...].get`, where tests of the indices would only slow the loop.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_ROWS_TO_A_LOOP = 6
_ROWS_TO_WRITE_OUT = 16


def apart(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, computed once and stored.

    On the CPU a fused loop has one output, so XLA repeats shared work in every loop that needs it,
    and before JAX 0.12 it does so across `optimization_barrier`. It leaves alone a call marked as
    not to be inlined. Only the speed depends on this.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # A new function each time, so that JAX does not keep the traces of closures.
    return not_inlined(lambda: function(*arguments))


def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any` in two passes, of which XLA vectorises the first on the CPU."""
    if flags.size < 256 or flags.size % 32:
        return jnp.any(flags)
    return jnp.any(apart(lambda: jnp.any(flags.reshape(-1, 32), axis=0)))


def fold(operation: Any, rows: Array) -> Array:
    """Reduce the first axis by a ufunc. A short one is written out, for XLA to vectorise."""
    if len(rows) > _ROWS_TO_WRITE_OUT:
        return operation.reduce(rows, axis=0)
    return reduce(operation, list(rows))


def stack(rows: Sequence[Array]) -> Array:
    """`jnp.stack`, a few rows to a loop, since XLA tests which row each element is in."""
    if len(rows) <= _ROWS_TO_A_LOOP:
        return jnp.stack(rows)
    groups = [rows[i : i + _ROWS_TO_A_LOOP] for i in range(0, len(rows), _ROWS_TO_A_LOOP)]
    return apart(jnp.concatenate, [jnp.stack(group) for group in groups])


def nonzero_slots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and values of each column's nonzero entries, [slot, column], padded with zeros."""
    rows = np.argsort(matrix == 0, axis=0, kind="stable")[: max((matrix != 0).sum(axis=0).max(), 1)]
    return rows, np.take_along_axis(matrix, rows, axis=0)
