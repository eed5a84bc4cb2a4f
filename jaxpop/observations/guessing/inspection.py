"""What `jaxpop inspect` shows: how a sheet is read, as plain data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations.cells import Observations, Outcome
from jaxpop.observations.files.grid import Grid
from jaxpop.observations.files.loading import load_sheets
from jaxpop.observations.guessing.attempts import Attempt, Sheet
from jaxpop.observations.guessing.readings import CLEAR_LEAD, CONVINCING
from jaxpop.observations.guessing.weighing import names_layout, rank_readings
from jaxpop.observations.layouts.means import MeanRows, Means
from jaxpop.observations.layouts.milestones import Ending, Lives, Milestones
from jaxpop.observations.layouts.stage_counts import Samples
from jaxpop.observations.stage_roles import StageRoles
from jaxpop.observations.table import as_text, fold, listing, quote
from jaxpop.observations.values.labels import in_celsius
from jaxpop.support.errors import InputError, options_in

_DETAILS = ("format", "encoding", "delimiter", "sheet", "sheets", "header_row", "header_rows")
_MOST_SUSPECTS = 1000
_MOST_SHEETS = 30
_MOST_CANDIDATES = 3


def inspect_sheet(
    source: Any,
    /,
    *,
    temperature: str | None = None,
    swing: str | None = None,
    site: str | None = None,
    **roles: Any,
) -> dict[str, Any]:
    """Read a sheet as far as it can be read, and say how. Takes the readers' keywords.

    Returns:
        JSON values under these keys. All but `candidates` are of the likeliest reading.

        - `source`, `format`, `encoding`, `delimiter`, `sheet`, `sheets`, `header_row`,
          `header_rows`, `rows`: how the file was opened; None where one does not apply.
        - `columns`: each column's `name` and a few `examples`.
        - `roles`: every role used. `suggested`: those that `fit` would not take unasked.
        - `groups`: each one's `group` label, `n`, and how many `emerged`, `died`, were
          `developing`, or had `not_emerged` (dead or developing). With life stages, `stages` has
          how many finished each, or were found in each. `deaths`: as in `Observations`.
        - `suspect_rows`: the `row`, `column`, `value`, `problem` and `remedy` of the first
          thousand, and `suspect_count`, how many rows there are in all.
        - `reading`, `warnings`: sentences.
        - `problem`: why no command is proposed, or None.
        - `arguments`: what follows `jaxpop fit FILE`, unquoted; None if there is a `problem`.
        - `candidates`: the likely readings, each with its `layout`, `insects` (None if it cannot
          be read yet), `roles`, `arguments` and the `questions` that it leaves open.

    Raises:
        InputError: Only if no table can be found at all.
    """
    given = StageRoles.from_keywords(roles)
    conditions = filter(None, (temperature, swing, site))
    given = replace(given, conditions=(*given.conditions, *conditions))
    ranked = _ranked(load_sheets(source, given), given)
    if temperature is not None:
        _check_temperatures(ranked[0], temperature)
    candidates = [_candidate(own, given) for own in ranked[:_MOST_CANDIDATES]]
    best, questions = ranked[0], candidates[0]["questions"]
    if best.sheet is None and not best.lacks_only_a_start:
        problem, candidates = questions[0], []
    elif len(ranked) > 1 and best.score - ranked[1].score < CLEAR_LEAD:
        problem = "The sheet can be read in several ways. Choose one."
    elif questions:
        problem = " ".join(questions)
    elif best.reading.score < CONVINCING and not names_layout(given):
        problem = "Little in the sheet says what its columns mean. Check the likeliest reading."
    else:
        problem = None
    chosen = candidates[0] if candidates else _candidate(best, given)
    return {
        **_summary(best),
        "roles": chosen["roles"],
        "suggested": {
            k: v
            for k, v in chosen["roles"].items()
            if k not in {*best.implied, *given.to_dict(), "skip_bad_rows"}
        },
        "problem": problem,
        "arguments": chosen["arguments"] if problem is None else None,
        "candidates": candidates,
    }


def _ranked(grids: list[Grid], given: StageRoles) -> list[Attempt]:
    """The readings of every sheet, the likeliest first."""
    ranked: list[Attempt] = []
    refusals = []
    for grid in grids[:_MOST_SHEETS]:
        is_one_of_several = len(grids) > 1 and not given.sheet
        own = replace(given, sheet=(grid.details["sheet"],)) if is_one_of_several else given
        try:
            ranked += rank_readings(grid, own)
        except InputError as refusal:
            refusals.append(refusal)
    if not ranked:
        raise refusals[0]
    _ask_of_like_sheets(ranked)
    ranked.sort(
        key=lambda own: (own.sheet is None and not own.lacks_only_a_start, -round(own.score, 1))
    )
    return [own for own in ranked if own is ranked[0] or own.sheet or own.lacks_only_a_start]


def _ask_of_like_sheets(ranked: list[Attempt]) -> None:
    """Sheets with the same headings may be parts of one experiment, or copies of each other."""
    forms = {
        own: frozenset(fold(column.name) for column in own.table.columns)
        for own in ranked
        if own.table and own.sheet and own.roles.sheet
    }
    for own, form in forms.items():
        alike = dict.fromkeys(other.roles.sheet[0] for other in forms if forms[other] == form)
        if len(alike) > 1:
            question = (
                f"The sheets {listing(list(map(quote, alike)), 30)} have one form. To read several "
                "together, repeat --sheet; their names are then the column 'sheet'."
            )
            own.reading = replace(own.reading, questions=[*own.reading.questions, question])


def _check_temperatures(found: Attempt, name: str) -> None:
    if found.sheet is not None and found.table is not None:
        column = found.table.column(name, "temperature").name
        labels = pd.DataFrame([group["group"] for group in _groups(found.sheet)])
        try:
            in_celsius(labels[column])
        except InputError as refusal:
            found.refusals.append(refusal)


def _questions(found: Attempt, given: StageRoles) -> list[str]:
    """All that stands between a reading and a command that can be proposed."""
    for refusal in found.refusals:
        refusal.typed_as["conditions"] = "--temperature, --swing or --site"
    asked = [refusal.for_command() for refusal in found.refusals]
    if found.sheet and found.table and found.log.too_many_to_skip and not given.skip_bad_rows:
        asked.append(
            f"{found.log.bad_rows()['row'].nunique():,} of {len(found.table):,} rows are suspect, "
            "too many to leave out. Correct them, or the options that say what the columns mean."
        )
    elif found.sheet and not given.skip_bad_rows:
        asked += _of_codes(found.log.bad_rows())
    for sentence in found.log.objections if found.sheet else ():
        # Those who name their columns may have their reasons to give no end of observation.
        if not (names_layout(given) and options_in(sentence) == ("until",)):
            asked.append(sentence)
    stated = given.to_dict().keys()
    return asked + [text for text in found.reading.questions if not stated & {*options_in(text)}]


def _of_codes(suspects: pd.DataFrame) -> list[str]:
    """A number that many bad rows share probably stands for a fate, which skipping would lose."""
    codes = (
        suspects[suspects["value"].str.fullmatch(r"0|-\d+|9{2,}")] if len(suspects) else suspects
    )
    return [
        f"{rows} rows have {value} in {quote(column)}. If that is no event, give --missing {value}."
        for (column, value), rows in codes.groupby(["column", "value"]).size().items()
        if rows > 2
    ]


def _candidate(found: Attempt, given: StageRoles) -> dict[str, Any]:
    may_skip = found.sheet is not None and found.bad_share > 0 and not found.log.too_many_to_skip
    roles = replace(found.roles, skip_bad_rows=given.skip_bad_rows or may_skip)
    layout = found.reading.layout
    if roles.sheet and not given.sheet:
        layout = f"on sheet {quote(roles.sheet[0])}, {layout}"
    return {
        "layout": layout,
        "insects": sum(group["n"] for group in _groups(found.sheet)) if found.sheet else None,
        "roles": roles.to_dict(),
        "arguments": replace(roles, conditions=(), start_dates=False).to_arguments(),
        "questions": _questions(found, given),
    }


def _fates(*counts: Any) -> dict[str, int]:
    return {
        outcome.name.lower(): int(count) for outcome, count in zip(Outcome, counts, strict=True)
    }


def _of_lives(phases: tuple[str, ...], lives: Lives) -> dict[str, Any]:
    finished = {name: int(lives.count[lives.passed > k].sum()) for k, name in enumerate(phases)}
    _, died, developing, unfinished = np.bincount(lives.ending, lives.count, len(Ending))
    fates = _fates(finished[phases[-1]], died, developing, unfinished)
    return {"n": int(lives.count.sum()), **fates, "stages": finished}


def _of_samples(names: tuple[str, ...], samples: Samples, is_cohort: bool) -> dict[str, Any]:
    is_last = np.append(np.diff(samples.cohort) != 0, True) | (not is_cohort)
    found = samples.counts[is_last].sum(axis=0)
    size = samples.initial[is_last].sum() if is_cohort else found.sum()
    fates = _fates(found[-1], size - found.sum(), found[:-1].sum(), 0)
    return {"n": int(size), **fates, "stages": dict(zip(names, found.tolist(), strict=True))}


def _of_means(phases: tuple[str, ...], rows: MeanRows) -> dict[str, Any]:
    sizes = np.bincount(rows.life_stage, rows.size, len(phases)).astype(int).tolist()
    stages = {"stages": dict(zip(phases, sizes, strict=True))} if phases else {}
    return {"n": max(sizes), **_fates(sizes[-1], 0, 0, 0), **stages}


def _groups(sheet: Sheet) -> list[dict[str, Any]]:
    if isinstance(sheet, Milestones):
        counts = [_of_lives(sheet.phases, lives) for lives in sheet.lives]
    elif isinstance(sheet, Means):
        counts = [_of_means(sheet.phases, rows) for rows in sheet.rows]
    elif not isinstance(sheet, Observations):
        names = (*sheet.phases, sheet.last_stage)
        counts = [_of_samples(names, samples, sheet.is_cohort) for samples in sheet.samples]
    else:
        totals = np.zeros((len(sheet.cohorts), len(Outcome)), np.int64)
        np.add.at(totals, (sheet.cells["cohort"], sheet.cells["outcome"]), sheet.cells["count"])
        factors = len({*sheet.by, *sheet.roles.get("conditions", ())})
        return [
            {"group": label, "n": int(totals[own].sum()), **_fates(*totals[own].sum(axis=0))}
            for label, own in sheet.groups(tuple(sheet.cohorts.columns[:factors]))
        ]
    return [{"group": label, **own} for label, own in zip(sheet.labels, counts, strict=True)]


def _summary(found: Attempt) -> dict[str, Any]:
    if (table := found.table) is None:
        raise found.refusals[0]
    suspects = found.log.bad_rows()
    examples = [
        (column.name, dict.fromkeys(filter(None, map(as_text, column.at(table.index[:200])))))
        for column in table.columns
    ]
    return {
        "source": table.source,
        **{key: table.details.get(key) for key in _DETAILS},
        "rows": len(table),
        "columns": [{"name": name, "examples": list(values)[:3]} for name, values in examples],
        "groups": _groups(found.sheet) if found.sheet else [],
        "deaths": found.sheet.deaths if isinstance(found.sheet, Observations) else None,
        "suspect_rows": suspects.head(_MOST_SUSPECTS).to_dict("records"),
        "suspect_count": int(suspects["row"].nunique()),
        "reading": found.log.reading,
        "warnings": [w for w in found.log.warnings if w != found.log.warned_of_problems],
    }
