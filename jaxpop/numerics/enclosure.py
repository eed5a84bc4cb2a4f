"""Bounds on a JAX function over intervals, by interval arithmetic on its trace.

The bounds hold but for rounding, and close in on the function as the interval shrinks. Where there
is none, as across a pole, they are infinite or NaN.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxpop.numerics.fusion import apart
from jaxpop.numerics.internals import bind
from jaxpop.numerics.traces import as_traced, called, merged, walk

WHOLE_CALLS = ("_interp", "searchsorted", "remainder")  # bounded as they are, not step by step
_MOST_KNOTS = 4  # looked at in one interval
_INTEGER_HEADROOM = 2**16  # left above an unbounded integer, which later arithmetic must not wrap


class CannotEnclose(Exception):
    """The function's argument passes through an operation with no rule; the text is its name."""


class _Range(NamedTuple):
    low: Any
    high: Any


def enclose(
    function: Callable[[Any], Sequence[Array]], low: PyTree, high: PyTree
) -> tuple[list[Array], list[Array]]:
    """Lower and upper bounds on each output of `function` for arguments in [low, high]."""
    arguments = list(map(_Range, jax.tree.leaves(low), jax.tree.leaves(high)))
    outputs = walk(merged(jax.make_jaxpr(function)(low)), arguments, _apply)
    ranges = [_widen(value) for value in outputs]
    return [each.low for each in ranges], [each.high for each in ranges]


def _widen(value: Any) -> _Range:
    return value if isinstance(value, _Range) else _Range(value, value)


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    varies = [isinstance(value, _Range) for value in inputs]

    def exact(*values: Any) -> Any:
        return bind(equation, list(values))

    if not any(varies):
        return as_traced(equation, inputs)
    ranges = [_widen(value) for value in inputs]
    if (inner := called(equation)) is not None:
        function = params.get("name", "")
        if function == "_interp" and varies == [True, False, False]:
            return [_interpolation(lambda x: exact(x, *inputs[1:])[0], ranges[0], *inputs[1:])]
        if function == "searchsorted" and varies == [False, True]:
            return [_rising(lambda *values: exact(*values)[0], *ranges)]
        if function == "remainder" and varies == [True, False]:
            return [_remainder(lambda *values: exact(*values)[0], *ranges)]
        return walk(inner, inputs, _apply)
    if name == "cond":
        branches = [walk(branch, inputs[1:], _apply) for branch in params["branches"]]
        return [
            _select(None, ranges[0], *map(_widen, cases)) for cases in zip(*branches, strict=True)
        ]
    if name in ("eq", "ne") and inputs[0] is inputs[1]:  # a test for NaN
        return [exact(ranges[0].low, ranges[0].low)]
    if name == "argmax":  # as for the first true case of jnp.select
        low, high = ranges[0]
        return [_unless(jnp.any(low != high), _widen(exact(low)), 0, low.size - 1)]
    if name == "convert_element_type" and params["new_dtype"] == np.bool_:
        return [_not(None, _equal(None, ranges[0], _widen(0)))]
    if name in ("and", "or", "not") and ranges[0].low.dtype != np.bool_:
        raise CannotEnclose(name)
    if name in ("dynamic_slice", "gather") and any(varies[1:]):
        return [_lookup(exact, *ranges)]
    if name == "integer_pow":
        return [_whole_power(exact, ranges[0], params["y"])]
    if name == "dot_general" and not all(varies):
        return [_linear(exact, inputs, varies.index(True))]
    if name not in _RULES:
        raise CannotEnclose(name)
    results = _RULES[name](exact, *ranges)
    if equation.primitive.multiple_results:
        return [_Range(*pair) for pair in zip(*results, strict=True)]
    return [results]


