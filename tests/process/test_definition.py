import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.process.arguments import as_arrays


def constant(x, p, t):
    return 1.0


ARRIVAL = jp.Event("arrival", {"X": 1}, constant)


def rate_of(rate):
    return jp.Process(["X"], [jp.Event("e", {"X": 1}, rate)]).rates


@pytest.mark.parametrize(
    ("define", "message"),
    [
        (lambda: jp.Event("e", [1], constant), "dict"),
        (lambda: jp.Event("e", {"X": 0.5}, constant), "whole number"),
        (lambda: jp.Event("e", {"X": 1}, 2.0), "function"),
        (lambda: jp.Event("e", {"X": 1}, lambda x: 2.0), r"rate\(x, p, t\)"),
        (lambda: jp.Event({"X": 1}, {"X": 1}, constant), "name"),
        (lambda: jp.Process("XY", [ARRIVAL]), "list of names"),
        (lambda: jp.Process({"X", "Y"}, [ARRIVAL]), "list of names"),
        (lambda: jp.Process(["X", 2], [ARRIVAL]), "list of names"),
        (lambda: jp.Process(["X"], ARRIVAL), "list"),
        (lambda: jp.Process(["X"], []), "at least one"),
        (lambda: jp.Process(["X"], [constant]), "jaxpop.Event"),
        (lambda: jp.Process(["X", "X"], [ARRIVAL]), "Two species"),
        (lambda: jp.Process(["X"], [ARRIVAL, ARRIVAL]), "Two events"),
        (lambda: jp.Process(["Y"], [ARRIVAL]), "not a species"),
        (lambda: rate_of(lambda x, p, t: x["Y"])([1]), "'Y'"),
        (lambda: rate_of(lambda x, p, t: None)([1]), "return"),
        (lambda: rate_of(lambda x, p, t: jnp.ones(2))([1]), "one number"),
        (lambda: jax.jit(rate_of(lambda x, p, t: math.exp(x["X"])))([1]), "jax.numpy"),
        (lambda: jax.jit(rate_of(lambda x, p, t: 1 if x["X"] else 0))([1]), "jnp.where"),
        (lambda: jp.mass_action("e", ["X"], {}, 1.0), "reactants"),
        (lambda: jp.mass_action("e", {}, {"X": -1}, 1.0), "products"),
        (lambda: jp.mass_action("e", {}, {"X": 1}, -1.0), "constant"),
        (lambda: jp.Process(["X"], [jp.mass_action("e", {"E": 1}, {"E": 1}, 1.0)]), "'E'"),
    ],
)
def test_a_bad_definition_is_refused_with_a_remedy(define, message):
    with pytest.raises(jp.InputError, match=message):
        define()


@given(*[st.integers(0, 3)] * 2, *[st.integers(0, 40)] * 2)
def test_mass_action_counts_the_sets_of_reactants(a, b, have_a, have_b):
    process = jp.Process(["A", "B"], [jp.mass_action("e", {"A": a, "B": b}, {"B": 2}, "c")])
    expected = 0.3 * math.comb(have_a, a) * math.comb(have_b, b)
    assert process.rates([have_a, have_b], {"c": 0.3})[0] == pytest.approx(expected)
    np.testing.assert_array_equal(process.incidence, [[-a, 2 - b]])


def test_a_mass_action_constant_may_be_traced():
    def rate(c):
        return jp.Process(["A"], [jp.mass_action("e", {"A": 2}, {}, c)]).rates([5])[0]

    assert jax.grad(rate)(2.0) == 10


@pytest.mark.parametrize("whole", [np.int32, jnp.int32])
def test_integer_parameters_do_not_overflow_and_may_still_be_indices(whole):
    params = {"K": whole(100), "n": whole(10), "row": whole(1)}
    hill = rate_of(lambda x, p, t: p["K"] ** p["n"] / (p["K"] ** p["n"] + x["X"] ** p["n"]))
    assert jax.jit(lambda p: hill([100.0], p))(params)[0] == pytest.approx(0.5, rel=1e-4)
    assert rate_of(lambda x, p, t: p["K"] ** -1)([0.0], params)[0] == pytest.approx(0.01)
    assert rate_of(lambda x, p, t: jnp.array([3.0, 4.0])[p["row"]])([0.0], params)[0] == 4
    assert rate_of(lambda x, p, t: 10 ** -p["row"])([0.0], params)[0] == pytest.approx(0.1)
    assert rate_of(lambda x, p, t: 100 ** p["n"])([0.0], params)[0] == pytest.approx(1e20)
    power = rate_of(lambda x, p, t: x["X"] ** p["orders"][0])
    slope = jax.jit(jax.grad(lambda x, p: power([x], p)[0]))
    assert slope(0.0, {"orders": np.arange(2)}) == 0


@pytest.mark.parametrize("size", [8_000_000_000, np.int64(8_000_000_000), 10**23])
def test_a_huge_integer_parameter_keeps_its_value_in_float32(size):
    with jax.enable_x64(False):
        assert float(as_arrays({"N": size})["N"]) == pytest.approx(float(size))


def test_a_solver_names_a_wrong_process_or_start():
    pair = jp.Process(["X", "Y"], [ARRIVAL])
    for process, start, words in [
        (jp.Cascade([1.0]), {}, r"cascade.process\(\)"),
        (pair, [1, 2], "dict"),
        (pair, {"X": np.array([1, 2])}, "vmap"),
    ]:
        with pytest.raises(jp.InputError, match=words):
            jp.linear_noise(process, start, [1.0])


def test_a_list_of_numbers_serves_as_an_array():
    params = {"days": [0, 2], "rates": (0, 4.0)}
    ramp = rate_of(lambda x, p, t: jnp.interp(t, p["days"], p["rates"]))
    assert jax.jit(ramp)([0.0], params, 1.0)[0] == 2
