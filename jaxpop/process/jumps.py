"""Jumps of a rate, in time or in the populations, which no derivative can see.

In `where(t < day, a, b)` the derivative in `day` is 0 at every t but one, so every solver would
report 0. The trace shows which switches (comparisons, roundings, look-ups) depend both on t and on
a differentiated value. Such a switch is harmless if the rate is continuous across it, as at the
knots of `interp` or the ends of a thermal curve, so each flip is located and the rate read on
both sides. The same search along each population finds the jumps that linear noise would miss.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.numerics.bisection import bisect
from jaxpop.numerics.refusals import is_concrete, one_unless, refuse_derivative_if
from jaxpop.numerics.traces import as_traced, called, walk
from jaxpop.process.definition import Params, Process
from jaxpop.process.pulses import watched_states
from jaxpop.process.tracing import TracedRates, moving_places
from jaxpop.support.errors import JaxpopWarning

Result = TypeVar("Result")

_CELLS = 1000  # in each of which one flip is found
_ROUNDINGS = ("floor", "ceil", "round", "sign")
_COMPARISONS = ("lt", "le", "gt", "ge")
_SWEPT = -1  # marks t or a population, whichever is searched along, beside the values' places
# A guard against 0, 1 or 2 individuals is left out: there linear noise has a warning of its own.
_COUNTS = np.geomspace(2.5, 1e10, 100).tolist()
_TIMES = (0.37, 3.7, 37.0, 370.0)  # at which the populations are searched
_STAND_INS = (0.3, 7.0)  # sizes of a value that is not yet known: a share, or a count


def refuse_moving_jumps(
    result: Result, process: Process, params: Params, begin: ArrayLike, end: ArrayLike
) -> Result:
    """`result`, with no derivative in a value that moves a jump between `begin` and `end`."""
    if is_concrete(result):
        return result
    rates = TracedRates.of(process, params)
    traced = [place for place, value in enumerate(rates.values) if not is_concrete(value)]
    if not _suspects(rates, traced):
        return result

    def check(inputs: tuple, tangents: tuple) -> Array | None:
        (rates, begin, end), moving = inputs, moving_places(tangents[0])
        if not _suspects(rates, moving):
            return None
        faults = moving_jumps(rates, moving, begin, end)
        return one_unless(faults, [jump_message(name) for name in rates.names])

    span = jnp.min(jnp.asarray(begin, float)), jnp.max(jnp.asarray(end, float), initial=-jnp.inf)
    return refuse_derivative_if(result, (rates, *span), check)


def moving_jumps(
    rates: TracedRates, moving: Sequence[int], begin: ArrayLike, end: ArrayLike
) -> Bool[Array, " value"]:
    """Which of the values, among those at the `moving` places, move a jump."""
    faults = jnp.zeros(len(rates.values), bool)
    for event, place in _suspects(rates, moving):
        faults = faults.at[place].max(_has_jump(rates, event, place, begin, end))
    return faults


def jump_message(name: str) -> str:
    """The refusal of a value that moves a jump."""
    return (
        f"A rate jumps at a time that depends on {name}, and a gradient cannot see a jump move. "
        "Hold that value fixed, or use a smooth ramp, such as jax.nn.sigmoid((t - day) / width)."
    )


def population_jump_warnings(process: Process, params: Params) -> list[str]:
    """A message for each event whose rate jumps as a population grows, wherever that may be.

    It works while tracing, and adds nothing to the program: traced values get stand-ins.
    """
    rates = TracedRates.of(process, params)
    return [
        f"The rate of event {rates.events[event][0]!r} can jump as {rates.species[species]!r} "
        "changes. Linear noise does not see a jump, so its spread and gradients are wrong for a "
        "path that meets one. Use a smooth ramp, such as jax.nn.sigmoid((x - level) / width), or "
        "the master equation or exact paths."
        for event, species in _population_jumps(rates).items()
    ]


def warn_of_population_jumps(process: Process, params: Params) -> None:
    """Give each of `population_jump_warnings` as a warning."""
    for message in population_jump_warnings(process, params):
        warnings.warn(message, JaxpopWarning, stacklevel=2)


class _Marked(NamedTuple):
    """A value, and which of t and the differentiated values it depends on."""

    value: Any
    sources: frozenset[int]


class _Switches(NamedTuple):
    states: list[Array]
    margins: list[Array]  # what each comparison compares with 0
    movers: set[int]


def _watch(found: _Switches, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Evaluate one operation, and add it to `found` if it is a switch that a value can move."""
    values = [each.value if isinstance(each, _Marked) else each for each in inputs]
    marked = [each for each in inputs if isinstance(each, _Marked)]
    if marked and (inner := called(equation)) is not None:
        return walk(inner, inputs, partial(_watch, found))
    name, results = equation.primitive.name, as_traced(equation, values)
    if name == "cond" and marked:
        for branch in equation.params["branches"]:
            walk(branch, inputs[1:], partial(_watch, found))
    sources = frozenset().union(*(each.sources for each in marked))
    if _SWEPT in sources and len(sources) > 1:
        states = [r for r in results if name in _ROUNDINGS or not _is_real(r)]
        if name == "rem":
            states = [jnp.trunc(values[0] / values[1])]
        if states and any(_is_real(each.value) for each in marked):
            found.states.extend(states)
            found.movers.update(sources - {_SWEPT})
            if name in _COMPARISONS:
                found.margins.append(values[0] - values[1])
    # What a switch gives out has no derivative, so it moves no later switch.
    return [_Marked(r, sources) if sources and _is_real(r) else r for r in results]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _switches(
    rates: TracedRates, event: int, moving: Sequence[int], state: Array, t: Array
) -> _Switches:
    found = _Switches([], [], set())
    marked: Any = {place: _Marked(rates.values[place], frozenset({place})) for place in moving}
    rates.moved(marked).run(
        event, [*state, _Marked(t, frozenset({_SWEPT}))], partial(_watch, found)
    )
    return found


