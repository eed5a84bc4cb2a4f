"""Exact paths. The statistical checks are seeded, with a false-alarm rate of 1e-4 each."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from jaxpop.simulation.walk import fire
from tests.simulation.laws import assert_counts_follow, assert_poisson, assert_share

KEY = jax.random.key(1)
SIS = jp.Process(
    ["S", "I"],
    [
        jp.mass_action("contagion", {"S": 1, "I": 1}, {"I": 2}, "beta"),
        jp.mass_action("recovery", {"I": 1}, {"S": 1}, "gamma"),
    ],
)
# One process for every way to fail, so that it is compiled once.
FAULTY = jp.Process(
    ["A", "B"],
    [
        jp.mass_action("pairing", {"A": 2}, {"B": 1}, "pairing"),
        jp.Event("loss", {"A": -1}, lambda x, p, t: p["loss"]),
        jp.Event("gain", {"B": +1}, lambda x, p, t: p["gain"]),
    ],
)


def faulty(start=(1, 0), cap=1e7, **params):
    return jp.simulate(
        FAULTY,
        dict(zip("AB", start, strict=True)),
        [0.0, 1.0, 1000.0],
        params={"pairing": 1.0, "loss": 0.0, "gain": 0.0} | params,
        key=KEY,
        replicates=16,
        method=jp.Gillespie(max_events=cap),
    )


@pytest.mark.parametrize("x64", [True, False])
def test_paths_follow_the_master_equation(x64):
    start, times, params = {"S": 27, "I": 3}, [0.0, 0.5, 0.5, 3.0], {"beta": 0.07, "gamma": 1.0}
    law = np.asarray(jp.master_equation(SIS, start, times, params=params).marginal("I"))
    with jax.enable_x64(x64):
        paths = jp.simulate(
            SIS, start, times, params=params, key=KEY, replicates=100_000, count_events=True
        )
    assert paths.ok.all()
    assert paths.populations.dtype == (np.int64 if x64 else np.int32)
    assert (paths.populations[:, 0] == [27, 3]).all()
    assert (paths.populations[:, 1] == paths.populations[:, 2]).all()
    assert (paths.populations == [27, 3] + paths.event_counts @ SIS.incidence).all()
    for index in (1, 3):
        assert_counts_follow(paths.populations[:, index, 1], law[index])


def test_a_long_cascade_matches_the_gamma_law():
    process, start, params = jp.catalogue.cascade(size=20, rates=[4.0] * 20, mortality=0.1)
    paths = jp.simulate(process, start, [5.0], params=params, key=KEY, replicates=8000)
    chance = (4 / 4.1) ** 20 * stats.gamma.cdf(5, 20, scale=1 / 4.1)
    assert_counts_follow(paths.populations[:, 0, -1], stats.binom.pmf(range(21), 20, chance))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("events", "largest"), [(1, 0), (6, 1), (14, 1), (30, 1), (4, 10**6)])
def test_firing_adds_the_events_own_change(events, largest, x64):
    changes = np.random.default_rng(events).integers(-largest, largest + 1, (events, 3))
    with jax.enable_x64(x64):
        state = jax.jit(lambda *a: fire(changes, *a))(
            np.ones((3, events + 1)), np.arange(events + 1)
        )
    np.testing.assert_array_equal(state, 1 + np.vstack([[0, 0, 0], changes[::-1]]).T)


def test_a_lone_individual_never_pairs_and_the_run_ends():
    paths = faulty()
    assert paths.ok.all()
    assert (paths.populations == [1, 0]).all()
    assert (faulty(start=(7, 0)).populations[:, -1] == [1, 3]).all()


@pytest.mark.parametrize(
    ("status", "arguments"),
    [
        ("BAD_RATE", {"loss": -1.0, "gain": 5.0}),
        ("BAD_RATE", {"gain": np.inf}),
        ("BAD_RATE", {"gain": np.nan}),
        ("NEGATIVE_POPULATION", {"loss": 1.0}),
        ("OVERFLOW", {"start": (0, 2**53 - 50), "gain": 1.0}),
        ("TOO_MANY_EVENTS", {"gain": 1.0, "cap": 100.0}),
    ],
)
def test_a_fault_shows_in_the_status_and_a_warning(status, arguments):
    with pytest.warns(jp.JaxpopWarning, match=f"16 of 16 paths.*{status}"):
        paths = faulty(**arguments)
    assert (paths.status == jp.Status[status]).all()
    assert (paths.populations[:, -1] == -1).all()
    if status != "BAD_RATE":
        assert (paths.populations[:, 0] == arguments.get("start", (1, 0))).all()


def test_the_cap_on_events_is_exact():
    events = faulty(gain=1.0).populations[:, -1, 1]
    with pytest.warns(jp.JaxpopWarning):
        capped = faulty(gain=1.0, cap=float(events[0]))
    np.testing.assert_array_equal(capped.ok, events <= events[0])


def test_float32_neither_stalls_the_clock_nor_loses_counts():
    # A burst at t ≈ 1e6, where float32 times are 0.06 apart, has 1,000 events in each unit of time.
    process = jp.Process(
        ["asleep", "awake", "X"],
        [
            jp.mass_action("waking", {"asleep": 1}, {"awake": 1}, 1e-6),
            jp.mass_action("making", {"awake": 1}, {"awake": 1, "X": 1}, 1000.0),
            jp.mass_action("ending", {"awake": 1}, {}, 1.0),
        ],
    )
    options = {"key": KEY, "replicates": 4000}
    with jax.enable_x64(False):
        paths = jp.simulate(process, {"asleep": 1}, [1e6, 1e8], **options)
        with pytest.warns(jp.JaxpopWarning, match="OVERFLOW"):
            full = jp.simulate(process, {"awake": 1, "X": 2**24 - 500}, [1e6, 1e8], **options)
        with pytest.raises(jp.InputError, match="float64"):
            jp.simulate(process, {"X": 2**24 + 1}, [1.0], **options)
    assert_share(paths.populations[:, 0, 0], np.exp(-1))
    assert_counts_follow(paths.populations[:, 1, 2], stats.geom.pmf(range(1, 10**4), 1 / 1001))
    assert_share(~full.ok, (1000 / 1001) ** 500)


def test_the_float32_clock_keeps_waits_below_its_spacing():
    from jaxpop.simulation.walk import Walk

    with jax.enable_x64(False):
        walk = Walk(None, None, np.float32(1e6), np.float32(0), None)
        walk = jax.lax.fori_loop(0, 10_000, lambda _, walk: walk.after(np.float32(1e-3)), walk)
        assert walk.time_to(np.float32(1e6 + 11)) == pytest.approx(1, abs=1e-3)


def test_the_choice_of_event_is_independent_of_the_wait():
    process = jp.Process(
        ["A", "B"],
        [jp.mass_action("a", {}, {"A": 1}, 0.03), jp.mass_action("b", {}, {"B": 1}, 3.0)],
    )
    paths = jp.simulate(process, {}, [1.0, 200.0], key=KEY, replicates=30_000)
    assert_poisson(paths.populations[:, 1, 0], 6)
    assert_poisson(paths.populations[:, 1, 1], 600)
    assert_poisson(paths.populations[paths.populations[:, 0, 0] > 0, 0, 1], 3)
