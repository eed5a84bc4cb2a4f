"""Running a traced JAX function again, one operation at a time, under rules of our own."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpop.numerics.internals import bind

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]


def walk(
    traced: ClosedJaxpr,
    arguments: Sequence[Any],
    rule: Rule,
    constants: Sequence[Any] | None = None,
) -> list[Any]:
    """Evaluate a trace, with `rule` for each operation and, if given, other constants."""
    jaxpr, constants = traced.jaxpr, traced.consts if constants is None else constants
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            kind: Any = variable.aval
            return jnp.asarray(variable.val, kind.dtype)
        return known[variable]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def as_traced(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The rule that changes nothing."""
    results = bind(equation, list(inputs))
    return results if equation.primitive.multiple_results else [results]


def called(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The trace of the function that an operation calls, if that is all it does."""
    if equation.primitive.name in ("jit", "pjit", "custom_jvp_call", "custom_vjp_call"):
        return equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return None


def merged(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same trace with each repeated operation done once, as where rates share a temperature."""
    jaxpr = traced.jaxpr
    seen: dict[Any, Any] = {}
    same: dict[Any, Any] = {}
    for variable, value in zip(jaxpr.constvars, traced.consts, strict=True):
        same[variable] = seen.setdefault(_content(value, variable.aval), variable)

    def read(variable: Any) -> Any:
        return variable if isinstance(variable, Literal) else same.get(variable, variable)

    equations = []
    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        operands = (_content(x.val, x.aval) if isinstance(x, Literal) else x for x in inputs)
        key = equation.primitive, *operands, *equation.params.items()
        results = equation.outvars
        if not equation.effects:
            with suppress(TypeError):  # a setting that cannot be hashed
                results = seen.setdefault(key, results)
        if results is equation.outvars:
            equations.append(equation.replace(invars=inputs))
        same.update(zip(equation.outvars, results, strict=True))
    outputs = [read(variable) for variable in jaxpr.outvars]
    return ClosedJaxpr(jaxpr.replace(eqns=equations, outvars=outputs), traced.consts)


def _content(value: Any, kind: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(kind.dtype, jax.dtypes.extended):
        return id(value)
    return kind, np.asarray(value).tobytes()
