"""Powers and roots whose derivatives are finite where the base is 0.

A rate such as x ** n is an everyday one, and x = 0 an everyday state. There the chain rule meets
0 × ∞, in the slope for n < 1 and in higher derivatives for most n. So it does in
1 / (1 + (K / x) ** n), which is 0 by way of an infinite denominator. The user's code cannot be
edited, so its trace is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike

from jaxpop.numerics.traces import as_traced, called, walk

_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
_GROWING = ("div", "mul", "pow", "integer_pow", "square", "exp", *_ROOTS)  # ∞ has an infinite slope


def safe_root(values: Array) -> Array:
    """The square root, with value and gradient 0 at and below 0; NaN stays NaN."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def with_safe_powers(compute: Callable[[], Array], overshot: ArrayLike = False) -> Array:
    """`compute()`, in which every derivative of a fractional power of 0 is 0.

    So is every derivative of an infinite part of a denominator.
    With `overshot`, as when a solver has stepped just past 0, a negative base counts as 0 too.
    """
    return _walk_safely(jax.make_jaxpr(compute)(), [], overshot)[0]


def _walk_safely(traced: ClosedJaxpr, inputs: list[Any], overshot: ArrayLike) -> list[Any]:
    poles = _poles(traced)

    def rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        return (_apply_at_pole if id(equation) in poles else _apply)(overshot, equation, inputs)

    return walk(traced, inputs, rule)


def _poles(traced: ClosedJaxpr) -> set[int]:
    """The ids of the operations that lie between a possible division by 0 and a denominator."""
    unbounded: set[int] = set()  # the ids of variables
    for equation in traced.jaxpr.eqns:
        if _divides(equation) or any(id(each) in unbounded for each in equation.invars):
            unbounded.update(map(id, equation.outvars))
    poles: set[int] = set()
    below: set[int] = set()  # the ids of variables that feed a denominator
    for equation in reversed(traced.jaxpr.eqns):
        if any(id(each) in below for each in equation.outvars):
            below.update(map(id, equation.invars))
            if equation.primitive.name in _GROWING and id(equation.outvars[0]) in unbounded:
                poles.add(id(equation))
        elif _divides(equation):
            denominator = equation.invars[1 if equation.primitive.name == "div" else 0]
            below.add(id(denominator))
    return poles


def _divides(equation: JaxprEqn) -> bool:
    """Whether an operation may divide by a variable, as a negative power does too."""
    name, last = equation.primitive.name, equation.invars[-1] if equation.invars else None
    if name == "pow":
        return not isinstance(last, Literal) or bool(np.any(last.val < 0))
    if name == "integer_pow":
        return equation.params["y"] < 0
    return name == "div" and not isinstance(last, Literal)


def _apply_at_pole(overshot: ArrayLike, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """As `_apply`, but an infinite result is a constant."""
    if not jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating):
        return _apply(overshot, equation, inputs)
    if _is_power(equation):
        # Just past 0, K / x is hugely negative and stands for +∞; x itself stands for 0.
        base = inputs[0]
        at_zero = jnp.where(base < -1, jnp.inf, 0).astype(base.dtype)
        is_past = (base < 0) & overshot & (equation.primitive.name != "cbrt")
        inputs = [jnp.where(is_past, at_zero, base), *inputs[1:]]
    (plain,) = as_traced(equation, lax.stop_gradient(inputs))
    is_infinite = jnp.isinf(plain)
    finite = [jnp.where(is_infinite, jnp.ones_like(each), each) for each in inputs]
    return [jnp.where(is_infinite, plain, _apply(overshot, equation, finite)[0])]


def _has_powers(traced: ClosedJaxpr) -> bool:
    """Whether a trace holds a pole, a root, or a power other than to a fixed integer."""
    equations = traced.jaxpr.eqns
    return any(_is_power(each) or _calls_power(each) for each in equations) or bool(_poles(traced))


def _is_power(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "pow":
        return equation.primitive.name in _ROOTS
    base, exponent = equation.invars
    is_one = isinstance(exponent, Literal) and bool(exponent.val == 1)
    return not is_one and not isinstance(base, Literal)


def _calls_power(equation: JaxprEqn) -> bool:
    # A function with a derivative rule of its own must keep it.
    inner = called(equation) if equation.primitive.name in ("jit", "pjit") else None
    return inner is not None and _has_powers(inner)


def _apply(overshot: ArrayLike, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if _calls_power(equation):
        return _walk_safely(equation.params["jaxpr"], inputs, overshot)
    if not _is_power(equation) or jnp.iscomplexobj(inputs[0]):
        return as_traced(equation, inputs)
    name, base = equation.primitive.name, inputs[0]
    n = jnp.asarray(lax.stop_gradient(inputs[1]) if name == "pow" else _ROOTS[name], base.dtype)
    is_past = (base < 0) & overshot & (name != "cbrt")
    is_edge = ((base == 0) | is_past) & (n >= 0)
    # A solver can follow a root up from 0 only if its slope is bounded, however hugely.
    lift = jnp.where((n < 1) & (base > 0), jnp.finfo(base.dtype).eps ** 2, 0)
    (usual,) = as_traced(equation, [jnp.where(is_edge, 1, base + lift), *inputs[1:]])
    # Powers above the second have no first or second derivative at 0.
    at_edge = jnp.where(n == 0, 1, jnp.where(n == 1, base, jnp.where(n == 2, base * base, 0)))
    return [jnp.where(is_edge, at_edge, usual)]
