"""Insects reared one at a time, and their likelihood, in plain NumPy and SciPy."""

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc


def briere(temperature, a=5e-5, t_min=10.0, t_max=36.0):
    inside = (temperature > t_min) & (temperature < t_max)
    speed = a * temperature * (temperature - t_min) * np.sqrt(np.abs(t_max - temperature))
    return np.where(inside, speed, 0.0)


def rear(rng, size, stages, speeds, mortality, step=None):
    """Each insect's age at its fate, and whether it emerged. Rates are numbers, or one a step.

    An insect needs a Gamma(E) amount of development and withstands an exponential dose of risk.
    """
    needed, withstood = rng.gamma(stages, size=size) / stages, rng.exponential(size=size)
    if step is None:
        with np.errstate(divide="ignore"):
            emerges, dies = needed / speeds, withstood / mortality
    else:
        ages = step * np.arange(len(speeds) + 1)
        emerges, dies = (
            np.interp(amount, np.append(0, np.cumsum(rates * step)), ages, right=np.inf)
            for amount, rates in ((needed, speeds), (withstood, mortality))
        )
    return np.minimum(emerges, dies), emerges < dies


def sheet(ages, emerged, until, every=1.0, **labels):
    """The rows that checks up to `until` would give."""
    fate = np.where(ages > until, "alive", np.where(emerged, "emerged", "died"))
    day = np.minimum(every * np.ceil(ages / every), until)
    return pd.DataFrame({**labels, "day": day, "fate": fate})


def steady_course(ages, stages, speed, mortality):
    """The shares emerged and developing at a constant temperature."""
    rate = stages * speed
    emerged = (rate / (rate + mortality)) ** stages * gammainc(stages, (rate + mortality) * ages)
    return emerged, np.exp(-mortality * ages) * gammaincc(stages, rate * ages)


def summed_course(stages, speeds, mortality, step):
    """The same after each step of a record, by the closed form within each step."""
    rates = stages * speeds
    progress, hazard = (np.append(0, np.cumsum(x * step)) for x in (rates, mortality))
    ratio = np.where(rates > 0, mortality / np.maximum(rates, 1e-300), 0.0)
    ends = (1 + ratio) * np.stack([progress[:-1], progress[1:]])
    early, late = np.diff(gammainc(stages, ends), axis=0), -np.diff(gammaincc(stages, ends), axis=0)
    share = np.where(ends[0] < stages, early[0], late[0])
    with np.errstate(divide="ignore"):
        logs = np.log(share) + ratio * progress[:-1] - hazard[:-1] - stages * np.log1p(ratio)
    return np.append(0, np.cumsum(np.exp(logs))), np.exp(-hazard) * gammaincc(stages, progress)


def log_likelihood(rows, course, every=1.0):
    """Of a `sheet`, given a function from ages to the shares emerged and developing."""
    day, fate = rows["day"].to_numpy(), rows["fate"].to_numpy()
    (before, waiting), (after, left) = course(day - every), course(day)
    chances = after - before, waiting - left - (after - before)
    return np.log(np.select([fate == "emerged", fate == "died"], chances, left)).sum(axis=-1)
