import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxpop.numerics.optimise import minimise


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x.sum()


def test_a_batch_reaches_rosenbrocks_minimum_or_says_that_it_did_not():
    starts = np.random.default_rng(0).uniform(-1, 2, (8, 3))
    budgets = np.array([500] * 7 + [5])
    found = jax.jit(jax.vmap(lambda x, n: minimise(rosenbrock, x, max_evaluations=n)))(
        starts, budgets
    )
    assert list(found.converged) == [True] * 7 + [False]
    np.testing.assert_allclose(found.position[:7], 1, atol=1e-4)
    np.testing.assert_allclose(found.aux, found.position.sum(axis=-1))
    np.testing.assert_allclose(found.gradient[7], optimize.rosen_der(found.position[7]))


def test_it_backs_away_from_nan_and_fails_if_it_starts_there():
    run = jax.jit(lambda x: minimise(lambda x: (jnp.sum(50 * x - jnp.log(x)), None), x))
    np.testing.assert_allclose(run(jnp.array([0.5])).position, 0.02, rtol=1e-5)
    assert not run(jnp.array([-0.5])).converged
