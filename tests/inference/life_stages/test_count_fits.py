"""Fits of counts by stage, simulated one stage at a time."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli.app import run
from jaxpop.inference.results import Estimate
from tests.inference.life_stages.reference import assert_recovers, count_stages, live, rates_of

NAMES = ["larva", "pupa", "adult"]
STAGES, TIMES, SURVIVAL = [8, 6], [8.0, 6.0], [0.8, 0.7]
COHORTS, SIZE, CHECKS = 30, 200, 1.5 * np.arange(1, 13)


def table(counts, ages):
    return pd.DataFrame(counts, columns=NAMES).assign(day=ages)


def cohort(rng, size, ages, survival=SURVIVAL):
    lives = live(rng, size, STAGES, *rates_of(STAGES, TIMES, survival))
    return table([count_stages(*lives, age) for age in ages], ages).assign(initial=size)


def test_field_samples_from_the_command_line(tmp_path, capsys):
    rng, ages = np.random.default_rng(0), np.arange(2.0, 26.0, 2.0)

    def samples(size, times, ages):
        rates = rates_of(STAGES, times, [1, 1])
        return table([count_stages(*live(rng, size, STAGES, *rates), age) for age in ages], ages)

    mixed = samples(150, [4, 6], ages) + samples(150, [12, 6], ages).assign(day=0)
    sites = {"a": samples(1500, TIMES, ages), "b": mixed, "c": samples(60, [8, 90], ages[:6])}
    long = pd.concat(sites, names=["site"]).reset_index(level=0).melt(["site", "day"])
    long.to_csv(tmp_path / "long.csv", index=False)
    options = "--stage-column variable --stage-order larva,pupa,adult --count value --by site"
    status = run(
        [
            "fit",
            str(tmp_path / "long.csv"),
            *options.split(),
            "--json",
            "--out",
            str(tmp_path / "out"),
        ]
    )
    assert status == 0
    assert json.loads(capsys.readouterr().out)["groups"][0]["phases"][1]["name"] == "pupa"

    sound, poor, early = jp.load_fit(tmp_path / "out").groups
    assert_recovers(sound, STAGES, TIMES)
    assert sound.phases[0].estimates["survival"] == sound.estimates["mortality"] == Estimate()
    assert not sound.life_stages.is_approximate
    assert sound.check.p_value > 0.01 > poor.check.p_value
    assert early.phases[0].estimates["mean_time"].value == pytest.approx(8, abs=1)
    assert early.phases[1].estimates["mean_time"] == Estimate()


@pytest.fixture(scope="module")
def cohorts():
    rng = np.random.default_rng(1)
    frames = {number: cohort(rng, SIZE, CHECKS).assign(vial=1) for number in range(COHORTS)}
    vials = [cohort(rng, 3000, CHECKS[start::3]).assign(vial=start) for start in range(3)]
    frames |= {
        COHORTS: pd.concat(vials),
        COHORTS + 1: cohort(rng, 100, CHECKS, [1, 1]).assign(vial=1),
    }
    frame = pd.concat(frames, names=["run"]).reset_index(level=0)
    roles = {"stage_counts": NAMES, "initial": "initial", "cohort": "vial", "by": "run"}
    return jp.fit(frame, stages="real", check_replicates=60, **roles).groups


@pytest.mark.long
def test_vials_on_different_schedules_recover_each_phase(cohorts):
    assert_recovers(cohorts[COHORTS], STAGES, TIMES, SURVIVAL)


def test_repeated_counts_say_that_they_are_approximate(cohorts):
    assert cohorts[0].life_stages.is_approximate
    assert any("likelihood is approximate" in note for note in cohorts[0].notes)


@pytest.mark.parametrize("name", ["mean_time", "stages"])
def test_intervals_of_repeated_counts_are_as_wide_as_the_estimates_scatter(cohorts, name):
    """A false alarm is about once in 200; without the widening, both fail."""
    found = [group.phases[0].estimates[name] for group in cohorts[:COHORTS]]
    scatter = np.std([np.log(each.value) for each in found], ddof=1)
    claimed = np.mean([np.log(each.high / each.low) for each in found]) / 3.92
    assert 0.72 < claimed / scatter < 1.5


def test_check_of_repeated_counts_seldom_objects_to_the_truth(cohorts):
    """Over 6 of 30 below 0.05 happens by chance once in 1,700, and such a mean less often."""
    p_values = np.array([group.check.p_value for group in cohorts[:COHORTS]])
    assert (p_values < 0.05).sum() <= 6
    assert 0.3 < p_values.mean() < 0.7


def test_a_cohort_without_deaths_counts_its_survivors_once(cohorts):
    survival = cohorts[-1].phases[0].estimates["survival"]
    assert survival.value == 1
    # The exact profile of 100 successes in 100 ends at the upper of these.
    assert np.exp(-3 / 100) < survival.low <= np.exp(-1.92 / 100)


@pytest.mark.slow
def test_nuts_on_repeated_counts_agrees_with_the_widened_profile(cohorts):
    frame = cohort(np.random.default_rng(1), SIZE, CHECKS)  # the first of the `cohorts`
    roles = {"stage_counts": NAMES, "initial": "initial", "stages": "real", "check_replicates": 0}
    (sampled,) = jp.fit(frame, method="nuts", chains=2, warmup=150, draws=400, **roles).groups
    assert sampled.converged
    for name in ("mean_time", "stages", "survival"):
        one, other = (group.phases[0].estimates[name] for group in (cohorts[0], sampled))
        width = one.high - one.low
        assert other.value == pytest.approx(one.value, abs=0.15 * width)
        assert other.high - other.low == pytest.approx(width, rel=0.2)
