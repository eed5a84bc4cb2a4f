"""The treatments that a forecast is for."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from jaxpop.inference.results import Fit
from jaxpop.inference.results.shared import JointModel, Label
from jaxpop.support.errors import InputError


def require_mapping(treatment: Any) -> None:
    """Refuse a `treatment` that was given in another form."""
    if treatment is not None and not isinstance(treatment, Mapping):
        raise InputError("treatment must map columns to values, such as {'food': 110}.")


def factor_kinds(model: JointModel) -> dict[str, set[str]]:
    """How each column enters the model's formulas."""
    kinds: dict[str, set[str]] = {}
    for factor in (f for effects in model.effects.values() for e in effects for f in e.factors):
        kinds.setdefault(factor.column, set()).add(factor.kind)
    return kinds


def chosen_treatments(
    fit: Fit, wanted: Mapping[str, Any]
) -> tuple[list[tuple[JointModel, list[dict[str, Label]]]], list[str]]:
    """Each model with its treatments, and any warnings. What `wanted` leaves open is as reared."""
    known = {c: None for m in fit.joint for c in (*m.group, *m.levels) if c != m.temperature}
    for column in wanted:
        if column not in known:
            listed = f"Its treatments are {', '.join(known)}." if known else "It has none."
            raise InputError(f"The fit has no treatment {column!r}. {listed}")
    given = {
        column: list(values) if isinstance(values, list | tuple | np.ndarray) else [values]
        for column, values in wanted.items()
    }
    chosen = []
    said: list[str] = []
    for model in fit.joint:
        if any(c in given and not any(_is(x, v) for x in given[c]) for c, v in model.group.items()):
            continue
        own = {c: [_level(model, c, x, said) for x in given[c]] for c in model.levels if c in given}
        others = [c for c in model.levels if c != model.temperature and c not in own]
        reared = dict.fromkeys(
            tuple(group.group[column] for column in others)
            for group in fit.groups
            if model.group.items() <= group.group.items()
        )
        rows = product(reared, product(*own.values()))
        labels = [dict(zip([*others, *own], [*a, *b], strict=True)) for a, b in rows]
        chosen.append((model, [model.group | label for label in labels]))
    if not any(labels for _, labels in chosen):
        raise InputError(f"The fit has no group with {dict(wanted)}. See its table of groups.")
    return chosen, list(dict.fromkeys(said))


def _is(given: Any, level: Label) -> bool:
    try:
        return str(given) == str(level) or float(given) == level
    except (TypeError, ValueError):
        return False


def _level(model: JointModel, column: str, given: Any, said: list[str]) -> Label:
    """The level that was meant; a number that enters as a number may also be a new one."""
    levels, kinds = model.levels[column], factor_kinds(model)[column]
    for level in levels:
        if _is(given, level):
            return level
    try:
        value = float(given)
    except (TypeError, ValueError):
        value = np.nan
    if "level" in kinds or not np.isfinite(value) or ("log" in kinds and value <= 0):
        raise InputError(
            f"The fit knows nothing of {column} {given}. It was fitted to "
            f"{', '.join(map(str, levels))}."
        )
    least, most = np.array(levels, float)[[0, -1]]
    if not least <= value <= most:
        said.append(f"{column} {value:g} is outside the fitted range of {least:g} to {most:g}.")
    return value
