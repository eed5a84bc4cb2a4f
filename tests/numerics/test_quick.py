import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.numerics.quick import LARGEST_ANGLE, quick_line, quick_wave

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_a_wave_is_right_to_its_last_places_even_beside_its_zeros(name):
    spread = RANDOM.uniform(-1, 1, 3000) * np.repeat([1, 1e3, LARGEST_ANGLE], 1000)
    angles = np.r_[spread, np.arange(-500, 500) * np.pi / 2]
    values = jax.jit(quick_wave, static_argnums=0)(name, angles)
    np.testing.assert_allclose(values, getattr(np, name)(angles), rtol=1e-15)


@pytest.mark.parametrize("knots", [np.arange(9) + RANDOM.uniform(0, 0.1, 9), np.arange(9.0) ** 2])
@pytest.mark.parametrize("ends", [None, "extrapolate"])
def test_a_line_is_the_one_that_it_stands_for(knots, ends):
    heights, x = RANDOM.normal(size=9), np.r_[knots, RANDOM.uniform(-9, 70, 500)]

    def interpolate(x):
        return jnp.interp(x, knots, heights, left=ends, right=ends)

    values = jax.jit(lambda knots, x: quick_line(interpolate, knots, heights)(x))(knots, x)
    np.testing.assert_allclose(values, interpolate(x), atol=1e-12)
