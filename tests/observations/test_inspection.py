import json

import pytest

from jaxpop.observations.guessing.inspection import inspect_sheet
from tests.observations import generated
from tests.observations.sheets import CASES, ROWS, read, stream, text, xlsx


def test_it_tells_how_the_file_was_read():
    content = ("Title\n" + text(delimiter=";") + "low;x;died\n").encode("utf-16")
    found = json.loads(json.dumps(inspect_sheet(stream(content)), allow_nan=False))
    assert (found["encoding"], found["delimiter"], found["header_row"]) == ("utf-16", ";", 2)
    assert [(g["group"], g["emerged"], g["died"], g["developing"]) for g in found["groups"]] == [
        ({"food": "high"}, 1, 1, 1),
        ({"food": "low"}, 3, 1, 0),
    ]
    assert [(row["row"], row["value"]) for row in found["suspect_rows"]] == [(10, "x")]
    assert " ".join(found["arguments"]) == "--time day --fate fate --by food --skip-bad-rows"


@pytest.mark.parametrize(
    ("content", "suggested"),
    [
        (
            "Hatched,Pupation date,Death date / 2024-05-01,2024-05-13, / 2024-05-01,,2024-05-04",
            {"start": "Hatched", "emerged": "Pupation date", "died": "Death date"},
        ),
        (
            "vial,day,pupae / a,1,0 / a,2,3 / b,1,1 / b,2,0",
            {"time": "day", "count": ["pupae"], "cohort": ["vial"]},
        ),
        ("day,outcome / 3,dead / 4,adult", {"time": "day", "fate": "outcome"}),
        ("vial,d1,d2,d3 / a,0,4,1", {"wide": True, "cohort": ["vial"]}),
        ("day,fate,n / 2,dead,2 / 4,adult,5", {"time": "day", "fate": "fate", "count": ["n"]}),
        (
            "id,day,fate / a,1,alive / b,1,alive / a,2,dead / b,2,adult",
            {"individual": "id"},
        ),
    ],
)
def test_the_roles_that_it_suggests_read_the_sheet(content, suggested):
    found = inspect_sheet(stream(content))
    assert found["suggested"] == suggested
    assert read(content, **found["roles"]).cells["count"].sum() == found["groups"][0]["n"]


def test_an_ambiguity_is_shown_and_no_command_is_offered():
    found = inspect_sheet(stream("start,emerged / 01/02/2024,05/02/2024"))
    assert "--date-order" in found["problem"]
    assert found["arguments"] is None


@pytest.mark.parametrize(
    ("name", "arguments", "sizes"),
    [
        ("count-column", "--time days_to_pupation --count num_pupae --by diet", [28, 34]),
        ("instar-counts", "--time doy --stage-counts in1,in2,in3", [41]),
        ("numbered-masses", "--time days to pupa", [4]),
        (
            "survival-flag",
            "--time Inoc_to_pupa --fate Surv_pupa --fate-words 0=died --fate-words 1=emerged",
            [5],
        ),
        ("hours", "--time hours --count new", [22]),
        ("durations", "--duration egg=egg_days --duration larva=larva_days", [6]),
        ("late-first-check", "--time day --interval 2 --count pupae --cohort vial", [138]),
    ],
)
def test_cases_with_one_clear_reading(name, arguments, sizes):
    found = inspect_sheet(CASES / f"sheets/{name}.csv")
    assert " ".join(found["arguments"]) == arguments
    assert [group["n"] for group in found["groups"]] == sizes
    assert not found["warnings"]


def test_end_points_that_rival_each_other_are_all_shown():
    content = "temp,day,pupae,adults / 20,2,0,0 / 20,4,5,0 / 20,6,3,4 / 20,8,0,3 / 20,10,0,0"
    found = inspect_sheet(stream(content))
    assert found["arguments"] is None
    shown = [(own["roles"]["count"], own["insects"]) for own in found["candidates"]]
    assert shown == [(["pupae"], 8), (["adults"], 7)]
    assert inspect_sheet(stream(content), count="adults")["arguments"] is not None


def test_no_command_is_proposed_against_a_warning():
    found = inspect_sheet(stream("id,days to pupa / 1,12 / 2, / 3,13 / 4,12"))
    assert found["arguments"] is None
    assert "--until" in found["candidates"][0]["questions"][0]
    durations = {"milestone": {"egg": "egg_days", "larva": "larva_days"}}
    assert inspect_sheet(CASES / "sheets/durations.csv", **durations)["arguments"] is None
    assert inspect_sheet(CASES / "sheets/subtotals.csv")["arguments"] is None


