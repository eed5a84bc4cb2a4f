"""Refusing a derivative that would be wrong, while the value itself stays available."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.support.errors import InputError, JaxpopWarning

Tree = TypeVar("Tree")


def is_concrete(values: Any) -> bool:
    """Whether a tree's values can be looked at, as they cannot under jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def one_or_nan(ok: Bool[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """A factor that marks a failure in derivatives too, where selecting NaN would leave them 0."""
    return jnp.where(ok, 1, jnp.nan)


def refuse_derivative(values: Tree, message: str) -> Tree:
    """`values`, of which any derivative raises `InputError`."""

    def refuse() -> None:
        raise InputError(message)

    return _held_fixed(values, refuse)


def warn_of_derivative(values: Tree, message: str) -> Tree:
    """`values`, of which any derivative is 0 and draws a warning."""
    return _held_fixed(values, lambda: warnings.warn(message, JaxpopWarning, stacklevel=2))


def _held_fixed(values: Tree, react: Callable[[], None]) -> Tree:
    def is_watched(leaf: Any) -> bool:
        return eqx.is_inexact_array(leaf) and not is_concrete(leaf)

    @eqx.filter_custom_jvp
    def watch(traced: Any) -> Any:
        return traced

    @watch.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        if jax.tree.leaves(tangents):
            react()
        return watch(*primals), jax.tree.map(jnp.zeros_like, primals[0])

    traced, rest = eqx.partition(values, is_watched)
    if not jax.tree.leaves(traced):
        return values
    return eqx.combine(jax.lax.stop_gradient(watch(traced)), rest)


def one_unless(faults: Bool[Array, " fault"], messages: Sequence[str]) -> Float[Array, ""]:
    """1, or an error with the first fault's message: under `jit`, when the program runs."""
    if messages and not is_concrete(faults):
        return eqx.branched_error_if(jnp.ones(()), faults.any(), faults.argmax(), list(messages))
    if messages and np.any(faults):
        raise InputError(messages[int(np.argmax(faults))])
    return jnp.ones(())


def refuse_derivative_if(
    result: Tree, inputs: Any, check: Callable[[Any, Any], Float[Array, ""] | None]
) -> Tree:
    """`result`, whose derivative must first pass `check(inputs, their tangents)`.

    A tangent is None for an input that is held fixed. `check` returns `one_unless`, or None.
    """

    @eqx.filter_custom_jvp
    def guard(floats: Any, inputs: Any) -> Any:
        return floats

    @guard.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        arrays, rest = eqx.partition(primals[1], eqx.is_array)
        passed = check(eqx.combine(jax.lax.stop_gradient(arrays), rest), tangents[1])

        def checked(value: Array, tangent: Array | None) -> Array:
            tangent = jnp.zeros_like(value) if tangent is None else tangent
            return tangent if passed is None else tangent * passed.astype(tangent.dtype)

        return primals[0], jax.tree.map(checked, primals[0], tangents[0])

    floats, rest = eqx.partition(result, eqx.is_inexact_array)
    return eqx.combine(guard(floats, inputs), rest)
