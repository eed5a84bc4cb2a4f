"""Experiments under hourly weather, reared one stage at a time in plain NumPy."""

from functools import cache

import numpy as np
import pandas as pd

from tests.inference.combined import LIFE_STAGES, MORTALITY, PACES, TIMES, recorded
from tests.inference.joint.reared import hourly

T_MINS = (10.0, 14.0)  # each life stage has its own curve, so no one clock serves both
LAID = pd.Timestamp("2024-05-01")


@cache
def weather():
    """Each pond has warm and cool spells. In the shade, nights stop the pupae."""
    ponds = {"shade": hourly(90, 19, 6, 5), "sun": hourly(90, 29, 4, -3)}
    spells = 3 * np.sin(np.arange(90 * 24) / 29)
    return pd.concat(x.assign(site=name, temp=x["temp"] + spells) for name, x in ponds.items())


def met(pond):
    return weather().query("site == @pond")["temp"].to_numpy()


def live(rng, size, choices, temperatures):
    """Each insect's age at each milestone, or inf, and at death."""
    ages = np.arange(len(temperatures) + 1) / 24
    paces = np.array(PACES[choices.model])[rng.integers(len(PACES[choices.model]), size=size)]
    age, death, milestones = np.zeros(size), np.full(size, np.inf), []
    for time, t_min in zip(TIMES[: choices.life_stages], T_MINS, strict=False):
        speeds = np.maximum(temperatures - t_min, 0) / (25 - t_min) / time
        clock, entered = np.append(0, np.cumsum(speeds) / 24), age
        for pace in paces.T:
            needed = np.interp(age, ages, clock) + rng.exponential(pace)
            age = np.interp(needed, clock, ages, right=np.inf)
        dies = entered + rng.exponential(1 / MORTALITY, size)
        if choices.deaths == "own":  # a burst, as large as the usual stay allows
            stay = np.interp(np.interp(entered, ages, clock) + 1, clock, ages)
            dies = np.where(dies < stay, entered + rng.uniform(1, 2, size), np.inf)
        else:
            dies[dies >= age] = np.inf
        death = np.where(np.isinf(death), dies, death)
        milestones.append(np.where(np.isinf(death), age, np.inf))
    return np.column_stack(milestones), death


def experiment(rng, choices, insects=1000, record=None):
    """A sheet of two ponds, and the keywords that fit it."""
    record, parts = weather() if record is None else record, []
    for pond, own in record.groupby("site"):
        lives = live(rng, insects // 2, choices, own["temp"].to_numpy())
        rows, roles = recorded(choices.observed, *lives)
        parts.append(rows.assign(pond=pond, laid=LAID))
    options = {"model": choices.model, "method": choices.method, "deaths": choices.deaths}
    options |= {"curve": "linear", "mortality_curve": "constant"}
    where = {"weather": record, "start": "laid", "site": "pond"}
    return pd.concat(parts, ignore_index=True), roles | options | where


def prefixes(choices):
    return [f"{name}." for name in LIFE_STAGES] if choices.life_stages > 1 else [""]