def _hull(*values: Any) -> _Range:
    return _Range(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _unless(is_unknown: Any, bounds: _Range, low: Any = -jnp.inf, high: Any = jnp.inf) -> _Range:
    """`bounds`, or the range from `low` to `high` where they do not hold."""
    dtype = bounds.low.dtype
    if jnp.issubdtype(dtype, jnp.integer) and high is jnp.inf:
        limits = jnp.iinfo(dtype)
        low, high = limits.min // _INTEGER_HEADROOM, limits.max // _INTEGER_HEADROOM
    return _Range(
        jnp.where(is_unknown, low, bounds.low).astype(dtype),
        jnp.where(is_unknown, high, bounds.high).astype(dtype),
    )


def _spans_zero(x: _Range) -> Any:
    return (x.low <= 0) & (x.high >= 0)


def _ends(x: _Range) -> tuple[Any, ...]:
    return (x.low,) if x.low is x.high else x


# Each rule takes the operation itself, f, and the range of each of its operands.
def _rising(f: Any, *xs: _Range) -> _Range:
    return _Range(f(*(x.low for x in xs)), f(*(x.high for x in xs)))


def _falling(f: Any, x: _Range) -> _Range:
    return _Range(f(x.high), f(x.low))


def _rising_falling(f: Any, x: _Range, y: _Range) -> _Range:
    return _Range(f(x.low, y.high), f(x.high, y.low))


def _falling_rising(f: Any, x: _Range, y: _Range) -> _Range:
    return _Range(f(x.high, y.low), f(x.low, y.high))


def _corners(f: Any, x: _Range, y: _Range) -> _Range:
    return _hull(*(f(a, b) for a in _ends(x) for b in _ends(y)))


def _quotient(f: Any, x: _Range, y: _Range) -> _Range:
    return _unless(_spans_zero(y), _corners(f, x, y))


def _at_least(least: float, x: _Range) -> _Range:
    return _Range(jnp.maximum(x.low, least), jnp.maximum(x.high, least))


def _even(f: Any, x: _Range) -> _Range:
    nearest = jnp.clip(jnp.zeros_like(x.low), x.low, x.high)
    return _Range(f(nearest), jnp.maximum(f(x.low), f(x.high)))


def _whole_power(f: Any, x: _Range, power: int) -> _Range:
    if power < 0:
        return _unless(_spans_zero(x), _hull(f(x.low), f(x.high)))
    return _rising(f, x) if power % 2 else _even(f, x)


def _power(f: Any, x: _Range, y: _Range) -> _Range:
    """A negative base has a power only if that is whole, and then 0 is the one turning point."""
    corners = _corners(f, x, y)
    turn = _corners(f, _widen(jnp.clip(jnp.zeros_like(x.low), x.low, x.high)), y)
    low, high = jnp.fmin(corners.low, turn.low), jnp.maximum(corners.high, turn.high)
    return _unless(_spans_zero(x) & (y.low < 0), _Range(low, high))


def _wave(f: Any, x: _Range) -> _Range:
    """A sine's slope is at most 1, so one value of it, which is costly, bounds the rest."""
    middle = (x.low + x.high) / 2
    value, reach = apart(f, middle), jnp.maximum(x.high - middle, middle - x.low)
    return _Range(jnp.maximum(value - reach, -1), jnp.minimum(value + reach, 1))


def _remainder(f: Any, x: _Range, period: _Range) -> _Range:
    ends = _rising(f, x, period)
    wraps = (x.high - x.low >= jnp.abs(period.low)) | (ends.high < ends.low)
    return _unless(wraps, ends, jnp.minimum(period.low, 0), jnp.maximum(period.low, 0))


def _truncated_remainder(f: Any, x: _Range, period: _Range) -> _Range:
    ends, size = _rising(f, x, period), jnp.maximum(jnp.abs(period.low), jnp.abs(period.high))
    wraps = (x.high - x.low >= size) | (ends.high < ends.low) | (x.low * x.high < 0)
    return _unless(wraps | (period.low != period.high), ends, jnp.where(x.low < 0, -size, 0), size)


def _equal(_: Any, x: _Range, y: _Range) -> _Range:
    return _Range((x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high))


def _not(_: Any, x: _Range) -> _Range:
    return _Range(~x.high, ~x.low)


def _select(_: Any, which: _Range, *cases: _Range) -> _Range:
    """The hull of the cases that `which` may choose."""
    first, last = (jnp.clip(end.astype(int), 0, len(cases) - 1) for end in which)
    low, high = cases[0]
    for index, case in enumerate(cases[1:], 1):
        wider = jnp.minimum(low, case.low), jnp.maximum(high, case.high)
        low, high = (
            jnp.where(first == index, own, jnp.where((first < index) & (index <= last), both, old))
            for own, both, old in zip(case, wider, (low, high), strict=True)
        )
    return _Range(low, high)


def _lookup(f: Any, table: _Range, *indices: _Range) -> _Range:
    """An entry of a table, or the whole table's range while the index is in doubt."""
    in_doubt = reduce(jnp.logical_or, [jnp.any(index.low != index.high) for index in indices])
    entry = _rising(lambda values: f(values, *(index.low for index in indices)), table)
    return _unless(in_doubt, entry, jnp.min(table.low), jnp.max(table.high))


def _linear(f: Any, inputs: list[Any], varying: int) -> _Range:
    """A matrix product, of which only the operand at `varying` is a range."""

    def product(moving: Any, fixed: Any) -> Any:
        return f(moving, fixed) if varying == 0 else f(fixed, moving)

    x, fixed = inputs[varying], inputs[1 - varying]
    centre = product((x.low + x.high) / 2, fixed)
    radius = product((x.high - x.low) / 2, jnp.abs(fixed))
    return _Range(centre - radius, centre + radius)


def _interpolation(f: Any, x: _Range, knots: Array, values: Array) -> _Range:
    """A broken line is bounded by its ends and the knots between them, or else by all its knots."""
    knots, values = jnp.asarray(knots), jnp.asarray(values)
    first, last = (jnp.searchsorted(knots, end) for end in x)
    ends = _hull(f(x.low), f(x.high))
    between = [
        jnp.where(first + k < last, values.at[first + k].get(mode="clip"), ends.low)
        for k in range(_MOST_KNOTS)
    ]
    near = _hull(*ends, *between)
    low, high = _unless(last > first + _MOST_KNOTS, near, *_hull(*ends, values.min(), values.max()))
    return _Range(apart(lambda: low), apart(lambda: high))


_RISING = """add add_any and asinh atan broadcast_in_dim cbrt ceil clamp concatenate
    convert_element_type copy cumsum dynamic_slice erf exp exp2 expm1 floor gather logistic max min
    or pad reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev round sign sinh slice
    split squeeze stack stop_gradient tanh transpose unstack"""
_RULES: dict[str, Callable[..., _Range]] = {
    **dict.fromkeys(_RISING.split(), _rising),
    **dict.fromkeys(("neg", "erfc"), _falling),
    **dict.fromkeys(("sub", "gt", "ge"), _rising_falling),
    **dict.fromkeys(("lt", "le"), _falling_rising),
    **dict.fromkeys(("abs", "square", "cosh"), _even),
    **dict.fromkeys(("sqrt", "log"), lambda f, x: _rising(f, _at_least(0, x))),
    "log1p": lambda f, x: _rising(f, _at_least(-1, x)),
    "mul": _corners,
    "div": _quotient,
    "pow": _power,
    "rem": _truncated_remainder,
    **dict.fromkeys(("sin", "cos"), _wave),
    "eq": _equal,
    "ne": lambda f, x, y: _not(f, _equal(f, x, y)),
    "not": _not,
    "select_n": _select,
}
