import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpop as jp
from tests.linear.models import BIRTH_DEATH, COLONY, COLONY_PARAMS, COLONY_START

COUNTS, TIMES = np.arange(101), np.array([0.0, 1.0])


def population_law(birth, death, size):
    params = {"birth": birth, "death": death}
    return jp.linear.law(BIRTH_DEATH, {"X": size}, TIMES, populations={"X": 100}, params=params)


@pytest.fixture(scope="module")
def joint():
    wanted = {"populations": {"young": 30, "adult": 23}, "events": {"death": 17}}
    return jp.linear.law(COLONY, COLONY_START, 1.0, params=COLONY_PARAMS, **wanted)


def test_pure_death_is_binomial():
    law = population_law(0.0, 0.7, 100)
    exact = stats.binom.pmf(COUNTS, 100, np.exp(-0.7 * TIMES[:, None]))
    assert_allclose(law.probabilities, exact, rtol=0, atol=1e-9)
    assert law.ok
    assert law.probabilities.min() >= 0
    assert law.to_xarray()["probability"].dims == ("time", "X")


def test_pure_birth_is_negative_binomial():
    exact = stats.nbinom.pmf(COUNTS - 4, 4, np.exp(-0.9))
    assert_allclose(population_law(0.9, 0.0, 4).probabilities[1], exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("birth", [2.0, 3.0])
def test_aliasing_bounds_the_error_closely_and_warns(birth):
    with pytest.warns(jp.JaxpopWarning, match="above 100 for 'X'"):
        law = population_law(birth, 0.0, 4)
    exact = stats.nbinom(4, np.exp(-birth), loc=4)
    assert not law.ok
    assert_allclose(law.mean[1], exact.mean(), rtol=1e-8)
    error = np.abs(law.probabilities[1] - exact.pmf(COUNTS)).sum()
    assert error - 1e-9 <= law.aliasing[1] <= 1.05 * exact.sf(100)


def test_joint_law_matches_the_master_equation(joint):
    death = jp.Event("death", {"adult": -1, "dead": 1}, COLONY.events[-1].rate)
    tallied = jp.Process([*COLONY.species, "dead"], [*COLONY.events[:-1], death])
    limits = {"young": 30, "adult": 23, "dead": 17}
    master = jp.master_equation(tallied, COLONY_START, [1.0], params=COLONY_PARAMS, limits=limits)
    assert joint.names == ("young", "adult", "death")
    assert_allclose(joint.probabilities, master.marginal(*limits)[0], rtol=0, atol=1e-9)
    assert_allclose(joint.marginal("adult"), master.marginal("adult")[0], rtol=0, atol=1e-8)


def test_moments_match_the_joint_law(joint):
    moments = jp.linear.moments(COLONY, COLONY_START, [0.0, 1.0], params=COLONY_PARAMS)
    counts = np.indices(joint.probabilities.shape).reshape(3, -1)
    covariance = np.cov(counts, aweights=joint.probabilities.ravel(), ddof=0)
    assert_allclose([*moments.mean[1], moments.event_mean[1, 3]], joint.mean, rtol=1e-8)
    assert_allclose(moments.covariance[1], covariance[:2, :2], atol=1e-6)
    assert_allclose(moments.cross_covariance[1, :, 3], covariance[:2, 2], atol=1e-6)
    assert_allclose(moments.event_covariance[1, 3, 3], covariance[2, 2], atol=1e-6)
    assert_allclose(moments.event_covariance[:, 0, 0], [0, 0.5], atol=1e-10)
    assert moments.to_xarray()["mean"].sel(time=0, species="young") == 3


@pytest.mark.long
def test_gradients_of_a_law_match_finite_differences():
    def answers(rates):
        options = {"params": {"birth": rates[0], "death": rates[1]}}
        law = jp.linear.law(BIRTH_DEATH, {"X": 4}, 1.0, populations={"X": 100}, **options)
        return law.probabilities[np.array([0, 3, 9])].sum() + law.mean[0] / 100

    def direct(rates):
        law = np.asarray(population_law(*rates, 4).probabilities[1])
        return law[[0, 3, 9]].sum() + law @ COUNTS / 100

    at = np.array([0.6, 0.6])
    differences = [(direct(at + step) - direct(at - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(answers))(at), differences, atol=1e-5)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({}, "Name the counts wanted"),
        ({"populations": ["young"]}, "Name the counts wanted"),
        ({"populations": {"old": 5}}, "names 'old'"),
        ({"events": {"birth": -1}}, "whole number"),
        ({"events": {"birth": 10**4, "death": 10**4}}, "100,020,001 probabilities"),
    ],
)
def test_bad_requests_are_refused(wanted, message):
    with pytest.raises(jp.InputError, match=message):
        jp.linear.law(COLONY, COLONY_START, 1.0, params=COLONY_PARAMS, **wanted)
