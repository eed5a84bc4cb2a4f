from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from tests.linear.models import COLONY, COLONY_PARAMS, COLONY_START, TWO_STAGE_PARAMS, TWO_STAGES

KEY, PATHS = jax.random.key(11), 40_000
CIRCLE = np.exp(-2j * np.pi * np.arange(12) / 12)


def colony(method, times=(0.4,), params=COLONY_PARAMS, start=COLONY_START):
    options = {"params": params, "key": KEY, "replicates": PATHS, "count_events": True}
    return jp.simulate(COLONY, start, times, method=method, **options)


def chi_square(counts, law):
    """The p-value of the observed counts, with the rare cells pooled."""
    seen = np.zeros(law.shape)
    np.add.at(seen, tuple(counts.T), 1)
    common = law * len(counts) > 10
    assert common.sum() > 20
    expected = np.append(law[common], 1 - law[common].sum()) * len(counts)
    return stats.chisquare(np.append(seen[common], seen[~common].sum()), expected).pvalue


@cache
def picard_law(order):
    z = np.stack(np.meshgrid(*[CIRCLE] * 4, indexing="ij"), axis=-1)
    values = jp.linear.picard_approximation(
        COLONY, COLONY_START, 0.4, z, order=order, params=COLONY_PARAMS
    )
    return np.fft.ifftn(values).real


@pytest.mark.parametrize("order", [1, 2])
def test_one_leap_has_the_joint_law_of_its_picard_iterate_and_not_the_next(order):
    """False alarms: 1e-4."""
    counts = colony(jp.MultinomialLeap(0.4, order=order)).event_counts[:, 0]
    assert chi_square(counts, picard_law(order)) > 1e-4
    assert chi_square(counts, picard_law(3 - order)) < 1e-9


def test_exact_paths_have_the_law_from_the_generating_function():
    """False alarms: 1e-4."""
    wanted = {"populations": {"young": 30, "adult": 23}, "events": {"death": 17}}
    law = jp.linear.law(COLONY, COLONY_START, 1.0, params=COLONY_PARAMS, **wanted)
    paths = colony(jp.Gillespie(), times=[1.0])
    counts = np.hstack([paths.populations[:, 0], paths.event_counts[:, 0, 3:]])
    assert chi_square(counts, np.asarray(law.probabilities)) > 1e-4


def test_the_longest_step_is_named_and_leaves_nobody_negative():
    params = COLONY_PARAMS | {"growth": 20.0}
    with pytest.raises(jp.InputError, match=r"longest step that works is 0\.0332\.") as refusal:
        colony(jp.MultinomialLeap(0.04), params=params)
    longest = float(str(refusal.value).split()[-1].rstrip("."))
    paths = colony(jp.MultinomialLeap(longest), times=[5 * longest], params=params)
    assert paths.ok.all()
    assert paths.populations.min() == 0
    change = paths.event_counts[:, 0] @ COLONY.incidence
    np.testing.assert_array_equal(paths.populations[:, 0], change + np.array([3, 1]))


def test_rates_follow_time_and_each_replicate_has_its_own_status():
    """The spread is 4e-5 of the start, the bias 2e-4; frozen rates would be off by 1e-2."""
    own = {"a": np.array([1.5, 1.5, 90.0, -1.0])}
    with pytest.warns(jp.JaxpopWarning, match="STEP_TOO_LONG"):
        paths = jp.simulate(
            TWO_STAGES,
            {"first": 10**8},
            [1.0],
            params=TWO_STAGE_PARAMS,
            per_replicate=own,
            key=KEY,
            method=jp.MultinomialLeap(0.025),
        )
    assert list(paths.status) == [0, 0, jp.Status.STEP_TOO_LONG, jp.Status.BAD_RATE]
    exact = jp.linear.moments(TWO_STAGES, {"first": 1}, [1.0], params=TWO_STAGE_PARAMS).mean
    assert np.abs(paths.populations[:2] / 1e8 - exact).max() < 5e-4


def test_unsuitable_processes_and_orders_are_refused():
    process, start, params = jp.catalogue.measles()
    with pytest.raises(jp.InputError, match="'contagion' is not linear"):
        jp.simulate(process, start, [1.0], params=params, key=KEY, method=jp.MultinomialLeap(0.1))
    with pytest.raises(jp.InputError, match="event 'death' the coefficient of 'adult' is -1"):
        colony(jp.MultinomialLeap(0.1), params=COLONY_PARAMS | {"death": -1.0})
    with pytest.raises(jp.InputError, match="use 1 or 2"):
        jp.MultinomialLeap(0.1, order=3)


def test_it_lowers_for_cuda_in_float32_with_a_traced_step():
    def run(step):
        method = jp.MultinomialLeap(step)
        return jp.simulate(
            COLONY, COLONY_START, [1.0], params=COLONY_PARAMS, key=KEY, replicates=8, method=method
        ).populations

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(run), platforms=["cuda"])(0.1)
    assert exported.out_avals[0].shape == (8, 1, 2)
    assert "callback" not in exported.mlir_module()
