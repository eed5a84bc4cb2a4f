"""Sheets with a row for each insect, or for each insect at each check."""

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from tests.observations.sheets import CLEAN, INF, ROWS, cells, emerged, read, text


@pytest.mark.parametrize(
    ("content", "options", "deaths", "others"),
    [
        ("day / 5", {}, "unlisted", {}),
        ("day,fate / 5,emerged", {}, "unlisted", {}),
        ("day / 5 / NA", {"until": 9}, "unseen", {("not_emerged", 9, INF): 1}),
        ("day / 5", {"until": 9, "initial": 4}, "unseen", {("not_emerged", 9, INF): 3}),
        ("day,fate / 5,adult / ,dead", {}, "undated", {("died", 0, INF): 1}),
        ("day,fate / 5,adult / ,dead", {"until": 9}, "undated", {("died", 0, 9): 1}),
        ("day,fate / 5,adult / 0.5,dead", {}, "dated", {("died", 0, 0.5): 1}),
        ("day,fate / 5,adult / ,alive", {"until": 9}, "undated", {("developing", 9, INF): 1}),
        ("emerged,died / 5,8 / ,2", {}, "dated", {("died", 1, 2): 1}),
        ("id,emerged,died / 1,5, / 2,,", {"until": 9}, "undated", {("developing", 9, INF): 1}),
        ("day / 5 / Dead", {}, "undated", {("died", 0, INF): 1}),
        ("day / 5 / x", {"fate_words": "x=died"}, "undated", {("died", 0, INF): 1}),
        ("emerged,died / 5, / dead,2", {}, "dated", {("died", 1, 2): 1}),
        ("day,end / 5,9 / ,7", {"until": "end"}, "unseen", {("not_emerged", 7, INF): 1}),
        (
            "id,day,fate / 1,5,adult / 2,3,lost / 3,,",
            {"until": 9},
            "unseen",
            {("not_emerged", 3, INF): 1, ("not_emerged", 9, INF): 1},
        ),
    ],
)
def test_what_a_sheet_tells_of_those_that_did_not_emerge(content, options, deaths, others):
    assert cells(content, **options) == emerged(5) | others
    assert read(content, **options).deaths == deaths


def test_an_emergence_wins_over_a_later_fate():
    sheet = "adult,end,reason / 30,90,Dead / ,12,Dead / ,40,Culled"
    assert cells(sheet, emerged="adult", time="end", fate="reason", interval=7) == {
        ("emerged", 23, 30): 1,
        ("died", 5, 12): 1,
        ("developing", 40, INF): 1,
    }


def test_rows_without_an_event_are_counted_when_left_out():
    assert cells("id,day / 1,5 / 2, / 3,", "Left out 2 rows with no event") == emerged(5)


def test_fate_words_can_be_renamed():
    sheet = text().replace("emerged", "1").replace("died", "tot").replace("censored", "L")
    words = {"1": "emerged", "tot": "died", "l": "censored"}
    assert cells(sheet, by="food", fate_words=words) == CLEAN


def test_keep_and_drop():
    low = {key: count for key, count in CLEAN.items() if key[0] == "low"}
    sheet = text([*ROWS, ["spoilt", "x", "?"]])
    assert cells(sheet, by="food", keep={"food": "LOW"}) == low
    assert cells(sheet, by="food", drop=["food=high", "food=spoilt"]) == low
    assert cells("temp,day / 25.0,3 / 30,4", keep="temp=25") == emerged(3)
    with pytest.raises(jp.InputError, match=r"No row has 'lo'.*holds 'low'"):
        read(sheet, keep="food=lo")


def test_labels_written_once_for_a_block():
    rows = [[None if i in (2, 3, 4, 6, 7) else row[0], *row[1:]] for i, row in enumerate(ROWS)]
    with pytest.raises(jp.InputError, match=r"row 3.*--fill-down"):
        read(text(rows), by="food")
    assert cells(text(rows), by="food", fill_down="food") == CLEAN


