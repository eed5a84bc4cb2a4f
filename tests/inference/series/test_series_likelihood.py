import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpop as jp
from jaxpop.inference.series.observed import count_log_probability, count_moments, draw_counts

TIMES = np.array([0.5, 1.0, 2.5, 3.0])
SIS, SIS_START, SIS_PARAMS = jp.catalogue.sis(susceptible=900, infected=100)
COUNTS = {"cases": np.array([60, np.nan, 160, 171]), "all": np.array([1012, 980, np.nan, 1031])}
OBSERVE = {
    "cases": jp.Observed("I", noise="binomial", detection="seen"),
    "all": jp.Observed(["S", "I"], noise="normal", sd=7.0),
}


def kalman(beta, seen):
    """A textbook filter in matrix form, with the Jacobian written out."""
    changes = np.array([[1, 0], [-1, 0], [-1, 1], [1, -1], [0, -1]])

    def field(t, y):
        s, i, n, spread = *y[:2], y[:2].sum(), y[2:].reshape(2, 2)
        rates = np.array([n / (1 + n / 1000), s / 2, beta * s * i / 1000, i / 2, i / 2])
        birth, by_s, by_i = (1 + n / 1000) ** -2, beta * i / 1000, beta * s / 1000
        drift = np.array([[birth - 0.5 - by_s, birth - by_i + 0.5], [by_s, by_i - 1]])
        growth = drift @ spread + spread @ drift.T + changes.T * rates @ changes
        return [*rates @ changes, *growth.ravel()]

    y, total = np.array([900.0, 100, 0, 0, 0, 0]), 0
    for begin, end, counts in zip(
        [0, *TIMES], TIMES, np.transpose([*COUNTS.values()]), strict=False
    ):
        y = solve_ivp(field, (begin, end), y, rtol=1e-11, atol=1e-11).y[:, -1]
        mean, spread, has = y[:2], y[2:].reshape(2, 2), ~np.isnan(counts)
        view = np.array([[0, seen], [1, 1]])[has]
        variance = view @ spread @ view.T + np.diag(
            np.array([seen * (1 - seen) * mean[1], 49])[has]
        )
        total += stats.multivariate_normal.logpdf(counts[has], view @ mean, variance)
        gain = spread @ view.T @ np.linalg.inv(variance)
        y = np.append(mean + gain @ (counts[has] - view @ mean), spread - gain @ view @ spread)
    return total


def filtered(point, **options):
    params = SIS_PARAMS | {"beta": point[0], "seen": point[1]}
    return jp.process_log_likelihood(
        SIS, SIS_START, TIMES, COUNTS, params=params, observe=OBSERVE, **options
    )


