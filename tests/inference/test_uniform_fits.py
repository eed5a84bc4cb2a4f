import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpop as jp
from experiments.calibration.rearing import sheet
from jaxpop.inference.engine import objective
from tests.inference.plain_likelihood import cells_of, highest, log_likelihood, point

TRUTH = [(12, 9.0, 0.7)]
ORDINARY, ROLES = sheet(np.random.default_rng(0), 1, 150, TRUTH)
AWKWARD = {
    "one each day": [(day, "emerged") for day in range(1, 12)],
    "a single insect": [(7, "emerged")],
    "all on one day": [(7, "emerged")] * 40 + [(3, "died")] * 5,
    "all dead": [(3, "died")] * 20,
    "none emerged yet": [(3, "died"), (9, "censored")],
}


def fit_uniform(frame, stages="real", **options):
    return jp.fit(frame, model="uniform", stages=stages, **ROLES | options)


@pytest.fixture(scope="module")
def mixed():
    rows = [(name, *row) for name, insects in AWKWARD.items() for row in insects]
    awkward = pd.DataFrame(rows, columns=["experiment", "day", "fate"])
    fit = fit_uniform(pd.concat([ORDINARY.assign(experiment="ordinary"), awkward]))
    return {group.group["experiment"]: group for group in fit.groups}


@pytest.fixture(scope="module")
def cells():
    return cells_of(jp.read_observations(ORDINARY, **ROLES))


def test_the_peak_is_scipys(mixed, cells):
    group = mixed["ordinary"]
    assert group.log_likelihood == pytest.approx(log_likelihood(cells, *point(group)), abs=1e-8)
    best = highest(lambda *values: log_likelihood(cells, *values), TRUTH[0])
    assert group.log_likelihood == pytest.approx(best, abs=1e-6)
    assert (group.n, group.converged, group.identified, group.warnings) == (150, True, True, [])


def from_rates(stages, rate, mortality):
    return stages, stages / (rate + mortality), (rate / (rate + mortality)) ** stages


@pytest.mark.parametrize(
    ("name", "others", "complete"),
    [
        ("stages", ("mean_time", "survival"), lambda e, m, s: (e, m, s)),
        ("mean_time", ("stages", "survival"), lambda m, e, s: (e, m, s)),
        ("survival", ("stages", "mean_time"), lambda s, e, m: (e, m, s)),
        ("sd_time", ("stages", "survival"), lambda sd, e, s: (e, sd * e**0.5, s)),
        ("rate", ("stages", "mortality"), lambda r, e, q: from_rates(e, r, q)),
        ("mortality", ("stages", "rate"), lambda q, e, r: from_rates(e, r, q)),
    ],
)
def test_each_interval_ends_where_the_profile_has_fallen_enough(
    mixed, cells, name, others, complete
):
    group = mixed["ordinary"]
    estimate, start = group.estimates[name], [group.estimates[other].value for other in others]
    assert estimate.low < estimate.value < estimate.high
    excess = {"mean_time": 3 / 2, "survival": 0, "mortality": 0}.get(name, 11 / 6)
    deviance = stats.chi2.ppf(0.95, 1) * (1 + excess / group.counts["emerged"])
    for end in (estimate.low, estimate.high):
        best = highest(lambda *x, end=end: log_likelihood(cells, *complete(end, *x)), start)
        assert 2 * (group.log_likelihood - best) == pytest.approx(deviance, abs=0.02)


def test_one_insect_each_day_converges_with_mortality_on_its_bound(mixed):
    group = mixed["one each day"]
    shape, _, scale = stats.gamma.fit(
        stats.CensoredData.interval_censored(range(11), range(1, 12)), 2, floc=0, scale=3
    )
    assert group.converged
    assert point(group) == pytest.approx([shape, shape * scale, 1.0], rel=1e-3)
    assert (group.estimates["mortality"].value, group.estimates["mortality"].low) == (0, 0)
    assert 0.75 < group.estimates["survival"].low < 0.9


@pytest.mark.parametrize("name", ["a single insect", "all on one day"])
def test_without_spread_the_stages_have_only_a_lower_bound(mixed, name):
    stages = mixed[name].estimates["stages"]
    assert (mixed[name].identified, stages.value, stages.high) == (False, None, None)
    assert stages.low > 0
    assert "not identified" in mixed[name].warnings[0]


