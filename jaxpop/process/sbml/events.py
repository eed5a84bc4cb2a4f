"""SBML events, each in the plainest form that holds it, so that the most methods can follow it.

| the event | becomes |
|---|---|
| at a set time, gives a parameter a fixed value | a switch in the formulas that read it |
| at a set time, sets or adds a fixed number | an `Intervention` |
| any other that changes only species | a `Trigger`, for exact paths |
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop.process.definition import Params
from jaxpop.process.interventions import Intervention, Trigger
from jaxpop.process.sbml import limits
from jaxpop.process.sbml.program import (
    LEAVES,
    RELATIONS,
    KineticLaw,
    Program,
    Steps,
    is_linear,
    names_in,
    run,
    substituted,
)
from jaxpop.process.sbml.symbols import Symbols
from jaxpop.process.sbml.unsupported import label, listing
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

_MIRRORED = {"gt": "lt", "geq": "leq", "lt": "gt", "leq": "geq", "eq": "eq", "neq": "neq"}


class Fixed(eqx.Module):
    """A setting of an intervention that is a formula of the parameters."""

    program: Program = eqx.field(static=True)
    is_count: bool = eqx.field(static=True, default=False)

    def __call__(self, params: Params) -> Array:
        value = run(self.program, jnp, {}, params, 0.0)
        return jnp.round(value) if self.is_count else value


@dataclass(frozen=True)
class _Event:
    """One event's formulas. `onset` is when it acts, if the parameters alone fix that."""

    name: str
    source: Any
    condition: Program
    onset: Program | None
    counts: dict[str, Program]
    values: dict[str, Program]


class EventTranslator:
    """The events of a model."""

    def __init__(self, model: Any, symbols: Symbols) -> None:
        sources = [
            event
            for event in model.getListOfEvents()
            if event.isSetTrigger() and event.getTrigger().isSetMath()
        ]
        self._symbols, self._work = symbols, 0
        self._switched = {
            assignment.getVariable()
            for event in sources
            for assignment in event.getListOfEventAssignments()
            if assignment.getVariable() not in symbols.species
        }
        self._events = [self._read(model, source) for source in sources]
        self._switches = {name: self._switch(name) for name in self._switched}

    def switched(self, program: Program) -> Program:
        """A formula in which each parameter that events change has its value at the time."""
        read = self._switched.intersection(names_in(program, "parameter"))
        self._spend(sum(len(self._switches[name]) for name in read))
        return substituted(program, "parameter", self._switches)

    def interventions(self, params: Params) -> list[Intervention | Trigger]:
        """Those that change species."""
        events = [event for event in self._events if event.counts]
        plain = [self._intervention(event, params) for event in events]
        # Events that act together read the state before any of them, as only triggers can.
        are_plain = all(each is not None for each in plain) and not _may_clash(events, params)
        chosen: list[Intervention | Trigger] = []
        for event, intervention in zip(events, plain, strict=True):
            is_delayed = event.source.isSetDelay()
            if intervention is not None and (are_plain or is_delayed):
                chosen.append(intervention)
            elif is_delayed:
                raise _refusal(
                    event.name,
                    "has a delay",
                    "A delay can only follow a set time, and set or add a fixed number.",
                )
            else:
                chosen.append(self._trigger(event))
        return chosen

    def rounding_warnings(self, start: dict[str, int], params: Params) -> list[str]:
        """Name the events that give fractions at or near the start."""
        near = {name: count + np.arange(4.0) for name, count in start.items()}
        rounded = []
        for event in self._events:
            with np.errstate(all="ignore"):
                counts = [run(count, np, near, params, 0.5) for count in event.counts.values()]
            if not all(np.allclose(count, np.round(count), rtol=1e-12) for count in counts):
                rounded.append(event.name)
        if not rounded:
            return []
        return [f"The SBML events {listing(rounded)} give fractions, which are rounded."]

    def _read(self, model: Any, source: Any) -> _Event:
        name, symbols = label(source), self._symbols
        owner = f"SBML event {name!r}"
        if source.isSetPriority() and model.getNumEvents() > 1:
            raise _refusal(name, "has a priority", "Remove it: events act in the file's order.")
        condition = symbols.formula(source.getTrigger().getMath(), owner)
        onset = self._onset(source, condition, owner)
        counts, values = {}, {}
        for assignment in source.getListOfEventAssignments():
            target, math = assignment.getVariable(), assignment.getMath()
            is_species = target in symbols.species
            part = symbols.species[target] if is_species else model.getParameter(target)
            if part is None or model.getRule(target) or (is_species and part.getConstant()):
                raise _refusal(
                    name,
                    f"sets {target[:80]!r}",
                    "Only a species or parameter that is not constant and has no rule can be set.",
                )
            if is_species:
                counts[target] = symbols.assigned_count(target, math, owner)
                continue
            values[target] = symbols.formula(math, owner)
            if onset is None or not self._is_fixed(values[target]):
                raise _refusal(
                    name,
                    f"sets the parameter {target!r} other than to a fixed value at a set time",
                    "Make that parameter a species.",
                )
        return _Event(name, source, condition, onset, counts, values)

    def _spend(self, work: int) -> None:
        self._work += work
        what = "Its SBML events, written out, take {} operations or more"
        check_limit(self._work, limits.OPERATIONS, what, "Use fewer or simpler events.")

    def _is_fixed(self, program: Program) -> bool:
        return not _moves(program) and self._switched.isdisjoint(names_in(program, "parameter"))

    def _onset(self, source: Any, condition: Program, owner: str) -> Program | None:
        """When a condition that only bounds t sets off its event; infinite if it never does."""
        steps = Steps(condition)
        kind, operands = condition[-1]
        earliest, latest = [steps.add("number", -inf)], [steps.add("number", inf)]
        for place in operands if kind == "and" else [len(condition) - 1]:
            self._spend(len(condition))
            relation, sides = condition[place]
            if relation not in RELATIONS or relation == "neq" or len(sides) != 2:
                return None
            if condition[sides[1]][0] == "time":
                relation, sides = _MIRRORED[relation], sides[::-1]
            if condition[sides[0]][0] != "time" or not self._is_fixed(steps.program(sides[1])):
                return None
            if relation in ("gt", "geq", "eq"):
                earliest.append(steps.add("above", sides[1:]) if relation == "gt" else sides[1])
            if relation in ("lt", "leq", "eq"):
                latest.append(steps.add("below", sides[1:]) if relation == "lt" else sides[1])
        first, last = steps.add("max", tuple(earliest)), steps.add("min", tuple(latest))
        zero, never, trigger = steps.add("number", 0.0), latest[0], source.getTrigger()
        at_start = never if trigger.getInitialValue() else zero
        onset = steps.add("piecewise", (first, steps.add("gt", (first, zero)), at_start))
        acts = onset
        if source.isSetDelay():
            delay = self._symbols.formula(source.getDelay().getMath(), owner)
            if not self._is_fixed(delay):
                return None
            acts = steps.add("plus", (onset, steps.include(delay)))
        holds = steps.add("leq", (onset if trigger.getPersistent() else acts, last))
        return steps.program(steps.add("piecewise", (acts, holds, never)))

    def _switch(self, name: str) -> Program:
        """The value from the latest event so far, or else the parameter's own."""
        steps = Steps()
        value, since = steps.add("parameter", name), steps.add("number", -inf)
        for event in self._events:
            if name in event.values and event.onset is not None:
                onset = steps.include(event.onset)
                has_come = steps.add("leq", (onset, steps.add("time", None)))
                is_latest = steps.add("and", (has_come, steps.add("leq", (since, onset))))
                value = steps.add(
                    "piecewise", (steps.include(event.values[name]), is_latest, value)
                )
                since = steps.add("piecewise", (onset, is_latest, since))
        return steps.program(value)

    def _intervention(self, event: _Event, params: Params) -> Intervention | None:
        if event.onset is None:
            return None
        resets, releases = {}, {}
        for species, count in event.counts.items():
            release = substituted(count, "species", {species: (("number", 0.0),)})
            if self._is_fixed(count):
                resets[species] = Fixed(count, is_count=True)
            elif self._is_fixed(release) and _only_adds(count, species, params):
                releases[species] = Fixed(release, is_count=True)
            else:
                return None
        return Intervention(Fixed(event.onset), add=releases, set=resets)

    def _trigger(self, event: _Event) -> Trigger:
        condition, *counts = map(self.switched, (event.condition, *event.counts.values()))
        steps, moments = Steps(condition), []
        for kind, operands in condition:
            if kind in LEAVES or all(condition[place][0] != "time" for place in operands):
                continue
            others = [place for place in operands if condition[place][0] != "time"]
            self._spend(len(others) * len(condition))
            if kind not in RELATIONS or any(_moves(steps.program(place)) for place in others):
                raise _refusal(
                    event.name,
                    "has a trigger that uses time other than to compare it with a fixed value",
                    "Write it as time >= value, joined to any condition on species by `and`.",
                )
            moments += others
        moments += [steps.add("above", (moment,)) for moment in moments]
        trigger = event.source.getTrigger()
        return Trigger(
            event.name,
            KineticLaw(condition),
            dict(zip(event.counts, map(KineticLaw, counts), strict=True)),
            tuple(Fixed(steps.program(moment)) for moment in dict.fromkeys(moments)),
            held_before=trigger.getInitialValue(),
            is_persistent=trigger.getPersistent(),
            reads_at_once=event.source.getUseValuesFromTriggerTime(),
        )


