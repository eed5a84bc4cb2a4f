"""The parts of SBML that a Markov jump process cannot hold, each refused by name."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from jaxpop.process.sbml import limits
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

_SHOWN = 5


def require_supported(model: Any) -> None:
    """Refuse a model that is too large, reuses an identifier or has an unsupported part."""
    smaller = "Use a smaller model."
    check_limit(model.getNumSpecies(), limits.SPECIES, "It has {} species", smaller)
    check_limit(model.getNumReactions(), limits.REACTIONS, "It has {} reactions", smaller)
    check_limit(model.getNumEvents(), limits.EVENTS, "It has {} SBML events", smaller)
    found: dict[tuple[str, str], list[str]] = {}
    for kind, name, remedy in _unsupported(model):
        found.setdefault((kind, remedy), []).append(name)
    if found:
        raise InputError(
            " ".join(
                f"{kind} are not supported ({listing(names)}). {remedy}"
                for (kind, remedy), names in found.items()
            )
        )
    named = [
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfReactions(),
        *model.getListOfFunctionDefinitions(),
    ]
    require_once([part.getId() for part in named], "The identifier")
    targets = [rule.getVariable() for rule in model.getListOfRules()]
    targets += [assignment.getSymbol() for assignment in model.getListOfInitialAssignments()]
    require_once(targets, "The value of")


def require_once(names: list[str], subject: str) -> None:
    """Refuse a name that is defined twice."""
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(f"{subject} {name!r} is defined {uses} times. Keep one.")


def listing(names: list[str]) -> str:
    """The first few names."""
    more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return ", ".join(repr(name[:80]) for name in names[:_SHOWN]) + more


def _unsupported(model: Any) -> Iterator[tuple[str, str, str]]:
    for rule in model.getListOfRules():
        if rule.isRate():
            yield "Rate rules", rule.getVariable(), "Write each as reactions."
        elif rule.isAlgebraic():
            yield "Algebraic rules", label(rule), "Write each as an assignment rule."
    for constraint in model.getListOfConstraints():
        yield "Constraints", label(constraint), "Remove them, and check the paths instead."
    for part in (model, *model.getListOfSpecies()):
        if part.isSetConversionFactor():
            yield "Conversion factors", label(part), "Put them into the stoichiometry."
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        if reaction.getFast():
            yield "Fast reactions", name, "Give each a rate, and set fast='false'."
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            yield "Reactions without a kinetic law", name, "Give each a rate."
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            symbol = reference.getId()
            assigned = symbol and (model.getRule(symbol) or model.getInitialAssignment(symbol))
            if assigned or reference.isSetStoichiometryMath():
                yield "Stoichiometries given by a formula", name, "Write each as a number."


def label(part: Any) -> str:
    """What messages call a part, which may have no identifier."""
    return part.getIdAttribute() or f"line {part.getLine()}"
