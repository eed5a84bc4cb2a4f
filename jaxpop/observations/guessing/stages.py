"""Readings in which cells name life stages or fates: in a column of their own, or in a grid."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.observations.files.stray_rows import TOTAL
from jaxpop.observations.guessing.counts import is_tally, may_count, stage_count_roles
from jaxpop.observations.guessing.fates import worded_fates
from jaxpop.observations.guessing.groups import treatments
from jaxpop.observations.guessing.profiles import Profile, crossed, distinct
from jaxpop.observations.guessing.readings import Guess, Reading
from jaxpop.observations.guessing.schedules import CheckSchedule, find_schedule
from jaxpop.observations.stage_roles import MOST_PHASES
from jaxpop.observations.table import fold, listing, quote
from jaxpop.observations.values import headings
from jaxpop.observations.values.fates import DEATH_MARKS, WORDS, Fate

_STAGE_CODE = re.compile(r"[lnci] ?\d|[elpa]|pp|i{1,3}|iv|vi?|\d(st|nd|rd|th)")
_ENDINGS = {word for word, fate in (WORDS | DEATH_MARKS).items() if fate > Fate.EMERGED}


def _is_stage_word(word: str) -> bool:
    return headings.life_stage(word) is not None or bool(_STAGE_CODE.fullmatch(word))


def holds_stages(profile: Profile) -> bool:
    """Whether a column's heading or values make it one of life stages."""
    words = [level for level in profile.levels if level not in _ENDINGS]
    if not 1 < len(words) <= MOST_PHASES or profile.kind == "date" or profile.filled.mean() < 0.5:
        return False
    if profile.says("stage"):
        return (
            len(profile.words) < 3 and profile.instar is None and not profile.says("time", "count")
        )
    is_worded = all(map(_is_stage_word, words)) and not all(word in WORDS for word in words)
    return is_worded and not profile.says("vial", "identifier", "treatment", "origin")


def order_of_stages(
    insect: np.ndarray, time: np.ndarray, word: np.ndarray, spelling: Callable[[str], str]
) -> Guess | None:
    """The `stage_order` in which insects pass through some words, unless they also go back."""
    seen = pd.DataFrame({"insect": insect, "time": time, "word": word}).dropna()
    seen = seen[~seen["word"].isin(_ENDINGS)].sort_values(["insect", "time"], kind="stable")
    seen["before"] = seen.groupby("insect")["word"].shift()
    moves = seen[seen["before"].notna() & (seen["before"] != seen["word"])]
    order = list(seen.groupby("word")["time"].mean().sort_values(kind="stable").index)
    if moves.empty or len(order) > MOST_PHASES + 1:
        return None
    # A word that nobody leaves is the last stage, or else marks insects that were taken away.
    final = [each for each in order if each not in set(moves["before"])]
    last = max(
        final, key=lambda each: (_is_stage_word(each), (moves["word"] == each).sum()), default=None
    )
    removed = [each for each in final if each != last]
    order = [each for each in order if each not in final] + [last] * bool(final)
    pairs = moves.groupby(["before", "word"]).size()
    for _ in order:  # a rare stage's mean time can be out of step with its neighbours'
        for place in range(len(order) - 1):
            one, two = order[place : place + 2]
            if pairs.get((two, one), 0) > pairs.get((one, two), 0):
                order[place : place + 2] = two, one
    rank = {each: place for place, each in enumerate([*order, *removed])}
    if (moves["word"].map(rank) < moves["before"].map(rank)).mean() > 0.05 or len(order) < 2:
        return None
    questions = []
    if removed:
        questions.append(f"Does {listing(list(map(quote, removed)))} mean that it was taken away?")
    if not all(_is_stage_word(each) or each.isdigit() or each == "n" for each in order):
        questions.append(f"Are {listing(list(map(quote, order)))} the life stages?")
    return {
        "stage_order": ",".join(map(spelling, order)),
        "fate_words": [(spelling(w), "censored") for w in removed],
    }, questions


def _words(profile: Profile) -> np.ndarray:
    return np.array([*profile.levels, None], dtype=object)[profile.codes]


