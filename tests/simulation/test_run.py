"""Batches: a path depends on the key and its index alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.simulation import chunks

KEY = jax.random.key(5)
PROCESS, START, PARAMS = jp.catalogue.birth_death()
TIMES = [0.5, 2.0]
N = 1500
DEATHS, SIZES = np.linspace(0.5, 2, N), np.arange(N) % 20


def run(start=START, times=TIMES, **options):
    return jp.simulate(PROCESS, start, times, **({"params": PARAMS, "key": KEY} | options))


def varied(part=slice(None), deaths=DEATHS, **options):
    return run({"X": SIZES[part]}, per_replicate={"death": deaths[part]}, **options)


@pytest.fixture(scope="module")
def paths():
    return varied()


def test_each_replicate_has_its_own_parameters_and_start(paths):
    # The mean and variance of linear birth and death; a false alarm has probability 6e-5.
    growth = np.exp((1 - DEATHS) * 2)
    variance = SIZES * (1 + DEATHS) / (1 - DEATHS) * growth * (growth - 1)
    errors = paths.populations[:, 1, 0] - SIZES * growth
    for part in np.split(np.arange(N), 2):
        assert abs(errors[part].sum()) < 4.2 * np.sqrt(variance[part].sum())
    assert not paths.populations[SIZES == 0].any()


@pytest.mark.parametrize("method", [jp.Gillespie(), jp.PoissonLeap(0.05)])
def test_chunks_cores_and_first_index_change_no_path(method, monkeypatch):
    whole = varied(method=method).populations
    for cores in (1, 3):
        monkeypatch.setattr(chunks, "usable_cores", lambda cores=cores: cores)
        np.testing.assert_array_equal(varied(method=method, chunk_size=7).populations, whole)
    later = varied(slice(700, 707), method=method, chunk_size=7, first_replicate=700)
    np.testing.assert_array_equal(later.populations, whole[700:707])
    assert later.to_xarray()["replicate"][0] == 700


def test_another_key_gives_other_paths_and_another_grid_the_same(paths):
    assert (varied(key=jax.random.key(6)).populations != paths.populations).mean() > 0.5
    np.testing.assert_array_equal(varied(key=jax.random.PRNGKey(5)).populations, paths.populations)
    np.testing.assert_array_equal(varied(times=[1.9, 2]).populations[:, 1], paths.populations[:, 1])


def test_jit_and_vmap_give_the_same_paths_and_flag_traced_faults(paths):
    def one(index, size, death, times):
        options = {"params": {"birth": 1.0, "death": death}, "first_replicate": index}
        return run({"X": size}, times, **options)

    sizes, times = SIZES[:50].astype(float), np.tile(TIMES, (50, 1))
    sizes[:2], times[2], times[3, 1] = (-1, 2.5), (2, 1), np.inf
    mapped = jax.jit(jax.vmap(one))(np.arange(50), sizes, DEATHS[:50], times)
    np.testing.assert_array_equal(mapped.populations[4:, 0], paths.populations[4:50])
    assert (mapped.status[:4] == jp.Status.BAD_INPUT).all()
    assert (mapped.populations[:4] == -1).all()


def test_a_rate_may_close_over_a_mapped_value():
    def deaths(rate):
        process = jp.Process(["X"], [jp.Event("death", {"X": -1}, lambda x, p, t: rate * x["X"])])
        return jp.simulate(process, {"X": 9}, [1.0], key=KEY, replicates=64).populations

    left = jax.vmap(deaths)(jnp.array([0.0, 50.0]))
    assert (left[0] == 9).all()
    assert (left[1] == 0).all()


@pytest.mark.parametrize("traced", [False, True])
def test_a_summary_is_that_of_the_paths_that_finished(traced, paths):
    deaths = np.where(np.arange(N) % 100 == 1, np.nan, DEATHS)
    if traced:
        summary = jax.jit(lambda d: varied(deaths=d, summary=True, chunk_size=400))(deaths)
    else:
        with pytest.warns(jp.JaxpopWarning, match="15 of 1,500.*left out"):
            summary = varied(deaths=deaths, summary=True, chunk_size=7)
    kept, found = paths.populations[~np.isnan(deaths)], summary.to_xarray()
    np.testing.assert_allclose(found["mean"], kept.mean(axis=0))
    np.testing.assert_allclose(found["sd"], kept.std(axis=0, ddof=1))
    np.testing.assert_allclose(found["extinct"], (kept == 0).mean(axis=0))
    np.testing.assert_array_equal(found["minimum"], kept.min(axis=0))
    np.testing.assert_array_equal(found["maximum"], kept.max(axis=0))
    assert found["status_counts"].sel(status="BAD_RATE") == 15
    assert not summary.ok


def test_a_summary_of_no_paths_is_nan():
    with pytest.warns(jp.JaxpopWarning):
        summary = varied(deaths=-DEATHS * np.inf, summary=True)
    assert np.isnan([summary.mean, summary.sd, summary.minimum, summary.extinct]).all()


def test_new_values_do_not_trace_again(paths, monkeypatch):
    monkeypatch.setattr(
        chunks, "_sample", eqx.debug.assert_max_traces(chunks._sample, max_traces=0)
    )
    again = varied(params={"birth": 0.0}, method=jp.Gillespie(max_events=99), first_replicate=3)
    assert (again.populations[:, 1, 0] <= SIZES).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"Y": 1}}, "not a species"),
        ({"start": [10]}, "dict"),
        ({"start": {"X": -1}}, "whole number"),
        ({"start": {"X": 1.5}}, "whole number"),
        ({"start": {"X": "9"}}, "whole number"),
        ({"start": {"X": [1, 2]}, "replicates": 3}, "2 values for 3"),
        ({"times": [2, 1]}, "rising"),
        ({"times": []}, "one or more"),
        ({"key": 0}, "random key"),
        ({"replicates": 0}, "replicates"),
        ({"replicates": 2.5}, "replicates"),
        ({"first_replicate": -1}, "first_replicate"),
        ({"first_replicate": 2**31}, "another key"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"method": jp.Gillespie}, "Gillespie()"),
        ({"mesh": "cpu"}, "Mesh"),
        ({"params": {"birth": 1.0}}, "'death'"),
        ({"params": {"birth": 1.0, "death": np.ones(3)}}, "per_replicate"),
        ({"params": {"birth": 1.0, "death": "1"}}, "'death'"),
        ({"per_replicate": {"death": 1.0}}, "in params"),
        ({"summary": True, "count_events": True}, "no event counts"),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(options, message):
    with pytest.raises(jp.InputError, match=message):
        run(**options)
