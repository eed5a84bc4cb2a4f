import jax
import jax.numpy as jnp
import pytest

import jaxpop as jp
from jaxpop.process.linearity import CONSTANT, linear_terms

PARAMS = {"k": 0.0, "row": jnp.array([1.0, 2.0])}


def terms(rate):
    event = jp.Event("suspect", {"A": 1}, rate)
    return linear_terms(jp.Process(["A", "B"], [event]), event, PARAMS)


def both(x):
    return jnp.array([x["A"], x["B"]])


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x, p, t: jnp.sin(t), [CONSTANT]),
        (lambda x, p, t: 1 + x["B"] / (2 + t), [CONSTANT, 1]),
        (lambda x, p, t: sum(x.values()), [0, 1]),
        (lambda x, p, t: p["row"] @ both(x), [0, 1]),
        (lambda x, p, t: (p["row"] * both(x)).mean(), [0, 1]),
        (lambda x, p, t: jnp.where(t < 5, x["A"], 0), [0]),
        (lambda x, p, t: jax.lax.cond(t < 5, lambda: x["A"], lambda: x["B"]), [0, 1]),
        (lambda x, p, t: jnp.interp(t, p["row"], p["row"]) * x["A"] ** 1, [0]),
        (lambda x, p, t: x["A"] ** 1.0 * jax.nn.softplus(p["k"]), [0]),
    ],
)
def test_linear_rates_are_recognised_however_they_are_written(rate, expected):
    assert terms(rate) == expected


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, p, t: p["k"] * x["A"] * x["B"],
        lambda x, p, t: x["A"] / (1 + x["B"]),
        lambda x, p, t: x["A"] ** 2,
        lambda x, p, t: both(x) @ both(x),
        lambda x, p, t: jnp.where(x["A"] > 1e9, 0, x["A"]),
        lambda x, p, t: jnp.where(t > 1e9, x["A"] ** 2, x["A"]),
        lambda x, p, t: (x["A"] / 2).astype(int),
        lambda x, p, t: p["row"][x["A"].astype(int)],
        lambda x, p, t: jax.nn.relu(x["A"] - 3),
    ],
)
def test_other_rates_are_refused_by_name_even_if_they_look_linear_nearby(rate):
    with pytest.raises(jp.InputError, match="'suspect' is not linear"):
        terms(rate)


def test_a_nonlinear_process_is_refused_under_jit_too():
    process, start, params = jp.catalogue.measles()
    with pytest.raises(jp.InputError, match="'contagion' is not linear"):
        jax.jit(lambda p: jp.generating_function(process, start, 1.0, 0.5, params=p))(params)
