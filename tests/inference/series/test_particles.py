"""Estimates are held to 4.5 standard errors, so all of them give a false alarm once in 10,000."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import jaxpop as jp
from jaxpop.inference.series.parameters import ProcessParameter
from jaxpop.inference.series.particle_fit import NoisyProfile, Peak, Probe
from tests.inference.series.test_series_fitting import DEATH, FLASKS, binomial_log_likelihood

SIZE, TIMES = 8, np.arange(1, 24) / 8
SIS = jp.Process(
    ["S", "I"],
    [
        jp.Event(
            "contagion",
            {"S": -1, "I": 1},
            lambda x, p, t: p["beta"] * x["S"] * (x["I"] + 1) / sum(x.values()),
        ),
        jp.Event("recovery", {"S": 1, "I": -1}, lambda x, p, t: x["I"]),
    ],
)
START, POINT = {"S": 6, "I": 2}, np.array([2.0, 0.6])
OBSERVE = {"cases": jp.Observed(events="contagion", noise="binomial", detection="seen")}
CASES = np.array([0, 1, 0, np.nan, 2, 0, 0, 1, 0, 0, 1, 0, np.nan, 0, 1, 0, 0, 0, 2, 0, 1, 0, 0])


def by_matrix(beta, seen, most=9):
    """A dense hidden Markov model on the pairs (new cases, infected)."""
    ill = np.arange(SIZE + 1.0)
    up, down = beta * (SIZE - ill) * (ill + 1) / SIZE, ill
    rates = np.kron(np.eye(most, k=1), np.diag(up[:-1], 1))
    rates += np.kron(np.eye(most), np.diag(down[1:], -1) - np.diag(up + down))
    step, law = expm(rates / 8)[: SIZE + 1].reshape(SIZE + 1, most, -1), np.eye(SIZE + 1)[2]
    for count in CASES:
        chance = np.ones(most) if np.isnan(count) else stats.binom.pmf(count, range(most), seen)
        law = np.einsum("i,ikj,k->j", law, step, chance)
    return np.log(law.sum())


def likelihood(point, cases=CASES, **options):
    params = {"beta": point[0], "seen": point[1]}
    return jp.process_log_likelihood(
        SIS, START, TIMES, {"cases": cases}, params=params, observe=OBSERVE, **options
    )


@cache
def filtered():
    def run(point, key):
        found = likelihood(point, likelihood="particle", particles=300, key=key, full_output=True)
        return found.value, found

    compiled = jax.jit(jax.grad(run, has_aux=True))
    runs = [compiled(POINT, key) for key in jax.random.split(jax.random.key(0), 150)]
    return jax.tree.map(lambda *parts: np.array(parts), *runs)


def test_the_particle_likelihood_and_its_gradient_are_unbiased():
    gradients, estimates = filtered()
    slopes = [(by_matrix(*POINT + h) - by_matrix(*POINT - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    ratios = np.exp(estimates.value - by_matrix(*POINT))[:, None]
    terms = np.hstack([ratios, ratios * gradients])
    errors = stats.sem(terms)
    assert np.all(np.abs(terms.mean(axis=0) - [1, *slopes]) < 4.5 * errors)
    assert np.all(errors < [0.05, 0.05, 0.15])


def test_the_stated_error_is_the_spread_between_runs():
    _, estimates = filtered()
    assert estimates.standard_error.mean() == pytest.approx(estimates.value.std(), rel=0.3)
    assert estimates.ok.mean() > 0.8
    np.testing.assert_allclose(estimates.effective_particles[:, np.isnan(CASES)], 300)


def test_the_master_equation_counts_new_events():
    found = likelihood(POINT, likelihood="master", limits={"new contagion": 8})
    assert found == pytest.approx(by_matrix(*POINT), rel=1e-10)


def test_linear_noise_counts_new_events_and_warns_of_their_total():
    process = jp.Process(["X"], [jp.mass_action("arrival", {}, {"X": 1}, 400.0)])
    observe = {"new": jp.Observed(events="arrival", noise="binomial", detection=0.5)}
    times, new = np.cumsum([1, 2, 1, 1, 3, 1, 1.0]), np.array([190, 420, np.nan, 205, 580, 1, 199])
    means = 200 * np.diff(times, prepend=0)
    found = jp.process_log_likelihood(process, {}, times, {"new": new}, observe=observe)
    assert found == pytest.approx(np.nansum(stats.norm.logpdf(new, means, means**0.5)))
    skewed = {"new": jp.Observed(events="arrival", noise="negative_binomial", dispersion=5.0)}
    found = jp.process_log_likelihood(process, {}, times, {"new": new}, observe=skewed)
    mean = 2 * means
    share = mean / (2 * mean + (mean**2 + mean) / 5)  # of the variance
    exact = stats.nbinom.logpmf(new, mean * share / (1 - share), share)
    assert found == pytest.approx(np.nansum(exact))
    for column, message in (
        (observe["new"], "give its differences"),
        (jp.Observed("X", noise="poisson"), r"Observed\(events=\['arrival'\]\)"),
    ):
        with pytest.warns(jp.JaxpopWarning, match=message):
            jax.eval_shape(
                lambda start, column=column: jp.process_log_likelihood(
                    process,
                    {"X": start},
                    times,
                    {"new": np.nancumsum(new)},
                    observe={"new": column},
                ),
                0.0,
            )


def test_a_collapse_of_the_weights_and_a_failed_path_are_reported():
    options = {"likelihood": "particle", "key": jax.random.key(0), "particles": 50}
    with pytest.warns(jp.JaxpopWarning, match="collapsed at t = 0.25"):
        assert likelihood(POINT, np.where(TIMES == 0.25, 30, np.nan), **options) == -np.inf
    with pytest.warns(jp.JaxpopWarning, match="BAD_RATE"):
        assert np.isnan(likelihood(-POINT * [1, -1], **options))


def test_a_particle_fit_has_the_exact_maximum_and_profile():
    fit = jp.fit_process(DEATH, FLASKS, {"death": 2.0}, likelihood="particle", particles=1000)
    grid = np.linspace(0.05, 1, 2000)
    heights = binomial_log_likelihood(grid)
    inside = grid[heights > heights.max() - 1.9207]
    exact = [grid[heights.argmax()], inside[0], inside[-1]]
    # The estimate's own standard error is 0.06, and the Monte Carlo error a tenth of it.
    np.testing.assert_allclose(fit.to_frame().loc["death"], exact, atol=0.025)
    assert abs(fit.log_likelihood - heights.max()) < 4.5 * fit.monte_carlo_error < 0.7
    assert (fit.converged, fit.warnings) == (True, [])


@pytest.mark.parametrize("depth", [1.4, 1.85, 2.5])
def test_a_noisy_profile_follows_a_ridge_that_bends_and_levels_off(depth):
    def height(u, v):
        return -depth * np.tanh(u) ** 2 - 1.3 * np.sqrt(0.1 + (v - np.tanh(u)) ** 2)

    def probe(position):
        slopes = [height(*position + 1e-9j * axis).imag / 1e-9 for axis in np.eye(2)]
        return Probe(height(*position), np.array(slopes), 0.0, np.zeros((2, 2)), None)

    surface = SimpleNamespace(
        probe=probe,
        model=SimpleNamespace(parameters=[ProcessParameter("u", -np.inf, np.inf)]),
        data=SimpleNamespace(guess=np.zeros(2)),
    )
    basis = np.array([[1, 0], [1, 0.8]]) / np.sqrt(2 * depth)
    peak = Peak(np.zeros(2), basis, probe(np.zeros(2)), True)
    ends, _ = NoisyProfile(surface, peak)(np.zeros(1, int), np.ones(1))
    assert ends.found.all()
    assert np.all(ends.is_open == (depth < 1.9207))
    # The search is made for probes with an error of 0.2, and is held to half of that.
    np.testing.assert_allclose(depth * np.tanh(ends.value) ** 2, min(depth, 1.9207), atol=0.1)


@pytest.mark.slow
def test_pmmh_finds_the_posterior_that_quadrature_does():
    options = {"likelihood": "particle", "particles": 200, "warmup": 50, "draws": 500}
    priors = {"death": dist.Gamma(2.0, 10.0)}
    fit = jp.fit_process(DEATH, FLASKS, {"death": 2.0}, method="pmmh", priors=priors, **options)
    grid = np.linspace(1e-3, 2, 4000)
    heights = binomial_log_likelihood(grid) + stats.gamma.logpdf(grid, 2, scale=0.1)
    places = np.interp(
        fit.posterior["posterior"]["death"], grid, np.cumsum(np.exp(heights - logsumexp(heights)))
    )
    # Uniform, to four standard errors at 400 effective draws. Without the proposal's density the
    # spread would be 0.21.
    assert places.mean() == pytest.approx(0.5, abs=0.06)
    assert places.std() == pytest.approx(12**-0.5, abs=0.026)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "particle"}, "key must be"),
        ({"likelihood": "particle", "method": jp.Langevin(0.1)}, "whole numbers"),
        ({"likelihood": "particle", "particles": 1}, "2 or more"),
        ({"particles": 100}, "are for likelihood='particle'"),
        ({"likelihood": "master"}, "bounds 'new contagion'"),
        ({"likelihood": "master", "limits": {"new contagion": 10**6}}, "use likelihood='particle'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        likelihood(POINT, **options)


def test_bad_fits_are_refused():
    def fit(process=DEATH, data=FLASKS, **options):
        return jp.fit_process(process, data, {"death": 1.5}, **options)

    with pytest.raises(jp.InputError, match="makes NUTS invalid"):
        fit(likelihood="particle", method="nuts")
    with pytest.raises(jp.InputError, match="not an event"):
        fit(observe={"X": jp.Observed(events="X")})
    with pytest.raises(jp.InputError, match="end of its period"):
        fit(observe={"X": jp.Observed(events="death")}, start={"X": 99})
    late = jp.Event("death", {"X": -1}, lambda x, p, t: jnp.where(t > p["death"], x["X"], 0))
    with pytest.raises(jp.InputError, match="jumps at a time"):
        fit(jp.Process(["X"], [late]))
