"""A Markov jump process: species, and the events that change their numbers."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpop.numerics.refusals import is_concrete, refuse_derivative
from jaxpop.process.interventions import Intervention, Trigger, changed_species
from jaxpop.process.tables import with_copied_tables
from jaxpop.support.errors import InputError

Params = Mapping[str, Any]
Rate = Callable[[Mapping[str, Array], Params, Array], ArrayLike]

_SELECTIONS = {"convert_element_type", "slice", "dynamic_slice", "squeeze", "broadcast_in_dim"}


class Event(eqx.Module):
    """One kind of jump.

    Args:
        name: What results and messages call it.
        change: The whole number added to each species when it happens (δ).
        rate: W as a JAX function `rate(x, p, t)` of the populations by name, the parameters
            and the time. An Equinox module may be given; its arrays are then traced.
    """

    name: str = eqx.field(static=True)
    _change: tuple[tuple[str, int], ...] = eqx.field(static=True)
    rate: Rate

    def __init__(self, name: str, change: Mapping[str, int], rate: Rate) -> None:
        if not isinstance(name, str):
            raise InputError(f"An event's first argument is its name, as text, not {name!r}.")
        if not isinstance(change, Mapping):
            raise InputError(f"Event {name!r}: give its change as a dict, such as {{'S': -1}}.")
        for species, step in change.items():
            if not isinstance(step, Real) or not float(step).is_integer():
                raise InputError(
                    f"Event {name!r} changes {species!r} by {step!r}; use a whole number."
                )
        if not callable(rate):
            raise InputError(
                f"Event {name!r}: the rate must be a function, such as lambda x, p, t: {rate!r}."
            )
        if not _takes_three(rate):
            raise InputError(
                f"Event {name!r}: write the rate as rate(x, p, t), a function of the populations, "
                "the parameters and the time, even if it does not use them all."
            )
        self.name = name
        self._change = tuple((species, int(step)) for species, step in change.items())
        # Partial keeps a plain function out of the leaves, so a process passes through jax.jit.
        is_pytree = isinstance(rate, eqx.Module | jax.tree_util.Partial)
        self.rate = rate if is_pytree else jax.tree_util.Partial(rate)

    @property
    def change(self) -> dict[str, int]:
        """The number added to each species."""
        return dict(self._change)


class Process(eqx.Module):
    """A Markov jump process, written once and then simulated, solved or fitted.

    Args:
        species: Names of the populations, in the order that results use.
        events: The events, in the order that results use.
        interventions: Culls, releases and resets at set times.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...]
    interventions: tuple[Intervention | Trigger, ...]

    def __init__(
        self,
        species: Iterable[str],
        events: Iterable[Event],
        interventions: Iterable[Intervention | Trigger] = (),
    ) -> None:
        # A set is refused because its order, and so that of the results, changes between runs.
        is_listed = isinstance(species, Iterable) and not isinstance(species, str | set | frozenset)
        self.species = tuple(species) if is_listed else ()
        if not is_listed or not all(isinstance(name, str) for name in self.species):
            raise InputError(f"Give the species as a list of names, not {species!r}.")
        for kind, given in (("events", events), ("interventions", interventions)):
            if not isinstance(given, Iterable):
                raise InputError(f"Give the {kind} as a list, even if there is only one.")
        self.events, self.interventions = tuple(events), tuple(interventions)

    def __check_init__(self) -> None:
        if not self.species or not self.events:
            raise InputError("A process needs at least one species and one event.")
        if not all(isinstance(event, Event) for event in self.events):
            raise InputError("Each of a process's events must be a jaxpop.Event.")
        for kind, names in (("species", self.species), ("events", self.event_names)):
            for name, uses in Counter(names).items():
                if uses > 1:
                    raise InputError(f"Two {kind} are named {name!r}; rename one.")
        known = set(self.species)
        for event in self.events:
            if not known.issuperset(event.change):
                require_species(self, event.change, f"Event {event.name!r}")
        for intervention in self.interventions:
            if not isinstance(intervention, Intervention | Trigger):
                raise InputError("Each of a process's interventions must be a jaxpop.Intervention.")
            require_species(self, changed_species(intervention), "An intervention")

    @property
    def event_names(self) -> tuple[str, ...]:
        """Names of the events, in order."""
        return tuple(event.name for event in self.events)

    @property
    def incidence(self) -> Int[np.ndarray, "event species"]:
        """The incidence matrix δ: what each event adds to each species."""
        changes = [event.change for event in self.events]
        return np.array([[change.get(name, 0) for name in self.species] for change in changes])

    def rates(
        self,
        populations: Float[ArrayLike, " species"],
        params: Params | None = None,
        t: ArrayLike = 0.0,
    ) -> Float[Array, " event"]:
        """The rate W of every event at one state."""
        state = jnp.asarray(populations, dtype=float)
        named = {name: state[index] for index, name in enumerate(self.species)}
        time = jnp.asarray(t, dtype=float)
        return jnp.stack([event_rate(event, named, params or {}, time) for event in self.events])


def _takes_three(rate: Rate) -> bool:
    try:
        inspect.signature(rate).bind(None, None, None)
    except TypeError:
        return False
    except ValueError:  # a compiled function may not show its signature
        pass
    return True


def _call_rate(rate: Rate, populations: Mapping[str, Array], params: Params, t: Array) -> Any:
    """Pass lists of numbers as arrays if the rate needs that, as `jnp.interp` does."""
    try:
        return _call_with_reals(rate, populations, params, t)
    except TypeError:
        arrays = {name: jnp.asarray(value) for name, value in params.items() if _is_row(value)}
        if not arrays:
            raise
    return _call_with_reals(rate, populations, {**params, **arrays}, t)


