"""All that we use of JAX and XLA that they do not promise to keep, each with a plain route.

Without them a result is the same, to rounding, and only slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]
try:
    from jax.interpreters.partial_eval import dce_jaxpr
except ImportError:
    dce_jaxpr = None  # type: ignore[assignment]

# Debug options of XLA, for programs of many small operations, whose cost is mostly compilation.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    # The older code generator takes half the time; JAX 0.11 no longer has it.
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def quick_compilation() -> dict[str, Any]:
    """Those of the options for compiling quickly that this XLA accepts."""
    accepted = {}
    for name, value in _QUICK_OPTIONS.items():
        try:
            jax.jit(lambda x: x).lower(0).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


def quick_jit(function: Callable[..., Any], static_argnums: Any = 0) -> Callable[..., Any]:
    """An outermost `jax.jit` with those options, by default with a static first argument.

    The options are tried at the first call, since an import must not start a device.
    """

    @cache
    def jitted() -> Callable[..., Any]:
        options = quick_compilation()
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    return wraps(function)(lambda *arguments: jitted()(*arguments))


def not_inlined(function: Callable[[], Array]) -> Array:
    """`function()`, as a call that XLA is asked not to merge into its caller."""
    if set_xla_metadata is None:
        return function()
    return set_xla_metadata(jax.jit(function)(), inlineable="false")


def used_inputs(jaxpr: Jaxpr) -> list[bool]:
    """Which inputs of a trace its outputs may depend on."""
    if dce_jaxpr is not None:
        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    # This does not look inside calls and loops, so it can only err towards "used".
    needed = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(x for x in equation.invars if not isinstance(x, Literal))
    return [variable in needed for variable in jaxpr.invars]


def bind(equation: JaxprEqn, inputs: list[Any]) -> Any:
    """Apply a traced operation to other inputs."""
    params: Any = equation.primitive.get_bind_params(equation.params)
    if isinstance(params, tuple):  # older JAX gives the functions that it calls first
        functions, params = params
        inputs = [*functions, *inputs]
    return equation.primitive.bind(*inputs, **params)
