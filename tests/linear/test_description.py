import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from jaxpop.linear import structure
from tests.linear.models import BIRTH_DEATH, COLONY, COLONY_PARAMS, COLONY_START, random_process


def test_birth_death_as_in_section_4_2():
    found = structure(BIRTH_DEATH, {"X": 5}, params={"birth": 2.0, "death": 3.0})
    assert_array_equal(found.coefficients, [[2], [3]])
    assert_array_equal(found.feedback, [[2, -2], [3, -3]])
    assert_array_equal(found.initial_rates, [10, 15])
    assert_array_equal(found.structural_zeroes, [[1, 1]])
    assert found.exponents[0] - found.exponents[1] == 5
    assert found.independent_increments
    assert found.to_xarray()["feedback"].sel(event="death", other_event="birth") == 3


def test_a_cascade_has_the_exponents_of_section_6_and_a_conserved_total():
    process = jp.Cascade([1.0, 2.0, 3.0]).process()
    found = structure(jp.Process(process.species, process.events[1::2]), {"stage_0": 7})
    assert_array_equal(found.exponents, [-7, -7, -7])
    assert not found.independent_increments
    assert found.structural_zeroes.shape == (0, 3)


def test_arrivals_enter_the_rates_but_allow_no_exponents():
    found = structure(COLONY, COLONY_START, params=COLONY_PARAMS)
    assert_array_equal(found.arrivals, [0.5, 0, 0, 0])
    assert_allclose(found.initial_rates, COLONY.rates([3, 1], COLONY_PARAMS))
    assert not found.has_exponents


@pytest.mark.parametrize("seed", range(3))
def test_random_processes_obey_equations_9_and_32_and_definition_10(seed):
    process, params = random_process(seed, species=3, events=6)
    found = structure(process, {"s0": 4, "s2": 9}, params=params)
    counts = np.random.default_rng(seed).integers(0, 5, 6)
    rates = process.rates(np.array([4, 0, 9]) + counts @ process.incidence, params)
    assert_allclose(found.initial_rates + found.feedback @ counts, rates, atol=1e-12)
    assert_allclose(found.feedback @ found.exponents, found.initial_rates, atol=1e-12)
    assert not (found.structural_zeroes @ process.incidence).any()
    rank = np.linalg.matrix_rank
    assert rank(found.structural_zeroes) == 6 - rank(process.incidence)


def test_lemma_7_singles_out_the_events_that_overdraw():
    events = [
        jp.Event("sound", {"A": -1, "B": 3}, lambda x, p, t: x["A"] + 0 * x["B"]),
        jp.Event("eaten", {"A": -1}, lambda x, p, t: x["B"]),
        jp.Event("pairs", {"A": -2}, lambda x, p, t: x["A"]),
        jp.Event("harvest", {"B": -1}, lambda x, p, t: 1.0),
        jp.Event("room", {"B": 1}, lambda x, p, t: 5 - x["B"]),
    ]
    found = structure(jp.Process(["A", "B"], events), {"A": 1})
    assert_array_equal(found.keeps_positive, [True, False, False, False, False])
    with pytest.raises(jp.InputError, match=r"'harvest' the constant term .* population negative"):
        jp.linear.longest_step(jp.Process(["A", "B"], [events[0], events[3]]))
