"""What an SBML model means as a jump process."""

import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop.process.definition import Event, Process
from jaxpop.process.sbml.document import read_document
from jaxpop.process.sbml.program import KineticLaw, Program, is_linear, names_in, run
from jaxpop.process.sbml.symbols import Symbols
from jaxpop.process.sbml.unsupported import listing, require_supported
from jaxpop.support.errors import InputError, JaxpopWarning

_LARGEST_COUNT = 2.0**53
_LARGEST_CHANGE = 2**31 - 1


def read_sbml(path: str | os.PathLike[str]) -> tuple[Process, dict[str, int], dict[str, float]]:
    """Read a reaction network from SBML Level 2 or 3. It needs python-libsbml.

    Amounts are numbers of individuals, and each kinetic law is the rate of its event as written.
    Whatever cannot be represented, such as SBML events, raises `InputError` naming it.

    Returns:
        `(process, start, params)`. Species and events keep their identifiers. `params` holds the
        global parameters, the compartments' sizes, and local parameters as `"reaction.name"`.
    """
    if not isinstance(path, str | os.PathLike) or str(path).lstrip().startswith("<"):
        raise InputError("Give read_sbml the path of a file; save the model to one first.")
    try:
        document = read_document(Path(path))
        require_supported(document.getModel())
        process, start, params, doubts = _build(document.getModel())
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"{os.fspath(path)}: {doubt}", JaxpopWarning, stacklevel=2)
    return process, start, params


def _build(model: Any) -> tuple[Process, dict[str, int], dict[str, float], list[str]]:
    symbols = Symbols(model)
    params = symbols.parameters()
    start = {name: _count(name, symbols.initial_amount(name)) for name in symbols.free_species}
    laws = {reaction.getId(): symbols.law(reaction) for reaction in model.getListOfReactions()}
    changes = {
        reaction.getId(): _change(reaction, symbols) for reaction in model.getListOfReactions()
    }
    for reaction in model.getListOfReactions():
        _require_one_way(reaction, laws[reaction.getId()])

    left_out = []
    for name in symbols.ruled_species:
        tally = _tally(symbols.ruled_amount(name), params)
        if tally is None:
            left_out.append(name)
            continue
        offset, weights = tally
        start[name] = _count(name, offset + sum(start[k] * w for k, w in weights.items()))
        for change in changes.values():
            change[name] = sum(weights.get(k, 0) * step for k, step in change.items())
            if not change[name]:
                del change[name]

    species = [name for name in symbols.species if name in start]
    events = [Event(name, change, KineticLaw(laws[name])) for name, change in changes.items()]
    doubts = _unit_doubts(model)
    if left_out:
        doubts.append(
            f"The rules for {listing(left_out)} are not fixed whole-number sums of other species. "
            "The rates use them, but they are left out of the species; compute them from the paths."
        )
    return Process(species, events), {name: start[name] for name in species}, params, doubts


def _count(name: str, amount: float) -> int:
    if not (0 <= amount <= _LARGEST_COUNT and abs(amount - round(amount)) <= 1e-9 * amount):
        raise InputError(
            f"Species {name!r} starts with an amount of {amount:.10g}. Amounts are read as numbers "
            "of individuals, so each must be a whole number from 0 to 9e15; convert the model to "
            "the unit 'item'."
        )
    return round(amount)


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


def _require_one_way(reaction: Any, law: Program) -> None:
    """Level 2 makes a reaction reversible by default, which matters if its law subtracts."""
    if reaction.getReversible() and any(name == "minus" for name, _ in law):
        raise InputError(
            f"Reaction {reaction.getId()!r} is reversible and its law subtracts. "
            "Write each direction as a reaction of its own, with reversible='false'."
        )


def _tally(rule: Program, params: dict[str, float]) -> tuple[float, dict[str, int]] | None:
    """A rule as a constant plus whole multiples of species, if it is one whatever the params."""
    if not is_linear(rule):
        return None
    names, settings = names_in(rule, "species"), names_in(rule, "parameter")
    probes = dict(zip(names, np.eye(len(names), len(names) + 1, 1), strict=True))
    # A size that only converts between amount and concentration cancels; a true factor does not.
    moved = {name: params[name] * np.sqrt(i + 1.1) + 0.1 for i, name in enumerate(settings)}
    with np.errstate(all="ignore"):
        values, others = (np.atleast_1d(run(rule, np, probes, p, 0.0)) for p in (params, moved))
    whole = np.round(values)
    if not (np.abs(whole) <= _LARGEST_CHANGE).all():
        return None
    if not np.allclose([values, others], whole, rtol=1e-12, atol=0):
        return None
    return whole[0], dict(zip(names, map(int, whole[1:] - whole[0]), strict=True))


def _unit_doubts(model: Any) -> list[str]:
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
        "are such numbers declare the unit 'item'; if not, convert the model."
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