def _suspects(rates: TracedRates, moving: Sequence[int]) -> list[tuple[int, int]]:
    """Each event, with the place of each value, for which a switch depends on that and on t."""
    suspects: list[tuple[int, int]] = []

    def look(state: Array, t: Array) -> None:
        for event in range(len(rates.events)):
            if own := [place for place in moving if place in rates.reads(event)]:
                movers = _switches(rates, event, own, state, t).movers
                suspects.extend((event, place) for place in sorted(movers))

    jax.eval_shape(look, jnp.zeros(len(rates.species)), jnp.zeros(()))
    return suspects


def _has_jump(
    rates: TracedRates, event: int, place: int, begin: ArrayLike, end: ArrayLike
) -> Bool[Array, ""]:
    def at(state: Array) -> Array:
        before, after = _across_flips(
            partial(_switches, rates, event, [place], state),
            lambda t: rates.run(event, [*state, t]),
            jnp.linspace(begin, end, _CELLS + 1),
        )
        return _differ(before, after, jnp.nanmax(jnp.abs(before)))

    return jax.jit(jax.vmap(at))(jnp.asarray(watched_states(len(rates.species)), float)).any()


def _differ(before: Array, after: Array, size: Array) -> Bool[Array, ""]:
    # A rate that ends in a square root, as Brière's does, changes by √eps between neighbours.
    return jnp.any(jnp.abs(after - before) > jnp.finfo(before.dtype).eps ** (1 / 3) * size)


def _across_flips(
    switches: Callable[[Array], _Switches], rate: Callable[[Array], Array], edges: Array
) -> tuple[Array, Array]:
    """The rate on each side of the first flip in each cell of a line, or twice at its end."""

    def setting(point: Array) -> Array:
        """The switches' states, and which way each margin moves: it turns within a brief pulse."""

        def read(point: Array) -> tuple[list[Array], list[Array]]:
            found = switches(point)
            return found.margins, found.states

        _, slopes, states = jax.jvp(read, (point,), (jnp.ones_like(point),), has_aux=True)
        parts = [*states, *(slope > 0 for slope in slopes)]
        return jnp.concatenate([jnp.nan_to_num(jnp.ravel(part).astype(float)) for part in parts])

    def across(low: Array, high: Array) -> tuple[Array, Array]:
        first = setting(low)

        def has_flipped(point: Array) -> Array:
            return jnp.any(setting(point) != first)

        low, high = bisect(has_flipped, low, high, jnp.finfo(low.dtype).nmant)
        before, after = rate(low), rate(high)
        return before, jnp.where(has_flipped(high), after, before)

    return jax.vmap(across)(edges[:-1], edges[1:])


def _population_switches(rates: TracedRates, event: int, state: Any, t: Array) -> _Switches:
    """The switches that depend on the populations; the movers are species."""
    found = _Switches([], [], set())
    marked = [_Marked(count, frozenset({_SWEPT, species})) for species, count in enumerate(state)]
    rates.run(event, [*marked, t], partial(_watch, found))
    return found


def _population_jumps(rates: TracedRates) -> dict[int, int]:
    """For each event whose rate jumps, a species in which it does."""
    suspects: dict[int, list[int]] = {}

    def look(state: list[Array], t: Array) -> None:
        for event in range(len(rates.events)):
            if movers := _population_switches(rates, event, state, t).movers:
                suspects[event] = sorted(movers)

    jax.eval_shape(look, [0.0] * len(rates.species), 0.0)
    if not suspects:
        return {}
    lines = [
        (state, t, size)
        for state in watched_states(len(rates.species))
        for t in _TIMES
        for size in _STAND_INS
    ]

    def search(state: Array, t: Array, size: Array) -> dict[int, Array]:
        known = _with_stand_ins(rates, size)
        return {
            event: jax.vmap(partial(_jumps_along, known, event, state, t))(jnp.array(movers))
            for event, movers in suspects.items()
        }

    # Compiled ahead, it runs now even if the caller is being traced.
    arguments = [np.array(part, jnp.result_type(float)) for part in zip(*lines, strict=True)]
    found = jax.jit(jax.vmap(search)).lower(*arguments).compile()(*arguments)
    jumps = {event: np.asarray(flags).any(axis=0) for event, flags in found.items()}
    return {event: suspects[event][flags.argmax()] for event, flags in jumps.items() if flags.any()}


def _with_stand_ins(rates: TracedRates, size: Array) -> TracedRates:
    """Numbers near `size` for each traced value; they differ, or a jump between two would close."""
    generator = np.random.default_rng(0)
    return rates.moved(
        {
            place: (size * generator.uniform(1, 2, value.shape)).astype(value.dtype)
            for place, value in enumerate(rates.values)
            if not is_concrete(value)
        }
    )


def _jumps_along(
    rates: TracedRates, event: int, state: Array, t: Array, species: Array
) -> Bool[Array, ""]:
    def rate(count: Array) -> Array:
        return rates.run(event, [*state.at[species].set(count), t])

    edges = jnp.array(_COUNTS)
    before, after = _across_flips(
        lambda count: _population_switches(rates, event, state.at[species].set(count), t),
        rate,
        edges,
    )
    sizes = jnp.abs(jax.vmap(rate)(edges))
    return _differ(before, after, jnp.fmax(sizes[:-1], sizes[1:]))
