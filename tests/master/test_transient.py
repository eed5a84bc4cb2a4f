from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import binom, poisson

import jaxpop as jp

TIMES = np.array([0.0, 0.4, 1.5])

IMMIGRATION = {
    batch: jp.Process(
        ["X"],
        [
            jp.Event("arrival", {"X": batch}, lambda x, p, t: p["alpha"]),
            jp.Event("death", {"X": -1}, lambda x, p, t: p["mu"] * x["X"]),
        ],
    )
    for batch in (1, 5, 10)
}
DIMERS = jp.Process(
    ["P", "P2"],
    [
        jp.Event(
            "joining", {"P": -2, "P2": 1}, lambda x, p, t: p["k1"] * x["P"] * (x["P"] - 1) / 2
        ),
        jp.Event("parting", {"P": 2, "P2": -1}, lambda x, p, t: p["k2"] * x["P2"]),
    ],
)


def test_two_species_match_a_dense_matrix_exponential_and_report_what_is_lost():
    process, _, params = jp.catalogue.sis(volume=6.0)
    states = [(s, i) for s in range(9) for i in range(7)]
    rates = np.asarray(jax.jit(jax.vmap(process.rates, (0, None)))(np.array(states), params))
    matrix = np.diag(-rates.sum(axis=1))
    for row, state in enumerate(states):
        for rate, change in zip(rates[row], process.incidence, strict=True):
            if (target := tuple(state + change)) in states:
                matrix[row, states.index(target)] += rate
    exact = np.array([expm(matrix * t)[states.index((3, 2))] for t in TIMES])

    with pytest.warns(jp.JaxpopWarning, match="crossed the limits"):
        law = jp.master_equation(
            process, {"S": 3, "I": 2}, TIMES, params=params, limits={"S": 8, "I": 6}
        )
    assert not law.ok
    np.testing.assert_allclose(law.marginal("S", "I").reshape(3, -1), exact, atol=1e-14)
    np.testing.assert_allclose(law.lost, 1 - exact.sum(axis=1), atol=1e-13)
    assert law.to_xarray()["probability"].sizes == {"time": 3, "state": 63}


# Each case is (process, start, params, limits), as its SBML file has it.
SUITE = {
    "00020": (IMMIGRATION[1], {}, {"alpha": 1.0, "mu": 0.1}, {"X": 250}),
    "00021": (IMMIGRATION[1], {}, {"alpha": 10.0, "mu": 0.1}, {"X": 250}),
    "00022": (IMMIGRATION[1], {}, {"alpha": 5.0, "mu": 0.1}, {"X": 250}),
    "00023": (IMMIGRATION[1], {}, {"alpha": 1000.0, "mu": 0.1}, {"X": 11_000}),
    "00030": (DIMERS, {"P": 100}, {"k1": 0.001, "k2": 0.01}, None),
    "00037": (IMMIGRATION[5], {}, {"alpha": 1.0, "mu": 0.2}, {"X": 250}),
    "00038": (IMMIGRATION[10], {}, {"alpha": 1.0, "mu": 0.4}, {"X": 400}),
}


def printed(texts):
    """The numbers, and half a unit in the last digit of each."""
    digits = np.array([Decimal(text).as_tuple().exponent for text in texts])
    return np.array(texts, dtype=float), 10.0**digits / 2


@pytest.mark.parametrize("case", SUITE)
@pytest.mark.long
def test_the_stochastic_test_suite_is_matched_to_its_printed_digits(case, shared):
    process, start, params, limits = SUITE[case]
    table = pd.read_csv(shared / "data" / "dsmts" / case / f"{case}-results.csv", dtype=str)
    law = jp.master_equation(
        process, start, table["time"].astype(float), params=params, limits=limits
    )
    for index, name in enumerate(process.species):
        (mean, mean_slack), (sd, sd_slack) = (printed(table[f"{name}-{x}"]) for x in ("mean", "sd"))
        if case in ("00020", "00021", "00023"):
            # These files give the square root of the rounded mean, and so carry its rounding.
            assert np.all(np.abs(np.sqrt(mean) - sd) <= sd_slack)
            sd_slack[1:] += mean_slack[1:] / (2 * sd[1:])
        assert np.all(np.abs(law.mean[:, index] - mean) <= mean_slack)
        assert np.all(np.abs(law.sd[:, index] - sd) <= sd_slack)


def test_one_individual_never_dimerises_and_totals_take_no_room():
    law = jp.master_equation(DIMERS, {"P": 1}, [5.0], params={"k1": 1.0, "k2": 1.0})
    np.testing.assert_array_equal(law.states, [[1, 0]])
    np.testing.assert_array_equal(law.probabilities, [[1]])


def test_first_and_second_derivatives_match_the_closed_form():
    def chance(point):
        params = {"alpha": point[0], "mu": point[1]}
        law = jp.master_equation(IMMIGRATION[1], {}, point[2], params=params, limits={"X": 40})
        return law.probabilities[0, 3]

    def exact(point):
        mean = point[0] / point[1] * (1 - jax.numpy.exp(-point[1] * point[2]))
        return mean**3 * jax.numpy.exp(-mean) / 6

    def derivatives(function):
        return jax.jit(jax.vmap(lambda x: jax.jvp(jax.grad(function), (x,), (x,))))(points)

    points = np.array([[2.0, 0.5, 1.5], [4.0, 1.0, 20.0]])
    np.testing.assert_allclose(derivatives(chance), derivatives(exact), rtol=1e-8, atol=1e-10)


def test_arrivals_at_a_rising_rate_are_poisson():
    process = jp.Process(["X"], [jp.Event("arrival", {"X": 1}, lambda x, p, t: 2 * t)])
    law = jp.master_equation(process, {}, [3.0], limits={"X": 60})
    np.testing.assert_allclose(law.marginal("X")[0], poisson.pmf(np.arange(61), 9), atol=1e-9)


def test_float32_keeps_its_own_precision():
    process, start, params = jp.catalogue.pure_death()
    with jax.enable_x64(False):
        law = jp.master_equation(process, start, [0.5], params=params)
    assert law.probabilities.dtype == np.float32
    exact = binom.pmf(np.arange(101), 100, np.exp(-0.5))
    np.testing.assert_allclose(law.probabilities[0], exact, atol=1e-6)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"alpha": 1.0, "mu": -1.0}, "negative, infinite or NaN"),
        ({"alpha": np.nan, "mu": 1.0}, "negative, infinite or NaN"),
        ({"alpha": 1.0, "mu": 1e9}, "max_steps"),
    ],
)
def test_a_solution_that_cannot_be_trusted_says_why(params, message):
    with pytest.warns(jp.JaxpopWarning, match=message):
        law = jp.master_equation(
            IMMIGRATION[1], {}, np.arange(51.0), params=params, limits={"X": 250}
        )
    assert not law.ok


@pytest.mark.parametrize(
    ("start", "limits", "message"),
    [
        ({}, {"S": 10**6, "I": 10**6}, "1,000,002,000,001 states"),
        ({"S": 5}, {"S": 10}, "No conserved total bounds 'I'"),
        ({"S": 11}, {"S": 10, "I": 10}, "S = 11"),
        ({"S": 1.5}, {"S": 10, "I": 10}, "whole number"),
        ({}, {"S": (5, 2), "I": 10}, "limit of 'S'"),
        ({}, {"R": 1}, "not a species"),
    ],
)
def test_bad_limits_are_refused(start, limits, message):
    process, _, params = jp.catalogue.sis()
    with pytest.raises(jp.InputError, match=message):
        jp.master_equation(process, start, TIMES, params=params, limits=limits)
