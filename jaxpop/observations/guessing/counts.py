"""Readings in which each row is a check of a vial, with numbers of insects."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from jaxpop.observations.guessing.fates import worded_fates
from jaxpop.observations.guessing.profiles import Profile
from jaxpop.observations.guessing.readings import Guess, Reading
from jaxpop.observations.guessing.schedules import CheckSchedule
from jaxpop.observations.table import listing, quote
from jaxpop.observations.values import headings
from jaxpop.observations.values.headings import ADULT, EGG, LARVA, PUPA

_FILLER = {"of", "the", "per", "daily", "found", "observed", "that", "in", "at", "check"}
_LETTERS = {"e": EGG, "l": LARVA, "p": PUPA, "a": ADULT}
_SURE_STAGES = 9.5  # the score of counts by stage on which headings and values agree
ENOUGH_RISES = 4  # five distinct counts in random order rise throughout once in 120 times


def may_count(profile: Profile) -> bool:
    """Whether a column could hold numbers of insects."""
    is_other = profile.says("measure", "identifier", "temperature", "treatment", "spread", "origin")
    is_time = profile.is_headed_as_time and not (profile.says("count") and profile.stage)
    is_vial = profile.says("vial") and len(profile.words) == 1 + profile.says("count")
    return profile.is_whole and not (is_other or is_time or is_vial)


def is_tally(profile: Profile) -> bool:
    """Whether a heading says no more than how many emerged: "n", "new pupae", "females"."""
    if not may_count(profile):
        return False
    return all(
        headings.meanings(word) & {"count", "running", "sex"}
        or (headings.life_stage(word) or 0) >= headings.PREPUPA
        or word in _FILLER
        for word in profile.words
    ) and bool(profile.words)


def never_falls(steps: np.ndarray) -> bool:
    """Whether numbers rise and, but for a rare slip, do not fall."""
    return bool((steps > 0).any() and (steps < 0).sum() <= (steps > 0).sum() // 20)


def _stage(profile: Profile) -> int | None:
    """Among counts, a single letter names a stage too."""
    return _LETTERS.get("".join(profile.words), profile.stage)


def may_be_initial(profile: Profile) -> bool:
    """Whether a column is headed, and filled, like the number with which a vial started."""
    is_headed = profile.says("initial", "count") or _stage(profile) in (EGG, LARVA)
    is_other = profile.says("measure", "vial", "identifier", "time") or profile.names_end_point
    return is_headed and profile.is_whole and not is_other


def _initial(
    schedule: CheckSchedule, events: np.ndarray, free: Sequence[Profile]
) -> dict[str, Any]:
    """A column with one number for each vial, which its `events` never exceed."""
    for profile in free:
        if may_be_initial(profile) and schedule.is_constant(profile):
            first = schedule.along(profile.values).first().to_numpy()
            if (first >= events).all() and (first > events).any():
                return {"initial": profile.name}
    return {}


def _of_unexplained(
    schedule: CheckSchedule, roles: dict[str, Any], events: np.ndarray, free: Sequence[Profile]
) -> Iterator[str]:
    """Questions on columns that could be deaths or starting numbers, though no heading says so."""
    for profile in free:
        if profile.says("initial") and may_be_initial(profile) and "initial" not in roles:
            yield f"The counts do not fit {quote(profile.name)} as --initial. Are they new ones?"
        if not (profile.is_unexplained and profile.is_whole and profile.known.all()):
            continue
        if schedule.is_constant(profile):
            own = schedule.along(profile.values).first().to_numpy()
            # Survival under 2% would be rarer than a year or a code in that column.
            if "initial" not in roles and (own >= events).all() and own.sum() < 50 * events.sum():
                yield f"If {quote(profile.name)} holds starting numbers, give it as --initial."
        elif "died" not in roles and not roles["fate"] and (profile.values == 0).any():
            yield f"If {quote(profile.name)} counts deaths, give it as --died."


def _sums(schedule: CheckSchedule, tallies: Sequence[Profile]) -> Iterator[list[Profile]]:
    """Each column that may count events, with the sexes or the vials of one check together."""
    parts = [p for p in tallies if p.says("sex", "vial")]
    kinds = {stage: [p for p in parts if p.stage == stage] for stage in (p.stage for p in parts)}
    wholes = [[p] for p in tallies if p not in parts]
    for kind in kinds.values():
        total = np.nansum([part.values for part in kind], axis=0)
        if not any(np.array_equal(np.nan_to_num(whole.values), total) for (whole,) in wholes):
            yield kind
    for (whole,) in wholes:
        repeats = (schedule.along(p.values).cumsum() for p in tallies if p is not whole)
        if not any(np.array_equal(each, whole.values[schedule.order]) for each in repeats):
            yield [whole]


def _running_totals(
    schedule: CheckSchedule, column: Profile, steps: np.ndarray
) -> tuple[bool, list[str]]:
    """Whether counts are running totals, with a question if their `steps` leave it open."""
    name, is_headed = quote(column.name), column.says("running")
    if not (schedule.is_unique and never_falls(steps)) or "new" in column.words:
        return False, [f"{name} is headed as a running total, but falls."] * is_headed
    # New counts also rise and rise, in an experiment that stops before their peak.
    levels_off = steps[-1] <= steps.max() / 2
    if is_headed or ((steps > 0).sum() >= ENOUGH_RISES and levels_off):
        return True, []
    return False, [f"{name} never falls. If it holds running totals, give --cumulative."]


def _event_counts(
    schedule: CheckSchedule, columns: list[Profile], profiles: Sequence[Profile]
) -> Reading | None:
    first, time = columns[0], schedule.time
    names = listing([quote(column.name) for column in columns])
    values = np.where(first.known, np.nansum([column.values for column in columns], axis=0), np.nan)
    steps = schedule.steps(values)
    is_headed = is_tally(first) or (_stage(first) or 0) > LARVA or first.says("sex", "vial")
    is_headed |= first.says("start") and first.stage == LARVA  # hatched
    if not is_headed and (not schedule.is_regular or not (steps > 0).any()):
        return None
    is_weight = is_tally(first) and first.known.mean() > 0.9 and time.is_headed_as_time
    if not schedule.is_regular and not is_weight:
        return None
    roles: dict[str, Any] = {"time": time.name, "count": [column.name for column in columns]}
    fate = next((profile for profile in profiles if worded_fates(profile)), None)
    questions = [] if is_headed else [f"Does {names} count the insects that emerged?"]
    if not time.is_headed_as_time:
        questions.append(f"Does {quote(time.name)} hold the age at each check?")
    if not schedule.is_regular and not fate:
        questions.append(f"Does each row stand for as many insects as {names} says?")
    is_running, of_totals = (False, []) if fate else _running_totals(schedule, first, steps)
    questions += of_totals
    if first.says("survival"):
        questions.append(
            f"Does {names} count those that newly emerged, and not all that are there?"
        )
    roles |= {"cumulative": is_running, "fate": fate.name if fate else None}
    totals = schedule.along(values).max() if is_running else schedule.along(values).sum()
    dead = [p for p in profiles if may_count(p) and p.says("death") and p.stage != ADULT]
    dead = [p for p in dead if (p.stage or 0) < (_stage(first) or ADULT)]
    if dead and not fate:
        falls = (schedule.steps(dead[0].values) < 0).any()
        differs = falls if is_running else dead[0].says("running")
        if len(dead) > 1 or differs:
            questions.append(f"Are all deaths in {quote(dead[0].name)}, counted in the same way?")
        roles["died"] = dead[0].name
    free = [p for p in profiles if p not in (time, *columns, *dead)]
    start, asked = schedule.origin(free, values > 0)
    roles |= start | schedule.labels(free) | _initial(schedule, totals.to_numpy(), free)
    questions += _of_unexplained(schedule, roles, totals.to_numpy(), free)
    score = 1 + 3 * schedule.is_regular + time.is_headed_as_time + 0.5 * (values == 0).any()
    score += 2 * is_headed + 0.5 * first.names_end_point + 0.25 * (_stage(first) == PUPA)
    score += 4 * bool(fate and not schedule.is_regular)
    # A vial's checks seldom have a name each, and "pupa" alone heads no column of checks.
    score -= any(p.says("identifier") and len(p.levels) == len(values) for p in free)
    score -= 3 * (time.stage is not None and not time.is_headed_as_time)
    what = "running totals" if is_running else "new counts"
    return Reading(f"a row for each check, with {what} in {names}", roles, score, questions + asked)


def _stage_columns(
    schedule: CheckSchedule, tallies: Sequence[Profile]
) -> tuple[list[Profile], bool]:
    """Columns whose insects are found later and later, and whether headings name their stages."""
    time = schedule.time

    def mean_time(profile: Profile) -> float:
        weights = np.nan_to_num(profile.values) * time.known
        return float(np.nansum(weights * time.values) / max(weights.sum(), 1))

    own = [p for p in tallies if p.known.mean() > 0.5 and not p.says("running", "sex")]
    staged = [p for p in own if _stage(p) is not None]
    is_headed = len(staged) > 1
    if is_headed:
        family = sorted(staged, key=lambda p: (_stage(p), p.instar or 0))
    else:
        family = sorted((p for p in own if (p.values == 0).any()), key=mean_time)
    later = [mean_time(b) > mean_time(a) for a, b in pairwise(family) if np.nansum(b.values)]
    opens = len(family) > 1 and (schedule.along(family[0].values).first() > 0).mean() >= 0.5
    is_early = not is_headed or (_stage(family[0]) or 0) <= LARVA
    shifts = is_early and (opens or len(family) > 3) and later and np.mean(later) >= 0.75
    return (family if shifts and (is_headed or len(family) > 2) else []), is_headed


def stage_count_roles(
    schedule: CheckSchedule, counts: np.ndarray, free: Sequence[Profile]
) -> Guess:
    """The start and the cohorts of [row, stage] counts, if they are of the same insects again."""
    totals, labels = counts.sum(axis=1), schedule.labels(free)
    changes = schedule.steps(totals)
    is_closed = len(changes) > 0 and (changes > 0).mean() <= 0.1 and (changes == 0).mean() > 0.25
    start, questions = schedule.origin(free, counts[:, 1:].sum(axis=1) > 0)
    if is_closed and not (schedule.steps(counts[:, -1]) < 0).any():
        firsts = schedule.along(totals).first()
        usual = float(firsts.iloc[0]) if firsts.nunique() == 1 else "first"
        initial = _initial(schedule, firsts.to_numpy() - 0.5, free) or {"initial": usual}
        if usual != "first" and (changes == 0).all() and len(changes) < 3:
            questions.append("Were the same insects counted at each check?")
        return start | labels | initial, questions
    if is_closed or labels["cohort"]:
        questions.append("Is each row a fresh sample of insects? If not, give --initial.")
    elif schedule.time.kind == "number":  # in the field, ages do count from New Year
        start, questions = {}, []
    return start | {"by": labels["by"]}, questions


def _stage_counts(
    schedule: CheckSchedule, tallies: Sequence[Profile], profiles: Sequence[Profile]
) -> Reading | None:
    family, is_headed = _stage_columns(schedule, tallies)
    if not family or any("," in profile.name for profile in family):
        return None
    counts = np.nan_to_num(np.column_stack([profile.values for profile in family]))
    # New pupae, added up, make good what the larvae lose. Pupae that stay would be added again.
    balance = counts[schedule.order, 0] + schedule.along(counts[:, 1]).cumsum().to_numpy()
    rises = np.diff(balance)[np.diff(schedule.series[schedule.order]) == 0] > 0
    if not rises.any() and (schedule.steps(counts[:, 1]) < 0).any():
        return None
    free = [profile for profile in profiles if profile not in (schedule.time, *family)]
    roles, questions = stage_count_roles(schedule, counts, free)
    roles |= {"time": schedule.time.name, "stage_counts": ",".join(p.name for p in family)}
    roles["blank_is_zero"] = not all(profile.known.all() for profile in family)
    accumulates = any(
        never_falls(own) and (own > 0).sum() >= ENOUGH_RISES
        for own in map(schedule.steps, counts.T[1:-1])
    )
    is_odd = "initial" not in roles and (len(family) < 3 or accumulates)
    if is_odd or not is_headed or not schedule.time.is_headed_as_time:
        questions.append("Do those columns hold how many were in each stage at that time?")
    score = schedule.time.is_headed_as_time + (5 if is_odd else _SURE_STAGES if is_headed else 6)
    return Reading("a row for each check, with a count of each stage", roles, score, questions)


def count_readings(schedule: CheckSchedule, profiles: Sequence[Profile]) -> Iterator[Reading]:
    """A reading for each column that could count events, and one for a column for each stage."""
    free = [p for p in profiles if p is not schedule.time and p not in schedule.keys]
    tallies = [p for p in free if may_count(p) and not p.says("death")]
    tallies = [p for p in tallies if is_tally(p) or not schedule.is_constant(p)]
    stages = _stage_counts(schedule, tallies, profiles) if schedule.is_regular else None
    standing = (
        stages.roles["stage_counts"].split(",") if stages and stages.score >= _SURE_STAGES else []
    )
    if standing:
        total = np.nansum([p.values for p in tallies if p.name in standing], axis=0)
        tallies = [p for p in tallies if not np.array_equal(p.values, total)]
    for columns in _sums(schedule, tallies):
        reading = _event_counts(schedule, columns, profiles)
        # Of the numbers present in each stage, only the last can be a running total of events.
        is_total = reading and reading.roles["cumulative"] and [columns[0].name] == standing[-1:]
        if reading and (columns[0].name not in standing or is_total):
            yield reading
    if stages:
        yield stages
