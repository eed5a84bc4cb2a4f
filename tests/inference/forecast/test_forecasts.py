import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.stats import gamma

import jaxpop as jp
from jaxpop.cli.app import run
from tests.inference.joint import reared, simulator
from tests.inference.joint.reared import fitted, hourly

POOR = {"treatment": {"food": "poor"}}


def fitted_rates(temperature):
    """E, speed and mortality on poor food, from the published coefficients alone."""
    value = {name: each.value for name, each in fitted().parameters.items()}
    shape = (value[name] for name in ("mortality", "mortality_slope", "mortality_curvature"))
    speed = simulator.briere(temperature, **fitted().joint[0].coefficients)
    return value["stages"], speed, reared.mortality(temperature, *shape)


def test_constant_temperature_is_the_gamma_law():
    forecast = jp.predict(fitted(), temperature=[18, 27], **POOR)
    stages, speed, risk = fitted_rates(27.0)
    emerged = simulator.steady_course(forecast.ages, stages, speed, risk)[0]
    np.testing.assert_allclose(forecast.emerged[1, :, 0], emerged, atol=1e-9)
    row = forecast.to_frame().iloc[1]
    ages = gamma.ppf([0.1, 0.5, 0.9], stages, scale=1 / (stages * speed + risk))
    np.testing.assert_allclose(row[["age_10", "age_50", "age_90"]].astype(float), ages)
    assert row["age_50_cohort_low"] < row["age_50_low"] < ages[1] < row["age_50_high"]
    assert forecast.to_xarray()["survival"].sel(bound="value")[1] == row["survival"]


def test_weather_is_the_closed_form_however_coarse_the_record():
    record = hourly(80, 22, 13)
    expected = simulator.summed_course(*fitted_rates(record["temp"].to_numpy()), 1 / 24)[0]
    forecast = jp.predict(fitted(), weather=record, **POOR)
    days = len(forecast.ages)
    np.testing.assert_allclose(forecast.emerged[0, :, 0], expected[::24][:days], atol=1e-9)
    half = np.interp(expected[-1] / 2, expected, np.arange(len(expected)) / 24)
    row = forecast.to_frame().iloc[0]
    assert row["age_50"] == pytest.approx(half, abs=1e-4)
    assert abs(row["date_50"] - row["start"] - pd.Timedelta(days=half)) < pd.Timedelta(minutes=1)

    with pytest.warns(jp.JaxpopWarning, match="daily cycle"):
        coarse = jp.predict(fitted(), weather=hourly(80, 27, 0)[::240], **POOR)
    steady = jp.predict(fitted(), temperature=27, **POOR)
    np.testing.assert_allclose(coarse.outcomes[..., :3], steady.outcomes[..., :3], rtol=1e-4)


def test_cohort_intervals_hold_95_percent_of_simulated_cohorts():
    """With the parameters known. 400 draws and 2,000 cohorts put 4 SDs at about 0.045."""
    model, record, rng = fitted().joint[0], hourly(80), np.random.default_rng(0)
    certain = replace(fitted(), joint=[replace(model, draws=[model.values] * 400)])
    low, high = jp.predict(certain, weather=record, size=40, **POOR).outcomes[0, :, 3:].T
    ages, emerged = simulator.rear(
        rng, (2000, 40), *fitted_rates(record["temp"].to_numpy()), 1 / 24
    )
    levels = [0.1, 0.5, 0.9]
    dates = np.nanquantile(np.where(emerged, ages, np.nan), levels, axis=1, method="inverted_cdf")
    seen = np.vstack([emerged.mean(axis=1), dates]).T
    np.testing.assert_allclose(((low <= seen) & (seen <= high)).mean(axis=0), 0.95, atol=0.045)


