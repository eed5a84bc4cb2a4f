"""The thermal curves as they are fitted: by their speed at a reference temperature and their shape.

Data tell those apart far better than the published coefficients, which are derived from them.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.cascade import thermal
from jaxpop.inference.engine.parameters import Parameter
from jaxpop.numerics.internals import quick_jit
from jaxpop.support.errors import InputError

_BEYOND = 40.0  # a limit is sought this many degrees past the last emergence
_CUSTOM_REACH = 30.0  # a user's coefficient stays within this many times its start


class Span(NamedTuple):
    """Where a life stage is known to be finished, and its typical length.

    Attributes:
        reference: The temperature, between `cold` and `hot`, about which the curves are written.
    """

    cold: float = 10.0
    hot: float = 30.0
    reference: float = 20.0
    time_scale: float = 1.0


@dataclass(frozen=True)
class Curve:
    """A curve, its parameters, and its coefficients given their natural values.

    The parameters' `error` is for a single insect.
    """

    name: str
    function: Callable[..., Array]
    parameters: Callable[[Span], list[Parameter]]
    coefficients: Callable[..., dict[str, Array]]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.parameters(Span()))

    def arguments(self, values: Float[Array, " entry"], reference: ArrayLike) -> dict[str, Array]:
        """The keywords of `function`. Any `values` beyond the curve's own are ignored."""
        own = enumerate(self.parameters(Span()))
        natural = (jnp.exp(values[place]) if each.is_log else values[place] for place, each in own)
        return self.coefficients(reference, *natural)

    def speed(self, values: Array, reference: ArrayLike, temperature: Array) -> Float[Array, "..."]:
        """The speed at each temperature."""
        return self.function(temperature, **self.arguments(values, reference))


@quick_jit
def speeds_of(
    curve: Curve,
    values: Float[ArrayLike, "row entry"],
    reference: ArrayLike,
    temperatures: ArrayLike,
) -> Array:
    """The curve at some temperatures, for each row of values."""
    return jax.vmap(lambda own: curve.speed(own, reference, jnp.asarray(temperatures)))(values)


def _sought(
    name: str,
    bounds: tuple[float, float],
    starts: tuple[float, float],
    error: float,
    prior: tuple[float, float],
) -> Parameter:
    """A parameter whose starts are sought over a range."""
    first, last = starts
    return Parameter(name, *bounds, (first + last) / 2, error, False, prior, (last - first) / 2)


def _speed(span: Span) -> Parameter:
    usual = -math.log(span.time_scale)
    return Parameter("speed", usual - 7, usual + 7, usual, 0.5, is_log=True, prior=(usual, 1.5))


def _t_min(span: Span) -> Parameter:
    bounds, starts = (span.cold - _BEYOND, span.cold - 1e-3), (span.cold - 15, span.cold - 0.5)
    return _sought("t_min", bounds, starts, 8, (span.cold, 15))


def _t_max(span: Span) -> Parameter:
    bounds, starts = (span.hot + 1e-3, span.hot + _BEYOND), (span.hot + 0.3, span.hot + 18)
    return _sought("t_max", bounds, starts, 8, (span.hot, 15))


def _positive(name: str, low: float, starts: tuple[float, float], high: float) -> Parameter:
    least, first, last, most = map(math.log, (low, *starts, high))
    linear = _sought(name, (least, most), (first, last), 3.0, ((first + last) / 2, 1.0))
    return replace(linear, is_log=True)


def _width() -> Parameter:
    """Degrees over which heat slows development: 1 / (1/Δ - ρ), which unlike Δ is free of ρ."""
    return _positive("width", 0.1, (0.7, 12.0), 100.0)


def _enzyme_parameters(span: Span) -> list[Parameter]:
    bounds, starts = (span.cold - 10, span.hot + _BEYOND), (span.reference, span.hot + 8)
    return [
        _speed(span),
        _positive("activation", 0.02, (0.3, 1.5), 5.0),
        _sought("t_high", bounds, starts, 15, (span.hot, 10)),
        _positive("energy_high", 0.3, (1.5, 8.0), 40.0),
    ]


def _cold_enzyme_parameters(span: Span) -> list[Parameter]:
    bounds, starts = (span.cold - 30, span.reference), (span.cold - 8, span.reference - 1)
    t_low = _sought("t_low", bounds, starts, 15, (span.cold, 10))
    return [*_enzyme_parameters(span), t_low, _positive("energy_low", 0.3, (1.5, 8.0), 40.0)]


