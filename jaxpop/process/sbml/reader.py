"""What an SBML model means as a jump process."""

import math
import os
import warnings
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop.process.definition import Event, Process
from jaxpop.process.interventions import changed_species
from jaxpop.process.sbml.directions import Splitter
from jaxpop.process.sbml.document import read_document
from jaxpop.process.sbml.events import EventTranslator, tally_keeper
from jaxpop.process.sbml.program import KineticLaw, Program, is_linear, names_in, run
from jaxpop.process.sbml.symbols import Symbols
from jaxpop.process.sbml.unsupported import listing, require_supported
from jaxpop.support.errors import InputError, JaxpopWarning

_LARGEST_COUNT = 2.0**53  # past it, float64 skips whole numbers
_LARGEST_CHANGE = 2**31 - 1  # the largest int32
_NOTABLE_ROUNDING = 0.01  # of a starting amount; less is lost in the noise of that many individuals
_OPTION = "individuals_per_unit (--individuals-per-unit)"


def read_sbml(
    path: str | os.PathLike[str], *, individuals_per_unit: float | None = None
) -> tuple[Process, dict[str, int], dict[str, float]]:
    """Read a reaction network from SBML Level 2 or 3. It needs python-libsbml.

    A reversible reaction whose law is a difference becomes the events `"reaction.forward"` and
    `"reaction.reverse"`, with a warning. SBML events become the process's `interventions`.
    Whatever cannot be represented, such as a rate rule, raises `InputError` naming it.

    Args:
        path: The file.
        individuals_per_unit: The system size Ω: how many individuals make one unit of the file's
            amounts, an amount being a concentration times its compartment's size. The start is
            rounded and the laws are scaled, so that counts / Ω follow the file's differential
            equations as Ω grows. Without it, amounts must be whole numbers of individuals.

    Returns:
        `(process, start, params)`. Species and events keep their identifiers. `params` holds the
        global parameters, the compartments' sizes, and local parameters as `"reaction.name"`.
    """
    if not isinstance(path, str | os.PathLike) or str(path).lstrip().startswith("<"):
        raise InputError("Give read_sbml the path of a file; save the model to one first.")
    if individuals_per_unit is not None:
        if not (isinstance(individuals_per_unit, Real) and 0 < individuals_per_unit < math.inf):
            raise InputError(f"{_OPTION} must be a number above 0, not {individuals_per_unit!r}.")
        individuals_per_unit = float(individuals_per_unit)
    try:
        document = read_document(Path(path))
        require_supported(document.getModel())
        process, start, params, messages = _build(document.getModel(), individuals_per_unit)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    for message in messages:
        warnings.warn(f"{os.fspath(path)}: {message}", JaxpopWarning, stacklevel=2)
    return process, start, params


def _build(
    model: Any, individuals_per_unit: float | None
) -> tuple[Process, dict[str, int], dict[str, float], list[str]]:
    per_unit = individuals_per_unit or 1.0
    symbols = Symbols(model, per_unit)
    params = symbols.parameters()
    amounts = {name: symbols.initial_amount(name) for name in symbols.free_species}
    start = {name: _count(name, amount, individuals_per_unit) for name, amount in amounts.items()}
    laws, changes, messages = _events(model, symbols, start, params)
    sbml_events = EventTranslator(model, symbols)
    interventions = sbml_events.interventions(params)
    assigned = {name for each in interventions for name in changed_species(each)}
    laws = {name: sbml_events.switched(law) for name, law in laws.items()}
    messages += _rate_warnings(laws, start, params)
    if individuals_per_unit is None:
        messages += _unit_warnings(model) + sbml_events.rounding_warnings(start, params)
    else:
        messages += _rounding_warnings(amounts, start, per_unit)

    left_out = []
    for name in symbols.ruled_species:
        tally = _tally(symbols.ruled_amount(name), params, per_unit)
        offset, weights = tally or (0, {})
        count = round(offset * per_unit) + sum(start[k] * w for k, w in weights.items())
        if tally is None or not 0 <= count <= _LARGEST_COUNT:
            left_out.append(name)
            continue
        start[name] = count
        if not assigned.isdisjoint(weights):
            interventions.append(tally_keeper(name, round(offset * per_unit), weights))
        for change in changes.values():
            change[name] = sum(weights.get(k, 0) * step for k, step in change.items())
            if not change[name]:
                del change[name]

    species = [name for name in symbols.species if name in start]
    events = [Event(name, change, KineticLaw(laws[name])) for name, change in changes.items()]
    if left_out:
        messages.append(
            f"The rules for {listing(left_out)} are not fixed whole-number sums of other species. "
            "The rates use them, but they are left out of the species; compute them from the paths."
        )
    process = Process(species, events, interventions)
    return process, {name: start[name] for name in species}, params, messages


def _count(name: str, amount: float, per_unit: float | None) -> int:
    subject = f"Species {name!r} starts with an amount of {amount:.10g}"
    if not 0 <= amount < math.inf:
        raise InputError(f"{subject}, which no population can have. Make it 0 or more.")
    if per_unit is None:
        if amount > _LARGEST_COUNT or abs(amount - round(amount)) > 1e-9 * amount:
            raise InputError(
                f"{subject}, which is not a whole number of individuals up to 9e15. Say how many "
                f"individuals make one unit of amount with {_OPTION}."
            )
        return round(amount)
    if amount * per_unit > _LARGEST_COUNT:
        raise InputError(
            f"{subject}, which makes over 9e15 individuals. Lower {_OPTION} to below "
            f"{_LARGEST_COUNT / amount:.3g}."
        )
    return round(amount * per_unit)


