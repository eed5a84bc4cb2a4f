"""Sheets that can be read, but whose plain reading would mislead."""

import pickle

import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.observations.guessing.inspection import inspect_sheet
from jaxpop.observations.stage_reader import read_life_stages
from jaxpop.observations.values.labels import in_celsius
from jaxpop.workflow.weather import weather_from_options
from tests.observations.sheets import CASES, read, stream

ADULTS = "sex,day,fate" + " / F,12,adult / M,11,adult" * 3
LARVAE = "larva,day" + "".join(f" / {i},{day}" for i, day in enumerate([12, 12, 13, 11, 14, 12]))
LEFT = "vial,day,pupae,dead,larvae / a,6,0,1,29 / a,7,2,1,26 / a,8,9,0,17 / a,9,3,1,13"


def test_a_label_that_only_survivors_have():
    read(ADULTS + " / unknown,3,dead / F,9,dead", "'sex' is 'unknown'.*meaningless", by="sex")
    read(ADULTS + " / larva,3,dead" * 5, "nobody died anywhere else", conditions="sex")
    read(ADULTS + " / X,3,dead" * 5 + " / F,9,dead", by="sex")
    read(ADULTS + " / unknown,3,dead")


def test_a_last_check_that_still_finds_many():
    counts = "day,count / 9,0 / 10,15 / 11,41 / 12,37 / 13,59"
    read(counts, "59 of the 152.*--until 13,")
    read(pd.DataFrame({"day": [10] * 3 + [11] * 6 + [12] * 14 + [13] * 12}), "--until 13,")
    read(counts, until=13)
    read(counts, initial=400)
    read(counts + " / 14,3")


@pytest.mark.parametrize(
    "content",
    [
        LARVAE + " / , / ,11.4 / ,1.7",
        LARVAE + " / ,12 / ,1.03",
        LARVAE + " / , / 6,12.3 / 7,1.0",
        "day / 12 / 12 / 13 / 11 / 14 / 12 / NA /  / 12.3 / 1.03",
    ],
)
def test_unlabelled_statistics_are_not_insects(content):
    with pytest.raises(jp.InputError, match=r"(?s)has 2 rows.*summary of the rows above"):
        read(content)


@pytest.mark.parametrize("rest", [" / , / 6,12 / 7,13", " / ,12 / ,13", " / , / 6,12.5 / 7,13"])
def test_insects_below_a_gap_are_insects(rest):
    assert read(LARVAE + rest).cells["count"].sum() == 8


def test_those_left_are_no_starting_number():
    found = inspect_sheet(stream(LEFT))
    assert (found["suggested"]["initial"], found["suspect_count"]) == (30, 0)
    read(LEFT, "13 at the end.*--initial 30,", time="day", count="pupae", died="dead", interval=1)
    steady = "vial,day,pupae,larvae / a,6,0,30 / a,7,2,30 / b,6,1,20 / b,7,0,20"
    assert inspect_sheet(stream(steady))["suggested"]["initial"] == "larvae"


def test_skipping_many_rows_is_never_proposed():
    sheet = "day / 3 / 4 / 4 / x / y"
    found = inspect_sheet(stream(sheet))
    assert found["arguments"] is None
    assert found["problem"].startswith("2 of 5 rows")
    assert "--skip-bad-rows" in inspect_sheet(stream(sheet), skip_bad_rows=True)["arguments"]
    with pytest.raises(jp.InputError) as refusal:
        read(sheet)
    assert "--skip-bad-rows" not in str(refusal.value)


def test_weather_messages_name_options_that_the_commands_take():
    hours = pd.date_range("2024-05-01", periods=30, freq="h")
    record = pd.DataFrame({"time": hours, "temp": [25] * 9 + [-99, "--year"] + [25] * 19})
    with pytest.raises(jp.InputError) as refusal:
        weather_from_options(record, [])
    message = str(refusal.value)
    assert "'--year'" in message
    assert message.count("--") == message.count("--weather-option ") + 1
    for option in ("missing=TEXT", "skip-bad-rows=yes"):
        assert f"--weather-option {option}" in message
    with pytest.warns(jp.JaxpopWarning) as raised:
        weather = weather_from_options(record, ["skip-bad-rows=yes"])
    assert [str(warning.message) for warning in raised] == list(weather.warnings)
    assert "--weather-option max-gap=HOURS" in weather.warnings[-1]