def test_labels_that_differ_in_case_are_asked_about():
    sheet = "food,day / low,3 / Low,3 / low,3"
    with pytest.raises(jp.InputError, match=r"row 3.*letter case.*--label-case"):
        read(sheet, by="food")
    assert cells(sheet, by="food", label_case="merge") == {("low", "emerged", 2, 3): 3}
    assert len(cells(sheet, by="food", label_case="distinct")) == 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("dy,fate / 3,died", {"time": "day"}, "no column 'day' for --time. Did you mean 'dy'"),
        ("weight / 3", {}, "Name it with --time"),
        ("day / 3 / -2", {}, "row 3, column 'day': '-2' is a negative age. Correct it"),
        ("day / 3 / 12-13", {}, "row 3, column 'day': '12-13' is not a number"),
        ("day / 3 / >30", {}, "row 3, column 'day': '>30' is not a number"),
        ("day,fate / 3,emergd", {}, "row 2, column 'fate'.*by 'emergd': --fate-words"),
        ("day,fate / 3,died / 0,died", {}, "row 3.*event at age 0"),
        ("day,fate / 3,died / ,emerged", {}, "row 3.*emergence without a time"),
        ("day,fate / 3,died / 4,", {}, "row 3.*time without a fate"),
        ("emerged,died / 9,4", {}, "row 2, column 'died'.*before the same insect's emergence"),
        ("day / 3 / 12", {"until": 10}, "row 3.*after the end of observation"),
        ("day / 3 / 4 / 5", {"initial": 2}, "row 4.*more than the 2 that started"),
        ("day,day / 3,4", {}, "Several columns"),
        ("day,fate / 3,died / day,fate / 4,died", {}, "row 3.*repeats the header"),
        ("id,day / a,3 / b,4 / Total,7", {}, "row 4.*totals"),
        ("id,day / a,3 / b,4 / Promedio,3.5", {}, "row 4.*totals"),
        ("id,day / a,3 / b,4 / c,6 / ,13", {}, "row 5.*is the total"),
        ("id,day / a,3 / b,4 / c,6 / ,4.33", {}, "row 5.*is the mean"),
        ("day / 3 / 4 / 6 / 13", {}, "row 5.*is the total"),
        ("a,12 / b,13", {"time": "#2"}, "'12' looks like data"),
        ("day,fate,n / 3,emerged,5 / 4,died,2", {}, "'n'.*--count"),
        ("day,females,males / 10,2,3 / 11,4,1 / 12,0,2", {}, "'females'.*--count"),
        ("date,k / 1-May,2 / 8-May,0 / 15-May,3", {"start": "2024-04-20"}, "'k'.*--count"),
        ("start,emerged / 120,132 / 122,135", {}, "'start'.*--start"),
        ("day,status / 3,1 / 4,0", {}, "'status'.*--fate"),
        ("day,notes / 3, / 4,dead", {}, "'notes'.*--fate"),
        ("day,emerged,died / 3,5,1", {}, "'emerged'.*--count"),
        ("day / 3", {"tim": "day"}, "Did you mean 'time'"),
        ("day / 3", {"interval": -1}, "--interval must be"),
    ],
)
def test_bad_input_names_the_place_and_the_remedy(content, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(content, **options)


def test_skipped_rows_are_listed():
    sheet = "id,day / a,3 / b,x / c,4 / Mean,3.5 / SD,0.7 / n,2"
    assert cells(sheet, "Left out 4 rows", skip_bad_rows=True) == emerged(3, 4)
    assert list(read(sheet, "row 3", skip_bad_rows=True).left_out["row"]) == [3, 5, 6, 7]


def test_a_treatment_may_start_with_total():
    sheet = "light,day" + " / Total darkness,9" * 3 + " / 12:12,8" * 4
    assert cells(sheet, by="light")["Total darkness", "emerged", 8, 9] == 3


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        (
            "id,day / a,3 / b,4 / c,4 / d,5 / b,6",
            {},
            "row 6, column 'id': 'b' repeats the name on row 3",
        ),
        ("id,day / a,3 / b,4 / a,3 / b,4", {}, "rows 4, 5"),
        ("day / 11 / 12 / 12 / 13 / 14 / 14 / 378", {}, "row 8.*over four times"),
        ("day / 11 / 12 / 12 / 13 / 14 / 14 / 12 / 13 / 999 / 999", {}, "rows 10, 11"),
        ("day / 14 / 21 / 21 / 28 / 35", {}, "all 7 apart"),
        (
            "day" + "".join(f" / {day}" for day in range(10, 40) if day % 7 < 5) * 2,
            {"start": "2024-05-06"},
            "only 5 days of the week",
        ),
        ("emerged,died,pupal death / 9,, / ,,8", {"until": 20}, "row 3.*is not read"),
        ("emerged,died / 11, / ,2 / 12, / 12, / ,999", {}, "row 6, column 'died'.*four times"),
        ("day / 11.5 / 12 / 12.5", {}, "not whole numbers"),
        ("id,day / 1,3 / Incubator B, / 2,4", {"until": 9}, "row 3.*stands alone"),
        ("id,day / 1,3 / 2,4 /  / Counted by Ana,", {"until": 9}, "row 5.*for notes"),
        ("temp,day / 25 °C,3 / 25°C,4", {"by": "temp"}, "different labels"),
        ("line,day / 1.1,3 / 1.10,4", {"by": "line"}, "one number"),
        ("day,fate / 9,pupa / 11,adult", {}, "pupa=alive"),
        ("pupated,death_day / 9, / 8,", {"emerged": "pupated"}, "--died"),
        ("id,day / 1,3 / 2,?", {"until": 9}, "read as no emergence"),
    ],
)
def test_doubts_are_raised(content, options, warning):
    read(content, warning, **options)


