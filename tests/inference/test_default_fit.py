"""The default fit where the paper's cascade is wrong. All the cases share one batch."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpop as jp
from jaxpop.inference.forecast.fitted import fitted_course, interval_chances
from jaxpop.inference.results.saved import summary_json
from jaxpop.report.page import report_html
from jaxpop.report.terminal import fit_text
from tests.inference.joint.reared import holds

END = 30


def rows(emergence, deaths=(), end=END, **labels):
    ages = np.ceil(np.concatenate([emergence, deaths]))
    fate = np.where(np.arange(len(ages)) < len(emergence), "emerged", "died")
    columns = {"day": np.minimum(ages, end), "fate": np.where(ages > end, "alive", fate)}
    return pd.DataFrame({"vial": 0} | columns | labels)


def cases():
    rng = np.random.default_rng(0)

    def gamma(mean, stages, size):
        return rng.gamma(stages, mean / stages, size)

    steady = gamma(12, 60, 300)
    return {
        "no deaths": rows(steady),
        "burst": rows(steady, np.full(150, 3.5)),
        "late deaths": rows(steady, rng.uniform(20, END, 60)),
        "two sexes": rows(np.append(gamma(10, 150, 400), gamma(14, 150, 400))),
        "cut short": rows(gamma(12, 30, 600), rng.uniform(0, 5, 200), end=13),
        "heaped": rows(2 * np.ceil(steady / 2)),
        "pooled": rows(np.concatenate([gamma(mean, 60, 60) for mean in np.linspace(11, 13, 6)])),
    }


@pytest.fixture(scope="module")
def fit():
    sheets = cases()
    sheets["vials"] = sheets["pooled"].assign(vial=np.repeat(np.arange(6), 60))
    frame = pd.concat(sheets, names=["case"]).reset_index(level=0)
    return jp.fit(frame, by="case", cohort="vial", check_replicates=300)


@pytest.fixture(scope="module")
def groups(fit):
    return {group.group["case"]: group for group in fit.groups}


@pytest.mark.parametrize("case", ["burst", "late deaths"])
def test_the_ages_at_death_do_not_move_the_times(groups, case):
    group = groups[case]
    for name in ("mean_time", "sd_time", "effective_stages", "age_10", "age_90"):
        found, alone = (
            list(vars(x.estimates[name]).values()) for x in (group, groups["no deaths"])
        )
        np.testing.assert_allclose(found, alone, rtol=2e-3)
    assert group.estimates["survival"].value == pytest.approx(300 / group.n, rel=1e-4)
    assert (group.deaths, group.warnings, group.check.is_poor) == ("own", [], False)


def test_headline_numbers_hold_the_truth_and_stand_beside_the_sheets(groups):
    group, law = groups["burst"], stats.gamma(60, scale=12 / 60)
    assert holds(group.estimates["effective_stages"], 60, 0.5)
    for percent in (10, 50, 90):
        assert holds(group.estimates[f"age_{percent}"], law.ppf(percent / 100), 0.07)
    days = cases()["no deaths"]["day"]
    plain = days.mean() - 0.5, np.sqrt(days.var(ddof=0) + 1 / 12), 2 / 3
    assert list(group.observed.values()) == pytest.approx(plain)
    deaths = group.deaths_by_age
    assert dict(zip(deaths.ages, deaths.shares, strict=True))[4] == pytest.approx(1 / 3)


def test_two_peaks_are_two_classes_whose_ages_match_scipy(groups):
    group = groups["two sexes"]
    assert group.model == "classes:2"
    for kind, mean in zip(group.classes, (10, 14), strict=True):
        assert holds(kind.estimates["mean_time"], mean, 0.04)
        assert holds(kind.estimates["share"], 0.5, 0.2)
    stages, rates, _ = np.array(group.course.runs)[..., 0, 0]

    def short_of(age):
        return stats.gamma.cdf(age * rates, stages) @ group.course.shares - 0.9

    assert group.estimates["age_90"].value == pytest.approx(optimize.brentq(short_of, 5, 25))


def test_the_censored_are_used_and_what_rests_on_the_tail_is_marked(fit, groups):
    group = groups["cut short"]
    assert holds(group.estimates["age_50"], stats.gamma.median(30, scale=0.4), 0.2)
    assert group.estimates["survival"].low < 0.75 < group.estimates["survival"].high
    seen = cases()["cut short"].query("fate == 'emerged'")
    assert (group.unfinished.age, group.unfinished.emerged) == (13, pytest.approx(len(seen) / 800))
    assert set(group.observed.values()) == {None}
    assert [name for name, each in groups.items() if each.unfinished] == ["cut short"]
    assert "When observation ended, at age 13 days" in " ".join(fit_text(fit).split())
    printed = {x["group"]["case"]: x for x in json.loads(summary_json(fit))["groups"]}
    assert "mean_time" in printed["cut short"]["unfinished"]["quantities"]


def test_vials_widen_the_interval_to_students(groups):
    means = cases()["pooled"]["day"].to_numpy().reshape(6, 60).mean(axis=1)
    students = np.ptp(stats.t.interval(0.95, 5, scale=stats.sem(means)))
    apart, pooled = (groups[case].estimates["mean_time"] for case in ("vials", "pooled"))
    assert apart.high - apart.low == pytest.approx(students, rel=0.1)
    assert pooled.high - pooled.low < students / 3


def test_a_large_misfit_is_named_with_no_useless_advice(groups):
    check, (warning,) = groups["heaped"].check, groups["heaped"].warnings
    assert (check.is_poor, check.misfit) == (True, "counts heaped on some checks")
    assert check.gap > 0.1
    assert "--" not in warning


def test_the_report_shows_the_sheets_values_and_the_deaths(fit):
    page = report_html(fit)
    assert all(text in page for text in ("on the sheet", "When the deaths fell", "†", "class 2"))


def test_a_saved_fit_simulates_its_own_burst_of_deaths(fit, groups, tmp_path):
    jp.save_fit(fit, tmp_path)
    loaded = jp.load_fit(tmp_path)
    assert loaded.groups == fit.groups
    course = fitted_course(loaded.groups[fit.groups.index(groups["burst"])])
    chances = interval_chances(course, np.array([3.0, 4.0, 99.0]))
    np.testing.assert_allclose(chances, [[0, 0, 2 / 3], [0, 1 / 3, 0]], atol=1e-4)


def test_a_named_model_keeps_the_papers_likelihood_and_says_where_it_is_wrong():
    (group,) = jp.fit(cases()["late deaths"], model="uniform").groups
    assert group.deaths == "cascade"
    assert any("contradicts the sheet" in x and "--deaths own" in x for x in group.warnings)


@pytest.mark.slow
def test_known_classes_use_the_sex_of_those_that_emerged():
    rng = np.random.default_rng(1)
    ages = rng.gamma(80, np.repeat([10, 11], [300, 200]) / 80)
    sheet = rows(ages, np.full(100, 2.0), sex=np.repeat(["m", "f", None], [300, 200, 100]))
    (group,) = jp.fit(sheet, class_="sex", check_replicates=0).groups
    classes = {kind.name: kind.estimates for kind in group.classes}
    assert (group.n, classes["m"]["share"].value) == (600, pytest.approx(0.6, abs=1e-4))
    assert holds(classes["m"]["mean_time"], 10, 0.04)
    assert holds(classes["f"]["mean_time"], 11, 0.04)


@pytest.mark.long
def test_a_share_of_late_deaths_that_is_estimated_as_none_is_still_checked():
    """The check moves each parameter a little, which must not take that share below 0."""
    counts = {
        "emerged": [0, 0, 0, 0, 0, 0, 1, 7, 16, 13, 13, 2, 4, 1, 2],
        "died": [5, 7, 1, 4, 2, 4, 0, 1, 1, 1],
        "censored": [0, 2, 2, 1, 1, 2, 1, 3, 1, 1, 1],
    }
    rows = [
        (day, fate)
        for fate, own in counts.items()
        for day, n in enumerate(own, 1)
        for _ in range(n)
    ]
    (group,) = jp.fit(pd.DataFrame(rows, columns=["day", "fate"]), interval=1).groups
    assert group.model == "slow-stage"
    assert group.check.gap < 0.07
