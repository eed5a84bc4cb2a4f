"""Lab sheets simulated insect by insect in plain NumPy, with none of jaxpop's own laws."""

import numpy as np
import pandas as pd


def lives(rng, shape, phases):
    """Each insect's age at its fate, and whether that was emergence.

    `phases` lists (stages, mean time among survivors, chance of surviving the phase).
    """
    age, alive = np.zeros(shape), np.ones(shape, bool)
    for stages, mean_time, survival in phases:
        exits = stages / mean_time
        rate = exits * survival ** (1 / stages)
        development = rng.gamma(stages, 1 / rate, shape)
        with np.errstate(divide="ignore"):
            death = rng.exponential(1.0, shape) / (exits - rate)
        age += alive * np.minimum(development, death)
        alive &= development < death
    return age, alive


def sheet(rng, experiments, insects, phases, *, interval=1.0, deaths="dated", until=None):
    """A row for each insect of each experiment, and the options that read it.

    Deaths are `dated`, `undated` (noted without a day) or `unseen` (a row with no event).
    """
    age, emerged = (part.ravel() for part in lives(rng, (experiments, insects), phases))
    day = np.ceil(age / interval) * interval if interval else age
    is_seen = day <= (np.inf if until is None else until)
    frame = pd.DataFrame({"experiment": np.repeat(np.arange(experiments), insects)})
    roles = {"by": "experiment", "interval": interval, "until": until}
    if deaths == "unseen":
        frame["emerged"] = np.where(emerged & is_seen, day, np.nan)
        return frame, roles | {"emerged": "emerged"}
    frame["day"] = np.where(is_seen, np.where(emerged | (deaths == "dated"), day, np.nan), until)
    words = np.where(is_seen, np.where(emerged, 0, 1), 2)
    frame["fate"] = pd.Categorical.from_codes(words, ["emerged", "died", "censored"])
    return frame.astype({"day": float}), roles | {"time": "day", "fate": "fate"}


def truth(phases):
    """The quantities that a fit reports for the whole cascade."""
    stages, times, survivals = np.array(phases, float).T
    total, mean_time, survival = stages.sum(), times.sum(), survivals.prod()
    rate = total / mean_time * survival ** (1 / total)
    return {
        "stages": total,
        "rate": rate,
        "mortality": total / mean_time - rate,
        "mean_time": mean_time,
        "sd_time": np.sqrt(np.sum(times**2 / stages)),
        "survival": survival,
    }
