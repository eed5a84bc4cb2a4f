"""Approximate paths. The statistical checks are seeded, with a false-alarm rate of 1e-4 each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpop as jp
from jaxpop.numerics.streams import Streams
from jaxpop.simulation.leaps import truncate
from tests.simulation.laws import FALSE_ALARM, assert_counts_follow, assert_poisson, assert_share

KEY = jax.random.key(4)
PATHS = 8192
# One process and one shape for all the tests, so that each method is compiled once.
PROCESS = jp.Process(
    ["A", "left", "right", "rare", "ramp"],
    [
        jp.mass_action("left", {"A": 1}, {"left": 1}, "exit"),
        jp.mass_action("right", {"A": 1}, {"right": 1}, "exit"),
        jp.mass_action("rare", {}, {"rare": 1}, "rare"),
        jp.Event("ramp", {"ramp": 1}, lambda x, p, t: p["ramp"] * t),
    ],
)
WHOLE = [jp.PoissonLeap, jp.HybridLeap, jp.IntegerGaussLeap]


def run(method, size=0, times=(0.25, 1.0), **params):
    params = {"exit": 0.0, "rare": 0.0, "ramp": 0.0} | params
    options = {"key": KEY, "replicates": PATHS, "count_events": True, "method": method}
    return jp.simulate(PROCESS, {"A": size}, times, params=params, **options)


@pytest.mark.parametrize("x64", [True, False])
def test_poisson_leaps_are_exact_for_arrivals_on_any_grid(x64):
    with jax.enable_x64(x64):
        paths = run(jp.PoissonLeap(0.4), times=(1.1, 3.0), rare=1e5, ramp=2.0)
    assert_poisson(paths.populations[:, 0, 3], 1.1e5)
    assert_poisson(paths.populations[:, 0, 4], 1.21)
    assert_poisson(paths.populations[:, 1, 4], 9)


@pytest.mark.parametrize("method", [*WHOLE, jp.Langevin])
def test_self_consistent_means_leave_no_first_order_bias(method):
    # Means frozen at the start of each step would put the average a standard deviation too low.
    paths = run(method(0.025), size=10_000, exit=0.5)
    assert paths.ok.all()
    assert_counts_follow(
        paths.populations[:, 1, 0], stats.binom.pmf(range(10_001), 10_000, np.exp(-1))
    )


def test_one_long_leap_has_the_means_of_the_deterministic_limit():
    paths = run(jp.PoissonLeap(1.0), size=10**6, times=(0.0, 1.0), exit=0.45)
    assert paths.populations[:, 1, 0].mean() == pytest.approx(1e6 * np.exp(-0.9), rel=0.02)


@pytest.mark.parametrize("method", WHOLE)
def test_five_individuals_with_two_fast_exits(method):
    with pytest.warns(jp.JaxpopWarning, match="step below 0.005"):
        paths = run(method(1.0), size=5, times=(0.0, 1.0), exit=10.0)
    assert paths.ok.all()
    assert (paths.populations >= 0).all()
    assert (paths.populations.sum(axis=-1) == 5).all()
    assert (paths.populations == [5, 0, 0, 0, 0] + paths.event_counts @ PROCESS.incidence).all()
    _, left, right, _, _ = paths.populations[:, 1].T
    assert_share((left > right)[left != right], 0.5)
    assert (left + right).mean() > 4


def test_rare_events_survive_the_hybrid_but_not_integer_gauss():
    assert_poisson(run(jp.HybridLeap(0.01), rare=1.0).populations[:, 1, 3], 1)
    assert run(jp.IntegerGaussLeap(0.01), rare=1.0).populations[:, 1, 3].mean() < 0.01


def test_the_hybrid_spans_integer_gauss_and_poisson():
    for threshold, limit in ((0.0, jp.IntegerGaussLeap), (np.inf, jp.PoissonLeap)):
        hybrid, pure = (
            run(m, size=900, exit=0.3, rare=4.0)
            for m in (jp.HybridLeap(0.1, threshold), limit(0.1))
        )
        np.testing.assert_array_equal(hybrid.populations, pure.populations)


def test_integer_gauss_rounds_to_the_nearest():
    counts = run(jp.IntegerGaussLeap(1.0), times=(0.0, 1.0), rare=3.3).populations[:, 1, 3]
    below = stats.norm.cdf(np.arange(30) + 0.5, 3.3, np.sqrt(3.3))
    assert_counts_follow(counts, np.diff(below, prepend=0))


def test_langevin_is_normal_at_a_huge_mean_and_stops_at_zero():
    paths = run(jp.Langevin(0.05), size=2, exit=3.0, rare=1e12)
    assert stats.kstest(paths.populations[:, 1, 3], stats.norm(1e12, 1e6).cdf).pvalue > FALSE_ALARM
    assert paths.populations.min() == 0


@pytest.mark.parametrize("method", [jp.PoissonLeap, jp.Langevin])
@pytest.mark.parametrize(
    ("status", "step", "params"),
    [
        ("BAD_RATE", 0.1, {"rare": -1.0}),
        ("BAD_RATE", 0.1, {"rare": np.nan}),
        ("BAD_RATE", 0.1, {"rare": np.inf}),
        ("OVERFLOW", 0.1, {"rare": 1e17}),
        ("BAD_INPUT", 1e-12, {}),
    ],
)
def test_a_fault_shows_in_the_status_and_a_warning(method, status, step, params):
    with pytest.warns(jp.JaxpopWarning, match=status):
        paths = run(method(step), **params)
    assert (paths.status == jp.Status[status]).all()
    assert (paths.populations == -1).all()


def test_a_stiff_exchange_is_reported_not_leapt():
    pairs = [("A", "B"), ("B", "A")]
    process = jp.Process(["A", "B"], [jp.mass_action(a, {a: 1}, {b: 1}, 1e6) for a, b in pairs])
    with pytest.warns(jp.JaxpopWarning) as caught:
        paths = jp.simulate(process, {"A": 100}, [1.0], key=KEY, method=jp.PoissonLeap(1.0))
    assert paths.status == jp.Status.STEP_TOO_LONG
    assert "shorten" in str(caught[-1].message)


# 2A → B, B → 2A, A + B → C, C → 3A: every event keeps A + 2B + 3C.
CYCLE = np.array([[-2, 1, 0], [2, -1, 0], [-1, -1, 1], [3, 0, -1]])
cut = jax.jit(lambda *arrays: truncate(CYCLE, *arrays, Streams.from_key(KEY, (1,)))[0])


@given(*(st.lists(st.integers(0, 60), min_size=n, max_size=n) for n in (3, 4)))
def test_truncation_only_cancels_and_only_when_overdrawn(populations, counts):
    kept = np.ravel(cut(*(jnp.array(values, float)[:, None] for values in (populations, counts))))
    assert (populations + kept @ CYCLE >= 0).all()
    assert ((kept >= 0) & (kept <= counts) & (kept % 1 == 0)).all()
    if (populations + counts @ CYCLE >= 0).all():
        assert (kept == counts).all()


@pytest.mark.parametrize("step", [0, -1.0, np.nan, np.inf, "1", [0.1], None])
def test_a_bad_step_is_refused(step):
    with pytest.raises(jp.InputError, match="step"):
        jp.PoissonLeap(step)


def test_langevin_in_float32_keeps_changes_finer_than_its_numbers():
    process, start, params = jp.catalogue.pure_death(size=10**7, death=1e-8)
    with jax.enable_x64(False):
        options = {"params": params, "key": jax.random.key(0), "method": jp.Langevin(0.1)}
        paths = jp.simulate(process, start, 100.0, replicates=64, **options)
    deaths = 10**7 - paths.populations[:, 0, 0]
    # Five standard errors of the mean, and four of the spread.
    assert deaths.mean() == pytest.approx(10, abs=2)
    assert deaths.std() == pytest.approx(10**0.5, rel=0.35)