def tally_keeper(name: str, offset: int, weights: dict[str, int]) -> Trigger:
    """Keeps a species that is a sum of others right, when an event has changed one of those."""
    steps = Steps()
    terms = [
        steps.add("times", (steps.add("number", float(weight)), steps.add("species", species)))
        for species, weight in weights.items()
    ]
    total = steps.add("plus", (steps.add("number", float(offset)), *terms))
    is_wrong = steps.add("neq", (steps.add("species", name), total))
    rule = {name: KineticLaw(steps.program(total))}
    return Trigger(
        f"rule for {name}", KineticLaw(steps.program(is_wrong)), rule, reads_at_once=False
    )


def _moves(program: Program) -> bool:
    return any(kind in ("species", "time") for kind, _ in program)


def _only_adds(count: Program, species: str, params: Params) -> bool:
    """Whether it is the species plus a number of 0 or more, whatever the parameters."""
    if not is_linear(count):
        return False
    moved = {name: 1.7 * value + 0.1 for name, value in params.items()}
    with np.errstate(all="ignore"):
        added = run(count, np, {species: 0.0}, params, 0.0)
        probe = np.array([0, 1e3 * (1 + abs(added))])
        slopes = [
            np.diff(run(count, np, {species: probe}, p, 0.0)) / probe[1] for p in (params, moved)
        ]
    return bool(added >= 0) and np.allclose(slopes, 1, rtol=1e-9, atol=0)


def _may_clash(events: list[_Event], params: Params) -> bool:
    """Whether two change one species at one time."""
    acts = [
        (species, float(run(event.onset, np, {}, params, 0.0)))
        for event in events
        if event.onset is not None
        for species in event.counts
    ]
    return len(set(acts)) < len(acts)


def _refusal(name: str, fault: str, remedy: str) -> InputError:
    return InputError(f"SBML event {name!r} {fault}, which is not supported. {remedy}")