def test_a_batch_of_sites_and_starts_equals_each_alone():
    records = [hourly(90, mean) for mean in (20, 24, 28)]
    axes = {"pond": list("abc"), "time": records[0]["time"]}
    grid = xarray.DataArray([record["temp"] for record in records], axes)
    batch = jp.predict(fitted(), weather=grid, start=["2024-05-01", "2024-05-09 12:30"])
    assert list(batch.cases) == ["food", "pond", "start"]
    assert len(batch.cases) == 12
    alone = jp.predict(fitted(), weather=records[2], start="2024-05-09 12:30", **POOR)
    np.testing.assert_allclose(batch.outcomes[5, :, :3], alone.outcomes[0, :, :3], rtol=1e-5)
    assert batch.emerged[5, -1, 0] == pytest.approx(alone.outcomes[0, 0, 0])


@pytest.mark.parametrize("ending", ["stops", "has a gap"])
def test_a_record_that_ends_too_soon_leaves_the_rest_unknown(ending):
    record = hourly(60).drop(range(24 * 18, 24 * (60 if ending == "stops" else 20)))
    with pytest.warns(jp.JaxpopWarning) as caught:
        forecast = jp.predict(fitted(), weather=record, **POOR)
    assert any("still developing" in str(each.message) for each in caught)
    whole = jp.predict(fitted(), weather=hourly(60), **POOR).to_frame().iloc[0]
    row = forecast.to_frame().iloc[0]
    assert np.isnan([row["survival"], row["age_90"]]).all()
    assert row["survival_low"] < whole["survival"] < row["survival_high"]
    assert row["age_10"] == pytest.approx(whole["age_10"], abs=0.1)
    assert forecast.emergence_frame()["age"].max() == 18


def test_temperatures_outside_the_fit_draw_a_warning():
    with pytest.warns(jp.JaxpopWarning) as caught:
        row = jp.predict(fitted(), temperature=5, **POOR).to_frame().iloc[0]
    assert "outside the fitted temperatures, 8 to 38" in str(caught[0].message)
    assert row["survival"] == 0
    assert np.isnan(row["age_50"])
    with pytest.warns(jp.JaxpopWarning, match="outside the fitted temperatures"):
        forecast = jp.predict(fitted(), weather=hourly(80, 30, 9), **POOR)
    assert forecast.outside[0] == pytest.approx(3 / 24, abs=0.005)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "either --temperature"),
        ({"temperature": 300}, "in °C"),
        ({"temperature": 20, "treatment": {"food": "none"}}, "knows nothing of food none"),
        ({"temperature": 20, "treatment": {"diet": "poor"}}, "no treatment 'diet'"),
        ({"temperature": 20, "size": 0}, "--size"),
        ({"weather": hourly(2), "start": "01/05/2024"}, "date such as"),
        ({"weather": hourly(2), "start": "2020-01-01"}, "no temperature at the start"),
        ({"weather": hourly(2), "time_unit": "hour"}, "are in days"),
    ],
)
def test_bad_requests_are_explained(options, said):
    with pytest.raises(jp.InputError, match=said):
        jp.predict(fitted(), **options)


def test_command_reads_daily_extremes_and_writes_its_files(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jp.save_fit(fitted(), "fit")
    days = pd.date_range("2024-05-01", periods=80)
    pd.DataFrame({"date": days, "night": 60, "noon": 85}).to_csv("daily.csv", index=False)
    settings = [f"--weather-option={x}" for x in ("minimum=night", "maximum=noon", "unit=F")]
    command = ["predict", "fit", "--weather", "daily.csv", *settings, "--treatment", "food=poor"]
    assert run([*command, "--out", "out"]) == 0
    assert "50% emerged" in capsys.readouterr().out
    assert run([*command, "--json"]) == 0
    (case,) = json.loads(capsys.readouterr().out)["cases"]
    table = pd.read_csv("out/forecast.csv")
    assert case["age_50"]["value"] == pytest.approx(table["age_50"].item())
    assert case["date_50"]["value"].startswith("2024-05-2")
    assert pd.read_csv("out/emergence.csv")["emerged"].max() == pytest.approx(
        case["survival"]["value"], abs=1e-5
    )
    assert (tmp_path / "out" / "forecast.png").stat().st_size > 5000
    assert run(command[:4]) == 2
    assert "--weather-option" in capsys.readouterr().err
