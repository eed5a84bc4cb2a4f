import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.linear import longest_step, picard_approximation, step_probabilities
from tests.linear.models import (
    BIRTH_DEATH,
    COLONY,
    COLONY_PARAMS,
    COLONY_START,
    TWO_STAGE_PARAMS,
    TWO_STAGES,
    in_disc,
    random_process,
)

CIRCLE = np.exp(-2j * np.pi * np.arange(6) / 6)
GRID = np.stack(np.meshgrid(CIRCLE, CIRCLE, CIRCLE, indexing="ij"), axis=-1)
DEGREE = np.indices((6, 6, 6)).sum(axis=0)


def coefficients(process, params, species, step, order):
    values = picard_approximation(process, {species: 1}, step, GRID, order=order, params=params)
    return np.fft.ifftn(values).real


@pytest.mark.parametrize(("seed", "order"), [(0, 1), (1, 2), (3, 3), (4, 4)])
def test_lemma_22_on_random_processes(seed, order):
    process, params = random_process(seed)
    rng, reaches_order = np.random.default_rng(seed), False
    for species in 5 * process.species:
        varied = {"r": params["r"] * rng.uniform(0.3, 1, params["r"].shape)}
        law = coefficients(process, varied, species, rng.uniform(0.005, 0.01), order)
        assert_allclose(law.sum(), 1, rtol=1e-14)
        assert law.min() > -1e-15
        assert np.abs(law[order < DEGREE]).max() < 1e-15
        reaches_order |= law[order == DEGREE].max() > 1e-13
    assert reaches_order


@pytest.mark.parametrize(("seed", "order"), [(0, 1), (1, 2)])
def test_step_probabilities_are_the_picard_coefficients_up_to_the_longest_step(seed, order):
    process, params = random_process(seed)
    longest = float(longest_step(process, order=order, params=params))
    for step in (longest / 3, longest):
        chances = step_probabilities(process, step, order=order, params=params)
        assert_allclose(chances.one + chances.two.sum(-1), chances.first, atol=1e-15)
        for k, species in enumerate(process.species):
            law, unit = np.zeros((6, 6, 6)), np.eye(3, dtype=int)
            law[0, 0, 0] = chances.none[k]
            np.add.at(law, tuple(unit), np.asarray(chances.one[k]))
            np.add.at(law, tuple((unit[:, None] + unit).T), np.asarray(chances.two[k]))
            assert_allclose(law, coefficients(process, params, species, step, order), atol=1e-14)
    beyond = [coefficients(process, params, k, 1.001 * longest, order) for k in process.species]
    assert np.min(beyond) < -1e-6


def test_a_step_too_long_is_refused_with_one_that_works():
    params = {"birth": 1.0, "death": 3.0}
    with pytest.raises(jp.InputError, match=r"longest step that works is 0\.1666\."):
        step_probabilities(BIRTH_DEATH, 0.17, params=params)
    assert step_probabilities(BIRTH_DEATH, 0.1666, params=params).one.min() > 0


@pytest.mark.parametrize("order", [None, 2, 5])
def test_the_error_of_a_step_has_the_next_order(order):
    steps, z = np.array([[0.02], [0.01]]), in_disc(5, 3, 4)
    arguments, params = (COLONY, COLONY_START, steps, z), {"params": COLONY_PARAMS}
    exact = jp.generating_function(*arguments, **params, solver=jp.Solver(rtol=1e-14))
    if order is None:
        value = jp.linear.poisson_approximation(*arguments, **params)
        rates = COLONY.rates([3, 1], COLONY_PARAMS)
        assert_allclose(value, np.exp(steps * ((z - 1) @ rates)), rtol=1e-14)
    else:
        value = picard_approximation(*arguments, order=order, **params)
    errors = np.abs(value - exact)
    assert_allclose(np.log2(errors[0] / errors[1]), (order or 1) + 1, atol=0.15)


def test_rates_that_use_time_and_bad_orders_are_refused():
    with pytest.raises(jp.InputError, match="depends on t"):
        picard_approximation(TWO_STAGES, {"first": 1}, 0.1, 0.5, params=TWO_STAGE_PARAMS)
    with pytest.raises(jp.InputError, match="use 1 or 2"):
        longest_step(COLONY, order=3, params=COLONY_PARAMS)
    with pytest.raises(jp.InputError, match="whole number"):
        picard_approximation(COLONY, COLONY_START, 0.1, 0.5, order=1.5, params=COLONY_PARAMS)
