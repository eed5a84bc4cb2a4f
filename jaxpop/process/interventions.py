"""Changes that are made to a population from outside: culls, releases and resets."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.numerics.refusals import is_concrete
from jaxpop.support.errors import InputError

# One number, or a module that finds it in the parameters.
Setting = Float[ArrayLike, ""] | Callable[[Mapping[str, Any]], ArrayLike]
Formula = Callable[[Mapping[str, Array], Mapping[str, Any], Array], Any]

_NEEDS = {
    "time": "one time",
    "keep": "a chance from 0 to 1",
    "add": "a whole number of 0 or more",
    "set": "a whole number of 0 or more",
}


class Named(eqx.Module):
    """A setting that is the parameter of this name, whose value may have been read already."""

    name: str = eqx.field(static=True)
    value: Any = None

    def __call__(self, params: Mapping[str, Any]) -> Any:
        if self.value is not None:
            return self.value
        if self.name not in params:
            raise InputError(
                f"An intervention names {self.name!r}, which is not a given parameter "
                f"({', '.join(params) or 'none'}). Correct the name or add it to params."
            )
        return params[self.name]


class Intervention(eqx.Module):
    """A cull, a release or a reset at a set time. A result at that time shows its effect.

    Any number here may instead be the name of a parameter.

    Args:
        time: When it happens. Those at one time happen in the order that the process lists them.
        keep: By species, the chance that each individual survives it.
        add: By species, the number released, after any cull.
        set: By species, the number that takes the place of whoever was there.
    """

    time: Setting
    keep: dict[str, Setting]
    add: dict[str, Setting]
    set: dict[str, Setting]

    def __init__(
        self,
        time: Setting | str,
        *,
        keep: Mapping[str, Setting | str] | None = None,
        add: Mapping[str, Setting | str] | None = None,
        set: Mapping[str, Setting | str] | None = None,
    ) -> None:
        self.time = _setting("time", "time", time)
        self.keep = _by_species("keep", keep)
        self.add = _by_species("add", add)
        self.set = _by_species("set", set)
        if not (self.keep or self.add or self.set):
            raise InputError("An intervention needs keep, add or set, such as keep={'A': 0.1}.")
        for species in self.set:
            if species in self.keep or species in self.add:
                raise InputError(
                    f"An intervention both sets {species!r} and culls or adds to it. Drop one, "
                    "or make two interventions."
                )


class Trigger(eqx.Module):
    """New populations whenever a condition turns true: an SBML event. Only exact paths have them.

    Attributes:
        name: What messages call it.
        condition: Not 0 where it holds.
        assignments: The new count of each species, which is rounded.
        moments: The times at which t alone can change the condition.
        held_before: Whether the condition is taken to have held before t = 0.
        is_persistent: Whether it acts even if one that acts first undoes its condition.
        reads_at_once: Whether its values are read when it is set off, and not when it acts.
    """

    name: str = eqx.field(static=True)
    condition: Formula
    assignments: Mapping[str, Formula]
    moments: tuple[Setting, ...] = ()
    held_before: bool = eqx.field(static=True, default=False)
    is_persistent: bool = eqx.field(static=True, default=True)
    reads_at_once: bool = eqx.field(static=True, default=True)


def changed_species(intervention: Intervention | Trigger) -> list[str]:
    """The species that it may change."""
    if isinstance(intervention, Trigger):
        return list(intervention.assignments)
    return [*intervention.keep, *intervention.add, *intervention.set]


def settings(intervention: Intervention) -> Iterator[tuple[str, str, Setting]]:
    """Each of its numbers, after its kind and what messages call it."""
    yield "time", "time", intervention.time
    for kind in ("keep", "add", "set"):
        for species, setting in getattr(intervention, kind).items():
            yield kind, f"{kind}[{species!r}]", setting


def read_setting(setting: Setting, params: Mapping[str, Any]) -> Any:
    """Its value at these parameters."""
    return setting(params) if callable(setting) else setting


def is_allowed(kind: str, value: Any, *, is_whole: bool) -> Any:
    """Where a time, chance or number can be used. An infinite time is never reached."""
    xp = np if isinstance(value, np.ndarray) else jnp
    if kind == "time":
        return ~xp.isnan(value)
    if kind == "keep":
        return (value >= 0) & (value <= 1)
    is_amount = (value >= 0) & (value < np.inf)
    return is_amount & (value == xp.floor(value)) if is_whole else is_amount


def require_allowed(kind: str, subject: str, value: Any, *, is_whole: bool, axes: int = 0) -> None:
    """Refuse a value that cannot be used. A traced one cannot be looked at."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    if array.ndim == axes and array.dtype.kind in "iuf":
        wrong = ~is_allowed(kind, np.asarray(array, float), is_whole=is_whole)
        if not wrong.any():
            return
        value = array[wrong].ravel()[0].item()
    raise InputError(f"An intervention's {subject} is {value!r}; give {_NEEDS[kind]}.")


def _setting(kind: str, subject: str, value: Any) -> Setting:
    if isinstance(value, str):
        return Named(value)
    if isinstance(value, eqx.Module) or not is_concrete(value):
        return value
    require_allowed(kind, subject, value, is_whole=True)
    # JAX traces this type, so a new value needs no new compilation.
    return np.float64(value)


def _by_species(kind: str, values: Any) -> dict[str, Setting]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"Give an intervention's {kind} as a dict by species, not {values!r}.")
    return {name: _setting(kind, f"{kind}[{name!r}]", x) for name, x in (values or {}).items()}