def test_ordinary_cohorts_raise_no_doubt():
    """Of 300 cohorts of 6 to 60, with 5 to 130 stages, none may draw a warning."""
    rng = np.random.default_rng(0)
    cohort = np.repeat(np.arange(300), rng.integers(6, 60, 300))
    stages = rng.integers(5, 130, 300)[cohort]
    frame = pd.DataFrame({"group": cohort, "day": np.ceil(rng.gamma(stages, 20 / stages))})
    frame = frame.assign(id=frame.groupby("group").cumcount(), number=np.arange(len(frame)))
    assert read(frame, by="group").cells["count"].sum() == len(frame)
    assert read(frame).cells["count"].sum() == len(frame)


FOLLOWED = {("emerged", 2, 5): 1, ("died", 0, 2): 1, ("developing", 7, INF): 1}
VISITS = (
    "id,day,fate / a,2,alive / b,2,dead / c,2,alive / a,5,pupated / b,5,dead / c,5,alive"
    " / a,7,dead / c,7,alive"
)


def test_a_row_for_each_insect_at_each_check():
    with pytest.raises(jp.InputError, match=r"--individual 'id'"):
        read(VISITS)
    assert cells(VISITS, individual="id") == FOLLOWED
    assert ("emerged", 4, 5) in cells(VISITS, individual="id", interval=1)
    with pytest.raises(jp.InputError, match=r"row 10.*after the same insect's death"):
        read(VISITS + " / b,7,alive", individual="id")
    with pytest.raises(jp.InputError, match=r"two fates"):
        read(VISITS + " / c,7,dead", individual="id")


def test_naming_insects_that_have_one_row_keeps_the_interval():
    assert cells("id,day / a,5 / b,6 / b,6", individual="id") == emerged(5, 6)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("a,alive,pupa,pupa / b,dead,, / c,alive,alive,alive", {}),
        ("a,L,P, / b,D,, / c,L,L,L", {"fate_words": {"L": "alive", "P": "pupa", "D": "dead"}}),
        ("a,1,2,2 / b,0,0,0 / c,1,1,1", {"fate_words": ["1=alive", "2=emerged", "0=died"]}),
        ("a,,pupa, / b,dead,, / c,,,", {"blank_is_zero": True}),
    ],
)
def test_a_column_of_fates_for_each_check(rows, options):
    assert cells(f"larva,Day 2,Day 5,Day 7 / {rows}", wide=True, **options) == FOLLOWED


def test_a_skipped_check_widens_the_interval():
    sheet = "larva,2,5,7 / a,alive,,pupa"
    assert cells(sheet, "no check having been made", wide=True) == {("emerged", 2, 7): 1}


def test_roles_can_change_after_reading():
    assert read(text()).with_roles(by="food").cells.equals(read(text(), by="food").cells)


def test_running_totals_that_seldom_change_are_not_taken_for_a_list_of_insects():
    totals = [0] * 30 + [2, 4, 4, 9] + [12] * 6
    frame = pd.DataFrame({"day": range(1, 41), "P": totals})
    with pytest.raises(jp.InputError, match=r"'P'.* give --count"):
        jp.read_observations(frame)
