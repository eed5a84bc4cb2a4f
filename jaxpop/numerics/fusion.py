"""Control over which array operations XLA merges into one loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool


def apart(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, computed once and stored.

    On the CPU a fused loop has one output, so XLA repeats shared work in every loop that needs it,
    and before JAX 0.12 it does so across `optimization_barrier`. It leaves alone a call marked as
    not to be inlined. Only the speed depends on this.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # A new function each time, so that JAX does not keep the traces of closures.
    return set_xla_metadata(jax.jit(lambda: function(*arguments))(), inlineable="false")


def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any` in two passes, of which XLA vectorises the first on the CPU."""
    if flags.size % 256:
        return jnp.any(flags)
    return jnp.any(apart(lambda: jnp.any(flags.reshape(-1, 32), axis=0)))
