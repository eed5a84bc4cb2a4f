"""What each identifier of an SBML model stands for, at the start and while it runs."""

from functools import partial
from typing import Any

import numpy as np

from jaxpop.process.sbml.formulas import Formulas
from jaxpop.process.sbml.program import Program, run
from jaxpop.process.sbml.unsupported import require_once
from jaxpop.support.errors import InputError


class Symbols:
    """Two readings of one model: numbers at t = 0, and programs of species and parameters.

    Programs read numbers of individuals, of which `per_unit` make one unit of the file's amounts.

    Attributes:
        species: libsbml's species by identifier.
        free_species: Those with an amount of their own.
        ruled_species: Those that an assignment rule sets.
    """

    def __init__(self, model: Any, per_unit: float) -> None:
        self._per_unit = per_unit
        self.species = _by_id(model.getListOfSpecies())
        self._compartments = _by_id(model.getListOfCompartments())
        self._reactions = _by_id(model.getListOfReactions())
        self._rules = {rule.getVariable(): rule for rule in model.getListOfRules()}
        self._assignments = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self._values = {
            **{name: _given(c.isSetSize(), c.getSize()) for name, c in self._compartments.items()},
            **{
                p.getId(): _given(p.isSetValue(), p.getValue()) for p in model.getListOfParameters()
            },
        }
        self.free_species = [name for name in self.species if name not in self._rules]
        self.ruled_species = dict.fromkeys(name for name in self.species if name in self._rules)

        functions = _by_id(model.getListOfFunctionDefinitions())
        self._initial, self._running = Formulas(functions), Formulas(functions)
        for name in (*self._rules, *self._assignments):
            if name not in self.species and name not in self._values:
                raise InputError(f"A rule or assignment sets {name!r}, which is not defined.")
        for formulas in (self._initial, self._running):
            self._define(formulas)
            # In the file's order, a chain of rules is built link by link and not by recursion.
            for name in self._rules:
                formulas.symbol(name, "A rule")

    def parameters(self) -> dict[str, float]:
        """Every number that the programs may read by name."""
        params = {
            name: self._at_start(self._initial.symbol(name, "The model"))
            for name in self._values
            if name not in self._rules and self._has_value(name)
        }
        for reaction in self._reactions.values():
            params |= dict(_local_parameters(reaction).values())
        for name, value in params.items():
            if np.isnan(value):
                raise InputError(f"The value of {name!r} is not a number. Give it one.")
        return params

    def initial_amount(self, name: str) -> float:
        """A free species's amount at t = 0."""
        species = self.species[name]
        if name in self._assignments:
            value = self._initial.symbol(name, "The model")
            return self._at_start(self._to_amount(self._initial, name, value))
        if species.isSetInitialAmount():
            return species.getInitialAmount()
        return self._at_start(self._declared_amount(name))

    def ruled_amount(self, name: str) -> Program:
        """The amount that a rule gives a species."""
        value = self._running.symbol(name, "The model")
        return self._running.program(self._to_amount(self._running, name, value))

    def law(self, reaction: Any) -> Program:
        """A reaction's rate, in events per unit of time."""
        rate = self._running.symbol(reaction.getId(), "The model")
        return self._running.program(self._rescaled("times", rate))

    def formula(self, math: Any, owner: str) -> Program:
        """Any other formula, in the file's units."""
        return self._running.program(self._running.translate(math, owner))

    def assigned_count(self, name: str, math: Any, owner: str) -> Program:
        """The number of individuals that a formula gives a species."""
        amount = self._to_amount(self._running, name, self._running.translate(math, owner))
        return self._running.program(self._rescaled("times", amount))

    def _rescaled(self, operation: str, value: int) -> int:
        if self._per_unit == 1:
            return value
        return self._running.add(operation, (value, self._running.add("number", self._per_unit)))

    def _define(self, formulas: Formulas) -> None:
        meanings = formulas.meanings
        for name, reaction in self._reactions.items():
            meanings[name] = partial(self._rate, formulas, reaction)
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if part.isSetId():
                    meanings[part.getId()] = partial(
                        formulas.add, "number", part.getStoichiometry()
                    )
        meanings |= {name: partial(self._value, formulas, name) for name in self._values}
        meanings |= {name: partial(self._quantity, formulas, name) for name in self.species}
        assigned = [("rule", self._rules)]
        if formulas is self._initial:
            assigned.append(("initial assignment", self._assignments))
        for kind, sources in assigned:
            for name, source in sources.items():
                owner = f"The {kind} for {name!r}"
                meanings[name] = partial(formulas.translate, source.getMath(), owner)

    def _has_value(self, name: str) -> bool:
        return self._values[name] is not None or name in self._assignments

    def _value(self, formulas: Formulas, name: str) -> int:
        if not self._has_value(name):
            what = "size" if name in self._compartments else "value"
            raise InputError(f"{name!r} has no {what}, but a formula or species needs it. Set one.")
        if formulas is self._initial:
            return formulas.add("number", self._values[name])
        return formulas.add("parameter", name)

    def _rate(self, formulas: Formulas, reaction: Any) -> int:
        at_start = formulas is self._initial
        local = {
            name: formulas.add("number", value) if at_start else formulas.add("parameter", key)
            for name, (key, value) in _local_parameters(reaction).items()
        }
        owner = f"The kinetic law of {reaction.getId()!r}"
        return formulas.translate(reaction.getKineticLaw().getMath(), owner, local)

    def _quantity(self, formulas: Formulas, name: str) -> int:
        """What a species's symbol means in a formula: its amount or its concentration."""
        at_start = formulas is self._initial
        if (
            at_start
            and self._is_concentration(name)
            and self.species[name].isSetInitialConcentration()
        ):
            return formulas.add("number", self.species[name].getInitialConcentration())
        if at_start:
            amount = self._declared_amount(name)
        else:
            amount = self._rescaled("divide", formulas.add("species", name))
        if not self._is_concentration(name):
            return amount
        return formulas.add("divide", (amount, self._size(formulas, name)))

    def _to_amount(self, formulas: Formulas, name: str, quantity: int) -> int:
        if not self._is_concentration(name):
            return quantity
        return formulas.add("times", (quantity, self._size(formulas, name)))

    def _declared_amount(self, name: str) -> int:
        species, formulas = self.species[name], self._initial
        if species.isSetInitialAmount():
            return formulas.add("number", species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise InputError(f"Species {name!r} has no initial amount. Give it one.")
        concentration = formulas.add("number", species.getInitialConcentration())
        return formulas.add("times", (concentration, self._size(formulas, name)))

    def _is_concentration(self, name: str) -> bool:
        if self.species[name].getHasOnlySubstanceUnits():
            return False
        return self._compartment(name).getSpatialDimensionsAsDouble() != 0

    def _compartment(self, name: str) -> Any:
        compartment = self.species[name].getCompartment()
        if compartment not in self._compartments:
            raise InputError(f"Species {name!r} is in {compartment!r}, which is no compartment.")
        return self._compartments[compartment]

    def _size(self, formulas: Formulas, name: str) -> int:
        return formulas.symbol(self._compartment(name).getId(), f"Species {name!r}")

    def _at_start(self, place: int) -> float:
        with np.errstate(all="ignore"):
            return float(run(self._initial.program(place), np, {}, {}, 0.0))


def _by_id(parts: Any) -> dict[str, Any]:
    return {part.getId(): part for part in parts}


def _given(is_set: bool, value: float) -> float | None:
    return value if is_set else None


def _local_parameters(reaction: Any) -> dict[str, tuple[str, float]]:
    """By identifier, each one's key in `params` and its value."""
    law, name = reaction.getKineticLaw(), reaction.getId()
    parts = list(
        law.getListOfLocalParameters() if law.getLevel() == 3 else law.getListOfParameters()
    )
    require_once([part.getId() for part in parts], f"In reaction {name!r} the parameter")
    return {
        part.getId(): (f"{name}.{part.getId()}", part.getValue() if part.isSetValue() else np.nan)
        for part in parts
    }
