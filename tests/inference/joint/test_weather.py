from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from tests.inference.joint import simulator
from tests.inference.joint.reared import holds, hourly

pytestmark = pytest.mark.long

ROLES = {"start": "laid", "site": "pond", "interval": 2}
MODEL = {"model": "uniform", "curve": "linear", "mortality_curve": "constant", "stages": "real"}


@cache
def weather():
    """The shaded pond is below the threshold every night."""
    ponds = {"shade": hourly(70, 15, 7, 6), "sun": hourly(70, 21, 5, 8)}
    return pd.concat(frame.assign(site=name) for name, frame in ponds.items())


def speeds(pond, laid, t_min=11, degree_days=150):
    met = weather().query("site == @pond and time >= @laid")["temp"].to_numpy()
    return np.maximum(met - t_min, 0) / degree_days


@cache
def larvae():
    rng, parts = np.random.default_rng(5), []
    for pond in ("shade", "sun"):
        for laid in pd.to_datetime(["2024-05-02", "2024-06-05"]):
            own = speeds(pond, laid)
            fates = simulator.rear(rng, 150, 40, own, np.full(len(own), 0.015), 1 / 24)
            parts.append(simulator.sheet(*fates, 30, 2.0, pond=pond, laid=laid))
    return pd.concat(parts)


@cache
def fitted():
    return jp.fit(larvae(), weather=weather(), **ROLES, **MODEL)


def test_degree_days_are_recovered_from_changing_temperature():
    fit = fitted()
    assert fit.converged
    for name, truth in {"t_min": 11, "degree_days": 150, "stages": 40, "mortality": 0.015}.items():
        assert holds(fit.parameters[name], truth, 0.4), name
    assert fit.parameters["t_min"].high - fit.parameters["t_min"].low < 1.5
    # Two of the four would be this poor by chance once in 400.
    assert sum(group.check.p_value < 0.02 for group in fit.groups) < 2


def test_each_cohorts_likelihood_and_survival_match_the_closed_form():
    value = {name: each.value for name, each in fitted().parameters.items()}
    cohorts = larvae().groupby(["pond", "laid"])
    for group, ((pond, laid), rows) in zip(fitted().groups, cohorts, strict=True):
        own = speeds(pond, laid, value["t_min"], value["degree_days"])
        risk = np.full(len(own), value["mortality"])
        course = np.array(simulator.summed_course(value["stages"], own, risk, 1 / 24))
        expected = simulator.log_likelihood(rows, lambda t, c=course: c[:, (24 * t).astype(int)], 2)
        assert group.log_likelihood == pytest.approx(expected, abs=1e-5)
        assert group.estimates["survival"].value == pytest.approx(course[0, -1], abs=1e-6)


@pytest.mark.parametrize(
    ("kept", "said"),
    [
        ("time < '2024-06-20'", "shorter than the experiment"),
        ("time > '2024-05-03'", "shorter than the experiment"),
        ("time < '2024-05-10' or time > '2024-05-11'", "gap from 2024-05-10"),
        ("site == 'sun'", "no site 'shade'"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
def test_a_record_that_misses_part_of_the_experiment_is_refused(kept, said):
    with pytest.raises(jp.InputError, match=said):
        jp.fit(larvae(), weather=weather().query(kept), **ROLES, **MODEL)


@pytest.mark.slow
def test_exact_ages_and_undated_deaths_are_fitted_too():
    rng, parts, laid = np.random.default_rng(6), [], pd.Timestamp("2024-05-02")
    for pond in ("shade", "sun"):
        own = speeds(pond, laid)
        ages, emerged = simulator.rear(rng, 60, 40, own, np.full(len(own), 0.015), 1 / 24)
        rows = {
            "day": np.where(emerged, ages, np.nan),
            "fate": np.where(emerged, "emerged", "died"),
        }
        parts.append(pd.DataFrame(rows).assign(pond=pond, laid=laid))
    fit = jp.fit(pd.concat(parts), weather=weather(), **ROLES | {"interval": 0}, **MODEL)
    assert fit.converged
    for name, truth in {"t_min": 11, "degree_days": 150, "stages": 40, "mortality": 0.015}.items():
        assert holds(fit.parameters[name], truth, 0.9), name
