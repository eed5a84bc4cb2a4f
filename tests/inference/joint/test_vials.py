from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jaxpop as jp
from jaxpop.inference.fitting.check import vial_tests
from jaxpop.inference.schemes.sheets import records_of
from tests.inference.joint import simulator
from tests.inference.joint.reared import holds

ROLES = {"by": "food", "cohort": "vial", "interval": 3}


def vials(seed, speed_sd, mortality_sd, count=10, ends=(18,)):
    rng, parts = np.random.default_rng(seed), []
    for food, speed in (("poor", 0.09), ("rich", 0.12)):
        for vial in range(count):
            faster, riskier = np.exp(rng.normal(0, [speed_sd, mortality_sd]))
            fates = simulator.rear(rng, 40, 25, speed * faster, 0.04 * riskier)
            parts.append(simulator.sheet(*fates, ends[vial % len(ends)], 3.0, food=food, vial=vial))
    return pd.concat(parts)


@cache
def fitted(**options):
    return jp.fit(
        vials(0, 0.1, 0.5), **ROLES, vial_effects=True, model="uniform", stages=25, **options
    )


@pytest.mark.long
def test_spreads_are_recovered_and_widen_the_contrast():
    fit = fitted()
    assert fit.converged
    assert holds(fit.parameters["vial_sd_speed"], 0.1, 1.0)
    assert holds(fit.parameters["vial_sd_mortality"], 0.5, 1.3)
    ratio = fit.parameters["speed: food rich / poor"]
    assert holds(ratio, 0.12 / 0.09)
    # Student's interval for two means of ten vials, each of some 26 insects.
    error = np.sqrt((fit.parameters["vial_sd_speed"].value ** 2 + 1 / 25 / 26) / 5 * 20 / 18)
    assert np.log(ratio.high / ratio.low) == pytest.approx(2 * 2.101 * error, rel=0.06)


def test_laplace_matches_quadrature():
    value = {name: each.value for name, each in fitted().parameters.items()}
    z = np.linspace(-5, 5, 41)
    weights = -(z[:, None] ** 2 + z**2) / 2
    total = 0.0
    for (food, _), rows in vials(0, 0.1, 0.5).groupby(["food", "vial"]):
        speed, risk = (
            value[x]
            * value[f"{x}: food rich / poor"] ** (food == "rich")
            * np.exp(value[f"vial_sd_{x}"] * z)
            for x in ("speed", "mortality")
        )
        rates = speed[:, None, None], risk[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            heights = simulator.log_likelihood(
                rows, lambda ages, rates=rates: simulator.steady_course(ages, 25, *rates), 3.0
            )
        total += logsumexp(np.nan_to_num(heights, nan=-np.inf) + weights) - logsumexp(weights)
    assert fitted().joint[0].log_likelihood == pytest.approx(total, abs=0.1)


@pytest.mark.slow
def test_nuts_samples_the_vials_and_agrees():
    fit = fitted(method="nuts", draws=600, warmup=250, chains=2, check_replicates=0)
    assert fit.converged
    for name in ("speed: food rich / poor", "vial_sd_speed", "vial_sd_mortality"):
        found, expected = (np.array([*vars(f.parameters[name]).values()]) for f in (fit, fitted()))
        np.testing.assert_allclose(found, expected, atol=0.25 * (expected[2] - expected[1]))
    assert fit.posterior["posterior"]["vial_effect"].shape == (2, 600, 20, 2)


def test_a_forecast_for_one_cohort_includes_a_new_vial():
    row = jp.predict(fitted(), treatment={"food": "poor"}, size=10**6).to_frame().iloc[0]
    spread = np.log(row["age_50_cohort_high"] / row["age_50_cohort_low"]) / 3.92
    assert spread == pytest.approx(1.15 * fitted().parameters["vial_sd_speed"].value, rel=0.2)
    assert np.log(row["age_50_high"] / row["age_50_low"]) / 3.92 < spread / 2


def warns(rows):
    records = records_of(jp.read_observations(rows, **ROLES), ("food",), None)
    return any(vial_tests(records.groups)[0])


def test_vials_that_differ_draw_a_warning_and_alike_ones_seldom_do():
    assert warns(vials(1, 0.1, 0.0))
    assert warns(vials(1, 0.0, 0.6))
    # Vials stopped on different days are still alike. Three in 20 would be a 1 in 1,000 chance.
    assert sum(warns(vials(seed, 0, 0, 4, ends=(9, 18))) for seed in range(20)) < 3


def test_a_plain_fit_carries_the_warning():
    fit = jp.fit(vials(0, 0.1, 0.5), **ROLES, model="uniform", stages=25, check_replicates=0)
    assert all("differ by more than chance" in group.warnings[-1] for group in fit.groups)
