"""Keeping a solver from striding over a brief change in a rate.

A solver sees a rate only where it samples it. Interval bounds cover the times between: those of a
smooth rate narrow in proportion to the window, and those about a pulse or a jump do not.
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.numerics.enclosure import CannotEnclose, enclose
from jaxpop.numerics.ode import Stride, finest_step
from jaxpop.numerics.restarted import step_across
from jaxpop.process.arguments import uses_time
from jaxpop.process.definition import Params, Process
from jaxpop.support.errors import JaxpopWarning

_PARTS = 32  # of a window, each bounded on its own
# Of a window's change, the most that one part may hold. A bump that passes fills two thirds of the
# window, which is more than the widest gap between a solver's samples.
_LARGEST_SHARE = 3 / _PARTS
_POPULATIONS = (2.0, 50.0, 1e3, 1e6)  # at which the rates are watched
_FAR_FUTURES = (1e15, 1e18)  # a rate with the same bound up to both is taken to level off there


def safe_stride(
    process: Process, params: Params, max_step: float | None, *, backwards: bool = False
) -> Stride | None:
    """How far a step may go with no pulse hidden in it; None if there is no rate to watch.

    With `backwards` the clock is -t. A rate that has no bounds draws a warning, when it is traced,
    unless the caller limits the step to `max_step`.
    """
    advice = (
        "a hundredth of the time span may be missed. Tabulate that part for jnp.interp, or give "
        "the Solver or master_equation a max_step in which the rate changes little."
    )
    watched = watched_events(process, params, advice if max_step is None else None)
    if watched is None:
        return None
    states = watched_states(len(process.species))

    def bounds(low: Array, high: Array) -> tuple[Array, Array]:
        def at(state: Array) -> tuple[Array, Array]:
            lows, highs = enclose(lambda t: [watched.rates(state, params, t)], low, high)
            return lows[0], highs[0]

        lows, highs = jax.vmap(at)(jnp.asarray(states, float))
        return jax.lax.stop_gradient((lows.ravel(), highs.ravel()))

    return partial(_stride, bounds, -1 if backwards else 1)


def watched_states(species: int) -> Float[np.ndarray, "state species"]:
    """A few states at which to watch a rate, when its course in time is all that matters."""
    # Species differ, so that a rate in their difference is not 0.
    spread = np.linspace(1, 1.4, species)
    states = np.concatenate([np.outer(_POPULATIONS, order) for order in (spread, spread[::-1])])
    return np.unique(states, axis=0)


def watched_events(process: Process, params: Params, advice: str | None) -> Process | None:
    """The events whose rates use t and can be bounded. `advice` ends a warning about any other."""
    if not uses_time(process, params):
        return None
    singles = [Process(process.species, [event]) for event in process.events]
    events = [single.events[0] for single in singles if uses_time(single, params)]
    if _unbounded_operation(Process(process.species, events), params) is None:
        return Process(process.species, events)
    bounded = []
    for event in events:
        operation = _unbounded_operation(Process(process.species, [event]), params)
        if operation is None:
            bounded.append(event)
        elif advice is not None:
            warnings.warn(
                f"The rate of event {event.name!r} passes t through {operation}, for which no "
                f"bound is known, so a pulse briefer than {advice}",
                JaxpopWarning,
                stacklevel=2,
            )
    return Process(process.species, bounded) if bounded else None


def _unbounded_operation(process: Process, params: Params) -> str | None:
    state = jnp.ones(len(process.species))
    try:
        jax.eval_shape(
            lambda t: enclose(lambda t: [process.rates(state, params, t)], t, t + 1), 0.0
        )
    except CannotEnclose as operation:
        return str(operation)
    return None


def _stride(
    bounds: Callable[[Array, Array], tuple[Array, Array]], sign: int, clock: Array, longest: Array
) -> Float[Array, ""]:
    """Shorten a window until no part of it stands out, or the clock can tell no finer."""
    clock, longest = jax.lax.stop_gradient((clock, longest))
    finest = finest_step(clock, longest)
    shares = jnp.arange(_PARTS + 1, dtype=clock.dtype) / _PARTS
    far = jnp.array(_FAR_FUTURES, clock.dtype)

    def shorten(search: tuple[Array, Array]) -> tuple[Array, Array]:
        length, _ = search
        edges = sign * (clock + length * shares)
        begins = jnp.concatenate([edges[:-1], edges[:1], 0 * far])
        ends = jnp.concatenate([edges[1:], edges[-1:], far])
        abrupt = _abrupt(*jax.vmap(bounds)(jnp.minimum(begins, ends), jnp.maximum(begins, ends)))
        # Stop short of the first abrupt part. If the window opens with one, keep only that, or a
        # third of the window if the change goes on into the next.
        first = abrupt.argmax()
        kept = jnp.where(first > 0, shares[first], jnp.where(abrupt[1], 1 / 3, shares[1]))
        return jnp.where(abrupt.any(), kept * length, length), abrupt.any()

    def can_shorten(search: tuple[Array, Array]) -> Array:
        length, was_abrupt = search
        return was_abrupt & (length > finest)

    length, _ = jax.lax.while_loop(can_shorten, shorten, (longest, jnp.array(True)))
    return jnp.maximum(length, finest)


def _abrupt(
    lows: Float[Array, "window rate"], highs: Float[Array, "window rate"]
) -> Bool[Array, " part"]:
    """Which parts stand out. The rows are the parts, the whole window, then the far futures."""
    widths, sizes = highs - lows, jnp.maximum(jnp.abs(lows), jnp.abs(highs))
    bounded = jnp.isfinite(widths[:_PARTS])
    parts = jnp.where(bounded, widths[:_PARTS], 0)
    change = jnp.fmin(widths[_PARTS], parts.sum(axis=0))
    # The foot of a ramp such as 1 + tanh(t) is rounded at the scale of its top, if it has one.
    top = jnp.where((sizes[-1] == sizes[-2]) & jnp.isfinite(sizes[-1]), sizes[-1], 0)
    rounding = 8 * jnp.finfo(lows.dtype).eps * jnp.maximum(sizes[:_PARTS], top)
    stands_out = parts > _LARGEST_SHARE * change + rounding
    return jnp.where(bounded, stands_out, bounded.any(axis=0)).any(axis=1)


def step_through(
    field: Callable[[Array, Array], Array],
    state: Float[Array, "*shape"],
    begin: Float[Array, ""],
    end: Float[Array, ""],
    stride: Stride | None,
    *,
    rtol: float,
    atol: float,
    min_steps: Array | int,
    max_steps: int,
) -> Float[Array, "*shape"]:
    """`step_across`, begun afresh for each safe stride; `max_steps` limits the strides too."""
    across = partial(step_across, field, rtol=rtol, atol=atol, max_steps=max_steps)
    if stride is None:
        return across(state, begin, end, min_steps=min_steps)
    # A fresh start takes two steps or more, the longer of them 3/4 of the way.
    longest = jax.lax.stop_gradient(4 / 3 * (end - begin) / min_steps)

    def advance(carry: tuple) -> tuple:
        count, t, y = carry
        until = jax.lax.stop_gradient(t + stride(t, longest))
        until = jnp.where(until < end, until, end)
        return count + 1, until, across(y, t, until, min_steps=1)

    def unfinished(carry: tuple) -> Array:
        count, t, y = carry
        return (count == 0) | ((t < end) & (count < max_steps) & jnp.isfinite(y).all())

    _, reached, final = jax.lax.while_loop(unfinished, advance, (0, begin, state))
    return jnp.where(reached >= end, final, jnp.nan)
