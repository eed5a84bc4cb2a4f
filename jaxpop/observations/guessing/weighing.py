"""Gathering the readings of a sheet, and ranking them against each other."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jaxpop.observations.files.grid import Grid
from jaxpop.observations.files.loading import make_table
from jaxpop.observations.guessing.attempts import Attempt, attempt
from jaxpop.observations.guessing.counts import count_readings, is_tally
from jaxpop.observations.guessing.grids import grid_reading
from jaxpop.observations.guessing.groups import treatments
from jaxpop.observations.guessing.insects import insect_readings
from jaxpop.observations.guessing.means import means_reading
from jaxpop.observations.guessing.profiles import YES, Profile, distinct, profile_columns
from jaxpop.observations.guessing.readings import CLEAR_LEAD, CONVINCING, Reading
from jaxpop.observations.guessing.schedules import find_schedule
from jaxpop.observations.guessing.stages import holds_stages, stage_readings
from jaxpop.observations.layouts.plain_names import expected_names, free_columns
from jaxpop.observations.stage_roles import STAGE_KEYWORDS, StageRoles
from jaxpop.observations.table import Table, quote
from jaxpop.observations.values.numbers import is_number
from jaxpop.observations.warnings.summaries import table_of_means
from jaxpop.observations.weather import read_weather
from jaxpop.support.errors import InputError, JaxpopWarning

LAYOUT_ROLES = frozenset({"time", "emerged", "count", "wide", *STAGE_KEYWORDS})
_MOST_TIMES = 4  # columns that are tried as the times of checks
_MOST_TRIED = 5  # readings; each costs a pass over the whole sheet
_WITHIN_REACH = 4.0  # points behind the best, beyond which a reading is not worth showing


def _times_of_checks(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns that could hold the time of a check, the likeliest first."""
    distinct_times: dict[tuple[bytes, bool], Profile] = {}
    for profile in profiles:
        is_series = (profile.may_be_time or profile.numbers_rows) and len(profile.levels) > 1
        is_other = profile.says("death", "identifier", "vial") or profile.known.mean() <= 0.7
        if is_series and not is_other:
            distinct_times.setdefault(
                (profile.values.tobytes(), profile.is_headed_as_time), profile
            )
    times = list(distinct_times.values())

    def unlikeliness(time: Profile) -> tuple[bool, ...]:
        is_unordered = bool((time.values[1:] < time.values[:-1]).mean() > 0.25)
        return time.stage is not None, is_unordered, time.says("start")

    headed = [time for time in times if time.is_headed_as_time]
    return sorted(headed or times, key=unlikeliness)[:_MOST_TIMES]


def _questions_of_insects(profiles: Sequence[Profile]) -> Iterator[str]:
    """Signs that a row is something other than one insect's whole life."""
    for profile in profiles:
        is_full = profile.known.all() and len(profile.levels) > 1 and not profile.numbers_rows
        if is_full and is_tally(profile) and profile.says("count"):
            yield f"Is each row one insect, whatever {quote(profile.name)} says?"
            break
    for profile in filter(holds_stages, profiles):
        if profile.filled.mean() > 0.9 and not profile.says("death", "start"):
            yield f"Do the times of all stages in {quote(profile.name)} belong together?"
    labels = [profile.codes for profile in profiles if profile.is_treatment]
    if labels and distinct(*labels) == len(labels[0]) > 2:
        yield "Each treatment has one row. Is its time that of one insect, and no mean?"


def _row_readings(profiles: Sequence[Profile]) -> Iterator[Reading]:
    times = _times_of_checks(profiles)
    of_checks, repeated = list(stage_readings(times, profiles)), set()
    for time in times:
        schedule = find_schedule(time, profiles)
        if schedule.is_regular and schedule.keys and time.stage is None:
            repeated.add(time.name)
        if not any(map(holds_stages, schedule.keys)):
            of_checks += count_readings(schedule, profiles)
    yield from of_checks
    # Rows that are surely checks are no insects, however an end point is headed.
    lead = max((reading.score for reading in of_checks), default=0.0)
    penalty = 4 if lead >= CONVINCING + CLEAR_LEAD else CLEAR_LEAD * (lead >= CONVINCING)
    of_insects = list(_questions_of_insects(profiles))
    for reading in insect_readings(profiles):
        asked = [*reading.questions, *of_insects]
        if (name := reading.roles.get("time")) in repeated and "fate" not in reading.roles:
            asked.append(f"The times in {quote(name)} run like checks. Is each row a new insect?")
        yield replace(reading, score=reading.score - penalty, questions=asked)


def _of_exclusions(profiles: Sequence[Profile]) -> Iterator[str]:
    for profile in profiles:
        if profile.says("exclusion") and (marks := YES.intersection(profile.levels)):
            rows = quote(f"{profile.name}={profile.spelling(min(marks))}")
            yield f"Should the rows marked in {quote(profile.name)} go? Then give --drop {rows}."


def _guesses(grid: Grid, table: Table, given: StageRoles, profiles: list[Profile]) -> list[Reading]:
    found = list(_row_readings(profiles)) if profiles else []
    wide = replace(given, wide=True)
    try:
        gridded = grid_reading(make_table(grid, wide, expected_names(wide)), wide)
    except InputError:
        gridded = None
    if gridded and gridded.score > CONVINCING:  # its columns are then no end points
        found = [replace(reading, score=min(reading.score, CONVINCING)) for reading in found]
    asked = list(_of_exclusions(profiles))
    every = (*found, *filter(None, [gridded]))
    return [replace(reading, questions=reading.questions + asked) for reading in every]


