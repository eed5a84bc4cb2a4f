import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.restarted import step_across


def solve(point):
    """dy/dt = a·t·y² from y(0) = 1, which is 1 / (1 - a·t²/2) until it blows up."""
    rate, end = point
    options = {"rtol": 1e-10, "atol": 1e-12, "min_steps": 1, "max_steps": 2000}
    return differentiate_forwards(
        lambda: step_across(lambda t, y: rate * t * y**2, jnp.ones(()), 0 * end, end, **options)
    )


def test_values_and_reverse_derivatives_match_the_closed_form_and_failure_is_nan():
    points = np.array([[-3.0, 2.0], [1.0, 1.2], [1.0, 0.0], [1.0, 2.0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(solve)))(points)
    rate, end = points[:3].T
    exact = 1 / (1 - rate * end**2 / 2)
    np.testing.assert_allclose(values[:3], exact, rtol=1e-8)
    np.testing.assert_allclose(gradients[:3].T, exact**2 * [end**2 / 2, rate * end], rtol=1e-7)
    assert np.isnan(values[3])