def _linear(reference: Array, speed: Array, t_min: Array) -> dict[str, Array]:
    return {"t_min": t_min, "degree_days": (reference - t_min) / speed}


def _briere(reference: Array, speed: Array, t_min: Array, t_max: Array) -> dict[str, Array]:
    a = speed / (reference * (reference - t_min) * jnp.sqrt(t_max - reference))
    return {"a": a, "t_min": t_min, "t_max": t_max}


def _logan(reference: Array, speed: Array, rho: Array, t_max: Array, width: Array) -> dict:
    shape = {"rho": rho, "t_max": t_max, "delta": 1 / (1 / width + rho)}
    return {"psi": speed / thermal.logan(reference, 1.0, **shape), **shape}


def _lactin(reference: Array, speed: Array, t_min: Array, t_max: Array, width: Array) -> dict:
    """The curve with these two zeros. It has no factor in front, so ρ sets its height."""
    rho = jnp.log1p(speed) / (reference - t_min)
    delta, between = 1 / (1 / width + rho), t_max - t_min
    t_lethal = t_max + width * jnp.log(jnp.expm1(-between / delta) / jnp.expm1(-rho * between))
    offset = -thermal.logan(t_min, 1.0, rho, t_lethal, delta)
    return {"rho": rho, "t_lethal": t_lethal, "delta": delta, "offset": offset}


def _enzyme(reference: Array, speed: Array, *values: Array) -> dict[str, Array]:
    names = "activation", "t_high", "energy_high", "t_low", "energy_low"
    shape = dict(zip(names, values, strict=False))
    return {"speed_25": speed / thermal.sharpe_schoolfield(reference, 1.0, **shape), **shape}


_CURVES = [
    Curve(
        "none",
        lambda temperature, speed: speed * jnp.ones_like(temperature),
        lambda span: [_speed(span)],
        lambda _, speed: {"speed": speed},
    ),
    Curve("linear", thermal.linear, lambda s: [_speed(s), _t_min(s)], _linear),
    Curve("briere", thermal.briere, lambda s: [_speed(s), _t_min(s), _t_max(s)], _briere),
    Curve(
        "lactin-2", thermal.lactin, lambda s: [_speed(s), _t_min(s), _t_max(s), _width()], _lactin
    ),
    Curve(
        "logan-6",
        thermal.logan,
        lambda s: [_speed(s), _positive("rho", 0.003, (0.04, 0.25), 1.0), _t_max(s), _width()],
        _logan,
    ),
    Curve("sharpe-schoolfield", thermal.sharpe_schoolfield, _enzyme_parameters, _enzyme),
    Curve("sharpe-schoolfield-full", thermal.sharpe_schoolfield, _cold_enzyme_parameters, _enzyme),
]


def find_curve(choice: str | Callable[..., Any]) -> Curve:
    """The curve of this name, or the one that a user's function describes."""
    if callable(choice):
        return _custom(choice)
    for curve in _CURVES:
        if curve.name == choice:
            return curve
    raise InputError(f"This version of jaxpop has no curve named {choice!r}. Upgrade it.")


def _custom(function: Callable[..., Any]) -> Curve:
    """The function's keyword defaults name its coefficients and give their starts."""
    starts = {p.name: p.default for p in list(inspect.signature(function).parameters.values())[1:]}
    if not starts or not all(isinstance(v, Real) and math.isfinite(v) for v in starts.values()):
        raise InputError(
            "A curve's function takes the temperature and then its coefficients, each with a "
            "starting value, as in `def curve(temperature, slope=0.005, threshold=10.0)`."
        )
    try:
        jax.eval_shape(lambda t, c: function(t, **c) + t, jnp.ones(3), dict(starts))
    except (TypeError, ValueError) as error:
        raise InputError(
            "The curve's function must work on JAX arrays: use jax.numpy, and jnp.where in place "
            f"of `if`. It raised {type(error).__name__}."
        ) from error
    parameters = []
    for name, start in starts.items():
        size = abs(start) or 1.0
        bounds = start - _CUSTOM_REACH * size, start + _CUSTOM_REACH * size
        nearby = start - 0.2 * size, start + 0.2 * size
        parameters.append(_sought(name, bounds, nearby, size / 2, (start, 3 * size)))
    return Curve(
        "custom",
        lambda temperature, **given: jnp.maximum(function(temperature, **given), 0.0),
        lambda _: parameters,
        lambda _, *values: dict(zip(starts, values, strict=True)),
    )
