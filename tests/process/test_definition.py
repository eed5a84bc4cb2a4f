import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp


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
