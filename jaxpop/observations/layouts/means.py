"""Published tables: a row has the mean time of some insects, its spread and their number."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.observations.files.stray_rows import TOTAL
from jaxpop.observations.layouts.life_stages import (
    Grouping,
    StageSheet,
    check_phase_names,
    record,
    stages_of_rows,
)
from jaxpop.observations.stage_roles import StageRoles
from jaxpop.observations.table import Column, Table, as_text, counted, listing, quote
from jaxpop.observations.values.numbers import is_number, read_counts, read_numbers
from jaxpop.support.errors import InputError

_BORROWED = 5  # a spread that is borrowed from other rows counts as that of so many insects


class MeanRows(NamedTuple):
    """One group's rows.

    Attributes:
        life_stage: Each one's index among the sheet's `phases`, or 0.
        spread_size: How many insects its SD rests on.
        cohort: Its index among the sheet's `vials`.
    """

    life_stage: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    size: np.ndarray
    spread_size: np.ndarray
    cohort: np.ndarray


@dataclass(frozen=True, eq=False)
class Means(StageSheet):
    """The `rows` of each group. Without a column of life stages there are no `phases`."""

    rows: tuple[MeanRows, ...]


def read_means(table: Table, roles: StageRoles) -> Means:
    """Read a table whose `roles` have a `mean`."""
    if roles.mean is None or roles.n is None or (roles.sd is None) == (roles.se is None):
        raise InputError(
            "A table of means needs --mean, --n and one of --sd and --se. Look in its caption for "
            "which of the two follows the ± sign."
        )
    if roles.start_dates or roles.start is not None:
        raise InputError(
            "A table of means has no dates, so it takes neither --start nor --weather. Give its "
            "temperatures with --temperature, and any daily cycle with --swing."
        )
    roles.require_only("mean", "sd", "se", "n", "stage_column", "stage_order", "cohort")
    of_mean, of_size = table.column(roles.mean, "mean"), table.column(roles.n, "n")
    of_spread = table.column(roles.sd or roles.se or "", "sd" if roles.sd else "se")
    if len({of_mean, of_size, of_spread}) < 3:
        raise InputError("--mean, --n and --sd or --se each need a column of their own.")
    grouping = Grouping.read(table, roles)
    mean, size = read_numbers(table, of_mean), read_counts(table, of_size)
    spread = read_numbers(table, of_spread)
    names, life_stage = _life_stages(table, roles)

    # Where none finished, a table has a dash or a 0.
    is_blank = np.isnan(mean) | ((mean == 0) & ~(size > 0))
    table.reject(~is_blank & (mean <= 0), of_mean, "is no length of time", "Correct it.")
    table.reject(~is_blank & ~(size > 0), of_size, "leaves a mean of no insects", "Fill it in.")
    table.reject(spread < 0, of_spread, "is a negative spread", "Correct it.")
    table.report_bad_rows()
    used = ~table.bad & ~is_blank
    if not used.any():
        raise InputError(f"No row of {table.source} has a mean in {quote(of_mean.name)}.")
    if (empty := is_blank & ~table.bad).any():
        table.log.note(f"No mean is given on {table.row_numbers(empty)}, which is left out.")

    sd = spread * np.sqrt(np.abs(size)) if roles.se else spread
    sd, is_borrowed = _with_borrowed_spreads(table, of_spread, mean, sd, size, life_stage, used)
    kind = "standard errors" if roles.se else "standard deviations"
    table.log.note(
        f"{counted(int(used.sum()), 'mean')} in {quote(of_mean.name)}, with {kind} in "
        f"{quote(of_spread.name)}. Only those that finished count, so mortality is unknown."
    )
    group, cohort, named = grouping.numbered(table, used)
    spread_size = np.where(is_borrowed, _BORROWED, size)
    parts = life_stage, mean, sd, size, spread_size, cohort
    rows = tuple(
        MeanRows._make(part[group == number] for part in parts) for number in range(group.max() + 1)
    )
    _question_repeats(table, roles, np.column_stack([cohort, life_stage])[used])
    return Means(phases=tuple(names), **named, rows=rows, **record(table, roles))


def _life_stages(table: Table, roles: StageRoles) -> tuple[list[str], np.ndarray]:
    if roles.stage_column is None:
        if roles.stage_order:
            raise InputError("--stage-order needs --stage-column, each row's life stage.")
        return [], np.zeros(len(table), int)
    column = table.column(roles.stage_column, "stage_column")
    cells = column.at(table.index)
    table.reject(
        np.array([bool(TOTAL.fullmatch(as_text(cell))) for cell in cells]),
        column,
        "is the sum of the life stages, and not a further one",
        "Leave such rows out with --drop.",
    )
    listed = dict.fromkeys(cell for cell, bad in zip(cells, table.bad, strict=True) if not bad)
    if not roles.stage_order and not all(map(is_number, listed)):
        roles = replace(roles, stage_order=tuple(filter(None, map(as_text, listed))))
    names, life_stage = stages_of_rows(table, roles, column, np.arange(len(table), dtype=float))
    check_phase_names(names)
    table.log.note(f"The life stages, in order, are {listing(list(map(quote, names)), 30)}.")
    return names, life_stage


def _with_borrowed_spreads(
    table: Table,
    column: Column,
    mean: np.ndarray,
    sd: np.ndarray,
    size: np.ndarray,
    life_stage: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The SDs, where one that is absent or impossible is in the usual ratio to its mean."""
    ratio = sd / np.where(used, mean, np.nan)
    # Positive times vary most when one insect took all the time, and the ratio is then √n.
    is_impossible = used & (size > 1) & (ratio**2 >= size)
    is_sound = used & (size > 1) & (ratio > 0) & ~is_impossible
    is_borrowed = used & ~is_sound
    if not is_sound.any():
        raise InputError(
            f"No row of {table.source} has a usable spread in {quote(column.name)}. Check the "
            "column, and whether it is --sd or --se."
        )
    borrowing = "Such a row takes the usual spread of the other rows, for its mean."
    if is_impossible.any():
        every = f" ({table.row_numbers(is_impossible)})" if is_impossible.sum() > 1 else ""
        table.log.remark(
            f"On {table.cite(is_impossible, column)} is a larger spread than any insects could "
            f"have{every}. {borrowing} Correct it if you can."
        )
    if (absent := is_borrowed & ~is_impossible).any():
        table.log.remark(f"There is no spread above 0 on {table.row_numbers(absent)}. {borrowing}")
    sound = pd.Series(np.where(is_sound, ratio, np.nan))
    usual = sound.groupby(life_stage).transform("median").fillna(sound.median()).to_numpy()
    return np.where(is_borrowed, usual * mean, sd), is_borrowed


def _question_repeats(table: Table, roles: StageRoles, keys: np.ndarray) -> None:
    if len(np.unique(keys, axis=0)) < len(keys):
        stages = "" if roles.stage_column else " Give --stage-column if they are life stages."
        table.log.warn(
            "Several rows have the same labels, so they are pooled as samples of the same insects."
            f"{stages} Give --by for treatments, or --cohort for replicates."
        )
