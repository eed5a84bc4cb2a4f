import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxpop as jp
from experiments.calibration.rearing import sheet, truth
from jaxpop.observations.cells import Outcome
from tests.inference.plain_likelihood import cells_of

pytestmark = pytest.mark.long

TRUTHS = {
    "equal": [(20, 8.0, 0.7)],
    "slow first": [(1, 1.5, 0.6), (40, 6.0, 0.95)],
    "slow last": [(40, 6.0, 0.95), (1, 1.5, 0.6)],
    "two phases": [(12, 3.0, 1.0), (6, 5.0, 0.4)],
}


@pytest.fixture(scope="module")
def observations():
    rng = np.random.default_rng(0)
    frames = [
        sheet(rng, 1, 2000, phases, until=15)[0].assign(experiment=name)
        for name, phases in TRUTHS.items()
    ]
    return jp.read_observations(pd.concat(frames), by="experiment")


@pytest.fixture(scope="module")
def ranked(observations):
    return jp.fit(observations, deaths="cascade")


def general_log_likelihood(group, cells):
    """The same cascade stage by stage, through the matrix exponential."""
    lengths = np.array(group.cascade.stages, int)
    rates, mortality = (
        np.repeat(x, lengths) for x in (group.cascade.rates, group.cascade.mortality)
    )
    generator = np.diag(np.append(-rates - mortality, 0)) + np.diag(rates, 1)
    day = expm(generator)
    states = np.array([np.linalg.matrix_power(day, t)[0] for t in range(16)])
    emerged, developing = states[:, -1], states[:, :-1].sum(axis=-1)
    total = 0.0
    for cell in cells.itertuples():
        if cell.outcome == Outcome.DEVELOPING:
            total += cell.count * np.log(developing[int(cell.lo)])
        else:
            curve = emerged if cell.outcome == Outcome.EMERGED else 1 - emerged - developing
            total += cell.count * np.log(curve[int(cell.hi)] - curve[int(cell.lo)])
    return total


def assert_near(estimates, expected):
    """Within two interval half-widths, or 3.9 standard errors: 1e-4 false alarms each."""
    for name in ("mean_time", "sd_time", "survival"):
        value, low, high = vars(estimates[name]).values()
        assert 2 * low - value < expected[name] < 2 * high - value + 1e-9, name


def test_auto_finds_each_true_model_and_its_order(ranked):
    assert [group.model for group in ranked.groups] == [
        "uniform", "slow-stage", "slow-stage", "phases:2",
    ]  # fmt: skip
    assert [group.phases[0].name for group in ranked.groups[1:3]] == ["slow stage", "other stages"]
    for group, phases in zip(ranked.groups, TRUTHS.values(), strict=True):
        assert group.converged
        assert_near(group.estimates, truth(phases))
        for fitted, true in zip(group.phases, phases, strict=False):
            assert_near(fitted.estimates, truth([true]))


def test_the_ranking_is_by_aic_and_richer_models_fit_no_worse(ranked):
    for group in ranked.groups:
        heights = {each.model: each.log_likelihood for each in group.ranking}
        assert heights["phases:2"] >= max(heights["uniform"], heights["slow-stage"]) - 0.02
        scores = [2 * (each.parameters - each.log_likelihood) for each in group.ranking]
        assert scores == sorted(scores) == pytest.approx([each.aic for each in group.ranking])


def test_the_reported_cascade_has_the_reported_likelihood(observations, ranked):
    for cohort, group in enumerate(ranked.groups):
        expected = general_log_likelihood(group, cells_of(observations, cohort))
        assert group.log_likelihood == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(np.sum(group.occupancy.shares, axis=-1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_fixed_total_is_shared_between_the_phases(observations):
    fit = jp.fit(observations, model="phases:2", stages=18, keep={"experiment": "two phases"})
    assert sum(fit.groups[0].cascade.stages) == 18
    assert_near(fit.groups[0].phases[1].estimates, truth(TRUTHS["two phases"][1:]))


@pytest.mark.slow
def test_free_stages_find_where_the_deaths_fall(observations):
    fit = jp.fit(observations, model="free", stages=18, keep={"experiment": "two phases"})
    group = fit.groups[0]
    expected = general_log_likelihood(group, cells_of(observations, 3))
    assert group.converged
    assert group.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert np.mean(group.cascade.mortality[-4:]) > 10 * np.mean(group.cascade.mortality[:4])
    assert 3 < group.ranking[0].parameters < 18
