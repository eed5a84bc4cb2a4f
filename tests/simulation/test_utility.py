import numpy as np
import pytest

import jaxpop as jp

DAY = 1 / 365


def test_the_papers_step_suits_a_million_people():
    process, start, params = jp.catalogue.measles(population=1e6)
    scales = jp.utility_range(process, start, params=params)
    rates = np.array([22200, 11.1, 360e-6 * 8e4 * 700, 0.0222 * 8e4, 0.0222 * 700, 25.71 * 700])
    np.testing.assert_allclose(scales.to_xarray()["event_times"], 1 / rates)
    assert scales.change_time == pytest.approx(1 / (25.71 + 0.0222))
    assert scales.shortest == pytest.approx(10 / rates.sum())
    assert "useful range" in scales.advice(DAY)
    assert "(arrival, death_I)" in scales.advice(DAY)
    assert "too long" in scales.advice(7 * DAY)
    assert "Gillespie is quicker" in scales.advice(DAY / 100)


def test_growth_and_the_worst_of_several_states_set_the_scale():
    process = jp.Process(["X"], [jp.Event("birth", {"X": 1}, lambda x, p, t: t * x["X"] ** 2)])
    scales = jp.utility_range(process, {"X": [1, 5]}, t=2.0)
    assert scales.change_time == pytest.approx(1 / 20)
    assert "No step" in scales.advice(0.1)
    assert "uses t" in scales.advice(0.1)
    with pytest.raises(jp.InputError, match="negative"):
        jp.utility_range(process, {"X": [1, 5]}, t=-1.0)
