"""What JAX does not promise to keep may go, and the results stay."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.numerics import internals


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_backend_optimization_level": 1}
    monkeypatch.setattr(internals, "_QUICK_OPTIONS", options)
    monkeypatch.setattr(internals, "quick_compilation", internals.quick_compilation.__wrapped__)
    assert internals.quick_compilation() == {"xla_backend_optimization_level": 1}
    assert internals.quick_jit(lambda power, x: x**power)(3, 2.0) == 8


@pytest.mark.parametrize("has_pruning", [True, False])
def test_an_input_is_used_only_if_it_reaches_an_output(has_pruning, monkeypatch):
    if not has_pruning:
        monkeypatch.setattr(internals, "dce_jaxpr", None)

    def function(direct, discarded, indirect, unread):
        jnp.sin(discarded)
        return direct, 2 * jnp.exp(indirect), 1.0

    jaxpr = jax.make_jaxpr(function)(1.0, 1.0, 1.0, 1.0).jaxpr
    assert internals.used_inputs(jaxpr) == [True, False, True, False]


def test_the_plain_routes_give_the_same_paths(monkeypatch):
    def paths():
        death = jp.Event("death", {"X": -1}, lambda x, p, t: 0.5 * x["X"])
        process, key = jp.Process(["X"], [death]), jax.random.key(0)
        return jp.simulate(process, {"X": 30}, [1.0, 2.0], key=key, replicates=20).populations

    usual = paths()
    monkeypatch.setattr(internals, "set_xla_metadata", None)
    monkeypatch.setattr(internals, "dce_jaxpr", None)
    np.testing.assert_array_equal(paths(), usual)
