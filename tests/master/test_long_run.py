import jax
import mpmath
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import master

SIS = jp.Process(
    ["S", "I"],
    [
        jp.Event("contagion", {"S": -1, "I": 1}, lambda x, p, t: p["beta"] * x["S"] * x["I"]),
        jp.Event("recovery", {"S": 1, "I": -1}, lambda x, p, t: x["I"]),
    ],
)
N = 60
START = {"S": N - 1, "I": 1}


def test_one_species_of_parasite_settles_into_eq_2_2():
    process, start, params = jp.catalogue.parasites(total=100, waking=0.7, encounter=0.02)
    theta = 0.7 / 0.01
    weights = [0] + [
        mpmath.mpf(theta) ** (j - 1) / mpmath.factorial(j) * mpmath.binomial(99, j - 1)
        for j in range(1, 101)
    ]
    exact = np.array([float(weight / sum(weights)) for weight in weights])
    limits = {"active": 100}
    settled = master.stationary(process, start, params=params, limits=limits)
    late = jp.master_equation(process, start, [30.0], params=params, limits=limits)
    np.testing.assert_allclose(master.parasite_law(100, theta), exact, rtol=1e-10)
    np.testing.assert_allclose(settled.probabilities, exact, rtol=1e-10)
    np.testing.assert_allclose(late.probabilities[0], exact, atol=1e-12)
    assert settled.to_xarray()["blocked"] == 0


def test_two_reversible_species_settle_into_the_corrected_law():
    process, start, params = jp.catalogue.two_parasites(total=(30, 20))
    limits = {"active_1": 30, "active_2": 20}
    exact = master.parasite_law((30, 20), (1.0 / 0.01, 0.5 / 0.02))
    settled = master.stationary(process, start, params=params, limits=limits)
    np.testing.assert_allclose(settled.marginal(*limits), exact, rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "theta"),
    [("normal", lambda n: 2.0), ("bessel", lambda n: 30 / n), ("poisson", lambda n: n**2 / 3)],
)
def test_the_exact_law_nears_each_limit(kind, theta):
    small, large = (
        np.abs(master.parasite_law(n, theta(n)) - master.parasite_limit(n, theta(n), kind)).sum()
        / 2
        for n in (100, 100_000)
    )
    assert large < min(small / 4, 0.03)


def exact_extinction_time(beta):
    """From one infective, a birth-death chain lasts Σ λ₁…λₖ₋₁ / μ₁…μₖ."""
    term, total = mpmath.mpf(1), 0
    for k in range(1, N + 1):
        total += term / k
        term *= beta * (N - k)
    return total


@pytest.mark.parametrize("beta", [0.01, 0.05, 1.0])
def test_the_mean_time_to_extinction_is_exact_even_at_1e80(beta):
    time = master.extinction_time(SIS, START, params={"beta": beta})
    np.testing.assert_allclose(time.mean, float(exact_extinction_time(beta)), rtol=1e-11)


def test_the_mean_time_to_extinction_has_a_gradient():
    slope = jax.jit(
        jax.grad(lambda beta: master.extinction_time(SIS, START, params={"beta": beta}).mean)
    )
    np.testing.assert_allclose(
        slope(0.05), float(mpmath.diff(exact_extinction_time, 0.05)), rtol=1e-9
    )


def test_the_quasi_stationary_law_and_the_spread_of_extinction_match_dense_algebra():
    infected = np.arange(1.0, N + 1)
    up = 0.025 * infected * (N - infected)
    matrix = np.diag(up[:-1], 1) + np.diag(infected[1:], -1) - np.diag(up + infected)
    values, vectors = np.linalg.eig(matrix.T)
    leading = vectors[:, values.real.argmax()].real
    law = master.quasi_stationary(SIS, START, params={"beta": 0.025})
    np.testing.assert_allclose(law.marginal("I"), [0, *leading / leading.sum()], atol=1e-10)
    np.testing.assert_allclose(law.extinction_rate, -values.real.max(), rtol=1e-8)

    first = np.linalg.solve(-matrix, np.ones(N))
    second = 2 * np.linalg.solve(-matrix, first)
    time = master.extinction_time(SIS, START, params={"beta": 0.025})
    np.testing.assert_allclose(
        time.to_xarray()["sd"], np.sqrt(second[0] - first[0] ** 2), rtol=1e-9
    )


def test_a_batch_of_laws_answers_for_each():
    laws = [master.quasi_stationary(SIS, START, params={"beta": beta}) for beta in (0.025, 0.05)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *laws)
    np.testing.assert_allclose(batch.sd, [law.sd for law in laws])
    np.testing.assert_allclose(batch.marginal("I"), [law.marginal("I") for law in laws])


def test_one_species_may_die_out_while_another_lives_on():
    events = [
        jp.Event("arrival", {"S": 1}, lambda x, p, t: 3.0),
        jp.Event("leaving", {"S": -1}, lambda x, p, t: x["S"]),
        jp.Event("recovery", {"I": -1}, lambda x, p, t: 2 * x["I"]),
    ]
    process, limits = jp.Process(["S", "I"], events), {"S": 30}
    time = master.extinction_time(process, {"I": 3}, limits=limits, extinct="I")
    np.testing.assert_allclose(time.mean, (1 + 1 / 2 + 1 / 3) / 2)
    with pytest.warns(jp.JaxpopWarning, match="not certain"):
        assert master.extinction_time(process, {"I": 3}, limits=limits).mean == np.inf


def test_results_that_cannot_be_trusted_say_why():
    with pytest.warns(jp.JaxpopWarning, match="quasi-stationary"):
        assert not master.stationary(SIS, START, params={"beta": 100.0}).ok
    assert master.stationary(SIS, START, params={"beta": 0.05}).marginal("I")[0] == pytest.approx(1)
    with pytest.warns(jp.JaxpopWarning, match="too distant"):
        assert master.extinction_time(SIS, START, params={"beta": 100.0}).mean == np.inf
    with pytest.warns(jp.JaxpopWarning, match="negative, infinite or NaN"):
        assert not master.extinction_time(SIS, START, params={"beta": -1.0}).ok
    process, start, params = jp.catalogue.parasites(total=300, active=100)
    with pytest.warns(jp.JaxpopWarning, match="Widen the limits"):
        assert (
            master.stationary(process, start, params=params, limits={"active": 100}).blocked > 0.1
        )


def test_bad_arguments_are_refused():
    with pytest.raises(jp.InputError, match="extinct at the start"):
        master.quasi_stationary(SIS, {"S": N}, params={"beta": 0.025})
    process, start, params = jp.catalogue.sis()
    with pytest.raises(jp.InputError, match="1,002,001 states"):
        master.stationary(process, start, params=params, limits={"S": 1000, "I": 1000})
    with pytest.raises(jp.InputError, match="one total and one theta"):
        master.parasite_law((3, 4), 1.0)
    with pytest.raises(jp.InputError, match="positive"):
        master.parasite_law(3, 0.0)
    with pytest.raises(jp.InputError, match="Unknown limit"):
        master.parasite_limit(3, 1.0, "gamma")
