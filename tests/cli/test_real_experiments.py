import json
import shlex

import pytest

SIERRENSIS = "aedes-sierrensis-couper/LifeHistoryTraitExp_Data.csv"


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


def test_sierrensis_needs_more_than_equal_stages(command, shared, references):
    (case,) = (each for each in references if each["file"] == SIERRENSIS)
    roles = shlex.split(case["options"].split("--model")[0])

    def fit(model):
        shown = command("fit", shared / "data" / SIERRENSIS, *roles, "--model", model, "--json")
        return {each["group"]["Temp.Treatment"]: each for each in json.loads(shown.out)["groups"]}

    best, uniform = fit("auto"), fit("uniform")
    assert best[23.75]["log_likelihood"] >= -735
    assert uniform[23.75]["check"]["p_value"] < 0.01
    # Few emerged at the hottest, and the likelihood falls off a cliff rather than levelling out.
    assert best[32.18]["estimates"]["mean_time"]["high"] < 20
    assert not any("could not be found" in str(group["warnings"]) for group in best.values())
