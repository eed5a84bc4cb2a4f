"""Rates that use t. The statistical checks are seeded, with a false-alarm rate of 1e-4 each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxpop as jp
from tests.simulation.laws import assert_counts_follow, assert_poisson, assert_share

KEY = jax.random.key(2)
KNOTS, HEIGHTS = np.array([0, 40, 40.01, 40.02, 100]), np.array([0, 0, 500.0, 0, 0])
# Each rate, with its integral up to t = 100.
ARRIVALS = {
    "ramp": (lambda t: 2 * t / 1000, 10),
    "seasons": (lambda t: 0.1 * (1 + jnp.sin(2 * jnp.pi * t)), 10),
    "late": (lambda t: jnp.where(t > 99, 7.0, 0.0), 7),
    "pulse": (lambda t: 1e6 * jnp.exp(-(((t - 61.3) / 2e-6) ** 2)), 2 * np.sqrt(np.pi)),
    "table": (lambda t: jnp.interp(t, KNOTS, HEIGHTS), 5),
}


def arrivals(rates):
    events = [jp.Event(name, {name: 1}, lambda x, p, t, f=f: f(t)) for name, f in rates.items()]
    return jp.Process(list(rates), events)


def test_arrivals_are_poisson_whatever_the_output_grid():
    process = arrivals({name: rate for name, (rate, _) in ARRIVALS.items()})
    early, late = (
        jp.simulate(process, {}, times, key=KEY, replicates=3000)
        for times in ([0, 1, 100.0], [61.3, 99.5, 100.0])
    )
    assert early.ok.all()
    np.testing.assert_array_equal(early.populations[:, -1], late.populations[:, -1])
    for counts, (_, mean) in zip(early.populations[:, -1].T, ARRIVALS.values(), strict=True):
        assert_poisson(counts, mean)
    assert_poisson(late.populations[:, 0, 3], np.sqrt(np.pi))
    assert_poisson(late.populations[:, 1, 2], 3.5)


@pytest.mark.parametrize("x64", [True, False])
def test_arrivals_at_rate_2t_a_switch_and_seasonal_death(x64):
    def hazard(t):
        return 0.3 * (1 + 0.9 * jnp.cos(5 * t))

    process = jp.Process(
        ["X", "on", "alive"],
        [
            jp.Event("arrival", {"X": 1}, lambda x, p, t: 2 * t),
            jp.Event("on", {"on": +1}, lambda x, p, t: 0.1 * (1 - x["on"])),
            jp.Event("off", {"on": -1}, lambda x, p, t: 1.0 * x["on"]),
            jp.Event("death", {"alive": -1}, lambda x, p, t: hazard(t) * x["alive"]),
        ],
    )
    with jax.enable_x64(x64):
        paths = jp.simulate(process, {"alive": 30}, [1.0, 3.0], key=KEY, replicates=50_000)
    assert_poisson(paths.populations[:, 1, 0], 9)
    assert_share(paths.populations[:, 0, 1], 0.0606481)
    survival = np.exp(-0.3 * (3 + 0.18 * np.sin(15)))
    assert_counts_follow(paths.populations[:, 1, 2], stats.binom.pmf(range(31), 30, survival))


def test_a_rate_that_goes_bad_later_is_reported():
    process = jp.Process(
        ["X"], [jp.Event("a", {"X": 1}, lambda x, p, t: jnp.where(abs(t - 5) < 0.1, p["dip"], 0))]
    )
    dips = {"dip": np.array([0, -1e-9, np.nan, np.inf])}
    with pytest.warns(jp.JaxpopWarning, match="3 of 4 paths.*BAD_RATE"):
        paths = jp.simulate(process, {}, [4.0, 10.0], per_replicate=dips, key=KEY)
    np.testing.assert_array_equal(paths.populations[..., 0], [[0, 0], [0, -1], [0, -1], [0, -1]])


def test_a_rate_without_bounds_is_sampled_with_a_warning():
    process = arrivals({"X": lambda t: jax.scipy.special.i0e(t) * jnp.where(t > 20, 1e4, 1)})
    with pytest.warns(jp.JaxpopWarning, match="bessel_i0e.*max_step"):
        paths = jp.simulate(process, {}, [10.0], key=KEY, replicates=2000)
    assert_poisson(paths.populations[:, 0, 0], integrate.quad(special.i0e, 0, 10)[0])


def test_a_sampled_rate_that_outruns_its_bound_is_reported():
    process = arrivals(
        {"X": lambda t: 1 + 50 * jnp.sin(jnp.pi * t) ** 2 * jax.lax.bessel_i0e(0 * t)}
    )
    with pytest.warns(jp.JaxpopWarning, match="STEP_TOO_LONG") as caught:
        jp.simulate(process, {}, [9.0], key=KEY, replicates=8, method=jp.Gillespie(max_step=2.0))
    assert len(caught) == 1


DAYS = np.arange(-3.0, 21)
RECORD = 17 + 6 * np.random.default_rng(1).normal(size=len(DAYS))


def speed(t, knots, t_min):
    """It stops on cold nights and on hot days."""
    temperature = jnp.interp(t, knots, RECORD) + 7 * jnp.sin(2 * np.pi * t)
    return jp.thermal.briere(temperature, 1e-4, t_min, 28.0)


def develops(x, p, t):
    return speed(t, p["days"], p["t_min"]) * x["larvae"]


OUTDOORS = jp.Process(
    ["larvae", "eggs"],
    [
        jp.Event("develop", {"larvae": -1}, jax.jit(develops)),
        jp.Event("lay", {"eggs": 1}, lambda x, p, t: 30 * speed(t, p["days"], 12.0) * (t > 4)),
    ],
)


@pytest.mark.parametrize(
    ("knots", "own", "x64"),
    [
        (DAYS, False, True),
        (np.sign(DAYS) * DAYS**2 / 20, False, True),
        pytest.param(DAYS, True, True, marks=pytest.mark.slow),
        pytest.param(DAYS, False, False, marks=pytest.mark.slow),
    ],
)
def test_rates_that_follow_the_weather_have_their_integrals(knots, own, x64):
    options = {"params": {"days": knots, "t_min": 10.0}, "key": KEY, "start_time": -2.5}
    options["per_replicate"] = {"t_min": np.full(4000, 10.0)} if own else None
    with jax.enable_x64(x64):
        paths = jp.simulate(OUTDOORS, {"larvae": 400}, [18.0], replicates=4000, **options)
    t = np.linspace(-2.5, 18, 200_001)
    chance = np.exp(-np.trapezoid(speed(t, knots, 10.0), t))
    assert_counts_follow(paths.populations[:, 0, 0], stats.binom.pmf(range(401), 400, chance))
    assert_poisson(paths.populations[:, 0, 1], np.trapezoid(30 * speed(t, knots, 12) * (t > 4), t))


@pytest.mark.slow
def test_a_path_is_the_same_in_any_chunk_and_a_huge_angle_is_exact():
    process = arrivals({"pulse": ARRIVALS["pulse"][0], "seasons": ARRIVALS["seasons"][0]})
    options = {"key": KEY, "replicates": 300}
    paths = [jp.simulate(process, {}, [100.0], chunk_size=n, **options) for n in (None, 1)]
    np.testing.assert_array_equal(paths[0].populations, paths[1].populations)
    late = jp.simulate(process, {}, [1e9 + 0.5], start_time=1e9, key=KEY, replicates=20_000)
    assert_poisson(late.populations[:, 0, 1], 0.1 * (0.5 + 1 / np.pi))
