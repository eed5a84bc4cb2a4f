"""The options of sheets that follow several life stages. Nothing here loads pandas."""

# ruff: noqa: RUF009 (`_option` returns a `field`)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from jaxpop.observations.roles import (
    Pairs,
    Roles,
    TableOptions,
    _option,
    _pairs,
    _text,
    _texts,
    flag,
)
from jaxpop.support.errors import InputError

MOST_PHASES = 20


def split(items: Sequence[str]) -> list[str]:
    """The names in some lists that are written with commas."""
    return [part.strip() for item in items for part in item.split(",")]


def _durations(value: Any) -> Pairs:
    """Pairs, or one bare column, which then has no stage's name."""
    lone = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    return (("", lone),) if isinstance(lone, str) and "=" not in lone else _pairs(value)


@dataclass(frozen=True, kw_only=True)
class StageRoles(Roles):
    """The roles of a lab sheet, those that name its life stages, and those of a table of means."""

    milestone: Pairs = _option(
        _pairs,
        "PHASE=COL",
        "Age or date at which each insect ended a phase, such as larva=pupated; in order.",
        (),
    )
    duration: Pairs = _option(
        _durations,
        "STAGE=COL",
        "Time that each insect spent in a life stage; in order. With --stage-column, just COL.",
        (),
    )
    died_in: Pairs = _option(
        _pairs,
        "PHASE=COL",
        "Age or date of death, where each phase has its own column; with --duration, the time "
        "spent in the phase until then.",
        (),
    )
    stage_counts: tuple[str, ...] = _option(
        _texts, "COL,COL...", "How many were found in each life stage, youngest first.", ()
    )
    stage_column: str | None = _option(
        _text, "COL", "The life stage of the insect, or of the --count, on this row."
    )
    stage_order: tuple[str, ...] = _option(
        _texts,
        "NAME,NAME...",
        "The stages, youngest first: of --stage-column, or of a grid with a column for each check.",
        (),
    )
    mean: str | None = _option(
        _text, "COL", "Each row summarises insects that finished, and this is their mean time."
    )
    sd: str | None = _option(_text, "COL", "The standard deviation of their times.")
    se: str | None = _option(_text, "COL", "Or the standard error of their mean.")
    n: str | None = _option(_text, "COL", "How many they were.")

    @property
    def stage_names(self) -> list[str]:
        """The stages of `stage_order`, whether given one by one or with commas."""
        return [*self.stage_order, *split(self.stage_order)]

    def require_only(self, layout: str, *allowed: str) -> None:
        """Refuse the roles that the layout chosen by the option `layout` would ignore."""
        usable = {layout, "by", "conditions", "start", "start_dates", *allowed}
        usable |= {each.name for each in fields(TableOptions)}
        if unused := [flag(name) for name in self.to_dict() if name not in usable]:
            raise InputError(
                f"{', '.join(unused)} cannot be combined with {flag(layout)}, which goes with "
                f"{', '.join(map(flag, ('by', 'start', *allowed)))}."
            )


MEANS_KEYWORDS = ("mean", "sd", "se", "n")
MOVE_KEYWORDS = ("moved_at", "moved_to")
STAGE_KEYWORDS = tuple(each.name for each in fields(StageRoles)[len(fields(Roles)) :])


def names_life_stages(roles: Mapping[str, Any]) -> bool:
    """Whether a caller's keywords ask for a sheet of life stages, or a table of means."""
    return any(roles.get(name) is not None for name in STAGE_KEYWORDS)
