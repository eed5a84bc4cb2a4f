"""Trying a reading with the real reader, which has the last word on it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from jaxpop.observations.cells import Observations, Outcome
from jaxpop.observations.files.grid import Grid
from jaxpop.observations.files.loading import make_table
from jaxpop.observations.guessing.readings import Reading
from jaxpop.observations.layouts.plain_names import expected_names, infer_roles
from jaxpop.observations.reader import derive
from jaxpop.observations.stage_reader import AnyStageSheet, derive_stages
from jaxpop.observations.stage_roles import StageRoles, names_life_stages
from jaxpop.observations.table import Log, Table
from jaxpop.support.errors import InputError

Sheet = Observations | AnyStageSheet
# Values that let a reading's insects be counted while the user is asked for the true one.
_STAND_INS: dict[str, Any] = {
    "date_order": "mdy",
    "decimal": ".",
    "label_case": "merge",
    "year": 2000,
    "interval": 0,
}
_MOST_RETRIES = 4


@dataclass(eq=False)
class Attempt:
    """What came of a reading.

    Attributes:
        roles: Those of the command, with what plain names imply and what warnings called for.
        sheet: What was read; None if it was refused.
        refusals: Why the command would be refused as it stands.
        implied: The roles that `fit` would take without a guess.
    """

    reading: Reading
    roles: StageRoles
    table: Table | None
    sheet: Sheet | None
    refusals: list[InputError]
    implied: Collection[str] = ()

    @property
    def log(self) -> Log:
        return Log() if self.table is None else self.table.log

    @property
    def bad_share(self) -> float:
        """The share of the rows that cannot be read."""
        return 0.0 if self.table is None else self.log.bad_rows()["row"].nunique() / len(self.table)

    @property
    def score(self) -> float:
        """The reading's own score, less what the reader held against it."""
        if self.sheet is None:
            return self.reading.score - (1 if self.lacks_only_a_start else 6)
        is_empty = isinstance(self.sheet, Observations) and not (
            self.sheet.cells["count"][self.sheet.cells["outcome"] == Outcome.EMERGED].any()
        )
        return (
            self.reading.score - 8 * self.bad_share - 0.25 * len(self.log.objections) - 6 * is_empty
        )

    @property
    def lacks_only_a_start(self) -> bool:
        return any(refusal.options == ("start",) for refusal in self.refusals)


def _read(grid: Grid, reading: Reading, roles: StageRoles, stand_ins: dict[str, Any]) -> Attempt:
    lenient = replace(roles, skip_bad_rows=True, **stand_ins)
    table = None
    try:
        table = make_table(grid, lenient, expected_names(lenient))
        table.log.objections.clear()  # those on the file hold under any options
        if names_life_stages(roles.to_dict()):
            return Attempt(reading, roles, table, derive_stages(table, lenient), [])
        inferred = infer_roles(table, lenient)
        unset = dict.fromkeys(stand_ins) | {"skip_bad_rows": roles.skip_bad_rows}
        roles = StageRoles.from_keywords(inferred.to_dict() | unset)
        return Attempt(reading, roles, table, derive(table, inferred), [])
    except InputError as refusal:
        return Attempt(reading, roles, table, None, [refusal])


def attempt(grid: Grid, reading: Reading, roles: StageRoles) -> Attempt:
    """Read under `roles`, and again with each option that a warning shows to be needed."""
    stand_ins: dict[str, Any] = {}
    refusals: list[InputError] = []
    found = _read(grid, reading, roles, stand_ins)
    for _ in range(_MOST_RETRIES):
        if found.refusals:
            option = found.refusals[0].option or ""
            if (
                option not in _STAND_INS
                or option in stand_ins
                or getattr(roles, option) is not None
            ):
                break
            stand_ins[option] = _STAND_INS[option]
            refusals += found.refusals
            found = _read(grid, reading, roles, stand_ins)
            continue
        remedy = next(filter(None, found.log.objections.values()), {})
        if not remedy or remedy.keys() & roles.to_dict().keys():
            break
        mended = _read(grid, reading, replace(roles, **remedy), stand_ins)
        if mended.sheet is None or mended.bad_share > found.bad_share + 0.02:
            break
        found, roles = mended, replace(roles, **remedy)
    return replace(found, refusals=refusals + found.refusals)
