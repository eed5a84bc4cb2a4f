from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpop as jp
from jaxpop.inference.engine.batches import stack
from jaxpop.inference.series.intervals import ExactProfile
from jaxpop.inference.series.search import SeriesObjective, maximise

DEATH = jp.catalogue.pure_death()[0]
FLASKS = pd.DataFrame(
    {
        "series": [1, 1, 1, 1, 2, 2, 2],
        "day": [2, 3, 4, 5, 0, 1, 2],
        "X": [30, 22, 14, 11, 20, 16, 9],
    }
)
SURVIVED, AT_RISK = np.array([22, 14, 11, 16, 9]), np.array([30, 22, 14, 20, 16])


def binomial_log_likelihood(death):
    return stats.binom.logpmf(SURVIVED, AT_RISK, np.exp(-np.asarray(death))[..., None]).sum(axis=-1)


@pytest.fixture(scope="module")
def death_fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "flasks.csv"
    FLASKS.to_csv(path, index=False)
    return jp.fit_process(DEATH, path, {"death": 2.0}, likelihood="master")


def test_pure_death_has_the_binomial_maximum_and_profile(death_fit):
    best = -np.log(SURVIVED.sum() / AT_RISK.sum())
    peak = binomial_log_likelihood(best)
    low, high = (
        optimize.brentq(lambda x: peak - binomial_log_likelihood(x) - 1.920729, best, far)
        for far in (0.01, 5)
    )
    np.testing.assert_allclose(death_fit.to_frame().loc["death"], [best, low, high], rtol=1e-3)
    np.testing.assert_allclose([death_fit.log_likelihood, death_fit.aic], [peak, 2 - 2 * peak])
    assert (death_fit.n, death_fit.converged, death_fit.warnings) == (5, True, [])
    assert death_fit.to_xarray()["value"].dims == ("parameter",)


def test_a_fit_is_saved_and_loaded_without_its_code(death_fit, tmp_path):
    params = death_fit.params | {"table": np.array([[1.0, np.inf]]), "nested": {"size": 3}}
    jp.save_fit(replace(death_fit, params=params), tmp_path)
    loaded = jp.load_fit(tmp_path)
    assert (repr(loaded), loaded.estimates) == (repr(death_fit), death_fit.estimates)
    np.testing.assert_equal(loaded.params, params)
    with pytest.raises(jp.InputError, match="holds neither the process"):
        loaded.check()
    with pytest.raises(jp.InputError, match="fit of a process"):
        jp.predict(tmp_path, temperature=20)
    with pytest.raises(jp.InputError, match="'season' is neither"):
        jp.save_fit(replace(death_fit, params={"season": np.sin}), tmp_path, overwrite=True)
    assert jp.load_fit(tmp_path).estimates == death_fit.estimates


def test_no_deaths_bound_the_rate_from_above_only():
    with pytest.warns(jp.JaxpopWarning, match="'death' from below"):
        fit = jp.fit_process(
            DEATH, FLASKS.assign(X=[30] * 4 + [20] * 3), {"death": 2.0}, likelihood="master"
        )
    assert fit.estimates["death"].low is None
    assert fit.estimates["death"].high == pytest.approx(1.920729 / 130, rel=0.01)

    # The bound is the same wherever on the plateau the search for the maximum stops.
    objective, guess = SeriesObjective(fit._model, stack([fit._data])), fit._data.guess
    profile = ExactProfile(objective, maximise(objective, np.array([-40.0])), guess)
    ends, _ = profile(np.zeros(1, int), np.ones(1))
    high = fit._model.parameters[0].value_at_mark(ends.value[0, 1], guess[0])
    assert high == pytest.approx(1.920729 / 130, rel=0.01)


def test_a_guess_far_too_low_still_reaches_the_maximum(death_fit):
    fit = jp.fit_process(DEATH, FLASKS, {"death": 1e-7}, likelihood="master")
    np.testing.assert_allclose(fit.to_frame(), death_fit.to_frame(), rtol=1e-3)


def test_an_unbounded_parameter_gives_the_others_a_joint_region():
    process = jp.Process(["X", "Y"], [*DEATH.events, jp.mass_action("loss", {"Y": 1}, {}, "loss")])
    with pytest.warns(jp.JaxpopWarning) as caught:
        fit = jp.fit_process(
            process, FLASKS.assign(Y=1), {"death": 2.0, "loss": 1.0}, likelihood="master"
        )
    assert "'death' is widened" in str(caught[0].message)
    estimate = fit.estimates["death"]
    falls = fit.log_likelihood - binomial_log_likelihood([estimate.low, estimate.high])
    np.testing.assert_allclose(2 * falls, stats.chi2.ppf(0.95, 2), rtol=0.01)
    assert fit.estimates["loss"].high == pytest.approx(1.920729 / 5, rel=0.01)


def test_a_fitted_spread_gives_the_intervals_of_a_normal_sample():
    # Nobody dies, so the counts are independent. The rate's jump is far away, but is reported.
    death = jp.Event("death", {"X": -1}, lambda x, p, t: jnp.where(x["X"] > 500, 1.0, 0.0))
    counts = np.random.default_rng(0).normal(80, 5, 10)
    with pytest.warns(jp.JaxpopWarning, match="'death' can jump"):
        fit = jp.fit_process(
            jp.Process(["X"], [death]),
            {"time": np.arange(1, 11), "X": counts},
            {"size": 70.0, "sd": 3.0},
            start={"X": "size"},
            observe={"X": jp.Observed("X", noise="normal", sd="sd")},
        )
    size, sd = fit.to_frame()[["low", "high"]].to_numpy()
    held = [
        np.diff(stats.t.cdf(size, 9, counts.mean(), stats.sem(counts))),
        -np.diff(stats.chi2.cdf(10 * counts.var() / sd**2, 9)),
    ]
    # Without the correction they hold 0.930 and 0.926.
    np.testing.assert_allclose(held, 0.95, atol=0.004)


