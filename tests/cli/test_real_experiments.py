import json
import shlex
import warnings

import pandas as pd
import pytest

import jaxpop as jp
from experiments.real_sheets import END_POINTS, LIFE_STAGES


@pytest.fixture(scope="module")
def references(shared):
    return json.loads((shared / "reference" / "fits.json").read_text())


@pytest.mark.parametrize("index", range(6))
def test_the_command_gives_scipys_fits(command, shared, references, index):
    case = references[index]
    options = shlex.split(case["options"])
    shown = command("fit", shared / "data" / case["file"], *options, "--json")
    assert shown.status == 0
    fitted = json.loads(shown.out)["groups"]
    for expected in case["groups"]:
        (group,) = (each for each in fitted if each["group"] == expected["group"])
        assert group["n"] == expected["n"]
        assert group["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.01)
        mean_time = group["estimates"]["mean_time"]["value"]
        assert mean_time == pytest.approx(expected["mean_time"], rel=0.002)
    assert all(group["warnings"] for group in fitted if group["log_likelihood"] is None)


def default_fit(shared, sheet, **options):
    """The groups by their labels' values."""
    with warnings.catch_warnings(action="ignore", category=jp.JaxpopWarning):
        fit = jp.fit(shared / "data" / sheet.file, check_replicates=200, **sheet.roles | options)
    assert fit.converged
    return {tuple(group.group.values()): group for group in fit.groups}


def assert_agrees(part, name, plain, tolerance):
    """`plain` is worked out from the sheet with each insect spread evenly over its interval."""
    assert part.observed[name] == pytest.approx(plain, abs=0.06)
    estimate = part.estimates[name]
    assert estimate.low < part.observed[name] < estimate.high
    assert estimate.value == pytest.approx(plain, rel=tolerance)
    assert estimate.high - estimate.low < 5 * tolerance * plain + 1


@pytest.mark.long
def test_the_thermal_fit_of_sierrensis_holds_each_temperatures_own_values(shared):
    sheet = END_POINTS["Aedes sierrensis"]
    groups = default_fit(shared, sheet, temperature=sheet.temperature, until=82)
    assert_agrees(groups[32.18,], "mean_time", 11.6, 0.02)
    assert_agrees(groups[32.18,], "sd_time", 1.68, 0.25)
    for temperature, plain in {13.35: 24.4, 17.12: 16.5, 23.75: 9.8, 27.5: 9.7}.items():
        mean_time = groups[temperature,].estimates["mean_time"]
        assert 0.9 * plain < mean_time.low < plain < mean_time.high < 1.1 * plain
        assert mean_time.value == pytest.approx(plain, rel=0.02)
    assert not any("could not be found" in str(group.warnings) for group in groups.values())


@pytest.mark.slow
def test_sierrensis_needs_more_than_equal_stages(shared):
    sheet = END_POINTS["Aedes sierrensis"]
    best = default_fit(shared, sheet, deaths="cascade")
    assert best[23.75,].log_likelihood >= -735
    assert default_fit(shared, sheet, model="uniform")[23.75,].check.p_value < 0.01
    # Few emerged at the hottest, and the likelihood falls off a cliff rather than levelling out.
    assert best[32.18,].estimates["mean_time"].high < 20
    assert not any("could not be found" in str(group.warnings) for group in best.values())


@pytest.mark.slow
def test_deaths_do_not_drag_the_milestones_of_sierrensis(shared):
    groups = default_fit(shared, LIFE_STAGES["Aedes sierrensis"], keep={"Temp.Treatment": 32.18})
    assert_agrees(groups[32.18,].phases[0], "mean_time", 11.6, 0.02)


@pytest.mark.slow
def test_one_late_death_does_not_drag_manduca(shared):
    assert_agrees(default_fit(shared, END_POINTS["Manduca"])[30, 10], "mean_time", 15.6, 0.02)


@pytest.mark.slow
def test_wyeomyia_that_were_still_pupating_are_marked(shared):
    groups = default_fit(shared, END_POINTS["Wyeomyia, isolates"])
    (group,) = (each for (genus,), each in groups.items() if "coli" in genus)
    assert group.unfinished.emerged == pytest.approx(0.65, abs=0.01)
    assert "survival" in group.unfinished.quantities
    assert any("rest on the model's tail" in warning for warning in group.warnings)


@pytest.mark.slow
def test_a_few_late_deaths_and_a_sharp_onset(shared):
    folder = shared / "cases" / "sheets"
    sheets = {name: pd.read_csv(folder / f"{name}.csv") for name in ("late-deaths", "sharp-onset")}
    both = pd.concat(sheets, names=["case"]).reset_index(level=0).fillna({"fate": "emerged"})
    late, sharp = jp.fit(both, by="case", interval=1).groups
    assert_agrees(late, "mean_time", 14.1, 0.02)
    assert_agrees(late, "sd_time", 1.3, 0.25)
    stages = sharp.estimates["effective_stages"]
    assert 15 < stages.low < stages.value < stages.high < 150
