import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.linear import extinction_probability
from tests.linear.models import BIRTH_DEATH, COLONY, COLONY_PARAMS, TWO_STAGE_PARAMS, TWO_STAGES


def ever(birth, death=1.0, size=3):
    return extinction_probability(BIRTH_DEATH, {"X": size}, params={"birth": birth, "death": death})


def test_extinction_by_a_time_at_equal_rates_keeps_its_relative_accuracy():
    t = np.array([0.0, 0.5, 20.0])
    chance = extinction_probability(BIRTH_DEATH, {"X": 40}, t, params={"birth": 1.0, "death": 1.0})
    assert_allclose(chance, (t / (1 + t)) ** 40, rtol=1e-7)


@pytest.mark.parametrize("birth", [0.0, 0.5, 1.0, 1.000001, 4.0])
def test_eventual_extinction_of_a_birth_death_process(birth):
    assert_allclose(ever(birth), max(birth, 1) ** -3, rtol=1e-12)


def test_eventual_extinction_has_a_gradient_and_nobody_dies_without_deaths():
    assert_allclose(jax.jit(jax.grad(ever))(2.0), -3 / 2**4, rtol=1e-12)
    assert ever(0.0, 0.0) == 0
    assert ever(2.0, 0.0) == 0
    assert ever(2.0, 0.0, size=0) == 1


def test_tallies_can_be_left_out_and_endless_exchange_never_dies_out():
    def move(source, target):
        change = {source: -1, target: 1}
        return jp.Event(source + target, change, lambda x, p, t: p[source + target] * x[source])

    process = jp.Process(["A", "B", "C", "D"], [move(*pair) for pair in ("AB", "AD", "BC", "CB")])
    params = {"AB": 1.0, "AD": 3.0, "BC": 2.0, "CB": 0.1}
    chance = extinction_probability(process, {"A": 2}, species=["A", "B", "C"], params=params)
    assert_allclose(chance, 0.75**2, rtol=1e-12)


def test_eventual_extinction_is_refused_where_it_has_no_meaning():
    with pytest.raises(jp.InputError, match="'arrival' can bring the species back"):
        extinction_probability(COLONY, {"adult": 1}, params=COLONY_PARAMS)
    with pytest.raises(jp.InputError, match="depends on t"):
        extinction_probability(TWO_STAGES, {"first": 1}, params=TWO_STAGE_PARAMS)