def test_temperatures_with_their_unit():
    labels = pd.Series(["15°C", "15 ºC", "22,5 ℃", "−2 C", "30", "18 deg C", "20°"], name="T")
    assert in_celsius(labels).tolist() == [15, 15, 22.5, -2, 30, 18, 20]
    for other in ("59°F", "15/25°C", "room"):
        with pytest.raises(jp.InputError, match=f"'{other}', which is not a temperature"):
            in_celsius(pd.Series(["15°C", other], name="T"))


def test_a_column_that_has_only_the_deaths_of_adults():
    roles = {"emerged": "adult_day", "until": 40}
    sheet = CASES / "sheets/adult-deaths.csv"
    found = read(sheet, "taken to be of adults", died="death_day", **roles)
    assert found.deaths == "unseen"
    assert found.cells.equals(read(sheet, "'death_day'.*not read", **roles).cells)
    with pytest.warns(jp.JaxpopWarning, match="of adults"):
        stages = read_life_stages(
            sheet, {"milestone": "a=adult_day", "died": "death_day", "until": 40}
        )
    assert not stages.records_deaths
    assert (
        read("adult,death / 18,30 / ,9 / ,", emerged="adult", died="death", until=40).deaths
        == "dated"
    )


def test_vials_whose_lists_begin_at_different_checks():
    roles = {"time": "day", "count": "pupae", "cohort": "vial"}
    sheet = CASES / "sheets/late-first-check.csv"
    read(sheet, "start at different checks.*rows 5, 7.*--interval 2", **roles)
    assert read(sheet, **roles, interval=2).cells["lo"].min() == 4
    read("vial,day,pupae / A,6,0 / A,8,5 / B,8,0 / B,10,6", **roles)


def test_subtotals_are_not_counted_again():
    sheet = CASES / "sheets/subtotals.csv"
    with pytest.raises(jp.InputError, match=r"row 5.*--drop 'sex=both'"):
        read(sheet)
    assert read(sheet, drop="sex=both").cells["count"].sum() == 18
    read(sheet.read_text().replace("both", "zusammen"), "counted twice")
    read(sheet.read_text().replace("both,8", "other,1").replace("both", "other"))


@pytest.mark.parametrize(
    ("content", "roles"),
    [
        (CASES / "sheets/means.csv", {"time": "days", "count": "n", "conditions": "temperature"}),
        (CASES / "sheets/means.csv", {}),
        ("T,Mean time,N / 15,41.2,40 / 20,24.6,45", {"emerged": "Mean time"}),
        ("temp,days,n / 15,41,40 / 20,25,45 / 25,16,48", {"time": "days", "count": "n"}),
        ("T,day / 15,41.2 ± 0.9 / 20,24.6 ± 0.5", {}),
        ("T,day,day_SD,fate / 15,41,2.9,adult / 20,25,1.5,adult", {}),
    ],
)
def test_a_table_of_means_is_never_read_as_insects(content, roles):
    found = inspect_sheet(stream(content), **roles)
    if found["arguments"]:
        assert "--mean" in found["arguments"]
    else:
        assert "table of means" in found["problem"]
    with pytest.raises(jp.InputError, match="table of means") as refusal:
        read(content, **roles)
    assert refusal.value.options == ("mean", "sd", "se", "n")


def test_a_spread_of_something_else_makes_no_table_of_means():
    read("day,mass,mass_sd / 12,3.1,0.2 / 13,3.3,0.4")
    read("day,group_sd,sd / 12,0.5,1.5 / 13,0.5,1.5 / 15,0.5,1.5")


def test_an_error_carries_its_options_as_data():
    with pytest.raises(jp.InputError) as refusal:
        read("--year,day / a,3", by="room", class_="--year")
    error = pickle.loads(pickle.dumps(refusal.value))
    assert (error.option, error.options) == ("by", ("by", "header_row"))
    assert str(error) == error.for_command() + " (In Python: by=, header_row=)"
    error.typed_as["by"] = "--group"
    assert "'room' for --group." in error.for_command()
    assert str(error).endswith("(In Python: header_row=)")


def test_rows_without_a_name_are_no_insect_that_comes_again():
    found = read("id,day,fate / ,2,alive / ,3,alive / ,5,pupa")
    assert found.cells["count"].sum() == 3