def _is_row(value: Any) -> bool:
    return type(value) in (list, tuple) and all(
        isinstance(item, Real) or (eqx.is_array(item) and item.ndim == 0) for item in value
    )


def _call_with_reals(rate: Rate, populations: Mapping[str, Array], params: Params, t: Array) -> Any:
    """Pass integer parameters as floats, unless the rate needs them whole, as for an index.

    JAX's integers overflow silently: with K = 100, K ** 5 does in 32 bits and K ** 10 in 64.
    """
    leaves, structure = jax.tree.flatten(params)
    integers = {
        place: leaf
        for place, leaf in enumerate(leaves)
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
    }

    def call(reals: dict[int, Any]) -> Any:
        given = [reals.get(place, leaf) for place, leaf in enumerate(leaves)]
        return rate(populations, jax.tree.unflatten(structure, given), t)

    if integers:
        reals = {place: leaf.astype(float) for place, leaf in integers.items()}
        with suppress(TypeError, ValueError, IndexError):
            # At x = 0, the slope of x ** 0.0 is NaN, and that of x ** 0 is 0.
            whole = _exponents(jax.make_jaxpr(call)(reals).jaxpr, list(reals))
            return call({place: leaf for place, leaf in reals.items() if place not in whole})
    return rate(populations, params, t)


def _exponents(jaxpr: Any, labels: list[int]) -> set[int]:
    """The labels of the inputs that are the power of some variable, and of no constant."""
    sources = {id(variable): label for variable, label in zip(jaxpr.invars, labels, strict=True)}
    of_variables: set[int] = set()
    of_constants: set[int] = set()
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name in _SELECTIONS and id(inputs[0]) in sources:
            sources[id(equation.outvars[0])] = sources[id(inputs[0])]
        elif name == "pow" and id(inputs[1]) in sources:
            kind = of_constants if isinstance(inputs[0], Literal) else of_variables
            kind.add(sources[id(inputs[1])])
    return of_variables - of_constants


def event_rate(
    event: Event, populations: Mapping[str, Array], params: Params, t: Array
) -> Float[Array, ""]:
    """Call one event's rate, turning the usual slips into errors that name the event."""
    compute = partial(_checked_rate, event, populations, params, t)
    return compute() if is_concrete((populations, t)) else with_copied_tables(event.rate, compute)


def _checked_rate(
    event: Event, populations: Mapping[str, Array], params: Params, t: Array
) -> Float[Array, ""]:
    try:
        value = _call_rate(event.rate, populations, params, t)
    except KeyError as missing:
        raise InputError(
            f"The rate of event {event.name!r} asks for {missing}, which is neither a species "
            f"({', '.join(populations)}) nor a given parameter ({', '.join(params) or 'none'}). "
            "Correct the name or add it to params."
        ) from missing
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"The rate of event {event.name!r} is not a JAX function. Use jax.numpy in place of "
            "math or numpy, and jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        kinds = ", ".join(f"{k!r} is {v!r}" for k, v in params.items() if isinstance(v, str | None))
        if not kinds:
            raise
        raise InputError(
            f"The rate of event {event.name!r} failed, and parameter {kinds}; give a number."
        ) from error
    if value is None:
        raise InputError(f"The rate of event {event.name!r} gives None; make it return a number.")
    rate = jnp.asarray(value, dtype=float)
    if rate.shape != ():
        raise InputError(
            f"The rate of event {event.name!r} has shape {rate.shape}; it must be one number. "
            "To run over many parameter values use jax.vmap, or per_replicate in simulate."
        )
    return rate


def require_process(process: object) -> None:
    """Refuse anything but a `Process`."""
    if not isinstance(process, Process):
        raise InputError(
            f"This needs a jaxpop.Process, not a {type(process).__name__}. For a cascade, "
            "pass cascade.process(); a catalogue model is (process, start, params)."
        )


def require_species(process: Process, names: Iterable[str], source: str) -> None:
    """Refuse any of `names` that is not a species of the process."""
    known = set(process.species)
    for name in names:
        if name not in known:
            raise InputError(
                f"{source} names {name!r}, which is not a species. "
                f"Use one of: {', '.join(process.species)}."
            )


def state_vector(process: Process, start: Mapping[str, ArrayLike]) -> Float[Array, " species"]:
    """Populations by name as a vector in the process's order; missing species are 0."""
    require_process(process)
    if not hasattr(start, "keys"):
        raise InputError(f"Give the start as a dict by name, not as a {type(start).__name__}.")
    require_species(process, start, "The starting state")
    # NumPy joins the counts of a large network at once, where JAX would compile a program for it.
    xp = np if is_concrete(dict(start)) else jnp
    counts = [xp.asarray(start.get(name, 0), dtype=float) for name in process.species]
    if len({count.shape for count in counts}) > 1:
        raise InputError(
            "Give the start one number for each species. Use jax.vmap to run over many starts."
        )
    return jnp.asarray(xp.stack(counts), dtype=float)


def held_counts(counts: Any, subject: str = "the start") -> Any:
    """Numbers of individuals that a method needs whole, and so cannot differentiate."""
    return refuse_derivative(
        counts,
        f"There is no derivative in {subject}, which this method takes as whole numbers. Hold it "
        "fixed and compare neighbouring values, or use linear_noise or linear.moments.",
    )
