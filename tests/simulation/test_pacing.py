"""Leaps over pulses, and events that overdraw. Statistical checks fail by chance at 1e-4."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from tests.simulation.laws import assert_counts_follow, assert_poisson

KEY = jax.random.key(3)
slow = pytest.mark.slow


def spray(x, p, t):
    """It kills 90%, however long it lasts."""
    is_on = (t >= p["day"]) & (t < p["day"] + p["width"])
    return jnp.where(is_on, np.log(10) / p["width"], 0) * x["adults"]


def bump(x, p, t):
    """It brings 20, on top of a season that brings 32."""
    pulse = 20 * jnp.exp(-(((t - 7.77) / p["width"]) ** 2)) / (p["width"] * np.sqrt(np.pi))
    return pulse + 1 + jnp.sin(np.pi * t / 4)


SPRAYED = jp.Process(
    ["adults", "migrants"],
    [jp.Event("spray", {"adults": -1}, spray), jp.Event("arrival", {"migrants": 1}, bump)],
)


@pytest.mark.parametrize(
    "method", [jp.PoissonLeap(0.25), pytest.param(jp.MultinomialLeap(0.25), marks=slow)]
)
@pytest.mark.parametrize(("day", "width"), [(30.0, 1 / 24), (30.3, 1 / 24), (30.24, 1e-6)])
def test_a_pulse_has_its_effect_wherever_it_falls(method, day, width):
    options = {"params": {"day": day, "width": width}, "replicates": 2000, "method": method}
    paths = jp.simulate(SPRAYED, {"adults": 1000}, [32.0], key=KEY, **options)
    assert paths.ok.all()
    assert_counts_follow(paths.populations[:, 0, 0], stats.binom.pmf(range(1001), 1000, 0.1))
    assert_poisson(paths.populations[:, 0, 1], 52)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_each_replicate_may_have_its_own_pulse(x64):
    days = np.tile([1.3, 2.0, 9.0], 200)
    options = {"params": {"day": 1.3, "width": 0.01}, "key": KEY, "method": jp.PoissonLeap(0.25)}
    with jax.enable_x64(x64):
        mixed = jp.simulate(
            SPRAYED, {"adults": 1000}, [3.0], per_replicate={"day": days}, **options
        )
        shared = jp.simulate(SPRAYED, {"adults": 1000}, [3.0], replicates=600, **options)
    adults = mixed.populations[:, 0, 0]
    assert_counts_follow(adults[days < 3], stats.binom.pmf(range(1001), 1000, 0.1))
    assert (adults[days > 3] == 1000).all()
    if x64:
        np.testing.assert_array_equal(mixed.populations[::3], shared.populations[::3])


@slow
def test_each_replicate_may_have_its_own_dose():
    def dosed(x, p, t):
        return p["dose"] * jnp.where(abs(t - 1.3) < 0.005, 100.0, 0) * x["adults"]

    process = jp.Process(["adults"], [jp.Event("spray", {"adults": -1}, dosed)])
    doses = np.tile([0.1, 2.0], 1000)
    options = {"key": KEY, "method": jp.PoissonLeap(0.25), "per_replicate": {"dose": doses}}
    adults = jp.simulate(process, {"adults": 1000}, [3.0], **options).populations[:, 0, 0]
    for dose in (0.1, 2.0):
        assert_counts_follow(
            adults[doses == dose], stats.binom.pmf(range(1001), 1000, np.exp(-dose))
        )


@slow
def test_a_rate_that_cannot_be_followed_is_reported():
    def run(rate):
        process = jp.Process(["X"], [jp.Event("a", {"X": 1}, lambda x, p, t: rate(t))])
        return jp.simulate(process, {}, [2.0], key=KEY, method=jp.PoissonLeap(1.0))

    with pytest.warns(jp.JaxpopWarning, match="STEP_TOO_LONG"):
        run(lambda t: 1e3 * (t % 1e-5 < 5e-6))
    with pytest.warns(jp.JaxpopWarning, match="BAD_RATE"):
        run(lambda t: jnp.where(abs(t - 0.7) < 0.01, -1.0, 1.0))
    with pytest.warns(jp.JaxpopWarning, match="'a' passes t through bessel_i0e"):
        run(jax.scipy.special.i0e)


HARVESTED = jp.Process(
    ["X"],
    [jp.Event("harvest", {"X": -1}, lambda x, p, t: p["quota"] + p["effort"] * x["X"])],
)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(jp.Gillespie(), marks=slow),
        jp.PoissonLeap(0.1),
        pytest.param(jp.Langevin(0.01), marks=slow),
    ],
)
def test_every_sampler_reports_an_overdraw_and_only_the_models_own(method):
    options = {"key": KEY, "replicates": 500, "method": method}
    with pytest.warns(jp.JaxpopWarning, match="500 of 500.*NEGATIVE_POPULATION"):
        jp.simulate(HARVESTED, {"X": 5}, [9.0], params={"quota": 8.0, "effort": 0.0}, **options)
    sound = jp.simulate(HARVESTED, {"X": 5}, [9.0], params={"quota": 0.0, "effort": 8.0}, **options)
    assert sound.ok.all()


def test_the_master_equation_reports_an_overdraw():
    excess = stats.poisson.expect(lambda n: np.maximum(n - 5, 0), (9,))
    with pytest.warns(jp.JaxpopWarning, match=f"On average {excess:.3g} events would have taken"):
        law = jp.master_equation(HARVESTED, {"X": 5}, [9.0], params={"quota": 1.0, "effort": 0.0})
    assert not law.ok


@slow
def test_a_long_run_law_reports_an_overdraw():
    queue = jp.Process(["X"], [*HARVESTED.events, jp.mass_action("arrival", {}, {"X": 1}, 1.0)])
    with pytest.warns(jp.JaxpopWarning, match="take more individuals than there were"):
        law = jp.master.stationary(queue, {}, params={"quota": 2, "effort": 0}, limits={"X": 60})
    # The queue is empty half the time, so a third of all events find nobody.
    np.testing.assert_allclose(law.blocked, 1 / 3)
