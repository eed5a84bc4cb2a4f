import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.numerics.ode import Solver, require_solved, solve_ode
from jaxpop.support.errors import InputError


def test_derivatives_are_right_where_the_solution_stands_still():
    def solved(point):
        rate, initial, start, end = point
        return solve_ode(lambda t, y: -rate * t * y, initial, end[None], start=start)[0][0]

    def exact(point):
        rate, initial, start, end = point
        return initial * jnp.exp(-rate * (end**2 - start**2) / 2)

    second = jax.jit(jax.hessian(solved))
    for initial in (0.0, 2.0):
        point = jnp.array([0.7, initial, 0.5, 3.0])
        np.testing.assert_allclose(second(point), jax.hessian(exact)(point), atol=1e-8)


def test_stiff_solver_strides_along_an_equilibrium_where_the_slope_is_rounding_error():
    solver = Solver(stiff=True, max_steps=500)
    values, ok = solve_ode(lambda t, y: 1e7 * (y**2 / 2 - 3 * y + 1.8), 1.0, [50.0], solver)
    assert ok
    np.testing.assert_allclose(values, 3 - np.sqrt(5.4), rtol=1e-10)


def test_a_jump_in_a_forced_field_is_crossed_but_a_pole_in_the_solution_is_not():
    @jax.jit
    def solved(growth):
        def field(t, y):
            return jnp.where(t > 5, 1e9, 0) + growth * y**2

        return solve_ode(field, 0.0, [10.0], min_steps=10)

    np.testing.assert_allclose(solved(0.0)[0], 5e9, rtol=1e-13)
    assert not solved(1e-9)[1]


def test_stiff_solver_succeeds_on_complex_states_where_the_explicit_one_reports_failure():
    def solved(stiff):
        rates = jnp.array([-1e7, 1j])
        solver = Solver(stiff=stiff, max_steps=5000)
        return solve_ode(lambda t, y: rates * y, jnp.ones(2, complex), [0.0, 1.0], solver)

    values, ok = solved(True)
    require_solved(ok, "the test")
    np.testing.assert_allclose(values, [[1, 1], [0, np.exp(1j)]], atol=1e-8)
    values, ok = solved(False)
    assert np.isnan(values).all()
    with pytest.raises(InputError, match="stiff"):
        require_solved(ok, "the test")