def test_if_all_emerge_on_one_day_the_mean_may_be_anywhere_in_it(mixed):
    mean_time = mixed["all on one day"].estimates["mean_time"]
    assert (mean_time.low, mean_time.high) == (6, 7)


def test_groups_in_which_nobody_emerged_are_reported(mixed):
    assert mixed["all dead"].estimates["survival"].high == pytest.approx(
        stats.binomtest(0, 20).proportion_ci().high
    )
    assert mixed["none emerged yet"].estimates["survival"].value is None
    assert all("None of the" in mixed[name].warnings[0] for name in list(AWKWARD)[-2:])


@pytest.mark.parametrize("unit", [1440.0, 13.7])
def test_minutes_and_degree_days_give_the_same_fit_rescaled(mixed, unit):
    scaled = fit_uniform(ORDINARY.assign(day=ORDINARY["day"] * unit), interval=unit).groups[0]
    assert scaled.log_likelihood == pytest.approx(mixed["ordinary"].log_likelihood, abs=1e-7)
    powers = 0, -1, -1, 1, 1, 0, 0, 1, 1, 1
    for (name, estimate), power in zip(scaled.estimates.items(), powers, strict=True):
        expected = np.array(list(vars(mixed["ordinary"].estimates[name]).values())) * unit**power
        np.testing.assert_allclose(list(vars(estimate).values()), expected, rtol=1e-5)


def test_whole_stages_beat_their_neighbours_and_may_be_fixed(cells):
    whole = fit_uniform(ORDINARY, "auto").groups[0]
    stages = whole.estimates["stages"]
    assert all(value == round(value) for value in vars(stages).values())
    for fixed in (stages.value - 1, stages.value + 1):
        group = fit_uniform(ORDINARY, fixed).groups[0]
        best = highest(lambda *x, fixed=fixed: log_likelihood(cells, fixed, *x), TRUTH[0][1:])
        assert group.log_likelihood == pytest.approx(best, abs=1e-6)
        assert group.log_likelihood < whole.log_likelihood
        assert group.estimates["stages"].value == fixed


def test_more_groups_compile_nothing_more(mixed, monkeypatch):
    def traced_again(*_):
        raise AssertionError

    monkeypatch.setattr(objective, "minimise", traced_again)
    many = pd.concat([ORDINARY.assign(experiment=number) for number in range(70)])
    fit = fit_uniform(many, check_replicates=0)
    assert len(fit.groups) == 70


@pytest.mark.parametrize(
    "design",
    [
        {"deaths": "undated", "until": 11},
        {"deaths": "unseen", "until": 14},
        {"interval": 0},
    ],
)
def test_each_kind_of_record_has_scipys_peak(design):
    frame, roles = sheet(np.random.default_rng(1), 1, 60, TRUTH, **design)
    observations = jp.read_observations(frame, **roles)
    group = jp.fit(observations, model="uniform", stages="real").groups[0]
    best = highest(lambda *values: log_likelihood(cells_of(observations), *values), TRUTH[0])
    assert group.log_likelihood == pytest.approx(best, abs=1e-6)
    assert group.check.p_value > 0.001


def test_a_list_of_survivors_tells_nothing_of_mortality():
    days = ORDINARY["day"][ORDINARY["fate"] == "emerged"]
    group = jp.fit(days.to_frame(), model="uniform", stages="real").groups[0]
    shape, _, scale = stats.gamma.fit(stats.CensoredData.interval_censored(days - 1, days), floc=0)
    assert point(group)[:2] == pytest.approx([shape, shape * scale], rel=1e-3)
    for name in ("mortality", "survival"):
        assert set(vars(group.estimates[name]).values()) == {None}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "weibull"}, "Use auto, uniform"),
        ({"model": "phases:9"}, "K from 1 to 5"),
        ({"model": "slow-stage", "stages": 1}, "--stages 2 or more"),
        ({"model": "free", "stages": "real"}, "whole number"),
        ({"stages": -3}, "above 0"),
        ({"method": "bayes"}, "mle or nuts"),
        ({"seed": -1}, "--seed"),
        ({"check_replicates": 5}, "from 20"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit(ORDINARY, **options)