def _named_insect(schedule: CheckSchedule, profiles: Sequence[Profile]) -> dict[str, Any] | None:
    """The schedule's labels, with the finest as the `individual`."""
    roles: dict[str, Any] = schedule.labels(profiles)
    keys = [key for key in schedule.keys if key.name in (*roles["cohort"], *roles["by"])]
    finest = max((k for k in keys if not k.is_treatment), key=lambda k: len(k.levels), default=None)
    if finest is None:
        return None
    roles = {role: [name for name in names if name != finest.name] for role, names in roles.items()}
    return roles | {"individual": finest.name}


def _histories(time: Profile, state: Profile, profiles: Sequence[Profile]) -> Reading | None:
    """Each insect has a row at each check, with its stage or its fate."""
    free = [profile for profile in profiles if profile not in (time, state)]
    schedule = find_schedule(time, free)
    insect = _named_insect(schedule, free) if schedule.is_regular else None
    if insect is None or any(
        is_tally(p) and p.says("count") and not schedule.is_constant(p) for p in free
    ):
        return None
    roles, words = insect | {"time": time.name}, _words(state)
    if holds_stages(state):
        if not (ordered := order_of_stages(schedule.series, time.values, words, state.spelling)):
            return None
        roles |= ordered[0] | {"stage_column": state.name}
        questions, begun = ordered[1], words != fold(ordered[0]["stage_order"].split(",")[0])
    else:
        begun = np.array([WORDS.get(word) != Fate.CENSORED for word in words])
        if schedule.along(begun).first().all():  # nobody is ever seen developing
            return None
        roles, questions = roles | {"fate": state.name}, []
    start, asked = schedule.origin(free, begun & state.filled)
    layout = f"a row for each insect at each check, with what was found in {quote(state.name)}"
    return Reading(layout, roles | start, 10 + time.is_headed_as_time, questions + asked)


def _by_age(stage: Profile, time: Profile, weights: np.ndarray) -> list[int]:
    """The codes of the stages by their number, or else by the mean time of their insects."""
    key = stage.values if stage.kind == "number" else time.values
    used = stage.filled & ~np.isnan(key)
    weights = weights[used] + 1e-9  # so that a stage with no insect has a mean too
    total = np.bincount(stage.codes[used], weights, len(stage.levels))
    summed = np.bincount(stage.codes[used], weights * key[used], len(stage.levels))
    return np.argsort(summed / np.maximum(total, 1e-9), kind="stable").tolist()


def _counted_stages(time: Profile, stage: Profile, profiles: Sequence[Profile]) -> Reading | None:
    """Each row has the count of one stage at one time, or is one insect of a sample."""
    free = [profile for profile in profiles if profile not in (time, stage)]
    check = crossed(len(time.codes), time.codes)
    tallies = [p for p in free if may_count(p) and distinct(check, p.codes) > distinct(check)]
    count = next((p for p in tallies if is_tally(p)), None)
    if count is None and distinct(check, stage.codes) == len(check):  # then rows are no insects
        with_zeros = (p for p in tallies if p.is_unexplained and (p.values == 0).any())
        count = max(with_zeros, key=lambda p: np.nanmax(p.values), default=None)
    weights = np.ones(len(check)) if count is None else np.nan_to_num(count.values)
    dead = [level for level in stage.levels if level in _ENDINGS]
    order = [code for code in _by_age(stage, time, weights) if stage.levels[code] not in dead]
    roles: dict[str, Any] = {"time": time.name, "stage_column": stage.name}
    roles["drop"] = [(stage.name, level) for level in dead]
    if stage.kind == "text":
        roles["stage_order"] = ",".join(stage.spelling(stage.levels[code]) for code in order)
    if count is None:
        roles["by"] = treatments(free)
        question = "Is each row a different insect, found in that stage at that time?"
        layout = "a row for each insect of a sample, with its stage"
        return Reading(layout, roles, 3 + 1.5 * time.is_headed_as_time, [question])
    free.remove(count)
    by_stage = find_schedule(time, [*free, replace(stage, kind="text")])
    keys = [key for key in by_stage.keys if key.column is not stage.column]
    schedule = CheckSchedule(time, keys, by_stage.is_unique)
    at_check = crossed(len(check), check, schedule.series)
    counts = np.column_stack(
        [np.bincount(at_check, weights * (stage.codes == code))[at_check] for code in order]
    )
    schedule.order = schedule.order[~pd.Series(at_check[schedule.order]).duplicated().to_numpy()]
    cohort, questions = stage_count_roles(schedule, counts, free)
    if not (by_stage.is_unique and time.is_headed_as_time and is_tally(count)):
        questions.append(f"Does {quote(count.name)} hold how many were in that stage at that time?")
    layout = "a row for each stage at each check, with its count"
    return Reading(
        layout, roles | cohort | {"count": [count.name]}, 9 + time.is_headed_as_time, questions
    )