@pytest.mark.parametrize(
    ("content", "question"),
    [
        ("id,day,mass / a,1,2.5 / a,2,3.1 / a,3,4.2 / b,1,2.2 / b,2,2.9 / b,3,4.4", "like checks"),
        ("temp,days to adult / 15,41 / 20,25 / 25,16", "no mean"),
        ("days to pupa,exclude / 12,0 / 12,1 / 13,0", "--drop 'exclude=1'"),
        ("days to pupa" + " / 0" * 3 + " / 12 / 13 / 14" * 10, "--missing 0"),
        ("pupation day / 171 / 174 / 170 / 172", "days of the year"),
        ("day,pupae / 5,0 / 6,1 / 7,3 / 8,6 / 9,14", "--cumulative"),
        ("stage,duration / egg,3 / egg,4 / egg,3 / larva,9 / larva,9", "all stages"),
        ("day,result / 12,E / 4,D / 12,E", "does 'D' mean died, and 'E' mean emerged"),
    ],
)
def test_what_only_the_user_knows_is_asked(content, question):
    found = inspect_sheet(stream(content))
    assert found["arguments"] is None
    assert question in found["problem"]


def test_stages_are_put_in_the_order_of_life():
    rows = (f" / {i},adult,2{i} / {i},egg,3 / {i},larva,{8 + i}" for i in range(4))
    roles = inspect_sheet(stream("id,stage,duration" + "".join(rows)))["roles"]
    assert (roles["stage_order"], roles["drop"]) == (["egg,larva"], [["stage", "adult"]])
    grid = inspect_sheet(stream("id,d1,d2,d3,d4 / a,1,1,2,3 / b,1,2,2,3 / c,1,2,3,3"))
    assert grid["roles"]["stage_order"] == ["1,2,3"]


def test_deaths_are_taken_on_the_scale_of_the_end_point():
    content = "death,time_death,time_pupation / 307,5, / ,,12 / ,,13 / 311,9, / ,,12"
    assert inspect_sheet(stream(content))["roles"]["died"] == "time_death"


def test_every_sheet_of_a_workbook_is_named_and_tried():
    found = inspect_sheet(stream(xlsx({"Read me": [["Spring rearing"]], "Data": ROWS})))
    assert found["arguments"][-2:] == ["--sheet", "Data"]
    assert "'Read me'" in found["reading"][0]
    found = inspect_sheet(stream(xlsx({"May": ROWS, "June": ROWS})))
    assert found["arguments"] is None
    assert [own["roles"]["sheet"] for own in found["candidates"]] == ["May", "June"]


def test_a_record_of_the_weather_is_no_lab_sheet():
    assert "--weather" in inspect_sheet(CASES / "weather/usb-logger.txt")["problem"]


def test_disguised_sheets_are_read_rightly_or_asked_about():
    verdicts = [generated.verdict(seed)[1] for seed in range(len(generated.LAYOUTS))]
    assert "wrong" not in verdicts
    assert verdicts.count("proposed") > len(verdicts) / 2


@pytest.mark.parametrize("heading", ["celsius", "Fahrenheit", "°C", "(ºF)", "deg C", "degrees_C"])
def test_a_column_headed_by_its_unit_alone_is_a_temperature(heading):
    rows = [
        f"{celsius},{300 // celsius + late},emerged" for celsius in (15, 25) for late in range(9)
    ]
    content = " / ".join([f"{heading},day,fate", *rows])
    assert inspect_sheet(stream(content))["roles"]["by"] == [heading]


def test_counts_under_a_heading_that_says_nothing_are_asked_about_once():
    rows = [f"a,{day},{count}" for day, count in enumerate([0, 0, 3, 9, 5, 2, 0, 0], start=1)]
    rows += [f"b,{day},{count}" for day, count in enumerate([0, 1, 4, 8, 4, 1, 1, 0], start=1)]
    found = inspect_sheet(stream(" / ".join(["vial,day,x", *rows])))
    assert found["arguments"] is None
    assert str(found["candidates"][0]).count("count the insects that emerged?") == 1