def test_no_survivors_bound_the_rate_from_below_only():
    data = FLASKS.assign(X=[30, 0, 0, 0, 20, 0, 0])
    with pytest.warns(jp.JaxpopWarning, match="'death' from above"):
        fit = jp.fit_process(DEATH, data, {"death": 2.0}, likelihood="master")
    assert fit.estimates["death"].high is None
    assert fit.estimates["death"].low == pytest.approx(-np.log(-np.expm1(-1.920729 / 50)), rel=0.01)


@pytest.mark.long
def test_nuts_finds_the_posterior_that_quadrature_does():
    import arviz

    fit = jp.fit_process(
        DEATH,
        FLASKS,
        {"death": 2.0},
        likelihood="master",
        method="nuts",
        priors={"death": dist.Gamma(2.0, 10.0)},
        warmup=200,
    )
    grid = np.linspace(1e-3, 2, 4000)
    cumulative = np.cumsum(
        np.exp(binomial_log_likelihood(grid)) * stats.gamma.pdf(grid, 2, scale=0.1)
    )
    places = np.interp(fit.to_frame().loc["death"], grid, cumulative / cumulative[-1])
    # Four standard errors at 1,500 effective draws; leaving out the prior or the Jacobian fails.
    assert np.all(np.abs(places - [0.5, 0.025, 0.975]) < [0.052, 0.016, 0.016])
    assert fit.converged
    assert arviz.ess(fit.to_arviz())["death"] > 1000
    assert fit.check(replicates=100).p_value > 0.05


def test_a_check_passes_the_true_model_and_fails_a_wrong_one(death_fit):
    check = death_fit.check()
    assert check.p_value > 0.05
    assert check.to_xarray()["simulated"].shape == (200, 2, 3, 1)
    assert np.isnan(check.simulated[:, 1, 2]).all()
    first = np.exp(-death_fit.params["death"]) * 30
    assert check.simulated[:, 0, 0].mean() == pytest.approx(first, abs=0.75)  # 4 standard errors

    bursts = FLASKS.assign(X=[30, 30, 8, 8, 20, 20, 2])
    assert jp.fit_process(DEATH, bursts, {"death": 2.0}, likelihood="master").check().p_value < 0.02
    with pytest.raises(jp.InputError, match="20 or more"):
        death_fit.check(replicates=3)


def test_a_series_that_starts_late_keeps_its_clock():
    process = jp.Process(["X"], [jp.Event("arrival", {"X": 1}, lambda x, p, t: p["slope"] * t)])
    data = {"time": [10, 11, 12], "X": [0, 1040, 2200]}
    fit = jp.fit_process(process, data, {"slope": 1.0})
    assert fit.params["slope"] == pytest.approx(2200 / 22, rel=1e-3)
    replicates = fit.check(replicates=20).simulated[:, 0, :, 0]
    np.testing.assert_allclose(replicates.mean(axis=0), [1050, 2200], rtol=0.03)  # 4 errors or more


@pytest.mark.filterwarnings("ignore:The data do not bound")
def test_an_epidemic_is_recovered_from_partial_noisy_counts_with_gaps():
    process, start, params = jp.catalogue.sis(volume=5000.0, susceptible=4800, infected=200)
    times = np.arange(1, 41) / 4
    paths = jp.simulate(process, start, times, params=params, key=jax.random.key(0), replicates=1)
    cases = np.random.default_rng(0).binomial(paths.populations[0, :, 1], 0.4).astype(float)
    cases[::7] = np.nan
    truth = {"beta": 2.0, "seen": 0.4, "seeded": 200}
    fit = jp.fit_process(
        process,
        {"time": times, "cases": cases},
        {"beta": 1.2, "seen": 0.7, "seeded": 50, "unused": 1.0},
        start={"S": 4800, "I": "seeded"},
        params=params,
        observe={"cases": jp.Observed("I", noise="binomial", detection="seen")},
    )
    assert "34 counts" in repr(fit)
    assert fit.converged
    assert fit.n == 34
    for name, value in truth.items():
        estimate = fit.estimates[name]
        # Doubling a 95% interval leaves a false-alarm rate near 1e-4 for each.
        assert 2 * estimate.low - estimate.value < value < 2 * estimate.high - estimate.value
        assert estimate.high < 2 * estimate.low
    assert fit.to_frame().loc["unused"].isna().all()
    assert fit.warnings == [
        "The data do not bound 'unused' on either side. Fix it, or observe more."
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guess": {}}, "dict of the parameters"),
        ({"guess": {"death": -1.0}}, "strictly between"),
        ({"guess": {"death": [1.0, 2.0]}}, "one number"),
        ({"bounds": {"birth": (0, 1)}}, "not fitted"),
        ({"method": "abc"}, "Unknown method"),
        ({"priors": {"death": dist.Exponential()}}, "priors are for"),
        ({"start": {"X": "size"}}, "give that name a guess"),
        ({"start": {"X": [1, 2, 3]}}, "each of the 2 series"),
        ({"observe": {"X": jp.Observed("X", noise="poisson")}}, "Without start"),
        ({"data": FLASKS.assign(X=FLASKS["X"] + 0.5)}, "not a count"),
        ({"guess": {"death": 1e9}}, "cannot start from this guess"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit_process(
            DEATH, **{"data": FLASKS, "guess": {"death": 1.0}} | options, likelihood="master"
        )
