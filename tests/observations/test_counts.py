"""Sheets of counts at each check, in rows or in columns."""

import pytest

import jaxpop as jp
from tests.observations.sheets import INF, cells, read

EMERGED = {("emerged", 2, 4): 3, ("emerged", 4, 7): 5}
WITH_DEATHS = {
    ("emerged", 2, 4): 3,
    ("emerged", 4, 6): 5,
    ("died", 0, 2): 1,
    ("developing", 6, INF): 1,
}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("day,count / 2,0 / 4,3 / 7,5", {}),
        ("day,count / 7,5 / 2,0 / 4,3", {}),
        ("day,count / 2, / 4,3 / 7,5", {"blank_is_zero": True}),
        ("day,f,m / 2,0,0 / 4,3, / 7,1,4", {"count": ["f", "m"]}),
        ("cohort,day,count / a,2,0 / a,4,3 / a,7,1 / a,7,4", {}),
        ("day,n / 0,0 / 2,0 / 4,3 / 7,8", {"count": "n", "cumulative": True}),
        ("date,count / 2024-05-03,0 / 2024-05-05,3 / 2024-05-08,5", {"start": "2024-05-01"}),
        ("vial,2,4,7 / a,0,1,4 / b,0,2,1", {"wide": True}),
        ("vial,Day 2,Day 4,Day 7,Total / a,0,3,5,8", {"wide": True}),
        ("vial,X2,X4,X7 / a,0,3,8", {"wide": True, "cumulative": True}),
        ("vial,3-May,5-May,8-May / a,0,3,5", {"wide": True, "start": "2024-05-01"}),
        ("Pupation / ,Days after hatching,, / vial,2,4,7 / a,0,3,5", {"wide": True}),
        (",Fri,Sun,Wed / vial,2,4,7 / a,0,3,5", {"wide": True}),
        (",2024-05-03,2024-05-05,2024-05-08 / vial,2,4,7 / a,0,3,5", {"wide": True}),
        ("vial,2,,4,,7, / ,F,M,F,M,F,M / a,0,0,1,2,5,0", {"wide": True}),
    ],
)
def test_shapes_of_counts(content, options):
    assert cells(content, **options) == EMERGED
    with_rest = cells(content, initial=10, **options)
    assert with_rest.pop(("not_emerged", 7, INF)) == (12 if "b,0" in content else 2)
    assert with_rest == EMERGED


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("day,count,died,initial / 2,0,1,10 / 4,3,0, / 6,5,0,", {}),
        ("day,fate,count / 2,dead,1 / 4,pupa,3 / 6,pupa,5 / 6,alive,1 / 4,dead,0", {}),
        (
            "day,p,d / 2,0,1 / 4,3,1 / 6,8,",
            {"count": "p", "died": "d", "cumulative": True, "initial": 10},
        ),
        ("vial,fate,2,4,6 / a,dead,1,0,0 / a,pupae,0,3,5", {"wide": True, "initial": 10}),
        (
            "vial,dead 2,pupae 2,dead 4,pupae 4,dead 6,pupae 6 / a,1,0,0,3,0,5",
            {"wide": True, "initial": 10},
        ),
        (
            "vial,Day 2,,,Day 4,,,Day 6,, / " + ",alive,dead,pupae" * 3 + " / a,9,1,0,6,0,3,1,0,5",
            {"wide": True},
        ),
    ],
)
def test_counts_with_deaths(content, options):
    assert cells(content, **options) == WITH_DEATHS


def test_the_living_must_add_up_unless_they_were_taken_away():
    sheet = "day,fate,count / 2,alive,9 / 4,pupa,3 / 4,alive,4"
    with pytest.raises(jp.InputError, match=r"row 2.*do not add up"):
        read(sheet)
    assert cells(sheet, fate_words="alive=censored")["developing", 2, INF] == 9


def test_each_vial_has_its_own_checks():
    sheet = "vial,day,count / a,2,0 / a,4,3 / b,3,0 / b,6,1"
    assert cells(sheet, cohort="vial") == {("emerged", 2, 4): 3, ("emerged", 3, 6): 1}
    read(sheet, "--cohort 'vial'")


