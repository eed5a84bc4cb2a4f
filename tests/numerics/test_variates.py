"""Each statistical check has a false-alarm rate of 1e-4, and is seeded."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxpop.numerics.quantiles import fast_log, normal_quantile, poisson_quantile
from jaxpop.numerics.streams import Streams
from jaxpop.numerics.variates import binomial, multinomial, poisson

DRAWS = 200_000
KEY = jax.random.key(3)


def assert_follows(draws, law):
    """Chi-squared test on up to 50 bins of equal probability, plus one in each far tail."""
    edges = np.unique(law.ppf(np.r_[2e-4, np.linspace(0.02, 0.98, 49), 1 - 2e-4]))
    edges = edges[law.sf(edges) > 5e-5]
    expected = len(draws) * np.diff(np.r_[0, law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, np.asarray(draws, float)), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4


def test_fast_log_and_normal_quantile_match_scipy():
    x = np.r_[np.logspace(-300, 300, 999), 1 + np.linspace(-0.5, 1, 999), 1 - 2.0**-53]
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=1e-15)
    tails = np.r_[np.geomspace(2.0**-53, 0.5, 999), 1 - np.geomspace(2.0**-53, 0.5, 999)]
    error = np.abs(jax.jit(normal_quantile)(tails) + special.ndtri(tails))
    assert error.max() < 1e-9
    assert error[np.minimum(tails, 1 - tails) > 1e-11].max() < 1e-14


def test_poisson_quantile_steps_where_the_distribution_does():
    means = np.geomspace(1e-9, 1e5, 400)[:, None]
    counts = stats.poisson.ppf(special.ndtr(np.linspace(-5, 5, 41)), means)
    tails = stats.poisson.sf(counts, means)
    margin = np.minimum(np.where(means < 16, 1e-13, 1e-9), tails / 2)
    quantile, means = jax.jit(poisson_quantile), np.broadcast_to(means, counts.shape)
    np.testing.assert_array_equal(quantile(tails + margin, means), counts)
    np.testing.assert_array_equal(quantile(tails - margin, means), counts + 1)


def test_poisson_quantile_at_a_huge_mean_matches_the_summed_terms():
    mean, counts = 1e12, np.linspace(1e12 - 9e6, 1e12 + 1e6, 1001)
    with mpmath.workdps(40):
        logs = [k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1) for k in counts.tolist()]
    # Integrating from the far left gives the probability up to the middle of the last count.
    below = integrate.simpson(np.exp(np.array(logs, float)), x=counts)
    assert jax.jit(poisson_quantile)(jnp.array(1 - below), jnp.array(mean)) == counts[-1]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("mean", [0.003, 4.3, 15.9, 16.0, 61.0, 1e6])
def test_poisson_law(mean, x64):
    with jax.enable_x64(x64):
        assert_follows(poisson(KEY, np.full(DRAWS, mean)), stats.poisson(mean))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (100, 0.5), (102, 0.5), (40, 0.97), (1e6, 3e-6), (1e6, 6e-5), (1e7, 0.4)]
)
def test_binomial_law(n, p, x64):
    with jax.enable_x64(x64):
        assert_follows(binomial(KEY, np.full(DRAWS, float(n)), p), stats.binom(int(n), p))


def test_variates_are_right_at_a_mean_of_1e12():
    # The skewness is 1e-6, far below what these draws can see.
    assert_follows(poisson(KEY, np.full(DRAWS, 1e12)), stats.norm(1e12, 1e6))
    draws = binomial(KEY, np.full(DRAWS, 4e12), 0.25)
    assert_follows(draws, stats.norm(1e12, np.sqrt(0.75e12)))
    assert_follows(draws % 7, stats.randint(0, 7))
    assert_follows(binomial(KEY, np.full(DRAWS, 1e12), 2e-12), stats.poisson(2))


def test_binomial_edges_under_vmap():
    n, p = (grid.ravel() for grid in np.meshgrid([0, 3, 1e6], [0, 1e-12, 1]))
    draws = jax.vmap(binomial)(jax.random.split(KEY, 9), n, p)
    np.testing.assert_array_equal(draws, np.where(p == 1, n, 0))


def test_impossible_arguments_give_nan():
    assert np.isnan(poisson(KEY, np.array([-1, np.inf, np.nan]))).all()
    n, p = np.array([[-1, 0.5], [2.5, 0.5], [np.inf, 0.5], [3, 1.1], [3, -0.1], [3, np.nan]]).T
    assert np.isnan(binomial(KEY, n, p)).all()
    assert np.isnan(multinomial(KEY, 3, np.array([[0, 0], [-1, 2], [np.nan, 1]]))).all()


def test_multinomial_margins_and_sums():
    chances = np.array([0.2, 0, 0.5, 0.299, 0.001, 0])
    counts = np.asarray(multinomial(KEY, np.full(DRAWS, 300), chances))
    assert not counts[:, chances == 0].any()
    for outcomes in ([0], [2], [4], [0, 3]):
        assert_follows(counts[:, outcomes].sum(axis=1), stats.binom(300, chances[outcomes].sum()))


@given(st.integers(0, 10**12), st.lists(st.floats(0, 1), min_size=3, max_size=3))
def test_multinomial_shares_out_everyone(n, weights):
    counts = multinomial(KEY, n, np.array([*weights, 1e-9]))
    assert counts.sum() == n
    assert (counts >= 0).all()


@pytest.mark.parametrize("x64", [True, False])
def test_neighbouring_streams_and_positions_are_independent(x64):
    with jax.enable_x64(x64):
        numbers = np.asarray(Streams.from_key(KEY, (1000, 1)).uniform(np.arange(1000)))
    assert 0 < numbers.min() < numbers.max() < 1
    for cells in (np.floor(32 * numbers), np.floor(32 * numbers.T)):
        pairs = (32 * cells[::2] + cells[1::2]).astype(int).ravel()
        assert stats.chisquare(np.bincount(pairs, minlength=1024)).pvalue > 1e-4
