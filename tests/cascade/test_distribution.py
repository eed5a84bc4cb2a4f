import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxpop as jp

SURVIVORS = stats.gamma(4, scale=1 / 2)


@pytest.mark.parametrize(
    "cascade", [jp.UniformCascade(4, 1.5, 0.5), jp.Cascade([1.5, 2, 0.3, 1], [0.5, 0, 1.7, 1])]
)
def test_survivors_times_are_gamma_when_the_exit_rates_are_equal(cascade):
    law, t = jp.EmergenceTime(cascade), np.array([0.1, 2.0, 9.0])
    np.testing.assert_allclose(law.log_prob(t), SURVIVORS.logpdf(t), rtol=1e-10)
    np.testing.assert_allclose(law.cdf(t), SURVIVORS.cdf(t), rtol=1e-10)
    np.testing.assert_allclose([law.mean, law.variance], SURVIVORS.stats())
    # False alarms: 1e-4. Drawing with r in place of r + q would give p = 0.
    assert stats.kstest(law.sample(jax.random.key(0), (5000,)), SURVIVORS.cdf).pvalue > 1e-4


def test_it_serves_as_a_likelihood_in_a_numpyro_model():
    ages = np.array([1.0, 2.5])

    def model():
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        with numpyro.plate("insect", 2):
            numpyro.sample("age", jp.EmergenceTime(jp.UniformCascade(4, rate)), obs=ages)

    density = jax.jit(jax.value_and_grad(lambda r: log_density(model, (), {}, {"rate": r})[0]))
    value, slope = density(2.0)
    assert value == pytest.approx(SURVIVORS.logpdf(ages).sum() - 2)
    assert slope == pytest.approx(8 / 2 - ages.sum() - 1)
