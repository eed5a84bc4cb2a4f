import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.inference.results import QUANTITIES, Estimate, StageCurve, saved
from jaxpop.report import wording
from jaxpop.report.page import report_html
from jaxpop.report.terminal import fit_text
from tests.inference.joint.reared import hourly
from tests.made_up import made_up_fit, made_up_group

KEPT = sorted((Path(__file__).parent / "saved_fits").glob("format*"))
KEPT.remove(KEPT_PROCESS := KEPT[0].with_name("format2-process"))


def strictly(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_a_fit_and_its_draws_come_back(tmp_path):
    fit = made_up_fit(draws=True, parameters={"t_min": Estimate(-1.5, None, 3.0)})
    saved.write_fit(fit, tmp_path)
    for path in (tmp_path, str(tmp_path / "fit.json")):
        loaded = jp.load_fit(path)
        assert loaded == fit
        assert loaded.posterior.identical(fit.posterior)


@given(st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text())
def test_a_label_keeps_its_value_and_type(tmp_path_factory, label):
    folder = tmp_path_factory.mktemp("label")
    saved.write_fit(made_up_fit([made_up_group({"x": label})]), folder)
    loaded = jp.load_fit(folder).groups[0].group["x"]
    assert (type(loaded), loaded) == (type(label), label)


def test_numbers_that_json_lacks_are_never_written(tmp_path):
    group = made_up_group(
        {"x": np.int64(3)},
        log_likelihood=np.float32("nan"),
        estimates={"stages": Estimate(5.0, 2.0, math.inf)},
        stage_curve=StageCurve("profile", [1.0, 5.0], [-math.inf, 0.0]),
    )
    fit = made_up_fit([group])
    saved.write_fit(fit, tmp_path)
    strictly((tmp_path / "fit.json").read_text())
    loaded = jp.load_fit(tmp_path).groups[0]
    assert loaded == replace(group, log_likelihood=None, estimates={"stages": Estimate(5.0, 2.0)})
    printed = strictly(saved.summary_json(fit))
    assert printed["groups"][0]["estimates"] == {"stages": {"value": 5, "low": 2, "high": None}}
    assert "parameters" not in printed


def resealed(text):
    document = json.loads(text)
    document["groups"][0]["estimates"] = 3
    return json.dumps(document | {"checksum": saved._checksum(document)})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not whole JSON"),
        (lambda text: "", "not whole JSON"),
        (lambda text: "[" * 100_000, "not whole JSON"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace('"format": 2', '"format": 3'), "newer jaxpop"),
        (lambda text: text.replace("-123.456", "-123.457"), "checksum differs"),
        (lambda text: saved.summary_json(made_up_fit()), "--json prints"),
        (resealed, "damaged at groups.0.estimates"),
    ],
)
def test_a_damaged_or_newer_fit_is_refused(tmp_path, damage, message):
    saved.write_fit(made_up_fit(), tmp_path)
    path = tmp_path / "fit.json"
    path.write_text(damage(path.read_text()))
    with pytest.raises(jp.InputError, match=message):
        jp.load_fit(tmp_path)


def test_missing_or_damaged_files_are_refused(tmp_path):
    with pytest.raises(jp.InputError, match="no saved fit"):
        jp.load_fit(tmp_path)
    saved.write_fit(made_up_fit(draws=True), tmp_path)
    draws = tmp_path / "posterior.nc"
    draws.write_bytes(draws.read_bytes()[:-1])
    with pytest.raises(jp.InputError, match=r"posterior\.nc is damaged"):
        jp.load_fit(tmp_path)
    draws.unlink()
    with pytest.raises(jp.InputError, match=r"posterior\.nc is missing"):
        jp.load_fit(tmp_path)


@pytest.mark.parametrize("folder", KEPT, ids=lambda folder: folder.name)
def test_fits_kept_from_earlier_releases_open(folder):
    """Never write these folders again: they stand for the files on users' disks."""
    fit = jp.load_fit(folder)
    written = json.loads((folder / "fit.json").read_text())
    assert (fit.posterior is not None) == (fit.method == "nuts")
    for group, record in zip(fit.groups, written["groups"], strict=True):
        for name in QUANTITIES:
            assert vars(group.estimates[name]) == record["estimates"][name]
    assert {name: vars(each) for name, each in fit.parameters.items()} == written["parameters"]
    mean_time = wording.number(fit.groups[0].estimates["mean_time"].value)
    assert mean_time in fit_text(fit)
    assert mean_time in report_html(fit)


def test_a_kept_joint_fit_still_forecasts_its_own_estimates():
    fit = jp.load_fit(KEPT[0].with_name("format1-joint"))
    group = next(each for each in fit.groups if each.group == {"temperature": 25, "food": "low"})
    forecast = jp.predict(fit, temperature=25, treatment={"food": "low"}, draws=20).to_frame()
    assert forecast["survival"].item() == pytest.approx(group.estimates["survival"].value, rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("format1-vials", {"treatment": {"food": "poor"}}),
        ("format1-weather", {"weather": hourly(60, 22, 6)}),
        ("format1-joint-nuts", {"temperature": [18, 27]}),
        ("format2-life-stage-curves", {"temperature": 27}),
        ("format2-averaged-means", {"temperature": 27}),
    ],
)
def test_a_kept_fit_forecasts_as_it_did_when_it_was_saved(name, options):
    folder = KEPT[0].with_name(name)
    then = pd.read_csv(folder / "forecast.csv").select_dtypes("number")
    now = jp.predict(folder, **options).to_frame()
    np.testing.assert_allclose(now[then.columns].astype(float), then, rtol=1e-6)


def test_a_kept_fit_of_a_process_opens():
    written = json.loads((KEPT_PROCESS / "fit.json").read_text())
    fit = jp.load_fit(KEPT_PROCESS)
    assert {name: vars(each) for name, each in fit.estimates.items()} == written["estimates"]


def test_a_fit_of_each_kind_is_kept():
    fits = [jp.load_fit(folder) for folder in KEPT]
    kinds = {(fit.method, bool(fit.joint), bool(fit.groups[0].life_stages)) for fit in fits}
    assert kinds >= {
        ("mle", False, False),
        ("nuts", False, False),
        ("mle", True, False),
        ("mle", False, True),
    }
