"""Consistent approximations over a short step (Solari & Natiello 2014, section 5).

As in the paper, the rates may not use t. Under `jit` or `vmap` an unusable rate or step gives NaN.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxpop.linear.arguments import (
    Marks,
    Start,
    marks,
    report_failure,
    require_broadcast,
    starting_counts,
    time_span,
)
from jaxpop.linear.individual import slopes, whole_population
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.arguments import as_arrays, is_concrete, require_fixed_rates
from jaxpop.process.branching import (
    Branching,
    crowding,
    first_events,
    require_order,
    second_event_scale,
    step_too_long,
)
from jaxpop.process.definition import Params, Process
from jaxpop.support.errors import InputError


class StepProbabilities(NamedTuple):
    """What one individual of each species, with its offspring, does in a step.

    Attributes:
        none: No event (eq. 51).
        one: That event and no other (eq. 52).
        two: The event of the middle axis and then that of the last (eq. 53).
        first: That event first, with or without a second (eq. 54).
        second: The event of the last axis, given that of the middle one came first (eq. 55).
    """

    none: Float[Array, " species"]
    one: Float[Array, "species event"]
    two: Float[Array, "species event event"]
    first: Float[Array, "species event"]
    second: Float[Array, "species event event"]


def poisson_approximation(
    process: Process, start: Start, step: ArrayLike, z: Marks, *, params: Params | None = None
) -> Inexact[Array, "..."]:
    """Ψ after one step if the events were independent, at their starting rates (eq. 41).

    Arguments are as in `generating_function`. The error is of order step², and the law allows
    negative populations.
    """
    return _approximate(process, start, step, z, params, None)


def picard_approximation(
    process: Process,
    start: Start,
    step: ArrayLike,
    z: Marks,
    *,
    order: int = 2,
    params: Params | None = None,
) -> Inexact[Array, "..."]:
    """Ψ after one step from the Picard iterate of any order n (eq. 45).

    Arguments are as in `generating_function`. An individual has at most n events, no population
    goes negative, and the error is of order step ** (n + 1). The coefficients sum to 1, and none
    is negative if the step is short enough (Lemma 22).
    """
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order < 0:
        raise InputError(f"order is {order!r}; use a whole number of 0 or more.")
    return _approximate(process, start, step, z, params, int(order))


def longest_step(
    process: Process, *, order: int = 2, params: Params | None = None
) -> Float[Array, ""]:
    """The longest step at which no probability of order 1 or 2 is negative.

    It is a limit of validity. Accuracy needs a step several times shorter.
    """
    require_order(order)
    params = as_arrays(params)
    longest, ok = _longest(process, params, order)
    report_failure(ok, process, params, (0.0, 0.0), "a step")
    return longest


def step_probabilities(
    process: Process, step: ArrayLike, *, order: int = 2, params: Params | None = None
) -> StepProbabilities:
    """The probabilities that `MultinomialLeap` draws from, at order 1 or 2 (eqs. 51 to 55).

    A step longer than `longest_step` is refused.
    """
    if np.ndim(step):
        raise InputError("step must be one number. Use jax.vmap to run over many.")
    length, _ = time_span(step, 0.0)
    longest = jax.lax.stop_gradient(longest_step(process, order=order, params=params))
    rounding = 4 * jnp.finfo(length.dtype).eps
    fits = length <= longest * (1 + rounding)
    if is_concrete(fits) and not fits:
        raise step_too_long(float(jax.lax.stop_gradient(length)), float(longest), order)
    length = length * one_or_nan(fits & (length >= 0))
    return _probabilities(process, as_arrays(params), length, order)


def _fixed_rates(process: Process, params: Params) -> tuple[Branching, Array, Array]:
    branching = Branching.of(process, params)
    require_fixed_rates(process, params, "approximation with fixed coefficients")
    rates, fault = branching.rates(params, 0.0)
    return branching, rates, fault == 0


def _approximate(
    process: Process,
    start: Start,
    step: ArrayLike,
    z: Marks,
    params: Params | None,
    order: int | None,
) -> Array:
    """Ψ from the Picard iterate of that order or, with None, from the Poisson approximation."""
    counts, z = starting_counts(process, start), marks(z, process.event_names, "z")
    span, params = time_span(step, 0.0), as_arrays(params)
    require_broadcast(span.t, z)
    value, ok = _evaluate(process, counts, span.t, z, params, order)
    report_failure(ok, process, params, span, "a step")
    return value


@eqx.filter_jit
def _evaluate(
    process: Process, counts: Array, step: Array, z: Array, params: Params, order: int | None
) -> tuple[Array, Array]:
    branching, rates, ok = _fixed_rates(process, params)
    iterate = partial(_picard, branching, rates, 1 if order is None else order)
    state = jnp.vectorize(iterate, signature="(),(e)->(s)")(step, z - 1)
    if order is None:
        value = jnp.exp(state @ jnp.append(counts, 1))
    else:
        value = whole_population(state, counts)
    return value * one_or_nan(ok & (step >= 0)), ok


def _picard(branching: Branching, rates: Array, order: int, step: Array, less_one: Array) -> Array:
    """The state of `individual.slopes`, each value a series in the fraction of the step gone."""
    powers = np.arange(order + 1)
    lags = powers - powers[:, None]

    def multiply(a: Array, b: Array) -> Array:
        """The product of two series, without the powers above the order."""
        return (a[..., None] * jnp.where(lags >= 0, b[..., lags], 0)).sum(axis=-2)

    def iterate(state: Array, _: None) -> tuple[Array, None]:
        constant = less_one[:, None] * (powers == 0)
        slope = slopes(branching, step * rates[..., None], constant, state, multiply)
        integral = slope[:, :-1] / powers[1:]  # term by term, each going up one power
        return jnp.pad(integral, ((0, 0), (1, 0))), None

    nothing = jnp.zeros((len(rates), order + 1), less_one.dtype)
    return jax.lax.scan(iterate, nothing, length=order)[0].sum(axis=-1)


@eqx.filter_jit
def _longest(process: Process, params: Params, order: int) -> tuple[Array, Array]:
    branching, rates, ok = _fixed_rates(process, params)
    return one_or_nan(ok) / crowding(branching, rates, order).max(), ok


@eqx.filter_jit
def _probabilities(process: Process, params: Params, step: Array, order: int) -> StepProbabilities:
    branching, rates, _ = _fixed_rates(process, params)
    holds = np.eye(len(process.events))[branching.events] * branching.filled[..., None]

    def by_event(values: Float[Array, "source slot"]) -> Float[Array, "species event"]:
        return jnp.einsum("ks,kse->ke", values, holds)[:-1]

    coefficients = by_event(rates)
    first = by_event(first_events(rates, step, order))
    has_second = order - 1  # 1 or 0
    scale = second_event_scale(rates, step)[:-1, :, None] * has_second
    # k acts through its slot s, which holds event b, and its offspring j then cause event a.
    second = (
        jnp.einsum("ksb,ksj,ja->kba", holds[:-1], branching.offspring[:-1], coefficients) * scale
    )
    # Eq. 52 directly, since first - two.sum() would cancel at the longest step.
    alone = step * rates * jnp.maximum(1 - has_second * step * crowding(branching, rates, 2), 0)
    one = by_event(alone)
    two = first[..., None] * second
    return StepProbabilities(jnp.maximum(1 - first.sum(axis=1), 0), one, two, first, second)
