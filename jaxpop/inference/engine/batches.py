"""One compiled function over any number of problems, on every core."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, PyTree

from jaxpop.numerics.integers import ceil_divide
from jaxpop.numerics.internals import quick_jit
from jaxpop.numerics.threads import map_on_threads
from jaxpop.support.cores import usable_cores

_BLOCK, _LIGHT_BLOCK = 32, 256  # a call costs about as much as 100 of the lightest problems
_BLOCK_BYTES = 2**23  # large problems go in smaller blocks


def stack(problems: list[PyTree]) -> PyTree:
    """Trees of one shape as one tree of NumPy arrays with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def take(problems: PyTree, index: Any) -> PyTree:
    """Index the first axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], problems)


def put(whole: PyTree, index: np.ndarray, part: PyTree) -> PyTree:
    """A copy of `whole` with the rows at `index` replaced."""

    def replaced(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        rows[index] = new
        return rows

    return jax.tree.map(replaced, whole, part)


def run_each(
    function: Callable[..., PyTree],
    static: Any,
    shared: PyTree,
    which: Int[np.ndarray, " problem"],
    *own: PyTree,
    is_light: bool = False,
) -> PyTree:
    """`function(static, shared[which[i]], *own[i])` for each problem i, in float64, as NumPy.

    Problems go in blocks of one size, so their number never causes a compilation. Within a block
    they run in turn: their lengths differ widely, and under `vmap` all would wait for the longest.
    A few problems are spread over the cores, unless each costs less than a call (`is_light`).
    """
    size = sum(leaf[0].nbytes for leaf in jax.tree.leaves((shared, own)))
    block = _LIGHT_BLOCK if is_light else _BLOCK
    block = block if size * block < _BLOCK_BYTES else 1
    workers = usable_cores()
    used = block if is_light else min(block, ceil_divide(len(which), 2 * workers))

    def run(first: int) -> PyTree:
        count = min(used, len(which) - first)
        rows = first + np.minimum(np.arange(block), count - 1)
        with jax.enable_x64(True):
            problems = (take(shared, which[rows]), *take(own, rows))
            results = _run_block(function, static, problems, count)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    blocks = list(map_on_threads(run, range(0, len(which), used), workers))
    if len(blocks) == 1:
        return blocks[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


@partial(quick_jit, static_argnums=(0, 1))
def _run_block(
    function: Callable[..., PyTree], static: Any, problems: PyTree, count: int
) -> PyTree:
    one = jax.jit(partial(function, static))
    block = len(jax.tree.leaves(problems)[0])

    def problem(row: Any) -> PyTree:
        # Plain indexing takes ten times the operations, for negative rows that never come.
        at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: at(leaf, row), problems)

    shapes = jax.eval_shape(one, *jax.eval_shape(problem, 0))
    empty = jax.tree.map(lambda shape: jnp.zeros((block, *shape.shape), shape.dtype), shapes)

    def fill(row: int, results: PyTree) -> PyTree:
        result = one(*problem(row))
        return jax.tree.map(lambda rows, value: rows.at[row].set(value), results, result)

    return lax.fori_loop(0, count, fill, empty)
