"""The same insects by each way of writing them down, and cohorts that ended on different days."""

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.inference.fitting.joint import naming_life_stages
from tests.inference.joint.reared import holds

pytestmark = pytest.mark.long

DAYS = np.array([7, 8, 8, 9, 10, 10, 11, 12, 14, 15.0])
OPTIONS = {"model": "uniform", "stages": "real", "check_replicates": 0}


def numbers(estimates):
    return [list(vars(estimates[x]).values()) for x in ("stages", "mean_time", "sd_time")]


def test_ten_insects_give_one_answer_as_end_points_milestones_and_counts():
    sheet = pd.DataFrame({"day": DAYS})
    plain = numbers(jp.fit(sheet, **OPTIONS).groups[0].estimates)
    (staged,) = jp.fit(sheet, milestone={"larva": "day"}, **OPTIONS).groups
    np.testing.assert_allclose(numbers(staged.phases[0].estimates), plain, rtol=1e-3)
    checks = np.arange(6.0, 16)
    done = (checks[:, None] >= DAYS).sum(axis=1)
    table = pd.DataFrame({"day": checks, "larva": 10 - done, "pupa": done})
    (counted,) = jp.fit(table, stage_counts=["larva", "pupa"], initial=10, **OPTIONS).groups
    np.testing.assert_allclose(numbers(counted.estimates), plain, rtol=1e-3)


def test_a_joint_fit_that_shares_nothing_gives_each_group_its_own_answer():
    sheet = pd.DataFrame({"day": [*DAYS, *DAYS + 3], "food": np.repeat(["a", "b"], 10)})
    apart = jp.fit(sheet, by="food", **OPTIONS).groups
    jointly = jp.fit(sheet, rate_formula="food", stages_formula="food", **OPTIONS).groups
    for one, other in zip(apart, jointly, strict=True):
        np.testing.assert_allclose(numbers(other.estimates), numbers(one.estimates), rtol=2e-3)


@pytest.mark.parametrize("by", ["end", None], ids=["groups", "staggered in one group"])
def test_a_list_of_survivors_is_cut_off_at_each_cohorts_own_end(by):
    days, ends = np.ceil(np.random.default_rng(0).gamma(40, 0.5, 4000)), np.repeat([19, 45], 2000)
    sheet = pd.DataFrame({"day": days, "end": ends, "stopped": ends})[days <= ends]
    for group in jp.fit(sheet, until="stopped", by=by, interval=1, **OPTIONS).groups:
        assert holds(group.estimates["mean_time"], 20, 0.2 if by else 0.02)


def test_undated_deaths_stay_undated_where_cohorts_end_on_different_days():
    sheet = pd.DataFrame({"day": [*DAYS, np.nan, np.nan], "stopped": np.tile([19, 45], 6)})
    sheet["fate"] = np.where(sheet["day"].isna(), "died", "emerged")
    (group,) = jp.fit(sheet, until="stopped", **OPTIONS).groups
    assert any("No death is dated" in note for note in group.notes)


def test_a_warning_names_its_life_stage_unless_it_holds_for_all():
    said = naming_life_stages([["no optimum", "too cold"], ["no optimum"]], ["larva", "pupa"])
    assert said == ["no optimum", "[larva] too cold"]
    assert naming_life_stages([["too cold"]], []) == ["too cold"]
