"""The parts of a forecast, each against a route of its own."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpop as jp
from jaxpop.cascade.runs import Runs
from jaxpop.inference.engine.batches import stack
from jaxpop.inference.engine.draws import are_trustworthy, likelihood_draws
from jaxpop.inference.engine.objective import Objective
from jaxpop.inference.model.needs import Needs
from jaxpop.inference.model.passage import carry
from jaxpop.inference.results.shared import Supported
from tests.inference.joint.reared import fitted, hourly


def needs_of(stages, times):
    stages = jnp.array(stages, float)
    return jax.jit(Needs.of)(Runs(stages, stages / jnp.array(times), 0 * stages))


def test_the_table_of_needs_is_the_gamma_law_and_a_sum_of_two():
    for stages in (1, 12, 300):
        x = stats.gamma.ppf(np.linspace(0.02, 0.999, 30), stages) / stages
        found = jax.nn.sigmoid(needs_of([[stages]], [[1.0]]).at(0).logit(x))
        np.testing.assert_allclose(found, stats.gamma.cdf(x * stages, stages), atol=2e-5)
    slow, rest = stats.expon(scale=0.3), stats.gamma(20, scale=0.035)
    needs = needs_of([[1, 20]], [[0.3, 0.7]]).at(0)
    for x in (0.5, 1.0, 3.0):
        density = integrate.quad(lambda u, x=x: rest.pdf(u) * slow.pdf(x - u), 0, x)[0]
        assert np.exp(needs.log_density(x)) == pytest.approx(density, rel=1e-4)


def test_life_stages_with_clocks_of_their_own_match_the_chains_own_equations():
    """The second stops at night. Bins of an hour leave an error of about 1e-4."""
    stages, ages = np.array([5, 8]), np.arange(24 * 16 + 1) / 24

    def speeds(t):
        wave = np.sin(2 * np.pi * t)
        return np.array([0.3 + 0.1 * wave, 0.6 * np.maximum(wave, 0)])

    def flow(t, shares):
        leaving = np.repeat(stages * speeds(t), stages) * shares[:-1]
        dying = np.repeat([0.02, 0.05], stages) * shares[:-1]
        return np.append(-leaving - dying, 0) + np.append(0, leaving)

    chain = integrate.solve_ivp(flow, (0, 16), np.eye(14)[0], t_eval=ages, rtol=1e-8, max_step=0.02)
    fine = np.linspace(0, 16, 20 * (len(ages) - 1) + 1)
    progress = integrate.cumulative_trapezoid(speeds(fine), fine, initial=0)[:, ::20]
    needs = needs_of(stages[:, None], [[1.0], [1.0]])
    passage = jax.jit(carry)(needs, ages, progress, np.outer([0.02, 0.05], ages))
    np.testing.assert_allclose(passage.within, np.add.reduceat(chain.y, [0, 5, 13])[:2], atol=3e-4)
    np.testing.assert_allclose(passage.finishing[1].cumsum(), chain.y[-1, 1:], atol=3e-4)


class Skewed(NamedTuple):
    """The log of a gamma variable, whose long tail a normal law misses."""

    def evaluate(self, position, shape):
        return shape * 20 * position[0] - jnp.exp(20 * position[0]), position


def test_draws_follow_a_skewed_likelihood_and_say_when_they_cannot():
    """A false alarm about once in 1,000."""
    objective, rng = Objective(Skewed(), stack([np.array(0.7)])), np.random.default_rng(0)
    best = objective.maxima(np.zeros(1, int), np.zeros((1, 1)), 0.1 * np.eye(1)[None])
    points, diagnostics = likelihood_draws(objective, best, rng, 12, has_long_tails=True)
    assert are_trustworthy(diagnostics)
    assert stats.kstest(20 * points.position[:, 0], stats.loggamma(0.7).cdf).pvalue > 1e-3
    misled = best._replace(basis=best.basis / 100)
    diagnostics = likelihood_draws(objective, misled, rng, 2)[1]
    assert not are_trustworthy(diagnostics)
    assert "may be too narrow" in diagnostics.summary


@pytest.mark.long
def test_the_draws_of_a_fit_with_held_parameters_settle():
    assert fitted().joint[0].draw_diagnostics.r_hat < 1.05


def test_one_wild_draw_leaves_the_others_as_they_were():
    model = replace(fitted().joint[0], deaths="own")
    wild = np.array(model.values)
    wild[[x for block in model.names.values() for row in block for x in row].index("speed")] += 15

    def outcomes(last):
        draws = [*model.draws[:99], list(last)]
        fit = replace(fitted(), joint=[replace(model, draws=draws)])
        return jp.predict(fit, weather=hourly(60), treatment={"food": "poor"}).outcomes[..., 0]

    np.testing.assert_allclose(outcomes(wild), outcomes(model.values), rtol=1e-12)


def test_a_forecast_averages_its_curves_and_survives_a_few_deadly_draws():
    model, options = fitted().joint[0], {"temperature": 27, "treatment": {"food": "poor"}}
    names = [name for block in model.names.values() for row in block for name in row]
    other = np.array(model.values)
    other[names.index("stages")] -= 1
    other[0] += 0.3

    def ages(**changes):
        fit = replace(fitted(), joint=[replace(model, **changes)])
        return jp.predict(fit, **options).outcomes[0, 2, :3]

    own, others = (ages(values=list(x), draws=[list(x)] * 400)[0] for x in (model.values, other))
    averaged = [
        Supported("briere", 0.75, model.values, [*range(300)]),
        Supported("briere", 0.25, list(other), [*range(300, 400)]),
    ]
    mixed = ages(averaged=averaged, draws=[model.values] * 300 + [list(other)] * 100)
    np.testing.assert_allclose(mixed, [0.75 * own + 0.25 * others, *sorted([own, others])])
    assert abs(own - others) > 0.1

    deadly = np.array(model.values)
    deadly[names.index("mortality")] += 6
    np.testing.assert_allclose(ages(draws=[model.values] * 370 + [list(deadly)] * 30), own)
