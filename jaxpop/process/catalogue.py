"""The models of the papers, ready to simulate or solve.

Each function returns `(process, start, params)`, as `read_sbml` does. Its keywords are the keys
of `params`, besides the starting numbers. A default is the paper's only where that is said.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import jax.numpy as jnp

from jaxpop.process.definition import Event, Process, Rate
from jaxpop.process.stages import stage_names, stage_rates
from jaxpop.support.errors import InputError

__all__ = [
    "birth_death",
    "cascade",
    "drug_transit",
    "measles",
    "parasites",
    "pure_death",
    "sis",
    "two_parasites",
]

Model = tuple[Process, dict[str, Any], dict[str, Any]]

_GUT = ("stomach", "duodenum", "jejunum", "ileum", "colon")


def pure_death(*, size: int = 100, death: float = 1.0) -> Model:
    """Each of `size` individuals X dies at rate `death` (Solari & Natiello 2014, section 4.1)."""
    return _pure_death(), {"X": size}, {"death": death}


def birth_death(*, size: int = 10, birth: float = 1.0, death: float = 0.8) -> Model:
    """Each individual X gives birth and dies at fixed rates (Solari & Natiello, section 4.2)."""
    return _birth_death(), {"X": size}, {"birth": birth, "death": death}


def cascade(*, size: int = 100, rates: Any = (1.0,) * 10, mortality: Any = 0.02) -> Model:
    """A cohort passing through stages until it emerges (Solari & Natiello, sections 6 and 7).

    Args:
        size: Individuals in `stage_0` at the start (M).
        rates: Rate of promotion from each stage (r); there are as many stages as rates.
        mortality: Death rate in each stage, or one for all (q).
    """
    promotion, death = stage_rates(rates, mortality)
    species = tuple(stage_names(len(promotion)))
    process = _chain(species, ("death", "mortality"), ("promotion", "rates"))
    return process, {"stage_0": size}, {"rates": promotion, "mortality": death}


def drug_transit(
    *, size: int = 1000, passage: Any = (1.0, 4.0, 0.7, 0.6), dissolution: Any = 0.3
) -> Model:
    """Microspheres that dissolve or move along the gut (Solari & Natiello, section 7.1).

    The species are stomach, duodenum, jejunum, ileum and colon. The paper prints no rates, so
    the defaults are illustrations, not physiology.

    Args:
        size: Microspheres in the stomach at the start.
        passage: Rate of moving on from each of the first four compartments (λ).
        dissolution: Rate of dissolving in each of them, or one for all (μ).
    """
    onward, dissolving = stage_rates(passage, dissolution)
    _require_length("passage", onward, len(_GUT) - 1)
    process = _chain(_GUT, ("dissolution", "dissolution"), ("passage", "passage"))
    return process, {"stomach": size}, {"passage": onward, "dissolution": dissolving}


def measles(
    *,
    population: float = 1e5,
    susceptible: int | None = None,
    infected: int | None = None,
    beta: float = 360.0,
    gamma: float = 25.71,
    mu: float = 0.0222,
    epsilon: float = 0.0005,
) -> Model:
    """Measles, with the paper's rates per year (Aparicio, Natiello & Solari 2010, Table 1).

    Args:
        population: Size of the community (N).
        susceptible: S at the start; by default 8,000 for each 100,000 people, as in the paper.
        infected: I at the start; by default 70 for each 100,000 people, as in the paper.
        beta: Contact rate (β).
        gamma: Recovery rate (γ).
        mu: Birth and death rate (μ).
        epsilon: Infectives arriving for each birth (ε).
    """
    start = {
        "S": round(0.08 * population) if susceptible is None else susceptible,
        "I": round(0.0007 * population) if infected is None else infected,
    }
    params = {"population": population, "beta": beta, "gamma": gamma, "mu": mu, "epsilon": epsilon}
    return _measles(), start, params


def sis(
    *,
    volume: float = 1000.0,
    susceptible: int = 500,
    infected: int = 500,
    crowding: float = 1.0,
    mortality: float = 0.5,
    beta: float = 2.0,
    recovery: float = 0.5,
) -> Model:
    """An SIS epidemic with births and deaths (Natiello & Solari 2007, Table 1).

    The unit of time makes the birth rate of a sparse population 1. The paper prints no values;
    the defaults start at the endemic equilibrium.

    Args:
        volume: Size of the system (V).
        susceptible: S at the start.
        infected: I at the start.
        crowding: How fast the birth rate falls with density (b).
        mortality: Death rate (m).
        beta: Contact rate (β).
        recovery: Recovery rate (r).
    """
    params = {"volume": volume, "crowding": crowding, "mortality": mortality}
    return _sis(), {"S": susceptible, "I": infected}, params | {"beta": beta, "recovery": recovery}


def parasites(
    *, total: int = 100, active: int | None = None, waking: float = 1.0, encounter: float = 0.02
) -> Model:
    """Searching parasites that turn passive when they meet (Pollett 1990, eq. 2.1).

    The one species is `active`.

    Args:
        total: Number of parasites (N).
        active: How many search at the start; by default all.
        waking: Rate at which a passive parasite resumes its search (λ = 1/T).
        encounter: Rate at which a given pair of active parasites meets (φ = 2b).
    """
    start = {"active": total if active is None else active}
    return _parasites(), start, {"total": total, "waking": waking, "encounter": encounter}


def two_parasites(
    *,
    total: Sequence[int] = (60, 40),
    active: Sequence[int] | None = None,
    waking: Sequence[float] = (1.0, 0.5),
    encounter: Sequence[float] = (0.02, 0.04),
    interference: Sequence[float] = (0.01, 0.02),
) -> Model:
    """Two kinds of searching parasite, `active_1` and `active_2` (Pollett 1990, section 2).

    Each argument is a pair, and `params` holds `total_1`, `total_2` and so on. The process is
    reversible where `interference` is half of `encounter`, as it is by default.

    Args:
        total: Number of parasites (N₁, N₂).
        active: How many search at the start; by default all.
        waking: Rate at which a passive parasite resumes its search (λ₁, λ₂).
        encounter: Rate at which a given pair of one kind meets (φ₁₁, φ₂₂).
        interference: Rate at which a given parasite of the other kind halts one (φ₁₂, φ₂₁).
    """
    start = _numbered(active=total if active is None else active)
    params = _numbered(total=total, waking=waking, encounter=encounter, interference=interference)
    return _two_parasites(), start, params


_MODELS: dict[str, Callable[..., Model]] = {
    name.replace("_", "-"): globals()[name] for name in __all__
}


def _require_length(name: str, values: Any, length: int) -> None:
    if jnp.shape(jnp.asarray(values)) != (length,):
        raise InputError(f"{name} is {values}; give {length} numbers.")


def _numbered(**pairs: Sequence[Any]) -> dict[str, Any]:
    for name, pair in pairs.items():
        _require_length(name, pair, 2)
    return {f"{name}_{kind + 1}": pair[kind] for name, pair in pairs.items() for kind in (0, 1)}


def _each(species: str, parameter: str, index: int | None = None) -> Rate:
    if index is None:
        return lambda x, p, t: p[parameter] * x[species]
    return lambda x, p, t: p[parameter][index] * x[species]


# Each process is built once, so that a second call finds its compiled code again.
@cache
def _pure_death() -> Process:
    return Process(["X"], [Event("death", {"X": -1}, _each("X", "death"))])


@cache
def _birth_death() -> Process:
    return Process(["X"], [Event("birth", {"X": +1}, _each("X", "birth")), *_pure_death().events])


@cache
def _chain(species: tuple[str, ...], loss: tuple[str, str], move: tuple[str, str]) -> Process:
    """A chain; `loss` and `move` each give the name of an event and of its parameter."""
    events = []
    for index, (here, onward) in enumerate(pairwise(species)):
        for (name, parameter), change in ((loss, {here: -1}), (move, {here: -1, onward: +1})):
            events.append(Event(f"{name}_{index}", change, _each(here, parameter, index)))
    return Process(species, events)


@cache
def _measles() -> Process:
    events = [
        Event("birth", {"S": +1}, lambda x, p, t: p["mu"] * p["population"]),
        Event("arrival", {"I": +1}, lambda x, p, t: p["epsilon"] * p["mu"] * p["population"]),
        Event(
            "contagion",
            {"S": -1, "I": +1},
            lambda x, p, t: p["beta"] / p["population"] * x["S"] * x["I"],
        ),
        Event("death_S", {"S": -1}, _each("S", "mu")),
        Event("death_I", {"I": -1}, _each("I", "mu")),
        Event("recovery", {"I": -1}, _each("I", "gamma")),
    ]
    return Process(["S", "I"], events)


@cache
def _sis() -> Process:
    def birth(x: Any, p: Any, t: Any) -> Any:
        alive = x["S"] + x["I"]
        return alive / (1 + p["crowding"] / p["volume"] * alive)

    events = [
        Event("birth", {"S": +1}, birth),
        Event("death_S", {"S": -1}, _each("S", "mortality")),
        Event(
            "contagion",
            {"S": -1, "I": +1},
            lambda x, p, t: p["beta"] / p["volume"] * x["S"] * x["I"],
        ),
        Event("recovery", {"S": +1, "I": -1}, _each("I", "recovery")),
        Event("death_I", {"I": -1}, _each("I", "mortality")),
    ]
    return Process(["S", "I"], events)


def _searching(own: str, other: str | None) -> tuple[Event, Event]:
    """Waking and halting of the parasites whose names end in `own`."""
    active = f"active{own}"

    def waking(x: Any, p: Any, t: Any) -> Any:
        return p[f"waking{own}"] * (p[f"total{own}"] - x[active])

    def halting(x: Any, p: Any, t: Any) -> Any:
        others = p[f"interference{own}"] * x[f"active{other}"] if other else 0
        return x[active] * (p[f"encounter{own}"] / 2 * (x[active] - 1) + others)

    return Event(f"waking{own}", {active: +1}, waking), Event(
        f"halting{own}", {active: -1}, halting
    )


@cache
def _parasites() -> Process:
    return Process(["active"], _searching("", None))


@cache
def _two_parasites() -> Process:
    return Process(["active_1", "active_2"], [*_searching("_1", "_2"), *_searching("_2", "_1")])
