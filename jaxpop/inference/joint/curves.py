"""The thermal curves as they are fitted: by their speed at a reference temperature and their shape.

Data tell those apart far better than the published coefficients, which are derived from them.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.cascade import thermal
from jaxpop.support.errors import InputError

_BEYOND = 40.0  # a limit is sought this many degrees past the last emergence
_CUSTOM_REACH = 30.0  # a user's coefficient stays within this many times its start


class Slot(NamedTuple):
    """One fitted number, on the scale on which it is fitted.

    Attributes:
        is_log: Whether that scale is the logarithm of the named quantity.
        low: Its least value.
        high: Its greatest.
        unit: Roughly its standard error, were there one insect.
        guess: The range in which starts are sought.
        prior: The mean and SD of its normal prior, which is cut off at the bounds.
    """

    name: str
    is_log: bool
    low: float
    high: float
    unit: float
    guess: tuple[float, float]
    prior: tuple[float, float] = (0.0, math.inf)


class Span(NamedTuple):
    """The temperatures between which development is known to happen, and its typical length."""

    cold: float
    hot: float
    time_scale: float

    @property
    def reference(self) -> float:
        """The temperature about which the curves are written."""
        return (self.cold + self.hot) / 2


@dataclass(frozen=True)
class Curve:
    """A curve, the slots that it needs, and its coefficients given the slots' natural values."""

    name: str
    function: Callable[..., Array]
    slots: Callable[[Span], list[Slot]]
    coefficients: Callable[..., dict[str, Array]]

    def arguments(self, values: Float[Array, " slot"], reference: ArrayLike) -> dict[str, Array]:
        """The keywords of `function`. Any `values` beyond the curve's own slots are ignored."""
        slots = self.slots(Span(10.0, 30.0, 1.0))
        natural = (jnp.exp(values[i]) if s.is_log else values[i] for i, s in enumerate(slots))
        return self.coefficients(reference, *natural)

    def speed(self, values: Array, reference: ArrayLike, temperature: Array) -> Float[Array, "..."]:
        """The speed at each temperature."""
        return self.function(temperature, **self.arguments(values, reference))


def _speed(span: Span) -> Slot:
    usual = -math.log(span.time_scale)
    return Slot("speed", True, usual - 7, usual + 7, 0.5, (usual, usual), (usual, 1.5))


def _t_min(span: Span) -> Slot:
    guess = span.cold - 15, span.cold - 0.5
    return Slot("t_min", False, span.cold - _BEYOND, span.cold - 1e-3, 8, guess, (span.cold, 15))


def _t_max(span: Span) -> Slot:
    guess = span.hot + 0.3, span.hot + 18
    return Slot("t_max", False, span.hot + 1e-3, span.hot + _BEYOND, 8, guess, (span.hot, 15))


def _positive(name: str, low: float, guess: tuple[float, float], high: float) -> Slot:
    least, first, last, most = map(math.log, (low, *guess, high))
    return Slot(name, True, least, most, 3.0, (first, last), ((first + last) / 2, 1.0))


def _width() -> Slot:
    """Degrees over which heat slows development: 1 / (1/Δ - ρ), which unlike Δ is free of ρ."""
    return _positive("width", 0.1, (0.7, 12.0), 100.0)


def _enzyme_slots(span: Span) -> list[Slot]:
    guess = span.reference, span.hot + 8
    return [
        _speed(span),
        _positive("activation", 0.02, (0.3, 1.5), 5.0),
        Slot("t_high", False, span.cold - 10, span.hot + _BEYOND, 15, guess, (span.hot, 10)),
        _positive("energy_high", 0.3, (1.5, 8.0), 40.0),
    ]


def _cold_enzyme_slots(span: Span) -> list[Slot]:
    guess = span.cold - 8, span.reference - 1
    t_low = Slot("t_low", False, span.cold - 30, span.reference, 15, guess, (span.cold, 10))
    return [*_enzyme_slots(span), t_low, _positive("energy_low", 0.3, (1.5, 8.0), 40.0)]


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
    Curve("sharpe-schoolfield", thermal.sharpe_schoolfield, _enzyme_slots, _enzyme),
    Curve("sharpe-schoolfield-full", thermal.sharpe_schoolfield, _cold_enzyme_slots, _enzyme),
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
    slots = []
    for name, start in starts.items():
        size = abs(start) or 1.0
        reach = _CUSTOM_REACH * size
        guess, prior = (start - 0.2 * size, start + 0.2 * size), (start, 3 * size)
        slots.append(Slot(name, False, start - reach, start + reach, size / 2, guess, prior))
    return Curve(
        "custom",
        lambda temperature, **given: jnp.maximum(function(temperature, **given), 0.0),
        lambda _: slots,
        lambda _, *values: dict(zip(starts, values, strict=True)),
    )
