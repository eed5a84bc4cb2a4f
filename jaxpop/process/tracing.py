"""A process's rates as traces, with every array that they read brought into the open.

A rate may find an array in its parameters, in its own fields or in its closure. A derivative rule
sees only its arguments, so it is given all of these as one list.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike

from jaxpop.numerics.powers import with_safe_powers
from jaxpop.numerics.traces import Rule, as_traced, walk
from jaxpop.process.agenda import timed_interventions
from jaxpop.process.definition import Event, Params, Process, event_rate
from jaxpop.process.interventions import Named, read_setting


class _Trace:
    """Holds a trace by identity, so that it can be a static field."""

    def __init__(self, traced: ClosedJaxpr, places: list[int]) -> None:
        self.traced, self.places = traced, places


class TracedRates(eqx.Module):
    """The rates and the timed interventions of a process at given parameters.

    Attributes:
        values: The arrays that they read, each once.
        names: What messages call each of them.
    """

    values: list[Any]
    names: tuple[str, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    events: tuple[tuple[str, tuple], ...] = eqx.field(static=True)
    _traces: tuple[_Trace, ...] = eqx.field(static=True)  # of each rate, then of the interventions
    _interventions: Any = eqx.field(static=True)  # the structure that holds their settings

    @classmethod
    def of(cls, process: Process, params: Params) -> "TracedRates":
        """Trace each rate."""

        def rate(event: Event, populations: list[Array], t: Array) -> Array:
            named = dict(zip(process.species, populations, strict=True))
            return event_rate(event, named, params, t)

        labels = {
            id(leaf): f"params{jax.tree_util.keystr(path)}"
            for path, leaf in jax.tree.leaves_with_path(params)
        }
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        places: dict[int, int] = {}
        values: list[Any] = []
        names, traces = [], []

        def keep(traced: ClosedJaxpr, owner: str) -> None:
            for value in traced.consts:
                if id(value) not in places:
                    places[id(value)] = len(values)
                    values.append(value)
                    names.append(labels.get(id(value), f"a value that {owner} uses"))
            traces.append(_Trace(traced, [places[id(value)] for value in traced.consts]))

        for event in process.events:
            traced = jax.make_jaxpr(partial(rate, event))([number] * len(process.species), number)
            keep(traced, f"event {event.name!r}")
        settings, layout = jax.tree.flatten(timed_interventions(process), is_leaf=callable)
        traced = jax.make_jaxpr(lambda: [read_setting(setting, params) for setting in settings])()
        keep(traced, "an intervention")
        labelled = layout, tuple(x.name if isinstance(x, Named) else None for x in settings)
        events = tuple((event.name, tuple(event.change.items())) for event in process.events)
        return cls(values, tuple(names), process.species, events, tuple(traces), labelled)

    def reads(self, event: int) -> list[int]:
        """The places in `values` of those that an event's rate reads."""
        return self._traces[event].places

    def moved(self, values: Mapping[int, Array]) -> "TracedRates":
        """The same rates with other values in some places."""
        return replace(self, values=[values.get(i, old) for i, old in enumerate(self.values)])

    def run(self, event: int, arguments: Sequence[Any], rule: Rule = as_traced) -> Any:
        """One rate, from the populations followed by t, with `rule` for each operation."""
        trace = self._traces[event]
        return walk(trace.traced, arguments, rule, [self.values[i] for i in trace.places])[0]

    def rate(self, event: int, populations: Sequence[Array], t: ArrayLike) -> Array:
        """One rate, fit to be differentiated where a population is 0."""
        return with_safe_powers(lambda: self.run(event, [*populations, t]))

    def process(self, *, is_safe: bool = False) -> Process:
        """A process that needs no parameters. With `is_safe` its rates are those of `rate`."""

        def rate(event: int, x: Mapping[str, Array], _: Params, t: Array) -> Array:
            populations = [x[name] for name in self.species]
            if is_safe:
                return self.rate(event, populations, t)
            return self.run(event, [*populations, t])

        events = [
            Event(name, dict(change), partial(rate, index))
            for index, (name, change) in enumerate(self.events)
        ]
        trace, (layout, names) = self._traces[-1], self._interventions
        values = walk(trace.traced, [], as_traced, [self.values[i] for i in trace.places])
        settings = [x if n is None else Named(n, x) for n, x in zip(names, values, strict=True)]
        return Process(self.species, events, layout.unflatten(settings))


def moving_places(tangents: TracedRates) -> tuple[int, ...]:
    """The values that are being differentiated, from the tangents that a derivative rule gets."""
    return tuple(place for place, tangent in enumerate(tangents.values) if tangent is not None)
