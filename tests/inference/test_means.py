"""Published tables of means."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpop as jp
from jaxpop.cascade.runs import Runs
from jaxpop.inference.model.course import Life
from jaxpop.inference.schemes.means import MeanTable
from jaxpop.observations.layouts.means import MeanRows
from tests.inference.joint.reared import holds

TRUTH = {"egg": (8.0, 60.0, 80), "larva": (12.0, 200.0, 15)}  # t_min, degree-days and E
ROLES = {"mean": "days", "se": "se", "n": "n", "stage_column": "stage"}


def table():
    rng, rows = np.random.default_rng(0), []
    for stage, (t_min, degree_days, stages) in TRUTH.items():
        for celsius in (16, 20, 24, 28, 32):
            times = rng.gamma(stages, degree_days / (celsius - t_min) / stages, 40)
            rows.append([stage, celsius, times.mean(), stats.sem(times), len(times)])
    return pd.DataFrame(rows, columns=["stage", "celsius", "days", "se", "n"])


@pytest.mark.long
def test_the_curves_and_the_stages_are_recovered():
    """A false alarm once in 300."""
    fit = jp.fit(table(), temperature="celsius", curve="linear", **ROLES)
    assert fit.converged
    for stage, truths in TRUTH.items():
        for name, truth in zip(("t_min", "degree_days", "stages"), truths, strict=True):
            assert holds(fit.parameters[f"{stage}.{name}"], truth, 0.6), (stage, name)
    means = [phase.estimates["mean_time"].value for x in fit.groups for phase in x.phases]
    np.testing.assert_allclose(means, table().sort_values("celsius", kind="stable")["days"], 1e-4)
    assert np.isnan(fit.to_frame().filter(like="survival").to_numpy(float)).all()


@pytest.mark.parametrize(("stages", "size", "error"), [(3.0, 8, 0.06), (40.0, 25, 0.02)])
def test_the_likelihood_is_the_density_of_simulated_summaries(stages, size, error):
    """Over a box that holds about a fifth of 200,000 tables, so chance errs by 0.5%.

    The law of the SD is approximate, and least good for a few skewed times.
    """
    times = np.random.default_rng(1).gamma(stages, 10 / stages, (200_000, size))
    seen = np.stack([times.mean(axis=1), times.std(axis=1, ddof=1)])
    lo, hi = np.quantile(seen, [0.4, 0.85], axis=1)
    share = ((lo[:, None] < seen) & (seen < hi[:, None])).all(axis=0).mean()
    mean, sd = np.reshape(
        np.meshgrid(*(lo + (hi - lo) * (np.arange(30)[:, None] + 0.5) / 30).T), (2, -1)
    )
    ones = np.ones(len(mean), int)
    fields = {"life_stage": 0 * ones, "cohort": 0 * ones, "size": size * ones}
    rows = MeanRows(mean=mean, sd=sd, spread_size=size * ones, **fields)
    with jax.enable_x64(True):
        runs = Runs(*(jax.numpy.full((1, 1), x) for x in (stages, stages / 10, 0.0)))
        logs = MeanTable(None, rows).log_chances(None, Life(runs, None))[0]
    assert np.exp(logs).mean() * np.prod(hi - lo) == pytest.approx(share, rel=error)


def test_a_table_of_means_is_never_read_as_a_list_of_insects():
    rows = table().rename(columns={"days": "mean days"})
    with pytest.raises(jp.InputError, match="--mean"):
        jp.fit(rows, time="mean days", by="celsius")
