"""Every law and every kind of record under hourly weather. Most are slow to compile."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from tests.inference import combined, outdoors
from tests.inference.combined import Choices
from tests.inference.joint.reared import holds, hourly

pytestmark = pytest.mark.long

RECORDS = ("end points", "milestones", "stage counts")
CASES = [
    Choices(model, observed, True, False, False, method, deaths)
    for model, observed, method, deaths in [
        ("uniform", "milestones", "mle", "cascade"),
        ("uniform", "milestones", "nuts", "own"),
        ("uniform", "end points", "mle", "own"),
        ("uniform", "stage counts", "nuts", "cascade"),
        ("slow-stage", "end points", "mle", "cascade"),
        ("slow-stage", "milestones", "mle", "own"),
        ("slow-stage", "stage counts", "mle", "cascade"),
        ("classes:2", "end points", "nuts", "own"),
        ("classes:2", "milestones", "mle", "cascade"),
        ("classes:2", "stage counts", "mle", "cascade"),
        ("phases:2", "end points", "mle", "cascade"),
        ("free", "end points", "mle", "own"),
    ]
]
every_case = pytest.mark.parametrize(
    "choices",
    [CASES[0], *(pytest.param(case, marks=pytest.mark.slow) for case in CASES[1:])],
    ids=lambda x: f"{x.model}-{x.observed}-{x.method}-{x.deaths}",
)


def fit_of(choices, sheet, options):
    stages = len(combined.PACES["free"][0]) if choices.model == "free" else "real"
    sampling = {"chains": 2, "warmup": 200, "draws": 400}
    return jp.fit(sheet, stages=stages, check_replicates=50, **options, **sampling)


@cache
def fitted(choices):
    return fit_of(choices, *outdoors.experiment(np.random.default_rng(1), choices))


def test_the_cases_hold_each_law_and_each_method_with_each_kind_of_record():
    laws = product(("uniform", "slow-stage", "classes:2"), RECORDS)
    assert {*laws} <= {(x.model, x.observed) for x in CASES}
    assert {*product(("mle", "nuts"), RECORDS)} == {(x.method, x.observed) for x in CASES}


@every_case
def test_the_truth_is_recovered(choices):
    """Up to ten checks by `holds`: a false alarm once in 200."""
    fit = fitted(choices)
    assert fit.converged, fit.warnings
    for prefix, t_min, time in zip(
        outdoors.prefixes(choices), outdoors.T_MINS, combined.TIMES, strict=False
    ):
        assert holds(fit.parameters[f"{prefix}t_min"], t_min, 0.5)
        assert holds(fit.parameters[f"{prefix}degree_days"], time * (25 - t_min), 0.45)
    for group, pond in zip(fit.groups, ("shade", "sun"), strict=True):
        ages = outdoors.live(np.random.default_rng(0), 50_000, choices, outdoors.met(pond))[0]
        emerged = ages[np.isfinite(ages[:, -1]), -1]
        assert holds(group.estimates["mean_time"], emerged.mean(), 0.12)
        assert holds(group.estimates["sd_time"], emerged.std(), 0.35)
        assert holds(group.estimates["survival"], len(emerged) / len(ages), 0.2)


@every_case
def test_forecasts_of_other_weather_hold_the_truth(choices):
    """The intervals are stretched to 3.5 standard errors, as in `holds`."""
    record = hourly(70, 21, 8, 10)
    forecast = jp.predict(fitted(choices), weather=record, draws=200)
    ages, death = outdoors.live(np.random.default_rng(0), 50_000, choices, record["temp"].values)
    each = [*forecast.milestones.values()] or [forecast.outcomes]
    for own, numbers in zip(ages.T, each, strict=True):
        own = own[np.isfinite(own)]
        truth = np.array([len(own) / len(ages), *np.quantile(own, [0.1, 0.5, 0.9])])
        value, low, high = numbers[0, :, :3].T
        assert (abs(value - truth) < 0.9 * (high - low)).all()
        assert (high - low < 0.2 * truth).all()
    if choices.deaths == "cascade":
        passed = (ages[:, :, None] <= forecast.ages).sum(axis=1)
        for place, shares in enumerate(forecast.life_stages.values()):
            truth = ((passed == place) & (death[:, None] > forecast.ages)).mean(axis=0)
            np.testing.assert_allclose(shares[0, :, 0], truth, atol=0.05)


@every_case
def test_weather_that_hardly_changes_gives_the_constant_fit(choices):
    """A swing of 0.001 °C is still followed hour by hour."""
    ponds = {"shade": hourly(90, 22, 0.001), "sun": hourly(90, 30, 0.001)}
    record = pd.concat(own.assign(site=name) for name, own in ponds.items())
    choices = choices._replace(method="mle")
    if choices.model != "uniform" and choices.observed != "stage counts":
        # At a constant temperature these runs and classes would each have a mortality of their own.
        choices = choices._replace(deaths="own")
    sheet, options = outdoors.experiment(np.random.default_rng(2), choices, record=record)
    changing = fit_of(choices, sheet, options)
    options = {name: x for name, x in options.items() if name not in ("weather", "start", "site")}
    sheet["celsius"] = sheet["pond"].map({"shade": 22, "sun": 30})
    steady = fit_of(choices, sheet, options | {"temperature": "celsius"})
    names = product(outdoors.prefixes(choices), ("t_min", "degree_days", "mortality"))
    pairs = [(changing.parameters[a + b], steady.parameters[a + b]) for a, b in names]
    for found, expected in zip(changing.groups, steady.groups, strict=True):
        pairs += [(found.estimates[x], expected.estimates[x]) for x in ("mean_time", "sd_time")]
    # The constant intervals of `free` are widened to take in those of `uniform`.
    parts = ("value",) if choices.model == "free" else ("value", "low", "high")
    for (found, expected), part in product(pairs, parts):
        width = expected.high - expected.low
        assert getattr(found, part) == pytest.approx(getattr(expected, part), abs=0.1 * width)


def test_weather_that_never_changes_is_the_constant_fit_itself():
    record = pd.concat(hourly(60, x, 0).assign(site=str(x)) for x in (22, 30))
    choices = CASES[0]
    sheet, options = outdoors.experiment(np.random.default_rng(3), choices, 200, record)
    changing = fit_of(choices, sheet, options)
    options = {name: x for name, x in options.items() if name not in ("weather", "start", "site")}
    steady = fit_of(choices, sheet.astype({"pond": int}), options | {"temperature": "pond"})
    assert changing.parameters == steady.parameters
