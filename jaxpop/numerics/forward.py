"""Reverse-mode derivatives for loops whose length is not known when compiling."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

Output = TypeVar("Output")


def differentiate_forwards(compute: Callable[[], Output]) -> Output:
    """Return `compute()`, a tree of inexact arrays, with derivatives of any order or mode.

    `lax.while_loop` has forward mode only. Here the whole Jacobian is built that way, for just
    those arrays that `compute` closes over and that are being differentiated, so reverse mode is
    one matrix product. Nothing is stored per step; the cost grows with the number of parameters.
    """
    return _call(eqx.filter_closure_convert(compute))


@eqx.filter_custom_jvp
def _call(compute: Callable[[], Any]) -> Any:
    return compute()


@_call.def_jvp
def _call_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    point, direction, compute_at = differentiated_leaves(primals[0], tangents[0])

    def twice(vector: jax.Array) -> tuple[Any, Any]:
        compute = compute_at(vector)
        output = compute()
        return output, output

    jacobian, output = differentiate_forwards(lambda: jax.jacfwd(twice, has_aux=True)(point))
    return output, jax.tree.map(lambda block: block @ direction.astype(block.dtype), jacobian)


def differentiated_leaves(
    tree: PyTree, tangents: PyTree
) -> tuple[Float[Array, " n"], Float[Array, " n"], Callable[[Array], PyTree]]:
    """The leaves that have tangents as a vector, those tangents, and the tree at any vector."""
    layout: Any
    leaves, layout = jax.tree.flatten(tree)
    directions = layout.flatten_up_to(tangents)
    moving = [index for index, direction in enumerate(directions) if direction is not None]
    point, unravel = real_vector([leaves[index] for index in moving])
    direction, _ = real_vector([directions[index] for index in moving])

    def rebuilt(vector: Array) -> PyTree:
        moved = dict(zip(moving, unravel(vector), strict=True))
        return layout.unflatten([moved.get(index, leaf) for index, leaf in enumerate(leaves)])

    return point, direction, rebuilt


def real_parts(tree: PyTree, like: PyTree) -> list[Array]:
    """The leaves as real arrays: two for each that is complex in `like`."""
    parts = []
    for leaf, model in zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True):
        leaf = jnp.asarray(leaf, dtype=model.dtype)
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(model) else [leaf]
    return parts


def from_real_parts(parts: list[Array], like: PyTree) -> PyTree:
    """The inverse of `real_parts`."""
    rest = iter(parts)

    def take(model: Array) -> Array:
        return jax.lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(model) else next(rest)

    return jax.tree.map(take, like)


def real_vector(leaves: list[Array]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The leaves as one real vector, and the way back."""
    vector, unravel = ravel_pytree(real_parts(leaves, leaves))
    return vector.astype(float), lambda moved: from_real_parts(unravel(moved), leaves)
