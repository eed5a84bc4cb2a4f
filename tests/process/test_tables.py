import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp


def by_constant():
    return jp.mass_action("death", {"X": 1}, {}, 0.1)


def by_table():
    crowds, hazards = np.array([0.0, 1000]), np.array([0.1, 0.1])
    return jp.Event(
        "death", {"X": -1}, lambda x, p, t: jnp.interp(x["X"], crowds, hazards) * x["X"]
    )


def by_lone_number():
    hazard = np.array(0.1)
    return jp.Event("death", {"X": -1}, lambda x, p, t: hazard * x["X"])


@pytest.mark.parametrize(
    ("death", "is_first_double"), [(by_constant, True), (by_table, False), (by_lone_number, False)]
)
def test_one_process_serves_both_precisions(death, is_first_double):
    process = jp.Process(["X"], [jp.mass_action("arrival", {}, {"X": 1}, "a"), death()])

    def level(a):
        return jp.limits.equilibrium(process, {"X": 5}, params={"a": a}).populations[0]

    with jax.enable_x64(is_first_double):
        kept = jax.make_jaxpr(level)(1.0)  # as the cache of a user's own jit would keep it
    with jax.enable_x64(not is_first_double):
        found = jax.jit(jax.vmap(level))(jnp.array([1.0, 3.0]))
    assert found.dtype != kept.out_avals[0].dtype
    np.testing.assert_allclose(found, [10, 30], rtol=1e-5 if is_first_double else 1e-12)
