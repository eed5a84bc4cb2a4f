import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from experiments.calibration.rearing import lives

TIMES = np.array([1.0, 2.5, 4.0, 7.0])
KEY = jax.random.key(0)
CASCADE = jp.UniformCascade(4, 1.2, 0.1)
FALSE_ALARM = 1e-4  # of each chi-squared test below


def outcomes(cohorts, size):
    events = np.hstack([cohorts.emerged, cohorts.died])
    return np.column_stack([events, size - events.sum(axis=-1)])


@pytest.mark.parametrize("size", [37, 100_000])
def test_counts_are_multinomial_with_the_chances_of_insects_reared_one_by_one(size):
    counts = outcomes(CASCADE.sample_cohorts(KEY, size, TIMES, replicates=2000), size)
    assert counts.min() >= 0

    age, emerged = lives(np.random.default_rng(0), 10**6, [(4, 4 / 1.3, (1.2 / 1.3) ** 4)])
    reared = [np.histogram(age[emerged == kind], np.append(0, TIMES))[0] for kind in (True, False)]
    table = [np.append(reared, np.sum(age > TIMES[-1])), counts.sum(axis=0)]
    assert stats.chi2_contingency(table).pvalue > FALSE_ALARM
    # Scatter between the cohorts, which insects that were not independent would inflate.
    scatter = stats.chi2_contingency(counts).pvalue
    assert FALSE_ALARM / 2 < scatter < 1 - FALSE_ALARM / 2


def test_a_traced_size_gives_the_same_cohorts_and_a_bad_one_is_marked():
    sizes = jnp.array([37.0, 100_000, -2, 2.5])
    traced = jax.jit(jax.vmap(lambda size: CASCADE.sample_cohorts(KEY, size, TIMES, 2000)))(sizes)
    for row, size in enumerate([37, 100_000]):
        known = CASCADE.sample_cohorts(KEY, size, TIMES, replicates=2000)
        np.testing.assert_array_equal(traced.died[row], known.died)
    assert (traced.emerged[2:] == -1).all()


@pytest.mark.parametrize("rates", [[0.7, 2.0, 1.3], [0.7, 2e6, 1.3]])
def test_unequal_and_stiff_rates(rates):
    cascade = jp.Cascade(rates, [0.05, 0.0, 0.3])
    cohorts = cascade.sample_cohorts(KEY, 37, TIMES, replicates=2000)
    phases = [(1, 1 / (r + q), r / (r + q)) for r, q in zip(rates, [0.05, 0, 0.3], strict=True)]
    age, emerged = lives(np.random.default_rng(1), 10**6, phases)
    reared = [np.histogram(age[emerged == kind], np.append(0, TIMES))[0] for kind in (True, False)]
    table = [np.append(reared, np.sum(age > TIMES[-1])), outcomes(cohorts, 37).sum(axis=0)]
    assert stats.chi2_contingency(table).pvalue > FALSE_ALARM
    assert cohorts.to_xarray().emerged.sizes == {"replicate": 2000, "time": 4}


@pytest.mark.parametrize(
    ("size", "times", "replicates", "words"),
    [
        (10.5, TIMES, 5, "whole number of insects"),
        ([10, 20], TIMES, 5, "one number, or 5"),
        (10, TIMES[::-1], 5, "increasing order"),
        (10, TIMES, 0, "replicates"),
        (2.0**60, TIMES, 5, "cannot count"),
    ],
)
def test_bad_input_is_named(size, times, replicates, words):
    with pytest.raises(jp.InputError, match=words):
        CASCADE.sample_cohorts(KEY, size, times, replicates)


def test_a_traced_negative_rate_gives_no_number():
    @jax.jit
    def draw(rate):
        cascade = jp.Cascade(jnp.array([rate, 1.0]), 0.1)
        return cascade.mean_time, cascade.sample_cohorts(KEY, 10, TIMES, 2).emerged

    mean_time, emerged = draw(-0.05)
    assert np.isnan(mean_time)
    assert (emerged == -1).all()


def test_sizes_may_be_a_list_and_a_seed_is_not_a_key():
    cohorts = CASCADE.sample_cohorts(KEY, [10, 20], [np.inf], replicates=2)
    np.testing.assert_array_equal(cohorts.emerged + cohorts.died, [[10], [20]])
    with pytest.raises(jp.InputError, match="random key"):
        CASCADE.sample_cohorts(0, 10, TIMES)
