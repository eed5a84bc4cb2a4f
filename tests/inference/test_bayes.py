import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import jaxpop as jp
from experiments.calibration.rearing import sheet
from jaxpop.inference.engine.checkpoint import remembered
from jaxpop.inference.engine.diagnostics import diagnose, is_trustworthy
from jaxpop.inference.fitting.messages import ORDER_IN_DOUBT
from tests.inference.plain_likelihood import cells_of, log_likelihood

FRAME, ROLES = sheet(np.random.default_rng(0), 1, 25, [(3, 5.0, 0.7)], until=14)
OBSERVATIONS = jp.read_observations(FRAME, **ROLES)


def grid_posterior(stage_prior, time_prior, survival_prior):
    """Marginals of whole E, mean time and survival, by summing SciPy's likelihood."""
    axes = np.arange(1.0, 16), np.linspace(2, 12, 70), np.linspace(0.2, 0.999, 40)
    stages, time, survival = np.meshgrid(*axes, indexing="ij")
    logs = log_likelihood(cells_of(OBSERVATIONS), stages, time, survival)
    weights = np.exp(logs) * stage_prior(stages) * time_prior(time) * survival_prior(survival)
    weights /= weights.sum()
    others = [(1, 2), (0, 2), (0, 1)]
    return [(axis, weights.sum(other)) for axis, other in zip(axes, others, strict=True)]


def assert_matches(fit, marginals):
    """Within four Monte Carlo errors at 1,000 effective draws: false alarms under 1e-3 in all."""
    assert fit.converged
    draws = fit.posterior["posterior"]
    for name, (axis, chances) in zip(("stages", "mean_time", "survival"), marginals, strict=True):
        mean = axis @ chances
        spread = np.sqrt((axis - mean) ** 2 @ chances)
        assert abs(draws[name].mean() - mean) < 4 * spread / np.sqrt(1000), name
        assert float(draws[name].std()) == pytest.approx(spread, rel=0.12), name
    shares = np.bincount(draws["stages"].values.astype(int).ravel(), minlength=16)[1:16] / 4000
    np.testing.assert_allclose(shares, marginals[0][1], atol=4 * 0.5 / np.sqrt(1000))


@pytest.fixture(scope="module")
def sampled():
    return jp.fit(OBSERVATIONS, model="uniform", method="nuts")


def test_the_posterior_of_whole_stages_matches_a_grid(sampled):
    emerged = FRAME["day"][FRAME["fate"] == "emerged"]
    time_prior = stats.lognorm(1.5, scale=emerged.mean() - 0.5)
    priors = stats.lognorm(2, scale=np.exp(3)).pdf, time_prior.pdf, np.ones_like
    assert_matches(sampled, grid_posterior(*priors))
    group = sampled.groups[0]
    assert sum(group.stage_curve.values) == pytest.approx(1)
    assert "The sampler worked" in group.diagnostics.summary
    assert group.check.p_value > 0.001


@pytest.mark.long
def test_priors_can_be_replaced():
    priors = {
        "stages": dist.Poisson(6.0),
        "mean_time": dist.Gamma(60.0, 10.0),
        "survival": dist.Beta(10.0, 10.0),
    }
    fit = jp.fit(OBSERVATIONS, model="uniform", method="nuts", priors=priors)
    same = stats.poisson(6).pmf, stats.gamma(60, scale=0.1).pdf, stats.beta(10, 10).pdf
    assert_matches(fit, grid_posterior(*same))
    assert fit.provenance.options["priors"]["stages"] == "Poisson(rate=6.0)"


def test_arviz_reads_the_saved_posterior(sampled, tmp_path):
    jp.save_fit(sampled, tmp_path / "fit")
    for draws in (sampled.to_arviz(), arviz.from_netcdf(tmp_path / "fit" / "posterior.nc")):
        table = arviz.summary(draws, var_names=["mean_time"], round_to=6)
        expected = float(sampled.posterior["posterior"]["mean_time"].mean())
        assert float(table["mean"].iloc[0]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_two_phases_are_sampled_near_their_truth():
    phases = [(1, 1.0, 0.5), (20, 5.0, 0.8)]
    frame, roles = sheet(np.random.default_rng(1), 1, 3000, phases, interval=2, until=14)
    options = {"method": "nuts", "stages": 21, "draws": 500, "warmup": 200, "chains": 2}
    group = jp.fit(frame, model="slow-stage", **options, **roles).groups[0]
    assert group.diagnostics.r_hat < 1.05
    assert ORDER_IN_DOUBT not in group.warnings
    for fitted, (_, *values) in zip(group.phases, phases, strict=True):
        for name, true in zip(("mean_time", "survival"), values, strict=True):
            value, low, high = vars(fitted.estimates[name]).values()
            assert 2 * low - value < true < 2 * high - value  # false alarms: 1e-4 each


@pytest.mark.slow
def test_an_order_that_dated_deaths_do_not_settle_draws_a_warning():
    # Early deaths in a slow first stage look much like steady ones before a safe last stage.
    phases = [(1, 2.0, 0.6), (8, 5.0, 0.95)]
    frame, roles = sheet(np.random.default_rng(1), 1, 600, phases, interval=2, until=14)
    group = jp.fit(frame, model="slow-stage", stages=9, **roles).groups[0]
    assert ORDER_IN_DOUBT in group.warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"rate": dist.Gamma(2.0, 1.0)}}, "no prior named"),
        ({"priors": {"mean_time": dist.Normal(5.0, 1.0)}}, "above 0"),
        ({"priors": {"survival": 0.5}}, "NumPyro distribution"),
        ({"priors": {"stages": dist.Poisson(3.0)}, "stages": "real"}, "stages='auto'"),
        ({"draws": 3}, "10 or more"),
    ],
)
def test_bad_priors_and_lengths_are_named(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit(OBSERVATIONS, method="nuts", **options)


@pytest.mark.parametrize(("memory", "shift"), [(0.0, 0.0), (0.95, 0.0), (0.3, 0.5)])
def test_diagnostics_agree_with_arviz(memory, shift):
    chains = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1000)))
    chains[0] += shift
    found = diagnose([chains], np.zeros(chains.shape, bool))
    assert found.r_hat == pytest.approx(float(arviz.rhat(chains)), abs=1e-3)
    assert found.effective_samples == pytest.approx(float(arviz.ess(chains)), rel=0.15)
    assert is_trustworthy(found) == (memory == 0)


def test_a_divergence_or_a_nan_is_put_in_words():
    chains = np.random.default_rng(0).normal(size=(4, 1000))
    assert "1 of its steps diverged" in diagnose([chains], chains == chains.max()).summary
    chains[2, 5] = np.nan
    assert not is_trustworthy(diagnose([chains], chains > 99))


def test_finished_chains_are_read_back_unless_damaged_or_of_another_run(tmp_path):
    calls = []

    def chain(identity):
        return remembered(tmp_path, identity, lambda: calls.append(1) or {"x": np.arange(3)})

    assert list(chain(("program", 1))["x"]) == list(chain(("program", 1))["x"]) == [0, 1, 2]
    assert len(calls) == 1
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    chain(("program", 1))
    chain(("program", 2))
    assert len(calls) == 3
