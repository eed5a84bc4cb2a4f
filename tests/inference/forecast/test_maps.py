import json

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxpop as jp
from jaxpop.cli.app import run
from tests.inference.joint.reared import fitted, hourly

QUICK = {"treatment": {"food": "poor"}, "draws": 20}


def grid():
    """In kelvin, with a cell of sea."""
    record = hourly(70, 0, 5)
    means = np.array([[21.0, 23, 25], [27, 29, np.nan]])
    axes = {"time": record["time"], "lat": [50.0, 49.5], "lon": [4.0, 4.5, 5.0]}
    values = 273.15 + means + record["temp"].to_numpy()[:, None, None]
    return xarray.DataArray(values, axes, name="t2m", attrs={"units": "K"})


def test_each_cell_is_the_forecast_of_its_own_weather():
    forecast = jp.predict(fitted(), weather=grid(), **QUICK)
    found = forecast.to_xarray()
    assert "'t2m', in K" in forecast.reading[0]
    alone = jp.predict(fitted(), weather=hourly(70, 27, 5), **QUICK).to_frame().iloc[0]
    cell = found.sel(lat=49.5, lon=4.0)
    for name in ("survival", "age_10", "age_90"):
        np.testing.assert_allclose(
            cell[name][:3], alone[[name, f"{name}_low", f"{name}_high"]].astype(float), rtol=1e-9
        )
    assert cell["date_50"][0] == alone["date_50"]
    assert found["age_50"].sel(bound="value").isnull().sum() == 1
    assert forecast.to_frame()["age_50"].dropna().is_monotonic_decreasing


def test_a_projection_past_the_reach_of_nanoseconds_keeps_its_dates():
    centuries = np.timedelta64(146_097, "D")  # 400 years
    now = grid()
    later = now.assign_coords(time=now["time"].to_numpy().astype("datetime64[s]") + centuries)
    early, late = (jp.predict(fitted(), weather=x, **QUICK).to_xarray() for x in (now, later))
    dates = [each["date_50"].to_numpy().astype("datetime64[s]") for each in (early, late)]
    np.testing.assert_array_equal(dates[1], dates[0] + centuries)
    start = str(dates[0].flat[0] + centuries)[:10]
    from_then = jp.predict(fitted(), weather=later, start=start, **QUICK).to_xarray()
    assert from_then["start"].to_numpy() == np.datetime64(start)


@pytest.mark.long
def test_a_dask_array_is_not_touched_until_asked_and_two_workers_agree():
    from distributed import Client, LocalCluster

    touched = []

    def watched(block):
        touched.append(block.shape)
        return block

    chunked = grid().chunk(lat=1, lon=2, time=500)
    spied = chunked.copy(data=chunked.data.map_blocks(watched, meta=np.zeros((0, 0, 0))))
    lazy = jp.predict(fitted(), weather=spied, **QUICK).to_xarray()
    assert not touched
    expected = jp.predict(fitted(), weather=grid(), **QUICK).to_xarray()
    xarray.testing.assert_allclose(lazy.compute(), expected, rtol=1e-12)
    assert touched

    lazy = jp.predict(fitted(), weather=chunked, **QUICK).to_xarray()
    where = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as pool, Client(pool):
        xarray.testing.assert_allclose(lazy.compute(), expected, rtol=1e-12)


def test_command_reads_daily_extremes_and_writes_netcdf_and_a_map(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jp.save_fit(fitted(), "fit")
    daily = (grid() - 273.15).resample(time="D")
    extremes = xarray.Dataset({"tmin": daily.min(), "tmax": daily.max()})
    for own in extremes.values():
        own.attrs["units"] = "degC"
    extremes.to_netcdf("daily.nc", engine="h5netcdf")
    command = ["predict", "fit", "--weather", "daily.nc", "--draws", "20"]
    assert run(command) == 2
    assert "Add --out" in capsys.readouterr().err
    assert run([*command, "--out", "out", "--json"]) == 0
    assert "Daily minima are in 'tmin', in °C." in json.loads(capsys.readouterr().out)["reading"]
    with xarray.open_dataset("out/forecast.nc") as found:
        own = found.sel(treatment="food poor", bound="value")
        by_hour = jp.predict(fitted(), weather=grid(), **QUICK).to_xarray().sel(bound="value")
        np.testing.assert_allclose(own["age_50"], by_hour["age_50"], atol=0.4)
        assert abs(own["date_50"] - by_hour["date_50"])[0].max() < pd.Timedelta(days=1)
        assert own["date_50"][1, 2].isnull()
    assert (tmp_path / "out" / "forecast.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda own: own.drop_attrs(), "states no unit"),
        (lambda own: own.assign_attrs(units="mm"), "no unit of temperature"),
        (lambda own: own.assign_attrs(units="degC"), "must hold temperatures"),
        (lambda own: own.fillna(-9999), "no other code"),
        (lambda own: own.drop_isel(time=range(50, 90)), "has gaps"),
        (lambda own: xarray.Dataset({"a": own, "b": own}), "Name one"),
    ],
)
def test_a_grid_that_could_be_misread_is_refused(spoil, said):
    with pytest.raises(jp.InputError, match=said):
        jp.predict(fitted(), weather=spoil(grid()), **QUICK)
