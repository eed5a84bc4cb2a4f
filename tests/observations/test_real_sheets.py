"""The readers on other people's files, against likelihoods computed elsewhere with SciPy."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import jaxpop as jp
from jaxpop.observations.cells import Outcome
from jaxpop.observations.series import read_series
from jaxpop.observations.weather import read_weather

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")


def keywords(options):
    roles = {}
    for part in f" {options}".split(" --")[1:]:
        name, *value = shlex.split(part)
        name = name.replace("-", "_")
        if name in ("by", "count", "cohort"):
            roles.setdefault(name, []).extend(value)
        elif name not in ("model", "stages"):
            roles[name] = value[0] if value else True
    return roles


def log_likelihood(cells, fit):
    stages, mortality = fit["stages"], fit.get("mortality", 0.0)
    exit_rate = stages / fit["mean_time"]
    law, survival = gamma(stages, scale=1 / exit_rate), (1 - mortality / exit_rate) ** stages

    def not_emerged(t):
        return 1 - survival * law.cdf(t)

    def developing(t):
        return np.exp(-mortality * t) * gamma.sf(t, stages, scale=1 / (exit_rate - mortality))

    def dead(t):
        return not_emerged(t) - np.where(np.isinf(t), 0, developing(np.where(np.isinf(t), 0, t)))

    lo, hi = cells["lo"].to_numpy(), cells["hi"].to_numpy()
    emerged = survival * np.maximum(law.cdf(hi) - law.cdf(lo), law.sf(lo) - law.sf(hi))
    choices = [emerged, dead(hi) - dead(lo), developing(lo), not_emerged(lo)]
    some = cells["count"].to_numpy() > 0
    return cells["count"][some] @ np.log(np.choose(cells["outcome"], choices)[some])


@pytest.mark.parametrize("case", range(6))
def test_reference_fits_have_their_size_and_likelihood(shared, case):
    reference = json.loads((shared / "reference/fits.json").read_text())[case]
    read = jp.read_observations(
        shared / "data" / reference["file"], **keywords(reference["options"])
    )
    for fit in reference["groups"]:
        [members] = [cohorts for label, cohorts in read.groups() if label == fit["group"]]
        cells = read.cells[read.cells["cohort"].isin(members)]
        assert cells["count"].sum() == fit["n"]
        assert log_likelihood(cells, fit) == pytest.approx(fit["log_likelihood"], abs=1e-3)
    assert set(read.cells["outcome"]) <= set(Outcome)


def test_the_raw_sierrensis_sheet_agrees_with_its_authors_cleaned_one(shared):
    folder = shared / "data/aedes-sierrensis-couper"
    raw = folder / "LifeHistoryData_PreProcessing.csv"
    roles = {"start": "Date.Started", "emerged": "Date.Pupation", "died": "Date.Larval.Death"}
    with pytest.raises(jp.InputError, match="--skip-bad-rows"):
        jp.read_observations(raw, **roles)
    roles |= {"skip_bad_rows": True, "by": "SampleID", "label_case": "distinct"}

    def by_insect(path):
        read = jp.read_observations(path, **roles)
        names = read.cohorts["SampleID"].to_numpy()[read.cells["cohort"]]
        return read, set(zip(names, read.cells["outcome"], read.cells["hi"], strict=True))

    read, found = by_insect(raw)
    assert "is before the same insect's emergence" in set(read.left_out["problem"])
    _, cleaned = by_insect(folder / "LifeHistoryTraitExp_Data.csv")
    assert len(cleaned) > 1500
    assert cleaned <= found


def test_the_raw_sierrensis_sheet_has_deaths_without_a_year(shared):
    path = shared / "data/aedes-sierrensis-couper/LifeHistoryData_PreProcessing.csv"
    roles = {"start": "Date.Started", "emerged": "Date.Adult.Eclosion", "died": "Date.Pupal.Death"}
    read = jp.read_observations(path, **roles, skip_bad_rows=True)
    deaths = read.cells[read.cells["outcome"] == Outcome.DIED]
    sheet = pd.read_csv(path).dropna(subset="Date.Pupal.Death")
    died = pd.to_datetime(sheet["Date.Pupal.Death"] + "-2022", format="%d-%b-%Y", errors="coerce")
    ages = (died - pd.to_datetime(sheet["Date.Started"], format="%m/%d/%y")).dt.days
    ages = ages[sheet["Date.Adult.Eclosion"].isna()].dropna()
    assert sorted(np.repeat(deaths["hi"], deaths["count"])) == sorted(ages)


def test_the_outdoor_culex_files_with_their_opposite_date_orders(shared):
    folder = shared / "data/culex-pipiens-semifield"
    counts = pd.read_csv(folder / "data_vtemp.csv")
    found = read_series(folder / "data_vtemp.csv", series="Batch")
    days = pd.to_datetime(counts["Date"], format="%d/%m/%Y").groupby(counts["Batch"])
    assert list(found.times[:, -1]) == list((days.max() - days.min()).dt.days)
    assert np.nansum(found.counts) == counts.iloc[:, 2:].sum().sum()

    hourly = pd.read_csv(folder / "pet2017_temp_hourly.csv")
    weather = read_weather(folder / "pet2017_temp_hourly.csv")
    times = pd.to_datetime(hourly["Time"], format="%m/%d/%Y %H:%M:%S")
    np.testing.assert_array_equal(weather.edges[0][:-1], times)
    np.testing.assert_allclose(weather.temperatures[0], hourly["Tmean"])
    assert not weather.warnings
