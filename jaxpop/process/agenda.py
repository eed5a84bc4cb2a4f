"""A process's interventions as one table in order of time, and the loop that stops at each.

Every intervention is a cull followed by a release, since a reset keeps nobody and adds the new
number. A state at time t, the start included, is the one after any intervention at t, so that a run
can go on from any of its records. Only a start at t = 0 comes before those at t = 0.
"""

import warnings
from collections.abc import Callable, Collection
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.refusals import is_concrete, one_or_nan, refuse_derivative
from jaxpop.process.arguments import intervals, is_first
from jaxpop.process.definition import Params
from jaxpop.process.interventions import (
    Intervention,
    Named,
    Setting,
    Trigger,
    changed_species,
    is_allowed,
    read_setting,
    require_allowed,
    settings,
)
from jaxpop.support.errors import InputError, JaxpopWarning

State = TypeVar("State")


class Managed(Protocol):
    """A process, as far as its interventions go."""

    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def interventions(self) -> tuple[Intervention | Trigger, ...]: ...


class Agenda(eqx.Module):
    """The interventions at given parameters. A last row, at infinity, changes nothing.

    Attributes:
        places: The species that some intervention changes.
        times: In rising order.
        keep: The chance of surviving each.
        add: The number that each then releases.
        is_reset: Where `keep` is 0 because the count is set.
        is_usable: Whether all the values are. If not, every time is infinite.
    """

    places: tuple[int, ...] = eqx.field(static=True)
    times: Float[Array, " row"]
    keep: Float[Array, "row place"]
    add: Float[Array, "row place"]
    is_reset: Bool[Array, "row place"]
    is_usable: Bool[Array, ""]

    @classmethod
    def of(cls, process: Managed, params: Params, *, is_whole: bool = True) -> "Agenda":
        """With `is_whole`, releases must be whole numbers, and have no derivative."""
        timed = timed_interventions(process)
        places = changed_places(process, timed)

        def read(kind: str, setting: Setting) -> Array:
            value = jnp.asarray(read_setting(setting, params), float)
            source = f", {setting.name!r}" if isinstance(setting, Named) else ""
            if value.shape:
                raise InputError(f"An intervention's {kind}{source} must be one number.")
            if kind == "keep" or (kind != "time" and not is_whole):
                return value
            return refuse_derivative(value, _no_derivative(kind, source))

        # A path only stops at a trigger's moments, to look at its condition.
        moments = [moment for trigger in triggers(process) for moment in trigger.moments]
        given = [*(each.time for each in timed), *moments, np.inf]
        times = jnp.stack([read("time", time) for time in given])
        columns = {process.species[place]: column for column, place in enumerate(places)}

        def table(kind: str, elsewhere: Array) -> Array:
            """`elsewhere`, with each setting of this kind put in its row and column."""
            cells = {
                (row, columns[name]): read(kind, setting)
                for row, each in enumerate(timed)
                for name, setting in getattr(each, kind).items()
            }
            if not cells:
                return elsewhere
            return elsewhere.at[tuple(np.transpose(list(cells)))].set(jnp.stack([*cells.values()]))

        is_reset = np.zeros((len(times), len(places)), bool)
        for row, each in enumerate(timed):
            is_reset[row, [columns[name] for name in each.set]] = True
        keep = table("keep", jnp.asarray(~is_reset, float))
        add = table("set", table("add", jnp.zeros(is_reset.shape)))
        tables = {"time": times, "keep": keep, "add": add}
        checks = [is_allowed(kind, x, is_whole=is_whole).all() for kind, x in tables.items()]
        is_usable = jnp.stack(checks).all()
        order = jnp.argsort(times, stable=True)
        times = jnp.where(is_usable, times[order], jnp.inf)
        return cls(places, times, keep[order], add[order], jnp.asarray(is_reset)[order], is_usable)

    def first_after(self, begin: ArrayLike, is_start: ArrayLike = True) -> Int[Array, ""]:
        """The row of the first intervention that a state at `begin` has yet to meet."""
        comes_before = jnp.logical_and(is_start, jnp.equal(begin, 0))
        is_past = jnp.where(comes_before, self.times < 0, self.times <= begin)
        return is_past[:-1].sum(dtype=np.int32)

    def effect(self, row: Array, size: int) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """What one keeps and adds of a state that begins with the species."""
        places = np.array(self.places, int)
        keep = jnp.ones(size).at[places].set(self.keep[row])
        return keep, jnp.zeros(size).at[places].set(self.add[row])

    def on_moments(
        self, row: Array, mean: Float[Array, " size"], covariance: Float[Array, "size size"]
    ) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
        """The mean and covariance after one, which are exact: survivors are binomial."""
        keep, add = self.effect(row, len(mean))
        binomial = jnp.diag(keep * (1 - keep) * mean)
        return keep * mean + add, jnp.outer(keep, keep) * covariance + binomial

    def cross(
        self,
        advance: Callable[[State, Array, Array], State],
        intervene: Callable[[State, Array], State],
        state: State,
        begin: Array,
        end: Array,
        is_start: ArrayLike,
        *,
        backwards: bool = False,
    ) -> State:
        """Carry a state of floats across an interval, in forward mode only; NaN if not usable.

        Args:
            advance: Carries it from one time to another, with no intervention between.
            intervene: Applies the intervention in a row.
            state: At `begin`, or with `backwards` at `end`.
            begin: The earlier time.
            end: The later time.
            is_start: Whether the process starts at `begin`.
            backwards: Go from `end` to `begin`.
        """
        origin, goal = (end, begin) if backwards else (begin, end)
        if len(self.times) == 1:
            return advance(state, origin, goal)
        first = self.first_after(begin, is_start)
        count = jnp.maximum(self.first_after(end, False) - first, 0)

        def leg(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, now = carry
            row = jnp.maximum(first + count - 1 - index, 0) if backwards else first + index
            until = jnp.where(index < count, self.times[row], goal)
            state = advance(state, now, until)
            return jax.lax.cond(index < count, intervene, lambda x, _: x, state, row), until

        state, _ = jax.lax.fori_loop(np.int32(0), count + 1, leg, (state, origin))
        return jax.tree.map(lambda part: part * one_or_nan(self.is_usable), state)

    def follow(
        self,
        solve: Callable[[State, Array, Array], State],
        intervene: Callable[[State, Array], State],
        state: State,
        start_time: Array,
        times: Float[Array, " time"],
    ) -> State:
        """The state at each time, where `solve(state, begin, times)` knows of no interventions."""
        if len(self.times) == 1:
            return solve(state, start_time, times)

        def advance(state: State, begin: Array, end: Array) -> State:
            return jax.tree.map(lambda saved: saved[0], solve(state, begin, end[None]))

        def cross(state: State, interval: tuple[Array, Array, Array]) -> tuple[State, State]:
            state = self.cross(advance, intervene, state, *interval)
            return state, state

        spans = *intervals(times, start_time), is_first(times)
        return differentiate_forwards(lambda: jax.lax.scan(cross, state, spans)[1])


def timed_interventions(process: Managed) -> list[Intervention]:
    """Those at set times."""
    return [each for each in process.interventions if isinstance(each, Intervention)]


def triggers(process: Managed) -> list[Trigger]:
    """Those that a condition sets off."""
    return [each for each in process.interventions if isinstance(each, Trigger)]


def changed_places(process: Managed, interventions: Collection[Any]) -> tuple[int, ...]:
    """The places of the species that these interventions change."""
    names = {name for each in interventions for name in changed_species(each)}
    return tuple(place for place, name in enumerate(process.species) if name in names)


def named_chances(process: Managed) -> set[str]:
    """The parameters that are the chance of surviving a cull."""
    chances = [keep for each in timed_interventions(process) for keep in each.keep.values()]
    return {keep.name for keep in chances if isinstance(keep, Named)}


def refuse_triggers(process: Managed, method: str) -> None:
    """Refuse SBML events that only exact paths can follow."""
    if found := triggers(process):
        raise InputError(
            f"{method} cannot follow the SBML event {found[0].name!r}, whose time or effect "
            "depends on the populations. Use simulate with Gillespie()."
        )


def check_interventions(
    process: Managed,
    params: Params,
    *,
    is_whole: bool = True,
    start_time: ArrayLike = 0.0,
    per_replicate: Params | None = None,
) -> None:
    """Refuse values that can be seen to be unusable, and warn of a time that is the start's."""
    own = per_replicate or {}
    for intervention in timed_interventions(process):
        for kind, subject, setting in settings(intervention):
            if not isinstance(setting, Named):
                continue
            value, axes = setting({**params, **own}), int(setting.name in own)
            subject = f"{subject}, the parameter {setting.name!r},"
            require_allowed(kind, subject, value, is_whole=is_whole, axes=axes)
    if not is_concrete(start_time) or not np.any(start_time):
        return
    for intervention in timed_interventions(process):
        time = read_setting(intervention.time, {**params, **own})
        if is_concrete(time) and np.any(np.asarray(time, jnp.result_type(float)) == start_time):
            warnings.warn(
                f"An intervention falls on the start, at t = {np.asarray(start_time):g}, and is "
                "taken to have happened already. If it has not, start earlier.",
                JaxpopWarning,
                stacklevel=3,
            )
            return


def _no_derivative(kind: str, source: str) -> str:
    if kind == "time":
        return (
            f"There is no derivative in the time of an intervention{source}: the result jumps "
            "when it passes an output time. Hold it fixed and compare neighbouring times."
        )
    return (
        f"There is no derivative in the number that an intervention adds or sets{source}, which "
        "this method takes as a whole number. Hold it fixed, or use linear_noise or linear.moments."
    )