def test_the_linear_noise_likelihood_and_its_gradient_match_a_textbook_filter():
    points = np.array([[2.0, 0.4], [2.5, 0.35]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(filtered)))(points)
    for point, value, gradient in zip(points, values, gradients, strict=True):
        slopes = [(kalman(*point + h) - kalman(*point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(value, kalman(*point), rtol=1e-5)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4)


def test_a_chosen_solver_gives_the_same_likelihood():
    found = filtered([2.0, 0.4], solver=jp.Solver(rtol=1e-10))
    np.testing.assert_allclose(found, kalman(2.0, 0.4), rtol=1e-8)


NOISES = {
    "exact": ({}, lambda y, n: (y == n) * 1.0),
    "binomial": ({"detection": 0.6}, lambda y, n: stats.binom.pmf(y, n, 0.6)),
    "poisson": ({"detection": 0.6}, lambda y, n: stats.poisson.pmf(y, 0.6 * n)),
    "negative_binomial": ({"dispersion": 3.0}, lambda y, n: stats.nbinom.pmf(y, 3, 3 / (3 + n))),
    "normal": ({"sd": 2.0}, lambda y, n: stats.norm.pdf(y, n, 2)),
}


@pytest.mark.parametrize("noise", NOISES)
def test_each_noise_has_its_law_its_moments_and_its_draws(noise):
    settings, chance = NOISES[noise]
    column = jp.Observed("X", noise=noise, **settings)
    counts, sizes = np.arange(-20.0 * (noise == "normal"), 400)[:, None], np.arange(12.0)
    exact = chance(counts, sizes)
    found = jax.jit(lambda: count_log_probability(column, counts, sizes, {}))()
    np.testing.assert_allclose(np.exp(found), exact, atol=1e-12)

    law = exact.mean(axis=1)
    mean = law @ counts[:, 0]
    variance = law @ (counts[:, 0] - mean) ** 2
    np.testing.assert_allclose(
        count_moments(column, sizes.mean(), sizes.var(), {}), [mean, variance]
    )
    draws = draw_counts(column, np.tile(sizes, 10_000), {}, np.random.default_rng(0))
    # Both tolerances exceed four standard errors.
    np.testing.assert_allclose([draws.mean(), draws.var()], [mean, variance], rtol=0.04)


PARASITES, PARASITE_START, PARASITE_PARAMS = jp.catalogue.parasites(total=12, encounter=0.3)


def by_master(counts, observe=None, limit=12, **params):
    return jp.process_log_likelihood(
        PARASITES,
        PARASITE_START,
        TIMES,
        {"active": counts},
        params=PARASITE_PARAMS | params,
        observe=observe and {"active": observe},
        likelihood="master",
        limits={"active": limit},
    )


@pytest.mark.parametrize(("noise", "limit"), [("exact", 12), ("binomial", 15)])
def test_the_master_likelihood_matches_a_dense_hidden_markov_model(noise, limit):
    """Above 12 the rate of waking is negative, but the process never goes there."""
    sizes, counts = np.arange(13.0), [7, np.nan, 3, 5]
    up, down = 12 - sizes, 0.15 * sizes * (sizes - 1)
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    settings, chance = NOISES[noise]
    law = np.eye(13)[12]
    for gap, count in zip(np.diff(TIMES, prepend=0), counts, strict=True):
        law = law @ expm(matrix * gap) * (1 if np.isnan(count) else chance(count, sizes))
    found = by_master(counts, jp.Observed("active", noise=noise, **settings), limit)
    np.testing.assert_allclose(found, np.log(law.sum()), rtol=1e-12)


def test_a_likelihood_that_cannot_be_trusted_says_why():
    with pytest.warns(jp.JaxpopWarning, match="rules out 1 of the counts"):
        assert by_master([7, 0, 3, 5]) < -200
    with pytest.warns(jp.JaxpopWarning, match="crossed the limits"):
        by_master([7, 6, 3, 5], total=20)
    with pytest.warns(jp.JaxpopWarning, match="cannot be computed"):
        assert np.isnan(by_master([7, 6, 3, 5], waking=-1.0))


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({"I": [1, 2]}, {}, "2 counts for 4 times"),
        ({"I": [1, 2, 3, -4]}, {}, "not a count"),
        ({"cases": [1, 2, 3, 4]}, {}, "not one of the species"),
        ({"I": [1, 2, 3, 4]}, {"observe": {"cases": "I"}}, "which counts lacks"),
        (COUNTS, {"observe": OBSERVE}, "'seen', which is not a parameter"),
        ({"I": [1, 2, 3, 4]}, {"likelihood": "particles"}, "Unknown likelihood"),
        ({"I": [1, 2, 3, 4]}, {"limits": {"I": 5}}, "limits are for"),
    ],
)
def test_bad_arguments_are_refused(counts, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.process_log_likelihood(SIS, SIS_START, TIMES, counts, params=SIS_PARAMS, **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": "gamma"}, "Unknown noise"),
        ({"noise": "normal"}, "needs sd"),
        ({"detection": 0.5}, "does not apply"),
        ({"noise": "binomial", "detection": 1.5}, "at most 1"),
    ],
)
def test_bad_descriptions_of_noise_are_refused(settings, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Observed("I", **settings)
