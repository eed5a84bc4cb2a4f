"""Whether a rate is linear in the populations, read from the operations that compute it.

Trying a rate at a few states would miss a threshold, and cannot be done with traced parameters.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxpop.process.definition import Event, Params, Process, event_rate
from jaxpop.support.errors import InputError

# A value is described by the terms it may have: species by index, and CONSTANT. None is nonlinear.
Terms = frozenset[int] | None
CONSTANT = -1
_FIXED = frozenset({CONSTANT})

_SUMS = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "broadcast_in_dim", "reshape"),
    *("squeeze", "concatenate", "stack", "unstack", "split", "transpose", "slice", "rev", "copy"),
    *("pad", "tile"),
}
# The operands in which an operation is linear, provided that no other holds a population.
_LINEAR_IN = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
}


def linear_terms(process: Process, event: Event, params: Params) -> list[int]:
    """The species in an event's rate, and CONSTANT if it may have a term without one."""

    def rate(populations: list[jax.Array], t: jax.Array) -> jax.Array:
        return event_rate(event, dict(zip(process.species, populations, strict=True)), params, t)

    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    traced = jax.make_jaxpr(rate)([number] * len(process.species), number)
    inputs = [*(frozenset({index}) for index in range(len(process.species))), _FIXED]
    (terms,) = _follow(traced.jaxpr, inputs)
    if terms is None:
        raise InputError(
            f"The rate of event {event.name!r} is not linear in the populations. Write it as a "
            "sum of populations times coefficients, which may use p and t, plus any constant; or "
            "use master_equation, linear_noise or another method of simulate."
        )
    return sorted(terms)


def _follow(jaxpr: Any, inputs: Sequence[Terms]) -> list[Terms]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Terms:
        return frozenset() if _is_number(variable, 0) else _read(known, variable)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _read(known: dict[Any, Terms], variable: Any) -> Terms:
    return _FIXED if isinstance(variable, Literal) else known.get(variable, _FIXED)


def _apply(equation: Any, operands: list[Terms]) -> list[Terms]:
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return _follow(equation.params["jaxpr"].jaxpr, operands)
    if name == "cond" and _is_fixed(operands[0]):
        branches = [_follow(branch.jaxpr, operands[1:]) for branch in equation.params["branches"]]
        return [_union(results) for results in zip(*branches, strict=True)]
    return [_result(equation, operands)] * len(equation.outvars)


def _result(equation: Any, operands: list[Terms]) -> Terms:
    name = equation.primitive.name
    varying = [place for place, terms in enumerate(operands) if not _is_fixed(terms)]
    if name in _SUMS or _keeps_value(equation):
        return _union(operands[:1] if name == "pow" else operands)
    if not varying:
        return _FIXED
    if name in ("mul", "dot_general") and len(varying) == 1:
        return operands[varying[0]]
    if name in _LINEAR_IN and set(varying) <= set(range(len(operands))[_LINEAR_IN[name]]):
        return _union(operands[_LINEAR_IN[name]])
    return None


def _keeps_value(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
    if name == "integer_pow":
        return equation.params["y"] == 1
    return name == "pow" and _is_number(equation.invars[1], 1)


def _is_number(variable: Any, number: int) -> bool:
    return isinstance(variable, Literal) and bool(np.all(np.asarray(variable.val) == number))


def _is_fixed(terms: Terms) -> bool:
    return terms is not None and terms <= _FIXED


def _union(parts: Sequence[Terms]) -> Terms:
    linear = [part for part in parts if part is not None]
    return frozenset().union(*linear) if len(linear) == len(parts) else None