def _course_of_life(stage: Profile) -> Guess:
    """The order of the stages that have a length, by what the words mean or as listed."""
    if stage.kind == "number":
        return {}, []
    places = {level: _place_in_life(level) for level in stage.levels}
    # An adult's time is its lifespan, and a total is no further stage.
    others = [w for w in places if (places[w] or (0,))[0] == headings.ADULT or TOTAL.fullmatch(w)]
    order = [level for level in places if level not in others]
    is_known = all(map(places.get, order)) and len({places[w] for w in order}) == len(order)
    if is_known:
        order.sort(key=lambda level: places[level] or ())
    listed = ",".join(map(stage.spelling, order))
    roles = {"stage_order": listed, "drop": [(stage.name, stage.spelling(w)) for w in others]}
    return roles, [f"Is {quote(listed)} the right --stage-order?"] * (not is_known)


def _place_in_life(word: str) -> tuple[int, int] | None:
    """The life stage that a word names, and the number of its instar."""
    stage, number = headings.life_stage(word), re.search(r"\d+", word)
    if stage is None and not (number and _STAGE_CODE.fullmatch(word)):
        return None
    return headings.LARVA if stage is None else stage, int(number[0]) if number else 0


def _rows_of_stages(stage: Profile, profiles: Sequence[Profile]) -> Iterator[Reading]:
    """Each insect has a row for each stage, with the time that it spent there."""
    rank = stage.values if stage.kind == "number" else np.where(stage.filled, stage.codes, np.nan)
    lengths = [p for p in profiles if p is not stage and p.kind == "number" and p.may_be_time]
    lengths = [p for p in lengths if p.is_headed_as_time or not p.is_whole or len(p.levels) < 40]
    free = [p for p in profiles if p is not stage and not (p in lengths and p.is_headed_as_time)]
    as_time = replace(stage, kind="number", values=rank)
    schedule = find_schedule(as_time, free)
    insect = _named_insect(schedule, free) if schedule.is_regular else None
    lengths = [p for p in lengths if p not in schedule.keys and not schedule.is_constant(p)]
    fate = next((profile for profile in free if worded_fates(profile)), None)
    for length in lengths if insect else ():
        roles = {**(insect or {}), "stage_column": stage.name, "duration": length.name}
        order, questions = _course_of_life(stage)
        roles |= order | {"fate": fate.name if fate else None}
        always_rises = (schedule.steps(length.values) > 0).mean() > 0.95
        if not length.says("duration") and (always_rises or not length.is_headed_as_time):
            questions.append(f"Is {quote(length.name)} the time spent in the stage, and no age?")
        if rivals := [quote(p.name) for p in lengths if p is not length and p.is_headed_as_time]:
            questions.append(
                f"Is all of that time in {quote(length.name)}, and none in "
                f"{listing(rivals)}? If only for some rows, pick them with --keep."
            )
        score = 8 + 3 * length.is_headed_as_time - 2 * always_rises + (length.values > 0).mean()
        layout = f"a row for each stage of each insect, with its length in {quote(length.name)}"
        yield Reading(layout, roles, score, questions)


def stage_readings(times: Sequence[Profile], profiles: Sequence[Profile]) -> Iterator[Reading]:
    """The readings that a column of stages or of fates allows, with any of the `times`."""
    for state in [p for p in profiles if holds_stages(p) or worded_fates(p)][:3]:
        for time in times:
            found = None if time is state else _histories(time, state, profiles)
            if found is None and time is not state and holds_stages(state):
                found = _counted_stages(time, state, profiles)
            yield from filter(None, [found])
        if holds_stages(state):
            yield from _rows_of_stages(state, profiles)