def _completed(table: Table, given: StageRoles, reading: Reading) -> StageRoles | None:
    """The given roles and a reading's together, unless they contradict each other."""
    stated = given.to_dict()
    guessed = StageRoles.from_keywords({k: v for k, v in reading.roles.items() if v}).to_dict()

    def columns(value: Any) -> list[Any]:
        return [table.matches(name) for name in (value if isinstance(value, list) else [value])]

    if "emerged" in stated and "emerged" not in guessed and "fate" not in guessed:
        guessed["emerged"] = guessed.pop("time", None)
    for role in stated.keys() & LAYOUT_ROLES:
        if not guessed.get(role):
            return None
        if role in ("time", "emerged", "count") and columns(guessed[role]) != columns(stated[role]):
            return None
    free = {column.name for column in free_columns(table, given)}
    free |= {f"#{column.position}" for column in table.columns}
    for role in ("by", "cohort"):
        taken = (name for name in guessed.get(role, ()) if name in free or name == "vial")
        guessed[role] = list(taken)
    if given.by or given.conditions:  # the other labels then only tell vials apart
        is_summed = guessed.keys() & {"count", "individual", "initial"}
        guessed |= {"cohort": guessed["by"] * bool(is_summed) + guessed["cohort"], "by": []}
    if given.fate_words or (given.fate and columns(given.fate) != columns(guessed.get("fate", ""))):
        guessed.pop("fate_words", None)
    return StageRoles.from_keywords(guessed | stated)


def _as_given(grid: Grid, given: StageRoles, profiles: Sequence[Profile]) -> Attempt:
    """The reading that `fit` would make, by treatment if no groups are given."""
    plain = attempt(grid, Reading("as the options and plain headings say", {}, CONVINCING), given)
    plain.implied = plain.roles.to_dict().keys() - {"interval", "checks", "initial"}  # remedies
    if plain.sheet is None or plain.table is None or given.by or given.conditions:
        return plain
    free = {column.position for column in free_columns(plain.table, plain.roles)}
    by = treatments([p for p in profiles if p.column.position in free and p.is_treatment])
    grouped = attempt(grid, plain.reading, replace(plain.roles, by=tuple(by))) if by else plain
    grouped.implied = plain.implied
    return grouped if grouped.sheet and grouped.bad_share <= plain.bad_share else plain


def names_layout(given: StageRoles) -> bool:
    """Whether the user has said which columns hold the times."""
    return bool(LAYOUT_ROLES & given.to_dict().keys())


def rank_readings(grid: Grid, given: StageRoles) -> list[Attempt]:
    """The readings of one table that agree with the `given` options, the likeliest first."""
    lenient = replace(given, skip_bad_rows=True)
    table = make_table(grid, lenient, expected_names(given))
    profiles = profile_columns(table)
    plain = _as_given(grid, given, profiles)
    is_sound = plain.sheet and not plain.log.too_many_to_skip
    if names_layout(given) and is_sound and not plain.log.objections:
        return [plain]
    guesses = sorted(_guesses(grid, table, given, profiles), key=lambda own: -own.score)
    if not names_layout(given) and (sentence := _other_kind(grid, table, profiles, guesses)):
        of_means = _tried(grid, table, given, [*filter(None, [means_reading(table, profiles)])])
        if of_means and of_means[0].sheet:
            return of_means
        return [Attempt(plain.reading, given, table, None, [InputError(sentence)])]
    tried = _tried(grid, table, given, guesses)
    for own in tried:
        own.implied = plain.implied
    is_readable = bool(tried and tried[0].sheet)
    if names_layout(given):  # a guess may only complete the user's reading, or mend it
        is_better = is_readable and not (is_sound and tried[0].log.objections)
    else:
        is_better = is_readable or (bool(tried) and not plain.sheet)
    return tried if is_better else [plain]


def _tried(
    grid: Grid, table: Table, given: StageRoles, guesses: Sequence[Reading]
) -> list[Attempt]:
    """The best guesses after the reader has had its say, without those far behind."""
    completed = [(own, roles) for own in guesses if (roles := _completed(table, given, own))]
    tried = [attempt(grid, own, roles) for own, roles in completed[:_MOST_TRIED]]
    usable = [own for own in tried if own.sheet or own.lacks_only_a_start or own is tried[0]]
    usable.sort(key=lambda own: -own.score)
    return usable[:1] + [own for own in usable[1:] if own.score > usable[0].score - _WITHIN_REACH]


def _other_kind(
    grid: Grid, table: Table, profiles: Sequence[Profile], guesses: Sequence[Reading]
) -> str | None:
    """A sentence that says so, if a table is of means, has no header or records the weather."""
    timed = (p for p in profiles if p.is_headed_as_time or (p.may_be_time and p.stage is not None))
    means = {profile.name: table_of_means(table, profile.column) for profile in timed}
    sure = [own for own in guesses if own.score > CONVINCING + 1]
    times = (own.roles.get("emerged") or own.roles.get("time") for own in sure if not own.questions)
    if any(means.values()) and not any(name and not means.get(name) for name in times):
        return next(filter(None, means.values()))
    if sure:
        return None
    if all(is_number(column.name) or column.name[0] == "#" for column in table.columns):
        return (
            f"The first row of {table.source} holds numbers, so nothing says what its columns "
            "mean. Add a row that names them, above one row for each insect or for each check."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpopWarning)
            read_weather(grid)
    except InputError:
        return None
    return (
        f"{table.source} seems to be a record of temperatures. Inspect the lab sheet, and give "
        "this file as --weather."
    )
