"""Life stages by other routes than the package's: event by event, and by matrix exponentials."""

import numpy as np
import pandas as pd
from scipy.linalg import expm


def rates_of(stages, times, survival):
    """r and q of phases with these lengths, mean times and chances of survival."""
    stages, times, survival = (np.asarray(x, float) for x in (stages, times, survival))
    rates = stages / times * survival ** (1 / stages)
    return rates, stages / times - rates


def live(rng, size, stages, rates, mortality):
    """The age at each milestone (inf if never reached) and at death, one stage at a time."""
    age, death = np.zeros(size), np.full(size, np.inf)
    milestones = []
    for length, rate, risk in zip(stages, rates, mortality, strict=True):
        for _ in range(length):
            age = age + rng.exponential(1 / (rate + risk), size)
            dies = np.isinf(death) & (rng.random(size) < risk / (rate + risk))
            death[dies] = age[dies]
        milestones.append(np.where(np.isinf(death), age, np.inf))
    return np.column_stack(milestones), death


def milestone_sheet(rng, size, names, *cascade, interval=1.0, until=np.inf):
    """The check at which each event was noted, or NaN."""
    events = np.column_stack(live(rng, size, *cascade))
    noted = np.ceil(events / interval) * interval if interval else events
    noted[np.isinf(noted) | (noted > until)] = np.nan
    return pd.DataFrame(noted, columns=[*names, "died"])


def count_stages(milestones, death, age):
    """How many are alive in each stage."""
    stage = (milestones[death > age] <= age).sum(axis=1)
    return np.bincount(stage, minlength=milestones.shape[1] + 1)


def generator(stages, rates, mortality):
    """The chain, with the emerged and then the dead of each phase last; and each state's label."""
    size, total = len(stages), sum(stages)
    phase = np.repeat(np.arange(size), stages)
    matrix = np.zeros((total + 1 + size,) * 2)
    for state, own in enumerate(phase):
        matrix[state, state + 1] = rates[own]
        matrix[state, total + 1 + own] = mortality[own]
    return matrix - np.diag(matrix.sum(axis=1)), np.r_[phase, size, np.arange(size)]


def record_chance(cascade, ages, ending, end, interval):
    """One record's chance, by filtering the whole chain at the ends of its intervals."""
    matrix, phase = generator(*cascade)
    is_dead = np.arange(len(phase)) > sum(cascade[0])
    last, conditions = 0, []
    for number, age in enumerate(ages):
        if not np.isnan(age):
            conditions += [(age - interval, phase <= number), (age, phase > number)]
            last = number + 1
    if ending == "died":
        conditions += [(end - interval, ~is_dead), (end, is_dead & (phase == last))]
    elif ending == "developing":
        conditions.append((end, ~is_dead & (phase == last)))
    elif ending == "unfinished":
        conditions.append((end, phase == last))
    state, now = np.eye(len(phase))[0], 0.0
    for age, allowed in sorted(conditions, key=lambda condition: condition[0]):
        state, now = state @ expm(matrix * (max(age, 0) - now)) * allowed, max(age, 0)
    return state.sum()


def stage_chances(cascade, ages):
    """[age, stage]: the chance of being alive in each phase, and of having finished the last."""
    matrix, phase = generator(*cascade)
    alive = sum(cascade[0]) + 1
    return np.array([np.bincount(phase[:alive], expm(matrix * age)[0, :alive]) for age in ages])


def assert_recovers(group, stages, times, survival=None):
    """Each truth must lie within twice its interval's reach: a false alarm once in 10,000 each."""
    truths = {"stages": stages, "mean_time": times}
    if survival is not None:
        rates, mortality = rates_of(stages, times, survival)
        truths |= {"survival": survival, "rate": rates, "mortality": mortality}
    assert group.converged
    for name, values in truths.items():
        for phase, truth in zip(group.phases, values, strict=True):
            found = phase.estimates[name]
            # Whole numbers round the ends inward.
            slack = name == "stages"
            low, high = (found.low - slack) / found.value, (found.high + slack) / found.value
            assert low**2 <= truth / found.value <= high**2, (phase.name, name, found)
            assert high / low < 2, (phase.name, name, found)
