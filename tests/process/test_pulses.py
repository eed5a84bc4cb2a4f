"""No solver strides over a brief change in a rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import jaxpop as jp
from jaxpop.process.pulses import safe_stride


def arrivals(rate):
    return jp.Process(["X"], [jp.Event("arrival", {"X": 1}, lambda x, p, t: rate(p, t))])


def box_and_bump(p, t):
    """Each brings `size` arrivals, on top of a season that brings 1 by t = 1000."""
    box = jnp.where((t > p["day"]) & (t < p["day"] + p["width"]), 1.0, 0.0)
    bump = jnp.exp(-(((t - 612.3) / p["width"]) ** 2)) / np.sqrt(np.pi)
    return p["size"] * (box + bump) / p["width"] + (1 + jnp.sin(2 * np.pi * t / 250)) / 1000


PULSED = arrivals(box_and_bump)
CASES = [{"day": 70.0, "width": width, "size": 5.0} for width in (1.0, 1e-2, 1e-5)]
CASES.append({"day": 0.0, "width": 1e-3, "size": 5.0})


@pytest.mark.parametrize("params", CASES)
def test_every_solver_counts_the_arrivals_of_a_pulse(params):
    noise = jp.linear_noise(PULSED, {}, [1000.0], params=params)
    law = jp.master_equation(PULSED, {}, [1000.0], params=params, limits={"X": 50})
    value = jp.generating_function(PULSED, {}, 1000.0, [0.5], params=params)
    assert noise.ok
    assert law.ok
    np.testing.assert_allclose([noise.mean[0, 0], law.mean[0, 0]], 11, rtol=1e-6)
    np.testing.assert_allclose(value, np.exp(-5.5), rtol=1e-6)


def strides(rate, end):
    """The ends of the steps of at most 5 that a rate of death allows."""
    deaths = jp.Process(["X"], [jp.Event("death", {"X": -1}, lambda x, p, t: rate(t) * x["X"])])
    stride = jax.jit(safe_stride(deaths, {}, None))
    ends = [0.0]
    while ends[-1] < end and len(ends) < 2000:
        ends.append(ends[-1] + float(stride(np.float64(ends[-1]), np.float64(5))))
    return np.array(ends)


def test_pulses_that_recur_within_every_part_of_a_step_are_each_met():
    ends = strides(lambda t: 1.0 * (t % 0.1 > 0.099), 1)
    assert set(np.floor(ends[ends % 0.1 > 0.099] * 10)) >= set(range(10))


def test_a_season_does_not_shorten_the_steps_and_fixed_rates_are_not_watched():
    assert len(strides(lambda t: 2 + jnp.sin(2 * np.pi * t / 365), 1000)) == 201
    assert safe_stride(arrivals(lambda p, t: 1.0), {}, None) is None


def test_a_rate_without_bounds_is_named_and_max_step_finds_its_pulse():
    process = arrivals(lambda p, t: jnp.where(jnp.abs(jnp.arctan2(t - 71, 1)) < np.pi / 4, 1, 0))
    with pytest.warns(jp.JaxpopWarning, match="'arrival' passes t through atan2.*max_step"):
        jax.eval_shape(lambda: jp.master_equation(process, {}, [1e4], limits={"X": 30}).ok)
    law = jp.master_equation(process, {}, [1e3], limits={"X": 30}, max_step=1)
    np.testing.assert_allclose(law.probabilities[0], poisson.pmf(range(31), 2), atol=1e-7)
    with pytest.raises(jp.InputError, match="max_step"):
        jp.master_equation(process, {}, [1.0], limits={"X": 30}, max_step=0)
