"""Large networks of mass action, against the same rates written as plain functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.process.network import tabulate
from tests.process.sbml_text import model, parameter, reaction, species
from tests.simulation.laws import assert_counts_follow

KEY, TIMES = jax.random.key(4), np.array([0.0, 0.4, 1.0])
PATCHES, PARAMS = 27, {"beta": 0.02, "gamma": 0.7}
START = {f"{kind}{j}": count for j in range(PATCHES) for kind, count in (("S", 40), ("I", j % 3))}
slow = pytest.mark.slow


def ring(source=lambda j: (j - 1) % PATCHES):
    events = []
    for j in range(PATCHES):
        s, i, other = f"S{j}", f"I{j}", f"I{source(j)}"
        events += [
            jp.mass_action(f"birth {j}", {}, {s: 1}, 1.0 + j / 10),
            jp.mass_action(f"local {j}", {s: 1, i: 1}, {i: 2}, "beta"),
            jp.mass_action(f"remote {j}", {s: 1, other: 1}, {other: 1}, 0.01),
            jp.mass_action(f"recovery {j}", {i: 1}, {}, "gamma"),
            jp.mass_action(f"fight {j}", {s: 2}, {s: 1}, 0.004),
        ]
    return jp.Process(list(START), events, [jp.Intervention(0.7, keep={"S3": 0.5}, add={"I0": 9})])


def written_out(process):
    """The same process, whose rates no longer show that they are mass action."""
    events = [jp.Event(e.name, e.change, lambda *a, e=e: e.rate(*a)) for e in process.events]
    return jp.Process(process.species, events, process.interventions)


RING = ring()


@slow
@pytest.mark.parametrize("process", [RING, ring(lambda j: 0 if j % 2 else 1)], ids=["ring", "hubs"])
@pytest.mark.parametrize("own", [None, {"beta": np.linspace(0, 0.05, 100)}], ids=["shared", "own"])
def test_the_tables_take_the_same_paths_as_the_rates_written_out(process, own):
    options = {"params": PARAMS, "per_replicate": own, "replicates": 100, "count_events": True}
    tabled, plain = (
        jp.simulate(each, START, TIMES, key=KEY, **options)
        for each in (process, written_out(process))
    )
    assert tabulate(written_out(process), PARAMS) is None
    assert tabled.ok.all()
    np.testing.assert_array_equal(tabled.populations, plain.populations)
    np.testing.assert_array_equal(tabled.event_counts, plain.event_counts)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_path_does_not_depend_on_its_chunk_or_on_jit(x64):
    def run(params, **options):
        return jp.simulate(RING, START, TIMES, params=params, key=KEY, replicates=300, **options)

    with jax.enable_x64(x64):
        whole = run(PARAMS).populations
        np.testing.assert_array_equal(run(PARAMS, chunk_size=16).populations, whole)
        np.testing.assert_array_equal(jax.jit(run)(PARAMS).populations, whole)


def test_a_long_chain_has_its_exact_law_and_each_fault_its_status():
    events = [
        jp.mass_action(f"step {j}", {f"X{j}": 1}, {f"X{j + 1}": 1}, "pace") for j in range(130)
    ]
    events += [
        jp.mass_action("flood", {}, {"X0": 2**52}, "flood"),
        jp.Event("theft", {"X0": -99}, jp.mass_action("", {"X0": 1}, {}, "theft").rate),
    ]
    chain = jp.Process([f"X{j}" for j in range(131)], events)
    own = {"pace": np.full(1000, 130.0), "flood": np.zeros(1000), "theft": np.zeros(1000)}
    own["pace"][:4], own["flood"][3], own["theft"][4] = (-1, np.inf, 0, 0), 1e9, 1e9
    assert tabulate(chain, {}, own) is not None
    with pytest.warns(jp.JaxpopWarning, match="4 of 1,000 paths"):
        paths = jp.simulate(chain, {"X0": 20}, [1.0], per_replicate=own, key=KEY)
    names = [jp.Status(code).name for code in paths.status[:5]]
    assert names == ["BAD_RATE", "BAD_RATE", "OK", "OVERFLOW", "NEGATIVE_POPULATION"]
    law = stats.binom.pmf(range(21), 20, stats.gamma.cdf(130, 130))
    assert_counts_follow(paths.populations[5:, 0, -1], law)


@pytest.mark.parametrize(
    ("law", "is_tabled"),
    [("cell * k * X^2 / 3", True), ("k * X * (X - 1) / 2", True), ("k * X / (1 + X)", False)],
)
def test_mass_action_is_recognised_in_sbml(tmp_path, law, is_tabled):
    reactions = "".join(reaction(law, name=f"r{j}") for j in range(130))
    parts = {"Species": species("X"), "Parameters": parameter("k", 0.5), "Reactions": reactions}
    (tmp_path / "model.xml").write_text(model(**parts), "utf-8")
    process, _, params = jp.read_sbml(tmp_path / "model.xml")
    network = tabulate(process, params)
    assert (network is not None) == is_tabled
    if is_tabled:
        expected = process.events[0].rate({"X": 7.0}, params, 0.0)
        np.testing.assert_allclose(network.rates(jnp.array([7.0])), expected)


def test_the_deterministic_path_of_a_network_is_scipys():
    places = [RING.species.index(name) for name in ("S3", "I0")]
    incidence = RING.incidence

    def drift(t, state):
        s, i = state[::2], state[1::2]
        kinds = 1 + np.arange(PATCHES) / 10, 0.02 * s * i, 0.01 * s * np.roll(i, 1), 0.7 * i
        return np.stack([*kinds, 0.002 * s * (s - 1)], axis=1).ravel() @ incidence

    state = solve_ivp(drift, (0, 0.7), list(START.values()), rtol=1e-11, atol=1e-11).y[:, -1]
    state[places] = state[places] * [0.5, 1] + [0, 9]
    state = solve_ivp(drift, (0.7, 1), state, rtol=1e-11, atol=1e-11).y[:, -1]
    path = jp.limits.deterministic_path(RING, START, TIMES, params=PARAMS)
    assert path.ok
    np.testing.assert_allclose(path.to_xarray()["mean"][-1], state, rtol=1e-8, atol=1e-10)


@slow
def test_the_deterministic_path_has_derivatives_and_meets_pulses():
    def infected(beta):
        return jp.limits.deterministic_path(RING, START, 1.0, params=PARAMS | {"beta": beta}).mean[
            0, 1
        ]

    difference = (infected(0.02 + 1e-6) - infected(0.02 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(infected)(0.02), difference, rtol=1e-5)

    spray = jp.Event("spray", {"X": -1}, lambda x, p, t: p["a"] * (abs(t - 30) < 0.005) * x["X"])
    sprayed, options = jp.Process(["X"], [spray]), {"start_time": 10.0}
    path = jp.limits.deterministic_path(sprayed, {"X": 50}, 99, params={"a": 100}, **options)
    np.testing.assert_allclose(path.mean, [[50 / np.e]], rtol=1e-7)
    with pytest.warns(jp.JaxpopWarning, match="could not be solved"):
        jp.limits.deterministic_path(sprayed, {"X": 50}, 99, params={"a": np.nan}, **options)