def test_an_empty_count_is_a_check_that_was_not_made():
    sheet = "day,count / 2,0 / 4, / 7,5"
    assert cells(sheet, "--blank-is-zero") == {("emerged", 2, 7): 5}


def test_until_extends_the_remainder():
    found = cells("day,count / 2,0 / 4,3", initial=5, until=9)
    assert found == {("emerged", 2, 4): 3, ("not_emerged", 9, INF): 2}


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        ("day,count / 10,1 / 11,4 / 15,2", {}, "empty checks were probably left out"),
        ("day,count / 1,1 / 2,4 / 3,6 / 4,9 / 5,9", {}, "--cumulative"),
        ("day,count / 1,20 / 2,20 / 3,17 / 4,11 / 5,4", {}, "numbers still alive"),
        ("cohort,day,count / a,1,0 / a,2,4 / a,2,4", {}, r"copies of earlier rows \(row 4\)"),
        ("vial,1,2 / a,2,3 / b,0,1 / all,2,4", {"wide": True}, "row 4 equal those of all other"),
        ("day,f,m,all / 1,2,3,5 / 2,4,0,4", {"count": ["f", "m", "all"]}, "counted twice"),
        ("vial,1,2,33,4 / a,0,1,2,1", {"wide": True}, "'33' is out of order"),
        ("day,pupae,dead / 1,0,1 / 2,4,0", {"time": "day", "count": "pupae"}, "--died"),
        ("vial,1,,2, / ,new,old,new,old / a,1,0,2,1", {"wide": True}, "all count as emergences"),
    ],
)
def test_doubts_are_raised(content, options, warning):
    read(content, warning, **options)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("day,count / 1,6 / 2,5", {"initial": 10}, "row 3, column 'count'.*11, more than the 10"),
        ("day,count / 1,6 / 2,5", {"cumulative": True}, "row 3.*running total fall"),
        ("day,count / 1,-6", {}, "row 2.*negative count"),
        ("day,count / 1,0.25", {}, "row 2.*not a whole number"),
        ("day,count / 1,2 (1 dead)", {}, "row 2.*not a number"),
        ("day,count / 0,20 / 1,2", {}, "row 2.*at age 0"),
        ("day,count / 1,2 / ,3", {}, "row 3.*without a time"),
        ("day,count / 1,2 / 2,3 / total,5", {}, "row 4.*totals"),
        ("day,count / 1,0", {}, "counts no insect"),
        ("day,stage,count / 1,dead,2 / 1,pupa,3", {}, "'stage'.*--fate"),
        ("day,count,initial / 1,2,10 / 2,3,20", {}, "row 3.*differs from the starting number"),
        ("day,count (%) / 1,0 / 2,50", {}, "headed as a share"),
        ("vial,Day 1,Day 2,Day 3,D4 / a,0,1,2,3", {"wide": True}, "'D4'.*among the checks"),
        ("vial,Day 1,Day 2,Day 3+ / a,0,1,2", {"wide": True}, "among the checks"),
        ("vial,Day 1,Day 2, / a,0,1,2", {"wide": True}, "'#4'.*among the checks"),
        ("vial,12 h,24 h,2 d / a,0,1,2", {"wide": True}, "'2 d'.*among the checks"),
        ("25C,30C / 12,9", {"wide": True}, "needs columns headed by a day"),
        ("vial,1,2,3 / a,0,1,2", {}, "give --wide"),
        ("vial,1,2,2 / a,0,1,2", {"wide": True}, "2 columns.*headed '2'"),
        ("vial,1,2,3 / a,0,x,2", {"wide": True}, "row 2, column '2'"),
        ("vial,1,two,3 / a,0,1,2", {"wide": True}, "'two'.*lies among the checks"),
        ("vial,1,2 / a,0,1 / b,2,1 / Total,2,2", {"wide": True}, "row 4.*totals"),
        ("vial,pupae 1,adults 1 / a,3,1", {"wide": True}, "same insects twice"),
    ],
)
def test_bad_counts_name_the_place(content, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(content, **options)
