"""Whether rows are checks: each vial, or each insect, has a row at each of a series of times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations.guessing.fates import worded_fates
from jaxpop.observations.guessing.groups import may_group
from jaxpop.observations.guessing.insects import find_start
from jaxpop.observations.guessing.profiles import Profile, crossed, distinct
from jaxpop.observations.guessing.readings import Guess
from jaxpop.observations.table import quote

_MOST_LABELS, _MOST_KEYS = 10, 5  # so that the search through their subsets stays quick
_FEW_LEVELS = 12


@dataclass(eq=False)
class CheckSchedule:
    """A column of times, and the `keys` within whose labels no time comes twice."""

    time: Profile
    keys: list[Profile]
    is_unique: bool

    @cached_property
    def series(self) -> np.ndarray:
        """Each row's combination of keys."""
        return crossed(len(self.time.codes), *(key.codes for key in self.keys))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows that have a time, by series and then by time."""
        rows = np.flatnonzero(self.time.known)
        return rows[np.lexsort((self.time.values[rows], self.series[rows]))]

    def along(self, values: np.ndarray) -> Any:
        """The values in that order, grouped by series."""
        return pd.Series(values[self.order]).groupby(self.series[self.order])

    def steps(self, values: np.ndarray) -> np.ndarray:
        """The changes from each check to the next one that has a value."""
        rows = self.order[~np.isnan(values[self.order])]
        return np.diff(values[rows])[np.diff(self.series[rows]) == 0]

    def is_constant(self, profile: Profile) -> bool:
        """Whether a column has one value in each series, wherever it is filled."""
        rows = profile.filled
        return distinct(self.series[rows], profile.codes[rows]) == distinct(self.series[rows])

    @cached_property
    def is_regular(self) -> bool:
        """Whether each series runs through its times in order, or all share the same ones."""
        length = len(self.order) / distinct(self.series)
        if not self.is_unique or length < (2 if self.keys else 3):
            return False
        as_listed = pd.Series(self.time.values).groupby(self.series).diff().dropna()
        if (as_listed > 0).mean() >= 0.9:
            return True
        rank = np.unique(self.time.values, return_inverse=True)[1].astype(float)
        return bool(self.keys and length >= 3 and (self.steps(rank) == 1).mean() >= 0.9)

    def labels(self, profiles: Sequence[Profile]) -> dict[str, list[str]]:
        """Treatments as `by`, and as `cohort` what else it takes to tell the series apart."""
        size = len(self.series)
        by: list[Profile] = []
        cohort: list[Profile] = []
        described = [p for p in profiles if p.is_treatment and may_group(p) and self.is_constant(p)]
        for profile in dict.fromkeys([*described, *self.keys]):
            before = crossed(size, *(each.codes for each in (*by, *cohort)))
            if divides_a_check(profile) or distinct(before, profile.codes) == distinct(before):
                continue
            is_word = profile.kind == "text" and max(map(len, profile.levels)) > 2
            is_factor = profile.says("origin") or (is_word and len(profile.levels) <= _FEW_LEVELS)
            is_group = profile.is_treatment or (is_factor and may_group(profile))
            (by if is_group and not profile.says("vial") else cohort).append(profile)
        return {"by": [each.name for each in by], "cohort": [each.name for each in cohort]}

    def origin(self, profiles: Sequence[Profile], has_begun: np.ndarray) -> Guess:
        """The `start`, and a question if the sheet gives none. `has_begun` marks later stages."""
        steady = [p for p in profiles if p.may_be_time and self.is_constant(p)]
        if start := find_start(self.time, steady):
            return {"start": start.name}, []
        if self.time.kind != "date" and not self.time.says("calendar"):
            return {}, []
        question = f"The sheet gives no --start for the times in {quote(self.time.name)}."
        if not self.along(has_begun).first().any():
            return {"start": "first"}, [f"{question} Was each first check at age 0?"]
        before = np.floor(np.nanmin(self.time.values)) - 1
        eve = str(np.datetime64(int(before), "D")) if self.time.kind == "date" else f"{before:g}"
        return {"start": eve}, [f"{question} Put the true one in place of {eve}."]


def divides_a_check(profile: Profile) -> bool:
    """Whether a column's labels divide the insects of one vial, as sexes and fates do."""
    is_sex = {"m", "f"} <= {level[:1] for level in profile.levels} and len(profile.levels) < 5
    return (
        profile.says("sex") or bool(worded_fates(profile)) or (is_sex and not profile.is_treatment)
    )


def _may_label(profile: Profile, time: Profile) -> bool:
    if not 1 < len(profile.levels) <= len(profile.codes) / 2 + 1 or profile.filled.mean() < 0.9:
        return False
    if distinct(time.codes, profile.codes) == distinct(time.codes):  # it only restates the time
        return False
    if profile.says("vial", "identifier") or profile.is_treatment or profile.kind == "text":
        return not profile.says("note")
    if profile.words == ("larva",):  # its number
        return True
    is_value = profile.says("count", "death", "survival", "measure", "sex") or profile.stage
    return not is_value and (profile.says("start") or not profile.is_headed_as_time)


def find_schedule(time: Profile, others: Sequence[Profile]) -> CheckSchedule:
    """The keys that make the times distinct in the fewest series."""
    rows = time.known
    labels = [other for other in others if other is not time and _may_label(other, time)]
    labels.sort(
        key=lambda p: (not (p.is_treatment or p.says("vial", "identifier")), p.kind != "text")
    )
    labels = labels[:_MOST_LABELS]
    most = distinct(time.codes[rows], *(label.codes[rows] for label in labels))
    found: list[tuple[int, tuple[Profile, ...]]] = []
    sizes = range(min(len(labels), _MOST_KEYS) + 1) if most >= 0.9 * rows.sum() else ()
    for keys in (keys for size in sizes for keys in combinations(labels, size)):
        if any(set(smaller) <= set(keys) for _, smaller in found):
            continue
        series = crossed(rows.sum(), *(key.codes[rows] for key in keys))
        if distinct(series, time.codes[rows]) >= most - rows.sum() // 50:  # a few slips
            found.append((distinct(series), keys))
    if not found:
        return CheckSchedule(time, [p for p in labels if p.is_treatment or p.says("vial")], False)
    keys = min(found, key=lambda each: each[0])[1]
    schedule = CheckSchedule(time, [profile for profile in others if profile in keys], True)
    # Treatments whose checks never coincide, as at distant temperatures, are series all the same.
    for other in others:
        if other not in keys and may_group(other) and (other.is_treatment or other.says("origin")):
            changes = (schedule.steps(other.codes.astype(float)) != 0).sum()
            if 0 < changes <= distinct(schedule.series, other.codes) - distinct(schedule.series):
                schedule = CheckSchedule(time, [*schedule.keys, other], True)
    return schedule