def _events(
    model: Any, symbols: Symbols, start: dict[str, int], params: dict[str, float]
) -> tuple[dict[str, Program], dict[str, dict[str, int]], list[str]]:
    """Each event's law and change by name, and what the user should know of reversible ones."""
    laws, changes, split, unsplit = {}, {}, [], []
    splitter = Splitter(start, params)
    for reaction in model.getListOfReactions():
        name, law, change = reaction.getId(), symbols.law(reaction), _change(reaction, symbols)
        rates = splitter.directions(name, law, change) if reaction.getReversible() else [law]
        if len(rates) == 2:
            split.append(name)
            laws[f"{name}.forward"], laws[f"{name}.reverse"] = rates
            changes[f"{name}.forward"] = change
            changes[f"{name}.reverse"] = {species: -step for species, step in change.items()}
            continue
        laws[name], changes[name] = law, change
        if reaction.getReversible() and any(kind == "minus" for kind, _ in law):
            unsplit.append(name)
    messages = []
    if split:
        messages.append(
            f"The reversible reactions {listing(split)} are each split into two events, such as "
            f"'{split[0]}.forward' and '{split[0]}.reverse'. The file gives only the net rate, so "
            "the noise rests on this split."
        )
    if unsplit:
        messages.append(
            f"The reversible reactions {listing(unsplit)} subtract in their laws but show no "
            "reverse direction, so each is one event. If it has one, write it as a reaction."
        )
    return laws, changes, messages


def _change(reaction: Any, symbols: Symbols) -> dict[str, int]:
    name, net = reaction.getId(), Counter[str]()
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            species, number = reference.getSpecies(), reference.getStoichiometry()
            if species not in symbols.species:
                raise InputError(f"Reaction {name!r} names {species!r}, which is not a species.")
            if symbols.species[species].getBoundaryCondition():
                continue
            if species in symbols.ruled_species or symbols.species[species].getConstant():
                raise InputError(
                    f"Reaction {name!r} changes {species!r}, which is constant or set by a rule. "
                    "Give that species boundaryCondition='true'."
                )
            if not (abs(number) <= _LARGEST_CHANGE and number == round(number)):
                given = "no stoichiometry" if np.isnan(number) else f"stoichiometry {number:g}"
                raise InputError(
                    f"Reaction {name!r} has {given} for {species!r}. Give it a whole number "
                    "below 2e9."
                )
            net[species] += sign * round(number)
    return {species: step for species, step in net.items() if step}


def _tally(
    rule: Program, params: dict[str, float], per_unit: float
) -> tuple[float, dict[str, int]] | None:
    """A rule as a constant plus whole multiples of species, if it is one whatever the params."""
    if not is_linear(rule):
        return None
    names, settings = names_in(rule, "species"), names_in(rule, "parameter")
    # The rule is run with no individuals, and then with one unit of each species alone.
    probes = dict(zip(names, per_unit * np.eye(len(names), len(names) + 1, 1), strict=True))
    # A size that only converts between amount and concentration cancels; a true factor does not.
    moved = {name: params[name] * np.sqrt(i + 1.1) + 0.1 for i, name in enumerate(settings)}
    with np.errstate(all="ignore"):
        values, others = (np.atleast_1d(run(rule, np, probes, p, 0.0)) for p in (params, moved))
    whole = np.round(values)
    if not (np.abs(whole) <= _LARGEST_CHANGE).all():
        return None
    if not np.allclose([values, others], whole, rtol=1e-12, atol=0):
        return None
    constant, weights = whole[0], whole[1:] - whole[0]
    return constant, dict(zip(names, map(int, weights), strict=True))


def _rate_warnings(
    laws: dict[str, Program], start: dict[str, int], params: dict[str, float]
) -> list[str]:
    with np.errstate(all="ignore"):
        rates = {name: run(law, np, start, params, 0.0) for name, law in laws.items()}
    bad = [name for name, rate in rates.items() if not 0 <= rate < math.inf]
    if not bad:
        return []
    return [
        f"The rates of {listing(bad)} are negative, infinite or NaN at the start, so no path can "
        "leave it. Change the start, or give a reaction that runs both ways reversible='true'."
    ]


def _rounding_warnings(
    amounts: dict[str, float], start: dict[str, int], per_unit: float
) -> list[str]:
    moved = [
        name
        for name, amount in amounts.items()
        if abs(start[name] / per_unit - amount) > _NOTABLE_ROUNDING * amount
    ]
    if not moved:
        return []
    return [
        f"Rounding to whole individuals moves the start of {listing(moved)} by over "
        f"{_NOTABLE_ROUNDING:.0%}: {moved[0]!r} goes from {amounts[moved[0]] * per_unit:.3g} to "
        f"{start[moved[0]]}. Raise {_OPTION}."
    ]


def _unit_warnings(model: Any) -> list[str]:
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    units = {species.getSubstanceUnits() or default for species in model.getListOfSpecies()}
    foreign = sorted(
        "mole" if unit == "substance" and not model.getUnitDefinition(unit) else unit
        for unit in units | {model.getExtentUnits()}
        if not _counts_items(model, unit)
    )
    if not foreign:
        return []
    return [
        f"Its amounts are in {listing(foreign)} but are read as numbers of individuals. If they "
        f"are such numbers declare the unit 'item'; if not, give {_OPTION}."
    ]


def _counts_items(model: Any, unit: str) -> bool:
    definition = model.getUnitDefinition(unit) if unit else None
    if definition is None:
        return unit in ("", "item", "dimensionless")
    return all(
        (part.isItem() or part.isDimensionless())
        and (part.getMultiplier(), part.getScale()) == (1, 0)
        for part in definition.getListOfUnits()
    )
