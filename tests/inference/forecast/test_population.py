"""A fit's process against the fit's own estimates and forecasts."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpop as jp

SAVED = Path(__file__).parents[1] / "saved_fits"
slow = pytest.mark.slow


def process_of(name, *arguments, **options):
    fit = jp.load_fit(SAVED / name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        return fit, fit.process(*arguments, **options)


def passage(process, prefix=""):
    """The mean time, SD and survival of those that pass through some stages."""
    nobody_but_one = dict.fromkeys(process.species, 1.0)
    own = [event for event in process.events if event.name.startswith(prefix)]
    death, promotion = np.reshape([e.rate(nobody_but_one, {}, 0.0) for e in own], (-1, 2)).T
    exits = death + promotion
    return np.sum(1 / exits), np.sqrt(np.sum(exits**-2.0)), np.prod(promotion / exits)


def assert_as_estimated(found, estimates):
    time, sd, survival = (estimates[name].value for name in ("mean_time", "sd_time", "survival"))
    np.testing.assert_allclose([found[0], found[2]], [time, survival], rtol=1e-6)
    np.testing.assert_allclose(found[1], sd, rtol=0.03)


def test_a_group_keeps_its_mean_time_spread_and_survival():
    fit, process = process_of("format1-mle-uniform")
    assert process.species[::43] == ("stage_0", "emerged")
    assert_as_estimated(passage(process), fit.groups[0].estimates)

    fit, process = process_of("format1-life-stages")
    for phase in fit.groups[0].phases:
        assert_as_estimated(passage(process, phase.name), phase.estimates)


@slow
def test_classes_are_merged_with_a_warning():
    with pytest.warns(jp.JaxpopWarning, match="2 classes"):
        fit, process = process_of("format2-default", treatment={"case": "burst"})
    assert_as_estimated(passage(process), fit.groups[0].estimates)


@pytest.mark.parametrize(
    ("name", "food"),
    [("format2-life-stage-curves", "poor"), pytest.param("format1-joint-nuts", "rich", marks=slow)],
)
def test_a_thermal_fit_is_the_same_at_a_number_and_under_a_function(name, food):
    treatment = {"food": food}
    fit, steady = process_of(name, 25, treatment=treatment)
    _, changing = process_of(name, lambda t: 25.0 + t, treatment=treatment)
    np.testing.assert_allclose(passage(changing), passage(steady), rtol=1e-10)
    if fit.method == "mle":
        (group,) = (g for g in fit.groups if g.group == {"celsius": 25, **treatment})
        for phase in group.phases:
            assert_as_estimated(passage(steady, phase.name), phase.estimates)

    # In the cold nobody develops, and deaths go on.
    ones = dict.fromkeys(changing.species, 1.0)
    death, promotion = (event.rate(ones, {}, -40.0) for event in changing.events[:2])
    assert promotion < 1e-8 < death


@slow
def test_a_cohort_under_weather_follows_the_forecast():
    hours = np.arange(24 * 150)
    celsius = 17 + 4 * np.sin(hours / 150) + 7 * np.sin(2 * np.pi * (hours + 0.5) / 24)
    fit, process = process_of("format1-weather", lambda t: jnp.interp(24 * t - 0.5, hours, celsius))
    weather = pd.DataFrame({"time": pd.date_range("2024-05-01", periods=len(hours), freq="h")})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpopWarning)
        forecast = jp.predict(fit, weather=weather.assign(temperature=celsius), draws=20)
    paths = jp.simulate(
        process, {"stage_0": 500}, forecast.ages, key=jax.random.key(0), replicates=200
    )
    # Chance moves a share of 100,000 insects by 0.0016 at most, and rounding E by less.
    emerged = paths.populations[..., -1].mean(axis=0) / 500
    assert emerged[-1] > 0.3
    np.testing.assert_allclose(emerged, forecast.emerged[0, :, 0], atol=0.01)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("format1-joint", {}, "Give the temperature"),
        ("format1-joint", {"temperature": 25}, "has 2 treatments.*food"),
        ("format1-mle-uniform", {"temperature": 25}, "no thermal curve"),
        ("format2-default", {}, "matches . groups"),
    ],
)
def test_a_process_needs_one_treatment_and_the_right_temperature(name, options, message):
    with pytest.raises(jp.InputError, match=message):
        process_of(name, **options)
