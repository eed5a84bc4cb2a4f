"""Experiments of every kind, reared stage by stage in plain NumPy."""

from typing import NamedTuple

import numpy as np
import pandas as pd

T_MIN, RICH_SPEED, VIAL_SD, MORTALITY = 10.0, 1.2, 0.06, 0.02
LIFE_STAGES, TIMES = ("larva", "pupa"), (8.0, 5.0)  # at 25 °C, on poor food
# Each stage's share of its life stage's time, in each of some equally common classes.
PACES = {
    "uniform": [np.full(12, 1 / 12)],
    "slow-stage": [np.array([0.3, *[0.7 / 11] * 11])],
    "phases:2": [np.array([*[0.5 / 3] * 3, *[0.5 / 9] * 9])],
    "classes:2": [np.full(30, 0.75 / 30), np.full(30, 1.25 / 30)],
    "free": [np.array([0.35, 0.3, 0.2, 0.15])],
}


class Choices(NamedTuple):
    model: str
    observed: str
    curve: bool
    formula: bool
    vials: bool
    method: str
    deaths: str

    @property
    def life_stages(self):
        return 1 if self.observed == "end points" else 2


def live(rng, size, choices, speed):
    """Each insect's age at each milestone, or inf, and at death."""
    paces = np.array(PACES[choices.model])[rng.integers(len(PACES[choices.model]), size=size)]
    age, death, milestones = np.zeros(size), np.full(size, np.inf), []
    for time in TIMES[: choices.life_stages]:
        duration = rng.exponential(paces * time / speed).sum(axis=1)
        wait = rng.exponential(1 / MORTALITY, size)
        if choices.deaths == "own":  # a burst, early in the life stage
            wait = np.where(wait < time / speed, rng.uniform(1, 2, size), np.inf)
        dies = np.isfinite(wait) if choices.deaths == "own" else wait < duration
        death = np.where(dies & np.isinf(death), age + wait, death)
        age = age + duration
        milestones.append(np.where(np.isinf(death), age, np.inf))
    return np.column_stack(milestones), death


def truth(choices):
    """The whole life's mean time and survival, in a typical vial at 25 °C on poor food."""
    ages = live(np.random.default_rng(0), 200_000, choices, 1.0)[0][:, -1]
    return ages[np.isfinite(ages)].mean(), np.isfinite(ages).mean()


def experiment(rng, choices, insects=1200):
    """A sheet, and the keywords that fit it."""
    temperatures = (25, 32) if choices.curve else (25,)
    foods = ("poor", "rich") if choices.formula else ("poor",)
    conditions = [(celsius, food) for celsius in temperatures for food in foods]
    vials, parts = max(8 // len(conditions), 2) if choices.vials else 1, []
    for celsius, food in conditions:
        for vial in range(vials):
            speed = (celsius - T_MIN) / (25 - T_MIN) * RICH_SPEED ** (food == "rich")
            speed *= np.exp(rng.normal(0, VIAL_SD * choices.vials))
            lives = live(rng, insects // len(conditions) // vials, choices, speed)
            rows, roles = recorded(choices.observed, *lives)
            parts.append(rows.assign(celsius=celsius, food=food, vial=vial))
    options = {"model": choices.model, "method": choices.method, "deaths": choices.deaths}
    options |= {"temperature": "celsius", "curve": "linear"} if choices.curve else {}
    options |= {"mortality_curve": "constant"} if choices.curve else {}
    options |= {"rate_formula": "food"} if choices.formula else {}
    options |= {"cohort": "vial", "vial_effects": True} if choices.vials else {}
    return pd.concat(parts, ignore_index=True), roles | options


def recorded(observed, milestones, death):
    if observed == "stage counts":
        days = np.arange(3.0, 22, 3)
        counts = [np.bincount((milestones[death > t] <= t).sum(axis=1), minlength=3) for t in days]
        rows = pd.DataFrame(counts, columns=[*LIFE_STAGES, "adult"]).assign(day=days)
        return rows, {"stage_counts": [*LIFE_STAGES, "adult"], "initial": len(death)}
    noted = 2 * np.ceil(np.column_stack([milestones, death]) / 2)
    names = LIFE_STAGES[: milestones.shape[1]]
    rows = pd.DataFrame(np.where(np.isinf(noted), np.nan, noted), columns=[*names, "died"])
    roles = {"milestone": {x: x for x in names}} if len(names) > 1 else {"emerged": "larva"}
    return rows, roles | {"died": "died", "interval": 2}
