import jax
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.process.catalogue import _MODELS
from jaxpop.process.definition import state_vector
from jaxpop.process.stages import cascade_process

RATES_AT_THE_START = {
    "pure-death": [100],
    "birth-death": [10, 8],
    "cascade": [2, 100] + [0] * 18,
    "drug-transit": [300, 1000] + [0] * 6,
    "measles": [2220, 1.11, 2016, 177.6, 1.554, 1799.7],
    "sis": [500, 250, 500, 250, 250],
    "parasites": [0, 99],
    "two-parasites": [0, 35.4 + 24, 0, 31.2 + 48],
}


@pytest.mark.parametrize("name", _MODELS)
def test_rates_follow_the_papers(name):
    process, start, params = _MODELS[name]()
    rates = jax.jit(process.rates)(state_vector(process, start), params)
    np.testing.assert_allclose(rates, RATES_AT_THE_START[name])
    assert _MODELS[name]()[0] is process


def test_sis_starts_at_its_endemic_equilibrium():
    process, start, params = jp.catalogue.sis()
    drift = process.rates(state_vector(process, start), params) @ process.incidence
    np.testing.assert_allclose(drift, 0, atol=1e-10)


def test_cascade_with_traced_rates_is_the_catalogue_cascade():
    rates, state = np.array([1.0, 2.0]), np.array([3.0, 5.0, 7.0])
    listed, _, params = jp.catalogue.cascade(rates=rates, mortality=0.5)
    built = cascade_process(rates, 0.5)
    assert built.species == listed.species == ("stage_0", "stage_1", "emerged")
    assert built.event_names == ("death_0", "promotion_0", "death_1", "promotion_1")
    np.testing.assert_array_equal(built.incidence, listed.incidence)
    traced = jax.jit(lambda r: cascade_process(r, 0.5).rates(state))(rates)
    np.testing.assert_allclose([traced, listed.rates(state, params)], [[1.5, 3, 2.5, 10]] * 2)


def test_wrong_lengths_are_refused():
    with pytest.raises(jp.InputError, match="4 numbers"):
        jp.catalogue.drug_transit(passage=[1, 2])
    with pytest.raises(jp.InputError, match="2 numbers"):
        jp.catalogue.two_parasites(total=5)
    with pytest.raises(jp.InputError, match="one mortality"):
        jp.catalogue.cascade(rates=[1, 2], mortality=[1, 2, 3])
