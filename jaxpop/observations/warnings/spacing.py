"""Signs that the checks were not as far apart as the reading assumes."""

import math

import numpy as np
import pandas as pd

from jaxpop.observations.table import Table
from jaxpop.observations.values.calendar_text import DAY
from jaxpop.observations.values.checks import WEEKDAYS
from jaxpop.support.errors import InputError

_SAMPLE = 100_000
_FALSE_ALARMS = 1e-4
_LONGEST_BREAK = 4  # days, as from Thursday to Monday
_SHORT_AGE = 4  # below this, an interval of 1 is a good part of an age


def _gaps(times: np.ndarray, cohort: np.ndarray) -> pd.DataFrame:
    """Each `time` of a cohort but its first, the `gap` before it, and the `fewer` at its ends."""
    found = pd.DataFrame({"cohort": cohort, "time": times}).groupby(["cohort", "time"]).size()
    found = found.rename("size").reset_index()
    before = found.groupby("cohort")[["time", "size"]].shift()
    gap, fewer = found["time"] - before["time"], np.minimum(found["size"], before["size"])
    return found.assign(gap=gap, fewer=fewer).dropna()


def common_step(ages: np.ndarray, cohort: np.ndarray) -> float | None:
    """The step of which all gaps between a cohort's ages are multiples, unless chance could be."""
    ages, cohort = ages[:_SAMPLE], cohort[:_SAMPLE]
    ticks = np.round(_gaps(ages.round(9), cohort)["gap"].to_numpy() * DAY)
    if len(ticks) < 2 or not 0 < ticks.max() < 2**53:
        return None
    step = float(np.gcd.reduce(ticks.astype(np.int64))) / DAY
    if step > 1 and step % 1 == 0:
        # By chance, k ages share a step of s once in s^(k - 1) sheets.
        free_ages = len(ages) - (cohort.max() + 1)  # all but the first of each cohort
        log_chance = -free_ages * np.log10(step)
        return step if log_chance < -3 else None
    # Exact ages, rounded, have a step too, but few ties.
    return step if len(ticks) < len(ages) / 2 and ticks.min() == round(step * DAY) else None


def question_interval(
    table: Table, ages: np.ndarray, cohort: np.ndarray, *, in_days: bool = False
) -> bool:
    """Object to the default interval where ages do not look like checks 1 apart; say if it did."""
    if not len(ages):
        return False
    step = common_step(ages, cohort)
    is_fractional = (ages % 1 != 0).mean() > 0.25
    if step is not None and step != 1:
        span = f"{step * 24:g} hours" if in_days and step < 1 else f"{step:g}"
        finding = f"The ages of emergence are all {span} apart, or a multiple of that."
        remedy = f"Give --interval {step:.10g} if that is the time between checks"
    elif is_fractional:
        finding = "Many ages are not whole numbers."
        remedy = "Give --interval, the time between checks, or 0 for exact ages"
    else:
        return False
    usual = np.median(ages)
    if is_fractional and usual < _SHORT_AGE:
        gaps = _gaps(ages[:_SAMPLE], cohort[:_SAMPLE])["gap"]
        if usual < 1 or (gaps < 0.75).any():
            raise InputError(
                f"{finding} The default interval of 1{' day' * in_days} is too long for ages of "
                f"about {usual:.2g} in {table.source}. {remedy}."
            )
    # A far finer step is how precisely the times were written, and no time between checks.
    is_shown = step is not None and step != 1 and step > usual / 200
    shown = {"interval": float(f"{step:.10g}")} if is_shown else {}
    table.log.warn(f"{finding} {remedy}; 1 was assumed.", **shown)
    return True


def _surprise(days: np.ndarray, cohort: np.ndarray) -> float:
    """Minus the log of the chance that daily checks leave as many days of the week so empty."""
    used = np.unique(days % 7)
    if not 1 < len(used) < 7:
        return 0.0
    # A day between two others expects at least as many events as the poorer of them.
    gaps = _gaps(days, cohort)
    gaps = gaps[gaps["gap"] <= _LONGEST_BREAK]
    idle = sum(
        (back < gaps["gap"]) & ~np.isin((gaps["time"] - back) % 7, used)
        for back in range(1, _LONGEST_BREAK)
    )
    close = float((gaps["fewer"] * np.log(gaps["gap"] / (gaps["gap"] - idle))).sum())
    # Over several weeks, each day of the week expects its share.
    spread = len(days) * math.log(7 / len(used)) if len(np.unique(days)) >= 12 else 0.0
    return max(close, spread if len(used) < 6 else 0.0) - math.log(math.comb(7, len(used)))


def _weekly_pattern(days: np.ndarray, cohort: np.ndarray) -> np.ndarray | None:
    """The rows, all or those of a large cohort, that keep to some days of the week."""
    sizes = np.bincount(cohort)
    large = [own for own in np.argsort(-sizes)[:20] if 20 <= sizes[own] < len(days)]
    for rows in (np.ones(len(days), bool), *(cohort == own for own in large)):
        if _surprise(days[rows], cohort[rows]) > math.log((1 + len(large)) / _FALSE_ALARMS):
            return rows
    return None


def warn_of_weekdays(table: Table, days: np.ndarray, cohort: np.ndarray) -> bool:
    """Question even checks if dates, as days since 1970, avoid days of the week; say if it did."""
    days, cohort = np.floor(days[:_SAMPLE]), cohort[:_SAMPLE]
    if (rows := _weekly_pattern(days, cohort)) is None:
        return False
    used = set(days[rows] % 7)
    monday = WEEKDAYS.index("monday")
    week = np.arange(monday, monday + 7) % 7
    names = [WEEKDAYS[day][:3] for day in week if day in used]
    table.log.warn(
        f"Events{'' if rows.all() else ' of a group'} were noted on only {len(names)} days of the "
        "week, but evenly spaced checks were assumed, which biases the times. Give --checks "
        f"{','.join(names)} if those were the days, or the dates of the checks, or --checks seen.",
        **({"checks": ",".join(names)} if rows.all() else {}),
    )
    return True


def warn_of_weekly_gaps(table: Table, ages: np.ndarray, cohort: np.ndarray) -> None:
    """Likewise for whole ages, whose weekdays are not known."""
    ages, cohort = ages[:_SAMPLE], cohort[:_SAMPLE]
    if (ages % 1 == 0).all() and (rows := _weekly_pattern(ages, cohort)) is not None:
        shown = ", ".join(f"{age:g}" for age in np.unique(ages[rows])[:8])
        table.log.warn(
            f"The ages of events{'' if rows.all() else ' of a group'} ({shown}) have gaps as if "
            "some days of the week had no check, but evenly spaced checks were assumed, which "
            "biases the times. Give --checks with the ages of all checks, or --checks seen."
        )
